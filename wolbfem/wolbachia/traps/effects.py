"""The lasting ways in which the traps differ from the model: a Gaussian field, plus an effect of each trap's own.

The field is exact at a few hundred knots. What they leave of its variance at a trap joins the trap's own, so the
covariance is `basis @ basis.T + diag(own_variance)`, and the cost grows only linearly with the number of traps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dgetrf, dgetrs  # for a few traps, lu_factor and lu_solve are mostly overhead
from scipy.spatial.distance import cdist

from wolbfem.support.arrays import Array

_MOST_KNOTS = 250  # the cost of each sample grows as their square
_JITTER = 1e-6  # on the knots' correlations, which are singular where traps are close


@dataclass(frozen=True)
class Covariance:
    basis: Array  # (traps, knots)
    own_variance: Array

    @classmethod
    def of(cls, points: Array, knots: Array, field_size: float, field_length: float, trap_size: float) -> "Covariance":
        def correlation(a: Array, b: Array) -> Array:
            return np.asarray(np.exp(-cdist(a, b, "sqeuclidean") / (2 * field_length**2)))

        root = cholesky(correlation(knots, knots) + _JITTER * np.eye(len(knots)), lower=True, check_finite=False)
        basis = solve_triangular(root, correlation(knots, points), lower=True, check_finite=False).T
        left_over = 1 - (basis**2).sum(axis=1)
        return cls(field_size * basis, trap_size**2 + field_size**2 * left_over)

    def times(self, right: Array) -> Array:
        """Multiply the covariance by a vector or a matrix."""
        return np.asarray(self.basis @ (self.basis.T @ right) + (self.own_variance * right.T).T)


class Conditioned:
    """The effects, once each trap's counts have given them a curvature H.

    With the prior covariance C, theirs is (C⁻¹ + H)⁻¹, which Woodbury's identity reduces to the knots.
    """

    def __init__(self, covariance: Covariance, curvature: Array) -> None:
        self._basis, self._own_variance = covariance.basis, covariance.own_variance
        self._kept = 1 / (1 + curvature * covariance.own_variance)  # the share of its own variance that a trap keeps
        self._weighted = (curvature * self._kept)[:, None] * self._basis
        self._precision = np.eye(self._basis.shape[1]) + self._basis.T @ self._weighted  # at the knots
        self._factors = dgetrf(self._precision)[:2]

    def solve(self, right: Array) -> Array:
        """Multiply (I + HC)⁻¹ by a vector or a matrix. C times that is the effects' covariance times it."""
        kept = (self._kept * right.T).T
        return np.asarray(kept - self._weighted @ dgetrs(*self._factors, self._basis.T @ kept)[0])

    def log_determinant(self) -> float:
        """Give the logarithm of the determinant of I + HC."""
        return float(np.log(np.abs(np.diag(self._factors[0]))).sum() - np.log(self._kept).sum())

    def variances(self) -> Array:
        of_field = (self._basis.T * dgetrs(*self._factors, self._basis.T)[0]).sum(axis=0)
        return np.asarray(self._kept**2 * of_field + self._kept * self._own_variance)

    def deviations(self, count: int, random: np.random.Generator) -> Array:
        """Draw the effects about their mean, with the shape (count, traps)."""
        traps, knots = self._basis.shape
        at_knots = solve_triangular(cholesky(self._precision), random.standard_normal((knots, count)))
        own = np.sqrt(self._kept * self._own_variance) * random.standard_normal((count, traps))
        return np.asarray(self._kept * (self._basis @ at_knots).T + own)


def spread_knots(points: Array, most: int = _MOST_KNOTS) -> Array:
    """Choose points that are spread evenly: each is the one farthest from those before it."""
    chosen, distances = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < most and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return points[chosen]
