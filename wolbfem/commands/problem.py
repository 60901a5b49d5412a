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
from wolbfem.support.errors import InputError, suggestion
from wolbfem.support.parallel import WORLD, Comm, abort_on_uncaught_errors, largest

# In density scales: the densest release that the steps are chosen for, with a cap and with nothing to go by.
_DENSEST, _USUAL_DENSITY = 100.0, 3.0


class Problem:
    """A scenario's J and its exact derivatives, on one mesh and one set of time steps, for an optimiser of one's own.

    A plan is an array with a column for each node of this rank. It has a row for each release date, and then one for
    each piece of each control. Anything that broadcasts to that shape will do, and so will a DOLFINx Function, or a
    list with one for each row. Derivatives are in each control's own L², over its support and its time: a change h of
    the plan changes J by `inner(gradient, h)`. Every method is collective.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        model: A `PDE` or a `Model` of one's own. By default it is the built-in model that `model.kind` names.
        comm: The MPI ranks that share the work. All of them must make the call.

    Attributes:
        x: This rank's nodes, with the shape (3, nodes).
        mass: The length, area or volume that each node stands for.
        rows: The slice of a plan's rows that each control has, by its name. The release's name is "release".
        edges: The times at which each control's pieces begin, and then the horizon.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> problem = wolbfem.Problem(line.replace({"release.budget": 0.8}))
        >>> plan = problem.project(0.01)
        >>> value, gradient = problem.gradient(plan)
        >>> problem.value(problem.project(plan - 1e-5 * gradient)) < value
        True
    """

    def __init__(self, scenario: Scenario, *, model: PDE | None = None, comm: Comm = WORLD) -> None:
        abort_on_uncaught_errors()
        checked_settings(scenario, "Problem", model)
        self._discretization = discretization_for_arrays(open_inputs(scenario, model, comm, is_start=True))
        self._fields = self._discretization.fields
        self._objective, self._feasible = self._discretization.objective(), self._discretization.feasible()
        self.x, self.mass = self._fields.nodes.x, self._fields.nodes.mass
        self.rows = {control.name: control.block for control in self._feasible.controls}
        self.edges = {control.name: control.edges for control in self._discretization.controls}

    def given(self) -> Array:
        """Give the plan that the scenario states, by `release.density` and each control's `value`."""
        return np.array(self._discretization.given_plan())

    def value(self, plan: ArrayLike) -> float:
        """Give J."""
        return self._objective.value(self._checked(plan))

    def gradient(self, plan: ArrayLike) -> tuple[float, Array]:
        """Give J and its gradient."""
        value, density = self._objective.gradient(self._checked(plan))
        return value, self._feasible.riesz(density)

    def hessian(self, plan: ArrayLike, change: ArrayLike) -> Array:
        """Give the Hessian's action on a change."""
        return self._feasible.riesz(self._objective.hessian(self._checked(plan), self._checked(change)))

    def constraint(self, name: str, plan: ArrayLike) -> tuple[float, Array]:
        """Give the value of one of the model's constraints, and its gradient."""
        names, plan = self._discretization.system.constraints, self._checked(plan)
        if name not in names:
            raise InputError(f"constraint: the model has none called {name!r}; {suggestion(name, names)}")
        factors = np.eye(len(names))[names.index(name)]
        density = self._objective.constraint_gradient(plan, factors)
        return float(factors @ self._objective.constraints(plan)), self._feasible.riesz(density)

    def project(self, plan: ArrayLike) -> Array:
        """Give the nearest plan within the scenario's bounds and budgets."""
        return self._feasible.project(self._checked(plan))

    def inner(self, a: ArrayLike, b: ArrayLike) -> float:
        """Give the sum of the controls' L² products."""
        return self._feasible.inner(self._checked(a), self._checked(b))

    def _checked(self, plan: ArrayLike) -> Array:
        return checked_array(self._discretization, plan, "plan")


def discretization_for_arrays(inputs: Inputs) -> Discretization:
    """Give the mesh and the step of `Problem`, which depend on no plan."""
    discretization = inputs.hierarchy.discretization(Resolution(), expected_peak)
    settle_on(inputs.hierarchy, discretization, inputs.notes)
    return discretization


def expected_peak(fields: MeshFields) -> Array:
    """Give the densest release that the steps must resolve."""
    if fields.limits.max_density is not None:
        return np.minimum(fields.max_density, min(fields.first_density_bound(), _DENSEST * fields.density_scale))
    given = fields.given_plan().max(axis=0, initial=0.0)
    return np.asarray(
        given if largest(fields.comm, given) > 0 else given + _USUAL_DENSITY * fields.sets[0].density_scale
    )
