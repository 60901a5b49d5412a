"""The stored form of a result: summary.json, tables.json and fields.npz. The other files are made from these.

In place of fields.npz, a large result has a file of the same layout for each part, and one for its sample.
"""

import json
import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.maps import Maps, Place, QuadraticStates, from_nodal, named_under
from wolbfem.scenario.schema import MESH_SUFFIXES
from wolbfem.support.errors import InputError
from wolbfem.support.text import read_text

# A result has the lowest version whose readers understand all of it.
FORMAT_VERSION, FORMAT_WITH_PARTS, FORMAT_WITH_CONTROLS = 1, 2, 3
FIELDS, SAMPLE, PARTS, OBJECTS = "fields.npz", "sample.npz", "parts", "dolfinx.npz"
# These stand in a stored scenario for a field whose values are in FIELDS, and for what is in OBJECTS.
FUNCTION, DOLFINX_OBJECT = "<python function>", "<dolfinx object>"
Tables = dict[str, list[dict[str, Any]]]
Arrays = dict[str, Any]
_QUADRATIC, _EDGES = "quadratic/", "edges/"
_POLYLINES = ("barriers", "streets")


def as_json(tree: Any, indent: int | None = None) -> str:
    """Give a tree as JSON text, with null for NaN and infinity, which JSON lacks."""

    def plain(node: Any) -> Any:
        node = node.item() if isinstance(node, np.generic) else node
        if isinstance(node, dict):
            return {key: plain(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [plain(value) for value in node]
        return None if isinstance(node, float) and not math.isfinite(node) else node

    return json.dumps(plain(tree), indent=indent, default=str) + "\n"


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    (folder / "summary.json").write_text(as_json(summary, indent=1), encoding="utf-8")


def write_tables(tables: Tables, folder: Path) -> None:
    (folder / "tables.json").write_text(as_json(tables), encoding="utf-8")


def write_maps(maps: Maps, folder: Path) -> None:
    np.savez(folder / (SAMPLE if maps.is_sample else FIELDS), **arrays_of(maps))


def part_path(folder: Path, number: int) -> Path:
    return folder / PARTS / f"{number:04}.npz"


def arrays_of(maps: Maps) -> Arrays:
    mesh = maps.mesh
    about: dict[str, Any] = {"cell_type": mesh.cell_type, "zones": mesh.zones}
    if maps.place:
        about["place"] = _place_as_json(maps.place)
    arrays: dict[str, Any] = {"points": mesh.points, "cells": mesh.cells, "zone_of_cell": mesh.zone_of_cell}
    arrays |= {"dates": maps.dates, "times": maps.times} | maps.nodal
    arrays |= {_EDGES + name: edges for name, edges in maps.edges.items()}
    if maps.quadratic:
        arrays["quadratic_points"] = maps.quadratic.points
        arrays |= {_QUADRATIC + name: values for name, values in maps.quadratic.states.items()}
    for name in _POLYLINES:
        if lines := getattr(maps, name):
            arrays[f"{name}/vertices"] = np.concatenate(lines)
            arrays[f"{name}/ends"] = np.cumsum([len(line) for line in lines])
    return {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)} | arrays


def read_summary(folder: Path) -> dict[str, Any]:
    summary = _read_json(folder / "summary.json")
    version = summary.get("format_version")
    if not isinstance(version, int) or "command" not in summary:
        raise InputError(f"{folder / 'summary.json'} is not a wolbfem result")
    if version > FORMAT_WITH_CONTROLS:
        raise InputError(
            f"{folder} was written by a newer wolbfem, in format {version}; this one reads {FORMAT_WITH_CONTROLS}"
        )
    return summary


def lacks_lattice(summary: Mapping[str, Any]) -> bool:
    """Tell whether the result is of a town that was meshed without a lattice, as all were that do not name the key."""
    domain = summary["scenario"]["domain"]
    is_town = "file" in domain and Path(domain["file"]).suffix.lower() not in MESH_SUFFIXES
    return is_town and not domain.get("lattice", False)


def read_tables(folder: Path) -> Tables:
    return _read_json(folder / "tables.json")


def read_maps(folder: Path) -> Maps | None:
    """Read a result's maps, if it has any. Of a result in parts, read only its sample."""
    files = read_summary(folder).get("files", ())
    if SAMPLE in files:
        return replace(read_arrays(folder / SAMPLE, maps_from), is_sample=True)
    return read_arrays(folder / FIELDS, maps_from) if FIELDS in files else None


def read_arrays[T](path: Path, make: Callable[[Arrays], T]) -> T:
    try:
        with np.load(path) as file:
            return make(dict(file))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing, damaged or truncated: {error}") from None


def mesh_from(arrays: Arrays) -> CellMesh:
    about = json.loads(arrays["about"].tobytes())
    zones = tuple(map(tuple, about["zones"]))
    return CellMesh(arrays["points"], arrays["cells"], about["cell_type"], arrays["zone_of_cell"], zones)


def maps_from(arrays: Arrays) -> Maps:
    about = json.loads(arrays["about"].tobytes())
    attributes = from_nodal(mesh_from(arrays), arrays, named_under(_EDGES, arrays))
    for name in _POLYLINES:
        if lines := named_under(f"{name}/", arrays):
            attributes[name] = tuple(np.split(lines["vertices"], lines["ends"][:-1]))
    if "place" in about:
        attributes["place"] = _place_from_json(about["place"])
    if states := named_under(_QUADRATIC, arrays):
        attributes["quadratic"] = QuadraticStates(arrays["quadratic_points"], states)
    return Maps(dates=arrays["dates"], times=arrays["times"], **attributes)


def _place_as_json(place: Place) -> dict[str, Any]:
    areas = [area.hex() for area in place.areas]
    return {"crs": place.crs, "names": place.names, "areas": areas, "water": place.water and place.water.hex()}


def _place_from_json(place: dict[str, Any]) -> Place:
    water = bytes.fromhex(place["water"]) if place.get("water") else None
    return Place(place["crs"], tuple(place["names"]), tuple(map(bytes.fromhex, place["areas"])), water)


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path, math.inf)
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or truncated: {error}") from None
