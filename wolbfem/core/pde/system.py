"""A model's pointwise expressions and all their derivatives, which UFL supplies."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl

from wolbfem.core.pde.checks import blaming, checked_scalar
from wolbfem.core.pde.program import Program
from wolbfem.core.pde.rational import in_horner_form
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.wolbachia.model import Expr, Model, Parameters, own_parameters

Values = Mapping[str, Any]  # by a symbol's name: a number, or an array over the nodes
_KEPT_SYSTEMS = 16  # more than the built-in models have variants

# Symbols that a model does not see. Their names hold a space, so that none of its own can clash with them.
DENSITY = "released density"
RELEASE_SHARE = "release share"  # of that density, in one step
SURVIVAL = "release survival"
LENGTH = "step length"
INITIAL_SHARE = "initial share"
SEASON = "season factor"

_SYMBOLS = (
    *("capacity", "death_rate", "death_ratio", "fecundity_cost", "incompatibility", "fecundity"),
    *("capacity_curvature", "x", "y", "z", "transmission", "diffusion", "capacity_rate", "t"),
)


class System:
    """Named lists of expressions in the states and parameters:

    - the model's `reaction`, `release`, `initial`, `cost`, `infected` and `outputs`;
    - the rate of a step, in unit time: `reaction step`, `release step`, or `step` with both.

    With `linear_cost` the cost is the uninfected share. With `seasonal` the capacity has a factor that varies in time.
    """

    def __init__(self, model: Model, linear_cost: bool = False, seasonal: bool = False) -> None:
        self.model, self.size = model, len(model.states)
        self.linear_cost, self.seasonal = linear_cost, seasonal
        if not self.size or len(model.mobility) not in (0, self.size) or min(model.mobility, default=0) < 0:
            raise InputError("model: it needs at least one state, and a mobility of 0 or more for each")
        self.mobility = tuple(model.mobility) or (1.0,) * self.size
        self.states = tuple(f"state {i}" for i in range(self.size))
        self.parameter_names = (*_SYMBOLS, *own_parameters(model))
        self._symbols: dict[str, Expr] = {}
        self._programs: dict[tuple[str, tuple[str, ...], bool], Program] = {}

        y = [self._symbol(name) for name in self.states]
        density, length = self._symbol(DENSITY), self._symbol(LENGTH)
        c = self._parameters()
        reaction, release = self._each("reaction", y, c), self._each("release", y, c)
        initial = self._each("initial", self._symbol(INITIAL_SHARE), c)
        outputs = {"infected": self._one("infected", y, c)}
        with blaming("outputs"):
            outputs |= {name: self._checked("outputs", value) for name, value in dict(model.outputs(y, c)).items()}
        surviving = self._symbol(RELEASE_SHARE) * self._symbol(SURVIVAL)
        if self.size == 1:
            reacted = [in_horner_form(reaction[0], y[0], length)]
            released = [density * in_horner_form(release[0], y[0], surviving)]
        else:
            reacted, released = [length * f for f in reaction], [surviving * density * g for g in release]
        self.output_names = tuple(outputs)
        self._expressions: dict[str, Sequence[Expr]] = {
            "reaction": reaction,
            "release": release,
            "initial": initial,
            "cost": [1 - outputs["infected"] if linear_cost else self._one("cost", y, c)],
            "infected": [outputs["infected"]],
            "outputs": list(outputs.values()),
            "reaction step": reacted,
            "release step": released,
            "step": [f + g for f, g in zip(reacted, released, strict=True)],
        }
        parts = ("reaction", "release", "initial", "cost", "outputs")
        used = {name for part in parts for name in self.program(part).symbols}
        self.used_parameters = [name for name in self._symbols if name in used - {*self.states, INITIAL_SHARE}]

    @staticmethod
    @functools.lru_cache(maxsize=_KEPT_SYSTEMS)
    def of_builtin(model: Model, linear_cost: bool = False, seasonal: bool = False) -> "System":
        """Cached, which is safe only for a model that cannot be changed between runs."""
        return System(model, linear_cost, seasonal)

    def program(self, name: str, by: tuple[str, ...] = (), change: bool = False) -> Program:
        """The named expressions. With `by`, their Jacobian by those symbols, row by row. With `change` too, that
        Jacobian's change in a direction, whose entries are the symbols `change 0`, `change 1`, ...
        """
        if (name, by, change) not in self._programs:
            expressions = self._expressions[name]
            if by:
                expressions = [self._derivative(e, symbol) for e in expressions for symbol in by]
            if change:
                direction = {symbol: self._symbol(f"change {i}") for i, symbol in enumerate(by)}
                expressions = [sum(self._derivative(e, s) * d for s, d in direction.items()) for e in expressions]
            self._programs[name, by, change] = Program(expressions, self._names())
        return self._programs[name, by, change]

    def evaluate(self, name: str, values: Values, state: Any, by: tuple[str, ...] = (), change: Any = None) -> Array:
        """Run a `program` at the given states. Each row of the result has the shape of one state."""
        symbols = {**values, **dict(zip(self.states, state, strict=False))}
        if change is not None:
            symbols |= {f"change {i}": entry for i, entry in enumerate(change)}
        rows, shape = self.program(name, by, change is not None)(symbols), np.shape(state[0])
        return rows if rows.shape[1:] == shape else np.array([np.broadcast_to(row, shape) for row in rows])

    def settled(self, values: Values, share: Array, by: str | None = None) -> Array:
        """The state in which `share` is infected, or its derivative by a symbol."""
        return self.evaluate("initial", {**values, INITIAL_SHARE: share}, [share], (by,) if by else ())

    def _parameters(self) -> Parameters:
        symbols = {name: self._symbol(name) for name in self.parameter_names}
        if self.seasonal:
            symbols["capacity"] *= self._symbol(SEASON)
        else:
            symbols["capacity_rate"] = ufl.as_ufl(0.0)
        return Parameters(symbols)

    def _symbol(self, name: str) -> Expr:
        if name not in self._symbols:
            self._symbols[name] = ufl.Coefficient(_symbol_space())
        return self._symbols[name]

    def _names(self) -> dict[Expr, str]:
        return {symbol: name for name, symbol in self._symbols.items()}

    def _derivative(self, expression: Expr, name: str) -> Expr:
        return ufl.algorithms.expand_derivatives(ufl.diff(ufl.as_ufl(expression), self._symbol(name)))

    def _each(self, method: str, *arguments: Any) -> Sequence[Expr]:
        """What a method of the model gives for each state."""
        with blaming(method):
            expressions = getattr(self.model, method)(*arguments)
            if not isinstance(expressions, Sequence) or len(expressions) != self.size:
                raise InputError(f"model: {method} must return a list of {self.size} expression(s), one for each state")
            return [self._checked(method, expression) for expression in expressions]

    def _one(self, method: str, *arguments: Any) -> Expr:
        with blaming(method):
            return self._checked(method, getattr(self.model, method)(*arguments))

    def _checked(self, method: str, expression: Expr) -> Expr:
        """Translated once here, so that what is not pointwise fails while its method is known."""
        expression = checked_scalar(method, expression)
        Program([expression], self._names())
        return expression


@functools.cache
def _symbol_space() -> Any:
    """UFL wants a space for every coefficient. Nothing is assembled on this one."""
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    return ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", "interval", 1))
