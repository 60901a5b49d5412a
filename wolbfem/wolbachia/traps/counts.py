"""The distribution of a collection's count of infected mosquitoes, given the logit of its expected share."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, expit, gammaln, log_expit

from wolbfem.support.arrays import Array, Indices

_SERIES_FROM = 4  # the trigamma function's asymptotic series is right to 2e-8 from here


def floored_logit(share: Array, floor: float) -> tuple[Array, Array]:
    """Give the logit of a share that is kept smoothly about `floor` away from 0 and from 1, and its derivative."""
    infected, wild = share / (2 * floor), (1 - share) / (2 * floor)
    slope = (1 / np.hypot(infected, 1) + 1 / np.hypot(wild, 1)) / (2 * floor)
    return np.arcsinh(infected) - np.arcsinh(wild), slope


@dataclass(frozen=True)
class Binomial:
    tested: Indices
    infected: Indices

    def loss(self, logit: Array) -> float:
        """Give the negative log-likelihood, less a constant."""
        return -float(self.infected @ log_expit(logit) + (self.tested - self.infected) @ log_expit(-logit))

    def slope(self, logit: Array) -> Array:
        return np.asarray(self.tested * expit(logit) - self.infected)

    def information(self, logit: Array) -> Array:
        """Give the expected curvature of the loss."""
        return np.asarray(self.tested * expit(logit) * expit(-logit))


@dataclass(frozen=True)
class BetaBinomial:
    """Counts for which each collection has a share of its own, from a beta distribution.

    Two of its mosquitoes then have the correlation 1/(1 + concentration), which is the overdispersion.
    """

    tested: Indices
    infected: Indices
    concentration: float

    def loss(self, logit: Array) -> float:
        (a, b), wild = self.shapes(logit), self.tested - self.infected
        return float((gammaln(a) - gammaln(a + self.infected) + gammaln(b) - gammaln(b + wild)).sum()) + self._constant

    def slope(self, logit: Array) -> Array:
        (a, b), wild = self.shapes(logit), self.tested - self.infected
        by_a = digamma(a) - digamma(a + self.infected) - digamma(b) + digamma(b + wild)
        return np.asarray(by_a * a * b / self.concentration)

    def curvature(self, logit: Array, slope: Array) -> Array:
        (a, b), wild = self.shapes(logit), self.tested - self.infected
        before, after = _trigamma(np.array([[a, b], [a + self.infected, b + wild]]))
        by_a_twice = (before - after).sum(axis=0)
        return np.asarray(by_a_twice * (a * b / self.concentration) ** 2 + slope * (b - a) / self.concentration)

    def information(self, logit: Array) -> Array:
        """Give the expected curvature of the quasi-likelihood with the same mean and variance."""
        inflation = 1 + (self.tested - 1) / (1 + self.concentration)
        return np.asarray(self.tested * expit(logit) * expit(-logit) / inflation)

    def shapes(self, logit: Array) -> tuple[Array, Array]:
        return self.concentration * expit(logit), self.concentration * expit(-logit)

    @functools.cached_property
    def _constant(self) -> float:
        return float((gammaln(self.concentration + self.tested) - gammaln(self.concentration)).sum())


def _trigamma(x: Array) -> Array:
    """Give the trigamma function. SciPy's goes through the zeta function, and would take most of a fit's time."""
    y = 1 / (x + _SERIES_FROM)
    z = y * y
    series = y + z / 2 + y * z * (1 / 6 - z * (1 / 30 - z * (1 / 42 - z / 30)))
    return np.asarray(series + sum(1 / (x + shift) ** 2 for shift in range(_SERIES_FROM)))
