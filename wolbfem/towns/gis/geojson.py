"""Maps in JSON. GeoJSON is made regular for GDAL, which would skip a malformed feature without a word."""

import json
import math
from dataclasses import dataclass
from typing import Any

from wolbfem.support.errors import InputError, suggestion

# How many lists deep the numbers lie.
_DEPTHS = {"Point": 1, "MultiPoint": 2, "LineString": 2, "MultiLineString": 3, "Polygon": 3, "MultiPolygon": 4}
_GEOMETRIES = (*_DEPTHS, "GeometryCollection")
_KINDS = {kind.casefold(): kind for kind in (*_GEOMETRIES, "Feature", "FeatureCollection")}
_ESRI_KEYS = {"geometryType", "spatialReference", "fieldAliases", "fields"}
_CUT_SHORT = "The server that wrote it says that it left features out. Export it again, whole."


@dataclass(frozen=True)
class JsonMap:
    driver: str  # the only one of GDAL's that may open it: others follow links to remote sources
    text: str
    name: str | None = None
    crs: str | None = None  # of GeoJSON; the other drivers find their own
    notes: tuple[str, ...] = ()


def json_map(text: str) -> JsonMap | None:
    """None for JSON that is not GeoJSON, TopoJSON or Esri's."""
    try:
        tree = json.loads(text, strict=False)
        tree = {"type": "FeatureCollection", "features": tree} if isinstance(tree, list) else tree
        crs = _stated_crs(tree.pop("crs", None))
        notes = (_CUT_SHORT,) if _is_cut_short(tree) else ()
        if str(tree.get("type")).lower() == "topology":
            return JsonMap("TopoJSON", json.dumps(tree), crs=crs)
        if not _kind(tree) and "features" in tree and (tree.keys() & _ESRI_KEYS or '"rings"' in text):
            return JsonMap("ESRIJSON", json.dumps(tree), notes=notes)
        if not (_kind(tree) or "features" in tree):
            return None
        features = tree.get("features") if _kind(tree) in ("FeatureCollection", None) else [tree]
        if not isinstance(features, list):
            raise InputError("it has no list of `features`")
        regular = [_feature(feature, number) for number, feature in enumerate(features, 1)]
        name = tree["name"] if isinstance(tree.get("name"), str) else None
        return JsonMap("GeoJSON", json.dumps({"type": "FeatureCollection", "features": regular}), name, crs, notes)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"it is damaged or truncated JSON: {error}") from None


def _stated_crs(member: Any) -> str | None:
    """A system that is given as a link counts as not stated."""
    if not isinstance(member, dict):
        return member if isinstance(member, str) else None
    properties = member.get("properties")
    if not isinstance(properties, dict):
        return None
    stated = f"EPSG:{properties['code']}" if "code" in properties else properties.get("name", properties.get("urn"))
    return stated if isinstance(stated, str) else None


def _is_cut_short(tree: dict[str, Any]) -> bool:
    """ArcGIS servers send one page of features, and mark that there are more."""
    return any(isinstance(node, dict) and node.get("exceededTransferLimit") for node in (tree, tree.get("properties")))


def _kind(node: Any) -> str | None:
    return _KINDS.get(str(node.get("type")).strip().casefold()) if isinstance(node, dict) else None


def _feature(node: Any, number: int) -> dict[str, Any]:
    try:
        if isinstance(node, dict) and ("geometry" in node or _kind(node) == "Feature"):
            return node | {"type": "Feature", "geometry": node.get("geometry") and _geometry(node["geometry"])}
        return {"type": "Feature", "geometry": _geometry(node)}
    except InputError as error:
        raise InputError(f"feature {number}: {error}") from None


def _geometry(node: Any) -> dict[str, Any]:
    kind = _kind(node)
    if kind == "GeometryCollection" and isinstance(node.get("geometries"), list):
        return {"type": kind, "geometries": [_geometry(part) for part in node["geometries"]]}
    if kind not in _DEPTHS:
        stated = str(node.get("type") if isinstance(node, dict) else node)[:40]
        raise InputError(f"{stated!r} is no kind of geometry; {suggestion(stated, _DEPTHS)}")
    return {"type": kind, "coordinates": _coordinates(node.get("coordinates"), _DEPTHS[kind], kind)}


def _coordinates(node: Any, depth: int, kind: str) -> list[Any]:
    is_list = isinstance(node, list)
    is_bad_point = is_list and depth == 1 and node and (len(node) < 2 or isinstance(node[0], list))
    if not is_list or is_bad_point:
        raise InputError(f"the coordinates of a {kind} must be pairs of numbers, {_DEPTHS[kind]} list(s) deep")
    if depth == 1:
        return [_number(value) for value in node[:2]]
    return [_coordinates(inner, depth - 1, kind) for inner in node]


def _number(value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"the coordinate {json.dumps(value)[:40]} is not a finite number with a decimal point")
