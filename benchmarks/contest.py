"""Timing J and its gradient against peers, at equal accuracy.

Each side takes the fewest steps that keep J within `ACCURACY` of its converged value, and a peer takes the fastest of
its settings. All set-up is done before the timing. The sides then take turns on one core, and CPU time is counted.
"""

import itertools
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import wolbfem
from benchmarks.common import ACCURACY, HUMPS, Row, fewest_steps, hump, seconds_of_each
from wolbfem.support.arrays import Array

HORIZON, _USUAL_STEP = 40.0, 4.0  # the default scheme is the one that is chosen for this step
# By default glibc maps and unmaps JAX's large buffers at each call. That slows the peer, and since the unmapping goes
# on after the call has returned, also whatever is timed next.
KEEPING_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_ARENA_MAX": "1", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
#: Timed runs take turns with these multiples of the control, as an optimiser's would differ. At an unchanged control,
#: dolfinx-adjoint would start each Newton solve from its answer.
CONTROL_FACTORS = (0.95, 1.0)
Work = Callable[[], Any]
#: From a number of steps and one of a peer's settings: J, and the work of computing it again with its gradient.
Peer = Callable[[int, Any], tuple[float, Work]]


class Contender(NamedTuple):
    work: Work
    steps: int
    error: float
    setting: str = ""

    def described(self, seconds: float) -> str:
        setting = f"; {self.setting}" if self.setting else ""
        return f"{seconds * 1e3:,.1f} ms ({self.steps} steps, error {self.error:.3%}{setting})"


@dataclass(frozen=True, eq=False)
class Case:
    """A smooth release at the origin of a domain, into a model with the paper's parameters."""

    dimension: int
    domain: dict[str, Any]
    model: wolbfem.Model | None = None
    changes: dict[str, Any] = field(default_factory=dict)
    _problems: dict[str | None, wolbfem.Problem] = field(default_factory=dict)  # by scheme

    @property
    def mesh(self) -> Any:
        """Give wolbfem's own DOLFINx mesh, which the peers take too."""
        return self._problem(None)._fields.nodes.mesh  # type: ignore[attr-defined]

    @property
    def nodes(self) -> int:
        return len(self._problem(None).mass)

    def objective(self, steps: int, scheme: str | None = None, is_rough: bool = False) -> tuple[Any, Array]:
        """Give the functional that a `Problem` on so many steps evaluates, and the release as its plan."""
        problem = self._problem(scheme)
        time_steps = replace(problem._discretization.time_steps, step=HORIZON / steps)
        objective = replace(problem._discretization, time_steps=time_steps).objective(single_precision=is_rough)
        return objective, hump(self.dimension, problem.x)[None]

    def value(self, steps: int, scheme: str | None = None, is_rough: bool = False) -> float:
        objective, plan = self.objective(steps, scheme, is_rough)
        return float(objective.value(plan))

    def _problem(self, scheme: str | None) -> wolbfem.Problem:
        if scheme not in self._problems:
            times, cap = {"horizon": HORIZON, "step": _USUAL_STEP}, {"max_density": HUMPS[self.dimension][0]}
            scenario = wolbfem.Scenario(domain=self.domain, release=cap, time=times)
            changes = self.changes | ({"solver.scheme": scheme} if scheme else {})
            self._problems[scheme] = wolbfem.Problem(scenario.replace(changes), model=self.model)
        return self._problems[scheme]


def ours(case: Case, reference: float, scheme: str | None = None, is_rough: bool = False) -> Contender:
    """Enter wolbfem, with its default tolerances or with the rough ones of its search."""
    steps, error = fewest_steps(lambda steps: case.value(steps, scheme, is_rough), reference)
    objective, plan = case.objective(steps, scheme, is_rough)
    plans = itertools.cycle([factor * plan for factor in CONTROL_FACTORS])
    return Contender(lambda: objective.gradient(next(plans)), objective.schedule.step_count, error)


def tuned(peer: Peer, settings: Mapping[str, Any], reference: float, steps: int | None = None) -> Contender:
    """Enter a peer, with the fastest of its named settings. Its `steps` are searched for unless they are known."""
    steps = steps or fewest_steps(lambda count: peer(count, next(iter(settings.values())))[0], reference)[0]
    entered = []
    for name, setting in settings.items():
        value, work = peer(steps, setting)
        contender = Contender(work, steps, abs(value / reference - 1), name)
        if contender.error <= ACCURACY:
            entered.append(contender)
    seconds = seconds_of_each([each.work for each in entered], 1, time.process_time) if len(entered) > 1 else [0.0]
    return entered[seconds.index(min(seconds))]


def ratios(own: Mapping[str, Contender], peers: Sequence[Contender], repeats: int) -> Iterator[Row]:
    """Give a row for each of our contenders, by its title, against the fastest of the peers."""
    seconds = seconds_of_each([each.work for each in (*own.values(), *peers)], repeats, time.process_time)
    theirs = seconds[len(own) :]
    against = " and ".join(peer.described(taken) for peer, taken in zip(peers, theirs, strict=True))
    for (title, contender), taken in zip(own.items(), seconds, strict=False):
        yield title, f"{min(theirs) / taken:,.1f}×", f"{contender.described(taken)} against {against}"


def keep_to_one_core() -> None:
    """Call this before JAX starts its threads."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
