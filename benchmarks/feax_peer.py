"""The peer FEAX, finite elements in JAX, for the reduced model with the diffusion 1 + p².

It gets the same mesh and vertex quadrature, and Crank–Nicolson with Newton's method under `lax.scan`. J and its
gradient are compiled as one function. The control is the initial state, which spares it G⁻¹.
"""

from typing import Any

import numpy as np

from benchmarks.common import g_inverse, hump
from benchmarks.contest import HORIZON, Case, Peer, Work
from wolbfem.core.mesh.domain import geometry_dofmap

_NEWTON_TOLERANCE, _LINEAR_TOLERANCE = 1e-4, 1e-4


def solvers(dimension: int) -> dict[str, str]:
    """Give the peer's linear solvers. Its Krylov methods are free of matrices, and its direct solver is SciPy's."""
    return {"FEAX, BiCGStab": "bicgstab"} | ({"FEAX, SuperLU": "spsolve"} if dimension == 2 else {})


def crowded(case: Case) -> Peer:
    """Set the peer up for a case on triangles or tetrahedra."""
    import feax
    import jax
    import jax.numpy as jnp

    def reaction(p: Any) -> Any:
        return 0.324 * p * (1 - p) * (p - 13 / 36) / (0.9 * p * p - p + 1)

    def cell_residual(p: Any, _: Any, gradients: Any, volume: Any, tested: Any, earlier: Any, step: Any) -> Any:
        def rate(q: Any) -> Any:
            flux = jnp.mean(1 + q * q) * (q @ gradients[0])
            return volume.sum() / len(q) * reaction(q) - tested[0, :, 0] @ flux

        return volume.sum() / len(p) * (p - earlier) - step / 2 * (rate(p) + rate(earlier))

    class Step(feax.Problem):
        def get_universal_kernel(self) -> Any:
            return cell_residual

    points, cells, dimension = case.mesh.geometry.x, np.array(geometry_dofmap(case.mesh)), case.dimension
    volumes = np.linalg.det(points[cells[:, 1:], :dimension] - points[cells[:, :1], :dimension])
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]  # FEAX needs one orientation
    masses = np.bincount(cells.ravel(), np.repeat(abs(volumes), dimension + 1)) / (6, 24)[dimension - 2]
    kind = ("TRI3", "TET4")[dimension - 2]
    problem = Step(feax.Mesh(jnp.array(points[:, :dimension]), jnp.array(cells), kind), 1, dimension, kind)
    no_walls, structure = feax.DirichletBCConfig([]).create_bc(problem), feax.TracedStructure.from_problem(problem)
    start = jnp.array(g_inverse(hump(dimension, points.T)))

    def peer(steps: int, solver: str) -> tuple[float, Work]:
        options = feax.KrylovSolverOptions(tol=_LINEAR_TOLERANCE, atol=0.0, solver="bicgstab")
        sample = feax.TracedParams(volume_vars=(start, jnp.ones(len(cells))))
        solve = feax.create_solver(
            problem,
            no_walls,
            options if solver == "bicgstab" else feax.DirectSolverOptions(solver=solver),
            newton_options=feax.NewtonOptions(tol=0.0, rel_tol=_NEWTON_TOLERANCE),
            symmetric_elimination=False,  # else the adjoint takes the Jacobian for symmetric
            traced_params=sample,
            traced_structure=structure,
            return_solution=False,
        )

        def objective(p: Any, structure: Any) -> Any:
            def step(earlier: Any, _: None) -> tuple[Any, None]:
                given = feax.TracedParams(volume_vars=(earlier, jnp.full(len(cells), HORIZON / steps)))
                return solve(given, earlier, traced_structure=structure), None

            return masses @ (1 - jax.lax.scan(step, p, length=steps)[0]) ** 2 / 2

        both = jax.jit(jax.value_and_grad(objective))
        return float(both(start, structure)[0]), lambda: jax.block_until_ready(both(start, structure))

    return peer
