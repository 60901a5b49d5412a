"""Running a release that is given."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wolbfem.commands.control_facts import notes_on_control_limits
from wolbfem.commands.given_plans import checked_plan, is_array, is_functions, stating_release
from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.odds import alternatives_to_given
from wolbfem.commands.plan_result import plan_result
from wolbfem.commands.plan_summary import PlanSummary
from wolbfem.commands.problem import discretization_for_arrays, expected_peak
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.core.pde.pde import PDE
from wolbfem.core.pde.schedule import count_steps
from wolbfem.planning.baselines import with_fragility
from wolbfem.planning.outcome import cost_of, outcomes_of
from wolbfem.problem.accuracy import accurate_resolution, densest, settle_on
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.result import Result
from wolbfem.scenario.fields import FieldSpec
from wolbfem.scenario.scenario import Scenario
from wolbfem.scenario.values import NOT_NEGATIVE
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import stage
from wolbfem.support.parallel import WORLD, Comm, largest, total
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.model import has_release

Rate = Callable[[float, Array], ArrayLike]
_WINDOWS = 200  # in which a rate is sampled, unless the scenario has a step: enough for second order to show
_MOST_WINDOWS = 10_000  # as for release.count
_MOST_WORK_FOR_FRAGILITY = 5e6  # its four more runs then add at most about a second
_SLACK = 1.01  # on a limit, before a given release draws a note
_DENSER = 4  # times the density that the steps were chosen for, before an array draws a note
_LEAST_SHOWN = 0.001  # share of the release, in that note


def simulate(
    scenario: Scenario,
    release: Result | Rate | Array | None = None,
    *,
    model: PDE | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Run a given plan: `release.density`, `release.log` and each `control.NAME.value`.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        release: A plan to run in their place: an earlier result, or an array as `Problem` takes them. In place of the
            density alone, it may be a function u(t, x), or a DOLFINx Function or one for each date.
        model: A `PDE` or a `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        The states over time, J and the outcome. Under uncertainty it also has the odds.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> wolbfem.simulate(line.replace({"release.density": 0.03})).summary["fate"]
        'takes over'
    """
    checked_settings(scenario, "simulate" if release is None else "", model)
    plan: Any = release
    if not has_release(model) and (is_functions(plan) or callable(plan)):
        raise InputError("release: give a function as control.NAME.value, which says what control it is for")
    if is_functions(plan):
        scenario, plan = scenario.replace({"release.density": plan}), None
    elif callable(plan):
        scenario, plan = _with_rate(scenario, plan), None

    def work(clock: Clock) -> Result:
        if is_array(plan):
            return _run_array(open_inputs(scenario, model, comm, is_start=True), plan, clock)
        return run_simulation(open_inputs(scenario, model, comm, plan), clock)

    return run_command("simulate", work, comm, Output(output, overwrite))


def run_simulation(inputs: Inputs, clock: Clock) -> Result:
    def plan_on(fields: MeshFields) -> Array:
        return fields.given_plan()

    stage("Simulating")
    hierarchy, peak = inputs.hierarchy, densest(plan_on)
    discretization = hierarchy.discretization(accurate_resolution(hierarchy, plan_on, peak, inputs.notes), peak)
    settle_on(hierarchy, discretization, inputs.notes)
    return _run(inputs, discretization, discretization.given_plan(), inputs.problem.given_densities, clock)


def _run_array(inputs: Inputs, release: ArrayLike, clock: Clock) -> Result:
    """Run an array on the mesh and the steps of `Problem`, so that J is the same as there."""
    stage("Simulating")
    discretization = discretization_for_arrays(inputs)
    fields = discretization.fields
    plan = checked_plan(discretization, release, "release", inputs.notes)
    if largest(fields.comm, discretization.release_of(plan)) > _DENSER * largest(fields.comm, expected_peak(fields)):
        inputs.notes.add("The time steps were chosen for a less dense release. Set release.max_density or time.step.")
    return _run(stating_release(inputs, discretization.release_of(plan)), discretization, plan, (), clock)


def _run(
    inputs: Inputs, discretization: Discretization, plan: Array, densities: Sequence[FieldSpec], clock: Clock
) -> Result:
    """Run a plan and make its result. `densities` are the fields that its release was made from, if any."""
    dates, release = discretization.timing.dates, discretization.release_of(plan)
    inputs.notes.add(*notes_on_control_limits(discretization, plan))
    if not inputs.problem.has_release:
        summary = PlanSummary(cost_of(discretization, plan, inputs.set_names))
        return plan_result(inputs, "simulate", discretization, plan, dates, clock, summary)
    inputs.notes.add(*_notes_on_limits(inputs, discretization.fields, release, densities))
    is_released = discretization.fields.logged or largest(inputs.comm, release) > 0
    if is_released and discretization.work * len(discretization.fields.sets) <= _MOST_WORK_FOR_FRAGILITY:
        summary = PlanSummary(*with_fragility(discretization, dates, plan, inputs.set_names))
    else:
        summary = PlanSummary(outcomes_of(discretization, dates, [plan], inputs.set_names, with_fate=True)[0])
    alternatives = alternatives_to_given(inputs, discretization, plan, clock)
    return plan_result(inputs, "simulate", discretization, plan, dates, clock, summary, alternatives=alternatives)


def _notes_on_limits(inputs: Inputs, fields: MeshFields, plan: Array, densities: Sequence[FieldSpec]) -> list[str]:
    feasible, evaluator = fields.feasible(), fields.evaluator
    assert evaluator
    spent, stated, date_caps = feasible.spent(plan), plan, fields.limits.date_caps
    if inputs.problem.source.town and fields.limits.max_density is not None and densities:
        # At the edge of a forbidden area a release is moved inward, which must not count against the cap.
        maps = [evaluator.at_nodes("release.density", spec, NOT_NEGATIVE) for spec in densities]
        stated = np.minimum(plan, maps)
    is_over_cap = total(fields.comm, stated > _SLACK * feasible.cap) > 0
    notes, far_from_sites = [], ", or out of reach of release.sites" if fields.limits.sites else ""
    for key, is_exceeded, excess in (
        (f"max_density{far_from_sites}", is_over_cap, feasible.spent((stated - feasible.cap).clip(0)).sum()),
        ("budget", spent.sum() > _SLACK * feasible.budget, spent.sum() - feasible.budget),
        ("budget_per_date", any(spent > _SLACK * date_caps), (spent - date_caps).clip(0).sum()),
    ):
        if is_exceeded:  # the amount tells a real excess from the spill of a plan from another mesh
            amount = f"{excess / spent.sum():.1%}" if excess >= _LEAST_SHOWN * spent.sum() else "Under 0.1%"
            notes.append(f"{amount} of this release is beyond release.{key}. It was run as given.")
    return notes


def _with_rate(scenario: Scenario, rate: Rate) -> Scenario:
    """Turn a rate u(t, x) into a release in each time step, taken at its middle to keep the second order."""
    horizon, step = float(scenario.time.horizon), scenario.time.step
    count = min(count_steps(horizon, step), _MOST_WINDOWS) if step else _WINDOWS
    window = horizon / count

    def density(number: int, x: Array) -> Array:
        return window * np.asarray(rate((number + 0.5) * window, x))

    keys: dict[str, Any] = {"times": None, "first": 0, "interval": window, "count": count, "duration": window}
    keys |= {"move_dates": None, "budget_per_date": None}
    keys["density"] = [functools.partial(density, number) for number in range(count)]
    return scenario.replace({f"release.{key}": value for key, value in keys.items()})
