"""One implicit stage: forward, and through its first and second derivatives."""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.pde.assembly.bound_forms import THETA
from wolbfem.core.pde.convexity import is_linear_quadratic
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.stepper import STATE, Derivatives, Inputs
from wolbfem.core.pde.weak.newton import Newton
from wolbfem.core.pde.weak.stage_equation import StageEquation
from wolbfem.core.pde.weak.stages import Stage
from wolbfem.support.arrays import Array

_SHARED_LENGTHS = 1.5  # stages whose implicit parts are within this factor share a preconditioner
_KEPT_SOLVERS = 6  # of different lengths: enough for an impulse, the rough step after it, and the usual one
_DERIVATIVE_SLACK = 1e3  # on the tolerance: in a Taylor test a derivative's error is multiplied by the small change
_LOOSEST_DERIVATIVE_TOLERANCE = 1e-5  # a descent needs about so many digits of the gradient


class StageSolver:
    """The solver for all runs whose fields have the same names, in turn. Fields have the shape (states, dofs).

    The stage from z ends at z + (Y − z)/θ, where Y solves the `StageEquation` R(Y) = 0. Its adjoint solves
    (∂R/∂Y)ᵀλ = q/θ for a multiplier λ. Then the derivative by any input u is −(∂R/∂u)ᵀλ. Every method is collective.
    """

    def __init__(self, equation: StageEquation, options: Mapping[str, Any]) -> None:
        self.equation, self._space, self._options = equation, equation.space, options
        # A Hessian action then depends on neither the state nor the adjoint, so only their changes are solved for.
        self._has_constant_hessian = is_linear_quadratic(equation.forms.system)
        self._solvers: OrderedDict[int, Newton] = OrderedDict()
        self._latest: tuple[Array, Array] | None = None  # the Y last found, and the rate of change there

    def bind(self, run: Run, stage: Stage, step_values: Mapping[str, float], inputs: Inputs, tolerance: float) -> None:
        """Set the stage for the calls that follow."""
        self.equation.bind(run, {**step_values, THETA: stage.theta}, inputs)
        self._stage, self._tolerance = stage, tolerance

    def advance(self, z: Array) -> Array:
        """Give the state after the stage."""
        theta, guess = self._stage.theta, z
        implicit_length = theta * self._stage.step.length
        if self._latest and self._stage.follows_smoothly:
            guess = z + implicit_length * self._latest[1]
        elif self._latest and theta == 1:  # the stage before overshoots in fast modes, which its Y does not
            guess = self._latest[0]
        y = self._newton().solve(z, guess, self._tolerance, self._stage.time)
        self._latest = (y, (y - z) / implicit_length) if implicit_length else None
        return z + (y - z) / theta

    def tangent(self, pair: Array, changes: Inputs) -> Array:
        """Give the state after the stage, and its change with that of the state before and of the inputs."""
        (z, z_change), equation = pair, self.equation
        after = z if self._has_constant_hessian else self.advance(z)
        y = self._between(z, after)
        load = equation.free * self._space.times_mass(z_change) - equation.change(y, changes)
        y_change = self._solve(y, load)
        return np.array([after, z_change + (y_change - z_change) / self._stage.theta])

    def adjoint(self, z: Array, after: Array, q: Array, by: Sequence[str]) -> tuple[Array, Derivatives]:
        """Give the adjoint before the stage, and the derivatives by those of `by` that the equation holds."""
        y = self._between(z, after)
        multiplier = self._solve(y, q / self._stage.theta, is_adjoint=True)
        return self._earlier(q, multiplier), self.equation.gradient(y, -multiplier, by)

    def second_adjoint(self, pair: Array, after: Array, changes: Inputs, q: Array) -> tuple[Array, Derivatives]:
        """Give the adjoint and its change before the stage, and the change of the derivatives by the inputs."""
        (y, y_change), theta = self._between(pair, after), self._stage.theta
        if self._has_constant_hessian:
            earlier_change, by = self.adjoint(pair[0], after[0], q[1], tuple(changes))
            return np.array([q[0], earlier_change]), by
        multiplier = self._solve(y, q[0] / theta, is_adjoint=True)
        by = self.equation.gradient(y, -multiplier, (STATE, *changes), {STATE: y_change, **changes})
        multiplier_change = self._solve(None, q[1] / theta + by.pop(STATE), is_adjoint=True)
        for name, derivative in self.equation.gradient(y, -multiplier_change, tuple(changes)).items():
            by[name] = by.get(name, 0.0) + derivative
        return np.array([self._earlier(q[0], multiplier), self._earlier(q[1], multiplier_change)]), by

    def _between(self, z: Array, after: Array) -> Array:
        return z + self._stage.theta * (after - z)

    def _earlier(self, q: Array, multiplier: Array) -> Array:
        return (1 - 1 / self._stage.theta) * q + self._space.times_mass(self.equation.free * multiplier)

    def _solve(self, y: Array | None, load: Array, is_adjoint: bool = False) -> Array:
        tolerance = min(_DERIVATIVE_SLACK * self._tolerance, _LOOSEST_DERIVATIVE_TOLERANCE)
        return self._newton().solve_linearized(y, load, tolerance, is_adjoint)

    def _newton(self) -> Newton:
        key = round(math.log(self._stage.theta * self._stage.step.nominal, _SHARED_LENGTHS))
        if key not in self._solvers:
            is_full = len(self._solvers) == _KEPT_SOLVERS
            self._solvers[key] = (
                self._solvers.popitem(last=False)[1] if is_full else Newton(self.equation, self._options)
            )
        self._solvers.move_to_end(key)
        return self._solvers[key]
