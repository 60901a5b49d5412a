"""The placemarks of a KML file. GDAL's readers lose holes and attributes, and take overlaid pictures for polygons."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
import shapely

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

_CONTAINERS = ("kml", "document", "folder")
_SKIPPED = {
    "groundoverlay": "overlaid picture(s) were skipped",
    "networklink": "link(s) to other files were not followed",
}
_MULTIPLE = {"Point": shapely.MultiPoint, "LineString": shapely.MultiLineString, "Polygon": shapely.MultiPolygon}


@dataclass(frozen=True)
class Placemark:
    shape: shapely.Geometry | None
    attributes: dict[str, str]


def read_kml(text: str, name: str) -> tuple[dict[str, list[Placemark]], list[str]]:
    """Read the placemarks by folder, and what else the file holds. `name` stands for a folder that has none."""
    root = _parsed(text)
    folders: dict[str, list[Placemark]] = {}
    for folder in root.iter():
        if folder.tag in _CONTAINERS and (placemarks := folder.findall("placemark")):
            folders.setdefault(_text(folder.find("name")) or name, []).extend(map(_placemark, placemarks))
    counts = {wording: len(list(root.iter(tag))) for tag, wording in _SKIPPED.items()}
    return folders, [f"{count} {wording}." for wording, count in counts.items() if count]


def _parsed(text: str) -> Element:
    """Parse XML with its tags in lower case, and without namespaces, which many programs declare wrongly."""

    def plain(tag: str) -> str:
        return tag.rpartition(":")[2].lower()

    def refuse_entity(*_: object) -> None:
        raise InputError("it declares XML entities, which KML does not use")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: builder.start(plain(tag), attributes)
    parser.EndElementHandler = lambda tag: builder.end(plain(tag))
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"it is damaged or truncated KML: {error}") from None
    return builder.close()


def _text(element: Element | None) -> str:
    return "" if element is None else "".join(element.itertext()).strip()


def _placemark(element: Element) -> Placemark:
    name = _text(element.find("name"))
    attributes = {"id": element.get("id", ""), "Name": name, "description": _text(element.find("description"))}
    stated = {data.get("name", ""): _text(data.find("value")) for data in element.iter("data")}
    stated |= {data.get("name", ""): _text(data) for data in element.iter("simpledata")}
    attributes |= {"Name" if key.lower() == "name" and not name else key: value for key, value in stated.items()}
    try:
        parts = list(_shapes(element))
    except InputError as error:
        raise InputError(f"placemark {name!r}: {error}") from None
    if len(parts) < 2:
        return Placemark(parts[0] if parts else None, attributes)
    is_mixed = len({part.geom_type for part in parts}) > 1
    collection = shapely.GeometryCollection if is_mixed else _MULTIPLE[parts[0].geom_type]
    return Placemark(collection(parts), attributes)


def _shapes(parent: Element) -> Iterator[shapely.Geometry]:
    for element in parent.iter():
        if element.tag == "polygon":
            yield from _polygons(element)
        elif element.tag in ("point", "linestring"):
            yield from _path(_coordinates(_text(element.find("coordinates"))))
        elif element.tag == "track":
            yield from _path(_coordinates(" ".join(",".join(_text(at).split()) for at in element.iter("coord"))))
        elif element.tag in ("placemark", "multigeometry"):
            for ring in element.findall("linearring"):
                points = _coordinates(_text(ring))
                yield from _path(np.concatenate([points, points[:1]]))


def _path(points: Array) -> Iterator[shapely.Geometry]:
    if len(points):
        yield shapely.LineString(points) if len(points) > 1 else shapely.Point(points[0])


def _polygons(element: Element) -> list[shapely.Polygon]:
    def rings(side: str) -> list[Array]:
        found = [_coordinates(_text(ring)) for ring in element.findall(f"{side}//coordinates")]
        if any(0 < len(ring) < 3 for ring in found):
            raise InputError("a ring has fewer than three points")
        return [ring for ring in found if len(ring)]

    shells, holes = rings("outerboundaryis"), rings("innerboundaryis")
    if len(shells) == 1:
        return [shapely.Polygon(shells[0], holes)]
    return [
        shapely.Polygon(shell, [hole for hole in holes if shapely.intersects_xy(shapely.Polygon(shell), *hole[0])])
        for shell in shells
    ]


def _coordinates(text: str) -> Array:
    points = []
    for entry in re.sub(r"\s*,\s*", ",", text).split():
        try:
            numbers = [float(number) for number in entry.split(",")]
        except ValueError:
            numbers = []
        if len(numbers) not in (2, 3):
            raise InputError(f"{entry[:40]!r} is not longitude,latitude or longitude,latitude,height")
        points.append(numbers[:2])
    return np.array(points).reshape(-1, 2)
