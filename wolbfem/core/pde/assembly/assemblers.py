"""Assembling numbers, vectors and Jacobians from forms that are compiled once."""

import functools
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from wolbfem.core.mesh.forms import compiled
from wolbfem.core.pde.assembly.space import StateSpace
from wolbfem.core.pde.pde import Form
from wolbfem.support.arrays import Array
from wolbfem.support.petsc import PETSc

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def compiled_by_rule(form: Form, mesh: Any) -> list[Any]:
    """The form in parts, none of which has two quadrature rules for one type of integral.

    FFCx takes what it finds under a rule of one point for constant in the cell, and reuses it under the other rules.
    """
    rules: dict[str, list[str]] = {}
    parts: dict[int, list[Any]] = {}
    for integral in form.integrals():
        known, rule = rules.setdefault(integral.integral_type(), []), repr(integral.metadata())
        if rule not in known:
            known.append(rule)
        parts.setdefault(known.index(rule), []).append(integral)
    return [compiled(ufl.Form(integrals), mesh) for integrals in parts.values()]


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
        self._forms = compiled_by_rule(expand_derivatives(form), space.mesh)
        self._vector = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)

    def assembled(self) -> Array:
        """Valid until the next call."""
        entries = self._vector.array
        if self._forms:
            entries[:] = 0
            for form in self._forms:
                dolfinx.fem.assemble_vector(entries, form)
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(entries)


class GeneralTerms:
    """Any integrals, which DOLFINx assembles anew each time, from the function `state`. Collective."""

    def __init__(self, space: StateSpace, form: Form, state: Any) -> None:
        self._space, self._form, self._state = space, form, state
        self._jacobian = expand_derivatives(ufl.derivative(form, state))
        self._compiled: dict[bool, list[Any]] = {}

    def values(self) -> Array:
        return self._space.view(self._vector.assembled())

    def add_jacobian(self, matrix: Any, is_adjoint: bool) -> None:
        if self._jacobian.empty():
            return
        if is_adjoint not in self._compiled:
            form = ufl.adjoint(self._jacobian) if is_adjoint else self._jacobian
            self._compiled[is_adjoint] = compiled_by_rule(form, self._space.domain.mesh)
        for part in self._compiled[is_adjoint]:
            dolfinx.fem.petsc.assemble_matrix(matrix, part)

    @functools.cached_property
    def _vector(self) -> Vector:
        return Vector(self._form, self._state)


class LinearTerms:
    """Integrals that are linear in the state and constant in time, such as diffusion. They are assembled once for
    each run. Collective.
    """

    def __init__(self, space: StateSpace, form: Form, state: Any) -> None:
        self._space, self._terms = space, GeneralTerms(space, form, state)
        self._matrices: dict[bool, Any] = {}
        self._are_current: set[bool] = set()

    def expire(self) -> None:
        self._are_current.clear()

    def values(self, y: Array) -> Array:
        return self._space.product(self._matrix(is_adjoint=False), y)

    def add_jacobian(self, matrix: Any, is_adjoint: bool, factor: float) -> None:
        matrix.axpy(factor, self._matrix(is_adjoint), _SAME_PATTERN)

    def _matrix(self, is_adjoint: bool) -> Any:
        if is_adjoint not in self._matrices:
            self._matrices[is_adjoint] = self._space.mass.duplicate()
        matrix = self._matrices[is_adjoint]
        if is_adjoint not in self._are_current:
            matrix.zeroEntries()
            self._terms.add_jacobian(matrix, is_adjoint)
            matrix.assemble()
            self._are_current.add(is_adjoint)
        return matrix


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
