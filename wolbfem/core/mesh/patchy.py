"""A smooth Gaussian random field, for errors that come in patches."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError

_STENCIL = 5  # kernels along an axis that reach a point; the next would weigh under 0.2%
_MARGIN = 2  # kernels along an axis beyond those in the box, which keep the correlation right at its sides
_FLAT = 1e-9  # of the longest side: a thinner one is rounding error
_MOST_COEFFICIENTS = 1_000_000  # a few hundred draws of more would fill a laptop's memory


class GaussianField:
    """Unit variance and the correlation exp(−r²/(2·length²)), from `size` independent standard normal coefficients.

    The field is a sum of kernels exp(−r²/length²) on a lattice over the box from `low` to `high`, so it does not
    depend on any mesh. They stand one length apart: any farther, and the lattice would show in the correlation.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, length: float, key: str = "length") -> None:
        """Lay out the kernels. `key` names the length in an error."""
        self._low, self._high = np.atleast_1d(low), np.atleast_1d(high)
        sides = [float(side) for side in self._high - self._low]
        if not length > 0:
            raise InputError(f"{key}: must be above 0")
        lengths_along = {axis: side / length for axis, side in enumerate(sides) if side > _FLAT * max(sides)}
        if math.prod(lengths + _MARGIN for lengths in lengths_along.values()) > _MOST_COEFFICIENTS:
            raise InputError(
                f"{key}: {length:.3g} is too small for a domain {max(sides):.3g} across, which would hold over "
                f"{_MOST_COEFFICIENTS:,} patches. Check its units, or set a larger one."
            )
        # Rounding errors in the box must not add a row of kernels.
        self._counts = {axis: math.ceil(round(lengths, 6)) + _MARGIN for axis, lengths in lengths_along.items()}
        self.size = math.prod(self._counts.values())
        self.box, self.length = np.array([self._low, self._high]), float(length)
        self._last: tuple[Array, Any] | None = None  # a sampler asks for the same points thousands of times

    def matrix(self, x: Array) -> Any:
        """Give the sparse matrix that takes the coefficients to the field at the points `x`, of shape (3, n)."""
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = np.array(x), self._matrix(x)
        return self._last[1]

    def _matrix(self, x: Array) -> Any:
        points = x.shape[1]
        columns, weights = np.zeros((points, 1), dtype=np.int64), np.ones((points, 1))
        for axis, count in self._counts.items():
            kernels, values = self._kernels_along(axis, x[axis])
            shape = (points, columns.shape[1] * _STENCIL)
            columns = (count * columns[:, :, None] + kernels[:, None, :]).reshape(shape)
            weights = (weights[:, :, None] * values[:, None, :]).reshape(shape)
        row_starts = np.arange(points + 1) * weights.shape[1]
        matrix = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape=(points, self.size))
        matrix.eliminate_zeros()
        return matrix

    def _kernels_along(self, axis: int, coordinate: Array) -> tuple[Indices, Array]:
        """Give the nearest kernels' numbers along one axis, and their values, scaled to unit variance."""
        low, high, count = self._low[axis], self._high[axis], self._counts[axis]
        position = (coordinate.clip(low, high) - (low + high) / 2) / self.length + (count - 1) / 2
        kernels = np.rint(position).astype(np.int64)[:, None] + np.arange(_STENCIL) - _STENCIL // 2
        exists = (kernels >= 0) & (kernels < count)
        values = exists * _kernel(position[:, None] - kernels)
        return kernels.clip(0, count - 1), values / np.linalg.norm(values, axis=1, keepdims=True)


def _kernel(distance: Array) -> Array:
    """Give exp(−distance²), less its tangent at the stencil's end.

    Models may differentiate a field twice, and would magnify the small step of a kernel that was merely cut off.
    """
    end = (_STENCIL / 2) ** 2
    return np.asarray(np.exp(-(distance**2)) - math.exp(-end) * (1 + end - distance**2))
