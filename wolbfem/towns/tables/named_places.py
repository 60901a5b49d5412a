"""Tables that give a place for each name, such as that of the traps."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wolbfem.scenario.columns import PLACE_COLUMNS
from wolbfem.scenario.schema import LimitsSection
from wolbfem.scenario.table_file import TableSource, as_table_file
from wolbfem.support.errors import InputError
from wolbfem.towns.tables.places import Places, place_columns, read_places
from wolbfem.towns.tables.reader import read_table
from wolbfem.towns.tables.table import Table, blaming
from wolbfem.towns.tables.totals import skip_totals_of_places


@dataclass(frozen=True)
class NamedPlaces:
    """One entry for each name, in the order of the file."""

    label: str  # the key and the file, to blame
    names: tuple[str, ...]
    places: Places
    notes: tuple[str, ...]

    def indices(self, names: list[str]) -> list[int | None]:
        """Return the entry of each name. One that has none may stand for the only name like it, as "7" for "007"."""
        exact = {name: index for index, name in enumerate(self.names)}
        alike: dict[str, int | None] = {}
        for name, index in exact.items():
            alike[_loosely(name)] = None if _loosely(name) in alike else index
        return [exact.get(name, alike.get(_loosely(name))) for name in names]


def read_named_places(
    key: str,
    source: TableSource,
    name_columns: tuple[str, ...],
    limits: LimitsSection,
    prefer_degrees: bool,
    shared: Mapping[str, str] | None = None,
) -> NamedPlaces:
    """Read the table that `key` names, whose names are under the first of `name_columns` that it has.

    `prefer_degrees` is as in `place_columns`, and `shared` as in `read_table`.
    """
    file = as_table_file(source)
    label = f"{key}: {file.file.name}"
    with blaming(label):
        table = read_table(file, (name_columns, PLACE_COLUMNS), limits.table_size, shared)
        column, where = str(table.find(*name_columns)), place_columns(table, prefer_degrees)
        table.skip(np.all([table.blanks(name) for name in where], axis=0), "with no place")
        skip_totals_of_places(table, column, where)
        names, places = read_names(table, column), read_places(table, where)
        first: dict[str, int] = {}
        for index, (row, name) in enumerate(zip(table.rows, names, strict=True)):
            earlier = first.setdefault(name, index)
            if not name:
                table.fault(row, f"has no {column}")
            elif not np.array_equal(places.coordinates[earlier], places.coordinates[index], equal_nan=True):
                table.fault(row, f"{column} {name!r} has another place in row {table.rows[earlier]}")
        table.raise_faults()
        if not first:
            raise InputError("it holds no places")
    return NamedPlaces(label, tuple(first), places.taken(np.array(list(first.values()))), table.notes_of(label))


def read_names(table: Table, column: str) -> list[str]:
    """Return a column's cells as text. Names that look the same are the same, whatever spaces or accents were typed."""
    names = []
    for cell in table.cells(column):
        text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
        visible = "".join(" " if unicodedata.category(sign) == "Cc" else sign for sign in text)
        names.append(unicodedata.normalize("NFC", " ".join(visible.split())))
    return names


def _loosely(name: str) -> str:
    return name.lstrip("0") if name.isdecimal() else name.casefold()
