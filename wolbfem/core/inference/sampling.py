"""Samples of the posterior: the Gauss–Newton Gaussians at its modes, checked and corrected on the true density.

Importance sampling comes first. Its proposal adapts, and grows along any ridge that it had neglected. Where that
cannot gather enough weight, as in the hundreds of dimensions of a patchy field, Hamiltonian chains take over.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cholesky
from scipy.special import logsumexp, softmax

from wolbfem.core.inference.chains import ChainOptions, Chains
from wolbfem.core.inference.proposal import Gaussian
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import SolverError
from wolbfem.support.log import progress
from wolbfem.support.teams import Teams

_ROUND = 256  # points drawn between adaptations
_MOST_ADAPTED = 30  # dimensions in which so few points can tell a covariance
_FREEDOM = 8  # of Student's t, whose tails keep the weights bounded; or the dimension, if that is more
_FLATTENED = 30  # the largest weights count alike in an adaptation, so that a few points do not decide it
_NEGLECTED = 5.0  # times the mean weight: the proposal gets a new part at a point that weighs more
_LEAST_KEPT = 0.2  # of the samples: fewer states of the chains are a worse guess than the Gaussians
_NEW_WEIGHT = 0.4  # of that part, beside 1 for the rest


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
    chains: ChainOptions = field(default_factory=ChainOptions)


@dataclass(frozen=True)
class Samples:
    points: Array  # of equal weight, in a random order; some may be repeated
    method: str
    evaluations: int
    effective_size: float
    gaussian_efficiency: float  # the effective share of the first round's points, before any correction


class _Weighted(NamedTuple):
    """The outcome of importance sampling."""

    points: Array
    values: Array
    weights: Array
    proposal: list[Gaussian]  # the last one
    first_efficiency: float


class Density(Protocol):
    """What is sampled, as `Posterior` gives it."""

    @property
    def teams(self) -> Teams: ...

    def values(self, points: Array) -> Array: ...

    def gradient(self, point: Array) -> tuple[float, Array]: ...


@dataclass(frozen=True)
class Sampler:
    """Samples a density, from Gaussians that are near it. Its methods are collective."""

    density: Density
    #: Gives the Gauss–Newton Gaussian about any point.
    gaussian_at: Callable[[Array], Gaussian]
    seed: int
    options: SamplingOptions = field(default_factory=SamplingOptions)
    #: Tells when to stop, and give the samples so far. If those are too few, the Gaussians are drawn from as they are.
    is_late: Callable[[], bool] = lambda: False
    #: Sees the chains after each stage.
    save: Callable[[Chains], None] = lambda _: None

    def sample(self, gaussians: Sequence[Gaussian], saved: Chains | None = None) -> Samples:
        """Give the samples. With chains that were `saved`, they are the same as if there had been no break."""
        options, random = self.options, np.random.default_rng(self.seed)
        if self.is_late() and not saved:
            return _uncorrected(gaussians, 0, 0.0, options.samples, random)
        weighted = self._weighted(gaussians, random)
        points, evaluations, efficiency = weighted.points, len(weighted.points), weighted.first_efficiency
        if (effective := 1 / float(weighted.weights @ weighted.weights)) >= options.too_few:
            kept = points[_resampled(weighted.weights, options.samples, random)]
            return Samples(kept, "importance sampling", evaluations, effective, efficiency)

        starts = _resampled(_flattened(weighted.weights, options.chains.count), options.chains.count, random)
        owners = _log_densities(weighted.proposal, points[starts]).argmax(axis=0)
        chains = saved or Chains(np.column_stack([points, weighted.values])[starts, None])
        chains = self._run(chains, [weighted.proposal[owner] for owner in owners])
        states, evaluations = np.concatenate([*chains.kept(options.chains)])[:, :-1], evaluations + chains.gradients
        if len(states) < options.samples * _LEAST_KEPT:
            return _uncorrected(weighted.proposal, evaluations, efficiency, options.samples, random)
        kept = states[_resampled(np.full(len(states), 1 / len(states)), options.samples, random)]
        return Samples(kept, "Hamiltonian chains", evaluations, chains.effective_size(options.chains), efficiency)

    def _weighted(self, gaussians: Sequence[Gaussian], random: np.random.Generator) -> _Weighted:
        """Draw and weigh rounds of points, until they are worth enough or it is clear that they never will be."""
        options, size = self.options, len(gaussians[0].mean)
        proposals, points, values, efficiencies = [list(gaussians)], np.empty((0, size)), np.empty(0), []
        for rounds in range(1, options.rounds + 1):
            drawn = _draw(proposals[-1], random)
            points, values = np.vstack([points, drawn]), np.concatenate([values, self.density.values(drawn)])
            weights = _weights(proposals, points, values)
            effective = float(1 / (weights @ weights))
            efficiencies.append(effective / len(points))
            progress(min(effective, options.enough), options.enough, f"{effective:.0f} effective samples")
            is_hopeless = size > _MOST_ADAPTED and effective / rounds * options.rounds < options.enough
            if effective >= options.enough or is_hopeless or rounds == options.rounds or self.is_late():
                break
            proposal = proposals[-1]
            if size <= _MOST_ADAPTED:
                proposal = _adapted(proposal, points, weights)
                if weights.max() * len(points) > _NEGLECTED:
                    neglected = self.gaussian_at(points[weights.argmax()])
                    proposal.append(replace(neglected, log_weight=math.log(_NEW_WEIGHT)))
            proposals.append(proposal)
        return _Weighted(points, values, weights, proposals[-1], efficiencies[0])

    def _run(self, chains: Chains, gaussians: Sequence[Gaussian]) -> Chains:
        """Advance the chains until they have enough states that are worth enough, or have used up their gradients."""
        options, of_chains = self.options, self.options.chains
        while chains.gradients < of_chains.most_gradients:
            count, effective = math.prod(chains.kept(of_chains).shape[:2]), chains.effective_size(of_chains)
            progress(chains.gradients, of_chains.most_gradients, f"{effective:.0f} effective samples of {count}")
            if (count >= options.samples and effective >= options.too_few) or self.is_late():
                break
            chains = chains.advanced(self.density.gradient, gaussians, self.density.teams, self.seed, of_chains)
            self.save(chains)
        return chains


def _uncorrected(
    mixture: Sequence[Gaussian], evaluations: int, efficiency: float, samples: int, random: np.random.Generator
) -> Samples:
    counts = random.multinomial(samples, softmax([part.log_weight for part in mixture]))
    parts = zip(mixture, counts, strict=True)
    points = np.vstack([part.at(random.standard_normal((count, len(part.mean)))) for part, count in parts])
    return Samples(random.permutation(points), "an unchecked Gaussian approximation", evaluations, 0.0, efficiency)


def _weights(proposals: Sequence[Sequence[Gaussian]], points: Array, values: Array) -> Array:
    """Weigh the points. Each counts as a draw from all the proposals together, so a poor one does no harm."""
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
    """Give the degrees of freedom. In many dimensions, few would put most points on shells that hold no mass."""
    return max(_FREEDOM, size if size <= _MOST_ADAPTED else size**2)


def _log_densities(mixture: Sequence[Gaussian], points: Array) -> Array:
    """Give the log-density of each part's t distribution times its weight, less a constant, as (parts, points)."""
    size, total = points.shape[1], logsumexp([part.log_weight for part in mixture])
    freedom, rows = _freedom(size), []
    for part in mixture:
        tail = (freedom + size) / 2 * np.log1p((part.standardized(points) ** 2).sum(axis=1) / freedom)
        rows.append(part.log_weight - total - np.log(np.diag(part.root)).sum() - tail)
    return np.array(rows)


def _flattened(weights: Array, count: int) -> Array:
    """Give the weights with the largest `count` of them made alike."""
    cap = np.sort(weights[weights > 0])[-count:][0]
    return np.asarray(np.minimum(weights, cap) / np.minimum(weights, cap).sum())


def _adapted(mixture: Sequence[Gaussian], points: Array, weights: Array) -> list[Gaussian]:
    """Give each part the moments of its share of the points. Its old ones count as a point for each dimension."""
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
    """Choose points by their weights, systematically, which repeats the fewest."""
    marks = (random.random() + np.arange(count)) / count
    return np.asarray(random.permutation(np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1)))
