"""How well collections are predicted: by the fit, by its model alone, and by supposing that nothing changes."""

import numpy as np
from scipy.spatial.distance import cdist

from wolbfem.support.arrays import Array, Indices
from wolbfem.wolbachia.traps.noise import Predictions
from wolbfem.wolbachia.traps.observations import Observations

# Persistence, in days and metres: recent enough to be today's share, and wide enough to pool a few traps.
_RECENT, _NEARBY = 90.0, 100.0
QUANTILES = (0.05, 0.5, 0.95)
_LEAST_SHARE = 1e-6  # predicted in a score: one mosquito must not make it infinite


def bands(counts: Array) -> tuple[Array, Array]:
    """Give the 5% and 95% points of some draws of counts, which are whole numbers themselves."""
    low, high = np.quantile(counts, QUANTILES[::2], axis=0, method="inverted_cdf")
    return low, high


def log_loss(tested: Indices, infected: Indices, predicted: Array) -> float:
    """Give the negative log-likelihood of the predicted shares, for each mosquito tested."""
    p = predicted.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    return -float((infected @ np.log(p) + (tested - infected) @ np.log1p(-p)) / tested.sum())


def persistence(fitted: Observations, until: float, points: Array) -> Array:
    """Give the recent share near each point, drawn towards the pooled one by the weight of one mosquito."""
    end = until if fitted.times[-1] > until - _RECENT else fitted.times[-1]
    recent = fitted.times > end - _RECENT
    tested, infected = fitted.tested[recent], fitted.infected[recent]
    places, place_of_point = np.unique(points, axis=0, return_inverse=True)
    weights = np.exp(-cdist(places, fitted.points[recent], "sqeuclidean") / (2 * _NEARBY**2))
    shares = (weights @ infected + infected.sum() / tested.sum()) / (weights @ tested + 1)
    return np.asarray(shares[place_of_point.ravel()])


def scores(everything: Observations, predictions: Predictions, rows: slice) -> dict[str, float]:
    """Score some rows. Counts are whole, so a right 90% band holds more than 90% of them: the `expected_cover`."""
    tested, infected, counts = everything.tested[rows], everything.infected[rows], predictions.counts[:, rows]
    low, high = bands(counts)
    return {
        "collections": len(tested),
        "tested": int(tested.sum()),
        "infected": int(infected.sum()),
        "observed_share": float(infected.sum() / tested.sum()),
        "model_share": float(tested @ predictions.model[rows] / tested.sum()),
        "log_loss": log_loss(tested, infected, predictions.expected[rows]),
        "model_log_loss": log_loss(tested, infected, predictions.model[rows]),
        "cover": float(np.mean((low <= infected) & (infected <= high))),
        "expected_cover": float(np.mean((low <= counts) & (counts <= high))),
    }
