"""The global search: many starts, thinned as they descend; then rounds of changes to the best.

It is a fixed sequence of seeded tasks. So it gives the same plans on any number of ranks, and can be taken up again.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wolbfem.arrays import Array
from wolbfem.journal import log
from wolbfem.optimizers.objective import Point
from wolbfem.optimizers.patches import Patches
from wolbfem.optimizers.spectral import spectral_descent
from wolbfem.optimizers.starts import changed, fresh_start
from wolbfem.parallel import Comm, shared_failure

_SCREENING = 15  # evaluations for each start
_HEATS = ((8, 25), (4, 60))  # then for so many survivors, so many more
_CHANGES_IN_A_ROUND, _SETTLING = 4, 25
_TOLERANCE = 5e-3

Task = Callable[[], Array]  # makes a plan to descend from


@dataclass
class Progress:
    """All that is needed to go on."""

    starts: int = 0
    heats: int = 0
    rounds: int = 0
    pool: list[tuple[float, Array]] = field(default_factory=list)  # the best first


@dataclass(frozen=True)
class Search:
    patches: Patches
    crew: Comm  # ranks that each hold the whole landscape, and share the tasks
    seed: int
    starts: int
    rounds: int
    should_stop: Callable[[], bool]  # collective over the landscape's ranks only
    save: Callable[[Progress], None]

    def run(self, progress: Progress, given: Sequence[Array]) -> bool:
        """Advances `progress`, which always holds a plan afterwards. Returns whether the search ran to its end."""
        tasks: list[Task] = [functools.partial(np.copy, plan) for plan in given]
        tasks += [functools.partial(fresh_start, self.patches, i, self._random(0, i)) for i in range(self.starts)]
        while progress.starts < len(tasks):
            batch = tasks[progress.starts :][: max(8, self.crew.size)]
            if not self._improve(progress, batch, _SCREENING, "starts", len(batch), kept=progress.pool):
                return False
        for survivors, evaluations in _HEATS[progress.heats :]:
            batch = [functools.partial(np.copy, plan) for _, plan in progress.pool[:survivors]]
            if not self._improve(progress, batch, evaluations, "heats", 1, kept=[]):
                return False
        while progress.rounds < self.rounds:
            best = progress.pool[0][1]
            wanted = self.patches.shortfall(best)
            randoms = [self._random(1 + progress.rounds, i) for i in range(_CHANGES_IN_A_ROUND)]
            batch = [functools.partial(changed, self.patches, best, wanted, random) for random in randoms]
            if not self._improve(progress, batch, _SETTLING, "rounds", 1, kept=progress.pool):
                return False
        return True

    def _random(self, *task: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *task])

    def _improve(
        self,
        progress: Progress,
        tasks: list[Task],
        evaluations: int,
        stage: str,
        done: int,
        kept: list[tuple[float, Array]],
    ) -> bool:
        land, found = self.patches.land, []
        with shared_failure(self.crew):
            for number in range(self.crew.rank, len(tasks), self.crew.size):
                if not self.should_stop() or not (number or progress.pool):
                    start = Point.at(land.objective, land.feasible.project(tasks[number]()))
                    point, _ = spectral_descent(
                        land.objective, land.feasible, start, evaluations, _TOLERANCE, lambda *_: self.should_stop()
                    )
                    found.append((number, point.value, point.plan))
        reports = self.crew.allgather((found, self.should_stop()))
        whole = not any(stopped for _, stopped in reports)
        results = [(value, plan) for _, value, plan in sorted(entry for part, _ in reports for entry in part)]
        if not whole:  # not saved, so that a resumed search repeats this batch and ends as an unbroken one would
            progress.pool = _distinct([*progress.pool, *results])
            return False
        progress.pool = _distinct([*kept, *results])
        setattr(progress, stage, getattr(progress, stage) + done)
        log.debug("search: %s %d, best J = %.6g", stage, getattr(progress, stage), progress.pool[0][0])
        self.save(progress)
        return True


def _distinct(pool: list[tuple[float, Array]]) -> list[tuple[float, Array]]:
    """The best few. Mirror images of a plan have its value, and count as one."""
    kept: list[tuple[float, Array]] = []
    for value, plan in sorted(pool, key=lambda entry: float(f"{entry[0]:.9g}")):
        if not kept or value - kept[-1][0] > 1e-7 * abs(value):
            kept.append((value, plan))
    return kept[: _HEATS[0][0]]
