"""Rows that add up other rows, which people put under a table or under each of its parts."""

import re
from collections.abc import Sequence

import numpy as np

from wolbfem.support.arrays import Mask
from wolbfem.towns.tables.numbers import read_numbers
from wolbfem.towns.tables.table import Table
from wolbfem.towns.tables.times import is_time, time_column

# In any other language a total is known by its sum.
_LABEL = re.compile(r"\b((sub)?totale?s?|sum|s[ou]mm?[ae]|jumlah|tổng|итого|всего)\b|合计|總計|รวม", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")


def skip_totals(table: Table, counts: Sequence[str], where: Sequence[str]) -> None:
    """Skip the rows that have no place, and two of three signs: no time, a label such as "Total", and the right sum."""
    has_place = np.zeros(len(table.rows), dtype=bool)
    for name in where:
        has_place |= np.array([bool(re.search(r"\d", str(cell))) for cell in table.cells(name)], dtype=bool)
    times = table.cells(time_column(table, None))
    has_place &= ~_is_label(times)  # a spreadsheet may sum the coordinates too
    if has_place.all():
        return
    lacks_time = np.array([not (placed or is_time(cell)) for placed, cell in zip(has_place, times, strict=True)])
    is_labelled = ~has_place & _is_label(table.row_texts())
    is_suspect = lacks_time | is_labelled
    if not is_suspect.any():
        return
    values = np.column_stack([read_numbers(table, name, beside=where, is_count=True) for name in counts])
    adds_up = _adds_up(np.nan_to_num(values), is_suspect, is_labelled)
    is_total = lacks_time.astype(int) + is_labelled + adds_up >= 2
    for row in table.rows[is_total & ~adds_up & np.isfinite(values).all(axis=1)]:
        table.notes.append(f"the total in row {row} is not the sum of the rows that were read; check them.")
    table.skip(is_total, "with a total", with_faults=True)


def skip_totals_of_places(table: Table, name_column: str, where: Sequence[str]) -> None:
    """Skip the rows of a table of places that are labelled as totals, or not at all, and hold sums or means.

    The label alone is not enough, since a trap may stand at a filling station of that name.
    """
    is_labelled = _is_label(table.cells(name_column))
    is_suspect = is_labelled | table.blanks(name_column)
    if not is_suspect.any() or is_suspect.all():
        return
    texts = [[str(cell).replace(",", ".") for cell in table.cells(name)] for name in where]
    values = np.array([[float(text) if _NUMBER.fullmatch(text) else np.nan for text in column] for column in texts]).T
    is_mean = np.isclose(values, values[~is_suspect].mean(axis=0), rtol=1e-9).all(axis=1)
    lacks_place = np.any([[not re.search(r"\d", text) for text in column] for column in texts], axis=0)
    is_total = _adds_up(values, is_suspect, is_labelled) | is_labelled & (is_mean | lacks_place)
    table.skip(is_total, "with a total")


def _is_label(cells: Sequence[object]) -> Mask:
    return np.array([bool(_LABEL.search(str(cell))) for cell in cells], dtype=bool)


def _adds_up(values: np.ndarray, is_suspect: Mask, is_labelled: Mask) -> Mask:
    """Tell which suspects hold the sum of the plain rows: all, those above, or those since the last suspect."""
    plain = np.where(is_suspect[:, None], 0, values)
    sums, sizes = plain.cumsum(axis=0), np.cumsum(~is_suspect)
    adds_up, sum_before, size_before = np.zeros(len(values), dtype=bool), 0, 0
    for index in np.flatnonzero(is_suspect):
        parts = (
            (sums[-1], sizes[-1]),
            (sums[index], sizes[index]),
            (sums[index] - sum_before, sizes[index] - size_before),
        )
        fewest = 1 if is_labelled[index] else 2  # a row like the one above it may just be incomplete
        adds_up[index] = any(size >= fewest and np.allclose(values[index], total, rtol=1e-9) for total, size in parts)
        sum_before, size_before = sums[index], sizes[index]
    return adds_up
