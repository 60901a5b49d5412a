"""What to expect of a plan: its maps and tables over all the cases, which are the fresh draws or the parameter sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.planning.monte_carlo import Detail, Sample, Watch, sample_of_sets
from wolbfem.planning.outlook import BAND, HALF, FreshDraws
from wolbfem.problem.discretization import Discretization
from wolbfem.support.arrays import Array

_WHOLE_RANGE = {"low": 0.0, "median": 0.5, "high": 1.0}  # parameter sets are too few to have tails
_NO_TARGET = Watch(0.0, HALF)


@dataclass(frozen=True)
class ExpectedOutcome:
    """A plan's sample in detail, from which the headline, the maps and the tables are all made."""

    times: Array
    sample: Sample
    is_drawn: bool  # whether the cases are draws, and not parameter sets

    @property
    def detail(self) -> Detail:
        assert self.sample.detail
        return self.sample.detail

    @property
    def band(self) -> dict[str, float]:
        """Give the quantiles that tell the range over the cases, by name. A single case has none."""
        return {} if len(self.sample.objectives) == 1 else BAND if self.is_drawn else _WHOLE_RANGE

    @property
    def maps(self) -> dict[str, Array]:
        """Give the entries of `Maps.expected`, on this rank's nodes."""
        maps = {"infected": self.detail.mean_maps[:-1]}
        return maps | {"chance": self.sample.protected} if self.is_drawn else maps

    def spread_rows(self) -> list[dict[str, float]]:
        """Give the table `expected_spread`, which has a row for each time."""
        columns = {"time": self.times} | self.statistics(self.sample.spread[:, :-1])
        return [{name: float(values[row]) for name, values in columns.items()} for row in range(len(self.times))]

    def statistics(self, by_case: Array, name: str = "") -> dict[str, Array]:
        """Give the mean over the cases, as `name` or else "expected"; and their range, if there are several."""
        quantiles = {end: np.quantile(by_case, probability, axis=0) for end, probability in self.band.items()}
        return {name or "expected": by_case.mean(axis=0)} | {
            f"{name}_{end}".lstrip("_"): q for end, q in quantiles.items()
        }


def expected_outcome(
    discretization: Discretization,
    fresh: FreshDraws | None,
    dates: Sequence[float],
    plan: Array,
    times: Array,
    watch: Watch = _NO_TARGET,
) -> ExpectedOutcome:
    """Run the plan under the fresh draws if there are any, and otherwise under the parameter sets. Collective."""
    if fresh:
        sample = fresh.sample(dates, plan, times.tolist(), watch)
    else:
        sample = sample_of_sets(discretization, dates, plan, times.tolist(), watch)
    return ExpectedOutcome(times, sample, is_drawn=fresh is not None)
