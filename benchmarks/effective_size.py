"""The effective sample size of the chains, beside that of ArviZ."""

from collections.abc import Iterator

import numpy as np
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from benchmarks.common import Row
from wolbfem.core.inference.diagnostics import effective_sizes

_SHAPE = (4, 128, 200)  # chains and states as in a fit, and the quantities that are compared


def compared(traces: np.ndarray) -> tuple[str, str]:
    ours, theirs = effective_sizes(traces), array_stats.ess(traces, chain_axis=0, draw_axis=1, method="bulk")
    low, median, high = np.quantile(ours / theirs, [0, 0.5, 1])
    return f"{median:.3f}", f"from {low:.3f} to {high:.3f}; the least sizes are {ours.min():.1f} and {theirs.min():.1f}"


def rows() -> Iterator[Row]:
    noise = np.random.default_rng(0).normal(size=_SHAPE)
    kinds = {f"a correlation of {r}": lfilter([1], [1, -r], noise, axis=1) for r in (-0.3, 0.0, 0.5, 0.9)}
    kinds["chains that keep apart"] = noise + np.arange(_SHAPE[0])[:, None, None]
    kinds["repeated states"] = np.repeat(noise[:, ::4], 4, axis=1)
    for name, traces in kinds.items():
        yield f"effective size over ArviZ's, for {name}", *compared(traces)
