"""Polynomials that stand in for exp(−τλ) on the spectrum of the diffusion operator.

Each is a least-squares fit by a Chebyshev series in a variable x(λ) ∈ [−1, 1] with x(0) = 1, which matches the
exponential to second order at λ = 0. So mass is conserved, and the step is second order however loose the tolerance.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebdiv, chebmul

from wolbfem.support.arrays import Array, Indices

_LEAST_TERMS = 64  # that are computed, so that those which are kept suffer no aliasing
_TERMS_PER_WIDTH = 10  # the weights fall like a Gaussian of width √(τ·λ_max/2), and this many widths reach rounding
_LEAST_DEGREE = 3  # three weights match a value and two derivatives, and a fourth is left to fit
_FITTED_TERMS = 3  # of the whole series, for each that is kept: the rest are below rounding or any tolerance
# A smooth state is all in the modes that a step keeps, so the error is moved from those to the ones that it damps. It
# is then about 0.1% where τλ < 0.3, as for a front, and the fastest modes are still damped threefold.
_SQUARED_DEGREE = 3.5  # over τ·λ_max
_EMPHASIS, _LEAST_DECAY = 40.0, 0.05  # a mode's error counts 1 + emphasis/(τλ + least decay)³ times
_KEPT_SERIES = 1024  # a campaign has a few lengths of step for each date, and each line of draws its own factors


class Variable(Hashable, Protocol):
    def eigenvalue(self, x: Array) -> Array: ...

    @property
    def slopes(self) -> tuple[float, float]:
        """Give the first and the second derivative of λ(x) at x = 1."""
        ...


@dataclass(frozen=True)
class Linear:
    """x = 1 − 2λ/bound"""

    bound: float

    def eigenvalue(self, x: Array) -> Array:
        return self.bound * (1 - x) / 2

    @property
    def slopes(self) -> tuple[float, float]:
        return -self.bound / 2, 0.0

    def over_eigenvalue(self, series: Array) -> Array:
        """Divide a Chebyshev series that is 0 at x = 1 by λ(x)."""
        return np.asarray(chebdiv(series, [1, -1])[0] * 2 / self.bound)


@dataclass(frozen=True)
class Rational:
    """x = 2/(1 + shift·λ) − 1"""

    shift: float

    def eigenvalue(self, x: Array) -> Array:
        return (1 - x) / (1 + x) / self.shift

    @property
    def slopes(self) -> tuple[float, float]:
        return -0.5 / self.shift, 0.5 / self.shift

    def over_eigenvalue(self, series: Array) -> Array:
        """Divide a Chebyshev series that is 0 at x = 1 by λ(x)."""
        return np.asarray(chebmul(chebdiv(series, [1, -1])[0], [1, 1]) * self.shift)


@functools.lru_cache(maxsize=_KEPT_SERIES)
def weights_for(
    variable: Variable,
    time: float,
    nominal: float,
    factors: tuple[float, ...],
    tolerance: float | None,
    derivative: int = 0,
) -> Array:
    """Give the series for exp(−time·factor·λ), or for its derivative by the time, with a column for each factor.

    The `tolerance` is for the neglected terms; matching at λ = 0 makes the error up to ten times that. None is for a
    smooth state and a `Linear` variable, and takes fewer terms.
    A column's degree follows its factor and the `nominal` time alone. So it is smooth in `time`, and does not depend
    on the other columns, which only add zeros to its end.
    """
    rates = np.array(factors)
    if tolerance is None:
        degrees = smooth_degree(nominal * rates * variable.eigenvalue(-np.ones(1)))
    else:
        degrees = _degrees(variable, nominal * rates, tolerance)
    highest = int(degrees.max())
    series = _series(variable, time * rates, derivative, _LEAST_TERMS + _FITTED_TERMS * highest)
    weights = np.zeros((highest + 1, len(rates)))

    # The function and its first two derivatives by λ at 0, and then by x at 1.
    times, ones = time * rates, np.ones_like(rates)
    value, slope, curvature = (0 * ones, -ones, 2 * times) if derivative else (ones, -times, times**2)
    first, second = variable.slopes
    wanted = np.array([value, slope * first, curvature * first**2 + slope * second])
    for degree in np.unique(degrees):
        columns = degrees == degree
        by_series, by_wanted = _fit(int(degree), is_smooth=tolerance is None)
        weights[: degree + 1, columns] = (
            by_series @ series[: by_series.shape[1], columns] + by_wanted @ wanted[:, columns]
        )
    weights[0] += value - weights.sum(axis=0)  # so that mass is conserved to the last digit
    return np.ascontiguousarray(weights * rates**derivative)


def smooth_degree(fastest_decay: Array | float) -> Indices:
    """Give the degree that a smooth state needs, from τ·λ_max."""
    return np.asarray(np.maximum(_LEAST_DEGREE, np.ceil(np.sqrt(_SQUARED_DEGREE * fastest_decay))), np.int64)


def _series(variable: Variable, times: Array, derivative: int, terms: int) -> Array:
    """Give the whole series of (−λ)^derivative exp(−time·λ), with a column for each time."""
    angles = np.pi * (np.arange(2 * terms) + 0.5) / terms
    eigenvalues = variable.eigenvalue(np.cos(angles))[:, None]
    samples = (-eigenvalues) ** derivative * np.exp(-eigenvalues * times)
    phases = np.exp(-0.5j * np.pi * np.arange(terms) / terms)[:, None]
    series = (np.fft.fft(samples, axis=0)[:terms] * phases).real / terms
    series[0] /= 2
    return np.asarray(series)


def _degrees(variable: Variable, times: Array, tolerance: float) -> Indices:
    """Give for each time the least degree whose neglected terms sum to less than the tolerance."""
    terms = _LEAST_TERMS + int(_TERMS_PER_WIDTH * np.sqrt(-times.max() * variable.slopes[0]))
    neglected = np.cumsum(np.abs(_series(variable, times, 0, terms))[::-1], axis=0)[::-1]
    return np.maximum(_LEAST_DEGREE, np.count_nonzero(neglected > tolerance, axis=0) - 1)


@functools.cache
def _fit(degree: int, is_smooth: bool) -> tuple[Array, Array]:
    """Give the maps to the weights from a function's whole series, and from its value and two derivatives at 1."""
    k = np.arange(degree + 1.0)
    at_one = np.array([k**0, k**2, k**2 * (k**2 - 1) / 3])
    norms = np.linalg.norm(at_one, axis=1)
    matching = np.linalg.pinv(at_one / norms[:, None]) / norms
    free = np.linalg.svd(at_one / norms[:, None])[2][len(at_one) :].T  # the changes that leave those three alone

    terms = _FITTED_TERMS * (degree + 1)
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    decay = degree**2 / _SQUARED_DEGREE * (1 - np.cos(angles)) / 2  # τλ, for the τ that has this degree
    importance = 1 + is_smooth * _EMPHASIS / (decay + _LEAST_DECAY) ** 3
    samples = importance[:, None] * np.cos(np.outer(angles, np.arange(terms)))
    by_series = free @ np.linalg.lstsq(samples[:, : degree + 1] @ free, samples, rcond=None)[0]
    return by_series, matching - by_series[:, : degree + 1] @ matching
