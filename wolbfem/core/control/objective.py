"""What an optimiser may ask of a problem, and the account kept of its asking.

The unknown is a *plan*: an array with a row for each impulse and for each piece of a control in time, and a column
for each of this rank's nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from wolbfem.support.arrays import Array

#: From the constraints' values to what they add to J, and to its first and second derivative by each.
#: The second derivatives are a matrix if the constraints' terms are not separate.
Penalty = Callable[[Array], tuple[float, Array, Array]]


class Differentiable(Protocol):
    def gradient(self, plan: Array) -> tuple[float, Array]:
        """Give J and its gradient ψ in L²: a small change h of the plan changes J by ∫ψh."""
        ...


class Objective(Differentiable, Protocol):
    def value(self, plan: Array) -> float: ...

    def hessian(self, plan: Array, direction: Array) -> Array: ...

    def cost_density(self, plan: Array) -> Array:
        """Give J's integrand at the nodes, which shows where the plan fails."""
        ...


class Constrained(Objective, Protocol):
    def constraints(self, plan: Array) -> Array: ...

    def constraint_gradient(self, plan: Array, factors: Array) -> Array:
        """Give the gradient of the sum of the constraints times these factors."""
        ...

    def penalized(self, penalty: Penalty) -> "Constrained":
        """Give the objective that adds a function of the constraints to J."""
        ...


class Screening(Protocol):
    """The objective for many plans at once, perhaps in single precision. Each plan's numbers are its own, whatever
    plans come with it.
    """

    @property
    def width(self) -> int:
        """Give the number of plans that cost about as much as one."""
        ...

    def values(self, plans: Sequence[Array]) -> Array: ...

    def gradients(self, plans: Sequence[Array]) -> list[tuple[float, Array]]: ...


@dataclass(eq=False)
class Point:
    """A plan, with the value and the gradient of J there."""

    plan: Array
    value: float
    gradient: Array
    # The first-order residual, once a feasible set has worked it out, and that set.
    residual: float = field(init=False, repr=False)
    residual_for: object = field(init=False, default=None, repr=False)

    @classmethod
    def at(cls, objective: Differentiable, plan: Array) -> "Point":
        return cls(plan, *objective.gradient(plan))


# Sees each accepted point and its first-order residual, on every rank. Returns whether to stop.
Monitor = Callable[[Point, float], bool]


def never_stop(point: Point, residual: float) -> bool:
    return False


def better(first: Point, second: Point) -> Point:
    """Choose the point of lower value, or the first if they tie."""
    return second if second.value < first.value else first


@dataclass
class Counts:
    evaluations: int = 0
    hessian_actions: int = 0


@dataclass(frozen=True)
class Counted:
    """An objective, or a screening, that adds each evaluation to `counts`."""

    objective: Any
    counts: Counts

    @property
    def width(self) -> int:
        return int(self.objective.width)

    @property
    def has_constraints(self) -> bool:
        return bool(self.objective.has_constraints)

    def values(self, plans: Sequence[Array]) -> Array:
        self.counts.evaluations += len(plans)
        return self.objective.values(plans)

    def gradients(self, plans: Sequence[Array]) -> list[tuple[float, Array]]:
        self.counts.evaluations += len(plans)
        return self.objective.gradients(plans)

    def value(self, plan: Array) -> float:
        self.counts.evaluations += 1
        return self.objective.value(plan)

    def gradient(self, plan: Array) -> tuple[float, Array]:
        self.counts.evaluations += 1
        return self.objective.gradient(plan)

    def hessian(self, plan: Array, direction: Array) -> Array:
        self.counts.hessian_actions += 1
        return self.objective.hessian(plan, direction)

    def constraints(self, plan: Array) -> Array:
        self.counts.evaluations += 1
        return self.objective.constraints(plan)

    def constraint_gradient(self, plan: Array, factors: Array) -> Array:
        self.counts.evaluations += 1
        return self.objective.constraint_gradient(plan, factors)

    def penalized(self, penalty: Penalty) -> "Counted":
        return Counted(self.objective.penalized(penalty), self.counts)

    def cost_density(self, plan: Array) -> Array:
        self.counts.evaluations += 1
        return self.objective.cost_density(plan)
