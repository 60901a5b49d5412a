"""The maps of a large result, which stay on the ranks in parts. A part is some cells, with all their nodes."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.interpolation import CellSearch, rounding_distance
from wolbfem.results.maps import Maps, refuse_far_points
from wolbfem.results.stored import Arrays, arrays_of, maps_from, mesh_from
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import Comm
from wolbfem.support.remote import RemoteArrays

_MESH_ARRAYS = ("about", "points", "cells", "zone_of_cell")


def part_of(maps: Maps, node_ids: Indices, cell_ids: Indices) -> Arrays:
    """Give a part's arrays. The ids place its nodes and cells in the whole mesh; those of the nodes may have gaps."""
    return arrays_of(maps) | {"node_ids": node_ids, "cell_ids": cell_ids}


class Parts:
    """No method is collective: whatever one needs of another rank's part, it reads from there."""

    def __init__(self, read: Callable[[int, str, int | None], Any], count: int, own: Mapping[int, Sequence[str]]):
        """`read` takes a part's number, an array's name, and a row or None. `own` names this rank's arrays."""
        self._read, self.count, self._own = read, count, own
        self._last_located: tuple[bytes, list[tuple[int, Indices, Any]]] = (b"", [])
        self._boxes: dict[int, Array] = {}

    @classmethod
    def spread(cls, comm: Comm, own: Mapping[int, Arrays]) -> "Parts":
        """Open the parts that each rank holds, by their numbers, to all ranks. Collective."""
        arrays = RemoteArrays(comm, {(n, name): array for n, part in own.items() for name, array in part.items()})
        names = {number: list(part) for number, part in own.items()}
        parts = cls(lambda n, name, row: arrays.read((n, name), row), comm.allreduce(len(own)), names)
        for boxes in comm.allgather({number: _box(part["points"]) for number, part in own.items()}):
            parts._boxes |= boxes
        return parts

    @classmethod
    def joined(cls, parts: Sequence[Arrays]) -> Maps:
        """Join all parts, which one rank holds, into the whole maps."""
        whole = cls(lambda number, name, _: parts[number][name], len(parts), {})
        first = maps_from(parts[0])
        return first.on_mesh(whole.mesh(), {name: whole.nodal(name) for name in first.nodal})

    def own(self) -> Iterator[tuple[int, Arrays]]:
        for number, names in self._own.items():
            yield number, {name: self._read(number, name, None) for name in names}

    def nodal(self, name: str, row: int | None = None) -> Array:
        """Assemble one of `Maps.nodal`, or a row of it, on the whole mesh."""
        return self._assembled(lambda number: self._read(number, name, row))

    def points(self) -> Array:
        return np.ascontiguousarray(self._assembled(lambda number: self._read(number, "points", None).T).T)

    def mesh(self) -> CellMesh:
        def of_all_parts(name: str) -> Any:
            return np.concatenate([self._read(number, name, None) for number in range(self.count)])

        order = np.argsort(of_all_parts("cell_ids"))
        cells = np.concatenate([self._rows(n)[self._read(n, "cells", None)] for n in range(self.count)])
        arrays = {"points": self.points(), "cells": cells[order], "zone_of_cell": of_all_parts("zone_of_cell")[order]}
        return mesh_from(arrays | {"about": self._read(0, "about", None)})

    def function(self, name: str, rows: Sequence[int] | None, key: str) -> Callable[[Array], Array]:
        """Give one of `Maps.nodal`, or the sum of some of its rows, as a function of position.

        The function reads only the parts near its points, one at a time.
        """

        def at(x: Array) -> Array:
            values = np.empty(0)
            for number, points, interpolation in self._located(x, key):
                terms = (self._read(number, name, row) for row in ([None] if rows is None else rows))
                nodal = sum(terms, np.zeros(interpolation.shape[1]))
                if not values.size:
                    values = np.empty((*nodal.shape[:-1], x.shape[1]))
                values[..., points] = (interpolation @ nodal.T).T.clip(nodal.min(), nodal.max())
            return values

        return at

    @functools.cached_property
    def _node_ids(self) -> Indices:
        return np.unique(np.concatenate([self._read(number, "node_ids", None) for number in range(self.count)]))

    def _rows(self, number: int) -> Indices:
        return np.asarray(np.searchsorted(self._node_ids, self._read(number, "node_ids", None)))

    def _assembled(self, of_part: Callable[[int], Array]) -> Array:
        first = of_part(0)
        whole = np.empty((*first.shape[:-1], len(self._node_ids)))
        for number in range(self.count):
            whole[..., self._rows(number)] = of_part(number) if number else first
        return whole

    def _located(self, x: Array, key: str) -> list[tuple[int, Indices, Any]]:
        """Give each part that is the nearest to some points: its number, those points, and their interpolation.

        The last answer is kept, since the maps of all dates are asked for at the same points.
        """
        signature = hashlib.sha256(np.ascontiguousarray(x)).digest()
        if signature == self._last_located[0]:
            return self._last_located[1]
        corners = np.concatenate(list(self._boxes.values()))
        refuse_far_points(x, corners, key)
        search = _PartSearch(x.T, rounding_distance(corners))
        # A point's nearest box bounds its distance from the mesh, and so tells which other parts may be nearer.
        nearest_box, least_gap = np.zeros(x.shape[1], dtype=np.int64), np.full(x.shape[1], np.inf)
        for number, box in self._boxes.items():
            gap = _gap(x, box)
            nearest_box[gap < least_gap], least_gap = number, np.minimum(gap, least_gap)
        for number in np.unique(nearest_box).tolist():
            search.try_part(number, self._part_mesh(number), np.flatnonzero(nearest_box == number))
        for number, box in self._boxes.items():
            if (may_be_nearer := (_gap(x, box) < search.distance) & (nearest_box != number)).any():
                search.try_part(number, self._part_mesh(number), np.flatnonzero(may_be_nearer))
        self._last_located = (signature, search.interpolations())
        return self._last_located[1]

    def _part_mesh(self, number: int) -> CellMesh:
        return mesh_from({name: self._read(number, name, None) for name in _MESH_ARRAYS})


class _PartSearch:
    """Each point's nearest place in the parts that were tried so far."""

    def __init__(self, points: Array, tolerance: float) -> None:
        self._points, self._tolerance = points, tolerance
        self.distance, self._part = np.full(len(points), np.inf), np.full(len(points), -1)
        most_vertices = 4  # of a simplex
        self._nodes = np.zeros((len(points), most_vertices), dtype=np.int64)
        self._weights = np.zeros((len(points), most_vertices))
        self._node_counts: dict[int, int] = {}

    def try_part(self, number: int, mesh: CellMesh, rows: Indices) -> None:
        search, width = CellSearch(mesh, self._tolerance), mesh.dimension + 1
        self._node_counts[number] = len(mesh.points)

        def keep_nearer(rows: Indices, places: Any) -> None:
            is_nearer = places.distance < self.distance[rows]
            rows = rows[is_nearer]
            self.distance[rows], self._part[rows] = places.distance[is_nearer], number
            self._nodes[rows, :width], self._weights[rows, :width] = places.nodes[is_nearer], places.weights[is_nearer]

        keep_nearer(rows, search.guess(self._points[rows]))
        missed = rows[self.distance[rows] > 0]
        keep_nearer(missed, search.nearest(self._points[missed], within=self.distance[missed]))

    def interpolations(self) -> list[tuple[int, Indices, Any]]:
        found = []
        for number in np.unique(self._part).tolist():
            rows = np.flatnonzero(self._part == number)
            weights, nodes = self._weights[rows], self._nodes[rows]
            layout = (weights.ravel(), nodes.ravel(), np.arange(0, weights.size + 1, weights.shape[1]))
            found.append((number, rows, scipy.sparse.csr_array(layout, shape=(len(rows), self._node_counts[number]))))
        return found


def _box(points: Array) -> Array:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _gap(x: Array, box: Array) -> Array:
    """Give the distance of each point from a box."""
    return np.asarray(np.linalg.norm(np.maximum(box[0] - x.T, x.T - box[1]).clip(min=0), axis=1))
