"""Chebyshev series in X = I − 2L/bound, which need nothing but matrix products and halo exchanges."""

import copy
import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_long, c_void_p
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from wolbfem.core.mesh.operator import Laplacian, on_one_pattern, scaled_rows
from wolbfem.core.pde.split.compiler import address, load_kernel, source_of, vector_header
from wolbfem.core.pde.split.stencils import for_many_runs, for_one_run, for_unlike_runs
from wolbfem.support.arrays import CACHE_LINE, Array, aligned
from wolbfem.support.parallel import shared_failure
from wolbfem.support.petsc import PETSc

_MOST_IRREGULAR_ARRAYS = 4  # in the type Irregular of either kernel


class _Matrix(ctypes.Structure):
    _fields_ = (
        ("chunk_count", c_long),
        *((name, c_void_p) for name in ("chunks", "by_distance", "stencils", "offsets", "gaps", "needs_ghosts")),
        *((name, c_void_p) for name in ("values", "kept", "scale", "diagonal", "work0", "work1")),
        *((name, c_void_p) for name in ("ghosted0", "ghosted1", "begin_update", "end_update")),
        ("irregular", c_void_p * _MOST_IRREGULAR_ARRAYS),
    )


def lane_count(dtype: DTypeLike) -> int:
    """Give the number of runs that go side by side."""
    return CACHE_LINE // np.dtype(dtype).itemsize


class ProductBasis:
    """The terms T_k(X) for one run in double precision; or, with a `dtype`, for fields of the shape (nodes, lanes).

    `in_lanes` gives each lane its own 2X, as a row of values for each entry of the operator's matrix.
    """

    #: The basis of the operator's adjoint, unless it is self-adjoint.
    other_adjoint: "ProductBasis | None" = None

    def __init__(
        self, laplacian: Laplacian, bound: float, dtype: DTypeLike | None = None, in_lanes: Array | None = None
    ) -> None:
        #: The order of the nodes in `matrix`, if it is not that of the fields.
        self.order = laplacian.product_order if in_lanes is None else None
        laplacian = laplacian if self.order is None else laplacian.in_product_order()
        comm, columns = laplacian.comm, laplacian.stiffness.shape[1]
        self.bound, self.dtype, lanes = bound, np.dtype(dtype or float), lane_count(dtype) if dtype else 1
        with shared_failure(comm):
            self.kernel = _kernel(self.dtype, lanes > 1, in_lanes is not None)
        sent = laplacian.halo.sent()
        if in_lanes is not None:
            storage = for_unlike_runs(laplacian.stiffness, sent, in_lanes, self.dtype)
        elif dtype:
            storage = for_many_runs(_doubled(laplacian, bound), sent, self.dtype, lanes)
        else:
            storage = for_one_run(_doubled(laplacian, bound), sent)
        work = [aligned(columns * lanes, self.dtype) for _ in range(2)]
        leading = [*storage.tables, storage.values, np.empty(len(storage.tables[-2]), self.dtype)]
        if self.order is not None:
            self._position = np.argsort(self.order)
            self._ordered = aligned(len(self.order) * lanes, self.dtype).reshape(-1, lanes)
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
        self.matrix = _Matrix(len(storage.tables[1]), *pointers, tuple(map(address, storage.irregular)))

    @classmethod
    def of_unlike(cls, laplacians: Sequence[Laplacian], bounds: Sequence[float], dtype: DTypeLike) -> "ProductBasis":
        """Give the basis for a line whose lanes each have their own operator and bound. Its `bound` is the first's."""
        pairs = zip(laplacians, bounds, strict=True)
        pattern, values = on_one_pattern([replace(each, stiffness=_doubled(each, bound)) for each, bound in pairs])
        return cls(pattern, bounds[0], dtype, values)

    def apply(self, weights: Array, y: Array) -> None:
        """Replace y by Σ weights[k] T_k(X) y. The weights have a column for each lane."""
        self.series(weights)(y)

    def series(self, weights: Array) -> Callable[[Array], None]:
        """Give `apply` for these weights, which the caller must keep. On small meshes, calls are most of its cost."""
        kernel, matrix = self.kernel.apply_series, ctypes.pointer(self.matrix)
        degree, first = c_long(len(weights) - 1), c_void_p(address(weights))

        def apply(y: Array) -> None:
            if error := kernel(matrix, degree, first, address(y)):
                raise PETSc.Error(error)

        if self.order is None:
            return apply
        order, position, ordered = self.order, self._position, self._ordered

        def apply_in_order(y: Array) -> None:
            by_node = y.reshape(ordered.shape)
            apply(by_node.take(order, axis=0, out=ordered, mode="clip"))  # the default mode would copy `out`
            ordered.take(position, axis=0, out=by_node, mode="clip")

        return apply_in_order

    def in_order(self, field: Array) -> Array:
        """Give a nodal field with its nodes as `matrix` has them."""
        return field if self.order is None else field[self.order]

    @property
    def adjoint(self) -> "ProductBasis":
        """Give the basis of the operator's adjoint."""
        return self.other_adjoint or self

    def weighted(self, weights: Array, curvatures: Array) -> "ProductBasis":
        """Give the basis for lanes whose weights w differ.

        With z = w y, their operators are this matrix and a diagonal each: w·(−div(D w²∇y)/w²) = L z + (div(D∇w)/w) z.
        """
        scale = np.ascontiguousarray(self.in_order(weights), self.dtype)
        diagonal = np.ascontiguousarray(-4 / self.bound * self.in_order(curvatures), self.dtype)
        other = copy.copy(self)
        other._arrays, other.matrix = [*self._arrays, scale, diagonal], _Matrix.from_buffer_copy(self.matrix)
        other.matrix.scale, other.matrix.diagonal = address(scale), address(diagonal)
        return other


def _kernel(dtype: np.dtype, has_lanes: bool, are_unlike: bool) -> Any:
    rows = f"#define UNLIKE {int(are_unlike)}\n" + source_of("many_runs.c") if has_lanes else source_of("one_run.c")
    source = vector_header(dtype) + source_of("chebyshev.c").replace("/* ROWS */", rows)
    kernel, matrix = load_kernel(source if has_lanes else source + source_of("conductance.c")), ctypes.POINTER(_Matrix)
    kernel.apply_series.argtypes = [matrix, c_long, c_void_p, c_void_p]
    if not has_lanes:
        kernel.conductance_sums.argtypes = [matrix, matrix, matrix, c_long, *[c_void_p] * 7]
    return kernel


def _doubled(laplacian: Laplacian, bound: float) -> Any:
    """Give 2X, by which the recurrence multiplies."""
    scaled = scaled_rows(4 / bound / laplacian.mass, laplacian.stiffness)
    return 2 * scipy.sparse.eye_array(*scaled.shape, format="csr") - scaled if len(laplacian.mass) else scaled


def _ghosted(laplacian: Laplacian, work: Array, lanes: int) -> Any:
    """Wrap a work vector for PETSc, which only copies the numbers, and so may take pairs of floats for doubles."""
    block = lanes * work.itemsize // np.dtype(float).itemsize
    ghosts = laplacian.halo.ghosts.astype(PETSc.IntType)
    size = (block * len(laplacian.mass), None)
    return PETSc.Vec().createGhostWithArray(ghosts, work.view(float), size, bsize=block, comm=laplacian.comm)
