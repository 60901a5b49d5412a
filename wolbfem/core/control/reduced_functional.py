"""The objective that the optimisers see: a risk measure of J over a batch of runs."""

import numpy as np

from wolbfem.core.control.risk import Mean, Risk
from wolbfem.core.mesh.nodes import Nodes
from wolbfem.core.pde.batch import Batch
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import reduced
from wolbfem.support.teams import Teams


class RiskObjective:
    """`batch` holds the runs of this rank's team, on its `nodes`. All teams together have `run_count`."""

    def __init__(self, batch: Batch, risk: Risk, nodes: Nodes, teams: Teams | None = None, run_count: int = 0) -> None:
        self.batch, self._risk, self._nodes = batch, risk, nodes
        self._teams, self._run_count = teams or Teams(nodes.comm), run_count or len(batch.runs)
        self._latest: tuple[Array, Array, Array] | None = None  # a plan, and its runs' values and gradients

    def run_values(self, plan: Array) -> Array:
        plan = self._teams.to_team(plan)
        with self._teams.working():
            values = self.batch.values(plan)
        return self._joined(values)

    def value(self, plan: Array) -> float:
        return self._risk(self.run_values(plan))[0]

    def gradient(self, plan: Array) -> tuple[float, Array]:
        values, maps, _ = self._gradients(plan)
        value, weights = self._risk(values)
        return value, self._weighted(weights, maps)

    def date_gradient(self, plan: Array) -> Array:
        values, _, by_dates = self._gradients(plan)
        return np.asarray(self._risk(values)[1] @ self._joined(by_dates))

    def hessian(self, plan: Array, change: Array) -> Array:
        team_plan, change = self._teams.to_team(plan), self._teams.to_team(change)
        with self._teams.working():
            actions = self.batch.hessians(team_plan, change)
        if isinstance(self._risk, Mean):
            return self._weighted(np.full(self._run_count, 1 / self._run_count), actions)
        # The runs' weights change too. Hessian actions come many at a time for one plan, whose gradients are kept.
        if self._latest is None or self._teams.everyone.allreduce(not np.array_equal(self._latest[0], plan)):
            self._latest = (plan.copy(), *self._gradients(plan)[:2])
        _, values, maps = self._latest
        weight_changes = self._risk.hessian(values) @ self._integrals((maps * change).sum(axis=1))
        return self._weighted(self._risk(values)[1], actions) + self._weighted(weight_changes, maps)

    def shortfall(self, plan: Array) -> Array:
        plan = self._teams.to_team(plan)
        with self._teams.working():
            densities = self.batch.shortfall(plan)
        _, weights = self._risk(self._integrals(densities))
        return np.asarray(self._weighted(weights, densities[:, None])[0])

    def _joined(self, by_run: Array) -> Array:
        return self._teams.joined(by_run, self._run_count)

    def _integrals(self, by_run: Array) -> Array:
        """Of a field for each of the team's runs, for all runs."""
        return self._joined(reduced(self._nodes.comm, by_run @ self._nodes.mass))

    def _gradients(self, plan: Array) -> tuple[Array, Array, Array]:
        """All runs' values; and the derivatives of this team's, by the maps and by the dates."""
        plan = self._teams.to_team(plan)
        with self._teams.working():
            values, gradient = self.batch.gradients(plan)
        return self._joined(values), gradient.maps, gradient.dates

    def _weighted(self, weights: Array, maps: Array) -> Array:
        return self._teams.summed(np.tensordot(weights[self._teams.share(self._run_count)], maps, axes=1))
