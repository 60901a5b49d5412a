"""More ranks and larger domains, each measured in a job of its own."""

import functools
import resource
from collections.abc import Callable, Iterator
from typing import Any

import wolbfem
from benchmarks.common import Row, ball_file, hump, in_new_job, seconds, seconds_of_each
from wolbfem.support.parallel import SELF, WORLD, Comm, total
from wolbfem.support.petsc import PETSc

_MESH_SIZES, _STEPS = {2: 0.5, 3: 0.8}, 40  # about the defaults
_BALL_RADIUS = 57.5  # for a million nodes
_HALF_RADIUS = 0.792 * _BALL_RADIUS  # for half as many: a little under ∛½, as a smaller ball has more on its wall


def _grid(cells: list[int]) -> dict[str, Any]:
    size, shape = _MESH_SIZES[len(cells)], "rectangle" if len(cells) == 2 else "box"
    return {"shape": shape, "size": [count * size for count in cells], "mesh_size": size}


def _scenario(domain: dict[str, Any], method: str) -> wolbfem.Scenario:
    return wolbfem.Scenario(
        domain=domain,
        release={"max_density": 0.08},
        time={"horizon": 40, "step": 40 / _STEPS},
        solver={"diffusion": method},
    )


def measure(dimension: int, cells: int, method: str = "auto", repeats: int = 7) -> dict[str, Any]:
    """One objective and gradient on a square or cube with so many cells along a side."""
    PETSc.Log.begin()
    problem = wolbfem.Problem(_scenario(_grid([cells] * dimension), method))
    plan = hump(dimension, problem.x % 30)
    time, event = seconds(lambda: problem.gradient(plan), repeats), PETSc.Log.Event("gradient")
    earlier = _reductions()
    with event:
        problem.gradient(plan)
    logged = {name: event.getPerfInfo()[name] for name in ("numMessages", "messageLength")}
    logged["reductions"] = _reductions() - earlier
    memory = total(WORLD, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    return {"nodes": int(total(WORLD, len(plan))), "seconds": time, "bytes": memory, **logged}


def _reductions() -> int:
    """By the events that make one: the log's own count of reductions stays 0 in the DOLFINx wheel."""
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("VecDot", "VecTDot", "VecNorm"))


def _two_ranks(dimension: int, cells: int, methods: tuple[str, ...]) -> Iterator[Row]:
    runs = {
        (ranks, method): in_new_job(measure, ranks, dimension, cells, method, 15 if method == "chebyshev" else 1)
        for method in methods
        for ranks in (1, 2)
    }
    one, two = (min(runs[ranks, method]["seconds"] for method in methods) for ranks in (1, 2))
    detail = "; ".join(f"{m}: {runs[1, m]['seconds']:.2f} s over {runs[2, m]['seconds']:.2f} s" for m in methods)
    detail += f"; the 2 ranks' peaks sum to {runs[2, methods[0]]['bytes'] / 1e9:.2f} GB"
    work = f"{dimension}D, {runs[1, methods[0]]['nodes']:,} nodes"
    yield f"2 ranks over 1, {work}", f"{one / two:.2f}×", detail
    for method in methods if dimension == 3 else methods[:1]:
        # The log counts each message at both ends, and a gradient takes each step twice.
        messages, length, reductions = (runs[2, method][key] for key in ("numMessages", "messageLength", "reductions"))
        counts = f"{messages / 4 / _STEPS:.1f} exchanges, {reductions / 2 / _STEPS:.1f} reductions"
        yield f"for each step, {work}, {method}", counts, f"{length / messages:,.0f} bytes in a message"


def side_by_side(whole: dict[str, Any], half: dict[str, Any]) -> list[tuple[int, float]]:
    """Give the nodes and a gradient's time for a domain on two ranks, and for half of it on each rank alone."""

    def gradient(domain: dict[str, Any], comm: Comm) -> tuple[int, Callable[[], object]]:
        problem = wolbfem.Problem(_scenario(domain, "auto"), comm=comm)
        return int(total(WORLD, len(problem.mass))), functools.partial(problem.gradient, hump(3, problem.x % 30))

    (nodes, shared), (nodes_apart, apart) = gradient(whole, WORLD), gradient(half, SELF)
    return list(zip((nodes, nodes_apart), seconds_of_each([shared, apart], 3), strict=True))


def against_separate_runs() -> Iterator[Row]:
    """Give the speed for each node on two ranks, over that of two separate runs, on a grid and on a Gmsh mesh."""
    with ball_file(_BALL_RADIUS, _MESH_SIZES[3]) as whole, ball_file(_HALF_RADIUS, _MESH_SIZES[3]) as half:
        pairs = {"a grid": (_grid([99, 99, 99]), _grid([99, 99, 49])), "a ball": ({"file": whole}, {"file": half})}
        for name, domains in pairs.items():
            (nodes, shared), (nodes_apart, apart) = in_new_job(side_by_side, 2, *domains)
            yield (
                f"speed of 2 ranks on {name} of {nodes:,} nodes, against two separate runs of half the size",
                f"{nodes / shared / (nodes_apart / apart):.0%}",
                f"{shared:.2f} s against {apart:.2f} s for 2 × {nodes_apart // 2:,} nodes",
            )


def _ten_times(dimension: int, small: int, large: int) -> Iterator[Row]:
    a, b = (in_new_job(measure, 1, dimension, cells) for cells in (small, large))
    more = b["nodes"] / a["nodes"]
    ratios = f"{b['seconds'] / a['seconds'] * 10 / more:.1f}× time, {b['bytes'] / a['bytes'] * 10 / more:.1f}× memory"
    detail = "; ".join(f"{r['nodes']:,} nodes: {r['seconds']:.2f} s, {r['bytes'] / 1e9:.2f} GB" for r in (a, b))
    yield f"ten times the nodes, {dimension}D", ratios, detail


def rows() -> Iterator[Row]:
    yield from _two_ranks(2, 511, ("chebyshev", "implicit"))
    yield from _two_ranks(3, 63, ("chebyshev", "implicit"))
    yield from _two_ranks(3, 99, ("chebyshev",))
    yield from against_separate_runs()
    yield from _ten_times(2, 315, 999)
    yield from _ten_times(3, 45, 99)
