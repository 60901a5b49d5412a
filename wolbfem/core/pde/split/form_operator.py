"""The linear operator of a form that has more than diffusion: wind, anisotropy, Robin or Dirichlet sides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from wolbfem.core.mesh.operator import Laplacian, reordered_rows, scaled_rows
from wolbfem.core.pde.assembly.assemblers import Vector, compiled_by_rule
from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.equation import Run, values_at
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.stepper import STATE
from wolbfem.core.pde.system import System
from wolbfem.core.pde.terms import states_tested
from wolbfem.support.arrays import TINY, Array
from wolbfem.support.parallel import largest

_FIRM_ROBIN = 10.0  # β²τ/D: past this, the layer at the side is a third as thick as one step diffuses
_SYMMETRY = 1e-12  # of the largest entry: a smaller skew part is rounding


class LinearTerms(NamedTuple):
    """One state's assembled terms, apart from the diffusion that a run brings: M ∂t y + rows·y + load = 0."""

    rows: Any  # in the form of `Laplacian.global_rows`
    load: Array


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
    is_free: Array | None = None
    #: The rate b²/D, at its largest, at which convection, or a gain through a side, outruns diffusion.
    convection_rate: float = 0.0

    def velocities(self, x: Array) -> Array:
        """Give the velocity b of the convection at the nodes `x`. Collective.

        For a term b·∇y, the skew part S of the operator has Σⱼ Sᵢⱼ (xⱼ − xᵢ) = b. Diffusion has no skew part.
        """

        def skew(field: Array) -> Array:
            return (self.forward.apply(field) - self.adjoint.apply(field)) / 2

        row_sums = skew(np.ones_like(x[0]))
        return np.array([skew(axis) - axis * row_sums for axis in x])

    def diffusivities(self, x: Array) -> Array:
        """Give D at the nodes `x`, as a mean over the directions, from Σⱼ Lᵢⱼ |xⱼ − xᵢ|² = −2 trace D. Collective."""
        apply, row_sums = self.symmetric.apply, self.symmetric.apply(np.ones_like(x[0]))
        moments = sum(apply(axis**2) - 2 * axis * apply(axis) + axis**2 * row_sums for axis in x)
        return np.asarray(-moments / (2 * self.symmetric.dimension))


class Assembler:
    """Assembles the `LinearTerms` of each state for any run, from forms that are compiled once. Collective."""

    def __init__(self, forms: BoundForms) -> None:
        self._forms, system, domain = forms, forms.system, forms.space.domain
        trial, test = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
        self._matrices = []
        for state, only_it in enumerate(np.eye(system.size, dtype=int).tolist()):
            terms = [term for term in system.form.linear if state in states_tested(term, system.symbols.test)]
            y, v = (ufl.as_vector([each * argument for each in only_it]) for argument in (trial, test))
            self._matrices.append(compiled_by_rule(forms.form(terms, state=y, test=v), domain.mesh))
        self._loads = Vector(forms.form(system.form.general), forms.variables[STATE])

    def terms(self, run: Run) -> list[LinearTerms]:
        space, terms = self._forms.space, []
        self._forms.load(run)
        for forms, load in zip(self._matrices, space.view(self._loads.assembled()), strict=True):
            rows = scipy.sparse.csr_array((len(space.domain.mass), space.domain.size))
            for form in forms:
                matrix = dolfinx.fem.assemble_matrix(form)
                matrix.scatter_reverse()
                stiffness, halo = reordered_rows(space.domain.comm, matrix, space.domain.dofs)
                rows = rows + replace(run.laplacian, stiffness=stiffness, halo=halo).global_rows()
            terms.append(LinearTerms(rows, space.to_nodes(load)))
        return terms


def form_operators(system: System, run: Run, terms: Sequence[LinearTerms]) -> dict[int, FormOperator]:
    """Join the assembled terms with the run's diffusion and the Dirichlet values, for each state. Collective."""
    mass = run.laplacian.mass
    values, zeros = {**run.values, **values_at(0.0, None)}, np.zeros((system.size, len(mass)))
    is_fixed, boundary_values = (evaluate(system, name, values, zeros) for name in ("is fixed", "boundary values"))
    diffusion = run.laplacian if run.operator_weight is None else run.laplacian.weighted(run.operator_weight)
    operators = {}
    for state, (rows, load) in enumerate(terms):
        rows = scaled_rows(diffusion.mass / mass, rows)
        rows = rows + system.mobility[state] * run.diffusion_factor * diffusion.global_rows()
        whole, is_free = diffusion.with_global_rows(rows), 1 - is_fixed[state]
        operators[state] = _between_free(whole, is_free, -load / mass - whole.apply(boundary_values[state]))
    return operators


def robin_values(diffusion: Laplacian, terms: LinearTerms, time: float) -> Array:
    """Give the values at which a Robin side holds a state as firmly as a Dirichlet side would, and NaN elsewhere.

    It does if its coefficient β has β²·time/D far above 1. Collective.
    """
    whole = diffusion.with_global_rows(terms.rows + diffusion.global_rows())
    loss = whole.stiffness.sum(axis=1)
    is_held = (loss > 0) & (loss**2 * time > 2 * _FIRM_ROBIN * _conductances(whole) * whole.mass)
    is_held &= _conductances(whole) > 0
    return np.divide(-terms.load, loss, out=np.full_like(loss, np.nan), where=is_held)


def _between_free(whole: Laplacian, is_free: Array, source: Array) -> FormOperator:
    """Give the operator without the rows and the columns of the nodes that are held fixed."""
    comm, kept = whole.comm, scaled_rows(is_free, whole.stiffness)
    kept.data *= whole.halo.extend(is_free)[kept.indices]
    rows = replace(whole, stiffness=kept).global_rows()
    transposed = whole.transposed_rows(rows)
    symmetric, skew = whole.with_global_rows((rows + transposed) / 2), abs(rows - transposed).sum(axis=1) / 2
    given = is_free * source if largest(comm, np.abs(is_free * source)) > 0 else None
    size = max(largest(comm, np.abs(rows.data)), 0.0)
    gain = np.maximum(-whole.stiffness.sum(axis=1) - _SYMMETRY * size, 0) * is_free
    # On an even 1D grid the sum of a row's skew entries is b, and its conductances add up to 2D/h. A side that gains
    # in proportion to the state takes the spectrum as far from the polynomial's interval as a wind of that speed.
    damping = np.maximum(np.maximum(_conductances(symmetric), symmetric.stiffness.diagonal()) * whole.mass, TINY**0.5)
    by_wind = 2 * skew**2 / damping * (skew > _SYMMETRY * size)
    rate = largest(comm, by_wind + np.minimum(2 * gain**2 / damping, gain / whole.mass))
    if largest(comm, skew) <= _SYMMETRY * size:
        return FormOperator(symmetric, symmetric, symmetric, given, is_free, rate)
    forward, adjoint = whole.with_global_rows(rows), whole.with_global_rows(transposed)
    return FormOperator(forward, adjoint, symmetric, given, is_free, rate)


def _conductances(laplacian: Laplacian) -> Array:
    """Add up the conductances of the edges at each node."""
    return np.asarray(laplacian.stiffness.diagonal() - laplacian.stiffness.sum(axis=1))
