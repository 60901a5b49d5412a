"""The Hessian of the costs that hold a control's gradient, such as an H¹ norm or a smoothed total variation."""

import functools
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from wolbfem.core.pde.assembly.assemblers import compiled_by_rule
from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.equation import Run, values_at
from wolbfem.core.pde.schedule import Schedule
from wolbfem.core.pde.system import FINAL_COST, RUNNING_COST, System
from wolbfem.core.pde.terms import Term
from wolbfem.support.arrays import Array
from wolbfem.support.petsc import PETSc

_SCALES = 0.25 ** np.arange(6)  # of the control, over which the Hessian is averaged: a total variation's peaks near 0


def gradient_costs(system: System, name: str) -> dict[str, list[Term]]:
    """Give the terms of each cost that hold a control's gradient and no state, if it has any."""

    def is_wanted(term: Term) -> bool:
        in_gradients = system.symbols.used_in(*extract_type(term.integrand, ufl.classes.Grad))
        return name in in_gradients and system.symbols.used_in(term.integrand).isdisjoint(system.states)

    costs = (cost for cost in (RUNNING_COST, FINAL_COST) if cost in system.integrals)
    return {cost: terms for cost in costs if (terms := list(filter(is_wanted, system.integrals[cost].general)))}


class Stiffness:
    """The Hessian of one control's `gradient_costs` in one run. Every method is collective.

    It is averaged on the way from 0 to the control. For a total variation that gives the "lagged diffusivity", with
    which a step does not overshoot. Its positive entries off the diagonal are dropped, and its rows sum to 0. So it is
    the matrix of a diffusion, even where the cost is not convex.
    """

    def __init__(self, forms: BoundForms, name: str, run: Run, schedule: Schedule) -> None:
        self._forms, self._name, self._run, self._horizon = forms, name, run, schedule.timing.horizon
        self._rows = dict(zip(forms.system.controls, schedule.control_rows, strict=True))
        #: The nodes in the order of the matrix, which has all pieces of one node and then those of the next.
        self.order = np.argsort(forms.space.domain.dofs)

    def matrix(self, plan: Array) -> Any:
        """Assemble the Hessian at a plan, for PETSc."""
        forms, count, domain = self._forms, len(self._rows[self._name]), self._forms.space.domain
        forms.load(self._run)
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]  # a cost may be linear in the gradient
        for piece in range(count):
            share = (piece + 0.5) / count
            inputs = {name: plan[rows[int(share * len(rows))]] for name, rows in self._rows.items()}
            forms.assign(values_at(share * self._horizon, self._run.modulation) | inputs)
            factors = {RUNNING_COST: self._horizon / count, FINAL_COST: piece == count - 1}
            for cost, form, assembled, node, neighbour in self._parts:
                values = np.zeros(len(node))
                for scale in _SCALES:
                    forms.assign({self._name: scale * inputs[self._name]})
                    assembled.data[:] = 0
                    dolfinx.fem.assemble_matrix(assembled, form).scatter_reverse()
                    weight = factors[cost] * scale / _SCALES.sum()
                    values += weight * np.nan_to_num(assembled.data[: len(node)], posinf=0, neginf=0)
                is_kept = (values < 0) & (node != neighbour)
                entries.append((values[is_kept], *(each[is_kept] * count + piece for each in (node, neighbour))))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        first, last = (count * end for end in domain.space.dofmap.index_map.local_range)
        own, sizes = np.arange(last - first), (last - first, count * domain.size)
        values = np.append(values, -np.bincount(rows - first, values, len(own)))
        csr = scipy.sparse.csr_array((values, (np.append(rows - first, own), np.append(columns, first + own))), sizes)
        arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
        return PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=domain.comm)

    @functools.cached_property
    def _parts(self) -> list[tuple[Any, ...]]:
        """Give each compiled form with its cost's name, its matrix, and the global row and column of each entry."""
        forms, control, parts = self._forms, self._forms.variables[self._name], []
        for cost, terms in gradient_costs(forms.system, self._name).items():
            hessian = expand_derivatives(ufl.derivative(ufl.derivative(forms.form(terms), control), control))
            for form in compiled_by_rule(hessian, forms.space.domain.mesh):
                matrix = dolfinx.fem.create_matrix(form)
                starts = matrix.indptr[: len(self.order) + 1]
                node = np.repeat(np.arange(*matrix.index_map(0).local_range), np.diff(starts))
                parts.append(
                    (cost, form, matrix, node, matrix.index_map(1).local_to_global(matrix.indices[: starts[-1]]))
                )
        return parts
