"""A table: the rows under a header, with what was noted and found wrong while reading them."""

import collections
import contextlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from wolbfem.scenario.columns import COUNT_COLUMNS, OUR_NAME, column_name
from wolbfem.support.arrays import Indices, Mask
from wolbfem.support.errors import InputError
from wolbfem.towns.tables.sheet import Cell, Sheet, Uncomputed

_MOST_FAULTS = 10  # named in full; a fault of a whole column would otherwise fill the screen
_MOST_ROWS = 8  # listed in one note
_NO_VALUE = frozenset(("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"))


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _NO_VALUE


def listing(rows: Iterable[int]) -> str:
    """As in "row 4" or "rows 4, 7, 9"."""
    numbers = [str(row) for row in rows]
    more = f" and {len(numbers) - _MOST_ROWS:,} more" if len(numbers) > _MOST_ROWS else ""
    return ("row " if len(numbers) == 1 else "rows ") + ", ".join(numbers[:_MOST_ROWS]) + more


class Table:
    """Readers of columns record each bad row with `fault`, and go on, so that all are reported at once."""

    def __init__(self, sheet: Sheet, header_index: int, names: list[str], given: Collection[str]) -> None:
        """`names` are those by which the columns are known, and `given` the ones among them that the user chose."""
        self.separator = sheet.separator
        self.notes = list(sheet.notes)
        self.given = given
        self._names, self._titles, self._merged = names, sheet.rows[header_index], sheet.merged
        self._read: dict[str, int] = {}  # the index of each column that was asked for
        self._faults: dict[int, str] = {}
        self._rows: dict[int, list[Cell]] = {}  # by their numbers
        self._take_rows(sheet.rows[header_index + 1 :], sheet.first_row + header_index + 1)

    def _take_rows(self, rows: list[list[Cell]], first_number: int) -> None:
        skipped, header = [], list(map(column_name, self._titles))
        for number, cells in enumerate(rows, first_number):
            filled = [cell for cell in cells if cell != ""]
            if not filled:
                continue
            is_comment = len(filled) == 1 and str(filled[0]).startswith("#")
            is_header = column_name(cells[0]) == header[0] and list(map(column_name, cells)) == header
            if is_comment or is_header:
                skipped.append(number)
            else:
                self._rows[number] = cells
        if skipped:
            self.notes.append(f"skipped {listing(skipped)}, with a comment or the header again.")
        if self.separator:
            self._check_widths()

    def _check_widths(self) -> None:
        """A separator within a value, as in 1,200, shifts the rest of its row to the right."""
        width = len(self._names)
        widths = collections.Counter(map(len, self._rows.values()))
        usual = max(width, widths.most_common(1)[0][0]) if widths else width
        for number, cells in self._rows.items():
            overflows = any(cell != "" for cell in cells[width:])
            may_be_shifted = len(cells) > usual and re.fullmatch(r"\d{3}", str(cells[width - 1]))
            if overflows or may_be_shifted:
                advice = f"write numbers with no {self.separator!r} in them, and put text that has one in quotes"
                self._faults[number] = f"has {len(cells)} cells, but the header has {width}; {advice}"

    @property
    def rows(self) -> Indices:
        """The number of each row, as a spreadsheet shows it."""
        return np.fromiter(self._rows, dtype=np.int64, count=len(self._rows))

    def find(self, *names: str) -> str | None:
        """The first of these names that a column has."""
        return next((name for name in names if name in self._names), None)

    def title(self, name: str) -> str:
        """Return what the header calls a column."""
        return str(self._titles[self._names.index(name)])

    def is_guessed(self, name: str) -> bool:
        """Tell whether a column was known only by a longer wording of its name."""
        return name in OUR_NAME and name not in self.given and column_name(self.title(name)) != name

    def cells(self, name: str) -> list[Cell]:
        """Return a column. A merged cell holds in each of its rows, unless it is a count, which holds once."""
        if self._names.count(name) > 1:
            raise InputError(f"it has {self._names.count(name)} columns named {name!r}; rename all but one")
        index = self._read[name] = self._names.index(name)
        copies = self._merged if name in COUNT_COLUMNS else frozenset()
        return [
            cells[index] if index < len(cells) and (number, index) not in copies else ""
            for number, cells in self._rows.items()
        ]

    def other_columns(self) -> Iterator[tuple[str, list[Cell]]]:
        """Yield the title and the filled cells of each column that has not been read."""
        for index, title in enumerate(self._titles):
            if index not in self._read.values():
                cells = (row[index] for row in self._rows.values() if index < len(row))
                yield str(title), [cell for cell in cells if not is_blank(cell)]

    def row_texts(self) -> list[str]:
        return [" ".join(map(str, cells)) for cells in self._rows.values()]

    def blanks(self, name: str) -> Mask:
        return np.array([is_blank(cell) for cell in self.cells(name)], dtype=bool)

    def skip(self, skipped: Mask, reason: str, with_faults: bool = False) -> None:
        """Leave out rows. Their faults stay unless `with_faults`, since a shifted row may only seem to be empty."""
        if skipped.any():
            numbers = self.rows[skipped]
            self.notes.append(f"skipped {listing(numbers)}, {reason}.")
            for number in numbers:
                del self._rows[number]
                if with_faults:
                    self._faults.pop(number, None)

    def fault(self, row: int, message: str) -> None:
        """Only a row's first fault is kept, since the others may follow from it."""
        self._faults.setdefault(int(row), message)

    def fault_where(self, wrong: Mask, name: str, message: str) -> None:
        """For each wrong row: the column's name, what the row holds there, and the message."""
        rows, cells = self.rows, self.cells(name)
        for index in np.flatnonzero(wrong):
            self.fault(rows[index], f"{name} {shown(cells[index])} {message}")

    def note_repeats(self, columns: Sequence[Iterable[object]]) -> None:
        """Of rows that agree with an earlier one in all these columns, as when a block is pasted twice."""
        seen, repeats = set(), []
        for number, *values in zip(self._rows, *columns, strict=True):
            if tuple(values) in seen:
                repeats.append(number)
            seen.add(tuple(values))
        if repeats:
            self.notes.append(f"an earlier row is repeated in {listing(repeats)}. Each was counted.")

    def notes_of(self, label: str) -> tuple[str, ...]:
        """Return the notes, each begun with the key and the file that `label` names."""
        guesses = ", ".join(f"{self.title(name)!r} as {name}" for name in self._read if self.is_guessed(name))
        notes = [f"it was read with {guesses}. If that is wrong, name its columns."] if guesses else []
        return tuple(f"{label}: {note}" for note in dict.fromkeys([*self.notes, *notes]))

    def raise_faults(self) -> None:
        for name in list(self._read):
            for number, cell in zip(self._rows, self.cells(name), strict=True):
                if isinstance(cell, Uncomputed):
                    advice = "open the workbook in a spreadsheet, recalculate, and save it"
                    self._faults[number] = f"{name} {shown(cell)} is a formula that was never computed; {advice}"
        lines = [f"row {number}: {message}" for number, message in sorted(self._faults.items())]
        if len(lines) > _MOST_FAULTS:
            others = sorted(self._faults)[_MOST_FAULTS:]
            lines[_MOST_FAULTS:] = [f"there are more faults, in {listing(others)}"]
        if lines:
            raise InputError(*lines)


def shown(cell: Cell) -> str:
    """A cell within a message."""
    return repr(cell[:40]) if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


@contextlib.contextmanager
def blaming(source: str) -> Iterator[None]:
    """Begins each fault with the key and file that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{source}: {problem}" for problem in error.problems)) from None
