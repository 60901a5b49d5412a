"""The extreme eigenvalues of a self-adjoint operator on distributed vectors."""

from collections.abc import Callable

import numpy as np

from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import Comm, reduced

_LEAST_STEPS = 9  # before the value may count as settled: at first it can pause on a higher eigenvalue
_SETTLING_STEPS = 3  # over which its change is measured, since it falls in fits and starts
_BREAKDOWN = 1e-9  # of the largest value: a smaller remainder is rounding, and the subspace is invariant


def noise(ids: Indices) -> Array:
    """Values in [−½, ½) that look random, but depend only on the nodes' numbers, and so not on the partition."""
    # A hash with the constants of SplitMix64, whose top 53 bits fill a double.
    mixed = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(multiplier)
    return np.asarray((mixed >> np.uint64(11)) / 2.0**53 - 0.5)


def least_eigenpair(
    comm: Comm,
    apply: Callable[[Array], Array],
    start: Array,
    weights: Array,
    steps: int,
    tolerance: float,
    confine: Callable[[Array], Array] = lambda vector: vector,
) -> tuple[float, Array]:
    """Lanczos iteration in the inner product with `weights`. The value is an upper bound, and is returned when it has
    changed by less than `tolerance` of itself over a few steps. A library solver would return nothing here: the
    least eigenvalue is often the edge of a dense cluster, where the residual converges far more slowly than the value.
    `confine` projects on a subspace that holds `start`, and to which the problem is restricted.
    """
    weights = np.broadcast_to(weights, start.shape).ravel()
    basis = np.empty((steps, start.size))
    projection = np.zeros((steps, steps))
    estimates: list[float] = []
    vector = start.ravel()
    norm = np.sqrt(reduced(comm, weights @ vector**2))
    for k in range(steps):
        basis[k] = vector / norm
        vector = apply(basis[k].reshape(start.shape)).ravel()
        for _ in range(2):  # a second pass restores orthogonality to rounding
            vector = confine(vector.reshape(start.shape)).ravel()
            overlaps = reduced(comm, basis[: k + 1] @ (weights * vector))
            vector = vector - overlaps @ basis[: k + 1]
            projection[k, : k + 1] += overlaps
        values, vectors = np.linalg.eigh(projection[: k + 1, : k + 1])
        estimates.append(float(values[0]))
        norm = np.sqrt(reduced(comm, weights @ vector**2))
        if _has_settled(estimates, tolerance) or norm <= _BREAKDOWN * np.abs(values).max():
            break
    return estimates[-1], (vectors[:, 0] @ basis[: len(estimates)]).reshape(start.shape)


def _has_settled(estimates: list[float], tolerance: float) -> bool:
    if len(estimates) < _LEAST_STEPS:
        return False
    latest, earlier = estimates[-1], estimates[-1 - _SETTLING_STEPS]
    return earlier - latest <= tolerance * abs(latest)
