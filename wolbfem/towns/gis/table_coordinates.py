"""The coordinate system of a table's x and y, which no table states: it is the one that puts them in the town."""

from collections.abc import Iterator

import numpy as np
import pyproj
import shapely

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.towns.gis.projection import WGS84
from wolbfem.towns.gis.town import Town

_WEB_MERCATOR = 3857  # in which web maps export their points
_TOWN_DEGREES = 0.5  # no town is wider, and no places in metres are as close together


def centre_of(town: Town) -> tuple[float, float]:
    """Return the longitude and latitude about which the town is projected."""
    longitude, latitude = pyproj.Transformer.from_crs(town.crs, WGS84, always_xy=True).transform(0.0, 0.0)
    return longitude, latitude


def in_town_metres(town: Town, points: Array) -> tuple[Array, str | None]:
    """Return x and y in the town's own metres, and the name of their system if that was another."""

    def are_in_town(projected: Array) -> bool:
        return bool(shapely.contains_xy(town.window, *projected.T).mean() >= 0.5)

    # Degrees are small numbers, so as metres they too would lie in the town. They are tried first.
    if are_in_town(projected := town.project(*points.T)):
        return projected, "longitudes and latitudes"
    if are_in_town(town.project(*points.T[::-1])):
        raise InputError("x and y are latitudes and longitudes, in that order; name those columns lat and lon")
    if np.abs(points).max() <= 360 and 0 < np.ptp(points, axis=0).max() < _TOWN_DEGREES:
        raise InputError("x and y seem to be degrees, but not of a place in the town; is a minus sign missing?")
    if not are_in_town(points):
        for crs in _likely_systems(town):
            transformer = pyproj.Transformer.from_crs(crs, town.crs, always_xy=True)
            if are_in_town(projected := np.column_stack(transformer.transform(*points.T))):
                return projected, crs.name
        raise InputError(
            f"x and y, such as ({points[0, 0]:.10g}, {points[0, 1]:.10g}), lie outside the domain as its own metres, "
            "as degrees and as UTM; name their coordinate system in domain.crs"
        )
    return points, None


def _likely_systems(town: Town) -> Iterator[pyproj.CRS]:
    if town.source.crs:
        yield pyproj.CRS.from_user_input(town.source.crs)
    longitude, latitude = centre_of(town)
    zone = int((longitude + 180) // 6)
    for step in (0, -1, 1):  # a town near a zone's edge is often mapped in the next
        yield pyproj.CRS.from_epsg((32701 if latitude < 0 else 32601) + (zone + step) % 60)
    yield pyproj.CRS.from_epsg(_WEB_MERCATOR)
