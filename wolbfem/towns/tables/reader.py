"""From a file to a table: its format goes by its content, and its header is the first row that names the columns."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from wolbfem.scenario.columns import COUNT_COLUMNS, OUR_NAME, column_name, match_columns
from wolbfem.scenario.table_file import TableFile
from wolbfem.support.errors import InputError
from wolbfem.support.text import file_fault
from wolbfem.towns.tables import points
from wolbfem.towns.tables.delimited import decoded, split_sheets
from wolbfem.towns.tables.sheet import Cell, Sheet, check_unpacked_size
from wolbfem.towns.tables.table import Table
from wolbfem.towns.tables.workbook import workbook_sheets

Columns = Sequence[tuple[str, ...]]  # those that a table must have, each with the names that it may go by

_HEADER_ROWS = 200  # searched for the header; no title or preamble is longer
_LISTED_CHARACTERS = 600  # of the columns that a message lists
_ZIP_HEAD = b"PK\x03\x04"
_OLD_EXCEL_HEAD = b"\xd0\xcf\x11\xe0"  # also that of a workbook with a password


@dataclass(frozen=True)
class _Header:
    """A row that may be a sheet's header."""

    sheet: Sheet
    index: int
    names: list[str]  # by which its columns are known
    missing: list[tuple[str, ...]]  # of the required columns

    @property
    def filled(self) -> list[str]:
        return [" ".join(str(cell).split()) for cell in self.sheet.rows[self.index] if cell != ""]

    @property
    def is_over_data(self) -> bool:
        """Whether it holds only words, and the next row is about as wide and has numbers. That suits any language."""
        later = (row for row in self.sheet.rows[self.index + 1 : _HEADER_ROWS] if any(cell != "" for cell in row))
        below, count = next(later, []), len(self.filled)
        has_numbers = any(map(_is_figure, below))
        return 1 < count <= 2 * len(below) and has_numbers and not any(map(_is_figure, self.filled))

    @property
    def lacks(self) -> str:
        return "no column named " + "; ".join(" or ".join(map(repr, names[:2])) for names in self.missing)


def read_table(
    source: TableFile, required: Columns, max_bytes: float, shared: Mapping[str, str] | None = None
) -> Table:
    """Return the table of the one sheet or layer that has the required columns.

    `shared` gives more of the user's names for our columns. Unlike those of `source`, they may be another table's.
    """
    given = {**(shared or {}), **source.columns}
    headers = []
    for sheet in _sheets(source.file, max_bytes):
        if header := _likeliest_header(sheet, required, given):
            headers.append(header)
            if sheet.separator and not header.missing:
                headers = [header]  # the others are the same text, split wrongly
                break
    tables = [
        (header, Table(header.sheet, header.index, header.names, given)) for header in headers if not header.missing
    ]
    if not tables:
        raise InputError(_no_header(headers, required))
    filled = [(header, table) for header, table in tables if len(table.rows)] or tables[:1]
    (chosen, table), *rivals = [(header, table) for header, table in filled if not header.sheet.is_hidden] or filled
    if rivals:
        names = ", ".join(header.sheet.name for header, _ in [(chosen, table), *rivals])
        raise InputError(f"several sheets or layers have such a table ({names}); join them into one")
    if chosen.sheet.fault:
        raise InputError(chosen.sheet.fault)
    for ours, theirs in source.columns.items():
        if not table.find(ours) or column_name(table.title(ours)) != column_name(theirs):
            raise InputError(f"it has no column named {theirs!r}, as columns.{ours} asks. {_found(chosen)}")
    table.notes += _notes_on_sheets(chosen, headers)
    return table


def _sheets(path: Path, max_bytes: float) -> Iterable[Sheet]:
    if fault := file_fault(path, max_bytes):
        raise InputError(fault + ("; raise limits.table_size" if "over the limit" in fault else ""))
    data = path.read_bytes()
    if data.startswith(points.BINARY_HEADS):
        return points.sheets_of_source(str(path))
    if data.startswith(_OLD_EXCEL_HEAD):
        raise InputError("it is an old Excel file, or has a password; save it as XLSX with none, or as CSV")
    if data.startswith(_ZIP_HEAD):
        return _archived_sheets(path, data, max_bytes)
    text, notes = decoded(data)
    return points.sheets_of_text(text) if points.is_gis_text(text) else split_sheets(text, notes)


def _archived_sheets(path: Path, data: bytes, max_bytes: float) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_unpacked_size(archive, max_bytes)
            if "[Content_Types].xml" in archive.namelist():
                return workbook_sheets(archive)
            if "content.xml" in archive.namelist():
                raise InputError("it is an OpenDocument file; save it as XLSX or CSV")
            return points.sheets_of_archive(path, archive)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"it is damaged, cut short or locked by a password ({str(error)[:100]})") from None


def _likeliest_header(sheet: Sheet, required: Columns, given: Mapping[str, str]) -> _Header | None:
    """Return the first row that names all the required columns, or else the row that is most like a header."""
    candidates = []
    for index, row in enumerate(sheet.rows[:_HEADER_ROWS] or [[]]):
        names = match_columns(row, given)
        header = _Header(sheet, index, names, [column for column in required if set(names).isdisjoint(column)])
        if not header.missing:
            return header
        if any(cell != "" for cell in row):
            candidates.append(header)
    return min(candidates, key=_unlikeliness, default=None)


def _unlikeliness(header: _Header) -> tuple[bool, int, bool, int]:
    is_split_into_words = header.sheet.separator == " "  # any title would pass for a wide header
    return not header.is_over_data, len(header.missing), is_split_into_words, -len(header.filled)


def _is_figure(cell: Cell) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d\s.,:/-]*", str(cell)))


def _found(header: _Header) -> str:
    owner = f"The columns of {header.sheet.name!r}" if header.sheet.name else "Its columns"
    return f"{owner} are {', '.join(header.filled)[:_LISTED_CHARACTERS]}"


def _no_header(headers: list[_Header], required: Columns) -> str:
    """Say what the row that is most like a header lacks, and how to name the columns that it has."""
    header = min(headers, key=_unlikeliness, default=None)
    if header is None or (len(header.missing) == len(required) and not header.is_over_data):
        wanted = "; ".join(" or ".join(map(repr, names[:2])) for names in required)
        return f"it has no header; a row must name the columns {wanted}"
    example = f'columns = {{ {OUR_NAME[header.missing[0][0]]} = "..." }}'
    advice = f"Rename them, or say which is which beside the table's file, as in {example}"
    if "x" in header.missing[0] and ("tested",) in required:
        advice += ". If another table has the traps' places, name it in traps.places"
    return f"it has {header.lacks}. {_found(header)}. {advice}"


def _notes_on_sheets(chosen: _Header, headers: list[_Header]) -> list[str]:
    """Name the sheets that were passed over, save those that count something else, as traps beside a log do."""
    notes = [f"it was read from the hidden sheet {chosen.sheet.name!r}."] if chosen.sheet.is_hidden else []
    for header in headers:
        counts = COUNT_COLUMNS.intersection(header.names)
        is_other_table = header.missing and counts and counts.isdisjoint(chosen.names)
        has_figures = any(_is_figure(cell) for row in header.sheet.rows[header.index :] for cell in row)
        if header is not chosen and has_figures and not is_other_table:
            reason = f"has {header.lacks}" if header.missing else "is hidden"
            notes.append(f"the sheet or layer {header.sheet.name!r} was passed over, since it {reason}.")
    return notes
