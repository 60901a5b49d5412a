"""Any number of runs on one mesh. The scheme groups them, and solves each group side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.evolution import Evolution, Gradient
from wolbfem.core.pde.functional import Functional
from wolbfem.core.pde.stepper import Stepper, Task
from wolbfem.core.pde.system import System
from wolbfem.core.pde.tape import Tape
from wolbfem.support.arrays import Array


class Scheme(Protocol):
    """A way to solve equations on one mesh. It keeps what its steppers can share."""

    #: About how many times as long as the split scheme it takes.
    relative_cost: float
    tape: Tape

    def groups(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        """Give the numbers of the runs that are to be solved together."""
        ...

    def stepper(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> Stepper:
        """Make the stepper of one such group."""
        ...

    def diffusion_method(self, equation: Equation, run: Run, step: float) -> str:
        """Name the method for the linear operator, as a summary gives it."""
        ...

    def convection_speeds(self, system: System, run: Run, step_values: Mapping[str, float]) -> Array:
        """Give the speed at which the form carries each state past each node."""
        ...


class Batch:
    """The methods of `Evolution`, for any number of runs. Every method is collective.

    `single_precision` is for work whose numbers are not reported. A scheme may ignore it.
    """

    def __init__(
        self, scheme: Scheme, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool = False
    ) -> None:
        self._groups = scheme.groups(equation, runs, task, single_precision)
        self.evolutions = [
            Evolution(scheme.stepper(equation, [runs[number] for number in group], task, single_precision), scheme.tape)
            for group in self._groups
        ]
        self._order = np.argsort(np.concatenate(self._groups))

    def simulate(
        self, plans: Array, frames: Sequence[int] = (), observe: Callable[[Array], Array] = np.asarray
    ) -> tuple[Array, Array]:
        """Give each run's quantities; and for each run and frame, what `observe` gives.

        `observe` maps outputs of the shape (runs, outputs, nodes) to an array with the runs first.
        """
        parts = [evolution.simulate(plan, frames, observe) for evolution, plan, _ in self._each(plans)]
        observed = [np.stack(by_frame, axis=1) if frames else values[:, :0] for values, by_frame in parts]
        return self._joined([values for values, _ in parts]), self._joined(observed)

    def cost_density(self, plans: Array) -> Array:
        return self._joined([evolution.cost_density(plan) for evolution, plan, _ in self._each(plans)])

    def gradient(self, plans: Array, functional: Functional, adjoint_frames: Sequence[int] = ()) -> Gradient:
        parts = [
            evolution.gradient(plan, _of_runs(functional, group), adjoint_frames)
            for evolution, plan, group in self._each(plans)
        ]
        arrays = ("quantities", "maps", "dates", "adjoints")
        joined = {name: self._joined([getattr(part, name) for part in parts]) for name in arrays}
        parameters = {name: self._joined([part.parameters[name] for part in parts]) for name in parts[0].parameters}
        return Gradient(misfit=sum(part.misfit for part in parts), parameters=parameters, **joined)

    def hessian(self, plan: Array, direction: Array, functional: Functional) -> Array:
        each = self._each(plan)
        return self._joined([evolution.hessian(plan, direction, _of_runs(functional, g)) for evolution, _, g in each])

    def _each(self, plans: Array) -> list[tuple[Evolution, Array, list[int]]]:
        is_shared = plans.ndim == 2 or len(self._groups) == 1
        pairs = zip(self.evolutions, self._groups, strict=True)
        return [(evolution, plans if is_shared else plans[group], group) for evolution, group in pairs]

    def _joined(self, parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[self._order]


def _of_runs(functional: Functional, numbers: list[int]) -> Functional:
    weights = np.asarray(functional.weights)
    return replace(functional, weights=weights[numbers]) if weights.ndim > 1 else functional
