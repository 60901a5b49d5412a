"""Where the edges of a mesh cross lines in the x-y plane."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wolbfem.support.arrays import Array, Indices

# Users draw lines through nodes. All lines are moved by this share of the largest coordinate, which is well above
# rounding and in no direction that a mesh favours, so that every node lies on one side.
_OFFSET = 1e-8 * np.array([0.8253356, 0.5646425])
_OVERSHOOT = 1e-6  # of the largest coordinate: a line that ends on a wall still reaches it after that move
_TILE = 2.0  # the side of the tiles that sift edges, in units of the longest edge


class Crossings(NamedTuple):
    edge: Indices
    line: Indices
    fraction: Array  # of the way from the edge's start to its end
    normal: Array  # (crossings, 3): the line's unit normal, towards the edge's end
    width: Array  # of the edge, along that normal
    length: Array  # of the edge


class Lines:
    """Polylines, each of shape (k, 2), on a mesh of this dimension whose coordinates are as large as `scale`."""

    def __init__(self, lines: Sequence[Array], dimension: int, scale: float) -> None:
        import shapely

        self._dimension = dimension
        lines = [_without_repeats(np.asarray(line, dtype=float)) for line in lines]
        lines = [line + scale * _OFFSET for line in _with_free_ends_extended(lines, scale * _OVERSHOOT)]
        segments = [np.stack([line[:-1], line[1:]], axis=1) for line in lines]
        self._segments = np.concatenate([np.empty((0, 2, 2)), *segments])
        self._line_of_segment = np.repeat(np.arange(len(lines)), [len(part) for part in segments])
        self._tree = shapely.STRtree(shapely.linestrings(self._segments))

    def near(self, x: Array, reach: float) -> Indices:
        """The points of `x`, of shape (n, 3), that may be within `reach` of a line."""
        import shapely

        if not len(x) or reach == 0:
            return np.empty(0, dtype=np.int64)
        side = _TILE * reach
        column, row = ((x[:, :2] - x[:, :2].min(axis=0)) // side).astype(np.int64).T
        _, first, tile = np.unique(column * (row.max() + 1) + row, return_index=True, return_inverse=True)
        corners = x[:, :2].min(axis=0) + side * np.column_stack([column[first], row[first]])
        boxes = shapely.box(*(corners - reach).T, *(corners + side + reach).T)
        return np.flatnonzero(np.isin(tile, self._tree.query(boxes, predicate="intersects")[0]))

    def crossings(self, starts: Array, ends: Array) -> Crossings:
        """Of the edges between these points, of shape (n, 3). A crossing at a line's joint counts once."""
        import shapely

        longest = float(np.linalg.norm((ends - starts)[:, :2], axis=1).max(initial=0))
        nearby = self.near(starts, longest)
        edge, segment = self._tree.query(shapely.box(*starts[nearby, :2].T, *ends[nearby, :2].T))
        edge = nearby[edge]

        start, end = starts[edge, :2], ends[edge, :2]
        tail, head = self._segments[segment, 0], self._segments[segment, 1]
        start_side, end_side = _side(start, tail, head), _side(end, tail, head)
        parts_edge = (start_side > 0) != (end_side > 0)
        parts_segment = (_side(tail, start, end) > 0) != (_side(head, start, end) > 0)
        cross = parts_edge & parts_segment
        edge, segment, start_side, end_side = edge[cross], segment[cross], start_side[cross], end_side[cross]

        along = ends[edge] - starts[edge]
        if self._dimension == 1:
            normal = along  # the line is only a point here, whatever its angle
        else:
            dx, dy = (head - tail)[cross].T
            normal = np.column_stack([-dy, dx, np.zeros(len(edge))]) * np.sign(end_side - start_side)[:, None]
        normal = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        fraction = start_side / (start_side - end_side)
        width, length = np.abs((along * normal).sum(axis=1)), np.linalg.norm(along, axis=1)
        return Crossings(edge, self._line_of_segment[segment], fraction, normal, width, length)


def _side(point: Array, tail: Array, head: Array) -> Array:
    """Positive to the left of the line from `tail` to `head`, and proportional to the distance from it."""
    along, to_point = head - tail, point - tail
    return np.asarray(along[:, 0] * to_point[:, 1] - along[:, 1] * to_point[:, 0])


def _without_repeats(line: Array) -> Array:
    moves = np.diff(line, axis=0, prepend=np.nan) != 0
    return line[moves.any(axis=1)]


def _with_free_ends_extended(lines: Sequence[Array], length: float) -> list[Array]:
    """Ends that meet stay as they are: an edge through their overlap would cross twice."""
    meetings = Counter(tuple(line[end]) for line in lines if len(line) > 1 for end in (0, -1))
    extended = [line.copy() for line in lines]
    for line in extended:
        for end, previous in ((0, 1), (-1, -2)):
            if len(line) > 1 and meetings[tuple(line[end])] == 1:
                outward = line[end] - line[previous]
                line[end] += length * outward / np.linalg.norm(outward)
    return extended
