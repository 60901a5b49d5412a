"""Series in X = I − 2L/λ_max: nothing but matrix products and halo exchanges."""

import copy
import ctypes
from ctypes import c_long, c_void_p
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.split.compiler import address, load_kernel, source_of, vector_header
from wolbfem.core.pde.split.stencils import for_many_runs, for_one_run
from wolbfem.support.arrays import CACHE_LINE, Array, aligned
from wolbfem.support.parallel import shared_failure
from wolbfem.support.petsc import PETSc

_MOST_IRREGULAR_ARRAYS = 4  # in the type Irregular of either kernel


class _Matrix(ctypes.Structure):
    _fields_ = (
        ("chunk_count", c_long),
        *((name, c_void_p) for name in ("chunks", "by_distance", "stencils", "offsets", "gaps", "values")),
        *((name, c_void_p) for name in ("kept", "scale", "diagonal", "work0", "work1")),
        *((name, c_void_p) for name in ("ghosted0", "ghosted1", "begin_update", "end_update")),
        ("irregular", c_void_p * _MOST_IRREGULAR_ARRAYS),
    )


def lane_count(dtype: DTypeLike) -> int:
    """How many runs go side by side."""
    return CACHE_LINE // np.dtype(dtype).itemsize


class ProductBasis:
    """For fields of one run in double precision; or, with a `dtype`, for fields of the shape (nodes, lanes)."""

    #: The basis of the operator's adjoint, unless it is self-adjoint.
    other_adjoint: "ProductBasis | None" = None

    def __init__(self, laplacian: Laplacian, bound: float, dtype: DTypeLike | None = None) -> None:
        comm, (rows, columns) = laplacian.comm, laplacian.stiffness.shape
        self.bound, self.dtype = bound, np.dtype(dtype or float)
        kind = source_of("many_runs.c" if dtype else "one_run.c")
        with shared_failure(comm):
            kernel = load_kernel(vector_header(self.dtype) + source_of("chebyshev.c").replace("/* ROWS */", kind))
        self._apply = kernel.apply_series
        self._apply.argtypes = [c_void_p, c_long, c_void_p, c_void_p]

        scaling = scipy.sparse.diags_array(4 / bound / laplacian.mass, shape=(rows, rows))
        # The recurrence multiplies by 2X.
        doubled = 2 * scipy.sparse.eye_array(rows, columns) - scaling @ laplacian.stiffness if rows else scaling
        lanes = lane_count(dtype) if dtype else 1
        storage = for_many_runs(doubled, self.dtype, lanes) if dtype else for_one_run(doubled)
        work = [aligned(columns * lanes, self.dtype) for _ in range(2)]
        leading = [*storage.tables, storage.values, np.empty(len(storage.tables[-1]), self.dtype)]
        self._arrays = [*leading, *storage.irregular, *work]
        # The input is also read, and one work vector is also written.
        self.bytes_per_term = sum(array.nbytes for array in self._arrays) + 2 * work[0].nbytes

        exchange: list[Any] = [None] * 4
        if comm.size > 1:
            self._ghosted = [_ghosted(laplacian, array, lanes) for array in work]
            petsc = ctypes.CDLL(PETSc.__file__)
            exchange = [vector.handle for vector in self._ghosted]
            exchange += [ctypes.cast(f, c_void_p) for f in (petsc.VecGhostUpdateBegin, petsc.VecGhostUpdateEnd)]
        pointers = [*map(address, leading), None, None, *map(address, work), *exchange]
        self._matrix = _Matrix(len(storage.tables[1]), *pointers, tuple(map(address, storage.irregular)))

    def apply(self, weights: Array, y: Array) -> None:
        """Replace y by Σ weights[k] T_k(X) y. The weights have a column for each lane."""
        if error := self._apply(ctypes.byref(self._matrix), len(weights) - 1, address(weights), address(y)):
            raise PETSc.Error(error)

    @property
    def adjoint(self) -> "ProductBasis":
        """Give the basis of the operator's adjoint."""
        return self.other_adjoint or self

    def weighted(self, weights: Array, curvatures: Array) -> "ProductBasis":
        """Give the basis for lanes whose weights w differ.

        With z = w y, their operators are this matrix and a diagonal each: w·(−div(D w²∇y)/w²) = L z + (div(D∇w)/w) z.
        """
        scale = np.ascontiguousarray(weights, self.dtype)
        diagonal = np.ascontiguousarray(-4 / self.bound * curvatures, self.dtype)
        other = copy.copy(self)
        other._arrays, other._matrix = [*self._arrays, scale, diagonal], _Matrix.from_buffer_copy(self._matrix)
        other._matrix.scale, other._matrix.diagonal = address(scale), address(diagonal)
        return other


def _ghosted(laplacian: Laplacian, work: Array, lanes: int) -> Any:
    """PETSc only copies the numbers, so it may take pairs of floats for doubles."""
    block = lanes * work.itemsize // np.dtype(float).itemsize
    ghosts = laplacian.halo.ghosts.astype(PETSc.IntType)
    size = (block * len(laplacian.mass), None)
    return PETSc.Vec().createGhostWithArray(ghosts, work.view(float), size, bsize=block, comm=laplacian.comm)
