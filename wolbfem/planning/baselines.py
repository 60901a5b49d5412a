"""An optimum beside its alternatives: other plans with the same stock, and the same plan in worse luck."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from wolbfem.core.pde.system import System
from wolbfem.planning.outcome import FATES, Outcome, outcomes_of
from wolbfem.problem.coefficients import scaled
from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.support.arrays import Array

_LOSSES = (0.1, 0.2)  # of the released mosquitoes
_EXCESSES = (0.1, 0.2)  # of wild ones: both are far smaller than what is usually not known
_BRITTLE = 0.75  # a plan is brittle if one of those leaves less than this part of its infected share


@dataclass(frozen=True)
class Baseline:
    plan: Array
    dates: tuple[float, ...]


def simple_baselines(even: Array, lattices: Sequence[Array], dates: Sequence[float]) -> dict[str, Baseline]:
    """The first of the `lattices` is the best."""
    plans = {"uniform": even, "no_release": 0 * even} | ({"lattice": lattices[0]} if lattices else {})
    return {name: Baseline(plan, tuple(dates)) for name, plan in plans.items()}


def beside_baselines(
    discretization: Discretization, dates: Dates, even: Array, lattices: Sequence[Array]
) -> dict[str, float]:
    """The summary's entries for the even spread, no release, and the best of the lattices."""
    without = even.copy()
    discretization.release_of(without)[:] = 0
    uniform, nothing, *others = outcomes_of(discretization, dates, [even, without, *lattices])
    baselines = {"uniform": uniform, "no_release": nothing}
    if others:
        baselines["lattice"] = min(others, key=lambda outcome: outcome["objective"])
    return {f"{name}_{key}": value for name, outcome in baselines.items() for key, value in outcome.items()}


def with_fragility(discretization: Discretization, dates: Dates, plan: Array, names: Sequence[str]) -> Outcome:
    """The plan's own outcome; and those if fewer mosquitoes survive release, or there are more wild ones.

    A model that takes no notice of the capacity has no such setback.
    """
    sets = discretization.fields.sets
    runs = [sets, *(tuple(scaled(run, "survival", 1 - loss) for run in sets) for loss in _LOSSES)]
    runs += [tuple(scaled(run, "capacity", 1 + excess) for run in sets) for excess in _EXCESSES]
    own, *worse = outcomes_of(discretization, dates, [plan], names, with_fate=True, variants=runs)
    fewer, more = worse[: len(_LOSSES)], worse[len(_LOSSES) :]
    if not _feels_capacity(discretization.system, own, more):
        more = []
    facts: dict[str, Any] = {
        "fragility": [{"loss": loss, **outcome} for loss, outcome in zip(_LOSSES, fewer, strict=True)],
        "capacity_fragility": [{"excess": excess, **outcome} for excess, outcome in zip(_EXCESSES, more, strict=False)],
    }
    takes_hold = FATES.index(own["fate"]) >= FATES.index("holds")
    facts["brittle"] = takes_hold and min(o["mean_infected"] for o in worse) < _BRITTLE * own["mean_infected"]
    return own | facts


def _feels_capacity(system: System, own: Outcome, with_more: Sequence[Outcome]) -> bool:
    """The pointwise methods show whether they use it. Of a form, only the outcomes tell."""
    if any("capacity" in system.program(part).symbols for part in ("reaction", "release", "settled", "infected")):
        return True
    return not all(math.isclose(outcome["mean_infected"], own["mean_infected"]) for outcome in with_more)
