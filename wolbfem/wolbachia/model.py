"""What a model consists of."""

import inspect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import ufl

from wolbfem.scenario.schema import ModelSection
from wolbfem.scenario.section import canonical
from wolbfem.support.errors import InputError, suggestion

Expr = Any  # a UFL expression, or a number
Form = Any  # a UFL form


class UnknownParameter(InputError, AttributeError):
    pass


class Parameters:
    """The parameters, the position and the time, as UFL symbols. Their values are supplied when the model runs.

    A model's own parameters are attributes too.
    """

    capacity: Expr  # K, with its season
    death_rate: Expr
    death_ratio: Expr
    fecundity_cost: Expr
    incompatibility: Expr
    fecundity: Expr
    transmission: Expr
    diffusion: Expr
    capacity_curvature: Expr  # div(D∇K)/K
    capacity_rate: Expr  # ∂tK/K
    x: Expr
    y: Expr
    z: Expr
    t: Expr

    def __init__(self, symbols: Mapping[str, Expr]) -> None:
        vars(self).update(symbols)

    def __getattr__(self, name: str) -> Expr:
        raise UnknownParameter(
            f"model: it uses c.{name}, which is neither built in nor among its `parameters`; "
            + suggestion(name, vars(self))
        )


class FormParameters(Parameters):
    """What a form gets besides. Here the parameters are DOLFINx coefficients, and x, y and z are the mesh's own."""

    mesh: Any  # the UFL domain
    normal: Expr  # outward, on the boundary
    permeability: Expr  # the tensor that belongs in every diffusive flux; the identity except at barriers
    dx: Callable[..., Any]  # from names or numbers of regions, to their measure
    ds: Callable[..., Any]  # likewise for boundaries


class Model(ABC):
    """The system ∂t y − div(D∇y) = reaction(y) + u·release(y), with the objective ∫ weight · cost(y(T)).

    Every method gets the state as a sequence of UFL symbols, one for each name in `states`, and returns UFL.
    An instant release is the limit of a short one: it follows dy/du = release(y).
    """

    states: Sequence[str] = ("p",)
    #: Parameters of the model's own, with their defaults. Each is an attribute of `c`, and a key under [model].
    parameters: Mapping[str, float] = {}
    #: Each state's diffusion, as a multiple of the scenario's. Empty means 1 for all.
    mobility: Sequence[float] = ()
    #: Whether the reaction has a mode far faster than the rest, and so needs an implicit method.
    stiff: bool = False
    #: Whether the states are relative to the capacity K. They then diffuse by div(D K²∇y)/K².
    per_capacity: bool = False

    @abstractmethod
    def initial(self, share: Expr, c: Parameters) -> Sequence[Expr]:
        """The state of a settled population of which `share` is infected."""

    @abstractmethod
    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        """The rate of change of each state, apart from diffusion and release."""

    @abstractmethod
    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        """The change of each state for a unit of density released."""

    @abstractmethod
    def cost(self, y: Sequence[Expr], c: Parameters) -> Expr:
        """The objective's integrand at the horizon."""

    def infected(self, y: Sequence[Expr], c: Parameters) -> Expr:
        """The infected share."""
        return y[0]

    def outputs(self, y: Sequence[Expr], c: Parameters) -> dict[str, Expr]:
        """The fields to save besides the infected share."""
        return dict(zip(self.states, y, strict=True)) if len(y) > 1 else {}

    def form(self, y: Expr, v: Expr, c: FormParameters) -> Form:
        """The weak form, in (∂t y, v) + form = (u·release, v). The state and the test function are UFL vectors.

        Override it for terms that are not pointwise. Such a model is solved by the weak scheme.
        """
        form = -tested(self.reaction(as_symbols(y), c), v) * ufl.dx(c.mesh)
        for i, mobility in enumerate(self.mobility or [1] * len(self.states)):
            flux = mobility * c.diffusion * c.permeability * ufl.grad(y[i])
            test_gradient = ufl.grad(v[i])
            if self.per_capacity:  # K² ∇(v/K²)
                test_gradient -= 2 * v[i] * ufl.grad(c.capacity) / c.capacity
            form += ufl.dot(flux, test_gradient) * ufl.dx(c.mesh)
        return form


def tested(rates: Sequence[Expr], v: Expr) -> Expr:
    return sum(rate * test for rate, test in zip(rates, v, strict=True))


def as_symbols(y: Expr) -> list[Expr]:
    """A vector's entries, as the pointwise methods expect them: a list of things that `ufl.diff` accepts."""
    return [ufl.variable(entry) for entry in y]


def has_own_form(model: Model | None) -> bool:
    """A model may keep anything else under the name `form`; only a method of (y, v, c) is one."""
    if model is None or getattr(model.form, "__func__", None) is Model.form:
        return False
    try:
        inspect.signature(model.form).bind("y", "v", "c")
    except (TypeError, ValueError):
        return False
    return True


def own_parameters(model: Model | None) -> dict[str, float]:
    return {name: default for name, default in _declared_parameters(model).items() if not _is_built_in(name)}


def notes_on_parameters(model: Model | None) -> list[str]:
    """No errors, since a model may use its table `parameters` for purposes of its own."""
    notes = [
        f"The model's parameter {name!r} has a built-in name, so it is ignored, with its default {default:g}. "
        "Set the built-in one in the scenario, or rename the model's."
        for name, default in _declared_parameters(model).items()
        if _is_built_in(name)
    ]
    for first, second in itertools.combinations(own_parameters(model), 2):
        if canonical(first) == canonical(second):
            notes.append(f"The key model.{canonical(first)} sets both {first!r} and {second!r}, as keys ignore case.")
    return notes


def _declared_parameters(model: Model | None) -> dict[str, float]:
    """A model may keep anything else under the name `parameters`; only a table of numbers declares any."""
    declared = model and model.parameters
    if not isinstance(declared, Mapping):
        return {}
    return {n: float(default) for n, default in declared.items() if isinstance(n, str) and isinstance(default, Real)}


def _is_built_in(name: str) -> bool:
    is_symbol = name in Parameters.__annotations__ or name in FormParameters.__annotations__
    return is_symbol or canonical(name) in (*ModelSection.model_fields, "survival")


class OneFieldModel(Model):
    """A model of the infected share alone, with the paper's objective ½∫(1 − p)²."""

    def initial(self, share: Expr, c: Parameters) -> Sequence[Expr]:
        return [share]

    def cost(self, y: Sequence[Expr], c: Parameters) -> Expr:
        return (1 - y[0]) ** 2 / 2


class ScalarModel(OneFieldModel):
    """∂t p − div(D∇p) = f(p) + u·g(p), for any f and g that map a UFL expression to another."""

    def __init__(self, f: Callable[[Expr], Expr], g: Callable[[Expr], Expr]) -> None:
        self._f, self._g = f, g

    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        return [self._f(y[0])]

    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        return [self._g(y[0])]
