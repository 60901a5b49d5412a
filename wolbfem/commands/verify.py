"""Checks that a scenario's derivatives are exact, and estimates how accurate its J is."""

import time
from collections.abc import Sequence

import numpy as np

from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.record import recorded
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.core.control.objective import Objective
from wolbfem.core.mesh.nodes import Nodes
from wolbfem.core.pde.lanczos import noise
from wolbfem.problem.accuracy import accurate_resolution, densest, estimate_errors, settle_on
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.parallel import WORLD, Comm, largest
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.model import Model

_SIZES = 0.1 / 2.0 ** np.arange(10)  # of the change, over the plan: from where the series holds, down to rounding
_LEAST_RATES = (1.9, 2.9)  # exact derivatives give 2 and 3; a wrong one gives a whole order less
_LEAST_CHANGE = 0.1  # in density scales, so that the derivatives are tested where the plan is 0 too
_ROUNDING = 1e-12  # of J: a smaller remainder tells nothing of its rate
_TIMINGS = 3  # of which the least counts, since other work can only add to a time


def verify(
    scenario: Scenario,
    *,
    model: Model | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Taylor tests of the gradient and the Hessian, and estimates of the error in J."""
    checked_settings(scenario, "verify", model)

    def work(clock: Clock) -> Result:
        return _verification(open_inputs(scenario, model, comm), clock)

    return run_command("verify", work, comm, Output(output, overwrite))


def _verification(inputs: Inputs, clock: Clock) -> Result:
    hierarchy, source = inputs.hierarchy.at_middle_values(), inputs.problem.source

    def plan_on(fields: MeshFields) -> Array:
        return fields.given_plan() if inputs.problem.given_densities else _plan_to_test(fields)

    stage("Estimating the error")
    peak, can_coarsen = densest(plan_on), not (source.is_fixed or source.has_fixed_cells)
    resolution = accurate_resolution(hierarchy, plan_on, peak, inputs.notes)
    errors = estimate_errors(hierarchy, resolution, plan_on, peak, with_mesh=can_coarsen)
    discretization = hierarchy.discretization(resolution, peak)
    settle_on(hierarchy, discretization, inputs.notes)

    stage("Testing the derivatives")
    fields, objective = discretization.fields, discretization.objective()
    plan, nodes = plan_on(fields), fields.nodes
    rough = noise(nodes.ids * len(plan) + np.arange(len(plan))[:, None] + inputs.settings.optimizer.seed)
    change = (1 + rough) * (plan + _LEAST_CHANGE * fields.sets[0].density_scale)
    value, remainders = _taylor_remainders(objective, nodes, plan, change)
    # Near p = 1, J is a square of small differences, and is rounded as they are.
    noise_floor = _ROUNDING * max(abs(value), np.sqrt(abs(value * objective.value(0 * plan))))
    rates = [_rate(column, noise_floor) for column in zip(*remainders, strict=True)]
    facts = {
        "objective": value,
        "budget_used": nodes.integral(plan),
        "gradient_rate": rates[0],
        "hessian_rate": rates[1],
        "verified": all(rate is None or rate >= least for rate, least in zip(rates, _LEAST_RATES, strict=True)),
        "gradient_seconds": min(_gradient_seconds(objective, plan, inputs.comm) for _ in range(_TIMINGS)),
        "mesh_error": errors.mesh,
        "step_error": errors.step,
    }
    sizes = _SIZES.tolist()
    rows = [{"size": size, "gradient": a, "hessian": b} for size, (a, b) in zip(sizes, remainders, strict=True)]
    return recorded(inputs, fields, "verify", clock, facts, {"taylor": rows})


def _taylor_remainders(
    objective: Objective, nodes: Nodes, plan: Array, change: Array
) -> tuple[float, list[tuple[float, float]]]:
    value, slope = objective.gradient(plan)
    first, second = nodes.integral(slope * change), nodes.integral(objective.hessian(plan, change) * change)
    linear = [objective.value(plan + size * change) - value - size * first for size in _SIZES]
    return value, [(abs(rest), abs(rest - size**2 * second / 2)) for size, rest in zip(_SIZES, linear, strict=True)]


def _rate(remainders: Sequence[float], noise_floor: float) -> float | None:
    """Between the two smallest sizes that stand clear of rounding. None if the remainder is rounding throughout."""
    clear = [remainder for remainder in remainders if remainder > noise_floor]
    return float(np.log2(clear[-2] / clear[-1])) if len(clear) > 1 else None


def _gradient_seconds(objective: Objective, plan: Array, comm: Comm) -> float:
    comm.barrier()
    start = time.perf_counter()
    objective.gradient(plan)
    return largest(comm, time.perf_counter() - start)


def _plan_to_test(fields: MeshFields) -> Array:
    """The even spread, or with no stock one density scale everywhere."""
    limits = fields.limits
    if 0 < min(limits.budget, limits.date_caps.sum()) < np.inf:
        return fields.feasible().even()
    return np.tile(np.minimum(fields.max_density, fields.sets[0].density_scale), (len(limits.date_caps), 1))
