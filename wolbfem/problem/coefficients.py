"""One set of the model's parameters at the nodes, with the scales that follow from it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import Modulation, Run, values_at
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.symbols import MODULATION, MODULATION_RATE
from wolbfem.core.pde.system import System
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, largest, least, total
from wolbfem.wolbachia.scales import Scales, front_length, scales_of
from wolbfem.wolbachia.system import ModelSystem

_SEASON_SAMPLES = 400  # over the horizon: enough for the extremes of a season that the steps can resolve
_KEPT_SCALES = 1024  # the same few hundred draws are run again for each plan and on each mesh
# In widths of the domain: a front longer than the first is none, and the second then stands in for its length.
_NO_FRONT, _WITHOUT_A_FRONT = 10.0, 0.1


@dataclass(frozen=True, eq=False)
class Coefficients(Run):
    scales: Scales
    front_length: float
    density_scale: Array | float  # as in `scales`, node by node


def coefficients_of(system: System, run: Run, horizon: float) -> Coefficients:
    """Give a run with its scales. A plain PDE has no front and no release, and so only a rate. Collective."""
    own = {field.name: getattr(run, field.name) for field in fields(Run)}
    if not isinstance(system, ModelSystem):
        rate = _initial_rate(system, run)
        return Coefficients(**own, scales=Scales(rate, rate, 1.0), front_length=math.inf, density_scale=1.0)
    comm, capacity = run.laplacian.comm, run.values["capacity"]
    scales = scales_over(comm, system, run.values, run.modulation, horizon)
    least_diffusion = run.least_operator_diffusion() * run.diffusion_factor
    density_scale = scales.density
    if np.ndim(capacity) and "capacity" in system.program("step").symbols:
        density_scale = scales.density * capacity / least(comm, capacity)
    rate = scales.rate
    if np.ndim(run.values["capacity_curvature"]):  # it is large only in spots, which do not set the front's length
        rate = scales_over(comm, system, {**run.values, "capacity_curvature": 0.0}, run.modulation, horizon).rate
    length = front_length(system, least_diffusion, rate, horizon)
    return Coefficients(**own, scales=scales, front_length=length, density_scale=density_scale)


def _initial_rate(system: System, run: Run) -> float:
    """Give the fastest rate of the pointwise terms at the initial state, with no control. Collective."""
    values, zeros = {**run.values, **values_at(0.0, None)}, np.zeros((system.size, len(run.laplacian.mass)))
    with np.errstate(all="ignore"):
        jacobian = evaluate(system, "rates", values, evaluate(system, "initial", values, zeros), by=system.states)
    matrices = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0).T.reshape(-1, system.size, system.size)
    return largest(run.laplacian.comm, np.abs(matrices if system.size == 1 else np.linalg.eigvals(matrices)))


def steady_front_length(system: ModelSystem, run: Run) -> float:
    """Give the front's length at time 0 and without a season, for the defaults that change the model itself.

    `Coefficients.front_length` is the shortest up to the horizon. That suits a mesh, but a default that followed it
    would let the horizon change the past. Collective.
    """
    laplacian, values = run.laplacian, {**run.values, "capacity_curvature": 0.0, "t": 0.0}
    values |= {MODULATION: 1.0, MODULATION_RATE: 0.0}
    ranges = tuple((name, _extremes(laplacian.comm, values[name])) for name in system.scale_parameters)
    rate, diffusion = _scales_for(system, ranges).rate, run.least_operator_diffusion()
    length = front_length(system, diffusion * run.diffusion_factor, rate, math.inf) if rate else math.inf
    width = float(total(laplacian.comm, laplacian.mass) ** (1 / laplacian.dimension))
    return length if length < _NO_FRONT * width else _WITHOUT_A_FRONT * width


def scales_over(
    comm: Comm, system: ModelSystem, values: Mapping[str, Any], season: Modulation | None, horizon: float
) -> Scales:
    """Give the model's scales over all the values that the parameters take, in space and in time."""
    times = np.linspace(0, horizon, _SEASON_SAMPLES)
    factors = season(times) if season else np.ones_like(times)
    over_time = {"t": times, MODULATION: factors, MODULATION_RATE: np.diff(np.log(factors)) / np.diff(times)}

    def extremes(name: str) -> tuple[float, float]:
        if name in over_time:
            return float(over_time[name].min()), float(over_time[name].max())
        return _extremes(comm, values[name])

    return _scales_for(system, tuple((name, extremes(name)) for name in system.scale_parameters))


def _extremes(comm: Comm, value: Any) -> tuple[float, float]:
    return (least(comm, value), largest(comm, value)) if np.ndim(value) else (float(value), float(value))


@functools.lru_cache(maxsize=_KEPT_SCALES)
def _scales_for(system: ModelSystem, ranges: tuple[tuple[str, tuple[float, float]], ...]) -> Scales:
    return scales_of(system, dict(ranges))


def with_capacity[R: Run](system: System, run: R, capacity: Array) -> R:
    """Give the run with a capacity that varies in space, and with the terms that this brings. Collective."""
    values = {**run.values, "capacity": capacity}
    if not system.weight_parameter:
        return replace(run, values=values)
    values["capacity_curvature"] = -run.diffusion_factor * run.laplacian.apply(capacity) / capacity
    return replace(run, values=values, operator_weight=capacity / largest(run.laplacian.comm, capacity))


def scaled[R: Run](run: R, name: str, factor: float) -> R:
    """Give the run with a parameter multiplied by the same factor everywhere."""
    values = {**run.values, name: run.values[name] * factor}
    if name != "diffusion" or "capacity_curvature" not in values:  # a plain PDE's own is a parameter like any other
        return replace(run, values=values)
    values["capacity_curvature"] = run.values["capacity_curvature"] * factor
    return replace(run, values=values, diffusion_factor=run.diffusion_factor * factor)
