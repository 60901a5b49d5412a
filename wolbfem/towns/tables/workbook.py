"""Tables as Excel workbooks."""

import contextlib
import io
import re
import warnings
import zipfile
from typing import Any

from wolbfem.support.errors import InputError
from wolbfem.towns.tables.sheet import Cell, Sheet, Uncomputed, as_cell

_MAX_COLUMNS = 1000  # one stray format in Excel's last column would otherwise make every row 16,384 cells long
# "Strict Open XML" differs in its namespaces, of which openpyxl knows only the usual ones.
_USUAL_NAMESPACES = {
    b"purl.oclc.org/ooxml/spreadsheetml/main": b"schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}
# What openpyxl does not tell when it reads row by row.
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_COMPUTE_ON_OPENING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_COMPUTE_BY_HAND = re.compile(rb"""calcMode=["']manual""")
_MAY_BE_STALE = "its formulas are set to be computed by hand, so their saved results may be out of date."


def workbook_sheets(archive: zipfile.ZipFile) -> list[Sheet]:
    """Return the sheets of a workbook. A formula gives the result that was last saved for it."""
    import openpyxl

    parts = {name: _in_usual_namespaces(archive.read(name)) for name in archive.namelist()}
    settings = b"".join(part for name, part in parts.items() if name.endswith("workbook.xml"))
    try:
        packed = _packed(parts)
        with (
            warnings.catch_warnings(action="ignore"),  # on styles and extensions, which do not concern the values
            contextlib.closing(openpyxl.load_workbook(io.BytesIO(packed), read_only=True, data_only=True)) as results,
            contextlib.closing(openpyxl.load_workbook(io.BytesIO(packed), read_only=True)) as formulas,
        ):
            return [
                _sheet(sheet, formulas[sheet.title], parts[sheet._worksheet_path], settings)
                for sheet in results.worksheets
            ]
    except Exception as error:  # a damaged workbook raises many kinds, from zip, XML and openpyxl
        raise InputError(f"the workbook is damaged ({str(error)[:100]}); save it again as XLSX or CSV") from None


def _in_usual_namespaces(part: bytes) -> bytes:
    for strict, usual in _USUAL_NAMESPACES.items():
        part = part.replace(strict, usual)
    return part


def _packed(parts: dict[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return packed.getvalue()


def _sheet(results: Any, formulas: Any, xml: bytes, settings: bytes) -> Sheet:
    cells = _cells(results)
    rows = [[_value(cell) for cell in row] for row in cells]
    has_formulas = bool(_FORMULA.search(xml))
    if has_formulas:
        has_dummies = bool(_COMPUTE_ON_OPENING.search(settings))
        for row, saved, typed in zip(rows, cells, _cells(formulas), strict=True):
            for index, formula in enumerate(typed):
                if formula.data_type == "f" and _lacks_result(saved[index], has_dummies):
                    row[index] = Uncomputed(getattr(formula.value, "text", formula.value))
    merged = _fill_merged(rows, xml)
    notes = (_MAY_BE_STALE,) if has_formulas and _COMPUTE_BY_HAND.search(settings) else ()
    return Sheet(rows, name=results.title, notes=notes, is_hidden=results.sheet_state != "visible", merged=merged)


def _cells(worksheet: Any) -> list[Any]:
    worksheet.reset_dimensions()  # some programs state too small a size, and rows would be lost
    return [row[:_MAX_COLUMNS] for row in worksheet.iter_rows()]


def _value(cell: Any) -> Cell:
    is_padded = type(cell.value) is int and set(cell.number_format) == {"0"} and len(cell.number_format) > 1
    if is_padded:
        return str(cell.value).zfill(len(cell.number_format))  # the trap 7 that is shown as 007
    return as_cell(cell.value)


def _lacks_result(cell: Any, has_dummies: bool) -> bool:
    """A program that cannot compute saves no result, or saves 0 and asks the spreadsheet to compute on opening."""
    if cell.value is None:
        return bool(cell.data_type != "str")  # an empty text is a result
    return has_dummies and (cell.value == 0 or (cell.is_date and not getattr(cell.value, "year", 0) > 1904))


def _fill_merged(rows: list[list[Cell]], xml: bytes) -> frozenset[tuple[int, int]]:
    """Copy each merged cell into the lower rows that it spans, and return the places of the copies."""
    from openpyxl.utils import range_boundaries

    copies = set()
    for span in _MERGED.findall(xml):
        column, top, _, bottom = range_boundaries(span.decode())
        if top > len(rows) or column > len(rows[top - 1]):
            continue
        for number, row in enumerate(rows[top:bottom], top + 1):
            row += [""] * (column - len(row))
            row[column - 1] = rows[top - 1][column - 1]
            copies.add((number, column - 1))
    return frozenset(copies)
