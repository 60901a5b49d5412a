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

BAND = {"low": 0.05, "median": 0.5, "high": 0.95}
HALF = 0.5  # the infected share whose chance is told, whether or not there is a target
_MUCH_WORK = 1.5e6  # of one run: past it, 256 draws of a plan take several seconds
_ROUGH_STEP_FACTOR = 2.0  # J is then off by a few tenths of a percent, which is about its sampling error
# A plan is overfitted if it does worse on fresh draws by this many sampling errors, and by this part of J as well.
_OVERFIT_ERRORS, _OVERFIT_SHARE = 3.0, 0.02
_NEGLIGIBLE = 1e-3  # of J without infection: no plan is called overfitted for a smaller difference


@dataclass(frozen=True)
class OnOwnDraws:
    """How a plan does on the draws that it was optimised for."""

    draws: int
    mean_objective: float
    worst_fifth_objective: float
    chance: float | None


@dataclass(frozen=True)
class ConstraintOdds:
    """A constraint's mean over fresh draws, and the chance that it is met, each with its sampling error."""

    mean: float
    mean_error: float
    chance: float
    chance_error: float


@dataclass(frozen=True, kw_only=True)
class CostOutlook:
    """The statistics of J and of any constraints over fresh draws, each with its sampling error."""

    draws: int
    mean_objective: float
    mean_objective_error: float
    worst_fifth_objective: float
    worst_fifth_objective_error: float
    constraints: Mapping[str, ConstraintOdds] | None = None
    risk: str = ""
    source: str = ""  # of the draws: "ranges" or "fit"
    fitted: OnOwnDraws | None = None
    overfitted: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Outlook(CostOutlook):
    """Those of J, and of the infected share at the horizon. Without a `target` there is no `chance`."""

    mean_infected: float
    mean_infected_error: float
    infected_low: float
    infected_median: float
    infected_high: float
    target: float | None
    chance: float | None
    chance_error: float | None
    chance_of_half: float
    each_neighbourhood: bool = False  # whether the chance is the least of any neighbourhood
    baselines: "Mapping[str, Outlook] | None" = None


@dataclass(frozen=True)
class FreshDraws:
    """Judges plans on the mesh of `discretization`, all on the same draws. Every method is collective."""

    hierarchy: MeshHierarchy
    discretization: Discretization
    count: int
    target: float | None
    posterior: Uncertainty | None = None  # to draw from, in a fit, whose problem still has the prior

    @property
    def uncertainty(self) -> Uncertainty:
        assert self.hierarchy.problem.uncertainty
        return self.posterior or self.hierarchy.problem.uncertainty

    def sample(self, dates: Dates, plan: Array, times: Sequence[float] = (), watch: Watch | None = None) -> Sample:
        draws = self._draws[0]
        return sample_outcomes(self.hierarchy, self.discretization, dates, [plan], draws, times, watch=watch)[0]

    def rough_outlooks(self, dates: Dates, plans: Mapping[str, Array]) -> dict[str, Outlook]:
        """Give the outlooks of plans that are only compared with, and so need less accuracy."""
        samples = self._rough_samples(dates, list(plans.values()), self._draws[0])
        return {name: self.statistics(sample) for name, sample in zip(plans, samples, strict=True)}

    def statistics(self, sample: Sample) -> Outlook:
        outlook = self._labelled(statistics(sample, self._draws[1], self.target))
        return replace(outlook, each_neighbourhood=bool(self.hierarchy.problem.each_neighbourhood))

    def cost_statistics(self, sample: Sample) -> CostOutlook:
        return self._labelled(_cost_statistics(sample, self._draws[1]))

    def beside_own_draws[T: CostOutlook](self, dates: Dates, plan: Array, own_count: int, outlook: T) -> T:
        """Add to an outlook how the plan does on the draws that it was optimised for, if there are any."""
        if not own_count:
            return outlook
        draws = self.hierarchy.optimizer_draws(own_count)
        assert draws is not None
        (sample,) = sample_outcomes(self.hierarchy, self.discretization, dates, [plan], draws)
        chance = None if self.target is None else least_chance(sample.judged, self.target)
        fitted = OnOwnDraws(own_count, float(sample.objectives.mean()), _worst_fifth(sample.objectives), chance)
        key = RISKS[self.uncertainty.risk].outlook_key
        on_fresh, error, on_own = getattr(outlook, key), getattr(outlook, f"{key}_error"), getattr(fitted, key)
        least_gap = max(
            _OVERFIT_ERRORS * error, _OVERFIT_SHARE * abs(on_fresh), _NEGLIGIBLE * self.discretization.fields.wild_cost
        )
        return replace(outlook, fitted=fitted, overfitted=bool(on_fresh - on_own > least_gap))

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

    def _labelled[T: CostOutlook](self, outlook: T) -> T:
        source = "ranges" if self.uncertainty.posterior is None else "fit"
        return replace(outlook, risk=self.uncertainty.risk, source=source)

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
    mean, mean_error = _jackknife(np.mean, sample.infected, parts)
    low, median, high = np.quantile(sample.infected, list(BAND.values())).tolist()
    chance = chance_error = None
    if target is not None:
        chance, error = _jackknife(functools.partial(least_chance, target=target), sample.judged, parts)
        # Draws that all agree show no spread, but cannot tell a chance more finely than one draw does.
        chance_error = max(error, 1 / len(parts))
    return Outlook(
        **vars(_cost_statistics(sample, parts)),
        mean_infected=mean,
        mean_infected_error=mean_error,
        infected_low=low,
        infected_median=median,
        infected_high=high,
        target=target,
        chance=chance,
        chance_error=chance_error,
        chance_of_half=float(np.mean(sample.infected >= HALF)),
    )


def _cost_statistics(sample: Sample, parts: Indices) -> CostOutlook:
    mean, mean_error = _jackknife(np.mean, sample.objectives, parts)
    worst, worst_error = _jackknife(_worst_fifth, sample.objectives, parts)
    return CostOutlook(
        draws=len(parts),
        mean_objective=mean,
        mean_objective_error=mean_error,
        worst_fifth_objective=worst,
        worst_fifth_objective_error=worst_error,
        constraints={name: _constraint_odds(values, parts) for name, values in sample.constraints.items()} or None,
    )


def _constraint_odds(values: Array, parts: Indices) -> ConstraintOdds:
    chance, error = _jackknife(np.mean, (values <= 0).astype(float), parts)
    return ConstraintOdds(*_jackknife(np.mean, values, parts), chance, max(error, 1 / len(parts)))


def _worst_fifth(values: Array) -> float:
    return mean_of_worst(values, WORST_SHARE)


def _jackknife(statistic: Callable[[Array], Any], values: Array, parts: Indices) -> tuple[float, float]:
    """Give the statistic, and its standard error from leaving out each part in turn."""
    without_each = [statistic(values[parts != number]) for number in np.unique(parts)]
    return float(statistic(values)), math.sqrt((len(without_each) - 1) * np.var(without_each))
