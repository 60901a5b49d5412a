"""What a model of an infection consists of: a PDE that also has a release and an infected share."""

import inspect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import ufl

from wolbfem.core.pde.checks import are_names, checked_scalar
from wolbfem.core.pde.pde import PDE, Expr, Form, Parameters
from wolbfem.core.pde.system import diffusion_term
from wolbfem.scenario.schema import ModelSection
from wolbfem.scenario.section import canonical

#: The attributes of `c` that every model has, apart from `capacity_rate` and those of any PDE.
BUILT_IN_PARAMETERS = (
    *("capacity", "diffusion", "death_rate", "death_ratio", "fecundity_cost", "incompatibility", "fecundity"),
    *("transmission", "capacity_curvature"),
)
INITIAL_SHARE, WEIGHT = "initial_infected", "objective weight"  # two more parameters, for the default methods


class Model(PDE, ABC):
    """The system ∂t y − div(D∇y) = reaction(y) + u·release(y), with the objective ∫ weight · cost(y(T)).

    A subclass writes `initial`, `reaction` and `release`. Each gets the state `y` as a sequence of UFL symbols, one for
    each name in `states`, and the parameters `c`, and returns UFL. An instant release is the limit of a short one: it
    follows dy/du = release(y). A model may also have all that a `PDE` has, such as further `controls`.

    Besides its own `parameters`, `c` has the keys of the scenario's [model]: `capacity`, which is K with its season,
    `diffusion`, `death_rate`, `death_ratio`, `fecundity_cost`, `incompatibility`, `fecundity` and `transmission`. It
    also has `capacity_curvature`, which is div(D∇K)/K, and `capacity_rate`, which is ∂tK/K.

    Example:
        >>> import wolbfem
        >>> class Bistable(wolbfem.Model):
        ...     parameters = {"threshold": 0.3}
        ...
        ...     def initial(self, share, c):
        ...         return [share]
        ...
        ...     def reaction(self, y, c):
        ...         return [y[0] * (1 - y[0]) * (y[0] - c.threshold)]
        ...
        ...     def release(self, y, c):
        ...         return [(1 - y[0]) / c.capacity]
    """

    states: Sequence[str] = ("p",)
    #: Each state's diffusion, as a multiple of the scenario's. Empty means 1 for all.
    mobility: Sequence[float] = ()
    #: Whether the states are relative to the capacity K. They then diffuse by div(D K²∇y)/K².
    per_capacity: bool = False

    @abstractmethod
    def initial(self, share: Expr, c: Parameters) -> Sequence[Expr]:
        """Give the state of a settled population of which `share` is infected."""

    @abstractmethod
    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        """Give the rate of change of each state, apart from diffusion and release."""

    @abstractmethod
    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        """Give the change of each state for a unit of density released."""

    def cost(self, y: Sequence[Expr], c: Parameters) -> Expr:
        """Give the objective's integrand at the horizon. By default it is half the square of the uninfected share."""
        return (1 - self.infected(y, c)) ** 2 / 2

    def infected(self, y: Sequence[Expr], c: Parameters) -> Expr:
        """Give the infected share. By default it is the first state."""
        return y[0]

    def outputs(self, y: Sequence[Expr], c: Parameters) -> dict[str, Expr]:
        """Give the fields to save besides the infected share. By default they are the states, if there are several."""
        return dict(zip(self.states, y, strict=True)) if len(y) > 1 else {}

    def initial_state(self, c: Parameters) -> Sequence[Expr]:
        """Give the state at time 0. By default the population is settled, with the share `model.initial_infected`."""
        return self.initial(ufl.min_value(getattr(c, INITIAL_SHARE), 1), c)  # a draw's factor may take it past 1

    def form(self, y: Expr, v: Expr, c: Parameters) -> Form:
        """Give the weak form, in (∂t y, v) + form = (u·release, v). The state and the test function are UFL vectors.

        By default it is the reaction and the diffusion. Add any other term to `super().form(y, v, c)`.
        """
        rates = [checked_scalar("reaction", rate) for rate in self.reaction(_as_variables(y), c)]
        form = -sum(rate * test for rate, test in zip(rates, v, strict=True)) * c.dx()
        for i, mobility in enumerate(self.mobility or [1] * len(self.states)):
            diffusion = mobility * c.diffusion * c.permeability
            form += diffusion_term(y[i], v[i], diffusion, c.capacity if self.per_capacity else None) * c.dx()
        return form

    def final_cost(self, y: Expr, c: Parameters) -> Form:
        """Give J's part at the horizon. By default it is the integral of `objective.weight` times `cost`."""
        return getattr(c, WEIGHT) * checked_scalar("cost", self.cost(_as_variables(y), c)) * c.dx()


def _as_variables(y: Expr) -> list[Expr]:
    """Give a vector's entries as the pointwise methods expect them: a list of things that `ufl.diff` accepts."""
    return [ufl.variable(entry) for entry in y]


def has_own(model: PDE | None, method: str) -> bool:
    """Tell whether a model overrides one of `PDE`'s methods. It may keep anything else under that name."""
    default, own = getattr(Model if isinstance(model, Model) else PDE, method), getattr(model, method, None)
    if getattr(own, "__func__", None) is default:
        return False
    try:
        inspect.signature(own).bind(*list(inspect.signature(default).parameters)[1:])  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def has_release(model: PDE | None) -> bool:
    """Tell a model of an infection from a plain PDE. None stands for a built-in model."""
    return model is None or isinstance(model, Model)


def own_parameters(model: PDE | None) -> dict[str, float]:
    """Give the defaults of the parameters that a user has declared. A plain PDE has no built-in ones to clash with."""
    declared = _declared_parameters(model).items()
    return {name: default for name, default in declared if not (has_release(model) and _is_built_in(name))}


def own_controls(model: PDE | None) -> tuple[str, ...]:
    """Give the names of the controls beside any release. A model may keep anything else under `controls`."""
    if model is None or not are_names(model.controls):
        return ()
    built_in = (*BUILT_IN_PARAMETERS, INITIAL_SHARE, "capacity_rate", "survival") if has_release(model) else ()
    taken = {*built_in, *own_parameters(model), *Parameters.__annotations__}
    return tuple(name for name in dict.fromkeys(model.controls) if name not in taken)


def notes_on_parameters(model: PDE | None) -> list[str]:
    """Note the parameters that clash. These are no errors, since a model may use `parameters` for its own ends."""
    notes = [
        f"The model's parameter {name!r} has a built-in name, so it is ignored, with its default {default:g}. "
        "Set the built-in one in the scenario, or rename the model's."
        for name, default in _declared_parameters(model).items()
        if name not in own_parameters(model)
    ]
    for first, second in itertools.combinations(own_parameters(model), 2):
        if canonical(first) == canonical(second):
            notes.append(f"The key model.{canonical(first)} sets both {first!r} and {second!r}, as keys ignore case.")
    return notes


def _declared_parameters(model: PDE | None) -> dict[str, float]:
    """A model may keep anything else under the name `parameters`; only a table of numbers declares any."""
    declared = model and model.parameters
    if not isinstance(declared, Mapping):
        return {}
    return {n: float(default) for n, default in declared.items() if isinstance(n, str) and isinstance(default, Real)}


def _is_built_in(name: str) -> bool:
    is_symbol = name in (*Parameters.__annotations__, *BUILT_IN_PARAMETERS, "capacity_rate")
    return is_symbol or canonical(name) in (*ModelSection.model_fields, "survival")


class OneFieldModel(Model):
    """A model of the infected share alone, with the paper's objective ½∫(1 − p)²."""

    def initial(self, share: Expr, c: Parameters) -> Sequence[Expr]:
        return [share]

    def cost(self, y: Sequence[Expr], c: Parameters) -> Expr:
        return (1 - y[0]) ** 2 / 2


class ScalarModel(OneFieldModel):
    """The model ∂t p − div(D∇p) = f(p) + u·g(p) of the infected share p, with the objective ½∫(1 − p)².

    Args:
        f: The reaction, as a function from one UFL expression to another.
        g: The change of p for a unit of density released, likewise.

    Example:
        >>> import wolbfem
        >>> cubic = wolbfem.ScalarModel(lambda p: p * (1 - p) * (p - 0.3), lambda p: 1 - p)
    """

    def __init__(self, f: Callable[[Expr], Expr], g: Callable[[Expr], Expr]) -> None:
        self._f, self._g = f, g

    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        return [self._f(y[0])]

    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        return [self._g(y[0])]
