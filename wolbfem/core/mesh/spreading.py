"""Sources at points of a mesh, as densities that stay bounded as the mesh is refined."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.probes import Probes
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import reduced

_FAINT = 1e-4  # of a node's own share of a point: less is the polynomial's error, and is put back among the rest


@dataclass(frozen=True, eq=False)
class Spreading:
    """The linear map from the amounts at some points to their density, with its transpose.

    Each point's amount goes to the nodes around it, and then diffuses at once over the radius. At a true point the
    density would grow without bound as the mesh is refined, and a nonlinear equation would have no limit. Diffusion
    keeps the amount within the walls and on its side of any barrier.

    Every rank holds the amounts at all points, and the density at its own nodes. Every method is collective.
    """

    domain: Domain
    probes: Probes
    radius: float  # the standard deviation of one point's density along each axis
    propagator: Callable[[Array], None]  # diffuses a field over that radius, in place

    def density(self, amounts: Array) -> Array:
        """Give one date's density from its amounts. It holds them in full, and is 0 far from the points."""
        density = np.ascontiguousarray(self.probes.matrix.T @ amounts / self.domain.mass)
        if not amounts.any():
            return density
        self.propagator(density)
        footprint = np.maximum(self.domain.mass, self.radius**self.domain.dimension)
        density[density * footprint <= _FAINT * amounts[amounts > 0].min()] = 0
        return np.asarray(density * (amounts.sum() / (self.domain.integral(density) or 1)))

    def plan(self, amounts: Array | Indices) -> Array:
        """Give the densities, (dates, nodes), from the amounts, (dates, points)."""
        return np.array([self.density(on_date) for on_date in np.asarray(amounts, dtype=float)])

    def means(self, fields: Array) -> Array:
        """Give the mean of each field, (dates, nodes), under each point's density, as (dates, points).

        This is the transpose of `density`: it turns a gradient by the density into one by the amounts.
        """
        fields = np.array(fields, dtype=float, order="C")
        for field in fields:
            self.propagator(field)
        return reduced(self.domain.comm, np.ascontiguousarray((self.probes.matrix @ fields.T).T))
