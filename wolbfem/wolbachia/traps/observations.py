"""The collections from the traps, and which of them come from the same trap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.support.arrays import Array, Indices

_MOST_PERIODS = 52  # of the fit, and of the forecast: more dates than this are pooled, or a graph would be all noise


@dataclass(frozen=True)
class Observations:
    """One entry for each collection, in the order of time."""

    points: Array  # (collections, 3)
    rows: Indices  # of the table, as a spreadsheet numbers them
    times: Array
    tested: Indices
    infected: Indices
    trap_of_row: Indices  # traps are numbered as they first appear, so later rows change no earlier number
    trap_names: tuple[str, ...]
    trap_points: Array  # (traps, 3)

    def first(self, count: int) -> "Observations":
        rows, traps = slice(count), slice(self.trap_of_row[:count].max() + 1)
        return Observations(
            self.points[rows],
            self.rows[rows],
            self.times[rows],
            self.tested[rows],
            self.infected[rows],
            self.trap_of_row[rows],
            self.trap_names[traps],
            self.trap_points[traps],
        )


def observations_of(
    points: Array, rows: Indices, times: Array, names: Sequence[str], tested: Indices, infected: Indices, nearby: float
) -> Observations:
    """Order a table's collections, leave out the empty ones, and tell the traps apart.

    A name is one trap while it stays `nearby` its first place. Farther off it is another, since
    what lasts is the place's difference from the model.
    """
    order = np.lexsort((infected, tested, np.array(names), *points.T, times))  # the file's order must not count
    order = order[tested[order] > 0]
    trap_names: list[str] = []
    trap_points: list[Array] = []
    namesakes: dict[str, list[int]] = {}
    trap_of_row = np.empty(len(order), dtype=np.int64)
    for position, row in enumerate(order):
        point, known = points[row], namesakes.setdefault(names[row], [])
        trap = next((trap for trap in known if np.linalg.norm(trap_points[trap] - point) <= nearby), None)
        if trap is None:
            trap = len(trap_names)
            known.append(trap)
            trap_names.append(names[row])
            trap_points.append(point)
        trap_of_row[position] = trap
    by_row = (points[order], rows[order], times[order], tested[order], infected[order], trap_of_row)
    return Observations(*by_row, tuple(trap_names), np.array(trap_points))


def periods(times: Array, fitted_count: int) -> Indices:
    """Give the number of each row's period. No period holds both fitted and later rows."""
    numbers = np.zeros(len(times), dtype=np.int64)
    for rows in (slice(fitted_count), slice(fitted_count, None)):
        dates, number = np.unique(times[rows], return_inverse=True)
        if len(dates) > _MOST_PERIODS:
            edges = np.linspace(dates[0], dates[-1], _MOST_PERIODS // 2 + 1)[1:-1]
            number = np.unique(np.searchsorted(edges, times[rows]), return_inverse=True)[1]
        numbers[rows] = number + (numbers.max() + 1 if rows.start else 0)
    return numbers
