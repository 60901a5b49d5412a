"""The numbers of a GIS file or a GeoTIFF, as a value in each cell of a town's mesh."""

import re
from dataclasses import dataclass

import numpy as np
import shapely

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.scenario.fields import DataFile, GisFile
from wolbfem.scenario.formula import DECIMAL_COMMA
from wolbfem.scenario.values import Range
from wolbfem.support.arrays import Array, Mask
from wolbfem.support.errors import InputError
from wolbfem.towns.gis.areas import Geometry, as_areas
from wolbfem.towns.gis.features import Features, blaming
from wolbfem.towns.gis.overlay import (
    GRAZE,
    Pieces,
    buffer_cells,
    catchments,
    covered_shares,
    shared_areas,
    whole_cells,
)
from wolbfem.towns.gis.raster import open_band
from wolbfem.towns.gis.town import NOT_NEAR, Town
from wolbfem.towns.tables.by_neighbourhood import read_by_neighbourhood

_BLANKS = ("", "na", "n/a", "null", "nan")
_LARGEST_VALUE = 1e15  # beyond any real count or density: it marks no data
_NO_DATA_MARK = -1.0  # and lower numbers; resampling leaves smaller negative ones, which a cell's mean removes
_NOTED_SHARE = 0.005  # smaller gaps and overlaps come from tracing
_ON_BOUNDARY = 0.5  # metres: more than projecting a side of the boundary moves it
_KNOWN_IN_BUFFER = 0.5  # of the town's share with data: coarse pixels at its edge spill less than this
_LEAST_DRY_SHARE = 0.01  # of a polygon: less is a shore that two maps draw differently


@dataclass(frozen=True)
class Samples:
    """What a file gives for each cell."""

    density: Array  # a count over the cell's area, or a density's mean where it has data
    known: Array  # the share of the cell that has data
    notes: list[str]


def data_in_cells(
    town: Town, key: str, data: DataFile, allowed: Range, mesh: CellMesh, excluded: Geometry | None = None
) -> tuple[Array, list[str]]:
    """With `excluded`, each value is that of the rest of its cell."""
    with blaming(key, data.file or town.source.file):
        pieces = catchments(mesh, town.boundary) if data.kind == "count" else whole_cells(mesh)
        cell_areas = mesh.cell_measures()
        if excluded is not None:
            pieces, cell_areas = pieces.without(excluded), cell_areas * (1 - covered_shares(mesh, excluded))
        sample = _vector_samples if data.attribute or data.is_table else _raster_samples
        samples = sample(town, key, data, _data_range(allowed), pieces, cell_areas)
        if not samples.known.any():
            raise InputError(f"it has no data anywhere in the domain; {NOT_NEAR}")
        values, notes = _filled(key, data, samples, mesh, cell_areas)
        _refuse_outside(values, _or_zero(key, allowed))
    return values, samples.notes + notes


def neighbourhood_means(town: Town, by_zone: Array, mesh: CellMesh, excluded: Geometry) -> Array:
    """The value of each cell's zone; but where `excluded` takes part of a cell, the mean on the rest."""
    shared = shared_areas(whole_cells(mesh).without(excluded), town.areas)
    covered = shared.sum(axis=1)
    is_cut = (covered_shares(mesh, excluded) > 0) & (covered > 0)
    return np.where(is_cut, _ratio(shared @ by_zone[: len(town.areas)], covered), by_zone[mesh.zone_of_cell])


def _or_zero(key: str, allowed: Range) -> Range:
    """A capacity of 0 is ordinary in data, and is raised to a floor later."""
    if not key.endswith("capacity"):
        return allowed
    return Range(allowed.wording, lambda values: allowed.holds(values) | (values == 0))


def _data_range(allowed: Range) -> Range:
    """For single polygons and pixels, before they are averaged: a mean could hide an undeclared no-data value."""
    may_be_negative = bool(allowed.holds(np.float64(-1)))
    wording = "a finite number" if may_be_negative else "0 or more"
    return Range(
        wording, lambda values: (np.abs(values) < _LARGEST_VALUE) & (may_be_negative | (values > _NO_DATA_MARK))
    )


def _refuse_outside(values: Array, allowed: Range) -> None:
    if (wrong := values[~allowed.holds(values)]).size:
        raise InputError(f"it holds {wrong[0]:.6g}, but must be {allowed.wording}; is a no-data value undeclared?")


def _raster_samples(town: Town, key: str, data: DataFile, allowed: Range, pieces: Pieces, cell_areas: Array) -> Samples:
    refused: list[float] = []

    def integrands(values: Array) -> list[Array]:
        is_good = allowed.holds(values)
        is_bad = ~is_good & np.isfinite(values)
        refused.extend(values[is_bad][:1])
        return [np.where(is_good, values, 0.0), is_good, is_bad]

    with open_band(data.file or town.source.file, data.band, data.crs, town.source.crs, key, town.max_bytes) as band:
        if data.layer or data.select or data.exclude:
            raise InputError(f"a GeoTIFF has no layers or features to select; {key}.band chooses among its bands")
        pixels, total, known, bad = map(pieces.by_cell, band.integrals(pieces.polygons, town.crs, integrands))
    if (bad > GRAZE * pixels).any():
        _refuse_outside(np.array(refused), allowed)
    density = _ratio(total, cell_areas) if data.kind == "count" else _ratio(total, known)
    return Samples(density, _ratio(known, pixels).clip(0, 1), list(band.notes))


def _vector_samples(town: Town, key: str, data: DataFile, allowed: Range, pieces: Pieces, cell_areas: Array) -> Samples:
    shapes, numbers, reading_notes = _shapes_and_numbers(town, key, data)
    has_number, notes = np.isfinite(numbers) & ~shapely.is_empty(shapes), []
    shapes, numbers = shapes[has_number], numbers[has_number]
    is_point, is_count = shapely.get_dimensions(shapes) == 0, data.kind == "count"
    if is_point.any() and is_point.all() and not is_count:
        raise InputError(f'its numbers are at points, which have no density; for counts, set {key}.kind = "count"')
    is_point &= is_count

    areas, area_notes = as_areas(shapes[~is_point])
    shared = shared_areas(pieces, areas)
    covered, piece_areas = shared.sum(axis=1), pieces.by_cell(shapely.area(pieces.polygons))
    if is_count and town.water is not None:
        areas = _dry_parts(areas, town.water)
        shared = shared_areas(pieces, areas)
    in_domain = shared.sum(axis=0) > GRAZE * cell_areas.mean()
    by_area = np.where(in_domain, numbers[~is_point], 0.0)
    _refuse_outside(np.concatenate([by_area, numbers[is_point]]), allowed)
    known = _ratio(covered, piece_areas).clip(0, 1)
    if (overlap := (covered - piece_areas).clip(0).sum() / piece_areas.sum()) > _NOTED_SHARE:
        effect = "their counts add up" if is_count else "their mean is used"
        notes.append(f"its polygons overlap by {overlap:.1%} of the domain, and {effect} there; {key}.select chooses.")
    if is_count:
        density = _ratio(shared @ _ratio(by_area, shapely.area(areas)), cell_areas)
    else:
        density = _ratio(shared @ by_area, covered)
    if is_point.any():
        if density.any():
            notes.append(f"it has counts in polygons and at points, and both are added; {key}.select chooses.")
        at_points = _point_samples(shapes[is_point], numbers[is_point], town.boundary, pieces, cell_areas)
        density, known, notes = density + at_points.density, np.maximum(known, at_points.known), notes + at_points.notes
    return Samples(density, known, [*reading_notes, *(f"{key}: {note}" for note in notes + area_notes)])


def _shapes_and_numbers(town: Town, key: str, data: DataFile) -> tuple[np.ndarray, Array, list[str]]:
    """Read a GIS file's shapes with their numbers, or a table's numbers for the neighbourhoods. Also give notes."""
    if data.file and data.is_table:
        return town.areas, *read_by_neighbourhood(key, data.file, data.attribute, town.names, town.max_bytes)
    features, notes = _data_features(town, key, data)
    column = features.attribute(data.attribute or "")
    if doubtful := _doubtful_number(column):
        notes.append(f"{doubtful!r} was read as {float(doubtful):g}. If its point marks thousands, remove it.")
    return features.shapes, _numbers_in(column), [*features.notes, *(f"{key}: {note}" for note in notes)]


def _data_features(town: Town, key: str, data: DataFile) -> tuple[Features, list[str]]:
    """Data from the boundary's own layer follow the domain's choice of features, unless they `select` their own."""
    own, path, is_count = town.source, data.file or town.source.file, data.kind == "count"
    is_own_layer = town.is_own_file(path) and data.layer in (None, own.layer)
    layer = own.layer if is_own_layer else data.layer
    source = GisFile.named_in(data, file=path, layer=layer)
    follows_domain = is_own_layer and not data.select and (own.select or own.exclude)
    read = GisFile.named_in(source, exclude={}) if follows_domain else source
    features = town.features(key, read, cut=not is_count)  # a count belongs to its whole polygon
    if not follows_domain:
        return features, []
    kept = features.matching(own)[0][features.matching(source, key)[0]]
    features = features.selected(source, key)
    if not np.isfinite(_numbers_in(features.attribute(data.attribute or "")[kept])).any():
        return features, ["the features of domain.select have no numbers, so the file's other features were used."]
    if not is_count:  # the town's neighbours have the densities for its buffer
        areas = as_areas(features.shapes)[0]
        kept |= shapely.area(shapely.intersection(areas, town.boundary)) < _NOTED_SHARE * shapely.area(areas)
    return features.where(kept), []


def _dry_parts(areas: np.ndarray, water: Geometry) -> np.ndarray:
    """People live on the dry part of a polygon, if it has one."""
    shapely.prepare(water)
    wet, dry = shapely.intersects(water, areas), areas.copy()
    dry[wet] = shapely.difference(areas[wet], water)
    return np.where(shapely.area(dry) > _LEAST_DRY_SHARE * shapely.area(areas), dry, areas)


def _point_samples(shapes: np.ndarray, counts: Array, boundary: Geometry, pieces: Pieces, cell_areas: Array) -> Samples:
    """The points of one feature share its count."""
    points, feature = shapely.get_parts(shapes, return_index=True)
    counts = (counts / np.bincount(feature))[feature]
    shapely.prepare(boundary)
    in_town = shapely.dwithin(boundary, points, _ON_BOUNDARY)
    by_cell, known = np.zeros(pieces.cell_count), np.zeros(pieces.cell_count)
    for among, wanted in ((pieces.in_town, in_town), (~pieces.in_town, ~in_town)):
        tree, cells = shapely.STRtree(pieces.polygons[among]), pieces.cell[among]
        point, piece = tree.query_nearest(points[wanted], max_distance=2 * _ON_BOUNDARY, all_matches=False)
        np.add.at(by_cell, cells[piece], counts[wanted][point])
        known[cells] = len(point) > 0  # between points, the count is known to be 0
    notes = [] if in_town.all() else [f"{(~in_town).sum()} of its point(s) lie outside the town."]
    return Samples(_ratio(by_cell, cell_areas), known, notes)


def _numbers_in(column: np.ndarray) -> Array:
    """An attribute as numbers, with NaN for blanks. Spreadsheets often store them as text."""
    values = np.full(len(column), np.nan)
    for i, entry in enumerate(column):
        if entry is not None and str(entry).strip().lower() not in _BLANKS:
            try:
                values[i] = float(entry)
            except (TypeError, ValueError):
                hint = f"; {DECIMAL_COMMA}" if "," in str(entry) else ""
                raise InputError(f"its attribute holds {str(entry)[:40]!r}, which is no number{hint}") from None
    return values


def _doubtful_number(column: np.ndarray) -> str | None:
    """A text such as "3.000", if every point in the attribute could be a separator of thousands."""
    pointed = [entry.strip() for entry in column if isinstance(entry, str) and "." in entry]
    return pointed[0] if pointed and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) for text in pointed) else None


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def _filled(key: str, data: DataFile, samples: Samples, mesh: CellMesh, cell_areas: Array) -> tuple[Array, list[str]]:
    """Without data there are no people, release or infection; but a parameter goes on as it is nearby."""
    density, known, is_count = samples.density * data.factor, samples.known, data.kind == "count"
    in_buffer = buffer_cells(mesh)
    known_in_town = np.average(known[~in_buffer], weights=cell_areas[~in_buffer])
    goes_on = data.missing is None and key.startswith("model.") and not key.endswith("initial_infected")
    notes = []
    if goes_on and not (is_count and key.endswith("capacity")):
        means = _ratio(density, known) if is_count else density
        values, used = _nearest(means, known > GRAZE, mesh), "the nearest value"
    else:
        missing = data.missing or 0.0
        values, used = (density if is_count else known * density) + (1 - known) * missing, f"{missing:g}"
        # Counts that were cut to the town would leave the buffer empty: the wall that it is meant to remove.
        if goes_on and in_buffer.any() and known[in_buffer].mean() < _KNOWN_IN_BUFFER * known_in_town:
            values += in_buffer * (1 - known) * _nearest(values, ~in_buffer, mesh)
            notes.append(f"{key} has few data in the buffer, which takes the town's nearest value where it has none.")
    if 1 - known_in_town > _NOTED_SHARE:
        notes.append(f"{key} has no data on {1 - known_in_town:.1%} of the domain; {used} is used there.")
    return values, notes


def _nearest(values: Array, has_data: Mask, mesh: CellMesh) -> Array:
    from scipy.spatial import cKDTree

    centres = mesh.points[mesh.cells].mean(axis=1)
    return np.asarray(values[has_data][cKDTree(centres[has_data]).query(centres)[1]])
