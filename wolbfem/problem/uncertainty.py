"""What is not known about a model's parameters, and the runs that draws of them make."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.inference.prior import Prior, Unknown
from wolbfem.core.mesh.operator import Edges
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.system import System
from wolbfem.problem.coefficients import scaled, with_capacity
from wolbfem.scenario.uncertainty import SHARE_PARAMETERS, Factor, Interval
from wolbfem.support.arrays import Array


def unknown_of(name: str, stated: Interval | Factor, is_plain: bool = False) -> Unknown:
    """Make the unknown for a range that holds everywhere alike. A plain PDE has no built-in shares."""
    if isinstance(stated, Factor):
        return Unknown.factor(name, stated.factor)
    scale = "logit" if name in SHARE_PARAMETERS and not is_plain else "log" if stated.low > 0 else "linear"
    return Unknown.between(name, stated.low, stated.high, scale)


@dataclass(frozen=True)
class Uncertainty(Prior):
    """The distribution of a scenario's parameters: its ranges, or a fit's posterior."""

    risk: str = "mean"
    fitted_front_length: float | None = None  # the defaults that follow the front must stay those of the fit

    @property
    def in_patches(self) -> dict[str, Unknown]:
        """Give the patchy unknowns, by the parameter that each multiplies."""
        return {unknown.parameter: unknown for unknown in self.unknowns if unknown.patches}

    @property
    def has_patches(self) -> bool:
        return bool(self.in_patches)

    def with_middle_factors(self, system: System, run: Run, x: Array) -> Run:
        """Take the run of the fields under [model] to the middle one. A factor's middle is 1 until a fit moves it."""
        for unknown in self.unknowns:
            middle = self.middle[self.columns[unknown.name]]
            if unknown.patches and middle.any():
                run = _in_patches(system, unknown.parameter, run, unknown.value(unknown.patches.matrix(x) @ middle))
            elif unknown.is_factor and middle.any():
                run = scaled(run, unknown.name, float(unknown.value(middle[0])))
        return run

    def runs(self, system: System, middle: Run, x: Array, draws: Array) -> list[Run]:
        """Make a run for each draw, from the run at the `middle` values on the nodes `x`. Collective."""
        middle_numbers = self.numbers(self.middle)
        runs = [self._with_numbers(middle, self.numbers(draw), middle_numbers, x) for draw in draws]
        for unknown in self.unknowns:
            if unknown.patches:
                coordinates = (draws - self.middle)[:, self.columns[unknown.name]].T
                factors = unknown.value(unknown.patches.matrix(x) @ coordinates).T
                runs = [_in_patches(system, unknown.parameter, *each) for each in zip(runs, factors, strict=True)]
        return runs

    def patches_on(self, parameter: str, draw: Array, x: Array) -> Array | float:
        """Give the factor by which a draw's patches multiply a parameter at the nodes `x`, or 1 if it has none."""
        if (unknown := self.in_patches.get(parameter)) and unknown.patches:
            return unknown.value(unknown.patches.matrix(x) @ draw[self.columns[unknown.name]])
        return 1.0

    def _with_numbers(self, run: Run, numbers: Mapping[str, float], middle: Mapping[str, float], x: Array) -> Run:
        for unknown in self.unknowns:
            name = unknown.name
            if unknown.scale == "linear":  # its middle may be 0, so it cannot be scaled
                run = replace(run, values={**run.values, name: numbers[name] * self.patches_on(name, self.middle, x)})
            elif not unknown.patches:
                run = scaled(run, name, numbers[name] / middle[name])
        return run


def _in_patches(system: System, name: str, run: Run, factor: Array) -> Run:
    """Give the run with a field multiplied by a nodal factor. Collective.

    In the diffusion operator, each edge takes the geometric mean of the factors at its ends.
    """
    factor = np.ascontiguousarray(factor)
    if name == "capacity":
        return with_capacity(system, run, run.values[name] * factor)
    run = replace(run, values={**run.values, name: run.values[name] * factor})
    if name != system.diffusion_parameter:
        return run
    node, neighbour, conductance = run.laplacian.edges()
    on_edges = np.sqrt(factor[node] * run.laplacian.halo.extend(factor)[neighbour])
    laplacian = run.laplacian.with_edges(Edges(node, neighbour, conductance * on_edges))
    run = replace(run, laplacian=laplacian, diffusion_patches=run.diffusion_patches * factor)
    return with_capacity(system, run, run.values["capacity"]) if np.ndim(run.values["capacity"]) else run
