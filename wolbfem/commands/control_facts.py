"""What a result says of a PDE's own controls, constraints and adjoint, whether or not the model has a release too."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wolbfem.planning.optimization import ConstraintValue, Optimization
from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.results.maps import ControlMap
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest

_SLACK = 0.01  # of a control's size: a plan from another mesh may pass a bound or a budget by this much


@dataclass(frozen=True)
class ControlTotal:
    total: float
    budget: float | None
    multiplier: float | None = None  # of the budget, at an optimum


@dataclass(frozen=True)
class ControlFacts:
    controls: dict[str, ControlTotal] = field(default_factory=dict)
    constraints: dict[str, ConstraintValue] = field(default_factory=dict)


def control_facts(
    discretization: Discretization, dates: Dates, plan: Array, found: Optimization | None = None
) -> ControlFacts:
    """Give each control's total, and each constraint's value unless the optimiser has `found` that. Collective."""
    multipliers, facts = {}, ControlFacts()
    if found and discretization.controls:
        feasible = found.optimum.feasible
        each = zip(feasible.controls, feasible.multipliers(found.optimum.point), strict=True)
        multipliers = {control.name: of_budget for control, (_, of_budget) in each if np.isfinite(control.budget)}
    for control in discretization.controls:
        total, budget = float(control.spent(plan[control.block]).sum()), control.budget
        facts.controls[control.name] = ControlTotal(
            total, budget if np.isfinite(budget) else None, multipliers.get(control.name)
        )
    if (names := discretization.system.constraints) and not (found and found.convergence.constraints):
        values = discretization.evaluator(discretization.fields.sets, discretization.schedule(dates)).constraints(plan)
        for name, value in zip(names, values.tolist(), strict=True):
            facts.constraints[name] = ConstraintValue(value, met=value <= 0)
    return facts


def control_maps(discretization: Discretization, plan: Array) -> dict[str, ControlMap]:
    return {
        control.name: ControlMap(control.edges, plan[control.block], (control.mass > 0).astype(float))
        for control in discretization.controls
    }


def adjoint_maps(
    discretization: Discretization, dates: Dates, plan: Array, frames: Sequence[int], multipliers: Array
) -> dict[str, Array]:
    """Give the Lagrangian's derivative by each state, over the parameter sets or else at the middle values."""
    objective = replace(discretization, runs=discretization.fields.sets).objective(dates)
    if np.any(multipliers):
        objective = objective.penalized(lambda values: (float(multipliers @ values), multipliers, 0 * multipliers))
    adjoints = objective.adjoints(plan, frames).swapaxes(0, 1)
    return dict(zip(discretization.system.pde.states, adjoints, strict=True))


def notes_on_control_limits(discretization: Discretization, plan: Array) -> list[str]:
    """Name each bound and budget that a given plan does not keep. Collective."""
    exceeded = []
    for control in discretization.controls:
        values, (lower, upper) = plan[control.block], control.bounds
        slack = _SLACK * largest(control.comm, np.abs(values))
        for key, is_exceeded in (
            ("lower", largest(control.comm, lower - values) > slack),
            ("upper", largest(control.comm, values - upper) > slack),
            ("budget", control.spent(values).sum() > control.budget + _SLACK * abs(control.budget)),
        ):
            exceeded += [f"control.{control.name}.{key}"] * bool(is_exceeded)
    return [f"The control is beyond {key}. It was applied as given." for key in exceeded]
