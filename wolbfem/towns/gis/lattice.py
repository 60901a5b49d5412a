"""A mesh of polygons whose inside is a lattice of equilateral triangles. Gmsh fills the strip along the outlines.

Along a row of the lattice every node has its neighbours at the same offsets, so diffusion needs no gathering there.
The nodes of saved runs follow from these numbers and steps, so a change here changes what can be resumed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.gmsh.shapes import mesh_polygons
from wolbfem.core.mesh.ordering import ROW_HEIGHT, TURN
from wolbfem.support.arrays import Array, Indices
from wolbfem.towns.gis.areas import Geometry, polygons_of

_AXES = np.array([[math.cos(TURN), math.sin(TURN)], [-math.sin(TURN), math.cos(TURN)]])  # along and across the rows
_PRECISION = 1e-6  # in mesh sizes: where an outline touches itself, rounding would leave an edge of no length
# From an outline to the lattice's nodes, in mesh sizes. Any nearer, and thin cells would raise the cost of diffusion.
# It exceeds 1/√3, the radius around a triangle, so no outline can pass through one whose corners are that far from it.
_CLEARANCE = 0.8
_ARC_SEGMENTS = 4  # in a quarter circle of that clearance: it is then right to 2%


def mesh_around_lattice(regions: Mapping[str, Sequence[Geometry]], mesh_size: float) -> CellMesh:
    """As `mesh_polygons`."""
    regions = {name: _snapped(polygons, _PRECISION * mesh_size) for name, polygons in regions.items()}
    lattices = {name: _lattice_in(polygons, mesh_size) for name, polygons in regions.items()}
    strips = {name: _outside(regions[name], *lattice) for name, lattice in lattices.items()}
    mesh = mesh_polygons(strips, mesh_size)
    for name, (points, triangles) in lattices.items():
        mesh = _joined(mesh, points, triangles, next(n for n, zone in enumerate(mesh.zones) if name in zone))
    return mesh


def _snapped(polygons: Sequence[Geometry], spacing: float) -> list[Geometry]:
    snapped = shapely.set_precision(shapely.MultiPolygon(polygons), spacing)
    return polygons_of(shapely.set_precision(snapped, 0))  # or else what is cut from it would be rounded too


def _lattice_in(polygons: Sequence[Geometry], mesh_size: float) -> tuple[Array, Indices]:
    """Points, and anticlockwise triangles."""
    points, triangles = np.empty((0, 2)), [np.empty((0, 3), np.int64)]
    for polygon in polygons:
        # Piece by piece, so that the sea between distant islands costs nothing.
        for inside in polygons_of(polygon.buffer(-_CLEARANCE * mesh_size, quad_segs=_ARC_SEGMENTS)):
            more_points, more_triangles = _lattice_of_piece(inside, mesh_size)
            triangles.append(len(points) + more_triangles)
            points = np.vstack([points, more_points])
    return points, np.vstack(triangles)


def _lattice_of_piece(inside: Geometry, mesh_size: float) -> tuple[Array, Indices]:
    spacings = mesh_size * np.array([1, ROW_HEIGHT])
    outline = shapely.get_coordinates(inside) @ _AXES.T / spacings
    column, row = np.meshgrid(*(np.arange(math.floor(along.min()) - 1, along.max() + 1) for along in outline.T))
    x, y = np.tensordot(_AXES.T * spacings, [column + row % 2 / 2, row], axes=1)
    is_inside = shapely.contains_xy(inside, x, y)
    number = np.where(is_inside, np.cumsum(is_inside).reshape(x.shape) - 1, -1)

    low_left, low_right, up_left, up_right = number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]
    under_shifted_row = [(low_left, low_right, up_left), (low_right, up_right, up_left)]
    under_plain_row = [(low_left, up_right, up_left), (low_left, low_right, up_right)]
    corners = np.where(row[:-1, :-1] % 2 == 0, under_shifted_row, under_plain_row)
    triangles = np.moveaxis(corners, (0, 1), (2, 3)).reshape(-1, 3)
    return np.column_stack([x[is_inside], y[is_inside]]), _without_pinches(triangles[triangles.min(axis=1) >= 0])


def _rim(triangles: Indices) -> Indices:
    """The edges that only one triangle has."""
    start, end = triangles.ravel(), triangles[:, [1, 2, 0]].ravel()
    count = triangles.max(initial=0) + 1
    is_shared = np.isin(start * count + end, end * count + start, assume_unique=True)
    return np.column_stack([start, end])[~is_shared]


def _without_pinches(triangles: Indices) -> Indices:
    """Where the rim touches itself, the strip would be no simple polygon."""
    while len(pinches := np.flatnonzero(np.bincount(_rim(triangles)[:, 0]) > 1)):
        triangles = triangles[~np.isin(triangles, pinches).any(axis=1)]
    return triangles


def _outside(polygons: Sequence[Geometry], points: Array, triangles: Indices) -> list[Geometry]:
    if not len(triangles):
        return list(polygons)
    lattice = shapely.build_area(shapely.multilinestrings(points[_rim(triangles)]))
    return polygons_of(shapely.MultiPolygon(polygons).difference(lattice))


def _joined(mesh: CellMesh, points: Array, triangles: Indices, zone: int) -> CellMesh:
    """The mesh already has the nodes of the rim."""
    from scipy.spatial import KDTree

    rim, number = _rim(triangles)[:, 0], np.zeros(len(points), np.int64)
    inner = np.setdiff1d(triangles, rim)
    number[rim] = KDTree(mesh.points[:, :2]).query(points[rim])[1]
    number[inner] = len(mesh.points) + np.arange(len(inner))
    return replace(
        mesh,
        points=np.vstack([mesh.points, np.pad(points[inner], ((0, 0), (0, 1)))]),
        cells=np.vstack([mesh.cells, number[triangles]]),
        zone_of_cell=np.append(mesh.zone_of_cell, np.full(len(triangles), zone)),
    )
