"""Plans made of round patches: how large a patch should be, where it pays, and how a plan's patches can be changed."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.arrays import Array, Indices
from wolbfem.optimizers.feasible import Feasible
from wolbfem.optimizers.objective import Objective
from wolbfem.optimizers.sites import Sites, distances_to, profile
from wolbfem.parallel import largest, total

_LEVELS = (0.8, 1.3, 2.0, 3.0)  # densities tried for a patch, in doses
_RADII = 1.5 * 1.3 ** np.arange(9)  # and its radii, in front lengths
_STACKING = 0.8  # a patch released over k dates gets 1/k^this of the density on each, since some is lost between


@dataclass(frozen=True)
class Landscape:
    """A problem with the little that a search must know of its geometry."""

    objective: Objective
    feasible: Feasible
    x: Array
    ids: Indices
    dimension: int
    dose: Array  # at each node, a density that changes the state by about its own size
    length: float  # of the front


class Patches:
    """Measures the patch that gains the most for its stock in open ground, and from it the cost and gain of any site.

    A patch on a wall or in a corner is a half or a quarter of one, and costs that much less.
    """

    def __init__(self, land: Landscape) -> None:
        self.land, feasible = land, land.feasible
        self.sites = Sites.covering(feasible.comm, land.x, land.ids, 1.3 * land.length)
        self._nothing = np.zeros((len(feasible.date_caps), len(feasible.mass)))
        self.wanted = self.shortfall(self._nothing)
        self.level, self.radius, self.reach = self._calibrate()
        self._near, self._reached = self.sites.within(self.radius), self.sites.within(self.reach)
        amounts = self._amounts(self.level)
        self.costs = np.maximum(self._near @ amounts, 1e-6 * amounts.sum() / len(amounts))
        # Where the cap binds, a patch is cheap only because it is too thin to invade.
        uncapped = self._near @ self.sites.sums(self.level * land.dose * feasible.mass)
        self._viable = np.minimum(self.costs / uncapped, 1) ** 3

    @property
    def count(self) -> float:
        """How many patches the stock makes in open ground."""
        return max(1.0, self.land.feasible.stock / float(np.quantile(self.costs, 0.75)))

    def under(self, feasible: Feasible) -> "Patches":
        """The same measurements, with another budget."""
        other = copy.copy(self)
        other.land = replace(self.land, feasible=feasible)
        return other

    def shortfall(self, plan: Array) -> Array:
        return self.sites.sums(np.abs(self.land.objective.shortfall(plan)) * self.land.feasible.mass)

    def merits(self, wanted: Array, thrift: float = 1.0) -> Array:
        """Each site's gain for its cost. A thrift above 1 favours cheap sites."""
        return np.asarray(self._viable * (self._reached @ wanted + 1e-300) / (self.costs / self.costs.max()) ** thrift)

    def after(self, wanted: Array, site: int, spacing: float = 1.0) -> Array:
        """What is still wanted once there is a patch at the site."""
        return wanted * (1 - 0.999 * profile(self.sites.distances(site), self.reach * spacing))

    def waves(self, level: float) -> int:
        """The fewest dates over which the cap lets a patch reach its density."""
        feasible = self.land.feasible
        needed = level * total(feasible.comm, (feasible.cap > 0) * self.land.dose @ feasible.mass) / feasible.room
        return min(len(feasible.date_caps), math.ceil(needed / 1.5))

    def plan(self, places: Array, level: float, stacked: int) -> Array:
        """The whole stock in patches of one radius. Each patch is released on `stacked` dates in a row; if the dates
        have caps, the later dates take the later patches.
        """
        feasible, plan = self.land.feasible, self._nothing.copy()
        caps, left, done = np.minimum(feasible.date_caps, feasible.room), feasible.stock, 0
        for first in range(0, len(plan), stacked):
            dates = range(first, min(first + stacked, len(plan)))
            if (amount := min(left, caps[dates].sum())) <= 1e-9 * feasible.stock:
                continue
            left -= amount
            until = round(len(places) * (1 - left / feasible.stock))
            distance = distances_to(self.land.x, places[min(done, max(until - 1, 0)) : max(until, 1)])
            for date in dates:
                plan[date] = self._filled(
                    distance, level / len(dates) ** _STACKING, amount * caps[date] / caps[dates].sum()
                )
            done = until
        return feasible.rescaled(plan)

    def single(self, site: int, level: float, radius: float, first_date: int = 0) -> Array:
        stacked, plan = self.waves(level), self._nothing.copy()
        shape = profile(distances_to(self.land.x, self.sites.places[[site]]), radius)
        plan[min(first_date, len(plan) - stacked) :][:stacked] = shape * self._height(level / stacked**_STACKING)
        return plan

    def found_in(self, plan: Array) -> tuple[Indices, Indices]:
        """The sites at the centres of a plan's patches, and for each node the number of the nearest."""
        density = self._near @ self.sites.sums(plan.sum(axis=0) * self.land.feasible.mass) / self.costs
        centres, floor = [], density.max() / 4
        while density.max() > floor:
            centres.append(int(density.argmax()))
            density = density * (self.sites.distances(centres[-1]) > 1.7 * self.radius)
        nearest = np.argmin([self.sites.distances(centre) for centre in centres], axis=0)
        return np.array(centres), nearest[self.sites.of_node]

    def _height(self, level: float) -> Array:
        return np.minimum(level * self.land.dose, self.land.feasible.cap)

    def _amounts(self, level: float) -> Array:
        stacked = self.waves(level)
        return self.sites.sums(stacked * self._height(level / stacked**_STACKING) * self.land.feasible.mass)

    def _filled(self, distance: Array, level: float, amount: float) -> Array:
        feasible, height = self.land.feasible, self._height(level)
        low, high = 1e-2 * self.land.length, 2 * largest(feasible.comm, distance) + self.land.length
        for _ in range(14):
            middle = math.sqrt(low * high)
            spent = total(feasible.comm, height * profile(distance, middle) @ feasible.mass)
            low, high = (middle, high) if spent < amount else (low, middle)
        return height * profile(distance, high)

    def _calibrate(self) -> tuple[float, float, float]:
        land, objective = self.land, self.land.objective
        around = self.sites.within(4 * land.length)
        allowed = self.sites.sums(self._height(1.0) / land.dose * land.feasible.mass)
        site = int(np.argmax(np.round(_relative((around @ allowed) * (around @ self.wanted)), 6)))
        distances, nothing = self.sites.distances(site), objective.value(self._nothing)
        radii: Sequence[float] = [r for r in land.length * _RADII if r < 1.5 * distances.max()] or [distances.max()]
        trials = []
        for level, radius in itertools.product(_LEVELS, radii):
            plan = self.single(site, level, radius)
            gain = nothing - objective.value(plan)
            trials.append((gain / max(land.feasible.spent(plan).sum(), 1e-300), gain, level, radius))
        _, gain, level, radius = max(trials)
        order = np.argsort(distances)
        return level, radius, max(radius, float(np.interp(gain, np.cumsum(self.wanted[order]), distances[order])))


def _relative(values: Array) -> Array:
    return np.asarray(values / max(values.max(), 1e-300))
