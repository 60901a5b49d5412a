"""A problem on one mesh, with one time step, for some runs."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py.util import pkl5

import numpy as np

from wolbfem.core.control.controls import Control, resampled
from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.core.control.risk import Risk, soft_maximum
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.interpolation import interpolation
from wolbfem.core.pde.assembly.stiffness import Stiffness, gradient_costs
from wolbfem.core.pde.batch import Scheme
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.schedule import Anchor, Schedule, TimeSteps, Timing, build_schedule
from wolbfem.core.pde.split.form_operator import LinearTerms
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.system import System
from wolbfem.core.pde.weak.scheme import WeakScheme
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.controls import ControlSpec, control_on
from wolbfem.problem.definition import Numerics
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.teams import Teams
from wolbfem.wolbachia.system import ModelSystem

PlanOn = Callable[[MeshFields], Array]  # one plan's release, on any mesh
ControlsOn = Callable[["Discretization"], Array]  # the rows of its other controls, on any mesh and steps
Dates = Sequence[float] | None  # None for the scenario's own
_AREAS_TIE = 0.01  # areas whose infected shares are this near the worst one's count too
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
    control_specs: tuple[ControlSpec, ...] = ()

    @functools.cached_property
    def equation(self) -> Equation:
        return Equation(self.system, self.fields.nodes.mass, self.fields.logged, self.fields.limits.price)

    @functools.cached_property
    def controls(self) -> tuple[Control, ...]:
        """Give the system's own controls, whose rows follow those of any release. Collective."""
        evaluator, horizon, step = self.fields.evaluator, self.timing.horizon, self.time_steps.step
        if not self.control_specs:
            return ()
        assert evaluator
        each = zip(self.control_specs, self.fields.control_masses, self.schedule().control_rows, strict=True)
        controls = (control_on(spec, evaluator, mass, rows, horizon, step) for spec, mass, rows in each)
        return tuple(replace(control, stiffness=self._stiffness(control)) for control in controls)

    def _stiffness(self, control: Control) -> Stiffness | None:
        if control.is_uniform or not gradient_costs(self.system, control.name):
            return None
        run = self.fields.sets[0]
        return Stiffness(self.fields.forms(1).forms(self.system, [run]), control.name, run, self.schedule())

    def feasible(self, density_bound: float = math.inf, budget: float | None = None) -> Feasible:
        """Give the allowed plans, with all their rows. The arguments are for a release, as in `MeshFields.feasible`."""
        fields = self.fields
        release = fields.feasible(density_bound, budget).controls if self.timing.dates else ()
        return Feasible(fields.comm, fields.nodes.mass, (*release, *self.controls), fields.wild_cost)

    def whole_plan(self, release: Array, controls_on: ControlsOn | None = None) -> Array:
        """Add the rows of the other controls to those of a release. By default they have their given values."""
        if not self.controls:
            return release
        if controls_on:
            return np.vstack([release, controls_on(self)])
        rows = [release]
        for control, spec in zip(self.controls, self.control_specs, strict=True):
            as_given = control.levelled(np.broadcast_to(control.start * (control.mass > 0), control.shape))
            rows.append(control.start_values() if spec.value is None else as_given)
        return np.vstack(rows)

    def given_plan(self) -> Array:
        """Give the plan that the scenario states, with all its rows."""
        return self.whole_plan(self.fields.given_plan())

    def release_of(self, plan: Array) -> Array:
        return plan[: len(self.timing.dates)]

    def size_of_cost(self) -> float:
        """Give a typical size of J, by which a risk measure is smoothed. Collective."""
        if self.timing.dates:
            return self.fields.wild_cost
        return abs(replace(self, runs=self.runs[:1]).objective().value(self.given_plan())) or 1.0

    @property
    def work(self) -> float:
        """Measure what one run costs, as nodes times steps for one state in the split scheme."""
        return self.fields.nodes.size * len(self.schedule().steps) * self.system.size**2 * self.scheme.relative_cost

    def schedule(self, dates: Dates = None, anchor: Anchor | None = None) -> Schedule:
        timing = self.timing if dates is None else replace(self.timing, dates=tuple(dates))
        return build_schedule(timing, self.time_steps, anchor)

    def suits_single_precision(self, plan: Array) -> bool:
        """Tell whether single precision gives a typical plan's J. Units may take numbers out of a float's range.

        A stiff model's fast terms would magnify the rounding. The weak scheme has rough tolerances in place of floats,
        which are tried in the same way. Collective.
        """
        alone = replace(self, runs=self.runs[:1])
        in_floats = alone.objective(single_precision=True)
        if isinstance(self.scheme, SplitScheme) and (self.system.stiff or in_floats.width == 1):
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
        areas = len(self.system.areas) if isinstance(self.system, ModelSystem) else 0
        risks = [self.risk] * (1 + areas)
        functional = ReducedFunctional(self.scheme, self.equation, self.runs, schedule, risks, teams, single_precision)
        return functional.penalized(soft_maximum(_AREAS_TIE * self.fields.wild_cost)) if areas else functional

    def evaluator(self, runs: Sequence[Run], schedule: Schedule, single_precision: bool = False) -> ReducedFunctional:
        """Give the functional for other runs or another schedule, to simulate them or to fit them."""
        return ReducedFunctional(self.scheme, self.equation, runs, schedule, single_precision=single_precision)


def carried(domain: Domain, control: Control, plan: Array) -> Callable[[Array], Array]:
    """Give a control's rows as a function of position, which any rank can then call alone. Collective."""
    with_support = domain.gather(np.vstack([control.mass > 0, plan[control.block]]))
    mesh, with_support = pkl5.Intracomm(domain.comm).bcast((domain.gathered(), with_support))

    def at(x: Array) -> Array:
        inside, *rows = (interpolation(mesh, x) @ with_support.T).T  # the zeros off the support must not count
        return np.asarray(np.array(rows) / np.where(inside > 0, inside, 1))

    return at


def carried_controls(origin: Discretization, plan: Array) -> ControlsOn:
    """Carry a plan's own controls to any mesh and steps, where they keep to their bounds.

    This is collective over the ranks of `origin`, and its result over those of the other discretisation.
    """
    functions = [carried(origin.fields.domain, control, plan) for control in origin.controls]

    def on(other: Discretization) -> Array:
        rows = [np.empty((0, len(other.fields.weight)))]
        for control, at in zip(other.controls, functions, strict=True):
            values = resampled(at(other.fields.nodes.x), len(control.rows))
            rows.append(np.clip(control.levelled(values), *control.bounds))
        return np.vstack(rows)

    return on


def make_scheme(
    fields: MeshFields, numerics: Numerics, step: float, terms: Mapping[Run, Sequence[LinearTerms]] | None = None
) -> Scheme:
    """Make the scheme that `numerics` names. On nodes without cells, the runs' assembled `terms` must be given."""
    options, memory = numerics.petsc_options, numerics.memory_limit
    forms = fields.forms(numerics.degree) if isinstance(fields.nodes, Domain) else None
    if numerics.scheme == "weak":
        assert forms
        return WeakScheme(forms, options, memory)
    assert numerics.scheme == "split", "a new scheme needs a branch here"
    return SplitScheme(fields.comm, step, numerics.diffusion_method, options, memory, forms, terms)
