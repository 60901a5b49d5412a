"""The two models of Duprez, Hélie, Privat and Vauchelet, extended to a varying capacity."""

from collections.abc import Sequence

import ufl

from wolbfem.models.base import Expr, Model, OneFieldModel, Parameters


def _mean_fecundity(p: Expr, c: Parameters) -> Expr:
    """Q: the fecundity of a population with infected share p, over that of a wild one."""
    return c.incompatibility * p**2 - (c.fecundity_cost + c.incompatibility) * p + 1


class Reduced(OneFieldModel):
    """The infected share p, in the limit of large fecundity."""

    per_capacity = True

    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        (p,) = y
        s_f, s_h, delta = c.fecundity_cost, c.incompatibility, c.death_ratio
        # δ d s_h (p − θ), multiplied out so that s_h = 0 divides by nothing
        selection = c.death_rate * (delta * s_h * p - (s_f + delta - 1))
        migration = c.capacity_curvature * (s_h * p - s_f)
        return [p * (1 - p) * (selection - migration) / _mean_fecundity(p, c)]

    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        (p,) = y
        return [(1 - p) * (1 - c.incompatibility * p) / _mean_fecundity(p, c) / c.capacity]


class TwoCompartment(Model):
    """Infected and uninfected mosquitoes, each as a multiple of the capacity.

    In these variables diffusion leaves a full population full, wherever K varies. In plain densities it would not,
    and splitting it from the fast reaction would lose an order of accuracy.
    """

    states = ("n_in", "n_un")
    stiff = True
    per_capacity = True

    def initial(self, share: Expr, c: Parameters) -> Sequence[Expr]:
        deaths = c.death_rate * (1 + (c.death_ratio - 1) * share)
        fullness = ufl.max_value(1 - deaths / (c.fecundity * _mean_fecundity(share, c)), 1e-6)
        return [share * fullness, (1 - share) * fullness]

    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        infected, wild = y
        births = c.fecundity * (1 - infected - wild)
        hatching = 1 - c.incompatibility * self.infected(y, c)
        return [
            infected * ((1 - c.fecundity_cost) * births - c.death_ratio * c.death_rate + c.capacity_curvature),
            wild * (hatching * births - c.death_rate + c.capacity_curvature),
        ]

    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        return [1 / c.capacity, 0]

    def cost(self, y: Sequence[Expr], c: Parameters) -> Expr:
        infected, wild = y
        target = 1 - c.death_ratio * c.death_rate / (c.fecundity * (1 - c.fecundity_cost))
        return c.capacity**2 * (wild**2 + ufl.max_value(target - infected, 0) ** 2) / 2

    def infected(self, y: Sequence[Expr], c: Parameters) -> Expr:
        return y[0] / (y[0] + y[1])

    def outputs(self, y: Sequence[Expr], c: Parameters) -> dict[str, Expr]:
        return {name: c.capacity * state for name, state in zip(self.states, y, strict=True)}


MODELS: dict[str, Model] = {"reduced": Reduced(), "two-compartment": TwoCompartment()}
