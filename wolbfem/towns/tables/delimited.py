"""Tables as text: CSV and its kin."""

import csv
import io
import re
from collections.abc import Iterator

from wolbfem.support.errors import InputError
from wolbfem.support.text import decode, encoding_of
from wolbfem.towns.tables.sheet import Cell, Sheet, trimmed

_SEPARATORS = (",", ";", "\t", "|", " ")
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)  # a first line that Excel obeys, and does not show
# Western words have an accent here and there, and quotation marks and the like around them. A word in another script
# is a run of bytes beyond ASCII that are not such marks.
_WESTERN_MARKS = "“”„‘’«»…–—\xa0°ºª¿¡•·´€£½¼¾²³".encode("cp1252")
_OTHER_SCRIPT = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{3}")
_OTHER_SCRIPT_SHARE = 0.25  # of the different cells that are not UTF-8; fewer are slips of the keyboard
_PADDING = re.compile(r'(?<!\x00)\x00++(?=[,;\t|"\n]|$)')  # which exports of a fixed width leave after a text
_SAMPLE_CELLS = 200  # ample for telling a script, and quick
# What spreadsheets save as plain "CSV" where the script is not Latin.
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gb18030", "cp950"]
_FIGURE = re.compile(r'\s*"?[-+]?\d')  # how a number or a date begins
_ROW_FIGURES = 2  # after the first cell; the shortest row has a time, a place and a count


def decoded(data: bytes) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if its encoding had to be guessed."""
    if encoding_of(data):
        return decode(data), ()
    code_page = _code_page(data)
    text = decode(data.decode(code_page, errors="replace").encode() if code_page else data)
    name = code_page or "Windows-1252"
    return text, (f"it is not UTF-8, and was read as {name}. If names look wrong, save it as CSV UTF-8.",)


def _code_page(data: bytes) -> str | None:
    """That of a script other than Latin, if the words that are not UTF-8 seem to be in one."""
    import charset_normalizer

    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", data))
    foreign = [cell for cell in cells if not cell.isascii() and not encoding_of(cell)]
    words = [cell for cell in foreign if _OTHER_SCRIPT.search(cell.translate(None, _WESTERN_MARKS))]
    if len(words) <= _OTHER_SCRIPT_SHARE * len(foreign):
        return None
    guess = charset_normalizer.from_bytes(b" ".join(words[:_SAMPLE_CELLS]), cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else None


def split_sheets(text: str, notes: tuple[str, ...]) -> Iterator[Sheet]:
    """The text as each separator would split it. The right one is that which reveals the header."""
    text = _PADDING.sub("", text)
    if "\x00" in text:
        raise InputError("it is not a table; save it as CSV or XLSX")
    separators: tuple[str, ...] = _SEPARATORS
    if stated := _STATED_SEPARATOR.match(text):
        text, separators = text[stated.end() :], (stated[1],)
    for separator in separators:
        if separator in text:
            rows, fault = _rows(text, separator)
            yield Sheet(rows, separator=separator, notes=notes, fault=fault)


def _rows(text: str, separator: str) -> tuple[list[list[Cell]], str | None]:
    """Return the rows, and the fault that ended them early if there is one."""
    rows: list[list[Cell]] = []
    lines, first_line = io.StringIO(text).readlines(), 0
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if _hides_rows(lines[first_line : reader.line_num], separator):
                return rows, f'row {len(rows) + 1}: a quotation mark (") is left open, and hides the rows below'
            rows.append([_unguarded(trimmed(cell)) for cell in cells])
            first_line = reader.line_num
    except csv.Error:
        return rows, f'row {len(rows) + 1}: a cell is too long; is a quotation mark (") left open?'
    return rows, None


def _hides_rows(lines: list[str], separator: str) -> bool:
    """Tell whether the lines of one row are really several rows, joined by stray quotation marks.

    A remark may have several lines, and numbers too. But it is properly closed, and its lines do not have their
    numbers where the row has its own.
    """
    if len(lines) == 1:
        return False
    first, *later = ({i for i, cell in enumerate(line.split(separator)) if _FIGURE.match(cell)} for line in lines)
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return any(len(figures - {0}) >= _ROW_FIGURES for figures in later)
    leading = set(sorted(first)[: _ROW_FIGURES + 1])
    return len(leading) > _ROW_FIGURES and any(leading <= figures for figures in later)


def _unguarded(cell: str) -> str:
    """Without the marks that keep a spreadsheet from taking text for a formula or a number: '=A, '007 and ="007"."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    if cell.startswith("'") and re.match(r"'\s*[-=+@\d]", cell) and not cell.endswith("'"):
        return cell[1:].strip()
    return cell
