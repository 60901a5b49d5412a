"""A flat mesh sampled on a grid of pixels, once for all the fields that are drawn or exported."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.support.arrays import Array, Indices, Mask

_SLACK = 1e-9  # of a pixel: a centre on the edge between two triangles must not fall through rounding


@dataclass(frozen=True)
class Raster:
    """Rows run from the top down, as in an image."""

    left: float
    top: float
    pixel: float  # its side
    inside: Mask  # (rows, columns)
    interpolation: Any  # a sparse matrix, from the nodes to the pixels that are inside

    @classmethod
    def of(cls, mesh: CellMesh, pixel: float) -> Self:
        x, y, _ = mesh.points.T
        left, top = float(x.min()), float(y.max())
        shape = (max(1, math.ceil(np.ptp(y) / pixel)), max(1, math.ceil(np.ptp(x) / pixel)))
        # In these coordinates the pixels' centres are the whole numbers.
        column, row = (x - left) / pixel - 0.5, (top - y) / pixel - 0.5
        triangles = mesh.simplices
        owner = _covering_triangles(column[triangles], row[triangles], shape)
        inside = owner >= 0
        rows, columns = np.nonzero(inside)
        owner = owner[inside]
        weights = _barycentric(column[triangles], row[triangles], owner, columns, rows)
        layout = (weights.ravel(), triangles[owner].ravel(), np.arange(0, weights.size + 1, 3))
        return cls(left, top, pixel, inside, scipy.sparse.csr_array(layout, shape=(len(owner), len(x))))

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        rows, columns = self.inside.shape
        return self.left, self.left + columns * self.pixel, self.top - rows * self.pixel, self.top

    def image(self, values: Array) -> Array:
        """Give a nodal field at the pixels' centres, with NaN outside the mesh."""
        image = np.full(self.inside.shape, np.nan)
        image[self.inside] = self.interpolation @ values
        return image


def _covering_triangles(x: Array, y: Array, shape: tuple[int, int]) -> Indices:
    """Find the triangle that holds each pixel's centre, or −1. `x` and `y` are the corners, as (triangles, 3)."""
    triangle, row = _whole_numbers_between(y.min(axis=1), y.max(axis=1), shape[0])
    x, y = x[triangle], y[triangle]
    next_x, next_y = np.roll(x, 1, axis=1), np.roll(y, 1, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = (row[:, None] - y) / (next_y - y)
        crossings = x + along * (next_x - x)
    crosses = np.abs(along - 0.5) <= 0.5 + _SLACK
    first = np.where(crosses, crossings, shape[1]).min(axis=1)
    last = np.where(crosses, crossings, -1).max(axis=1)
    span, column = _whole_numbers_between(first, last, shape[1])
    owner = np.full(shape, -1)
    owner[row[span], column] = triangle[span]
    return owner


def _whole_numbers_between(low: Array, high: Array, limit: int) -> tuple[Indices, Indices]:
    """List each interval's whole numbers from 0 to below `limit`: first the intervals' indices, then the numbers."""
    first = np.ceil(low - _SLACK).clip(min=0).astype(np.int64)
    last = np.floor(high + _SLACK).clip(max=limit - 1).astype(np.int64)
    counts = (last - first + 1).clip(min=0)
    interval = np.repeat(np.arange(len(counts)), counts)
    return interval, np.arange(len(interval)) + (first + counts - counts.cumsum())[interval]


def _barycentric(x: Array, y: Array, triangle: Indices, at_x: Indices, at_y: Indices) -> Array:
    (x1, x2), (y1, y2) = (x[:, 1:] - x[:, :1]).T, (y[:, 1:] - y[:, :1]).T
    determinant = x1 * y2 - x2 * y1
    dx, dy = at_x - x[triangle, 0], at_y - y[triangle, 0]
    second = dx * (y2 / determinant)[triangle] - dy * (x2 / determinant)[triangle]
    third = dy * (x1 / determinant)[triangle] - dx * (y1 / determinant)[triangle]
    return np.column_stack([1 - second - third, second, third]).clip(0, 1)
