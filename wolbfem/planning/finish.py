"""Finishing a plan on the fine mesh: the maps, then the dates if they are free, then the check of second order.

Under uncertainty, rough descents on more and more draws come first.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wolbfem.core.control.constrained import MultiplierOptions, Multipliers, lagrangian_terms
from wolbfem.core.control.controls import resampled
from wolbfem.core.control.curvature import Curvature, least_curvature
from wolbfem.core.control.dates import Calendar, DateOptions, move_dates
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.local import DescentOptions, LocalSolver
from wolbfem.core.control.objective import Counted, Counts, Point
from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.core.control.uzawa import UzawaOptions, uzawa
from wolbfem.core.pde.convexity import is_convex
from wolbfem.core.pde.schedule import Anchor
from wolbfem.planning.restart import Restart
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import MeshHierarchy, Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import TINY, Array
from wolbfem.support.log import progress
from wolbfem.support.parallel import total
from wolbfem.support.petsc import FINISH_STAGE, logged
from wolbfem.support.stopping import Clock

ObjectiveOn = Callable[..., ReducedFunctional]  # from dates, and an anchor if they are to move
_RUNS_FOR_A_TEAM = 8  # in double precision: a team with fewer would leave lanes empty
_USUAL_DRAWS = (32, 128)  # at the end: with fewer a plan is overfitted, and more gain less than the sampling error
_DRAWS_WORK = 1e8  # draws times the work of one, within that range: an evaluation then takes a second or two
_ROUGH_STEP_FACTOR, _ROUGH_TOLERANCE = 2.5, 0.02  # J is then off by about 1%, and within 0.3% of its own minimum
_SETTLED = 0.08  # the residual at which more draws are added: about what they then raise it to
_SINGLE_PRECISION_TOLERANCE = 2e-3  # under this, a line search would be lost in the rounding errors
_TRIAL_TIGHTENING = 3.0  # divides the tolerance at trial dates, as the maps' residual is noise in the dates' gradient
_DATE_GAIN = 0.03  # dates have converged when moving them gains less than this share of J, times the tolerance
_DATE_REACH = 0.1  # of the horizon: how far dates move before the steps between them are counted again
_LAST_MOMENT = 1 - 1e-6  # of the horizon: a date must stay before it
_UNLIMITED = 1e300  # JSON has no infinity
_AT_THE_BOUND, _BOUND_GROWTH = 0.999, 3.0  # a plan that reaches the working bound on its density gets a higher one


@dataclass(frozen=True)
class Optimum:
    discretization: Discretization
    feasible: Feasible
    point: Point
    dates: tuple[float, ...]
    curvature: Curvature | None
    date_residual: float | None = None
    multipliers: Array = field(default_factory=lambda: np.zeros(0))  # of the constraints


@dataclass
class Finisher:
    """Finishes plans on the fine mesh, and keeps the history and the saved state as it goes."""

    hierarchy: MeshHierarchy
    options: OptimizerSection
    resolution: Resolution
    density_bound: float  # which the time steps are chosen for; the plan's own cap may be far higher
    clock: Clock
    restart: Restart
    counts: Counts = field(default_factory=Counts)
    history: list[dict[str, Any]] = field(default_factory=list)
    stopped_by: str = ""
    is_adding_draws: bool = False
    checks_curvature: bool = True
    multipliers: Multipliers = field(default_factory=Multipliers)
    #: For the table of minima: a row on each plan that the search found, or None. The first go with the first plans.
    found: list[dict[str, Any] | None] = field(default_factory=list)
    origin: int = 0  # the number of the plan that was chosen to descend from
    _latest: tuple[object, Discretization] | None = None

    @classmethod
    def started(
        cls,
        hierarchy: MeshHierarchy,
        options: OptimizerSection,
        resolution: Resolution,
        density_bound: float,
        clock: Clock,
        restart: Restart,
        stopped_by: str,
    ) -> "Finisher":
        """Begin after the search. One that was cut short is the place to resume from, so nothing more is saved."""
        resolution = replace(resolution, draws=hierarchy.first_draw_count())
        finisher = cls(hierarchy, options, resolution, density_bound, clock, Restart() if stopped_by else restart)
        return replace(finisher, stopped_by=stopped_by, is_adding_draws=resolution.draws > 0)

    @classmethod
    def resumed(
        cls, hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock, restart: Restart, facts: dict[str, Any]
    ) -> "Finisher":
        resolution, counts = Resolution(**facts["resolution"]), Counts(**facts["counts"])
        finisher = cls(hierarchy, options, resolution, facts["ceiling"], clock, restart, counts, facts["history"])
        finisher.multipliers = Multipliers(**facts.get("multipliers", {}))
        finisher.found, finisher.origin = facts.get("found", []), facts.get("origin", 0)
        return replace(finisher, is_adding_draws=facts.get("is_adding_draws", False))

    def discretization(self) -> Discretization:
        """Give the problem at the present resolution, which is kept for as long as that stays the same."""
        key = (self.hierarchy, self.resolution, self.density_bound)
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self.hierarchy.discretization(self.resolution, self._peak)
        return self._latest[1]

    @logged(FINISH_STAGE)
    def finish(self, plans: Sequence[Array], dates: tuple[float, ...], budget: float | None = None) -> Optimum:
        """Descend to a local minimum from the best of `plans`. A `budget` takes the place of the problem's own."""
        if self.is_adding_draws:
            plans = [self._with_more_draws(plans, dates, budget)]
        is_loose = bool(self.resolution.draws) and self.options.tolerance >= _SINGLE_PRECISION_TOLERANCE
        while True:
            discretization = self.discretization()
            feasible = discretization.feasible(self.density_bound, budget)
            plans = [self._with_pieces_of(discretization, plan) for plan in plans]
            is_single = is_loose and discretization.suits_single_precision(plans[0])
            with self.objectives(discretization, is_single) as objective_on:
                objective = Counted(objective_on(dates), self.counts)
                plan = self._best_of(plans, objective)
                optimum = self._optimum(discretization, feasible, objective, objective_on, plan, dates)
            if is_single:
                optimum = self._in_double_precision(optimum)
            self._record(optimum.point, optimum.feasible.residual(optimum.point))
            self._save(optimum.point.plan, optimum.dates, feasible.budget, now=True)
            is_at_bound = discretization.release_of(optimum.point.plan) >= _AT_THE_BOUND * self.density_bound
            is_held_back = is_at_bound & (discretization.fields.max_density > self.density_bound)
            if self.stopped_by or not total(feasible.comm, is_held_back):
                return optimum
            plans, dates = [optimum.point.plan], optimum.dates
            self.density_bound *= _BOUND_GROWTH

    def unmet_constraints(self) -> list[str]:
        """Name the constraints that the latest descent has left violated."""
        state, allowed = self.multipliers, MultiplierOptions.tightening * self.options.tolerance
        each = zip(self.hierarchy.problem.system.constraints, state.values, state.errors, strict=False)
        return [name for name, value, error in each if value > 0 and error > allowed]

    def has_converged(self, optimum: Optimum) -> bool:
        """Judge the first-order conditions at the end of the latest descent, whichever method made it."""
        residuals = [optimum.feasible.residual(optimum.point), optimum.date_residual or 0.0]
        residuals += [error / MultiplierOptions.tightening for error in self.multipliers.errors]
        return max(residuals) <= self.options.tolerance and not self.stopped_by

    def rough_descent(
        self, plan: Array, dates: tuple[float, ...], budget: float | None, tolerance: float = _ROUGH_TOLERANCE
    ) -> Array:
        """Descend with long time steps, in single precision where that serves, and to a loose tolerance."""
        discretization = self._rough_discretization(self.resolution.draws)
        feasible, plan = discretization.feasible(self.density_bound, budget), self._with_pieces_of(discretization, plan)
        with self.objectives(discretization, discretization.suits_single_precision(plan)) as objective_on:
            objective = Counted(objective_on(dates), self.counts)
            return self.solver(objective, feasible, dates, max(self.options.tolerance, tolerance)).descend(plan).plan

    @contextmanager
    def objectives(self, discretization: Discretization, single_precision: bool = False) -> Iterator[ObjectiveOn]:
        """Deal the runs out to teams of ranks, and give a function that makes their objective for any dates."""
        count = len(discretization.runs)
        draws = self.hierarchy.optimizer_draws(count)
        team_count = count // (2 * _RUNS_FOR_A_TEAM if single_precision else _RUNS_FOR_A_TEAM)
        with self.hierarchy.teams_on(discretization, team_count or count) as (ours, teams):
            if draws is not None:
                with teams.working():
                    ours = replace(ours, runs=self.hierarchy.drawn_runs(ours.fields, draws))

            def objective_on(dates: Sequence[float], anchor: Anchor | None = None) -> ReducedFunctional:
                with teams.working():
                    return ours.objective(dates, anchor, teams, single_precision)

            yield objective_on

    def solver(
        self, objective: Counted, feasible: Feasible, dates: Sequence[float], tolerance: float | None = None
    ) -> LocalSolver:
        most = self.counts.evaluations + self.options.max_evaluations

        def monitor(point: Point, residual: float) -> bool:
            evaluations = self.counts.evaluations
            self._record(point, residual)
            self._save(point.plan, dates, feasible.budget, now=len(self.history) == 1)
            exhausted = "optimizer.max_evaluations" if evaluations >= most else ""
            self.stopped_by = self.stopped_by or self.clock.stop_reason(feasible.comm) or exhausted
            return bool(self.stopped_by)

        options = DescentOptions(tolerance or self.options.tolerance, self.hierarchy.numerics.petsc_options)
        diffuse = self.hierarchy.fields(self.resolution.mesh).diffused
        multipliers = self.multipliers if objective.has_constraints else None
        return LocalSolver(objective, feasible, options, monitor, diffuse, multipliers)

    def _best_of(self, plans: Sequence[Array], objective: Counted) -> Array:
        if len(plans) == 1:
            return plans[0]
        if self.multipliers.penalties:
            objective = objective.penalized(self.multipliers.augmented())
        self.origin = int(np.argmin([objective.value(plan) for plan in plans]))
        return plans[self.origin]

    def _with_pieces_of(self, discretization: Discretization, plan: Array) -> Array:
        """Resample a plan from other time steps, for the controls that have a piece for each step."""
        asked, controls = self.hierarchy.problem.timing.pieces, discretization.controls
        if None not in asked:
            return plan
        dates = len(discretization.timing.dates)
        steps = (len(plan) - dates - sum(filter(None, asked))) // asked.count(None)
        release, *blocks = np.split(plan, np.cumsum([dates, *(count or steps for count in asked[:-1])]))
        return np.vstack([release, *map(resampled, blocks, (len(control.rows) for control in controls))])

    def _with_more_draws(self, plans: Sequence[Array], dates: tuple[float, ...], budget: float | None) -> Array:
        """Descend roughly, and double the draws each time that the plan has settled on them."""
        most, plan = self._most_draws(), plans[0]
        if len(plans) > 1 and not self.stopped_by:  # few draws would favour the plan that is most fitted to them
            on_all = self._rough_discretization(most)
            plans = [self._with_pieces_of(on_all, plan) for plan in plans]
            with self.objectives(on_all, on_all.suits_single_precision(plans[0])) as objective_on:
                plan = self._best_of(plans, Counted(objective_on(dates), self.counts))
        while not self.stopped_by:
            has_all = self.resolution.draws >= most
            plan = self.rough_descent(plan, dates, budget, _ROUGH_TOLERANCE if has_all else _SETTLED)
            if self.stopped_by or has_all:
                break
            self.resolution = replace(self.resolution, draws=min(2 * self.resolution.draws, most))
        self.is_adding_draws = bool(self.stopped_by)
        return plan

    def _most_draws(self) -> int:
        if self.hierarchy.numerics.max_draws:
            return self.hierarchy.numerics.max_draws
        affordable = 2 ** math.floor(math.log2(_DRAWS_WORK / self.discretization().work))
        return max(int(np.clip(affordable, *_USUAL_DRAWS)), self.resolution.draws)

    def _rough_discretization(self, draws: int) -> Discretization:
        resolution = replace(self.resolution, step=_ROUGH_STEP_FACTOR * self.resolution.step, draws=draws)
        return self.hierarchy.discretization(resolution, self._peak)

    def _peak(self, fields: MeshFields) -> Array:
        return np.minimum(fields.max_density, self.density_bound)

    def _in_double_precision(self, optimum: Optimum) -> Optimum:
        """Go on in double precision from an optimum found in single. Mostly the first evaluation confirms it."""
        feasible, dates = optimum.feasible, optimum.dates
        with self.objectives(optimum.discretization) as objective_on:
            solver = self.solver(Counted(objective_on(dates), self.counts), feasible, dates)
            point = solver.descend(optimum.point.plan)
        return replace(optimum, feasible=solver.feasible, point=point, multipliers=np.array(self.multipliers.estimates))

    def _optimum(
        self,
        discretization: Discretization,
        feasible: Feasible,
        objective: Counted,
        objective_on: ObjectiveOn,
        plan: Array,
        dates: tuple[float, ...],
    ) -> Optimum:
        fields, date_residual = discretization.fields, None
        solver, by_uzawa = self.solver(objective, feasible, dates), self.options.method == "uzawa"
        if by_uzawa:
            start = Point.at(objective, feasible.project(plan))
            point = uzawa(objective, feasible, start, UzawaOptions(self.options.tolerance), solver.monitor)
        else:
            point = solver.descend(plan)
        feasible = solver.feasible
        if fields.limits.min_gap is not None and feasible.natural_step(point) and not self.stopped_by:
            calendar = _calendar(discretization)
            plan, dates, date_residual = self._best_dates(objective_on, feasible, calendar, point, dates)
            objective = Counted(objective_on(dates), self.counts)
            solver = self.solver(objective, feasible, dates)
            point = solver.descend(plan)
        if self.stopped_by or not self.checks_curvature:
            curvature = None
        elif all(is_convex(discretization.system, run) for run in discretization.runs):  # then it has no saddle
            curvature = Curvature(None, 0 * point.plan, is_saddle=False)
        elif by_uzawa:  # as in the paper, it stays where it comes to rest
            curvature = least_curvature(objective, feasible, point, fields.nodes.ids, solver.options.curvature)
        else:
            point, curvature = solver.past_saddles(point, fields.nodes.ids)
        multipliers = np.array(self.multipliers.estimates)
        return Optimum(discretization, solver.feasible, point, dates, curvature, date_residual, multipliers)

    def _best_dates(
        self, objective_on: ObjectiveOn, feasible: Feasible, calendar: Calendar, point: Point, dates: tuple[float, ...]
    ) -> tuple[Array, tuple[float, ...], float]:
        """Move the dates. Returns the best maps, their dates, and a residual to compare with the tolerance."""
        best_maps: dict[tuple[float, ...], Array] = {}
        leader, maps_tolerance = point, self.options.tolerance / _TRIAL_TIGHTENING

        def best_value(anchor: Array) -> Callable[[Array], tuple[float, Array]]:
            nonlocal leader
            leader = replace(leader, value=math.inf)  # values under another anchor do not compare

            def at(trial: Array) -> tuple[float, Array]:
                nonlocal leader
                objective = objective_on(tuple(trial), Anchor(tuple(anchor), calendar.reach))
                solver = self.solver(Counted(objective, self.counts), feasible, tuple(trial), maps_tolerance)
                best = solver.descend(leader.plan)
                leader, best_maps[tuple(trial)] = min(leader, best, key=lambda p: p.value), best.plan
                if solver.multipliers:
                    objective = objective.penalized(lagrangian_terms(np.array(solver.multipliers.estimates)))
                return best.value, objective.date_gradient(best.plan)

            return at

        # Where the plan sways only a small part of J, its gains are set against that part.
        swayed = feasible.inner(point.plan, np.abs(point.gradient))
        unit_gain = max(_DATE_GAIN * min(abs(point.value), swayed or math.inf), TINY)
        options = DateOptions(least_gain=self.options.tolerance * unit_gain)
        found, gain = move_dates(best_value, calendar, np.array(dates), options, lambda: bool(self.stopped_by))
        return best_maps[tuple(found)], tuple(found.tolist()), gain / unit_gain

    def _record(self, point: Point, residual: float) -> None:
        evaluations = self.counts.evaluations
        row = {"evaluations": evaluations, "objective": point.value, "residual": residual}
        row |= {"draws": self.resolution.draws} if self.resolution.draws else {}
        self.history.append(row | {"seconds": self.clock.seconds})
        # The residual falls about geometrically, so its logarithm tells the part that is done.
        first, wanted = self.history[0]["residual"], self.options.tolerance
        done = math.log(first / max(residual, wanted)) / math.log(first / wanted) if first > wanted else 1.0
        progress(max(done, 0.0), 1.0, f"evaluation {evaluations}: J = {point.value:.8g}, residual {residual:.2g}")

    def _save(self, plan: Array, dates: Sequence[float], budget: float, now: bool) -> None:
        facts: dict[str, Any] = {"resolution": vars(self.resolution), "dates": list(map(float, dates))}
        facts |= {"ceiling": min(self.density_bound, _UNLIMITED), "budget": min(budget, _UNLIMITED)}
        facts |= {"counts": vars(self.counts), "history": self.history, "is_adding_draws": self.is_adding_draws}
        facts |= {"multipliers": vars(self.multipliers), "found": self.found, "origin": self.origin}
        ids = self.hierarchy.fields(self.resolution.mesh).nodes.ids
        self.restart.save("finish", self.hierarchy.comm, facts, ids, plan, now)


def _calendar(discretization: Discretization) -> Calendar:
    timing, fields = discretization.timing, discretization.fields
    gap = max(fields.limits.min_gap or 0.0, timing.duration)
    latest = max(timing.horizon * _LAST_MOMENT - timing.duration, timing.dates[-1])
    return Calendar(gap, latest, _DATE_REACH * timing.horizon, timing.end_of_log)
