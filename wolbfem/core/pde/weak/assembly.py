"""Assembling a stage's terms and their Jacobian, each integral in the cheapest way that gives the same numbers."""

import functools
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from wolbfem.core.mesh.forms import compiled
from wolbfem.core.pde.system import System, Values
from wolbfem.core.pde.weak.space import StateSpace
from wolbfem.support.arrays import Array
from wolbfem.support.petsc import PETSc
from wolbfem.wolbachia.model import Form

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def _compiled_by_rule(form: Form, mesh: Any) -> list[Any]:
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


class Vector:
    """A linear form, which may turn out to be zero. Collective."""

    def __init__(self, form: Form, space: Any) -> None:
        self._forms = _compiled_by_rule(expand_derivatives(form), space.mesh)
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
        self._space, self._form = space, form
        self._jacobian = expand_derivatives(ufl.derivative(form, state))
        self._compiled: dict[bool, list[Any]] = {}

    def values(self) -> Array:
        return self._space.view(self._vector.assembled())

    def add_jacobian(self, matrix: Any, is_adjoint: bool) -> None:
        if self._jacobian.empty():
            return
        if is_adjoint not in self._compiled:
            form = ufl.adjoint(self._jacobian) if is_adjoint else self._jacobian
            self._compiled[is_adjoint] = _compiled_by_rule(form, self._space.domain.mesh)
        for part in self._compiled[is_adjoint]:
            dolfinx.fem.petsc.assemble_matrix(matrix, part)

    @functools.cached_property
    def _vector(self) -> Vector:
        return Vector(self._form, self._space.functions)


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


class PointwiseTerms:
    """The reaction and the release, where the quadrature points are the dofs. Each dof is then visited once, and not
    once for each of its cells.
    """

    def __init__(self, space: StateSpace, system: System) -> None:
        self._space, self._system = space, system
        self._diagonal = space.mass.createVecLeft()
        first, last = space.mass.getOwnershipRange()
        blocks = np.arange(first, last, dtype=PETSc.IntType).reshape(space.size, 1, space.states)
        self._columns = np.repeat(blocks, space.states, axis=1).ravel()
        self._row_starts = space.states * np.arange(last - first + 1, dtype=PETSc.IntType)

    def values(self, name: str, values: Values, y: Array) -> Array:
        """Of the system's step of this name, tested."""
        with np.errstate(all="ignore"):  # the line search steps back from a state at which they are not finite
            return np.asarray(self._space.lumped_mass * self._system.evaluate(name, values, y))

    def add_jacobian(self, matrix: Any, is_adjoint: bool, factor: float, name: str, values: Values, y: Array) -> None:
        with np.errstate(all="ignore"):
            rows = self._system.evaluate(name, values, y, by=self._system.states) * (factor * self._space.lumped_mass)
        if len(y) == 1:  # several times faster
            self._diagonal.array[:] = rows[0]
            matrix.setDiagonal(self._diagonal, PETSc.InsertMode.ADD)
            return
        blocks = rows.reshape(len(y), len(y), self._space.size).transpose((2, 1, 0) if is_adjoint else (2, 0, 1))
        matrix.setValuesCSR(self._row_starts, self._columns, blocks.ravel(), PETSc.InsertMode.ADD)
