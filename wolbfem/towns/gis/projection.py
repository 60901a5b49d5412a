"""Which coordinate system a file is in, and the plane in which a town is worked on."""

import numpy as np
import pyproj
import shapely

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

WGS84 = pyproj.CRS.from_epsg(4326)
FAR = 1e6  # metres: a shape this far away would pull the projection's centre enough to distort lengths by 0.1%
_ANTARCTIC, _HIGH_ARCTIC = -60.0, 72.0  # latitudes with no towns beyond them, but with many at those longitudes
_SWAPPED = "its axes are probably swapped: longitude (or easting) must come first, and latitude second"


def choose_crs(
    stated: str | None, given: str | None, domain_crs: str | None, points: Array, key: str, is_wgs84: bool = False
) -> tuple[pyproj.CRS, list[str]]:
    """The file's `stated` system, else the one `given` for it, else WGS84, else `domain_crs`: the first that fits.

    `is_wgs84` says that the format's standard implies WGS84.
    """
    own, chosen = _on_earth(stated), _named(given, key)
    in_degrees = _in_degrees(*points.T)
    if own and (own.is_projected or in_degrees):
        differs = chosen and not chosen.equals(own, ignore_axis_order=True)
        return own, [f"It states its coordinate system, {own.name}, so {key}.crs was not used."] if differs else []
    if in_degrees:
        if chosen and chosen.is_geographic:
            return chosen, []
        if chosen:
            return WGS84, [f"Its coordinates are longitudes and latitudes, so {key}.crs was not used."]
        return WGS84, [] if is_wgs84 else ["It states no coordinate system, and was taken to be in WGS84."]
    if _in_degrees(*points.T[::-1]) and not (chosen and chosen.is_projected):
        raise InputError(f"its coordinates are not longitudes and latitudes; {_SWAPPED}")
    if chosen and chosen.is_projected:
        return chosen, [
            f"Its coordinates do not fit {own.name}, which it states, so {key}.crs was used."
        ] if own else []
    if (shared := _on_earth(domain_crs)) and shared.is_projected and not chosen:
        return shared, [f"It states no coordinate system that fits, and was taken to be in domain.crs, {shared.name}."]
    raise InputError(f"its coordinates are not longitudes and latitudes; name their coordinate system in {key}.crs")


def local_projection(shapes: np.ndarray, crs: pyproj.CRS) -> tuple[pyproj.CRS, list[str]]:
    """Lambert's equal-area projection about the middle of the shapes, which may straddle the date line."""
    parts = shapely.get_parts(shapely.get_parts(transformed(shapes, crs, WGS84)))
    points, part = shapely.get_coordinates(parts, return_index=True)
    dimensions = shapely.get_dimensions(parts)[part]
    is_finite = np.isfinite(points).all(axis=1)
    main = points[dimensions == dimensions.max()]
    if not np.isfinite(main).all():
        raise InputError(f"its coordinates do not fit its coordinate system, {crs.name}")
    points, dimensions = points[is_finite], dimensions[is_finite]
    middle = np.broadcast_to(main[np.argsort(main[:, 0])[len(main) // 2]], points.shape)
    distances = pyproj.Geod(ellps="WGS84").inv(*middle.T, *points.T)[2]
    longitude, latitude = points[(distances < FAR) | (dimensions == 2)].T
    longitude = unwrapped(longitude, longitude[0])
    x, y = (round(float(values.min() + values.max()) / 2, 5) for values in (longitude, latitude))
    if y < _ANTARCTIC and crs.is_geographic:
        raise InputError(f"it lies in the Antarctic, at {-y:.1f}°S, so {_SWAPPED}")
    notes = []
    if not _ANTARCTIC <= y <= _HIGH_ARCTIC:
        notes.append(f"It lies in the {'Antarctic' if y < 0 else 'Arctic'}, at latitude {y:.1f}°. If not, {_SWAPPED}.")
    centre = f"+lon_0={(x + 180) % 360 - 180:.5f} +lat_0={y}"
    return pyproj.CRS.from_proj4(f"+proj=laea {centre} +datum=WGS84 +units=m"), notes


def transformed(shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Vertex by vertex. One that the target cannot hold becomes infinite."""
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"its coordinate system, {source.name}, cannot be placed on the Earth") from None
    points = np.column_stack(transformer.transform(*shapely.get_coordinates(shapes).T))
    return np.asarray(shapely.set_coordinates(np.array(shapes, dtype=object), points))


def unwrapped(longitude: Array, near: float) -> Array:
    """The same meridians, within 180° of `near`."""
    return near + (longitude - near + 180) % 360 - 180


def _in_degrees(x: Array, y: Array) -> bool:
    # A global grid's outer edges may lie up to a degree beyond the poles.
    return bool(np.abs(x).max() <= 361 and np.abs(y).max() <= 91)


def _on_earth(text: str | None) -> pyproj.CRS | None:
    """None for a system that is unknown, local, or a GeoPackage's placeholder."""
    try:
        crs = pyproj.CRS.from_user_input(text) if text else None
    except pyproj.exceptions.CRSError:
        return None
    is_placed = crs and (crs.is_geographic or crs.is_projected) and not crs.name.lower().startswith("undefined")
    return crs if is_placed else None


def _named(given: str | None, key: str) -> pyproj.CRS | None:
    crs = _on_earth(given)
    if given and crs is None:
        raise InputError(f'{key}.crs: {given[:60]!r} is no known coordinate system; write it as in "EPSG:32749"')
    return crs
