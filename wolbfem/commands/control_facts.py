"""What a result says of a PDE's own controls, constraints and adjoint, whether or not the model has a release too."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.results.maps import ControlMap
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest

_SLACK = 0.01  # of a control's size: a plan from another mesh may pass a bound or a budget by this much


def costs_of(discretization: Discretization, plan: Array, set_names: Sequence[str]) -> dict[str, Any]:
    """Give a plain PDE's J as a mean over the parameter sets, and with `set_names` each set's own."""
    evaluator = discretization.evaluator(discretization.fields.sets, discretization.schedule())
    values = evaluator.quantities(plan)[:, 0].tolist()
    sets = [{"name": name, "objective": value} for name, value in zip(set_names, values, strict=False)]
    return {"objective": float(np.mean(values))} | ({"sets": sets} if sets else {})


def control_facts(discretization: Discretization, dates: Dates, plan: Array, known: dict[str, Any]) -> dict[str, Any]:
    """Give the summary's `controls` and `constraints`, with all that an optimiser has made `known` of them."""
    facts: dict[str, Any] = {}
    for control in discretization.controls:
        budget = control.budget if np.isfinite(control.budget) else None
        own = {"total": float(control.spent(plan[control.block]).sum()), "budget": budget}
        facts.setdefault("controls", {})[control.name] = known.get("controls", {}).get(control.name, {}) | own
    if (names := discretization.system.constraints) and "constraints" not in known:
        values = discretization.evaluator(discretization.fields.sets, discretization.schedule(dates)).constraints(plan)
        facts["constraints"] = {n: {"value": v} for n, v in zip(names, values.tolist(), strict=True)}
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
