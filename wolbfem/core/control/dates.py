"""Moving the dates on which a plan acts.

The plan is optimised again at every trial, so J's own derivative by the dates is the derivative of the best value.
That derivative does not tell how far the minimum is: a slope that is slight may go on for a long way, and one that
is steep may be noise from the inexact plan. So the dates are judged by what moving them really gains.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wolbfem.core.control.objective import Point, better
from wolbfem.core.control.spectral import SpectralOptions, spectral_descent
from wolbfem.support.arrays import Array

_LONGER_STEPS = 2.0 ** np.arange(14)  # factors on a step, for when a date with a steep gradient is held by a bound

# From an anchor, a function that is smooth within `Calendar.reach` of it: from dates to the best J and its derivative.
BestValue = Callable[[Array], Callable[[Array], tuple[float, Array]]]


@dataclass(frozen=True)
class DateOptions:
    """The options of `move_dates`."""

    #: The dates have converged when a round lowers J by no more than this.
    least_gain: float
    #: The most trials in a round. Dates are few, so by then they have settled or met the edge of their reach.
    trials: int = 10
    #: The most rounds, which is only a guard.
    rounds: int = 40


@dataclass(frozen=True)
class Calendar:
    """The allowed dates: from `earliest` to `latest`, in order, and at least `gap` apart."""

    gap: float
    latest: float
    reach: float  # how far dates may move before the steps between them are counted again
    earliest: float = 0.0

    def project(self, target: Array) -> Array:
        from scipy.optimize import isotonic_regression

        gaps = self.gap * np.arange(len(target))
        latest = max(self.earliest, self.latest - gaps[-1])
        in_order = isotonic_regression(target - gaps).x  # without their gaps, the dates need only be in order
        return np.asarray(np.clip(in_order, self.earliest, latest) + gaps)


@dataclass(frozen=True)
class _Near:
    """The dates of a calendar that lie within its reach of an anchor."""

    calendar: Calendar
    anchor: Array

    def inner(self, a: Array, b: Array) -> float:
        return float(a @ b)

    def project(self, target: Array) -> Array:
        move = self.calendar.project(target) - self.anchor
        return np.asarray(self.anchor + move / max(1, np.abs(move).max() / self.calendar.reach))

    def natural_step(self, point: Point) -> float:
        """Find a step against the gradient that moves some date by about the reach, or as far as any can go."""
        reach, steepest = self.calendar.reach, np.abs(point.gradient).max()
        for step in reach / steepest * _LONGER_STEPS if steepest else [0.0]:
            if np.abs(self.calendar.project(point.plan - step * point.gradient) - point.plan).max() > reach / 2:
                break
        return float(step)

    def residual(self, point: Point) -> float:
        """Give the gain in J that the gradient promises for such a step."""
        moved = self.project(point.plan - self.natural_step(point) * point.gradient)
        return self.inner(point.gradient, point.plan - moved)


@dataclass(frozen=True)
class _Function:
    gradient: Callable[[Array], tuple[float, Array]]


def move_dates(
    best_value: BestValue, calendar: Calendar, dates: Array, options: DateOptions, is_stopped: Callable[[], bool]
) -> tuple[Array, float]:
    """Move the dates downhill in rounds of projected gradient steps, each of which first tries the whole reach.

    Returns the best dates, and what the last round gained.
    """
    dates = calendar.project(dates)
    for _ in range(options.rounds):
        dates, gain = _round(_Function(best_value(dates)), _Near(calendar, dates), options, is_stopped)
        if gain <= options.least_gain or is_stopped():
            break
    return dates, gain


def _round(
    function: _Function, near: _Near, options: DateOptions, is_stopped: Callable[[], bool]
) -> tuple[Array, float]:
    start, values = Point.at(function, near.anchor), [np.inf]

    def has_settled(point: Point, _: float) -> bool:
        values.append(point.value)
        return is_stopped() or values[-2] - values[-1] <= options.least_gain

    steps = SpectralOptions(options.trials, options.least_gain, first_step=1.0, memory=1, least_gain=options.least_gain)
    best = better(start, spectral_descent(function, near, start, steps, has_settled)[0])
    return best.plan, start.value - best.value
