"""The spectral projected gradient method of Birgin, Martínez and Raydan. Every point that it visits is feasible."""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

from wolbfem.core.control.objective import Differentiable, Monitor, Point, better
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError

_LONGEST_STEP = 30.0  # in natural steps: where J is this flat, one step tells too little of the curvature
_GROWTH = 3.0  # of the step where J is concave, so that the curvature gives no length
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_LEAST_SHORTENING, _MOST_SHORTENING = 0.5, 0.1  # the usual safeguards on a parabola's minimum
_LEAST_SHARE = 1e-6  # of a step: if so little of it does not descend, only rounding is left


@dataclass(frozen=True)
class SpectralOptions:
    """The options of `spectral_descent`."""

    #: The most evaluations of the objective.
    evaluations: int
    #: The residual at which the descent ends.
    tolerance: float
    #: The first step, in natural steps. A whole one could change a plan by its own size, and mostly overshoots.
    first_step: float = 0.3
    #: A step must improve on the worst of this many latest values.
    memory: int = 6
    #: A step is not shortened any more once the gradient promises less than this gain for it.
    least_gain: float = 0.0


class ConvexSet(Protocol):
    """The allowed points, with a step that suits their scale and a measure of stationarity, as in `Feasible`."""

    def inner(self, a: Array, b: Array) -> float: ...

    def project(self, target: Array) -> Array: ...

    def natural_step(self, point: Point) -> float: ...

    def residual(self, point: Point) -> float: ...


def spectral_descent(
    objective: Differentiable, allowed: ConvexSet, point: Point, options: SpectralOptions, monitor: Monitor
) -> tuple[Point, float]:
    """Descend from `point` by projected gradient steps, whose length is the inverse of the latest curvature.

    Returns the best point seen, or one within the tolerance; and the last step length.
    """
    best, recent = point, deque([point.value], maxlen=options.memory)
    step, evaluations = options.first_step * allowed.natural_step(point), options.evaluations
    while (residual := allowed.residual(point)) > options.tolerance:
        if monitor(point, residual) or evaluations <= 0:
            return best, step
        direction = allowed.project(point.plan - step * point.gradient) - point.plan
        descent, share = allowed.inner(point.gradient, direction), 1.0
        while True:
            try:
                trial = Point.at(objective, point.plan + share * direction)
            except SolverError:  # the step is too long to solve
                if share < _LEAST_SHARE:
                    raise
                share *= _MOST_SHORTENING
                continue
            evaluations -= 1
            if trial.value <= max(recent) + _SUFFICIENT_DECREASE * share * descent:
                break
            if evaluations <= 0 or share < _LEAST_SHARE or abs(share * descent) < options.least_gain:
                return best, step * share
            parabola_minimum = -descent * share**2 / 2 / (trial.value - point.value - share * descent)
            share = min(max(parabola_minimum, _MOST_SHORTENING * share), _LEAST_SHORTENING * share)
        moved = trial.plan - point.plan
        curvature = allowed.inner(moved, trial.gradient - point.gradient)
        step = allowed.inner(moved, moved) / curvature if curvature > 0 else _GROWTH * step * share
        step = min(step, _LONGEST_STEP * allowed.natural_step(trial))
        point, best = trial, better(best, trial)
        recent.append(point.value)
    return point, step
