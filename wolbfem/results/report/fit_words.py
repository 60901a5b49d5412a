"""What a fit found, in words: the same in the terminal, the picture and the report."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from wolbfem.core.inference.prior import PATCHES
from wolbfem.results.contents import HECTARE, Summary
from wolbfem.results.report import phrases, programme_words
from wolbfem.results.report.phrases import counted, percent
from wolbfem.results.stored import Tables
from wolbfem.scenario.schema import MODEL_KINDS

# Of the prior's width: under the first a parameter was learned, and over the second it hardly was.
_LEARNED, _NOT_LEARNED = 0.5, 0.8
_MOST_TRADE_OFFS = 3
_UNITS = {"diffusion": "m²/day", "death_rate": "/day", "fecundity": "/day"}


def describe_fit(s: Summary, tables: Tables) -> Iterator[str]:
    yield f"{headline(s)}."
    yield from s["doubts"]
    yield "The median of each parameter, and its 90% interval:"
    for name, row in s["parameters"].items():
        yield f"  {label(s, name)}: {interval(s, name, row)}; {lesson(row)}"
    yield from what_was_not_learned(s)
    yield from noise(s)
    yield from forecast(s)
    yield from method(s)
    yield from programme_words.in_brief(s, tables.get("neighbourhoods", []))
    yield "To plan with it, name the saved folder in uncertainty.fit."


def headline(s: Summary) -> str:
    if not s["trusted"]:
        return "This fit cannot be trusted as it is"
    ranges = [row for row in s["parameters"].values() if "patches" not in row]
    learned, lessons = sum(row["width"] < _LEARNED for row in ranges), []
    if ranges:
        lessons.append(f"narrow {learned} of {counted(len(ranges), 'range')} to under half the width")
    if len(ranges) < len(s["parameters"]):
        patches = round(sum(row.get("patches_learned", 0) for row in s["parameters"].values()))
        lessons.append(f"fix about {counted(patches, 'patch', 'patches')}")
    return f"The traps {', and '.join(lessons)}"


def unit_of(s: Summary, name: str) -> tuple[float, str]:
    """Give the factor from metres and days to the unit in which an unknown is shown, and that unit."""
    return unit_of_parameter(s, name) if s["parameters"][name]["kind"] == "value" else (1.0, "")


def unit_of_parameter(s: Summary, name: str) -> tuple[float, str]:
    """Do as `unit_of` does for the parameter itself, even where a factor on it was fitted."""
    if not s["units"]:
        return 1.0, ""
    if name == "capacity":
        return (HECTARE, "/ha") if s["dimension"] == 2 else (1.0, "/m" if s["dimension"] == 1 else "/m³")
    return 1.0, _UNITS.get(name, "")


def label(s: Summary, name: str) -> str:
    kinds = {
        "value": name,
        "factor": f"factor on {name}",
        "patches": f"mean factor of the patches in {name.removesuffix(PATCHES)} at the traps",
    }
    return kinds[s["parameters"][name]["kind"]]


def interval(s: Summary, name: str, row: Mapping[str, Any], prefix: str = "") -> str:
    scale, unit = unit_of(s, name)
    ends = [scale * row[prefix + key] for key in ("low", "median", "high")]
    size, width = max(map(abs, ends)), ends[2] - ends[0]
    digits = max(3, 2 + math.ceil(math.log10(size / width))) if width else 3  # two of them for the width
    low, median, high = (_rounded(end, digits) for end in ends)
    return f"{median} {unit}".rstrip() + f" ({low} to {high})"


def lesson(row: Mapping[str, Any]) -> str:
    if "patches" in row:
        return f"the traps fix about {row['patches_learned']:.0f} of its {row['patches']:,} patches"
    return "the traps tell little of it" if row["width"] > _NOT_LEARNED else f"{percent(row['width'])} of its range"


def what_was_not_learned(s: Summary) -> Iterator[str]:
    names = s["parameters"].keys()
    if s["model"] in MODEL_KINDS and (ratio := s["capacity_over_survival"]):
        yield f"Traps show only the ratio of capacity to survival: {_capacity_over_survival(s, ratio)}."
    elif s["model"] in MODEL_KINDS and names & {"capacity", "survival"}:
        fitted, fixed = ("capacity", "release.survival") if "capacity" in names else ("survival", "model.capacity")
        yield f"Traps show only the ratio of capacity to survival, so the fitted {fitted} is as right as {fixed} is."
    for pair in s["trade_offs"][:_MOST_TRADE_OFFS]:
        (first, second), more = pair["parameters"], "more" if pair["correlation"] > 0 else "less"
        yield f"More {first} fits about as well with {more} {second} (correlation {pair['correlation']:.2f})."


def _capacity_over_survival(s: Summary, ratio: Mapping[str, Any]) -> str:
    """Give the ratio's interval with its unit, which for a fitted factor is the value that the factor multiplies."""
    capacity, survival = (s["parameters"][name]["kind"] for name in ("capacity", "survival"))
    text = interval(s, "capacity", ratio)
    if capacity != "value":
        text += " times model.capacity"
    if survival != "value":
        text += " over release.survival"
    return text + (", as a mean factor at the traps" if "patches" in (capacity, survival) else "")


def noise(s: Summary) -> Iterator[str]:
    if not s["noise"]:
        return
    median = {name: row["median"] for name, row in s["noise"].items()}
    length = f"{_rounded(median['field_length'], 2)}{' m' if s['units'] else ''}"
    yield (
        f"Places differ from the model in lasting ways: by {median['trap_size']:.2f} on the logit from trap to trap, "
        f"and by {median['field_size']:.2f} over about {length}. The forecast has this local correction, but a plan "
        f"does not. Dates differ by {median['date_size']:.2f}, and the overdispersion is "
        f"{median['overdispersion']:.2g}."
    )


def forecast(s: Summary) -> Iterator[str]:
    if not (scores := s["forecast"]):
        yield "No forecast is scored. To test the fit, keep the last collections from it with traps.until."
        return
    verdict = "better" if scores["log_loss"] < scores["persistence_log_loss"] else "no better"
    yield (
        f"The forecast of {counted(scores['tested'], 'mosquito', 'mosquitoes')} tested later is {verdict} than "
        "supposing that nothing changes."
    )
    alone = f", and {scores['model_log_loss']:.4f} without its local correction" if s["noise"] else ""
    yield f"Its log-loss is {scores['log_loss']:.4f}, against {scores['persistence_log_loss']:.4f} for that{alone}."
    yield (
        f"Its 90% bands hold {percent(scores['cover'])} of {counted(scores['collections'], 'collection')}; counts "
        f"being whole, right ones would hold {percent(scores['expected_cover'])}."
    )


def method(s: Summary) -> Iterator[str]:
    fitted, sampling = s["fitted"], s["sampling"]
    worth = f": {sampling['runs']:,} runs are worth {sampling['effective_samples']:,.0f} independent samples"
    yield (
        f"Fitted to {counted(fitted['tested'], 'mosquito', 'mosquitoes')} from {counted(fitted['traps'], 'trap')}, up "
        f"to {phrases.day(s, s['today'])}, by {sampling['method']}{worth if sampling['effective_samples'] else ''}."
    )


def place(s: Summary, row: Mapping[str, Any]) -> str:
    if "latitude" in row:
        return f"lat {row['latitude']:.5f}, lon {row['longitude']:.5f}"
    return "; ".join(phrases.number(row[axis]) for axis in "xyz" if row[axis] or axis in "xyz"[: s["dimension"]])


def most_missed(tables: Tables, count: int) -> list[dict[str, Any]]:
    """Give the traps whose fitted collections are farthest from the model alone."""
    fitted = [row for row in tables["by_trap"] if row["part"] == "fit"]
    return sorted(fitted, key=lambda row: -abs(row["miss"]))[:count]


def _rounded(value: float, digits: int) -> str:
    return phrases.number(float(f"{value:.{digits}g}"))
