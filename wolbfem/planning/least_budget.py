"""The least stock that reaches a target.

The objective here is the uninfected share itself, so that the best plan for a budget is the one nearest the target.
A plan is followed down to the budget at which it just succeeds; then a new search with a little less tries to beat it.
With a target for each neighbourhood, it is that of the neighbourhood that does worst, made smooth.
With a chance, the objective is a quantile of that share, and whether a plan succeeds is told by fresh draws.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.local import DescentOptions, LocalSolver
from wolbfem.core.control.objective import Counted, Point
from wolbfem.core.control.risk import Mean, Quantile, Risk
from wolbfem.planning.chance_of_target import Row, Trial, chance_by_stock, tried
from wolbfem.planning.coarse_search import CoarseSearch
from wolbfem.planning.finish import Finisher, Optimum
from wolbfem.planning.optimization import Optimization, convergence_of, options_for, resolution_for
from wolbfem.planning.restart import Restart
from wolbfem.planning.wider_limits import wider_limits
from wolbfem.problem.accuracy import mesh_notes, settle_on
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array
from wolbfem.support.log import Notes, log, stage
from wolbfem.support.parallel import shared_failure
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.target import Target

_LESS = 0.985  # of the least budget so far, for the search that tries to beat it: about what basins differ by
_COARSE_PRECISION, _PRECISION = 3e-3, 5e-4  # of the budget, each below its mesh's own error
_CHANCE_PRECISION = 5e-3  # likewise, below what the sampling error of a chance does to it
_COARSE_TOLERANCE, _COARSE_EVALUATIONS = 5e-3, 150  # of one descent, which starts near its minimum
_MOST_TRIALS, _MOST_SEARCHES = 60, 8  # guards: a handful of each is usual
_TRIALS_WHEN_STOPPED = 2  # for a stock that is at least enough, to be reported
_AMPLE_DENSITY = 30.0  # in density scales: with no budget to bound a release, this does
_BISECTIONS = 14  # for the even spread's least stock, which is only a first guess
_TRUSTED = (0.8, 1.25)  # factors on the budget within which Newton's step is taken
_BLIND = (0.7, 1.3)  # and those taken where J has no slope to follow
_FIRST_STOCK = 0.01  # of all there is, if the coarse mesh needs none but the fine one does


@dataclass(frozen=True)
class LeastBudget:
    budget: float | None  # None if no stock is enough; the plan then releases all there is
    optimization: Optimization
    chance_by_stock: list[Row]
    would_be_enough: dict[str, float | None] | None  # as `wider_limits` gives it, if the dates' caps allow too little


def find_least_budget(
    hierarchy: MeshHierarchy, options: OptimizerSection, target: Target, clock: Clock, restart: Restart, notes: Notes
) -> LeastBudget:
    """Find the least stock that reaches the target. The hierarchy's problem has the linear cost, and no budget."""

    def risk(wild_cost: float) -> Risk:
        return Quantile(target.chance, (1 - target.share) * wild_cost) if target.chance else Mean()

    # The target is a share at the horizon, even where J is a mean over time.
    hierarchy = hierarchy.variant(risk=risk, timing=replace(hierarchy.problem.timing, since=None))
    comm, options = hierarchy.comm, options_for(hierarchy, options)
    problem = hierarchy.problem
    notes.add(*mesh_notes(hierarchy.fields(), problem.source.is_fixed))
    search = CoarseSearch(hierarchy, options, clock, _AMPLE_DENSITY)
    if saved := restart.facts("finish", comm):
        log.info("Resuming after %d evaluations on the fine mesh", saved["counts"]["evaluations"])
        finisher = Finisher.resumed(hierarchy, options, clock, restart, saved)
        budget, dates = saved["budget"], tuple(saved["dates"])
        plan = restart.maps("finish", comm, finisher.discretization().fields.nodes.ids)
    else:
        budget, coarse_plan = _on_the_coarse_mesh(search, target.share, clock, restart)
        plan_on, stopped_by = search.carried(coarse_plan, budget), clock.stop_reason(comm)
        resolution = resolution_for(hierarchy, plan_on, search.density_bound, notes, bool(stopped_by))
        finisher = Finisher.started(hierarchy, options, resolution, search.density_bound, clock, restart, stopped_by)
        plan, dates = plan_on(finisher.discretization().fields), problem.timing.dates
    settle_on(hierarchy, finisher.discretization(), notes)
    stage("Finding the least stock on the fine mesh")
    curve: list[Row] = []
    if target.chance:
        least, trial = _with_a_chance(finisher, plan, dates, budget, target)
        stage("Finding the chance for other stocks")
        optimum, curve = trial.optimum, [trial.row] if finisher.stopped_by else chance_by_stock(finisher, target, trial)
    else:
        least, optimum = _on_the_fine_mesh(finisher, plan, dates, budget, target.share)
    convergence = convergence_of(optimum, finisher, search.evaluations() if search else 0)
    wider = None
    if least is None and not finisher.stopped_by and np.isfinite(optimum.feasible.date_caps).all():
        stage("Finding a cap or more dates that would be enough")
        wider = wider_limits(hierarchy, options, clock, _AMPLE_DENSITY, functools.partial(_shortfall, target.share))
    return LeastBudget(least, Optimization(optimum, convergence, finisher.history, []), curve, wider)


def _allowed_value(fields: MeshFields, share: float) -> float:
    """Give the largest value of the linear objective that meets the target."""
    return (1 - share) * fields.nodes.integral(fields.weight)


def _exact_value(objective: Counted, fields: MeshFields, plan: Array, value: float | None = None) -> float:
    """Give what is compared with the allowed value: J, if need be from its known `value`, but with no smoothing."""
    if fields.each_neighbourhood:
        return float(objective.constraints(plan).max())
    return objective.value(plan) if value is None else value


def _with_exact_value(objective: Counted, fields: MeshFields, point: Point) -> Point:
    return replace(point, value=_exact_value(objective, fields, point.plan, point.value))


def _shortfall(share: float, search: CoarseSearch, plan: Array) -> float:
    """Tell by how much a plan's infected share misses the target on the coarse mesh."""
    return share - 1 + _exact_value(search.objective, search.fields, plan) / _allowed_value(search.fields, 0.0)


def _on_the_coarse_mesh(search: CoarseSearch, share: float, clock: Clock, restart: Restart) -> tuple[float, Array]:
    nodes, everyone = search.fields.nodes, search.everyone
    enough = search.agreed(lambda: _allowed_value(search.fields, share))

    exact_value = functools.partial(_exact_value, search.objective, search.fields)

    def is_stopped() -> bool:
        return bool(clock.stop_reason(nodes.comm))

    def descend(plan: Array, feasible: Feasible) -> Point:
        last = search.counts.evaluations + _COARSE_EVALUATIONS

        def monitor(*_: object) -> bool:
            return search.counts.evaluations > last or is_stopped()

        options = DescentOptions(_COARSE_TOLERANCE)
        point = LocalSolver(search.objective, feasible, options, monitor, search.fields.diffused).descend(plan)
        return _with_exact_value(search.objective, search.fields, point)

    def save(searches: int) -> None:
        with shared_failure(search.comm):
            if search.comm.rank == 0:
                restart.save("budget", nodes.comm, {"searches": searches, "budget": budget}, nodes.ids, plan)

    if saved := restart.facts("budget", everyone):
        first, budget, plan = saved["searches"], saved["budget"], restart.maps("budget", everyone, nodes.ids)
        log.info("Resuming after %d search(es), at a stock of %.5g", first, budget)
    else:
        first, budget = 0, search.agreed(lambda: _least_even(search, enough))
        plan = search.feasible.with_budget(budget).even()
        save(0)
    for number in range(first, _MOST_SEARCHES if budget else 0):
        feasible = search.feasible.with_budget(budget * (_LESS if number else 1))
        found = plan
        if not feasible.is_saturated:
            pool, _ = search.run([feasible.rescaled(plan)], restart, feasible)
            value, found = pool[0]
            if number and search.agreed(functools.partial(exact_value, found, value)) > enough:
                break
        reached = search.agreed(
            functools.partial(_follow, descend, feasible, found, enough, _COARSE_PRECISION, is_stopped)
        )
        budget, plan = reached or (budget, found)
        if reached is None or clock.stop_reason(everyone):
            break
        log.info("A stock of %.5g reaches the target on the coarse mesh", budget)
        save(number + 1)
    return budget, plan


def _least_even(search: CoarseSearch, enough: float) -> float:
    """Find the least stock that succeeds when spread evenly; or all there is, if even that fails."""
    low, high = 0.0, search.feasible.stock
    exact_value = functools.partial(_exact_value, search.objective, search.fields)
    if high == 0 or exact_value(0 * search.feasible.even()) <= enough:
        return 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        succeeds = exact_value(search.feasible.with_budget(middle).even()) <= enough
        low, high = (low, middle) if succeeds else (middle, high)
    return high


def _follow(
    descend: Callable[[Array, Feasible], Point],
    feasible: Feasible,
    plan: Array,
    enough: float,
    precision: float,
    is_stopped: Callable[[], bool],
) -> tuple[float, Array] | None:
    """Find the least budget and its plan, by Newton's method on the best J, whose slope is −λ.

    The answer is None if all the stock there is fails, or if it is stopped before any succeeds.
    """
    most, budget = feasible.with_budget(math.inf).stock, feasible.budget
    fails, succeeds, best = 0.0, math.inf, None  # the bracket, and the plan at its upper end
    for trials in range(_MOST_TRIALS):
        allowed = feasible.with_budget(budget)
        point = descend(allowed.rescaled(plan), allowed)
        if point.value <= enough:
            succeeds, best, plan = budget, point.plan, point.plan
        else:
            fails, plan = budget, point.plan if best is None else best
        _, multiplier = allowed.multipliers(point)[0]
        newton = budget + (point.value - enough) / multiplier if multiplier else budget * _BLIND[point.value > enough]
        is_bracketed = succeeds <= fails * (1 + precision)
        is_just_enough = budget == succeeds <= newton * (1 + precision)
        is_out_of_time = is_stopped() and (best is not None or trials >= _TRIALS_WHEN_STOPPED)
        if fails >= most or is_bracketed or is_just_enough or is_out_of_time:
            break
        trial = float(np.clip(newton * (1 + precision / 2), _TRUSTED[0] * budget, _TRUSTED[1] * budget))
        if not fails < trial < succeeds:
            trial = (fails + min(succeeds, _TRUSTED[1] * fails)) / 2
        budget = min(trial, most)
    return None if best is None else (succeeds, best)


def _on_the_fine_mesh(
    finisher: Finisher, plan: Array, dates: tuple[float, ...], budget: float, share: float
) -> tuple[float | None, Optimum]:
    discretization = finisher.discretization()
    fields = discretization.fields
    enough, everything = _allowed_value(fields, share), fields.feasible(finisher.density_bound)
    if fields.limits.min_gap is not None and budget:
        moved = finisher.finish([plan], dates, budget)
        plan, dates = moved.point.plan, moved.dates
    with finisher.objectives(discretization) as objective_on:
        objective = Counted(objective_on(dates), finisher.counts)

        def descend(start: Array, feasible: Feasible) -> Point:
            return _with_exact_value(objective, fields, finisher.solver(objective, feasible, dates).descend(start))

        reached: tuple[float, Array] | None = 0.0, 0 * plan
        if _exact_value(objective, fields, 0 * plan) > enough:
            feasible = _first_trial(everything, budget)
            start = plan if budget else feasible.even()
            reached = _follow(descend, feasible, start, enough, _PRECISION, functools.partial(_is_stopped, finisher))
        if reached is None:
            allowed = feasible if finisher.stopped_by else everything
            point = descend(allowed.even() if allowed.is_saturated else allowed.rescaled(plan), allowed)
            return None, Optimum(discretization, allowed, point, dates, None)
    return reached[0], finisher.finish([reached[1]], dates, reached[0])


def _with_a_chance(
    finisher: Finisher, plan: Array, dates: tuple[float, ...], budget: float, target: Target
) -> tuple[float | None, Trial]:
    """The optimiser's draws shape the plan for each stock, and the fresh ones say whether that stock is enough."""
    fields, trials = finisher.discretization().fields, dict[float, Trial]()
    finisher.checks_curvature = False  # the plan of each trial is final, and the check would be made for each

    def descend(start: Array, feasible: Feasible) -> Point:
        nonlocal dates
        optimum = finisher.finish([start], dates, feasible.budget)
        trial = trials[feasible.budget] = tried(finisher.hierarchy, target, optimum)
        dates = optimum.dates
        log.info("A stock of %.5g reaches the target in %.0f%% of cases", feasible.budget, 100 * trial.row["chance"])
        return replace(optimum.point, value=_allowed_value(fields, trial.assured_share))

    everything, enough = fields.feasible(finisher.density_bound), _allowed_value(fields, target.share)
    nothing = Optimum(finisher.discretization(), everything, Point(0 * plan, 0.0, 0 * plan), dates, None)
    if tried(finisher.hierarchy, target, nothing).assured_share >= target.share:
        descend(0 * plan, everything.with_budget(0.0))
        return 0.0, trials[0.0]
    feasible = _first_trial(everything, budget)
    start = plan if budget else feasible.even()
    reached = _follow(descend, feasible, start, enough, _CHANCE_PRECISION, functools.partial(_is_stopped, finisher))
    return (reached[0], trials[reached[0]]) if reached else (None, trials[max(trials)])


def _first_trial(everything: Feasible, budget: float) -> Feasible:
    return everything.with_budget(min(budget, everything.stock) or _FIRST_STOCK * everything.stock)


def _is_stopped(finisher: Finisher) -> bool:
    """A descent that is done at once never looks at the clock."""
    finisher.stopped_by = finisher.stopped_by or finisher.clock.stop_reason(finisher.hierarchy.comm)
    return bool(finisher.stopped_by)
