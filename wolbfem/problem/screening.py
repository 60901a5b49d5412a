"""The objective for many plans at once, side by side and in single precision, for numbers that are not reported."""

import itertools
from collections.abc import Sequence

import numpy as np

from wolbfem.core.control.objective import Counts
from wolbfem.core.pde.batch import Batch
from wolbfem.core.pde.evolution import Task
from wolbfem.problem.discretization import FLOAT_LANES, Discretization
from wolbfem.support.arrays import Array


class BatchScreening:
    """A batch is always filled up, so that a plan's numbers do not depend on how many come with it."""

    def __init__(self, discretization: Discretization, single_precision: bool, counts: Counts) -> None:
        self._discretization, self._risk = discretization, discretization.risk
        self._runs_per_plan = len(discretization.runs)
        self._task = Task(discretization.schedule())
        self.single_precision, self._counts = single_precision, counts
        self._batch = self._filled()
        self.width = len(self._batch.runs) // self._runs_per_plan

    def values(self, plans: Sequence[Array]) -> Array:
        values = [self._batch.values(self._stacked(some)) for some in itertools.batched(plans, self.width)]
        self._counts.evaluations += len(plans)
        by_plan = np.reshape(values, (-1, self._runs_per_plan))[: len(plans)]
        return np.array([self._risk(row)[0] for row in by_plan])

    def gradients(self, plans: Sequence[Array]) -> list[tuple[float, Array]]:
        answers = []
        for some in itertools.batched(plans, self.width):
            values, gradient = self._batch.gradients(self._stacked(some))
            for first in range(0, len(some) * self._runs_per_plan, self._runs_per_plan):
                own = slice(first, first + self._runs_per_plan)
                value, weights = self._risk(values[own])
                maps = gradient.maps[own]
                slope = np.tensordot(weights, maps, axes=1) if len(maps) > 1 else maps[0].copy()
                answers.append((value, slope))
        self._counts.evaluations += len(plans)
        return answers

    def _filled(self) -> Batch:
        """Of the runs, as many times over as the scheme solves side by side."""
        runs, scheme = self._discretization.runs, self._discretization.scheme
        lanes = len(scheme.groups(runs[:1] * FLOAT_LANES, self._task, self.single_precision)[0])
        return self._discretization.batch(runs * max(1, lanes // len(runs)), self._task, self.single_precision)

    def _stacked(self, plans: Sequence[Array]) -> Array:
        if self.width == 1:
            return plans[0]
        filled = [*plans, *[plans[0]] * (self.width - len(plans))]
        by_run = [plan for plan in filled for _ in range(self._runs_per_plan)]
        return np.array(by_run, np.float32 if self.single_precision else float)
