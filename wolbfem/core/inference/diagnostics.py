"""How many independent samples the states of some Markov chains are worth."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from wolbfem.support.arrays import TINY, Array


def effective_sizes(traces: Array) -> Array:
    """Give the bulk effective sample size of each quantity, from traces of the shape (chains, states, quantities).

    This is the estimate of Vehtari et al. 2021, doi:10.1214/20-BA1221. Each chain is split in halves, and halves that
    disagree count as correlation that never decays. So chains that drift, or that keep apart, are worth little.
    """
    length = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :length], traces[:, -length:]])
    count = len(halves) * length
    ranks = rankdata(halves.reshape(count, -1), axis=0).reshape(halves.shape)
    scores = ndtri((ranks - 3 / 8) / (count + 1 / 4))

    spectra = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    covariances = np.fft.irfft(spectra, axis=1)[:, :length].mean(axis=0) / length
    within, pooled = covariances[0] * length / (length - 1), covariances[0] + scores.mean(axis=1).var(axis=0, ddof=1)
    correlations = 1 - (within - covariances) / (pooled + TINY)
    correlations[0] = 1

    # Geyer's rule: sums of neighbouring lags are positive and fall, so the rest of the estimate is noise.
    pairs = correlations[: length // 2 * 2].reshape(length // 2, 2, -1).sum(axis=1)
    correlation_time = 2 * np.minimum.accumulate(pairs).clip(0).sum(axis=0) - 1
    return np.asarray(count / np.maximum(correlation_time, 1 / np.log10(count)))
