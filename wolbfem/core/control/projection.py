"""The projection of one control on its allowed values: clip(target − shift, lower, upper), with the least shifts ≥ 0
that keep each row within its cap and all rows within the budget.
"""

import ctypes
import functools
import math
from collections.abc import Generator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.pde.split.compiler import address, load_kernel, vector_header
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest, reduced

MARGIN = 1e-12  # of a limit is left unspent, so that no order of summation finds the limit exceeded
_PRECISION = 1e-13  # of what is spent: near the rounding of its sum
_MOST_STEPS = 200  # Newton's method takes about 6; bisection, its fallback, at most 60 or so


# Yields shifts, and is sent what each spends and the measure at neither bound, which is minus the slope of that.
Root = Generator[float, tuple[float, float], float]


class Projection(NamedTuple):
    values: Array
    shifts: Array  # subtracted from each row, before clipping
    shared_shift: float  # the part that the budget calls for


def projection(control: Control, target: Array) -> Projection:
    """Find the control's allowed values that are nearest to `target` in L². Collective."""
    target, (lower, upper) = control.levelled(target), control.bounds
    shifts, shared = np.zeros(len(target)), 0.0
    if control.has_limits:
        search = _Shifts(control, target)
        if control.has_caps:
            shifts = search.for_each_row([_less(cap, MARGIN) for cap in control.caps.tolist()])
        if math.isfinite(control.budget):
            shared = search.for_all_rows(_less(control.budget, MARGIN), shifts)
            shifts = np.maximum(shifts, shared)
    values = np.subtract(target, shifts[:, None])
    np.minimum(np.maximum(values, lower, out=values), upper, out=values)
    if shifts.any():  # a target far above the answer leaves the shifts too few digits to keep the limits exactly
        spent = control.spent(values).tolist()
        for row, cap in enumerate(control.caps.tolist()):
            if spent[row] > _less(cap, MARGIN / 2):
                _cut(control, values, slice(row, row + 1), cap)
        if sum(spent) > _less(control.budget, MARGIN / 2):
            _cut(control, values, slice(None), control.budget)
    return Projection(values, shifts, shared)


def _less(limit: float, share: float) -> float:
    return limit * (1 - math.copysign(share, limit))


def _cut(control: Control, values: Array, rows: slice, limit: float) -> None:
    """Move some rows of `values` towards the lower bound, or down if there is none, until they keep a limit."""
    lower = control.bounds[0][rows]
    leeway = np.where(np.isfinite(lower), values[rows] - lower, 1.0)
    excess, whole_leeway = control.spent(values[rows]).sum() - _less(limit, MARGIN), control.spent(leeway).sum()
    if excess > 0 and whole_leeway > 0:
        values[rows] = np.maximum(values[rows] - excess / whole_leeway * leeway, lower)


class _Shifts:
    """The search for the shifts of one target. It uses plain floats, as NumPy's time would dominate on small meshes."""

    def __init__(self, control: Control, target: Array) -> None:
        self._control, self._shifts, self._sums = control, np.zeros(len(target)), np.empty((2, len(target)))
        self._target = np.require(target, float, ["C", "W"])
        arrays = map(address, (self._target, control.weights, self._shifts, *self._sums))
        self._add_up = functools.partial(_kernel(), *target.shape, *control.bound_layout, *arrays)

    def for_each_row(self, limits: list[float]) -> Array:
        """Find the least shift with which each row keeps within its limit."""
        roots = dict(enumerate(map(self._least, limits)))
        shifts = [next(root) for root in roots.values()]
        while roots:
            sums = list(zip(*self._sums_at(shifts), strict=True))
            for row, root in list(roots.items()):
                try:
                    shifts[row] = root.send(sums[row])
                except StopIteration as end:
                    shifts[row] = end.value
                    del roots[row]
        return np.array(shifts)

    def for_all_rows(self, limit: float, own_shifts: Array) -> float:
        """Find the least shift with which all rows together do. A row's own shift holds where it is larger."""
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
        return list(reduced(self._control.comm, self._sums).tolist())

    @functools.cached_property
    def _to_lower_bound(self) -> float:
        return largest(self._control.comm, self._target - self._control.bounds[0])

    def _least(self, limit: float) -> Root:
        """Solve for the shift by Newton's method on a piecewise linear function, kept within its bracket."""
        spent, slope = yield 0.0
        if not spent > limit + _PRECISION * abs(limit):
            return 0.0
        control, shift, low, high = self._control, 0.0, 0.0, self._to_lower_bound
        if limit == 0 and not largest(control.comm, -control.bounds[0]) > 0:
            return high
        if math.isinf(high):  # with no lower bound, this shift takes every node below the mean that the limit allows
            high = 2 * (largest(control.comm, np.abs(self._target)) + abs(limit) / control.measure)
        for _ in range(_MOST_STEPS):
            low, high = (shift, high) if spent > limit else (low, shift)
            newton = shift + (spent - limit) / slope if slope > 0 else shift
            shift = newton if low < newton < high else (low + high) / 2
            spent, slope = yield shift
            if abs(spent - limit) <= _PRECISION * abs(limit) or high - low <= 2 * math.ulp(high):
                break
        return shift


@functools.cache
def _kernel() -> Any:
    source = vector_header(float) + Path(__file__).with_name("projection.c").read_text(encoding="utf-8")
    kernel = load_kernel(source).clipped_sums
    kernel.argtypes = [*[ctypes.c_long] * 4, *[ctypes.c_void_p] * 7]
    return kernel
