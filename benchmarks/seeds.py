"""How often the search misses the best basin, on problems with several that are nearly as good."""

from collections.abc import Iterator
from typing import Any

import wolbfem
from benchmarks.common import Row

_SEEDS = range(1, 7)
_SAME_BASIN = 0.005  # of J


def _scenario(size: list[float], budget: float, max_density: float, **release: Any) -> wolbfem.Scenario:
    return wolbfem.Scenario(
        domain={"shape": "interval" if len(size) == 1 else "rectangle", "size": size},
        release={"budget": budget, "max_density": max_density, **release},
        time={"horizon": 40},
    )


def rows() -> Iterator[Row]:
    scenarios = [_scenario([30], budget, cap) for budget in (0.5, 0.8) for cap in (0.04, 0.08)]
    scenarios += [_scenario([100], 3, 0.08), _scenario([30], 0.5, 0.04, times=[0, 5, 10])]
    scenarios += [_scenario([30, 30], 12, 0.08), _scenario([60, 20], 14, 0.08), _scenario([60, 20], 30, 0.08)]
    scenarios += [_scenario([200], 5, 0.06), _scenario([30, 30], 20, 0.08), _scenario([50, 40], 40, 0.06)]
    scenarios += [_scenario([80, 12], 20, 0.08), _scenario([40, 40], 25, 0.04)]
    excesses = []
    for scenario in scenarios:
        values = [wolbfem.optimize(scenario.replace({"optimizer.seed": seed})).objective for seed in _SEEDS]
        excesses += [value / min(values) - 1 for value in values]
    misses = sum(excess > _SAME_BASIN for excess in excesses)
    detail = f"{len(scenarios)} problems, {len(_SEEDS)} seeds each; the worst is {max(excesses):.2%} above the best"
    yield "runs that miss the best basin of any seed", f"{misses} of {len(excesses)}", detail
