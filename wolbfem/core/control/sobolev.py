"""The Sobolev metric of a control whose gradient has a cost, in which a step of descent does not shrink with the cells.

The metric is B = I + sK, where K is that cost's Hessian in L² and s is the control's step. A step is projected in B
too. Clipping it would move the edge of the area at a bound by only one cell for each solve of the PDE.
"""

import math

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.control.projection import projection
from wolbfem.support.arrays import Array, Mask
from wolbfem.support.parallel import largest, total
from wolbfem.support.petsc import PETSc

_TOLERANCE = 1e-8  # of the linear solves: under a budget, a step is a small difference of two solutions
_SETTLED = 1e-4  # of a step: if other held entries change it by less, they are at their bounds either way
_MOST_ACTIVE_SETS = 1000  # each moves an edge by a cell at least, and none costs a solve of the PDE


class Metric:
    """The L² metric of one control, and the entries that its latest step left free. Methods are collective."""

    def __init__(self, control: Control) -> None:
        self.control, self.is_free = control, np.less(*control.bounds)

    def times(self, change: Array) -> Array:
        """Multiply a change of the control by B."""
        return change

    def solve(self, force: Array) -> Array:
        """Apply the inverse of B, restricted to the free entries."""
        return self.control.levelled(force * self.is_free)

    def step(self, values: Array, force: Array) -> Array:
        """Give the allowed change that is nearest to B⁻¹·force, and hold the entries that it takes to a bound."""
        moved, (lower, upper) = projection(self.control, values + force).values, self.control.bounds
        self.is_free = (lower < moved) & (moved < upper)
        return moved - values


class SobolevMetric(Metric):
    """The metric B at one plan."""

    def __init__(self, control: Control, plan: Array, step: float) -> None:
        super().__init__(control)
        assert control.stiffness
        PETSc.garbage_cleanup(control.comm)  # on several ranks, earlier matrices are freed only here
        self._order, self._weights = control.stiffness.order, np.where(control.mass > 0, control.weights, 1.0)
        self._matrix = control.stiffness.matrix(plan)
        self._matrix.scale(step)
        self._matrix.setDiagonal(self._vector(np.broadcast_to(self._weights, control.shape)), PETSc.InsertMode.ADD)
        self._ksp = PETSc.KSP().create(control.comm)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("icc" if control.comm.size == 1 else "bjacobi")
        self._ksp.setTolerances(rtol=_TOLERANCE)

    def times(self, change: Array) -> Array:
        return self._values(self._matrix @ self._vector(change)) / self._weights

    def solve(self, force: Array) -> Array:
        load = self._vector(force * self._weights * self.is_free)
        self._ksp.solve(load, solution := load.duplicate())
        return self._values(solution)

    def step(self, values: Array, force: Array) -> Array:
        """Solve the obstacle problem by the primal–dual active set method."""
        control, (lower, upper) = self.control, self.control.bounds
        is_low, is_high = (values <= lower) & (force < 0), (values >= upper) & (force > 0)
        change = np.zeros(values.shape)
        for _ in range(_MOST_ACTIVE_SETS):
            self._hold(is_low | is_high | (lower == upper))
            before, change = change, np.where(self.is_free, 0.0, np.where(is_high, upper, lower) - values)
            change += self.solve(force - self.times(change))
            excess, shift = control.spent(values + change).sum() - control.budget, 0.0
            if excess > 0:
                spread = self.solve(np.ones(values.shape))
                shift = excess / room if (room := control.spent(spread).sum()) else math.inf
                change -= spread * shift if room else 0.0
            pressure = force - shift - self.times(change)
            low = np.where(self.is_free, values + change < lower, is_low & (pressure < 0))
            high = np.where(self.is_free, values + change > upper, is_high & (pressure > 0))
            is_settled = largest(control.comm, abs(change - before)) < _SETTLED * largest(control.comm, abs(change))
            if is_settled or not total(control.comm, (low != is_low) | (high != is_high)):
                break
            is_low, is_high = low, high
        return projection(control, values + change).values - values

    def _hold(self, is_held: Mask) -> None:
        self.is_free, restricted = ~is_held, self._matrix.copy()
        held = np.flatnonzero(is_held.T[self._order]) + restricted.getOwnershipRange()[0]
        restricted.zeroRowsColumns(held.astype(PETSc.IntType))
        self._ksp.setOperators(restricted)
        restricted.destroy()  # the solver keeps it for as long as it needs

    def _vector(self, values: Array) -> PETSc.Vec:
        vector = self._matrix.createVecRight()
        vector.array[:] = values.T[self._order].ravel()
        return vector

    def _values(self, vector: PETSc.Vec) -> Array:
        values = np.empty(self.control.shape)
        values.T[self._order] = vector.array_r.reshape(-1, len(values))
        return values
