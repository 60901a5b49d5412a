"""Assembling numbers, vectors and Jacobians from forms that are compiled once."""

import functools
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from wolbfem.core.mesh.forms import compiled
from wolbfem.core.pde.assembly.cell_loop import CellLoop, CellMatrix, cell_dofs, suits_cell_loop
from wolbfem.core.pde.assembly.space import StateSpace
from wolbfem.core.pde.pde import Form
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.petsc import PETSc

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def compiled_by_rule(form: Form, mesh: Any) -> list[Any]:
    """Compile a form for DOLFINx's assemblers, in as many parts as FFCx needs."""
    return [compiled(part, mesh) for part in _by_rule(form.integrals())]


def _for_repeated_use(form: Form, mesh: Any, places: Indices) -> tuple[list[CellLoop], list[Any]]:
    """Compile a form as loops over the cells where they suit it, and the rest for DOLFINx's assemblers."""
    in_loops = [integral for integral in form.integrals() if suits_cell_loop(integral, form)]
    others = [integral for integral in form.integrals() if not suits_cell_loop(integral, form)]
    return [CellLoop(part, mesh, places) for part in _by_rule(in_loops)], compiled_by_rule(ufl.Form(others), mesh)


def _by_rule(integrals: Iterable[Any]) -> list[Form]:
    """Join integrals into forms, none of which has two quadrature rules for one type of integral.

    FFCx takes what it finds under a rule of one point for constant in the cell, and reuses it under the other rules.
    """
    rules: dict[str, list[str]] = {}
    parts: dict[int, list[Any]] = {}
    for integral in integrals:
        known, rule = rules.setdefault(integral.integral_type(), []), repr(integral.metadata())
        if rule not in known:
            known.append(rule)
        parts.setdefault(known.index(rule), []).append(integral)
    return [ufl.Form(part) for part in parts.values()]


class Scalar:
    """A form without arguments, which is compiled when it is first assembled."""

    def __init__(self, form: Form, mesh: Any) -> None:
        self._compiled = functools.cache(lambda: compiled_by_rule(expand_derivatives(form), mesh))

    def assembled(self) -> float:
        """Give this rank's part. Collective the first time."""
        return sum(float(dolfinx.fem.assemble_scalar(form)) for form in self._compiled())


class Vector:
    """A linear form on the space of the function `like`, which may turn out to be zero. Collective."""

    def __init__(self, form: Form, like: Any) -> None:
        space = like.function_space
        self._loops, self._forms = _for_repeated_use(expand_derivatives(form), space.mesh, cell_dofs(space))
        self._vector = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        self._entries = np.asarray(self._vector.array)

    def assembled(self) -> Array:
        """Give the vector's entries, which are valid until the next call."""
        if self._loops or self._forms:
            self._entries[:] = 0
            for loop in self._loops:
                loop.add_to(self._entries)
            for form in self._forms:
                dolfinx.fem.assemble_vector(self._entries, form)
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._entries


class GeneralTerms:
    """Any integrals of the function `state`, which are assembled anew each time. Collective."""

    def __init__(self, space: StateSpace, form: Form, state: Any) -> None:
        self._space, self._form, self._state = space, form, state
        self._jacobian = expand_derivatives(ufl.derivative(form, state))
        self._cells = CellMatrix(space.functions, space.mass)
        #: The one matrix that `add_jacobian` can add to.
        self.matrix = self._cells.matrix
        self._compiled: dict[bool, tuple[list[CellLoop], list[Any]]] = {}

    def values(self) -> Array:
        """Give the integrals for each test function. They are valid until the next call."""
        return self._space.view(self._vector.assembled())

    def add_jacobian(self, is_adjoint: bool) -> None:
        """Add the Jacobian or its transpose to `matrix`."""
        if self._jacobian.empty():
            return
        if is_adjoint not in self._compiled:
            form = ufl.adjoint(self._jacobian) if is_adjoint else self._jacobian
            self._compiled[is_adjoint] = _for_repeated_use(form, self._space.domain.mesh, self._cells.places)
        loops, others = self._compiled[is_adjoint]
        if loops:
            self._cells.add(loops)
        for part in others:
            dolfinx.fem.petsc.assemble_matrix(self.matrix, part)

    @functools.cached_property
    def _vector(self) -> Vector:
        return Vector(self._form, self._state)


class LinearTerms:
    """Integrals that are linear in the state and constant in time, such as diffusion. Collective.

    They are assembled once for each run.
    """

    def __init__(self, space: StateSpace, form: Form, state: Any) -> None:
        self._space = space
        self._forms = compiled_by_rule(expand_derivatives(ufl.derivative(form, state)), space.domain.mesh)
        self._matrix, self._transposed = space.mass.duplicate(), None

    def assemble(self) -> None:
        """Take the values of the run that the form's functions now hold."""
        self._matrix.zeroEntries()
        for part in self._forms:
            dolfinx.fem.petsc.assemble_matrix(self._matrix, part)
        self._matrix.assemble()
        if self._transposed:
            self._transposed.destroy()

    def values(self, y: Array) -> Array:
        """Give the integrals for each test function."""
        return self._space.product(self._matrix, y)

    def add_jacobian(self, matrix: Any, is_adjoint: bool, factor: float) -> None:
        """Add a multiple of the Jacobian or of its transpose to a matrix."""
        if is_adjoint and not self._transposed:
            self._transposed = self._matrix.transpose(PETSc.Mat())
        matrix.axpy(factor, self._transposed if is_adjoint else self._matrix, _SAME_PATTERN)


class PointwiseJacobian:
    """The Jacobian of pointwise terms, where the quadrature points are the dofs: a small block for each dof."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._diagonal = space.mass.createVecLeft()
        first, last = space.mass.getOwnershipRange()
        blocks = np.arange(first, last, dtype=PETSc.IntType).reshape(space.size, 1, space.states)
        self._columns = np.repeat(blocks, space.states, axis=1).ravel()
        self._row_starts = space.states * np.arange(last - first + 1, dtype=PETSc.IntType)

    def add(self, matrix: Any, is_adjoint: bool, rows: Array) -> None:
        """Add the blocks, whose entries come row by row with the dofs along the last axis, or their transposes."""
        states = self._space.states
        if states == 1:  # several times faster
            self._diagonal.array[:] = rows[0]
            matrix.setDiagonal(self._diagonal, PETSc.InsertMode.ADD)
            return
        blocks = rows.reshape(states, states, self._space.size).transpose((2, 1, 0) if is_adjoint else (2, 0, 1))
        matrix.setValuesCSR(self._row_starts, self._columns, blocks.ravel(), PETSc.InsertMode.ADD)
