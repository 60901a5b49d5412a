"""Seeded starts for any control, and the test of whether two descents have ended in one local minimum."""

import numpy as np

from wolbfem.core.control.controls import Control
from wolbfem.core.control.objective import Objective
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest, least

_WAVES, _WAVE_NUMBER = 6, 4.0  # of a random field: about one wavelength fits into the domain, and into the horizon
_SPREAD = 2.0  # in a control's typical size: how far its starts go where it has no bound
_ON_THE_WAY = (0.03, 0.15, 0.5)  # shares of the way from one plan to another, at which a ridge is looked for
_LEAST_RIDGE = 1e-5  # of J: a lower one may be left by the descents' tolerance


def random_values(control: Control, x: Array, size: float, random: np.random.Generator, sign: int = 1) -> Array:
    """Draw smooth values within a control's bounds. A `sign` of −1 gives their mirror image.

    They depend on the nodes' positions `x`, and so not on the partition. `size` is a typical value. Collective.
    """
    comm = control.comm
    positions = np.array([(axis - least(comm, axis)) / (largest(comm, axis) - least(comm, axis) or 1.0) for axis in x])
    times = (np.arange(len(control.rows))[:, None] + 0.5) / len(control.rows)
    field = np.full(control.shape, random.normal())
    for _ in range(_WAVES):
        frequency, *wave_vector = random.normal(0, _WAVE_NUMBER, 1 + len(x))
        phase = frequency * times + wave_vector @ positions + random.uniform(0, 2 * np.pi)
        field += np.cos(phase) * np.sqrt(2 / _WAVES)
    share = (1 + sign * np.tanh(field)) / 2
    lower, upper = control.bounds
    middle = np.clip(0.0, lower, upper)
    low = np.where(np.isfinite(lower), lower, middle - _SPREAD * size)
    high = np.where(np.isfinite(upper), upper, middle + _SPREAD * size)
    return control.levelled(low + share * (high - low))


def is_parted(objective: Objective, higher: Array, lower: Array) -> bool:
    """Tell whether J rises on the straight way from one minimum to a lower one. Where J is convex, it never does."""
    value = objective.value(higher)
    ridge = value + _LEAST_RIDGE * abs(value)
    return any(objective.value(higher + share * (lower - higher)) > ridge for share in _ON_THE_WAY)
