"""Orders of a rank's nodes in which products with the diffusion operator are quick.

On a grid or a lattice it then has long diagonals, which are read without gathering. Layers lie along the border with
other ranks, so that few nodes wait for ghosts. `points` holds the rank's own nodes, and then its ghosts.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from wolbfem.support.arrays import Array, Indices

_PLACE_DIGITS = 9  # nodes of a grid that agree to so many digits lie in one layer
_SPREAD_DIGITS = 6  # sides that agree to so many are equally long, and keep the order of the axes
_PARALLEL = 1e-6  # the sine between an edge and a direction of the lattice
_LEAST_PARALLEL = 0.15  # of the edges: in a lattice, a third run along each of its directions
_SAMPLED_CELLS = 10_000  # enough to find those

ROW_HEIGHT = math.sqrt(3) / 2  # of a lattice of triangles, in mesh sizes
# Its rows are turned from east, so that roads and raster cells that run east or north do not follow them. Along a row,
# such a line's error of position would be the same at every node; across the rows, it averages out.
TURN = math.radians(11)


def grid_order(points: Array, owned: int) -> Indices:
    """Layer by layer; on one rank, across the longest side. The points are scaled to at most 1."""
    places = np.round(points, _PLACE_DIGITS)
    ghosts = places[owned:]
    if len(ghosts):
        flatness = -ghosts.std(axis=0)
    else:
        flatness = places.std(axis=0).round(_SPREAD_DIGITS) if owned else np.zeros(3)
    return np.lexsort(places[:owned, np.argsort(flatness, kind="stable")].T)


def lattice_order(points: Array, cells: Indices, owned: int) -> Indices:
    """Order the nodes row by row, if most lie on a lattice of triangles.

    Other triangles keep DOLFINx's order, in which users may have stored their plans.
    """
    if cells.shape[1] != 3 or points[:, 2].any() or not owned:
        return np.arange(owned)
    places = points[:, 0] + 1j * points[:, 1]
    corners = places[cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    starts, edges = corners.ravel(), (np.roll(corners, -1, axis=1) - corners).ravel()
    layouts = []  # with the rows along the real axis, and a unit apart
    for direction in TURN + np.pi / 3 * np.arange(3):
        parallel = np.flatnonzero(np.abs(np.sin(np.angle(edges) - direction)) < _PARALLEL)
        if len(parallel) < _LEAST_PARALLEL * len(edges):
            return np.arange(owned)
        typical = parallel[np.argsort(np.abs(edges[parallel]))[len(parallel) // 2]]
        layouts.append((places - starts[typical]) / edges[typical] / ROW_HEIGHT)
    border = slice(owned if len(places) > owned else 0, None)  # or else all nodes, so that the rows are long
    layout = min(layouts, key=lambda layout: layout[border].imag.std())[:owned]
    return np.lexsort([layout.real, np.rint(layout.imag)])


def border_order(rows: Any, sent: Indices) -> Indices:
    """Order any mesh's nodes by the number of edges between them and those that are `sent` to other ranks."""
    owned = rows.shape[0]
    if not len(sent):
        return np.arange(owned)
    graph = scipy.sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)[:, :owned]
    return np.argsort(dijkstra(graph, indices=sent, min_only=True), kind="stable")
