"""The geometry of plans to start from: discs at chosen centres, discs on a lattice, bands, and winding regions."""

import math

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest, least
from wolbfem.wolbachia.starts.centres import PROFILE_WIDTH, distances_to
from wolbfem.wolbachia.starts.patches import CENTRE_SPACING, Patches, Pattern

Random = np.random.Generator

# Ranges that a pattern's numbers are drawn from. Each is wide enough that the best plans seen lie well inside it.
_DISC_SPACING = (0.95, 1.3)  # in a disc's reach
_BAND_COST = (0.95, 1.1)  # of the measured band's
_BAND_SPACING = (1.9, 2.6)  # in a band's reach: two fronts meet at 2
_MERIT_NOISE = 0.05  # so that centres of nearly one merit take turns
_LEAST_MERIT = 0.05  # of the best: a piece with less, such as an islet, is not worth a disc
_BAND_KINDS = {"straight": 0.5, "rings": 0.3, "walls": 0.2}  # their chances: straight ones vary the most
_WALL_OFFSETS = (0.0, 0.4)  # of the spacing: a half band on the wall, or a whole one whose front just reaches it
_COVER_ALL = 0.4  # the chance that bands cover the whole domain, however thinly
_WAVES = 12  # in a random field: enough for it to look Gaussian
_REGION_BENDS, _REGION_TILT = (3.0, 6.0), (0.5, 1.5)  # in front lengths; and in standard deviations of those bends
_LEAST_FILLED = 0.5  # of a lattice's cell by area that allows release, for it to get a disc


def jitter(patches: Patches, size: float, random: Random) -> Array:
    """Random factors on the centres' merits."""
    return np.asarray(np.exp(size * random.standard_normal(len(patches.costs))))


def _part(count: int, start: float, end: float) -> slice:
    """Of so many things in a row, at least one."""
    last = max(1, round(end * count))
    return slice(min(round(start * count), last - 1), last)


def greedy_discs(patches: Patches, first: list[int], size: float, cost_power: float, random: Random) -> Pattern:
    """After the `first`, each at the best centre given those before, until the stock runs out. `size` multiplies
    every disc's cost.
    """
    feasible = patches.space.feasible
    chosen: list[int] = []
    wanted, left = patches.wanted, feasible.stock
    noise, spacing = jitter(patches, _MERIT_NOISE, random), random.uniform(*_DISC_SPACING)
    while len(chosen) < len(wanted):
        is_given = len(chosen) < len(first)
        centre = first[len(chosen)] if is_given else int(np.argmax(patches.merits(wanted, cost_power) * noise))
        cost = size * patches.costs[centre]
        if chosen and left < cost / 2:  # the number of discs is rounded to the nearest
            break
        chosen.append(centre)
        wanted, left = patches.after(wanted, centre, spacing), left - cost
    return lambda start, end: patches.distances(chosen[_part(len(chosen), start, end)])


def one_in_each_piece(patches: Patches, cost_power: float, random: Random) -> list[int]:
    """The best centre of each piece that barriers or water close off, the best first."""
    merits = patches.merits(patches.wanted, cost_power) * jitter(patches, _MERIT_NOISE, random)
    ranking = np.argsort(-merits, kind="stable")
    _, first_of_piece = np.unique(patches.piece[ranking], return_index=True)
    best_centres = ranking[np.sort(first_of_piece)]
    return [int(centre) for centre in best_centres if merits[centre] > _LEAST_MERIT * merits.max()]


def lattice(patches: Patches, count: float, random: Random) -> Pattern:
    """About `count` discs on a lattice that is hexagonal in the plane, and else cubic."""
    space, places = patches.space, patches.centres.places
    measure = patches.centres.sums(space.feasible.mass * (patches.cap > 0))
    widest_first = np.argsort(-np.ptp(places, axis=0), kind="stable")
    axes = np.sort(widest_first[: space.dimension])
    steps = np.array([1, math.sqrt(3) / 2] if space.dimension == 2 else [1.0] * space.dimension)
    steps *= (measure.sum() / count / steps.prod()) ** (1 / space.dimension)
    origin = places[:, axes].min(axis=0) + steps * random.uniform(size=space.dimension)
    cell = np.rint((places[:, axes] - origin) / steps)
    if space.dimension == 2:  # every other row is shifted by half a step
        shift = cell[:, 1] % 2 / 2
        cell[:, 0] = np.rint((places[:, axes[0]] - origin[0]) / steps[0] - shift) + shift
    _, first, which = np.unique(cell, axis=0, return_index=True, return_inverse=True)
    filled = np.bincount(which.ravel(), measure) / steps.prod()
    points = places[first]
    points[:, axes] = origin + cell[first] * steps
    points = points[filled >= min(_LEAST_FILLED, filled.max())]
    return lambda start, end: distances_to(space.x, points[_part(len(points), start, end)])


def smooth_noise(patches: Patches, length: float, random: Random) -> Array:
    """At the nodes: a random field of unit variance, which varies over so many front lengths."""
    wave_vectors = random.standard_normal((_WAVES, 3)) / (length * patches.space.front_length)
    phases = wave_vectors @ patches.space.x + random.uniform(0, 2 * math.pi, (_WAVES, 1))
    return np.asarray(np.cos(phases).sum(axis=0) * math.sqrt(2 / _WAVES))


def region(patches: Patches, random: Random) -> Pattern:
    """One side of the domain, with a winding edge and holes. Before a near horizon, a wide release just over the
    threshold can beat any patches.
    """
    places, bends = patches.centres.places, smooth_noise(patches, random.uniform(*_REGION_BENDS), random)
    direction = random.standard_normal(3)
    spread = float(np.std(places @ direction)) or patches.space.front_length
    level = direction @ patches.space.x + spread / random.uniform(*_REGION_TILT) * np.abs(bends)
    distance = (level - least(patches.centres.comm, level)) / np.linalg.norm(direction)
    return lambda start, end: distance


def bands(patches: Patches, random: Random) -> Pattern:
    """Evenly spaced, and straight, or rings about a centre, or at set distances from the walls. They cover the whole
    domain, or only the best of it.
    """
    across, offset = _coordinate_across_bands(patches, random)
    spacing, outside = _band_spacing(patches, across, random)
    phase = across / spacing + offset
    number = np.rint(phase)
    lowest = least(patches.centres.comm, number)
    count = round(largest(patches.centres.comm, number) - lowest) + 1

    def part(start: float, end: float) -> Array:
        chosen = _part(count, start, end)
        nearest = np.clip(number, lowest + chosen.start, lowest + chosen.stop - 1)
        return np.asarray(np.sqrt(((phase - nearest) * spacing) ** 2 + outside**2))

    return part


def _coordinate_across_bands(patches: Patches, random: Random) -> tuple[Array, float]:
    """At each node; and where the first band lies, as a part of their spacing."""
    space, places = patches.space, patches.centres.places
    kind, offset = random.choice(list(_BAND_KINDS), p=list(_BAND_KINDS.values())), random.uniform()
    if kind == "rings":
        return distances_to(space.x, places[[random.integers(len(places))]]), offset
    if kind == "walls" and len(space.walls):
        return patches.wall_distances, float(random.choice(_WALL_OFFSETS))
    normal = random.standard_normal(3) * (np.ptp(places, axis=0) > 0)
    return normal @ space.x / np.linalg.norm(normal), offset


def _band_spacing(patches: Patches, across: Array, random: Random) -> tuple[float, Array]:
    """The spacing that uses up the stock; and each node's distance from the area that the bands cover."""
    space, centres, band = patches.space, patches.centres, patches.band
    # What a band would cost at each centre, if it were a unit of length from the next.
    costs = patches.amounts(band.height) * PROFILE_WIDTH * band.radius * random.uniform(*_BAND_COST)
    # Fronts that meet speed each other up, so even in a uniform domain it can pay to crowd the bands to one side.
    side = centres.sums(across) / centres.sums(1 + 0 * across)
    ranking = np.argsort(-patches.merits(patches.wanted) * np.exp(-side / (np.ptp(side) or 1)))
    spacings = np.cumsum(costs[ranking]) / space.feasible.stock  # if the bands covered that many of the best centres
    count = len(ranking)
    if random.uniform() >= _COVER_ALL:
        count = 1 + int(np.searchsorted(spacings, random.uniform(*_BAND_SPACING) * band.reach))
    if count >= len(ranking):
        return float(spacings[-1]), np.zeros(1)
    is_covered = np.isin(np.arange(len(ranking)), ranking[:count])
    from_covered = distances_to(centres.places.T, centres.places[is_covered])[centres.of_node]
    return float(spacings[count - 1]), np.maximum(from_covered - CENTRE_SPACING * space.front_length / 2, 0)
