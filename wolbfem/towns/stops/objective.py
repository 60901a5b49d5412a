"""The objective as a function of the counts at the points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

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
        self._spreading, self._unit, self._fields = spreading, unit, discretization.fields
        guiding = replace(discretization, runs=discretization.runs[:_MOST_RUNS])
        self._objective, self._on_all_runs = guiding.objective(dates), discretization.objective(dates)
        self._risk, runs = discretization.risk, len(guiding.runs)
        #: How many plans are worth trying at once.
        self.trials = max(_LANES // runs, _LEAST_TRIALS)
        #: Of solving them all, in the units of `Discretization.work`.
        self.work = discretization.work * self.trials * runs

    def gradient(self, counts: Indices) -> tuple[float, Array]:
        value, by_density = self._objective.gradient(self._plan(counts))
        return value, self._unit * self._spreading.means(by_density)

    def values(self, trials: Sequence[Indices]) -> Array:
        objectives = self._objective.simulate([self._plan(counts) for counts in trials]).objectives
        return np.array([self._risk(by_run)[0] for by_run in objectives])

    def infected(self, trials: Sequence[Indices]) -> Array:
        """Give the mean infected share at the horizon, with the shape (trials, runs)."""
        return self._infected([self._plan(counts) for counts in trials])

    def infected_by_density(self, plan: Array) -> Array:
        """Give the same for one plan that is not rounded."""
        return np.asarray(self._infected([plan])[0])

    def _plan(self, counts: Indices) -> Array:
        return self._spreading.plan(self._unit * counts)

    def _infected(self, plans: Sequence[Array]) -> Array:
        frames = [self._objective.schedule.horizon_frame]
        simulation = self._on_all_runs.simulate(
            plans, frames, lambda outputs: self._fields.weighted_mean(outputs[:, 0])
        )
        return simulation.observed[..., 0]
