"""What planning under uncertainty gains on a town, and what it costs."""

import time
from collections.abc import Iterator
from typing import Any

import wolbfem
from benchmarks.common import Row, in_new_job, town_scenario

_RANGES = {"capacity": {"factor": 1.5}, "diffusion": {"factor": 2}}
_TRAPS = {"count": 50, "dates": [30, 60, 90, 120], "catch": 10}
_RANKS = 2


def optimized(town: str, changes: dict[str, Any]) -> dict[str, Any]:
    scenario, start = town_scenario(town).replace(changes), time.perf_counter()
    plan = wolbfem.optimize(scenario)
    assert plan.converged
    measured = {"seconds": time.perf_counter() - start, "outlook": plan.summary.get("outlook")}
    if measured["outlook"]:
        start = time.perf_counter()
        measured["design"] = wolbfem.place_traps(scenario.replace({"traps": _TRAPS}), plan).summary["design"]
        measured["design_seconds"] = time.perf_counter() - start
    return measured


def _odds(outlook: dict[str, Any]) -> str:
    return (
        f"mean J {outlook['mean_objective']:.4g} ± {outlook['mean_objective_error']:.2g}, "
        f"{outlook['mean_infected']:.1%} infected, over half in {outlook['chance_of_half']:.0%} of draws"
    )


def rows(town: str) -> Iterator[Row]:
    nominal = in_new_job(optimized, _RANKS, town, {})
    robust = in_new_job(optimized, _RANKS, town, {"uncertainty": _RANGES})
    ours = robust["outlook"]
    for name in ("nominal", "lattice"):
        theirs = ours["baselines"][name]
        ratio = ours["mean_objective"] / theirs["mean_objective"]
        detail = f"on {ours['draws']} fresh draws: {_odds(ours)}; against {_odds(theirs)}"
        yield f"mean J of the robust plan over that of the {name} one", f"{ratio:.2f}", detail
    ratio = robust["seconds"] / nominal["seconds"]
    detail = f"{robust['seconds']:.0f} s over {nominal['seconds']:.0f} s on {_RANKS} ranks, with outlook and baselines"
    yield "time of the robust run over that of the nominal one", f"{ratio:.1f}", detail
    design, ratio = robust["design"], robust["design_seconds"] / robust["seconds"]
    detail = (
        f"they leave {design['variance_left']:.0%} of the variance, and a grid {design['variance_left_by_grid']:.0%}"
    )
    yield f"time to place {design['traps']} traps over that of the robust run", f"{ratio:.2f}", detail
