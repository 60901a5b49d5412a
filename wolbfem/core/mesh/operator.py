"""The discrete diffusion operator L = M⁻¹A, by rows over the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import Comm
from wolbfem.support.petsc import PETSc

_ROUNDING = 1e-10  # of a row's largest entry: what should be zero on a grid is assembled as less than this


class Halo:
    """Fetches the values of other ranks' nodes that this rank's rows refer to."""

    def __init__(self, comm: Comm, owned: int, ghosts: Indices) -> None:
        self.ghosts = ghosts
        self._vector = None
        if comm.size > 1:
            self._vector = PETSc.Vec().createGhost(ghosts.astype(PETSc.IntType), (owned, None), comm=comm)

    def extend(self, owned: Array) -> Array:
        """Give the values at this rank's nodes, then at the halo's. Collective."""
        if self._vector is None:
            return owned
        self._vector.array[:] = owned
        self._vector.ghostUpdate()
        with self._vector.localForm() as local:
            return np.array(local.array_r)

    def sent(self) -> Indices:
        """Give this rank's nodes that are in other ranks' halos. Collective."""
        if self._vector is None:
            return np.empty(0, np.int64)
        with self._vector.localForm() as local:
            local.set(1.0)
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return np.flatnonzero(self._vector.array_r > 1)


class Edges(NamedTuple):
    """The entries of A off its diagonal. Each edge is listed from both of its ends, by the ranks that own them."""

    node: Indices  # one of this rank's
    neighbour: Indices  # one of this rank's, or of the halo's
    conductance: Array  # −A[node, neighbour]; obtuse cells can make it negative


@dataclass(frozen=True)
class Laplacian:
    comm: Comm
    dimension: int
    size: int  # nodes on all ranks
    ids: Indices  # numbers of this rank's nodes that do not depend on the partition
    mass: Array  # the measure in which L is self-adjoint
    stiffness: Any  # a SciPy CSR array; its columns are this rank's nodes, then the halo's
    halo: Halo
    #: An order of this rank's nodes in which products are quicker than in their own. All ranks have one, or none.
    product_order: Indices | None = None

    def apply(self, y: Array) -> Array:
        return np.asarray(self.stiffness @ self.halo.extend(y) / self.mass)

    def edges(self) -> Edges:
        entries = self.stiffness.tocoo()
        between = entries.row != entries.col
        return Edges(entries.row[between], entries.col[between], -entries.data[between])

    def with_edges(self, edges: Edges) -> "Laplacian":
        """Give the operator with these conductances. Its rows sum to zero, so it conserves what it diffuses."""
        between = scipy.sparse.csr_array((edges.conductance, (edges.node, edges.neighbour)), shape=self.stiffness.shape)
        stiffness = scipy.sparse.csr_array(self._diagonal(between.sum(axis=1)) - between)
        return replace(self, stiffness=stiffness)

    def weighted(self, weight: Array) -> "Laplacian":
        """Give the operator −div(D w²∇y)/w². With it, L(w y)/w splits exactly into it and a pointwise term."""
        node, neighbour, conductance = self.edges()
        conductance = conductance * weight[node] * self.halo.extend(weight)[neighbour]
        return replace(self.with_edges(Edges(node, neighbour, conductance)), mass=self.mass * weight**2)

    def divided(self, comm: Comm, own: slice) -> "Laplacian":
        """Give the rows `own` of an operator that each rank of `comm` holds whole. They follow those of lower ranks."""
        part = replace(self, comm=comm, ids=self.ids[own], mass=self.mass[own], product_order=None)
        return part.with_global_rows(self.stiffness[own])

    def in_product_order(self) -> "Laplacian":
        """Give the same operator, with its nodes in `product_order`. Collective."""
        if (order := self.product_order) is None:
            return self
        position = np.argsort(order)
        ghosts = self.halo.extend((self._first_row + position).astype(float))[len(order) :].astype(np.int64)
        columns = np.append(position, len(order) + np.arange(len(ghosts))).astype(np.int32)
        stiffness = _with_columns(self.stiffness[order], columns, len(columns))
        halo = Halo(self.comm, len(order), ghosts)
        return Laplacian(self.comm, self.dimension, self.size, self.ids[order], self.mass[order], stiffness, halo)

    def global_rows(self) -> Any:
        """Give this rank's rows of A, with a column for each node of all ranks in turn."""
        columns = np.concatenate([self._first_row + np.arange(len(self.mass)), self.halo.ghosts])
        return _with_columns(self.stiffness, columns, self.size)

    def with_global_rows(self, rows: Any) -> "Laplacian":
        """Give the operator that has the same mass, and these rows in the form of `global_rows`. Collective."""
        rows, owned, first = scipy.sparse.csr_array(rows, copy=True), len(self.mass), self._first_row
        rows.eliminate_zeros()
        is_own = (first <= rows.indices) & (rows.indices < first + owned)
        ghosts = np.unique(rows.indices[~is_own])
        columns = np.where(is_own, rows.indices - first, owned + np.searchsorted(ghosts, rows.indices)).astype(np.int32)
        stiffness = scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape=(owned, owned + len(ghosts)))
        return replace(self, stiffness=stiffness.sorted_indices(), halo=Halo(self.comm, owned, ghosts))

    def transposed_rows(self, rows: Any) -> Any:
        """Give this rank's rows of the transpose, of a matrix in the form of `global_rows`. Collective."""
        starts, columns, values = self.petsc_matrix(rows).transpose().getValuesCSR()
        return scipy.sparse.csr_array((values, columns, starts), shape=rows.shape)

    def shifted_matrix(self, shift: float) -> Any:
        """Give M + shift·A, for PETSc."""
        shifted = replace(self, stiffness=scipy.sparse.csr_array(self._diagonal(self.mass) + shift * self.stiffness))
        matrix = self.petsc_matrix(shifted.global_rows())
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def petsc_matrix(self, rows: Any, columns: tuple[int | None, int] | None = None) -> Any:
        """Give a matrix in the form of `global_rows` to PETSc. `columns` has its sizes, unless it is square."""
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = (len(self.mass), self.size)
        return PETSc.Mat().createAIJ((sizes, columns or sizes), csr=csr, comm=self.comm)

    @property
    def _first_row(self) -> int:
        return int(self.comm.scan(len(self.mass)) - len(self.mass))

    def _diagonal(self, values: Array) -> Any:
        rows = np.arange(len(values), dtype=self.stiffness.indices.dtype)
        return scipy.sparse.coo_array((values, (rows, rows)), shape=self.stiffness.shape)


def on_one_pattern(laplacians: Sequence[Laplacian]) -> tuple[Laplacian, Array]:
    """Give an operator with the entries that any of these have, and each one's values there as a column. Collective."""

    def keys(rows: Any) -> Indices:
        return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)) * rows.shape[1] + rows.indices

    all_rows = [laplacian.global_rows() for laplacian in laplacians]
    for rows in all_rows:
        rows.eliminate_zeros()
    union = sum(map(abs, all_rows[1:]), abs(all_rows[0])).sorted_indices()
    values, known = np.zeros((len(all_rows), union.nnz)), keys(union)
    for column, rows in zip(values, all_rows, strict=True):
        column[slice(None) if rows.nnz == union.nnz else np.searchsorted(known, keys(rows))] = rows.data
    union.data = 1.0 + np.arange(union.nnz)  # to find each entry again once the columns are renumbered
    pattern = laplacians[0].with_global_rows(union)
    return pattern, values.T[pattern.stiffness.data.astype(np.int64) - 1]


def scaled_rows(factors: Array, rows: Any) -> Any:
    """Multiply each row of a CSR array by its factor."""
    csr = (rows.data * np.repeat(factors, np.diff(rows.indptr)), rows.indices, rows.indptr)
    return scipy.sparse.csr_array(csr, shape=rows.shape)


def reordered_rows(comm: Comm, assembled: Any, order: Indices) -> tuple[Any, Halo]:
    """Give this rank's rows of a DOLFINx matrix, with its nodes in `order`, and their halo. Collective."""
    owned, numbering = len(order), assembled.index_map(1)
    end = assembled.indptr[owned]
    csr = (assembled.data[:end], assembled.indices[:end], assembled.indptr[: owned + 1])
    rows = scipy.sparse.csr_array(csr, shape=(owned, owned + numbering.num_ghosts))[order]
    del assembled, csr  # the peak of memory is below
    position, ghosts = np.argsort(order), np.asarray(numbering.ghosts, dtype=np.int64)
    halo = Halo(comm, owned, ghosts)
    largest_in_row = np.maximum.reduceat(rows.data, rows.indptr[:-1])
    _drop_rounding_errors(rows, largest_in_row, halo.extend(largest_in_row[position]))

    global_position = (numbering.local_range[0] + position).astype(float)
    ghost_position = halo.extend(global_position)[owned:].astype(np.int64)

    needed = np.unique(rows.indices[rows.indices >= owned]) - owned
    ghost_columns = owned + np.searchsorted(needed, np.arange(len(ghosts)))
    columns = np.concatenate([position, ghost_columns]).astype(np.int32)
    return _with_columns(rows, columns, owned + len(needed)), Halo(comm, owned, ghost_position[needed])


def _drop_rounding_errors(rows: Any, largest_in_row: Array, largest_in_column: Array) -> None:
    """Drop them alike on both sides of the diagonal, since PETSc's orderings crash on an unsymmetric pattern."""
    scale = np.minimum(np.repeat(largest_in_row, np.diff(rows.indptr)), largest_in_column[rows.indices])
    rows.data[np.abs(rows.data) < _ROUNDING * scale] = 0
    rows.eliminate_zeros()


def _with_columns(rows: Any, new_column: np.ndarray, width: int) -> Any:
    csr = (rows.data, new_column[rows.indices], rows.indptr)
    return scipy.sparse.csr_array(csr, shape=(rows.shape[0], width)).sorted_indices()
