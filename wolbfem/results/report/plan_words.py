"""What the commands that run a plan print. The figures are those of the plan as it is carried out."""

from collections.abc import Iterator

from wolbfem.results.contents import Summary, carried_out, has_release
from wolbfem.results.report import control_words, phrases, programme_words
from wolbfem.results.report.phrases import counted, moment, number, percent, share
from wolbfem.results.stored import Tables
from wolbfem.scenario.risks import RISKS

_MOST_DATES = 24  # listed one by one; more would push the verdict off the screen
_BETTER_ODDS = 0.1  # a difference in chance that shows in the odds as they are told
_AS_GOOD = 5e-4  # a relative difference in J that would print as 0.0%


def describe_plan(s: Summary, tables: Tables) -> Iterator[str]:
    if not has_release(s):
        yield from control_words.describe_pde(s, tables)
        return
    yield f"{phrases.headline(s)}."
    yield from plan_in_numbers(s, tables, most_dates=_MOST_DATES)
    yield from programme_words.in_brief(s, tables.get("neighbourhoods", []))


def plan_in_numbers(s: Summary, tables: Tables, most_dates: int = 1) -> Iterator[str]:
    """Give the plan's figures, a line for each. The dates are listed, if there are at most `most_dates`."""
    s = carried_out(s)
    before, outlook = s.get("before_rounding", s), s.get("outlook")
    if rounded := s.get("rounded_plan"):
        yield from _rounded(s, rounded)
    if outlook:
        yield from _outlook(s, outlook)
    else:
        yield from _cases(s, tables)
    yield from _releases(s, most_dates)
    yield from control_words.controls_and_constraints(s)
    if rounded and phrases.release_dates(before):
        figures = _odds(before["outlook"]) if outlook else f"gives {_outcome(before, before)}"
        yield f"Before rounding, the plan releases {number(sum(before['spent_by_date']))} and {figures}."
    yield from _comparisons(before)
    if outlook:
        yield from _beside_other_odds(before, before["outlook"])
        plan = "the plan on the sheets" if rounded else "this plan"
        yield f"The middle values are only one case, in which {plan} may fare far better or worse than over the draws:"
        yield from (f"  {line}" for line in _cases(s, tables))
    if "residual" in s:
        yield from _worth_of_one_more(before)
        yield from control_words.minima(tables)
        yield control_words.convergence(before)
    yield from control_words.cut_short(s)


def _cases(s: Summary, tables: Tables) -> Iterator[str]:
    """Tell the outcome under the stated or middle values, under each parameter set, and after each setback."""
    yield _at_horizon(s, tables["spread"][-1]["time"])
    for row in s.get("sets", ()):
        yield f"Under {row['name']}: {_outcome(s, row)}."
    for setback, row in phrases.setbacks(s):
        yield f"If {setback}: {_outcome(s, row)}."


def _outcome(s: Summary, row: Summary) -> str:
    return f"{share(row['mean_infected'])} infected, J = {number(row['objective'])}; {phrases.afterwards(s, row)}"


def _at_horizon(s: Summary, horizon: float) -> str:
    """Tell the mean share over the domain, which is that of all mosquitoes only where the capacity is even."""
    over = "the domain"
    if not isinstance(s["scenario"]["objective"]["weight"], float):
        over += " by objective.weight"
    if len(s.get("sets", ())) > 1:
        over += " and over the parameter sets"
    when = f"at the horizon, {moment(s, horizon)}," if s.get("start") else "at the horizon"
    if s.get("outlook"):
        when = f"for the middle values, {when}"
    objective = f"J = {number(s['objective'])}"
    if s.get("objective_since") is not None:
        objective += f", as a mean over time since {moment(s, s['objective_since'])}"
    infected = f"the infected share is {share(s['mean_infected'])}, averaged over {over}"
    return f"{phrases.capitalized(when)} {infected}, and {objective}."


def _releases(s: Summary, most_dates: int) -> Iterator[str]:
    dates, spent = s["dates"], s["spent_by_date"]
    if logged := s.get("logged"):
        made = f"{number(logged['released'])} already released on {counted(logged['dates'], 'date')}"
        yield f"The log has {made}, the last {phrases.at(s, logged['last'])}."
        if not phrases.release_dates(s):
            yield "No further release is planned."
            return
    when = phrases.at(s, dates[0]) if len(dates) == 1 else f"over {len(dates)} dates"
    if len(dates) > most_dates:
        when += f", from {moment(s, dates[0])} to {moment(s, dates[-1])}"
    if "spent_by_date" not in s.get("rounded_plan", s):
        when += ", before rounding"
    yield f"The plan releases {number(sum(spent))}{' more' if logged else ''} {when}."
    if 1 < len(dates) <= most_dates:
        yield from (f"  {moment(s, date)}: {number(amount)}" for date, amount in zip(dates, spent, strict=True))


def _outlook(s: Summary, outlook: Summary) -> Iterator[str]:
    mean = f"{share(outlook['mean_infected'])} ± {share(outlook['mean_infected_error'])}"
    band = f"{percent(outlook['infected_low'])} to {percent(outlook['infected_high'])}"
    yield f"{control_words.fresh_draws(outlook)}:"
    yield f"  The infected share at the horizon is {mean} on average, and {band} in 9 of 10 cases."
    if outlook.get("chance") is not None:
        chance = f"{share(outlook['chance'])} ± {share(outlook['chance_error'])}"
        yield f"  The chance of reaching {phrases.stated_percent(outlook['target'])} is {chance}."
    yield from control_words.costs_over_draws(outlook)
    yield from control_words.causes_of_variance(s)


def _odds(outlook: Summary) -> str:
    figures = f"{share(outlook['mean_infected'])} infected and J = {number(outlook['mean_objective'])} on average"
    return f"{phrases.reaching(outlook)}: {figures}"


def _beside_other_odds(s: Summary, outlook: Summary) -> Iterator[str]:
    """Tell how the plan does on its own draws, and other plans on the fresh ones. None of these is rounded."""
    yield from control_words.overfitting(outlook)
    for name, theirs in outlook.get("baselines", {}).items():
        yield f"{phrases.baseline_label(s, name)} {_odds(theirs)}."
    if s["command"] == "optimize" and (nominal := outlook.get("baselines", {}).get("nominal")):
        (target, our_chance), (_, their_chance) = map(phrases.target_and_chance, (outlook, nominal))
        if their_chance > our_chance + _BETTER_ODDS:
            aim = RISKS[outlook["risk"]].aim
            yield (
                f"This plan is made to do well {aim}, and not to reach {phrases.stated_percent(target)}. For the stock "
                "that reaches a target with a stated chance, run budget."
            )


def _comparisons(s: Summary) -> Iterator[str]:
    if (s.get("outlook") or {}).get("baselines"):  # already told, with their odds
        return
    labels = {"uniform": "Spread evenly, the same stock", "lattice": phrases.BASELINES["lattice"]}
    if s.get("logged"):
        labels["no_release"] = phrases.baseline_label(s, "no_release")
    for name, label in labels.items():
        if (theirs := s.get(f"{name}_objective")) is not None:
            outcome = f"{share(s[f'{name}_mean_infected'])} infected and J = {number(theirs)}"
            yield f"{label} gives {outcome}; {_comparison(s['objective'], theirs)}."


def _comparison(ours: float, theirs: float) -> str:
    """Compare two values of J, which may be negative or 0 under a cost of the user's own."""
    gain = theirs - ours
    if abs(gain) <= _AS_GOOD * abs(theirs):
        return "this plan is as good"
    direction = "lower" if gain > 0 else "higher"
    if ours > 0 and theirs > 0:
        return f"this plan's is {abs(gain) / theirs:.1%} {direction}"
    return f"this plan's is {direction} by {number(abs(gain))}"


def _worth_of_one_more(s: Summary) -> Iterator[str]:
    best_date = max(s["date_multipliers"])
    if s["command"] == "budget":  # its objective is the uninfected share
        gain = number(best_date / s["total_weight"])
        yield f"One more mosquito would raise the mean infected share by {gain}, at the margin."
    elif s["multiplier"] > 0:
        yield f"One more mosquito would lower J by {number(s['multiplier'])} (λ), at the margin."
    elif best_date > 0:
        yield f"One more mosquito on the best date would lower J by {number(best_date)} (λ)."
    elif s["budget_used"] > 0:
        yield "One more mosquito is worth nothing (λ = 0): the budget is not what limits this plan."


def _rounded(s: Summary, rounded: Summary) -> Iterator[str]:
    if rounded["mosquitoes"]:
        yield f"Rounded to {_on_the_sheets(s, rounded)}, as on the sheets."
    if rounded.get("misses_target"):
        yield f"The plan MISSES THE TARGET, {phrases.shortfall(s)}"


def _on_the_sheets(s: Summary, rounded: Summary) -> str:
    stock = f"{rounded['mosquitoes']:,} whole mosquitoes"
    if rounded.get("containers"):
        stock = f"{rounded['mosquitoes']:,} mosquitoes in {counted(rounded['containers'], 'container')}"
    places = f"{counted(rounded['points'], 'point')} {rounded['spacing']:g} m apart"
    if s["scenario"].get("release", {}).get("sites"):
        places = counted(rounded["points"], "site")
    if rounded.get("stops", rounded["points"]) != rounded["points"]:
        places += f" ({rounded['stops']:,} stops in all)"
    return f"{stock} at {places}"


def describe_budget(s: Summary, tables: Tables) -> Iterator[str]:
    goal = f"{share(s['target'])} infected{phrases.in_each(s)} by the horizon"
    if s.get("wanted_chance"):
        goal += f" with a chance of {phrases.stated_percent(s['wanted_chance'])}"
    if s["least_budget"] is not None:
        aside = ", before rounding" if "rounded_plan" in s else ""
        yield f"The least stock found to reach {goal} is {number(s['least_budget'])}{aside}."
        yield from describe_plan(s, tables)
        return
    s = carried_out(s)
    reach = phrases.reaching(s["outlook"]) if s.get("outlook") else f"reaches {share(s['mean_infected'])}"
    if not s.get("outlook") and (least := s.get("rounded_plan", {}).get("least_infected")) is not None:
        reach += f", and {share(least)} in the neighbourhood that does worst"
    if s.get("stopped_by") and not s.get("unfinished"):
        yield f"NOT CONVERGED (stopped by {s['stopped_by']}): no stock has yet been found to reach {goal}."
        yield f"The plan so far {reach}."
    else:
        yield f"No stock reaches {goal} under these caps."
        yield f"Releasing all that they allow {reach}."
        yield from programme_words.what_would_be_enough(s)
        yield from control_words.cut_short(s)
