"""Columns of numbers, with either decimal mark and with or without separators of thousands."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from wolbfem.scenario.columns import LATITUDE, LONGITUDE
from wolbfem.support.arrays import Array
from wolbfem.towns.tables.sheet import Cell
from wolbfem.towns.tables.table import Table, is_blank, shown

_LARGEST = 1e15  # whole numbers are exact up to here, and no count or coordinate comes near it
_OTHER_MARK = {".": ",", ",": "."}
# The minus of print, and the full-width signs of East Asian keyboards.
_PLAIN_SIGNS = str.maketrans("−－＋，．０１２３４５６７８９", "--+,.0123456789")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1.200 is twelve hundred in half the world


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    mark, separator = re.escape(decimal_mark), rf"[{_OTHER_MARK[decimal_mark]}'’\s]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"  # the second as in India
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {mark: _number_pattern(mark) for mark in _OTHER_MARK}  # by the decimal mark


def read_numbers(
    table: Table, name: str, beside: Sequence[str] = (), is_count: bool = False, cells: list[Cell] | None = None
) -> Array:
    """Return a column's numbers, with NaN for blanks and faults.

    The columns `beside` may show the decimal mark. `cells` take the place of the column's own.
    """
    cells = [_tidy(cell) for cell in cells or table.cells(name)]
    mark = _decimal_mark(table, name, cells, beside, is_count)
    numbers = np.full(len(cells), np.nan)
    for index, (row, cell) in enumerate(zip(table.rows, cells, strict=True)):
        if is_blank(cell):
            continue
        if isinstance(cell, str) and mark is None and (parts := _AMBIGUOUS.fullmatch(cell)):
            either = f"{cell.replace(parts[1], '')} or {cell}0"
            table.fault(row, f"{name} {cell!r} is ambiguous, since {parts[1]!r} may separate thousands; write {either}")
        elif abs(number := _value(cell, mark)) <= _LARGEST:
            numbers[index] = number
        else:
            table.fault(row, f"{name} {shown(cell)} is {'not a number' if math.isnan(number) else 'too large'}")
    return numbers


def plain_numbers(table: Table, name: str) -> Array:
    """Return the numbers of a column that serves only as a check, and so has no faults: what is no number is NaN."""
    return np.array([_value(_tidy(cell), None) for cell in table.cells(name)], dtype=float)


def _tidy(cell: Cell) -> Cell:
    return cell.translate(_PLAIN_SIGNS).removesuffix("°") if isinstance(cell, str) else cell


def _value(cell: Cell, likely_mark: str | None) -> float:
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else math.nan
    first = likely_mark or "."
    for mark in (first, _OTHER_MARK[first]):
        if _PATTERNS[mark].fullmatch(cell):
            digits = re.sub(rf"[{_OTHER_MARK[mark]}'’\s]", "", cell)
            return float(digits.replace(mark, "."))
    return math.nan


def _marks_shown_by(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks of the cells that can be read in only one way."""
    marks = set()
    for text in {cell for cell in cells if isinstance(cell, str)}:
        fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


def _decimal_mark(table: Table, name: str, cells: list[Cell], beside: Sequence[str], is_count: bool) -> str | None:
    """The mark by which the likes of 1.200 are read in this column, or None if nothing settles it."""
    ambiguous = [cell for cell in cells if isinstance(cell, str) and _AMBIGUOUS.fullmatch(cell)]
    used = {mark for cell in ambiguous for mark in _OTHER_MARK if mark in cell}
    if len(used) != 1:
        return None
    (mark,) = used
    if name in (*LONGITUDE, *LATITUDE):
        return mark  # there are no thousands of degrees
    if own := _marks_shown_by(cells):
        return own.pop() if len(own) == 1 else None

    others = _marks_shown_by(_tidy(cell) for other in beside for cell in table.cells(other))
    if not others and table.separator == ",":
        others = {"."}  # where the comma is the decimal mark, spreadsheets separate by semicolons
    if len(others) != 1:
        return None
    decimal_mark = others.pop()
    # A count such as 1.200 among whole numbers may have been typed by another hand than the coordinates were.
    among_whole = any(mark not in str(cell) for cell in cells if not is_blank(cell))
    if is_count and decimal_mark == mark and among_whole:
        return None
    example = ambiguous[0]
    table.notes.append(f"in the column {name!r}, {example} was read as {_value(example, decimal_mark):g}.")
    return decimal_mark
