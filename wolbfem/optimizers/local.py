"""From a start to a local minimum that is checked to second order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from wolbfem.optimizers.curvature import Curvature, escape, least_curvature
from wolbfem.optimizers.feasible import Feasible
from wolbfem.optimizers.lbfgs import preconditioned_descent
from wolbfem.optimizers.objective import Monitor, Objective, Point, better
from wolbfem.optimizers.preconditioner import Diffuse
from wolbfem.optimizers.smoothing import ResidualSmoothing
from wolbfem.optimizers.spectral import spectral_descent
from wolbfem.optimizers.tao import NEWTON, QUASI_NEWTON, tao_descent
from wolbfem.support.arrays import Array, Indices

_FIRST_EVALUATIONS = 2  # projected steps, which settle the limits that bind and the scale of the curvature
_RESCUE_EVALUATIONS = 30  # of projected steps, where TAO has made no progress
_ITERATIONS_IN_A_RUN = 150  # of TAO: then its scaling and the budget's substitution are fitted to the plan again
_FIRST_ITERATIONS = 20  # of TAO: a plan that needs more has patches that slide, and takes preconditioned steps
_MOST_STALLS = 3  # runs in a row that gain nothing
_FLAT_ITERATIONS = 15  # in a row that gain nothing: then a run has stalled, and a fresh one may not
_ROUNDING = 1e-13  # of J: a smaller gain is none
_SMOOTHING_PAUSE = 4  # iterations between looks for a smoothed plan, each of which may cost an evaluation
_MOST_ESCAPES = 5  # from saddles, one after another
_NEARLY_MET, _MET = 0.99, 1 - 1e-9  # of a limit: a plan that spends between these has left only a sliver


@dataclass
class LocalSolver:
    objective: Objective
    feasible: Feasible
    tolerance: float
    monitor: Monitor
    options: Mapping[str, Any]  # the user's, for TAO
    diffuse: Diffuse | None = None  # for the preconditioner
    stopped: bool = False

    def descend(self, plan: Array) -> Point:
        """To the first-order condition, unless the monitor stops it or no descent is left."""
        point = Point.at(self.objective, self.feasible.project(plan))
        evaluations, stalls = _FIRST_EVALUATIONS, 0
        monitor = _DescentMonitor(self)
        diffuse = None if self._chosen_options() else self.diffuse  # a user's choice of method holds to the end
        iterations = _FIRST_ITERATIONS if diffuse else _ITERATIONS_IN_A_RUN
        while stalls < _MOST_STALLS and not self._is_done(point):
            before = point.value
            monitor.begin_run(before)
            point, step = spectral_descent(self.objective, self.feasible, point, evaluations, self.tolerance, monitor)
            point = self._spending_all(monitor.smoothed or point)
            if not self._is_done(point):
                options = self._tao_options(iterations)
                ended = tao_descent(self.objective, self.feasible, point, step, self.tolerance, monitor, options)
                evaluations = _FIRST_EVALUATIONS if ended.value < point.value else _RESCUE_EVALUATIONS
                point = monitor.smoothed or better(point, ended)
            if diffuse and not self._is_done(point):
                monitor.begin_run(point.value)
                ended = preconditioned_descent(self.objective, self.feasible, point, diffuse, monitor.is_done)
                iterations = _FIRST_ITERATIONS if ended.value < point.value else _ITERATIONS_IN_A_RUN
                point = self._spending_all(monitor.smoothed or ended)
            stalls = 0 if point.value < before - _ROUNDING * abs(before) else stalls + 1
        return self._spending_all(point)

    def past_saddles(self, point: Point, ids: Indices) -> tuple[Point, Curvature | None]:
        for escapes in range(_MOST_ESCAPES + 1):
            if self.stopped:
                return point, None
            curvature = least_curvature(self.objective, self.feasible, point, ids)
            if not curvature.is_saddle or escapes == _MOST_ESCAPES:
                break
            lower_plan = escape(self.objective, self.feasible, point, curvature)
            if lower_plan is None:
                break
            point = self.descend(lower_plan)
        return point, curvature

    def _spending_all(self, point: Point) -> Point:
        """A plan can pass the first-order test with a sliver of its stock unspent."""
        spent, groups = self.feasible.spent(point.plan), self.feasible.binding_groups(point)
        if any(_NEARLY_MET * limit < spent[dates].sum() < _MET * limit for dates, limit in groups):
            return Point.at(self.objective, self.feasible.topped_up(point.plan, groups))
        return point

    def _chosen_options(self) -> dict[str, Any]:
        options = {name.lstrip("-"): value for name, value in self.options.items()}
        return {name: value for name, value in options.items() if name.startswith("tao_")}

    def _tao_options(self, iterations: int) -> dict[str, Any]:
        chosen = self._chosen_options()
        method = NEWTON if chosen.get("tao_type") in ("bntr", "bntl", "bnls") else QUASI_NEWTON
        return {"tao_max_it": iterations, **method, **chosen}

    def _is_done(self, point: Point) -> bool:
        return self.stopped or self.feasible.residual(point) <= self.tolerance


class _DescentMonitor:
    """Sees each accepted point of one descent, and ends a run early if there is cause."""

    def __init__(self, solver: LocalSolver) -> None:
        self._solver, self._smoothing = solver, ResidualSmoothing(solver.feasible)
        self._best, self._iterations, self._last_gain = math.inf, 0, 0
        self.smoothed: Point | None = None  # a combination of the points that is within the tolerance

    def begin_run(self, value: float) -> None:
        """The last run's best may have been just outside the box, and so below what any plan inside can reach."""
        self._best, self._last_gain, self.smoothed = value, self._iterations, None

    def __call__(self, point: Point, residual: float) -> bool:
        solver = self._solver
        solver.stopped = solver.stopped or solver.monitor(point, residual)
        self._iterations += 1
        if point.value < self._best - _ROUNDING * abs(self._best):
            self._best, self._last_gain = point.value, self._iterations
        self._smoothing.add(point)
        if self._smoothing.is_ready and self._iterations % _SMOOTHING_PAUSE == 0 and not solver.stopped:
            self._try_smoothing()
        is_flat = self._iterations > self._last_gain + _FLAT_ITERATIONS
        return solver.stopped or is_flat or self.smoothed is not None

    def is_done(self, point: Point) -> bool:
        residual = self._solver.feasible.residual(point)
        return self(point, residual) or residual <= self._solver.tolerance

    def _try_smoothing(self) -> None:
        solver = self._solver
        if (plan := self._smoothing.combination(solver.tolerance)) is not None:
            point = Point.at(solver.objective, plan)
            if point.value <= self._smoothing.worst_value and solver.feasible.residual(point) <= solver.tolerance:
                self.smoothed = point
            else:
                self._smoothing.add(point)
