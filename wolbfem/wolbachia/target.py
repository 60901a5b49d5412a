"""The outcome that a plan is asked to reach."""

from dataclasses import dataclass

import numpy as np

from wolbfem.core.control.risk import successes_needed
from wolbfem.support.arrays import Array

USUAL_CHANCE = 0.9  # under uncertainty: a failed campaign costs all its stock, and 256 draws can still tell this well


@dataclass(frozen=True)
class Target:
    """The mean infected share at the horizon is to reach `share`, in the whole domain or in each of some areas."""

    share: float
    chance: float | None = None  # the part of the runs that must reach it; or None, for their mean to
    fresh_draws: int = 0  # how many tell that chance under uncertainty

    def assured(self, shares: Array) -> float:
        """From the shares, (runs, areas), give the one that is compared with the target: that of the worst area."""
        if self.chance is None:
            return float(shares.mean(axis=0).min())
        return float(np.sort(shares, axis=0)[-successes_needed(self.chance, len(shares))].min())


def least_chance(shares: Array, target: float) -> float:
    """From the shares, (runs, areas), give the part of the runs that reach the target in the area where it is least."""
    return float(np.mean(shares >= target, axis=0).min())
