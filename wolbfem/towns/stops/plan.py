"""A town's plan as whole containers at points: round it, improve it, and list its stops."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj

from wolbfem.core.mesh.barriers import Barrier
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.probes import Probes, locate
from wolbfem.core.mesh.spreading import Spreading
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import from_root, reduced
from wolbfem.towns.gis.projection import WGS84
from wolbfem.towns.gis.town import Town
from wolbfem.towns.stops.continuation import nearly_whole
from wolbfem.towns.stops.counts import CountLimits
from wolbfem.towns.stops.descent import improved
from wolbfem.towns.stops.moves import Moves
from wolbfem.towns.stops.nearest import RoundingRules, nearest_counts, points_for, sharpened
from wolbfem.towns.stops.objective import CountObjective
from wolbfem.towns.stops.points import ReleaseArea, ReleasePoints, round_spacing
from wolbfem.towns.stops.target import TargetSearch
from wolbfem.towns.stops.teams import team_of_each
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
    max_density: Array  # (dates, nodes)
    is_open: Array  # 1 at the nodes where release is allowed, whatever the cap
    spreading: Callable[[Probes], Spreading]

    def located(self, places: Array) -> Probes:
        return locate(self.domain, np.pad(places, ((0, 0), (0, 1))), self.barriers)

    def touches(self, probes: Probes, nodes: Mask) -> Mask:
        """Tell for each point whether a node around it is among these, or among each row of them. Collective."""
        return reduced(self.domain.comm, np.ascontiguousarray(1.0 * nodes @ probes.matrix.T)) > 0


@dataclass(frozen=True)
class RoundedPlan:
    rules: RoundingRules
    points: ReleasePoints
    amounts: Array  # (dates, points): the containers, or else mosquitoes, before they were made whole
    counts: Indices
    spreading: Spreading
    limits: CountLimits

    @property
    def density(self) -> Array:
        """Give the stops' release on this rank's nodes, for each date. Collective."""
        return self.spreading.plan(self.rules.unit * self.counts)

    def improved(
        self, objective: CountObjective, target: Target | None, must_stop: Callable[[], bool]
    ) -> "RoundedPlan":
        """Move the containers to where they do more; and, given a target, keep just enough of them to reach it.

        Collective.
        """
        counts, may_move = self.counts, self.rules.is_coarse
        if may_move and counts.any():
            limits = replace(self.limits, total=round(self.amounts.sum())) if target else self.limits
            amounts = nearly_whole(self.amounts, limits, objective, must_stop)
            trials = [counts, nearest_counts(self.points, amounts, limits, is_given=False)]
            counts = trials[objective.values(trials).argmin()]
        moves = Moves.around(counts, self.limits, self.points.neighbours)
        if may_move and counts.any():
            counts = improved(counts, objective, moves, must_stop)
        if target:
            counts = TargetSearch(objective, moves, target, must_stop).least(counts, may_move)
        return replace(self, counts=counts)

    def notes_on_loss(self, spent: Array, stock: float) -> list[str]:
        """Say why the stops hold less than was `spent` on the dates before rounding, if they do.

        Where the teams have all the stops that they may, the stops are compared with the whole `stock` instead.
        """
        unit = self.rules.unit
        are_teams_full = np.count_nonzero(self.counts, axis=1).max() >= self.limits.stops
        wanted, placed = stock if are_teams_full else spent.sum(), unit * self.counts.sum()
        fit_dates = np.minimum(spent, unit * self.limits.by_date).sum()
        if wanted < unit and not placed:
            cause = "that is less than one"
        elif placed and wanted - placed <= max(unit, _NOTED_LOSS * wanted):
            return []
        elif fit_dates - placed < unit and not (are_teams_full and placed < unit * self.limits.by_date.sum()):
            cause = "no more fit within release.budget_per_date"
        elif are_teams_full:
            cause = (
                f"the teams cannot carry more, with {self.limits.stops:,.0f} stops on a date (release.teams times "
                "release.max_stops) and release.max_density at each. Add teams, stops or dates"
            )
        elif self.rules.sites:
            cause = "no more fit within release.max_density at the places in release.sites"
        else:
            cause = "no more fit within release.max_density. Another release.point_spacing may fit more"
        whole = f"containers of {unit:,}" if self.rules.container else "mosquitoes"
        return [f"In whole {whole}, the rounded plan releases {placed:,} of the {wanted:,.0f} mosquitoes: {cause}."]

    def table(self, dates: Sequence[float], town: Town) -> list[dict[str, Any]]:
        """Give a row for each stop."""
        rules, rows = self.rules, []
        for date, counts in zip(dates, self.counts, strict=True):
            stops = np.flatnonzero(counts)[np.argsort(self.points.numbers[counts > 0])]
            places = self.points.places[stops]
            teams = team_of_each(places, rules.teams or 1, rules.max_stops) + 1
            areas = np.array(town.neighbourhoods_at(places), dtype=object)
            columns = (self.points.numbers[stops], teams, *_degrees(places, town.crs), areas, counts[stops])
            rows += [
                {
                    "point": number,
                    **({"site": rules.sites.names[number - 1]} if rules.sites else {}),
                    **({"team": team} if rules.teams else {}),
                    "day": float(date),
                    "longitude": longitude,
                    "latitude": latitude,
                    "neighbourhood": area,
                    "mosquitoes": count * rules.unit,
                    "containers": count if rules.container else None,
                }
                for number, team, longitude, latitude, area, count in zip(*(c.tolist() for c in columns), strict=True)
            ]
        return rows


def round_plan(town_mesh: TownMesh, plan: Array, rules: RoundingRules, notes: Notes) -> RoundedPlan:
    """Give the nearest whole numbers at points to a plan that releases something. Collective."""
    town, caps = town_mesh.town, town_mesh.max_density
    points, amounts = _collected_at_points(town_mesh, plan, rules, notes)
    # The stops are run at the very places that the sheets print, and so a log of them gives the same.
    spreading = town_mesh.spreading(town_mesh.located(town.project(*_degrees(points.places, town.crs))))
    notes.add(*_notes_on_spacing(points.spacing, spreading.radius, rules))
    # A square may reach into ground that has opened while its point stands where that is yet to happen.
    is_waiting = town_mesh.touches(spreading.probes, (caps == 0) & caps.any(axis=0) & (plan == 0))
    limits = rules.limits(points.caps * ~is_waiting)
    amounts = sharpened(amounts, plan, spreading) / rules.unit
    counts = from_root(town_mesh.domain.comm, lambda: nearest_counts(points, amounts, limits, rules.is_given))
    return RoundedPlan(rules, points, amounts, counts, spreading, limits)


def _collected_at_points(
    town_mesh: TownMesh, plan: Array, rules: RoundingRules, notes: Notes
) -> tuple[ReleasePoints, Array]:
    """Give the points for a plan, and the plan's mosquitoes on the ground of each, by date. Collective."""
    domain, barriers = town_mesh.domain, tuple(barrier.line for barrier in town_mesh.barriers)
    mesh, is_usable = domain.gathered(), _usable_sites(town_mesh, rules, notes)
    at_nodes = [domain.gather(field) for field in (plan, domain.mass, town_mesh.max_density, town_mesh.is_open)]

    def on_whole_mesh(
        density: Any, mass: Any, max_density: Any, is_open: Any
    ) -> tuple[ReleasePoints, Array, list[str]]:
        assert mesh
        if rules.is_given and _exceeds(mesh.cells, density, max_density, is_open):
            max_density = np.broadcast_to(is_open * _NO_CAP, density.shape)  # it was run as given, and is rounded so
        release_area = ReleaseArea(mesh, max_density, barriers, town_mesh.town.outline)
        points, said = points_for(release_area, density * mass, rules, is_usable)
        return points, points.collected(density * mass, mesh.points[:, :2]), said

    points, amounts, said = from_root(domain.comm, lambda: on_whole_mesh(*at_nodes))
    notes.add(*said)
    return points, amounts


def _usable_sites(town_mesh: TownMesh, rules: RoundingRules, notes: Notes) -> Mask:
    """Tell which of any sites stand where release is allowed, and note those that do not. Collective."""
    if not rules.sites:
        return np.zeros(0, dtype=bool)
    is_usable = town_mesh.touches(town_mesh.located(rules.sites.places), town_mesh.max_density.any(axis=0))
    if not is_usable.any():
        raise InputError("release.sites: none of them stands where release is allowed")
    if not is_usable.all():
        notes.add(
            f"release.sites: {np.count_nonzero(~is_usable)} site(s) stand in or just beside ground where no release is "
            f"allowed, and get no stop. The first is {rules.sites.names[is_usable.argmin()]!r}."
        )
    return is_usable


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
    """Give the longitudes and the latitudes of the places, as the sheets print them."""
    degrees = pyproj.Transformer.from_crs(crs, WGS84, always_xy=True).transform(*places.T.tolist())
    return np.array(degrees, dtype=float).round(_DEGREE_DIGITS)


def _exceeds(cells: Indices, density: Array, max_density: Array, is_open: Array) -> bool:
    """Tell whether a given release is over the cap. What was moved inward from a forbidden area does not count."""
    is_over = (density > _SLACK * max_density).any(axis=0)
    is_over[cells[(is_open[cells] == 0).any(axis=1)]] = False
    return bool(is_over.any() or not density[max_density > 0].any())


def whole_days(dates: Sequence[float], latest: float) -> tuple[float, ...]:
    """Give the nearest whole days up to `latest`, unless that would merge two dates."""
    days = tuple(float(min(math.floor(date + 0.5), math.floor(latest))) for date in dates)
    return days if len(set(days)) == len(days) else tuple(dates)
