"""The DOLFINx functions that stand for a system's symbols, through which any run and stage reach one compiled form."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type

from wolbfem.core.mesh import parts
from wolbfem.core.pde.assembly.space import StateSpace
from wolbfem.core.pde.checks import OTHER_MESH
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.pde import Expr, Form
from wolbfem.core.pde.stepper import DIFFUSION_FACTOR, STATE
from wolbfem.core.pde.symbols import IMPULSE, STEP_SYMBOLS
from wolbfem.core.pde.system import System
from wolbfem.core.pde.terms import CELL, Term
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

THETA = "stage theta"
_ON_THE_SUPPORT = 1 - 1e-9  # a hat function's sum reaches this on a facet only if all its nodes are on the support


def varying_names(system: System, run: Run) -> set[str]:
    """Give the names of the parameters that are fields in this run, and reach a form through its nodal values."""
    values = {**run.values, DIFFUSION_FACTOR: run.diffusion_patches}
    return {name for name in _run_symbols(system) if np.ndim(values.get(name, 0.0))}


class BoundForms:
    """A system's terms on one space. Every method is collective.

    The controls and the names in `fields` are P1 functions; `fields` are those that vary in space, or that derivatives
    are wanted by. The rest share two Constants, one for the run and one for the stage. UFL orders Constants by their
    text, so with many the same form would seldom be found again among those compiled.
    """

    def __init__(self, space: StateSpace, system: System, permeability: Expr, fields: Collection[str]) -> None:
        self.space, self.system, self._permeability, domain = space, system, permeability, space.domain
        of_run, of_stage, self.inputs = _run_symbols(system), [*STEP_SYMBOLS, THETA], (IMPULSE, *system.controls)
        nodal = [*self.inputs, *(name for name in (*of_run, *of_stage) if name in fields)]
        #: The functions that derivatives can be taken by, and the changes of those that a plan changes.
        self.variables = {STATE: dolfinx.fem.Function(space.functions)}
        self.variables |= {name: dolfinx.fem.Function(domain.space) for name in nodal}
        self.changes = {
            name: dolfinx.fem.Function(self.variables[name].function_space) for name in (STATE, *self.inputs)
        }
        self._diffusion = self._in_cells(0.0)
        self._places: dict[str, tuple[Any, int]] = {}
        for names in (of_run, of_stage):
            numbers = dolfinx.fem.Constant(domain.mesh, np.zeros(len(names)))
            self._places |= {name: (numbers, place) for place, name in enumerate(names)}
        #: The DOLFINx expression for each symbol, by its name.
        self.symbols = {name: ufl.variable(numbers[place]) for name, (numbers, place) in self._places.items()}
        self.symbols |= self.variables
        self._zone_tags = parts.zone_tags(domain)
        self._indicators: dict[tuple[str, str], Expr] = {}
        self.run: Run | None = None

    def form(self, terms: Iterable[Term], factor: Expr = 1, state: Expr = None, test: Expr = None) -> Form:
        """Give `factor` times the sum of the terms. The `state` and the `test` function are vectors, or the space's."""
        space, domain = self.space, self.space.domain
        state = space.as_vector(self.variables[STATE]) if state is None else state
        test = space.as_vector(ufl.TestFunction(space.functions)) if test is None else test
        integrals = []
        for term in terms:
            if term.kind == CELL:
                measure = parts.region_measure(domain, term.parts, self._zone_tags)
            else:
                measure = parts.boundary_measure(domain, term.parts)
            integrand = factor * expand_derivatives(self._transplanted(term, state, test))
            if not isinstance(integrand, classes.Zero):
                if set(ufl.domain.extract_domains(integrand)) - {domain.mesh.ufl_domain()}:
                    raise InputError(f"model: its form fails. {OTHER_MESH}.")
                integrals += (integrand * measure(metadata=term.quadrature or space.quadrature(term.kind))).integrals()
        return ufl.Form(integrals)

    def check_barriers(self) -> None:
        """Refuse a form that would diffuse straight through barriers, which act only through the permeability."""
        form, symbols = self.system.form, self.system.symbols
        if not extract_coefficients(self._permeability):
            return
        is_held = []
        for term in (*form.diffusion, *form.linear, *form.general):
            gradients = extract_type(term.integrand, classes.Grad)
            if symbols.used_in(*gradients) & {*self.system.states} and any(map(extract_arguments, gradients)):
                is_held.append(symbols.permeability in extract_coefficients(term.integrand))
        if not (is_held and all(is_held)):
            raise InputError(
                "barrier: the model's form diffuses straight through barriers. Multiply each diffusive flux by the "
                "tensor c.permeability, as in ufl.dot(c.diffusion * c.permeability * ufl.grad(y[0]), ufl.grad(v[0])) "
                "* ufl.dx."
            )

    def load(self, run: Run) -> None:
        """Give the parameters the values of a run."""
        if run is not self.run:
            self.run = run
            self.assign({name: run.values[name] for name in self._places if name in run.values})
            self.assign({DIFFUSION_FACTOR: run.diffusion_factor * run.diffusion_patches})
            self._in_cells(run.diffusion_in_cells, self._diffusion)

    def assign(self, values: Mapping[str, Any], as_changes: bool = False) -> None:
        """Set symbols, or their changes, to numbers or nodal fields, and the whole state to its field at the dofs."""
        functions = self.changes if as_changes else self.variables
        for name, value in values.items():
            if name == STATE:
                self.space.assign(functions[name], value)
            elif name not in functions:
                numbers, place = self._places[name]
                numbers.value[place] = value
            elif np.ndim(value):
                functions[name].x.array[self.space.domain.dofs] = value
                functions[name].x.scatter_forward()
            else:
                functions[name].x.array[:] = value

    def _transplanted(self, term: Term, state: Expr, test: Expr) -> Expr:
        """Give a term's integrand with this mesh's functions and geometry in place of the symbols."""
        system, symbols, mesh = self.system, self.system.symbols, self.space.domain.mesh.ufl_domain()
        values = {symbols[name]: entry for name, entry in zip(system.states, state, strict=True)}
        values[symbols.test] = test
        for name in symbols.used_in(term.integrand) - {*system.states}:
            if name == system.diffusion_parameter:
                values[symbols[name]] = self.symbols[DIFFUSION_FACTOR] * self._diffusion
            else:
                if (name, term.kind) not in self._indicators:
                    self._indicators[name, term.kind] = self._indicator(name, term.kind)
                values[symbols[name]] = self.symbols[name] * self._indicators[name, term.kind]
        if symbols.mesh != mesh:
            for quantity in extract_type(term.integrand, classes.GeometricQuantity):
                if ufl.domain.extract_unique_domain(quantity) == symbols.mesh:
                    values[quantity] = _leading(type(quantity)(mesh), quantity.ufl_shape)
        values[symbols.permeability] = _leading(self._permeability, symbols.permeability.ufl_shape)
        return ufl.replace(term.integrand, values)

    def _indicator(self, name: str, kind: str) -> Expr:
        """Give the factor that makes a control 0 outside its support, which its nodal values alone would not."""
        support, domain = self.system.supports.get(name), self.space.domain
        if not support:
            return 1
        if not parts.are_boundaries(domain, support):
            return self._in_cells(parts.cells_in(domain, support))
        on_support = domain.function(np.sign(parts.boundary_masses(domain, support)))
        return 0 if kind == CELL else ufl.conditional(on_support > _ON_THE_SUPPORT, 1, 0)

    def _in_cells(self, values: Any, function: Any = None) -> Any:
        domain = self.space.domain
        if function is None:
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[: len(domain.cell_ids), 0]] = values
        return function


def _run_symbols(system: System) -> list[str]:
    """Give the names that a form takes from a run. The position and the diffusion come from the cells."""
    from_the_mesh = {"x", "y", "z", system.diffusion_parameter, *system.region_shares, *system.boundary_masks}
    return [*(name for name in system.used_parameters if name not in from_the_mesh), DIFFUSION_FACTOR]


def _leading(tensor: Expr, shape: tuple[int, ...]) -> Expr:
    """Give a tensor's first entries. A flat mesh can lie in three dimensions, through rounding in its file."""
    if tensor.ufl_shape == shape:
        return tensor
    entries: Array = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        entries[index] = tensor[index]
    return ufl.as_tensor(entries.tolist())
