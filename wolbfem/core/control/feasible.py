"""The plans that are allowed: 0 ≤ u ≤ M, a cap on each date, and one budget for all."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.objective import Differentiable, Point
from wolbfem.core.control.projection import Shifts
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, largest, reduced, total

_MARGIN = 1 - 1e-12  # so that no order of summation finds a limit exceeded
_SAFE = 1 - 5e-13  # between that and the limit: a plan that spends more is scaled down
_ACTIVE = 1 - 1e-9  # a limit that is met this nearly counts as met
_RESCALINGS = 8  # each fills what the cap cut off the last; by then the plan's support is full
_NEGLIGIBLE = 1e-13  # below this share of the reference value, J and its gradient are rounding error
_LEAST_PULL = 0.1  # of a plan's gain in J; where the budget binds, the gradient pulls by about the whole gain
_LEAST_HARM = 1e-3  # a smaller share of J may be the error of the scheme, and is not worth a wider search
_NO_SLOPE = 1e-250  # a gradient this small has underflowed
_LONGEST_STEP = 1e6  # in the plan's largest density, where the gradient is steepest: past it, projections lose digits


@dataclass(frozen=True)
class Projection:
    plan: Array
    shifts: Array  # subtracted on each date, before clipping
    shared_shift: float  # the part that the one budget calls for


@dataclass(frozen=True)
class Feasible:
    """The set of allowed plans, with its inner product and its measure of stationarity. Methods are collective.

    A plan *spends* its integral. `mass` holds the nodes' weights in that integral, and `cap` their bounds M.
    """

    comm: Comm
    mass: Array
    cap: Array
    date_caps: Array  # infinite where there is none
    budget: float
    reference_value: float = 0.0  # the size of J without any control

    def inner(self, a: Array, b: Array) -> float:
        return total(self.comm, (a * b) @ self.mass)

    def spent(self, plan: Array) -> Array:
        return reduced(self.comm, plan @ self.mass)

    @functools.cached_property
    def room(self) -> float:
        """The most that the bound M allows on one date."""
        return total(self.comm, self.cap @ self.mass)

    @property
    def stock(self) -> float:
        """The most that a plan can spend under all the limits."""
        return min(self.budget, float(np.minimum(self.date_caps, self.room).sum()))

    @property
    def is_saturated(self) -> bool:
        return self.stock >= len(self.date_caps) * self.room * _ACTIVE

    def limited_to(self, amount: float) -> "Feasible":
        """Give the same set with a budget of at most `amount`."""
        return replace(self, budget=min(self.budget, amount))

    def even(self) -> Array:
        """Spread the stock as evenly as the caps allow."""
        return self._raised(np.zeros((len(self.date_caps), len(self.mass))))

    def project(self, target: Array) -> Array:
        return self.projection(target).plan

    def projection(self, target: Array) -> Projection:
        """Find the nearest allowed plan in L²."""
        shifts, shared = self._shifts(target)
        plan = np.subtract(target, shifts[:, None])
        np.minimum(np.maximum(plan, 0, out=plan), self.cap, out=plan)
        if shifts.any():  # a target far above the answer leaves the shifts too few digits to keep the limits exactly
            spent = self.spent(plan)
            is_over = spent > self.date_caps * _SAFE
            factors = np.divide(self.date_caps * _MARGIN, spent, out=np.ones(len(spent)), where=is_over)
            plan *= factors[:, None]
            if (whole := self.spent(plan).sum()) > self.budget * _SAFE:
                plan *= self.budget * _MARGIN / whole
        return Projection(plan, shifts, shared)

    def _shifts(self, target: Array) -> tuple[Array, float]:
        search, own = Shifts(self.comm, target, self.cap, self.mass), np.zeros(len(target))
        if np.isfinite(self.date_caps).any():
            own = search.for_each_date(self.date_caps * _MARGIN)
        shared = search.for_all_dates(self.budget * _MARGIN, own) if np.isfinite(self.budget) else 0.0
        return np.maximum(own, shared), shared

    def rescaled(self, plan: Array) -> Array:
        """Multiply a plan so that it uses the stock. What its own support cannot hold is spread evenly."""
        for _ in range(_RESCALINGS):
            spent = self.spent(plan).sum()
            plan = self.project(plan * (self.stock / spent if spent > 0 else 1))
            if self.spent(plan).sum() >= self.stock * _ACTIVE:
                return plan
        return self._raised(plan)

    def active_groups(self, plan: Array) -> list[tuple[list[int], float]]:
        """List the limits that a plan meets, each as some dates and what they spend together. No date is in two."""
        spent = self.spent(plan)
        capped = spent >= self.date_caps * _ACTIVE
        groups = [([int(date)], float(self.date_caps[date])) for date in np.flatnonzero(capped)]
        if spent.sum() >= self.budget * _ACTIVE and not capped.all():
            groups.append((np.flatnonzero(~capped).tolist(), self.budget - float(self.date_caps[capped].sum())))
        return groups

    def binding_groups(self, point: Point) -> list[tuple[list[int], float]]:
        """List the limits that the gradient presses against, whether or not the plan quite meets them."""
        return self.active_groups(self.project(point.plan - self.natural_step(point) * point.gradient))

    def topped_up(self, plan: Array, groups: list[tuple[list[int], float]]) -> Array:
        """Make good a plan's small shortfall from these limits, away from its bounds where that can be done."""
        plan, spent = plan.copy(), self.spent(plan)
        for dates, limit in groups:
            lacking, headroom = limit * _MARGIN - spent[dates].sum(), self.cap - plan[dates]
            for leeway in (np.minimum(plan[dates], headroom), headroom):
                whole_leeway = total(self.comm, leeway @ self.mass)
                if 0 < lacking <= whole_leeway:
                    plan[dates] += lacking / whole_leeway * leeway
                    break
        return self.project(plan)

    def natural_step(self, point: Point) -> float:
        """Give the step against the gradient that changes a plan by about its own size."""
        amounts, steepness = point.plan * self.mass, np.abs(point.gradient)
        size, pull = reduced(self.comm, [np.vdot(amounts, point.plan), np.vdot(amounts, steepness)])
        steepest = largest(self.comm, steepness.max(axis=0) * (self.cap > 0))
        if steepest < _NO_SLOPE or self.stock == 0 or abs(point.value) < _NEGLIGIBLE * self.reference_value:
            return 0.0
        if not self.active_groups(point.plan):
            # Where more would do harm, the stock is not all spent and the gradient itself tends to 0. A step scaled by
            # it would grow without end, and show any plan as far from stationary. What the plan gains is the scale.
            pull = max(pull, _LEAST_PULL * abs(self.reference_value - point.value))
        if size == 0 or pull == 0:
            return largest(self.comm, self.even()) / steepest
        return float(min(size / pull, _LONGEST_STEP * largest(self.comm, point.plan) / steepest))

    def residual(self, point: Point) -> float:
        """Measure how far a point is from stationary: the norm of Λ = min(u, max(u − M, ψ + λ)) over that of u.

        The gradient ψ is scaled to the size of u. The result is kept with the point, since it is often asked for again.
        """
        if point.residual_for is not self:
            moved = self.project(point.plan - self.natural_step(point) * point.gradient)
            squares = reduced(self.comm, [np.vdot(u * self.mass, u) for u in (moved - point.plan, point.plan, moved)])
            point.residual_for, point.residual = self, float(np.sqrt(squares[0] / (squares[1:].max() or 1.0)))
        return point.residual

    def more_can_harm(self, objective: Differentiable) -> bool:
        """Tell whether spending more can raise J, as it does when the control has a price.

        The signs are those of the gradient where nothing is spent, and where the whole stock is spread evenly.
        """
        even = self.even()
        points = [Point.at(objective, plan) for plan in (0 * even, even)]
        harm = max(self.inner(np.maximum(point.gradient, 0), even) for point in points)
        return harm > _LEAST_HARM * max(abs(points[1].value), _LEAST_HARM * self.reference_value)

    def _raised(self, plan: Array) -> Array:
        """Raise a plan evenly until it uses the stock. A start from far above would cost the projection its digits."""
        if self.stock == 0:
            return 0 * plan
        height = self.stock / total(self.comm, self.mass[self.cap > 0])
        raised = self.project(plan + height)
        while self.spent(raised).sum() < self.stock * _ACTIVE:
            height *= 2
            raised = self.project(plan + height)
        return raised
