"""The loop over the cells against DOLFINx's assemblers, and the choice and reuse of preconditioners."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl
from helpers import scenario, script_result
from own_forms import Crowded

from wolbfem import Problem
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.forms import compiled
from wolbfem.core.mesh.gmsh.shapes import mesh_shape
from wolbfem.core.pde.assembly.assemblers import GeneralTerms
from wolbfem.core.pde.assembly.space import StateSpace
from wolbfem.core.pde.weak import krylov
from wolbfem.support.petsc import PETSc


def test_the_cell_loop_assembles_what_dolfinx_does():
    space = StateSpace(Domain.distribute(MPI.COMM_SELF, mesh_shape("ball", (1.0,), 1.0)), degree=1, states=2)
    mesh, y, v = space.domain.mesh, dolfinx.fem.Function(space.functions), ufl.TestFunction(space.functions)
    y.x.array[:], wind = np.random.default_rng(0).random(2 * space.size), dolfinx.fem.Constant(mesh, [1.0, 2.0, 3.0])
    flux = ufl.exp(y[1]) * ufl.grad(y[0]) + y[0] * wind
    form = ufl.dot(flux, ufl.grad(v[0])) * ufl.dx(degree=1)
    terms = GeneralTerms(space, form, y)
    terms.add_jacobian(is_adjoint=False)
    jacobian = dolfinx.fem.assemble_matrix(compiled(ufl.derivative(form, y), mesh)).to_dense()
    assert terms.values().T.ravel() == pytest.approx(dolfinx.fem.assemble_vector(compiled(form, mesh)).array, abs=1e-13)
    assert np.allclose(terms.matrix[:, :], jacobian, rtol=0, atol=1e-13)


def diffusion_step(side, length, dimension=3, comm=MPI.COMM_SELF):
    """Give I + length·L on a grid, as SciPy's matrix and as this rank's rows of PETSc's."""
    whole = line = length * scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimension - 1):
        whole = scipy.sparse.kronsum(whole, line)
    whole = (whole + scipy.sparse.eye_array(side**dimension)).tocsr()
    own = np.array_split(np.arange(side**dimension), comm.size)[comm.rank]
    rows, sizes = whole[own], (len(own), side**dimension)
    return whole, own, PETSc.Mat().createAIJ((sizes, sizes), csr=(rows.indptr, rows.indices, rows.data), comm=comm)


def slow_ilu_course(comm):
    """Give the preconditioner and the error of each of three solves, where ILU counts as slow and LU as too large."""
    whole, own, matrix = diffusion_step(12, 100.0, comm=comm)
    exact, course = np.cos(np.arange(whole.shape[0])), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(krylov._FAST_LU_DOFS, 3, 0)
        patch.setitem(krylov._SLOW_ILU, "gamg", 1.0)
        solver = krylov.Krylov(matrix, 3, {})
    for factor in (1.0, 1.0, 2.0):
        matrix.scale(factor)
        error = abs(factor * solver.solve((whole @ exact)[own], 1e-12) - exact[own]).max()
        course.append((solver.ksp.getPC().getType(), bool(error < 1e-9)))
    return course


def test_multigrid_takes_over_from_a_slow_ilu():
    assert slow_ilu_course(MPI.COMM_SELF) == [("ilu", True), ("gamg", True), ("gamg", True)]


def test_factors_serve_alone_only_for_their_own_matrix_and_are_renewed_when_that_pays():
    whole, _, matrix = diffusion_step(20, 10.0, dimension=2)
    solver, exact = krylov.Krylov(matrix, 2, {}), np.cos(np.arange(400))
    solver.factor_if_fast()
    solver.solve(whole @ exact, 1e-12, key="first")
    assert solver.has_factors_of("first") and not solver.has_factors_of("second")
    assert solver.solve(whole @ exact, 1e-12, key="first") == pytest.approx(exact)

    matrix.shift(5.0)
    are_factored = []
    for _ in range(6):
        assert solver.solve(whole @ exact + 5 * exact, 1e-12, key="second") == pytest.approx(exact)
        are_factored.append(solver.has_factors_of("second"))
    assert not are_factored[0] and are_factored[-1]


def test_rough_solves_serve_a_search():
    given = scenario(2, 1, domain__mesh_size=0.25, time__horizon=0.5, time__step=0.1, release__density=0.1)
    discretization = Problem(given, model=Crowded())._discretization
    plan = np.full((1, discretization.fields.nodes.size), 0.1)
    (value, gradient), (rough_value, rough_gradient) = (
        discretization.objective(single_precision=is_rough).gradient(plan) for is_rough in (False, True)
    )
    assert discretization.suits_single_precision(plan)
    assert rough_value == pytest.approx(value, rel=1e-4)
    assert 0 < abs(rough_gradient - gradient).max() < 1e-3 * abs(gradient).max()


@pytest.mark.mpi
def test_multigrid_and_shared_factors_on_two_ranks():
    code = """
import sys
sys.path.insert(0, str(ROOT / "tests/core/pde/weak"))
from test_solvers import *

whole, own, matrix = diffusion_step(20, 10.0, 2, MPI.COMM_WORLD)
solver, exact = krylov.Krylov(matrix, 2, {}), np.cos(np.arange(400))
solver.factor_if_fast()
errors = [abs(solver.solve((whole @ exact)[own], 1e-12, key=1) - exact[own]).max() for _ in range(2)]
answer = [slow_ilu_course(MPI.COMM_WORLD), solver.has_factors_of(1), max(errors)]
"""
    course, has_factors, error = script_result(code, ranks=2)
    assert course == [["bjacobi", True], ["gamg", True], ["gamg", True]] and has_factors and error < 1e-12
