"""The global search for a problem, on its coarse mesh; and the carrying of its plans to finer ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Counted, Counts
from wolbfem.core.control.search import Found, Part, Pool, Progress, Search
from wolbfem.core.mesh.barriers import pieces
from wolbfem.core.mesh.interpolation import interpolation
from wolbfem.core.mesh.nodes import Aggregates
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.planning.restart import Restart
from wolbfem.planning.search_effort import choose_effort
from wolbfem.problem.discretization import PlanOn
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.kinetics import mean_kinetics
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.strips import in_strips
from wolbfem.scenario.schema import OptimizerSection
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.log import log, stage
from wolbfem.support.parallel import Comm, from_root, shared_failure
from wolbfem.support.petsc import SEARCH_STAGE, logged
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.starts.patches import Patches, SearchSpace
from wolbfem.wolbachia.starts.proposals import PatchProposals, more_can_harm
from wolbfem.wolbachia.starts.starts import FEW, best_lattices, centred_start

_STEP_FACTOR = 2.5  # on the time step: J is then off by about 1%, as it is from the coarse mesh
_CLOSE_ENOUGH = 0.03  # coarse values this near the best may change places on the fine mesh
_FINALISTS = 4  # each costs one solve there
_CLOSING_RESISTANCE = 2.0  # in front lengths: a barrier stops a front at about 3, and holds it up for long at this


class CoarseSearch:
    """The search for one problem. Each rank of `comm` has a copy of the coarse mesh, and they share the starts."""

    def __init__(
        self, hierarchy: MeshHierarchy, options: OptimizerSection, clock: Clock, density_scales: float | None = None
    ) -> None:
        """`density_scales` bounds the density, if the budget is not there to do it."""
        self._hierarchy, self._options, self._clock, self.counts = hierarchy, options, clock, Counts()
        self.everyone = hierarchy.comm
        self.fields, self.comm = hierarchy.search_fields()
        with shared_failure(self.comm):
            fields = self.fields
            self.density_bound = (
                density_scales * fields.density_scale if density_scales else fields.first_density_bound()
            )
            self.feasible = fields.feasible(self.density_bound)
            self.discretization = hierarchy.discretize(
                fields,
                self.feasible.cap.max(axis=0),
                _STEP_FACTOR,
                hierarchy.optimizer_draws(hierarchy.first_draw_count()),
                for_search=True,
            )
            # Runs that go side by side anyway, as draws do, take half the time in single precision.
            self._in_floats = self.discretization.suits_single_precision(self.feasible.even())
            self.objective = Counted(self.discretization.objective(single_precision=self._in_floats), self.counts)
        self._interpolations: dict[MeshFields, Any] = {}

    @functools.cached_property
    def patches(self) -> Patches:
        nodes, run, piece = self.fields.nodes, self.fields.sets[0], self._pieces()

        def measured() -> Patches:
            geometry = (nodes.x, nodes.ids, nodes.dimension, nodes.wall_places(), piece)
            scales = (run.density_scale + 0 * nodes.mass, run.front_length)
            return Patches(SearchSpace(self.objective, self.objective, self.feasible, *geometry, *scales))

        return self.on_each(measured)

    @functools.cached_property
    def lattices(self) -> list[Array]:
        """The best few regular lattices of discs, where the stock makes enough discs for that to mean something."""
        many = self.patches.count > FEW or self._hierarchy.problem.source.town
        return self.agreed(lambda: best_lattices(self.patches) if many and self.fields.nodes.dimension > 1 else [])

    @functools.cached_property
    def more_can_harm(self) -> bool:
        """Whether the best plan may leave some of the stock unspent, as when each mosquito has a price."""
        return self.agreed(lambda: more_can_harm(self.feasible, self.objective))

    def evaluations(self) -> int:
        return int(self.comm.allreduce(self.counts.evaluations))

    def on_each[T](self, work: Callable[[], T]) -> T:
        """Have every rank do some work on its own copy of the coarse mesh."""
        with shared_failure(self.comm):
            outcome = work()
        return outcome

    def agreed[T](self, work: Callable[[], T]) -> T:
        """Work out on one rank what steers collective calls, since the copies of the mesh need not round alike."""
        return from_root(self.comm, work)

    @logged(SEARCH_STAGE)
    def run(self, given: Sequence[Array], restart: Restart, feasible: Feasible | None = None) -> tuple[Pool, bool]:
        """Search, and give the plans found and whether it ran to its end. `feasible` may have another budget."""
        options, nodes, budget = self._options, self.fields.nodes, feasible.budget if feasible else None
        stage(f"Searching on {nodes.size:,} nodes")
        patches = self.patches.under(feasible) if feasible else self.patches
        runs, width = len(self.discretization.runs), patches.space.screening.width
        discs = self.agreed(lambda: patches.count)
        effort = choose_effort(self.discretization.work, runs, width, discs, options.starts, options.rounds)
        deadline = options.search_time and self._clock.seconds + options.search_time

        def save(state: Progress, now: bool = False) -> None:
            facts = {"starts": state.starts, "heats": state.thinnings, "rounds": state.rounds, "budget": budget}
            facts |= {"last_gain": state.last_gain, "pool": [value for value, _ in state.pool]}  # type: ignore[dict-item]
            with shared_failure(self.comm):
                if self.comm.rank == 0:
                    plans = np.reshape([plan for _, plan in state.pool], (-1, *patches.nothing.shape))
                    restart.save("search", nodes.comm, facts, nodes.ids, plans, now)

        def should_stop(comm: Comm) -> bool:
            return bool(self._clock.stop_reason(comm, deadline))

        state = self._saved_progress(restart, budget)
        if not state.pool:
            save(state, now=True)
        given = [*given, *self.on_each(lambda: self._bubbles(patches)), *([] if feasible else self.lattices[:1])]
        is_split = isinstance(self.discretization.scheme, SplitScheme)
        can_divide = nodes.comm.size == 1 and is_split and not self.discretization.system.needs_cells
        divide = functools.partial(self._part, budget) if can_divide else None
        whole = Part(self.objective, patches.space.screening, patches.space.feasible)
        proposals = PatchProposals(patches, effort.parents > 1, self.more_can_harm)
        search = Search(whole, proposals, self.comm, options.seed, effort, should_stop, save, divide)
        if is_complete := search.run(state, given):
            save(state, now=True)
        return state.pool, is_complete

    def finalists(self, pool: Pool) -> list[PlanOn]:
        """Choose the plans whose coarse values are so close to the best that they may win on the fine mesh."""
        best, nothing = pool[0].value, self.agreed(lambda: self.objective.value(0 * pool[0].plan))
        close = best + _CLOSE_ENOUGH * max(abs(best), abs(nothing - best))
        return [self.carried(plan) for value, plan in pool[:_FINALISTS] if value <= close]

    def carried(self, plan: Array, budget: float | None = None) -> PlanOn:
        """Carry a coarse plan to any mesh, where it spends the whole stock, unless it does better to spend less."""
        amount = self.agreed(lambda: self.feasible.spent(plan).sum()) if self.more_can_harm else math.inf

        def on(fields: MeshFields) -> Array:
            feasible, nodes = fields.feasible(self.density_bound, budget).limited_to(amount), self.fields.nodes
            if fields is self.fields:
                return feasible.project(plan)
            if isinstance(nodes, Aggregates):
                return feasible.rescaled(nodes.aggregation.prolong(plan))
            if fields not in self._interpolations:
                whole = self.fields.domain.gathered()
                assert whole  # this rank holds all of the coarse mesh
                self._interpolations[fields] = interpolation(whole, fields.nodes.x)
            return feasible.rescaled((self._interpolations[fields] @ plan[:, np.argsort(nodes.ids)].T).T)

        return on

    def _saved_progress(self, restart: Restart, budget: float | None) -> Progress:
        facts = restart.facts("search", self.everyone)
        if not facts or facts.get("budget") != budget:
            return Progress()
        pool = list(map(Found, facts["pool"], restart.maps("search", self.everyone, self.fields.nodes.ids)))
        log.info("Resuming after %d starts and %d round(s)", facts["starts"], facts["rounds"])
        return Progress(facts["starts"], facts["heats"], facts["rounds"], facts["last_gain"], pool)

    def _part(self, budget: float | None, team: Comm) -> Part:
        part, own = in_strips(self.discretization, self._hierarchy.numerics, team)
        counts = self.counts if team.rank == 0 else Counts()
        objective = Counted(part.objective(single_precision=self._in_floats), counts)
        return Part(objective, objective, part.fields.feasible(self.density_bound, budget), own)

    def _pieces(self) -> Indices:
        nodes, run = self.fields.nodes, self.fields.sets[0]
        resistance = _CLOSING_RESISTANCE * run.front_length
        if isinstance(nodes, Aggregates):
            return nodes.aggregation.pieces(resistance)
        return pieces(run.laplacian, nodes.x, self.fields.barriers, resistance)

    def _bubbles(self, patches: Patches) -> list[Array]:
        from wolbfem.wolbachia.theory.bubbles import cheapest_bubble

        nodes = self.fields.nodes
        if patches.count > FEW or not (
            kinetics := mean_kinetics(self.discretization.system, self.fields.sets[0], nodes)
        ):
            return []
        found = cheapest_bubble(*kinetics, nodes.dimension, math.inf, roughly=True)
        return [centred_start(patches, found.density, corner) for corner in (True, False)] if found else []
