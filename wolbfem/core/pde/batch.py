"""Any number of runs on one mesh. The scheme groups them, and solves each group side by side."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.evolution import Evolution, Gradient, Task
from wolbfem.support.arrays import Array


class Scheme(Protocol):
    """A way to solve equations on one mesh. It keeps what its evolutions can share."""

    #: About how many times as long as the split scheme it takes.
    relative_cost: float

    def groups(self, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        """The numbers of the runs that are to be solved together."""
        ...

    def evolution(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> Evolution: ...

    def diffusion_method(self, run: Run, step: float) -> str: ...


class Batch:
    """A single run is a batch of one. Plans have the shape (dates, nodes), or (runs, dates, nodes) if each run has
    its own, and results have the runs along their first axis. Every method is collective.

    `single_precision` is for work whose numbers are not reported. A scheme may ignore it.
    """

    def __init__(
        self, scheme: Scheme, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool = False
    ) -> None:
        self.runs, self.schedule = runs, task.schedule
        self._groups = scheme.groups(runs, task, single_precision)
        self.evolutions = [
            scheme.evolution(equation, [runs[number] for number in group], task, single_precision)
            for group in self._groups
        ]
        self._order = np.argsort(np.concatenate(self._groups))

    def values(self, plans: Array) -> Array:
        return self.simulate(plans, [], np.asarray)[0]

    def simulate(self, plans: Array, frames: Sequence[int], observe: Callable[[Array], Array]) -> tuple[Array, Array]:
        """J; and for each run and frame, what `observe` gives. It maps outputs of the shape (runs, outputs, nodes) to
        an array with the runs first.
        """
        parts = [evolution.simulate(plan, frames, observe) for evolution, plan in self._each(plans)]
        observed = [np.stack(by_frame, axis=1) if frames else values for values, by_frame in parts]
        return self._joined([values for values, _ in parts]), self._joined(observed)

    def shortfall(self, plans: Array) -> Array:
        return self._joined([evolution.shortfall(plan) for evolution, plan in self._each(plans)])

    def gradients(self, plans: Array) -> tuple[Array, Gradient]:
        values, parts = zip(*(evolution.gradient(plan) for evolution, plan in self._each(plans)), strict=True)
        parameters = {name: self._joined([part.parameters[name] for part in parts]) for name in parts[0].parameters}
        maps, dates = self._joined([part.maps for part in parts]), self._joined([part.dates for part in parts])
        return self._joined(values), Gradient(maps, dates, parameters)

    def hessians(self, plans: Array, change: Array) -> Array:
        return self._joined([evolution.hessian(plan, change) for evolution, plan in self._each(plans)])

    def _each(self, plans: Array) -> list[tuple[Evolution, Array]]:
        if plans.ndim == 2 or len(self._groups) == 1:
            return [(evolution, plans) for evolution in self.evolutions]
        return [(evolution, plans[group]) for evolution, group in zip(self.evolutions, self._groups, strict=True)]

    def _joined(self, parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[self._order]
