"""A problem on one mesh, with one time step, for some runs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.reduced_functional import RiskObjective
from wolbfem.core.control.risk import Risk
from wolbfem.core.pde.batch import Batch, Scheme
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.evolution import Task
from wolbfem.core.pde.schedule import Anchor, Schedule, TimeSteps, Timing, build_schedule
from wolbfem.core.pde.split.chebyshev import lane_count
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.system import System
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.definition import Numerics
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.teams import Teams

PlanOn = Callable[[MeshFields], Array]  # one plan, on any mesh
Dates = Sequence[float] | None  # None for the scenario's own
FLOAT_LANES = lane_count(np.float32)
_FLOAT_AGREEMENT = 1e-4  # of J in single and double precision: a tenth of the differences that matter between plans


@dataclass(frozen=True, eq=False)
class Discretization:
    system: System
    fields: MeshFields
    runs: tuple[Coefficients, ...]  # the parameter sets, or draws of the uncertain parameters
    risk: Risk
    timing: Timing
    time_steps: TimeSteps
    scheme: Scheme

    @functools.cached_property
    def equation(self) -> Equation:
        return Equation(self.system, self.fields.nodes.mass, self.fields.weight, self.fields.logged)

    @property
    def work(self) -> float:
        """A measure of what one run costs: nodes times steps, for one state in the split scheme."""
        return self.fields.nodes.size * len(self.schedule().steps) * self.system.size**2 * self.scheme.relative_cost

    def schedule(self, dates: Dates = None, anchor: Anchor | None = None) -> Schedule:
        timing = self.timing if dates is None else replace(self.timing, dates=tuple(dates))
        return build_schedule(timing, self.time_steps, anchor)

    def batch(self, runs: Sequence[Run], task: Task, single_precision: bool = False) -> Batch:
        return Batch(self.scheme, self.equation, runs, task, single_precision)

    def suits_single_precision(self, plan: Array) -> bool:
        """Tried on a typical plan, since units or a model of one's own may take the numbers out of a float's range.

        A stiff model's fast terms would magnify the rounding. Collective.
        """
        run, task = self.runs[:1], Task(self.schedule())
        if self.system.model.stiff or len(self.scheme.groups(run * FLOAT_LANES, task, True)) > 1:
            return False
        exact = self.batch(run, task).values(plan)[0]
        try:
            with np.errstate(all="ignore"):
                rough = self.batch(run * FLOAT_LANES, task, single_precision=True).values(plan)[0]
        except SolverError:
            return False
        return bool(abs(rough - exact) <= _FLOAT_AGREEMENT * max(abs(exact), self.fields.wild_cost))

    def objective(
        self,
        dates: Dates = None,
        anchor: Anchor | None = None,
        teams: Teams | None = None,
        single_precision: bool = False,
    ) -> RiskObjective:
        runs = self.runs[teams.share(len(self.runs))] if teams else self.runs
        batch = self.batch(runs, Task(self.schedule(dates, anchor)), single_precision)
        return RiskObjective(batch, self.risk, self.fields.nodes, teams, len(self.runs))


def make_scheme(fields: MeshFields, numerics: Numerics, step: float) -> Scheme:
    if numerics.scheme == "weak":
        from wolbfem.core.pde.weak.scheme import WeakScheme

        return WeakScheme(
            fields.domain, fields.barriers, numerics.degree, numerics.petsc_options, numerics.memory_limit
        )
    return SplitScheme(fields.comm, step, numerics.diffusion_method, numerics.petsc_options, numerics.memory_limit)
