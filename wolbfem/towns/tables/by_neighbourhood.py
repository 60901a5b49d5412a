"""Tables that give a number for each neighbourhood, such as those of a census."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wolbfem.scenario.columns import column_name
from wolbfem.scenario.table_file import as_table_file
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, suggestion
from wolbfem.towns.tables.named_places import read_names
from wolbfem.towns.tables.numbers import read_numbers
from wolbfem.towns.tables.reader import read_table
from wolbfem.towns.tables.table import listing

_USUAL_COLUMNS = ("people", "population")


def read_by_neighbourhood(
    key: str, path: Path, column: str | None, names: Sequence[str], max_bytes: float
) -> tuple[Array, list[str]]:
    """Give each of the `names` its number under `column`, or NaN if the table has none, with notes.

    The rows are joined by whichever column holds the most of these names, in any letter case.
    """
    wanted = (column_name(column),) if column else _USUAL_COLUMNS
    table = read_table(as_table_file(path), (wanted,), max_bytes)
    column = str(table.find(*wanted))
    numbers = read_numbers(table, column, is_count=True)
    table.fault_where(numbers < 0, column, "is negative")
    known = {_folded(name): index for index, name in enumerate(names)}
    others = [name for title, _ in table.other_columns() if title and (name := table.find(column_name(title)))]
    theirs = max(
        (read_names(table, name) for name in others),
        key=lambda cells: len(known.keys() & map(_folded, cells)),
        default=[],
    )
    indices = np.array([known.get(_folded(name), -1) for name in theirs], dtype=int)
    if not (indices >= 0).any():
        raise InputError(f"no column holds the names of the neighbourhoods, such as {names[0]!r}; see domain.names")
    by_name, first_rows = np.full(len(names), np.nan), dict[int, int]()
    for row, index, number in zip(table.rows[indices >= 0], indices[indices >= 0], numbers[indices >= 0], strict=True):
        if first_rows.setdefault(index, row) != row:
            table.fault(row, f"{names[index]!r} is also in row {first_rows[index]}")
        by_name[index] = number
    table.raise_faults()
    if (indices < 0).any():
        first = theirs[indices.argmin()]
        table.notes.append(
            f"skipped {listing(table.rows[indices < 0])}, whose name no neighbourhood has. The first is {first!r}; "
            + suggestion(first, names)
        )
    if lacking := [repr(name) for name, number in zip(names, by_name, strict=True) if np.isnan(number)]:
        table.notes.append(f"it has no number for {len(lacking)} neighbourhood(s), such as {lacking[0]}.")
    return by_name, list(table.notes_of(f"{key}: {path.name}"))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()
