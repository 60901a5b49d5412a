"""The storage of a sparse matrix that the Chebyshev kernels read.

A stencil is a range of rows whose entries lie at the same offsets from the diagonal, as along a line of a grid or a
lattice. It needs no column numbers, and if its rows are equal, it is even and stores one. Other rows are irregular.
For one run, a stencil goes on over the gap between two lines of a grid, and the kernel undoes what it wrote there.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from wolbfem.support.arrays import Array, Indices, Mask, aligned

GROUP = 8  # rows that one run takes at a time: a cache line of doubles. No stencil is shorter.
_LEAST_CHUNK = 2048  # numbers in a chunk of one vector, so that few stencils are cut and few groups padded
_FAR = 2**30  # the distance from ghosts where there are none
_ROUNDING = 2.0**-36  # entries are at most 2; those closer than this differ by assembly's rounding alone


class Storage(NamedTuple):
    """A matrix in the types of chebyshev.c."""

    #: The chunks, their order by distance, the stencils, their offsets, the gaps, and which other rows need ghosts.
    tables: list[np.ndarray]
    values: np.ndarray
    irregular: tuple[np.ndarray, ...]  # the arrays of the type Irregular


def for_one_run(matrix: Any, sent: Indices) -> Storage:
    rows = scipy.sparse.csr_array(matrix).sorted_indices()
    length, distances = _chunks(rows, sent, _LEAST_CHUNK)
    has_same_offsets, is_equal = _like_previous_row(rows, length)
    even = _ranges(is_equal, np.ones_like(is_equal))
    uneven = _ranges(has_same_offsets, _outside(even, len(is_equal)))
    stencils, offsets, values = _stencils(rows, _joined(rows, even, length), uneven)
    others = np.flatnonzero(_outside(np.vstack([even, uneven]), len(is_equal)))
    members, gaps = _grouped(others, length), others[~_outside(stencils, len(is_equal))[others]]
    chunks = _chunk_table(rows.shape[0], length, distances, stencils[:, 0], members[:, 0], gaps)
    tables = _as_ints(chunks, np.argsort(distances), stencils, offsets, gaps, _needs_ghosts(rows)[members].any(axis=1))
    return Storage(tables, values, _padded_groups(rows, members))


def for_many_runs(matrix: Any, sent: Indices, dtype: np.dtype, lanes: int) -> Storage:
    rows = scipy.sparse.csr_array(matrix).sorted_indices()
    length, distances = _chunks(rows, sent, _LEAST_CHUNK // lanes)
    _, is_equal = _like_previous_row(rows, length)
    even = _ranges(is_equal, np.ones_like(is_equal))
    stencils, offsets, values = _stencils(rows, even, even[:0])
    others = np.flatnonzero(_outside(stencils, len(is_equal)))
    gaps, rest = others[:0], rows[others]
    chunks = _chunk_table(rows.shape[0], length, distances, stencils[:, 0], others, gaps)
    irregular = (*_as_ints(others, rest.indptr, rest.indices), rest.data.astype(dtype))
    tables = _as_ints(chunks, np.argsort(distances), stencils, offsets, gaps, _needs_ghosts(rows)[others])
    return Storage(tables, values.astype(dtype), irregular)


def for_unlike_runs(pattern: Any, sent: Indices, values: Array, dtype: np.dtype) -> Storage:
    """Store matrices whose `values` have a row for each entry of the `pattern` and a column for each lane."""
    length, distances = _chunks(pattern, sent, _LEAST_CHUNK // values.shape[1])
    rows, none = np.arange(pattern.shape[0]), np.empty(0, np.int64)
    chunks, lines = _chunk_table(len(rows), length, distances, none, rows, none), aligned(values.size, dtype)
    lines[:] = values.ravel()
    irregular = (*_as_ints(rows, pattern.indptr, pattern.indices), lines)
    tables = _as_ints(chunks, np.argsort(distances), none, none, none, _needs_ghosts(pattern))
    return Storage(tables, np.empty(0, dtype), irregular)


def _needs_ghosts(rows: Any) -> Mask:
    counts = np.append(0, np.cumsum(rows.indices >= rows.shape[0]))
    return np.asarray(np.diff(counts[rows.indptr]) > 0)


def _chunks(rows: Any, sent: Indices, least: int) -> tuple[int, Indices]:
    """Give the rows in a chunk, and each chunk's distance from the border: the rows that are sent, or need ghosts."""
    count, entries = rows.shape[0], rows.tocoo()
    is_ghost = entries.col >= count
    bandwidth = int(np.abs(entries.col - entries.row).max(initial=least, where=~is_ghost))
    length = GROUP * math.ceil(bandwidth / GROUP)
    numbers, touching = (
        np.arange(math.ceil(count / length)),
        np.unique(np.append(entries.row[is_ghost], sent) // length),
    )
    return length, np.abs(numbers[:, None] - touching).min(axis=1, initial=_FAR)


def _chunk_table(count: int, length: int, distances: Indices, *row_lists: Indices) -> Indices:
    starts = np.minimum(length * np.arange(len(distances) + 1), count)
    firsts = (np.searchsorted(rows, starts) for rows in row_lists)
    return np.column_stack([starts, *firsts, [*distances, 0]])


def _like_previous_row(rows: Any, chunk_length: int) -> tuple[Mask, Mask]:
    """Tell for each row whether the one before it in its chunk has the same offsets; and also the same values."""
    lengths, row = np.diff(rows.indptr), rows.tocoo().row
    has_same_offsets = np.diff(lengths, prepend=-1) == 0
    has_same_offsets[::chunk_length] = False
    previous = np.arange(len(row)) - lengths[row]
    has_same_offsets[row[rows.indices != rows.indices[previous] + 1]] = False
    is_equal = has_same_offsets.copy()
    rounded = np.rint(rows.data / _ROUNDING)  # unlike small differences from row to row, this cannot drift
    is_equal[row[rounded != rounded[previous]]] = False
    return has_same_offsets, is_equal


def _ranges(continues: Mask, is_free: Mask) -> Indices:
    """Give the first row and the end of each long range of free rows that continue one another."""
    starts = np.flatnonzero(~(continues & is_free & np.roll(is_free, 1)))
    ranges = np.column_stack([starts, np.append(starts, len(continues))[1:]])
    return ranges[ranges[:, 1] - ranges[:, 0] >= GROUP]


def _joined(rows: Any, even: Indices, chunk_length: int) -> Indices:
    """Join the even ranges that are equal and lie in one chunk, a short gap apart."""
    start, end = even.T
    first_rows = rows[start].tocoo()
    offsets = first_rows.col - start[first_rows.row] + rows.shape[0]
    rounded = np.rint(first_rows.data / _ROUNDING) + 0.5  # so that an entry of zero differs from none
    stencils = scipy.sparse.csr_array((rounded, (first_rows.row, offsets)), shape=(len(even), sum(rows.shape)))
    is_same = abs(stencils[1:] - stencils[:-1]).sum(axis=1) == 0
    is_near = (start[1:] - end[:-1] < GROUP) & (np.diff(start // chunk_length) == 0)
    joints = np.flatnonzero(is_same & is_near)
    return np.column_stack([np.delete(start, joints + 1), np.delete(end, joints)])


def _outside(ranges: Indices, count: int) -> Mask:
    starts, ends = (np.bincount(ranges[:, side], minlength=count + 1) for side in (0, 1))
    return np.asarray(np.cumsum(starts - ends)[:count] == 0)


def _stencils(rows: Any, even: Indices, uneven: Indices) -> tuple[Indices, Indices, Array]:
    """Give the table of stencils, their offsets, and their values.

    An uneven one has values for each offset and row, padded so that they fall on cache lines as the rows do.
    """
    ranges = np.vstack([even, uneven])
    order = np.argsort(ranges[:, 0])
    (start, end), is_even = ranges[order].T, order < len(even)
    widths, lead = np.diff(rows.indptr)[start], np.where(is_even, 0, start % GROUP)
    stored_rows = np.where(is_even, 1, end - start)
    strides = np.where(is_even, 1, _whole_groups(lead + stored_rows))
    sizes = _whole_groups(widths * strides)
    first_values = _starts(sizes) + lead

    stencil, place = _items(widths)
    first_entries, first_slots = rows.indptr[start[stencil]] + place, first_values[stencil] + place * strides[stencil]
    diagonal, row = _items(stored_rows[stencil])
    values = aligned(int(sizes.sum()), rows.dtype)
    values[first_slots[diagonal] + row] = rows.data[first_entries[diagonal] + row * widths[stencil[diagonal]]]
    table = np.column_stack([start, end, widths, strides, _starts(widths), first_values]).astype(np.int64)
    return table, rows.indices[first_entries] - start[stencil], values


def _grouped(numbers: Indices, chunk_length: int) -> Indices:
    """Arrange these rows with a group to a line. The last row of a chunk is repeated to fill its group."""
    counts = np.bincount(numbers // chunk_length)
    chunk, place = _items(_whole_groups(counts))
    return numbers[_starts(counts)[chunk] + np.minimum(place, counts[chunk] - 1)].reshape(-1, GROUP)


def _padded_groups(rows: Any, members: Indices) -> tuple[np.ndarray, ...]:
    """Give where each group starts, and its lines of columns and values, of which the first is the diagonal."""
    entries = rows[members.ravel()].tocoo()
    is_diagonal = entries.col == members.ravel()[entries.row]
    lengths = np.bincount(entries.row[~is_diagonal], minlength=members.size)
    widths = 1 + lengths.reshape(-1, GROUP).max(axis=1, initial=0)
    line = _starts(widths)[entries.row // GROUP]
    line[~is_diagonal] += 1 + _items(lengths)[1]
    columns, values = np.repeat(members, widths, axis=0).ravel(), aligned(GROUP * int(widths.sum()))
    slot = GROUP * line + entries.row % GROUP
    columns[slot], values[slot] = entries.col, entries.data
    return *_as_ints(np.append(0, np.cumsum(widths)), columns), values


def _whole_groups(counts: Indices) -> Indices:
    return GROUP * -(-counts // GROUP)


def _starts(counts: Indices) -> Indices:
    return np.cumsum(counts) - counts


def _items(counts: Indices) -> tuple[Indices, Indices]:
    """Give each item's list and its place in it, for lists of these lengths that are laid end to end."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - _starts(counts)[owner]


def _as_ints(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, np.int32) for array in arrays]
