"""The descent from one start to a local minimum, which is checked to second order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from wolbfem.core.control.constrained import MultiplierOptions, Multipliers
from wolbfem.core.control.curvature import Curvature, CurvatureOptions, escape, least_curvature
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.lbfgs import preconditioned_descent
from wolbfem.core.control.newton import newton_descent
from wolbfem.core.control.objective import Monitor, Point, better, never_stop
from wolbfem.core.control.preconditioner import Diffuse
from wolbfem.core.control.scaling import InProduct, scaled, with_reference_value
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
    first_iterations: int = 5
    #: Iterations in any other run of TAO. Then its scaling and the budget's substitution are fitted to the plan again.
    iterations_in_a_run: int = 150
    #: Iterations in a row that may gain nothing. Then the run has stalled, and a fresh one may not.
    flat_iterations: int = 15
    #: How often in a row all the methods may gain nothing, before the descent gives up.
    stalls: int = 3
    #: How many saddles are left, one after another.
    escapes: int = 5
    curvature: CurvatureOptions = field(default_factory=CurvatureOptions)
    multipliers: MultiplierOptions = field(default_factory=MultiplierOptions)


@dataclass
class LocalSolver:
    """Minimises an objective over a feasible set, by three methods in turn.

    1. A few projected gradient steps find which limits bind, and the scale of the curvature. TAO needs both.
    2. TAO's bounded quasi-Newton method solves a well-conditioned problem.
    3. Preconditioned L-BFGS follows the long, flat valleys of a stock. It is used if `diffuse` is given.

    If a control's gradient has a cost, a Newton method in the matching Sobolev metric takes the place of all three.

    With `multipliers`, these minimise an augmented Lagrangian in each round of the method of multipliers. The objective
    gives densities; the points that are returned have J, and the Lagrangian's gradient in the product of `feasible`,
    whose scales the solver keeps up to date.
    """

    objective: Any
    feasible: Feasible
    options: DescentOptions
    monitor: Monitor = never_stop
    diffuse: Diffuse | None = None
    multipliers: Multipliers | None = None
    stopped: bool = False  # whether the monitor has asked to stop

    def __post_init__(self) -> None:
        self.feasible = with_reference_value(self.feasible, self.objective)
        self._minimized = self.objective  # with the terms of the latest round, if there are constraints

    def descend(self, plan: Array) -> Point:
        """Descend until the first-order conditions hold, the monitor asks to stop, or no method gains any more."""
        plan, multipliers, options = self.feasible.project(plan), self.multipliers, self.options.multipliers
        if multipliers is None:
            return self._minimum(plan, self.options.tolerance)
        if not multipliers.penalties:
            multipliers.begin(self.objective, self.feasible, plan, options)
        wanted_error, stalls = options.tightening * self.options.tolerance, 0
        while True:
            error, penalty = max(multipliers.errors), multipliers.augmented()
            tolerance = max(self.options.tolerance, min(options.loosest, error))
            self._minimized = self.objective.penalized(penalty)
            point = self._minimum(plan, tolerance)
            plan, values = point.plan, self.objective.constraints(point.plan)
            multipliers.update(values, wanted_error, options)
            stalls = stalls + 1 if max(multipliers.errors) > options.stalled * error else 0
            is_done = max(multipliers.errors) <= wanted_error and tolerance == self.options.tolerance
            if is_done or self.stopped or stalls >= options.stalls:
                self.feasible.residual(point)  # it is kept with the point, and is that of the Lagrangian
                point.value -= penalty(values)[0]
                return point

    def past_saddles(self, point: Point, ids: Indices) -> tuple[Point, Curvature | None]:
        """Check a stationary point's curvature, and descend on from it for as long as that is negative.

        `ids` are the nodes' global numbers. Returns the last point, and its curvature unless the monitor has stopped.
        """
        for escapes in range(self.options.escapes + 1):
            if self.stopped:
                return point, None
            objective: Any = InProduct(self._minimized, self.feasible)
            curvature = least_curvature(objective, self.feasible, point, ids, self.options.curvature)
            if not curvature.is_saddle or escapes == self.options.escapes:
                break
            saddle = Point.at(objective, point.plan) if self.multipliers else point
            lower_plan = escape(objective, self.feasible, saddle, curvature)
            if lower_plan is None:
                break
            point = self.descend(lower_plan)
        return point, curvature

    def _minimum(self, plan: Array, tolerance: float) -> Point:
        """Descend within the feasible set alone."""
        options, monitor = self.options, _RunMonitor(self, tolerance)
        self.feasible, point = scaled(self.feasible, self._minimized, plan)
        diffuse = self.diffuse if self.feasible.is_stock_alone and not self._chosen_options() else None
        evaluations, stalls = options.first_evaluations, 0
        iterations = options.first_iterations if diffuse else options.iterations_in_a_run

        def is_done() -> bool:
            return self.stopped or self.feasible.residual(point) <= tolerance

        while stalls < options.stalls and not is_done():
            feasible, before = self.feasible, point.value
            objective: Any = InProduct(self._minimized, feasible)
            monitor.begin_run(before)
            if feasible.has_sobolev_metric and not self._chosen_options():
                point = newton_descent(objective, feasible, point, monitor.is_done)
            else:
                projected_steps = SpectralOptions(evaluations, tolerance)
                if feasible.steps:
                    first_step = feasible.steps[0] / feasible.natural_step(point)
                    projected_steps = replace(projected_steps, first_step=first_step)
                point, step = spectral_descent(objective, feasible, point, projected_steps, monitor)
                point, tao_options = self._spending_all(point), self._tao_options(iterations)
                if not is_done():
                    ended = tao_descent(objective, feasible, point, step, tolerance, monitor, tao_options)
                    evaluations = options.first_evaluations if ended.value < point.value else options.rescue_evaluations
                    point = better(point, ended)
            if diffuse and not is_done():
                monitor.begin_run(point.value)
                ended = preconditioned_descent(objective, feasible, point, diffuse, monitor.is_done)
                iterations = options.first_iterations if ended.value < point.value else options.iterations_in_a_run
                point = self._spending_all(ended)
            stalls = 0 if point.value < before - _ROUNDING * abs(before) else stalls + 1
            # The residual of several controls depends on their scales, so it is judged by those of the last plan.
            # Rounds of the method of multipliers each begin by measuring them anyway.
            judges_anew = len(feasible.steps) > 1 and not self.multipliers
            if feasible.steps and not self.stopped and (judges_anew or not is_done()):
                self.feasible, point = scaled(feasible, self._minimized, feasible.project(point.plan))
        return self._spending_all(point)

    def _spending_all(self, point: Point) -> Point:
        """Top up a plan that leaves a sliver of a binding limit unspent, which the first-order test would pass."""
        feasible = self.feasible
        sums, limits = feasible.row_sums(point.plan), feasible.binding_limits(point)
        if any(_NEARLY_MET * amount < sums[rows].sum() < _MET * amount for rows, amount in limits):
            return Point.at(InProduct(self._minimized, feasible), feasible.topped_up(point.plan, limits))
        return point

    def _chosen_options(self) -> dict[str, Any]:
        options = {bare_name(name): value for name, value in self.options.petsc_options.items()}
        return {name: value for name, value in options.items() if name.startswith("tao_")}

    def _tao_options(self, iterations: int) -> dict[str, Any]:
        chosen = self._chosen_options()
        method = NEWTON if chosen.get("tao_type") in ("bntr", "bntl", "bnls") else QUASI_NEWTON
        return {"tao_max_it": iterations, **method, **chosen}


class _RunMonitor:
    """Passes each accepted point on to the solver's monitor, and ends a run that has stalled."""

    def __init__(self, solver: LocalSolver, tolerance: float) -> None:
        self._solver, self._tolerance, self._best, self._flat_iterations = solver, tolerance, math.inf, 0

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
        return self(point, residual) or residual <= self._tolerance
