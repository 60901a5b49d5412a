"""The plans that are allowed, with the inner product that the optimisers work in and their measure of stationarity."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.control.objective import Point
from wolbfem.core.control.projection import MARGIN, projection
from wolbfem.core.control.sobolev import Metric, SobolevMetric
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, largest, reduced, total

_SLACK = 1e-9  # a limit that is met to within this share counts as met
_RESCALINGS = 8  # each fills what the cap cut off the last; by then the plan's support is full
_NEGLIGIBLE = 1e-13  # below this share of the reference value, J and its gradient are rounding error
_LEAST_PULL = 0.1  # of a plan's gain in J; where a budget binds, the gradient pulls by about the whole gain
_LEAST_REMAINDER = 1e-4  # of that gain: a smaller J is not resolved any further, since its minimum may be 0
_NO_SLOPE = 1e-250  # a gradient this small has underflowed
_LONGEST_STEP = 1e6  # in the plan's largest value, where the gradient is steepest: past it, projections lose digits


class Limit(NamedTuple):
    """Some rows of a plan, and what they may spend together, in the units of `Feasible.row_sums`."""

    rows: list[int]
    amount: float


class Projected(NamedTuple):
    plan: Array
    shifts: Array  # subtracted from each row, before clipping


class GradientStep:
    """A projected step against the gradient, in each control's own metric B. Methods are collective."""

    def __init__(self, controls: Sequence[Control], steps: Sequence[float], point: Point) -> None:
        self.point, pairs = point, zip(controls, steps, strict=True)
        self._metrics = [SobolevMetric(c, point.plan, step) if c.stiffness else Metric(c) for c, step in pairs]
        self.change = self.under(-steps[0] * point.gradient)

    def under(self, force: Array) -> Array:
        """Give the allowed change that is nearest to B⁻¹·force, and hold the entries that it takes to a bound."""
        return np.vstack([m.step(self.point.plan[m.control.block], force[m.control.block]) for m in self._metrics])

    def times(self, change: Array) -> Array:
        """Multiply a change of the plan by B."""
        return np.vstack([metric.times(change[metric.control.block]) for metric in self._metrics])

    def solve(self, force: Array) -> Array:
        """Apply the inverse of B, restricted to the entries that are not held."""
        return np.vstack([metric.solve(force[metric.control.block]) for metric in self._metrics])


@dataclass(frozen=True, eq=False)
class Feasible:
    """The set of plans in which every control keeps its bounds, caps and budget. Methods are collective.

    The inner product is the sum of the controls' own L² products, each over its support and its time. Controls have
    different units, so each product is divided by its control's entry of `steps`, relative to the first.

    A first control that is made of impulses has a *stock*, which a search deals out. The last methods are about that.
    """

    comm: Comm
    #: Each node's weight in an integral over the domain.
    mass: Array
    #: In the order of their rows.
    controls: tuple[Control, ...]
    #: The size of J without any control.
    reference_value: float = 0.0
    #: For each control, a step against its L² gradient that suits J. `scaling.scaled` measures them.
    steps: tuple[float, ...] = ()

    @property
    def is_stock_alone(self) -> bool:
        """Tell whether impulses are the only control, so that the stock gives every scale."""
        return len(self.controls) == 1 and self.controls[0].piece_length is None

    @property
    def has_sobolev_metric(self) -> bool:
        """Tell whether a control's gradient has a cost, and the steps that weigh it have been measured."""
        return bool(self.steps) and any(control.stiffness for control in self.controls)

    @functools.cached_property
    def weights(self) -> Array:
        """Give each entry's weight in the inner product."""
        return self._stacked([control.weights for control in self.controls]) / self._row_scales[:, None]

    @functools.cached_property
    def lower(self) -> Array:
        return self._stacked([control.bounds[0] for control in self.controls])

    @functools.cached_property
    def upper(self) -> Array:
        return self._stacked([control.bounds[1] for control in self.controls])

    def inner(self, a: Array, b: Array) -> float:
        return total(self.comm, np.vdot(a * b, self.weights))

    def riesz(self, density: Array) -> Array:
        """Turn a gradient that is a density against the nodes' mass into the gradient in this inner product."""
        return density if self.is_stock_alone else self.levelled(density * self._from_density)

    def levelled(self, plan: Array) -> Array:
        """Replace each row of a uniform control by its mean."""
        return self._stacked([control.levelled(plan[control.block]) for control in self.controls])

    def spent(self, plan: Array) -> Array:
        """Give what each row spends."""
        return np.concatenate([control.spent(plan[control.block]) for control in self.controls])

    def row_sums(self, plan: Array) -> Array:
        """Give each row's inner product with 1, which is what it spends in the units of a `Limit`."""
        return np.asarray(self.spent(plan) / self._row_scales)

    def sizes(self, plan: Array) -> Array:
        """Give a column with the largest size of each row's control, or a typical one where the plan has none of it."""
        sizes = [largest(self.comm, np.abs(plan[control.block])) for control in self.controls]
        for number, control in enumerate(self.controls):
            if not sizes[number] and control.piece_length is None:
                sizes[number] = largest(self.comm, self.even()[control.block])
            elif not sizes[number] and np.isfinite(control.extent):
                sizes[number] = control.extent
            elif not sizes[number] and self.steps:  # so much would change J by about its own size
                whole_measure = control.measure * len(control.rows)
                sizes[number] = np.sqrt(self.steps[number] * abs(self.reference_value) / whole_measure)
        return self._by_row([size or 1.0 for size in sizes])[:, None]

    def project(self, target: Array) -> Array:
        return self.projection(target).plan

    def projection(self, target: Array) -> Projected:
        """Find the nearest allowed plan."""
        if len(self.controls) == 1:  # on a small mesh, stacking would take as long as the work
            return Projected(*projection(self.controls[0], target[self.controls[0].block])[:2])
        values, shifts, _ = zip(*(projection(each, target[each.block]) for each in self.controls), strict=True)
        return Projected(self._stacked(values), np.concatenate(shifts))

    def active_limits(self, plan: Array) -> list[Limit]:
        """List the caps and budgets that a plan meets. No row is in two of them."""
        limits = []
        for control in (control for control in self.controls if control.has_limits):
            values, scale = plan[control.block], self._row_scales[control.rows.start]
            spent = control.spent(values + _SLACK * np.abs(values)).tolist()
            each = zip(control.rows, spent, control.caps.tolist(), strict=True)
            capped = {row: cap for row, amount, cap in each if amount >= cap}
            limits += [Limit([row], cap / scale) for row, cap in capped.items()]
            if sum(spent) >= control.budget and (others := [row for row in control.rows if row not in capped]):
                limits.append(Limit(others, (control.budget - sum(capped.values())) / scale))
        return limits

    def binding_limits(self, point: Point) -> list[Limit]:
        """List the limits that the gradient presses against, whether or not the plan quite meets them."""
        return self.active_limits(self.project(point.plan - self.natural_step(point) * point.gradient))

    def multipliers(self, point: Point) -> list[tuple[Array, float]]:
        """Give for each control how fast J falls as each of its rows may spend more, and as its budget grows."""
        step, multipliers = self.natural_step(point), []
        for control in self.controls:
            _, shifts, shared = projection(control, (point.plan - step * point.gradient)[control.block])
            own_step = step * float(self._row_scales[control.rows.start]) or np.inf
            multipliers.append((shifts / own_step, shared / own_step))
        return multipliers

    def leeways(self, plan: Array) -> tuple[Array, Array]:
        """Give how far each entry may fall and rise. An absent bound counts as being the control's size away."""
        below, above = plan - self.lower, self.upper - plan
        if self.is_stock_alone:
            return below, above
        sizes = self.sizes(plan)
        return np.where(np.isinf(below), sizes, below), np.where(np.isinf(above), sizes, above)

    def topped_up(self, plan: Array, limits: Sequence[Limit]) -> Array:
        """Make good a plan's small shortfall from these limits, away from its bounds where that can be done."""
        plan, sums, (below, above) = plan.copy(), self.row_sums(plan), self.leeways(plan)
        for rows, amount in limits:
            lacking = amount - MARGIN * abs(amount) - sums[rows].sum()
            for leeway in (np.minimum(below[rows], above[rows]), above[rows]):
                whole_leeway = total(self.comm, leeway * self.weights[rows])
                if 0 < lacking <= whole_leeway:
                    plan[rows] += lacking / whole_leeway * leeway
                    break
        return self.project(plan)

    def natural_step(self, point: Point) -> float:
        """Give the step against the gradient that changes a plan by about its own size, or 0 if nothing can gain."""
        plan, steepness = point.plan, np.abs(point.gradient)
        amounts = np.abs(plan) * self.weights
        size, pull = reduced(self.comm, [np.vdot(amounts, np.abs(plan)), np.vdot(amounts, steepness)])
        steepest = largest(self.comm, steepness * self._can_vary)
        if steepest < _NO_SLOPE or abs(point.value) < _NEGLIGIBLE * abs(self.reference_value):
            return 0.0
        # Where no limit binds, the gradient itself tends to 0. A step scaled by it would grow without end, and show
        # any plan as far from stationary. So what the plan gains is the scale, or what is left of J if that is less.
        if not self.is_stock_alone:
            pull = max(pull, self._least_pull(point))
            step = self.steps[0] if self.steps else 1.0
            if step * self.inner(steepness, steepness) < _NEGLIGIBLE**2 * abs(point.value):
                return 0.0
            return float(size / pull if size and pull else step)
        if self.stock == 0:
            return 0.0
        if not self.active_limits(plan):
            pull = max(pull, _LEAST_PULL * abs(self.reference_value - point.value))
        if size == 0 or pull == 0:
            return largest(self.comm, self.even()) / steepest
        return float(min(size / pull, _LONGEST_STEP * largest(self.comm, plan) / steepest))

    def residual(self, point: Point) -> float:
        """Measure how far a point is from stationary: how much a projected gradient step moves it, over its own norm.

        The step is the natural one. The result is kept with the point, since it is often asked for again.
        """
        if point.residual_for is not self and self.has_sobolev_metric:
            point.residual_for, point.residual = self, self._sobolev_residual(point)
        elif point.residual_for is not self:
            moved = self.project(point.plan - self.natural_step(point) * point.gradient)
            squares = [np.vdot(u * self.weights, u) for u in (moved - point.plan, point.plan, moved)]
            change, *norms = reduced(self.comm, squares)
            point.residual_for, point.residual = self, float(np.sqrt(change / (max(norms) or 1.0)))
        return point.residual

    def gradient_step(self, point: Point) -> GradientStep:
        """Give the step from a point in the controls' own metrics. The latest is kept, since a descent asks twice."""
        if not (self._latest_step and self._latest_step[0].point is point):
            self._latest_step[:] = [GradientStep(self.controls, self.steps, point)]
        return self._latest_step[0]

    def _sobolev_residual(self, point: Point) -> float:
        """Do as `residual` does, in the controls' own metrics. In L², a rough error would count as 1/h² of its size."""
        if not self.natural_step(point):
            return 0.0
        step = self.gradient_step(point)
        change, size, moved = (
            self.inner(u, step.times(u)) for u in (step.change, point.plan, point.plan + step.change)
        )
        pull = max(abs(self.inner(point.plan, point.gradient)), self._least_pull(point))
        lengthening = size / pull / self.steps[0] if size and pull else 1.0  # to the natural step
        return float(lengthening * np.sqrt(abs(change) / (size or moved or 1.0)))

    def _least_pull(self, point: Point) -> float:
        gain = abs(self.reference_value - point.value)
        return _LEAST_PULL * float(np.clip(abs(point.value), _LEAST_REMAINDER * gain, gain))

    # The stock of a first control that is made of impulses.

    @property
    def cap(self) -> Array:
        """Give the upper bound for each date and node."""
        return self.controls[0].bounds[1]

    @property
    def date_caps(self) -> Array:
        return self.controls[0].caps

    @property
    def budget(self) -> float:
        return self.controls[0].budget

    @property
    def stock(self) -> float:
        return self.controls[0].stock

    @property
    def is_saturated(self) -> bool:
        """Tell whether the whole stock fits in only one way."""
        return bool(self.stock >= self.controls[0].rooms.sum() * (1 - _SLACK))

    def with_budget(self, budget: float) -> "Feasible":
        return replace(self, controls=(replace(self.controls[0], budget=budget), *self.controls[1:]))

    def limited_to(self, amount: float) -> "Feasible":
        """Give the same set with a budget of at most `amount`."""
        return self.with_budget(min(self.budget, amount))

    def even(self) -> Array:
        """Give the plan that spreads any stock as evenly as the caps allow, and has each other control's start."""
        return self.rescaled(self._stacked([control.start_values() for control in self.controls]))

    def rescaled(self, plan: Array) -> Array:
        """Project a plan, with its impulses multiplied so that they use the stock. The rest of it is spread evenly."""
        first, allowed = self.controls[0], self.project(plan)
        if first.piece_length is None:
            allowed[first.block] = _using_the_stock(first, plan[first.block])
        return allowed

    @functools.cached_property
    def _latest_step(self) -> list[GradientStep]:
        return []

    @functools.cached_property
    def _row_scales(self) -> Array:
        return self._by_row([step / self.steps[0] for step in self.steps] or [1.0] * len(self.controls))

    @functools.cached_property
    def _from_density(self) -> Array:
        return np.divide(self.mass, self.weights, out=np.zeros(self.weights.shape), where=self.weights > 0)

    @functools.cached_property
    def _can_vary(self) -> Array:
        return np.asarray(self.lower < self.upper)

    def _by_row(self, by_control: Sequence[float]) -> Array:
        return np.repeat(by_control, [len(control.rows) for control in self.controls])

    def _stacked(self, blocks: Sequence[Array]) -> Array:
        if len(blocks) == 1 and blocks[0].shape == self.controls[0].shape:
            return blocks[0]
        pairs = zip(self.controls, blocks, strict=True)
        return np.concatenate([np.broadcast_to(block, control.shape) for control, block in pairs])


def _using_the_stock(control: Control, values: Array) -> Array:
    stock = control.stock
    if stock >= control.rooms.sum():
        return projection(control, control.bounds[1]).values
    for _ in range(_RESCALINGS):
        spent = control.spent(values).sum()
        values = projection(control, values * (stock / spent if spent > 0 else 1)).values
        if control.spent(values).sum() >= stock * (1 - _SLACK):
            return values
        if spent <= 0:
            break
    # The plan is raised by degrees, since a start from far above would cost the projection its digits.
    height = stock / control.spent(np.sign(control.bounds[1])).max()
    while control.spent(raised := projection(control, values + height).values).sum() < stock * (1 - _SLACK):
        height *= 2
    return raised
