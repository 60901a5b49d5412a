"""A whole optimisation against dolfinx-adjoint: the bounded control of the heat equation, whose optimum is known.

With s = sin πx sin πy and r = sin 2πx sin πy, the sources make y = t·s the best state, and 4(1 − t)·r, cut off at the
bounds, the best control. Both sides have the same mesh, quadrature and steps, and a control that is constant on each
step. The peer has Crank–Nicolson with Cholesky factors that are made once, and the faster of two optimisers, in the L²
inner product. It is stopped as soon as its control is as near to the known one as wolbfem's, which only an oracle could
do. Its set-up and its first run are left out. wolbfem's time is that of all of `optimize`, with its checks.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import scipy.optimize
import ufl

import wolbfem
from benchmarks.adjoint_peer import JIT, fresh_tape, vertex_rule
from benchmarks.common import Row, seconds_of_each
from wolbfem.support.arrays import Array

_CELLS, _STEPS, _PRICE, _LOWER, _UPPER = 128, 40, 0.01, -1.0, 2.0
_MIDDLES = (np.arange(_STEPS) + 0.5) / _STEPS
_SAME_ACCURACY = 1.05  # the peer stops within this factor of our error, or of the least that it can reach
_MOST_EVALUATIONS = 9
_KEPT_FACTORS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_KEPT_FACTORS |= {"ksp_reuse_preconditioner": "true"}
Evaluate = Callable[[Array], tuple[float, Array]]  # from a control to J and its gradient in L²


def _source_and_target(x: Any, y: Any, t: Any) -> tuple[Any, Any]:
    s, r = (ufl.sin(waves * ufl.pi * x) * ufl.sin(ufl.pi * y) for waves in (1, 2))
    best = ufl.min_value(_UPPER, ufl.max_value(_LOWER, 4 * (1 - t) * r))
    return s * (1 + 2 * ufl.pi**2 * t) - best, t * s + 4 * _PRICE * r * (1 + 5 * ufl.pi**2 * (1 - t))


class Heat(wolbfem.PDE):
    controls = ("heat",)

    def form(self, y: Any, v: Any, c: Any) -> Any:
        source, _ = _source_and_target(c.x, c.y, c.t)
        return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) - (c.heat + source) * v[0]) * ufl.dx

    def dirichlet(self, c: Any) -> dict[str | int, Any]:
        return {side: {"y": 0} for side in ("left", "right", "bottom", "top")}

    def running_cost(self, y: Any, c: Any) -> Any:
        _, target = _source_and_target(c.x, c.y, c.t)
        return ((y[0] - target) ** 2 + _PRICE * c.heat**2) / 2 * ufl.dx


def _error(control: Array, space: Any) -> float:
    """Give the relative distance of a control, (steps, dofs), from the known optimum."""
    x, y, _ = space.tabulate_dof_coordinates().T
    best = np.clip(4 * np.outer(1 - _MIDDLES, np.sin(2 * np.pi * x) * np.sin(np.pi * y)), _LOWER, _UPPER)
    return float(np.linalg.norm(control - best) / np.linalg.norm(best))


def _peer(space: Any) -> tuple[Evaluate, Array]:
    """Record the peer's tape. Give its evaluation, and the weight of each dof in an integral over space and time.

    The data are interpolated once, and the control's own cost is added by NumPy, which both spare the peer assemblies.
    """
    import pyadjoint

    peer, mesh, step = fresh_tape(), space.mesh, 1 / _STEPS
    dx, trial, v = vertex_rule(mesh), ufl.TrialFunction(space), ufl.TestFunction(space)
    weights = step * dolfinx.fem.assemble_vector(dolfinx.fem.form(v * dx)).array
    mesh.topology.create_connectivity(1, 2)
    wall = dolfinx.fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    now = dolfinx.fem.Constant(mesh, 0.0)
    x = ufl.SpatialCoordinate(mesh)
    formulas = [dolfinx.fem.Expression(f, space.element.interpolation_points) for f in _source_and_target(*x, now)]

    def data(number: int, when: float) -> Any:
        now.value, function = when, peer.Function(space)
        dolfinx.fem.Function.interpolate(function, formulas[number])
        return function

    y, earlier, heating = (peer.Function(space) for _ in range(3))
    middle = (trial + earlier) / 2
    residual = ((trial - earlier) / step * v + ufl.dot(ufl.grad(middle), ufl.grad(v)) - heating * v) * dx
    options = {"petsc_options": _KEPT_FACTORS, "adjoint_petsc_options": _KEPT_FACTORS, "jit_options": JIT}
    walls = [dolfinx.fem.dirichletbc(0.0, wall, space)]
    problem = peer.LinearProblem(*ufl.system(residual), u=y, bcs=walls, **options)
    heatings, cost = [data(0, when) for when in _MIDDLES], 0.0  # each is the source and the control together
    sources = np.array([each.x.array for each in heatings])
    for when, each in zip(_MIDDLES, heatings, strict=True):
        peer.assign(y, earlier)
        peer.assign(each, heating)
        problem.solve()
        cost += peer.assemble_scalar(step * ((y + earlier) / 2 - data(1, when)) ** 2 / 2 * dx, jit_options=JIT)
    reduced = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(each) for each in heatings])
    pyadjoint.pause_annotation()
    arguments = [peer.Function(space) for _ in heatings]

    def evaluate(control: Array, _kept_alive: Any = problem) -> tuple[float, Array]:
        for argument, row in zip(arguments, control + sources, strict=True):
            argument.x.array[:] = row
        value = float(reduced(arguments)) + _PRICE / 2 * np.sum(weights * control**2)
        by_dofs = [getattr(each, "x", each).array for each in reduced.derivative()]
        return value, np.array(by_dofs) / weights + _PRICE * control

    return evaluate, weights


def _lbfgsb(evaluate: Evaluate, weights: Array) -> None:
    """Run SciPy's L-BFGS-B, which is pyadjoint's default, in variables in which the Hessian is near the identity."""
    scale = np.tile(np.sqrt(_PRICE * weights), (_STEPS, 1))

    def scaled(z: Array) -> tuple[float, Array]:
        value, gradient = evaluate(z.reshape(scale.shape) / scale)
        return value, (gradient * weights / scale).ravel()

    bounds = scipy.optimize.Bounds(_LOWER * scale.ravel(), _UPPER * scale.ravel())
    scipy.optimize.minimize(scaled, np.zeros(scale.size), jac=True, bounds=bounds, options={"ftol": 0, "gtol": 0})


def _projected_gradient(evaluate: Evaluate, weights: Array) -> None:
    """Run the projected gradient method with the steps of Barzilai and Borwein, starting with 1 over the price."""
    control, length = np.zeros((_STEPS, len(weights))), 1 / _PRICE
    gradient = evaluate(control)[1]
    while True:
        change = np.clip(control - length * gradient, _LOWER, _UPPER) - control
        control = control + change
        gradient, earlier = evaluate(control)[1], gradient
        length = np.sum(weights * change**2) / np.sum(weights * change * (gradient - earlier))


class _Enough(Exception):
    """An optimiser has used up its evaluations, or is near enough."""


def _course(optimiser: Any, space: Any, peer: tuple[Evaluate, Array], enough: float) -> list[tuple[float, float]]:
    """Give the error of each control that an optimiser proposes, and the CPU time until it was proposed."""
    course, (evaluate, weights), start = [], peer, time.process_time()

    def watched(control: Array) -> tuple[float, Array]:
        nonlocal start
        paused = time.process_time()
        course.append((_error(control, space), paused - start))
        if course[-1][0] <= enough or len(course) > _MOST_EVALUATIONS:
            raise _Enough
        start += time.process_time() - paused
        return evaluate(control)

    with suppress(_Enough):
        optimiser(watched, weights)
    return course


def rows() -> Iterator[Row]:
    scenario = wolbfem.Scenario(
        domain={"shape": "rectangle", "size": [1, 1], "mesh_size": 1 / _CELLS},
        time={"horizon": 1, "step": 1 / _STEPS},
        control={"heat": {"lower": _LOWER, "upper": _UPPER}},
    )
    results: list[wolbfem.Result] = []
    (seconds,) = seconds_of_each(
        [lambda: results.append(wolbfem.optimize(scenario, model=Heat()))], 1, time.process_time
    )
    pieces = [results[-1].function("heat", when) for when in _MIDDLES]
    space = pieces[0].function_space
    error = _error(np.array([piece.x.array for piece in pieces]), space)

    peer = _peer(space)
    peer[0](np.zeros((_STEPS, len(peer[1]))))  # this compiles the adjoint's forms
    optimisers = {"projected gradient": _projected_gradient, "L-BFGS-B": _lbfgsb}
    courses = {name: _course(each, space, peer, _SAME_ACCURACY * error) for name, each in optimisers.items()}
    enough = _SAME_ACCURACY * max(error, min(each for course in courses.values() for each, _ in course))
    reached = [
        next(((taken, name, count, each) for count, (each, taken) in enumerate(course) if each <= enough), None)
        for name, course in courses.items()
    ]
    arrivals = sorted(filter(None, reached))
    theirs = " and ".join(f"{t:.1f} s ({name}, {count} gradients, {each:.3%})" for t, name, count, each in arrivals)
    title = f"heat control on {_CELLS}² cells and {_STEPS} steps, against dolfinx-adjoint"
    yield title, f"{arrivals[0][0] / seconds:.1f}×", f"{seconds:.1f} s (control off by {error:.3%}) against {theirs}"
