"""A control: a named block of a plan's rows, with its support, its times, its bounds and its budget."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from wolbfem.core.pde.assembly.stiffness import Stiffness
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import Comm, largest, least, reduced, total


@dataclass(frozen=True, eq=False)
class Control:
    """One control on one mesh. Its *values* are its rows of a plan, `plan[control.block]`. Methods are collective.

    Each row is either a piece in time, on which the control is constant, or an impulse. A row *spends* its integral
    over the support and over its piece. The bounds and the start are numbers, nodal fields, or a field for each row.
    """

    name: str
    comm: Comm
    #: Its rows in a plan.
    rows: range
    #: The part of the support that each node stands for. Where this is 0, so is the control.
    mass: Array
    #: The length of each of its equal pieces in time, or None if its rows are impulses.
    piece_length: float | None
    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    #: The most that all rows may spend together.
    budget: float = math.inf
    #: The most that each row may spend.
    row_caps: Array | float = math.inf
    #: Whether each row has one value all over the support.
    is_uniform: bool = False
    #: What a simulation applies and an optimiser starts from, once it is put within the bounds.
    start: Array | float = 0.0
    #: The Hessian of the costs that hold its gradient, if there are any.
    stiffness: Stiffness | None = None

    @functools.cached_property
    def block(self) -> slice:
        return slice(self.rows.start, self.rows.stop)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.mass)

    @property
    def edges(self) -> Array:
        """Give the times at which the pieces begin, and the time at which the last one ends."""
        assert self.piece_length
        return self.piece_length * np.arange(len(self.rows) + 1.0)

    @functools.cached_property
    def weights(self) -> Array:
        """Give each node's weight in what a row spends, and in the control's L² product."""
        return self.mass * (self.piece_length or 1.0)

    @functools.cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Give the bounds for each row and node. They are 0 off the support, and the tightest if it is uniform."""
        inside = self.mass > 0
        lower, upper = (
            np.array(np.where(inside, bound, 0.0), float, order="C", ndmin=2) for bound in (self.lower, self.upper)
        )
        if self.is_uniform:
            lower = np.where(inside, [[largest(self.comm, row[inside])] for row in lower], 0.0)
            upper = np.where(inside, [[least(self.comm, row[inside])] for row in upper], 0.0)
        return np.broadcast_to(lower, self.shape), np.broadcast_to(upper, self.shape)

    @functools.cached_property
    def bound_layout(self) -> tuple[int, ...]:
        """Give the distances between the bounds' rows, and then their addresses, for the projection's kernel."""
        strides = (bound.strides[0] // bound.itemsize for bound in self.bounds)
        return *strides, *(bound.ctypes.data for bound in self.bounds)

    @functools.cached_property
    def caps(self) -> Array:
        """Give the most that each row may spend."""
        return np.broadcast_to(self.row_caps, len(self.rows))

    @functools.cached_property
    def has_caps(self) -> bool:
        return bool(np.isfinite(self.caps).any())

    @property
    def has_limits(self) -> bool:
        """Tell whether a budget or a cap limits what the control spends."""
        return self.has_caps or self.budget < math.inf

    @functools.cached_property
    def measure(self) -> float:
        """Give what one row spends if it is 1 all over the support."""
        return total(self.comm, self.weights)

    @functools.cached_property
    def rooms(self) -> Array:
        """Give what each row spends at its upper bound."""
        return self.spent(self.bounds[1])

    @functools.cached_property
    def stock(self) -> float:
        """Give the most that the control can spend under all its limits."""
        return min(self.budget, float(np.minimum(self.caps, self.rooms).sum()))

    @functools.cached_property
    def extent(self) -> float:
        """Give the widest gap between the bounds, which is infinite if one of them is absent."""
        return largest(self.comm, self.bounds[1] - self.bounds[0])

    def check(self) -> None:
        """Refuse bounds and a budget that leave the control no value."""
        lower, upper = self.bounds
        if total(self.comm, lower > upper):
            raise InputError(f"control.{self.name}: its lower bound is above its upper bound at some place or time")
        if (needed := self.spent(lower).sum()) > self.budget + 1e-9 * abs(self.budget):
            raise InputError(
                f"control.{self.name}.budget: is {self.budget:.6g}, but the lower bound alone takes {needed:.6g}"
            )

    def spent(self, values: Array) -> Array:
        """Give what each row spends."""
        return reduced(self.comm, values @ self.weights)

    def start_values(self) -> Array:
        """Give the start within the bounds. It may exceed the budget."""
        return np.clip(self.levelled(np.broadcast_to(self.start, self.shape)), *self.bounds)

    def levelled(self, values: Array) -> Array:
        """Replace each row by its mean over the support, if the control is uniform."""
        if not self.is_uniform:
            return values
        return np.outer(self.spent(values) / self.measure, self.mass > 0)


def resampled(values: Array, count: int) -> Array:
    """Give the means over `count` equal pieces of a control that has a row of `values` for each of its own pieces."""
    if len(values) == count:
        return values
    old, new = np.linspace(0, 1, len(values) + 1), np.linspace(0, 1, count + 1)
    overlaps = np.minimum.outer(new[1:], old[1:]) - np.maximum.outer(new[:-1], old[:-1])
    return np.asarray(count * np.maximum(overlaps, 0) @ values)
