"""One objective and gradient on a town, against a masked grid in JAX; alone, and for each of 16 draws.

The peer has the grid of the same spacing, double precision, the five-point stencil with no flux into masked cells, the
explicit midpoint method under `lax.scan`, and reverse mode with the faster of stored and recomputed stages. Each side
takes the fewest steps that keep J within 0.05% of its own converged value. The peer's control is the initial state,
which spares it G⁻¹.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import wolbfem
from benchmarks.common import Row, banded_release, fewest_steps, g_inverse, in_new_job, town_scenario
from benchmarks.contest import KEEPING_MEMORY, Contender, keep_to_one_core, ratios
from wolbfem.problem.coefficients import scaled
from wolbfem.support.arrays import Array

_SPACING, _HORIZON, _CAPACITY, _DIFFUSION, _DEATH_RATE = 40.0, 730.0, 0.01, 100.0, 0.04
_CONVERGED_STEPS = 800
_DRAWS = 16
# Factors on the capacity and on D, as in the benchmark of robust plans. A stride of 7 shuffles those on D.
_CAPACITIES, _DIFFUSIONS = (
    np.geomspace(1 / 1.5, 1.5, _DRAWS),
    np.geomspace(0.5, 2, _DRAWS)[np.arange(_DRAWS) * 7 % _DRAWS],
)


def _peer(town: str) -> Callable[[int, bool, bool], Callable[[], Any]]:
    """From the steps, whether there are draws, and whether stages are recomputed: the call for J and its gradient."""
    import jax
    import jax.numpy as jnp
    import shapely

    from wolbfem.commands.inputs import open_inputs
    from wolbfem.support.parallel import SELF

    jax.config.update("jax_enable_x64", True)
    opened = open_inputs(town_scenario(town), None, SELF).problem.source.town
    assert opened
    west, south, east, north = opened.outline.bounds
    x, y = np.meshgrid(np.arange(west + _SPACING / 2, east, _SPACING), np.arange(south + _SPACING / 2, north, _SPACING))
    mask = shapely.contains_xy(opened.outline, x, y).astype(float)
    padded = np.pad(mask, 1)
    neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]

    def objective(steps: int, recomputes: bool, start: Any, diffusion: Any) -> Any:
        dt = _HORIZON / steps

        def rate(p: Any) -> Any:
            wide = jnp.pad(p, 1)
            around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
            # The reduced model's f, with the paper's parameters: its threshold is 13/36.
            reaction = 1.2 * _DEATH_RATE * p * (1 - p) * (p - 13 / 36) / (0.9 * p * p - p + 1)
            return mask * (diffusion / _SPACING**2 * (around - neighbours * p) + reaction)

        def step(p: Any, _: None) -> tuple[Any, None]:
            return p + dt * rate(p + dt / 2 * rate(p)), None

        final, _ = jax.lax.scan(jax.checkpoint(step, prevent_cse=False) if recomputes else step, start, length=steps)
        return jnp.sum(mask * (1 - final) ** 2) / 2 * _SPACING**2

    def call(steps: int, with_draws: bool, recomputes: bool) -> Callable[[], Any]:
        capacities, diffusions = (_CAPACITIES, _DIFFUSIONS) if with_draws else (np.ones(1), np.ones(1))
        starts = jnp.array([mask * g_inverse(banded_release(x, y), _CAPACITY * factor) for factor in capacities])
        one = jax.value_and_grad(functools.partial(objective, steps, recomputes))
        arguments = (starts, jnp.array(_DIFFUSION * diffusions)) if with_draws else (starts[0], _DIFFUSION)
        compiled = jax.jit(jax.vmap(one) if with_draws else one)
        return lambda: np.mean(jax.block_until_ready(compiled(*arguments))[0])

    return call


def _our_batches(town: str, with_draws: bool, lattice: bool) -> tuple[Callable[..., Any], Array]:
    """A batch from its number of steps and whether it is in single precision; and the plan."""
    problem = wolbfem.Problem(town_scenario(town).replace({"domain.lattice": lattice}))
    discretization = problem._discretization
    runs: Any = discretization.runs
    if with_draws:
        pairs = zip(_CAPACITIES, _DIFFUSIONS, strict=True)
        runs = [scaled(scaled(runs[0], "capacity", capacity), "diffusion", diffusion) for capacity, diffusion in pairs]

    def batch(steps: int, single_precision: bool = False) -> Any:
        time_steps = replace(discretization.time_steps, step=_HORIZON / steps)
        schedule = replace(discretization, time_steps=time_steps).schedule()
        return discretization.evaluator(runs, schedule, single_precision)

    return batch, banded_release(*problem.x[:2])[None]


def _ours(town: str, with_draws: bool, lattice: bool, single_precision: bool) -> Contender:
    batch, plan = _our_batches(town, with_draws, lattice)
    converged = batch(_CONVERGED_STEPS).value(plan)
    steps, error = fewest_steps(lambda steps: batch(steps, single_precision).value(plan), converged, range(60, 400, 10))
    return Contender(functools.partial(batch(steps, single_precision).gradient, plan), steps, error)


def _theirs(town: str, with_draws: bool) -> list[Contender]:
    peer = _peer(town)
    # Below this many steps the explicit method is unstable.
    stable = int(np.ceil(4 * _DIFFUSION * (_DIFFUSIONS.max() if with_draws else 1) / _SPACING**2 * _HORIZON))
    counts = [round(stable * factor) for factor in (1.03, 1.06, 1.1, 1.2, 1.4, 1.7, 2.0)]
    converged = peer(_CONVERGED_STEPS, with_draws, True)()
    steps, error = fewest_steps(lambda steps: peer(steps, with_draws, True)(), converged, counts)
    kinds = [True] if with_draws else [True, False]  # the stored stages of all draws would not fit in memory
    names = {True: "recomputed stages", False: "stored stages"}
    return [Contender(peer(steps, with_draws, recomputes), steps, error, names[recomputes]) for recomputes in kinds]


def measure(town: str, with_draws: bool) -> list[Row]:
    keep_to_one_core()
    work = f"J and gradient for each of {_DRAWS} draws" if with_draws else "J and gradient on the town"
    ours = {
        f"{work}, against JAX": _ours(town, with_draws, lattice=True, single_precision=False),
        "the same, with ours on unstructured triangles": _ours(town, with_draws, lattice=False, single_precision=False),
    }
    if with_draws:
        ours["the same, on the lattice in single precision"] = _ours(town, True, lattice=True, single_precision=True)
    return list(ratios(ours, _theirs(town, with_draws), 3 if with_draws else 21))


def rows(town: str) -> Iterator[Row]:
    for with_draws in (False, True):
        yield from in_new_job(measure, 1, str(town), with_draws, variables=KEEPING_MEMORY)
