"""An optimum beside its alternatives: other plans with the same stock, and the same plan in worse luck."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from wolbfem.core.pde.system import System
from wolbfem.planning.outcome import Outcome, outcomes_of
from wolbfem.problem.coefficients import scaled
from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.support.arrays import Array
from wolbfem.support.records import inline

_LOSSES = (0.1, 0.2)  # of the released mosquitoes
_EXCESSES = (0.1, 0.2)  # of wild ones: both are far smaller than what is usually not known
_BRITTLE = 0.75  # a plan is brittle if one of those leaves less than this part of its infected share


@dataclass(frozen=True)
class Baseline:
    """A plan that another is compared with."""

    plan: Array
    dates: tuple[float, ...]


@dataclass(frozen=True)
class FewerSurvive:
    loss: float
    outcome: Outcome = inline()


@dataclass(frozen=True)
class MoreWild:
    excess: float
    outcome: Outcome = inline()


@dataclass(frozen=True)
class Setbacks:
    """A plan's outcomes in worse luck, and whether one of them undoes it."""

    fragility: tuple[FewerSurvive, ...]
    capacity_fragility: tuple[MoreWild, ...]  # none for a model that takes no notice of the capacity
    brittle: bool


def simple_baselines(even: Array, lattices: Sequence[Array], dates: Sequence[float]) -> dict[str, Baseline]:
    """Name the even spread, no release, and the first of the `lattices`, which is the best."""
    plans = {"uniform": even, "no_release": 0 * even} | ({"lattice": lattices[0]} if lattices else {})
    return {name: Baseline(plan, tuple(dates)) for name, plan in plans.items()}


def beside_baselines(
    discretization: Discretization, dates: Dates, even: Array, lattices: Sequence[Array]
) -> dict[str, Outcome]:
    """Give the outcomes of the even spread, no release, and the best of the lattices."""
    without = even.copy()
    discretization.release_of(without)[:] = 0
    uniform, nothing, *others = outcomes_of(discretization, dates, [even, without, *lattices])
    baselines = {"uniform": uniform, "no_release": nothing}
    if others:
        baselines["lattice"] = min(others, key=lambda outcome: outcome.objective)
    return baselines


def with_fragility(
    discretization: Discretization, dates: Dates, plan: Array, names: Sequence[str]
) -> tuple[Outcome, Setbacks]:
    """Give the plan's own outcome; and those if fewer mosquitoes survive release, or there are more wild ones."""
    sets = discretization.fields.sets
    runs = [sets, *(tuple(scaled(run, "survival", 1 - loss) for run in sets) for loss in _LOSSES)]
    runs += [tuple(scaled(run, "capacity", 1 + excess) for run in sets) for excess in _EXCESSES]
    own, *worse = outcomes_of(discretization, dates, [plan], names, with_fate=True, variants=runs)
    fewer, more = worse[: len(_LOSSES)], worse[len(_LOSSES) :]
    if not _feels_capacity(discretization.system, own, more):
        more = []
    is_undone = min(outcome.mean_infected for outcome in worse) < _BRITTLE * own.mean_infected
    is_brittle = bool(own.fate and own.fate.takes_hold and is_undone)
    return own, Setbacks(tuple(map(FewerSurvive, _LOSSES, fewer)), tuple(map(MoreWild, _EXCESSES, more)), is_brittle)


def _feels_capacity(system: System, own: Outcome, with_more: Sequence[Outcome]) -> bool:
    """Tell whether the model uses the capacity. Its pointwise methods show that; of a form, only the outcomes do."""
    if any("capacity" in system.program(part).symbols for part in ("reaction", "release", "settled", "infected")):
        return True
    return not all(math.isclose(outcome.mean_infected, own.mean_infected) for outcome in with_more)
