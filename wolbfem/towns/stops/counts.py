"""Whole numbers near given amounts, within limits. Both have the shape (dates, points), and are in containers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from wolbfem.support.arrays import Array, Indices, Mask

_DIGITS = 6  # that amounts keep, so that ties fall the same way on any number of ranks
_SPILL_ROUNDS, _SPILL_NEIGHBOURS = 30, 4  # an excess moves about a point outward each round, to the four beside it


@dataclass(frozen=True)
class CountLimits:
    """The most containers and stops that a plan may have. Each limit is a whole number, or infinite."""

    total: float
    by_date: Array
    by_point: Array  # (dates, points)
    stops: float = math.inf  # on one date

    @classmethod
    def of(
        cls, container: int, budget: float, date_caps: Array, point_caps: Array, stops: float = math.inf
    ) -> "CountLimits":
        total, by_date, by_point = (
            np.floor(np.round(np.divide(limit, container), _DIGITS)) for limit in (budget, date_caps, point_caps)
        )
        return cls(float(total), by_date, by_point, stops)


def date_totals(amounts: Array, limits: CountLimits, room: Array) -> Indices:
    """Give what each date releases, within the `room` at its points. The running total follows that of the amounts."""
    by_date = amounts.sum(axis=1).round(_DIGITS)
    total = min(math.floor(round(by_date.sum(), _DIGITS) + 0.5), limits.total)
    return apportioned(int(total), by_date, np.where(by_date > 0, np.minimum(limits.by_date, room), 0))


def whole_counts(
    amounts: Array, totals: Indices, caps: Array, places: Array, least_stop: int = 1, most_stops: float = math.inf
) -> Indices:
    """Round the amounts date by date, and carry what that adds or leaves out at a point to the next date.

    The `caps` have the shape of the amounts. Few stops get less than `least_stop`. A date falls short of its total
    if `most_stops` cannot hold that.
    """
    counts, carried = np.zeros(amounts.shape, dtype=np.int64), np.zeros(len(places))
    for date in np.flatnonzero(totals):
        own = _spilled(amounts[date].round(_DIGITS), caps[date], places)
        wanted, is_used = np.where(own > 0, own + carried, 0), own > 0
        if least_stop > 1:
            wanted = _gathered(wanted, is_used & (wanted < least_stop) & (caps[date] >= least_stop), least_stop)
            is_used = wanted > 0
        counts[date] = apportioned(int(totals[date]), wanted, _narrowest(caps[date], totals[date], is_used, own > 0))
        if np.count_nonzero(counts[date]) > most_stops:
            counts[date] = _at_fewer_stops(int(totals[date]), wanted, caps[date], places, int(most_stops))
        carried += own - counts[date]
    return counts


def apportioned(total: int, wanted: Array, caps: Array) -> Indices:
    """Give whole numbers within the caps that have this total, or as much of it as fits.

    The row is halved again and again, and each part's number is split between its halves as nearly as can be. So the
    error over any run of entries stays about 1, and what one entry cannot take goes to those near it.
    """
    counts, usable = np.zeros(len(wanted), dtype=np.int64), np.flatnonzero(caps)
    wanted_before = np.append(0, wanted[usable]).cumsum()
    room_before = np.append(0, np.minimum(caps[usable], total)).cumsum()
    start, end, count = np.array([0]), np.array([len(usable)]), np.array([min(total, room_before[-1])])
    while count.any():
        is_single = end - start == 1
        counts[usable[start[is_single]]] = count[is_single]
        is_left = ~is_single & (count > 0)
        start, end, count = start[is_left], end[is_left], count[is_left]

        middle = (start + end) // 2
        lead = 2 * wanted_before[middle] - wanted_before[start] - wanted_before[end]  # of the first half on the second
        first = np.floor((count + lead.round(_DIGITS)) / 2 + 0.5).clip(0, count)
        first = first.clip(count - (room_before[end] - room_before[middle]), room_before[middle] - room_before[start])
        start, end, count = np.append(start, middle), np.append(middle, end), np.append(first, count - first)
    return counts


def usual_stop(amounts: Array | Indices) -> float:
    """Give the size of a container's stop, on average over the containers."""
    return round(float(np.square(amounts).sum() / max(amounts.sum(), 1)), _DIGITS)


def _gathered(wanted: Array, is_thin: Mask, least_stop: int) -> Array:
    """Gather what a thinly served area wants at a few of its points that each get the least stop."""
    stops = apportioned(round(wanted[is_thin].sum().clip(0) / least_stop), wanted / least_stop, is_thin.astype(float))
    return np.where(is_thin, least_stop * stops, wanted)


def _at_fewer_stops(total: int, wanted: Array, caps: Array, places: Array, stops: int) -> Indices:
    """Choose so many stops, evenly through what is wanted, and let each take what is wanted nearest to it."""
    wanted, is_wanted = wanted.clip(0), wanted > 0
    has_room = (caps > 0) & (caps >= min(math.ceil(total / stops), np.median(caps[is_wanted])))
    wanted = _moved_to(np.flatnonzero(has_room), wanted, places)
    most = _narrowest(has_room.astype(float), stops, wanted > 0)
    is_stop = apportioned(stops, wanted * stops / wanted.sum(), most) > 0
    wanted = _spilled(_moved_to(np.flatnonzero(is_stop), wanted, places), caps * is_stop, places)
    return apportioned(total, wanted, caps * is_stop)


def _moved_to(points: Indices, amounts: Array, places: Array) -> Array:
    """Move each amount to the nearest of these points."""
    return np.bincount(points[cKDTree(places[points]).query(places)[1]], amounts, len(places))


def _narrowest(caps: Array, total: int, *choices: Mask) -> Array:
    """Give the caps on the first choice of points that has room for the total, or else on all."""
    for is_chosen in choices:
        if caps[is_chosen].sum() >= total:
            return np.where(is_chosen, caps, 0)
    return caps


def _spilled(amounts: Array, caps: Array, places: Array) -> Array:
    """Pass what is above a point's cap to the nearest points with room."""
    for _ in range(_SPILL_ROUNDS):
        over, under = np.flatnonzero(amounts > caps), np.flatnonzero(amounts < caps)
        if not (len(over) and len(under)):
            break
        count = min(_SPILL_NEIGHBOURS, len(under))
        _, nearest = cKDTree(places[under], balanced_tree=False).query(places[over], range(1, count + 1))
        spill = np.bincount(under[nearest].ravel(), np.repeat((amounts - caps)[over] / count, count), len(amounts))
        amounts = np.minimum(amounts, caps) + spill
    return np.minimum(amounts, caps)
