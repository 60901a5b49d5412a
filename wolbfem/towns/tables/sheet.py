"""Rows of cells as a file holds them, before any column has a meaning."""

import datetime as dt
import zipfile
from dataclasses import dataclass

from wolbfem.support.errors import InputError

Cell = str | float | dt.date  # an empty cell is ""


class Uncomputed(str):
    """The text of a formula for which a workbook holds no result."""


@dataclass(frozen=True)
class Sheet:
    rows: list[list[Cell]]
    name: str = ""  # within a workbook or a GIS file
    separator: str | None = None  # of a text file
    first_row: int = 1  # the number that a spreadsheet shows beside rows[0]
    notes: tuple[str, ...] = ()
    fault: str | None = None  # why the rows end early, which matters only if this sheet is the one to be read
    is_hidden: bool = False
    merged: frozenset[tuple[int, int]] = frozenset()  # row number and column index of each copy of a merged cell


def as_cell(value: object) -> Cell:
    """A value from a workbook or a GIS file."""
    if isinstance(value, dt.date):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if value == value else ""  # NaN stands for no value
    return "" if value is None else trimmed(str(value))


def trimmed(text: str) -> str:
    """Without the spaces around it, and the invisible marks that come with pasted text."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f").strip()


def check_unpacked_size(archive: zipfile.ZipFile, max_bytes: float) -> None:
    size = sum(member.file_size for member in archive.infolist())
    if size > max_bytes:
        raise InputError(
            f"unpacked, it has {size:,} bytes, over the limit of {max_bytes:,.0f}; raise limits.table_size"
        )
