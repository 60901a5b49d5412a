"""The finite element space of the states, its quadrature, and the way between its dofs and the mesh's nodes."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.forms import compiled
from wolbfem.core.mesh.parts import boundary_dofs
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.pde import Expr
from wolbfem.core.pde.system import System
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.petsc import PETSc

_ROUNDING = 1e-12  # a basis function that should be 0 at a point is tabulated as less than this


class StateSpace:
    """The states' space, on which a field has the shape (states, this rank's own dofs). Every method is collective."""

    def __init__(self, domain: Domain, degree: int, states: int) -> None:
        self.domain, self.degree, self.states = domain, degree, states
        scalars = domain.space if degree == 1 else dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.functions = scalars
        if states > 1:
            self.functions = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree, (states,)))
        self.size = self.functions.dofmap.index_map.size_local
        self.points = self.functions.tabulate_dof_coordinates()[: self.size]
        dofs = np.arange(self.size)
        self.from_nodes = Interpolation(domain.space, domain.dofs, self.functions, dofs)
        self.to_nodes = Interpolation(self.functions, dofs, domain.space, domain.dofs)

        self.is_lumped = "quadrature_rule" in self.quadrature("cell")
        dx = ufl.dx(domain.mesh, metadata=self.quadrature("cell"))
        mass_form = ufl.inner(ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)) * dx
        self.mass = self._assembled(mass_form)  # with the whole pattern
        self._factor, self._product = self.mass.createVecs()
        self.lumped_mass = self.product(self.mass, np.ones((states, self.size)))[0]

    def quadrature(self, integral_type: str) -> dict[str, Any]:
        """Give the metadata of the scheme's own rule, whose points are the dofs where that is accurate enough.

        The mass is then lumped, so that jumps do not spread ripples.
        """
        cell = self.domain.mesh.topology.cell_type.name
        if integral_type == "cell" and cell in ("interval", "quadrilateral", "hexahedron"):
            return {"quadrature_rule": "GLL", "quadrature_degree": 2 * self.degree - 1}
        if integral_type == "cell" and self.degree == 1:
            return {"quadrature_rule": "vertex", "quadrature_degree": 1}
        return {"quadrature_degree": 2 * self.degree}

    def as_vector(self, function: Expr) -> Expr:
        """Give a function as a vector with an entry for each state, even if there is one."""
        return function if self.states > 1 else ufl.as_vector([function])

    def takes_pointwise(self, system: System) -> bool:
        """Tell whether the quadrature of a system's pointwise terms is a sum over the dofs."""
        return self.is_lumped and (self.degree == 1 or not system.region_shares)

    def values_at_dofs(self, system: System, run: Run) -> dict[str, Any]:
        """Give the values of the system's parameters in this run, with each field at the dofs."""
        values = {name: run.values[name] for name in system.used_parameters}
        values = {name: self.from_nodes(value) if np.ndim(value) else value for name, value in values.items()}
        for symbol, boundary in system.boundary_masks.items():
            values[symbol] = np.isin(range(self.size), boundary_dofs(self.domain, self.functions, boundary)) * 1.0
        return values | dict(zip("xyz", np.ascontiguousarray(self.points.T), strict=True))

    def as_petsc(self, field: Array) -> Any:
        """Give a field as a PETSc vector, which is valid until the next call of this or of `product`."""
        self.view(self._factor.array)[:] = field
        return self._factor

    def times_mass(self, field: Array) -> Array:
        return self.lumped_mass * field if self.is_lumped else self.product(self.mass, field)

    def product(self, matrix: Any, field: Array) -> Array:
        matrix.mult(self.as_petsc(field), self._product)
        return self.view(self._product.array_r).copy()

    def view(self, entries: Array) -> Array:
        """View a DOLFINx or PETSc vector's own entries as a field."""
        return entries[: self.size * self.states].reshape(self.size, self.states).T

    def assign(self, function: Any, field: Array) -> None:
        self.view(function.x.array)[:] = field
        function.x.scatter_forward()

    def _assembled(self, form: Any) -> Any:
        """Assemble a form's matrix on the caller's communicator, as is all that is made from it.

        DOLFINx makes one on the mesh's own. On several ranks PETSc frees what is dropped only at a clean-up of its
        communicator, which cannot come once the mesh is gone.
        """
        comm, dofs = self.domain.comm, self.functions.dofmap.index_map
        original = dolfinx.fem.petsc.assemble_matrix(compiled(form, self.domain.mesh))
        original.assemble()
        matrix = PETSc.Mat().createAIJ(original.getSizes(), self.states, csr=original.getValuesCSR(), comm=comm)
        original.destroy()
        numbers = dofs.local_to_global(np.arange(dofs.size_local + dofs.num_ghosts, dtype=np.int32))
        to_global = PETSc.LGMap().create(numbers.astype(PETSc.IntType), self.states, comm)
        matrix.setLGMap(to_global, to_global)
        return matrix


class Interpolation:
    """The interpolation of scalar fields, given at some own dofs, between two Lagrange spaces on one mesh."""

    def __init__(self, source: Any, source_dofs: Indices, target: Any, target_dofs: Indices) -> None:
        self._work, self._source_dofs = dolfinx.la.vector(source.dofmap.index_map), source_dofs
        basis = source.element.basix_element.tabulate(0, target.element.basix_element.points)[0, :, :, 0]
        basis[np.abs(basis) < _ROUNDING] = 0
        _, first_seen = np.unique(target.dofmap.list, return_index=True)
        cell, point = np.divmod(first_seen[target_dofs], len(basis))
        starts = basis.shape[1] * np.arange(len(target_dofs) + 1)
        rows = (basis[point].ravel(), source.dofmap.list[cell].ravel(), starts)
        self._matrix = scipy.sparse.csr_array(rows, shape=(len(target_dofs), len(self._work.array)))
        self._matrix.eliminate_zeros()
        # Between spaces of one degree, the entries only change their order.
        is_same = np.array_equal(source.dofmap.list, target.dofmap.list)
        self._only_reorders = not source.mesh.comm.allreduce(not is_same)
        if self._only_reorders:
            self._order = np.argsort(source_dofs)[target_dofs]
            self._inverse_order = np.argsort(self._order)

    def __call__(self, field: Array) -> Array:
        if self._only_reorders:
            return field.take(self._order)
        self._work.array[self._source_dofs] = field
        self._work.scatter_forward()
        return np.asarray(self._matrix @ self._work.array)

    def transposed(self, derivative: Array) -> Array:
        """Apply the transpose of the interpolation to a derivative."""
        if self._only_reorders:
            return derivative.take(self._inverse_order)
        self._work.array[:] = derivative @ self._matrix
        self._work.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(self._work.array[self._source_dofs])
