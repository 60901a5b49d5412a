"""The mosquitoes that were trapped and tested."""

from dataclasses import dataclass, replace

import numpy as np

from wolbfem.scenario.columns import COORDINATE_COLUMNS, PLACE_COLUMNS, TIME_COLUMNS, TRAP
from wolbfem.scenario.schema import LimitsSection, TimeSection, TrapsSection
from wolbfem.scenario.table_file import TableFile
from wolbfem.scenario.units import written
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.towns.tables.named_places import NamedPlaces, read_named_places, read_names
from wolbfem.towns.tables.numbers import read_numbers
from wolbfem.towns.tables.places import Places, place_columns, read_places
from wolbfem.towns.tables.reader import read_table
from wolbfem.towns.tables.table import Table, blaming
from wolbfem.towns.tables.times import read_times, time_column
from wolbfem.towns.tables.totals import skip_totals


@dataclass(frozen=True)
class TrapCounts:
    """One entry for each collection, in the order of the file."""

    label: str  # the key and the file, to blame
    places: Places
    times: Array  # days from time 0, up to the horizon
    names: tuple[str, ...]  # of each collection's trap
    tested: Indices  # may be 0
    infected: Indices
    notes: tuple[str, ...]


def read_trap_places(traps: TrapsSection, limits: LimitsSection, prefer_degrees: bool) -> NamedPlaces:
    """Read the table of `traps.places`, for which `traps.columns` holds too."""
    assert traps.places
    return read_named_places("traps.places", traps.places, TRAP, limits, prefer_degrees, traps.columns)


def read_traps(
    traps: TrapsSection, time: TimeSection, limits: LimitsSection, longitude: float | None = None
) -> TrapCounts:
    """Read the table of `traps.file`. `longitude` is the town's, if the domain is one."""
    assert traps.file
    label, in_town = f"traps.file: {traps.file.name}", longitude is not None
    known = read_trap_places(traps, limits, in_town) if traps.places else None
    own = {ours: theirs for ours, theirs in traps.columns.items() if not (known and ours in COORDINATE_COLUMNS)}
    with blaming(label):
        required = (TIME_COLUMNS, TRAP if known else PLACE_COLUMNS, ("tested",), ("infected",))
        table = read_table(TableFile.model_construct(file=traps.file, columns=own), required, limits.table_size)
        table.skip(table.blanks("tested") & table.blanks("infected"), "with nothing under 'tested' and 'infected'")
        where = [] if known else place_columns(table, in_town)
        skip_totals(table, ["tested", "infected"], where)
        times = read_times(table, time.start, time.date_order, longitude)
        is_late = times > time.horizon
        table.fault_where(is_late, time_column(table, time.start), f"is after time.horizon, {written(time.horizon)}")
        names, places = _looked_up(table, known) if known else _names_and_places(table, where)
        tested, infected = _read_counts(table, where)
        table.raise_faults()
        if not tested.any():
            raise InputError("it has no row in which a mosquito was tested")

    # Rows of single mosquitoes agree with each other as a matter of course.
    single = np.where(tested == 1, table.rows, 0)
    table.note_repeats([times, names, *places.coordinates.T, tested, infected, single])
    first, collection = _collections(times, names, places)
    if len(first) < len(times):
        table.notes.append(
            f"rows of the same trap and date were added up, so its {len(times):,} rows are {len(first):,} collections."
        )
    tested_sums, infected_sums = (np.bincount(collection, counts).astype(np.int64) for counts in (tested, infected))
    notes = (*(known.notes if known else ()), *table.notes_of(label))
    kept_names = tuple(names[row] for row in first)
    return TrapCounts(label, places.taken(first), times[first], kept_names, tested_sums, infected_sums, notes)


def _names_and_places(table: Table, where: list[str]) -> tuple[list[str], Places]:
    """Read each row's own place. A trap with no name goes by that."""
    places, column = read_places(table, where), table.find(*TRAP)
    names = read_names(table, column) if column else [""] * len(table.rows)
    unnamed = ("(" + ", ".join(f"{x:.10g}" for x in place) + ")" for place in places.coordinates)
    return [name or place for name, place in zip(names, unnamed, strict=True)], places


def _looked_up(table: Table, known: NamedPlaces) -> tuple[list[str], Places]:
    """Find each row's trap in the table of places."""
    column = str(table.find(*TRAP))
    found = known.indices(read_names(table, column))
    table.fault_where(np.array([index is None for index in found]), column, f"has no place in {known.label}")
    if table.find("x", "lon", "longitude"):
        table.notes.append("its own places were not used, since traps.places is given.")
    indices = np.array([index or 0 for index in found], dtype=np.int64)
    return [known.names[index] for index in indices], replace(known.places.taken(indices), rows=table.rows)


def _collections(times: Array, names: list[str], places: Places) -> tuple[Indices, Indices]:
    """Return the first row of each collection, and the collection of each row.

    A laboratory may give a row to each mosquito, pool or sex. Those of one catch are not independent of each other.
    """
    numbers: dict[tuple[object, ...], int] = {}
    keys = zip(times, names, *places.coordinates.T, strict=True)
    collection = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    return np.unique(collection, return_index=True)[1], collection


def _read_counts(table: Table, where: list[str]) -> tuple[Array, Array]:
    """The tested and the infected. In an empty collection either may be blank."""
    counts = []
    for name in ("tested", "infected"):
        column = np.nan_to_num(read_numbers(table, name, beside=where, is_count=True))
        table.fault_where(column < 0, name, "is negative")
        table.fault_where(column % 1 != 0, name, "is not a whole number of mosquitoes")
        counts.append(column)
    tested, infected = counts
    table.fault_where(table.blanks("infected") & (tested > 0), "tested", "has no number of infected; write 0 for none")
    too_many = infected > tested
    for row, positive, total in zip(table.rows[too_many], infected[too_many], tested[too_many], strict=True):
        table.fault(row, f"has more infected ({positive:.0f}) than tested ({total:.0f})")
    return tested, infected
