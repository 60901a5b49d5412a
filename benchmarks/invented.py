"""Invented towns and their traps. The reduced model is solved here by finite differences, apart from wolbfem."""

import csv
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit, logit, ndtri

from wolbfem.support.arrays import Array

Field = Callable[[Array], Array]  # of positions with the shape (axes, ...)
_WAVES = 1000  # in a patchy field: their sum is as good as Gaussian
_RELEASE_STEPS = 200  # of the midpoint rule
_LONGEST_STEP, _STABLE = 0.5, 0.4  # in days; and of h²/D over the axes


@dataclass(frozen=True)
class Town:
    """In metres and days."""

    size: tuple[float, ...]
    cell: float
    diffusion: float | Field = 100.0
    capacity: float | Field = 0.02
    death_rate: float = 0.06
    death_ratio: float = 1.3
    fecundity_cost: float = 0.1
    incompatibility: float = 0.9

    @property
    def axes(self) -> list[Array]:
        return [np.linspace(0, side, round(side / self.cell) + 1) for side in self.size]

    def shares(self, releases: Mapping[float, Field], times: Sequence[float]) -> Array:
        """On the grid at each time, before any release at it."""
        x = np.array(np.meshgrid(*self.axes, indexing="ij"))
        capacity = self.capacity(x) if callable(self.capacity) else self.capacity + 0 * x[0]
        on_faces = [self._diffusion_between(x, axis) for axis in range(len(self.size))]

        def diffused(field: Array) -> Array:
            """Give div(D grad field). The flux beyond a wall mirrors that before it."""
            total = np.zeros_like(field)
            for axis, diffusion in enumerate(on_faces):
                flux = diffusion * np.diff(field, axis=axis) / self.cell**2
                total += np.diff(flux, axis=axis, prepend=-flux.take([0], axis), append=-flux.take([-1], axis))
            return total

        curvature = diffused(capacity) / capacity

        def rate(p: Array) -> Array:
            births = self.death_rate * (1 + (self.death_ratio - 1) * p) - curvature
            extra_deaths = (self.death_ratio - 1) * self.death_rate * p * (1 - p)
            return diffused(capacity * p) / capacity - p * curvature + self._gain(p) * births - extra_deaths

        longest = min(_LONGEST_STEP, _STABLE * self.cell**2 / max(map(np.max, on_faces)) / len(self.size))
        p, now, seen = 0 * capacity, 0.0, {}
        for event in sorted({*releases, *times}):
            p = seen[event] = _integrated(rate, p, event - now, math.ceil((event - now) / longest))
            if event in releases:
                added = releases[event](x) / capacity
                p = _integrated(lambda p, added=added: added * (1 - p - self._gain(p)), p, 1.0, _RELEASE_STEPS)  # type: ignore[misc]
            now = event
        return np.array([seen[time] for time in times])

    def at_traps(self, releases: Mapping[float, Field], times: Sequence[float], traps: Array) -> Array:
        """With the shape (times, traps)."""
        return np.array([RegularGridInterpolator(self.axes, p)(traps) for p in self.shares(releases, times)]).clip(0, 1)

    def _diffusion_between(self, x: Array, axis: int) -> Array:
        """Give D half way between neighbours along an axis."""
        midpoints = np.delete(x, 0, axis + 1) - np.diff(x, axis=axis + 1) / 2
        return self.diffusion(midpoints) if callable(self.diffusion) else self.diffusion + 0 * midpoints[0]

    def _gain(self, p: Array) -> Array:
        """The infected share of the young, less that of their parents."""
        infected = (1 - self.fecundity_cost) * p
        return infected / (infected + (1 - p) * (1 - self.incompatibility * p)) - p


@dataclass(frozen=True)
class Noise:
    field_size: float
    field_length: float
    trap_size: float
    overdispersion: float
    floor: float = 0.002

    def applied(self, shares: Array, traps: Array, random: np.random.Generator) -> Array:
        """Each collection's own share."""
        distances = np.linalg.norm(traps[:, None] - traps, axis=-1)
        covariance = self.field_size**2 * np.exp(-(distances**2) / (2 * self.field_length**2))
        effects = np.linalg.cholesky(covariance + self.trap_size**2 * np.eye(len(traps))) @ random.normal(
            size=len(traps)
        )
        expected = expit(logit(shares.clip(self.floor, 1 - self.floor)) + effects)
        concentration = 1 / self.overdispersion - 1
        return np.asarray(random.beta(concentration * expected, concentration * (1 - expected)))


def drawn(ranges: Mapping[str, Sequence[float]], random: np.random.Generator) -> dict[str, Any]:
    """From log-normal distributions with these 5% and 95% points."""
    return {
        name: float(np.sqrt(low * high) * (high / low) ** (random.normal() / 2 / ndtri(0.95)))
        for name, (low, high) in ranges.items()
    }


def patchy(middle: float, factor: float, length: float, dimension: int, random: np.random.Generator) -> Field:
    """Draw a log-normal field with the 5% and 95% points middle/factor and middle·factor.

    Its logarithm is a sum of random waves, which has the correlation exp(−r²/(2·length²)).
    """
    waves, phases = random.normal(size=(_WAVES, dimension)) / length, random.uniform(0, 2 * np.pi, _WAVES)

    def field(x: Array) -> Array:
        standard = np.cos(np.moveaxis(x[:dimension], 0, -1) @ waves.T + phases).sum(axis=-1) * math.sqrt(2 / _WAVES)
        return np.asarray(middle * factor ** (standard / ndtri(0.95)))

    return field


def collections(
    shares: Array, times: Sequence[float], traps: Array, catch: float, random: np.random.Generator
) -> list[dict[str, Any]]:
    """`catch` is the mean number tested."""
    tested = random.poisson(catch, shares.shape)
    infected = random.binomial(tested, shares)
    return [
        {"day": times[i], "trap": f"T{j}", **dict(zip("xy", traps[j], strict=False))}
        | {"tested": tested[i, j], "infected": infected[i, j]}
        for i, j in np.ndindex(shares.shape)
    ]


def write_table(path: Path, rows: Iterable[Mapping[str, Any]]) -> Path:
    rows = list(rows)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    return path


def _integrated(rate: Callable[[Array], Array], p: Array, length: float, steps: int) -> Array:
    for _ in range(steps):
        p = p + length / steps * rate(p + length / steps / 2 * rate(p))
    return p
