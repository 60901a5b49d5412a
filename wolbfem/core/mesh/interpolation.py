"""Finding points in a mesh that one process holds, and carrying nodal fields to them."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.support.arrays import Array, Indices

_CHUNK = 5_000  # points at a time, so that their candidate cells take little memory
_GUESSES = 4  # nearest centres tried before a full search: they hold nearly all points, even in tetrahedra
_ROUNDING = 1e-12  # of the largest coordinate: a shorter distance is no distance


class Places(NamedTuple):
    """For each point, the nearest place in a mesh."""

    cell: Indices
    nodes: Indices  # (points, dimension + 1): the vertices of a simplex in that cell
    weights: Array  # the barycentric coordinates in that simplex
    distance: Array


def interpolation(mesh: CellMesh, x: Array) -> Any:
    """The sparse matrix that takes values at the mesh's nodes to the points `x`, of shape (3, n).

    Each row is a convex combination, so bounds are kept. A point outside the mesh takes a value from its edge.
    """
    from scipy.spatial import cKDTree

    tolerance = rounding_distance(mesh.points)
    distances, nearest = cKDTree(mesh.points, balanced_tree=False).query(x.T, distance_upper_bound=tolerance)
    nodes = np.repeat(nearest[:, None], mesh.dimension + 1, axis=1)
    weights = np.full(nodes.shape, 1 / (mesh.dimension + 1))
    between_nodes = np.flatnonzero(distances > tolerance)
    if between_nodes.size:
        search = CellSearch(mesh, tolerance)
        guess = search.guess(x.T[between_nodes])
        nodes[between_nodes], weights[between_nodes] = guess.nodes, guess.weights
        missed = guess.distance > 0
        found = search.nearest(x.T[between_nodes[missed]], within=guess.distance[missed])
        nodes[between_nodes[missed]], weights[between_nodes[missed]] = found.nodes, found.weights
    row_starts = np.arange(0, weights.size + 1, weights.shape[1])
    return scipy.sparse.csr_array((weights.ravel(), nodes.ravel(), row_starts), shape=(x.shape[1], len(mesh.points)))


def rounding_distance(coordinates: Array) -> float:
    return _ROUNDING * float(np.abs(coordinates).max(initial=0))


class CellSearch:
    """Points have the shape (n, 3). A distance under `tolerance` counts as 0."""

    def __init__(self, mesh: CellMesh, tolerance: float) -> None:
        from scipy.spatial import cKDTree

        self._mesh, self._tolerance = mesh, tolerance
        centres = np.zeros((len(mesh.cells), 3))
        for vertex in mesh.cells.T:
            centres += mesh.points[vertex] / mesh.cells.shape[1]
        radii = np.zeros(len(mesh.cells))
        for vertex in mesh.cells.T:
            radii = np.maximum(radii, np.linalg.norm(mesh.points[vertex] - centres, axis=1))
        # One tree for each size of cell, lest the reach of the largest take in a crowd of small ones.
        halvings = np.log2(radii.max(initial=0) / radii).astype(int)
        groups = [np.flatnonzero(halvings == count) for count in np.unique(halvings)]
        self._trees = [(cells, radii[cells].max(), cKDTree(centres[cells], balanced_tree=False)) for cells in groups]

    def guess(self, points: Array) -> Places:
        """From the cells with the nearest centres. It is right for most points, and its distance is an upper bound."""
        places = self._nowhere(len(points))
        for rows in _chunks(len(points)):
            for nth, (cells, _, tree) in itertools.product(range(1, _GUESSES + 1), self._trees):
                missed = rows[places.distance[rows] > 0]
                if nth <= len(cells):
                    self._improve(places, points, missed, cells[tree.query(points[missed], [nth])[1][:, 0]])
        return places

    def nearest(self, points: Array, within: Array) -> Places:
        """Exact for the points that are `within` their given distance of the mesh. The first cell wins a tie."""
        places = self._nowhere(len(points))
        for rows in _chunks(len(points)):
            for cells, radius, tree in self._trees:
                nearby = tree.query_ball_point(points[rows], within[rows] + radius + self._tolerance)
                row = np.repeat(rows, [len(found) for found in nearby])
                cell = cells[np.concatenate(nearby).astype(np.int64)]
                corners = self._mesh.points[self._mesh.cells[cell]]
                beyond_box = np.maximum(corners.min(axis=1) - points[row], points[row] - corners.max(axis=1))
                possible = np.linalg.norm(beyond_box.clip(min=0), axis=1) <= within[row] + self._tolerance
                self._improve(places, points, row[possible], cell[possible])
        return places

    def _nowhere(self, count: int) -> Places:
        shape = (count, self._mesh.dimension + 1)
        return Places(np.full(count, -1), np.zeros(shape, dtype=np.int64), np.zeros(shape), np.full(count, np.inf))

    def _improve(self, places: Places, points: Array, row: Indices, cell: Indices) -> None:
        """Try each point `row` in its `cell`, and keep in `places` the best for each point."""
        if not len(row):
            return
        nodes = replace(self._mesh, cells=self._mesh.cells[cell]).simplices
        simplices_in_cell = len(nodes) // len(cell)
        row, cell = np.repeat(row, simplices_in_cell), np.repeat(cell, simplices_in_cell)
        weights, distance = _nearest_in_simplices(self._mesh.points[nodes] - points[row, None])
        distance[distance <= self._tolerance] = 0

        ranking = np.lexsort((cell, distance, row))
        best = ranking[np.unique(row[ranking], return_index=True)[1]]
        known_distance, known_cell = places.distance[row[best]], places.cell[row[best]]
        wins_tie = (distance[best] == known_distance) & (cell[best] < known_cell)
        best = best[(distance[best] < known_distance) | wins_tie]
        for known, tried in zip(places, (cell, nodes, weights, distance), strict=True):
            known[row[best]] = tried[best]


def _chunks(count: int) -> list[Indices]:
    return [np.arange(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK)]


def _nearest_in_simplices(corners: Array) -> tuple[Array, Array]:
    """The barycentric coordinates of each simplex's place nearest to the origin, and its distance from there."""
    count, vertices = corners.shape[:2]
    if vertices == 1:
        return np.ones((count, 1)), np.linalg.norm(corners[:, 0], axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), -edges @ corners[:, 0, :, None])[..., 0]
    weights = np.column_stack([1 - along.sum(axis=1), along])
    distance = np.linalg.norm(np.einsum("si,sij->sj", weights, corners), axis=1)

    # If the projection falls outside, the nearest place is on a facet that it lies beyond.
    beyond_facet = weights < 0
    distance[beyond_facet.any(axis=1)] = np.inf
    for opposite in range(vertices):
        rows = np.flatnonzero(beyond_facet[:, opposite])
        facet_weights, facet_distance = _nearest_in_simplices(np.delete(corners[rows], opposite, axis=1))
        nearer = facet_distance < distance[rows]
        weights[rows[nearer]] = np.insert(facet_weights[nearer], opposite, 0, axis=1)
        distance[rows[nearer]] = facet_distance[nearer]
    return weights, distance
