"""Numbers, times and verdicts in words, the same in the terminal, the pictures and the report."""

from collections.abc import Sequence
from pathlib import PurePath

from wolbfem.results.contents import Summary, calendar_date, carried_out
from wolbfem.wolbachia.fate import Fate

_REMNANT = 0.02  # an infected share that no release is made for, whatever becomes of it later
_COLLAPSE, _SMALL = 0.25, 0.1  # a setback that leaves under a quarter of the plan's share, and under 10%, undid it
_MET = 0.999  # of a target: `budget` meets it only to about this
_USUAL_TARGET = 0.5  # the odds are of reaching this, where no target is stated
_RELEASED_ON = 1e-6  # of the whole stock: a date with less is left over from the optimiser's rounding
_MOST_NAMES = 3  # in a title
# By name in the summary: the plans that a plan is compared with.
BASELINES = {
    "nominal": "The plan for the middle values",
    "lattice": "The best regular lattice of discs",
    "uniform": "An even spread of the same stock",
    "no_release": "No release",
}


def number(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:.5g}"


def whole(value: float) -> str:
    return f"{value:,.0f}"


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{whole(count)} {noun if round(count) == 1 else plural or noun + 's'}"


def share(value: float) -> str:
    return f"{max(value, 0):.1%}"


def percent(value: float) -> str:
    """In whole numbers, for a value that is an estimate."""
    return f"{max(value, 0):.0%}"


def stated_percent(value: float) -> str:
    """With the digits that the user gave."""
    return f"{100 * value:.4g}%"


def distance(metres: float) -> str:
    return f"{metres / 1000:,.1f} km" if metres >= 1000 else f"{round(metres, -1):.0f} m"


def odds(chance: float) -> str:
    """A sample of draws never shows that something is certain, or impossible."""
    tenths = round(10 * chance)
    if tenths == 0:
        return "fewer than 1 of 10 cases"
    return "more than 9 of 10 cases" if tenths == 10 else f"{tenths} of 10 cases"


def day(summary: Summary, time: float) -> str:
    """A time in its shortest form: the date, if there is a calendar."""
    if date := calendar_date(summary, time):
        return date.isoformat()
    return f"day {time:.4g}" if summary["units"] else f"t = {time:.4g}"


def moment(summary: Summary, time: float) -> str:
    """A time in both its forms."""
    return day(summary, time) + (f" (day {time:.4g})" if summary.get("start") else "")


def at(summary: Summary, time: float) -> str:
    return f"{'on' if summary['units'] else 'at'} {moment(summary, time)}"


def capitalized(text: str) -> str:
    """Leaves the other letters, and the symbol t, as they are."""
    return text if text.startswith("t =") else text[:1].upper() + text[1:]


def town_name(summary: Summary) -> str:
    """The features that were selected, if they are few; or else the file's name."""
    domain = summary["scenario"]["domain"]
    selected = [str(value) for values in domain.get("select", {}).values() for value in values]
    return ", ".join(selected) if 0 < len(selected) <= _MOST_NAMES else PurePath(domain["file"]).stem


def first_case(summary: Summary) -> str:
    """Give the end of a label that tells for which parameters the states are saved, if there are several cases."""
    has_sets = len(summary.get("sets", ())) > 1
    return ", for the middle values" if summary.get("outlook") else ", for the first set" if has_sets else ""


def release_dates(summary: Summary) -> list[int]:
    """The numbers of the dates on which something is released."""
    spent = summary["spent_by_date"]
    least = _RELEASED_ON * sum(spent)
    return [i for i, amount in enumerate(spent) if amount > least]


def where_stops_are(summary: Summary) -> str:
    if summary["scenario"].get("release", {}).get("sites"):
        return "at the programme's own sites"
    return f"about {summary['rounded_plan']['spacing']:g} m apart"


def baseline_label(summary: Summary, name: str) -> str:
    return "No further release" if name == "no_release" and summary.get("logged") else BASELINES[name]


def target_and_chance(outlook: Summary) -> tuple[float, float]:
    if outlook.get("chance") is None:
        return _USUAL_TARGET, outlook["chance_of_half"]
    return outlook["target"], outlook["chance"]


def reaching(outlook: Summary) -> str:
    target, chance = target_and_chance(outlook)
    where = " in each neighbourhood" if outlook.get("each_neighbourhood") else ""
    return f"reaches {stated_percent(target)}{where} in {odds(chance)}"


def in_each(summary: Summary) -> str:
    """Give the words that follow a target which holds in each neighbourhood, or none."""
    return " in each neighbourhood" if summary["scenario"]["objective"].get("each_neighbourhood") else ""


def is_remnant(summary: Summary, row: Summary) -> bool:
    """Whether what lasts is so little that its fate would mislead. `row` is the summary, or another outcome in it."""
    target = summary["scenario"]["objective"].get("target") or 1.0
    least = max(_REMNANT, min(_SMALL, _COLLAPSE * summary["mean_infected"]))
    return Fate(row["fate"]).takes_hold and row["mean_infected"] < min(least, target * _MET)


def afterwards(summary: Summary, row: Summary) -> str:
    """The fate, as a clause. Over parameter sets the numbers are means, but the fate is the worst one's."""
    fate = row["fate"] + (" under the worst set" if len({s["fate"] for s in row.get("sets", ())}) > 1 else "")
    if is_remnant(summary, row):
        return f"the plan fails, leaving only a small remnant, which later {fate}"
    return f"it {fate}"


def setbacks(summary: Summary) -> list[tuple[str, Summary]]:
    """What might go wrong, each with its outcome."""
    fewer = [(f"{row['loss']:.0%} fewer survive release", row) for row in summary.get("fragility", ())]
    more = summary.get("capacity_fragility", ())
    found = fewer + [(f"there are {row['excess']:.0%} more wild mosquitoes", row) for row in more]
    if "fragility" not in summary.get("rounded_plan", summary):
        return [(f"{setback} (for the plan before rounding)", row) for setback, row in found]
    return found


def shortfall(summary: Summary) -> str:
    """The words after "misses the target": what that is, and what the plan on the sheets does instead.

    The rounding is named only if it is the cause.
    """
    rounded, goal = summary["rounded_plan"], summary["scenario"]["objective"]
    target, wanted = goal["target"], rounded.get("wanted_chance") or summary.get("wanted_chance") or goal.get("chance")

    def attained(plan: Summary) -> str:
        if outlook := plan.get("outlook"):
            where = ", in the one that does worst" if in_each(summary) else ""
            return f"reaches {stated_percent(target)} in {percent(outlook['chance'])} of the cases{where}"
        if "least_infected" in plan:
            return f"reaches {share(plan['least_infected'])} in the one that does worst"
        if wanted and (sets := plan.get("sets")):
            count = sum(row["mean_infected"] >= target for row in sets)
            return f"reaches {stated_percent(target)} under {count} of {len(sets)} sets"
        return f"reaches {share(plan['mean_infected'])}"

    text = f"which is to reach {stated_percent(target)}{in_each(summary)}"
    if wanted and (rounded.get("outlook") or rounded.get("sets")):
        text += f" with a chance of {stated_percent(wanted)}"
    text += f". It {attained(rounded)}."
    if rounded.get("cut_short"):
        return f"{text} The run was stopped before the rounding was finished."
    if rounded.get("missed_before_rounding") is False:
        before = attained(summary.get("before_rounding", summary))
        cause = f"{text} The cause is the rounding to whole numbers at stops"
        return f"{cause}." if in_each(summary) else f"{cause}: without that, it {before}."
    return text


def sweep_outcomes(rows: Sequence[Summary]) -> str:
    """What the outcomes that a sweep shows stand for, if anything is rounded or drawn."""
    meanings = {"rounded_objective": "those of the rounded plans", "expected": "means over the draws"}
    found = [meaning for column, meaning in meanings.items() if any(column in row for row in rows)]
    return f"The outcomes are {', and '.join(found)}" if found else ""


def is_brittle(summary: Summary) -> bool:
    """With uncertainty stated, the odds already tell it."""
    return bool(summary.get("brittle")) and not summary.get("outlook")


def headline(summary: Summary) -> str:
    """The verdict on the plan as it is carried out."""
    summary = carried_out(summary)
    # To a town's planner, "the infection" is dengue.
    subject, region = ("Wolbachia", "area") if "rounded_plan" in summary else ("The infection", "domain")
    sets = summary.get("sets", ())
    if outlook := summary.get("outlook"):
        return f"{subject} {reaching(outlook)}"
    if len({row["fate"] for row in sets}) > 1:
        holding = sum(Fate(row["fate"]).takes_hold and not is_remnant(summary, row) for row in sets)
        return f"{subject} takes hold under {holding} of {len(sets)} parameter sets"
    if is_remnant(summary, summary):
        remnant = f"a small remnant of {share(summary['mean_infected'])}"
        return f"The plan fails by the horizon: it leaves only {remnant}, which later {summary['fate']}"
    fate = Fate(summary["fate"])
    verdict = f"{subject} {'takes hold, and' if fate.takes_hold else 'does not take hold: it'} {fate.in_full(region)}"
    if is_brittle(summary):
        return f"{verdict}. But the plan is brittle: state what you do not know under [uncertainty]"
    return verdict
