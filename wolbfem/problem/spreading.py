"""The one model of a release at a point, for the rows of a log and for the stops of a plan alike."""

from dataclasses import dataclass

import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.mesh.probes import Probes
from wolbfem.core.pde.split.diffusion import Diffusion, Propagator
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import reduced

_FAINT = 1e-4  # of a node's own share of a point: less is the polynomial's error, and is put back among the rest


def diffusing(laplacian: Laplacian, time: float) -> Propagator:
    """Returns the operator that diffuses a rough field for this long, in place. Collective."""
    return Diffusion(laplacian, time, "auto", {}).propagator(time, time, is_rough=True)


@dataclass(frozen=True, eq=False)
class Spreading:
    """The linear map from the mosquitoes let out at some points to their density, with its transpose.

    Each point's mosquitoes go to the nodes around it, and then diffuse at once over the radius. At a true point the
    density would grow without bound as the mesh is refined, and most of them would be wasted on a place that is already
    infected. Diffusion keeps them within the walls and on their side of any barrier.

    Every rank holds the amounts at all points, and the density at its own nodes. Every method is collective.
    """

    domain: Domain
    probes: Probes
    radius: float  # the standard deviation, along each axis, of where a point's mosquitoes start
    propagator: Propagator

    @classmethod
    def over(cls, radius: float, domain: Domain, unit_laplacian: Laplacian, probes: Probes) -> "Spreading":
        return cls(domain, probes, radius, diffusing(unit_laplacian, radius**2 / 2))  # the variance is 2Dt, with D = 1

    def density(self, amounts: Array) -> Array:
        """Returns one date's density from its amounts. It holds every mosquito, and is 0 far from the points."""
        density = np.ascontiguousarray(self.probes.matrix.T @ amounts / self.domain.mass)
        if not amounts.any():
            return density
        self.propagator(density)
        footprint = np.maximum(self.domain.mass, self.radius**self.domain.dimension)
        density[density * footprint <= _FAINT * amounts[amounts > 0].min()] = 0
        return np.asarray(density * (amounts.sum() / (self.domain.integral(density) or 1)))

    def plan(self, amounts: Array | Indices) -> Array:
        """Returns the densities, (dates, nodes), from the amounts, (dates, points)."""
        return np.array([self.density(on_date) for on_date in np.asarray(amounts, dtype=float)])

    def means(self, fields: Array) -> Array:
        """Returns the mean of each field, (dates, nodes), over each point's mosquitoes, as (dates, points).

        This is the transpose of `density`: it turns a gradient by the density into one by the amounts.
        """
        fields = np.array(fields, dtype=float, order="C")
        for field in fields:
            self.propagator(field)
        return reduced(self.domain.comm, np.ascontiguousarray((self.probes.matrix @ fields.T).T))
