"""What plans lead to: J, the infected share at the horizon, and the fate beyond it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.mesh.nodes import mean_over
from wolbfem.core.pde.equation import Modulation, Run
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.problem.kinetics import mean_kinetics
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import largest
from wolbfem.support.records import inline
from wolbfem.wolbachia.fate import Fate

# How far past the horizon the fate is followed, in the reaction's time scale, and in how many steps. A doomed patch is
# gone by then, and the steps are still stable.
_RUN_ON, _RUN_ON_STEPS = 48.0, 60
_NO_REACTION = 1e-6  # a reaction that changes the state by less over the horizon has no time scale of its own
_EXTINCT = 0.1  # a share that is nowhere above this is far below any threshold
_FULL = 0.99  # of the upper equilibrium
_STEADY = 0.002  # the relative change over the last quarter of the run-on that counts as none


@dataclass(frozen=True)
class OfSet[T]:
    """An outcome under one named parameter set."""

    name: str
    outcome: T = inline()


@dataclass(frozen=True)
class Cost:
    """The outcome of a PDE without a release: J, as a mean over any parameter sets."""

    objective: float
    sets: tuple[OfSet["Cost"], ...] = ()


@dataclass(frozen=True)
class Outcome:
    """The outcome of a release. Over several parameter sets the numbers are means, and the fate is the worst."""

    objective: float
    mean_infected: float
    fate: Fate | None = None  # None if it was not asked for
    sets: tuple[OfSet["Outcome"], ...] = ()


def cost_of(discretization: Discretization, plan: Array, names: Sequence[str]) -> Cost:
    """Give the J of a plan, and with the `names` of the parameter sets each one's own."""
    evaluator = discretization.evaluator(discretization.fields.sets, discretization.schedule())
    values = evaluator.quantities(plan)[:, 0].tolist()
    return Cost(float(np.mean(values)), tuple(map(OfSet, names, map(Cost, values))))


def outcomes_of(
    discretization: Discretization,
    dates: Dates,
    plans: Sequence[Array],
    names: Sequence[str] = (),
    with_fate: bool = False,
    variants: Sequence[Sequence[Run]] | None = None,
) -> list[Outcome]:
    """Give the outcome of each plan, and with the `names` of the parameter sets each one's own.

    With `variants` of the sets, each plan has an outcome under each. All are solved as one batch.
    """
    sets = discretization.fields.sets
    all_runs = [run for each in variants or [sets] for run in each]
    by_run = _outcomes_by_run(discretization, dates, plans, all_runs, with_fate)
    outcomes = []
    for first in range(0, len(by_run), len(sets)):
        rows = by_run[first : first + len(sets)]
        objective, infected = np.mean([(row.objective, row.mean_infected) for row in rows], axis=0).tolist()
        fate = Fate.worst(row.fate for row in rows if row.fate) if with_fate else None
        outcomes.append(Outcome(objective, infected, fate, tuple(map(OfSet, names, rows))))
    return outcomes


def _outcomes_by_run(
    discretization: Discretization, dates: Dates, plans: Sequence[Array], runs: Sequence[Run], with_fate: bool
) -> list[Outcome]:
    fields, schedule = discretization.fields, discretization.schedule(dates)
    horizon, frames = schedule.timing.horizon, [schedule.horizon_frame]
    if with_fate:
        # The state at the horizon can mislead: just after a release it looks well even if it is doomed.
        rates = [run.scales.rate for run in fields.sets]
        slowest, fastest = (1 / rate if rate * horizon > _NO_REACTION else horizon for rate in (min(rates), max(rates)))
        steps = _RUN_ON_STEPS * min(round(slowest / fastest), _RUN_ON_STEPS)
        schedule = schedule.extended(_RUN_ON * fastest * steps / _RUN_ON_STEPS, steps)
        frames += [schedule.horizon_frame + steps * 3 // 4, len(schedule.steps)]
        seasons = {
            run.modulation: _defined_until(run.modulation, horizon, schedule.times) for run in runs if run.modulation
        }
        runs = [replace(run, modulation=seasons[run.modulation]) if run.modulation else run for run in runs]

    def observe(outputs: Array) -> Array:
        shares = outputs[:, 0]
        plain = [(mean_over(fields.nodes, share), largest(fields.comm, share)) for share in shares]
        return np.column_stack([fields.weighted_mean(shares), plain])

    simulation = discretization.evaluator(runs, schedule).simulate(plans, frames, observe)
    values, observed = simulation.objectives.ravel(), np.concatenate(simulation.observed)
    uppers = [upper_equilibrium(discretization, run) for run in fields.sets] if with_fate else []
    outcomes = []
    for number, (value, seen) in enumerate(zip(values.tolist(), observed, strict=True)):
        weighted_means, means, peaks = seen.T
        fate = _fate(means[1], means[2], peaks[2], uppers[number % len(uppers)]) if with_fate else None
        outcomes.append(Outcome(value, float(weighted_means[0]), fate))
    return outcomes


def upper_equilibrium(discretization: Discretization, run: Coefficients) -> float:
    """Give the share at which a successful infection settles: 1, unless the kinetics tell of a lower one."""
    kinetics = mean_kinetics(discretization.system, run, discretization.fields.nodes)
    return (kinetics and kinetics[0].upper_equilibrium) or 1.0


def _fate(earlier: float, later: float, peak: float, upper: float) -> Fate:
    """Tell the fate from the mean share at two times past the horizon, and the largest share at the second."""
    if not peak > _EXTINCT:
        return Fate.DIES_OUT
    # Seasons and an uneven capacity move an equilibrium below 1 a little, so the state's own peak stands for it.
    full = upper if upper == 1 else max(min(peak, upper), upper - (1 - upper))
    if later > _FULL * full:
        return Fate.TAKES_OVER
    if later > (1 + _STEADY) * earlier:
        return Fate.SPREADS
    return Fate.HOLDS if later > (1 - _STEADY) * earlier else Fate.RETREATS


def _defined_until(season: Modulation, horizon: float, times: Array) -> Modulation:
    """Give the season; or, if its formula fails past the horizon, one that stays as it is there."""
    try:
        season(np.sort(np.concatenate([times, (times[1:] + times[:-1]) / 2])))
    except InputError:
        return lambda times: season(np.minimum(times, horizon))
    return season
