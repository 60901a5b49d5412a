"""The equation of one implicit stage, with its Jacobian and the derivatives that the adjoints need."""

import functools
import itertools
from collections.abc import Collection, Hashable, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import ufl

from wolbfem.core.pde.assembly.assemblers import GeneralTerms, LinearTerms, PointwiseJacobian, Vector
from wolbfem.core.pde.assembly.bound_forms import THETA, BoundForms
from wolbfem.core.pde.assembly.integrals import Integral, along_changes
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.pointwise import Pointwise
from wolbfem.core.pde.stepper import STATE, Derivatives
from wolbfem.core.pde.symbols import IMPULSE, IMPULSE_SHARE, LENGTH
from wolbfem.support.arrays import Array
from wolbfem.support.petsc import PETSc


class StageEquation:
    """The stage from z solves R(Y) = M(Y − z) + θ·(length·form − (impulse, v)) = 0.

    In the rows of dofs that are held at a boundary value g, R is m·(Y − g) instead, with the mass matrix's diagonal m.
    Each term is evaluated in the cheapest way that gives the same numbers: at the dofs if it is pointwise, as a matrix
    if it is linear and constant, once for a stage if it is free of the state, and else by assembly. Fields have the
    shape (states, dofs), and inputs are nodal. Every method is collective.
    """

    def __init__(self, forms: BoundForms) -> None:
        self.forms, self.space, self._system = forms, forms.space, forms.system
        system, space, terms, symbols = forms.system, forms.space, forms.system.form, forms.symbols
        self.is_linear = system.is_linear
        self._multiplier = dolfinx.fem.Function(space.functions)
        self._run: Run | None = None
        self._values: dict[str, Any] = {}  # of the stage, at the dofs
        self._assembled_for: tuple[Any, ...] = ()
        self._stage_load: Array | None = None

        # A form's D is that of the cells, so a term that holds D has no one value at a dof.
        is_nodal = space.takes_pointwise(system) and system.diffusion_parameter not in system.program("step").symbols
        self._pointwise_jacobian = PointwiseJacobian(space) if is_nodal else None
        linear, implicit_length = [*terms.diffusion, *terms.linear], symbols[THETA] * symbols[LENGTH]
        assembled = [*terms.general, *(() if is_nodal else terms.pointwise)]
        holds_state = [not system.symbols.used_in(term.integrand).isdisjoint(system.states) for term in assembled]
        general = forms.form(itertools.compress(assembled, holds_state), implicit_length)
        loads = forms.form(itertools.compress(assembled, np.logical_not(holds_state)), implicit_length)
        if not is_nodal:
            general += forms.form(system.impulse_terms, -symbols[THETA] * symbols[IMPULSE_SHARE] * symbols[IMPULSE])
        self._linear = LinearTerms(space, forms.form(linear), forms.variables[STATE]) if linear else None
        self._general = None if general.empty() else GeneralTerms(space, general, forms.variables[STATE])
        self._loads = None if loads.empty() else Vector(loads, forms.variables[STATE])
        self._general_form = general + loads
        self._assembled_form = self._general_form + forms.form(linear, implicit_length)
        self._assembles_inputs = bool(self._general or self._loads)
        self.changes_only_on_diagonal = not self._general and system.size == 1
        self.matrix = self._general.matrix if self._general else space.mass.duplicate()

    def bind(self, run: Run, stage_values: Mapping[str, float], inputs: Mapping[str, Array]) -> None:
        """Set the run, the `STEP_SYMBOLS` and `THETA`, and the inputs, for the calls that follow."""
        self.forms.load(run)
        self.forms.assign(stage_values)
        if run is not self._run:
            self._load(run)
        self._step_name = "step" if IMPULSE in inputs else "rates step"
        if self._assembles_inputs:
            self.forms.assign({IMPULSE: 0.0, **inputs})
        self._stage_load = None
        self._values = dict(stage_values) | {name: self.space.from_nodes(field) for name, field in inputs.items()}

    @property
    def jacobian_key(self) -> Hashable:
        """Give all that the Jacobian depends on if the equation is linear, and else None."""
        return (self._run, f"{self._values[THETA] * self._values[LENGTH]:.12g}") if self.is_linear else None

    def residual(self, y: Array, start: Array) -> Array:
        """Give R(y), for the stage from `start`."""
        residual = self.space.times_mass(y - start)
        if self._loads:
            if self._stage_load is None:
                self._stage_load = self.space.view(self._loads.assembled())
            residual += self._stage_load
        if self._linear:
            residual += self._values[THETA] * self._values[LENGTH] * self._linear.values(y)
        if self._general:
            self.forms.assign({STATE: y})
            residual += self._general.values()
        if self._system.boundary_masks:
            residual[self._fixed] = self._fixed_mass[self._fixed] * y[self._fixed]
        with np.errstate(all="ignore"):  # the line search steps back from a state at which they are not finite
            for name, weights in self._pointwise_parts():
                residual += weights * self._pointwise(name, self._values, y)
        return residual

    def assemble_jacobian(self, y: Array, is_adjoint: bool = False) -> None:
        """Put ∂R/∂Y or its transpose into `matrix`. That of a linear equation is kept while the stages are alike."""
        theta, matrix = self._values[THETA], self.matrix
        purpose = (self.jacobian_key, is_adjoint)
        if self.is_linear and purpose == self._assembled_for:
            return
        self._assembled_for = purpose
        self.space.mass.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._linear:
            self._linear.add_jacobian(matrix, is_adjoint, theta * self._values[LENGTH])
        if self._pointwise_jacobian:
            with np.errstate(all="ignore"):
                rows = self._pointwise(self._step_name, self._values, y, by=self._system.states)
            self._pointwise_jacobian.add(matrix, is_adjoint, -theta * self.space.lumped_mass * rows)
        if self._general:
            self.forms.assign({STATE: y})
            self._general.add_jacobian(is_adjoint)
        matrix.assemble()
        if self._system.boundary_masks:
            free = self.space.as_petsc(self.free)
            matrix.diagonalScale(*((None, free) if is_adjoint else (free, None)))
            matrix.setDiagonal(self.space.as_petsc(self._fixed_mass), PETSc.InsertMode.ADD)

    def change(self, y: Array, changes: Mapping[str, Array]) -> Array:
        """Give R's change with the inputs."""
        change, names = np.zeros_like(y), tuple(changes)
        at_dofs = np.array([self.space.from_nodes(field) for field in changes.values()])
        for name, weights in self._pointwise_parts() if changes else ():
            jacobian = self._pointwise.jacobian(name, self._values, y, names)
            change += weights * (jacobian * at_dofs).sum(axis=1)
        if self._assembles_inputs and changes:
            self.forms.assign({STATE: y})
            self.forms.assign({IMPULSE: 0.0, **changes}, as_changes=True)
            change += self.free * self.space.view(self._general_change.assembled())
        return change

    def gradient(
        self, y: Array, multiplier: Array, by: Collection[str], change: Mapping[str, Array] | None = None
    ) -> Derivatives:
        """Give the derivatives of R·multiplier by those of `by` that R holds.

        With the `change` of the state and the inputs, give the change of those derivatives instead. Only then may `by`
        hold `STATE`.
        """
        space, states, derivatives = self.space, self._system.states, dict[str, Array]()
        direction = None
        if change is not None:
            direction = {name: space.from_nodes(field) for name, field in change.items() if name != STATE}
            direction |= dict(zip(states, change[STATE], strict=True))
            derivatives[STATE] = np.zeros_like(y)
        symbols = (*(states if STATE in by else ()), *by)
        for name, weights in self._pointwise_parts():
            rows = self._pointwise.gradient(name, self._values, y, weights * multiplier, symbols, direction)
            for symbol, row in rows.items():
                if symbol in states:
                    derivatives[STATE][states.index(symbol)] += row
                else:
                    derivatives[symbol] = derivatives.get(symbol, 0.0) + space.from_nodes.transposed(row)
        if self._assembles_inputs or not {STATE, *self.forms.inputs}.issuperset(by):  # the linear terms hold no input
            self.forms.assign({STATE: y})
            space.assign(self._multiplier, self.free * multiplier)
            if change is not None:
                self.forms.assign({IMPULSE: 0.0, **change}, as_changes=True)
            for symbol, field in self._tested.gradient(by, change is not None).items():
                derivatives[symbol] = derivatives.get(symbol, 0.0) + field
        return derivatives

    def _load(self, run: Run) -> None:
        self._run, self._pointwise = run, Pointwise(self._system, self.space.values_at_dofs(self._system, run))
        is_fixed = self._pointwise("is fixed", {}, np.zeros((self.space.states, self.space.size)))
        #: 0 for the dofs that are held at a boundary value, and else 1.
        self.free = 1 - is_fixed
        self._fixed = np.nonzero(is_fixed)
        self._fixed_mass = is_fixed * self.space.view(self.space.mass.getDiagonal().array_r)
        if self._linear:
            self._linear.assemble()

    def _pointwise_parts(self) -> list[tuple[str, Array]]:
        """Give the system's expressions that R holds at the dofs, each with its factor. A step is 0 at a fixed dof."""
        parts = [(self._step_name, -self._values[THETA] * self.space.lumped_mass)] if self._pointwise_jacobian else []
        return [*parts, ("boundary values", -self._fixed_mass)] if self._system.boundary_masks else parts

    @functools.cached_property
    def _general_change(self) -> Vector:
        return Vector(along_changes(self.forms, self._general_form, self.forms.inputs), self._multiplier)

    @functools.cached_property
    def _tested(self) -> Integral:
        form = self._assembled_form
        return Integral(self.forms, form if form.empty() else ufl.action(form, self._multiplier))
