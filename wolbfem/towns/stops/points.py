"""Where teams can release: a point for the open area of each square of a grid, or for each part of it that barriers,
water or forbidden areas divide from the rest.

The squares decide where points stand and how much each may get. `Spreading` tells where their mosquitoes go.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.crossings import Lines
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.errors import InputError
from wolbfem.towns.stops.overlaps import Overlaps, overlaps_with_grid

_MOST_SQUARES = 5_000_000  # each takes some hundreds of bytes while the points are found
_TINY = 1e-100  # turns 0/0 into 0
_ROUND_UP = 1.05  # a length this little short of a round spacing still gets it
_SLIVER = 0.05  # of the largest point's open area: less is not worth a stop
_NEIGHBOURS, _NEIGHBOUR_DISTANCE = 8, 1.6  # the squares around one, and a little over their distance in spacings


@dataclass(frozen=True)
class ReleaseArea:
    """A town's whole mesh, and what limits a release on it."""

    mesh: CellMesh
    max_density: Array  # (dates, nodes): 0 at closed nodes. A cell with any open node is wholly open.
    barriers: tuple[Array, ...]
    land: Any  # a Shapely area. The mesh cuts its corners, and so may cover a little water.

    @functools.cached_property
    def is_open(self) -> Mask:
        """Tell for each node whether it is open on any date."""
        return np.asarray(self.max_density.any(axis=0))


@dataclass(frozen=True, eq=False)
class ReleasePoints:
    """The places for stops, in the order of a Hilbert curve, so that any run of them lies close together."""

    spacing: float
    places: Array  # (points, 2)
    numbers: Indices  # by which the teams know them, the same in any plan for this town and spacing
    caps: Array  # (dates, points): the mosquitoes that `max_density` allows on each one's open area
    areas: Any  # sparse, (points, nodes): how much of each node's area a point stands for
    barriers: tuple[Array, ...]

    def collected(self, at_nodes: Array, node_places: Array) -> Array:
        """Gather the mosquitoes at the nodes, (dates, nodes), at the points. None is lost."""
        covered = self.areas.sum(axis=0)
        amounts = (self.areas @ (at_nodes / np.where(covered > 0, covered, np.inf)).T).T
        stranded = np.flatnonzero((covered == 0) & at_nodes.any(axis=0))  # as between two barriers
        if len(stranded):
            np.add.at(amounts.T, cKDTree(self.places).query(node_places[stranded])[1], at_nodes[:, stranded].T)
        return np.ascontiguousarray(amounts)

    @functools.cached_property
    def neighbours(self) -> Indices:
        """List for each point the 8 next to it, with no barrier between. The number of points fills the gaps."""
        ranks, reach = range(2, _NEIGHBOURS + 2), _NEIGHBOUR_DISTANCE * self.spacing
        neighbours = cKDTree(self.places).query(self.places, ranks, distance_upper_bound=reach)[1]
        point, rank = np.nonzero(neighbours < len(self.places))
        is_parted = is_cut(self.barriers, self.places[point], self.places[neighbours[point, rank]])
        neighbours[point[is_parted], rank[is_parted]] = len(self.places)
        return np.asarray(neighbours)


def round_spacing(length: float) -> float:
    """Give the largest of 10, 20, 25, 50, 100, … that is not much above the length."""
    unit = 10 ** math.floor(math.log10(length))
    return float(unit * max(factor for factor in (1, 2, 2.5, 5) if factor * unit <= length * _ROUND_UP))


def release_points(release_area: ReleaseArea, releases: Mask, spacing: float, margin: float) -> ReleasePoints:
    """Make the points around the nodes that release, up to at least the margin from them."""
    mesh = release_area.mesh
    near = _open_cells_near(release_area, releases, margin)
    is_near = np.isin(np.arange(len(mesh.points)), mesh.cells[near])
    cells = _open_cells_near(release_area, is_near, math.sqrt(2) * spacing)  # all that share a square with those
    vertices = mesh.cells[cells]
    _refuse_too_many(mesh.cell_measures()[cells].sum(), spacing)
    overlaps = overlaps_with_grid(mesh.points[vertices, :2] / spacing)

    weights = _reachable_weights(release_area, vertices[overlaps.triangle], overlaps, spacing)
    # A square with only some of its cells would have its point elsewhere than in another plan.
    square = np.ravel_multi_index(
        (overlaps.square - overlaps.square.min(axis=0)).T, np.ptp(overlaps.square, axis=0) + 1
    )
    is_used = weights.any(axis=1) & np.isin(square, square[np.isin(cells, near)[overlaps.triangle]])
    overlaps, weights = overlaps.selected(is_used), weights[is_used]
    nodes, areas = vertices[overlaps.triangle], overlaps.area * spacing**2
    point = _connected_parts(overlaps.square, nodes, weights > 0)

    point_areas = np.bincount(point, areas)
    entries = (weights * areas[:, None]).ravel(), (np.repeat(point, 3), nodes.ravel())
    node_areas = scipy.sparse.csr_array(entries, shape=(len(point_areas), len(mesh.points)))
    places, overlap, is_on_land = _places(release_area, overlaps, point, spacing)

    kept = np.flatnonzero(is_on_land & (point_areas > _SLIVER * point_areas.max()))
    kept = kept[np.argsort(hilbert_index(overlaps.square[overlap[kept]]), kind="stable")]
    numbers = _numbers(overlaps.square[overlap[kept]], places[kept], np.divide(release_area.land.bounds, spacing))
    caps = release_area.max_density @ node_areas[kept].T
    return ReleasePoints(spacing, places[kept], numbers, caps, node_areas[kept], release_area.barriers)


def _numbers(squares: Indices, places: Array, town_bounds: Array) -> Indices:
    """Number the squares of the town's bounding box from the north-west, row by row, and give each point its square's.

    Where a square has several points, the count goes on through the box again for the second, and so on.
    """
    west, south, east, north = np.floor(town_bounds).astype(int)
    columns, rows = east - west + 1, north - south + 1
    numbers = (north - squares[:, 1]) * columns + squares[:, 0] - west + 1
    order = np.lexsort((*places.T, numbers))
    earlier_in_square = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
    numbers[order] += earlier_in_square * rows * columns
    return np.asarray(numbers)


def hilbert_index(squares: Indices) -> Indices:
    """Tell how far along a Hilbert curve each of the squares, (n, 2), lies."""
    x, y = (squares - squares.min(axis=0)).T
    index = np.zeros(len(squares), dtype=np.int64)
    for bit in reversed(range(int(max(x.max(), y.max())).bit_length())):
        is_right, is_upper = (x >> bit) & 1, (y >> bit) & 1
        index = 4 * index + ((3 * is_right) ^ is_upper)
        # The curve is turned in the lower quadrants, so that its ends meet those of the upper ones.
        x, y = np.where(is_upper, (x, y), np.where(is_right, (~y, ~x), (y, x)))
    return index


def _open_cells_near(release_area: ReleaseArea, releases: Mask, distance: float) -> Indices:
    """List the open cells within the distance of a cell with a release, and a few more."""
    cells = release_area.mesh.cells
    corners = release_area.mesh.points[cells, :2]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    is_near = releases[cells].any(axis=1)
    others = np.flatnonzero((release_area.is_open[cells]).any(axis=1) & ~is_near)
    reach = distance + radii[is_near].max() + radii[others]
    nearest, _ = cKDTree(centres[is_near]).query(centres[others], distance_upper_bound=reach.max(initial=0))
    is_near[others] = nearest <= reach
    return np.flatnonzero(is_near)


def _refuse_too_many(area: float, spacing: float) -> None:
    if area / spacing**2 > _MOST_SQUARES:
        raise InputError(
            f"release.point_spacing: {spacing:g} m gives {area / spacing**2:.2g} points where this plan releases, over "
            f"the limit of {_MOST_SQUARES:,}. Set a larger one."
        )


def _reachable_weights(release_area: ReleaseArea, nodes: Indices, overlaps: Overlaps, spacing: float) -> Array:
    """Give each overlap's shares for the vertices of its cell that are open, and on its side of every barrier."""
    weights = overlaps.weights * release_area.is_open[nodes]
    if release_area.barriers:
        for vertex in range(3):
            ends = release_area.mesh.points[nodes[:, vertex], :2]
            weights[is_cut(release_area.barriers, overlaps.centroid * spacing, ends), vertex] = 0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True).clip(_TINY))


def is_cut(barriers: tuple[Array, ...], starts: Array, ends: Array) -> Mask:
    """Tell whether a barrier crosses the straight way between each pair of places."""
    is_crossed = np.zeros(len(starts), dtype=bool)
    if barriers and len(starts):
        in_space = [np.pad(places, ((0, 0), (0, 1))) for places in (starts, ends)]
        is_crossed[Lines(barriers, 2, float(np.abs(ends).max())).crossings(*in_space).edge] = True
    return is_crossed


def _connected_parts(squares: Indices, nodes: Indices, is_reached: Mask) -> Indices:
    """Number the overlaps, so that those of one square that reach a common node get one number."""
    column, row = (squares - squares.min(axis=0)).T
    overlap, vertex = np.nonzero(is_reached)
    square = (column * (row.max() + 1) + row)[overlap]
    keys = square * (nodes.max() + 1) + nodes[overlap, vertex]
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    links = np.ones(len(same), dtype=bool), (overlap[order[same]], overlap[order[same + 1]])
    _, part = connected_components(scipy.sparse.coo_array(links, shape=(len(squares),) * 2), directed=False)
    return np.asarray(part, dtype=np.int64)


def _places(
    release_area: ReleaseArea, overlaps: Overlaps, point: Indices, spacing: float
) -> tuple[Array, Indices, Mask]:
    """Give for each point where it stands, in which overlap, and whether that is on land.

    It stands at the centre of its square if it has all of that; otherwise, near the middle of its open area.
    """
    areas = np.bincount(point, overlaps.area)
    middles = np.column_stack([np.bincount(point, overlaps.area * x) / areas for x in overlaps.centroid.T])
    at_centre = overlaps.has_centre & (areas[point] > 1 - _SLIVER)
    candidates = np.where(at_centre[:, None], overlaps.square + 0.5, overlaps.centroid) * spacing
    distances = np.linalg.norm(candidates - middles[point] * spacing, axis=1)

    def nearest() -> Indices:
        least = np.full(len(areas), np.inf)
        np.minimum.at(least, point, distances)
        is_nearest = np.flatnonzero(distances == least[point])
        return np.asarray(is_nearest[np.unique(point[is_nearest], return_index=True)[1]])

    shapely.prepare(release_area.land)
    doubtful = np.flatnonzero(~shapely.contains_xy(release_area.land, candidates[nearest()])[point])
    distances[doubtful[~shapely.contains_xy(release_area.land, candidates[doubtful])]] = np.inf
    chosen = nearest()
    return candidates[chosen], chosen, np.isfinite(distances[chosen])
