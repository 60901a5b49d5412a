"""What would be enough where no stock is: a higher cap on each date, or more dates."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wolbfem.planning.coarse_search import CoarseSearch
from wolbfem.planning.restart import Restart
from wolbfem.problem.definition import ControlProblem
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array
from wolbfem.support.stopping import Clock

_STARTS = 8  # of each search, which has no rounds. A full one does better, and so what this finds is on the safe side.
_SPARE = 0.01  # of the infected share, for the error of the coarse mesh
_PRECISION = 1.1  # the factor by which an answer may exceed the least that is enough
_MOST_FACTOR = 16  # on the caps, or on the number of dates


def wider_limits(
    hierarchy: MeshHierarchy,
    options: OptimizerSection,
    clock: Clock,
    density_scales: float,
    shortfall: Callable[[CoarseSearch, Array], float],
) -> dict[str, float | None]:
    """Find the `budget_per_date` that would be enough, and else the `more_dates` at the last interval and cap.

    Either is None if none was found. `shortfall` tells by how much a plan's infected share misses the target, and
    `density_scales` is as in `CoarseSearch`. Collective.
    """
    starts = _STARTS if options.starts is None else min(_STARTS, options.starts)
    problem, quick = hierarchy.problem, options.model_copy(update={"starts": starts, "rounds": 0})
    dates, caps = problem.timing.dates, problem.limits.date_caps

    def is_enough(changed: ControlProblem) -> bool:
        if clock.stop_reason(hierarchy.comm):
            return False
        on_own_meshes = MeshHierarchy(replace(changed, given_densities=()), hierarchy.numerics, hierarchy.comm)
        search = CoarseSearch(on_own_meshes, quick, clock, density_scales)
        best = search.feasible.even()
        if not search.feasible.is_saturated:
            best = search.run([best], Restart())[0][0].plan
        return search.agreed(lambda: shortfall(search, best)) <= -_SPARE

    def with_cap(cap: float) -> ControlProblem:
        return replace(problem, limits=replace(problem.limits, date_caps=np.maximum(caps, cap)))

    def with_dates(count: float) -> ControlProblem:
        more, densities = int(count) - len(dates), problem.limits.max_density
        limits = replace(problem.limits, date_caps=np.pad(caps, (0, more), "edge"))
        if isinstance(densities, tuple):
            limits = replace(limits, max_density=densities + densities[-1:] * more)
        later = tuple(dates[-1] + interval * number for number in range(1, more + 1))
        return replace(problem, limits=limits, timing=replace(problem.timing, dates=dates + later))

    cap = _least(lambda cap: is_enough(with_cap(cap)), caps.min(), _MOST_FACTOR * caps.max(), _with_two_digits)
    count = None
    if len(dates) > 1:
        interval, time_left = dates[-1] - dates[-2], problem.timing.horizon - problem.timing.duration - dates[-1]
        most = min(len(dates) + math.ceil(time_left / interval) - 1, _MOST_FACTOR * len(dates))
        count = _least(lambda count: is_enough(with_dates(count)), len(dates), most, math.ceil)
    return {"budget_per_date": cap, "more_dates": count and count - len(dates)}


def _least(
    is_enough: Callable[[float], bool], low: float, most: float, rounded: Callable[[float], float]
) -> float | None:
    """Find about the least round number above `low` that is enough, by doubling up to `most` and then by bisection."""
    while low < most:
        high = min(rounded(2 * low or most / _MOST_FACTOR), most)
        if is_enough(high):
            while high > _PRECISION * low and low < (middle := rounded((low + high) / 2)) < high:
                low, high = (low, middle) if is_enough(middle) else (middle, high)
            return high
        low = high
    return None


def _with_two_digits(number: float) -> float:
    return float(f"{number:.2g}")
