"""The sampler's first proposal: a Gauss–Newton Gaussian at each mode, and more along a ridge that curves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from wolbfem.core.inference.bend import MOST_BENT, Bend, bend_at
from wolbfem.core.inference.modes import Mode
from wolbfem.core.inference.posterior import Linearization, Posterior
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError

_STRIDE = 1.3  # along the ridge, in standard deviations: Gaussians so far apart still join smoothly
_MOST_STRIDES = 4  # each way
_FAINT = math.log(30)  # the ridge is not followed past a place with this much less mass than its mode
_CURVED = 1.0  # in its own widths: a ridge that moves less than this over two standard deviations is straight


@dataclass(frozen=True)
class Gaussian:
    """A normal distribution, perhaps bent, as one part of a mixture."""

    mean: Array
    root: Array  # lower triangular, of the covariance
    log_weight: float = 0.0  # in a mixture
    bend: Bend | None = None  # takes its points to the posterior's

    @classmethod
    def of_precision(cls, mean: Array, precision: Array, bend: Bend | None = None) -> "Gaussian":
        return cls(mean, cholesky(np.linalg.inv(precision), lower=True), 0.0, bend)

    def at(self, standard: Array) -> Array:
        points = self.mean + standard @ self.root.T
        return self.bend.applied(points) if self.bend else np.asarray(points)

    def straightened(self, points: Array) -> Array:
        return self.bend.undone(points) if self.bend else points

    def standardized(self, points: Array) -> Array:
        return np.asarray(solve_triangular(self.root, (self.straightened(points) - self.mean).T, lower=True).T)


def gaussian_at(posterior: Posterior, point: Array, known: Linearization | None = None) -> Gaussian:
    linear = known or posterior.linearized(point)
    return Gaussian.of_precision(point, linear.precision, bend_at(posterior, point, linear))


def first_proposal(posterior: Posterior, modes: list[Mode]) -> list[Gaussian]:
    """Give the mixture to start from, in which each mode's Gaussians share its mass. Collective."""
    proposal = []
    for mode in modes:
        parts = [replace(gaussian_at(posterior, mode.point, mode.linearization), log_weight=mode.log_mass)]
        if posterior.forward.size <= MOST_BENT and _is_curved(parts[0]):
            parts += [part for sign in (1, -1) for part in _along_ridge(posterior, parts[0], sign)]
        excess = np.logaddexp.reduce([part.log_weight for part in parts]) - mode.log_mass
        proposal += [replace(part, log_weight=part.log_weight - excess) for part in parts]
    return proposal


def _is_curved(gaussian: Gaussian) -> bool:
    if gaussian.bend is None:
        return False
    straight = gaussian.mean + 2 * _widest(gaussian)[None]
    moved = gaussian.standardized(straight) - gaussian.standardized(gaussian.bend.applied(straight))
    return bool(np.linalg.norm(moved) > _CURVED)


def _widest(gaussian: Gaussian) -> Array:
    """Give one standard deviation along the ridge, with the changes in the other coordinates that go with it."""
    assert gaussian.bend
    standard = gaussian.bend.directions[:, 0] @ gaussian.root
    return np.asarray(gaussian.root @ standard / np.linalg.norm(standard))


def _along_ridge(posterior: Posterior, first: Gaussian, sign: int) -> Iterator[Gaussian]:
    """Follow the ridge by strides along the bent Gaussian, each with a Newton step across it, back on to the ridge."""
    part, heading = first, sign * _widest(first)
    for _ in range(_MOST_STRIDES):
        if part.bend is None:
            return
        heading = _widest(part) * np.sign(_widest(part) @ heading)
        (point,) = part.bend.applied(part.mean + _STRIDE * heading[None])
        try:
            (value, gradient), linear = posterior.gradient(point), posterior.linearized(point)
        except SolverError:
            return
        step, sideways = np.linalg.solve(linear.precision, np.column_stack([-gradient, heading])).T
        step -= sideways * (step @ heading) / (sideways @ heading)
        log_mass = Mode(point + step, value + gradient @ step / 2, linear, False).log_mass
        local = gaussian_at(posterior, point, linear)
        part = replace(local, mean=point + step, log_weight=log_mass)
        yield part
        if log_mass < first.log_weight - _FAINT:
            return
