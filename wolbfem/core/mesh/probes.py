"""Points on a distributed mesh, such as sensors and sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from wolbfem.core.mesh.barriers import Barrier, resistances_on_ways
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.interpolation import CellSearch, rounding_distance
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.parallel import largest, reduced

_REACH = 2.0  # in widths of its simplex: how far a point looks for a node on its own side of the barriers


@dataclass(frozen=True)
class Probes:
    """A field's values at the points are the sum over the ranks of `matrix @ field`. Amounts at the points go to the
    nodes by `matrix.T`, and none is lost.
    """

    matrix: Any  # a SciPy CSR array of linear weights: the points by this rank's own nodes
    distances: Array  # from the domain: 0 inside. A point outside has the weights of the nearest place.
    is_enclosed: Mask  # by barriers, with no node near it on its own side: such a point is taken to be beyond them


def locate(domain: Domain, points: Array, barriers: Sequence[Barrier] = ()) -> Probes:
    """Finds points in the mesh, each on its own side of the barriers.

    Every rank gives the same finite points, of shape (n, 3). Collective.
    """
    comm, points = domain.comm, np.asarray(points, dtype=float).reshape(-1, 3)
    mesh, vertex_ids = domain.own_cells()
    by_id = np.argsort(domain.cell_ids)  # ties go to the lowest id, whatever the partition
    search = CellSearch(replace(mesh, cells=mesh.cells[by_id]), largest(comm, rounding_distance(mesh.points)))
    places = search.nearest(points, within=reduced(comm, search.guess(points).distance, MPI.MIN))

    distances = reduced(comm, places.distance, MPI.MIN)
    is_nearest = places.distance == distances
    cell_ids = np.full(len(points), np.inf)
    cell_ids[is_nearest] = domain.cell_ids[by_id[places.cell[is_nearest]]]
    found_here = cell_ids == reduced(comm, cell_ids, MPI.MIN)

    # Other ranks may own some of the cell's vertices, so all are told.
    ids_here = np.zeros(places.nodes.shape)
    ids_here[found_here] = vertex_ids[places.nodes[found_here]]
    ids = reduced(comm, ids_here).astype(np.int64)
    weights = reduced(comm, places.weights * found_here[:, None])
    is_enclosed = np.zeros(len(points), dtype=bool)
    if barriers and len(points):
        corners = np.zeros((*ids.shape, 3))
        corners[found_here] = mesh.points[places.nodes[found_here]]
        ids, weights, is_enclosed = _on_own_side(domain, barriers, ids, weights, reduced(comm, corners))

    point, vertex = np.nonzero(np.isin(ids, domain.ids) & (weights > 0))
    order = np.argsort(domain.ids)
    node = order[np.searchsorted(domain.ids, ids[point, vertex], sorter=order)]
    matrix = scipy.sparse.csr_array((weights[point, vertex], (point, node)), shape=(len(points), len(domain.ids)))
    return Probes(matrix, distances, is_enclosed)


def _on_own_side(
    domain: Domain, barriers: Sequence[Barrier], ids: Indices, weights: Array, corners: Array
) -> tuple[Indices, Array, Mask]:
    """Returns the points' nodes, their weights with less on the vertices beyond a barrier, and `Probes.is_enclosed`.

    A resistance B in a cell of width h takes B/(h + B) of the difference across the cell, so such a vertex loses that
    share of its weight. The vertices on the point's side get it; where there are none, the most accessible node does.
    """
    places, vertices = np.einsum("pv,pvx->px", weights, corners), ids.shape[1]
    resistances = resistances_on_ways(domain, barriers, np.repeat(places, vertices, axis=0), corners.reshape(-1, 3))
    resistances = resistances.reshape(ids.shape)
    widths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    kept = weights / (1 + resistances / widths[:, None])
    lost, on_own_side = (weights - kept).sum(axis=1), weights * (resistances == 0)

    own_weight = on_own_side.sum(axis=1)
    is_cut_off = own_weight == 0
    kept += on_own_side * (lost / np.where(is_cut_off, 1, own_weight))[:, None]
    other_node, is_enclosed = ids[:, 0].copy(), is_cut_off.copy()
    if is_cut_off.any():
        reach = _REACH * widths[is_cut_off]
        other_node[is_cut_off], costs = _most_accessible(domain, barriers, places[is_cut_off], reach)
        is_enclosed[is_cut_off] = costs > reach
    return np.column_stack([ids, other_node]), np.column_stack([kept, lost * is_cut_off]), is_enclosed


def _most_accessible(domain: Domain, barriers: Sequence[Barrier], places: Array, reach: Array) -> tuple[Indices, Array]:
    """Returns for each place the node within reach whose distance and resistance add up to the least, and that sum."""
    nearby = cKDTree(domain.x.T).query_ball_point(places, reach)
    place = np.repeat(np.arange(len(places)), [len(found) for found in nearby])
    node = np.concatenate(nearby).astype(np.int64)
    starts, ends = places[place], domain.x.T[node]
    costs = np.linalg.norm(ends - starts, axis=1) + resistances_on_ways(domain, barriers, starts, ends)

    least_cost, least_id = np.full((2, len(places)), np.inf)
    np.minimum.at(least_cost, place, costs)
    least_cost = reduced(domain.comm, least_cost, MPI.MIN)
    is_best = costs == least_cost[place]
    np.minimum.at(least_id, place[is_best], domain.ids[node[is_best]])
    return reduced(domain.comm, least_id, MPI.MIN).astype(np.int64), least_cost
