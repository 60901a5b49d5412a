"""How the cells of a town's mesh overlap other polygons."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import shapely

from wolbfem.core.mesh.cells import BUFFER, CellMesh
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.towns.gis.areas import Geometry, polygons_of

GRAZE = 1e-6  # of a cell: polygons that overlap by less only touch
_SPECK = 1e-9  # of a cell: a smaller piece is rounding error
_TILE = 1.5  # in widths of a cell: a tile of what the mesh leaves out is no larger, so that its nearest cell is near


@dataclass(frozen=True)
class Pieces:
    """Polygons that do not overlap, and the cell that each belongs to."""

    polygons: np.ndarray
    cell: Indices
    in_town: Mask  # and not in its buffer
    cell_count: int

    def by_cell(self, by_piece: Array) -> Array:
        return np.bincount(self.cell, by_piece, self.cell_count)

    def without(self, area: Geometry) -> "Pieces":
        shapely.prepare(area)
        shapes = self.polygons.copy()
        meets = shapely.intersects(area, shapes)
        shapes[meets] = shapely.difference(shapes[meets], area)
        polygons, piece = shapely.get_parts(shapes, return_index=True)
        kept = shapely.area(polygons) > _SPECK * shapely.area(self.polygons[piece])
        return Pieces(polygons[kept], self.cell[piece[kept]], self.in_town[piece[kept]], self.cell_count)


def whole_cells(mesh: CellMesh) -> Pieces:
    triangles = shapely.polygons(mesh.points[mesh.cells, :2])
    return Pieces(triangles, np.arange(len(triangles)), ~buffer_cells(mesh), len(triangles))


def buffer_cells(mesh: CellMesh) -> Mask:
    return np.asarray(np.array([BUFFER in zone for zone in mesh.zones])[mesh.zone_of_cell])


def catchments(mesh: CellMesh, boundary: Geometry) -> Pieces:
    """Where each cell's counts come from. The town's cells take all that is within the boundary, and nothing else.

    What their mesh leaves out, by simplifying the outline or for water, goes to the nearest of them.
    """
    triangles, in_buffer = whole_cells(mesh).polygons, buffer_cells(mesh)
    cell_area = float(np.median(shapely.area(triangles)))
    shapely.prepare(boundary)
    shapes = triangles.copy()
    town_edge = ~in_buffer & ~shapely.contains_properly(boundary, triangles)
    buffer_edge = in_buffer & shapely.intersects(boundary, triangles)
    shapes[town_edge] = shapely.intersection(triangles[town_edge], boundary)
    shapes[buffer_edge] = shapely.difference(triangles[buffer_edge], boundary)

    left_out = boundary.difference(shapely.coverage_union_all(triangles[~in_buffer]))
    tiles = _tiles(left_out, _TILE * np.sqrt(2 * cell_area))
    town_cells = np.flatnonzero(~in_buffer)
    nearest = town_cells[shapely.STRtree(triangles[town_cells]).nearest(shapely.point_on_surface(tiles))]

    polygons, shape = shapely.get_parts(np.concatenate([shapes, tiles]), return_index=True)
    cell = np.concatenate([np.arange(len(triangles)), nearest])[shape]
    kept = shapely.area(polygons) > _SPECK * cell_area
    return Pieces(polygons[kept], cell[kept], ~in_buffer[cell[kept]], len(triangles))


def shared_areas(pieces: Pieces, areas: np.ndarray) -> Any:
    """A sparse matrix of the area that each cell (row) shares with each of `areas` (column)."""
    shapely.prepare(areas)
    area, piece = shapely.STRtree(pieces.polygons).query(areas, predicate="intersects")
    polygons = pieces.polygons[piece]
    shared = shapely.area(polygons)
    cut = ~shapely.contains_properly(areas[area], polygons)
    shared[cut] = shapely.area(shapely.intersection(areas[area[cut]], polygons[cut]))
    return scipy.sparse.csr_array((shared, (pieces.cell[piece], area)), shape=(pieces.cell_count, len(areas)))


def covered_shares(mesh: CellMesh, area: Geometry) -> Array:
    """The share of each cell that lies in `area`."""
    shared = shared_areas(whole_cells(mesh), np.array(polygons_of(area), dtype=object))
    shares = shared.sum(axis=1) / mesh.cell_measures()
    return np.select([shares < GRAZE, shares > 1 - GRAZE], [0.0, 1.0], shares)


def _tiles(shape: Geometry, side: float) -> np.ndarray:
    """The shape in pieces no longer than `side`, by halving."""
    tiles, pending = [], np.array(polygons_of(shape), dtype=object)
    while len(pending):
        west, south, east, north = shapely.bounds(pending).T
        is_small = np.maximum(east - west, north - south) <= side
        tiles += list(pending[is_small])
        is_wide = east - west > north - south
        middle_x, middle_y = (west + east) / 2, (south + north) / 2
        # The boxes are larger than the piece on their other sides, which they would otherwise graze.
        west, south, east, north = west - side, south - side, east + side, north + side
        first = shapely.box(west, south, np.where(is_wide, middle_x, east), np.where(is_wide, north, middle_y))
        second = shapely.box(np.where(is_wide, middle_x, west), np.where(is_wide, south, middle_y), east, north)
        halves = [shapely.intersection(pending[~is_small], box[~is_small]) for box in (first, second)]
        pending = np.array(polygons_of(np.concatenate(halves)), dtype=object)
    return np.array(tiles, dtype=object)
