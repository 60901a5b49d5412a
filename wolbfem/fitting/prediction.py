"""What the posterior predicts: for every collection, fitted or not, and on the map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.core.inference.posterior import in_batches
from wolbfem.fitting.forward import ForwardModel
from wolbfem.fitting.inference import TrapPosterior
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.wolbachia.traps.noise import Predictions
from wolbfem.wolbachia.traps.observations import Observations
from wolbfem.wolbachia.traps.scores import QUANTILES

_PREDICTED_SAMPLES, _COUNTS_FOR_A_SAMPLE = 192, 6  # a thousand counts put a band's ends right to under 1% in chance
_MAPPED_SAMPLES = 96  # enough for a picture


@dataclass(frozen=True)
class MappedShares:
    mean: Array  # (frames, nodes)
    quantiles: Array  # (3, nodes), at one of the frames


def predict(posterior: TrapPosterior, forward: ForwardModel, everything: Observations, points: Array) -> Predictions:
    """Give the means over the samples, and counts drawn from them. `forward` observes `everything`. Collective."""
    seed = forward.uncertainty.seed

    def of_batch(numbered: tuple[int, Array]) -> list[Predictions]:
        random, (draws, noises) = np.random.default_rng([seed, numbered[0]]), posterior.split(numbered[1])
        if not np.isfinite(shares := forward.observed(draws)).all():
            raise SolverError("the forecast is not finite: time.step is too long for the fitted parameters")
        pairs = zip(shares, noises, strict=True)
        return [posterior.misfit.predict(p, noise, everything, _COUNTS_FOR_A_SAMPLE, random) for p, noise in pairs]

    batches = list(enumerate(in_batches(points[:_PREDICTED_SAMPLES])))
    parts = [part for batch in posterior.teams.map(of_batch, batches) for part in batch]
    model, expected = np.mean([part.model for part in parts], axis=0), np.mean([p.expected for p in parts], axis=0)
    return Predictions(model, expected, np.vstack([part.counts for part in parts]))


def map_shares(
    posterior: TrapPosterior, forward: ForwardModel, points: Array, frames: Sequence[int], today: int
) -> MappedShares:
    """Map the model's own share, without the lasting effects. `today` is the one frame that gets quantiles."""

    def of_batch(draws: Array) -> tuple[Array, Array]:
        maps = forward.maps(draws, frames)
        return maps.sum(axis=0), maps[:, frames.index(today)]

    draws = posterior.split(points[:_MAPPED_SAMPLES])[0]
    sums, todays = zip(*posterior.teams.map(of_batch, in_batches(draws)), strict=True)
    return MappedShares(np.sum(sums, axis=0) / len(draws), np.quantile(np.vstack(todays), QUANTILES, axis=0))
