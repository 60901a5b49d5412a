"""Reading a town from its boundary file and its water."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse.csgraph
import shapely

from wolbfem.scenario.fields import GisFile, as_gis_file
from wolbfem.support.errors import InputError
from wolbfem.towns.gis.areas import NO_AREA, as_areas, polygons_of, valid_area
from wolbfem.towns.gis.features import Features, blaming, label, read_features
from wolbfem.towns.gis.files import companion_files
from wolbfem.towns.gis.obstacles import above_ground
from wolbfem.towns.gis.projection import local_projection, transformed
from wolbfem.towns.gis.town import NOT_NEAR, Town

_FARTHEST_GAP = 100_000.0  # metres between parts of one domain: no campaign spans a wider gap
_NEGLIGIBLE = 1e-3  # of an area: what tracing and rounding leave
_NAME_LIKE = re.compile(r"nam|nom|village|neigh|barrio|bairro|district|ward|kelurahan|title|label", re.IGNORECASE)
_CODE_LIKE = re.compile(r"\d{3}|^[\d.]+$")


def read_town(
    source: GisFile, name_attribute: str | None, buffer: float, water: Path | GisFile | None, max_bytes: float
) -> Town:
    with blaming("domain.file", source.file):
        features = read_features(source.file, source.layer, source.crs, max_bytes).selected(source)
        names = np.array(_names(features, name_attribute), dtype=object)
        crs, place_notes = local_projection(features.shapes, features.crs)
        areas, area_notes = as_areas(transformed(features.shapes, features.crs, crs))
        has_area = shapely.area(areas) > 0
        if not has_area.any():
            raise InputError(NO_AREA)
        names, areas = names[has_area], areas[has_area]
        _refuse_scattered(areas, names)
    notes = [*features.notes, *(f"{source.file.name}: {note}" for note in place_notes), *area_notes]
    boundary = shapely.union_all(areas)
    if (overlap := shapely.area(areas).sum() / boundary.area - 1) > _NEGLIGIBLE:
        notes.append(f"Features overlap by {overlap:.1%} of the area, and were merged.")
    distinct = tuple(dict.fromkeys(names))
    town = Town(
        crs=crs,
        names=distinct,
        areas=np.array([shapely.union_all(areas[names == name]) for name in distinct]),
        boundary=boundary,
        outline=boundary,
        water=None,
        buffer=buffer,
        notes=tuple(notes),
        source=source,
        files=companion_files(source.file),
        max_bytes=max_bytes,
    )
    return _with_water(town, as_gis_file(water)) if water else town


def _with_water(town: Town, source: GisFile) -> Town:
    key = "domain.water"
    with blaming(key, source.file):
        features = above_ground(town.features(key, source), key, source.select)
        near = features.shapes[shapely.intersects(shapely.envelope(features.shapes), town.window)]
        # A closed line is not taken for water: in a map of coasts or rivers it is an island.
        is_polygon = shapely.get_dimensions(near) == 2
        water = shapely.union_all([valid_area(shape) for shape in near[is_polygon]])
        water = shapely.MultiPolygon(polygons_of(water.intersection(town.window)))
        if water.is_empty:
            advice = "give a river that is drawn as a line as a [[barrier]]" if (~is_polygon).any() else NOT_NEAR
            raise InputError(f"it has no polygon near the domain; {advice}")
        outline = town.boundary.difference(water)
        if outline.area < _NEGLIGIBLE * town.boundary.area:
            raise InputError(f"it covers the whole town; if it holds land too, set {key}.layer or {key}.select")
    areas = shapely.difference(town.areas, water)
    is_dry = shapely.area(areas) > _NEGLIGIBLE * shapely.area(town.areas)
    names = np.array(town.names, dtype=object)
    notes = [*features.notes, f"{key} takes {1 - outline.area / town.boundary.area:.1%} of the town's area."]
    if not is_polygon.all():
        notes.append(f"{key}: {(~is_polygon).sum()} line(s) or point(s) were dropped; only polygons are cut out.")
    if not is_dry.all():
        notes.append(f"{key} covers all of {_listed(names[~is_dry])}.")
    return replace(
        town,
        names=tuple(names[is_dry]),
        areas=areas[is_dry],
        outline=outline,
        water=water,
        notes=(*town.notes, *notes),
        files=tuple(dict.fromkeys([*town.files, *companion_files(source.file)])),
    )


def _names(features: Features, attribute: str | None) -> list[str]:
    """By default from the attribute that is called most like a name, and then has the most different words."""

    def words_in(name: str) -> int:
        labels = {label(value) for value in features.attributes[name]} - {""}
        return sum(not _CODE_LIKE.search(text) for text in labels)

    def merit(name: str) -> tuple[bool, bool, int]:
        return name.lower() == "name", bool(_NAME_LIKE.search(name)), words_in(name)

    texts = [name for name, column in features.attributes.items() if column.dtype == object and words_in(name)]
    chosen = attribute or max(texts, key=merit, default=None)
    labels = map(label, features.attribute(chosen)) if chosen else [""] * len(features.shapes)
    return [text or f"feature {number}" for number, text in enumerate(labels, 1)]


def _refuse_scattered(areas: np.ndarray, names: np.ndarray) -> None:
    parts, owner = shapely.get_parts(areas, return_index=True)
    boxes = shapely.envelope(parts)
    west, south, east, north = shapely.total_bounds(boxes)
    if np.hypot(east - west, north - south) < _FARTHEST_GAP:
        return
    near = shapely.STRtree(boxes).query(boxes, predicate="dwithin", distance=_FARTHEST_GAP)
    graph = scipy.sparse.coo_array((np.ones(near.shape[1]), tuple(near)), shape=(len(parts),) * 2)
    _, group = scipy.sparse.csgraph.connected_components(graph)
    main = group == np.bincount(group, shapely.area(parts)).argmax()
    if not main.all():
        gap = shapely.distance(shapely.multipolygons(boxes[main]), shapely.multipolygons(boxes[~main]))
        far, rest = _listed(names[owner[~main]]), _listed(names[owner[main]])
        raise InputError(f"{far} lie(s) {gap / 1000:,.0f} km from {rest}; keep one town with domain.select")


def _listed(names: np.ndarray) -> str:
    return ", ".join(map(repr, list(dict.fromkeys(names))[:8]))
