"""The prior on one mesh: from standard normal coordinates to runs, and from a run's derivatives back to them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wolbfem.core.inference.prior import Unknown
from wolbfem.core.mesh.nodes import Nodes
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.stepper import DIFFUSION_FACTOR, OPERATOR_WEIGHT
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import reduced
from wolbfem.wolbachia.system import ModelSystem

_CURVATURE = "capacity_curvature"
_MOST_COORDINATES = 3000  # each costs a run for every Gauss–Newton matrix, which is dense


@dataclass(frozen=True, eq=False)
class Prior:
    uncertainty: Uncertainty
    system: ModelSystem
    middle: Run
    nodes: Nodes

    def runs(self, draws: Array) -> list[Run]:
        return self.uncertainty.runs(self.system, self.middle, self.nodes.x, draws)

    @property
    def symbols(self) -> tuple[str, ...]:
        """Those that `pulled_back` needs the derivatives by."""
        unknowns = self.uncertainty.unknowns
        return tuple(dict.fromkeys(symbol for unknown in unknowns for symbol in self._symbols_of(unknown)))

    def pulled_back(self, draw: Array, run: Run, by: Mapping[str, Array]) -> Array:
        """The chain rule, from derivatives by the symbols at each node to those by the coordinates. Collective."""
        gradient = np.zeros_like(draw)
        for unknown in self.uncertainty.unknowns:
            columns = self.uncertainty.columns[unknown.name]
            if unknown.scale == "linear":
                gradient[columns] = unknown.deviation * by[unknown.name].sum()
            elif unknown.patches:
                by_field = unknown.deviation * self._by_logarithm(unknown, run, by)
                gradient[columns] = unknown.patches.matrix(self.nodes.x).T @ by_field
            else:
                relative_slope = unknown.slope(draw[columns]) / unknown.value(draw[columns])
                gradient[columns] = relative_slope * self._by_logarithm(unknown, run, by).sum()
        return reduced(self.nodes.comm, gradient)

    def _symbols_of(self, unknown: Unknown) -> tuple[str, ...]:
        if unknown.name == "diffusion":
            return ("diffusion", DIFFUSION_FACTOR, _CURVATURE)
        if self._changes_operator(unknown):
            return ("capacity", OPERATOR_WEIGHT, _CURVATURE)
        return (unknown.parameter,)

    def _changes_operator(self, unknown: Unknown) -> bool:
        return unknown.parameter == "capacity" and bool(unknown.patches) and self.system.model.per_capacity

    def _by_logarithm(self, unknown: Unknown, run: Run, by: Mapping[str, Array]) -> Array:
        """The derivative by the logarithm of the unknown's value at each node."""
        value = run.values[unknown.parameter]
        derivative = by[unknown.parameter] * value
        if unknown.name == "diffusion":
            derivative += by[DIFFUSION_FACTOR] * run.diffusion_factor + by[_CURVATURE] * run.values[_CURVATURE]
        if self._changes_operator(unknown):
            assert run.operator_weight is not None
            # The curvature is −D·L(K)/K, and L is self-adjoint in the mass.
            weight = value * run.laplacian.mass
            derivative -= run.diffusion_factor * weight * run.laplacian.apply(by[_CURVATURE] / weight)
            derivative -= by[_CURVATURE] * run.values[_CURVATURE]
            derivative += by[OPERATOR_WEIGHT] * run.operator_weight
        return np.asarray(derivative)


def refuse_unfittable(uncertainty: Uncertainty) -> None:
    patchy = [unknown for unknown in uncertainty.unknowns if unknown.patches]
    if any(unknown.parameter == "diffusion" for unknown in patchy):
        raise InputError(
            "uncertainty.diffusion.length: fit cannot learn a diffusion that varies in patches. Leave the length out, "
            "to fit one factor for all places; or give the patches to the capacity."
        )
    if uncertainty.size > _MOST_COORDINATES:
        finest = max(patchy, key=lambda unknown: unknown.size)
        raise InputError(
            f"uncertainty.{finest.parameter}.length: the domain holds {finest.size:,} such patches, and fit can "
            f"learn at most {_MOST_COORDINATES:,} values. Set a larger length, or fit on a smaller domain."
        )
