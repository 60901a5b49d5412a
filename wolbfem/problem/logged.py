"""Releases already made at points, as a density for each of their dates."""

from dataclasses import dataclass

import numpy as np

from wolbfem.core.mesh.spreading import Spreading
from wolbfem.core.pde.equation import LoggedMap
from wolbfem.problem.table_points import TablePoints
from wolbfem.support.arrays import Array, Indices


@dataclass(frozen=True)
class LoggedReleases:
    points: TablePoints
    date_of_row: Indices  # into the timing's logged dates
    released: Array


def logged_maps(releases: LoggedReleases, spreading: Spreading) -> tuple[LoggedMap, ...]:
    """Give the density of each logged date, from the spreading of the log's points. Collective."""
    dates = range(releases.date_of_row.max() + 1)
    return tuple(as_logged_map(spreading.density(releases.released * (releases.date_of_row == date))) for date in dates)


def as_logged_map(density: Array) -> LoggedMap:
    nodes = np.flatnonzero(density)
    return LoggedMap(nodes, density[nodes])


def total_density(maps: tuple[LoggedMap, ...], nodes: int, combine: np.ufunc = np.add) -> Array:
    """Give the sum of the densities of all dates; or with `np.maximum`, the largest on any date."""
    density = np.zeros(nodes)
    for logged in maps:
        density[logged.nodes] = combine(density[logged.nodes], logged.density)
    return density
