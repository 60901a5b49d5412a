"""Descent by PETSc's TAO, which knows bounds but no budget.

The budget is met by substitution. TAO varies u freely in its box, and J is evaluated at u − a·r, where r is what u
overspends and `a` is a fixed map of unit integral. J is then flat along `a`, and a penalty on r² removes that freedom
without shifting the minimum. So there is no multiplier to converge, and it does not matter that J is concave along the
budget. TAO's variable is √m·u, in which the Euclidean norm is that of L², whatever the mesh.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Monitor, Objective, Point
from wolbfem.core.control.tao_solver import Operator, TaoProblem, minimize
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import total

QUASI_NEWTON = {"tao_type": "blmvm"}
NEWTON = {
    "tao_type": "bntr",
    "tao_bnk_pc_type": "none",
    "tao_bnk_ksp_rtol": 0.05,  # the curvature changes from step to step, so a closer solve would be wasted
    "tao_bnk_ksp_max_it": 40,  # Hessian actions in one step, each as dear as two gradients
    "tao_bnk_init_type": "constant",
    "tao_trust0": 10.0,  # in lengths of a projected gradient step, the unit of TAO's variable
}
_DRIFT = 0.02  # of a limit: past this the substitution no longer suits the plan
_TOLERANCE_MARGIN = 0.9  # the last plan is then projected, which may raise its residual a little
_ROUNDING = 1e-11  # of a plan's norm: a smaller move is not worth another evaluation


@dataclass(frozen=True)
class _Limit:
    """A limit that the plan meets."""

    dates: list[int]
    amount: float
    spread: Array  # the map `a`, of unit integral
    penalty: float


class _Substitution:
    """The map from u to u − a·r, with one term for each limit that `plan` meets."""

    def __init__(self, feasible: Feasible, plan: Array, step: float) -> None:
        self._feasible, self.limits = feasible, feasible.active_groups(plan)
        self._substituted: list[_Limit] = []
        for dates, amount in self.limits:
            leeway = np.minimum(plan[dates], feasible.cap - plan[dates])
            if total(feasible.comm, leeway) <= 0:  # every node is at a bound
                leeway = plan[dates]
            whole_leeway = total(feasible.comm, leeway @ feasible.mass)
            if amount > 0 and whole_leeway > 0:
                free_measure = total(feasible.comm, (leeway > 0) @ feasible.mass)
                penalty = 1 / step / free_measure  # gives the flat direction the curvature of the others
                self._substituted.append(_Limit(dates, amount, leeway / whole_leeway, penalty))

    def excess(self, plan: Array, of_direction: bool = False) -> list[float]:
        spent = self._feasible.spent(plan)
        return [spent[limit.dates].sum() - (0 if of_direction else limit.amount) for limit in self._substituted]

    def has_drifted(self, excess: list[float]) -> bool:
        return any(abs(r) > _DRIFT * limit.amount for r, limit in zip(excess, self._substituted, strict=True))

    def corrected(self, plan: Array, excess: list[float]) -> Array:
        plan = plan.copy()
        for r, limit in zip(excess, self._substituted, strict=True):
            plan[limit.dates] -= r * limit.spread
        return plan

    def penalty(self, excess: list[float]) -> float:
        return sum(limit.penalty * r**2 / 2 for r, limit in zip(excess, self._substituted, strict=True))

    def pulled_back(self, gradient: Array, excess: list[float]) -> Array:
        gradient = gradient.copy()
        for r, limit in zip(excess, self._substituted, strict=True):
            gradient[limit.dates] += limit.penalty * r - self._feasible.inner(limit.spread, gradient[limit.dates])
        return gradient


class _ScaledProblem:
    """J in TAO's variable. TAO sizes its first step to gain 2, so J is scaled to make that step `step`."""

    def __init__(
        self, objective: Objective, feasible: Feasible, start: Point, step: float, tolerance: float, monitor: Monitor
    ) -> None:
        self._objective, self._feasible, self._tolerance, self._monitor = objective, feasible, tolerance, monitor
        self.substitution = _Substitution(feasible, start.plan, step)
        first_move = feasible.project(start.plan - step * start.gradient) - start.plan
        length = np.sqrt(feasible.inner(first_move, first_move))
        self._scale, self._offset = 2 * step / length**2, start.value
        self._root_mass = np.sqrt(feasible.mass) / length
        self._gradient_scale = self._scale * feasible.mass / self._root_mass
        self._latest = self.accepted = start
        self._latest_variable = self.variable(start.plan)
        self._excess = [0.0 for _ in self.substitution.excess(start.plan)]

    def variable(self, plan: Array) -> Array:
        return np.ravel(np.broadcast_to(plan, self._latest.plan.shape) * self._root_mass)

    def gradient(self, variable: Array) -> tuple[float, Array]:
        point = self._visit(variable)
        value = point.value - self._offset + self.substitution.penalty(self._excess)
        return self._scale * value, self._in_variable(point.gradient, self._excess)

    def hessian(self, variable: Array) -> Operator:
        plan = self._visit(variable).plan

        def action(variable_direction: Array) -> Array:
            direction = self._plan(variable_direction)
            excess = self.substitution.excess(direction, of_direction=True)
            corrected = self.substitution.corrected(direction, excess)
            return self._in_variable(self._objective.hessian(plan, corrected), excess)

        return action

    def is_done(self, variable: Array) -> bool:
        self.accepted = self._visit(variable)
        residual = self._feasible.residual(self.accepted)
        is_done = self._monitor(self.accepted, residual) or residual <= _TOLERANCE_MARGIN * self._tolerance
        return is_done or self.substitution.has_drifted(self._excess)

    def _plan(self, variable: Array) -> Array:
        return np.asarray(variable.reshape(self._latest.plan.shape) / self._root_mass)

    def _in_variable(self, gradient: Array, excess: list[float]) -> Array:
        return np.ravel(self.substitution.pulled_back(gradient, excess) * self._gradient_scale)

    def _visit(self, variable: Array) -> Point:
        """Evaluate J at the corrected plan, unless the last evaluation was there."""
        if total(self._feasible.comm, variable != self._latest_variable) > 0:
            plan = self._plan(variable)
            excess = self.substitution.excess(plan)
            self._latest = Point.at(self._objective, self.substitution.corrected(plan, excess))
            self._excess, self._latest_variable = excess, variable.copy()
        return self._latest


def tao_descent(
    objective: Objective,
    feasible: Feasible,
    start: Point,
    step: float,
    tolerance: float,
    monitor: Monitor,
    options: Mapping[str, Any],
) -> Point:
    """Descend from `start` by one run of TAO with these `options`, and give the last point that it accepted.

    `step` estimates the inverse curvature. The monitor may see plans just outside the box.
    """
    scaled = _ScaledProblem(objective, feasible, start, step, tolerance, monitor)
    bounds = scaled.variable(0 * feasible.cap), scaled.variable(feasible.cap)
    problem = TaoProblem(feasible.comm, scaled.gradient, bounds, scaled.hessian, scaled.is_done)
    if failure := minimize(problem, scaled.variable(start.plan), options):
        raise failure
    if scaled.accepted is start:
        return start
    plan = feasible.topped_up(feasible.project(scaled.accepted.plan), scaled.substitution.limits)
    moved = plan - scaled.accepted.plan
    if feasible.inner(moved, moved) <= _ROUNDING**2 * feasible.inner(plan, plan):
        return Point(plan, scaled.accepted.value, scaled.accepted.gradient)
    return Point.at(objective, plan)
