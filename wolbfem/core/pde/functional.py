"""The numbers that are taken from a run: J, the constraints, and the misfit of what is observed."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import values_at
from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.stepper import STATE, Derivatives, Snapshot, Stepper
from wolbfem.core.pde.system import FINAL_COST, RUNNING_COST
from wolbfem.support.arrays import Array

#: From the observed output at some frames, (frames, nodes): a number, and its derivative by each entry.
Misfit = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Functional:
    """The number that a backward sweep differentiates: a sum of final, running and observed terms.

    A run's *quantities* are J, which is its running and final costs together, and then each of its constraints.
    `weights` has a factor for each of the first few quantities, or a row of them for each run. The default is J alone.
    A `misfit`, which is for a single run, adds a function of the system's first output at distinct `frames`.
    """

    weights: Array | tuple[float, ...] = (1.0,)
    misfit: Misfit | None = None
    frames: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class CostSample:
    """One evaluation of one of the system's integrals, which adds `weight` times its value to a quantity."""

    integral: str
    quantity: int
    weight: float
    step: Step  # whose pieces of the controls hold, and through which the sample moves with the dates
    theta: float  # how far through that step it lies, and so how far from one state to the next
    share: float = 0.0  # of the step's length, if that is what its weight is
    frame: int | None = None  # for a final cost

    @property
    def time(self) -> float:
        return self.step.start + self.theta * self.step.length


def samples_of(stepper: Stepper) -> tuple[dict[int, list[CostSample]], dict[int, list[CostSample]]]:
    """Give the samples that need only the state after so many stages; and by stage, those that need the next too."""
    system, schedule, horizon = stepper.system, stepper.schedule, stepper.schedule.horizon_frame
    at_states, in_stages = defaultdict[int, list[CostSample]](list), defaultdict[int, list[CostSample]](list)
    if FINAL_COST in system.integrals:
        for frame, weight in schedule.cost_weights.items():
            sample = CostSample(FINAL_COST, 0, weight, schedule.instant(frame), 0.0, frame=frame)
            at_states[stepper.stages_before[frame]].append(sample)
    for quantity, name in enumerate(system.constraints, 1):
        sample = CostSample(f"constraint {name}", quantity, 1.0, schedule.instant(horizon), 0.0)
        at_states[stepper.stages_before[horizon]].append(sample)
    if RUNNING_COST in system.integrals:
        for stage in range(stepper.stages_before[horizon]):
            for step, theta, share in stepper.quadrature[stage]:
                sample = CostSample(RUNNING_COST, 0, share * step.length, step, theta, share)
                (in_stages if theta else at_states)[stage].append(sample)
    return dict(at_states), dict(in_stages)


class Expressions:
    """A system's expressions and integrals on one stepper's dofs, with their derivatives. Collective."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._states = stepper, stepper.system.states
        self._assembled = {name: stepper.assembled(name) for name in stepper.system.integrals}

    def at_dofs(self, name: str, at: Snapshot) -> Array:
        """Evaluate the named expressions, to the shape (expressions, dofs, lanes)."""
        return self._stepper.pointwise(name, self._values(at), at.y)

    def at_nodes(self, name: str, at: Snapshot) -> Array:
        """Evaluate the named expressions, to the shape (expressions, nodes, lanes)."""
        return np.array([self._stepper.at_nodes(field) for field in self.at_dofs(name, at)])

    def change(self, name: str, at: Snapshot, changes: Snapshot) -> Array:
        """Give the change of the named expressions at the dofs with the inputs."""
        names = tuple(changes.inputs)
        jacobian = self._stepper.pointwise.jacobian(name, self._values(at), at.y, names)
        return np.asarray((jacobian * [self._stepper.at_dofs(changes.inputs[each]) for each in names]).sum(axis=1))

    def gradient(
        self, name: str, at: Snapshot, weights: Any, by: Collection[str], change: Snapshot | None = None
    ) -> Derivatives:
        """Differentiate the sum of the named expressions times `weights` at the dofs, by the state and by `by`.

        With a `change`, give the change of these derivatives in that direction instead.
        """
        stepper, direction = self._stepper, None
        if change is not None:
            direction = dict(zip(self._states, change.y, strict=True))
            direction |= {symbol: stepper.at_dofs(field) for symbol, field in change.inputs.items()}
        rows = stepper.pointwise.gradient(name, self._values(at), at.y, weights, (*self._states, *by), direction)
        by_state = np.zeros(at.y.shape)
        for field, state in zip(by_state, self._states, strict=True):
            field += rows.pop(state, 0.0)
        return {STATE: by_state} | {symbol: stepper.by_nodes(row) for symbol, row in rows.items()}

    def integral(self, name: str, at: Snapshot) -> Array:
        """Give this rank's part of one of the system's integrals, for each lane."""
        assembled, is_whole = self._assembled[name]
        value = 0.0 if is_whole else self._stepper.dof_mass[:, 0] @ self.at_dofs(name, at)[0]
        return np.asarray(value + (assembled.value(at) if assembled else 0.0))

    def integral_gradient(
        self, name: str, at: Snapshot, weights: Array, by: Collection[str], change: Snapshot | None = None
    ) -> Derivatives:
        """Do as `gradient` does, for an integral that has a weight in each lane."""
        assembled, is_whole = self._assembled[name]
        derivatives = {} if is_whole else self.gradient(name, at, [self._stepper.dof_mass * weights], by, change)
        for symbol, derivative in assembled.gradient(at, by, change).items() if assembled else ():
            derivatives[symbol] = derivatives.get(symbol, 0.0) + weights * derivative
        return derivatives

    def _values(self, at: Snapshot) -> dict[str, Any]:
        inputs = {symbol: self._stepper.at_dofs(field) for symbol, field in at.inputs.items()}
        return values_at(at.time, self._stepper.runs[0].modulation) | inputs
