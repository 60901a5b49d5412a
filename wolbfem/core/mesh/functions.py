"""A user's `dolfinx.fem.Function` as a plain function of points, which works on any rank and any mesh."""

import functools
import hashlib
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import basix
import dolfinx
import numpy as np

from wolbfem.core.mesh.domain import create_mesh
from wolbfem.core.mesh.user_mesh import gathered_geometry
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import SELF

_ROUNDING = 1e-9  # of a cell's width, or of a weight: the digits that are left by coordinates in the millions
_NOISE = 1e-13  # of the largest value: rounding error
_NEWTON_STEPS = 12  # a straight simplex needs 1, and a well-shaped curved cell about 4
_FARTHEST = 1.0  # in widths of the nearest cell: two meshes of one curved domain differ by less
_CHUNK = 20_000  # points located at once


def is_function(value: object) -> bool:
    return isinstance(value, dolfinx.fem.Function)


def as_field(function: Any) -> "FunctionField":
    """Collective over the function's mesh. The result needs no other rank, and holds a copy of the values."""
    space = function.function_space
    if function.ufl_shape != ():
        raise InputError(f"the Function must be scalar, but has the shape {function.ufl_shape}; use .sub(i)")
    if function.x.array.dtype.kind != "f" or space.mesh.geometry.x.dtype != np.float64:
        raise InputError("the Function must be real, and its mesh must have dtype=np.float64")
    if space.ufl_element().family_name not in ("P", "Lagrange") or not space.element.interpolation_ident:
        raise InputError("the Function must be in a Lagrange or DG space; interpolate it into one")

    mesh, dofmap = space.mesh, space.dofmap
    values = dolfinx.la.vector(dofmap.index_map, dofmap.index_map_bs)  # a copy, as her ghosts may be out of date
    values.array[:] = function.x.array
    values.scatter_forward()
    own_cells = mesh.topology.index_map(mesh.topology.dim).size_local
    coefficients = np.concatenate(mesh.comm.allgather(values.array[dofmap.list[:own_cells]]))
    _, points, cells = gathered_geometry(mesh)
    coordinate_element = mesh.ufl_domain().ufl_coordinate_element()
    return FunctionField(points, cells, coordinate_element, space.element.basix_element, coefficients)


class FunctionField:
    """Maps points of shape (3, n) to n values. Where the function jumps, a point gets the mean of the cells that it
    touches. A point just outside the mesh gets a value from its edge nearby.

    `is_smooth` is False for discontinuous elements, and `is_cellwise` is True for DG0.
    """

    def __init__(
        self, points: Array, cells: Indices, coordinate_element: Any, element: Any, coefficients: Array
    ) -> None:
        self.points, self.cells, self.coefficients = points, cells, coefficients
        self.coordinate_element, self.element = coordinate_element, element
        self.is_smooth = not element.discontinuous
        self.is_cellwise = element.degree == 0

    @functools.cached_property
    def digest(self) -> str:
        """The same on any number of ranks, whose sums may differ in the last digits."""
        centres = self.points[self.cells].mean(axis=1)
        parts = [np.nan_to_num(part) for part in (centres, self.coefficients)]
        scales = [float(np.abs(part).max()) or 1.0 for part in parts]
        rows = np.hstack([np.rint(part / (_ROUNDING * scale)) for part, scale in zip(parts, scales, strict=True)])
        rows = rows.astype(np.int64)
        return hashlib.sha256(np.array(scales, np.float32).tobytes() + rows[np.lexsort(rows.T)].tobytes()).hexdigest()

    def __repr__(self) -> str:
        return f"Function {self.digest[:8]}"

    def __call__(self, x: Array) -> Array:
        points = np.zeros((np.shape(x)[1], 3))
        points[:, : len(x)] = np.transpose(x)
        chunks = [self._values(points[start : start + _CHUNK]) for start in range(0, len(points), _CHUNK)]
        values = np.concatenate([np.empty(0), *chunks])
        # Interpolating x·y leaves such values where y = 0, and they must not count as negative.
        values[(values < 0) & (values > -_NOISE * np.nanmax(np.abs(self.coefficients)))] = 0
        return values

    def _values(self, points: Array) -> Array:
        point, cell, reference, distance = self._located(points)
        least = np.full(len(points), np.inf)
        np.minimum.at(least, point, distance)
        if (is_far := ~(least <= _FARTHEST)).any():
            place = ", ".join(f"{c:.6g}" for c in points[is_far][0])
            raise InputError(f"the Function's mesh does not cover the point ({place})")
        touches = distance <= least[point] + _ROUNDING
        point, values = point[touches], self._in_cells(cell[touches], reference[touches])
        # Means are taken of differences, so that equal values stay exactly what they are.
        any_value = np.empty(len(points))
        any_value[point] = values
        return any_value + np.bincount(point, values - any_value[point]) / np.bincount(point)

    def _in_cells(self, cell: Indices, reference: Array) -> Array:
        weights, coefficients = self.element.tabulate(0, reference)[0, :, :, 0], self.coefficients[cell]
        weights[np.abs(weights) < _ROUNDING] = 0
        nearest = np.take_along_axis(coefficients, weights.argmax(axis=1)[:, None], axis=1)
        return np.asarray(nearest[:, 0] + (weights * (coefficients - nearest)).sum(axis=1))

    @functools.cached_property
    def _search_trees(self) -> tuple[Any, Any, Any]:
        """A copy of the mesh on this rank alone, with trees of its cells' boxes and of their centres."""
        (gdim,) = self.coordinate_element.reference_value_shape
        mesh = create_mesh(SELF, self.cells, self.points[:, :gdim], self.coordinate_element)
        dimension, cells = mesh.topology.dim, np.arange(len(self.cells), dtype=np.int32)
        padding = _ROUNDING * np.ptp(self.points, axis=0).max()
        boxes = dolfinx.geometry.bb_tree(mesh, dimension, padding=padding)
        return mesh, boxes, dolfinx.geometry.create_midpoint_tree(mesh, dimension, cells)

    def _located(self, points: Array) -> tuple[np.ndarray, ...]:
        """Pairs of a point and a cell that may hold it, each with what `_nearest_places` gives."""
        mesh, boxes, centres = self._search_trees
        original = np.asarray(mesh.topology.original_cell_index)
        hits = dolfinx.geometry.compute_collisions_points(boxes, points)
        point, cell = np.repeat(np.arange(len(points)), np.diff(hits.offsets)), original[hits.array]
        reference, distance = self._nearest_places(points[point], cell)
        inside = (point, cell, reference, distance)
        point = np.setdiff1d(np.arange(len(points)), point[distance < _ROUNDING])
        if not len(point):
            return inside
        cell = original[dolfinx.geometry.compute_closest_entity(boxes, centres, mesh, points[point])]
        outside = (point, cell, *self._nearest_places(points[point], cell))
        return tuple(map(np.concatenate, zip(inside, outside, strict=True)))

    def _nearest_places(self, points: Array, cell: Indices) -> tuple[Array, Array]:
        """By Gauss-Newton: each point's reference coordinates, kept inside its cell, and how many widths of the cell
        it is from there.
        """
        element = self.coordinate_element.basix_element
        if not len(cell):
            return np.empty((0, len(basix.topology(element.cell_type)) - 1)), np.empty(0)
        corners = basix.geometry(element.cell_type)
        is_simplex = len(corners) == corners.shape[1] + 1
        nodes = self.points[self.cells[cell]]
        points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
        reference = np.tile(corners.mean(axis=0), (len(cell), 1))
        for _ in range(_NEWTON_STEPS):
            mapped = np.einsum("dpn,pni->pdi", element.tabulate(1, reference)[..., 0], nodes)
            misses, tangents = points - mapped[:, 0], mapped[:, 1:]
            step = np.linalg.solve(tangents @ tangents.transpose(0, 2, 1), tangents @ misses[:, :, None])[:, :, 0]
            earlier, reference = reference, (reference + step).clip(0, None if is_simplex else 1)
            if is_simplex:
                reference /= reference.sum(axis=1, keepdims=True).clip(min=1)
            if np.abs(reference - earlier).max(initial=0) < _ROUNDING:
                break
        misses = points - np.einsum("pn,pni->pi", element.tabulate(0, reference)[0, :, :, 0], nodes)
        return reference, np.linalg.norm(misses, axis=1) / np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
