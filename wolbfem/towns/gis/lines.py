"""Roads, rivers and the like, merged so that none counts twice."""

import numpy as np
import shapely

from wolbfem.support.arrays import Array
from wolbfem.towns.gis.areas import parts_of, polygons_of, valid_area

_SAME_PLACE = 0.2  # metres: more than rounding and projection move a vertex, and less than any street is wide


def merged_lines(shapes: np.ndarray, window: shapely.Polygon) -> tuple[list[Array], list[Array], float]:
    """The polylines and the polygons' rings within `window`, and the length of the lines that lay in polygons.

    Outer rings run anticlockwise, and holes clockwise.
    """
    near = shapes[shapely.intersects(shapely.envelope(shapes), window)]
    polygons = [valid_area(polygon) for polygon in polygons_of(near)]
    area = shapely.MultiPolygon(polygons_of(shapely.union_all(polygons).intersection(window)))
    lines = shapely.union_all(_snapped(np.array(parts_of(near, 1), dtype=object)))
    # A river is often there twice, as its banks and as its middle line.
    whole = shapely.MultiLineString(parts_of(lines.intersection(window), 1))
    outside = shapely.MultiLineString(parts_of(whole.difference(area), 1))
    polylines = [shapely.get_coordinates(line) for line in parts_of(shapely.line_merge(outside), 1)]
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return polylines, [shapely.get_coordinates(ring) for ring in rings], whole.length - outside.length


def _snapped(lines: np.ndarray) -> np.ndarray:
    """Lines that run along each other get the same vertices there, so that their union holds that stretch once."""
    from scipy.spatial import cKDTree

    if not len(lines):
        return lines
    points = shapely.get_coordinates(lines)
    first, second = cKDTree(points).query_pairs(_SAME_PLACE, output_type="ndarray").T
    stands_for = np.arange(len(points))
    np.minimum.at(stands_for, second, first)
    lines = shapely.set_coordinates(lines.copy(), points[stands_for])
    vertices = shapely.points(points[np.unique(stands_for)])
    line, vertex = shapely.STRtree(vertices).query(lines, predicate="dwithin", distance=_SAME_PLACE)
    lines = shapely.snap(lines, shapely.multipoints(vertices[vertex], indices=line), _SAME_PLACE)
    return np.asarray(lines[shapely.length(lines) > 0])
