"""What a result gains under uncertainty: the outlook beside other plans', what causes the doubt, and where it lies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wolbfem.commands.inputs import Inputs
from wolbfem.commands.plan_summary import PlanSummary
from wolbfem.planning.baselines import Baseline, simple_baselines
from wolbfem.planning.monte_carlo import Sample
from wolbfem.planning.optimization import Optimization, best_lattices_on, nominal_optimum
from wolbfem.planning.outlook import BAND, FreshDraws, Outlook
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.stored import Tables
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.stopping import Clock

_MOST_WORK_FOR_A_SEARCH = 3e6  # of one run in `simulate`: a search then takes about as long as the outlook


@dataclass(frozen=True)
class Alternatives:
    """What a plan's outlook is set beside."""

    baselines: Mapping[str, Baseline] = field(default_factory=dict)
    own_draws: int = 0  # that the plan was optimised for


def alternatives_to_optimum(inputs: Inputs, found: Optimization, clock: Clock) -> Alternatives:
    """A run that was stopped is to end soon, so it is compared with nothing. Nor is a plan with other controls."""
    optimum, hierarchy = found.optimum, inputs.hierarchy
    own_draws = hierarchy.draw_count(len(optimum.discretization.runs))
    if not own_draws or optimum.discretization.controls or clock.stop_reason(inputs.comm):
        return Alternatives(own_draws=own_draws)
    nominal = {}
    if inputs.problem.limits.budget == optimum.feasible.budget:  # a least stock is not the scenario's own
        nominal = _nominal(hierarchy, inputs.settings.optimizer, optimum.discretization.fields, clock)
    return Alternatives(nominal | simple_baselines(optimum.feasible.even(), found.lattices, optimum.dates), own_draws)


def alternatives_to_given(inputs: Inputs, discretization: Discretization, plan: Array, clock: Clock) -> Alternatives:
    """The same release spread evenly, and none. With a stock and a cap stated, also the plans that they allow."""
    if inputs.problem.uncertainty is None or discretization.controls or not inputs.problem.has_release:
        return Alternatives()
    fields, limits, options = discretization.fields, inputs.problem.limits, inputs.settings.optimizer
    feasible = fields.feasible()
    spent = feasible.spent(plan)
    has_stock = np.isfinite(min(limits.budget, limits.date_caps.sum())) and limits.max_density is not None
    nominal, lattices = {}, []
    if has_stock and discretization.work <= _MOST_WORK_FOR_A_SEARCH:
        nominal = _nominal(inputs.hierarchy, options, fields, clock)
        lattices = best_lattices_on(inputs.hierarchy, options, fields, clock)
    as_spent = replace(feasible.controls[0], budget=spent.sum(), row_caps=spent)
    even = replace(feasible, controls=(as_spent,)).even()
    return Alternatives(nominal | simple_baselines(even, lattices, discretization.timing.dates))


def _nominal(
    hierarchy: MeshHierarchy, options: OptimizerSection, fields: MeshFields, clock: Clock
) -> dict[str, Baseline]:
    stage("Planning for the middle values, to compare")
    optimum = nominal_optimum(hierarchy, options, fields, clock)
    return {"nominal": Baseline(optimum.point.plan, optimum.dates)} if optimum else {}


def fresh_draws(inputs: Inputs, discretization: Discretization) -> FreshDraws | None:
    if inputs.problem.uncertainty is None:
        return None
    settings = inputs.settings
    return FreshDraws(inputs.hierarchy, discretization, settings.uncertainty.outlook_draws, settings.objective.target)


def add_odds_of_cost(summary: PlanSummary, fresh: FreshDraws, plan: Array, own_draws: int) -> None:
    """Add the outlook and the sensitivity to the summary of a plain PDE, whose only outcome is J."""
    sample = fresh.sample(None, plan)
    summary.outlook = fresh.beside_own_draws(None, plan, own_draws, fresh.cost_statistics(sample))
    size = np.abs(sample.objectives).mean() or 1.0
    summary.sensitivity = fresh.sensitivity(None, plan, sample, lambda each: each.objectives / size)


def add_odds(
    summary: PlanSummary,
    tables: Tables,
    fresh: FreshDraws,
    dates: Sequence[float],
    plan: Array,
    sample: Sample,
    alternatives: Alternatives,
) -> None:
    """Add the plan's odds to the summary and the tables, from its `sample` at the times of the table `spread`."""
    outlook = fresh.beside_own_draws(dates, plan, alternatives.own_draws, fresh.statistics(sample))
    for row, shares in zip(tables["spread"], sample.spread.T, strict=False):
        row |= {name: float(np.quantile(shares, probability)) for name, probability in BAND.items()}
    summary.sensitivity = fresh.sensitivity(dates, plan, sample)

    stage("Judging other plans on the same draws")
    baselines: dict[str, Outlook] = {}
    for their_dates in dict.fromkeys(baseline.dates for baseline in alternatives.baselines.values()):
        plans = {name: other.plan for name, other in alternatives.baselines.items() if other.dates == their_dates}
        baselines |= fresh.rough_outlooks(their_dates, plans)
    summary.outlook = replace(outlook, baselines=baselines)
