"""The scale of each control, which makes the optimisers independent of units; and J in the resulting inner product."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Objective, Point
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import largest


@dataclass(frozen=True)
class InProduct:
    """An objective or a screening whose derivatives are in the inner product of a feasible set."""

    objective: Any
    feasible: Feasible

    def __getattr__(self, name: str) -> Any:
        return getattr(self.objective, name)

    def gradient(self, plan: Array) -> tuple[float, Array]:
        value, density = self.objective.gradient(plan)
        return value, self.feasible.riesz(density)

    def gradients(self, plans: Sequence[Array]) -> list[tuple[float, Array]]:
        return [(value, self.feasible.riesz(density)) for value, density in self.objective.gradients(plans)]

    def hessian(self, plan: Array, direction: Array) -> Array:
        return self.feasible.riesz(self.objective.hessian(plan, direction))


def with_reference_value(feasible: Feasible, objective: Objective) -> Feasible:
    """Give the set J at the allowed plan that is nearest to 0, which a plan's gain is measured from."""
    if feasible.is_stock_alone:
        return feasible
    try:
        with np.errstate(all="ignore"):
            value = objective.value(feasible.project(np.zeros(feasible.weights.shape)))
    except SolverError:  # an equation need not make sense without its controls
        value = math.nan
    return replace(feasible, reference_value=value if math.isfinite(value) else 0.0)


def scaled(feasible: Feasible, objective: Objective, plan: Array) -> tuple[Feasible, Point]:
    """Measure each control's step at a plan, by one Hessian action. Returns the set with those steps, and the point."""
    value, density = objective.gradient(plan)
    if not feasible.is_stock_alone:
        in_l2 = replace(feasible, steps=())
        point = Point(plan, value, in_l2.riesz(density))
        steps = [_step(control, InProduct(objective, in_l2), point) for control in feasible.controls]
        feasible = replace(feasible, steps=tuple(steps))
    return feasible, Point(plan, value, feasible.riesz(density))


def _step(control: Control, objective: InProduct, point: Point) -> float:
    """Give the inverse of J's curvature along a control's gradient, unless such a step would cross all its range."""
    values, gradient, (lower, upper) = point.plan[control.block], point.gradient[control.block], control.bounds

    def norm_squared(field: Array) -> float:
        return float(control.spent(field**2).sum())

    unheld = gradient * np.where(gradient > 0, values > lower, values < upper)
    directions = [unheld, gradient, (lower < upper).astype(float)]
    if control.stiffness:  # its metric has the curvature of all detail, so the step is that for an even change
        directions, gradient = (
            [np.ones(values.shape) * (control.mass > 0)],
            replace(control, is_uniform=True).levelled(gradient),
        )
    along = next((each for each in directions if norm_squared(each)), None)
    if along is None:
        return 1.0
    direction = np.zeros(point.plan.shape)
    direction[control.block] = along = along / largest(control.comm, np.abs(along))
    curvature = control.spent(along * objective.hessian(point.plan, direction)[control.block]).sum()
    steepest = largest(control.comm, np.abs(gradient))
    steps = [norm_squared(along) / abs(float(curvature))] if curvature and math.isfinite(curvature) else []
    if steepest:
        # Without bounds or a positive curvature, only the control's own size tells how far it may go.
        size = largest(control.comm, np.abs(values))
        reach = size if control.piece_length is None or (math.isinf(control.extent) and curvature <= 0) else 0.0
        steps.append((reach or control.extent) / steepest)
    step = min(steps, default=math.inf)
    return float(
        step if 0 < step < math.inf else (abs(point.value) or 1.0) / norm_squared(gradient if steepest else along)
    )
