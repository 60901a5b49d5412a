"""The exact overlaps of triangles with the squares of a grid. Lengths are in units of the grid's spacing."""

from typing import NamedTuple

import numpy as np

from wolbfem.support.arrays import Array, Indices, Mask

_PAIRS_AT_ONCE = 50_000  # of a triangle and a square: their working arrays then take some tens of MB
_LEAST_AREA = 1e-7  # less is rounding error, where an edge runs along a side


class Overlaps(NamedTuple):
    triangle: Indices
    square: Indices  # (overlaps, 2): its lower left corner
    area: Array
    centroid: Array  # (overlaps, 2)
    weights: Array  # (overlaps, 3): the barycentric coordinates of the centroid
    has_centre: Mask  # of the square

    def selected(self, which: Mask) -> "Overlaps":
        return Overlaps._make(column[which] for column in self)


def overlaps_with_grid(triangles: Array) -> Overlaps:
    """`triangles` has the shape (triangles, 3, 2)."""
    low = np.floor(triangles.min(axis=1)).astype(np.int64)
    columns, rows = (np.floor(triangles.max(axis=1)).astype(np.int64) - low + 1).T
    ends, slopes = np.cumsum(columns * rows), _barycentric_slopes(triangles)
    parts = []
    for first in range(0, ends[-1], _PAIRS_AT_ONCE):
        pair = np.arange(first, min(first + _PAIRS_AT_ONCE, ends[-1]))
        triangle = np.searchsorted(ends, pair, side="right")
        row, column = np.divmod(ends[triangle] - 1 - pair, columns[triangle])
        square = low[triangle] + np.column_stack([column, row])
        parts.append(_overlaps(triangle, square, triangles[triangle] - square[:, None] - 0.5, slopes[triangle]))
    return Overlaps._make(map(np.concatenate, zip(*parts, strict=True)))


def _barycentric_slopes(triangles: Array) -> Array:
    """The gradient of each vertex's barycentric coordinate."""
    x, y = np.moveaxis(np.roll(triangles, -2, axis=1) - np.roll(triangles, -1, axis=1), 2, 0)  # the opposite edges
    double_area = x[:, 0] * y[:, 1] - y[:, 0] * x[:, 1]
    return np.asarray(np.stack([-y, x], axis=2) / double_area[:, None, None])


def _overlaps(triangle: Indices, square: Indices, corners: Array, slopes: Array) -> Overlaps:
    """Of pairs. Each triangle's `corners` are measured from the centre of its square."""
    at_centre = 1 - np.einsum("pvx,pvx->pv", slopes, corners)
    swing = (np.abs(slopes[..., 0]) + np.abs(slopes[..., 1])) / 2  # from the square's centre to its farthest corner
    is_inside, is_outside = (at_centre >= swing).all(axis=1), (at_centre <= -swing).any(axis=1)
    is_cut = ~(is_inside | is_outside)

    area, offset = is_inside.astype(float), np.zeros((len(triangle), 2))
    area[is_cut], offset[is_cut] = _clipped(corners[is_cut])
    weights = (at_centre + np.einsum("pvx,px->pv", slopes, offset)).clip(0)
    found = Overlaps(triangle, square, area, square + 0.5 + offset, weights, (at_centre >= 0).all(axis=1))
    return found.selected(area > _LEAST_AREA)


def _clipped(corners: Array) -> tuple[Array, Array]:
    """The area and the centroid of each triangle's part within |x|, |y| ≤ ½.

    By Green's theorem they are sums over the edges, of integrals along x of the height y, clamped to the square.
    """
    x_start, y_start = corners[..., 0], corners[..., 1]
    x_end, y_end = np.roll(x_start, -1, axis=1), np.roll(y_start, -1, axis=1)
    slope = (y_end - y_start) / np.where(x_end == x_start, 1.0, x_end - x_start)
    left, right = np.minimum(x_start, x_end).clip(-0.5, 0.5), np.maximum(x_start, x_end).clip(-0.5, 0.5)

    # The clamped height is linear between the places where the edge meets the square's bottom and top.
    bottom, top = (x_start + (side - y_start) / np.where(slope == 0, 1.0, slope) for side in (-0.5, 0.5))
    x = np.array([left, np.minimum(bottom, top).clip(left, right), np.maximum(bottom, top).clip(left, right), right])
    y = (y_start + slope * (x - x_start)).clip(-0.5, 0.5)
    x0, x1, y0, y1 = x[:-1], x[1:], y[:-1], y[1:]
    width = (x1 - x0) * np.sign(x_end - x_start)

    area = (width * (y0 + y1)).sum(axis=(0, 2)) / 2
    x_moment = (width * (x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1))).sum(axis=(0, 2)) / 6
    y_moment = (width * (y0 * y0 + y0 * y1 + y1 * y1)).sum(axis=(0, 2)) / 6
    return np.abs(area), np.column_stack([x_moment, y_moment]) / np.where(area == 0, 1.0, area)[:, None]
