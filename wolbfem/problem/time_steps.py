"""The choice of time steps that resolve the reaction and the releases."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wolbfem.core.pde.schedule import TimeSteps, Timing
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.definition import Numerics
from wolbfem.support.arrays import TINY, Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import largest

_DEFAULT_STEP = 0.25  # in the reaction's time scale: J is then right to about 0.1%
_STABLE_STEP = 1.5  # likewise: the classical Runge–Kutta method fails at 2.8
_LEAST_STEPS = 10  # to the horizon, however slow the reaction
_PLAIN_STEPS = (20, 160)  # the range of a plain PDE's steps, before Richardson's estimate refines them
_LEAST_RELEASE_STEPS = 2  # however thin the release
# Steps for each density scale that is released. An instant release takes more, since its steps cost no diffusion.
_INSTANT_STEPS, _LASTING_STEPS = 4.0, 2.5
_MOST_RELEASE_COARSENING = 2.0  # past this, explicit steps of a release would be unstable
_DRAWS_THAT_MATTER = 0.8  # the default step is accurate for this share of the draws, and stable for all
_TOLERATED_RATE = 2.5  # times the middle one: with the same step, such a draw's J is still right to about 1%


def choose_time_steps(
    runs: Sequence[Coefficients],
    are_draws: bool,
    peak_density: Array,
    timing: Timing,
    numerics: Numerics,
    factor: float,
    is_stiff: bool,
) -> TimeSteps:
    """Choose steps that resolve the reaction and the releases. `factor` multiplies their length. Collective."""
    rates = np.maximum([run.scales.rate for run in runs], TINY)
    if not timing.dates and not np.isfinite(runs[0].front_length):  # a plain PDE, whose fast rates are taken implicitly
        fewest_steps, most_steps = _PLAIN_STEPS
        count = np.clip(math.ceil(timing.horizon * rates.max() / _DEFAULT_STEP), fewest_steps, most_steps)
        return TimeSteps(float(numerics.step or timing.horizon / count) * factor, 1, max_steps=numerics.max_steps)
    stable = _STABLE_STEP / rates.max()
    accurate = _DEFAULT_STEP / np.quantile(rates, _DRAWS_THAT_MATTER if are_draws else 1.0)
    step = numerics.step or min(accurate, stable, timing.horizon / _LEAST_STEPS)
    step = min(step * factor, max(step, stable))  # the factor never takes it past the stable step

    fewest = TimeSteps(float(step), _LEAST_RELEASE_STEPS, max_steps=numerics.max_steps)
    return with_release_steps(fewest, runs, peak_density, timing, is_stiff, factor)


def with_release_steps(
    time_steps: TimeSteps,
    runs: Sequence[Coefficients],
    peak_density: Array,
    timing: Timing,
    is_stiff: bool,
    factor: float = 1.0,
) -> TimeSteps:
    """Give the steps with enough in a release of this density, and in the fast response to it. Collective."""
    if not (timing.dates or timing.logged_dates):
        return time_steps
    densest = max(np.max(peak_density / run.density_scale, initial=0.0) for run in runs)
    scales_released = largest(runs[0].laplacian.comm, densest)
    needed = 1 + scales_released * (_LASTING_STEPS if timing.duration else _INSTANT_STEPS)
    impulse_steps = max(time_steps.impulse_steps, math.ceil(needed / min(factor, _MOST_RELEASE_COARSENING)))
    if impulse_steps > time_steps.max_steps:
        raise InputError("release: its density is thousands of times the capacity. Check units, or raise limits.steps.")

    fast_rate = max(run.scales.fast_rate for run in runs) if is_stiff else 0.0
    if not timing.duration:  # an instant release overfills the capacity, and the fast rate grows with the excess
        fast_rate *= 1 + 2 * scales_released
    return replace(time_steps, impulse_steps=impulse_steps, fast_rate=fast_rate)


def step_for_draw(step: float, middle_rate: float, rate: float) -> float:
    """Halve the usual step as often as a draw with a faster reaction needs."""
    longest = np.clip(_TOLERATED_RATE * step * middle_rate, _DEFAULT_STEP, _STABLE_STEP)  # in its own time scale
    halvings = math.ceil(math.log2(max(step * rate / longest, 1.0)))
    return float(step / 2**halvings)
