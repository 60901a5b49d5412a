"""What it is worth to trap, fit and plan again, on invented towns whose patchy ground the planner does not know.

Every strategy has the same stock and the same two dates, and meets the same towns. The truth is solved apart from
wolbfem. The first plans and each town's outcomes are saved, so that a run goes on from the last; remove `FOLDER` to
start anew.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.interpolate import LinearNDInterpolator

import wolbfem
from benchmarks.common import Row
from benchmarks.invented import Field, Noise, Town, collections, drawn, patchy, write_table
from wolbfem.commands.inputs import open_inputs
from wolbfem.core.inference.sampling import SamplingOptions
from wolbfem.planning.optimization import find_optimum
from wolbfem.planning.restart import Restart
from wolbfem.support.parallel import WORLD
from wolbfem.support.stopping import Clock

TOWNS, FOLDER = 128, Path("out/replanning")
_RANGES = {"diffusion": [60.0, 250.0], "capacity": [0.008, 0.05], "death_ratio": [1.15, 1.45]}
_PATCHES = {"factor": 3.0, "length": 300.0}  # of the diffusion
_SIZE, _MESH_SIZE, _STEP, _TRUE_CELL = (900.0, 600.0), 50.0, 7.0, 25.0
_STOCK, _MAX_DENSITY, _SECOND_DATE, _HORIZON = 4000.0, 0.06, 56.0, 365.0
_TRAP_DAYS, _TRAPS, _CATCH = [14.0, 28.0, 42.0, 56.0], 16, 10
_NOISE = Noise(field_size=0.0, field_length=100, trap_size=0.4, overdispersion=0.08)
_SAMPLING = SamplingOptions(samples=64, enough=30, too_few=0, rounds=2)  # rough, since a plan takes only 16 draws
_FAILED = 0.05  # a mean infected share below this at the horizon
_FIXED, _ROBUST, _HALVES = "a fixed plan", "a robust plan", "a robust plan in two halves"
_LOOP = "half, then trap, fit and plan again"


def _scenario() -> wolbfem.Scenario:
    middles = {name: float(np.sqrt(low * high)) for name, (low, high) in _RANGES.items()}
    return wolbfem.Scenario(
        domain={"shape": "rectangle", "size": list(_SIZE), "mesh_size": _MESH_SIZE},
        model={"death_rate": Town.death_rate, **middles},
        release={"times": [0.0, _SECOND_DATE], "budget": _STOCK, "max_density": _MAX_DENSITY},
        time={"horizon": _HORIZON, "step": _STEP},
        optimizer={"starts": 6, "rounds": 0, "tolerance": 0.02},
    )


def _with_ranges(scenario: wolbfem.Scenario) -> wolbfem.Scenario:
    return scenario.replace({"uncertainty": _RANGES | {"diffusion": {"range": _RANGES["diffusion"], **_PATCHES}}})


def _first_plans() -> tuple[dict[str, wolbfem.Result], wolbfem.Result]:
    """Give the plans that are made before any count, and the traps that are placed for the one in two halves."""
    uncertain = _with_ranges(_scenario())
    scenarios = {_FIXED: _scenario(), _ROBUST: uncertain}
    scenarios[_HALVES] = uncertain.replace({"release.budget_per_date": _STOCK / 2})
    if not (FOLDER / "traps").exists():
        for name, scenario in scenarios.items():
            plan = wolbfem.optimize(scenario, output=FOLDER / name, overwrite=True)
        asked = {"traps": {"count": _TRAPS, "dates": _TRAP_DAYS, "catch": _CATCH}}
        wolbfem.place_traps(uncertain.replace(asked), plan, output=FOLDER / "traps")
    return {name: wolbfem.load(FOLDER / name) for name in scenarios}, wolbfem.load(FOLDER / "traps")


def _releases(plan: wolbfem.Result) -> dict[float, Field]:
    assert plan.points is not None and plan.release is not None
    return {date: _as_field(plan.points, row) for date, row in zip(plan.summary["dates"], plan.release, strict=True)}


def _as_field(nodes: np.ndarray, density: np.ndarray) -> Field:
    at = LinearNDInterpolator(nodes[:, :2], density, fill_value=0.0)
    return lambda x: at(x[0], x[1])


def _replanned(town: Town, first: Field, traps: np.ndarray, folder: Path, random: np.random.Generator) -> Field:
    """Give the second release, from the counts that follow the first."""
    nodes = wolbfem.Problem(_scenario())
    x, released = nodes.x[:2].T, first(nodes.x) * nodes.mass
    log = [{"day": 0, "x": a, "y": b, "released": n} for (a, b), n in zip(x, released, strict=True) if n > 0]
    shares = _NOISE.applied(town.at_traps({0.0: first}, _TRAP_DAYS, traps), traps, random)
    write_table(folder / "traps.csv", collections(shares, _TRAP_DAYS, traps, _CATCH, random))
    past = {"release.log": write_table(folder / "log.csv", log), "release.log_radius": 1.0}
    logged = _scenario().replace(past | {"release.times": [_SECOND_DATE], "release.budget": _STOCK - released.sum()})
    to_fit = _with_ranges(logged).replace({"traps.file": folder / "traps.csv", "time.horizon": _SECOND_DATE + 1})
    with patch("wolbfem.fitting.inference._SAMPLING", _SAMPLING), patch("wolbfem.results.views._VIEWS", ()):
        wolbfem.fit(to_fit, output=folder / "fit")
    # This is `optimize` without its odds and comparisons, which would take most of the time.
    inputs = open_inputs(logged.replace({"uncertainty.fit": folder / "fit", "uncertainty.draws": 16}), None, WORLD)
    found = find_optimum(inputs.hierarchy, inputs.settings.optimizer, Clock(None), Restart(), inputs.notes).optimum
    return _as_field(found.discretization.fields.nodes.x.T, found.point.plan[0])


def outcomes_of(number: int) -> dict[str, float]:
    """Give one town's mean infected share at the horizon, for each strategy."""
    saved = FOLDER / f"town-{number}.json"
    if not saved.exists():
        random, (plans, placed) = np.random.default_rng(number), _first_plans()
        truth = drawn(_RANGES, random)
        truth["diffusion"] = patchy(truth["diffusion"], _PATCHES["factor"], _PATCHES["length"], 2, random)
        town, releases = Town(_SIZE, _TRUE_CELL, **truth), {name: _releases(plan) for name, plan in plans.items()}
        traps = np.array([(trap["x"], trap["y"]) for trap in placed.tables["traps"]])
        with tempfile.TemporaryDirectory() as folder:
            second = _replanned(town, releases[_HALVES][0.0], traps, Path(folder), random)
        releases[_LOOP] = releases[_HALVES] | {_SECOND_DATE: second}
        saved.write_text(json.dumps({name: town.shares(each, [_HORIZON]).mean() for name, each in releases.items()}))
    return dict(json.loads(saved.read_text()))


def rows() -> Iterator[Row]:
    towns = [outcomes_of(number) for number in range(TOWNS)]
    outcomes = {name: np.array([town[name] for town in towns]) for name in towns[0]}
    for name, shares in outcomes.items():
        detail = f"{np.count_nonzero(shares < _FAILED)} fail"
        for other in (_ROBUST, _HALVES) if name == _LOOP else {_ROBUST} - {name}:
            gains = 100 * (shares - outcomes[other])
            detail += f"; {gains.mean():+.1f} ± {gains.std(ddof=1) / np.sqrt(TOWNS):.1f} points on {other}"
        yield f"mean infected share of {TOWNS} invented towns, by {name}", f"{shares.mean():.1%}", detail
