"""Plans made of patches: how wide a patch should be, and where it pays."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.control.feasible import Feasible
from wolbfem.core.control.objective import Objective, Screening
from wolbfem.support.arrays import TINY, Array, Indices
from wolbfem.support.parallel import largest, reduced, total
from wolbfem.wolbachia.starts.centres import Centres, distances_to, profile

CENTRE_SPACING = 1.3  # in front lengths: the descent moves a patch that far with ease
_OPEN_RADIUS = 4.0  # likewise: a disc's own radius, in which it should meet no wall
_HEIGHTS = (0.8, 1.3, 2.0, 3.0)  # tried for a patch, in density scales: from under the threshold to nearly all infected
_RADII = 1.4 * 1.25 ** np.arange(12)  # and its radii, in front lengths
_FINER_HEIGHTS, _FINER_RADII = (0.85, 1.0, 1.1, 1.2), (0.8, 0.87, 0.94, 1.08)  # then factors on the best of those
_WIDEST = 1.5  # times the domain's own extent
_NEARLY_BEST = 0.85  # of the best gain for the stock: among such patches the smallest is the easiest to place
_STACKING = 0.8  # a patch released over k dates gets 1/k^this of the density on each, since some is lost between
_CAPPED_SHORTFALL = 1.5  # a patch whose height the cap cuts by more than this is released over several dates
_OPEN_QUANTILE = 0.75  # of the centres' costs: a disc that no wall cuts
_THINNESS_POWER = 3  # how fast a patch loses its worth as the cap thins it
_DISTANCE_BINS = 256  # in which a patch's amount is summed, to find its width
_BISECTIONS = 14  # of that width, over five orders of magnitude: to 0.1%
_NARROWEST = 0.01  # in front lengths: the low end of that bisection, far below any cell
_TIE_DIGITS = 6  # merits that agree to these count as equal, so that ties go alike on any partition
_LEAST_COST = 1e-6  # of the mean amount: a disc where release is forbidden is not free
_MOST_MET = 0.999  # of what is wanted near a disc; the rest ranks the centres once all are met
_LEAST_SHARE = 1e-9  # of the stock: less than this is the rounding of the shares before it

# From two shares a < b of the whole: each node's distance to that part of a pattern.
Pattern = Callable[[float, float], Array]


@dataclass(frozen=True)
class SearchSpace:
    """A problem with the little that a search must know of its geometry."""

    objective: Objective
    screening: Screening
    feasible: Feasible
    x: Array
    ids: Indices
    dimension: int
    walls: Array  # places on the boundary
    piece: Indices  # of each node: no front passes from one piece to another
    density_scale: Array  # at each node, a density that changes the state by about its own size
    front_length: float


@dataclass(frozen=True)
class PatchSize:
    height: float  # in density scales
    radius: float  # of a disc, or half the width of a band
    reach: float  # how far from its middle it has infected by the horizon


@dataclass(frozen=True, order=True)
class _Trial:
    cost: float
    gain: float
    height: float
    radius: float


class Patches:
    """Measures, with the objective alone, the disc and the band that gain the most for their stock, far from walls.

    From the disc follow the cost and gain at any centre. On a wall or in a corner, a half or a quarter of it is enough.
    """

    def __init__(self, space: SearchSpace) -> None:
        self.space, mass = space, space.feasible.mass
        self.centres = Centres.covering(space.feasible.comm, space.x, space.ids, CENTRE_SPACING * space.front_length)
        self.piece = _pieces_of_centres(self.centres, space.x, space.piece)
        self.nothing = np.zeros((len(space.feasible.date_caps), len(mass)))
        self.cap = space.feasible.cap.max(axis=0)  # on the date that allows the most
        self.wanted = self.shortfall(self.nothing)

        around = self.centres.within(_OPEN_RADIUS * space.front_length, self.piece)
        allowed = self.centres.sums(self.density(1.0) / space.density_scale * mass)
        openness = (around @ allowed) * (around @ self.wanted)
        most_open = np.argmax(np.round(openness / max(openness.max(), TINY), _TIE_DIGITS))
        self._middle = self.centres.places[[most_open]]
        self.disc = self._best_size(lambda x: distances_to(x, self._middle), _NEARLY_BEST)

        near = self.centres.within(self.disc.radius, self.piece)
        self._reached = self.centres.within(self.disc.reach, self.piece)
        amounts = self.amounts(self.disc.height)
        self.costs = np.maximum(near @ amounts, _LEAST_COST * amounts.mean())
        # Where the cap binds, a patch is cheap only because it is too thin to invade.
        uncapped = near @ self.centres.sums(self.disc.height * space.density_scale * mass)
        self._viability = np.minimum(self.costs / uncapped, 1) ** _THINNESS_POWER

        axis = int(np.ptp(self.centres.places, axis=0).argmax())
        # It is measured when first needed, and once for all the copies that `under` makes.
        self._band = functools.cache(lambda: self._best_size(lambda x: np.abs(x[axis] - self._middle[0, axis]), 1.0))

    @property
    def band(self) -> PatchSize:
        """The best band. Its fronts are straight, so it needs less than a disc: curvature holds a front back."""
        return self._band()

    @functools.cached_property
    def wall_distances(self) -> Array:
        return distances_to(self.space.x, self.space.walls)

    @property
    def count(self) -> float:
        """How many discs the stock makes, far from walls."""
        return max(1.0, self.space.feasible.stock / float(np.quantile(self.costs, _OPEN_QUANTILE)))

    def under(self, feasible: Feasible) -> "Patches":
        """The same measurements, with another budget."""
        other = copy.copy(self)
        other.space = replace(self.space, feasible=feasible)
        return other

    def shortfall(self, plan: Array) -> Array:
        """The part of J around each centre."""
        return self.centres.sums(np.abs(self.space.objective.cost_density(plan)) * self.space.feasible.mass)

    def amounts(self, height: float) -> Array:
        """What it takes to cover the area around each centre."""
        stacked = self.least_stacked(height)
        return self.centres.sums(stacked * self.density(height, stacked) * self.space.feasible.mass)

    def merits(self, wanted: Array, cost_power: float = 1.0) -> Array:
        """Each centre's gain for its cost. A power above 1 favours cheap centres."""
        gains = self._viability * (self._reached @ wanted + TINY)
        return np.asarray(gains / (self.costs / self.costs.max()) ** cost_power)

    def after(self, wanted: Array, centre: int, spacing: float = 1.0) -> Array:
        """What is still wanted once there is a disc at the centre."""
        in_its_piece = self.piece == self.piece[centre]
        reached = profile(self.centres.distances(centre), self.disc.reach * spacing) * in_its_piece
        return np.asarray(wanted * (1 - _MOST_MET * reached))

    def distances(self, centres: list[int]) -> Array:
        """From each node to the nearest of the centres in its own piece. Those of other pieces are out of reach."""
        space, places, pieces = self.space, self.centres.places[centres], self.piece[centres]
        if not self.piece.any():
            return distances_to(space.x, places)
        out_of_reach = np.ptp(self.centres.places, axis=0).sum() + space.front_length
        distances = np.full(len(space.piece), out_of_reach)
        for piece in np.unique(pieces):
            distances[space.piece == piece] = distances_to(space.x[:, space.piece == piece], places[pieces == piece])
        return distances

    def density(self, height: float, stacked: int = 1) -> Array:
        """On each of the `stacked` dates that a patch is released over."""
        return np.minimum(height / stacked**_STACKING * self.space.density_scale, self.cap)

    def least_stacked(self, height: float) -> int:
        """The fewest dates over which the cap lets a patch come near its height."""
        feasible = self.space.feasible
        wanted = height * total(feasible.comm, (self.cap > 0) * self.space.density_scale @ feasible.mass)
        room = total(feasible.comm, self.cap @ feasible.mass)
        return min(len(feasible.date_caps), math.ceil(wanted / room / _CAPPED_SHORTFALL))

    def single(self, distance: Array, height: float, radius: float, first_date: int = 0) -> Array:
        """One patch, whatever it costs."""
        stacked, plan = self.least_stacked(height), self.nothing.copy()
        first_date = min(first_date, len(plan) - stacked)
        plan[first_date : first_date + stacked] = profile(distance, radius) * self.density(height, stacked)
        return plan

    def plan(self, pattern: Pattern, height: float, stacked: int) -> Array:
        """The whole stock along a pattern. Each part is released on `stacked` dates in a row; if the dates have caps,
        the later dates take the later parts.
        """
        feasible, plan = self.space.feasible, self.nothing.copy()
        caps, done = np.minimum(feasible.date_caps, feasible.controls[0].rooms) / feasible.stock, 0.0
        for dates in map(list, itertools.batched(range(len(plan)), stacked)):
            share = min(1 - done, caps[dates].sum())
            if share > _LEAST_SHARE:
                amounts = feasible.stock * share * caps[dates] / caps[dates].sum()
                density = np.minimum(self.density(height, len(dates)), feasible.cap[dates].max(axis=0))
                plan[dates] = self._filled(pattern(done, done + share), density, amounts)
                done += share
        return feasible.rescaled(plan)

    def _filled(self, distance: Array, density: Array, amounts: Array) -> Array:
        """For each amount, patches as wide as they must be to hold it."""
        feasible, narrowest = self.space.feasible, _NARROWEST * self.space.front_length
        widest = 2 * largest(feasible.comm, distance) + self.space.front_length
        # Bins of equal width in the square root of the distance are finest where the patches are.
        bins = (np.sqrt(distance / widest) * _DISTANCE_BINS).astype(np.int64)
        held = reduced(feasible.comm, np.bincount(bins, density * feasible.mass, _DISTANCE_BINS))
        bin_distances = widest * ((np.arange(_DISTANCE_BINS) + 0.5) / _DISTANCE_BINS) ** 2
        distinct, which = np.unique(amounts, return_inverse=True)
        low, high = np.full((len(distinct), 1), narrowest), np.full((len(distinct), 1), widest)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            is_short = (profile(bin_distances, middle) @ held < distinct)[:, None]
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.asarray((density * profile(distance, high))[which])

    def _best_size(self, distance_from: Callable[[Array], Array], nearly: float) -> PatchSize:
        """The cheapest patch whose gain for its cost is `nearly` the best."""
        space = self.space
        at_nodes, at_centres = distance_from(space.x), distance_from(self.centres.places.T)
        without_release = space.objective.value(self.nothing)
        trials: list[_Trial] = []

        def choose_among(sizes: list[tuple[float, float]]) -> _Trial:
            for some in itertools.batched(sizes, space.screening.width):
                plans = [self.single(at_nodes, *size) for size in some]
                for size, plan, value in zip(some, plans, space.screening.values(plans), strict=True):
                    cost = max(space.feasible.spent(plan).sum(), TINY)
                    trials.append(_Trial(cost, without_release - value, *size))
            best = max(trial.gain / trial.cost for trial in trials)
            return min(trial for trial in trials if trial.gain / trial.cost >= min(best, nearly * best))

        radii = [radius for radius in space.front_length * _RADII if radius < _WIDEST * at_centres.max()]
        radii = radii or [max(at_centres.max(), space.front_length)]
        rough = choose_among(list(itertools.product(_HEIGHTS, radii)))
        best = choose_among([(rough.height * h, rough.radius * r) for h in _FINER_HEIGHTS for r in _FINER_RADII])
        # Its reach is the distance within which J, without a release, adds up to what it gains.
        order = np.argsort(at_centres)
        reach = float(np.interp(best.gain, np.cumsum(self.wanted[order]), at_centres[order]))
        return PatchSize(best.height, best.radius, max(best.radius, reach))


def _pieces_of_centres(centres: Centres, x: Array, piece: Indices) -> Indices:
    """A centre is one of the nodes."""
    is_centre = (centres.places[centres.of_node] == x.T).all(axis=1)
    nodes_there = np.maximum(centres.sums(1.0 * is_centre), 1)
    return np.rint(centres.sums(piece * is_centre) / nodes_there).astype(np.int64)
