"""What a user writes: a PDE, its controls, its costs and its constraints, all in UFL."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from wolbfem.support.errors import InputError, suggestion

Expr = Any  # a UFL expression, or a number
Form = Any  # a UFL form


class UnknownParameter(InputError, AttributeError):
    """A model has used a name that `Parameters` does not have."""


class Parameters:
    """The `c` that each method of a PDE gets: the parameters, the controls, the position, the time and the geometry.

    All are UFL symbols, whose values are supplied when the PDE is solved. Each parameter and each control is the
    attribute of its own name.
    """

    x: Expr
    y: Expr
    z: Expr
    t: Expr
    mesh: Any  # the UFL domain
    normal: Expr  # outward, on the boundary
    permeability: Expr  # the tensor that belongs in every diffusive flux; the identity except at barriers
    dx: Callable[..., Any]  # from names or numbers of regions, to their measure
    ds: Callable[..., Any]  # likewise for boundaries

    def __init__(self, symbols: Mapping[str, Any]) -> None:
        vars(self).update(symbols)

    def __getattr__(self, name: str) -> Expr:
        known = [each for each in vars(self) if each.isidentifier()]
        raise UnknownParameter(
            f"model: it uses c.{name}, which is neither built in nor among its `parameters` or `controls`; "
            + suggestion(name, known)
        )


class PDE:
    """A time-dependent PDE with controls, and what they are to achieve.

    The states y solve (∂t y, v) + form(y, v) = 0 for all test functions v. The controls minimise

        J = ∫ running_cost dt + final_cost,

    where the final cost is taken at the horizon, as are the constraints. A subclass names its states, controls and
    parameters, and writes the methods that it needs. In each, `y` and `v` are UFL vectors with an entry for each state,
    and `c` holds the parameters, the controls, the position `c.x`, `c.y` and `c.z`, the time `c.t`, the measures
    `c.dx("region")` and `c.ds("boundary")`, and `c.normal`. The scenario gives the domain, the horizon, and each
    control's support, pieces in time, bounds and budget.

    Example:
        >>> import ufl, wolbfem
        >>> class Heat(wolbfem.PDE):
        ...     states, controls, parameters = ("y",), ("heat",), {"alpha": 0.01}
        ...
        ...     def form(self, y, v, c):
        ...         return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) - c.heat * v[0]) * ufl.dx
        ...
        ...     def running_cost(self, y, c):
        ...         return ((y[0] - c.x) ** 2 + c.alpha * c.heat**2) / 2 * ufl.dx
    """

    #: The names of the states.
    states: Sequence[str] = ("y",)
    #: The names of the controls. Each is an attribute of `c`, and has the table [control.NAME] in a scenario.
    controls: Sequence[str] = ()
    #: The parameters, with their defaults. Each is an attribute of `c`, and a key under [model].
    parameters: Mapping[str, float] = {}
    #: Whether the pointwise terms have a mode far faster than the rest, and so need an implicit method.
    stiff: bool = False

    def initial_state(self, c: Parameters) -> Sequence[Expr]:
        """Give an expression for each state at time 0. By default all are 0."""
        return [0] * len(self.states)

    def form(self, y: Expr, v: Expr, c: Parameters) -> Form:
        """Give the weak form of all terms but the time derivative. It must be linear in `v`."""
        raise InputError("model: it has no `form`. Write the method form(self, y, v, c), which returns a UFL form.")

    def dirichlet(self, c: Parameters) -> Mapping[str | int, Mapping[str, Expr]]:
        """Give the values that states are held at, as {boundary: {state: expression}}. By default there are none.

        Where two boundaries meet, the later one holds.
        """
        return {}

    def running_cost(self, y: Expr, c: Parameters) -> Form | None:
        """Give the form, free of `v`, whose integral over time is part of J. By default there is none."""
        return None

    def final_cost(self, y: Expr, c: Parameters) -> Form | None:
        """Give the form, free of `v`, whose value at the horizon is part of J. By default there is none."""
        return None

    def constraints(self, y: Expr, c: Parameters) -> Mapping[str, Form]:
        """Give forms, free of `v`, that must each be 0 or less at the horizon, by their names."""
        return {}

    def outputs(self, y: Expr, c: Parameters) -> Mapping[str, Expr]:
        """Give the fields that a result saves, by their names. By default they are the states."""
        return dict(zip(self.states, y, strict=True))
