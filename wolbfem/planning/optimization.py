"""The main job: search on a coarse mesh, choose the resolution, and finish on the fine one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.planning.coarse_search import CoarseSearch
from wolbfem.planning.finish import Finisher, Optimum
from wolbfem.planning.restart import Restart
from wolbfem.problem.accuracy import accurate_resolution, mesh_notes, settle_on
from wolbfem.problem.discretization import PlanOn
from wolbfem.problem.hierarchy import MeshHierarchy, Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.scenario.risks import RISKS
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array
from wolbfem.support.log import Notes, log, stage
from wolbfem.support.stopping import Clock

_NOMINAL_TOLERANCE = 0.01  # for a plan that is only compared with: its J is then within 0.1% of its minimum
_WHOLE_STOCK = 0.99  # a plan that spends this share of the stock is meant to spend all
_CURVATURE_WORK = 1e5  # of one run: past it, the check of second order on all draws takes over a few seconds


@dataclass(frozen=True)
class Optimization:
    optimum: Optimum
    facts: dict[str, Any]  # on the optimum and the work, for the summary
    history: list[dict[str, Any]]
    lattices: list[Array]  # to set the plan beside


def find_optimum(
    hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock, restart: Restart, notes: Notes
) -> Optimization:
    comm, saved = hierarchy.comm, restart.facts("finish", hierarchy.comm)
    options = options_for(hierarchy, options)
    notes.add(*mesh_notes(hierarchy.fields(), hierarchy.problem.source.is_fixed))  # before the long wait
    search = _search_if_needed(hierarchy, options, clock)
    if saved:
        log.info("Resuming after %d evaluations on the fine mesh", saved["counts"]["evaluations"])
        finisher, candidates = Finisher.resumed(hierarchy, options, clock, restart, saved), list[PlanOn]()
    else:
        candidates, is_complete = _candidates(hierarchy, search, restart)
        stopped_by = "" if is_complete else clock.stop_reason(comm)
        if not (is_complete or stopped_by):
            notes.add("optimizer.search_time ended the search early, so a longer one may find a better plan.")
        bound = search.density_bound if search else hierarchy.fields().first_density_bound()
        resolution = resolution_for(hierarchy, candidates[0], bound, notes, bool(stopped_by))
        finisher = Finisher.started(hierarchy, options, resolution, bound, clock, restart, stopped_by)

    discretization = finisher.discretization()
    fields = discretization.fields
    plans = [restart.maps("finish", comm, fields.nodes.ids)] if saved else [on(fields) for on in candidates]
    lattices = [search.carried(plan)(fields) for plan in search.lattices] if search else []
    settle_on(hierarchy, discretization, notes)
    stage("Finishing on the fine mesh")
    # A search has left the saddles, so the check of second order can be spared where many draws make it costly.
    finisher.checks_curvature = not (search and finisher.resolution.draws and discretization.work > _CURVATURE_WORK)
    optimum = finisher.finish(plans, tuple(saved["dates"]) if saved else discretization.timing.dates)
    return Optimization(optimum, optimum_facts(optimum, finisher, search), finisher.history, lattices)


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
    candidates, _ = _candidates(hierarchy, search, Restart())
    bound = search.density_bound if search else fields.first_density_bound()
    resolution = Resolution(mesh=hierarchy.coarsening_of(fields))
    finisher = Finisher(hierarchy, options, resolution, bound, clock, Restart(), checks_curvature=search is None)
    optimum = finisher.finish([on(fields) for on in candidates], hierarchy.problem.timing.dates)
    return None if clock.stop_reason(hierarchy.comm) else optimum


def best_lattices_on(
    hierarchy: MeshHierarchy, options: OptimizerSection, fields: MeshFields, clock: Clock
) -> list[Array]:
    search = _search_if_needed(hierarchy, options, clock)
    return [search.carried(plan)(fields) for plan in search.lattices] if search else []


def resolution_for(
    hierarchy: MeshHierarchy, plan_on: PlanOn, density_bound: float, notes: Notes, is_stopped: bool
) -> Resolution:
    if is_stopped:
        notes.add("The run was stopped before the error in J from the mesh and the step was estimated.")
        return Resolution()
    stage("Choosing the resolution")
    return accurate_resolution(hierarchy, plan_on, lambda fields: np.minimum(fields.max_density, density_bound), notes)


def optimum_facts(optimum: Optimum, finisher: Finisher, search: CoarseSearch | None) -> dict[str, Any]:
    feasible, point, curvature = optimum.feasible, optimum.point, optimum.curvature
    residual, step = feasible.residual(point), feasible.natural_step(point)
    projection = feasible.projection(point.plan - step * point.gradient)
    is_stationary = max(residual, optimum.date_residual or 0) <= finisher.options.tolerance
    return {
        "converged": is_stationary and not finisher.stopped_by,
        "stopped_by": finisher.stopped_by or None,
        "residual": residual,
        "tolerance": finisher.options.tolerance,
        "date_residual": optimum.date_residual,
        "multiplier": projection.shared_shift / step if step else 0.0,
        "date_multipliers": (projection.shifts / (step or 1)).tolist(),
        "least_curvature": curvature and curvature.least,
        "point": curvature and ("saddle" if curvature.is_saddle else "local minimum"),
        "evaluations": finisher.counts.evaluations,
        "hessian_actions": finisher.counts.hessian_actions,
        "search_evaluations": search.evaluations() if search else 0,
    }


def _search_if_needed(hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock) -> CoarseSearch | None:
    """Set up the search, unless it is not wanted, or the whole stock fits in only one way and more never harms."""
    if options.method == "uzawa" or options.starts == 0 or hierarchy.fields().feasible().stock == 0:
        return None
    search = CoarseSearch(hierarchy, options, clock)
    if search.feasible.stock == 0:  # where release is allowed is too fine for that mesh
        return None
    is_saturated = hierarchy.fields().feasible().is_saturated or search.feasible.is_saturated
    return None if is_saturated and not search.more_can_harm else search


def _candidates(hierarchy: MeshHierarchy, search: CoarseSearch | None, restart: Restart) -> tuple[list[PlanOn], bool]:
    """Give the plans to finish from, and whether any search ran to its end."""
    given: list[PlanOn] = [_given_or_even] if hierarchy.problem.given_densities else []
    if given and (search.more_can_harm if search else _leaves_stock(hierarchy.fields())):
        given.append(_as_given)
    if search is None:
        return given or [_even], True
    pool, is_complete = search.run(search.on_each(lambda: [on(search.fields) for on in given]), restart)
    return [*search.finalists(pool), *given], is_complete


def _as_given(fields: MeshFields) -> Array:
    return fields.feasible(fields.first_density_bound()).project(fields.given_plan())


def _leaves_stock(fields: MeshFields) -> bool:
    """Tell whether the given plan releases something, but not the whole stock."""
    feasible = fields.feasible(fields.first_density_bound())
    return bool(0 < feasible.spent(_as_given(fields)).sum() < _WHOLE_STOCK * feasible.stock)


def _even(fields: MeshFields) -> Array:
    return fields.feasible().even()


def _given_or_even(fields: MeshFields) -> Array:
    feasible, plan = fields.feasible(fields.first_density_bound()), fields.given_plan()
    return feasible.rescaled(plan) if feasible.spent(plan).sum() > 0 else _even(fields)
