"""Second order: the least curvature on the free set, and the way off a saddle."""

from dataclasses import dataclass

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Objective, Point, never_stop
from wolbfem.core.control.spectral import SpectralOptions, spectral_descent
from wolbfem.core.pde.lanczos import least_eigenpair, noise
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import largest, reduced, total

_ESCAPES = (0.3, -0.3, 0.03, -0.03)  # in each control's largest value: either way, boldly and then gently
_SETTLING = 6  # evaluations: enough to regain the valley's floor
_AT_A_BOUND = 1e-6  # of each control's largest value: a node this near a bound has no room to move
_LEAST_GAIN = 1e-9  # of J: an escape that gains less may be rounding


@dataclass(frozen=True)
class CurvatureOptions:
    """The options of `least_curvature`."""

    #: The most steps of Lanczos's method, each of which is a Hessian action.
    steps: int = 20
    #: Its relative tolerance, which is loose because the sign is what matters.
    tolerance: float = 0.02
    #: A curvature counts as flat if its product with the natural step is smaller than this. Shifting a part of a plan
    #: sideways is often flat, and shows as far less, of either sign.
    flat: float = 0.02


@dataclass(frozen=True)
class Curvature:
    least: float | None  # None where nothing is free, or where it was not needed
    direction: Array
    is_saddle: bool


def least_curvature(
    objective: Objective, feasible: Feasible, point: Point, ids: Indices, options: CurvatureOptions
) -> Curvature:
    """Find J's least curvature over the directions of unit L² norm that keep every bound and limit that binds.

    `ids` are the nodes' global numbers, which seed the first direction.
    """
    comm, plan = feasible.comm, point.plan
    margin, weights = _AT_A_BOUND * feasible.sizes(plan), feasible.weights
    # A node that is only on its way to a bound is not free.
    pushed = feasible.project(plan - feasible.natural_step(point) * point.gradient)
    free = (np.minimum(plan, pushed) > feasible.lower + margin) & (np.maximum(plan, pushed) < feasible.upper - margin)
    groups = [(rows, total(comm, free[rows] * weights[rows])) for rows, _ in feasible.binding_limits(point)]
    groups = [(rows, measure) for rows, measure in groups if measure > 0]
    by_row = reduced(comm, free.sum(axis=1))
    counts = [np.sign(by_row[each.block]) if each.is_uniform else by_row[each.block] for each in feasible.controls]
    freedom = int(np.concatenate(counts).sum()) - len(groups)
    if freedom < 1 or not feasible.natural_step(point):
        return Curvature(None, 0 * plan, False)

    def confined(direction: Array) -> Array:
        direction = feasible.levelled(direction * free)
        sums = feasible.row_sums(direction)
        for rows, measure in groups:
            direction[rows] -= free[rows] * sums[rows].sum() / measure
        return direction

    entry_ids = ids * len(plan) + np.arange(len(plan))[:, None]  # one for each row and node
    start = confined(noise(entry_ids) / np.sqrt(np.where(free, weights, 1.0)))
    least, direction = least_eigenpair(
        comm,
        lambda direction: objective.hessian(plan, direction),
        start,
        weights,
        min(options.steps, freedom),
        options.tolerance,
        confined,
    )
    return Curvature(least, direction, bool(least * feasible.natural_step(point) < -options.flat))


def escape(objective: Objective, feasible: Feasible, point: Point, curvature: Curvature) -> Array | None:
    """Find a better plan along the direction of negative curvature, if there is one."""
    unit = curvature.direction / largest(feasible.comm, abs(curvature.direction) / feasible.sizes(point.plan))
    allowed = feasible.rescaled if feasible.is_stock_alone and feasible.binding_limits(point) else feasible.project
    for size in _ESCAPES:
        start = Point.at(objective, allowed(feasible.project(point.plan + size * unit)))
        # The way down is curved, so a straight step along it leaves the valley's floor, and must first return there.
        settled, _ = spectral_descent(objective, feasible, start, SpectralOptions(_SETTLING, 0.0), never_stop)
        if settled.value < point.value - _LEAST_GAIN * abs(point.value):
            return settled.plan
    return None
