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
        self._dimension = dimension
        lines = [_without_repeats(np.asarray(line, dtype=float)) for line in lines]
        lines = [line + scale * _OFFSET for line in _with_free_ends_extended(lines, scale * _OVERSHOOT)]
        segments = [np.stack([line[:-1], line[1:]], axis=1) for line in lines]
        self._segments = np.concatenate([np.empty((0, 2, 2)), *segments])
        self._line_of_segment = np.repeat(np.arange(len(lines)), [len(part) for part in segments])

    def near(self, x: Array, reach: float) -> Indices:
        """Give the numbers of the points of `x`, of shape (n, 3), that may be within `reach` of a line."""
        return np.unique(self._close_pairs(x[:, :2], reach)[0])

    def crossings(self, starts: Array, ends: Array) -> Crossings:
        """Find where the edges between these points, of shape (n, 3), cross. A crossing at a joint counts once."""
        longest = float(np.linalg.norm((ends - starts)[:, :2], axis=1).max(initial=0))
        edge, segment = self._close_pairs((starts + ends)[:, :2] / 2, longest / 2)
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

    def _close_pairs(self, points: Array, reach: float) -> tuple[Indices, Indices]:
        """Pair the numbers of points with those of the segments that may be within `reach` of them."""
        from scipy.spatial import cKDTree

        if not len(points) or reach == 0:
            return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
        samples, segment = _sampled(self._segments, points.min(axis=0) - reach, points.max(axis=0) + reach, reach)
        tree, radius = cKDTree(samples), 1.5 * reach  # no place on a segment is over half a reach from a sample
        nearby = np.flatnonzero(np.isfinite(tree.query(points, distance_upper_bound=radius)[0]))
        pairs = cKDTree(points[nearby]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        return np.divmod(np.unique(nearby[pairs["i"]] * len(self._segments) + segment[pairs["j"]]), len(self._segments))


def _sampled(segments: Array, low: Array, high: Array, spacing: float) -> tuple[Array, Indices]:
    """Give points along the segments' parts within a box, at most `spacing` apart, and the segment of each."""
    tail, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        to_low, to_high = (low - tail) / along, (high - tail) / along
    first, last = np.fmin(to_low, to_high).max(axis=1).clip(0, 2), np.fmax(to_low, to_high).min(axis=1).clip(-1, 1)
    counts = np.where(last >= first, 1 + (last - first) * np.linalg.norm(along, axis=1) // spacing, 0).astype(np.int64)
    segment = np.repeat(np.arange(len(segments)), counts)
    share = (np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment] + 0.5) / counts[segment]
    return tail[segment] + (first[segment] + share * (last - first)[segment])[:, None] * along[segment], segment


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
