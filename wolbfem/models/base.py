"""What a model consists of."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Expr = Any  # a scalar UFL expression, or a number


@dataclass(frozen=True)
class Parameters:
    """The scenario's parameters and the position, as UFL symbols. Their values are supplied when the model runs."""

    capacity: Expr
    death_rate: Expr
    death_ratio: Expr
    fecundity_cost: Expr
    incompatibility: Expr
    fecundity: Expr
    capacity_curvature: Expr  # div(D∇K)/K
    x: Expr
    y: Expr
    z: Expr


class Model(ABC):
    """The system ∂t y − div(D∇y) = reaction(y) + u·release(y), with the objective ∫ weight · cost(y(T)).

    Every method gets the state as a sequence of UFL symbols, one for each name in `states`, and returns UFL.
    An instant release is the limit of a short one: it follows dy/du = release(y).
    """

    states: Sequence[str] = ("p",)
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
