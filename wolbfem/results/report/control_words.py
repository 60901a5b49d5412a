"""The words for any control problem: its controls, its constraints, its minima, and how the optimiser ended."""

import math
from collections.abc import Iterator

from wolbfem.results.contents import Summary
from wolbfem.results.report import phrases
from wolbfem.results.report.phrases import counted, number, percent
from wolbfem.results.stored import Tables
from wolbfem.scenario.risks import RISKS

_MOST_CAUSES = 4  # of variance; the table has all
_MOST_MINIMA = 4  # likewise
_BASELINES = {"nominal": "The optimum for the middle values"}


def describe_pde(s: Summary, tables: Tables) -> Iterator[str]:
    """Describe a run of a PDE that has no release, by the names of its own states and controls."""
    yield f"{pde_headline(s)}."
    outlook = s.get("outlook")
    if outlook:
        yield f"{fresh_draws(outlook)}:"
        yield from costs_over_draws(outlook)
        yield from causes_of_variance(s)
        yield from overfitting(outlook)
        for name, theirs in outlook.get("baselines", {}).items():
            if name in _BASELINES:
                yield f"{_BASELINES[name]} has a mean J of {number(theirs['mean_objective'])}."
    for row in s.get("sets", ()):
        yield f"Under {row['name']}: J = {number(row['objective'])}."
    last = (tables.get("spread") or [{}])[-1]
    if means := [f"{key.removeprefix('mean_')} is {number(last[key])}" for key in last if key.startswith("mean_")]:
        case = phrases.first_case(s)
        yield f"At the horizon{case and case + ','} the mean of {', of '.join(means)}."
    yield from controls_and_constraints(s)
    if "residual" in s:
        yield from minima(tables)
        yield convergence(s)
    yield from cut_short(s)


def pde_headline(s: Summary) -> str:
    """Give the verdict on a PDE that has no release."""
    over = " for the middle values" if s.get("outlook") else " on average" if len(s.get("sets", ())) > 1 else ""
    objective = f"J = {number(s['objective'])}{over}"
    if s["command"] == "simulate":
        return f"{s['model']} has {objective}"
    if unmet := _unmet(s):
        return f"The best so far for {s['model']} has {objective}, but does not meet {unmet}"
    return f"The {'optimum of' if s['converged'] else 'best so far for'} {s['model']} has {objective}"


def controls_and_constraints(s: Summary) -> Iterator[str]:
    """Give a line for each control but the release, and for each constraint."""
    for name, control in s.get("controls", {}).items():
        line = f"The control {name} has a total of {number(control['total'])}"
        if control.get("budget") is not None:
            line += f", of a budget of {number(control['budget'])}"
        if control.get("multiplier"):
            line += f"; one more unit would lower J by {number(control['multiplier'])}"
        yield f"{line}."
    for name, constraint in s.get("constraints", {}).items():
        value, multiplier = number(constraint["value"]), constraint.get("multiplier")
        if not constraint["met"]:
            yield f"The constraint {name!r} is NOT MET: its value is {value}, and must be 0 or less."
        elif multiplier:
            yield f"The constraint {name!r} binds, with the value {value} and the multiplier {number(multiplier)}."
        else:
            yield f"The constraint {name!r} has the value {value}{'' if multiplier is None else ', and does not bind'}."


def minima(tables: Tables) -> Iterator[str]:
    """Tell of the local minima that the search found, if there are several."""
    if len(rows := tables.get("minima", [])) > 1:
        values = ", ".join(number(row["objective"]) for row in rows[:_MOST_MINIMA])
        rest = ", …" if len(rows) > _MOST_MINIMA else ""
        yield f"The search found {len(rows)} distinct local minima, with J = {values}{rest}."
        yield "The table minima lists them. All but the first are on the search's own mesh and steps."


def convergence(s: Summary) -> str:
    """Tell how near the optimiser came to an optimum, and of which kind that is."""
    effort = f"residual Λ = {s['residual']:.2g} after {counted(s['evaluations'], 'evaluation')}"
    if (s.get("date_residual") or 0) > s.get("tolerance", 0):
        effort += f", and {s['date_residual']:.2g} for the dates"
    if s.get("unfinished"):
        return f"The optimiser ended with {effort}."
    if not s["converged"]:
        return f"NOT CONVERGED ({_why_not_converged(s)}): {effort}. This is the best plan so far."
    if (curvature := s.get("least_curvature")) is not None:
        is_flat = curvature < 0 and s["point"] != "saddle"
        aside = ", which at this plan's scale is flat, as when a patch can slide" if is_flat else ""
        return f"Converged: {effort}. The least curvature is {number(curvature)}{aside}: a {s['point']}."
    if s.get("point"):
        return f"Converged: {effort}. No change is left that could lower J: a local minimum."
    return f"Converged: {effort}."


def cut_short(s: Summary) -> Iterator[str]:
    if unfinished := s.get("unfinished"):
        yield f"CUT SHORT (stopped by {s['stopped_by']}): the run had not finished {unfinished}."


def fresh_draws(outlook: Summary) -> str:
    source = "the fit" if outlook.get("source") == "fit" else "the stated ranges"
    return f"Over {outlook['draws']:,} fresh draws from {source} (each ± is a sampling error)"


def costs_over_draws(outlook: Summary) -> Iterator[str]:
    """Give an indented line for J, and one for each constraint."""

    def estimate(key: str, figures: Summary = outlook) -> str:
        """Give a figure to the digits that its error leaves."""
        value, error = figures[key], figures[f"{key}_error"]
        digits = 1 - math.floor(math.log10(error)) if error > 0 else None
        return f"{number(value) if digits is None else number(round(value, digits))} ± {number(round(error, digits))}"

    yield f"  Mean J is {estimate('mean_objective')}; over the worst fifth, {estimate('worst_fifth_objective')}."
    for name, odds in outlook.get("constraints", {}).items():
        chance = f"{odds['chance']:.1%} ± {odds['chance_error']:.1%}"
        yield f"  The constraint {name!r} has the mean {estimate('mean', odds)}, and is met in {chance} of the draws."


def causes_of_variance(s: Summary) -> Iterator[str]:
    if causes := sorted(s.get("sensitivity") or (), key=lambda row: -row["share"])[:_MOST_CAUSES]:
        listed = ", ".join(f"{row['parameter']} {percent(row['share'])}" for row in causes)
        yield f"What to measure first, by share of the outcome's variance: {listed}."


def overfitting(outlook: Summary) -> Iterator[str]:
    if outlook.get("overfitted"):
        fitted, risk = outlook["fitted"], RISKS[outlook["risk"]]
        own = f"{risk.label} is {number(fitted[risk.outlook_key])}"
        yield (
            f"The plan is FITTED TO ITS OWN {fitted['draws']} DRAWS, and does worse on fresh ones: on its "
            f"own, {own}. Trust the figures above, and raise uncertainty.draws for a better plan."
        )


def _why_not_converged(s: Summary) -> str:
    if s.get("stopped_by"):
        return f"stopped by {s['stopped_by']}"
    if unmet := _unmet(s):
        return f"it does not meet {unmet}"
    return "the dates had not settled" if s["residual"] <= s.get("tolerance", 0) else "no step made further progress"


def _unmet(s: Summary) -> str:
    names = [name for name, constraint in s.get("constraints", {}).items() if not constraint["met"]]
    return f"the constraint{'s' * (len(names) > 1)} {', '.join(map(repr, names))}" if names else ""
