"""Forecasts of a real record, at several cuts: `python -m benchmarks cairns --cairns FOLDER`.

The folder holds cairns_traps.csv and cairns_releases.csv, in metres; docs/fitting.md tells where they come from. They
are the field work of Eliminate Dengue, now the World Mosquito Program, and are no part of this project.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import wolbfem
from benchmarks.common import Row
from wolbfem.support.parallel import WORLD
from wolbfem.wolbachia.equations import MODELS
from wolbfem.wolbachia.system import ModelSystem
from wolbfem.wolbachia.theory.kinetics import Kinetics

CUTS = ("2013-05-31", "2013-07-31", "2013-09-30", "2013-11-30")
_FIXED = {"fecundity_cost": 0.05, "incompatibility": 1.0}
_RANGES = {
    "diffusion": ["15 m^2/day", "400 m^2/day"],
    "capacity": ["50 /ha", "1500 /ha"],
    "death_rate": ["0.03 /day", "0.16 /day"],
    "death_ratio": [1.07, 1.55],
    "transmission": [0.92, 0.995],
}
_GROUNDS = {"even": {}, "patchy": {"diffusion": {"range": _RANGES["diffusion"], "factor": 5, "length": "150 m"}}}
_YEAR = 365.25
_SPEED_SAMPLES = 64
_SETTLED = 180.0  # the day by which the releases' own excess is gone, ten weeks after the last
_CREDIT = "data of Eliminate Dengue, now the World Mosquito Program"


def fitted(folder: Path, cut: str, ground: str) -> wolbfem.Result:
    scenario = wolbfem.Scenario(
        domain={"shape": "rectangle", "size": ["3200 m", "2300 m"], "mesh_size": "50 m"},
        model=_FIXED,
        release={"log": folder / "cairns_releases.csv"},
        time={"start": "2013-01-01", "horizon": "2014-03-01"},
        uncertainty=_RANGES | _GROUNDS[ground],
        traps={"file": folder / "cairns_traps.csv", "until": cut},
    )
    return wolbfem.fit(scenario)


def straight_front_speeds(result: wolbfem.Result) -> np.ndarray:
    """Give the 5%, 50% and 95% points in metres a year, on even ground with the diffusion of the whole."""
    system, speeds = ModelSystem.of_builtin(MODELS["reduced"]), []
    for sample in result.tables["samples"][:_SPEED_SAMPLES]:
        values = {name: sample[name] for name in _RANGES}
        kinetics = Kinetics.of(system, {**_FIXED, **values, "capacity_curvature": 0.0})
        speeds.append(kinetics.front_speed(sample["diffusion"]))
    return _YEAR * np.quantile([speed for speed in speeds if speed is not None], [0.05, 0.5, 0.95])


def zone_speed(result: wolbfem.Result) -> float:
    """Give the growth in radius of the area that is over half infected, in metres a year. The nodes are a grid."""
    assert result.infected is not None and result.times is not None
    radii = np.sqrt((result.infected > 0.5).mean(axis=1) * result.summary["measure"] / np.pi)
    is_late = result.times >= _SETTLED
    return float(_YEAR * np.polyfit(result.times[is_late], radii[is_late], 1)[0])


def rows(folder: str) -> Iterator[Row]:
    for ground, cut in itertools.product(_GROUNDS, CUTS):
        result = fitted(Path(folder).resolve(), cut, ground)
        summary, forecast = result.summary, result.summary["forecast"]
        diffusion = summary["parameters"]["diffusion"]["median"]
        low, median, high = straight_front_speeds(result)
        detail = (
            f"persistence {forecast['persistence_log_loss']:.3f}; the model alone {forecast['model_log_loss']:.3f}; "
            f"{forecast['tested']:,} tested; the bands hold {forecast['cover']:.0%}, where "
            f"{forecast['expected_cover']:.0%} is right; D = {diffusion:.0f} m²/day; "
            f"a straight front moves {median:.0f} ({low:.0f} to {high:.0f}) m a year"
        )
        if WORLD.rank == 0:
            detail += f", and this zone's {zone_speed(result):.0f}, against 100–200 published"
        detail += f"; {len(summary['doubts'])} doubts; {summary['seconds']:.0f} s; {_CREDIT}"
        yield f"Cairns' forecast from {cut}, on {ground} ground: log-loss", f"{forecast['log_loss']:.3f}", detail
