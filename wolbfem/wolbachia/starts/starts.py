"""Seeded plans to descend from: fresh ones, and changes to the best so far."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.spatial import cKDTree

from wolbfem.core.control.objective import Screening
from wolbfem.core.pde.lanczos import noise
from wolbfem.support.arrays import TINY, Array
from wolbfem.wolbachia.starts import patterns
from wolbfem.wolbachia.starts.centres import profile
from wolbfem.wolbachia.starts.patches import Patches
from wolbfem.wolbachia.starts.patterns import Random

FEW = 4  # discs: up to this, a plan's quality hangs on which walls and corners it uses
_TRIALS = 6  # of a change, each costing one forward solve, for the one that is descended from
_BAND_TRIALS = 8  # likewise for bands, if they are solved one at a time; else as many as go side by side
_NUDGE = 0.2  # of the even spread, which is a stationary point
_CORNERS = 12  # the first centres, which are the farthest apart: a box's eight corners, and some to spare

# Ranges that a start's numbers are drawn from, as factors on those of the measured disc.
_HEIGHT = (0.8, 1.25)  # about one step of the heights that it was chosen among
_LATTICE_COUNT = (0.7, 1.2)  # mostly fewer, since too small a disc is lost altogether
_DISC_COST = {"few": (0.45, 1.5), "many": (0.8, 1.3)}  # a wider range where one disc more matters
_REMOVED_RADIUS, _ADDED_RADIUS = (1.0, 2.0), (0.5, 1.1)  # all of an old patch; a new one may fill a gap
# The power of the cost in a centre's merit: 0 keeps clear of walls, 1 is fair, and 2.5 finds the cheapest corner.
_COST_POWERS = {"few": (1.0, 1.5, 2.5), "many": (0.9, 1.0, 1.15, 1.3), "added": (1.0, 1.4, 1.8)}
_REGION_HEIGHT = (0.8, 1.3)  # in density scales: about the threshold
_WARP_LENGTH, _WARP_SIZE = 10.0, (3.0, 6.0)  # in front lengths: a displacement varies over the one, by about the other
_ADDED_NOISE = 0.3  # on the merits, so that trials differ
# The lattices that a plan is compared with: from a third to 1.4 times as many discs, each thinner or denser.
_LATTICE_COUNTS, _LATTICE_HEIGHTS, _BEST_LATTICES = 0.3 * 1.15 ** np.arange(12), (0.75, 0.87, 1.0, 1.15), 3


def fresh_start(patches: Patches, number: int, random: Random) -> Array:
    """Make a plan that uses the whole stock. Its `number` sets its kind, and the first is the even spread."""
    feasible, screening = patches.space.feasible, patches.space.screening
    if number == 0:
        return feasible.rescaled(feasible.even() * (1 + _NUDGE * noise(patches.centres.of_node)))
    kind = _kind_of_start(patches, number)
    height = patches.band.height if kind == "bands" else patches.disc.height * random.uniform(*_HEIGHT)
    height = random.uniform(*_REGION_HEIGHT) if kind == "region" else height
    stacked = patches.least_stacked(height)
    if number % 5 < 2:  # two in five spread each patch over more dates than they must
        stacked = int(random.integers(stacked, len(patches.nothing) + 1))

    if kind == "bands":
        trials = range(max(_BAND_TRIALS, screening.width))
        plans = (patches.plan(patterns.bands(patches, random), height, stacked) for _ in trials)
        return _best(screening, plans, 1)[0]
    if kind == "region":
        return patches.plan(patterns.region(patches, random), height, stacked)
    if kind == "lattice":
        lattice = patterns.lattice(patches, patches.count * random.uniform(*_LATTICE_COUNT), random)
        return patches.plan(lattice, height, stacked)

    stock = "few" if patches.count <= FEW else "many"
    size, cost_power = random.uniform(*_DISC_COST[stock]), float(random.choice(_COST_POWERS[stock]))
    first = []
    if kind == "discs in each piece":
        first = patterns.one_in_each_piece(patches, cost_power, random)
    elif kind == "discs from a corner":
        first = [number // 2 % min(_CORNERS, len(patches.costs))]
    return patches.plan(patterns.greedy_discs(patches, first, size, cost_power, random), height, stacked)


def _kind_of_start(patches: Patches, number: int) -> str:
    """The kinds take turns, so that a few starts already hold each."""
    has_few_discs, allows_bands = patches.count <= FEW, patches.space.dimension > 1
    if patches.piece.any() and number % 4 == 3:
        return "discs in each piece"
    if has_few_discs:
        if number % 8 == 6:
            return "region"
        if allows_bands and number % 8 == 4:  # seldom the best for so small a stock
            return "bands"
        return "discs from a corner" if number % 2 else "discs"  # the cheapest corner need not be the best
    if allows_bands and number % 3 != 0:  # mostly the best for a large stock, so two starts in three
        return "bands"
    if not allows_bands and number % 2:  # on a line, they are the best for a large stock
        return "region"
    return "lattice" if number % 4 == 2 else "discs"


def centred_start(patches: Patches, shape: Callable[[Array], Array], in_a_corner: bool) -> Array:
    """A radial density, such as a bubble's, at the cheapest centre or farthest from the walls."""
    feasible = patches.space.feasible
    merits = patches.merits(patches.wanted, max(_COST_POWERS["few"]) if in_a_corner else 0.0)
    plan = patches.nothing.copy()
    plan[0] = shape(patches.distances([int(merits.argmax())]))
    return feasible.rescaled(plan)


def best_lattices(patches: Patches) -> list[Array]:
    """The best few regular lattices of equal discs, over their number, height and offset."""
    random, height = np.random.default_rng(0), patches.disc.height

    def lattice(more: float, denser: float) -> Array:
        pattern = patterns.lattice(patches, patches.count * more, random)
        return patches.plan(pattern, height * denser, patches.least_stacked(height))

    sizes = itertools.product(_LATTICE_COUNTS, _LATTICE_HEIGHTS)
    return _best(patches.space.screening, itertools.starmap(lattice, sizes), _BEST_LATTICES)


def changed(patches: Patches, plan: Array, wanted: Array, random: Random) -> Array:
    """Add, remove or move a patch, whatever the plan then spends. `wanted` is its shortfall at the centres."""
    feasible, screening, disc = patches.space.feasible, patches.space.screening, patches.disc
    kind = random.choice(["add", "remove", "move", "move"]) if patches.count > 1 else "move"
    by_centre, by_date = patches.centres.sums(plan.sum(axis=0) * feasible.mass), feasible.spent(plan)
    if not by_date.any():  # releasing nothing is best so far
        kind, by_date = "add", np.ones(len(plan))
    date = int(random.choice(len(plan), p=by_date / by_date.sum()))

    def without_a_patch() -> Array:
        centre = int(random.choice(len(by_centre), p=by_centre / by_centre.sum()))
        distance = patches.distances([centre])
        return plan * (1 - profile(distance, disc.radius * random.uniform(*_REMOVED_RADIUS)))

    def with_a_patch() -> Array:
        merits = patches.merits(wanted, random.choice(_COST_POWERS["added"]))
        centre = int(np.argmax(merits * patterns.jitter(patches, _ADDED_NOISE, random)))
        radius = disc.radius * random.uniform(*_ADDED_RADIUS)
        return np.maximum(plan, patches.single(patches.distances([centre]), disc.height, radius, date))

    def best(change: Callable[[], Array]) -> Array:
        """The one that gains the most for each mosquito added, or loses the least for each taken."""
        if screening.width > 1:  # many changes then descend side by side, which tells more
            return change()
        trials = [change() for _ in range(_TRIALS)]
        before, *after = screening.values([plan, *trials])
        amounts = [max(abs(feasible.spent(trial - plan).sum()), TINY) for trial in trials]
        with np.errstate(over="ignore"):
            return trials[int(np.argmin((np.array(after) - before) / amounts))]

    if kind != "add":
        plan = best(without_a_patch)
    if kind != "remove":
        plan = best(with_a_patch)
    return plan


def warped(patches: Patches, plan: Array, random: Random) -> Array:
    """Displace a plan smoothly and at random, which changes how its parts meet each other and the walls."""
    space, centres = patches.space, patches.centres
    size = random.uniform(*_WARP_SIZE) * space.front_length * (np.ptp(centres.places, axis=0) > 0)
    displaced = space.x + size[:, None] * [patterns.smooth_noise(patches, _WARP_LENGTH, random) for _ in size]
    mass = space.feasible.mass
    means = np.array([centres.sums(density * mass) for density in plan]) / np.maximum(centres.sums(mass), TINY)
    return np.asarray(means[:, cKDTree(centres.places).query(displaced.T)[1]])


def _best(screening: Screening, plans: Iterable[Array], count: int) -> list[Array]:
    """Only a batch of the plans is held at a time."""

    def valued() -> Iterator[tuple[float, Array]]:
        for some in itertools.batched(plans, screening.width):
            yield from zip(screening.values(some).tolist(), some, strict=True)

    return [plan for _, plan in heapq.nsmallest(count, valued(), key=lambda entry: entry[0])]
