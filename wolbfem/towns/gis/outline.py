"""From an area to an outline that meshes well. Lengths are in metres.

The nodes of saved runs follow from these numbers and steps, so a change here changes what can be resumed.
"""

import itertools
import math

import numpy as np
import shapely

from wolbfem.support.arrays import Array
from wolbfem.towns.gis.areas import Geometry, polygons_of, repaired

_WIDEST_SLIVER = 20.0  # a narrower gap between wards is an error of tracing, or a street
_MITRE_LIMIT = 3  # keeps corners down to about 40° sharp
_NOTED_CHANGE = 0.002  # of the area: a smaller change is below the error of the mesh
# In mesh sizes, or their squares:
NARROWEST_LAND = 1 / 8  # a thinner spit would force tiny cells
SMALLEST_RING = 1 / 2  # about one cell
SMALLEST_PIECE = 1 / 4  # what resampling leaves of such a ring
_CORNER_DEPTH = 1 / 5  # a vertex that stands out less is no corner
_SHORTEST_EDGE = 0.62  # rounding a side to whole cells gives 2/3 at the least; shorter edges join two corners


def simplified(outline: Geometry, mesh_size: float) -> tuple[Geometry, list[str]]:
    """The outline with no feature that would force tiny cells; and what that changed."""
    smooth, notes = without_slivers(outline, mesh_size)
    polygons, islets, ponds = [], 0, 0
    for polygon in polygons_of(smooth):
        shell = _resampled(polygon.exterior, mesh_size)
        holes = [_resampled(ring, mesh_size) for ring in polygon.interiors]
        islets += shell is None
        ponds += sum(hole is None for hole in holes)
        if shell is not None:
            polygons.append(repaired(shapely.Polygon(shell, [hole for hole in holes if hole is not None])))
    pieces = polygons_of(shapely.union_all(polygons))
    result = shapely.MultiPolygon([piece for piece in pieces if piece.area > SMALLEST_PIECE * mesh_size**2])
    return result, notes + simplification_notes(islets, ponds, result.area / outline.area - 1)


def without_slivers(outline: Geometry, mesh_size: float) -> tuple[Geometry, list[str]]:
    """Closes thin gaps, and then removes thin spits."""
    gap, spit = min(mesh_size / 2, _WIDEST_SLIVER), NARROWEST_LAND * mesh_size
    closed = grown(grown(outline, gap / 2), -gap / 2)
    slivers = abs(_ring_count(outline) - _ring_count(closed))
    notes = [f"{slivers} sliver gap(s) under {gap:.3g} m wide were closed."] if slivers else []
    return grown(grown(closed, -spit / 2), spit / 2), notes


def simplification_notes(islets: int, ponds: int, area_change: float) -> list[str]:
    notes = []
    if islets or ponds:
        notes.append(f"{islets} island(s) were dropped and {ponds} hole(s) filled, each smaller than a cell.")
    if abs(area_change) > _NOTED_CHANGE:
        notes.append(f"Simplifying the outline to the mesh size changed its area by {area_change:+.1%}.")
    return notes


def grown(shape: Geometry, distance: float) -> Geometry:
    return shape.buffer(distance, join_style="mitre", mitre_limit=_MITRE_LIMIT)


def distances_along(points: Array) -> Array:
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def corners_of(points: Array, depth: float) -> list[int]:
    """The numbers of a path's ends, and of the vertices that Douglas and Peucker's method keeps."""
    number = {tuple(point): i for i, point in enumerate(points[:-1])}
    kept = shapely.get_coordinates(shapely.LineString(points).simplify(depth))
    return [*sorted({number[tuple(point)] for point in kept[:-1]}), len(points) - 1]


def stations_between(corners: list[int], points: Array, spacing: float) -> Array:
    """Distances along a path: of each corner but the last, and evenly from there to the next."""
    along, stations = distances_along(points), []
    for start, end in itertools.pairwise(corners):
        edges = max(1, round(math.dist(points[start], points[end]) / spacing))
        stations.append(np.linspace(along[start], along[end], edges, endpoint=False))
    return np.concatenate(stations)


def _ring_count(shape: Geometry) -> int:
    return sum(1 + len(polygon.interiors) for polygon in polygons_of(shape))


def _resampled(ring: Geometry, spacing: float) -> Array | None:
    """The ring's corners, and points on it between them. Corners alone would shave every convex bend."""
    if shapely.Polygon(ring).area < SMALLEST_RING * spacing**2:
        return None
    points = shapely.get_coordinates(shapely.normalize(shapely.LinearRing(ring)))
    stations = stations_between(corners_of(points, _CORNER_DEPTH * spacing), points, spacing)
    along = distances_along(points)
    chain = np.column_stack([np.interp(stations, along, coordinate) for coordinate in points.T])
    while len(chain) > 3:  # merge the ends of short edges, the shortest first
        lengths = np.hypot(*(chain - np.roll(chain, 1, axis=0)).T)
        short = int(lengths.argmin())
        if lengths[short] >= _SHORTEST_EDGE * spacing:
            break
        chain[short - 1] = (chain[short - 1] + chain[short]) / 2
        chain = np.delete(chain, short, axis=0)
    return chain if len(chain) > 2 else None
