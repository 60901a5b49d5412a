"""The two models of Duprez, Hélie, Privat and Vauchelet, with a varying capacity and leaky transmission."""

from collections.abc import Sequence

import ufl

from wolbfem.core.pde.pde import Expr, Parameters
from wolbfem.wolbachia.model import Model, OneFieldModel


def _births(p: Expr, c: Parameters) -> tuple[Expr, Expr]:
    """The infected and the uninfected young of a population with infected share p, over those of a wild one."""
    from_infected_mothers = 1 - c.fecundity_cost
    infected = c.transmission * from_infected_mothers
    leaked = (1 - c.transmission) * from_infected_mothers
    hatching = 1 - c.incompatibility * p
    return infected * p, (1 - p + leaked * p) * hatching


def _mean_death_rate(p: Expr, c: Parameters) -> Expr:
    return c.death_rate + c.death_rate * (c.death_ratio - 1) * p


def _dilution(c: Parameters) -> Expr:
    """The rate at which a population falls short of its capacity, since that grows or mosquitoes leave."""
    return c.capacity_rate - c.capacity_curvature


class Reduced(OneFieldModel):
    """The built-in model of the infected share p alone, which is the limit of a large fecundity. It is the default.

    A subclass may change any one part of it.

    Example:
        >>> import wolbfem
        >>> class Harvested(wolbfem.Reduced):
        ...     def reaction(self, y, c):
        ...         return [super().reaction(y, c)[0] - 0.01 * y[0]]
    """

    per_capacity = True

    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        (p,) = y
        infected, uninfected = _births(p, c)
        birth_rate = _mean_death_rate(p, c) + _dilution(c)  # births keep the population at its capacity
        extra_deaths = c.death_rate * (c.death_ratio - 1) * p * (1 - p)
        return [birth_rate * (infected / (infected + uninfected) - p) - extra_deaths]

    def release(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        (p,) = y
        infected, uninfected = _births(p, c)
        return [uninfected / (infected + uninfected) / c.capacity]


class TwoCompartment(Model):
    """The built-in model of infected and uninfected mosquitoes, each as a multiple of the capacity.

    In these variables diffusion leaves a full population full, wherever K varies. In plain densities it would not,
    and splitting it from the fast reaction would lose an order of accuracy.

    Example:
        >>> import wolbfem
        >>> wolbfem.TwoCompartment().states
        ('n_in', 'n_un')
    """

    states = ("n_in", "n_un")
    stiff = True
    per_capacity = True

    def initial(self, share: Expr, c: Parameters) -> Sequence[Expr]:
        fullness = 1 - _mean_death_rate(share, c) / (c.fecundity * sum(_births(share, c)))
        fullness = ufl.max_value(fullness, 1e-6)  # the infected share of no mosquitoes is undefined
        return [share * fullness, (1 - share) * fullness]

    def reaction(self, y: Sequence[Expr], c: Parameters) -> Sequence[Expr]:
        infected, wild = y
        eggs = c.fecundity * (1 - infected - wild) * (infected + wild)
        infected_births, wild_births = _births(infected / (infected + wild), c)
        return [
            eggs * infected_births - (c.death_ratio * c.death_rate + _dilution(c)) * infected,
            eggs * wild_births - (c.death_rate + _dilution(c)) * wild,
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
