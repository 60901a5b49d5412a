"""The one way in for vector GIS files: features with their attributes and their coordinate system."""

import re
import tempfile
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyogrio.errors
import pyproj
import shapely

from wolbfem.scenario.fields import GisFile
from wolbfem.support.arrays import Mask
from wolbfem.support.errors import InputError, suggestion
from wolbfem.support.text import file_fault
from wolbfem.towns.gis.areas import valid_area
from wolbfem.towns.gis.layers import FORMATS, GUESSED_ENCODING, Layer, joined, layers_of
from wolbfem.towns.gis.projection import FAR, choose_crs, transformed, unwrapped

Preference = Literal["areas", "lines", "points"]
_OTHER_GEOMETRIES = {"areas": "Point|Line", "lines": "Point", "points": "Line|Polygon"}  # in GDAL's names
_FAILURES = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError, ValueError)
_LIST = re.compile(r"\[(.*)\]|\{(.*)\}|\(\d+:(.*)\)", re.DOTALL)  # as Python or JSON, PostGIS and GDAL write one
_LIST_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,\s][^,]*)""")
_WINDOW_POINTS = 64  # around a window, so that its sides bend with a change of coordinate system


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray
    attributes: dict[str, np.ndarray]
    crs: pyproj.CRS
    notes: tuple[str, ...]

    def attribute(self, name: str) -> np.ndarray:
        if name in self.attributes:
            return self.attributes[name]
        for known, column in self.attributes.items():
            if folded(known) == folded(name):
                return column
        raise InputError(f"it has no attribute {name!r}; {self._hint(name, self.attributes)}")

    def where(self, kept: Mask) -> "Features":
        attributes = {name: column[kept] for name, column in self.attributes.items()}
        return replace(self, shapes=self.shapes[kept], attributes=attributes)

    def with_notes(self, *notes: str) -> "Features":
        return replace(self, notes=(*self.notes, *notes))

    def matching(self, source: GisFile, key: str = "domain") -> tuple[Mask, list[str]]:
        """Which features meet all the conditions of `select` and none of `exclude`, and notes on the latter."""
        kept, notes = np.ones(len(self.shapes), dtype=bool), []
        for name, choices in source.select.items():
            has_one, faults = self._having(name, choices)
            if faults:
                raise InputError(f"{key}.select: {faults[0]}")
            kept &= has_one
        if not kept.any():
            raise InputError(f"{key}.select: no feature meets all its conditions")
        for name, choices in source.exclude.items():
            has_one, faults = self._having(name, choices)
            if faults and not has_one.any():
                raise InputError(f"{key}.exclude: {faults[0]}")
            notes += [f"{key}.exclude: {fault}" for fault in faults]
            kept &= ~has_one
        if not kept.any():
            raise InputError(f"{key}.exclude: it leaves no feature")
        return kept, notes

    def selected(self, source: GisFile, key: str = "domain") -> "Features":
        kept, notes = self.matching(source, key)
        return self.where(kept).with_notes(*notes)

    def projected(self, crs: pyproj.CRS) -> "Features":
        shapes = transformed(self.shapes, self.crs, crs)
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise InputError(f"its coordinates do not fit its coordinate system, {self.crs.name}")
        return replace(self, shapes=shapes, crs=crs)

    def around(self, window: shapely.Polygon, crs: pyproj.CRS, *, cut: bool = True) -> "Features":
        """Projected to a town's plane, which cannot hold the far side of the Earth.

        So a shape that reaches far, such as an ocean, is first cut to the window, or left whole without `cut`. It
        becomes empty if it misses the window.
        """
        shapes = transformed(self.shapes, self.crs, crs)
        reach = FAR + np.abs(window.bounds).max()
        far = np.flatnonzero(~(np.abs(shapely.bounds(shapes)).max(axis=1) < reach))
        if far.size:
            own_window = _window_in(self.crs, window, crs)
            for number in far:
                shape = self.shapes[number]
                part = shapely.Polygon()
                if shape.envelope.intersects(own_window):
                    part = (valid_area(shape) if "Polygon" in shape.geom_type else shape).intersection(own_window)
                if part.is_empty or cut:
                    dense = shapely.segmentize(part, own_window.length / _WINDOW_POINTS)
                    shapes[number] = transformed(np.array([dense]), self.crs, crs)[0]
        return replace(self, shapes=shapes, crs=crs)

    def _having(self, name: str, choices: Sequence[str]) -> tuple[Mask, list[str]]:
        """Which features have one of the choices, whole or among several values, and words on each that none has."""
        labels = [{label(entry), *values_in(entry)} for entry in self.attribute(name)]
        known, wanted = set[str]().union(*labels), set(map(folded, choices))
        found = {text for text in known if folded(text) in wanted}
        faults = [
            f"no feature has {name} = {choice!r}; {self._hint(choice, sorted(known))}"
            for choice in choices
            if folded(choice) not in map(folded, found)
        ]
        return np.array([not found.isdisjoint(own) for own in labels], dtype=bool), faults

    def _hint(self, word: str, known: Iterable[str]) -> str:
        guesses = [note for note in self.notes if GUESSED_ENCODING in note]
        return " ".join([suggestion(word, known), *(f"({note})" for note in guesses)])


def read_features(
    path: Path,
    layer: str | None,
    crs: str | None,
    max_bytes: float,
    *,
    key: str = "domain",
    prefer: Preference = "areas",
    domain_crs: str | None = None,
) -> Features:
    """`crs`, or else `domain_crs`, is for a file that states none. Errors name `key`.layer and `key`.crs."""
    if fault := file_fault(path, max_bytes):
        raise InputError(fault)
    with tempfile.TemporaryDirectory(prefix="wolbfem-") as scratch, warnings.catch_warnings(action="ignore"):
        try:
            chosen, notes = _chosen(layers_of(path, Path(scratch), max_bytes), layer, prefer, key)
            records = joined([each.read() for each in chosen])
        except InputError:
            raise
        except _FAILURES as error:
            reason = re.sub(rf"'?\S*{re.escape(scratch)}\S*|;? ?It might help to specify.*", "", str(error))
            raise InputError(f"it cannot be read as {FORMATS}: {reason[:200].strip()}") from None
    present = ~(shapely.is_missing(records.shapes) | shapely.is_empty(records.shapes))
    if not present.any():
        raise InputError("it holds no shapes")
    points = shapely.get_coordinates(records.shapes)
    if not np.isfinite(points).all():
        raise InputError("it has coordinates that are not finite numbers")
    system, crs_notes = choose_crs(records.crs, crs, domain_crs, points, key, records.degrees_by_default)
    notes = [f"{path.name}: {note}" for note in (*notes, *records.notes, *crs_notes)]
    if not present.all():
        notes.append(f"{(~present).sum()} feature(s) of {path.name} have no shape that can be read, and were dropped.")
    return Features(records.shapes, records.attributes, system, tuple(notes)).where(present)


def label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else format(value, ".15g")
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())


def values_in(entry: Any) -> list[str]:
    """The labels of an attribute that may hold several: as a list, as the text of one, or joined by semicolons."""
    if isinstance(entry, list | np.ndarray):
        items = list(entry)
    elif listed := _LIST.fullmatch(label(entry)):
        items = ["".join(groups) for groups in _LIST_ITEM.findall("".join(listed.groups("")))]
    else:
        items = [entry]
    return [part.strip() for item in items for part in label(item).split(";")]


@contextmanager
def blaming(key: str, path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {path}: {error}") from None


def folded(text: str) -> str:
    """The same for texts that differ only in case, in how accents are stored, or as 7 and 7.0 do."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", label(text).casefold())


def _chosen(layers: list[Layer], wanted: str | None, prefer: Preference, key: str) -> tuple[list[Layer], list[str]]:
    if not layers:
        raise InputError("it holds no shapes")
    if wanted:
        exact = [layer for layer in layers if layer.name == wanted]
        if alike := exact or [layer for layer in layers if folded(layer.name) == folded(wanted)]:
            return alike[:1], []
        hint = suggestion(wanted, [layer.name for layer in layers])
        raise InputError(f"{key}.layer: it has no layer {wanted!r}; {hint}")
    readable = [layer for layer in layers if layer.geometry] or layers[:1]
    fitting = [layer for layer in readable if not re.search(_OTHER_GEOMETRIES[prefer], layer.geometry)] or readable
    names = ", ".join(layer.name for layer in fitting)
    if len({layer.kml_file or layer.name for layer in fitting}) > 1:
        raise InputError(f"it has several layers; set {key}.layer to one of {names}")
    others = ", ".join(layer.name for layer in layers if layer not in fitting)
    return fitting, [f"The layer {names} was read, and not {others}; {key}.layer chooses."] if others else []


def _window_in(target: pyproj.CRS, window: shapely.Polygon, crs: pyproj.CRS) -> shapely.Geometry:
    """In degrees it is there three times, 360° apart, for the date line and for files that run from 0 to 360°."""
    ring = shapely.segmentize(window.exterior, window.length / _WINDOW_POINTS)
    points = shapely.get_coordinates(transformed(np.array([ring]), crs, target))
    if not np.isfinite(points).all():
        return shapely.Polygon()
    if target.is_projected:
        return shapely.MultiPoint(points).envelope
    points[:, 0] = unwrapped(points[:, 0], points[0, 0])
    return shapely.MultiPolygon([shapely.Polygon(points + np.array([turn, 0])) for turn in (-360, 0, 360)])
