"""The names of columns: ours, the others that they go by, and how those of a user's header are matched to them."""

import collections
import re
from collections.abc import Mapping, Sequence

# Each of our names comes first, and then those that mean the same.
LONGITUDE = ("lon", "longitude", "long", "lng")
LATITUDE = ("lat", "latitude")
DAY = ("day", "time", "days")
RELEASED = ("released", "mosquitoes")
TRAP = ("trap", "trap_id", "trap_name", "name")
SITE = ("site", "site_id", "site_name", "host")
POINT = ("point", "wkt", "geometry", "geom", "geopoint", "gps", "coordinates")  # both coordinates in one cell
SYNONYMS = (
    ("date",),
    DAY,
    LONGITUDE,
    LATITUDE,
    ("x",),
    ("y",),
    ("z",),
    POINT,
    RELEASED,
    ("tested",),
    ("infected",),
    TRAP,
    SITE,
)
OUR_NAME = {name: names[0] for names in SYNONYMS for name in names}

TIME_COLUMNS = ("date", *DAY)
PLACE_COLUMNS = ("x", *LONGITUDE, *POINT)  # a table of places has one of these
COUNT_COLUMNS = frozenset((*RELEASED, "tested", "infected"))
COORDINATE_COLUMNS = ("x", "y", "z", *LONGITUDE, *LATITUDE, *POINT)
# Ways of telling the same thing. Once the user has named a column for one way, the others do not count.
_ALTERNATIVES = (({"date"}, {"day"}), ({"lon", "lat"}, {"x", "y", "z"}, {"point"}))

# What may follow a column's name in brackets. Any other unit would change what its numbers mean.
_UNITS = r"m|metres|meters|d|days?|°|deg|(decimal )?degrees|dd|dms|wgs ?84|utc|n|no\.?|#|count|number|adults|mosquitoes"
_DATE_FORMAT = r"[dmy]+([-/.][dmy]+){2}"
_HARMLESS_UNIT = re.compile(rf"[(\[] ?({_UNITS}|{_DATE_FORMAT}) ?[)\]]$")

# Longer wordings that can mean only our column. "Date hatched" and "containers released" are not among them.
_EVENT = r"(releas(e|ed)|collect(ion|ed)|sampl(e|ing)|trapping|catch)"
_HOW_MANY = r"((no\.?|n|num|number|total|count)_)?(of_)?((mosquitoe?s|adults)_)?"
_AXIS = r"(point|utm|coord|coordinate|gps)"
_WORDINGS = {
    "date": rf"{_EVENT}_?date|date_?(of_)?{_EVENT}|date_?(and_|/)?time|date_utc",
    "lon": r"(.*[_/.:]|decimal)(longitude|lon|lng)|(longitude|lon|long)_(dd|deg|dms|wgs_?84)|gps_long",
    "lat": r"(.*[_/.:]|decimal)(latitude|lat)|(latitude|lat)_(dd|deg|dms|wgs_?84)",
    "x": rf"{_AXIS}_?x|x_?{_AXIS}|(utm_)?easting|utm_e",
    "y": rf"{_AXIS}_?y|y_?{_AXIS}|(utm_)?northing|utm_n",
    "trap": r"trap_?(id|no\.?|number|code)",
} | {name: rf"{_HOW_MANY}{name}(_(count|total|mosquitoes))?" for name in ("released", "tested", "infected")}
_ANY_WORDING = re.compile("|".join(f"(?P<{name}>{wording})" for name, wording in _WORDINGS.items()))
_IN_GROUP = re.compile(r"(\w[\w/-]*)[/-](\w+)")  # KoboToolbox writes group/question, and ODK group-question
_LONGEST_NAME = 200  # characters; a longer cell is prose


def column_name(cell: object) -> str:
    """Return a name in the one spelling that all letter cases, separators and marks such as "# " and "*" share."""
    name = str(cell).casefold().strip("#*:' ")
    return re.sub(r"[\s_-]+", "_", _HARMLESS_UNIT.sub("", name).strip())


def match_columns(header: Sequence[object], given: Mapping[str, str]) -> list[str]:
    """Return the name by which each column is known: ours where it is one of ours, and else its own.

    `given` maps our names to the user's, and comes first. Next comes a column that has one of our names, and last
    the only column that has a longer wording of it.
    """
    names = [column_name(cell) for cell in header]
    chosen: dict[int, str] = {}
    for ours, theirs in given.items():
        as_typed = [index for index, cell in enumerate(header) if cell == theirs]
        chosen |= dict.fromkeys(as_typed or [i for i, name in enumerate(names) if name == column_name(theirs)], ours)
    settled = set(chosen.values())
    for ways in _ALTERNATIVES:
        if any(way & settled for way in ways):
            settled = settled.union(*(way for way in ways if not way & settled))
    names = [chosen.get(index, "" if OUR_NAME.get(name) in settled else name) for index, name in enumerate(names)]

    settled |= {OUR_NAME[name] for name in names if name in OUR_NAME and name != "name"}
    if settled >= {"lon", "lat"} or settled >= {"x", "y"}:
        settled |= {"lon", "lat", "x", "y"}
    meanings = [None if name in OUR_NAME else meaning for name, meaning in zip(names, _meanings(header), strict=True)]
    counts = collections.Counter(meanings)
    return [
        meaning if meaning and meaning not in settled and counts[meaning] == 1 else name
        for name, meaning in zip(names, meanings, strict=True)
    ]


def _meanings(header: Sequence[object]) -> list[str | None]:
    """Return our name for each cell that is a longer wording of it, or that is it after the name of a form's group."""
    texts = [cell if isinstance(cell, str) and len(cell) <= _LONGEST_NAME else "" for cell in header]
    grouped = [_IN_GROUP.fullmatch(text) for text in texts]
    # A group holds several questions, which tells "visit-date" from "hatch-date" and "non-infected".
    sizes = collections.Counter(re.split("[/-]", parts[1])[0] for parts in grouped if parts)
    meanings: list[str | None] = []
    for text, parts in zip(texts, grouped, strict=True):
        is_question = parts and ("/" in text or sizes[parts[1].split("-")[0]] > 1)
        name = column_name(parts[2] if parts and is_question else text)
        wording = _ANY_WORDING.fullmatch(name)
        meanings.append(wording.lastgroup if wording else OUR_NAME.get(name) if is_question else None)
    return meanings
