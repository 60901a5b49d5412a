"""A change of variables that straightens the posterior's ridge.

Data tell some combinations of the parameters far better than any one of them. The posterior
is then a thin curved ridge, which a Gaussian soon leaves. So each principal direction is shifted by a quadratic in the
wider ones. That map is triangular: it keeps volumes, and is undone direction by direction.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from wolbfem.core.inference.posterior import Linearization, Posterior, in_batches
from wolbfem.support.arrays import Array

MOST_BENT = 16  # coordinates: the runs that it takes grow as their square, so large fields stay straight


@dataclass(frozen=True)
class Bend:
    centre: Array
    directions: Array  # orthonormal columns, the widest first
    curvatures: Array  # [i, j, k]: direction i is shifted by this times the distances along j and k, both before it

    def applied(self, points: Array) -> Array:
        along = (points - self.centre) @ self.directions
        return np.asarray(points + np.einsum("ijk,pj,pk->pi", self.curvatures, along, along) @ self.directions.T)

    def pulled_back(self, point: Array, gradient: Array) -> Array:
        """Give the gradient by a point, from that by its image under `applied`."""
        by_products = np.tensordot(gradient @ self.directions, self.curvatures, axes=1)
        along = (point - self.centre) @ self.directions
        return np.asarray(gradient + self.directions @ (by_products + by_products.T) @ along)

    def undone(self, points: Array) -> Array:
        bent = (points - self.centre) @ self.directions
        along = bent.copy()
        for i, curvature in enumerate(self.curvatures):
            along[:, i] -= (along @ curvature * along).sum(axis=1)
        return np.asarray(points + (along - bent) @ self.directions.T)


def bend_at(posterior: Posterior, point: Array, linear: Linearization) -> Bend | None:
    """Find the shifts that cancel the forward map's second differences over a standard deviation. Collective."""
    draw, noise = posterior.split(point)
    count = len(draw) if len(draw) <= MOST_BENT else posterior.forward.numbers
    if not 1 < count <= MOST_BENT:
        return None
    precisions, directions = np.linalg.eigh(linear.precision[:count, :count])
    deviations = 1 / np.sqrt(precisions)
    pairs = list(itertools.combinations_with_replacement(range(count - 1), 2))
    steps = np.array([(deviations[j] * directions[:, j] + deviations[k] * directions[:, k]) / 2 for j, k in pairs])
    steps = np.pad(steps, ((0, 0), (0, len(draw) - count)))
    batches = in_batches(draw + np.vstack([steps, -steps]))
    after, before = np.split(np.concatenate(posterior.teams.map(posterior.forward.observed, batches)), 2)
    if not np.isfinite(after + before).all():
        return None
    departures = (after + before) / 2 - linear.observed  # from the linear model
    both = np.column_stack([linear.jacobian[:, :count] @ directions, departures.T])
    pulls = posterior.misfit.information(linear.observed, noise, both)[:count, count:]
    shifts = dict(zip(pairs, -pulls.T / precisions, strict=True))

    curvatures = np.zeros((count, count, count))
    for j, k in pairs:
        shift = shifts[j, j] if j == k else 4 * shifts[j, k] - shifts[j, j] - shifts[k, k]
        curvatures[k + 1 :, j, k] = shift[k + 1 :] / (deviations[j] * deviations[k])
    return Bend(point, np.pad(directions, ((0, len(point) - count), (0, 0))), curvatures)
