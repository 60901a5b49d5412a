"""The equation of one implicit stage, and its derivatives, which UFL supplies."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.transformer import strip_variables

from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.system import DENSITY, LENGTH, RELEASE_SHARE, SURVIVAL, System
from wolbfem.core.pde.weak.assembly import GeneralTerms, LinearTerms, PointwiseTerms, Vector
from wolbfem.core.pde.weak.checks import check_barriers, check_mesh
from wolbfem.core.pde.weak.coefficients import THETA, FormCoefficients
from wolbfem.core.pde.weak.measures import Measures
from wolbfem.core.pde.weak.space import StateSpace
from wolbfem.core.pde.weak_form import form_of, form_parameters
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import shared_failure
from wolbfem.support.petsc import PETSc
from wolbfem.wolbachia.model import Expr, Form, as_symbols, tested

_STATE = "state"


class StageForms:
    """The stage from z solves M(Y − z) + F(Y) = 0, where F = θ·(length·form − (released·release, v)).

    Forms are compiled when first used, and take their values from the functions here. Every method is collective.
    """

    def __init__(self, space: StateSpace, system: System, permeability: Expr, fields: Collection[str]) -> None:
        self.space, self._system = space, system
        self.coefficients = FormCoefficients(space.domain, system, fields)
        self.state, self.multiplier, self.state_change, self.multiplier_change = (
            dolfinx.fem.Function(space.functions) for _ in range(4)
        )
        self._density, self._density_change = (dolfinx.fem.Function(space.domain.space) for _ in range(2))
        self._variables = {_STATE: self.state, DENSITY: self._density, **self.coefficients.fields}
        self.matrix = space.mass.duplicate()
        self.is_releasing = False
        self._values: dict[str, Any] = {}  # at the dofs
        self._vectors: dict[tuple[str, bool], Vector] = {}

        form, reaction, release = self._model_forms(permeability)
        symbols = self.coefficients.symbols
        implicit_length = symbols[THETA] * symbols[LENGTH]
        source = _scaled(release, -symbols[THETA] * symbols[RELEASE_SHARE] * symbols[SURVIVAL] * self._density)
        self._terms = _scaled(form, implicit_length) + source

        # A form's D is that of the cells, so a reaction that holds D has no one value at a dof.
        is_nodal = space.is_lumped and "diffusion" not in system.program("step").symbols
        others = _without(form, reaction) if is_nodal else None
        self._pointwise = None if others is None else PointwiseTerms(space, system)
        linear: list[Any] = []
        general: list[Any] = []
        for integral in form.integrals() if others is None else others:
            (linear if self._is_constant_and_linear(integral) else general).append(integral)
        self._linear = LinearTerms(space, ufl.Form(linear), self.state) if linear else None
        rest = _scaled(ufl.Form(general), implicit_length)
        rest = rest if self._pointwise else rest + source
        self._general = None if rest.empty() else GeneralTerms(space, rest, self.state)

    def load(self, run: Run) -> None:
        self.coefficients.load(run)
        self._values |= self.space.values_at_dofs(run, self._system.used_parameters)
        if self._linear:
            self._linear.expire()

    def set_stage(self, values: Mapping[str, float]) -> None:
        """The `STEP_SYMBOLS` and `THETA`."""
        self.coefficients.assign(values)
        self._values |= values

    def set_density(self, density: Array | None, change: Array | None = None) -> None:
        """Each is a nodal field."""
        for function, values in ((self._density, density), (self._density_change, change)):
            if values is not None:
                function.x.array[self.space.domain.dofs] = values
                function.x.scatter_forward()
            elif self.is_releasing:
                function.x.array[:] = 0
        self.is_releasing = density is not None
        if density is not None:
            self._values[DENSITY] = self.space.from_nodes(density)

    def terms(self, y: Array) -> Array:
        """F(y)."""
        theta, terms = self._values[THETA], np.zeros_like(y)
        if self._linear:
            terms += theta * self._values[LENGTH] * self._linear.values(y)
        if self._pointwise:
            terms -= theta * self._pointwise.values(self._step_name, self._values, y)
        if self._general:
            self.space.assign(self.state, y)
            terms += self._general.values()
        return terms

    def assemble_jacobian(self, y: Array, is_adjoint: bool = False) -> None:
        """M + ∂F/∂Y or its transpose, into `matrix`."""
        theta, matrix = self._values[THETA], self.matrix
        self.space.mass.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._linear:
            self._linear.add_jacobian(matrix, is_adjoint, theta * self._values[LENGTH])
        if self._pointwise:
            self._pointwise.add_jacobian(matrix, is_adjoint, -theta, self._step_name, self._values, y)
        if self._general:
            self.space.assign(self.state, y)
            self._general.add_jacobian(matrix, is_adjoint)
        matrix.assemble()

    # The rest are taken at the functions `state` and `multiplier`, along their changes and the density's.

    def terms_change(self) -> Array:
        """F's change with the density."""
        return self.space.view(self._terms_change.assembled())

    def derivative(self, name: str) -> Array:
        """Of F·multiplier, by the value of a field at each node."""
        return self._derivative(name, is_change=False).assembled()[self.space.domain.dofs]

    def density_derivative_change(self) -> Array:
        """The change of `derivative(DENSITY)` with the state and the multiplier. F is linear in the density."""
        return self._derivative(DENSITY, is_change=True).assembled()[self.space.domain.dofs]

    def state_derivative_change(self) -> Array:
        """The change of (∂F/∂Y)ᵀ·multiplier with the state and the density."""
        return self.space.view(self._derivative(_STATE, is_change=True).assembled())

    @property
    def _step_name(self) -> str:
        return "step" if self.is_releasing else "reaction step"

    @functools.cached_property
    def _terms_change(self) -> Vector:
        return Vector(ufl.derivative(self._terms, self._density, self._density_change), self.space.functions)

    def _derivative(self, name: str, is_change: bool) -> Vector:
        if (name, is_change) not in self._vectors:
            variable = self._variables[name]
            form = ufl.derivative(ufl.action(self._terms, self.multiplier), variable)
            if is_change:
                with_density = (self._density, self._density_change)
                other = with_density if name == _STATE else (self.multiplier, self.multiplier_change)
                form = ufl.derivative(form, self.state, self.state_change) + ufl.derivative(form, *other)
            self._vectors[name, is_change] = Vector(form, variable.function_space)
        return self._vectors[name, is_change]

    def _model_forms(self, permeability: Expr) -> tuple[Form, Form, Form]:
        """The model's form; its reaction alone, as the default form has it; and (release, v)."""
        space, model, measures = self.space, self._system.model, Measures(self.space)
        y, v = space.as_vector(self.state), space.as_vector(ufl.TestFunction(space.functions))
        mesh = space.domain.mesh.ufl_domain()
        with shared_failure(space.domain.comm):
            c = form_parameters(mesh, self.coefficients.model_symbols(), permeability, measures.dx, measures.ds)
            form = measures.completed(form_of(model, y, v, c))
            check_mesh(form, mesh)
            check_barriers(form, self.state, permeability)
            reaction = -tested(model.reaction(as_symbols(y), c), v) * ufl.dx(mesh)
            release = tested(model.release(as_symbols(y), c), v) * ufl.dx(mesh)
        return form, measures.completed(reaction), measures.completed(release)

    def _is_constant_and_linear(self, integral: Any) -> bool:
        form = expand_derivatives(ufl.Form([integral]))
        jacobian = expand_derivatives(ufl.derivative(form, self.state))
        if jacobian.empty() or {self.state, *self.coefficients.in_time} & {
            *jacobian.coefficients(),
            *jacobian.constants(),
        }:
            return False
        at_zero = ufl.replace(form, {self.state: ufl.classes.Zero(self.state.ufl_shape)})
        return bool(expand_derivatives(at_zero).empty())


def _scaled(form: Form, factor: Expr) -> Form:
    return ufl.Form([integral.reconstruct(integrand=factor * integral.integrand()) for integral in form.integrals()])


def _without(form: Form, part: Form) -> list[Any] | None:
    """The form's other integrals, or None if it does not hold all of the part's just as they are."""

    def identity(integral: Any) -> tuple[Any, ...]:
        integrand = strip_variables(expand_derivatives(integral.integrand()))
        return integral.integral_type(), integral.subdomain_id(), repr(integral.metadata()), integrand

    others = list(form.integrals())
    for wanted in map(identity, part.integrals()):
        found = [number for number, integral in enumerate(others) if identity(integral) == wanted]
        if not found:
            return None
        del others[found[0]]
    return others
