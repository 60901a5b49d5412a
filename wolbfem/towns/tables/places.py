"""The columns that tell where: coordinates of the domain, or longitudes and latitudes."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.scenario.columns import LATITUDE, LONGITUDE, POINT
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.errors import InputError
from wolbfem.towns.tables.degrees import in_decimal_degrees
from wolbfem.towns.tables.numbers import read_numbers
from wolbfem.towns.tables.table import Table, is_blank, shown

_WKT_POINT = re.compile(r"(?:SRID=\d+;)?POINT ?Z? ?\(\s*(\S+)\s+([^\s)]+)[^()]*\)", re.IGNORECASE)
# Latitude comes first, as on a phone's map. ODK adds the height and the accuracy.
_LATITUDE_LONGITUDE = re.compile(r"\(?([-+]?\d+\.\d+)[,;\s]+([-+]?\d+\.\d+)(?:\s+[-\d.]+){0,2}\)?")


@dataclass(frozen=True)
class Places:
    coordinates: Array  # of shape (n, 2), or (n, 3) with a column z
    in_degrees: bool  # longitude and latitude, not x and y
    rows: Indices  # the number that a spreadsheet shows for each
    has_y: bool = True  # without that column y is 0, which suits only a domain of one dimension

    def taken(self, which: Mask | Indices) -> "Places":
        return replace(self, coordinates=self.coordinates[which], rows=self.rows[which])


def place_columns(table: Table, prefer_degrees: bool) -> list[str]:
    """Return the columns that give the places. `prefer_degrees` chooses for a table that gives them in both ways."""

    def filled(*names: str) -> str | None:
        name = table.find(*names)
        return name if name and not table.blanks(name).all() else None

    longitude, latitude, point = table.find(*LONGITUDE), table.find(*LATITUDE), table.find(*POINT)
    if point and not (longitude or table.find("x")):
        return [point]
    has_both = filled("x") and filled(*LONGITUDE)
    in_degrees = prefer_degrees if has_both else filled(*LONGITUDE) or not table.find("x")
    if not in_degrees:
        names = ["x", *itertools.takewhile(filled, ("y", "z"))]
    elif longitude and latitude:
        names = [longitude, latitude]
    else:
        raise InputError(f"it has a column {longitude!r}, but none named 'lat' or 'latitude'")
    if has_both:
        table.notes.append(f"it gives its places in two ways; they were taken from {' and '.join(names)}.")
    return names


def read_places(table: Table, names: list[str]) -> Places:
    """Read the places from the columns that `place_columns` chose."""
    for name in names:
        for row in table.rows[table.blanks(name)]:
            table.fault(row, f"has no {name}")
    if names[0] in POINT:
        return _read_points(table, names[0])
    columns, in_degrees = [], names[0] in LONGITUDE
    for axis, name in enumerate(names):
        cells = table.cells(name)
        if in_degrees or any("°" in str(cell) for cell in cells):
            cells = [in_decimal_degrees(cell, is_latitude=axis == 1) for cell in cells]
        columns.append(read_numbers(table, name, beside=names, cells=cells))
    if in_degrees:
        longitude, latitude = columns
        table.fault_where(np.abs(longitude) > 360, names[0], "is not in degrees; other coordinates go under x and y")
        table.fault_where(np.abs(latitude) > 90, names[1], "is not within ±90°; are longitude and latitude swapped?")
    has_y = len(columns) > 1
    if not has_y:
        columns.append(np.zeros(len(table.rows)))
    return Places(np.column_stack(columns), in_degrees, table.rows, has_y)


def _read_points(table: Table, name: str) -> Places:
    """Read a column whose cells hold both coordinates: x and y in WKT, or else latitude and longitude."""
    cells = table.cells(name)
    is_wkt = any(_WKT_POINT.fullmatch(str(cell)) for cell in cells)
    pattern, example = (_WKT_POINT, "POINT (110.37 -7.79)") if is_wkt else (_LATITUDE_LONGITUDE, "-7.79 110.37")
    coordinates = np.full((len(cells), 2), np.nan)
    for index, (row, cell) in enumerate(zip(table.rows, cells, strict=True)):
        if (parts := pattern.fullmatch(str(cell))) and all(
            re.fullmatch(r"[-+]?\d+(\.\d*)?", x) for x in parts.groups()
        ):
            coordinates[index] = [float(number) for number in parts.groups()]
        elif not is_blank(cell):
            table.fault(row, f"{name} {shown(cell)} is no point such as {example!r}")
    if is_wkt:
        return Places(coordinates, False, table.rows)
    table.fault_where(np.abs(coordinates[:, 0]) > 90, name, "does not begin with a latitude")
    return Places(coordinates[:, ::-1], True, table.rows)
