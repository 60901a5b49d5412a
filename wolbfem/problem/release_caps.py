"""The most that may be released at each node on each date."""

import math
from collections.abc import Callable

import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.problem.definition import ReleaseLimits
from wolbfem.problem.fields import Fields
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import largest
from wolbfem.towns.stops.points import round_spacing
from wolbfem.towns.stops.sites import SITE_REACH

_DIGITS = 6  # kept of a number of containers, so that rounding error never takes one away
_NO_CAP = 1e30  # on the density: finite, so that a node where release is forbidden still has 0 times it


def release_caps(limits: ReleaseLimits, fields: Fields, front_length: Callable[[], float]) -> Array:
    """Give the caps on the density, in a row for each date or in one for all. Collective.

    They are 0 where release is forbidden, and where none of a programme's sites is within reach.
    """
    specs = limits.max_density if isinstance(limits.max_density, tuple) else (limits.max_density,)
    is_open = fields.open_nodes(limits.forbidden)
    if limits.sites:
        reach = SITE_REACH * max(point_spacing(limits, front_length()), front_length())
        is_open *= limits.sites.distances(fields.domain.x[:2].T) <= reach
        if not largest(fields.domain.comm, is_open):
            raise InputError("release.sites: none of them stands where release is allowed")
    caps = [_NO_CAP if spec is None else fields.cap_at_nodes("release.max_density", spec) for spec in specs]
    return np.array([is_open * cap for cap in caps])


def teams_load(limits: ReleaseLimits, caps: Array, domain: Domain, front_length: Callable[[], float]) -> Array | float:
    """Estimate the most that the teams can put out on each date, so that the plan is made for that stock. Collective.

    A stop holds the whole containers that the cap allows on its square, or on a site's usual share of the ground.
    """
    if limits.stops == math.inf:
        return math.inf
    ground = point_spacing(limits, front_length()) ** 2
    if limits.sites:
        ground = max(ground, domain.integral(caps.any(axis=0).astype(float)) / len(limits.sites.names))
    containers = np.array([largest(domain.comm, cap) * ground / limits.container for cap in caps])
    return np.asarray(limits.stops * limits.container * np.floor(containers.round(_DIGITS)).clip(1))


def point_spacing(limits: ReleaseLimits, front_length: float) -> float:
    """Give the distance between a town's points: the stated one, or else a round number near the front length."""
    return float(limits.point_spacing or round_spacing(front_length))
