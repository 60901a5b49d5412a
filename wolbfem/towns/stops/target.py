"""The least rounded plan that reaches a target: containers are added where they help most."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.support.arrays import Indices, Mask
from wolbfem.towns.stops.descent import improved
from wolbfem.towns.stops.moves import Move, Moves
from wolbfem.towns.stops.objective import CountObjective
from wolbfem.wolbachia.target import Target

_FIRST_STEP = 0.04  # of the stock: about what rounding to containers costs
_PRECISION = 2e-3  # of the stock, below the mesh's own error
_MOST_ROUNDS = 40  # a guard: a handful is usual
_WORTH_IMPROVING = 1.02  # a plan whose stock grew by more than this factor may have a better shape


@dataclass(frozen=True)
class TargetSearch:
    """A search whose objective is the uninfected share. Every method is collective."""

    objective: CountObjective
    moves: Moves
    target: Target
    must_stop: Callable[[], bool]

    def least(self, counts: Indices, may_move: bool) -> Indices:
        """Give the fewest containers found to reach the target, or else the plan that came nearest to it."""
        enough = self._raised(counts)
        if not (may_move and self._succeed([enough])[0]):
            return enough
        if enough.sum() > _WORTH_IMPROVING * counts.sum():
            better = improved(enough, self.objective, self.moves, self.must_stop)
            enough = better if self._succeed([better])[0] else enough
        return self._lowered(enough)

    def _raised(self, counts: Indices) -> Indices:
        if self._succeed([counts])[0]:
            return counts
        step, enough = self._moves_in(_FIRST_STEP, counts), None
        for _ in range(_MOST_ROUNDS):
            if self.must_stop():
                break
            adding, _ = self.moves.gains(counts, self.objective.gradient(counts)[1])
            trials, gap = self._trials(counts, self.moves.best_additions(counts, adding), step)
            if not trials:
                break
            succeeds = self._succeed(trials)
            if not succeeds.any():
                counts, step = trials[-1], 2 * step
                continue
            first = int(succeeds.argmax())
            if enough is None or trials[first].sum() < enough.sum():
                enough = trials[first]
            if gap <= self._moves_in(_PRECISION, counts):
                break
            counts, step = [counts, *trials][first], gap
        return counts if enough is None else enough

    def _lowered(self, counts: Indices) -> Indices:
        step = self._moves_in(_FIRST_STEP, counts)
        for _ in range(_MOST_ROUNDS):
            if self.must_stop():
                break
            _, taking = self.moves.gains(counts, self.objective.gradient(counts)[1])
            trials, gap = self._trials(counts, self.moves.best_removals(taking), step)
            if not trials:
                break
            succeeds = self._succeed(trials)
            counts = [counts, *itertools.compress(trials, succeeds)][-1]
            if not succeeds[-1]:
                if gap <= self._moves_in(_PRECISION, counts):
                    break
                step = gap
        return counts

    def _trials(self, counts: Indices, ranked: Iterator[Move], most: int) -> tuple[list[Indices], int]:
        """Give plans with more and more of the best moves, and the number of moves from one to the next."""
        best = list(itertools.islice(ranked, most))
        gap = max(1, math.ceil(len(best) / self.objective.trials))
        return [self.moves.applied(counts, best[: done + gap]) for done in range(0, len(best), gap)], gap

    def _succeed(self, trials: Sequence[Indices]) -> Mask:
        return np.array(
            [self.target.assured(shares) >= self.target.share for shares in self.objective.infected(trials)]
        )

    def _moves_in(self, share: float, counts: Indices) -> int:
        return max(1, math.ceil(share * counts.sum() / self.moves.size))
