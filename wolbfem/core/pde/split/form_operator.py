"""The linear operator of a form that has more than diffusion: wind, anisotropy, Robin or Dirichlet sides."""

from dataclasses import dataclass, replace

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from wolbfem.core.mesh.operator import Laplacian, reordered_rows
from wolbfem.core.pde.assembly.assemblers import Vector, compiled_by_rule
from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.equation import Run, values_at
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.stepper import STATE
from wolbfem.core.pde.terms import states_tested
from wolbfem.support.arrays import TINY, Array
from wolbfem.support.parallel import largest

_SYMMETRY = 1e-12  # of the largest entry: a smaller skew part is rounding


@dataclass(frozen=True)
class FormOperator:
    """The linear part ∂t y = −L y + source of one state's equation, on the nodes.

    At a node that is held at a boundary value, L's row and column are 0, and the source holds what the column gave.
    """

    forward: Laplacian
    #: L's adjoint in its own mass, and its self-adjoint part. Both are `forward` itself if that is self-adjoint.
    adjoint: Laplacian
    symmetric: Laplacian
    source: Array | None = None
    #: The rate b²/D, at its largest, at which convection outruns diffusion.
    convection_rate: float = 0.0


class FormOperators:
    """Assembles the `FormOperator` of each state for any run, from forms that are compiled once. Collective."""

    def __init__(self, forms: BoundForms) -> None:
        self._forms, system, domain = forms, forms.system, forms.space.domain
        trial, test = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
        self._matrices = []
        for state, only_it in enumerate(np.eye(system.size, dtype=int).tolist()):
            terms = [term for term in system.form.linear if state in states_tested(term, system.symbols.test)]
            y, v = (ufl.as_vector([each * argument for each in only_it]) for argument in (trial, test))
            self._matrices.append(compiled_by_rule(forms.form(terms, state=y, test=v), domain.mesh))
        self._loads = Vector(forms.form(system.form.general), forms.variables[STATE])

    def of(self, run: Run) -> list[FormOperator | None]:
        """Give each state's operator, or None for a state that has none."""
        forms, system, space = self._forms, self._forms.system, self._forms.space
        forms.load(run)
        loads = [space.to_nodes(load) for load in space.view(self._loads.assembled())]
        values, state = {**run.values, **values_at(0.0, None)}, np.zeros((system.size, len(space.domain.mass)))
        is_fixed, boundary_values = (evaluate(system, name, values, state) for name in ("is fixed", "boundary values"))
        return [self._operator(run, i, loads[i], 1 - is_fixed[i], boundary_values[i]) for i in range(system.size)]

    def _operator(self, run: Run, state: int, load: Array, free: Array, boundary_values: Array) -> FormOperator | None:
        domain, mobility = self._forms.space.domain, self._forms.system.mobility[state]
        diffusion = run.laplacian if run.operator_weight is None else run.laplacian.weighted(run.operator_weight)
        mass_ratio = diffusion.mass / domain.mass
        rows = mobility * run.diffusion_factor * diffusion.global_rows()
        for form in self._matrices[state]:
            matrix = dolfinx.fem.assemble_matrix(form)
            matrix.scatter_reverse()
            stiffness, halo = reordered_rows(domain.comm, matrix, domain.dofs)
            rows = rows + _scaled(mass_ratio, replace(diffusion, stiffness=stiffness, halo=halo).global_rows())
        whole = diffusion.with_global_rows(rows)
        source = free * (-load / domain.mass - whole.apply(boundary_values))
        has_source = largest(domain.comm, np.abs(source)) > 0
        if not (size := largest(domain.comm, np.abs(rows.data))) and not has_source:
            return None

        between_free = _scaled(free, whole.stiffness) @ scipy.sparse.diags_array(whole.halo.extend(free))
        rows = replace(whole, stiffness=scipy.sparse.csr_array(between_free)).global_rows()
        transposed = whole.transposed_rows(rows)
        symmetric, skew = whole.with_global_rows((rows + transposed) / 2), abs(rows - transposed).sum(axis=1) / 2
        if largest(domain.comm, skew) <= _SYMMETRY * size:
            return FormOperator(symmetric, symmetric, symmetric, source if has_source else None)
        # On an even 1D grid the sum of a row's skew entries is b, and the diagonal is 2D/h.
        diagonal = np.maximum(symmetric.stiffness.diagonal() * whole.mass, TINY**0.5)
        rate = largest(domain.comm, 2 * skew**2 / diagonal)
        forward, adjoint = whole.with_global_rows(rows), whole.with_global_rows(transposed)
        return FormOperator(forward, adjoint, symmetric, source if has_source else None, rate)


def _scaled(factors: Array, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    csr = (rows.data * np.repeat(factors, np.diff(rows.indptr)), rows.indices, rows.indptr)
    return scipy.sparse.csr_array(csr, shape=rows.shape)
