"""Tables as GIS files of points: each point is a row, and its attributes are the columns."""

import json
import re
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from wolbfem.scenario.columns import LATITUDE, LONGITUDE, column_name
from wolbfem.support.errors import InputError
from wolbfem.support.text import decode
from wolbfem.towns.tables.sheet import Cell, Sheet, as_cell

# GDAL picks its driver by content, and some drivers follow links to other sources. So it is handed only files that
# begin as a GeoPackage, a Shapefile or FlatGeobuf does. Text never reaches it.
BINARY_HEADS = (b"SQLite format 3", b"\x00\x00\x27\x0a", b"fgb\x03")
HEAD_BYTES = 16
_KML = re.compile(r"\s*(<\?xml[^>]*\?>)?\s*(?:<!--(?:(?!-->).)*+-->\s*)*+<(\w+:)?kml\b", re.DOTALL)
_PLACE_COLUMNS = ("x", "y", "z", *LONGITUDE, *LATITUDE)

Point = tuple[float, float] | None  # None for a feature that is no single point


def is_gis_text(text: str) -> bool:
    return text.lstrip().startswith("{") or bool(_KML.match(text))


def sheets_of_text(text: str) -> list[Sheet]:
    return [_kml_sheet(text) if _KML.match(text) else _geojson_sheet(text)]


def sheets_of_archive(path: Path, archive: zipfile.ZipFile) -> list[Sheet]:
    """Return the sheets of a KMZ file, or of a zipped Shapefile or GeoPackage."""
    sheets = []
    for name in archive.namelist():
        if name.lower().endswith(".kml") and not name.startswith("__MACOSX"):
            sheets.append(_kml_sheet(decode(archive.read(name)), name))
        elif name.lower().endswith((".shp", ".gpkg")):
            with archive.open(name) as member:
                if member.read(HEAD_BYTES).startswith(BINARY_HEADS):
                    sheets += sheets_of_source(f"/vsizip/{{{path}}}/{name}")
    if not sheets:
        raise InputError("it is an archive with no Shapefile, GeoPackage or KML; unpack it, or save it as CSV or XLSX")
    return sheets


def sheets_of_source(source: str) -> list[Sheet]:
    """One for each layer."""
    import pyogrio
    import shapely

    failures = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError)
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = pyogrio.list_layers(source)
            return [_layer_sheet(source, index, name) for index, (name, kind) in enumerate(layers) if kind]
    except (*failures, UnicodeError) as error:
        reason = re.sub(r"'/vsi[^']*'|;? ?It might help to specify.*", "", str(error)).strip()
        raise InputError(f"it cannot be read as a GIS file of points: {reason[:200]}") from None


def _layer_sheet(source: str, index: int, name: str) -> Sheet:
    import pyogrio.raw
    import shapely

    about, _, shapes, columns = pyogrio.raw.read(source, layer=index, force_2d=True, datetime_as_string=True)
    points = list(map(_single_point, shapely.from_wkb(shapes)))
    attributes = {field: column.tolist() for field, column in zip(about["fields"], columns, strict=True)}
    return _sheet(name, points, attributes, about["crs"])


def _single_point(shape: Any) -> Point:
    import shapely

    coordinates = shapely.get_coordinates(shape).tolist()
    return tuple(coordinates[0]) if len(coordinates) == 1 else None


def _kml_sheet(text: str, name: str = "") -> Sheet:
    """Return the placemarks of all the folders as one table."""
    from wolbfem.scenario.kml import read_kml

    folders, skipped = read_kml(text.strip(), name)
    placemarks = [placemark for folder in folders.values() for placemark in folder]
    titles: dict[str, str] = {}  # folders may spell an attribute in different ways
    records = [
        {titles.setdefault(column_name(title), title): value for title, value in placemark.attributes.items()}
        for placemark in placemarks
    ]
    attributes = {title: [record.get(title) for record in records] for title in titles.values()}
    points = [_single_point(placemark.shape) for placemark in placemarks]
    return replace(_sheet(name, points, attributes, "EPSG:4326"), notes=tuple(skipped))


def _geojson_sheet(text: str) -> Sheet:
    try:
        document = json.loads(text)
        features = [document] if document["type"] == "Feature" else document["features"]
        points = [_geojson_point(feature.get("geometry") or {}) for feature in features]
        records = [feature.get("properties") or {} for feature in features]
        names = dict.fromkeys(name for record in records for name in record)
        attributes = {name: [record.get(name) for record in records] for name in names}
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError):
        raise InputError("it is not a GeoJSON collection of points; save it as that, or as CSV") from None
    return _sheet("", points, attributes, crs)


def _geojson_point(geometry: Mapping[str, Any]) -> Point:
    try:
        coordinates = geometry["coordinates"]
        if geometry["type"] == "MultiPoint":
            (coordinates,) = coordinates
        return float(coordinates[0]), float(coordinates[1])
    except (LookupError, TypeError, ValueError):  # a line, a polygon, or no numbers
        return None


def _sheet(name: str, points: list[Point], attributes: Mapping[str, list[Any]], crs: str | None) -> Sheet:
    """The header is row 0, so that features count from 1 as in an attribute table."""
    import pyproj

    notes = () if crs or not name else ("it states no coordinate system, and was read as longitudes and latitudes.",)
    try:
        to_degrees = pyproj.Transformer.from_crs(crs or "EPSG:4326", "EPSG:4326", always_xy=True).transform
    except pyproj.exceptions.ProjError:
        raise InputError(f"its coordinate system, {str(crs)[:60]!r}, gives no longitudes and latitudes") from None
    # Attributes that repeat the coordinates go stale when a point is moved.
    kept = {field: column for field, column in attributes.items() if field.strip().lower() not in _PLACE_COLUMNS}
    rows: list[list[Cell]] = [["longitude", "latitude", *kept]]
    for index, point in enumerate(points):
        place = to_degrees(*point) if point else ("no single point", "no single point")
        rows.append([*place, *(as_cell(column[index]) for column in kept.values())])
    return Sheet(rows, name=name, first_row=0, notes=notes)
