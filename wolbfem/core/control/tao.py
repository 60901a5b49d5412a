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
from wolbfem.support.parallel import least, reduced, total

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
class _Substituted:
    """A limit that the plan meets."""

    rows: list[int]
    amount: float
    size: float  # of what the rows spend, whatever its sign
    spread: Array  # the map `a`, of unit integral
    penalty: float


class _Substitution:
    """The map from u to u − a·r, with one term for each limit that `plan` meets."""

    def __init__(self, feasible: Feasible, plan: Array, step: float) -> None:
        self._feasible, self.limits = feasible, feasible.active_limits(plan)
        self._substituted: list[_Substituted] = []
        below, above = feasible.leeways(plan)
        for rows, amount in self.limits:
            leeway, weights = np.minimum(below[rows], above[rows]), feasible.weights[rows]
            if total(feasible.comm, leeway) <= 0:  # every node is at a bound
                leeway = below[rows]
            if (whole_leeway := total(feasible.comm, leeway * weights)) > 0:
                free_measure = total(feasible.comm, (leeway > 0) * weights)
                penalty = 1 / step / free_measure  # gives the flat direction the curvature of the others
                size = total(feasible.comm, np.abs(plan[rows]) * weights) or whole_leeway
                self._substituted.append(_Substituted(rows, amount, size, leeway / whole_leeway, penalty))

    def excess(self, plan: Array, of_direction: bool = False) -> list[float]:
        sums = self._feasible.row_sums(plan)
        return [sums[limit.rows].sum() - (0 if of_direction else limit.amount) for limit in self._substituted]

    def is_outdated(self, plan: Array, excess: list[float]) -> bool:
        """Tell whether TAO's variable has drifted far from a limit, or the plan has come to meet a further one."""
        has_drifted = any(abs(r) > _DRIFT * limit.size for r, limit in zip(excess, self._substituted, strict=True))
        return has_drifted or len(self._feasible.active_limits(plan)) > len(self.limits)

    def corrected(self, plan: Array, excess: list[float]) -> Array:
        plan = plan.copy()
        for r, limit in zip(excess, self._substituted, strict=True):
            plan[limit.rows] -= r * limit.spread
        return plan

    def penalty(self, excess: list[float]) -> float:
        return sum(limit.penalty * r**2 / 2 for r, limit in zip(excess, self._substituted, strict=True))

    def pulled_back(self, gradient: Array, excess: list[float]) -> Array:
        feasible, gradient = self._feasible, gradient.copy()
        for r, limit in zip(excess, self._substituted, strict=True):
            along = total(feasible.comm, limit.spread * gradient[limit.rows] * feasible.weights[limit.rows])
            gradient[limit.rows] += limit.penalty * r - along
        return gradient


class _Unknowns:
    """The entries of a plan that TAO varies: those on each control's support, or one for each row of a uniform one."""

    def __init__(self, feasible: Feasible) -> None:
        comm, weights = feasible.comm, feasible.weights.copy()
        self._uniform = [control for control in feasible.controls if control.is_uniform]
        for control in self._uniform:
            row_weight, inside = total(comm, weights[control.rows.start]), np.flatnonzero(control.mass)
            weights[control.block] = 0
            if comm.rank == least(comm, comm.rank if len(inside) else comm.size):
                weights[control.block, inside[0]] = row_weight
        self._entries = weights > 0
        self.weights = weights[self._entries]

    def of(self, plan: Array) -> Array:
        return np.asarray(plan[self._entries])

    def plan(self, unknowns: Array) -> Array:
        plan = np.zeros(self._entries.shape)
        plan[self._entries] = unknowns
        for control in self._uniform:
            plan[control.block] = np.outer(reduced(control.comm, plan[control.block].sum(axis=1)), control.mass > 0)
        return plan


class _ScaledProblem:
    """J in TAO's variable. TAO sizes its first step to gain 2, so J is scaled to make that step `step`."""

    def __init__(
        self, objective: Objective, feasible: Feasible, start: Point, step: float, tolerance: float, monitor: Monitor
    ) -> None:
        self._objective, self._feasible, self._tolerance, self._monitor = objective, feasible, tolerance, monitor
        self.substitution = _Substitution(feasible, start.plan, step)
        first_move = feasible.project(start.plan - step * start.gradient) - start.plan
        length = np.sqrt(feasible.inner(first_move, first_move) or feasible.inner(start.plan, start.plan))
        self._scale, self._offset = 2 * step / length**2, start.value
        self._unknowns = _Unknowns(feasible)
        self._root_mass = np.sqrt(self._unknowns.weights) / length
        self._gradient_scale = self._scale * self._unknowns.weights / self._root_mass
        self._latest = self.accepted = start
        self._latest_variable = self.variable(start.plan)
        self._excess = [0.0 for _ in self.substitution.excess(start.plan)]

    def variable(self, plan: Array) -> Array:
        return np.asarray(self._unknowns.of(plan) * self._root_mass)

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
        return is_done or self.substitution.is_outdated(self.accepted.plan, self._excess)

    def _plan(self, variable: Array) -> Array:
        return self._unknowns.plan(variable / self._root_mass)

    def _in_variable(self, gradient: Array, excess: list[float]) -> Array:
        return np.asarray(self._unknowns.of(self.substitution.pulled_back(gradient, excess)) * self._gradient_scale)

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
    bounds = scaled.variable(feasible.lower), scaled.variable(feasible.upper)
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
