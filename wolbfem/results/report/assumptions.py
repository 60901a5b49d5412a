"""What a town's result rests on, in words and as the scenario's values."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from wolbfem.results.contents import Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report import phrases
from wolbfem.scenario.schema import MODEL_KINDS

_SECTIONS = ("domain", "model", "release", "time", "objective", "uncertainty", "traps", "impact", "cost")
_LISTED_SECTIONS = ("barrier", "ensemble")
_LONGEST_LIST = 24  # entries shown; a barrier's line may have thousands


def in_words(summary: Summary, maps: Maps) -> Iterator[str]:
    yield from _biology(summary)
    yield from _geography(summary, maps)
    scenario = summary["scenario"]
    if logged := summary.get("logged"):
        made = f"{phrases.whole(logged['released'])} mosquitoes on {phrases.counted(logged['dates'], 'date')}"
        yield f"The log of releases already made is complete and right: {made}."
    elif scenario["model"].get("initial_infected") == 0 and "initial_infected" not in summary.get("drawn", ()):
        yield "No mosquito carries Wolbachia before the first release."
    if summary.get("rounded_plan", {}).get("mosquitoes"):
        yield "The mosquitoes let out at a stop spread at once over the ground around it (release.log_radius)."
    if not isinstance(scenario["objective"]["weight"], float):
        yield "Averages over the area count each place by its weight (objective.weight), such as its people."


def settings(summary: Summary) -> Iterator[tuple[str, str, bool]]:
    """Each key that was given, and all the model's: its name, its value, and whether it was given."""
    scenario, given = summary["scenario"], summary["given"]
    for section in _SECTIONS:
        for key, value in scenario.get(section, {}).items():
            is_given = key in given.get(section, {})
            is_used = key != "fecundity" or summary["model"] != "reduced"
            is_drawn = section in ("model", "release") and key in summary.get("drawn", ())
            if not is_drawn and (is_given or (section == "model" and is_used)):
                yield f"{section}.{key}", _shown(value), is_given
    for section in _LISTED_SECTIONS:
        for number, table in enumerate(given.get(section, ()), 1):
            yield f"{section} {number}", _shown(table), True


def _biology(summary: Summary) -> Iterator[str]:
    model = summary["scenario"]["model"]
    if summary["model"] not in MODEL_KINDS:
        yield f"Mosquitoes move and breed as a model of the user's own says: {summary['model']}."
        return
    yield "Mosquitoes move at random, and equally in all directions."
    if model.get("season") is None:
        yield "There are no seasons: the number of wild mosquitoes is the same all year."
    else:
        yield "The number of wild mosquitoes follows the seasons given in the scenario."
    transmission = model.get("transmission", 1.0)
    if "transmission" in summary.get("drawn", ()):
        yield "Not all the young of a mother with Wolbachia carry it; how many do is uncertain."
    elif transmission < 1:
        yield f"{phrases.stated_percent(transmission)} of the young of a mother with Wolbachia carry it."
    else:
        yield "All the young of a mother with Wolbachia carry it."


def _geography(summary: Summary, maps: Maps) -> Iterator[str]:
    if maps.barriers:
        yield "The barriers on the maps slow mosquitoes down. No other road or river does."
    else:
        yield "No road or river slows mosquitoes down."
    if maps.place and maps.place.water:
        yield "No mosquito lives on the water shown on the maps, or crosses it."
    if summary["scenario"]["domain"]["buffer"]:
        yield "Mosquitoes can enter a strip of land around the boundary, where none are released or counted."
    else:
        yield (
            "No mosquito crosses the boundary. That holds at a coast, but not at an administrative border, and the "
            "plan leans on it. For a border, set domain.buffer."
        )


def _shown(value: Any) -> str:
    """Reports are passed around, so files are named without their folders."""
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_shown(inner)}" for name, inner in value.items())
    if isinstance(value, list | tuple):
        entries = [f"({_shown(inner)})" if isinstance(inner, list) else _shown(inner) for inner in value]
        more = f"; and {len(entries) - _LONGEST_LIST:,} more" if len(entries) > _LONGEST_LIST else ""
        return "; ".join(entries[:_LONGEST_LIST]) + more
    if isinstance(value, str | PurePath) and PurePath(value).is_absolute():
        return PurePath(value).name
    return phrases.number(value) if isinstance(value, float) else str(value)
