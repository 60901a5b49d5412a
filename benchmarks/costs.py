"""wolbfem against itself: what a gradient costs beside its parts, and what a whole run takes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import wolbfem
from benchmarks.common import Row, forward_case, launched, seconds, seconds_of_each
from wolbfem.core.pde.split.stepper import SplitStepper
from wolbfem.support.arrays import Array

_DEMOS = Path(__file__).parents[1] / "demos"


def _over_forward(kind: str) -> Row:
    problem, plan = forward_case(2, 36, {"model.kind": kind})
    forward, gradient = seconds_of_each([lambda: problem.value(plan), lambda: problem.gradient(plan)])
    hessian = seconds(lambda: problem.hessian(plan, plan))
    detail = f"{gradient * 1e3:.0f} ms over {forward * 1e3:.0f} ms; a Hessian action takes {hessian * 1e3:.0f} ms"
    return f"gradient over forward solve, {kind}", f"{gradient / forward:.2f}", detail


def _over_linear_solves(method: str) -> Row:
    problem, plan = forward_case(2, 36, {"solver.diffusion": method})
    stepper, state = problem._objective._batch().evolutions[0].stepper, plan.copy()
    assert isinstance(stepper, SplitStepper)

    def diffuse_both_ways() -> None:
        for stage in 2 * stepper._bound:
            for _, propagate in stage.propagators:
                propagate(state)

    whole, linear = seconds_of_each([lambda: problem.gradient(plan), diffuse_both_ways])
    detail = f"{whole * 1e3:.0f} ms over {linear * 1e3:.0f} ms"
    return f"gradient over its own linear solves, {method}", f"{whole / linear:.2f}", detail


def _twelve_dates() -> Row:
    one, plan = forward_case(2, 40)
    twelve, _ = forward_case(2, 40, {"release.interval": 3, "release.count": 12})
    plans: Array = np.tile(plan / 6, (12, 1))
    single, many = seconds_of_each([lambda: one.gradient(plan), lambda: twelve.gradient(plans)])
    detail = f"{many * 1e3:.0f} ms over {single * 1e3:.0f} ms, both on 40 steps"
    return "gradient with 12 dates over that with one", f"{many / single:.2f}", detail


def _evaluations() -> Row:
    square = wolbfem.Scenario.load(_DEMOS / "square.toml")
    runs = [wolbfem.optimize(square.replace({"domain.mesh_size": h})).summary for h in (0.5, 0.25, 0.125)]
    assert all(run["converged"] for run in runs)
    counts, nodes, checks = (
        ", ".join(f"{run[key]:,}" for run in runs) for key in ("evaluations", "nodes", "hessian_actions")
    )
    return (
        "fine-mesh evaluations to finish the square",
        counts,
        f"on {nodes} nodes; then {checks} Hessian actions check it",
    )


def _newton() -> Row:
    square = wolbfem.Scenario.load(_DEMOS / "square.toml")
    start = wolbfem.optimize(square.replace({"domain.mesh_size": 1.25}))
    times = {}
    for tolerance in (1e-3, 1e-7):
        for method in ("blmvm", "bntr"):
            keys = {
                "optimizer.starts": 0,
                "optimizer.tolerance": tolerance,
                "solver.petsc_options": {"tao_type": method},
            }
            scenario = square.replace({"domain.mesh_size": 0.25, "time.step": 1, **keys})
            result = wolbfem.optimize(scenario, start)
            times[tolerance, method] = result.tables["history"][-1]["seconds"] if result.converged else np.inf
    ratios = ", ".join(f"{times[t, 'bntr'] / times[t, 'blmvm']:.2f}" for t in (1e-3, 1e-7))
    return "time by Newton's trust region over that by quasi-Newton", ratios, "finishing the square to Λ = 1e-3, 1e-7"


def _whole_process(name: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["-m", "wolbfem", "optimize", str(_DEMOS / f"{name}.toml"), "-o", folder, "--overwrite"]
        time = seconds(lambda: launched(arguments), 3)
    return f"`wolbfem optimize demos/{name}.toml`", f"{time:.1f} s", "the whole process, with a warm cache"


def rows() -> Iterator[Row]:
    yield from map(_over_forward, ("reduced", "two-compartment"))
    yield from map(_over_linear_solves, ("chebyshev", "implicit"))
    yield _twelve_dates()
    yield _evaluations()
    yield _newton()
    yield from map(_whole_process, ("interval", "square"))
