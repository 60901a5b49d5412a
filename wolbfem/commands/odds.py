"""What a result gains under uncertainty: the outlook beside other plans', what causes the doubt, and where it lies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wolbfem.commands.inputs import Inputs
from wolbfem.planning.baselines import Baseline, simple_baselines
from wolbfem.planning.monte_carlo import Sample
from wolbfem.planning.optimization import Optimization, best_lattices_on, nominal_optimum
from wolbfem.planning.outlook import BAND, FreshDraws
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.stored import Tables
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.stopping import Clock

_MOST_WORK_FOR_A_SEARCH = 3e6  # of one run in `simulate`: a search then takes about as long as the outlook
_OF_A_SHARE = ("infected", "target", "chance")  # words in the keys of an outlook that a plain PDE lacks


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


def odds_of_cost(fresh: FreshDraws, plan: Array, own_draws: int) -> dict[str, Any]:
    """Give the summary's `outlook` and `sensitivity` for a plain PDE, whose only outcome is J."""
    sample = fresh.sample(None, plan)
    outlook = fresh.statistics(sample)
    if own_draws:
        outlook |= fresh.beside_own_draws(None, plan, own_draws, outlook)
    outlook = {key: value for key, value in outlook.items() if not any(word in key for word in _OF_A_SHARE)}
    size = np.abs(sample.objectives).mean() or 1.0
    return {"outlook": outlook, "sensitivity": fresh.sensitivity(None, plan, sample, lambda s: s.objectives / size)}


def add_odds(
    summary: dict[str, Any],
    tables: Tables,
    fresh: FreshDraws,
    dates: Sequence[float],
    plan: Array,
    sample: Sample,
    alternatives: Alternatives,
) -> None:
    """Adds the plan's odds to the summary and the tables, from its `sample` at the times of the table `spread`."""
    outlook = summary["outlook"] = fresh.statistics(sample)
    if alternatives.own_draws:
        outlook |= fresh.beside_own_draws(dates, plan, alternatives.own_draws, outlook)
    for row, shares in zip(tables["spread"], sample.spread.T, strict=False):
        row |= {name: float(np.quantile(shares, probability)) for name, probability in BAND.items()}
    summary["sensitivity"] = fresh.sensitivity(dates, plan, sample)
    if summary["sensitivity"]:
        tables["sensitivity"] = summary["sensitivity"]

    stage("Judging other plans on the same draws")
    outlook["baselines"] = {}
    for their_dates in dict.fromkeys(baseline.dates for baseline in alternatives.baselines.values()):
        plans = {name: other.plan for name, other in alternatives.baselines.items() if other.dates == their_dates}
        outlook["baselines"] |= fresh.rough_outlooks(their_dates, plans)
