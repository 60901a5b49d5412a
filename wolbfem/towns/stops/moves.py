"""The changes that a rounded plan allows, ranked by the gradient and by the effort that they cost the teams."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.towns.stops.counts import CountLimits, usual_stop

Stop = tuple[int, int]  # a date and a point
Move = tuple[Stop | None, Stop | None]  # from, and to; None is the stock

# What a team's effort is worth, in units of what one move's containers gain: a stop, a point that any date uses, and a
# stop with no other beside it. They settle near-ties, and together cost about a percent of the stock's effect.
_STOP_COST, _POINT_COST, _LONE_STOP_COST = 0.03, 0.05, 0.03
_PARTS_OF_A_STOP = 4  # small containers move several at a time: about this part of a usual stop


@dataclass(frozen=True)
class Moves:
    """What may be changed in a plan, and what that does to the teams' effort."""

    limits: CountLimits
    neighbours: Indices  # as `ReleasePoints` has them
    size: int  # the containers in one move

    @classmethod
    def around(cls, counts: Indices, limits: CountLimits, neighbours: Indices) -> "Moves":
        return cls(limits, neighbours, max(1, int(usual_stop(counts)) // _PARTS_OF_A_STOP))

    def effort(self, counts: Indices) -> float:
        stops, points = np.count_nonzero(counts), np.count_nonzero(counts.any(axis=0))
        lone_stops = np.count_nonzero(counts * self._is_alone(counts))
        return float(_STOP_COST * stops + _POINT_COST * points + _LONE_STOP_COST * lone_stops)

    def worth(self, counts: Indices, slope: Array) -> float:
        """Tell by how much one move's containers lower J, on average over those that are placed."""
        return float(self.size * (np.abs(slope) * counts).sum() / max(int(counts.sum()), 1))

    def gains(self, counts: Indices, slope: Array) -> tuple[Array, Array]:
        """Give the gain from adding a container at each stop, and from taking one away, or −∞ if it is not allowed."""
        is_stop = counts > 0
        is_only_date = is_stop.sum(axis=0) - is_stop == 0
        effort = _STOP_COST + _POINT_COST * is_only_date + _LONE_STOP_COST * self._is_alone(counts)
        effort *= self.worth(counts, slope) / self.size
        adding = np.where(counts < self.limits.by_point, -slope - effort * ~is_stop, -np.inf)
        taking = np.where(is_stop, slope + effort * (counts <= self.size), -np.inf)
        return adding, taking

    def best(self, counts: Indices, adding: Array, taking: Array) -> Iterator[Move]:
        """Yield the moves that promise a gain, the best first. They are apart, so that their effects roughly add up."""
        adding, taking = _with_spare_column(adding), _with_spare_column(taking)
        room, dates = self.limits.by_date - counts.sum(axis=1), np.arange(len(counts))
        while True:
            targets, sources = adding.argmax(axis=1), taking.argmax(axis=1)  # for each date
            added, taken = adding[dates, targets], taking[dates, sources]
            source_dates = np.where(room >= self.size, taken.argmax(), dates)
            gains = added + taken[source_dates]
            date = int(gains.argmax())
            if gains[date] <= 0:
                return
            source_date = int(source_dates[date])
            source, target = (source_date, int(sources[source_date])), (date, int(targets[date]))
            room[date] -= self.size * (source_date != date)
            self._rule_out_around(target, adding)
            self._rule_out_around(source, taking)
            yield source, target

    def best_additions(self, counts: Indices, adding: Array) -> Iterator[Move]:
        is_full = np.count_nonzero(counts, axis=1, keepdims=True) >= self.limits.stops
        adding = _with_spare_column(np.where(is_full & (counts == 0), -np.inf, adding))
        room = self.limits.by_date - counts.sum(axis=1)
        adding[room <= 0] = -np.inf
        while target := _best_stop(adding):
            room[target[0]] -= self.size
            adding[room <= 0] = -np.inf
            self._rule_out_around(target, adding)
            yield None, target

    def best_removals(self, taking: Array) -> Iterator[Move]:
        taking = _with_spare_column(taking)
        while source := _best_stop(taking):
            self._rule_out_around(source, taking)
            yield source, None

    def applied(self, counts: Indices, moves: Iterable[Move]) -> Indices:
        """Make the moves. Each takes as many containers as its source has and the limits allow, up to `size`.

        On a date that has all the stops it may, a new one can only take the place of another.
        """
        counts, room = counts.copy(), self.limits.by_date - counts.sum(axis=1)
        for source, target in moves:
            moved = min(self.size, counts[source]) if source else self.size
            if target:
                date, space = target[0], self.limits.by_point[target] - counts[target]
                keeps_date = source and source[0] == date
                moved = min(moved, space, math.inf if keeps_date else room[date])
                if not counts[target] and np.count_nonzero(counts[date]) >= self.limits.stops:
                    moved = counts[source] if keeps_date and counts[source] <= space else 0
                counts[target] += int(moved)
                room[date] -= moved
            if source:
                counts[source] -= int(moved)
                room[source[0]] += moved
        return counts

    def _rule_out_around(self, stop: Stop, gains: Array) -> None:
        date, point = stop
        gains[:, point] = gains[date, self.neighbours[point]] = -np.inf

    def _is_alone(self, counts: Indices) -> Mask:
        """Tell for each stop whether no neighbour is a stop on that date."""
        dates, points = np.nonzero(counts)
        is_alone = np.ones((len(counts), len(self.neighbours) + 1), dtype=bool)
        is_alone[dates[:, None], self.neighbours[points]] = False
        return is_alone[:, :-1]


def _with_spare_column(gains: Array) -> Array:
    """Add a column for the gaps among the neighbours to point at."""
    return np.pad(gains, ((0, 0), (0, 1)), constant_values=-np.inf)


def _best_stop(gains: Array) -> Stop | None:
    date, point = divmod(int(gains.argmax()), gains.shape[1])
    return (date, point) if gains[date, point] > -np.inf else None
