"""A plan's odds: statistics over draws that the optimiser never saw, with their sampling errors."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wolbfem.core.control.risk import WORST_SHARE, mean_of_worst
from wolbfem.planning.monte_carlo import Sample, Watch, sample_outcomes
from wolbfem.planning.sensitivity import variance_shares
from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.scenario.risks import RISKS
from wolbfem.support.arrays import Array, Indices
from wolbfem.wolbachia.target import least_chance

Outlook = dict[str, Any]
BAND = {"low": 0.05, "median": 0.5, "high": 0.95}
HALF = 0.5  # the infected share whose chance is told, whether or not there is a target
_MUCH_WORK = 1.5e6  # of one run: past it, 256 draws of a plan take several seconds
_ROUGH_STEP_FACTOR = 2.0  # J is then off by a few tenths of a percent, which is about its sampling error
# A plan is overfitted if it does worse on fresh draws by this many sampling errors, and by this part of J as well.
_OVERFIT_ERRORS, _OVERFIT_SHARE = 3.0, 0.02
_NEGLIGIBLE = 1e-3  # of J without infection: no plan is called overfitted for a smaller difference


@dataclass(frozen=True)
class FreshDraws:
    """Judges plans on the mesh of `discretization`, all on the same draws. Every method is collective."""

    hierarchy: MeshHierarchy
    discretization: Discretization
    count: int
    target: float | None

    @property
    def uncertainty(self) -> Uncertainty:
        assert self.hierarchy.problem.uncertainty
        return self.hierarchy.problem.uncertainty

    def outlook(self, dates: Dates, plan: Array) -> Outlook:
        return self.statistics(self.sample(dates, plan))

    def sample(self, dates: Dates, plan: Array, times: Sequence[float] = (), watch: Watch | None = None) -> Sample:
        draws = self._draws[0]
        return sample_outcomes(self.hierarchy, self.discretization, dates, [plan], draws, times, watch=watch)[0]

    def rough_outlooks(self, dates: Dates, plans: Mapping[str, Array]) -> dict[str, Outlook]:
        """Give the outlooks of plans that are only compared with, and so need less accuracy."""
        samples = self._rough_samples(dates, list(plans.values()), self._draws[0])
        return {name: self.statistics(sample) for name, sample in zip(plans, samples, strict=True)}

    def statistics(self, sample: Sample) -> Outlook:
        parts, source = self._draws[1], "ranges" if self.uncertainty.posterior is None else "fit"
        outlook = statistics(sample, parts, self.target) | {"risk": self.uncertainty.risk, "source": source}
        return outlook | ({"each_neighbourhood": True} if self.hierarchy.problem.each_neighbourhood else {})

    def beside_own_draws(self, dates: Dates, plan: Array, own_count: int, outlook: Outlook) -> Outlook:
        """Give the entries that tell how the plan does on the draws that it was optimised for."""
        draws = self.hierarchy.optimizer_draws(own_count)
        assert draws is not None
        (sample,) = sample_outcomes(self.hierarchy, self.discretization, dates, [plan], draws)
        fitted = {
            "draws": own_count,
            "mean_objective": float(sample.objectives.mean()),
            "worst_fifth_objective": _worst_fifth(sample.objectives),
            "chance": None if self.target is None else least_chance(sample.judged, self.target),
        }
        key = RISKS[self.uncertainty.risk].outlook_key
        least_gap = max(
            _OVERFIT_ERRORS * outlook[f"{key}_error"],
            _OVERFIT_SHARE * abs(outlook[key]),
            _NEGLIGIBLE * self.discretization.fields.wild_cost,
        )
        return {"fitted": fitted, "overfitted": bool(outlook[key] - fitted[key] > least_gap)}

    def sensitivity(
        self, dates: Dates, plan: Array, sample: Sample, outcome: Callable[[Sample], Array] = lambda each: each.infected
    ) -> list[dict[str, Any]]:
        """Give each unknown's share of the variance of an outcome, by default the infected share, the largest first."""

        def outcomes_under(draws: Array) -> Array:
            return outcome(self._rough_samples(dates, [plan], draws)[0])

        shares = variance_shares(self.uncertainty, self._draws[0], outcome(sample), outcomes_under)
        return [{"parameter": name, "share": shares[name]} for name in sorted(shares, key=lambda name: -shares[name])]

    @functools.cached_property
    def _draws(self) -> tuple[Array, Indices]:
        return self.uncertainty.fresh_draws(self.count)

    def _rough_samples(self, dates: Dates, plans: Sequence[Array], draws: Array) -> list[Sample]:
        """Sample in single precision where that serves; and on a large problem, with longer steps."""
        discretization = self.discretization
        if discretization.work > _MUCH_WORK:
            longer = replace(discretization.time_steps, step=_ROUGH_STEP_FACTOR * discretization.time_steps.step)
            discretization = replace(discretization, time_steps=longer)
        is_single = discretization.suits_single_precision(plans[0])
        return sample_outcomes(self.hierarchy, discretization, dates, plans, draws, single_precision=is_single)


def statistics(sample: Sample, parts: Indices, target: float | None) -> Outlook:
    """Sum up a sample, with the sampling errors. `parts` numbers each draw's part of the sample."""
    outlook: Outlook = {"draws": len(parts)}
    for key, statistic, values in (
        ("mean_objective", np.mean, sample.objectives),
        ("worst_fifth_objective", _worst_fifth, sample.objectives),
        ("mean_infected", np.mean, sample.infected),
    ):
        outlook[key], outlook[f"{key}_error"] = _jackknife(statistic, values, parts)
    outlook |= {
        f"infected_{name}": float(np.quantile(sample.infected, probability)) for name, probability in BAND.items()
    }
    outlook |= {"target": target, "chance": None, "chance_error": None}
    if target is not None:
        chance, error = _jackknife(functools.partial(least_chance, target=target), sample.judged, parts)
        # Draws that all agree show no spread, but cannot tell a chance more finely than one draw does.
        outlook |= {"chance": chance, "chance_error": max(error, 1 / len(parts))}
    return outlook | {"chance_of_half": float(np.mean(sample.infected >= HALF))}


def _worst_fifth(values: Array) -> float:
    return mean_of_worst(values, WORST_SHARE)


def _jackknife(statistic: Callable[[Array], Any], values: Array, parts: Indices) -> tuple[float, float]:
    """Give the statistic, and its standard error from leaving out each part in turn."""
    without_each = [statistic(values[parts != number]) for number in np.unique(parts)]
    return float(statistic(values)), math.sqrt((len(without_each) - 1) * np.var(without_each))
