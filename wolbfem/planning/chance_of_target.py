"""The chance that a plan reaches the target, over fresh draws or the parameter sets, and how stock changes it."""

import functools
import math
from dataclasses import dataclass, replace

from wolbfem.core.control.objective import Counts
from wolbfem.core.control.risk import risk_measure
from wolbfem.planning.finish import Finisher, Optimum
from wolbfem.planning.monte_carlo import sample_of_sets
from wolbfem.planning.outlook import FreshDraws
from wolbfem.planning.restart import Restart
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.support.arrays import Array
from wolbfem.wolbachia.target import Target, least_chance

Row = dict[str, float]
_LESS, _MORE = (0.85, 0.7, 0.5), (1.15, 1.4, 2.0)  # factors on the stock, in steps that a descent can follow
_CURVE_DRAWS = 32  # that the plans for other stocks are adapted to; only their chances are kept


@dataclass(frozen=True)
class Trial:
    """The best plan found for one stock, and what it leads to."""

    optimum: Optimum
    assured_share: float  # that it reaches with the chance wanted
    row: Row


def tried(hierarchy: MeshHierarchy, target: Target, optimum: Optimum) -> Trial:
    assert target.chance
    discretization, plan, error = optimum.discretization, optimum.point.plan, 0.0
    if hierarchy.problem.uncertainty:
        fresh = FreshDraws(hierarchy, discretization, target.fresh_draws, target.share)
        sample = fresh.sample(optimum.dates, plan)
        shares, error = sample.judged, fresh.statistics(sample).chance_error or 0.0
    else:
        shares = sample_of_sets(discretization, optimum.dates, plan).judged
    stock = float(optimum.feasible.spent(plan).sum())
    return Trial(optimum, target.assured(shares), _row(stock, least_chance(shares, target.share), error))


def chance_by_stock(finisher: Finisher, target: Target, found: Trial) -> list[Row]:
    """Give the chance for some other stocks. The plan is adapted with no new search, so a better one may do more."""
    optimum, stock = found.optimum, found.row["stock"]
    most = optimum.feasible.with_budget(math.inf).stock
    resolution = replace(finisher.resolution, draws=min(finisher.resolution.draws, _CURVE_DRAWS))
    upward = replace(finisher, resolution=resolution, restart=Restart(), counts=Counts(), history=[])
    # With less stock the runs at the wanted quantile fail, and give no slope to follow. The mean still does.
    downward = replace(upward, hierarchy=finisher.hierarchy.variant(risk=functools.partial(risk_measure, "mean")))
    plans: dict[float, Array] = {}
    for adapter, factors in ((downward, _LESS), (upward, _MORE)):
        plan = optimum.point.plan
        for other in dict.fromkeys(min(factor * stock, most) for factor in factors):
            if math.isclose(other, stock):
                continue
            start = optimum.feasible.with_budget(other).rescaled(plan)
            plan = plans[other] = adapter.rough_descent(start, optimum.dates, other)
            if adapter.stopped_by:
                return [found.row]
    rows = [_rough_row(finisher.hierarchy, target, optimum, other, plan) for other, plan in plans.items()]
    return sorted([found.row, *rows], key=lambda row: row["stock"])


def _rough_row(hierarchy: MeshHierarchy, target: Target, optimum: Optimum, stock: float, plan: Array) -> Row:
    if hierarchy.problem.uncertainty is None:
        shares = sample_of_sets(optimum.discretization, optimum.dates, plan).judged
        return _row(stock, least_chance(shares, target.share), 0.0)
    fresh = FreshDraws(hierarchy, optimum.discretization, target.fresh_draws, target.share)
    (outlook,) = fresh.rough_outlooks(optimum.dates, {"": plan}).values()
    assert outlook.chance is not None and outlook.chance_error is not None
    return _row(stock, outlook.chance, outlook.chance_error)


def _row(stock: float, chance: float, error: float) -> Row:
    return {"stock": stock, "chance": chance, "chance_error": error}
