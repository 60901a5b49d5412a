"""What a scheme is given to solve: the part that all runs share, and the coefficients of each run."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.symbols import IMPULSE_SHARE, LENGTH, MODULATION, MODULATION_RATE
from wolbfem.core.pde.system import System, Values
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import least

Modulation = Callable[[Array], Array]  # from times to positive factors
_TIME_DIFFERENCE = 1e-4  # of a step, for a modulation's slope: central differences then err by about 1e-10


@dataclass(frozen=True)
class LoggedMap:
    """The density of an impulse that is given and no control, at the nodes that it reaches."""

    nodes: Indices
    density: Array


@dataclass(frozen=True)
class Equation:
    """A system bound to the nodes of a mesh."""

    system: System
    mass: Array  # the length, area or volume that each node stands for
    logged: tuple[LoggedMap, ...] = ()
    impulse_price: float = 0.0  # what J gains for each unit of the planned impulses' integral


@dataclass(frozen=True, eq=False)
class Run:
    """One set of a system's coefficients on the mesh.

    Runs that have the very same `laplacian` and `modulation` can be solved side by side.
    """

    values: Values  # of the system's `used_parameters`, each a number or a nodal field
    laplacian: Laplacian  # −div(D∇), with any barriers
    diffusion_in_cells: Array  # the D of that operator
    diffusion_factor: float  # this run's D over that
    operator_weight: Array | None  # the system's `weight_parameter` up to a factor, if it varies
    modulation: Modulation | None  # gives the symbol `MODULATION`, which is otherwise 1
    #: A nodal factor on `diffusion_in_cells`, which `laplacian` holds already.
    diffusion_patches: Array | float = field(default=1.0, kw_only=True)

    def least_operator_diffusion(self) -> float:
        """Give a lower bound on the D of `laplacian`. Collective."""
        return least(self.laplacian.comm, self.diffusion_in_cells) * least(self.laplacian.comm, self.diffusion_patches)


def values_at(time: float, modulation: Modulation | None) -> dict[str, float]:
    """Give the symbols that depend on the time, at an instant."""
    factor = float(modulation(np.array([time]))[0]) if modulation else 1.0
    return {"t": time, MODULATION: factor, MODULATION_RATE: 0.0}


def step_values(step: Step, modulation: Modulation | None) -> dict[str, float]:
    """Give the `STEP_SYMBOLS`, frozen over a step to second order.

    The modulation's rate is its mean over the step, so that no jump of the modulation is lost.
    """
    values = {LENGTH: step.length, IMPULSE_SHARE: step.impulse_share, "t": step.start + step.length / 2}
    first, last = np.log(modulation(np.array([step.start, step.end]))) if modulation else (0.0, 0.0)
    rate = (last - first) / step.length if _is_long(step) else 0.0
    if modulation and step.nominal and not _is_long(step):  # a wait that moved dates have closed
        rate = _logarithmic_slope(modulation, step.start, step.nominal)
    return values | {MODULATION: math.exp((first + last) / 2), MODULATION_RATE: rate}


def by_start_and_end(step: Step, modulation: Modulation | None, scale: float, by: Mapping[str, Any]) -> tuple[Any, Any]:
    """Apply the chain rule, from derivatives by some of the `step_values` to those by the step's start and end.

    `scale` is the length of a usual step.
    """
    by_length, by_middle = by.get(LENGTH, 0.0), by.get("t", 0.0)
    by_start, by_end = by_middle / 2 - by_length, by_middle / 2 + by_length
    if modulation:
        values = step_values(step, modulation)
        first, last = (_logarithmic_slope(modulation, time, scale) for time in (step.start, step.end))
        by_mean = by.get(MODULATION, 0.0) * values[MODULATION] / 2
        by_start, by_end = by_start + by_mean * first, by_end + by_mean * last
        if _is_long(step):
            by_rise = by.get(MODULATION_RATE, 0.0) / step.length
            by_start = by_start + by_rise * (values[MODULATION_RATE] - first)
            by_end = by_end + by_rise * (last - values[MODULATION_RATE])
    return by_start, by_end


def _is_long(step: Step) -> bool:
    """Tell whether a difference over the step stands clear of rounding."""
    return step.length > _TIME_DIFFERENCE * step.nominal


def _logarithmic_slope(modulation: Modulation, time: float, scale: float) -> float:
    earlier, later = max(time - _TIME_DIFFERENCE * scale, 0.0), time + _TIME_DIFFERENCE * scale
    return float(np.diff(np.log(modulation(np.array([earlier, later]))))[0] / (later - earlier))
