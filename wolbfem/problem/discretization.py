"""A problem on one mesh, with one time step, for some runs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.core.control.risk import Risk
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.pde.batch import Scheme
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.schedule import Anchor, Schedule, TimeSteps, Timing, build_schedule
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.weak.scheme import WeakScheme
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.definition import Numerics
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.teams import Teams
from wolbfem.wolbachia.system import ModelSystem

PlanOn = Callable[[MeshFields], Array]  # one plan, on any mesh
Dates = Sequence[float] | None  # None for the scenario's own
_FLOAT_AGREEMENT = 1e-4  # of J in single and double precision: a tenth of the differences that matter between plans


@dataclass(frozen=True, eq=False)
class Discretization:
    system: ModelSystem
    fields: MeshFields
    runs: tuple[Coefficients, ...]  # the parameter sets, or draws of the uncertain parameters
    risk: Risk
    timing: Timing
    time_steps: TimeSteps
    scheme: Scheme

    @functools.cached_property
    def equation(self) -> Equation:
        return Equation(self.system, self.fields.nodes.mass, self.fields.logged)

    @property
    def work(self) -> float:
        """A measure of what one run costs: nodes times steps, for one state in the split scheme."""
        return self.fields.nodes.size * len(self.schedule().steps) * self.system.size**2 * self.scheme.relative_cost

    def schedule(self, dates: Dates = None, anchor: Anchor | None = None) -> Schedule:
        timing = self.timing if dates is None else replace(self.timing, dates=tuple(dates))
        return build_schedule(timing, self.time_steps, anchor)

    def suits_single_precision(self, plan: Array) -> bool:
        """Tried on a typical plan, since units or a model of one's own may take the numbers out of a float's range.

        A stiff model's fast terms would magnify the rounding. Collective.
        """
        alone = replace(self, runs=self.runs[:1])
        if self.system.stiff or (in_floats := alone.objective(single_precision=True)).width == 1:
            return False
        exact = alone.objective().value(plan)
        try:
            with np.errstate(all="ignore"):
                (rough,) = in_floats.values([plan])
        except SolverError:
            return False
        return bool(abs(rough - exact) <= _FLOAT_AGREEMENT * max(abs(exact), self.fields.wild_cost))

    def objective(
        self,
        dates: Dates = None,
        anchor: Anchor | None = None,
        teams: Teams | None = None,
        single_precision: bool = False,
    ) -> ReducedFunctional:
        """Give J for the runs, under the risk measure. With an `anchor`, it can be differentiated by the dates."""
        schedule = self.schedule(dates, anchor)
        return ReducedFunctional(self.scheme, self.equation, self.runs, schedule, [self.risk], teams, single_precision)

    def evaluator(self, runs: Sequence[Run], schedule: Schedule, single_precision: bool = False) -> ReducedFunctional:
        """Give the functional for other runs or another schedule, to simulate them or to fit them."""
        return ReducedFunctional(self.scheme, self.equation, runs, schedule, single_precision=single_precision)


def make_scheme(fields: MeshFields, numerics: Numerics, step: float) -> Scheme:
    options, memory = numerics.petsc_options, numerics.memory_limit
    forms = fields.forms(numerics.degree) if isinstance(fields.nodes, Domain) else None
    if numerics.scheme == "weak":
        assert forms
        return WeakScheme(forms, options, memory)
    return SplitScheme(fields.comm, step, numerics.diffusion_method, options, memory, forms)
