"""Unknown parameters as functions of independent standard normal coordinates, and seeded draws of those."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit, ndtri

from wolbfem.core.mesh.patchy import GaussianField
from wolbfem.support.arrays import Array, Indices

Z95 = float(ndtri(0.95))  # a range's ends lie this many standard deviations from its middle
#: Ends the name of a parameter's patches, where the parameter's own name is taken by its range for the whole.
PATCHES = " patches"
OPTIMIZER_STREAM, SIZING_STREAM, _PAIRED_STREAM, _POSTERIOR_STREAM, _FRESH_STREAM = range(5)
_EDGE = 1e-9  # keeps a quasi-random point off 0 and 1, where the normal quantile is infinite
_PARTS = 8  # of the fresh draws, whose scatter tells the sampling error; smaller ones would overstate it more
_OPTIMIZER_SHARE = 0.25  # of a posterior's draws; the rest stay fresh


@dataclass(frozen=True)
class Unknown:
    """A quantity whose logarithm, logit or own value is normal.

    With `is_factor` it multiplies the parameter's given value. With `patches` too, it varies from place to place.
    """

    name: str
    scale: str  # "log", "logit" or "linear"
    mean: float
    deviation: float
    is_factor: bool = False
    patches: GaussianField | None = None

    @classmethod
    def between(cls, name: str, low: float, high: float, scale: str = "log") -> Self:
        """Make the unknown that has these 5% and 95% points."""
        low, high = {"log": np.log, "logit": logit, "linear": np.asarray}[scale]([low, high])
        return cls(name, scale, float(low + high) / 2, float(high - low) / 2 / Z95)

    @classmethod
    def factor(cls, name: str, high: float, patches: GaussianField | None = None) -> Self:
        """Make the factor whose 5% and 95% points are 1/high and high."""
        return cls(name, "log", 0.0, math.log(high) / Z95, True, patches)

    @property
    def parameter(self) -> str:
        """Name the parameter that this unknown sets or multiplies."""
        return self.name.removesuffix(PATCHES)

    @property
    def size(self) -> int:
        return self.patches.size if self.patches else 1

    def value(self, z: Array | float) -> Array:
        """Give the value at `z` standard deviations from the middle."""
        inverse = {"log": np.exp, "logit": expit, "linear": np.asarray}[self.scale]
        return np.asarray(inverse(self.mean + self.deviation * np.asarray(z)))

    def slope(self, z: Array | float) -> Array:
        """Give the derivative of `value`."""
        value = self.value(z)
        return self.deviation * {"log": value, "logit": value * (1 - value), "linear": 1 + 0 * value}[self.scale]


@dataclass(frozen=True)
class Prior:
    """What is known of some unknowns. A *draw* is a row of coordinates: one for each number, then those of each field.

    The coordinates are independent and standard normal, unless samples from an earlier `posterior` take their place.
    """

    unknowns: tuple[Unknown, ...]  # the patchy ones last
    seed: int
    posterior: Array | None = None

    @functools.cached_property
    def columns(self) -> dict[str, slice]:
        """Give each unknown's part of a draw, by its name."""
        ends = np.cumsum([unknown.size for unknown in self.unknowns]).tolist()
        return {u.name: slice(end - u.size, end) for u, end in zip(self.unknowns, ends, strict=True)}

    @property
    def size(self) -> int:
        return sum(unknown.size for unknown in self.unknowns)

    @functools.cached_property
    def middle(self) -> Array:
        """Give the draw of the middle values."""
        return np.zeros(self.size) if self.posterior is None else np.median(self.posterior, axis=0)

    def numbers(self, draw: Array) -> dict[str, float]:
        """Give the value of each unknown that is the same everywhere."""
        return {u.name: float(u.value(draw[self.columns[u.name]][0])) for u in self.unknowns if not u.patches}

    def draws(self, count: int, stream: int) -> Array:
        """Give quasi-random draws. Streams are independent, and more draws from one stream begin with the fewer.

        Of a posterior's samples they take only the optimiser's share.
        """
        from scipy.stats import qmc

        random = np.random.default_rng([self.seed, stream])
        if self.posterior is not None:
            ours = self.posterior[self._posterior_ranks < 0]
            return ours[np.resize(random.permutation(len(ours)), count)]
        numbers = sum(not unknown.patches for unknown in self.unknowns)
        with warnings.catch_warnings(action="ignore"):  # of counts that are no power of 2
            even = qmc.Sobol(max(numbers, 1), seed=random).random(count)[:, :numbers]
        # A field has far too many coordinates for evenness to help.
        return np.hstack([ndtri(even.clip(_EDGE, 1 - _EDGE)), random.standard_normal((count, self.size - numbers))])

    def fresh_draws(self, count: int) -> tuple[Array, Indices]:
        """Give draws that no optimiser sees, and for each the number of its part. A posterior may have fewer.

        A posterior's parts are independent. Those of a Sobol sequence fill each other's gaps, so the whole errs by less
        than their scatter suggests.
        """
        if self.posterior is not None:
            fresh = np.flatnonzero(self._posterior_ranks >= 0)
            rows = fresh[np.argsort(self._posterior_ranks[fresh], kind="stable")[:count]]
            return self.posterior[rows], self._posterior_ranks[rows] % _PARTS
        return self.draws(count, _FRESH_STREAM), np.arange(count) * _PARTS // count

    def paired_draws(self, count: int) -> Array:
        """Give draws that are independent of the fresh ones row by row, which two scrambles in order would not be."""
        return np.random.default_rng([self.seed, _PAIRED_STREAM]).permutation(self.draws(count, _PAIRED_STREAM))

    @functools.cached_property
    def _posterior_ranks(self) -> Indices:
        """Give each sample's place in a seeded order, which is below 0 for the optimiser's.

        A sampler may repeat a sample. Its copies share a place, so that they count neither as fresh nor as independent.
        """
        assert self.posterior is not None
        distinct, copies = np.unique(self.posterior, axis=0, return_inverse=True)
        order = np.random.default_rng([self.seed, _POSTERIOR_STREAM]).permutation(len(distinct))
        return np.asarray(order[copies.ravel()] - math.ceil(_OPTIMIZER_SHARE * len(distinct)))
