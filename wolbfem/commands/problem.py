"""A scenario's objective, for an optimiser of one's own."""

import numpy as np
from numpy.typing import ArrayLike

from wolbfem.commands.given_plans import checked_array
from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.core.pde.pde import PDE
from wolbfem.problem.accuracy import settle_on
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import WORLD, Comm, largest

# In density scales: the densest release that the steps are chosen for, with a cap and with nothing to go by.
_DENSEST, _USUAL_DENSITY = 100.0, 3.0


class Problem:
    """A plan is an array with a row for each date and a column for each node of this rank, or anything that
    broadcasts to that; or a DOLFINx Function, or a list with one for each date. Derivatives are densities: a change
    h of the plan changes J by `inner(gradient, h)`. Every method is collective.
    """

    def __init__(self, scenario: Scenario, *, model: PDE | None = None, comm: Comm = WORLD) -> None:
        checked_settings(scenario, "", model)
        self._discretization = discretization_for_arrays(open_inputs(scenario, model, comm, is_start=True))
        self._fields = self._discretization.fields
        self._objective, self._feasible = self._discretization.objective(), self._fields.feasible()
        #: The nodes, with shape (3, nodes); and the length, area or volume that each stands for.
        self.x, self.mass = self._fields.nodes.x, self._fields.nodes.mass

    def value(self, plan: ArrayLike) -> float:
        return self._objective.value(self._checked(plan))

    def gradient(self, plan: ArrayLike) -> tuple[float, Array]:
        """J and its gradient."""
        return self._objective.gradient(self._checked(plan))

    def hessian(self, plan: ArrayLike, change: ArrayLike) -> Array:
        """The Hessian's action on a change."""
        return self._objective.hessian(self._checked(plan), self._checked(change))

    def project(self, plan: ArrayLike) -> Array:
        """The nearest plan within the scenario's caps and budget."""
        return self._feasible.project(self._checked(plan))

    def inner(self, a: ArrayLike, b: ArrayLike) -> float:
        return self._feasible.inner(self._checked(a), self._checked(b))

    def _checked(self, plan: ArrayLike) -> Array:
        return checked_array(self._discretization, plan, "plan")


def discretization_for_arrays(inputs: Inputs) -> Discretization:
    """The mesh and the step of `Problem`, which depend on no plan."""
    discretization = inputs.hierarchy.discretization(Resolution(), expected_peak)
    settle_on(inputs.hierarchy, discretization, inputs.notes)
    return discretization


def expected_peak(fields: MeshFields) -> Array:
    """The densest release that the steps must resolve."""
    if fields.limits.max_density is not None:
        return np.minimum(fields.max_density, min(fields.first_density_bound(), _DENSEST * fields.density_scale))
    given = fields.given_plan().max(axis=0, initial=0.0)
    return np.asarray(
        given if largest(fields.comm, given) > 0 else given + _USUAL_DENSITY * fields.sets[0].density_scale
    )
