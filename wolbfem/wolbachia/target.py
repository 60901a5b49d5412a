"""The outcome that a plan is asked to reach."""

from dataclasses import dataclass

import numpy as np

from wolbfem.core.control.risk import successes_needed
from wolbfem.support.arrays import Array


@dataclass(frozen=True)
class Target:
    """The mean infected share at the horizon is to reach `share`."""

    share: float
    chance: float | None = None  # the part of the runs that must reach it; or None, for their mean to
    fresh_draws: int = 0  # how many tell that chance under uncertainty

    def assured(self, shares: Array) -> float:
        """From each run's share, give the one that is compared with the target."""
        if self.chance is None:
            return float(shares.mean())
        return float(np.sort(shares)[-successes_needed(self.chance, len(shares))])
