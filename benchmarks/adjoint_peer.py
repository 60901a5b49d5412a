"""One objective and gradient, against dolfinx-adjoint.

The peer gets the same mesh and the same vertex quadrature, Crank-Nicolson with Newton's method, forms compiled for
this processor, and the fastest of several solver settings. Its control is the initial state, which spares it G⁻¹.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl

from benchmarks.common import HUMPS, Row, fewest_steps, forward_case, g_inverse, hump, seconds, seconds_of_each

_JIT = {"cffi_extra_compile_args": ["-O3", os.environ.get("WOLBFEM_CFLAGS", "-march=native")]}
_SOLVERS = {
    "CG, Jacobi": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6},
    "CG, ICC": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-6},
    "Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
}
_UNSYMMETRIC_SOLVERS = {
    "BiCGStab, ILU": {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_rtol": 1e-6},
    "LU": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"},
}
_REFERENCE_STEPS = 2000  # where no spectral solver gives J, the split scheme with so many steps does
_REPEATS = {2: 15, 3: 3}  # by dimension
_FECUNDITY = 100.0
_TWO = {"model.kind": "two-compartment", "model.fecundity": _FECUNDITY, "release.duration": 1}


@functools.cache
def _mesh(dimension: int) -> tuple[Any, Any]:
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    cell = dolfinx.mesh.CellType.quadrilateral if dimension == 2 else dolfinx.mesh.CellType.hexahedron
    mesh = create(MPI.COMM_SELF, [[0.0] * dimension, [30.0] * dimension], [HUMPS[dimension][2]] * dimension, cell)
    corners = basix.geometry(mesh.basix_cell())
    rule = {"quadrature_points": corners, "quadrature_weights": np.full(len(corners), 1 / len(corners))}
    return mesh, ufl.dx(mesh, metadata={"quadrature_rule": "custom", **rule})


def _taped(
    y: Any, control: Any, residuals: list[tuple[Callable[[Any, Any], Any], int]], cost: Any, solver: dict[str, Any]
) -> tuple[float, Callable[[], object]]:
    """Runs each residual for its number of steps. Returns J, and the replay of objective and gradient."""
    import dolfinx_adjoint
    import pyadjoint

    earlier, problems = dolfinx_adjoint.Function(y.function_space), []
    newton = {"snes_rtol": 1e-5, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    for residual, steps in residuals:
        form = residual(earlier, ufl.TestFunction(y.function_space))
        options = {"petsc_options": solver | newton, "adjoint_petsc_options": solver, "jit_options": _JIT}
        problem = dolfinx_adjoint.NonlinearProblem(form, y, **options)
        for _ in range(steps):
            dolfinx_adjoint.assign(y, earlier)
            problem.solve()
        problems.append(problem)
    value = dolfinx_adjoint.assemble_scalar(cost)
    reduced = pyadjoint.ReducedFunctional(value, pyadjoint.Control(control))

    def replay() -> object:
        with pyadjoint.stop_annotating():
            return reduced(control), reduced.derivative(), problems  # the tape does not keep them alive

    return float(value), replay


def _fresh_tape() -> Any:
    import dolfinx_adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    return dolfinx_adjoint


def _reduced(dimension: int, steps: int, solver: dict[str, Any]) -> tuple[float, Callable[[], object]]:
    peer, (mesh, dx) = _fresh_tape(), _mesh(dimension)
    space, dt = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), dolfinx.fem.Constant(mesh, 40.0 / steps)
    start, p = peer.Function(space), peer.Function(space)
    start.x.array[:] = g_inverse(hump(dimension, space.tabulate_dof_coordinates().T))
    peer.assign(start, p)

    def rate(q: Any, v: Any) -> Any:
        return 0.324 * q * (1 - q) * (q - 13 / 36) / (0.9 * q * q - q + 1) * v - ufl.inner(ufl.grad(q), ufl.grad(v))

    def residual(earlier: Any, v: Any) -> Any:
        return ((p - earlier) * v - dt / 2 * (rate(p, v) + rate(earlier, v))) * dx

    return _taped(p, start, [(residual, steps)], (1 - p) ** 2 / 2 * dx, solver)


def _two_compartment(steps: int, solver: dict[str, Any]) -> tuple[float, Callable[[], object]]:
    """A quarter of the steps go to the release. Crank-Nicolson does not damp the fast mode, so each phase ends with a
    short backward Euler step.
    """
    peer, (mesh, dx) = _fresh_tape(), _mesh(2)
    u, n = (peer.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, *shape))) for shape in ((), [(2,)]))
    u.x.array[:] = hump(2, u.function_space.tabulate_dof_coordinates().T)
    n.x.array[1::2] = 0.06 * (1 - 0.27 / _FECUNDITY)

    def rate(m: Any, v: Any) -> Any:
        births = _FECUNDITY * (1 - (m[0] + m[1]) / 0.06)
        reaction = (
            m[0] * (0.9 * births - 0.36) * v[0] + m[1] * ((1 - 0.9 * m[0] / (m[0] + m[1])) * births - 0.27) * v[1]
        )
        return reaction - ufl.inner(ufl.grad(m), ufl.grad(v))

    def phase(length: float, count: int, source: float, theta: float) -> tuple[Callable[[Any, Any], Any], int]:
        dt, on, new = (dolfinx.fem.Constant(mesh, float(c)) for c in (length / count, source, theta))

        def residual(earlier: Any, v: Any) -> Any:
            rates = new * rate(n, v) + (1 - new) * rate(earlier, v) + on * u * v[0]
            return (ufl.inner(n - earlier, v) - dt * rates) * dx

        return residual, count

    during = max(1, steps // 4)
    phases = [phase(1, during, 1, 0.5), phase(0.1, 2, 0, 1), phase(38.8, steps - during, 0, 0.5), phase(0.1, 1, 0, 1)]
    target = 0.06 * (1 - 0.36 / (0.9 * _FECUNDITY))
    return _taped(n, u, phases, (n[1] ** 2 + ufl.max_value(target - n[0], 0) ** 2) / 2 * dx, solver)


def _compare(
    work: str, changes: dict[str, Any], dimension: int, theirs: Callable[..., Any], solvers: dict[str, Any]
) -> Iterator[Row]:
    """A row for each scheme."""
    reference = HUMPS[dimension][3]
    if changes:
        problem, plan = forward_case(dimension, _REFERENCE_STEPS, changes)
        reference = problem.value(plan)
    their_steps, their_error = fewest_steps(lambda steps: theirs(steps, next(iter(solvers.values())))[0], reference)
    name = min(solvers, key=lambda name: seconds(theirs(their_steps, solvers[name])[1], 2))
    replay = theirs(their_steps, solvers[name])[1]
    for scheme in ("split", "weak"):
        gradient, nodes, detail = _ours(dimension, {**changes, "solver.scheme": scheme}, reference)
        time, their_time = seconds_of_each([gradient, replay], _REPEATS[dimension])
        title = f"{work}, {nodes:,} nodes, {scheme} scheme, against dolfinx-adjoint"
        peer = f"{their_time:.2f} s ({their_steps} steps, {their_error:.3%}; {name})"
        yield title, f"{their_time / time:,.1f}×", f"{time * 1e3:.1f} ms ({detail}) against {peer}"


def _ours(dimension: int, changes: dict[str, Any], reference: float) -> tuple[Callable[[], object], int, str]:
    def value(steps: int) -> float:
        problem, plan = forward_case(dimension, steps, changes)
        return problem.value(plan)

    steps, error = fewest_steps(value, reference)
    problem, plan = forward_case(dimension, steps, changes)
    taken = problem._objective.schedule.step_count
    return functools.partial(problem.gradient, plan), len(plan), f"{taken} steps, error {error:.3%}"


def rows(dimensions: tuple[int, ...] = (2, 3)) -> Iterator[Row]:
    for dimension in dimensions:
        solvers = {name: options for name, options in _SOLVERS.items() if dimension == 2 or "CG" in name}
        theirs = functools.partial(_reduced, dimension)
        yield from _compare(f"objective and gradient, {dimension}D", {}, dimension, theirs, solvers)
    yield from _compare("the same for two compartments, 2D", _TWO, 2, _two_compartment, _UNSYMMETRIC_SOLVERS)
