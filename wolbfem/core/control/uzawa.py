"""The paper's algorithm: projected gradient steps on the Lagrangian, alternating with ascent in the multipliers.

J is concave along the budget, so the plain Lagrangian has no minimum there and the iteration circles. It is augmented.
"""

from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Differentiable, Monitor, Point, never_stop
from wolbfem.core.control.spectral import SpectralOptions, spectral_descent
from wolbfem.support.arrays import TINY, Array

_LEAST_LIMIT = 1e-3  # of the stock: the size taken for a limit of 0, whose penalty must be finite


@dataclass(frozen=True)
class UzawaOptions:
    """The options of `uzawa`."""

    #: The first-order residual at which it ends.
    tolerance: float
    #: Evaluations between two changes of the multipliers. A closer minimum would be wasted.
    inner_evaluations: int = 25
    #: The tolerance is divided by this for those minima, so that their error does not hide the outer residual.
    inner_tightening: float = 10.0
    #: The first penalty for a limit exceeded by its own size, as a multiple of ∫u|ψ|.
    first_penalty: float = 30.0
    #: The penalties grow by `penalty_growth`, unless the violation has shrunk by the factor `wanted_decrease`.
    wanted_decrease: float = 0.5
    penalty_growth: float = 3.0


@dataclass
class _Lagrangian:
    objective: Differentiable
    feasible: Feasible
    dates: Array  # a row for each limit, marking its dates
    limits: Array
    multipliers: Array
    penalties: Array

    def excess(self, plan: Array) -> Array:
        return np.asarray(self.dates @ self.feasible.spent(plan) - self.limits)

    def ascended(self, plan: Array) -> Array:
        return np.maximum(0, self.multipliers + self.penalties * self.excess(plan))

    def gradient(self, plan: Array) -> tuple[float, Array]:
        value, gradient = self.objective.gradient(plan)
        ascended = self.ascended(plan)
        value += float(((ascended**2 - self.multipliers**2) / self.penalties).sum() / 2)
        return value, gradient + (ascended @ self.dates)[:, None]


@dataclass(frozen=True)
class _Box:
    """The bounds alone. Steps keep the scale of J's gradient, since the Lagrangian's tends to 0."""

    bounds: Feasible
    step: float

    def inner(self, a: Array, b: Array) -> float:
        return self.bounds.inner(a, b)

    def project(self, target: Array) -> Array:
        return np.clip(target, self.bounds.lower, self.bounds.upper)

    def natural_step(self, point: Point) -> float:
        return self.step

    def residual(self, point: Point) -> float:
        moved = self.project(point.plan - self.step * point.gradient) - point.plan
        return float(np.sqrt(self.inner(moved, moved) / max(self.inner(point.plan, point.plan), TINY)))


def uzawa(
    objective: Differentiable, feasible: Feasible, point: Point, options: UzawaOptions, monitor: Monitor
) -> Point:
    """Descend until the first-order residual is within the tolerance, or the monitor stops it."""
    step, tolerance = feasible.natural_step(point), options.tolerance
    inner_options = SpectralOptions(options.inner_evaluations, tolerance / options.inner_tightening)
    if not step:
        return point
    lagrangian, box = _first_lagrangian(objective, feasible, point, options.first_penalty), _Box(feasible, step)
    plan, earlier_violation = point.plan, np.inf
    while (residual := feasible.residual(point)) > tolerance and not monitor(point, residual):
        start = Point.at(lagrangian, plan)
        plan = spectral_descent(lagrangian, box, start, inner_options, never_stop)[0].plan

        ascended = lagrangian.ascended(plan)
        violation = float(np.abs((ascended - lagrangian.multipliers) / lagrangian.penalties).max()) / feasible.stock
        lagrangian.multipliers = ascended
        if violation > max(options.wanted_decrease * earlier_violation, tolerance):
            lagrangian.penalties *= options.penalty_growth
        earlier_violation = violation

        allowed_plan = feasible.rescaled(plan) if ascended.any() else feasible.project(plan)
        point = Point.at(objective, allowed_plan)
        box = replace(box, step=feasible.natural_step(point) or step)
    return point


def _first_lagrangian(objective: Differentiable, feasible: Feasible, point: Point, penalty: float) -> _Lagrangian:
    """The limits are each date's cap, and then the budget. One projected step estimates their multipliers."""
    date_count = len(feasible.date_caps)
    dates = np.vstack([np.eye(date_count), np.ones(date_count)])
    limits = np.append(feasible.date_caps, feasible.budget)
    of_dates, of_budget = feasible.multipliers(point)[0]
    multipliers = np.append(of_dates - of_budget, of_budget)
    pull = feasible.inner(point.plan, np.abs(point.gradient)) or abs(point.value)
    penalties = penalty * pull / np.maximum(limits, _LEAST_LIMIT * feasible.stock) ** 2
    given = np.isfinite(limits)
    return _Lagrangian(objective, feasible, dates[given], limits[given], multipliers[given], penalties[given])
