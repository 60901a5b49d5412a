"""The posterior's modes, by TAO's quasi-Newton method from several starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from wolbfem.core.control.tao_solver import TaoProblem, minimize
from wolbfem.fitting.deadline import Deadline
from wolbfem.fitting.posterior import Linearization, Posterior
from wolbfem.fitting.workers import dealt
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.log import progress
from wolbfem.support.parallel import SELF

_TOLERANCE = 0.25  # on the distance to the mode, in the posterior's standard deviations; sampling corrects the rest
_MOST_ROUNDS = 8  # each begins with a new Gauss–Newton matrix
_LEAST_EVALUATIONS = 8  # in a round
_COORDINATES_FOR_AN_EVALUATION = 5  # a gradient costs about as much as so many columns of that matrix
_LONGEST_FIRST_STEP = 1.0  # in the prior's standard deviations: the linearisation does not hold farther
_SAME_MODE = 2.0  # in the posterior's standard deviations
_NEGLIGIBLE = math.log(1000)  # a mode with under a thousandth of the best one's mass is dropped


@dataclass(frozen=True)
class Mode:
    point: Array
    value: float
    linearization: Linearization
    is_converged: bool

    @property
    def log_mass(self) -> float:
        """By Laplace's method, less a constant."""
        return -self.value - float(np.linalg.slogdet(self.linearization.precision)[1]) / 2

    def distance(self, point: Array) -> float:
        """In standard deviations."""
        return math.sqrt((point - self.point) @ self.linearization.precision @ (point - self.point))


def find_modes(posterior: Posterior, starts: Sequence[Array], deadline: Deadline) -> list[Mode]:
    """The distinct ones that matter, the heaviest first."""
    if len(starts) == 1:
        found = [_descend(posterior, starts[0], deadline)]
    else:
        alone = replace(posterior, workers=SELF)
        found = dealt(posterior.workers, lambda start: _descend(alone, start, deadline), starts)
    modes: list[Mode] = []
    for mode in sorted(filter(None, found), key=lambda mode: mode.value):
        if all(other.distance(mode.point) > _SAME_MODE for other in modes) and (mode.is_converged or not modes):
            modes.append(mode)
    if not modes:
        raise SolverError("the solution is not finite for any start of the fit; set a shorter time.step")
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def _descend(posterior: Posterior, point: Array, deadline: Deadline) -> Mode | None:
    """None if the start cannot be solved."""
    try:
        (value, gradient), linearization = posterior.gradient(point), posterior.linearized(point)
    except SolverError:
        return None
    for number in range(_MOST_ROUNDS + 1):
        descent = _Descent(posterior, point, value, gradient, linearization.precision)
        progress(number, None, f"{descent.distance:.2g} standard deviations from a mode")
        if descent.distance <= _TOLERANCE or number == _MOST_ROUNDS or deadline.is_past(*posterior.comms):
            break
        descent.run()
        if descent.value >= value:  # what is left of the gradient is the solver's own roughness
            break
        point, value, gradient = descent.point, descent.value, descent.gradient
        linearization = posterior.linearized(point)
    return Mode(point, value, linearization, is_converged=descent.distance < 1)


class _Descent:
    """TAO works in the variables in which the Gauss–Newton matrix is the identity. This keeps its best point."""

    def __init__(self, posterior: Posterior, point: Array, value: float, gradient: Array, precision: Array) -> None:
        self._posterior, self._start, self._root = posterior, point, cholesky(precision)
        self.point, self.value, self.gradient = point, value, gradient
        # TAO's first step is the gradient times 2·max(1, |value|)/|gradient|². The scale and offset make it Newton's.
        newton_step = np.abs(solve_triangular(self._root, self._whitened(gradient))).max()
        self._scale = 2 * max(1.0, newton_step / _LONGEST_FIRST_STEP) / max(self.distance, _TOLERANCE) ** 2
        self._offset = value

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self._whitened(self.gradient)))

    def run(self) -> None:
        size = len(self.point)
        evaluations = max(_LEAST_EVALUATIONS, size // _COORDINATES_FOR_AN_EVALUATION)
        options = {"tao_type": "blmvm", "tao_max_funcs": evaluations, "tao_ls_max_funcs": _LEAST_EVALUATIONS}
        options |= {"tao_gatol": self._scale * _TOLERANCE / 2, "tao_grtol": 0.0}
        minimize(TaoProblem(SELF, self._evaluate), np.zeros(size), {}, options)

    def _whitened(self, gradient: Array) -> Array:
        return np.asarray(solve_triangular(self._root, gradient, trans="T"))

    def _evaluate(self, variable: Array) -> tuple[float, Array]:
        point = self._start + solve_triangular(self._root, variable)
        is_known = np.array_equal(point, self.point)
        value, gradient = (self.value, self.gradient) if is_known else self._posterior.gradient(point)
        if not np.isfinite(gradient).all():
            raise SolverError("the gradient is not finite")
        if value < self.value:
            self.point, self.value, self.gradient = point, value, gradient
        return self._scale * (value - self._offset), self._scale * self._whitened(gradient)
