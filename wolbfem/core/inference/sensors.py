"""Choosing the sensors that leave the least variance in an outcome, from a batch of draws.

The aim is the outcome and not the parameters, as in Wu, Chen and Ghattas (arXiv:2102.06627). The variance that is
expected to remain is the mean squared error of the best prediction of the outcome from the readings. So all that is
needed is each draw's outcome and its simulated readings, whatever the noise is. Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from wolbfem.support.arrays import Array, Indices

_COMPONENTS = 8  # the principal components of the readings, on which a prediction may depend in any way
_POWER_STEPS = 4  # of the subspace iteration that finds them; any mixture of the leading ones serves as well
_KERNELS, _KERNEL_WIDTH = 100, 2.0  # the Gaussians of that dependence, and their width in standard deviations
_KERNEL_RIDGE = 1e-4  # keeps their coefficients bounded where they overlap
_TINY = 1e-12  # a variance that stands in for 0


@dataclass(frozen=True)
class Readings:
    """What the sensors read under each draw, and what that draw leads to."""

    values: Array  # (draws, repeats, sensors, readings of a sensor); each repeat has noise of its own
    outcomes: Array  # (draws,)

    def of(self, sensors: Sequence[int] | Indices) -> "Readings":
        return Readings(self.values[:, :, sensors], self.outcomes)

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.values.mean(axis=(0, 1), dtype=float).ravel())

    def rows(self, mean: Array) -> Array:
        """Give the readings less a mean, with a row for each draw and repeat."""
        draws, repeats, *_ = self.values.shape
        return np.asarray(self.values.reshape(draws * repeats, -1) - mean.astype(self.values.dtype))

    def by_row(self, by_draw: Array) -> Array:
        return np.repeat(by_draw, self.values.shape[1])


class VarianceLeft(NamedTuple):
    share: float  # of the outcome's variance
    error: float  # the standard error of that share, from the number of draws


def choose_sensors(readings: Readings, count: int, kept: int = 0) -> Indices:
    """Choose `count` sensors beside the first `kept` ones, and give them in the order of their choice.

    A linear prediction of the outcome spends sensors on the outcome's tails, and one of its normal scores may spend
    them on differences too small to matter. So both choose, and the choice that predicts better is taken.
    """
    ranks = readings.outcomes.argsort(kind="stable").argsort()
    choices = [
        _greedy(readings, target, count, kept) for target in (readings.outcomes, ndtri((ranks + 0.5) / len(ranks)))
    ]

    def share_left(choice: Indices) -> float:
        ours = readings.of([*range(kept), *choice])
        return variance_left(ours, ours, [kept + count])[0].share

    return min(choices, key=share_left)


def variance_left(training: Readings, test: Readings, counts: Sequence[int]) -> list[VarianceLeft]:
    """Estimate the share of the outcome's variance that is left by the first so many sensors, for each of the `counts`.

    It is the error on the `test` draws of a prediction that is learnt on the `training` ones. The best prediction can
    only do better, so the share errs on the high side, provided that the test draws did not choose the sensors.
    """
    draws, _, _, each = training.values.shape
    learnt, tried = training.rows(training.mean).astype(float), test.rows(training.mean).astype(float)
    covariance, middle = learnt.T @ learnt / len(learnt), training.outcomes.mean()
    target, deviations = training.by_row(training.outcomes - middle), (test.outcomes - test.outcomes.mean()) ** 2
    estimates = []
    for size in (count * each for count in counts):
        if not size:
            estimates.append(VarianceLeft(1.0, 0.0))
            continue
        directions = _summaries(covariance[:size, :size], target @ learnt[:, :size] / len(target), draws)
        predicted = middle + _kernel_regression(learnt[:, :size] @ directions, target, tried[:, :size] @ directions)
        errors = ((predicted.reshape(len(deviations), -1) - test.outcomes[:, None]) ** 2).mean(axis=1)
        share = errors.mean() / (deviations.mean() + _TINY)
        error = np.std(errors - share * deviations) / (deviations.mean() + _TINY) / np.sqrt(len(errors))
        estimates.append(VarianceLeft(min(float(share), 1.0), float(error)))  # to ignore the readings leaves 1
    return estimates


def _ridge(variances: Array, readings: int, draws: int) -> float:
    """Give a variance to add to that of each reading. It keeps many readings from fitting the chance in few draws."""
    return float(variances.mean()) * readings / draws + _TINY


def _greedy(readings: Readings, target: Array, count: int, kept: int) -> Indices:
    """Add in turn the sensor that most improves the linear prediction of a target.

    This is a Cholesky factorisation of the readings' covariance, whose pivots are the sensors' blocks. Only their
    columns of the covariance are ever formed.
    """
    draws, _, sensors, each = readings.values.shape
    rows = readings.rows(readings.mean)
    by_sensor = rows.reshape(len(rows), sensors, each).transpose(1, 0, 2)
    # Each sensor's own covariance, and its covariance with the target, given the sensors so far.
    own = (by_sensor.transpose(0, 2, 1) @ by_sensor).astype(float) / len(rows)
    own += _ridge(own.diagonal(0, 1, 2), (kept + count) * each, draws) * np.eye(each)
    with_target = (readings.by_row(target - target.mean()).astype(rows.dtype) @ rows).reshape(sensors, each) / len(rows)
    factor, is_free, chosen = np.zeros(((kept + count) * each, sensors, each)), np.ones(sensors, dtype=bool), []
    for step in range(kept + count):
        gains = np.full(sensors, -np.inf)
        solved = np.linalg.solve(own[is_free], with_target[is_free, :, None])[..., 0]
        gains[is_free] = (with_target[is_free] * solved).sum(axis=1)
        best = step if step < kept else int(gains.argmax())
        earlier, whitening = factor[: step * each], np.linalg.inv(np.linalg.cholesky(own[best]))
        with_all = by_sensor[best].T @ rows / len(rows) - earlier[:, best].T @ earlier.reshape(-1, sensors * each)
        block = factor[step * each : (step + 1) * each] = (whitening @ with_all).reshape(each, sensors, each)
        own -= np.einsum("rsi,rsj->sij", block, block)
        with_target = with_target - np.tensordot(whitening @ with_target[best], block, axes=1)
        is_free[best] = False
        chosen.append(best)
    return np.array(chosen[kept:])


def _summaries(covariance: Array, with_target: Array, draws: int) -> Array:
    """Give the columns that take readings to a few summaries: the linear prediction, and the principal components.

    The prediction has a variance of 1, and the leading component one of a half.
    """
    ridge = _ridge(covariance.diagonal(), len(covariance), draws)
    linear = solve(covariance + ridge * np.eye(len(covariance)), with_target, assume_a="pos")
    components = np.random.default_rng(0).standard_normal((len(covariance), _COMPONENTS))
    for _ in range(_POWER_STEPS):
        components = np.linalg.qr(covariance @ components)[0]
    leading = components[:, 0] @ covariance @ components[:, 0]
    return np.column_stack(
        [linear / np.sqrt(linear @ covariance @ linear + _TINY), components / np.sqrt(2 * leading + _TINY)]
    )


def _kernel_regression(known: Array, target: Array, asked: Array) -> Array:
    """Fit the target by a plane and Gaussian kernels of the `known` rows, and evaluate at the `asked` ones."""
    centres = known[np.linspace(0, len(known) - 1, _KERNELS).astype(int)]

    def features(rows: Array) -> Array:
        return np.column_stack(
            [np.exp(-cdist(rows, centres, "sqeuclidean") / _KERNEL_WIDTH**2), rows, np.ones(len(rows))]
        )

    basis = features(known)
    normal_matrix = basis.T @ basis + _KERNEL_RIDGE * len(basis) * np.eye(basis.shape[1])
    return np.asarray(features(asked) @ solve(normal_matrix, basis.T @ target, assume_a="pos"))
