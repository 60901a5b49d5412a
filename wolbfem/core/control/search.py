"""The global search: many starts, thinned as they descend; then rounds of changes to the best.

It is a fixed sequence of seeded tasks. So it gives the same plans on any number of ranks, and can be taken up again.
What a good start or change looks like depends on the problem, which supplies them as `Proposals`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.lbfgs import LbfgsOptions, descend_together, lbfgs_descent
from wolbfem.core.control.objective import Objective, Screening
from wolbfem.support.arrays import Array
from wolbfem.support.log import progress
from wolbfem.support.parallel import Comm, shared_failure
from wolbfem.support.teams import Teams

Proposal = Callable[[np.random.Generator], Array]  # makes a plan to descend from, on one rank alone
_Task = Callable[[], Array]  # a proposal with its own random numbers, or a plan that is known


class Found(NamedTuple):
    value: float
    plan: Array


Pool = list[Found]  # the best first


class Proposals(Protocol):
    """The plans that a search descends from. Every rank lists the same proposals, and one rank makes each plan."""

    def starts(self, count: int) -> Sequence[Proposal]:
        """Propose `count` fresh plans, or more if the problem calls for them."""
        ...

    def changes(self, parents: Sequence[Array], count: int) -> Sequence[Proposal]:
        """Propose `count` changes to the best plans so far, of which the first is the best."""
        ...


@dataclass(frozen=True)
class Descents:
    """The size of one stage of a search."""

    plans: int
    evaluations: int  # the most for each plan


@dataclass(frozen=True)
class SearchOptions:
    """The stages of a search, in order, and how it tells plans apart."""

    #: From the starts, which are screened: they descend side by side.
    starts: Descents
    #: From the best plans so far, one by one.
    thinnings: tuple[Descents, ...]
    #: From the changes of each round, which are screened too.
    changes: Descents
    #: How many of the best plans so far those changes are made from.
    parents: int
    #: From the best of a round's changes, one by one.
    settling: Descents
    #: The most rounds.
    rounds: int
    #: How many rounds in a row may gain nothing.
    patience: int
    #: From the best plans at the end.
    polish: Descents
    #: The residual at which a descent ends. A coarse mesh is no more accurate than this.
    tolerance: float = 3e-3
    #: Plans whose values differ by less than this share of J count as one.
    least_gain: float = 1e-3
    #: How many distinct plans are kept.
    pool_size: int = 8
    #: The fewest nodes for each rank of a team. With fewer, messages would take longer than the work.
    least_nodes: int = 1500


@dataclass
class Progress:
    """How far a search has come, which is all that is needed to go on."""

    starts: int = 0
    thinnings: int = 0  # the polish counts as the last
    rounds: int = 0
    last_gain: int = 0  # the last round that found a better plan
    pool: Pool = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    """The problem on the `nodes` that one rank holds: all of them, unless a team shares them."""

    objective: Objective
    screening: Screening
    feasible: Feasible
    nodes: slice = field(default_factory=lambda: slice(None))


@dataclass(frozen=True)
class Search:
    """A search by the ranks of `comm`, each of which holds the `whole` problem. They share out its descents."""

    whole: Part
    proposals: Proposals
    comm: Comm
    seed: int
    options: SearchOptions
    should_stop: Callable[[Comm], bool]  # collective over the ranks that it is given
    save: Callable[[Progress], None]
    divide: Callable[[Comm], Part] | None = None  # shares the nodes among a team, where there are ranks to spare

    def run(self, state: Progress, given: Sequence[Array]) -> bool:
        """Advance `state`, with the `given` plans as the first starts. Returns whether the search ran to its end.

        Afterwards `state` always holds a plan. A stage that is cut short is not saved, so that a resumed search repeats
        it and ends as an unbroken one would.
        """
        options, starts = self.options, self._starts(given)
        # So many at a time that two ranks fill their lanes, and a long list is saved as it goes.
        at_a_time = max(2 * self.whole.screening.width, options.pool_size, self.comm.size)
        for tasks in itertools.batched(starts[state.starts :], at_a_time):
            found, is_whole = self._descend(tasks, options.starts, screens=True, must_find=not state.pool)
            state.pool = self._distinct([*state.pool, *found])
            if not is_whole:
                return False
            state.starts += len(tasks)
            self._save(state, len(starts))
        for descents in options.thinnings[state.thinnings :]:
            if not self._deepen(state, descents):
                return False
            self._save(state, len(starts))
        if state.thinnings > len(options.thinnings):  # it was resumed after the polish
            return True
        while state.rounds < self._round_count(state):
            if not self._round(state):
                return False
            self._save(state, len(starts))
        if is_whole := self._deepen(state, options.polish):
            self._save(state, len(starts))
        return is_whole

    def _starts(self, given: Sequence[Array]) -> list[_Task]:
        """List the starts. The given plans count among them, unless very few are asked for."""
        count = self.options.starts.plans
        fresh_count = count if count < self.options.pool_size else max(count - len(given), 0)
        return [*map(_known, given), *self._seeded(self.proposals.starts(fresh_count), 0)]

    def _round_count(self, state: Progress) -> int:
        return min(self.options.rounds, state.last_gain + self.options.patience)

    def _deepen(self, state: Progress, descents: Descents) -> bool:
        """Descend further from the best plans. Returns whether none was cut short."""
        best, others = state.pool[: descents.plans], state.pool[descents.plans :]
        found, is_whole = self._descend([_known(plan) for _, plan in best], descents, screens=False)
        state.pool = self._distinct([*(others if is_whole else state.pool), *found])
        state.thinnings += is_whole
        return is_whole

    def _round(self, state: Progress) -> bool:
        """Descend from changes to the best plans, and further from the best of those. Returns whether it ended."""
        options, before = self.options, state.pool[0].value
        least_gain = options.least_gain * abs(before)
        with shared_failure(self.comm):
            changes = self.proposals.changes([plan for _, plan in state.pool[: options.parents]], options.changes.plans)
        found, is_whole = self._descend(self._seeded(changes, 1 + state.rounds), options.changes, screens=True)
        if is_whole:
            # A change that has slid back to the best plan is not worth settling.
            news = [_known(plan) for value, plan in self._distinct(found) if abs(value - before) > least_gain]
            found, is_whole = self._descend(news[: options.settling.plans], options.settling, screens=False)
        state.pool = self._distinct([*state.pool, *found])
        if is_whole:
            state.rounds += 1
            if state.pool[0].value < before - least_gain:
                state.last_gain = state.rounds
        return is_whole

    def _save(self, state: Progress, start_count: int) -> None:
        stage_count = 2 + len(self.options.thinnings) + self._round_count(state)
        done = state.starts / start_count + state.thinnings + state.rounds
        progress(min(done, stage_count), stage_count, f"best J = {state.pool[0].value:.6g}")
        self.save(state)

    def _seeded(self, proposals: Sequence[Proposal], round_number: int) -> list[_Task]:
        """Give each proposal random numbers of its own, so that its plan does not depend on which rank makes it."""
        return [
            functools.partial(proposal, np.random.default_rng([self.seed, round_number, number]))
            for number, proposal in enumerate(proposals)
        ]

    def _descend(
        self, tasks: Sequence[_Task], descents: Descents, screens: bool, must_find: bool = False
    ) -> tuple[Pool, bool]:
        """Descend from each task's plan. Returns what they lead to, in order, and whether none was cut short.

        With `must_find`, the first plans are evaluated even if the search is to stop.
        """
        width = self.whole.screening.width if screens else 1
        largest_team = max(1, len(self.whole.feasible.mass) // self.options.least_nodes) if self.divide else 1
        teams = Teams(self.comm, max(math.ceil(len(tasks) / width), math.ceil(self.comm.size / largest_team)))
        team, options = teams.comm, LbfgsOptions(descents.evaluations, self.options.tolerance)
        found: dict[int, Found] = {}
        with teams.working():
            part = self.divide(team) if self.divide and team.size > 1 else self.whole
            for numbers in itertools.batched(teams.dealt(len(tasks)), width):
                if not self.should_stop(part.feasible.comm) or (must_find and 0 in numbers):
                    outcomes = self._descend_batch(team, part, [tasks[number] for number in numbers], options, screens)
                    found.update(zip(numbers, outcomes, strict=True))
            is_stopped = self.should_stop(part.feasible.comm)
        for theirs, has_stopped in self.comm.allgather((found if team.rank == 0 else {}, is_stopped)):
            found, is_stopped = found | theirs, is_stopped or has_stopped
        return [found[number] for number in sorted(found)], not is_stopped

    def _descend_batch(
        self, team: Comm, part: Part, tasks: Sequence[_Task], options: LbfgsOptions, screens: bool
    ) -> Pool:
        """Have a team's ranks make the tasks' plans in turn, and then descend from all of them in step."""
        with shared_failure(team):
            made = [(number, tasks[number]()) for number in range(team.rank, len(tasks), team.size)]
        plans = dict(itertools.chain(*team.allgather(made)) if team.size > 1 else made)
        descents = [lbfgs_descent(part.feasible, plans[number][:, part.nodes], options) for number in sorted(plans)]
        gradients = part.screening.gradients if screens else lambda plans: [*map(part.objective.gradient, plans)]
        points = descend_together(descents, gradients, lambda: self.should_stop(part.feasible.comm))
        return [Found(point.value, np.hstack(team.allgather(point.plan))) for point in points]

    def _distinct(self, pool: Pool) -> Pool:
        """Keep the best few plans. Those of nearly one value are mirror images, or bound for one minimum."""
        kept: Pool = []
        for found in sorted(pool, key=lambda found: float(f"{found.value:.9g}")):  # ties go alike on any machine
            if not kept or found.value - kept[-1].value > self.options.least_gain * abs(found.value):
                kept.append(found)
        return kept[: self.options.pool_size]


def _known(plan: Array) -> _Task:
    return functools.partial(np.copy, plan)
