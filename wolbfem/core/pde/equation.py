"""What a scheme is given to solve: the part that all runs share, and the coefficients of each run."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.system import LENGTH, RELEASE_SHARE, SEASON, System, Values
from wolbfem.support.arrays import Array, Indices

Season = Callable[[Array], Array]  # from times to factors on the capacity
#: The symbols whose values change from step to step.
STEP_SYMBOLS = (LENGTH, RELEASE_SHARE, "t", SEASON, "capacity_rate")
_TIME_DIFFERENCE = 1e-4  # of a step, for a season's slope: central differences then err by about 1e-10


@dataclass(frozen=True)
class LoggedMap:
    """The density of a release already made, at the nodes that it reaches."""

    nodes: Indices
    density: Array


@dataclass(frozen=True)
class Equation:
    """A model bound to a mesh."""

    system: System
    mass: Array
    weight: Array  # of the objective
    logged: tuple[LoggedMap, ...] = ()


@dataclass(frozen=True, eq=False)
class Run:
    """One set of the model's coefficients on the mesh.

    Runs that have the very same `laplacian` and `season` can be solved side by side.
    """

    values: Values  # the model's parameters and the position, each a number or a nodal field
    laplacian: Laplacian  # −div(D∇), with any barriers
    diffusion_in_cells: Array  # the D of that operator
    diffusion_factor: float  # this run's D over that
    relative_capacity: Array | None  # K up to a factor, if the states are relative to a K that varies
    initial_share: Array
    survival: float
    season: Season | None


def values_at(time: float, season: Season | None) -> dict[str, float]:
    """The symbols that depend on the time, at an instant."""
    return {"t": time, SEASON: float(season(np.array([time]))[0]) if season else 1.0, "capacity_rate": 0.0}


def step_values(step: Step, season: Season | None) -> dict[str, float]:
    """The `STEP_SYMBOLS`, frozen over a step to second order. The capacity's rate is the mean over the step, so a
    season with jumps loses none of them.
    """
    values = {LENGTH: step.length, RELEASE_SHARE: step.release_share, "t": step.start + step.length / 2}
    first, last = np.log(season(np.array([step.start, step.end]))) if season else (0.0, 0.0)
    rate = (last - first) / step.length if _is_long(step) else 0.0
    if season and step.nominal and not _is_long(step):  # a wait that moved dates have closed
        rate = _logarithmic_slope(season, step.start, step.nominal)
    return values | {SEASON: math.exp((first + last) / 2), "capacity_rate": rate}


def by_start_and_end(step: Step, season: Season | None, scale: float, by: Mapping[str, Any]) -> tuple[Any, Any]:
    """The chain rule, from derivatives by some of the `step_values` to those by the step's start and end.

    `scale` is the length of a usual step.
    """
    by_length, by_middle = by.get(LENGTH, 0.0), by.get("t", 0.0)
    by_start, by_end = by_middle / 2 - by_length, by_middle / 2 + by_length
    if season:
        values = step_values(step, season)
        first, last = (_logarithmic_slope(season, time, scale) for time in (step.start, step.end))
        by_mean = by.get(SEASON, 0.0) * values[SEASON] / 2
        by_start, by_end = by_start + by_mean * first, by_end + by_mean * last
        if _is_long(step):
            by_rise = by.get("capacity_rate", 0.0) / step.length
            by_start = by_start + by_rise * (values["capacity_rate"] - first)
            by_end = by_end + by_rise * (last - values["capacity_rate"])
    return by_start, by_end


def _is_long(step: Step) -> bool:
    """Whether a difference over the step stands clear of rounding."""
    return step.length > _TIME_DIFFERENCE * step.nominal


def _logarithmic_slope(season: Season, time: float, scale: float) -> float:
    earlier, later = max(time - _TIME_DIFFERENCE * scale, 0.0), time + _TIME_DIFFERENCE * scale
    return float(np.diff(np.log(season(np.array([earlier, later]))))[0] / (later - earlier))
