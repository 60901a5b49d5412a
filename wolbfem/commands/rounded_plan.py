"""A town's rounded plan, for the summary and the table of points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wolbfem.commands.inputs import Inputs
from wolbfem.commands.plan_summary import AgainstTarget, LeastStock, PlanSummary, RoundedOutcome, SheetTotals
from wolbfem.planning.baselines import with_fragility
from wolbfem.planning.finish import Optimum
from wolbfem.planning.monte_carlo import Sample
from wolbfem.planning.outcome import Outcome, outcomes_of
from wolbfem.planning.outlook import CostOutlook, Outlook
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.release_caps import point_spacing
from wolbfem.problem.time_steps import with_release_steps
from wolbfem.results.export.route import in_walking_order
from wolbfem.scenario.calendar import date_of, days_from
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.stopping import Clock
from wolbfem.towns.stops.nearest import RoundingRules
from wolbfem.towns.stops.objective import CountObjective
from wolbfem.towns.stops.plan import RoundedPlan, TownMesh, round_plan, whole_days
from wolbfem.wolbachia.target import Target

_SLACK = 1.01  # on a limit, before a given release counts as beyond it
_MARGIN = 1.04  # on the least stock under uncertainty, for what the optimiser's draws cannot tell
_EVEN_ODDS = 0.5  # with no chance stated, a plan misses its target if it does so more often than not
_NOT_REACHED = (
    "No rounded plan was found that reaches objective.target. A smaller release.container, higher caps, or more "
    "stops, sites or dates may give one."
)
_LANES = 8  # of doubles. In single precision the choices would depend on the number of ranks.
_MOST_RUNS = 32  # that guide the moves. The first draws are a balanced set, and more would leave few rounds.
_LEAST_TRIALS = 2  # at once, where the runs of one plan fill the lanes already
_LAST_MOMENT = 1e-6  # in days before the horizon, for an instant release


@dataclass(frozen=True)
class Sheets:
    """The rounded plan, as the teams get it and as the model runs it."""

    stops: list[dict[str, Any]]
    dates: tuple[float, ...]
    density: Array
    discretization: Discretization  # with steps enough for that density
    totals: SheetTotals


def rounded_plan(
    inputs: Inputs,
    discretization: Discretization,
    plan: Array,
    dates: Sequence[float],
    clock: Clock,
    optimum: Optimum | None,
    least: LeastStock | None,
) -> Sheets:
    """Round the plan to whole numbers at stops. Without an `optimum` the plan is a given one, and keeps its shape."""
    stage("Rounding the plan")
    fields, town = discretization.fields, inputs.problem.source.town
    assert town and fields.evaluator
    dates, spent = _days(inputs, dates), fields.feasible().spent(plan)
    rules = _rules(inputs, fields, spent, is_given=optimum is None)
    spacing, stops, is_cut_short = rules.spacing, [], False
    if spent.any():
        is_open = fields.evaluator.open_nodes(fields.limits.forbidden)
        town_mesh = TownMesh(
            town,
            fields.domain,
            fields.barriers,
            np.broadcast_to(fields.caps, plan.shape),
            is_open,
            fields.spreading,
        )
        rounded = round_plan(town_mesh, plan, rules, inputs.notes)
        to_reach = _target(inputs, least) if least and least.least_budget else None
        if optimum and (rules.is_coarse or to_reach):
            rounded = _improved(inputs, rounded, optimum, dates, to_reach, clock)
            is_cut_short = bool(clock.cut_short_by(inputs.comm))
        if not to_reach:
            is_limited = optimum and not fields.limits.price
            stock = replace(fields, teams_load=math.inf).feasible().stock if is_limited else spent.sum()
            inputs.notes.add(*rounded.notes_on_loss(spent, stock))
        plan, spacing = rounded.density, rounded.points.spacing
        stops = in_walking_order(rounded.table(dates, town))

    mosquitoes = sum(stop["mosquitoes"] for stop in stops)
    totals = SheetTotals(
        dates=dates,
        spent_by_date=[sum(stop["mosquitoes"] for stop in stops if stop["day"] == date) for date in dates],
        spacing=spacing,
        points=len({stop["point"] for stop in stops}),
        stops=len(stops),
        mosquitoes=mosquitoes,
        containers=rules.container and mosquitoes // rules.container,
        cut_short=is_cut_short,
    )
    return Sheets(stops, dates, plan, _resolving(discretization, plan), totals)


def rounded_outcome(
    inputs: Inputs, sheets: Sheets, sample: Sample, outlook: Outlook | None, before: PlanSummary
) -> RoundedOutcome:
    """Judge the plan on the sheets as the plan `before` rounding was judged. `sample` is the sheets' own."""
    discretization, dates, names, setbacks = sheets.discretization, sheets.dates, inputs.set_names, None
    if before.setbacks:
        outcome, setbacks = with_fragility(discretization, dates, sheets.density, names)
    else:
        (outcome,) = outcomes_of(discretization, dates, [sheets.density], names, with_fate=True)
    misses, against, least = False, None, before.least_stock
    if target := _target(inputs, least):
        was_least = bool(least and least.least_budget)  # which meets the target only to the search's precision
        misses = _misses(outlook, sample.judged, target)
        against = AgainstTarget(target.chance or (_EVEN_ODDS if outlook else None))
        if inputs.problem.each_neighbourhood:
            against = replace(against, least_infected=replace(target, chance=None).assured(sample.judged))
        if was_least or outlook or not inputs.problem.each_neighbourhood:
            assert isinstance(before.outcome, Outcome)
            by_set = [each.outcome for each in before.outcome.sets] or [before.outcome]
            means = np.array([[each.mean_infected] for each in by_set])
            against = replace(against, missed_before_rounding=not was_least and _misses(before.outlook, means, target))
        if misses and was_least and not sheets.totals.cut_short:
            inputs.notes.add(_NOT_REACHED)
    return RoundedOutcome(
        outcome=outcome, setbacks=setbacks, totals=sheets.totals, outlook=outlook, misses_target=misses, target=against
    )


def _target(inputs: Inputs, least: LeastStock | None) -> Target | None:
    goal = inputs.settings.objective
    return Target(goal.target, (least.wanted_chance if least else None) or goal.chance) if goal.target else None


def _improved(
    inputs: Inputs, rounded: RoundedPlan, optimum: Optimum, dates: Sequence[float], target: Target | None, clock: Clock
) -> RoundedPlan:
    """Improve the stops on the runs that the optimiser saw, and by its objective."""
    objective = _count_objective(_resolving(optimum.discretization, rounded.density), dates, rounded)
    if target and inputs.problem.uncertainty:
        # These draws are too few to tell a chance. They can tell whether a plan is as good as one that has it.
        (shares,) = objective.infected_by_density([_MARGIN * optimum.point.plan])
        target = replace(target, share=target.assured(shares))
    return rounded.improved(objective, target, lambda: bool(clock.stop_reason(inputs.comm)))


def _count_objective(discretization: Discretization, dates: Sequence[float], rounded: RoundedPlan) -> CountObjective:
    guiding, on_all_runs = discretization.runs[:_MOST_RUNS], discretization.objective(dates)

    def infected(plans: Sequence[Array]) -> Array:
        frames, judged = [on_all_runs.schedule.horizon_frame], discretization.fields.judged
        return on_all_runs.simulate(plans, frames, lambda outputs: judged(outputs[:, 0])).observed[:, :, 0]

    functional = replace(discretization, runs=guiding).objective(dates)
    trials = max(_LANES // len(guiding), _LEAST_TRIALS)
    work = discretization.work * trials * len(guiding)
    return CountObjective(functional, infected, rounded.spreading, rounded.rules.unit, trials, work)


def _misses(outlook: CostOutlook | None, shares: Array, target: Target) -> bool:
    if isinstance(outlook, Outlook):
        assert outlook.chance is not None and outlook.chance_error is not None
        return bool(outlook.chance + outlook.chance_error < (target.chance or _EVEN_ODDS))
    return target.assured(shares) < target.share


def _days(inputs: Inputs, dates: Sequence[float]) -> tuple[float, ...]:
    """Put moved dates on the nearest whole day; and on a calendar, others at the start of the day they fall on."""
    timing, start = inputs.problem.timing, inputs.settings.time.start
    if inputs.problem.limits.min_gap is not None:
        return whole_days(dates, timing.horizon - (timing.duration or _LAST_MOMENT))
    days = [days_from(start, date_of(start, date)) for date in dates] if start else dates
    return tuple(days if len(set(days)) == len(dates) else dates)


def _rules(inputs: Inputs, fields: MeshFields, spent: Array, is_given: bool) -> RoundingRules:
    release, budget, date_caps = inputs.settings.release, fields.limits.budget, fields.limits.date_caps
    if is_given:  # what is beyond a limit was run as given, and is rounded so
        budget = budget if spent.sum() <= _SLACK * budget else math.inf
        date_caps = np.where(spent <= _SLACK * date_caps, date_caps, math.inf)
    spacing, max_stops = point_spacing(fields.limits, fields.steady_front_length()), release.max_stops or math.inf
    return RoundingRules(
        release.container, spacing, budget, date_caps, is_given, fields.limits.sites, release.teams, max_stops
    )


def _resolving(discretization: Discretization, plan: Array) -> Discretization:
    """Take steps enough for this plan's releases: a container may be far denser than what it stands for."""
    steps, is_stiff = discretization.time_steps, discretization.system.stiff
    needed = with_release_steps(steps, discretization.runs, plan.max(axis=0), discretization.timing, is_stiff)
    return replace(discretization, time_steps=replace(needed, fast_rate=max(steps.fast_rate, needed.fast_rate)))
