"""What the counts taught about each unknown, and what they did not."""

import itertools
from typing import Any

import numpy as np

from wolbfem.core.inference.prior import Z95, Unknown
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.support.arrays import Array
from wolbfem.wolbachia.traps.scores import QUANTILES

_TRADE_OFF = 0.7  # a correlation at which either parameter explains half the other's variance


def marginals(uncertainty: Uncertainty, draws: Array, trap_points: Array) -> dict[str, tuple[Array, float]]:
    """Give each unknown's samples and its prior's standard deviation, both in the standard deviations of its range.

    A patchy field stands for its mean over the traps.
    """
    found = {}
    for unknown in uncertainty.unknowns:
        weights = unknown.patches.matrix(trap_points.T).mean(axis=0) if unknown.patches else np.ones(1)
        found[unknown.name] = draws[:, uncertainty.columns[unknown.name]] @ weights, float(np.linalg.norm(weights))
    return found


def described(unknown: Unknown, samples: Array, prior_deviation: float = 1.0) -> dict[str, Any]:
    """Give an unknown's row of the summary.

    Its `width` is that of the posterior's 90% interval over the prior's, on the scale on which the prior is normal.
    """
    ends, prior_ends = np.quantile(samples, QUANTILES), prior_deviation * Z95 * np.array([-1, 0, 1])
    keys = ("low", "median", "high")
    return {
        **dict(zip(keys, unknown.value(ends).tolist(), strict=True)),
        **{f"prior_{key}": value for key, value in zip(keys, unknown.value(prior_ends).tolist(), strict=True)},
        "width": float(np.ptp(ends) / np.ptp(prior_ends)),
        "scale": unknown.scale,
        "kind": "patches" if unknown.patches else "factor" if unknown.is_factor else "value",
    }


def trade_offs(samples: dict[str, Array]) -> list[dict[str, Any]]:
    """Give the pairs that the counts cannot tell apart, the closest first."""
    varying = [name for name, values in samples.items() if values.std()]
    correlations = {
        (first, second): float(np.corrcoef(samples[first], samples[second])[0, 1])
        for first, second in itertools.combinations(varying, 2)
    }
    closest_first = sorted(correlations.items(), key=lambda item: -abs(item[1]))
    return [{"parameters": list(pair), "correlation": r} for pair, r in closest_first if abs(r) > _TRADE_OFF]


def widths_of_patches(uncertainty: Uncertainty, draws: Array, x: Array) -> dict[str, Array]:
    """Give, for each patchy parameter, its patches' standard deviation at the nodes `x` as a share of the prior's."""
    widths = {}
    for name, unknown in uncertainty.in_patches.items():
        assert unknown.patches
        own, matrix = draws[:, uncertainty.columns[unknown.name]], unknown.patches.matrix(x)
        widths[name] = np.sqrt(sum((matrix @ change) ** 2 for change in own - own.mean(axis=0)) / len(own))
    return widths


def patches_learned(uncertainty: Uncertainty, unknown: Unknown, precision: Array) -> float:
    """Count how many of a field's coordinates the counts have fixed, as the sum of the shares of variance lost."""
    return float((1 - np.diag(np.linalg.inv(precision))[uncertainty.columns[unknown.name]]).sum())
