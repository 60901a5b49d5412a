"""The chain rule that takes derivatives by a run's nodal values back to the coordinates of the draw that made it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wolbfem.core.inference.prior import Unknown
from wolbfem.core.mesh.nodes import Nodes
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.stepper import CONDUCTANCE, DIFFUSION_FACTOR, OPERATOR_WEIGHT
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import reduced
from wolbfem.wolbachia.system import ModelSystem

_CURVATURE = "capacity_curvature"  # −factor·L(K)/K, for the operator L and the capacity K


@dataclass(frozen=True, eq=False)
class ChainRule:
    """The transposed derivative of `Uncertainty.runs` on one mesh."""

    uncertainty: Uncertainty
    system: ModelSystem
    nodes: Nodes
    is_split: bool  # the split scheme has the diffusion's patches on the edges, and the weak one in the cells

    @property
    def symbols(self) -> tuple[str, ...]:
        """Give the symbols by which `pulled_back` needs the derivatives."""
        names = [unknown.parameter for unknown in self.uncertainty.unknowns]
        for unknown in self.uncertainty.unknowns:
            if unknown.parameter == "diffusion":
                names += [CONDUCTANCE if self._is_on_edges(unknown) else DIFFUSION_FACTOR, _CURVATURE]
        if self._changes_weight:
            names += [OPERATOR_WEIGHT, _CURVATURE]
        return tuple(dict.fromkeys(names))

    def pulled_back(self, draw: Array, run: Run, by: Mapping[str, Array]) -> Array:
        """Give the derivative by a draw, from those by the `symbols` at each node of its run. Collective."""
        gradient, x = np.zeros_like(draw), self.nodes.x
        for unknown in self.uncertainty.unknowns:
            name, columns = unknown.parameter, self.uncertainty.columns[unknown.name]
            if unknown.scale == "linear":
                gradient[columns] = unknown.deviation * (by[name] * self.uncertainty.patches_on(name, draw, x)).sum()
            elif unknown.patches:
                gradient[columns] = unknown.deviation * self._by_logarithm(unknown, run, by) @ unknown.patches.matrix(x)
            else:
                relative_slope = unknown.slope(draw[columns]) / unknown.value(draw[columns])
                gradient[columns] = relative_slope * self._by_logarithm(unknown, run, by).sum()
        return reduced(self.nodes.comm, gradient)

    def _is_on_edges(self, unknown: Unknown) -> bool:
        return self.is_split and unknown.patches is not None

    @property
    def _changes_weight(self) -> bool:
        return "capacity" in self.uncertainty.in_patches and self.system.model.per_capacity

    def _by_logarithm(self, unknown: Unknown, run: Run, by: Mapping[str, Array]) -> Array:
        """Give the derivative by the logarithm of a parameter's value at each node."""
        name = unknown.parameter
        derivative = by[name] * run.values[name]
        if name == "diffusion":
            factor = run.diffusion_factor * (1.0 if self.is_split else run.diffusion_patches)
            derivative += by[CONDUCTANCE] if self._is_on_edges(unknown) else by[DIFFUSION_FACTOR] * factor
        if name not in ("diffusion", "capacity") or run.operator_weight is None:
            return np.asarray(derivative)

        laplacian, capacity = run.laplacian, run.values["capacity"]
        if name == "diffusion":  # the curvature is a sum over the edges, and each end has half of an edge's logarithm
            by_flux = -run.diffusion_factor * by[_CURVATURE] / (capacity * laplacian.mass)
            node, neighbour, conductance = laplacian.edges()
            rises = [field[node] - laplacian.halo.extend(field)[neighbour] for field in (by_flux, capacity)]
            derivative += np.bincount(node, conductance * rises[0] * rises[1], len(capacity)) / 2
        elif self._changes_weight:  # the operator is self-adjoint in the mass
            weight = capacity * laplacian.mass
            derivative -= run.diffusion_factor * weight * laplacian.apply(by[_CURVATURE] / weight)
            derivative += by[OPERATOR_WEIGHT] * run.operator_weight - by[_CURVATURE] * run.values[_CURVATURE]
        return np.asarray(derivative)
