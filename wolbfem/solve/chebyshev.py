"""Series in X = I − 2L/λ_max: nothing but matrix products and halo exchanges."""

import ctypes
from ctypes import c_long, c_void_p
from typing import Any

import numpy as np
import scipy.sparse

from wolbfem.arrays import Array
from wolbfem.domain.operator import Laplacian
from wolbfem.parallel import shared_failure
from wolbfem.petsc import PETSc
from wolbfem.solve.compiler import load_kernel, source_of
from wolbfem.solve.reaction import address

_ROWS = 8  # in a slice
_LEAST_BAND = 4  # entries on one diagonal of a slice, for it to be stored as a band


class _Matrix(ctypes.Structure):
    _fields_ = (
        *((name, c_long) for name in ("rows", "slices", "length")),
        *((name, c_void_p) for name in ("bands_end", "band_column", "band_value")),
        *((name, c_void_p) for name in ("rest_end", "rest_column", "rest_value", "input", "work0", "work1")),
        *((name, c_void_p) for name in ("ghosted0", "ghosted1", "begin_update", "end_update")),
    )


class ProductBasis:
    def __init__(self, laplacian: Laplacian, bound: float) -> None:
        comm, (rows, columns) = laplacian.comm, laplacian.stiffness.shape
        with shared_failure(comm):
            self._apply = load_kernel(source_of("chebyshev.c")).apply_series
        self._apply.argtypes = [c_void_p, c_long, c_void_p, c_void_p]
        scaling = scipy.sparse.diags_array(4 / bound / laplacian.mass, shape=(rows, rows))
        doubled = 2 * scipy.sparse.eye_array(rows, columns) - scaling @ laplacian.stiffness if rows else scaling
        slices, length = -(-rows // _ROWS), columns + _ROWS
        work = [_aligned(length) for _ in range(3)]
        self._arrays = [*_sliced(scipy.sparse.coo_array(doubled), slices), *work]
        self.bytes_per_term = sum(array.nbytes for array in self._arrays) + 8 * rows  # one vector is also written
        pointers: list[Any] = [array.ctypes.data for array in self._arrays]
        if comm.size > 1:
            ghosts, petsc = laplacian.halo.ghosts.astype(PETSc.IntType), ctypes.CDLL(PETSc.__file__)
            self._ghosted = [PETSc.Vec().createGhostWithArray(ghosts, w, (rows, None), comm=comm) for w in work[1:]]
            pointers += [vector.handle for vector in self._ghosted]
            pointers += [ctypes.cast(f, c_void_p) for f in (petsc.VecGhostUpdateBegin, petsc.VecGhostUpdateEnd)]
        self._matrix = ctypes.pointer(_Matrix(rows, slices, length, *pointers))

    def apply(self, weights: Array, y: Array) -> None:
        """Replace y by Σ weights[k] T_k(X) y."""
        if error := self._apply(self._matrix, len(weights) - 1, address(weights), address(y)):
            raise PETSc.Error(error)


def _aligned(count: int) -> Array:
    """Zeros that begin on a cache line."""
    spare = np.zeros(count + _ROWS)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + count]


def _sliced(matrix: Any, slices: int) -> list[np.ndarray]:
    """The six arrays of chebyshev.c's storage, from entries in row order."""
    rows = matrix.shape[0]
    row, column, value = matrix.row.astype(np.int64), matrix.col.astype(np.int64), matrix.data
    start = column - row % _ROWS  # where a band through this entry would begin
    fits = (start >= 0) & (start + _ROWS <= rows)
    diagonals, which, members = np.unique(
        np.where(fits, row // _ROWS * rows + start, -1), return_inverse=True, return_counts=True
    )
    is_band = (members >= _LEAST_BAND) & (diagonals >= 0)
    banded = is_band[which]
    band_slice, band_column = np.divmod(diagonals[is_band], max(rows, 1))
    band_value = _aligned(_ROWS * len(band_column))
    band_value[_ROWS * (np.cumsum(is_band) - 1)[which[banded]] + row[banded] % _ROWS] = value[banded]

    row, column, value = row[~banded], column[~banded], value[~banded]
    lengths = np.bincount(row, minlength=_ROWS * slices)
    widths = lengths.reshape(slices, _ROWS).max(axis=1, initial=0)
    place_in_row = np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row]
    slot = _ROWS * ((np.cumsum(widths) - widths)[row // _ROWS] + place_in_row) + row % _ROWS
    rest_column = np.repeat(_ROWS * np.arange(slices), _ROWS * widths)  # padding reads a node near by
    rest_value = _aligned(len(rest_column))
    rest_column[slot], rest_value[slot] = column, value
    bands_end = np.cumsum(np.bincount(band_slice, minlength=slices))
    indices = [array.astype(np.int32) for array in (bands_end, band_column, np.cumsum(widths), rest_column)]
    return [*indices[:2], band_value, *indices[2:], rest_value]
