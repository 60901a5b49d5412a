"""Leading fractions of containers to whole ones, by continuation on a penalty.

A best plan has nothing to spare, so its nearest whole numbers often fall below the threshold. Here the amounts at the
points are optimised as fractions instead, while a penalty μ·f·(1 − f) on each fractional part f grows. The rest of the
plan then makes up for each amount as it becomes whole. A limit on the stops is likewise approached step by step.
"""

from collections.abc import Callable

import numpy as np

from wolbfem.support.arrays import TINY, Array, Mask
from wolbfem.support.log import progress
from wolbfem.towns.stops.counts import CountLimits, usual_stop
from wolbfem.towns.stops.objective import CountObjective

_WORK = 5e8  # the number of steps is this over `CountObjective.work`, but no more than there are containers
_FEWEST_STEPS, _MOST_STEPS = 50, 300
# The gradient and the penalty are measured in what a container gains on average, and the step in usual stops.
_FIRST_PENALTY, _LAST_PENALTY = 0.02, 1.5
_STEP, _MOMENTUM = 0.02, 0.95
_STEEPEST = 3.0  # a patch at the threshold has a huge gradient, which holds only for a tiny change
_PRUNING = 0.7  # the part of the steps by which the stops have come down to their limit
_BISECTIONS = 20  # leave a date's total a small part of a container short


def nearly_whole(
    amounts: Array, limits: CountLimits, objective: CountObjective, must_stop: Callable[[], bool]
) -> Array:
    """Descend from amounts of containers, (dates, points), by proximal gradient steps with momentum. Collective."""
    steps = int(np.clip(min(_WORK / objective.work, amounts.sum()), _FEWEST_STEPS, _MOST_STEPS))
    length, change = _STEP * max(usual_stop(amounts), 1), np.zeros(amounts.shape)
    first_stops = np.count_nonzero(amounts, axis=1).max()
    amounts = _within_limits(amounts, 0.0, limits.by_point, limits)
    for step, penalty in enumerate(np.geomspace(_FIRST_PENALTY, _LAST_PENALTY, steps)):
        if must_stop():
            break
        value, gradient = objective.gradient(amounts)
        progress(step, steps, f"J = {value:.6g}")
        usual_gain = np.abs(gradient * amounts).sum() / max(amounts.sum(), TINY)
        wanted = amounts + _MOMENTUM * change - length * (gradient / max(usual_gain, TINY)).clip(-_STEEPEST, _STEEPEST)
        caps = limits.by_point
        if first_stops > limits.stops:
            stops = limits.stops * (first_stops / limits.stops) ** max(1 - step / (_PRUNING * steps), 0)
            ranks = np.where(caps > 0, -wanted, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
            caps = np.where(ranks < int(stops), caps, 0)
        moved = _within_limits(wanted, _STEP * penalty, caps, limits)
        amounts, change = moved, moved - amounts
    return amounts


def _within_limits(wanted: Array, pull: float, caps: Array, limits: CountLimits) -> Array:
    """Give the amounts within the limits that minimise ½|amounts − wanted|² + pull·Σ f·(1 − f).

    Each limit on a sum is met by lowering its amounts by a common shift, which is its Lagrange multiplier.
    """

    def lowered(shifts: Array) -> Array:
        whole = np.floor(shifted := wanted - shifts[:, None])
        return np.asarray((whole + ((shifted - whole - pull) / (1 - 2 * pull)).clip(0, 1)).clip(0, caps))

    def least_shifts(low: Array, is_over: Callable[[Array], Mask | np.bool_]) -> Array:
        high = np.where(is_over(low), max(wanted.max(), 0), low)
        for _ in range(_BISECTIONS if (high > low).any() else 0):
            middle = (low + high) / 2
            low, high = np.where(is_over(middle), (middle, high), (low, middle))
        return high

    own = least_shifts(np.zeros(len(wanted)), lambda shifts: lowered(shifts).sum(axis=1) > limits.by_date)
    shared = least_shifts(np.zeros(1), lambda shift: lowered(np.maximum(own, shift)).sum() > limits.total)
    return lowered(np.maximum(own, shared))
