"""A PDE as the schemes need it: its terms sorted, and its pointwise expressions as programs with their derivatives."""

import copy
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import ufl

from wolbfem.core.pde.checks import blaming, check_form, check_names, checked_scalar, notes_on_second_derivatives
from wolbfem.core.pde.pde import PDE, Expr, Form, Parameters
from wolbfem.core.pde.program import Program
from wolbfem.core.pde.rational import in_horner_form
from wolbfem.core.pde.symbols import IMPULSE, IMPULSE_SHARE, LENGTH, STEP_SYMBOLS, Symbols
from wolbfem.core.pde.terms import (
    Term,
    integrals_of,
    is_zero,
    linear_and_rest,
    multiples_of,
    pointwise_and_rest,
    states_tested,
    tested_with,
    written_out,
)
from wolbfem.support.errors import InputError, suggestion

Values = Mapping[str, Any]  # by a symbol's name: a number, or an array over the nodes
Regions = frozenset[tuple[str, ...]]  # the ground that lies in each of several groups of regions
FINAL_COST, RUNNING_COST = "final cost", "running cost"


@dataclass(frozen=True)
class SortedForm:
    """The terms of a form. Each is in one of these lists."""

    pointwise: Sequence[Term] = ()
    #: Isotropic diffusion by `System.diffusion_parameter`, whose operator a run brings with it.
    diffusion: Sequence[Term] = ()
    #: Linear in the states, and constant in time.
    linear: Sequence[Term] = ()
    general: Sequence[Term] = ()


class System:
    """A PDE's methods, called once on symbols and checked.

    `form` holds the terms of its equation, and `integrals` those of its costs and constraints. All that is pointwise is
    also a named list of expressions, which `program` turns into code:

    - `rates`, in ∂t y = rates + ...; and `impulse`, the change of the states for a unit of an impulse's density;
    - `initial`, `outputs`, and `observed`, which is the first output;
    - `boundary values`, and `is fixed`, which is 1 where a state is held at its boundary value;
    - the integrand of each of the `integrals`;
    - the rate of a step, in unit time: `rates step`, `impulse step`, or `step` with both.

    `mesh` is a UFL domain, and `uniform` names the parameters that do not vary in space. `supports` gives the regions
    or boundaries of the controls that do not act everywhere.
    """

    #: The parameter whose values in the cells make a run's diffusion operator, if there is one.
    diffusion_parameter: str | None = None
    #: The parameter w by which that operator is −div(D w²∇y)/w², if it is.
    weight_parameter: str | None = None

    def __init__(
        self, pde: PDE, mesh: Any, uniform: Collection[str] = (), supports: Mapping[str, tuple[str, ...]] | None = None
    ) -> None:
        self.pde, self.stiff, self.supports = pde, bool(pde.stiff), dict(supports or {})
        self.controls, parameters = self._declared()
        self.size = len(pde.states)
        self.states = tuple(f"state {i}" for i in range(self.size))
        self.symbols = Symbols(mesh, self.size, uniform)
        #: The symbols whose values follow from the mesh: a node's share in regions, and whether it is on a boundary.
        self.region_shares: dict[str, Regions] = {}
        self.boundary_masks: dict[str, str] = {}
        #: The boundaries whose Dirichlet values hold each control, and the controls that the initial state holds.
        self.dirichlet_controls: dict[str, list[str]] = {}
        self.initial_controls: set[str] = set()
        self.integrals: dict[str, SortedForm] = {}
        #: All that each method gave, as scalars with labels, for `fingerprints`.
        self.by_method: dict[str, list[tuple[Any, Expr]]] = {}
        self._expressions: dict[str, Sequence[Expr]] = {}
        self._programs: dict[tuple[str, tuple[str, ...], bool], Program] = {}

        y = ufl.as_vector([self.symbols[name] for name in self.states])
        c = Parameters(self.symbols.geometry() | self._attributes([*parameters, *self.controls]))
        self._read_expressions(y, c)
        self._read_form(y, c)
        self._read_integrals(y, c)
        self._read_dirichlet(c)
        self._make_steps()
        forms = (self.form, *self.integrals.values())
        #: All terms of the equation, the costs and the constraints.
        self.terms = [term for form in forms for terms in vars(form).values() for term in terms]
        used = self.symbols.used_in(*(term.integrand for term in self.terms))
        #: The names of all symbols that any method holds, apart from the states.
        self.used = used.union(*(self.program(name).symbols for name in self._expressions)) - {*self.states}
        #: Those of them that take their values from a run.
        self.used_parameters = sorted(self.used - {IMPULSE, *STEP_SYMBOLS, *self.controls})

    @property
    def is_linear(self) -> bool:
        """Tell whether the equation's Jacobian is the same for all states, controls and times."""
        in_jacobian = self.program("rates", self.states).symbols
        in_other_terms = self.symbols.used_in(*(term.integrand for term in self.form.general))
        in_other_terms.update(self.program("impulse").symbols)
        changing = {*self.states, *self.controls, *STEP_SYMBOLS}
        return changing.isdisjoint(in_jacobian) and in_other_terms.isdisjoint(self.states)

    @property
    def obstacle_to_splitting(self) -> str | None:
        """Say why the equation is not a constant operator on each state beside pointwise terms, if it is not."""
        changing = {*self.controls, *STEP_SYMBOLS}
        for term in self.form.general:
            used, what = self.symbols.used_in(term.integrand), "a term with a gradient, a boundary or its own rule"
            if used & changing:
                return f"{what} depends on {'a control' if used & {*self.controls} else 'the time'}"
            if used & {*self.states}:
                return f"{what} is not linear in the states"
        for term in self.form.linear:
            tested = {self.states[number] for number in states_tested(term, self.symbols.test)}
            if len(tested | (self.symbols.used_in(term.integrand) & {*self.states})) > 1:
                return "a term with a gradient, a boundary or its own rule couples two states"
        if changing.intersection(self.program("boundary values").symbols):
            return "its Dirichlet values change with the time or with a control"
        return None

    @property
    def has_form_operator(self) -> bool:
        """Tell whether the equation's linear operator needs assembly, or is the one that a run brings."""
        return bool(self.form.linear or self.form.general or self.boundary_masks)

    @property
    def needs_cells(self) -> bool:
        """Tell whether a cost or a constraint is assembled, which takes a mesh's cells and not only its nodes."""
        return any(form.general for form in self.integrals.values())

    @functools.cached_property
    def operator_parameters(self) -> list[str]:
        """Give the parameters in the terms that are not pointwise, and in the boundary values."""
        held = self.symbols.used_in(*(term.integrand for term in (*self.form.linear, *self.form.general)))
        return sorted(held.union(self.program("boundary values").symbols) & {*self.used_parameters})

    @property
    def impulse_terms(self) -> list[Term]:
        """Give the form (impulse, v)."""
        return [
            Term(g * v) for g, v in zip(self._expressions["impulse"], self.symbols.test, strict=True) if not is_zero(g)
        ]

    def as_stiff(self) -> Self:
        """Give the same system, with its pointwise terms taken by an implicit method."""
        other = copy.copy(self)
        other.stiff = True
        return other

    def notes(self, degree: int) -> list[str]:
        """Refuse or note the terms that elements of this degree would lose."""
        states = [self.symbols[name] for name in self.states]
        forms = {"form": self.form} | {name.replace(" cost", "_cost"): form for name, form in self.integrals.items()}
        return [
            note
            for method, form in forms.items()
            for note in notes_on_second_derivatives(
                method, [term.integrand for term in (*form.linear, *form.general)], states, degree
            )
        ]

    def program(self, name: str, by: tuple[str, ...] = (), change: bool = False) -> Program:
        """Give the named expressions; or with `by`, their Jacobian by those symbols, row by row.

        With `change` too, give that Jacobian's change in a direction, whose entries are `change 0`, `change 1`, ...
        """
        if (name, by, change) not in self._programs:
            expressions = self._expressions[name]
            if by:
                expressions = [self._derivative(e, symbol) for e in expressions for symbol in by]
            if change:
                direction = {symbol: self.symbols[f"change {i}"] for i, symbol in enumerate(by)}
                expressions = [sum(self._derivative(e, s) * d for s, d in direction.items()) for e in expressions]
            self._programs[name, by, change] = Program(expressions, self.symbols.names)
        return self._programs[name, by, change]

    # An application may add to these.

    def _declared(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Give the names of the controls, and those of the parameters."""
        check_names(self.pde)
        return tuple(self.pde.controls), tuple(self.pde.parameters)

    def _attributes(self, names: Sequence[str]) -> dict[str, Expr]:
        """Give the attributes of `c` for the parameters and the controls."""
        return {name: self.symbols[name] for name in names}

    def _call(self, method: str, *arguments: Any) -> Any:
        return getattr(self.pde, method)(*arguments)

    def _is_required(self, method: str) -> bool:
        """Tell whether a cost must be a form, since a method that returns nothing has most likely lost its `return`."""
        return getattr(type(self.pde), method) is not getattr(PDE, method)

    def _read_expressions(self, y: Expr, c: Parameters) -> None:
        self._expressions["initial"] = self._for_each_state("initial_state", c)
        self._expressions["impulse"] = [0] * self.size
        self._set_outputs(self._named("outputs", y, c))

    def _read_integrals(self, y: Expr, c: Parameters) -> None:
        for name, method in ((FINAL_COST, "final_cost"), (RUNNING_COST, "running_cost")):
            with blaming(method, len(c.normal)):
                form = self._call(method, y, c)
                if form is not None or self._is_required(method):
                    self._add_integral(name, method, form)
        with blaming("constraints", len(c.normal)):
            constraints = self._call("constraints", y, c)
            if not isinstance(constraints, Mapping):
                raise InputError("model: `constraints` must return a dictionary, such as {'name': y[0] * ufl.dx}")
            #: The constraints' own names. Each is among the `integrals` as "constraint NAME".
            self.constraints = tuple(map(str, constraints))
            for name, form in constraints.items():
                self._add_integral(f"constraint {name}", "constraints", form)

    # The rest is the same for all.

    def _read_form(self, y: Expr, c: Parameters) -> None:
        v = self.symbols.test
        with blaming("form", len(c.normal)):
            form = self._call("form", y, v, c)
            check_form("form", form, [v])
            pointwise, others = self._terms("form", form)
        diffusion = self._take_diffusion(others, y, c)
        linear, general = linear_and_rest(others, self.symbols, self.states, (*self.controls, *STEP_SYMBOLS))
        self.form = SortedForm(pointwise, diffusion, linear, general)
        integrand = self._at_nodes(pointwise)
        self._expressions["rates"] = [-tested_with(integrand, v, i) for i in range(self.size)]

    def _take_diffusion(self, terms: list[Term], y: Expr, c: Parameters) -> list[Term]:
        """Remove and give the terms that are a multiple of the run's own operator, and set each state's `mobility`."""
        self.mobility = (0.0,) * self.size
        if not self.diffusion_parameter:
            return []
        held = {self.symbols[self.diffusion_parameter], self.symbols.permeability}
        is_candidate = [
            term == Term(term.integrand) and held <= set(ufl.algorithms.extract_coefficients(term.integrand))
            for term in terms
        ]
        found = [term for term, is_found in zip(terms, is_candidate, strict=True) if is_found]
        weight = getattr(c, self.weight_parameter) if self.weight_parameter else None
        tensor = self.symbols[self.diffusion_parameter] * c.permeability
        patterns = [diffusion_term(y[i], self.symbols.test[i], tensor, weight) for i in range(self.size)]
        multiples = found and multiples_of(patterns, sum(term.integrand for term in found), self.symbols)
        if not multiples or min(multiples) < 0:
            return []
        self.mobility = multiples
        terms[:] = [term for term, is_found in zip(terms, is_candidate, strict=True) if not is_found]
        return found

    def _add_integral(self, name: str, method: str, form: Form) -> None:
        check_form(method, form, [])
        pointwise, general = self._terms(method, form, name)
        self.integrals[name] = SortedForm(pointwise, general=general)
        self._expressions[name] = [self._at_nodes(pointwise)]

    def _terms(self, method: str, form: Form, label: str = "") -> tuple[list[Term], list[Term]]:
        integrals = list(integrals_of(form, self.symbols))
        labelled = [((label, each.kind, each.parts, each.quadrature), each.integrand) for each in integrals]
        self.by_method.setdefault(method, []).extend(labelled)
        return pointwise_and_rest(integrals, self.symbols, self.supports)

    def _read_dirichlet(self, c: Parameters) -> None:
        values, is_fixed, names = [ufl.zero()] * self.size, [ufl.zero()] * self.size, list(self.pde.states)
        with blaming("dirichlet"):
            conditions = self._call("dirichlet", c)
            if not isinstance(conditions, Mapping) or not all(isinstance(x, Mapping) for x in conditions.values()):
                raise InputError(
                    "model: `dirichlet` must return {boundary: {state: value}}, such as {'left': {'y': 0}}"
                )
            for boundary, by_state in conditions.items():
                self.boundary_masks[mask := f"on the boundary {boundary}"] = str(boundary)
                for state, value in by_state.items():
                    if state not in names:
                        raise InputError(
                            f"model: `dirichlet` names the state {state!r}; {suggestion(str(state), names)}"
                        )
                    i, is_on = names.index(state), self.symbols[mask] > 0  # on an aggregate, the mask is a share
                    values[i] = ufl.conditional(
                        is_on, value := self._checked("dirichlet", value, (boundary, state)), values[i]
                    )
                    for control in self.symbols.used_in(value).intersection(self.controls):
                        self.dirichlet_controls.setdefault(control, []).append(str(boundary))
                    is_fixed[i] = ufl.conditional(is_on, 1, is_fixed[i])
        self._expressions |= {"boundary values": values, "is fixed": is_fixed}
        self.initial_controls = self.symbols.used_in(*self._expressions["initial"]).intersection(self.controls)
        initial = zip(is_fixed, values, self._expressions["initial"], strict=True)
        self._expressions["initial"] = [
            free if is_zero(fixed) else ufl.conditional(fixed > 0.5, value, free) for fixed, value, free in initial
        ]

    def _make_steps(self) -> None:
        """Make the rates of a step, under which a state that is held at a boundary value stays as it is."""

        def scaled(name: str, factor: Expr) -> list[Expr]:
            pairs = zip(self._expressions[name], self._expressions["is fixed"], strict=True)
            if self.size == 1:
                return [(1 - fixed) * in_horner_form(e, self.symbols[self.states[0]], factor) for e, fixed in pairs]
            return [(1 - fixed) * factor * e for e, fixed in pairs]

        rates = scaled("rates", self.symbols[LENGTH])
        impulse = [self.symbols[IMPULSE] * e for e in scaled("impulse", self.symbols[IMPULSE_SHARE])]
        both = [f + g for f, g in zip(rates, impulse, strict=True)]
        self._expressions |= {"rates step": rates, "impulse step": impulse, "step": both}

    def _at_nodes(self, terms: Sequence[Term]) -> Expr:
        """Add up pointwise terms to one integrand, in which each counts by a node's share in its regions."""

        def within(integrand: Expr, regions: Regions, controls: Sequence[str]) -> Expr:
            if is_zero(integrand):
                return integrand
            held = [name for name in controls if name in self.symbols.used_in(integrand)]
            if held:  # outside its support a control is 0
                inside, without = regions | {self.supports[held[0]]}, ufl.replace(integrand, {self.symbols[held[0]]: 0})
                outside = within(without, regions, held[1:]) - within(without, inside, held[1:])
                return within(integrand, inside, held[1:]) + outside
            if not regions:
                return integrand
            self.region_shares[share := f"share in {sorted(regions)}"] = regions
            return self.symbols[share] * integrand

        parts = (within(t.integrand, frozenset([t.parts] if t.parts else []), list(self.supports)) for t in terms)
        return sum(parts, ufl.zero())

    def _set_outputs(self, outputs: Mapping[str, Expr]) -> None:
        if not outputs:
            raise InputError("model: `outputs` must name at least one field")
        self.output_names = tuple(outputs)
        self._expressions |= {"outputs": list(outputs.values()), "observed": [outputs[self.output_names[0]]]}

    def _for_each_state(self, method: str, *arguments: Any) -> list[Expr]:
        with blaming(method):
            expressions = self._call(method, *arguments)
            if isinstance(expressions, ufl.core.expr.Expr) and expressions.ufl_shape == (self.size,):
                expressions = list(expressions)
            if not isinstance(expressions, Sequence) or len(expressions) != self.size:
                raise InputError(f"model: {method} must return a list of {self.size} expression(s), one for each state")
            return [self._checked(method, expression) for expression in expressions]

    def _named(self, method: str, *arguments: Any) -> dict[str, Expr]:
        with blaming(method):
            return {
                name: self._checked(method, value, name) for name, value in dict(self._call(method, *arguments)).items()
            }

    def _checked(self, method: str, expression: Expr, label: Any = "") -> Expr:
        """Translate an expression once here, so that what is not pointwise fails while its method is known."""
        expression = written_out(checked_scalar(method, expression))
        Program([expression], self.symbols.names)
        self.by_method.setdefault(method, []).append((label, expression))
        return expression

    def _derivative(self, expression: Expr, name: str) -> Expr:
        return ufl.algorithms.expand_derivatives(ufl.diff(ufl.as_ufl(expression), self.symbols[name]))


def diffusion_term(y: Expr, v: Expr, diffusion: Expr, weight: Expr | None = None) -> Expr:
    """Give the integrand of −div(D∇y) for one state; or with a weight w, that of −div(D w²∇y)/w²."""
    test_gradient = ufl.grad(v) if weight is None else ufl.grad(v) - 2 * v * ufl.grad(weight) / weight  # w²∇(v/w²)
    return ufl.dot(diffusion * ufl.grad(y), test_gradient)
