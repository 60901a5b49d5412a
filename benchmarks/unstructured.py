"""The split scheme on unstructured meshes: a form against the built-in model, and twelve dates against one."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

import wolbfem
from benchmarks.common import Row, hump, seconds_of_each

_DOMAINS = {2: {"shape": "disk", "size": 25, "mesh_size": 0.37}, 3: {"shape": "ball", "size": 16, "mesh_size": 1.0}}


class WindAndOpenSide(wolbfem.Reduced):
    def form(self, y: Any, v: Any, c: Any) -> Any:
        return super().form(y, v, c) + 0.1 * y[0].dx(0) * v[0] * ufl.dx + 0.05 * y[0] * v[0] * ufl.ds


def _ratios(dimension: int) -> Iterator[Row]:
    scenario = wolbfem.Scenario(
        domain=_DOMAINS[dimension], release={"max_density": 0.08}, time={"horizon": 40, "step": 1}
    )
    built_in, windy = wolbfem.Problem(scenario), wolbfem.Problem(scenario, model=WindAndOpenSide())
    campaign = wolbfem.Problem(scenario.replace({"release.interval": 3, "release.count": 12}))
    plan = hump(dimension, built_in.x)
    plans = np.tile(plan / 6, (12, 1))
    plain, own, many = seconds_of_each(
        [lambda: built_in.gradient(plan), lambda: windy.gradient(plan), lambda: campaign.gradient(plans)],
        7,
        time.process_time,
    )
    for work, seconds in (("wind and a Robin side over the built-in model", own), ("12 dates over one", many)):
        detail = f"{seconds * 1e3:.0f} ms over {plain * 1e3:.0f} ms, on {len(plan):,} nodes"
        yield f"{work}, {dimension}D", f"{seconds / plain:.2f}", detail


def rows() -> Iterator[Row]:
    for dimension in _DOMAINS:
        yield from _ratios(dimension)
