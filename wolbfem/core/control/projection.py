"""The shifts that bring a clipped plan within its limits: clip(target − shift, 0, cap) spends no more than allowed."""

import ctypes
import functools
import math
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.core.pde.split.compiler import address, load_kernel, vector_header
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, largest, reduced

_PRECISION = 1e-13  # of what is spent: near the rounding of its sum
_MOST_STEPS = 200  # Newton's method takes about 6; bisection, its fallback, at most 60 or so


# Yields shifts, and is sent what each spends and the measure at neither bound, which is minus the slope of that.
Root = Generator[float, tuple[float, float], float]


class Shifts:
    """For one target plan. Collective. On small meshes NumPy's own time would dominate, so this uses plain floats."""

    def __init__(self, comm: Comm, target: Array, cap: Array, mass: Array) -> None:
        self._comm, self._shifts, self._sums = comm, np.zeros(len(target)), np.empty((2, len(target)))
        self._arrays = [np.require(array, float, ["C", "W"]) for array in (target, cap, mass)]
        addresses = map(address, (*self._arrays, self._shifts, *self._sums))
        self._add_up = functools.partial(_kernel(), *target.shape, *addresses)

    def for_each_date(self, limits: Array) -> Array:
        """The least shift ≥ 0 with which each date keeps within its limit."""
        roots = dict(enumerate(map(self._least, limits.tolist())))
        shifts = [next(root) for root in roots.values()]
        while roots:
            sums = list(zip(*self._sums_at(shifts), strict=True))
            for date, root in list(roots.items()):
                try:
                    shifts[date] = root.send(sums[date])
                except StopIteration as end:
                    shifts[date] = end.value
                    del roots[date]
        return np.array(shifts)

    def for_all_dates(self, limit: float, own_shifts: Array) -> float:
        """The least shift ≥ 0 with which all dates together do. A date's own shift holds where it is larger."""
        root, own = self._least(limit), own_shifts.tolist()
        shift = next(root)
        while True:
            spent, free_measures = self._sums_at([max(each, shift) for each in own])
            slope = sum(measure for measure, each in zip(free_measures, own, strict=True) if each <= shift)
            try:
                shift = root.send((sum(spent), slope))
            except StopIteration as end:
                return float(end.value)

    def _sums_at(self, shifts: list[float]) -> list[list[float]]:
        self._shifts[:] = shifts
        self._add_up()
        return list(reduced(self._comm, self._sums).tolist())

    @functools.cached_property
    def _highest(self) -> float:
        return largest(self._comm, self._arrays[0])

    def _least(self, limit: float) -> Root:
        """Newton's method on a piecewise linear function, kept within its bracket."""
        spent, slope = yield 0.0
        if not spent > limit * (1 + _PRECISION):
            return 0.0
        shift, low, high = 0.0, 0.0, self._highest
        if limit == 0:
            return high
        for _ in range(_MOST_STEPS):
            low, high = (shift, high) if spent > limit else (low, shift)
            newton = shift + (spent - limit) / slope if slope > 0 else shift
            shift = newton if low < newton < high else (low + high) / 2
            spent, slope = yield shift
            if abs(spent - limit) <= _PRECISION * limit or high - low <= 2 * math.ulp(high):
                break
        return shift


@functools.cache
def _kernel() -> Any:
    source = vector_header(float) + Path(__file__).with_name("projection.c").read_text(encoding="utf-8")
    kernel = load_kernel(source).clipped_sums
    kernel.argtypes = [ctypes.c_long, ctypes.c_long, *[ctypes.c_void_p] * 6]
    return kernel
