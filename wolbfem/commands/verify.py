"""Checks that a scenario's derivatives are exact, and estimates how accurate its J is."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from wolbfem.commands.control_facts import control_facts
from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.optimum_errors import optimum_errors
from wolbfem.commands.record import recorded
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.core.control.objective import Objective
from wolbfem.core.mesh.nodes import Nodes
from wolbfem.core.pde.lanczos import noise
from wolbfem.core.pde.pde import PDE
from wolbfem.problem.accuracy import accurate_resolution, densest, estimate_errors, settle_on
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.result import Result
from wolbfem.results.stored import Tables
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import stage
from wolbfem.support.parallel import WORLD, Comm, largest
from wolbfem.support.records import as_stored
from wolbfem.support.stopping import Clock

_SIZES = 0.1 / 2.0 ** np.arange(10)  # of the change, over the plan: from where the series holds, down to rounding
_LEAST_RATES = (1.9, 2.9)  # exact derivatives give 2 and 3; a wrong one gives a whole order less
_LEAST_CHANGE = 0.1  # in density scales, so that the derivatives are tested where the plan is 0 too
_ROUNDING = 1e-12  # of J: a smaller remainder tells nothing of its rate
_TIMINGS = 3  # of which the least counts, since other work can only add to a time


def verify(
    scenario: Scenario,
    optimum: Result | None = None,
    *,
    model: PDE | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Test the gradient and the Hessian by Taylor's series, and estimate the errors in J from the mesh and the step.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        optimum: A result of `optimize`. The error and the order of each of its controls are then estimated too, from
            finer meshes that start at it.
        model: A `PDE` or a `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        A result whose summary has the Taylor rates, the errors, and `verified`, which tells whether the rates are
        right.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> wolbfem.verify(line.replace({"release.density": 0.03})).summary["verified"]
        True
    """
    if optimum is not None and not (isinstance(optimum, Result) and optimum.summary["command"] == "optimize"):
        raise InputError("optimum: expected a result of optimize; read a saved one with wolbfem.load")
    checked_settings(scenario, "optimize" if optimum else "verify", model)

    def work(clock: Clock) -> Result:
        if optimum is None:
            return _verification(open_inputs(scenario, model, comm), clock, is_optimum=False)
        sizes = {"domain.mesh_size": optimum.summary.get("mesh_size"), "time.step": optimum.summary["step"]}
        on_its_level = scenario.replace({key: size for key, size in sizes.items() if size})
        return _verification(open_inputs(on_its_level, model, comm, optimum, is_start=True), clock, is_optimum=True)

    return run_command("verify", work, comm, Output(output, overwrite))


def _verification(inputs: Inputs, clock: Clock, is_optimum: bool) -> Result:
    hierarchy, source = inputs.hierarchy.at_middle_values(), inputs.problem.source

    def plan_on(fields: MeshFields) -> Array:
        is_given = inputs.problem.given_densities or not inputs.problem.has_release
        return fields.given_plan() if is_given else _release_to_test(fields)

    stage("Estimating the error")
    peak, can_coarsen = densest(plan_on), not (source.is_fixed or source.has_fixed_cells)
    resolution = (
        Resolution() if is_optimum else accurate_resolution(hierarchy, plan_on, peak, inputs.notes, _controls_to_test)
    )
    errors = estimate_errors(hierarchy, resolution, plan_on, peak, can_coarsen, _controls_to_test)
    discretization = hierarchy.discretization(resolution, peak)
    settle_on(hierarchy, discretization, inputs.notes)

    stage("Testing the derivatives")
    fields, objective = discretization.fields, discretization.objective()
    plan, nodes = discretization.whole_plan(plan_on(fields), _controls_to_test), fields.nodes
    change = _change_to_test(discretization, plan, inputs.settings.optimizer.seed)
    value, tested = objective.value(plan), objective
    if discretization.system.constraints:  # their derivatives are tested in a sum with J
        tested = objective.penalized(lambda values: (values.sum(), 1 + 0 * values, 0 * values))
    level, remainders = _taylor_remainders(tested, nodes, plan, change)
    # Near p = 1, J is a square of small differences, and is rounded as they are.
    nothing = discretization.whole_plan(0 * discretization.release_of(plan))
    noise_floor = _ROUNDING * max(
        abs(level), np.sqrt(abs(level * tested.value(nothing))), abs(tested.value(plan + _SIZES[0] * change))
    )
    rates = [_rate(column, noise_floor) for column in zip(*remainders, strict=True)]
    facts: dict[str, Any] = {
        "objective": value,
        "gradient_rate": rates[0],
        "hessian_rate": rates[1],
        "verified": all(rate is None or rate >= least for rate, least in zip(rates, _LEAST_RATES, strict=True)),
        "gradient_seconds": min(_gradient_seconds(objective, plan, inputs.comm) for _ in range(_TIMINGS)),
        "mesh_error": errors.mesh,
        "step_error": errors.step,
    }
    sizes = _SIZES.tolist()
    rows = [{"size": size, "gradient": a, "hessian": b} for size, (a, b) in zip(sizes, remainders, strict=True)]
    tables: Tables = {"taylor": rows}
    facts |= as_stored(control_facts(discretization, None, plan))
    if inputs.problem.has_release:
        facts["budget_used"] = nodes.integral(discretization.release_of(plan))
    if is_optimum:
        facts["control_errors"], tables["convergence"] = optimum_errors(inputs, discretization, plan, clock)
    return recorded(inputs, fields, "verify", clock, facts, tables)


def _taylor_remainders(
    objective: Objective, nodes: Nodes, plan: Array, change: Array
) -> tuple[float, list[tuple[float, float]]]:
    value, slope = objective.gradient(plan)
    first, second = nodes.integral(slope * change), nodes.integral(objective.hessian(plan, change) * change)
    linear = [objective.value(plan + size * change) - value - size * first for size in _SIZES]
    return value, [(abs(rest), abs(rest - size**2 * second / 2)) for size, rest in zip(_SIZES, linear, strict=True)]


def _rate(remainders: Sequence[float], noise_floor: float) -> float | None:
    """Give the rate between the two smallest sizes that stand clear of rounding, or None if there are no such two."""
    clear = [remainder for remainder in remainders if remainder > noise_floor]
    return float(np.log2(clear[-2] / clear[-1])) if len(clear) > 1 else None


def _gradient_seconds(objective: Objective, plan: Array, comm: Comm) -> float:
    comm.barrier()
    start = time.perf_counter()
    objective.gradient(plan)
    return largest(comm, time.perf_counter() - start)


def _controls_to_test(discretization: Discretization) -> Array:
    """Give each control its value. One that has none is put midway between its bounds, if it has both."""
    plan = discretization.given_plan()
    for control, spec in zip(discretization.controls, discretization.control_specs, strict=True):
        if spec.value is None and np.isfinite(control.extent):
            plan[control.block] = sum(control.bounds) / 2
    return plan[len(discretization.timing.dates) :]


def _change_to_test(discretization: Discretization, plan: Array, seed: int) -> Array:
    """Give a rough change of about each control's own size. It is positive, so it never meets a bound of 0."""
    fields, sizes = discretization.fields, np.abs(plan)
    discretization.release_of(sizes)[:] += _LEAST_CHANGE * fields.sets[0].density_scale
    for control in discretization.controls:
        least = _LEAST_CHANGE * largest(fields.comm, sizes[control.block]) or 1.0
        sizes[control.block] = (sizes[control.block] + least) * (control.mass > 0)
    return np.asarray((1 + noise(fields.nodes.ids * len(plan) + np.arange(len(plan))[:, None] + seed)) * sizes)


def _release_to_test(fields: MeshFields) -> Array:
    """Give the even spread, or with no stock one density scale everywhere."""
    limits = fields.limits
    if 0 < min(limits.budget, limits.date_caps.sum()) < np.inf:
        return fields.feasible().even()
    return np.tile(np.minimum(fields.max_density, fields.sets[0].density_scale), (len(limits.date_caps), 1))
