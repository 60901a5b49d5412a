"""The objective as a function of the counts at the points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.evolution import Task
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.spreading import Spreading
from wolbfem.support.arrays import Array, Indices

_LANES = 8  # of doubles. In single precision the choices would depend on the number of ranks.
_MOST_RUNS = 32  # that guide the moves. The first draws are a balanced set, and more would leave few rounds.
_LEAST_TRIALS = 2  # at once, where the runs of one plan fill the lanes already


class CountObjective:
    """Over the runs that the optimiser saw. Every method is collective, and gives all ranks the same numbers."""

    def __init__(self, discretization: Discretization, dates: Sequence[float], spreading: Spreading, unit: int) -> None:
        """The `spreading` is that of the points, and `unit` is the number of mosquitoes for a count of 1."""
        self._all_runs, self._spreading, self._unit = discretization.runs, spreading, unit
        discretization = self._discretization = replace(discretization, runs=discretization.runs[:_MOST_RUNS])
        self._objective, schedule = discretization.objective(dates), discretization.schedule(dates)
        self._task, runs = Task(schedule, [schedule.horizon_frame]), len(discretization.runs)
        #: How many plans are worth trying at once.
        self.trials = max(_LANES // runs, _LEAST_TRIALS)
        #: Of solving them all, in the units of `Discretization.work`.
        self.work = discretization.work * self.trials * runs

    def gradient(self, counts: Indices) -> tuple[float, Array]:
        value, by_density = self._objective.gradient(self._plan(counts))
        return value, self._unit * self._spreading.means(by_density)

    def values(self, trials: Sequence[Indices]) -> Array:
        values, _ = self._solved([self._plan(counts) for counts in trials])
        return np.array([self._discretization.risk(by_run)[0] for by_run in values])

    def infected(self, trials: Sequence[Indices]) -> Array:
        """The mean infected share at the horizon, with the shape (trials, runs)."""
        return self._solved([self._plan(counts) for counts in trials], self._all_runs)[1]

    def infected_by_density(self, plan: Array) -> Array:
        """Likewise, for one plan that is not rounded."""
        return np.asarray(self._solved([plan], self._all_runs)[1][0])

    def _plan(self, counts: Indices) -> Array:
        return self._spreading.plan(self._unit * counts)

    def _solved(self, plans: Sequence[Array], runs: tuple[Run, ...] = ()) -> tuple[Array, Array]:
        """J and the mean infected share, for each plan and run."""
        runs, fields, frames = runs or self._discretization.runs, self._discretization.fields, list(self._task.frames)

        def side_by_side(count: int, plans: Array) -> Array:
            batch = self._discretization.batch(runs * count, self._task)
            values, shares = batch.simulate(plans, frames, lambda outputs: fields.weighted_mean(outputs[:, 0]))
            return np.reshape([values, shares[:, 0]], (2, count, len(runs)))

        if len(runs) < _LANES:
            values, shares = side_by_side(len(plans), np.repeat(plans, len(runs), axis=0))
        else:
            values, shares = np.concatenate([side_by_side(1, plan) for plan in plans], axis=1)
        return values, shares
