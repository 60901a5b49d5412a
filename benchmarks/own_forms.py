"""J and its gradient for forms of a user's own, on unstructured meshes: against peers, and as the mesh grows."""

import functools
import resource
import time
from collections.abc import Iterator
from typing import Any, cast

import ufl

import wolbfem
from benchmarks import adjoint_peer, feax_peer
from benchmarks.common import Row, ball_file, in_new_job, seconds_of_each
from benchmarks.contest import KEEPING_MEMORY, Case, keep_to_one_core, ours, ratios, tuned

_DOMAINS = {2: {"shape": "disk", "size": 25, "mesh_size": 0.37}, 3: {"shape": "ball", "size": 20, "mesh_size": 1.1}}
_REPEATS = {2: 4, 3: 2}  # by dimension
_CONVERGED_STEPS = {"split": 400, "weak": 40}  # each leaves under a twentieth of the error that is allowed
# In a smaller ball with no open side the infection takes over, and J is too near 0 for its relative error to tell much.
_CLOSED_DOMAINS = _DOMAINS | {3: {"shape": "ball", "size": 30, "mesh_size": 1.6}}
_SCALING_STEPS = 5
_TIMED_NODES = 200_000  # a smaller mesh is timed repeatedly, until its runs add up to so many
_GROWING_BALLS = {  # the radius and the mesh size, before and after
    "a larger ball": ((15, 1.05), (33.8, 1.05)),
    "a finer mesh": ((15, 1.05), (15, 0.466)),
    "a mesh so fine that it takes multigrid": ((7, 0.32), (7, 0.146)),
}


def wind_and_open_side(p: Any, v: Any, dx: Any, ds: Any) -> Any:
    return 0.1 * p.dx(0) * v * dx + 0.05 * p * v * ds


def crowding(p: Any, v: Any, dx: Any, ds: Any) -> Any:
    """Give the term that makes the diffusion 1 + p²."""
    return p**2 * ufl.dot(ufl.grad(p), ufl.grad(v)) * dx


class WithTerms(wolbfem.Reduced):
    def __init__(self, terms: adjoint_peer.Terms) -> None:
        self._terms = terms

    def form(self, y: Any, v: Any, c: Any) -> Any:
        return super().form(y, v, c) + self._terms(y[0], v[0], ufl.dx, ufl.ds)


def windy(dimension: int) -> list[Row]:
    """Compare a form that the split scheme takes with dolfinx-adjoint."""
    case = Case(dimension, _DOMAINS[dimension], WithTerms(wind_and_open_side))
    reference = case.value(_CONVERGED_STEPS["split"], "split")
    peer = tuned(adjoint_peer.reduced(case, wind_and_open_side), adjoint_peer.unsymmetric(dimension), reference)
    title = f"wind and a Robin side, {dimension}D, {case.nodes:,} nodes, against dolfinx-adjoint"
    return list(ratios({title: ours(case, reference)}, [peer], _REPEATS[dimension]))


def crowded(dimension: int) -> list[Row]:
    """Compare a form that stays nonlinear with dolfinx-adjoint, at loose and at tight tolerances."""
    case = Case(dimension, _CLOSED_DOMAINS[dimension], WithTerms(crowding))
    reference = case.value(_CONVERGED_STEPS["weak"])
    peer, settings = adjoint_peer.reduced(case, crowding), adjoint_peer.unsymmetric(dimension)
    loose = tuned(peer, settings, reference)
    tight = tuned(peer, {loose.setting: settings[loose.setting] | adjoint_peer.TIGHT}, reference, loose.steps)
    exact, rough = ours(case, reference), ours(case, reference, is_rough=True)
    title = f"diffusion 1 + p², {dimension}D, {case.nodes:,} nodes, against dolfinx-adjoint"
    return [
        *ratios({title: exact, "the same with our search's rough tolerances": rough}, [loose], _REPEATS[dimension]),
        *ratios({"the same with tight tolerances on both sides": exact}, [tight], _REPEATS[dimension]),
    ]


def crowded_in_feax(dimension: int) -> list[Row]:
    """Compare that form with FEAX."""
    keep_to_one_core()
    case = Case(dimension, _CLOSED_DOMAINS[dimension], WithTerms(crowding))
    reference = case.value(_CONVERGED_STEPS["weak"])
    # Both peers solve the same equations, and so need the same steps. The other one finds them sooner.
    steps = tuned(adjoint_peer.reduced(case, crowding), {"": {"ksp_type": "bcgs"}}, reference).steps
    peer = tuned(feax_peer.crowded(case), feax_peer.solvers(dimension), reference, steps)
    return list(ratios({f"diffusion 1 + p², {dimension}D, against FEAX": ours(case, reference)}, [peer], 1))


def cost_on_a_mesh(file: str) -> tuple[int, float, int]:
    """Give the nodes, the seconds for J and its gradient, and the job's peak memory."""
    case = Case(3, {"file": file}, WithTerms(crowding))
    objective, plan = case.objective(_SCALING_STEPS)
    (seconds,) = seconds_of_each([lambda: objective.gradient(plan)], 1 + _TIMED_NODES // case.nodes, time.process_time)
    return case.nodes, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def growth() -> Iterator[Row]:
    """Take ten times the nodes: in a larger ball, and on finer meshes."""

    @functools.cache
    def cost(radius: float, mesh_size: float) -> tuple[int, float, int]:
        with ball_file(radius, mesh_size) as file:
            return cast("tuple[int, float, int]", tuple(in_new_job(cost_on_a_mesh, 1, file)))

    for name, (small, large) in _GROWING_BALLS.items():
        (nodes, seconds, memory), (more_nodes, longer, larger) = cost(*small), cost(*large)
        tenfold = 10 * nodes / more_nodes
        yield (
            f"diffusion 1 + p², 3D, for ten times the nodes on {name}",
            f"{tenfold * longer / seconds:.1f}× the time, {tenfold * larger / memory:.1f}× the memory",
            f"{nodes:,} to {more_nodes:,} nodes: {seconds:.2f} to {longer:.2f} s, "
            f"{memory / 1e9:.2f} to {larger / 1e9:.2f} GB",
        )


def rows() -> Iterator[Row]:
    for comparison in (windy, crowded, crowded_in_feax):
        for dimension in (2, 3):
            yield from in_new_job(comparison, 1, dimension, variables=KEEPING_MEMORY)
    yield from growth()
