"""The main job: search on a coarse mesh, choose the resolution, and finish on the fine one."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wolbfem.core.control.constrained import Multipliers
from wolbfem.core.control.objective import Counts
from wolbfem.core.control.search import SearchOptions
from wolbfem.planning.coarse_search import CoarseSearch
from wolbfem.planning.finish import Finisher, Optimum
from wolbfem.planning.multistart import Multistart
from wolbfem.planning.restart import Restart
from wolbfem.problem.accuracy import SHORTEST_PLAIN_STEP, accurate_resolution, mesh_notes, settle_on
from wolbfem.problem.discretization import ControlsOn, Discretization, PlanOn, carried_controls
from wolbfem.problem.hierarchy import MeshHierarchy, Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.scenario.risks import RISKS
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes, log, stage
from wolbfem.support.stopping import Clock

Row = dict[str, Any]
_NEARLY_STATIONARY = 0.02  # a plan of the coarse search with a larger residual is still on its way to a minimum
_NOMINAL_TOLERANCE = 0.01  # for a plan that is only compared with: its J is then within 0.1% of its minimum
_WORTH_MORE_PIECES = 0.01  # of J: what twice as many pieces must gain, since they double the work
_WHOLE_STOCK = 0.99  # a plan that spends this share of the stock is meant to spend all
_CURVATURE_WORK = 1e5  # of one run: past it, the check of second order on all draws takes over a few seconds


@dataclass(frozen=True)
class ConstraintValue:
    value: float
    met: bool
    multiplier: float | None = None  # known only at an optimum


@dataclass(frozen=True)
class Convergence:
    """How near a plan is to an optimum, its multipliers, and the work that it took."""

    converged: bool
    stopped_by: str | None
    residual: float
    tolerance: float
    date_residual: float | None
    least_curvature: float | None
    point: str | None  # "saddle" or "local minimum", if the curvature was checked
    evaluations: int
    hessian_actions: int
    search_evaluations: int
    multiplier: float | None = None  # of the release's budget
    date_multipliers: list[float] | None = None
    constraints: dict[str, ConstraintValue] | None = None
    unmet_constraints: list[str] | None = None


@dataclass(frozen=True)
class Optimization:
    optimum: Optimum
    convergence: Convergence
    history: list[Row]
    lattices: list[Array]  # to set the plan beside
    minima: list[Row] = field(default_factory=list)  # the optimum, and then the other local minima that were found


@dataclass(frozen=True)
class _Candidate:
    """A plan to finish from, on any mesh and steps."""

    release: PlanOn
    controls: ControlsOn | None = None  # by default their given values

    def on(self, discretization: Discretization) -> Array:
        return discretization.whole_plan(self.release(discretization.fields), self.controls)


@dataclass
class _Findings:
    """What a search hands to the finish."""

    candidates: list[_Candidate]
    rows: list[Row | None] = field(default_factory=list)  # as in `Finisher.found`
    multipliers: Multipliers = field(default_factory=Multipliers)
    evaluations: int = 0  # of the descents from random starts
    is_complete: bool = True
    step: float = 1.0  # the factor on the default step that the first plan's pieces are for


def find_optimum(
    hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock, restart: Restart, notes: Notes
) -> Optimization:
    """Find the best plan, or take up the saved state of that work. Collective."""
    _refuse_unsuited(hierarchy, options)
    comm, saved = hierarchy.comm, restart.facts("finish", hierarchy.comm)
    options = options_for(hierarchy, options)
    notes.add(*mesh_notes(hierarchy.fields(), hierarchy.problem.source.is_fixed))  # before the long wait
    search = _search_if_needed(hierarchy, options, clock)
    if saved:
        log.info("Resuming after %d evaluations on the fine mesh", saved["counts"]["evaluations"])
        finisher, findings = Finisher.resumed(hierarchy, options, clock, restart, saved), _Findings([])
    else:
        findings = _findings(hierarchy, options, search, clock, restart, notes)
        if not search and None in hierarchy.problem.timing.pieces and not hierarchy.numerics.step:
            _add_pieces(findings, hierarchy, options, clock, notes)
        stopped_by = "" if findings.is_complete else clock.stop_reason(comm)
        if not (findings.is_complete or stopped_by):
            notes.add("optimizer.search_time ended the search early, so a longer one may find a better plan.")
        bound, best = (
            search.density_bound if search else hierarchy.fields().first_density_bound(),
            findings.candidates[0],
        )
        resolution = resolution_for(
            hierarchy, best.release, bound, notes, bool(stopped_by), best.controls, findings.step
        )
        finisher = Finisher.started(hierarchy, options, resolution, bound, clock, restart, stopped_by)
        finisher.found, finisher.multipliers = findings.rows, findings.multipliers

    discretization = finisher.discretization()
    fields = discretization.fields
    plans = [each.on(discretization) for each in findings.candidates] or [
        restart.maps("finish", comm, fields.nodes.ids)
    ]
    lattices = [search.carried(plan)(fields) for plan in search.lattices] if search else []
    settle_on(hierarchy, discretization, notes)
    stage("Finishing on the fine mesh")
    # A search has left the saddles, so the check of second order can be spared where many draws make it costly.
    finisher.checks_curvature = not (search and finisher.resolution.draws and discretization.work > _CURVATURE_WORK)
    optimum = finisher.finish(plans, tuple(saved["dates"]) if saved else discretization.timing.dates)
    convergence = convergence_of(optimum, finisher, findings.evaluations + (search.evaluations() if search else 0))
    if (unmet := finisher.unmet_constraints()) and not finisher.stopped_by:
        notes.add(
            f"The optimiser found no plan that meets the constraint(s) {', '.join(map(repr, unmet))}. The bounds, the "
            "budgets or another constraint may rule that out. This plan comes as near as it could."
        )
    return Optimization(optimum, convergence, finisher.history, lattices, _minima(optimum, finisher))


def options_for(hierarchy: MeshHierarchy, options: OptimizerSection) -> OptimizerSection:
    """Give the options with the default tolerance that suits the problem."""
    if hierarchy.problem.uncertainty is None or "tolerance" in options.model_fields_set:
        return options
    return options.model_copy(update={"tolerance": RISKS[hierarchy.problem.uncertainty.risk].tolerance})


def nominal_optimum(
    hierarchy: MeshHierarchy, options: OptimizerSection, fields: MeshFields, clock: Clock
) -> Optimum | None:
    """The best plan for the middle values, on the mesh of `fields`, to be compared with. None if it was cut short."""
    hierarchy = hierarchy.at_middle_values()
    options = options.model_copy(update={"tolerance": max(options.tolerance, _NOMINAL_TOLERANCE)})
    search = _search_if_needed(hierarchy, options, clock)
    findings = _findings(hierarchy, options, search, clock, Restart(), Notes(quiet=True))
    bound = search.density_bound if search else fields.first_density_bound()
    resolution = Resolution(mesh=hierarchy.coarsening_of(fields))
    finisher = Finisher(hierarchy, options, resolution, bound, clock, Restart(), checks_curvature=search is None)
    finisher.multipliers, discretization = findings.multipliers, finisher.discretization()
    optimum = finisher.finish([each.on(discretization) for each in findings.candidates], hierarchy.problem.timing.dates)
    return None if clock.stop_reason(hierarchy.comm) else optimum


def best_lattices_on(
    hierarchy: MeshHierarchy, options: OptimizerSection, fields: MeshFields, clock: Clock
) -> list[Array]:
    search = _search_if_needed(hierarchy, options, clock)
    return [search.carried(plan)(fields) for plan in search.lattices] if search else []


def resolution_for(
    hierarchy: MeshHierarchy,
    plan_on: PlanOn,
    density_bound: float,
    notes: Notes,
    is_stopped: bool,
    controls_on: ControlsOn | None = None,
    step: float = 1.0,
) -> Resolution:
    if is_stopped:
        notes.add("The run was stopped before the error in J from the mesh and the step was estimated.")
        return Resolution()
    stage("Choosing the resolution")
    return accurate_resolution(
        hierarchy, plan_on, lambda fields: np.minimum(fields.max_density, density_bound), notes, controls_on, step
    )


def convergence_of(optimum: Optimum, finisher: Finisher, search_evaluations: int) -> Convergence:
    """Judge the plan that the finisher ended with. Collective."""
    feasible, point, curvature = optimum.feasible, optimum.point, optimum.curvature
    convergence = Convergence(
        converged=finisher.has_converged(optimum),
        stopped_by=finisher.stopped_by or None,
        residual=feasible.residual(point),
        tolerance=finisher.options.tolerance,
        date_residual=optimum.date_residual,
        least_curvature=curvature.least if curvature else None,
        point=("saddle" if curvature.is_saddle else "local minimum") if curvature else None,
        evaluations=finisher.counts.evaluations,
        hessian_actions=finisher.counts.hessian_actions,
        search_evaluations=search_evaluations,
    )
    for control, (of_rows, of_budget) in zip(feasible.controls, feasible.multipliers(point), strict=True):
        if control.piece_length is None:
            convergence = replace(convergence, multiplier=of_budget, date_multipliers=of_rows.tolist())
    if finisher.multipliers.penalties:
        unmet, names = finisher.unmet_constraints(), optimum.discretization.system.constraints
        each = zip(names, finisher.multipliers.values, finisher.multipliers.estimates, strict=True)
        constraints = {name: ConstraintValue(value, name not in unmet, multiplier) for name, value, multiplier in each}
        convergence = replace(convergence, constraints=constraints, unmet_constraints=unmet)
    return convergence


def _minima(optimum: Optimum, finisher: Finisher) -> list[Row]:
    """List the optimum, in place of the plan that it came from, and then the other minima that the search found."""
    others = list(finisher.found)
    origin = others.pop(finisher.origin) if finisher.origin < len(others) else None
    residual = optimum.feasible.residual(optimum.point)
    best = {"objective": optimum.point.value, "mesh": "final", "residual": residual}
    rows = [(origin or {}) | best | {"converged": finisher.has_converged(optimum)}, *filter(None, others)]
    return [{"minimum": number} | row for number, row in enumerate(rows, 1)]


def _refuse_unsuited(hierarchy: MeshHierarchy, options: OptimizerSection) -> None:
    problem = hierarchy.problem
    if not (problem.timing.dates or problem.controls):
        raise InputError("model: it has no `controls`, so there is nothing to optimise. Use simulate to solve it.")
    if options.method == "uzawa" and (problem.controls or problem.system.constraints):
        raise InputError('optimizer.method: "uzawa" is for a release alone, with no other control and no constraint')


def _search_if_needed(hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock) -> CoarseSearch | None:
    """Set up the search, unless it is not wanted, or the whole stock fits in only one way and more never harms."""
    if options.method == "uzawa" or options.starts == 0 or not hierarchy.problem.timing.dates:
        return None
    if hierarchy.fields().feasible().stock == 0:
        return None
    search = CoarseSearch(hierarchy, options, clock)
    if search.feasible.stock == 0:  # where release is allowed is too fine for that mesh
        return None
    is_saturated = hierarchy.fields().feasible().is_saturated or search.feasible.is_saturated
    return None if is_saturated and not search.more_can_harm else search


def _findings(
    hierarchy: MeshHierarchy,
    options: OptimizerSection,
    search: CoarseSearch | None,
    clock: Clock,
    restart: Restart,
    notes: Notes,
) -> _Findings:
    """Find the plans to finish from: by the search for a release, by descents from random starts, or as given."""
    problem, numerics = hierarchy.problem, hierarchy.numerics
    given = [_Candidate(_given_or_even)] if problem.given_densities else []
    if given and (search.more_can_harm if search else _leaves_stock(hierarchy.fields())):
        given.append(_Candidate(_as_given))
    if search:
        return _searched(search, given, restart)
    given = given or [_Candidate(_even if problem.timing.dates else lambda fields: fields.given_plan())]
    # The resolution must be chosen for a plan that is near the optimum, which a control's start seldom is.
    has_resolution = numerics.step and (numerics.mesh_size or problem.source.is_fixed)
    if not problem.controls or (has_resolution and (options.starts or 0) <= 1):
        return _Findings(given)
    resolution, bound = Resolution(draws=hierarchy.first_draw_count()), hierarchy.fields().first_density_bound()
    starts = Multistart(Finisher(hierarchy, options, resolution, bound, clock, Restart()), restart)
    starts.run(given[0].on(starts.finisher.discretization()), options.starts or 1)
    if starts.failures:
        notes.add(f"The equation could not be solved from {starts.failures} of the random starts, which were left out.")
    return _started(starts, given[0], is_complete=starts.done >= (options.starts or 1))


def _searched(search: CoarseSearch, given: list[_Candidate], restart: Restart) -> _Findings:
    coarse = search.discretization
    pool, is_complete = search.run(search.on_each(lambda: [each.on(coarse) for each in given]), restart)
    finalists = [
        _Candidate(search.carried(plan), carried_controls(coarse, plan) if coarse.controls else None)
        for plan in search.finalists(pool)
    ]
    rows: list[Row | None] = [
        {"objective": value, "mesh": "search", "residual": residual, "converged": residual <= SearchOptions.tolerance}
        if residual <= _NEARLY_STATIONARY
        else None
        for (value, _), residual in zip(pool, search.residuals(pool), strict=True)
    ]
    rows = [*rows[: len(finalists)], *[None] * len(given), *rows[len(finalists) :]]  # the given plans have no row yet
    return _Findings([*finalists, *given], rows, search.multipliers, is_complete=is_complete)


def _started(starts: Multistart, given: _Candidate, is_complete: bool) -> _Findings:
    best, discretization = starts.minima[0], starts.finisher.discretization()
    candidate = replace(given, controls=carried_controls(discretization, best.plan))
    rows: list[Row | None] = [
        {"objective": each.objective, "mesh": "search", "residual": each.residual, "converged": each.converged}
        | {"starts": each.starts}
        for each in starts.minima
        if each.is_feasible or each is best
    ]
    return _Findings([candidate], rows, best.multipliers, starts.finisher.counts.evaluations, is_complete)


def _add_pieces(
    findings: _Findings, hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock, notes: Notes
) -> None:
    """Halve the step, and the default pieces with it, for as long as the first plan gains much by descending again."""
    options = options.model_copy(update={"tolerance": max(options.tolerance, _NOMINAL_TOLERANCE)})
    resolution, bound = Resolution(draws=hierarchy.first_draw_count()), hierarchy.fields().first_density_bound()
    finisher = Finisher(hierarchy, options, resolution, bound, clock, Restart(), checks_curvature=False)
    finisher.multipliers, gain = replace(findings.multipliers), 0.0
    while findings.step > SHORTEST_PLAIN_STEP and not clock.stop_reason(hierarchy.comm):
        finisher.resolution = replace(resolution, step=findings.step / 2)
        finer, best = finisher.discretization(), findings.candidates[0]
        plan = best.on(finer)
        before, optimum = finer.objective().value(plan), finisher.finish([plan], finer.timing.dates)
        findings.evaluations, finisher.counts = findings.evaluations + finisher.counts.evaluations, Counts()
        gain = abs(before - optimum.point.value) / (abs(before) or 1.0)
        if gain <= _WORTH_MORE_PIECES or not finisher.has_converged(optimum):
            return
        findings.candidates[0] = replace(best, controls=carried_controls(finer, optimum.point.plan))
        findings.step, findings.multipliers = findings.step / 2, replace(finisher.multipliers)
    if gain > 4 * _WORTH_MORE_PIECES:  # at second order, the next gain is a quarter of the last
        notes.add(
            f"The last halving of the step lowered J by {gain:.0%}, so a shorter time.step may find a better plan."
        )


def _as_given(fields: MeshFields) -> Array:
    return fields.feasible(fields.first_density_bound()).project(fields.given_plan())


def _leaves_stock(fields: MeshFields) -> bool:
    """Tell whether the given plan releases something, but not the whole stock."""
    feasible = fields.feasible(fields.first_density_bound())
    return bool(0 < feasible.spent(_as_given(fields)).sum() < _WHOLE_STOCK * feasible.stock)


def _even(fields: MeshFields) -> Array:
    return fields.affordable().even()


def _given_or_even(fields: MeshFields) -> Array:
    feasible, plan = fields.affordable(fields.first_density_bound()), fields.given_plan()
    return feasible.rescaled(plan) if feasible.spent(plan).sum() > 0 else _even(fields)
