"""A whole optimisation against dolfinx-adjoint: the bounded control of the heat equation, whose optimum is known.

With s = sin πx sin πy and r = sin 2πx sin πy, the sources make y = t·s the best state, and 4(1 − t)·r, cut off at the
bounds, the best control. Both sides have the same mesh, quadrature and steps, and a control that is constant on each
step. The peer has Crank–Nicolson with Cholesky factors that are made once, and the faster of two optimisers, in the L²
inner product.

Each side is timed from its first evaluation until it proposes a control that is as near to the known one as the mesh
allows. Only an oracle could stop there, so a second row gives all of `optimize`, with its meshing and its checks.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.optimize
import ufl

import wolbfem
from benchmarks.adjoint_peer import JIT, fresh_tape, vertex_rule
from benchmarks.common import Row
from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.support.arrays import Array

_CELLS, _STEPS, _PRICE, _LOWER, _UPPER = 128, 40, 0.01, -1.0, 2.0
_MIDDLES = (np.arange(_STEPS) + 0.5) / _STEPS
_SAME_ACCURACY = 1.05  # a control is near enough within this factor of the larger of the two sides' final errors
_MOST_EVALUATIONS = 4  # by then the error of the mesh is all that is left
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


def _error(control: Array, points: Array) -> float:
    """Give the relative distance of a control, (steps, points), from the known optimum."""
    x, y, _ = points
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
    along, across = ufl.SpatialCoordinate(mesh)
    formulas = [
        dolfinx.fem.Expression(f, space.element.interpolation_points) for f in _source_and_target(along, across, now)
    ]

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


class _Proposal(NamedTuple):
    seconds: float  # of CPU time since the first evaluation began
    gradients: int  # so far
    error: float


class _Course:
    """The controls that an optimiser has asked the gradient for, and when."""

    def __init__(self) -> None:
        self._controls: list[tuple[float, Array]] = []

    def note(self, control: Array) -> int:
        """Note a control, and give the number of those before it."""
        self._controls.append((time.process_time(), control.copy()))
        return len(self._controls) - 1

    def proposals(self, points: Array) -> list[_Proposal]:
        start = self._controls[0][0]
        return [_Proposal(when - start, n, _error(each, points)) for n, (when, each) in enumerate(self._controls)]


def _ours(scenario: wolbfem.Scenario) -> tuple[list[_Proposal], float]:
    """Give the course of `optimize`, and the seconds for all of it."""
    course, gradient = _Course(), ReducedFunctional.gradient

    def watched(functional: ReducedFunctional, plan: Array) -> tuple[float, Array]:
        course.note(plan)
        return gradient(functional, plan)

    start = time.process_time()
    with mock.patch.object(ReducedFunctional, "gradient", watched):
        wolbfem.optimize(scenario, model=Heat())
    seconds = time.process_time() - start
    return course.proposals(wolbfem.Problem(scenario, model=Heat()).x), seconds


def _theirs(
    optimiser: Callable[[Evaluate, Array], None], peer: tuple[Evaluate, Array], points: Array
) -> list[_Proposal]:
    course, (evaluate, weights) = _Course(), peer

    def watched(control: Array) -> tuple[float, Array]:
        if course.note(control) == _MOST_EVALUATIONS:
            raise StopIteration
        return evaluate(control)

    with suppress(StopIteration):
        optimiser(watched, weights)
    return course.proposals(points)


def rows() -> Iterator[Row]:
    scenario = wolbfem.Scenario(
        domain={"shape": "rectangle", "size": [1, 1], "mesh_size": 1 / _CELLS},
        time={"horizon": 1, "step": 1 / _STEPS},
        control={"heat": {"lower": _LOWER, "upper": _UPPER}},
    )
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, _CELLS, _CELLS, dolfinx.mesh.CellType.quadrilateral)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    peer, points = _peer(space), space.tabulate_dof_coordinates().T
    peer[0](np.zeros((_STEPS, points.shape[1])))  # this compiles the adjoint's forms
    optimisers = {"projected gradient": _projected_gradient, "L-BFGS-B": _lbfgsb}
    courses: list[tuple[str, list[_Proposal]]] = []
    wholes = []
    for name, optimiser in optimisers.items():  # the sides take turns, and the faster run of each counts
        own, seconds = _ours(scenario)
        courses += [("wolbfem", own), (name, _theirs(optimiser, peer, points))]
        wholes.append(seconds)

    enough = _SAME_ACCURACY * max(course[-1].error for _, course in courses)
    arrivals = sorted((next(each for each in course if each.error <= enough), name) for name, course in courses)
    first = next(each for each, name in arrivals if name == "wolbfem")
    theirs, name = next(pair for pair in arrivals if pair[1] != "wolbfem")
    described = [
        f"{each.seconds:.2f} s ({each.gradients} gradients, off by {each.error:.3%})" for each in (first, theirs)
    ]
    title = f"heat control on {_CELLS}² cells and {_STEPS} steps, against dolfinx-adjoint"
    yield title, f"{theirs.seconds / first.seconds:.1f}×", f"{' against '.join(described)} by {name}"
    yield "the same, with all of `optimize` on our side", f"{theirs.seconds / min(wholes):.1f}×", f"{min(wholes):.1f} s"
