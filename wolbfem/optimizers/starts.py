"""Seeded plans to descend from: fresh ones, and changes to the best so far."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from wolbfem.arrays import Array
from wolbfem.optimizers.patches import Patches
from wolbfem.optimizers.sites import distances_to
from wolbfem.solve.lanczos import noise

Random = np.random.Generator
_FEW = 4  # patches: up to this, a plan's quality hangs on which walls and corners it uses


def fresh_start(patches: Patches, number: int, random: Random) -> Array:
    feasible = patches.land.feasible
    if number == 0:  # the even spread is a stationary point, so it needs a nudge
        return feasible.rescaled(feasible.even() * (1 + 0.2 * noise(patches.sites.of_node)))
    few = patches.count <= _FEW
    level = patches.level * random.uniform(0.8, 1.25)
    dates, least = len(feasible.date_caps), patches.waves(level)
    stacked = least if number % 3 else int(random.integers(least, dates + 1))
    if not few and number % 6 == 5:
        return patches.plan(_lattice(patches, patches.count * random.uniform(0.9, 1.3), random), level, stacked)
    size = random.uniform(0.45, 1.5) if few else random.uniform(0.7, 1.1)
    thrift = random.choice([1.0, 1.5, 2.5]) if few else random.uniform(0.9, 1.3)
    # The first sites are the corners. Each gets its turn, since the cheapest need not be the best.
    first = [number // 2 % min(12, len(patches.costs))] if few and number % 2 else []
    return patches.plan(patches.sites.places[_greedy(patches, first, size, thrift, random)], level, stacked)


def centred_start(patches: Patches, shape: Callable[[Array], Array], in_a_corner: bool) -> Array:
    """A radial density, such as a bubble's, at the cheapest site or in the most open ground."""
    site = int(patches.merits(patches.wanted, 2.5 if in_a_corner else 0.0).argmax())
    plan = 0 * patches.land.feasible.even()
    plan[0] = shape(distances_to(patches.land.x, patches.sites.places[[site]]))
    return patches.land.feasible.rescaled(plan)


def best_lattices(patches: Patches) -> list[Array]:
    """The best three regular lattices of equal discs, over their number, density and offset."""
    random, objective = np.random.default_rng(0), patches.land.objective
    plans = (
        patches.plan(
            _lattice(patches, patches.count * more, random), patches.level * denser, patches.waves(patches.level)
        )
        for more, denser in itertools.product((0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.4), (0.8, 1.0, 1.2))
    )
    return heapq.nsmallest(3, plans, key=objective.value)


def changed(patches: Patches, plan: Array, wanted: Array, random: Random) -> Array:
    """The plan with a patch added, removed or moved. `wanted` is its shortfall at the sites."""
    feasible, (centres, nearest) = patches.land.feasible, patches.found_in(plan)
    kind = random.choice(["add", "remove", "move", "move"]) if len(centres) > 1 else random.choice(["add", "move"])
    plan, date = plan.copy(), int(random.choice(len(plan), p=feasible.spent(plan) / feasible.spent(plan).sum()))
    if kind != "add":
        # A patch is least missed where little is left wanting around it.
        crowding = np.argsort(
            np.argsort(patches.merits(wanted, 1.0)[centres] / patches.merits(patches.wanted)[centres])
        )
        gone = nearest == np.argmin(crowding * random.uniform(size=len(centres)) + random.uniform(size=len(centres)))
        date = int(feasible.spent(plan * gone).argmax())
        plan[:, gone] = 0
    if kind != "remove":
        site = int(np.argmax(patches.merits(wanted, random.uniform(1, 1.5)) * _jitter(patches, 0.3, random)))
        plan = np.maximum(plan, patches.single(site, patches.level, patches.radius, date))
    return feasible.rescaled(plan)


def _jitter(patches: Patches, size: float, random: Random) -> Array:
    return np.asarray(np.exp(size * random.standard_normal(len(patches.costs))))


def _greedy(patches: Patches, first: list[int], size: float, thrift: float, random: Random) -> list[int]:
    """Sites, each the best given those before, until the stock runs out. `size` multiplies every patch's cost."""
    chosen, wanted, left = list[int](), patches.wanted, patches.land.feasible.stock
    jitter, spacing = _jitter(patches, 0.05, random), random.uniform(0.95, 1.3)
    while len(chosen) < len(wanted):
        site = first.pop() if first else int(np.argmax(patches.merits(wanted, thrift) * jitter))
        if chosen and left < size * patches.costs[site] / 2:
            break
        chosen.append(site)
        wanted, left = patches.after(wanted, site, spacing), left - size * patches.costs[site]
    return chosen


def _lattice(patches: Patches, count: float, random: Random) -> Array:
    """About `count` points of a lattice that lie in the domain: hexagonal in the plane, else cubic."""
    land, places = patches.land, patches.sites.places
    measure = patches.sites.sums(land.feasible.mass * (land.feasible.cap > 0))
    axes = np.sort(np.argsort(-np.ptp(places, axis=0), kind="stable")[: land.dimension])
    steps = np.array([1, math.sqrt(3) / 2] if land.dimension == 2 else [1.0] * land.dimension)
    steps *= (measure.sum() / count / steps.prod()) ** (1 / land.dimension)
    origin = places[:, axes].min(axis=0) + steps * random.uniform(size=land.dimension)
    cell = np.rint((places[:, axes] - origin) / steps)
    if land.dimension == 2:  # every other row is shifted by half a step
        shift = cell[:, 1] % 2 / 2
        cell[:, 0] = np.rint((places[:, axes[0]] - origin[0]) / steps[0] - shift) + shift
    _, first, which = np.unique(cell, axis=0, return_index=True, return_inverse=True)
    filled = np.bincount(which.ravel(), measure) / steps.prod()
    points = places[first]
    points[:, axes] = origin + cell[first] * steps
    return np.asarray(points[filled >= min(0.5, filled.max())])
