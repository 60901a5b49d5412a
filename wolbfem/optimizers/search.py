"""The global search: many starts, thinned as they descend; then rounds of changes to the best.

It is a fixed sequence of seeded tasks. So it gives the same plans on any number of ranks, and can be taken up again.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wolbfem.optimizers.feasible import Feasible
from wolbfem.optimizers.lbfgs import descend_together, lbfgs_descent
from wolbfem.optimizers.objective import Objective, Screening
from wolbfem.optimizers.patches import Patches
from wolbfem.optimizers.starts import changed, fresh_start, warped
from wolbfem.support.arrays import Array
from wolbfem.support.log import progress
from wolbfem.support.parallel import Comm, shared_failure
from wolbfem.support.teams import Teams

_TOLERANCE = 3e-3  # of the residual: the coarse mesh is no more accurate than this
_GAIN = 1e-3  # of J: plans that differ by less count as one
_POOL = 8  # distinct plans that are kept
_LEAST_NODES = 1500  # for each rank of a team: with fewer, messages would take longer than the work

Task = Callable[[], Array]  # makes a plan to descend from
Pool = list[tuple[float, Array]]  # values and plans, the best first


@dataclass(frozen=True)
class Stage:
    plans: int
    evaluations: int  # the most for each


@dataclass(frozen=True)
class Effort:
    """The stages of a search, in order. Those that screen take their plans side by side, and the others one by one."""

    starts: Stage  # screened
    thinnings: tuple[Stage, Stage]  # of the best so far
    changes: Stage  # screened, in each round
    parents: int  # the best plans so far that they are made from; with more than one, half are warps
    settling: Stage  # of the best of those
    rounds: int
    patience: int  # rounds in a row that may gain nothing
    polish: Stage


@dataclass
class Progress:
    """All that is needed to go on."""

    starts: int = 0
    thinnings: int = 0  # the polish counts as the last
    rounds: int = 0
    last_gain: int = 0  # the round that made it
    pool: Pool = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    """One rank's part of the search space, when a team shares its nodes."""

    objective: Objective
    screening: Screening
    feasible: Feasible
    nodes: slice


@dataclass(frozen=True)
class Search:
    patches: Patches
    comm: Comm  # ranks that each hold the whole search space, and share the tasks
    seed: int
    effort: Effort
    should_stop: Callable[[Comm], bool]  # collective over the ranks that it is given
    save: Callable[[Progress], None]
    divide: Callable[[Comm], Part] | None  # among a team, where there are ranks to spare

    def run(self, state: Progress, given: Sequence[Array]) -> bool:
        """Advances `state`, which always holds a plan afterwards. Returns whether the search ran to its end.

        A stage that is cut short is not saved, so that a resumed search repeats it and ends as an unbroken one would.
        """
        effort = self.effort
        fresh = range(effort.starts.plans if effort.starts.plans < _POOL else max(effort.starts.plans - len(given), 0))
        starts: list[Task] = [*map(_copier, given)]
        starts += [functools.partial(fresh_start, self.patches, number, self._random(0, number)) for number in fresh]
        # So many at a time that two ranks fill their lanes, and a long list is saved as it goes.
        for tasks in itertools.batched(
            starts[state.starts :], max(2 * self.patches.space.screening.width, _POOL, self.comm.size)
        ):
            if not self._add(
                state, *self._descend(tasks, effort.starts.evaluations, screens=True, must_find=not state.pool)
            ):
                return False
            state.starts += len(tasks)
            self._save(state, len(starts))
        for stage in effort.thinnings[state.thinnings :]:
            if not self._deepen(state, stage, len(starts)):
                return False
        while state.thinnings == len(effort.thinnings) and state.rounds < min(
            effort.rounds, state.last_gain + effort.patience
        ):
            if not self._round(state):
                return False
            self._save(state, len(starts))
        return state.thinnings > len(effort.thinnings) or self._deepen(state, effort.polish, len(starts))

    def _deepen(self, state: Progress, stage: Stage, start_count: int) -> bool:
        best, others = state.pool[: stage.plans], state.pool[stage.plans :]
        found, is_whole = self._descend([_copier(plan) for _, plan in best], stage.evaluations, screens=False)
        state.pool = others if is_whole else state.pool
        if self._add(state, found, is_whole):
            state.thinnings += 1
            self._save(state, start_count)
        return is_whole

    def _round(self, state: Progress) -> bool:
        effort, before = self.effort, state.pool[0][0]
        parents = [plan for _, plan in state.pool[: effort.parents]]
        with shared_failure(self.comm):
            wanted = [self.patches.shortfall(plan) for plan in parents]

        def change(number: int) -> Array:
            """Of each four, two are of the best plan and two of each parent in turn; the odd ones are warps."""
            random, parent = self._random(1 + state.rounds, number), number // 4 % len(parents) if number % 4 > 1 else 0
            if effort.parents > 1 and number % 2:
                return warped(self.patches, parents[parent], random)
            return changed(self.patches, parents[parent], wanted[parent], random)

        tasks: list[Task] = [functools.partial(change, number) for number in range(effort.changes.plans)]
        found, is_whole = self._descend(tasks, effort.changes.evaluations, screens=True)
        if is_whole:
            # A change that has slid back to the best plan is not worth settling.
            news = [plan for value, plan in _distinct(found) if abs(value - before) > _GAIN * abs(before)]
            tasks = [*map(_copier, news[: effort.settling.plans])]
            found, is_whole = self._descend(tasks, effort.settling.evaluations, screens=False)
        if self._add(state, found, is_whole):
            state.rounds += 1
            if state.pool[0][0] < before - _GAIN * abs(before):
                state.last_gain = state.rounds
        return is_whole

    def _add(self, state: Progress, found: Pool, is_whole: bool) -> bool:
        state.pool = _distinct([*state.pool, *found])
        return is_whole

    def _save(self, state: Progress, start_count: int) -> None:
        rounds = min(self.effort.rounds, state.last_gain + self.effort.patience)
        done, stages = (
            state.starts / start_count + state.thinnings + state.rounds,
            2 + len(self.effort.thinnings) + rounds,
        )
        progress(min(done, stages), stages, f"best J = {state.pool[0][0]:.6g}")
        self.save(state)

    def _random(self, *task: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *task])

    def _descend(
        self, tasks: Sequence[Task], evaluations: int, screens: bool, must_find: bool = False
    ) -> tuple[Pool, bool]:
        """The plans that the tasks lead to, and whether none was cut short."""
        space, found = self.patches.space, []
        width = space.screening.width if screens else 1
        largest_team = max(1, len(space.ids) // _LEAST_NODES) if self.divide else 1
        team_count = max(math.ceil(len(tasks) / width), math.ceil(self.comm.size / largest_team))
        teams = Teams(self.comm, team_count)
        team = teams.comm
        with teams.working():
            part = Part(space.objective, space.screening, space.feasible, slice(None))
            if self.divide and team.size > 1:
                part = self.divide(team)
            for some in itertools.batched(teams.dealt(len(tasks)), width):
                if not self.should_stop(part.feasible.comm) or (must_find and 0 in some):
                    outcomes = self._descend_some(team, part, [tasks[number] for number in some], evaluations, screens)
                    found += [
                        (number, *outcome) for number, outcome in zip(some, outcomes, strict=True) if team.rank == 0
                    ]
            is_stopped = self.should_stop(part.feasible.comm)
        reports = self.comm.allgather((found, is_stopped))
        in_order = sorted((entry for entries, _ in reports for entry in entries), key=lambda entry: entry[0])
        return [(value, plan) for _, value, plan in in_order], not any(stopped for _, stopped in reports)

    def _descend_some(self, team: Comm, part: Part, tasks: Sequence[Task], evaluations: int, screens: bool) -> Pool:
        with shared_failure(team):
            made = [(number, tasks[number]()) for number in range(team.rank, len(tasks), team.size)]
        plans = dict(itertools.chain(*team.allgather(made)) if team.size > 1 else made)
        descents = [
            lbfgs_descent(part.feasible, plans[n][:, part.nodes], evaluations, _TOLERANCE) for n in sorted(plans)
        ]
        gradients = part.screening.gradients if screens else lambda plans: [*map(part.objective.gradient, plans)]
        points = descend_together(descents, gradients, lambda: self.should_stop(part.feasible.comm))
        return [(point.value, np.hstack(team.allgather(point.plan))) for point in points]


def _copier(plan: Array) -> Task:
    return functools.partial(np.copy, plan)


def _distinct(pool: Pool) -> Pool:
    """The best few. Plans of nearly one value count as one: they are mirror images, or bound for one minimum."""
    kept: Pool = []
    for value, plan in sorted(pool, key=lambda entry: float(f"{entry[0]:.9g}")):  # ties go alike on any machine
        if not kept or value - kept[-1][0] > _GAIN * abs(value):
            kept.append((value, plan))
    return kept[:_POOL]
