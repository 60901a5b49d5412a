"""The result of a command that runs a plan: its summary, its tables, and its maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wolbfem.commands.control_facts import adjoint_maps, control_facts, control_maps
from wolbfem.commands.expected_outcome import expected_outcome
from wolbfem.commands.inputs import Inputs
from wolbfem.commands.model_notes import model_notes
from wolbfem.commands.odds import Alternatives, add_odds, fresh_draws, odds_of_cost
from wolbfem.commands.plan_maps import plan_maps
from wolbfem.commands.programme import Prospects
from wolbfem.commands.record import recorded
from wolbfem.core.pde.schedule import Schedule
from wolbfem.planning.finish import Optimum
from wolbfem.planning.optimization import Optimization
from wolbfem.planning.outcome import upper_equilibrium
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.mesh_fields import MeshFields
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
    facts: dict[str, Any],
    optimization: Optimization | None = None,
    alternatives: Alternatives | None = None,
) -> Result:
    """`facts` hold the plan's outcome. An `optimization` brings its gradient and history, and limits to keep."""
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

    if minima := getattr(optimization, "minima", None):
        tables["minima"] = minima

    summary = (
        facts | control_facts(discretization, dates, plan, facts) | _resolution_facts(inputs, discretization, schedule)
    )
    if has_release:
        inputs.notes.add(*model_notes(inputs, fields, release))
        summary |= _release_facts(inputs, fields, release, dates, counts_log=optimization is None)
        summary |= _population_facts(inputs, discretization)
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
        summary |= odds_of_cost(fresh, plan, (alternatives or Alternatives()).own_draws)
    elif fresh:
        sample = expected.sample if expected else fresh.sample(dates, plan, times.tolist())
        add_odds(summary, tables, fresh, dates, plan, sample, alternatives or Alternatives())
        odds["chance"] = sample.protected
    expected_maps = {}
    if town:
        optimum = optimization.optimum if optimization else None
        prospects, expected_maps["release"] = _add_sheets(inputs, discretization, plan, clock, optimum, summary, tables)
        expected = prospects.planned
    if expected:
        tables["expected_spread"] = expected.spread_rows()
        expected_maps |= expected.maps
    summary |= _facts_on_stopping(inputs, clock, summary)

    switching, adjoints = None, {}
    if optimization:
        multipliers = getattr(optimization.optimum, "multipliers", np.zeros(0))
        adjoints = adjoint_maps(discretization, dates, plan, frames, multipliers)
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
        summary["calendar_dates"] = [date_of(start, date).isoformat() for date in dates]
        for table, column in (("spread", "time"), ("expected_spread", "time"), ("points", "day")):
            for row in tables.get(table, ()):
                row["date"] = date_of(start, row[column]).isoformat()
    return recorded(inputs, fields, command, clock, summary, tables, shared)


def saved_frames(schedule: Schedule, count: int) -> list[int]:
    """About `count`, evenly spaced; and those just after each release."""
    dates = schedule.timing.dates if len(schedule.timing.dates) <= _MOST_DATE_FRAMES else ()
    times = [*np.linspace(0, schedule.timing.horizon, count), *dates]
    return sorted({schedule.frame_after(time) for time in times} | {schedule.horizon_frame})


def _add_sheets(
    inputs: Inputs,
    discretization: Discretization,
    plan: Array,
    clock: Clock,
    optimum: Optimum | None,
    summary: dict[str, Any],
    tables: Tables,
) -> tuple[Prospects, Array]:
    """Add a town's rounded plan to the summary and the tables. Give what to expect of it, and its density."""
    from wolbfem.commands.rounded_plan import rounded_outcome, rounded_plan

    sheets = rounded_plan(inputs, discretization, plan, summary["dates"], clock, optimum, summary)
    fresh, schedule = fresh_draws(inputs, sheets.discretization), sheets.discretization.schedule(sheets.dates)
    if fresh:
        stage("Judging the rounded plan on fresh draws")
    times = schedule.times[saved_frames(schedule, inputs.settings.time.frames)]
    prospects = Prospects.of(inputs, sheets.discretization, sheets.dates, sheets.density, times)
    outlook = fresh.statistics(prospects.planned.sample) if fresh else None
    summary["rounded_plan"] = rounded_outcome(inputs, sheets, prospects.planned.sample, outlook, summary)
    tables["points"] = sheets.stops
    summary |= prospects.facts(summary["rounded_plan"])
    tables["neighbourhoods"] = prospects.neighbourhoods(sheets.stops)
    return prospects, sheets.density


def _facts_on_stopping(inputs: Inputs, clock: Clock, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary's entries for a run that was cut short after any optimiser had finished."""
    reason = clock.cut_short_by(inputs.comm)
    if not reason or summary.get("stopped_by"):
        return {}
    is_rounding = summary.get("rounded_plan", {}).get("cut_short")
    unfinished = "rounding the plan" if is_rounding else "comparing the plan with others"
    inputs.notes.add(f"The run was stopped by {reason} before it had finished {unfinished}. Resume it to finish.")
    return {"converged": False, "stopped_by": reason, "unfinished": unfinished}


def _quadratic_states(
    discretization: Discretization, schedule: Schedule, frames: list[int], plan: Array
) -> QuadraticStates:
    points, outputs = discretization.evaluator(discretization.fields.sets[:1], schedule).outputs_at_dofs(plan, frames)
    return QuadraticStates(points, dict(zip(discretization.system.output_names, outputs.swapaxes(0, 1), strict=True)))


def _release_facts(
    inputs: Inputs, fields: MeshFields, plan: Array, dates: Sequence[float], counts_log: bool
) -> dict[str, Any]:
    spent, logged = fields.feasible().spent(plan), inputs.problem.logged
    facts = {"budget_used": float(spent.sum()), "dates": list(dates), "spent_by_date": spent.tolist()}
    if logged:
        released = float(logged.released.sum())
        logged_dates = inputs.problem.timing.logged_dates
        facts["logged"] = {"released": released, "dates": len(logged_dates), "last": logged_dates[-1]}
        if counts_log:
            facts["budget_used"] = float(spent.sum()) + released
    return facts


def _resolution_facts(inputs: Inputs, discretization: Discretization, schedule: Schedule) -> dict[str, Any]:
    fields, step = discretization.fields, discretization.time_steps.step
    hierarchy, run = inputs.hierarchy, fields.sets[0]
    is_meshed = not inputs.problem.source.is_fixed
    return {
        "mesh_size": hierarchy.mesh_size * hierarchy.coarsening_of(fields) if is_meshed else None,
        "step": step,
        "steps": schedule.step_count,
        "scheme": inputs.hierarchy.numerics.scheme,
        "scheme_reason": inputs.hierarchy.numerics.scheme_reason,
        "diffusion_method": discretization.scheme.diffusion_method(discretization.equation, run, step),
        "objective_since": schedule.timing.since,
    }


def _population_facts(inputs: Inputs, discretization: Discretization) -> dict[str, Any]:
    fields = discretization.fields
    run, evaluator = fields.sets[0], fields.evaluator
    assert evaluator
    capacity = evaluator.outside_buffer("", 1.0, NOT_NEGATIVE) * run.values["capacity"]
    if isinstance(data := inputs.problem.parameter_sets[0].values["capacity"], DataFile):
        capacity = evaluator.outside_buffer("model.capacity", data, POSITIVE)  # before its floor and its smoothing
    return {
        "upper_equilibrium": upper_equilibrium(discretization, run),
        "total_weight": fields.nodes.integral(fields.weight),
        "total_capacity": fields.nodes.integral(capacity),
    }
