"""A short walk through each round's stops: nearest neighbours first, then shortened by 2-opt."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from wolbfem.support.arrays import Array

Row = dict[str, Any]
_METRES_IN_A_DEGREE = 111_195.0  # on a sphere of the Earth's mean radius
_NEIGHBOURS = 8  # on a grid, the stops around one; 2-opt seldom gains from farther ones
_LEAST_GAIN = 1e-3  # metres: rounding must not make a move seem to gain


def in_walking_order(points: list[Row]) -> list[Row]:
    """Sort the table of points into rounds, each in the order of its walk and with its stops numbered from 1."""
    if all("stop" in row for row in points):
        return points
    ordered = []
    for rows in by_round(points):
        ordered += [{"stop": number} | rows[i] for number, i in enumerate(short_path(in_metres(rows)), 1)]
    return ordered


def by_round(points: list[Row]) -> Iterator[list[Row]]:
    """Yield the stops of each team on each date."""

    def round_of(row: Row) -> tuple[float, int]:
        return row["day"], row.get("team", 0)

    for _, rows in itertools.groupby(sorted(points, key=round_of), round_of):
        yield list(rows)


def in_metres(rows: list[Row]) -> Array:
    """East and north of the first point. Good to about half a percent across a town."""
    longitude, latitude = np.array([(row["longitude"], row["latitude"]) for row in rows]).T
    east = ((longitude - longitude[0] + 180) % 360 - 180) * math.cos(math.radians(latitude.mean()))
    return _METRES_IN_A_DEGREE * np.column_stack([east, latitude - latitude[0]])


def path_length(places: Array) -> float:
    return float(np.linalg.norm(np.diff(places, axis=0), axis=1).sum())


def short_path(places: Array) -> list[int]:
    """An order in which to visit places of shape (n, 2), in straight lines and without returning."""
    from scipy.spatial import cKDTree

    if len(places) < 3:
        return list(range(len(places)))
    neighbours = cKDTree(places).query(places, min(_NEIGHBOURS + 1, len(places)))[1].tolist()
    return _two_opt(places, _nearest_neighbour_path(places, neighbours), neighbours)


def _nearest_neighbour_path(places: Array, neighbours: list[list[int]]) -> list[int]:
    is_left = np.ones(len(places), dtype=bool)
    path = [int(np.linalg.norm(places - places.mean(axis=0), axis=1).argmax())]  # from the edge inwards
    while len(path) < len(places):
        here = path[-1]
        is_left[here] = False
        nearest = next((other for other in neighbours[here] if is_left[other]), None)
        if nearest is None:
            left = np.flatnonzero(is_left)
            nearest = int(left[((places[left] - places[here]) ** 2).sum(axis=1).argmin()])
        path.append(nearest)
    return path


def _two_opt(places: Array, start: list[int], neighbours: list[list[int]]) -> list[int]:
    """Reverses a stretch of the path wherever that shortens it.

    Both ends are joined to an outside point that is no distance from any place, so that they can move too.
    """
    coordinates, outside = places.tolist(), len(places)
    path = np.array([outside, *start, outside])
    position = np.zeros(outside + 1, dtype=np.int64)
    position[start] = np.arange(1, outside + 1)

    def distance(a: int, b: int) -> float:
        return 0.0 if a == outside or b == outside else math.dist(coordinates[a], coordinates[b])

    def improve_at(a: int) -> tuple[int, ...]:
        """Replaces the legs a–b and c–d by a–c and b–d. Returns the places whose legs changed."""
        here = position.item(a)
        for direction in (1, -1):
            b = path.item(here + direction)
            old_leg = distance(a, b)
            for c in neighbours[a]:
                gain = old_leg - distance(a, c)
                if gain <= _LEAST_GAIN:
                    break
                there = position.item(c)
                d = path.item(there + direction)
                if c != a and gain + distance(c, d) - distance(b, d) > _LEAST_GAIN:
                    low, high = sorted((here, there))
                    stretch = slice(low + 1, high + 1) if direction == 1 else slice(low, high)
                    path[stretch] = path[stretch][::-1].copy()
                    position[path[stretch]] = np.arange(stretch.start, stretch.stop)
                    return a, b, c, d
        return ()

    waiting = deque(start)
    while waiting:
        waiting.extend(place for place in improve_at(waiting.popleft()) if place != outside)
    return list(path[1:-1].tolist())
