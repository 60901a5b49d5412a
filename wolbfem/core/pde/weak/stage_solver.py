"""One implicit stage: forward, and through its first and second derivatives."""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.system import DENSITY
from wolbfem.core.pde.weak.coefficients import THETA
from wolbfem.core.pde.weak.forms import StageForms
from wolbfem.core.pde.weak.krylov import Krylov
from wolbfem.core.pde.weak.newton import Newton
from wolbfem.core.pde.weak.stages import Stage
from wolbfem.support.arrays import Array

_SHARED_LENGTHS = 1.5  # stages whose implicit parts are within this factor share a preconditioner
_KEPT_SOLVERS = 6  # of different lengths: enough for a release, the rough step after it, and the usual one
_DERIVATIVE_SLACK = 1e3  # on the tolerance: in a Taylor test a derivative's error is multiplied by the small change


class StageSolver:
    """It serves all runs whose fields have the same names, in turn. Fields have the shape (states, dofs).

    The stage from z ends at z + (Y − z)/θ, where M(Y − z) + F(Y) = 0. Every method is collective.
    """

    def __init__(self, forms: StageForms, options: Mapping[str, Any]) -> None:
        self.forms, self.space, self._options = forms, forms.space, options
        self._solvers: OrderedDict[int, Newton] = OrderedDict()
        self._run: Run | None = None
        self._latest: tuple[Array, Array] | None = None  # the Y last found, and the rate of change there

    def bind(self, run: Run, stage: Stage, step_values: Mapping[str, float], tolerance: float) -> None:
        """For the calls that follow."""
        if run is not self._run:
            self.forms.load(run)
        self.forms.set_stage({**step_values, THETA: stage.theta})
        self._run, self._stage, self._tolerance = run, stage, tolerance

    def advance(self, z: Array) -> Array:
        theta, guess = self._stage.theta, z
        implicit_length = theta * self._stage.step.length
        if self._latest and self._stage.follows_smoothly:
            guess = z + implicit_length * self._latest[1]
        elif self._latest and theta == 1:  # the stage before overshoots in fast modes, which its Y does not
            guess = self._latest[0]
        y = self._newton().solve(z, guess, self._tolerance, self._stage.time)
        self._latest = (y, (y - z) / implicit_length) if implicit_length else None
        return z + (y - z) / theta

    def tangent(self, pair: Array) -> Array:
        z, z_change = pair
        after, load = self.advance(z), self.space.times_mass(z_change)
        y = z + self._stage.theta * (after - z)
        if self.forms.is_releasing:
            self.space.assign(self.forms.state, y)
            load -= self.forms.terms_change()
        self.forms.assemble_jacobian(y)
        y_change = self._solve(self._newton().linear, load)
        return np.array([after, z_change + (y_change - z_change) / self._stage.theta])

    def adjoint(self, z: Array, after: Array, q: Array, names: Sequence[str]) -> tuple[Array, dict[str, Array]]:
        """The adjoint before the stage; and the derivatives by those of the named nodal fields that the form has."""
        forms, theta = self.forms, self._stage.theta
        y = z + theta * (after - z)
        forms.assemble_jacobian(y, is_adjoint=True)
        multiplier = self._solve(self._newton().adjoint, q / theta)
        self.space.assign(forms.state, y)
        self.space.assign(forms.multiplier, multiplier)
        by = {name: -forms.derivative(name) for name in names if name == DENSITY or name in forms.coefficients.fields}
        return self._earlier(q, multiplier), by

    def second_adjoint(self, pair: Array, after: Array, q: Array) -> Array:
        forms, theta = self.forms, self._stage.theta
        earlier, _ = self.adjoint(pair[0], after[0], q[0], ())
        self.space.assign(forms.state_change, pair[1] + theta * (after[1] - pair[1]))
        multiplier_change = self._solve(self._newton().adjoint, q[1] / theta - forms.state_derivative_change())
        self.space.assign(forms.multiplier_change, multiplier_change)
        return np.array([earlier, self._earlier(q[1], multiplier_change)])

    def density_derivative_change(self) -> Array:
        """After `second_adjoint`."""
        return -self.forms.density_derivative_change()

    def _earlier(self, q: Array, multiplier: Array) -> Array:
        return (1 - 1 / self._stage.theta) * q + self.space.times_mass(multiplier)

    def _solve(self, krylov: Krylov, load: Array) -> Array:
        return self.space.view(krylov.solve(load.T.ravel(), _DERIVATIVE_SLACK * self._tolerance))

    def _newton(self) -> Newton:
        key = round(math.log(self._stage.theta * self._stage.step.nominal, _SHARED_LENGTHS))
        if key not in self._solvers:
            is_full = len(self._solvers) == _KEPT_SOLVERS
            self._solvers[key] = self._solvers.popitem(last=False)[1] if is_full else Newton(self.forms, self._options)
        self._solvers.move_to_end(key)
        return self._solvers[key]
