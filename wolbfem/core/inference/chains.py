"""Hamiltonian Monte Carlo, for posteriors of too many dimensions for importance sampling.

In the coordinates in which a Gaussian near the posterior is standard, that Gaussian's own motion is a rotation, which
is followed exactly. Only the posterior's departure from it gives kicks, so the step need not shrink with the number of
coordinates that the data say nothing of. See Beskos et al. 2011, doi:10.1016/j.spa.2011.06.003.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wolbfem.core.inference.diagnostics import effective_sizes
from wolbfem.core.inference.proposal import Gaussian
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.teams import Teams

Gradient = Callable[[Array], tuple[float, Array]]  # from a point to the negative log-density and its gradient
# A trajectory turns by so many radians. After π/2 the Gaussian's own motion would be independent of its start, and a
# direction in which the posterior is wider needs more.
_TURNS = (1.3, 2.3)
_FIRST_STEP = 0.4  # likewise in radians
_JITTER = (-0.7, 0.3)  # of the step's logarithm: a chain would stick where the posterior is too narrow for one step
_LOST = 50.0  # a trajectory whose energy has risen by this much will not come back


@dataclass(frozen=True)
class ChainOptions:
    """How the chains run. None of this depends on the ranks, so neither do the samples."""

    #: The number of chains, and so of the teams that can work on them.
    count: int = 4
    #: The trajectories of each chain in a stage. After each stage the chains can be saved, or stopped.
    stage: int = 8
    #: The first stages, in which the step is tuned and whose states are dropped.
    warm_up: int = 3
    #: The share of the trajectories that the step is tuned to have accepted.
    acceptance: float = 0.75
    #: The most steps in a trajectory. With shorter steps than that allows, it makes less of a turn.
    most_steps: int = 10
    #: The gradients of all chains together after which they stop, whatever their states are worth.
    most_gradients: int = 3000


@dataclass(frozen=True)
class Chains:
    """The chains' states so far, which is all that is needed to go on."""

    traces: Array  # (chains, states, coordinates + 1): each point, and then its negative log-density
    step: float = _FIRST_STEP
    gradients: int = 0

    def kept(self, options: ChainOptions) -> Array:
        """Give the traces after the start and the warm-up."""
        return self.traces[:, 1 + options.warm_up * options.stage :]

    def effective_size(self, options: ChainOptions) -> float:
        """Give the least effective size of any coordinate, or of the density. It is 0 until a stage is kept."""
        kept = self.kept(options)
        return float(effective_sizes(kept).min()) if kept.size else 0.0

    def advanced(
        self, gradient_at: Gradient, gaussians: Sequence[Gaussian], teams: Teams, seed: int, options: ChainOptions
    ) -> Self:
        """Run one more stage, each chain about its own one of the `gaussians`. Collective."""
        states = self.traces.shape[1]
        is_tuned = states > options.warm_up * options.stage

        def run(number: int) -> tuple[list[Array], float, int]:
            random = np.random.default_rng([seed, number, states])
            chain, step, trace = _Chain(gradient_at, gaussians[number], self.traces[number, -1, :-1]), self.step, []
            for done in range(states, states + options.stage):
                chance = chain.move(step * math.exp(random.uniform(*_JITTER)), options.most_steps, random)
                if not is_tuned:
                    step = min(step * math.exp((chance - options.acceptance) / math.sqrt(done)), _TURNS[1])
                trace.append(np.append(chain.point, chain.value))
            return trace, step, chain.gradients

        traces, steps, gradients = zip(*teams.map(run, range(len(self.traces))), strict=True)
        step = float(np.exp(np.log(steps).mean()))
        return type(self)(np.concatenate([self.traces, traces], axis=1), step, self.gradients + sum(gradients))


class _Chain:
    """One chain. Its position is in the Gaussian's standard coordinates."""

    def __init__(self, gradient_at: Gradient, gaussian: Gaussian, point: Array) -> None:
        self._gradient_at, self._gaussian, self.gradients = gradient_at, gaussian, 0
        self._position = gaussian.standardized(point[None])[0]
        self.value, self._kick = self._evaluated(self._position)

    @property
    def point(self) -> Array:
        return self._gaussian.at(self._position[None])[0]

    def move(self, longest_step: float, most_steps: int, random: np.random.Generator) -> float:
        """Follow a trajectory, accept or reject its end, and give the chance with which it was accepted."""
        turn = random.uniform(*_TURNS)
        steps = min(math.ceil(turn / longest_step), most_steps)
        step = min(longest_step, turn / steps)
        position, kick, velocity = self._position, self._kick, random.standard_normal(len(self._position))
        energy, cosine, sine = self.value + velocity @ velocity / 2, math.cos(step), math.sin(step)
        for _ in range(steps):
            velocity = velocity + step / 2 * kick
            position, velocity = cosine * position + sine * velocity, cosine * velocity - sine * position
            try:
                value, kick = self._evaluated(position)
            except SolverError:
                return 0.0
            velocity = velocity + step / 2 * kick
            if not (rise := value + velocity @ velocity / 2 - energy) < _LOST:
                return 0.0
        chance = math.exp(-max(rise, 0.0))
        if random.random() < chance:
            self._position, self.value, self._kick = position, value, kick
        return chance

    def _evaluated(self, position: Array) -> tuple[float, Array]:
        """Give the negative log-density, and the force that the posterior has beyond the Gaussian's."""
        gaussian, self.gradients = self._gaussian, self.gradients + 1
        value, gradient = self._gradient_at(gaussian.at(position[None])[0])
        if gaussian.bend:
            gradient = gaussian.bend.pulled_back(gaussian.mean + gaussian.root @ position, gradient)
        return value, position - gradient @ gaussian.root
