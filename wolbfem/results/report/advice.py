"""The report's opening, for a planner: what to do, what to expect, and how sure that is. No symbols."""

from collections.abc import Iterator

from wolbfem.results.contents import Summary, carried_out
from wolbfem.results.report import phrases, programme_words
from wolbfem.results.report.phrases import counted, day, percent, stated_percent, whole
from wolbfem.results.report.sheets import Round
from wolbfem.wolbachia.fate import Fate

_PARAMETERS = {
    "capacity": "the number of wild mosquitoes",
    "diffusion": "how far mosquitoes move",
    "survival": "how many survive release",
    "death_rate": "how long mosquitoes live",
    "death_ratio": "how much Wolbachia shortens life",
    "fecundity": "how many eggs are laid",
    "fecundity_cost": "how many fewer eggs a carrier lays",
    "incompatibility": "how many eggs fail when only the father is a carrier",
    "transmission": "how many of a carrier's young carry it",
    "initial_infected": "how many carry Wolbachia at the start",
}


def what_to_do(summary: Summary, rounds: list[Round]) -> Iterator[str]:
    logged = summary.get("logged")
    if logged:
        made = f"{whole(logged['released'])} mosquitoes, up to {day(summary, logged['last'])}"
        yield f"The log shows releases of {made}."
    if summary["command"] == "budget" and summary["least_budget"] is None:
        yield f"No stock was found to reach {_goal(summary)} within the limits on release."
        yield from programme_words.what_would_be_enough(summary)
    if not rounds:
        yield "No further release is planned." if logged else "The plan releases nothing."
        return
    first, last = (day(summary, round_.stops[0]["day"]) for round_ in (rounds[0], rounds[-1]))
    when = f"on {first}" if rounds[-1].number == 1 else f"on {rounds[-1].number} dates, from {first} to {last}"
    stock = whole(sum(round_.mosquitoes for round_ in rounds)) + (" more" if logged else "")
    yield f"Release {stock} mosquitoes that carry Wolbachia {when}."
    stops = counted(sum(len(round_.stops) for round_ in rounds), "stop")
    if containers := sum(round_.containers for round_ in rounds):
        stops = f"{counted(containers, 'container')} at {stops}"
    yield f"That is {stops}, {phrases.where_stops_are(summary)}."
    if teams := max(round_.team or 0 for round_ in rounds):
        longest = f"{counted(max(len(round_.stops) for round_ in rounds), 'stop')} and "
        longest += phrases.distance(max(round_.metres for round_ in rounds))
        yield f"With {counted(teams, 'team')}, no round is over {longest}."
    if summary["command"] == "budget" and summary["least_budget"] is not None and not _is_in_doubt(summary):
        yield f"This is the least stock that was found to reach {_goal(summary)}."


def what_to_expect(summary: Summary, horizon: float) -> Iterator[str]:
    """Yield sentences on the outcome of the plan as the teams will carry it out."""
    summary = carried_out(summary)
    expected = f"By {day(summary, horizon)}, {percent((summary.get('outlook') or summary)['mean_infected'])}"
    expected += " of the mosquitoes carry Wolbachia, on average over the area"
    if outlook := summary.get("outlook"):
        yield f"{expected} and over all cases."
        low, median, high = (percent(outlook[f"infected_{name}"]) for name in ("low", "median", "high"))
        yield f"In 9 of 10 cases it is between {low} and {high}, and in half of them {median} or more."
    else:
        yield f"{expected}{' and over the sets of values' if len(summary.get('sets', ())) > 1 else ''}."
        yield f"{phrases.capitalized(afterwards(summary, summary, opening='after that, '))}."
    if summary.get("rounded_plan", {}).get("misses_target"):
        yield f"The plan misses the target, {phrases.shortfall(summary)}"
    if summary.get("logged") and phrases.release_dates(summary):
        if stopping := (summary.get("outlook") or {}).get("baselines", {}).get("no_release"):
            yield f"With no further release, it {phrases.reaching(stopping)}."
        elif "no_release_mean_infected" in summary:
            yield f"With no further release, it would be {percent(summary['no_release_mean_infected'])}."


def how_sure(summary: Summary) -> Iterator[str]:
    summary = carried_out(summary)
    if unfinished := summary.get("unfinished"):
        yield f"The run was stopped before it had finished {unfinished}."
    elif not summary.get("converged", True):
        yield "The search for the best plan did not finish, so a better one may exist."
    if outlook := summary.get("outlook"):
        yield from _with_odds(summary, outlook)
        return
    if summary.get("sets"):
        shares = [row["mean_infected"] for row in summary["sets"]]
        low, high = percent(min(shares)), percent(max(shares))
        yield f"Over the {len(shares)} sets of values that were tried, the share runs from {low} to {high}."
    else:
        yield "These figures take every assumed value to be exactly right."
    if setbacks := phrases.setbacks(summary):
        setback, row = min(setbacks, key=lambda pair: pair[1]["mean_infected"])
        verdict = "The plan is brittle: if" if phrases.is_brittle(summary) else "If"
        yield f"{verdict} {setback}, it reaches {percent(row['mean_infected'])}."
    yield "For odds, and a plan that allows for doubt, give ranges for the values under [uncertainty] in the scenario."


def afterwards(summary: Summary, row: Summary, opening: str = "") -> str:
    worst = " under the worst set of values" if len({s["fate"] for s in row.get("sets", ())}) > 1 else ""
    fate = f"it {Fate(row['fate']).in_full('area')}{worst}"
    if phrases.is_remnant(summary, row):
        return f"the plan fails: only a small remnant is left, though later {fate}"
    return opening + fate


def in_plain_words(parameter: str) -> str:
    return _PARAMETERS.get(parameter, parameter)


def _goal(summary: Summary) -> str:
    return stated_percent(summary["target"]) + phrases.in_each(summary)


def _is_in_doubt(summary: Summary) -> bool:
    """Tell whether the sheets may hold less than the target needs, or more."""
    return any(summary["rounded_plan"].get(key) for key in ("misses_target", "cut_short"))


def _with_odds(summary: Summary, outlook: Summary) -> Iterator[str]:
    source = "fit the trap counts" if outlook.get("source") == "fit" else "were drawn from the ranges given"
    yield f"The plan was tried in {whole(outlook['draws'])} cases, with values that {source}."
    before = summary.get("before_rounding", summary)["outlook"]
    if phrases.reaching(before) != phrases.reaching(outlook):
        yield f"It {phrases.reaching(outlook)}; before rounding to stops, it {phrases.reaching(before)}."
    else:
        yield f"It {phrases.reaching(outlook)}."
    if outlook.get("overfitted"):
        yield "It did better in the few cases that it was planned for; these odds are the ones to trust."
    if causes := summary.get("sensitivity"):
        largest = max(causes, key=lambda row: row["share"])
        yield f"The thing to measure first is {in_plain_words(largest['parameter'])}."
