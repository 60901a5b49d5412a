"""Outlines of a town and its buffer with water cut out. Lengths are in metres.

Simplifying each ring by itself would close a river that is narrower than a cell. Here all edges are simplified
together, and stay finer only where two of them would cross.
"""

import itertools

import numpy as np
import shapely

from wolbfem.support.arrays import Array
from wolbfem.towns.gis import outline
from wolbfem.towns.gis.areas import Geometry, parts_of, polygons_of
from wolbfem.towns.gis.outline import NARROWEST_LAND, SMALLEST_RING, grown

_GRID = 0.001  # all vertices are rounded to this, so that the town and its buffer share theirs exactly
_HAIR = 0.01  # well above the grid, and of no account in an area
# In mesh sizes:
_SHORTEST_SHORE = 3.0  # around a pond of one cell; a ditch of that area is longer, and stays
_CORNER_DEPTH = 1 / 10  # two banks then move by less than half the width of a river of half a cell
_SHORTEST_EDGE = 0.4  # the square end of such a river stays square
_VERTEX_SPACING = 1 / 8  # of the vertices to choose from: edges then differ from the mesh size by 12% at most


def dry_regions(
    boundary: Geometry, water: Geometry, buffer: float, mesh_size: float
) -> tuple[list[Geometry], list[Geometry], list[str]]:
    """The polygons of the town, those of its buffer, which share vertices where they meet, and notes."""
    smooth, notes = outline.without_slivers(boundary, mesh_size)
    smooth, holes = _without_small_holes(smooth, mesh_size)
    bodies = polygons_of(grown(water, _HAIR))  # grown, so that no land slips between two that touch
    large = [body for body in bodies if body.length >= _SHORTEST_SHORE * mesh_size]
    ponds = sum(body.length < _SHORTEST_SHORE * mesh_size and body.intersects(smooth) for body in bodies)
    wet = shapely.MultiPolygon(large)

    pieces = polygons_of(_without_strips(smooth.difference(wet), wet, NARROWEST_LAND * mesh_size))
    town = _large_pieces(pieces, mesh_size)
    around = []
    if buffer and town:
        land = shapely.MultiPolygon(town)
        reach = _without_small_holes(outline.without_slivers(land.buffer(buffer), mesh_size)[0], mesh_size)[0]
        # Nothing is counted in the buffer, so wider strips of it can go.
        beyond = _without_strips(reach.difference(wet).difference(land), wet, 2 * NARROWEST_LAND * mesh_size)
        around = [piece for piece in _large_pieces(polygons_of(beyond), mesh_size) if piece.dwithin(land, _GRID)]
    islets = len(pieces) - len(town)
    town, around = _simplified_together(town, around, mesh_size) if town else ([], [])
    change = sum(piece.area for piece in town) / boundary.difference(water).area - 1
    return town, around, notes + outline.simplification_notes(islets, holes + ponds, change)


def _large_pieces(pieces: list[Geometry], mesh_size: float) -> list[Geometry]:
    return [piece for piece in pieces if piece.area >= SMALLEST_RING * mesh_size**2]


def _without_small_holes(shape: Geometry, mesh_size: float) -> tuple[Geometry, int]:
    polygons, filled = [], 0
    for polygon in polygons_of(shape):
        holes = _large_pieces([shapely.Polygon(ring) for ring in polygon.interiors], mesh_size)
        filled += len(polygon.interiors) - len(holes)
        polygons.append(shapely.Polygon(polygon.exterior, [hole.exterior for hole in holes]))
    return shapely.union_all(polygons), filled


def _without_strips(land: Geometry, water: Geometry, width: float) -> Geometry:
    """Without the thin strips that are left along water where two maps draw one shore differently."""
    core = grown(grown(land, -width / 2), width / 2 + _HAIR)
    strips = np.array(polygons_of(land.difference(core)), dtype=object)
    shapely.prepare(water)
    along_water = strips[shapely.dwithin(water, strips, _HAIR)]
    return land.difference(grown(shapely.MultiPolygon(list(along_water)), _HAIR / 2))


def _simplified_together(
    town: list[Geometry], around: list[Geometry], mesh_size: float
) -> tuple[list[Geometry], list[Geometry]]:
    edges = shapely.union_all(shapely.boundary([*town, *around]), grid_size=_GRID)
    edges = shapely.segmentize(edges, _VERTEX_SPACING * mesh_size)
    faces = np.array(polygons_of(shapely.polygonize([edges])), dtype=object)
    faces = faces[shapely.area(faces) > _GRID * shapely.length(faces)]  # not the hairs that rounding leaves
    inner_points = shapely.point_on_surface(faces)
    regions = [faces[shapely.contains(shapely.MultiPolygon(region), inner_points)] for region in (town, around)]
    # Each path runs from one meeting of the town, the buffer and the water to the next.
    borders = shapely.line_merge(shapely.union_all(shapely.boundary(np.concatenate(regions))))
    paths = [shapely.get_coordinates(path) for path in parts_of(borders, 1)]
    spacing = mesh_size
    while True:
        kept = _uncrossed(paths, [_chosen_vertices(path, spacing) for path in paths])
        town, around = ([_with_vertices(face, kept) for face in region] for region in regions)
        # An edge can jump over a small island without crossing it. With all vertices kept, none does.
        if spacing < _VERTEX_SPACING * mesh_size or _lie_apart([*town, *around]):
            break
        spacing /= 2
    for shortest in (NARROWEST_LAND * mesh_size, 10 * _HAIR):
        merged = _without_short_edges([*town, *around], shortest)
        if _lie_apart(merged):
            return merged[: len(town)], merged[len(town) :]
    return town, around


def _chosen_vertices(path: Array, spacing: float) -> list[int]:
    along = outline.distances_along(path)
    corners = outline.corners_of(path, _CORNER_DEPTH * spacing)
    apart = [0]
    for corner in corners[1:-1]:
        gaps = np.hypot(*(path[[apart[-1], -1]] - path[corner]).T)
        if gaps.min() >= _SHORTEST_EDGE * spacing:
            apart.append(corner)
    stations = outline.stations_between([*apart, len(path) - 1], path, spacing)
    nearest = np.rint(np.interp(stations, along, np.arange(len(path)))).astype(int)
    return sorted({*nearest.tolist(), len(path) - 1})


def _uncrossed(paths: list[Array], chosen: list[list[int]]) -> set[tuple[float, ...]]:
    """The chosen vertices, and as many more as it takes for no two edges to cross or coincide."""
    while True:
        spans = [(path, *ends) for path, numbers in enumerate(chosen) for ends in itertools.pairwise(numbers)]
        ends = np.array([paths[path][[start, end]] for path, start, end in spans])
        edges = shapely.linestrings(ends)
        one, other = shapely.STRtree(edges).query(edges, predicate="dwithin", distance=_GRID)
        shared_ends = (ends[one, :, None] == ends[other, None, :]).all(axis=3).sum(axis=(1, 2))
        is_crossed = (one != other) & (shared_ends != 1)
        faulty = {*one[is_crossed], *np.flatnonzero(shapely.length(edges) == 0)}
        divisible = [spans[edge] for edge in faulty if spans[edge][2] - spans[edge][1] > 1]
        if not divisible:
            return set(map(tuple, ends.reshape(-1, 2).tolist()))
        for path, start, end in divisible:
            chosen[path] = sorted([*chosen[path], start + _dividing_vertex(paths[path][start : end + 1])])


def _dividing_vertex(path: Array) -> int:
    """The vertex farthest from the chord; of several about as far, the one nearest the middle."""
    inner = np.arange(1, len(path) - 1)
    distances = shapely.distance(shapely.points(path[inner]), shapely.LineString(path[[0, -1]]))
    farthest = inner[distances > distances.max() - _HAIR]
    return int(farthest[np.abs(farthest - len(path) / 2).argmin()])


def _with_vertices(polygon: Geometry, kept: set[tuple[float, ...]]) -> Geometry:
    shell, *holes = ([xy for xy in ring.coords if xy in kept] for ring in shapely.get_rings(polygon))
    return shapely.Polygon(shell, holes)


def _without_short_edges(polygons: list[Geometry], shortest: float) -> list[Geometry]:
    """Such edges are left where the town's border meets a shore at a graze. Their ends become one vertex."""
    from scipy.sparse import coo_array, csgraph

    rings = shapely.get_rings(polygons)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    vertices, vertex = np.unique(points, axis=0, return_inverse=True)
    vertex = vertex.ravel()  # NumPy 2.0.0 gives a column
    is_short = (np.diff(ring) == 0) & (np.hypot(*np.diff(points, axis=0).T) < shortest)
    ends = (vertex[:-1][is_short], vertex[1:][is_short])
    links = coo_array((np.ones(is_short.sum()), ends), shape=(len(vertices),) * 2)
    _, group = csgraph.connected_components(links, directed=False)
    first_of_group = np.unique(group, return_index=True)[1]
    moved = shapely.set_coordinates(np.array(polygons, dtype=object), vertices[first_of_group[group[vertex]]])
    return list(shapely.remove_repeated_points(moved) if shapely.is_valid(moved).all() else moved)


def _lie_apart(polygons: list[Geometry]) -> bool:
    return bool(shapely.is_valid(polygons).all() and shapely.coverage_is_valid(polygons))
