"""A posterior's negative log-density and its derivatives.

A forward map takes a *draw* of the parameters to the values that are observed, and a misfit compares those with the
data. The misfit may have unknowns of its own, the *noise*. A *point* holds a draw and then the noise, all in standard
normal coordinates, so the prior's part of the negative log-density is half the point's squared length.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from wolbfem.core.inference.prior import Unknown
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import Comm
from wolbfem.support.teams import Teams

_SIDE_BY_SIDE = 8  # draws in one batch: a cache line of doubles
# Finite differences, in the prior's standard deviations.
_JACOBIAN_STEP = 0.005  # well within any posterior's width, and well above a nonlinear solver's error
_NOISE_STEP = 0.05  # the misfit's gradient is smooth in the noise
_PROBED_FROM, _PROBES = 50, 3  # with so many coordinates, so many adjoints first look for those that have no effect
_IDLE = 3e-4  # of the largest effect of any coordinate
_FARTHEST = 12.0  # a coordinate beyond this is not solved for: its run might need thousands of times the work
_NOT_FINITE = "the solution is not finite: time.step is too long for these parameters"


class ForwardMap(Protocol):
    """The map from a draw of `size` coordinates to the observed values. Its methods are collective over `comm`."""

    size: int
    numbers: int  # the first coordinates, which belong to no field
    comm: Comm

    def observed(self, draws: Array) -> Array:
        """Give the values for each draw, as a row. That of a draw that cannot be solved is NaN."""
        ...

    def gradient(self, draw: Array, misfit: Callable[[Array], tuple[float, Array]]) -> tuple[float, Array]:
        """Give a misfit of the observed values, and its derivative by the draw."""
        ...


class Misfit(Protocol):
    """The negative log-likelihood of the data, given the observed values and the coordinates of its own `unknowns`."""

    unknowns: tuple[Unknown, ...]

    def near(self, observed: Array, noise: Array) -> Self:
        """Give the same misfit, made quicker for arguments near these."""
        ...

    def value(self, observed: Array, noise: Array) -> float: ...

    def gradient(self, observed: Array, noise: Array) -> tuple[float, Array, Array]:
        """Give the value, and its derivatives by the observed values and by the noise."""
        ...

    def information(self, observed: Array, noise: Array, jacobian: Array) -> Array:
        """Give the Gauss–Newton matrix JᵀWJ, for a Jacobian J of the observed values."""
        ...


@dataclass(frozen=True)
class Linearization:
    """The forward map to first order about a point, and the precision of the Gaussian that this gives."""

    observed: Array
    jacobian: Array  # of the observed values, by the draw
    precision: Array


@dataclass(frozen=True)
class Posterior[F: ForwardMap, M: Misfit]:
    """The density to be explored. Every method is collective over `comm`.

    Either each of the `teams` is one rank with a forward map of its own, or there is one team whose ranks share a map.
    """

    forward: F
    misfit: M
    teams: Teams

    @property
    def size(self) -> int:
        return self.forward.size + len(self.misfit.unknowns)

    @property
    def comm(self) -> Comm:
        return self.teams.everyone if self.teams.count > 1 else self.forward.comm

    def split(self, points: Array) -> tuple[Array, Array]:
        """Give the points' draws, and their noise."""
        return points[..., : self.forward.size], points[..., self.forward.size :]

    def values(self, points: Array) -> Array:
        """Give the negative log-density at each point. It is infinite at one that cannot be solved."""
        values, is_near = np.full(len(points), np.inf), np.abs(points).max(axis=1) <= _FARTHEST
        if is_near.any():
            values[is_near] = np.concatenate(self.teams.map(self._misfits, in_batches(points[is_near])))
        return values + (points**2).sum(axis=1) / 2

    def gradient(self, point: Array) -> tuple[float, Array]:
        """Give the negative log-density and its gradient. This alone is collective only over the forward map."""
        draw, noise = self.split(point)
        by_noise = np.zeros_like(noise)
        if not np.abs(point).max() <= _FARTHEST:
            raise SolverError("the parameters are far outside their prior")

        def misfit(observed: Array) -> tuple[float, Array]:
            if not np.isfinite(observed).all():
                raise SolverError(_NOT_FINITE)
            value, by_observed, by_noise[:] = self.misfit.gradient(observed, noise)
            return value, by_observed

        value, by_draw = self.forward.gradient(draw, misfit)
        if not np.isfinite(by_draw).all():
            raise SolverError("the gradient is not finite")
        return value + float(point @ point) / 2, np.concatenate([by_draw, by_noise]) + point

    def linearized(self, point: Array) -> Linearization:
        """Linearise the forward map by finite differences, which takes a run for each coordinate that is felt."""
        draw, noise = self.split(point)

        def differences(numbers: tuple[int, ...]) -> Array:
            """Each batch holds the point itself, since runs side by side share a polynomial and its error."""
            draws = np.tile(draw, (len(numbers) + 1, 1))
            draws[range(1, len(draws)), numbers] += _JACOBIAN_STEP
            observed = self.forward.observed(draws)
            return np.asarray(observed[1:] - observed[0]) / _JACOBIAN_STEP

        (observed,), felt = self.forward.observed(draw[None]), self._felt(draw)
        jacobian, batches = np.zeros((len(observed), len(draw))), list(itertools.batched(felt, _SIDE_BY_SIDE - 1))
        jacobian[:, felt] = np.concatenate(self.teams.map(differences, batches)).T
        if not (np.isfinite(jacobian).all() and np.isfinite(observed).all()):
            raise SolverError(_NOT_FINITE)
        by_both, by_noise = self._noise_curvatures(observed, noise)
        by_draw, coupling = self.misfit.information(observed, noise, jacobian), by_both @ jacobian
        # Away from a mode the noise's part may be concave. The size of its curvature still tells the scale.
        curvatures, directions = np.linalg.eigh(np.block([[by_draw, coupling.T], [coupling, by_noise]]))
        return Linearization(observed, jacobian, directions * (1 + np.abs(curvatures)) @ directions.T)

    def _felt(self, draw: Array) -> list[int]:
        """Give the coordinates that move the observed values. Those of a field far from all sensors do not."""
        if len(draw) < _PROBED_FROM:
            return list(range(len(draw)))

        def probe(seed: int) -> Array:
            random = np.random.default_rng(seed)
            return self.forward.gradient(draw, lambda observed: (0.0, random.standard_normal(len(observed))))[1]

        effects = np.linalg.norm(self.teams.map(probe, range(_PROBES)), axis=0)
        return np.flatnonzero(~(effects < _IDLE * effects.max())).tolist()

    def _misfits(self, points: Array) -> Array:
        draws, noises = self.split(points)
        pairs = zip(self.forward.observed(draws), noises, strict=True)
        return np.array([self.misfit.value(row, noise) if np.isfinite(row).all() else math.inf for row, noise in pairs])

    def _noise_curvatures(self, observed: Array, noise: Array) -> tuple[Array, Array]:
        """Give the misfit's second derivatives by the noise and the observed values, and by the noise twice."""
        near = self.misfit.near(observed, noise)
        rows = np.zeros((len(noise), len(observed) + len(noise)))
        for row, change in zip(rows, _NOISE_STEP * np.eye(len(noise)), strict=True):
            after, before = (np.hstack(near.gradient(observed, noise + sign * change)[1:]) for sign in (1, -1))
            row[:] = (after - before) / (2 * _NOISE_STEP)
        by_both, by_noise = np.split(rows, [len(observed)], axis=1)
        return by_both, (by_noise + by_noise.T) / 2


def in_batches(draws: Array) -> list[Array]:
    """Divide draws into those that are solved side by side. They do not depend on the ranks, so neither do results."""
    return np.split(draws, range(_SIDE_BY_SIDE, len(draws), _SIDE_BY_SIDE))
