"""A town's plan as whole containers at points: round it, improve it, and list its stops."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj

from wolbfem.core.mesh.barriers import Barrier
from wolbfem.core.mesh.cells import Zones
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.probes import Probes, locate
from wolbfem.core.mesh.spreading import Spreading
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.log import Notes
from wolbfem.support.parallel import from_root
from wolbfem.towns.gis.projection import WGS84
from wolbfem.towns.gis.town import Town
from wolbfem.towns.stops.counts import CountLimits
from wolbfem.towns.stops.descent import improved
from wolbfem.towns.stops.moves import Moves
from wolbfem.towns.stops.nearest import RoundingRules, nearest_counts, points_for, sharpened
from wolbfem.towns.stops.objective import CountObjective
from wolbfem.towns.stops.points import ReleaseArea, ReleasePoints, round_spacing
from wolbfem.towns.stops.target import TargetSearch
from wolbfem.wolbachia.target import Target

_DEGREE_DIGITS = 6  # a tenth of a metre
_NOTED_LOSS = 0.01  # of the release: a smaller loss draws no note
_NO_CAP = 1e30  # finite, so that a closed node still has 0 times it
# In radii. Equal stops this far apart give a third of their mean density at the corners of their squares.
_WIDEST_SPACING = 3.5
_SLACK = 1.01  # on max_density, before a given release counts as beyond it


@dataclass(frozen=True)
class TownMesh:
    """A town on its distributed mesh, with what limits and spreads a release there."""

    town: Town
    domain: Domain
    barriers: tuple[Barrier, ...]
    max_density: Array
    is_open: Array  # 1 at the nodes where release is allowed, whatever the cap
    spreading: Callable[[Probes], Spreading]

    def located(self, places: Array) -> Probes:
        return locate(self.domain, np.pad(places, ((0, 0), (0, 1))), self.barriers)


@dataclass(frozen=True)
class RoundedPlan:
    rules: RoundingRules
    points: ReleasePoints
    counts: Indices  # (dates, points): containers, or else mosquitoes
    spreading: Spreading
    limits: CountLimits

    @property
    def density(self) -> Array:
        """The stops' release on this rank's nodes, for each date. Collective."""
        return self.spreading.plan(self.rules.unit * self.counts)

    def improved(
        self, objective: CountObjective, target: Target | None, must_stop: Callable[[], bool]
    ) -> "RoundedPlan":
        """With its containers moved; and, given a target, with just enough of them to reach it.

        Single mosquitoes are not moved, since they follow the optimum closely already. Collective.
        """
        counts, may_move = self.counts, bool(self.rules.container)
        moves = Moves.around(counts, self.limits, self.points.neighbours)
        if may_move and counts.any():
            counts = improved(counts, objective, moves, must_stop)
        if target:
            counts = TargetSearch(objective, moves, target, must_stop).least(counts, may_move)
        return replace(self, counts=counts)

    def notes_on_loss(self, spent: Array) -> list[str]:
        """`spent` is what the plan released on each date, before it was rounded."""
        unit = self.rules.unit
        wanted, placed = spent.sum(), unit * self.counts.sum()
        fit_dates = np.minimum(spent, unit * self.limits.by_date).sum()
        if wanted < unit and not placed:
            cause = "that is less than one"
        elif placed and wanted - placed <= max(unit, _NOTED_LOSS * wanted):
            return []
        elif fit_dates - placed < unit:
            cause = "no more fit within release.budget_per_date"
        else:
            cause = "no more fit within release.max_density. Another release.point_spacing may fit more"
        whole = f"containers of {unit:,}" if self.rules.container else "mosquitoes"
        return [f"In whole {whole}, the rounded plan releases {placed:,} of the {wanted:,.0f} mosquitoes: {cause}."]

    def table(self, dates: Sequence[float], crs: pyproj.CRS, zones: Zones) -> list[dict[str, Any]]:
        """A row for each stop. The points are numbered from the north-west, row by row."""
        used = np.flatnonzero(self.counts.any(axis=0))
        x, y = self.points.places[used].T
        used = used[np.lexsort((x, -np.floor(y / self.points.spacing)))]
        longitudes, latitudes = _degrees(self.points.places[used], crs).tolist()
        names = [zones[zone][0] for zone in self.points.zones[used].tolist()]
        return [
            {
                "point": number + 1,
                "day": float(date),
                "longitude": longitudes[number],
                "latitude": latitudes[number],
                "neighbourhood": names[number],
                "mosquitoes": count * self.rules.unit,
                "containers": count if self.rules.container else None,
            }
            for date, counts in zip(dates, self.counts, strict=True)
            for number, count in enumerate(counts[used].tolist())
            if count
        ]


def round_plan(town_mesh: TownMesh, plan: Array, rules: RoundingRules, notes: Notes) -> RoundedPlan:
    """Returns the nearest whole numbers at points to a plan that releases something. Collective."""
    points, amounts = _collected_at_points(town_mesh, plan, rules, notes)
    # The stops are run at the very places that the sheets print, and so a log of them gives the same.
    places = town_mesh.town.project(*_degrees(points.places, town_mesh.town.crs))
    spreading = town_mesh.spreading(town_mesh.located(places))
    notes.add(*_notes_on_spacing(points.spacing, spreading.radius, rules))
    amounts = sharpened(amounts, plan, spreading)
    limits = CountLimits.of(rules.unit, rules.budget, rules.date_caps, points.caps)
    counts = from_root(town_mesh.domain.comm, lambda: nearest_counts(points, amounts, limits, rules))
    return RoundedPlan(rules, points, counts, spreading, limits)


def _collected_at_points(
    town_mesh: TownMesh, plan: Array, rules: RoundingRules, notes: Notes
) -> tuple[ReleasePoints, Array]:
    """Returns the points for a plan, and the plan's mosquitoes on the ground of each, by date. Collective."""
    domain, town = town_mesh.domain, town_mesh.town
    mesh, barriers = domain.gathered(), tuple(barrier.line for barrier in town_mesh.barriers)
    at_nodes = [domain.gather(field) for field in (plan, domain.mass, town_mesh.max_density, town_mesh.is_open)]

    def on_whole_mesh(
        density: Any, mass: Any, max_density: Any, is_open: Any
    ) -> tuple[ReleasePoints, Array, list[str]]:
        assert mesh
        if rules.is_given and _exceeds(mesh.cells, density, max_density, is_open):
            max_density = is_open * _NO_CAP  # it was run as given, and is rounded so
        points, said = points_for(ReleaseArea(mesh, max_density, barriers, town.outline), density * mass, rules)
        return points, points.collected(density * mass, mesh.points[:, :2]), said

    points, amounts, said = from_root(domain.comm, lambda: on_whole_mesh(*at_nodes))
    notes.add(*said)
    return points, amounts


def _notes_on_spacing(spacing: float, radius: float, rules: RoundingRules) -> list[str]:
    widest = _WIDEST_SPACING * radius
    if spacing <= widest:
        return []
    cure = f"Set it to {round_spacing(2 * radius):g} m or less"
    if spacing > rules.spacing:
        cure += ", with a release.container small enough for that"
    return [
        f"release.point_spacing: points {spacing:g} m apart are too far apart for mosquitoes that spread over "
        f"{radius:.3g} m (release.log_radius). Stops overfill the ground around them and leave gaps between, so the "
        f"rounded plan may do much worse than an even release. {cure}."
    ]


def _degrees(places: Array, crs: pyproj.CRS) -> Array:
    """Returns the longitudes and the latitudes of the places, as the sheets print them."""
    degrees = pyproj.Transformer.from_crs(crs, WGS84, always_xy=True).transform(*places.T.tolist())
    return np.array(degrees, dtype=float).round(_DEGREE_DIGITS)


def _exceeds(cells: Indices, density: Array, max_density: Array, is_open: Array) -> bool:
    """At the edge of a forbidden area a given release was moved inward, which does not count against the cap."""
    is_over = (density > _SLACK * max_density).any(axis=0)
    is_over[cells[(is_open[cells] == 0).any(axis=1)]] = False
    return bool(is_over.any() or not density[:, max_density > 0].any())


def whole_days(dates: Sequence[float], latest: float) -> tuple[float, ...]:
    """The nearest whole days up to `latest`, unless that would merge two dates."""
    days = tuple(float(min(math.floor(date + 0.5), math.floor(latest))) for date in dates)
    return days if len(set(days)) == len(days) else tuple(dates)
