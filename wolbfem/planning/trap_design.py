"""From draws of a plan to the places for traps, and to what those are worth beside a grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans, vq

from wolbfem.core.inference.prior import Prior
from wolbfem.core.inference.sensors import Readings, VarianceLeft, choose_sensors, variance_left
from wolbfem.planning.monte_carlo import Sample
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import stage
from wolbfem.support.parallel import Comm, from_root
from wolbfem.wolbachia.traps.effects import spread_knots
from wolbfem.wolbachia.traps.future_counts import caught_shares

#: From draws, and from points at which to read the infected share on the traps' dates, to the plan's sample.
Sampler = Callable[[Array, Array], Sample]
_PILOT_DRAWS = 32  # enough to see where the draws differ
_LEAST_SIGNAL = 0.15  # of the largest standard deviation of a share: a trap tells next to nothing where it is less
_CANDIDATES, _CANDIDATES_FOR_A_TRAP = 500, 4  # the places to choose from are the larger of these
_SAME = 1e-5  # a standard deviation of a share that is only rounding
_ROWS = 4096  # of draws times repeats of the noise, which then adds little to the error from the draws
_MOST_COUNTS, _GRID_COUNTS = 50, 8  # the numbers of new traps that are judged, and the numbers of those on a grid
_GRID_STARTS = 3  # of the k-means that lays a grid


@dataclass(frozen=True)
class Trapping:
    """What is asked for. Places have the shape (n, 3)."""

    count: int
    catch: int
    noise: Mapping[str, float]  # as `caught_shares` takes it
    kept: Array  # the places of the traps that stay
    ground: Array  # places where a trap may stand, as densely everywhere; one may occur several times


@dataclass(frozen=True)
class TrapDesign:
    places: Array  # of the new traps, in the order of their choice
    placed: dict[int, VarianceLeft]  # by the number of new traps, from 0
    on_grid: dict[int, VarianceLeft]  # likewise, for fewer numbers


def split_draws(prior: Prior, count: int) -> tuple[Array, int]:
    """Give `count` draws that choose and then as many that judge, and the number of the former.

    A fit has only its samples, which are split evenly. A sample that is repeated stays on one side.
    """
    if prior.posterior is None:
        return prior.fresh_draws(2 * count)[0], count
    distinct, copies = np.unique(prior.posterior, axis=0, return_inverse=True)
    places = np.random.default_rng(prior.seed).permutation(len(distinct))[copies.ravel()]
    if len(distinct) < _PILOT_DRAWS:
        raise InputError(f"uncertainty.fit: it has only {len(distinct)} distinct samples; run the fit for longer")
    return prior.posterior[places.argsort(kind="stable")], int(np.count_nonzero(places < len(distinct) / 2))


def design_traps(
    trapping: Trapping, sample: Sampler, draws: Array, choosing: int, seed: int, comm: Comm
) -> tuple[TrapDesign, Sample]:
    """Choose the places on the first `choosing` draws, and judge them on the others. Collective."""
    stage("Finding where the draws differ")
    ground = np.unique(trapping.ground, axis=0)
    if len(ground) < trapping.count:
        raise InputError(f"traps.count: the mesh has room for {len(ground)} traps; lower it, or domain.mesh_size")
    pilot = sample(draws[:_PILOT_DRAWS], ground).at_points
    candidates, grids = from_root(comm, lambda: (_candidates(ground, pilot, trapping.count), _grids(trapping, seed)))

    stage(f"Running {len(draws)} draws")
    points = np.vstack([trapping.kept, candidates, *grids])
    whole = sample(draws, points)
    stage("Choosing the places")
    return from_root(comm, lambda: _design(trapping, points, whole, choosing, list(map(len, grids)), seed)), whole


def _candidates(ground: Array, pilot: Array | None, count: int) -> Array:
    """Spread the places to choose from over the ground on which the pilot's draws differ."""
    assert pilot is not None
    signal, least = pilot.std(axis=0).max(axis=0), _CANDIDATES_FOR_A_TRAP * count
    if signal.max() < _SAME:
        raise InputError(
            "traps.dates: on these dates all the draws agree wherever a trap may stand, so traps can teach nothing. "
            "Check that a release in release.density or release.log comes before them, and [uncertainty]."
        )
    informative = max(np.count_nonzero(signal >= _LEAST_SIGNAL * signal.max()), least)
    return spread_knots(ground[np.argsort(-signal, kind="stable")[:informative]], max(_CANDIDATES, least))


def _grids(trapping: Trapping, seed: int) -> list[Array]:
    """Lay grids of a few sizes up to the count. On any outline, the centres of k-means are as even as a grid can be."""
    ground, count = trapping.ground, trapping.count
    sizes = np.unique(np.linspace(1, count, _GRID_COUNTS).round().astype(int))
    centres = (kmeans(ground, size, _GRID_STARTS, seed=seed)[0] for size in sizes)
    return [ground[vq(each, ground)[0]] for each in centres]  # a centre may lie in water


def _design(
    trapping: Trapping, points: Array, sample: Sample, choosing: int, grid_sizes: Sequence[int], seed: int
) -> TrapDesign:
    """The `points` are those of the kept traps, then the candidates, and then the grids."""
    shares, outcomes, random = sample.at_points, sample.infected, np.random.default_rng(seed)
    assert shares is not None
    if min(outcomes[:choosing].std(), outcomes[choosing:].std()) < _SAME:
        raise InputError(
            f"uncertainty: the infected share at the horizon is {max(outcomes.mean(), 0):.1%} in nearly every draw, so "
            "no doubt is left for traps to remove. Widen the ranges, or set an earlier time.horizon."
        )

    def readings(draws: slice, traps: Sequence[int]) -> Readings:
        ours, repeats = shares[draws][:, :, traps], max(1, _ROWS // choosing)
        caught = caught_shares(ours, points[traps], trapping.catch, trapping.noise, repeats, random)
        return Readings(caught, outcomes[draws])

    def judged(new: Sequence[int], counts: Sequence[int]) -> dict[int, VarianceLeft]:
        training, test = (readings(draws, [*range(kept), *new]) for draws in (slice(choosing), slice(choosing, None)))
        return dict(zip(counts, variance_left(training, test, [kept + count for count in counts]), strict=True))

    kept, first = len(trapping.kept), len(points) - sum(grid_sizes)
    chosen = choose_sensors(readings(slice(choosing), range(first)), trapping.count, kept)
    counts = {*np.linspace(0, trapping.count, _MOST_COUNTS + 1).round().astype(int).tolist(), *grid_sizes}
    placed = judged(chosen.tolist(), sorted(counts))
    on_grid = {0: placed[0]}
    for size in grid_sizes:
        on_grid |= judged(range(first, first + size), [size])
        first += size
    return TrapDesign(points[chosen], placed, on_grid)
