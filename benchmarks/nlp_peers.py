"""One local solve in 1D, against IPOPT on the paper's scheme, through GEKKO and through CasADi.

All start from the same plan, and end in the same basin. CasADi's set-up can be told from its solve, so it
is compared both ways. wolbfem's whole call also meshes, checks the curvature and simulates the alternatives.
"""

from collections.abc import Callable, Iterator

import numpy as np

import wolbfem
from benchmarks.common import Row, seconds_of_each
from demos.paper import scheme
from wolbfem.core.control.local import DescentOptions, LocalSolver
from wolbfem.support.arrays import Array

_CAP, _BUDGET, _CONVERGED = 0.04, 0.5, 7.9985
_START = _CAP * np.exp(-((scheme.X[1:-1] / 13.8) ** 4))


def _casadi(expanded: bool) -> Callable[[], Array]:
    """`expanded` makes every state an unknown, as GEKKO does; otherwise only the first is."""
    import casadi

    p = casadi.SX.sym("p", scheme.UNKNOWNS)
    laplacian = casadi.sparsify(casadi.DM(scheme.LAPLACIAN))
    step = casadi.Function("step", [p], [p + scheme.DT * (laplacian @ p + scheme.f(p))])
    states = casadi.MX.sym("states", scheme.UNKNOWNS, scheme.STEPS + 1 if expanded else 1)
    final = states[:, -1] if expanded else step.fold(scheme.STEPS)(states)
    dynamics = [casadi.vec(states[:, 1:] - step.map(scheme.STEPS)(states[:, :-1]))] if expanded else []
    spent = scheme.DX * casadi.sum1(scheme.G(states[:, 0], casadi.log))
    limits = casadi.vertcat(spent - _BUDGET, *dynamics)
    problem = {"x": casadi.vec(states), "f": casadi.dot(scheme.WEIGHTS, (1 - final) ** 2) / 2, "g": limits}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-4, "mu_init": 1e-3}
    options |= {} if expanded else {"hessian_approximation": "limited-memory"}
    solver = casadi.nlpsol("solver", "ipopt", problem, {"ipopt": options, "print_time": False})
    guess = scheme.states(scheme.G_inverse(_START))[: states.shape[1]]
    highest = np.ones_like(guess)
    highest[0] = scheme.G_inverse(np.array([_CAP]))

    def solve() -> Array:
        found = solver(x0=guess.ravel(), lbx=0, ubx=highest.ravel(), lbg=0, ubg=0)["x"]
        return np.asarray(scheme.G(np.array(found).ravel()[: scheme.UNKNOWNS])).clip(0)

    return solve


def _row(work: str, ours: Callable[[], float], solve: Callable[[], Array]) -> Row:
    error = abs(scheme.objective(scheme.states(scheme.G_inverse(solve()))[-1]) / _CONVERGED - 1)
    value, (time, theirs) = ours(), seconds_of_each([ours, solve], 7)
    detail = (
        f"{time * 1e3:.1f} ms (error {abs(value / _CONVERGED - 1):.1%}) against {theirs * 1e3:,.0f} ms ({error:.1%})"
    )
    return f"one local 1D solve, against {work}", f"{theirs / time:.1f}×", detail


def rows() -> Iterator[Row]:
    scenario = wolbfem.Scenario(
        domain={"shape": "interval", "size": 30, "mesh_size": 1.5},
        model={"fecundity_cost": scheme.S_F},
        release={"budget": _BUDGET, "max_density": _CAP, "density": f"{_CAP}*exp(-(x/13.8)^4)"},
        time={"horizon": 40, "step": 4},
        optimizer={"starts": 0},
    )
    problem = wolbfem.Problem(scenario)
    start = problem._fields.given_plan()

    def alone() -> float:
        return LocalSolver(problem._objective, problem._feasible, DescentOptions(1e-3)).descend(start).value

    def whole() -> float:
        return wolbfem.optimize(scenario).objective

    yield _row("GEKKO, whole calls", whole, lambda: scheme.ipopt(_CAP, _BUDGET, _START))
    for expanded, way in ((True, "CasADi with all states unknown"), (False, "CasADi by single shooting and L-BFGS")):
        yield _row(f"{way}, whole calls", whole, lambda expanded=expanded: _casadi(expanded)())  # type: ignore[misc]
        yield _row(f"{way}, solves alone", alone, _casadi(expanded))
