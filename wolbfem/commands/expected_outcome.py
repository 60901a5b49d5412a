"""What to expect of a plan: its maps and tables over all the cases, which are the fresh draws or the parameter sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.planning.monte_carlo import Sample, sample_of_sets
from wolbfem.planning.outlook import BAND, HALF, FreshDraws
from wolbfem.problem.discretization import Discretization
from wolbfem.support.arrays import Array

_WHOLE_RANGE = {"low": 0.0, "median": 0.5, "high": 1.0}  # parameter sets are too few to have tails


@dataclass(frozen=True)
class ExpectedOutcome:
    """A plan's sample in detail, from which the headline, the maps and the tables are all made."""

    times: Array
    sample: Sample
    is_drawn: bool  # whether the cases are draws, and not parameter sets

    @property
    def maps(self) -> dict[str, Array]:
        """The entries of `Maps.expected`, on this rank's nodes."""
        assert self.sample.detail
        maps = {"infected": self.sample.detail.mean_maps[:-1]}
        return maps | {"chance": self.sample.protected} if self.is_drawn else maps

    def spread_rows(self) -> list[dict[str, float]]:
        """The table `expected_spread`, which has a row for each time."""
        columns = {"time": self.times} | self._statistics(self.sample.spread[:, :-1])
        return [{name: float(values[row]) for name, values in columns.items()} for row in range(len(self.times))]

    def neighbourhood_columns(self, target: float | None) -> dict[str, Array]:
        """The statistics of each neighbourhood's own mean share at the horizon."""
        assert self.sample.detail
        shares = self.sample.detail.by_zone
        columns = self._statistics(shares)
        if len(self.sample.objectives) > 1:
            columns["chance_of_target"] = np.mean(shares >= (target or HALF), axis=0)
        return columns

    def _statistics(self, shares: Array) -> dict[str, Array]:
        """The mean over the cases, which are the rows; and their range, if there are several."""
        band = {} if len(self.sample.objectives) == 1 else BAND if self.is_drawn else _WHOLE_RANGE
        quantiles = {name: np.quantile(shares, probability, axis=0) for name, probability in band.items()}
        return {"expected": shares.mean(axis=0)} | quantiles


def expected_outcome(
    discretization: Discretization, fresh: FreshDraws | None, dates: Sequence[float], plan: Array, times: Array
) -> ExpectedOutcome:
    """Runs the plan under the fresh draws if there are any, and otherwise under the parameter sets. Collective."""
    if fresh:
        sample = fresh.sample(dates, plan, times.tolist(), in_detail=True)
    else:
        sample = sample_of_sets(discretization, dates, plan, times.tolist())
    return ExpectedOutcome(times, sample, is_drawn=fresh is not None)
