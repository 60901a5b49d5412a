"""The layers of a vector file of any format. A file is known by its content, and GDAL opens only checked ones."""

import codecs
import functools
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.errors
import pyogrio.raw
import shapely

from wolbfem.scenario.kml import Placemark, read_kml
from wolbfem.support.errors import InputError
from wolbfem.support.text import decode, encoding_of
from wolbfem.towns.gis.files import SHAPEFILE_COMPANIONS, companion_files, unpacked_maps
from wolbfem.towns.gis.geojson import json_map

FORMATS = "GeoJSON, Shapefile, GeoPackage or KML"
GUESSED_ENCODING = "Its text is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8"
_SHAPEFILE_HEAD = b"\x00\x00\x27\x0a"
_OTHER_BINARY_HEADS = (b"SQLite format 3", b"fgb")
_BYTES = "ISO-8859-1"  # maps bytes to characters one to one, so that text can be decoded here
_CODE_PAGE_AT = 29  # the byte of a .dbf that names its code page
_DEFAULT_CODE_PAGES = (b"", b"\x00", b"\x57")  # what programs write there whatever the text is


@dataclass(frozen=True)
class Records:
    """A layer as the file holds it."""

    shapes: np.ndarray
    attributes: dict[str, np.ndarray]
    crs: str | None
    notes: tuple[str, ...] = ()
    degrees_by_default: bool = False  # the format says that coordinates are WGS84 unless stated


@dataclass(frozen=True)
class Layer:
    name: str
    geometry: str  # GDAL's name for its kind of shape, such as "MultiPolygon" or "Unknown"; empty if it is unreadable
    read: Callable[[], Records]
    kml_file: Path | None = None  # the folders of one KML file are one map


def layers_of(path: Path, scratch: Path, max_bytes: float) -> list[Layer]:
    """They can be read while the folder `scratch` exists."""
    if _head(path).startswith(b"PK"):
        return _archive_layers(path, scratch, max_bytes)
    if (layers := _file_layers(path, path.stem, scratch)) is not None:
        return layers
    if path.suffix.lower() in SHAPEFILE_COMPANIONS:
        raise InputError(f"it is part of a Shapefile; name {path.stem}.shp instead")
    if path.suffix.lower() in (".tif", ".tiff"):
        raise InputError(f"it is a raster, but shapes are needed here, as {FORMATS}")
    raise InputError(f"it is not {FORMATS}; it begins with {_head(path).decode(errors='replace')!r}")


def joined(parts: Sequence[Records]) -> Records:
    """An attribute is blank in the parts that lack it."""
    if len(parts) == 1:
        return parts[0]
    attributes = {
        name: np.concatenate([part.attributes.get(name, np.full(len(part.shapes), None)) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part.attributes)
    }
    return replace(parts[0], shapes=np.concatenate([part.shapes for part in parts]), attributes=attributes)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _archive_layers(path: Path, scratch: Path, max_bytes: float, is_nested: bool = False) -> list[Layer]:
    members, found = unpacked_maps(path, Path(tempfile.mkdtemp(dir=scratch)), max_bytes), []
    for stem, member in members.items():
        try:
            if _head(member).startswith(b"PK") and not is_nested:
                inner = _archive_layers(member, scratch, max_bytes / len(members), is_nested=True)
            else:
                inner = _file_layers(member, Path(stem).name, scratch) or []
        except InputError as error:
            fault = InputError(f"{stem}{member.suffix}: {error}")
            if member.suffix not in (".json", ".zip"):  # those need not be maps at all
                raise fault from None
            inner = [Layer(Path(stem).name, "", functools.partial(_raise, fault))]
        found += [(stem, layer) for layer in inner]
    names = [layer.name for _, layer in found]
    layers = []
    for stem, layer in found:
        if names.count(layer.name) > 1:
            layer = replace(layer, name=stem if Path(stem).name == layer.name else f"{stem}/{layer.name}")
        layers.append(layer)
    return layers


def _raise(fault: InputError) -> Records:
    raise fault


def _file_layers(path: Path, name: str, scratch: Path) -> list[Layer] | None:
    """None if it is no map. GDAL gets plain paths in `scratch`, since it takes some characters for syntax."""
    head, folder = _head(path), Path(tempfile.mkdtemp(dir=scratch))
    if head.startswith(_SHAPEFILE_HEAD):
        return _shapefile_layers(path, name, folder)
    if head.startswith(_OTHER_BINARY_HEADS):
        link = folder / f"map{path.suffix.lower()}"
        link.symlink_to(path.resolve())
        return _gdal_layers(str(link))
    data = path.read_bytes()
    text, notes = decode(data).strip(), () if encoding_of(data) else (f"{GUESSED_ENCODING}.",)
    if text.startswith("<") and re.search(r"<(\w+:)?(kml|Placemark)\b", text):
        folders, skipped = read_kml(text, name)
        if skipped and not folders:
            raise InputError(f"it holds no shapes: {' '.join(skipped)}")
        return [
            Layer(title, "Unknown", functools.partial(_kml_records, placemarks, (*notes, *skipped)), path)
            for title, placemarks in folders.items()
        ]
    return _json_layers(text, name, folder, notes) if text.startswith(("{", "[")) else None


def _gdal_layers(source: str) -> list[Layer]:
    return [
        Layer(str(name), geometry, functools.partial(_gdal_records, source, number))
        for number, (name, geometry) in enumerate(pyogrio.list_layers(source))
        if geometry
    ]


def _gdal_records(source: str, layer: int = 0, encoding: str | None = None) -> Records:
    try:
        about, _, shapes, columns = pyogrio.raw.read(source, layer=layer, force_2d=True, encoding=encoding)
    except UnicodeDecodeError:
        return replace(_decoded(_gdal_records(source, layer, _BYTES), "cp1252"), notes=(f"{GUESSED_ENCODING}.",))
    if shapes is None:
        raise InputError("it holds no shapes")
    attributes = dict(zip(about["fields"], columns, strict=True))
    return Records(shapely.from_wkb(shapes, on_invalid="fix"), attributes, about["crs"])


def _kml_records(placemarks: Sequence[Placemark], notes: tuple[str, ...]) -> Records:
    attributes = {
        name: np.array([placemark.attributes.get(name) for placemark in placemarks], dtype=object)
        for name in dict.fromkeys(name for placemark in placemarks for name in placemark.attributes)
    }
    shapes = np.array([placemark.shape for placemark in placemarks], dtype=object)
    return Records(shapes, attributes, None, notes, degrees_by_default=True)


def _json_layers(text: str, name: str, folder: Path, notes: tuple[str, ...]) -> list[Layer] | None:
    found = json_map(text)
    if found is None:
        return None
    (folder / "map.json").write_text(found.text, encoding="ascii")

    def records(layer: Layer) -> Records:
        read = layer.read()
        # GDAL reports WGS84 for GeoJSON that states nothing.
        crs = read.crs if found.driver == "ESRIJSON" else found.crs
        return replace(read, crs=crs, notes=(*notes, *found.notes), degrees_by_default=True)

    return [
        Layer(
            layer.name if found.driver == "TopoJSON" else found.name or name,
            layer.geometry,
            functools.partial(records, layer),
        )
        for layer in _gdal_layers(f"{found.driver}:{folder / 'map.json'}")
    ]


def _shapefile_layers(path: Path, name: str, folder: Path) -> list[Layer]:
    shapes, *companions = companion_files(path)
    (folder / "map.shp").symlink_to(shapes.resolve())
    for suffix, file in {file.suffix.lower(): file for file in companions}.items():
        (folder / f"map{suffix}").symlink_to(file.resolve())
    if not (folder / "map.shx").exists():
        raise InputError(f"{name}.shx is missing; a Shapefile is several files, which must stay together")
    read = functools.partial(_shapefile_records, folder / "map.shp")
    return [Layer(name, layer.geometry, read) for layer in _gdal_layers(str(folder / "map.shp"))]


def _shapefile_records(path: Path) -> Records:
    table = path.with_suffix(".dbf")
    if not table.exists():
        return replace(_gdal_records(str(path)), notes=("It has no .dbf beside it, so no names or attributes.",))
    raw = _gdal_records(str(path), encoding=_BYTES)
    texts = [*raw.attributes, *(text for column in raw.attributes.values() for text in column if isinstance(text, str))]
    declaration = path.with_suffix(".cpg")
    declared = declaration.read_text("latin-1").strip().lower() if declaration.exists() else ""
    is_utf8 = _is_utf8([text.encode("latin-1") for text in texts])
    if declared not in ("", "utf-8", "utf8", "65001"):
        return _gdal_records(str(path))
    if is_utf8:
        return _decoded(raw, "utf-8")
    if not declared and _head(table)[_CODE_PAGE_AT : _CODE_PAGE_AT + 1] not in _DEFAULT_CODE_PAGES:
        return _gdal_records(str(path))
    return replace(_decoded(raw, "cp1252"), notes=(f"{GUESSED_ENCODING}, or name its encoding in a .cpg file.",))


def _is_utf8(texts: Sequence[bytes]) -> bool:
    """A .dbf cuts text to the width of its column, even in the middle of a character."""
    try:
        whole_characters = "".join(codecs.utf_8_decode(text, "strict", False)[0] for text in texts)
    except UnicodeDecodeError:
        return False
    return not whole_characters.isascii() or all(text.isascii() for text in texts)


def _decoded(raw: Records, encoding: str) -> Records:
    def decoded(entry: Any) -> Any:
        return entry.encode("latin-1").decode(encoding, errors="ignore") if isinstance(entry, str) else entry

    attributes = {
        decoded(name): np.array(list(map(decoded, column)), dtype=object) if column.dtype == object else column
        for name, column in raw.attributes.items()
    }
    return replace(raw, attributes=attributes)
