"""The posterior's modes, by TAO's quasi-Newton method from several starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from wolbfem.core.control.tao_solver import TaoProblem, minimize
from wolbfem.core.inference.posterior import Linearization, Posterior
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.log import progress
from wolbfem.support.parallel import SELF
from wolbfem.support.stopping import Clock
from wolbfem.support.teams import Teams

_LEAST_EVALUATIONS = 8  # in a round
_COORDINATES_FOR_AN_EVALUATION = 5  # a gradient costs about as much as so many columns of that matrix
_LONGEST_FIRST_STEP = 1.0  # in the prior's standard deviations: the linearisation does not hold farther


@dataclass(frozen=True)
class ModeOptions:
    """How modes are sought. Distances are in the posterior's standard deviations."""

    #: A descent ends this near its mode. Sampling corrects the rest.
    tolerance: float = 0.25
    #: The most rounds of a descent. Each begins with a new Gauss–Newton matrix.
    rounds: int = 8
    #: Two descents that end nearer each other than this have found the same mode.
    same_mode: float = 2.0
    #: A mode with less than this share of the heaviest one's mass is dropped.
    least_mass: float = 1e-3


@dataclass(frozen=True)
class Mode:
    point: Array
    value: float
    linearization: Linearization
    is_converged: bool

    @property
    def log_mass(self) -> float:
        """Give the logarithm of the mode's mass by Laplace's method, less a constant."""
        return -self.value - float(np.linalg.slogdet(self.linearization.precision)[1]) / 2

    def distance(self, point: Array) -> float:
        """Give a point's distance from the mode, in the posterior's standard deviations."""
        return math.sqrt((point - self.point) @ self.linearization.precision @ (point - self.point))


def find_modes(posterior: Posterior, starts: Sequence[Array], clock: Clock, options: ModeOptions) -> list[Mode]:
    """Descend from each start, and give the distinct modes that matter, the heaviest first. Collective."""
    if len(starts) == 1:
        found = [_descend(posterior, starts[0], clock, options)]
    else:
        alone = replace(posterior, teams=Teams(SELF))
        found = posterior.teams.map(lambda start: _descend(alone, start, clock, options), starts)
    modes: list[Mode] = []
    for mode in sorted(filter(None, found), key=lambda mode: mode.value):
        if all(other.distance(mode.point) > options.same_mode for other in modes) and (mode.is_converged or not modes):
            modes.append(mode)
    if not modes:
        raise SolverError("the solution is not finite for any start of the fit; set a shorter time.step")
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + math.log(options.least_mass)]


def _descend(posterior: Posterior, point: Array, clock: Clock, options: ModeOptions) -> Mode | None:
    """Find the mode below a point, or give None if that point cannot be solved."""
    try:
        (value, gradient), linearization = posterior.gradient(point), posterior.linearized(point)
    except SolverError:
        return None
    for number in range(options.rounds + 1):
        descent = _Descent(posterior, point, value, gradient, linearization.precision, options.tolerance)
        progress(number, None, f"{descent.distance:.2g} standard deviations from a mode")
        if descent.distance <= options.tolerance or number == options.rounds or clock.stop_reason(posterior.comm):
            break
        descent.run()
        if descent.value >= value:  # what is left of the gradient is the solver's own roughness
            break
        point, value, gradient = descent.point, descent.value, descent.gradient
        linearization = posterior.linearized(point)
    return Mode(point, value, linearization, is_converged=descent.distance < 1)


class _Descent:
    """A round of TAO, in the variables in which the Gauss–Newton matrix is the identity. It keeps the best point."""

    def __init__(
        self, posterior: Posterior, point: Array, value: float, gradient: Array, precision: Array, tolerance: float
    ) -> None:
        self._posterior, self._start, self._root = posterior, point, cholesky(precision)
        self.point, self.value, self.gradient, self._tolerance = point, value, gradient, tolerance
        # TAO's first step is the gradient times 2·max(1, |value|)/|gradient|². The scale and offset make it Newton's.
        newton_step = np.abs(solve_triangular(self._root, self._whitened(gradient))).max()
        self._scale = 2 * max(1.0, newton_step / _LONGEST_FIRST_STEP) / max(self.distance, tolerance) ** 2
        self._offset = value

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self._whitened(self.gradient)))

    def run(self) -> None:
        size = len(self.point)
        evaluations = max(_LEAST_EVALUATIONS, size // _COORDINATES_FOR_AN_EVALUATION)
        options = {"tao_type": "blmvm", "tao_max_funcs": evaluations, "tao_ls_max_funcs": _LEAST_EVALUATIONS}
        options |= {"tao_gatol": self._scale * self._tolerance / 2, "tao_grtol": 0.0}
        minimize(TaoProblem(SELF, self._evaluate), np.zeros(size), {}, options)

    def _whitened(self, gradient: Array) -> Array:
        return np.asarray(solve_triangular(self._root, gradient, trans="T"))

    def _evaluate(self, variable: Array) -> tuple[float, Array]:
        point = self._start + solve_triangular(self._root, variable)
        is_known = np.array_equal(point, self.point)
        value, gradient = (self.value, self.gradient) if is_known else self._posterior.gradient(point)
        if value < self.value:
            self.point, self.value, self.gradient = point, value, gradient
        return self._scale * (value - self._offset), self._scale * self._whitened(gradient)
