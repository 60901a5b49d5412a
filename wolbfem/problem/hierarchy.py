"""A problem at any resolution: its meshes, from the search's coarse one to the finest, each made once."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wolbfem.core.control.risk import Mean
from wolbfem.core.inference.prior import OPTIMIZER_STREAM
from wolbfem.core.mesh.aggregation import aggregate
from wolbfem.core.mesh.nodes import Aggregates
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.schedule import count_steps
from wolbfem.core.pde.split.form_operator import LinearTerms
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.problem.coefficients import Coefficients, coefficients_of
from wolbfem.problem.definition import ControlProblem, Numerics
from wolbfem.problem.discretization import Discretization, make_scheme
from wolbfem.problem.logged import total_density
from wolbfem.problem.mesh_fields import MeshFields, aggregated_fields, evaluate_fields
from wolbfem.problem.mesh_sizes import choose_mesh_sizes, typical_cell_size
from wolbfem.problem.time_steps import choose_time_steps
from wolbfem.support.arrays import Array
from wolbfem.support.log import Notes
from wolbfem.support.parallel import SELF, Comm, shared_failure
from wolbfem.support.teams import Teams

Peak = Callable[[MeshFields], Array]  # the densest release that the time steps must resolve, on any mesh
_FIRST_DRAWS = 16  # as many as are solved side by side in single precision, and enough to tell basins apart
# For a risk in which only the worst draws count. A plan for fewer fails under worse ones, which then give no gradient.
_FIRST_TAIL_DRAWS = 64
_LEAST_COARSENING = 1.2  # a mesh less coarse than this is not worth making
_LEAST_AGGREGATION = 2.0  # in cells across: smaller aggregates are too irregular to keep the front's speed
_MOST_REPLICATED_NODES = 100_000  # that each rank may hold a whole copy of


@dataclass(frozen=True)
class Resolution:
    """Factors on the problem's mesh size and time step; and the number of draws, or 0 for the parameter sets."""

    mesh: float = 1.0
    step: float = 1.0
    draws: int = 0


class MeshHierarchy:
    """Every method is collective."""

    def __init__(self, problem: ControlProblem, numerics: Numerics, comm: Comm) -> None:
        self.problem, self.numerics, self.comm = problem, numerics, comm
        self._search_numerics = replace(numerics, degree=1)
        self._fields: dict[tuple[int, float], MeshFields] = {}
        self.mesh_size, self._search_size = choose_mesh_sizes(problem, numerics.mesh_size, self._pilot)

    def variant(self, **changes: Any) -> "MeshHierarchy":
        """Give a problem on the same meshes that differs in something that the fields do not hold, such as its risk."""
        other = copy.copy(self)
        other.problem = replace(self.problem, **changes)
        return other

    def at_middle_values(self) -> "MeshHierarchy":
        """Give the problem on the same meshes, with optimisers that see no draws."""
        other = copy.copy(self)
        other.numerics = replace(self.numerics, max_draws=0)
        return other

    def with_scheme(self, scheme: str, reason: str = "", search_scheme: str | None = None) -> "MeshHierarchy":
        """Give the problem on the same meshes by this scheme, which by default serves the search too."""
        other = copy.copy(self)
        other.numerics = replace(self.numerics, scheme=scheme, scheme_reason=reason)
        other._search_numerics = replace(self._search_numerics, scheme=search_scheme or scheme)
        return other

    def fields(self, coarsening: float = 1.0, comm: Comm | None = None) -> MeshFields:
        """Give the fields on a mesh that all ranks share, or with `SELF` on one that is whole on each."""
        comm, coarsening = comm or self.comm, 1.0 if self.problem.source.is_fixed else coarsening
        if (comm.size, coarsening) not in self._fields:
            self._fields[comm.size, coarsening] = self._evaluate(comm, self.mesh_size, coarsening)
        return self._fields[comm.size, coarsening]

    def coarsening_of(self, fields: MeshFields) -> float:
        return next(coarsening for (_, coarsening), known in self._fields.items() if known is fields)

    def search_fields(self) -> tuple[MeshFields, Comm]:
        """Give the fields on the search's coarse mesh, and the ranks that each hold a copy of it."""
        if self.problem.source.is_fixed:
            fine = self.fields()
            is_fine = self._search_size >= _LEAST_AGGREGATION * typical_cell_size(fine.domain)
            needs_cells = self.problem.system.needs_cells or self.problem.controls
            if is_fine and self._search_numerics.scheme == "split" and not needs_cells:
                aggregation = aggregate(fine.domain, self._search_size, fine.barriers)
                return aggregated_fields(self.problem.system, fine, aggregation, self.problem.timing.horizon), self.comm
            if fine.nodes.size > _MOST_REPLICATED_NODES:
                return fine, SELF
        coarsening = self._search_size / self.mesh_size
        with shared_failure(self.comm):
            fields = self.fields(coarsening if coarsening > _LEAST_COARSENING else 1.0, SELF)
        return fields, self.comm

    def discretization(self, resolution: Resolution, peak: Peak) -> Discretization:
        fields = self.fields(resolution.mesh)
        return self.discretize(fields, peak(fields), resolution.step, self.optimizer_draws(resolution.draws))

    def draw_count(self, wanted: int) -> int:
        """Give as many of the `wanted` draws as are allowed. 0 stands for the parameter sets."""
        most = self.numerics.max_draws if self.problem.uncertainty else 0
        return wanted if most is None else min(wanted, most)

    def first_draw_count(self) -> int:
        """Give the number of draws for the search, and for the first descent after it."""
        return self.draw_count(_FIRST_DRAWS if isinstance(self.problem.risk(1.0), Mean) else _FIRST_TAIL_DRAWS)

    def optimizer_draws(self, wanted: int) -> Array | None:
        uncertainty, count = self.problem.uncertainty, self.draw_count(wanted)
        return uncertainty.draws(count, OPTIMIZER_STREAM) if uncertainty and count else None

    def discretize(
        self,
        fields: MeshFields,
        peak_density: Array,
        step_factor: float = 1.0,
        draws: Array | None = None,
        for_search: bool = False,
    ) -> Discretization:
        """Choose the time steps and the scheme on a mesh, for these draws or else for the parameter sets."""
        system, timing = self.problem.system, self.problem.timing
        runs = fields.sets if draws is None else self.drawn_runs(fields, draws)
        peak_density = np.maximum(peak_density, total_density(fields.logged, len(peak_density), np.maximum))
        time_steps = choose_time_steps(
            runs, draws is not None, peak_density, timing, self.numerics, step_factor, system.stiff
        )
        if None in timing.pieces:  # fixed here, so that a draw which needs shorter steps still takes the same plan
            steps = count_steps(timing.horizon, time_steps.step)
            timing = replace(timing, pieces=tuple(count or steps for count in timing.pieces))
        terms = self._aggregated_terms(fields, runs, draws)
        scheme = make_scheme(fields, self._search_numerics if for_search else self.numerics, time_steps.step, terms)
        discretization = Discretization(system, fields, runs, Mean(), timing, time_steps, scheme, self.problem.controls)
        discretization.schedule()  # refuses too many steps before any work
        for control in discretization.controls:
            control.check()
        if len(runs) == 1:
            return discretization
        is_mean = isinstance(self.problem.risk(1.0), Mean)
        return replace(discretization, risk=Mean() if is_mean else self.problem.risk(discretization.size_of_cost()))

    def drawn_runs(self, fields: MeshFields, draws: Array) -> tuple[Coefficients, ...]:
        system, uncertainty = self.problem.system, self.problem.uncertainty
        assert uncertainty
        runs = uncertainty.runs(system, fields.sets[0], fields.nodes.x, draws)
        return tuple(coefficients_of(system, run, self.problem.timing.horizon) for run in runs)

    @contextmanager
    def teams_on(self, discretization: Discretization, most: int) -> Iterator[tuple[Discretization, Teams]]:
        """Split the ranks into at most so many teams, and give the discretisation on this team's copy of the mesh."""
        everyone = discretization.fields
        teams = Teams(self.comm, min(most, self.comm.size * _MOST_REPLICATED_NODES // everyone.nodes.size))
        if teams.count == 1:
            yield replace(discretization, runs=everyone.sets), teams
            return
        coarsening = self.coarsening_of(everyone)
        with teams.working():
            is_alone = teams.comm.size == 1
            fields = (
                self.fields(coarsening, SELF) if is_alone else self._evaluate(teams.comm, self.mesh_size, coarsening)
            )
            scheme = make_scheme(fields, self.numerics, discretization.time_steps.step)
        teams.link_partitions(everyone.nodes.ids, fields.nodes.ids)
        yield replace(discretization, fields=fields, runs=fields.sets, scheme=scheme), teams

    def keep_only(self, fields: MeshFields) -> None:
        """Free the other meshes."""
        for key in [key for key, other in self._fields.items() if other is not fields]:
            del self._fields[key]

    def _aggregated_terms(
        self, fields: MeshFields, runs: Sequence[Run], draws: Array | None
    ) -> dict[Run, list[LinearTerms]] | None:
        """Give the terms of runs on aggregates, which have no cells, from those of the same runs on the fine mesh."""
        system, nodes, terms = self.problem.system, fields.nodes, {}
        if not (isinstance(nodes, Aggregates) and system.has_form_operator):
            return None
        fine = self.fields()
        scheme = make_scheme(fine, self._search_numerics, self.problem.timing.horizon)
        assert isinstance(scheme, SplitScheme)
        for number, run in enumerate(runs if system.operator_parameters else runs[:1]):
            on_fine = fine.sets[number] if draws is None else self.drawn_runs(fine, draws[number : number + 1])[0]
            coarsened = functools.partial(nodes.aggregation.coarse_terms, on_fine.laplacian)
            terms[run] = [LinearTerms(*coarsened(*each)) for each in scheme.linear_terms(system, on_fine)]
        return terms

    def _evaluate(self, comm: Comm, mesh_size: float, coarsening: float) -> MeshFields:
        notes = Notes(quiet=True)  # only those of the mesh that is settled on reach the user
        return evaluate_fields(self.problem, self.problem.source.domain(comm, mesh_size, coarsening, notes), notes)

    def _pilot(self, rough_size: float) -> MeshFields:
        """Evaluate the fields on a first mesh, so that the size of the real one can be chosen."""
        given = self.numerics.mesh_size
        fields = self._evaluate(self.comm, given or rough_size, 1.0)
        if given or self.problem.source.is_fixed:
            self._fields[self.comm.size, 1.0] = fields
        return fields
