"""From shapes as people draw them to valid areas."""

from typing import Any

import numpy as np
import shapely

Geometry = Any
NO_AREA = "none of its shapes encloses an area; it needs polygons, or lines that close"
_LINE_GAP = 0.02  # of its length: a line whose ends are nearer than this is meant as a ring
_MOST_LOOSE_ENDS = 2000  # more are a network of roads, not an outline with gaps
_TRACING_OVERLAP = 0.05  # of the smaller area: a ward that was traced by hand overlaps its neighbours by less
_MOSTLY = 0.9  # of the length of lines is the edge of what they enclose, if they are an outline and not a network


def parts_of(shapes: Geometry, dimension: int) -> list[Geometry]:
    """The points (0), lines (1) or polygons (2) in a shape or in several."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return list(parts[(shapely.get_dimensions(parts) == dimension) & ~shapely.is_empty(parts)])


def polygons_of(shape: Geometry) -> list[Geometry]:
    return parts_of(shape, 2)


def valid_area(shape: Geometry) -> Geometry:
    """What the polygons of a shape cover, with crossed rings repaired."""
    if shape.geom_type in ("Polygon", "MultiPolygon") and shape.is_valid:
        return shape
    return shapely.union_all([repaired(polygon) for polygon in polygons_of(shape)])


def repaired(polygon: Geometry) -> Geometry:
    return shapely.MultiPolygon(polygons_of(shapely.make_valid(polygon, method="structure")))


def as_areas(shapes: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each shape as a valid area, which is empty if it encloses none; and what was done."""
    dimensions = np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes))
    is_polygon, is_line = dimensions == 2, dimensions == 1
    areas = np.full(len(shapes), shapely.Polygon(), dtype=object)
    areas[is_polygon] = [valid_area(shape) for shape in shapes[is_polygon]]
    is_outline = np.zeros(len(shapes), dtype=bool)
    crossing = 0
    if is_line.any():
        drawn = shapely.union_all(areas)
        areas[is_line] = [_enclosed(shape) for shape in shapes[is_line]]
        is_closed = is_line & ~shapely.is_empty(areas)
        for number in np.flatnonzero(is_closed):
            is_outline[number] = not _overlap(areas[number], drawn)
        areas[is_closed & ~is_outline] = shapely.Polygon()
        crossing = int((is_closed & ~is_outline).sum())
        pieces = np.flatnonzero(is_line & ~is_closed)
        area, on_edge = _outline_in_pieces(shapes[pieces], shapely.union_all(areas), drawn)
        if on_edge.any():
            areas[pieces[on_edge][0]] = area
            is_outline[pieces[on_edge]] = True
    is_dropped = (dimensions >= 0) & shapely.is_empty(areas) & ~is_outline
    counts = {
        "had invalid rings, and were repaired": (is_polygon & ~is_dropped & ~shapely.is_valid(shapes)).sum(),
        "were lines, and were taken as outlines": is_outline.sum(),
        "are closed lines around or across polygons, as a ring road is, and were dropped": crossing,
        "enclose no area, and were dropped": is_dropped.sum() - crossing,
    }
    return areas, [f"{count} feature(s) {wording}." for wording, count in counts.items() if count]


def _overlap(area: Geometry, other: Geometry) -> bool:
    return bool(area.intersection(other).area > _TRACING_OVERLAP * min(area.area, other.area))


def _outline_in_pieces(lines: np.ndarray, other_areas: Geometry, drawn: Geometry) -> tuple[Geometry, np.ndarray]:
    """What open lines enclose together, and which of them bound it. `drawn` is what the file has as polygons."""
    area = _enclosed(lines)
    none = np.zeros(len(lines), dtype=bool)
    if area.is_empty or _overlap(area, drawn):
        return area, none
    lies_within_others = area.difference(other_areas).area < _TRACING_OVERLAP * area.area
    is_network = not drawn.is_empty and area.length < _MOSTLY * shapely.length(lines).sum()
    return area, none if lies_within_others or is_network else shapely.intersects(lines, area)


def _enclosed(shapes: Geometry) -> Geometry:
    """The area within the lines, with small gaps closed. A ring inside another is a hole in it."""
    from scipy.spatial import cKDTree

    if not (drawn := parts_of(shapes, 1)):
        return shapely.Polygon()
    lines = parts_of(shapely.line_merge(shapely.union_all(drawn)), 1)
    ends = np.unique([line.coords[at] for line in lines if not line.is_closed for at in (0, -1)], axis=0)
    if 1 < len(ends) < _MOST_LOOSE_ENDS:
        gaps, nearest = cKDTree(ends).query(ends, k=[2])
        is_small = gaps[:, 0] < _LINE_GAP * sum(line.length for line in lines)
        lines += [shapely.LineString(pair) for pair in zip(ends[is_small], ends[nearest[is_small, 0]], strict=True)]
    faces = polygons_of(shapely.polygonize([shapely.union_all(lines)]))
    shells = shapely.polygons(shapely.get_exterior_ring(faces)) if faces else []
    land = [face for face in faces if shapely.contains(shells, face.point_on_surface()).sum() % 2]
    return shapely.union_all(land) if land else shapely.Polygon()
