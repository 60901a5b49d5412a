"""A search for a stock's impulses, in a problem that has other controls too."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.minima import random_values
from wolbfem.core.control.search import Proposal, Proposals
from wolbfem.support.arrays import Array


@dataclass(frozen=True)
class WithHeldRows:
    """An objective and a screening as a function of a plan's first rows alone. The last rows are `held`."""

    objective: Any
    held: Array

    @property
    def width(self) -> int:
        return int(self.objective.width)

    def value(self, plan: Array) -> float:
        return float(self.objective.value(np.vstack([plan, self.held])))

    def values(self, plans: Sequence[Array]) -> Array:
        return np.asarray(self.objective.values([np.vstack([plan, self.held]) for plan in plans]))

    def gradient(self, plan: Array) -> tuple[float, Array]:
        value, gradient = self.objective.gradient(np.vstack([plan, self.held]))
        return value, gradient[: len(plan)]

    def cost_density(self, plan: Array) -> Array:
        return np.asarray(self.objective.cost_density(np.vstack([plan, self.held])))


@dataclass(frozen=True)
class WithOtherControls:
    """Proposals for the first control, completed by the others: as `held`, at random, or as in the best plan."""

    first: Proposals
    feasible: Feasible
    held: Array
    x: Array  # the nodes' positions

    def starts(self, count: int) -> list[Proposal]:
        return [
            functools.partial(self._completed, start, None if number % 3 == 2 else self.held)
            for number, start in enumerate(self.first.starts(count))
        ]

    def changes(self, parents: Sequence[Array], count: int) -> list[Proposal]:
        first, others = np.split(parents[0], [-len(self.held)])
        return [functools.partial(self._completed, change, others) for change in self.first.changes([first], count)]

    def _completed(self, proposal: Proposal, others: Array | None, random: np.random.Generator) -> Array:
        plan = np.vstack([proposal(random), self.held if others is None else others])
        if others is None:
            sizes = self.feasible.sizes(plan)[:, 0]
            for control in self.feasible.controls[1:]:
                plan[control.block] = random_values(control, self.x, sizes[control.rows.start], random)
        return plan
