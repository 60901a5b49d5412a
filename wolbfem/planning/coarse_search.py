"""The global search for a problem, on its coarse mesh; and the carrying of its plans to finer ones."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.core.control.constrained import Multipliers
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.local import DescentOptions, LocalSolver
from wolbfem.core.control.objective import Counted, Counts, Point
from wolbfem.core.control.other_controls import WithHeldRows, WithOtherControls
from wolbfem.core.control.projection import projection
from wolbfem.core.control.scaling import InProduct, scaled, with_reference_value
from wolbfem.core.control.search import Found, Part, Pool, Progress, Proposals, Search
from wolbfem.core.mesh.barriers import pieces
from wolbfem.core.mesh.interpolation import interpolation
from wolbfem.core.mesh.nodes import Aggregates
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.planning.restart import Restart
from wolbfem.planning.search_effort import choose_effort
from wolbfem.problem.discretization import Discretization, PlanOn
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
_ROUGH_TOLERANCE, _ROUGH_EVALUATIONS = 0.03, 300  # of the descent that estimates multipliers for the search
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
            # Under constraints, a release may be needed whatever it costs.
            allowed = fields.feasible if density_scales or hierarchy.problem.system.constraints else fields.affordable
            self.feasible = allowed(self.density_bound)
            self.discretization = hierarchy.discretize(
                fields,
                self.feasible.cap.max(axis=0),
                _STEP_FACTOR,
                hierarchy.optimizer_draws(hierarchy.first_draw_count()),
                for_search=True,
            )
            # Runs that go side by side anyway, as draws do, take half the time in single precision.
            even = self.discretization.whole_plan(self.feasible.even(), _halfway)
            self._in_floats = self.discretization.suits_single_precision(even)
            self._whole = Counted(self.discretization.objective(single_precision=self._in_floats), self.counts)
            self._held = even[len(self.feasible.date_caps) :]
            #: J as a function of the release alone, with any other controls held halfway between their bounds.
            self.objective: Any = WithHeldRows(self._whole, self._held) if len(self._held) else self._whole
        self.multipliers = Multipliers()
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
        if self.fields.limits.price:
            return True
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
                    plans = np.reshape(
                        [plan for _, plan in state.pool], (-1, len(patches.nothing) + len(self._held), len(nodes.ids))
                    )
                    restart.save("search", nodes.comm, facts, nodes.ids, plans, now)

        def should_stop(comm: Comm) -> bool:
            return bool(self._clock.stop_reason(comm, deadline))

        state = self._saved_progress(restart, budget)
        if not state.pool:
            save(state, now=True)
        releases = [*self.on_each(lambda: self._bubbles(patches)), *([] if feasible else self.lattices[:1])]
        given = [*given, *(np.vstack([release, self._held]) for release in releases)]
        is_split = isinstance(self.discretization.scheme, SplitScheme)
        can_divide = nodes.comm.size == 1 and is_split and not self.discretization.system.needs_cells
        is_release_alone = not (len(self._held) or self._whole.has_constraints)
        divide = (
            functools.partial(self._part, patches.space.feasible.budget) if can_divide and is_release_alone else None
        )
        whole = self._searched = self._whole_problem(patches.space.feasible)
        proposals: Proposals = PatchProposals(patches, effort.parents > 1, self.more_can_harm)
        if len(self._held):
            proposals = WithOtherControls(proposals, whole.feasible, self._held, nodes.x)
        search = Search(whole, proposals, self.comm, options.seed, effort, should_stop, save, divide)
        if is_complete := search.run(state, given):
            save(state, now=True)
        return state.pool, is_complete

    def finalists(self, pool: Pool) -> list[Array]:
        """Choose the plans whose coarse values are so close to the best that they may win on the fine mesh."""
        best, nothing = pool[0].value, self.agreed(lambda: self._whole.value(0 * pool[0].plan))
        close = best + _CLOSE_ENOUGH * max(abs(best), abs(nothing - best))
        return [plan for value, plan in pool[:_FINALISTS] if value <= close]

    def residuals(self, pool: Pool) -> list[float]:
        """Measure how far each plan of the latest search is from stationary."""
        part, plans = self._searched, [plan for _, plan in pool]

        def measured() -> list[float]:
            answers = zip(plans, part.screening.gradients(plans), strict=True)
            return [part.feasible.residual(Point(plan, *answer)) for plan, answer in answers]

        return self.agreed(measured)

    def carried(self, plan: Array, budget: float | None = None) -> PlanOn:
        """Carry a coarse plan's release to any mesh, where it spends the whole stock, unless less does better."""
        plan = self.discretization.release_of(plan)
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

    def _whole_problem(self, releases: Feasible) -> Part:
        """Join the other controls to the release. Constraints enter by the multipliers of one rough descent."""
        feasible, objective = (
            replace(releases, controls=(*releases.controls, *self.discretization.controls)),
            self._whole,
        )
        even = np.vstack([releases.even(), self._held])

        def rough_multipliers() -> Multipliers:
            multipliers, last = Multipliers(), self.counts.evaluations + _ROUGH_EVALUATIONS

            def is_enough(*_: object) -> bool:
                return self.counts.evaluations > last

            LocalSolver(objective, feasible, DescentOptions(_ROUGH_TOLERANCE), is_enough, None, multipliers).descend(
                even
            )
            return multipliers

        if objective.has_constraints:
            self.multipliers = self.agreed(rough_multipliers)
            objective = objective.penalized(self.multipliers.augmented())
        if not len(self._held):
            return Part(objective, objective, feasible)
        feasible = self.on_each(lambda: scaled(with_reference_value(feasible, objective), objective, even)[0])
        in_product: Any = InProduct(objective, feasible)
        return Part(in_product, in_product, feasible)

    def _saved_progress(self, restart: Restart, budget: float | None) -> Progress:
        facts = restart.facts("search", self.everyone)
        if not facts or "pool" not in facts or facts.get("budget") != budget:
            return Progress()
        pool = list(map(Found, facts["pool"], restart.maps("search", self.everyone, self.fields.nodes.ids)))
        log.info("Resuming after %d starts and %d round(s)", facts["starts"], facts["rounds"])
        return Progress(facts["starts"], facts["heats"], facts["rounds"], facts["last_gain"], pool)

    def _part(self, budget: float, team: Comm) -> Part:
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


def _halfway(discretization: Discretization) -> Array:
    """Give each of the model's own controls halfway between its bounds, or else at its start, within its budget."""
    rows = []
    for control in discretization.controls:
        middle = sum(control.bounds) / 2 if math.isfinite(control.extent) else control.start_values()
        rows.append(projection(control, np.asarray(middle)).values)
    return np.vstack(rows)
