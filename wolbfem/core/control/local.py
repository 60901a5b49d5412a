"""The descent from one start to a local minimum, which is checked to second order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from wolbfem.core.control.curvature import Curvature, CurvatureOptions, escape, least_curvature
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.lbfgs import preconditioned_descent
from wolbfem.core.control.objective import Monitor, Objective, Point, better, never_stop
from wolbfem.core.control.preconditioner import Diffuse
from wolbfem.core.control.spectral import SpectralOptions, spectral_descent
from wolbfem.core.control.tao import NEWTON, QUASI_NEWTON, tao_descent
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.petsc import bare_name

_ROUNDING = 1e-13  # a gain of less than this share of J is none
_NEARLY_MET, _MET = 0.99, 1 - 1e-9  # a plan that spends between these shares of a limit has left only a sliver


@dataclass(frozen=True)
class DescentOptions:
    """The options of a `LocalSolver`. A *run* is one call of one of its methods of descent."""

    #: The first-order residual at which the descent ends.
    tolerance: float
    #: The user's options for PETSc. If any of them is for TAO, its method is kept to the end.
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    #: Evaluations by projected gradient steps before a run of TAO.
    first_evaluations: int = 2
    #: Evaluations by such steps after a run of TAO that has gained nothing.
    rescue_evaluations: int = 30
    #: Iterations of TAO before the preconditioned method takes over.
    first_iterations: int = 20
    #: Iterations in any other run of TAO. Then its scaling and the budget's substitution are fitted to the plan again.
    iterations_in_a_run: int = 150
    #: Iterations in a row that may gain nothing. Then the run has stalled, and a fresh one may not.
    flat_iterations: int = 15
    #: How often in a row all the methods may gain nothing, before the descent gives up.
    stalls: int = 3
    #: How many saddles are left, one after another.
    escapes: int = 5
    curvature: CurvatureOptions = field(default_factory=CurvatureOptions)


@dataclass
class LocalSolver:
    """Minimises an objective over a feasible set, by three methods in turn.

    1. A few projected gradient steps find which limits bind, and the scale of the curvature. TAO needs both.
    2. TAO's bounded quasi-Newton method solves a well-conditioned problem.
    3. Preconditioned L-BFGS follows the long, flat valleys of the others. It is used if `diffuse` is given.
    """

    objective: Objective
    feasible: Feasible
    options: DescentOptions
    monitor: Monitor = never_stop
    diffuse: Diffuse | None = None
    stopped: bool = False  # whether the monitor has asked to stop

    def descend(self, plan: Array) -> Point:
        """Descend until the first-order condition holds, the monitor asks to stop, or no method gains any more."""
        objective, feasible, options = self.objective, self.feasible, self.options
        point, monitor = Point.at(objective, feasible.project(plan)), _RunMonitor(self)
        diffuse = None if self._chosen_options() else self.diffuse
        evaluations, stalls = options.first_evaluations, 0
        iterations = options.first_iterations if diffuse else options.iterations_in_a_run
        while stalls < options.stalls and not self._is_done(point):
            before = point.value
            monitor.begin_run(before)
            projected_steps = SpectralOptions(evaluations, options.tolerance)
            point, step = spectral_descent(objective, feasible, point, projected_steps, monitor)
            point = self._spending_all(point)
            if not self._is_done(point):
                tao_options = self._tao_options(iterations)
                ended = tao_descent(objective, feasible, point, step, options.tolerance, monitor, tao_options)
                evaluations = options.first_evaluations if ended.value < point.value else options.rescue_evaluations
                point = better(point, ended)
            if diffuse and not self._is_done(point):
                monitor.begin_run(point.value)
                ended = preconditioned_descent(objective, feasible, point, diffuse, monitor.is_done)
                iterations = options.first_iterations if ended.value < point.value else options.iterations_in_a_run
                point = self._spending_all(ended)
            stalls = 0 if point.value < before - _ROUNDING * abs(before) else stalls + 1
        return self._spending_all(point)

    def past_saddles(self, point: Point, ids: Indices) -> tuple[Point, Curvature | None]:
        """Check a stationary point's curvature, and descend on from it for as long as that is negative.

        `ids` are the nodes' global numbers. Returns the last point, and its curvature unless the monitor has stopped.
        """
        for escapes in range(self.options.escapes + 1):
            if self.stopped:
                return point, None
            curvature = least_curvature(self.objective, self.feasible, point, ids, self.options.curvature)
            if not curvature.is_saddle or escapes == self.options.escapes:
                break
            lower_plan = escape(self.objective, self.feasible, point, curvature)
            if lower_plan is None:
                break
            point = self.descend(lower_plan)
        return point, curvature

    def _spending_all(self, point: Point) -> Point:
        """Top up a plan that leaves a sliver of a binding limit unspent, which the first-order test would pass."""
        spent, groups = self.feasible.spent(point.plan), self.feasible.binding_groups(point)
        if any(_NEARLY_MET * limit < spent[dates].sum() < _MET * limit for dates, limit in groups):
            return Point.at(self.objective, self.feasible.topped_up(point.plan, groups))
        return point

    def _chosen_options(self) -> dict[str, Any]:
        options = {bare_name(name): value for name, value in self.options.petsc_options.items()}
        return {name: value for name, value in options.items() if name.startswith("tao_")}

    def _tao_options(self, iterations: int) -> dict[str, Any]:
        chosen = self._chosen_options()
        method = NEWTON if chosen.get("tao_type") in ("bntr", "bntl", "bnls") else QUASI_NEWTON
        return {"tao_max_it": iterations, **method, **chosen}

    def _is_done(self, point: Point) -> bool:
        return self.stopped or self.feasible.residual(point) <= self.options.tolerance


class _RunMonitor:
    """Passes each accepted point on to the solver's monitor, and ends a run that has stalled."""

    def __init__(self, solver: LocalSolver) -> None:
        self._solver, self._best, self._flat_iterations = solver, math.inf, 0

    def begin_run(self, value: float) -> None:
        """Forget the last run's best value, which may have come from just outside the box, and so be out of reach."""
        self._best, self._flat_iterations = value, 0

    def __call__(self, point: Point, residual: float) -> bool:
        solver = self._solver
        solver.stopped = solver.stopped or solver.monitor(point, residual)
        self._flat_iterations += 1
        if point.value < self._best - _ROUNDING * abs(self._best):
            self._best, self._flat_iterations = point.value, 0
        return solver.stopped or self._flat_iterations > solver.options.flat_iterations

    def is_done(self, point: Point) -> bool:
        residual = self._solver.feasible.residual(point)
        return self(point, residual) or residual <= self._solver.options.tolerance
