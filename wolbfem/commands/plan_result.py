"""The result of a command that runs a plan: its summary, its tables, and its maps."""

from collections.abc import Sequence

import numpy as np

from wolbfem.commands.control_facts import adjoint_maps, control_facts, control_maps
from wolbfem.commands.expected_outcome import expected_outcome
from wolbfem.commands.inputs import Inputs
from wolbfem.commands.model_notes import model_notes
from wolbfem.commands.odds import Alternatives, add_odds, add_odds_of_cost, fresh_draws
from wolbfem.commands.plan_maps import plan_maps
from wolbfem.commands.plan_summary import CutShort, LoggedTotals, Method, PlanSummary, ReleaseTotals
from wolbfem.commands.programme import Prospects
from wolbfem.commands.record import recorded
from wolbfem.core.pde.schedule import Schedule
from wolbfem.planning.finish import Optimum
from wolbfem.planning.optimization import Optimization
from wolbfem.planning.outcome import upper_equilibrium
from wolbfem.problem.discretization import Discretization
from wolbfem.results.maps import QuadraticStates
from wolbfem.results.result import Result
from wolbfem.results.stored import Tables
from wolbfem.scenario.calendar import date_of
from wolbfem.scenario.fields import DataFile
from wolbfem.scenario.values import NOT_NEGATIVE, POSITIVE
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.parallel import from_root
from wolbfem.support.stopping import Clock

_MOST_DATE_FRAMES = 24  # with more dates than this, the state is not saved at each


def plan_result(
    inputs: Inputs,
    command: str,
    discretization: Discretization,
    plan: Array,
    dates: Sequence[float],
    clock: Clock,
    summary: PlanSummary,
    optimization: Optimization | None = None,
    alternatives: Alternatives | None = None,
) -> Result:
    """Complete a command's `summary` of a plan, and make the result. Collective.

    An `optimization` brings its gradient and its history, and the limits that the rounding must keep.
    """
    fields, schedule = discretization.fields, discretization.schedule(dates)
    has_release, release = inputs.problem.has_release, discretization.release_of(plan)
    frames = saved_frames(schedule, inputs.settings.time.frames)
    outputs = discretization.evaluator(fields.sets[:1], schedule).simulate([plan], frames).observed[0, 0]
    times, states = (
        schedule.times[frames],
        dict(zip(discretization.system.output_names, outputs.swapaxes(0, 1), strict=True)),
    )
    means = {f"mean_{name}": fields.weighted_mean(states[name]) for name in (["infected"] if has_release else states)}
    columns = {"time": times} | means
    tables: Tables = {"spread": [{key: float(column[n]) for key, column in columns.items()} for n in range(len(times))]}
    tables["history"] = (optimization and optimization.history) or tables["spread"]
    if optimization and optimization.minima:
        tables["minima"] = optimization.minima

    summary.controls = control_facts(discretization, dates, plan, optimization)
    summary.method = _method(inputs, discretization, schedule)
    if has_release:
        inputs.notes.add(*model_notes(inputs, fields, release))
        summary.release = _release_totals(inputs, discretization, release, dates, counts_log=optimization is None)
    fresh, town = fresh_draws(inputs, discretization), inputs.problem.source.town if has_release else None
    if town and discretization.controls:
        inputs.notes.add("The release is not rounded to stops, since the model has other controls too.")
        town = None
    expected, odds = None, {}
    if fresh:
        stage("Judging the plan on fresh draws")
    if has_release and not town and (fresh or len(fields.sets) > 1):
        expected = expected_outcome(discretization, fresh, dates, plan, times)
    if fresh and not has_release:
        add_odds_of_cost(summary, fresh, plan, (alternatives or Alternatives()).own_draws)
    elif fresh:
        sample = expected.sample if expected else fresh.sample(dates, plan, times.tolist())
        add_odds(summary, tables, fresh, dates, plan, sample, alternatives or Alternatives())
        odds["chance"] = sample.protected
    if summary.sensitivity:
        tables["sensitivity"] = summary.sensitivity
    expected_maps = {}
    if town:
        optimum = optimization.optimum if optimization else None
        prospects, expected_maps["release"] = _add_sheets(
            inputs, discretization, plan, dates, clock, optimum, summary, tables
        )
        expected = prospects.planned
    if expected:
        tables["expected_spread"] = expected.spread_rows()
        expected_maps |= expected.maps
    summary.cut_short = _cut_short(inputs, clock, summary)

    switching, adjoints = None, {}
    if optimization:
        adjoints = adjoint_maps(discretization, dates, plan, frames, optimization.optimum.multipliers)
        switching = discretization.release_of(optimization.optimum.point.gradient) if has_release else None
    quadratic = _quadratic_states(discretization, schedule, frames, plan) if inputs.settings.solver.degree > 1 else None
    shared = plan_maps(
        inputs,
        fields,
        np.array(dates),
        release,
        times,
        states,
        switching,
        odds,
        quadratic,
        expected_maps,
        control_maps(discretization, plan),
        adjoints,
    )
    if town and expected:
        from wolbfem.results.export.neighbourhoods import by_neighbourhood

        from_maps = from_root(inputs.comm, lambda: by_neighbourhood(shared.plan_and_outcome()))
        tables["neighbourhoods"] = [row | more for row, more in zip(from_maps, tables["neighbourhoods"], strict=True)]
    if start := inputs.settings.time.start:
        summary.calendar_dates = [date_of(start, date).isoformat() for date in dates]
        for table, column in (("spread", "time"), ("expected_spread", "time"), ("points", "day")):
            for row in tables.get(table, ()):
                row["date"] = date_of(start, row[column]).isoformat()
    return recorded(inputs, fields, command, clock, summary, tables, shared)


def saved_frames(schedule: Schedule, count: int) -> list[int]:
    """Choose about `count` frames that are evenly spaced, and the one just after each release."""
    dates = schedule.timing.dates if len(schedule.timing.dates) <= _MOST_DATE_FRAMES else ()
    times = [*np.linspace(0, schedule.timing.horizon, count), *dates]
    return sorted({schedule.frame_after(time) for time in times} | {schedule.horizon_frame})


def _add_sheets(
    inputs: Inputs,
    discretization: Discretization,
    plan: Array,
    dates: Sequence[float],
    clock: Clock,
    optimum: Optimum | None,
    summary: PlanSummary,
    tables: Tables,
) -> tuple[Prospects, Array]:
    """Add a town's rounded plan to the summary and the tables. Give what to expect of it, and its density."""
    from wolbfem.commands.rounded_plan import rounded_outcome, rounded_plan

    sheets = rounded_plan(inputs, discretization, plan, dates, clock, optimum, summary.least_stock)
    fresh, schedule = fresh_draws(inputs, sheets.discretization), sheets.discretization.schedule(sheets.dates)
    if fresh:
        stage("Judging the rounded plan on fresh draws")
    times = schedule.times[saved_frames(schedule, inputs.settings.time.frames)]
    prospects = Prospects.of(inputs, sheets.discretization, sheets.dates, sheets.density, times)
    outlook = fresh.statistics(prospects.planned.sample) if fresh else None
    summary.rounded_plan = rounded_outcome(inputs, sheets, prospects.planned.sample, outlook, summary)
    tables["points"] = sheets.stops
    figures = prospects.facts(sheets.totals)
    summary.advice, summary.impact, summary.cost = figures["advice"], figures["impact"], figures.get("cost", {})
    tables["neighbourhoods"] = prospects.neighbourhoods(sheets.stops)
    return prospects, sheets.density


def _cut_short(inputs: Inputs, clock: Clock, summary: PlanSummary) -> CutShort | None:
    """Tell what was left undone, if the run was stopped after any optimiser had finished."""
    reason = clock.cut_short_by(inputs.comm)
    if not reason or (summary.convergence and summary.convergence.stopped_by):
        return None
    is_rounding = summary.rounded_plan and summary.rounded_plan.totals.cut_short
    unfinished = "rounding the plan" if is_rounding else "comparing the plan with others"
    inputs.notes.add(f"The run was stopped by {reason} before it had finished {unfinished}. Resume it to finish.")
    return CutShort(converged=False, stopped_by=reason, unfinished=unfinished)


def _quadratic_states(
    discretization: Discretization, schedule: Schedule, frames: list[int], plan: Array
) -> QuadraticStates:
    points, outputs = discretization.evaluator(discretization.fields.sets[:1], schedule).outputs_at_dofs(plan, frames)
    return QuadraticStates(points, dict(zip(discretization.system.output_names, outputs.swapaxes(0, 1), strict=True)))


def _release_totals(
    inputs: Inputs, discretization: Discretization, release: Array, dates: Sequence[float], counts_log: bool
) -> ReleaseTotals:
    fields, problem = discretization.fields, inputs.problem
    run, evaluator, spent, logged = fields.sets[0], fields.evaluator, fields.feasible().spent(release), None
    assert evaluator
    if problem.logged:
        logged_dates = problem.timing.logged_dates
        logged = LoggedTotals(float(problem.logged.released.sum()), len(logged_dates), logged_dates[-1])
    capacity = evaluator.outside_buffer("", 1.0, NOT_NEGATIVE) * run.values["capacity"]
    if isinstance(data := problem.parameter_sets[0].values["capacity"], DataFile):
        capacity = evaluator.outside_buffer("model.capacity", data, POSITIVE)  # before its floor and its smoothing
    return ReleaseTotals(
        budget_used=float(spent.sum()) + (logged.released if logged and counts_log else 0),
        dates=list(dates),
        spent_by_date=spent.tolist(),
        upper_equilibrium=upper_equilibrium(discretization, run),
        total_weight=fields.nodes.integral(fields.weight),
        total_capacity=fields.nodes.integral(capacity),
        logged=logged,
    )


def _method(inputs: Inputs, discretization: Discretization, schedule: Schedule) -> Method:
    fields, step, hierarchy = discretization.fields, discretization.time_steps.step, inputs.hierarchy
    return Method(
        mesh_size=None if inputs.problem.source.is_fixed else hierarchy.mesh_size * hierarchy.coarsening_of(fields),
        step=step,
        steps=schedule.step_count,
        scheme=hierarchy.numerics.scheme,
        scheme_reason=hierarchy.numerics.scheme_reason,
        diffusion_method=discretization.scheme.diffusion_method(discretization.equation, fields.sets[0], step),
        objective_since=schedule.timing.since,
    )
