"""A model's own scales of time and density, from which the default step, mesh and starts follow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wolbfem.core.pde.pointwise import evaluate
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.wolbachia.system import ModelSystem

_SHARES = np.linspace(0, 1, 21)  # rates are smooth in the share, and are needed only roughly
_LEAST_FULLNESS = 0.1  # of the capacity: any release swamps a population that barely lives, and needs no finer steps
_MOST_VARYING = 6  # parameters whose middle values are tried too; past that the grid has only the ends of each range


@dataclass(frozen=True)
class Scales:
    rate: float  # of the reaction; for a stiff model, of its slow part
    fast_rate: float  # of the fastest mode
    density: float  # whose release changes the state by about its own size


def scales_of(system: ModelSystem, ranges: Mapping[str, tuple[float, float]]) -> Scales:
    """Give the extreme scales over all infected shares, and over a coarse grid on each parameter's range.

    A run need not meet all of these, so those where the model is not finite, as M/(M + S) is at 0, are left out.
    """
    varying = {name: ends for name, ends in ranges.items() if ends[0] != ends[1]}
    points = 3 if len(varying) <= _MOST_VARYING else 2
    *columns, share = map(np.ravel, np.meshgrid(*(np.linspace(*ends, points) for ends in varying.values()), _SHARES))
    values = {name: low for name, (low, _) in ranges.items()} | dict(zip(varying, columns, strict=True))

    def jacobian(name: str) -> Array:
        """Give the named expressions' Jacobian, with the shape (points, states, states)."""
        rows = evaluate(system, name, values, state, by=system.states)
        return np.moveaxis(rows.reshape(system.size, system.size, -1), -1, 0)

    with np.errstate(all="ignore"):
        state = system.settled(values, share)
        reaction_jacobian, release_jacobian = jacobian("reaction"), jacobian("release")
        reaction, release = (evaluate(system, name, values, state) for name in ("reaction", "release"))
    parts = (state.T, release.T, reaction.T, reaction_jacobian, release_jacobian)
    is_finite = np.all([np.isfinite(part).reshape(len(share), -1).all(axis=1) for part in parts], axis=0)
    if not is_finite.any():
        raise InputError(
            "model: its `reaction` or `release` is not finite and smooth at any state that `initial` gives. "
            "Add a small number to a denominator, or under a root, that is 0 there."
        )
    state, release, _, reaction_jacobian, release_jacobian = (part[is_finite] for part in parts)
    rates = np.sort(np.abs(np.linalg.eigvals(reaction_jacobian)), axis=1)
    slow_rates = rates[:, -2] if system.stiff and system.size > 1 else rates[:, -1]
    state_size = max(np.abs(state).max(), _LEAST_FULLNESS * system.model.per_capacity) or 1.0
    response = max(np.abs(release_jacobian).max(), np.abs(release).max() / state_size)
    if response == 0:
        raise InputError("model: a release changes nothing in it")
    return Scales(float(slow_rates.max()), float(rates.max()), float(1 / response))


def front_length(system: ModelSystem, diffusion: float, rate: float, horizon: float) -> float:
    """Give √(D/rate) for the slowest state that moves. A reaction slower than the horizon leaves it to diffusion."""
    mobility = min((m for m in system.model.mobility if m > 0), default=1.0)
    return math.sqrt(diffusion * mobility / max(rate, 1 / horizon))
