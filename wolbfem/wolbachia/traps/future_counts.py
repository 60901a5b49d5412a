"""Simulating the collections of traps that are yet to be emptied, with the noise that a fit supposes."""

from collections.abc import Mapping

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.wolbachia.traps.counts import BetaBinomial, floored_logit
from wolbfem.wolbachia.traps.effects import Covariance, spread_knots

_MOST_PERIODS = 4  # more dates are pooled: neighbouring ones tell much the same, and each costs a coefficient


def caught_shares(
    shares: Array, points: Array, catch: int, noise: Mapping[str, float], repeats: int, random: np.random.Generator
) -> np.ndarray:
    """Simulate the infected share of each trap's catch, in the shape (draws, repeats, traps, periods).

    `shares` are the model's, in the shape (draws, dates, traps), and `catch` mosquitoes are tested in a collection.
    `noise` has a value for each of `noise_unknowns`, or is empty for binomial counts.
    """
    draws, dates, traps = shares.shape
    periods = np.array_split(np.arange(dates), min(dates, _MOST_PERIODS))
    caught, chances = np.empty((draws, repeats, traps, len(periods)), np.float32), shares.clip(0, 1)
    if noise:
        sizes = noise.get("field_size", 0.0), noise.get("field_length", 1.0), noise["trap_size"]
        lasting, logit = Covariance.of(points, spread_knots(points), *sizes), floored_logit(shares, noise["floor"])[0]
        tested = np.array([catch])
        counts = BetaBinomial(tested, 0 * tested, 1 / noise["overdispersion_odds"])
    for repeat in range(repeats):
        if noise:
            of_traps = random.standard_normal((draws, lasting.basis.shape[1])) @ lasting.basis.T
            of_traps += np.sqrt(lasting.own_variance) * random.standard_normal((draws, traps))
            of_dates = noise.get("date_size", 0.0) * random.standard_normal((draws, dates, 1))
            chances = random.beta(*counts.shapes(logit + of_traps[:, None] + of_dates))
        infected = random.binomial(catch, chances)
        caught[:, repeat] = np.stack([infected[:, period].mean(axis=1) / catch for period in periods], axis=-1)
    return caught
