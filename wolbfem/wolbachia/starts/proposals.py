"""What the search for a release descends from: plans made of patches, with the whole stock or with less."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Differentiable, Point
from wolbfem.core.control.search import Proposal
from wolbfem.support.arrays import Array
from wolbfem.wolbachia.starts.patches import Patches
from wolbfem.wolbachia.starts.patterns import Random
from wolbfem.wolbachia.starts.starts import changed, fresh_start, warped

_LEAST_SMALLER_STOCKS = 16  # so that even over a range of a hundredfold, each is within a third of the next
_SMALLEST_STOCK = 0.5  # the share of the cheapest disc, or of the whole stock if that is less, at which they begin
_LEAST_HARM = 1e-3  # a smaller share of J may be the error of the scheme, and is not worth a wider search


def more_can_harm(feasible: Feasible, objective: Differentiable) -> bool:
    """Tell whether releasing more can raise J, as it does when each mosquito has a price.

    The signs are those of the gradient where nothing is spent, and where the whole stock is spread evenly.
    """
    even = feasible.even()
    points = [Point.at(objective, plan) for plan in (0 * even, even)]
    harm = max(feasible.inner(np.maximum(point.gradient, 0), even) for point in points)
    return harm > _LEAST_HARM * max(abs(points[1].value), _LEAST_HARM * feasible.reference_value)


@dataclass(frozen=True)
class PatchProposals:
    """Proposes starts and changes that use the whole stock; or, if `more_can_harm`, any amount up to that.

    A descent seldom gives up a whole patch, so where releasing has a cost, the amount must vary among the starts.
    """

    patches: Patches
    has_warps: bool  # whether half of the changes are warps
    more_can_harm: bool

    def starts(self, count: int) -> list[Proposal]:
        starts: list[Proposal] = [functools.partial(fresh_start, self.patches, number) for number in range(count)]
        if self.more_can_harm:
            feasible = self.patches.space.feasible
            cheapest = self.patches.costs[self.patches.amounts(1.0) > 0].min(initial=feasible.stock)
            more = max(count, _LEAST_SMALLER_STOCKS)
            stocks = np.geomspace(_SMALLEST_STOCK * cheapest, feasible.stock, more, endpoint=False)
            for number, stock in enumerate(stocks, 1):
                starts.append(functools.partial(fresh_start, self.patches.under(feasible.limited_to(stock)), number))
            starts.append(lambda _: self.patches.nothing.copy())
        return starts

    def changes(self, parents: Sequence[Array], count: int) -> list[Proposal]:
        feasible, shortfalls = self.patches.space.feasible, [self.patches.shortfall(plan) for plan in parents]

        def change(number: int, random: Random) -> Array:
            parent = _parent_of_change(number, len(parents))
            if self.has_warps and number % 2:
                plan = warped(self.patches, parents[parent], random)
            else:
                plan = changed(self.patches, parents[parent], shortfalls[parent], random)
            return feasible.project(plan) if self.more_can_harm else feasible.rescaled(plan)

        return [functools.partial(change, number) for number in range(count)]


def _parent_of_change(number: int, parent_count: int) -> int:
    """Of each four changes, the first two are made to the best plan, and the other two to each parent in turn."""
    four, place_in_four = divmod(number, 4)
    return 0 if place_in_four < 2 else four % parent_count
