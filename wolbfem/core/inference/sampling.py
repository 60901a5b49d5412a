"""Samples of the posterior: the Gauss–Newton Gaussians at its modes, checked and corrected on the true density.

Importance sampling comes first. Its proposal adapts, and grows along any ridge that it had neglected. Where that
cannot gather enough weight, as in the hundreds of dimensions of a patchy field, Metropolis chains take over.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky
from scipy.special import logsumexp, softmax

from wolbfem.core.inference.proposal import Gaussian
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import SolverError
from wolbfem.support.log import progress

Values = Callable[[Array], Array]  # the negative log-density at each of some points
Local = Callable[[Array], Gaussian]  # the Gauss–Newton Gaussian about any point

_ROUND = 256  # points drawn between adaptations
_MOST_ADAPTED = 30  # dimensions in which so few points can tell a covariance
_FREEDOM = 8  # of Student's t, whose tails keep the weights bounded; or the dimension, if that is more
_FLATTENED = 30  # the largest weights count alike in an adaptation, so that a few points do not decide it
_NEGLECTED = 5.0  # times the mean weight: the proposal gets a new part at a point that weighs more
_NEW_WEIGHT = 0.4  # of that part, beside 1 for the rest
_CHAINS, _STEPS = 128, 8  # a stage of so many steps ends with a sample from each chain
_KEPT_STAGES, _MOST_STAGES = 4, 10  # at least the first is not kept
_ACCEPTANCE = 0.3  # near the best for a random walk
_FIRST_STEP = 0.5  # in the Gaussian's standard deviations


@dataclass(frozen=True)
class SamplingOptions:
    """How many samples are made, and with how much work."""

    #: The samples that are kept.
    samples: int = 512
    #: The effective size that ends importance sampling. With 400, the 5% and 95% points are right to a tenth of a
    #: standard deviation.
    enough: float = 400
    #: If importance sampling ends with a smaller effective size than this, chains are run.
    too_few: float = 100
    #: The most rounds of importance sampling, between which the proposal adapts.
    rounds: int = 8


@dataclass(frozen=True)
class Samples:
    points: Array  # of equal weight, in a random order; some may be repeated
    method: str
    evaluations: int
    effective_size: float
    gaussian_efficiency: float  # the effective share of the first round's points, before any correction


def sample(
    values_at: Values,
    gaussian_at: Local,
    gaussians: Sequence[Gaussian],
    random: np.random.Generator,
    options: SamplingOptions,
    is_late: Callable[[], bool] = lambda: False,
) -> Samples:
    """Once it `is_late`, it gives the samples so far; or, if they are too few, draws from the Gaussians as they are."""
    if is_late():
        return _uncorrected(gaussians, 0, 0.0, random)
    size = len(gaussians[0].mean)
    proposals, points, values = [list(gaussians)], np.empty((0, size)), np.empty(0)
    efficiencies = []
    for rounds in range(1, options.rounds + 1):
        drawn = _draw(proposals[-1], random)
        points, values = np.vstack([points, drawn]), np.concatenate([values, values_at(drawn)])
        weights = _weights(proposals, points, values)
        effective = float(1 / (weights @ weights))
        efficiencies.append(effective / len(points))
        progress(min(effective, options.enough), options.enough, f"{effective:.0f} effective samples of {len(points)}")
        is_hopeless = size > _MOST_ADAPTED and efficiencies[-1] * _ROUND * options.rounds < options.enough
        if effective >= options.enough or is_hopeless or rounds == options.rounds or is_late():
            break
        proposal = proposals[-1]
        if size <= _MOST_ADAPTED:
            proposal = _adapted(proposal, points, weights)
            if weights.max() * len(points) > _NEGLECTED:
                proposal.append(replace(gaussian_at(points[weights.argmax()]), log_weight=math.log(_NEW_WEIGHT)))
        proposals.append(proposal)
    if effective >= options.too_few:
        kept = points[_resampled(weights, options.samples, random)]
        return Samples(kept, "importance sampling", len(points), effective, efficiencies[0])
    starts = _resampled(_flattened(weights, _CHAINS // 2), _CHAINS, random)
    drawn_by_chains, steps, effective = _run_chains(
        values_at, proposals[-1], points[starts], values[starts], random, is_late
    )
    if drawn_by_chains is None:
        return _uncorrected(proposals[-1], len(points) + steps * _CHAINS, efficiencies[0], random)
    return Samples(drawn_by_chains, "Metropolis chains", len(points) + steps * _CHAINS, effective, efficiencies[0])


def _uncorrected(
    mixture: Sequence[Gaussian], evaluations: int, efficiency: float, random: np.random.Generator
) -> Samples:
    counts = random.multinomial(512, softmax([part.log_weight for part in mixture]))
    parts = zip(mixture, counts, strict=True)
    points = np.vstack([part.at(random.standard_normal((count, len(part.mean)))) for part, count in parts])
    return Samples(random.permutation(points), "an unchecked Gaussian approximation", evaluations, 0.0, efficiency)


def _weights(proposals: Sequence[Sequence[Gaussian]], points: Array, values: Array) -> Array:
    """Each point counts as a draw from all the proposals together, so that an early poor one does no harm."""
    if not np.isfinite(values).any():
        raise SolverError("the solution is not finite near the fitted parameters; set a shorter time.step")
    densities = np.vstack([_log_densities(proposal, points) for proposal in proposals])
    return np.asarray(softmax(-values - logsumexp(densities, axis=0)))


def _draw(mixture: Sequence[Gaussian], random: np.random.Generator) -> Array:
    size = len(mixture[0].mean)
    freedom = _freedom(size)
    counts = random.multinomial(_ROUND, softmax([part.log_weight for part in mixture]))
    standard = random.standard_normal((_ROUND, size)) / np.sqrt(random.chisquare(freedom, (_ROUND, 1)) / freedom)
    shares = np.split(standard, np.cumsum(counts)[:-1])
    return np.vstack([part.at(share) for part, share in zip(mixture, shares, strict=True)])


def _freedom(size: int) -> float:
    """In many dimensions a t of few degrees would put most of its points on shells that hold no mass."""
    return max(_FREEDOM, size if size <= _MOST_ADAPTED else size**2)


def _log_densities(mixture: Sequence[Gaussian], points: Array) -> Array:
    """Of each part's t distribution times its weight, less a constant; with the shape (parts, points)."""
    size, total = points.shape[1], logsumexp([part.log_weight for part in mixture])
    freedom, rows = _freedom(size), []
    for part in mixture:
        tail = (freedom + size) / 2 * np.log1p((part.standardized(points) ** 2).sum(axis=1) / freedom)
        rows.append(part.log_weight - total - np.log(np.diag(part.root)).sum() - tail)
    return np.array(rows)


def _flattened(weights: Array, count: int) -> Array:
    cap = np.sort(weights[weights > 0])[-count:][0]
    return np.asarray(np.minimum(weights, cap) / np.minimum(weights, cap).sum())


def _adapted(mixture: Sequence[Gaussian], points: Array, weights: Array) -> list[Gaussian]:
    """Each part takes the moments of its share of the points. Its old ones count as a point for each dimension."""
    size, adapted = points.shape[1], []
    shares = softmax(_log_densities(mixture, points), axis=0) * _flattened(weights, _FLATTENED)
    for part, share in zip(mixture, shares, strict=True):
        if not (share @ share) > 0:
            continue
        own, straight = share / share.sum(), part.straightened(points)
        trust = 1 / (1 + size * (own @ own))
        mean = trust * own @ straight + (1 - trust) * part.mean
        covariance = trust * (straight - mean).T * own @ (straight - mean) + (1 - trust) * part.root @ part.root.T
        adapted.append(Gaussian(mean, cholesky(covariance, lower=True), math.log(share.sum()), part.bend))
    return adapted


def _resampled(weights: Array, count: int, random: np.random.Generator) -> Indices:
    """Systematically, which repeats the fewest points."""
    marks = (random.random() + np.arange(count)) / count
    return np.asarray(random.permutation(np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1)))


def _run_chains(
    values_at: Values,
    mixture: Sequence[Gaussian],
    points: Array,
    values: Array,
    random: np.random.Generator,
    is_late: Callable[[], bool],
) -> tuple[Array | None, int, float]:
    """Preconditioned Crank–Nicolson steps, which leave the Gaussian as it is and so are judged only by the
    posterior's departure from it. Each chain keeps to its own mode. Gives the samples, the steps and their worth.
    There are no samples if it is late before enough stages have run.
    """
    owners = [mixture[number] for number in _log_densities(mixture, points).argmax(axis=0)]
    standard = np.vstack([part.standardized(point[None]) for part, point in zip(owners, points, strict=True)])
    step, stages, excesses, number, effective = _FIRST_STEP, [], [], 0, 0.0
    while number < _MOST_STAGES * _STEPS and not is_late():
        number += 1
        trial = math.sqrt(1 - step**2) * standard + step * random.standard_normal(standard.shape)
        trial_points = np.array([part.at(z[None])[0] for part, z in zip(owners, trial, strict=True)])
        trial_values = values_at(trial_points)
        rise = trial_values - (trial**2).sum(axis=1) / 2 - values + (standard**2).sum(axis=1) / 2
        is_taken = random.exponential(size=len(rise)) > rise
        standard[is_taken], points[is_taken] = trial[is_taken], trial_points[is_taken]
        values[is_taken] = trial_values[is_taken]
        step = min(1.0, step * math.exp(is_taken.mean() - _ACCEPTANCE))
        progress(number, _MOST_STAGES * _STEPS, f"{is_taken.mean():.0%} of the chains moved")
        if number % _STEPS == 0:
            stages.append(points.copy())
            excesses.append(values - (standard**2).sum(axis=1) / 2)
            if len(stages) > _KEPT_STAGES and (effective := _effective_size(stages, excesses)) >= 100:
                break
    kept = random.permutation(np.vstack(stages[-_KEPT_STAGES:])) if len(stages) > _KEPT_STAGES else None
    return kept, number, effective


def _effective_size(stages: list[Array], excesses: list[Array]) -> float:
    """That of the worst coordinate, from the spread of the chains' own means. It counts only for as much as the chains
    have forgotten of their first stage, and for less while they still drift together.
    """
    traces = np.dstack([stages, excesses])  # (stages, chains, coordinates)
    kept = traces[-_KEPT_STAGES:]
    variances = kept.var(axis=(0, 1)) + np.finfo(float).tiny
    sizes = _CHAINS * variances / np.maximum(kept.mean(axis=0).var(axis=0), variances / _KEPT_STAGES)
    forgotten = np.minimum(((traces[-1] - traces[0]) ** 2).mean(axis=0) / (2 * variances), 1.0)
    falls = kept[0, :, -1] - kept[-1, :, -1]
    drift = max(0.0, abs(falls.mean()) - 2 * falls.std() / math.sqrt(_CHAINS))  # beyond what chance gives
    return float(1 / (1 / max((sizes * forgotten).min(), 1.0) + drift**2 / variances[-1]))
