"""The UFL symbols that a PDE's methods are called on, before there is a mesh."""

import functools
from collections.abc import Collection
from typing import Any

import basix.ufl
import ufl

from wolbfem.core.pde.pde import Expr

# Symbols that a PDE does not see. Their names hold a space, so that none of its own can clash with them.
IMPULSE = "impulse density"
IMPULSE_SHARE = "impulse share"  # of that density, in one step
LENGTH = "step length"
MODULATION = "modulation factor"  # a run's factor that varies in time
MODULATION_RATE = "modulation rate"  # the derivative of its logarithm
#: The symbols whose values change from step to step, and those of them that change as dates move.
STEP_SYMBOLS = (LENGTH, IMPULSE_SHARE, "t", MODULATION, MODULATION_RATE)
MOVING_SYMBOLS = (LENGTH, "t", MODULATION, MODULATION_RATE)

_CELLS = ("interval", "triangle", "tetrahedron")
_FIRST_PART = 10**9  # the numbers that stand for named parts begin above any that a mesh uses


@functools.cache
def placeholder_mesh(dimension: int) -> Any:
    """Make a UFL domain in a space of so many dimensions. Nothing is ever assembled on it."""
    return ufl.Mesh(basix.ufl.element("Lagrange", _CELLS[dimension - 1], 1, shape=(dimension,)))


class Symbols:
    """Scalar symbols by their names, each made when it is first asked for; the test function; and the geometry.

    UFL knows that the gradient of a `uniform` symbol is 0.
    """

    def __init__(self, mesh: Any, state_count: int, uniform: Collection[str] = ()) -> None:
        position = ufl.SpatialCoordinate(mesh)
        self.mesh, self._uniform, self._cell = mesh, {*uniform, *STEP_SYMBOLS}, mesh.ufl_coordinate_element().cell_type
        self._by_name: dict[str, Expr] = dict(zip("xyz", position, strict=False))
        #: The name of each symbol that has been made.
        self.names: dict[Expr, str] = {symbol: name for name, symbol in self._by_name.items()}
        self.test = ufl.TestFunction(self._space(1, (state_count,)))
        self.permeability = ufl.Coefficient(self._space(1, (len(position), len(position))))
        self._parts: list[tuple[str, ...]] = []

    def __getitem__(self, name: str) -> Expr:
        if name not in self._by_name:
            self._by_name[name] = ufl.Coefficient(self._space(0 if name in self._uniform else 1))
            self.names[self._by_name[name]] = name
        return self._by_name[name]

    def geometry(self) -> dict[str, Any]:
        """Give the attributes of `Parameters` that are no parameter and no control."""
        position = [*ufl.SpatialCoordinate(self.mesh), 0.0, 0.0]
        return {
            **{name: ufl.variable(ufl.as_ufl(value)) for name, value in zip("xyz", position, strict=False)},
            "t": self["t"],
            "mesh": self.mesh,
            "normal": ufl.FacetNormal(self.mesh),
            "permeability": self.permeability,
            "dx": functools.partial(self._measure, ufl.dx(self.mesh)),
            "ds": functools.partial(self._measure, ufl.ds(self.mesh)),
        }

    def parts_of(self, integral: Any) -> tuple[str, ...]:
        """Give the names of the regions or boundaries that an integral is over, or none if it is over all."""
        number = integral.subdomain_id()
        if isinstance(number, str):
            return ()
        return self._parts[number - _FIRST_PART] if number >= _FIRST_PART else (str(number),)

    def used_in(self, *expressions: Expr) -> set[str]:
        """Give the names of the symbols that the expressions hold, apart from the position."""
        found = {each for expression in expressions for each in ufl.algorithms.extract_coefficients(expression)}
        return {self.names[symbol] for symbol in found if symbol in self.names}

    def _measure(self, whole: Any, *names: str | int) -> Any:
        if not names:
            return whole
        parts = tuple(map(str, names))
        if parts not in self._parts:
            self._parts.append(parts)
        return whole(_FIRST_PART + self._parts.index(parts))

    def _space(self, degree: int, shape: tuple[int, ...] = ()) -> Any:
        element = basix.ufl.element("Lagrange", self._cell, degree, shape=shape, discontinuous=not degree)
        return ufl.FunctionSpace(self.mesh, element)
