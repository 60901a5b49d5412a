"""More ranks and larger domains, each measured in a job of its own."""

import resource
from collections.abc import Iterator
from typing import Any

import wolbfem
from benchmarks.common import Row, hump, in_new_job, seconds
from wolbfem.parallel import WORLD, total
from wolbfem.petsc import PETSc

_MESH_SIZES, _STEPS = {2: 0.5, 3: 0.8}, 40  # about the defaults


def measure(dimension: int, cells: int, method: str = "auto", repeats: int = 7) -> dict[str, Any]:
    """One objective and gradient on a square or cube with so many cells along a side."""
    PETSc.Log.begin()
    size = _MESH_SIZES[dimension]
    scenario = wolbfem.Scenario(
        domain={
            "shape": "rectangle" if dimension == 2 else "box",
            "size": [cells * size] * dimension,
            "mesh_size": size,
        },
        release={"max_density": 0.08},
        time={"horizon": 40, "step": 40 / _STEPS},
        solver={"diffusion": method},
    )
    problem = wolbfem.Problem(scenario)
    plan = hump(dimension, problem.x % 30)
    time, event = seconds(lambda: problem.gradient(plan), repeats), PETSc.Log.Event("gradient")
    with event:
        problem.gradient(plan)
    logged = {name: event.getPerfInfo()[name] for name in ("numMessages", "messageLength", "numReductions")}
    memory = total(WORLD, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    return {"nodes": int(total(WORLD, len(plan))), "seconds": time, "bytes": memory, **logged}


def _two_ranks(dimension: int, cells: int) -> Iterator[Row]:
    runs = {
        (ranks, method): in_new_job(measure, ranks, dimension, cells, method, 9 if method == "chebyshev" else 1)
        for ranks in (1, 2)
        for method in ("chebyshev", "implicit")
    }
    best = [min(("chebyshev", "implicit"), key=lambda method, n=ranks: runs[n, method]["seconds"]) for ranks in (1, 2)]  # type: ignore[misc]
    one, two = runs[1, best[0]], runs[2, best[1]]
    detail = f"{one['seconds']:.2f} s ({best[0]}) over {two['seconds']:.2f} s ({best[1]}); implicit takes "
    detail += f"{runs[1, 'implicit']['seconds']:.1f} s and {runs[2, 'implicit']['seconds']:.1f} s"
    yield f"2 ranks over 1, {dimension}D, {one['nodes']:,} nodes", f"{one['seconds'] / two['seconds']:.2f}×", detail
    for method in ("chebyshev", "implicit") if dimension == 3 else ("chebyshev",):
        # PETSc's log counts half of each message at either end.
        messages, length, reductions = (
            runs[2, method][name] for name in ("numMessages", "messageLength", "numReductions")
        )
        counts = f"{messages / 2 / _STEPS:.1f} messages, {reductions / 2 / _STEPS:.1f} reductions"
        yield f"for each step and rank, {dimension}D, {method}", counts, f"{length / messages:,.0f} bytes in a message"


def _ten_times(dimension: int, small: int, large: int) -> Iterator[Row]:
    a, b = (in_new_job(measure, 1, dimension, cells) for cells in (small, large))
    more = b["nodes"] / a["nodes"]
    ratios = f"{b['seconds'] / a['seconds'] * 10 / more:.1f}× time, {b['bytes'] / a['bytes'] * 10 / more:.1f}× memory"
    detail = "; ".join(f"{r['nodes']:,} nodes: {r['seconds']:.2f} s, {r['bytes'] / 1e9:.2f} GB" for r in (a, b))
    yield f"ten times the nodes, {dimension}D", ratios, detail


def rows() -> Iterator[Row]:
    yield from _two_ranks(2, 511)
    yield from _two_ranks(3, 63)
    yield from _ten_times(2, 315, 999)
    yield from _ten_times(3, 45, 99)
    million = in_new_job(measure, 2, 3, 99, "auto", 3)
    detail = f"the sum of both ranks' peaks, meshing included; a gradient takes {million['seconds']:.2f} s"
    yield "a million 3D nodes on 2 ranks", f"{million['bytes'] / 1e9:.2f} GB", detail
