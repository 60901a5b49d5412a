"""The peer dolfinx-adjoint, and J and its gradient for the built-in models on grids against it.

The peer gets the same mesh and the same vertex quadrature, Crank–Nicolson with Newton's method, forms compiled for
this processor, and the fastest of several solver settings. Its control is the initial state, which spares it G⁻¹.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import basix
import dolfinx
import numpy as np
import ufl

from benchmarks.common import HUMPS, Row, g_inverse, hump
from benchmarks.contest import CONTROL_FACTORS, HORIZON, Case, Peer, Work, ours, ratios, tuned

#: From the state, the test function and the measures dx and ds, to terms that the reduced model's form gains.
Terms = Callable[[Any, Any, Any, Any], Any]
JIT = {"cffi_extra_compile_args": ["-O3", os.environ.get("WOLBFEM_CFLAGS", "-march=native")]}
_SYMMETRIC = {
    "CG, Jacobi": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4},
    "CG, ICC": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-4},
}
#: With these the peer solves about as exactly as wolbfem does by default. Newton's tolerance is on the first residual.
TIGHT = {"snes_rtol": 1e-10, "adjoint_ksp_rtol": 1e-9}
_CHOLESKY = {"Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}}
_REFERENCE_STEPS = 2000  # where no spectral solver gives J, the split scheme with so many steps does
_REPEATS = {2: 7, 3: 2}  # by dimension
_FECUNDITY = 100.0
_TWO = {"model.kind": "two-compartment", "model.fecundity": _FECUNDITY, "release.duration": 1}


def unsymmetric(dimension: int) -> dict[str, dict[str, Any]]:
    """Give the peer's settings for a Jacobian that is not symmetric. The factors of LU are made once, and kept."""
    krylov, kept = (
        {"ksp_type": "bcgs", "ksp_rtol": 1e-4},
        {"snes_lag_preconditioner": -2, "ksp_reuse_preconditioner": 1},
    )
    settings = {"BiCGStab, ILU": krylov | {"pc_type": "ilu"}}
    if dimension == 3:
        return settings | {"BiCGStab, Jacobi": krylov | {"pc_type": "jacobi"}}
    fuller = krylov | {"pc_type": "ilu", "pc_factor_levels": 3}
    return settings | {"BiCGStab, ILU(3)": fuller, "GMRES, LU": krylov | kept | {"ksp_type": "gmres", "pc_type": "lu"}}


def vertex_rule(mesh: Any) -> Any:
    """Give the measure dx whose quadrature points are the vertices."""
    corners, volume = basix.geometry(mesh.basix_cell()), basix.cell.volume(mesh.basix_cell())
    rule = {"quadrature_points": corners, "quadrature_weights": np.full(len(corners), volume / len(corners))}
    return ufl.dx(mesh, metadata={"quadrature_rule": "custom", **rule})


def fresh_tape() -> Any:
    """Start a new tape, and give the peer's module."""
    import dolfinx_adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    return dolfinx_adjoint


def _taped(
    y: Any, control: Any, residuals: list[tuple[Callable[[Any, Any], Any], int]], cost: Any, solver: dict[str, Any]
) -> tuple[float, Work]:
    """Run each residual for its number of steps. Give J, and the replay of objective and gradient."""
    import dolfinx_adjoint
    import pyadjoint

    earlier, problems = dolfinx_adjoint.Function(y.function_space), []
    newton = {"snes_rtol": 1e-4, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    forward = {name: value for name, value in solver.items() if not name.startswith("adjoint_")}
    linear = {name.removeprefix("adjoint_"): value for name, value in solver.items() if not name.startswith("snes_")}
    for residual, steps in residuals:
        form = residual(earlier, ufl.TestFunction(y.function_space))
        options = {"petsc_options": newton | forward, "adjoint_petsc_options": linear, "jit_options": JIT}
        problem = dolfinx_adjoint.NonlinearProblem(form, y, **options)
        for _ in range(steps):
            dolfinx_adjoint.assign(y, earlier)
            problem.solve()
        problems.append(problem)
    value = dolfinx_adjoint.assemble_scalar(cost)
    reduced = pyadjoint.ReducedFunctional(value, pyadjoint.Control(control))
    controls = [dolfinx_adjoint.Function(control.function_space) for _ in CONTROL_FACTORS]
    for each, factor in zip(controls, CONTROL_FACTORS, strict=True):
        each.x.array[:] = factor * control.x.array
    in_turn = itertools.cycle(controls)

    def replay() -> object:
        with pyadjoint.stop_annotating():
            return reduced(next(in_turn)), reduced.derivative(), problems  # the tape does not keep them alive

    return float(value), replay


def reduced(case: Case, terms: Terms | None = None) -> Peer:
    """Set the peer up for the reduced model, with any further terms."""
    mesh, dx = case.mesh, vertex_rule(case.mesh)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))

    def form(p: Any, v: Any) -> Any:
        reaction = 0.324 * p * (1 - p) * (p - 13 / 36) / (0.9 * p * p - p + 1)
        built_in = (ufl.inner(ufl.grad(p), ufl.grad(v)) - reaction * v) * dx
        return built_in + terms(p, v, dx, ufl.ds(mesh, degree=2)) if terms else built_in

    def run(steps: int, solver: dict[str, Any]) -> tuple[float, Work]:
        peer, half_step = fresh_tape(), dolfinx.fem.Constant(mesh, HORIZON / steps / 2)
        start, p = peer.Function(space), peer.Function(space)
        start.x.array[:] = g_inverse(hump(case.dimension, space.tabulate_dof_coordinates().T))
        peer.assign(start, p)

        def residual(earlier: Any, v: Any) -> Any:
            return (p - earlier) * v * dx + form(p, half_step * v) + form(earlier, half_step * v)

        return _taped(p, start, [(residual, steps)], (1 - p) ** 2 / 2 * dx, solver)

    return run


def _two_compartment(mesh: Any, steps: int, solver: dict[str, Any]) -> tuple[float, Work]:
    """Run the two-compartment model, with a quarter of the steps for the release.

    Crank–Nicolson does not damp the fast mode, so each phase ends with a short backward Euler step.
    """
    peer, dx = fresh_tape(), vertex_rule(mesh)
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


def _on_a_grid(dimension: int, changes: dict[str, Any]) -> Case:
    shape, cells = "rectangle" if dimension == 2 else "box", HUMPS[dimension][2]
    return Case(dimension, {"shape": shape, "size": [30] * dimension, "mesh_size": 30 / cells}, changes=changes)


def _compare(work: str, case: Case, reference: float, peer: Peer, solvers: dict[str, Any]) -> Iterator[Row]:
    """Give a row for each scheme."""
    title = f"{work}, {case.nodes:,} nodes, {{}} scheme, against dolfinx-adjoint"
    own = {title.format(scheme): ours(case, reference, scheme) for scheme in ("split", "weak")}
    yield from ratios(own, [tuned(peer, solvers, reference)], _REPEATS[case.dimension])


def one_state(dimension: int) -> Iterator[Row]:
    case, solvers = _on_a_grid(dimension, {}), _SYMMETRIC | (_CHOLESKY if dimension == 2 else {})
    yield from _compare(f"J and gradient, {dimension}D", case, HUMPS[dimension][3], reduced(case), solvers)


def two_states() -> Iterator[Row]:
    case = _on_a_grid(2, _TWO)
    peer, reference = functools.partial(_two_compartment, case.mesh), case.value(_REFERENCE_STEPS, "split")
    yield from _compare("the same for two compartments, 2D", case, reference, peer, unsymmetric(2))


def rows() -> Iterator[Row]:
    yield from one_state(2)
    yield from one_state(3)
    yield from two_states()
