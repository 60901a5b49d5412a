"""A projected Newton method in the controls' own metrics, for costs that hold a control's gradient.

A projected gradient step in those metrics tells which bounds and limits bind. Conjugate gradients, with the metrics as
their preconditioner, then improve it on the free entries. Far from the minimum of a total variation, Newton's steps
overshoot by far. So after a step that fails, a share of the metrics' stiffness is added to the Hessian as damping.
"""

from collections.abc import Callable

import numpy as np

from wolbfem.core.control.feasible import Feasible, GradientStep
from wolbfem.core.control.objective import Objective, Point
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import total

_FORCING = 0.1  # of the first residual: the free entries change from step to step, so a closer solve would be wasted
_MOST_ACTIONS = 20  # of the Hessian in one step
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_LEAST_DAMPING, _DAMPING_FACTOR = 0.03, 3.0  # after a failure; and by how much it grows then, or else falls
# The shares of the gradient step and of its improvement that are tried in turn. The former alone always descends.
_SHARES = ((1, 1), (0.5, 0.5), (0.25, 0.25), *((0.25**k, 0) for k in range(1, 10)))


def newton_descent(objective: Objective, feasible: Feasible, point: Point, is_done: Callable[[Point], bool]) -> Point:
    """Descend until `is_done`, which sees the start and each accepted point, or until no step lowers J."""
    damping = 0.0
    while not is_done(point):
        step = feasible.gradient_step(point)
        improvement = _improvement(objective, feasible, point, step, damping)
        damping /= _DAMPING_FACTOR
        for of_step, of_improvement in _SHARES:
            change = of_step * step.change + of_improvement * improvement
            if total(feasible.comm, (point.plan + change < feasible.lower) | (point.plan + change > feasible.upper)):
                change = step.under(step.times(change))  # clipping would leave kinks, which cost much
            plan = feasible.project(point.plan + change)
            try:
                trial = Point.at(objective, plan)
            except SolverError:  # the step is too long to solve
                continue
            expected = feasible.inner(point.gradient, plan - point.plan)
            if trial.value < point.value + _SUFFICIENT_DECREASE * min(expected, 0):
                point = trial
                break
            damping = min(_DAMPING_FACTOR * max(damping, _LEAST_DAMPING), 1.0)
        else:
            break
    return point


def _improvement(objective: Objective, feasible: Feasible, point: Point, step: GradientStep, damping: float) -> Array:
    """Lower J's quadratic model from the end of the gradient step, keeping the bounds and limits that bind there."""
    limits = feasible.active_limits(point.plan + step.change)
    spread = step.solve(np.ones(point.plan.shape)) if limits else 0 * point.plan
    rooms = feasible.row_sums(spread)

    def hessian(change: Array) -> Array:
        return objective.hessian(point.plan, change) + damping / feasible.steps[0] * (step.times(change) - change)

    def preconditioned(force: Array) -> Array:
        """Solve for the change that spends nothing. The limits' multipliers are taken out of `force`."""
        change = step.solve(force)
        sums = feasible.row_sums(change)
        for rows, _ in limits:
            multiplier = sums[rows].sum() / (rooms[rows].sum() or 1.0)
            change[rows] -= multiplier * spread[rows]
            force[rows] -= multiplier
        return change

    improvement, force = 0 * point.plan, -point.gradient - hessian(step.change)
    direction = preconditioned(force)
    first = square = feasible.inner(force, direction)
    for _ in range(_MOST_ACTIONS):
        if square <= _FORCING**2 * max(first, 0):
            break
        action = hessian(direction)
        if (curvature := feasible.inner(direction, action)) <= 0:
            return improvement + feasible.steps[0] * direction
        improvement += square / curvature * direction
        force -= square / curvature * action
        change = preconditioned(force)
        before, square = square, feasible.inner(force, change)
        direction = change + square / before * direction
    return improvement
