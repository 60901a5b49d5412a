"""An effect for each date, which all traps share, joined to the lasting effects of the traps.

Weather, or a brood that emerges, moves all of a date's catches together. Taken as independent, they would count as
strong evidence on the share's course in time. A vector of effects holds those of the traps, then those of the dates.
"""

from dataclasses import dataclass

import numpy as np

from wolbfem.support.arrays import Array, Indices
from wolbfem.wolbachia.traps.effects import Conditioned, Covariance


class Design:
    """The trap and the date of each collection."""

    def __init__(self, trap_of_row: Indices, date_of_row: Indices) -> None:
        self.trap_of_row, self.date_of_row = trap_of_row, date_of_row
        self.traps, self.dates = int(trap_of_row.max()) + 1, int(date_of_row.max()) + 1
        self._cell_of_row = trap_of_row * self.dates + date_of_row

    def at_rows(self, effects: Array) -> Array:
        """Give each collection's sum of its two effects, which lie along the last axis."""
        of_traps, of_dates = effects[..., : self.traps], effects[..., self.traps :]
        return np.asarray(of_traps.take(self.trap_of_row, axis=-1) + of_dates.take(self.date_of_row, axis=-1))

    def summed(self, by_row: Array) -> Array:
        """Sum the collections' values over those of each effect."""
        return np.concatenate([np.bincount(self.trap_of_row, by_row), np.bincount(self.date_of_row, by_row)])

    def table(self, by_row: Array) -> Array:
        """Sum the collections' values by trap and date, to the shape (traps, dates)."""
        sums = np.bincount(self._cell_of_row, by_row, self.traps * self.dates)
        return np.asarray(sums.reshape(self.traps, self.dates), dtype=float)


@dataclass(frozen=True)
class JointCovariance:
    of_traps: Covariance
    date_variance: float

    def times(self, vector: Array) -> Array:
        traps = len(self.of_traps.own_variance)
        return np.concatenate([self.of_traps.times(vector[:traps]), self.date_variance * vector[traps:]])


class JointConditioned:
    """The like of `Conditioned` for a table of curvatures by trap and date, with a Schur complement for the dates.

    The sum of an effect's curvatures is raised to `least` times its own precision.
    """

    def __init__(self, covariance: JointCovariance, table: Array, least: float = 0.0) -> None:
        of_traps, self._variance = covariance.of_traps, covariance.date_variance
        self._traps = Conditioned(of_traps, np.maximum(table.sum(axis=1), least / of_traps.own_variance))
        self._coupling = self._traps.solve(table)
        self._response = of_traps.times(self._coupling)  # how far each trap's effect falls as a date's rises
        diagonal = 1 + np.maximum(self._variance * table.sum(axis=0), least)
        self._schur = np.diag(diagonal) - self._variance * table.T @ self._response

    def solve(self, right: Array) -> Array:
        """Multiply (I + HC)⁻¹ by a vector."""
        of_traps, of_dates = right[: len(self._response)], right[len(self._response) :]
        at_dates = np.linalg.solve(self._schur, of_dates - of_traps @ self._response)
        return np.concatenate([self._traps.solve(of_traps) - self._variance * (self._coupling @ at_dates), at_dates])

    def log_determinant(self) -> float:
        """Give the logarithm of the determinant of I + HC."""
        return self._traps.log_determinant() + float(np.linalg.slogdet(self._schur)[1])

    def variances(self) -> Array:
        """Give the variance of the sum of a trap's effect and a date's, with the shape (traps, dates)."""
        of_dates = self._variance * np.linalg.inv(self._schur)
        between = -self._response @ of_dates
        of_traps = self._traps.variances() - (between * self._response).sum(axis=1)
        return np.asarray(of_traps[:, None] + 2 * between + np.diag(of_dates))

    def deviations(self, count: int, random: np.random.Generator) -> Array:
        """Draw the effects about their mean, with the shape (count, effects)."""
        root = np.linalg.cholesky(self._variance * np.linalg.inv(self._schur))
        of_dates = random.standard_normal((count, len(root))) @ root.T
        return np.hstack([self._traps.deviations(count, random) - of_dates @ self._response.T, of_dates])
