"""Risk measures: from the J of each run to the one number that is minimised."""

import math
from typing import Protocol

import numpy as np
from scipy.special import expit, logsumexp, softmax

from wolbfem.core.control.objective import Penalty
from wolbfem.support.arrays import TINY, Array

# The corner where a run enters the worst part is rounded over this share of the scale of J, so that TAO converges.
_ROUNDING_WIDTH = 0.006
WORST_SHARE = 0.2  # of the draws, for the risk "worst-fifth"
_QUANTILE_BAND = 0.05  # the share of the runs on either side of a quantile that stand in for it
_BRACKET = 50  # rounding widths beyond the values, where the logistic function is 0 or 1 to rounding
_BISECTIONS = 60  # take the threshold to rounding


class Risk(Protocol):
    def __call__(self, values: Array) -> tuple[float, Array]:
        """The measure, and its derivative by each value."""
        ...

    def hessian(self, values: Array) -> Array:
        """By the values."""
        ...


class Mean:
    def __call__(self, values: Array) -> tuple[float, Array]:
        return float(values.mean()), np.full(len(values), 1 / len(values))

    def hessian(self, values: Array) -> Array:
        return np.zeros((len(values), len(values)))


class WorstPart:
    """The mean over the worst `share` of the runs, also called the conditional value at risk.

    It is the least over t of t + mean((J − t)₊)/share, after Rockafellar and Uryasev, with the corner rounded.
    `cost_scale` is a size for the differences in J, such as J with no control.
    """

    def __init__(self, share: float, cost_scale: float) -> None:
        self._share, self._width = share, _ROUNDING_WIDTH * cost_scale or TINY

    def __call__(self, values: Array) -> tuple[float, Array]:
        threshold = self._threshold(values)
        excess = (values - threshold) / self._width
        value = threshold + self._width * np.logaddexp(0, excess).mean() / self._share
        return float(value), expit(excess) / expit(excess).sum()

    def hessian(self, values: Array) -> Array:
        inside = expit((values - self._threshold(values)) / self._width)
        bends = inside * (1 - inside) / (self._width * self._share * len(values))
        return np.asarray(np.diag(bends) - np.outer(bends, bends) / max(bends.sum(), TINY))

    def _threshold(self, values: Array) -> float:
        low, high = values.min() - _BRACKET * self._width, values.max() + _BRACKET * self._width
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            share_above = expit((values - middle) / self._width).mean()
            low, high = (middle, high) if share_above > self._share else (low, middle)
        return float(low + high) / 2


class Quantile:
    """The J that the share `chance` of the runs stay under.

    That is one run's J, and has a corner wherever two change places. So this is the mean over a narrow band of runs
    around it: the difference of two worst parts.
    """

    def __init__(self, chance: float, cost_scale: float) -> None:
        self._chance, self._cost_scale = chance, cost_scale

    def __call__(self, values: Array) -> tuple[float, Array]:
        terms = [(factor, *part(values)) for factor, part in self._parts(len(values))]
        value = sum(factor * value for factor, value, _ in terms)
        return value, np.asarray(sum(factor * slopes for factor, _, slopes in terms))

    def hessian(self, values: Array) -> Array:
        return np.asarray(sum(factor * part.hessian(values) for factor, part in self._parts(len(values))))

    def _parts(self, count: int) -> list[tuple[float, Risk]]:
        centre = count - successes_needed(self._chance, count) + 0.5  # in runs, from the worst
        reach = min(max(_QUANTILE_BAND * count, 0.5), centre, count - centre)
        outer, inner = centre + reach, centre - reach
        up_to_outer = Mean() if outer == count else WorstPart(outer / count, self._cost_scale)
        parts: list[tuple[float, Risk]] = [(outer / (2 * reach), up_to_outer)]
        if inner:
            parts.append((-inner / (2 * reach), WorstPart(inner / count, self._cost_scale)))
        return parts


def soft_maximum(width: float) -> Penalty:
    """Give the penalty width·log(mean(exp(c/width))): the largest constraint c, with its corners rounded."""

    def penalty(values: Array) -> tuple[float, Array, Array]:
        weights = softmax(values / width)
        curvatures = (np.diag(weights) - np.outer(weights, weights)) / width
        return float(width * logsumexp(values / width, b=1 / len(values))), weights, curvatures

    return penalty


def successes_needed(chance: float, count: int) -> int:
    return max(1, math.ceil(round(chance * count, 9)))  # 0.7 × 10 is a little over 7


def mean_of_worst(values: Array, share: float) -> float:
    """`WorstPart` with its corner left sharp. The run on the edge counts in part."""
    weights = np.clip(share * len(values) - np.arange(len(values)), 0, 1)
    return float(weights @ np.sort(values)[::-1] / weights.sum())


def risk_measure(name: str, cost_scale: float) -> Risk:
    """By the value of `uncertainty.risk`."""
    measures: dict[str, Risk] = {"mean": Mean(), "worst-fifth": WorstPart(WORST_SHARE, cost_scale)}
    return measures[name]
