"""What a field team carries on each date: a sheet to print, and its stops for a phone. Also the forms to fill in."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from wolbfem.results.contents import Contents, Summary, calendar_date
from wolbfem.results.export.route import Row, by_round, in_metres, in_walking_order, path_length
from wolbfem.results.export.tables import write_csv_files
from wolbfem.results.folder import SHEETS
from wolbfem.results.report import phrases
from wolbfem.results.report.basemap import Basemap, Window
from wolbfem.results.report.markup import write_from_template
from wolbfem.results.report.svg import SIZE, Canvas
from wolbfem.support.arrays import Array

_STOPS_ON_A_PAGE = 40  # two columns of twenty fit under the map, on A4 and on Letter
# In the map's units: its width and height, the margin around the stops, a stop's circle, and the names' text.
_MAP, _MARGIN, _CIRCLE, _NAME_SIZE = np.array([SIZE, 1340]), 110, 70, 36
_CLOSEST_VIEW = 10  # point spacings across a map, so that a few stops still show what is around them
_PUSHES = 10  # rounds of moving circles apart; one parts a pair, and a cluster needs a few
_LOG_COLUMNS = ("date", "lon", "lat", "released", "stop", "planned_mosquitoes")
_TRAP_COLUMNS = ("date", "trap", "lon", "lat", "tested", "infected")


@dataclass(frozen=True)
class Round:
    """One team's stops on one date, in walking order. Its totals are kept, since each page of its sheet has them."""

    number: int  # of the date
    stem: str  # of its files' names
    when: str
    stops: list[Row]

    @property
    def team(self) -> int | None:
        return self.stops[0].get("team")

    @functools.cached_property
    def mosquitoes(self) -> int:
        return int(sum(stop["mosquitoes"] for stop in self.stops))

    @functools.cached_property
    def containers(self) -> int:
        """Count the containers, which is 0 if the plan has none."""
        return int(sum(stop.get("containers") or 0 for stop in self.stops))

    @functools.cached_property
    def metres(self) -> float:
        return path_length(in_metres(self.stops))

    @functools.cached_property
    def neighbourhoods(self) -> list[str]:
        return list(dict.fromkeys(stop["neighbourhood"] for stop in self.stops))


def rounds_of(contents: Contents) -> list[Round]:
    """List a plan's rounds, by date and then by team."""
    points = in_walking_order(contents.tables.get("points", []))
    times = sorted({stop["day"] for stop in points})
    digits, rounds = max(2, len(str(len(times)))), []
    for stops in by_round(points):
        time, team = stops[0]["day"], stops[0].get("team")
        number, date = times.index(time) + 1, calendar_date(contents.summary, time)
        stem, when = f"{number:0{digits}}_{date or f'day-{time:g}'}", f"{date:%A} {date}" if date else f"day {time:g}"
        if team:
            stem, when = f"{stem}_team-{team}", f"{when}, team {team}"
        rounds.append(Round(number, stem, when, stops))
    return rounds


def write_sheets(contents: Contents, folder: Path) -> None:
    summary, rounds, folder = contents.summary, rounds_of(contents), folder / SHEETS
    folder.mkdir()
    write_rounds(contents, rounds, folder, "sheet.html", summary["rounded_plan"]["spacing"], _label)
    rows = list(_log_rows(summary, rounds))
    columns = list(dict.fromkeys([*_LOG_COLUMNS, *(rows[0] if rows else ())]))
    write_csv_files({"blank_log": rows}, folder, columns)
    write_csv_files({"blank_traps": []}, folder, _TRAP_COLUMNS)


def write_rounds(
    contents: Contents,
    rounds: list[Round],
    folder: Path,
    template: str,
    spacing: float,
    label: Callable[[Row], tuple[str, str]],
) -> None:
    """Write each round's sheet, GPX and KML. `label` gives a stop's name and description for a phone."""
    summary, maps = contents.summary, contents.maps
    assert maps and maps.place
    basemap, town = Basemap(maps), Canvas(Window.around(maps.mesh.points))
    to_metres = pyproj.Transformer.from_crs(4326, maps.place.crs, always_xy=True)
    borders = town.path(basemap.lines("borders", town.window, 10 * town.unit))  # for a map the size of a stamp
    for round_ in rounds:
        degrees = np.array([(stop["longitude"], stop["latitude"]) for stop in round_.stops])
        places = np.column_stack(to_metres.transform(*degrees.T))
        parts = _pages(places, spacing)
        pages = [_page(round_, places, part, unit, basemap, town) for part, unit in parts]
        common = {"round": round_, "rounds": rounds[-1].number, "title": phrases.town_name(summary)}
        sheet = {"pages": pages, "town": town, "borders": borders, "name_size": _NAME_SIZE, "circle": _CIRCLE}
        write_from_template(template, folder / f"{round_.stem}.html", **common, **sheet)
        waypoints = [(*label(stop), f"{stop['longitude']:.6f}", f"{stop['latitude']:.6f}") for stop in round_.stops]
        for suffix in (".gpx", ".kml"):
            write_from_template(f"stops{suffix}", folder / f"{round_.stem}{suffix}", **common, waypoints=waypoints)


def _label(stop: Row) -> tuple[str, str]:
    """Give a stop's name and description. A phone's map shows only the name, so that has the amount."""
    mosquitoes = phrases.counted(stop["mosquitoes"], "mosquito", "mosquitoes")
    amount = phrases.counted(stop["containers"], "container") if stop.get("containers") else mosquitoes
    if "site" in stop:
        amount += f" at {stop['site']}"
    return f"{stop['stop']}: {amount}", f"{mosquitoes}, in {stop['neighbourhood']}"


def _log_rows(summary: Summary, rounds: list[Round]) -> Iterator[Row]:
    for round_ in rounds:
        time = round_.stops[0]["day"]
        date = calendar_date(summary, time) or time
        for stop in round_.stops:
            place = {"lon": stop["longitude"], "lat": stop["latitude"]}
            names = {"site": stop["site"]} if "site" in stop else {"point_number": stop.get("point")}
            names |= {"team": round_.team} if round_.team else {}
            yield {"date": date, **place, "stop": stop["stop"], "planned_mosquitoes": stop["mosquitoes"], **names}


def _pages(places: Array, spacing: float) -> Iterator[tuple[slice, float]]:
    """Yield runs of stops that one map can show without their circles meeting, each with the metres in a unit of it."""
    start, room = 0, _MAP - 2 * _MARGIN
    while start < len(places):
        left = len(places) - start
        some = places[start : start + math.ceil(left / math.ceil(left / _STOPS_ON_A_PAGE))]  # as even as may be
        # For a page that ends at each of these stops: its scale, and its two closest stops.
        units = ((np.maximum.accumulate(some) - np.minimum.accumulate(some)) / room).max(axis=1)
        gaps = np.linalg.norm(some[:, None] - some, axis=2)
        closest = np.minimum.accumulate(np.where(np.tri(len(some), k=-1, dtype=bool), gaps, np.inf).min(axis=1))
        count = int(np.count_nonzero(units * _CIRCLE <= np.maximum(closest, spacing)))
        yield slice(start, start + count), max(float(units[count - 1]), _CLOSEST_VIEW * spacing / SIZE)
        start += count


def _parted(places: Array, gap: float) -> Array:
    """Push apart the places that are nearer than the gap, as two hosts next door are, so that both numbers show."""
    places = places + np.outer(np.arange(len(places)), [1e-6 * gap, 0])  # gives equal places a direction
    for _ in range(_PUSHES):
        offsets = places[:, None] - places
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        places = places + (offsets * (gap - distances).clip(0) / np.where(distances > 0, 2 * distances, 1)).sum(axis=1)
    return places


def _page(round_: Round, places: Array, part: slice, unit: float, basemap: Basemap, town: Canvas) -> dict[str, Any]:
    here, stops = places[part], round_.stops[part]
    centre, half = (here.min(axis=0) + here.max(axis=0)) / 2, unit * _MAP / 2
    canvas = Canvas(Window(*(centre - half), *(centre + half)))
    around_stops = shapely.multipoints(here).convex_hull.buffer(2 * _CIRCLE * unit, quad_segs=2)
    before_and_after = places[max(part.start - 1, 0) : part.stop + 1]
    return {
        "stops": stops,
        "columns": list(itertools.batched(stops, math.ceil(len(stops) / 2))),
        "circles": canvas.place(_parted(here, _CIRCLE * unit)),
        "walk": canvas.path([before_and_after]),
        "canvas": canvas,
        "paths": canvas.paths(basemap),
        "names": canvas.names(basemap, _NAME_SIZE, avoid=around_stops),
        "corners_in_town": town.place(np.array([centre + half * (-1, 1), centre + half * (1, -1)])),
    }
