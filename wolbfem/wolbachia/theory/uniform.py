"""The curvature of J at a uniform release, mode by mode."""

import numpy as np
from scipy.integrate import solve_ivp

from wolbfem.support.arrays import Array
from wolbfem.wolbachia.theory.kinetics import Kinetics

_TOLERANCES = {"rtol": 1e-10, "atol": 1e-14}  # far below the error of the discrete Hessian that this checks


def mode_curvature(kinetics: Kinetics, density: float, horizon: float, decay: float, sign: float = 1.0) -> float:
    """Along a unit-norm eigenmode that diffusion damps at the rate `decay`:

        cost″·v(T)² + ∫ f″(p) q v² dt + q(0)·(G⁻¹)″(u)

    Here v is the tangent and q the adjoint. The paper has the second term with `sign` −1, which is wrong.
    """
    start = kinetics.G_inverse(density)
    v0 = kinetics.g(start)  # (G⁻¹)′(u)
    release_curvature = v0 * kinetics.g(start, 1)  # (G⁻¹)″(u)

    def equation(t: float, y: Array) -> list[float]:
        p, growth, _ = y  # v = v0·exp(growth − decay·t), and q = q(0)·exp(−growth)
        return [kinetics.f(p), kinetics.f(p, 1), kinetics.f(p, 2) * np.exp(growth - 2 * decay * t)]

    solution = solve_ivp(equation, (0, horizon), [start, 0, 0], "LSODA", **_TOLERANCES)
    final, growth, integral = solution.y[:, -1]
    final_v = v0 * np.exp(growth - decay * horizon)
    q0 = kinetics.cost(final, 1) * np.exp(growth)

    from_cost = kinetics.cost(final, 2) * final_v**2
    from_reaction = q0 * v0**2 * integral
    from_release = q0 * release_curvature
    return float(from_cost + sign * from_reaction + from_release)
