"""The column that tells when: dates, or plain days."""

import contextlib
import datetime as dt
import re

import numpy as np

from wolbfem.scenario.calendar import DATE_ORDERS, days_from, is_date, read_date, readings_of
from wolbfem.scenario.columns import TIME_COLUMNS
from wolbfem.scenario.values import NEEDS_START
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.towns.tables.clocks import epoch_time, hours_ahead_of_utc, is_utc, local_date
from wolbfem.towns.tables.numbers import read_numbers
from wolbfem.towns.tables.sheet import Cell
from wolbfem.towns.tables.table import Table, is_blank, listing, shown

_SAMPLE_CELLS = 10  # enough to tell a column of dates
_PLAIN_DAYS = re.compile(r"\d{1,4}([.,]\d*)?")
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_EXCEL_SERIALS = (30_000, 80_000)  # 1982 to 2119, and too many days for any campaign

Readings = dict[str, dt.datetime]  # what a cell means in each order of day and month in which it is a date


def time_column(table: Table, start: dt.date | None) -> str:
    """Return the first column that is filled in: beside a date, `day` may be a weekday and `time` the hour."""
    present = [name for name in TIME_COLUMNS if table.find(name)]
    if start is None:
        present.sort(key=table.is_guessed)  # dates cannot be read, so a guess must not displace the days
    return next((name for name in present if not table.blanks(name).all()), present[0])


def is_time(cell: Cell) -> bool:
    """Tell whether a cell could be read as a date or as days."""
    return bool(_PLAIN_DAYS.fullmatch(str(cell)) or _readings(cell))


def read_times(table: Table, start: dt.date | None, date_order: str | None, longitude: float | None) -> Array:
    """Return the days from time 0, with NaN for faults. A date stands for the beginning of its day.

    `longitude` is that of the town, by which times in UTC become local.
    """
    name = time_column(table, start)
    filled = {cell for cell in table.cells(name) if not is_blank(cell)}
    for row in table.rows[table.blanks(name)]:
        table.fault(row, f"has no {name}")
    # The blank log of a run with no calendar has its days under "date".
    is_named_date = name == "date" and (start or not all(_PLAIN_DAYS.fullmatch(str(cell)) for cell in filled))
    if is_named_date or any(is_date(cell) or epoch_time(cell) for cell in filled):
        times = _read_dates(table, name, start, date_order, longitude)
        table.fault_where(times < 0, name, f"is before time.start, {start}")
        return times
    if table.find("month"):
        raise InputError(f"beside 'month', the column {name!r} is ambiguous; give whole dates in a column 'date'")
    times = read_numbers(table, name)
    table.fault_where(times < 0, name, "is before time 0")
    if name not in table.given:
        _note_dates_passed_over(table, name)
    return times


def _note_dates_passed_over(table: Table, name: str) -> None:
    """Beside a column of dates, one of days may well be an age or a duration."""
    for title, cells in table.other_columns():
        if cells and all(is_date(cell) and _readings(cell) for cell in cells[:_SAMPLE_CELLS]):
            table.notes.append(
                f"the column {table.title(name)!r} was read as days from time 0, and the dates under {title!r} were "
                f'passed over. To use those, give columns = {{ date = "{title}" }}.'
            )


def _read_dates(
    table: Table, name: str, start: dt.date | None, date_order: str | None, longitude: float | None
) -> Array:
    cells = table.cells(name)
    readings = {cell: _readings(cell) for cell in set(cells) if not is_blank(cell)}
    dated_rows = [(row, cell) for row, cell in zip(table.rows, cells, strict=True) if cell in readings]
    if start is None and any(readings.values()):
        raise InputError(f"the column {name!r} {NEEDS_START}")
    _refuse_half_converted(readings)
    order = date_order or _order_shown(dated_rows, readings)
    if serial := next((cell for cell, meanings in readings.items() if meanings and _is_serial(cell)), None):
        date = readings[serial][order].date()
        table.notes.append(f"numbers in the column {name!r} were read as Excel's dates, so that {serial} is {date}.")

    moments = {cell: meanings[order] for cell, meanings in readings.items() if order in meanings}
    dates = _local_dates(table, name, moments, longitude)
    days = {cell: days_from(start, date) for cell, date in dates.items() if start}
    for row, cell in dated_rows:
        if cell not in days:
            table.fault(row, f"{name} {shown(cell)} {_why_no_date(cell, readings[cell], order)}")
    return np.array([days.get(cell, np.nan) for cell in cells], dtype=float)


def _local_dates(
    table: Table, name: str, moments: dict[Cell, dt.datetime], longitude: float | None
) -> dict[Cell, dt.date]:
    """Return the date of each cell. Times are local, unless they or their column's title say that they are in UTC."""
    dates = {cell: moment.date() for cell, moment in moments.items()}
    is_titled_utc = "utc" in table.title(name).lower()
    in_utc = {cell: moment for cell, moment in moments.items() if is_titled_utc or is_utc(cell)}
    if not any(moment.time() != dt.time() for moment in in_utc.values()):  # bare dates are stored as midnight
        if table.find("globalid") and any(moment.time() != dt.time() for moment in moments.values()):
            table.notes.append("its times were taken as local. ArcGIS exports them in UTC, which may be a day off.")
        return dates
    if longitude is None:
        table.notes.append("its times are in UTC, and so are the dates taken from them. Local ones may be a day off.")
        return dates
    hours = hours_ahead_of_utc(longitude)
    table.notes.append(f"its times are in UTC, and were dated in UTC{hours:+}, as suits the town's longitude.")
    return dates | {cell: local_date(moment, hours) for cell, moment in in_utc.items() if moment.year < dt.MAXYEAR}


def _readings(cell: Cell) -> Readings:
    if isinstance(cell, dt.date):
        return dict.fromkeys(DATE_ORDERS, read_date(cell))
    if moment := epoch_time(cell):
        return dict.fromkeys(DATE_ORDERS, moment)
    if _is_serial(cell):
        return dict.fromkeys(DATE_ORDERS, _EXCEL_EPOCH + dt.timedelta(days=int(str(cell)[:5])))
    if re.fullmatch(r"(19|20)\d{6}", str(cell)):
        with contextlib.suppress(ValueError):
            return dict.fromkeys(DATE_ORDERS, dt.datetime.strptime(str(cell), "%Y%m%d"))
    return readings_of(str(cell))


def _is_serial(cell: Cell) -> bool:
    """Whether it is the number that a spreadsheet shows for a date that has lost its format."""
    least, most = _EXCEL_SERIALS
    parts = re.fullmatch(r"(\d{5})([.,]\d*)?", str(cell))
    return parts is not None and least <= int(parts[1]) <= most


def _refuse_half_converted(readings: dict[Cell, Readings]) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
    converted = [cell for cell in readings if isinstance(cell, dt.date)]
    left_as_text = [cell for cell, meanings in readings.items() if len(meanings) == 1]
    all_could_be_swapped = all(date.day <= 12 for date in converted)
    if left_as_text and all_could_be_swapped and any(date.day != date.month for date in converted):
        raise InputError(
            f"the spreadsheet did not take {shown(left_as_text[0])} for a date, so it has probably swapped day and "
            "month in the others; type them all as year-month-day"
        )


def _order_shown(dated_rows: list[tuple[int, Cell]], readings: dict[Cell, Readings]) -> str:
    """Day-first or month-first, as dates such as 25/03/2027 show."""
    rows_only_in: dict[str, list[int]] = {}
    for row, cell in dated_rows:
        if len(readings[cell]) == 1:
            (order,) = readings[cell]
            rows_only_in.setdefault(order, []).append(row)
    if len(rows_only_in) > 1:
        both = ", but ".join(f"{order} in {listing(rows)}" for order, rows in rows_only_in.items())
        raise InputError(f"its dates are {both}; write them all alike")
    if rows_only_in:
        return next(iter(rows_only_in))
    for row, cell in dated_rows:
        if len(set(readings[cell].values())) > 1:
            choices = " or ".join(f'"{order}"' for order in DATE_ORDERS)
            raise InputError(f"row {row}: the date {shown(cell)} is ambiguous; set time.date_order to {choices}")
    return DATE_ORDERS[0]  # either gives the same dates


def _why_no_date(cell: Cell, readings: Readings, order: str) -> str:
    if readings:
        return f"is no date when read {order}, as time.date_order asks"
    if _PLAIN_DAYS.fullmatch(str(cell)):
        return "is no date; if these are days from time 0, name the column 'day'"
    return "cannot be read; write one date, as year-month-day, like 2027-03-01"
