"""The log of the releases already made."""

from dataclasses import dataclass

import numpy as np

from wolbfem.scenario.columns import PLACE_COLUMNS, RELEASED, TIME_COLUMNS
from wolbfem.scenario.schema import LimitsSection, TimeSection
from wolbfem.scenario.table_file import TableSource, as_table_file
from wolbfem.support.arrays import Array
from wolbfem.towns.tables.numbers import plain_numbers, read_numbers
from wolbfem.towns.tables.places import Places, place_columns, read_places
from wolbfem.towns.tables.reader import read_table
from wolbfem.towns.tables.table import Table, blaming, listing
from wolbfem.towns.tables.times import read_times
from wolbfem.towns.tables.totals import skip_totals

_PLANNED = "planned_mosquitoes"  # a column of the blank log
_CONTAINER_COLUMNS = ("containers", "cups", "tubes", "buckets", "capsules")
_SMALL_CONTAINER = 5  # mosquitoes; no programme packs fewer


@dataclass(frozen=True)
class ReleaseLog:
    """One entry for each row, in the order of the file. A blank form has none."""

    label: str  # the key and the file, to blame
    places: Places
    times: Array  # days from time 0, all before the horizon
    released: Array
    notes: tuple[str, ...]


def read_release_log(
    source: TableSource,
    time: TimeSection,
    limits: LimitsSection,
    longitude: float | None = None,
    container: int | None = None,
) -> ReleaseLog:
    """Read the table of `release.log`. `longitude` is the town's, if the domain is one."""
    file = as_table_file(source)
    label = f"release.log: {file.file.name}"
    with blaming(label):
        table = read_table(file, (TIME_COLUMNS, PLACE_COLUMNS, RELEASED), limits.table_size)
        column = str(table.find(*RELEASED))
        table.skip(table.blanks(column), f"with nothing under {column!r}")
        where = place_columns(table, prefer_degrees=longitude is not None)
        skip_totals(table, [column], where)
        times = read_times(table, time.start, time.date_order, longitude)
        places = read_places(table, where)
        released = read_numbers(table, column, beside=where, is_count=True)
        table.fault_where(released < 0, column, "is negative")
        table.raise_faults()

    if longitude is not None:  # elsewhere the amounts may be in any unit
        _note_containers(table, column, released, container)
    table.note_repeats([times, *places.coordinates.T, released])
    kept = times < time.horizon
    table.skip(~kept, f"with {released[~kept].sum():,.10g} mosquitoes released at or after time.horizon")
    if not kept.any():
        table.notes.append("it holds no releases.")
    return ReleaseLog(label, places.taken(kept), times[kept], released[kept], table.notes_of(label))


def _note_containers(table: Table, column: str, released: Array, container: int | None) -> None:
    """Warn of counts that seem to be of containers, since those are what a field sheet tells a team to put out."""
    if not (is_made := released > 0).any():
        return
    if table.find(_PLANNED):
        fewest_in_one = max(container or 0, 2) / 2 if container else _SMALL_CONTAINER
        is_suspect = released * max(fewest_in_one, 2) <= plain_numbers(table, _PLANNED)
        sign = "is only a small part of what was planned"
    elif counted := table.find(*_CONTAINER_COLUMNS):
        is_suspect, sign = released <= plain_numbers(table, counted), f"is no more than the number under {counted!r}"
    elif container:
        is_suspect, sign = released < container / 2, f"is under half of one container of {container:,}"
    else:
        is_suspect = np.full(len(released), np.median(released[is_made]) <= _SMALL_CONTAINER)
        sign = "is mostly a handful"
    if (is_suspect := is_suspect & is_made).any():
        table.notes.append(
            f"in {listing(table.rows[is_suspect])}, the number under {column!r} {sign}. It was read as mosquitoes; "
            "if it counts containers, multiply it by the mosquitoes in one."
        )
