"""The first rounded plan: the points that a release needs, and the whole numbers there that are nearest to it."""

import math
from dataclasses import dataclass

import numpy as np

from wolbfem.core.mesh.spreading import Spreading
from wolbfem.support.arrays import TINY, Array, Indices, Mask
from wolbfem.towns.stops.counts import CountLimits, date_totals, usual_stop, whole_counts
from wolbfem.towns.stops.points import ReleaseArea, ReleasePoints, release_points
from wolbfem.towns.stops.sites import Sites

_FAINT = 1e-4  # of the mean density: a fainter area holds at most this share of the release, and gets no points
_MARGIN = 2.0  # in spacings, around a planned release: where containers may move to
_SPARE_ROOM = 1.3  # the points of a planned release have room for this many times what a date needs, if the town has
_LEAST_STOP = 0.2  # of the usual stop, in a planned release: gathering smaller ones costs about 1% of J
_SHARPENINGS = 3  # more gain little, and pile mosquitoes at the edge
_LARGEST_RATIO = 100.0  # of the plan to what the points give: between points that are far apart, they give nothing
_DECIMALS = 6  # kept of a spacing, so that rounding error never takes it up to the next round number
_SQUARE_METRES_IN_A_HECTARE = 1e4


@dataclass(frozen=True)
class RoundingRules:
    container: int | None  # mosquitoes in one; None for single mosquitoes
    spacing: float
    budget: float
    date_caps: Array
    is_given: bool  # a given release keeps its shape; a planned one may spread, and be made compact
    sites: Sites | None = None  # the only places for a stop
    teams: int | None = None  # on each date
    max_stops: float = math.inf  # for one of them

    @property
    def unit(self) -> int:
        return self.container or 1

    @property
    def is_coarse(self) -> bool:
        """Tell whether the stops may differ much from the plan. Single mosquitoes on a grid follow it closely."""
        return bool(self.container or self.sites or self.max_stops < math.inf)

    def limits(self, point_caps: Array) -> CountLimits:
        return CountLimits.of(self.unit, self.budget, self.date_caps, point_caps, (self.teams or 1) * self.max_stops)


def points_for(
    release_area: ReleaseArea, mosquitoes: Array, rules: RoundingRules, is_usable: Mask
) -> tuple[ReleasePoints, list[str]]:
    """Give the points that a release needs, with notes.

    `mosquitoes` are those at each node on each date, and `is_usable` tells which of any sites are on open ground.
    """
    spacing, notes = _spacing_with_room(release_area.max_density.max(axis=0), mosquitoes.sum(axis=0), rules)
    if rules.sites:
        return rules.sites.in_place_of(
            release_points(release_area, release_area.is_open, spacing, 0.0), is_usable
        ), notes
    return _points_with_room(release_area, mosquitoes, spacing, rules), notes


def sharpened(amounts: Array, plan: Array, spreading: Spreading) -> Array:
    """Give amounts with the same totals that spread more nearly into the plan, by Richardson–Lucy deconvolution.

    Collecting a patch at the points and spreading it again blurs its edge, where an optimum has none to spare, and
    makes an even release uneven. Collective.
    """
    totals = amounts.sum(axis=1, keepdims=True)
    for _ in range(_SHARPENINGS):
        ratios = plan / np.maximum(spreading.plan(amounts), plan / _LARGEST_RATIO).clip(TINY)
        amounts = amounts * spreading.means(ratios).clip(0)
        amounts *= totals / amounts.sum(axis=1, keepdims=True).clip(TINY)
    return amounts


def nearest_counts(points: ReleasePoints, amounts: Array, limits: CountLimits, is_given: bool) -> Indices:
    """Give the whole containers that are nearest to the `amounts` of them at each point on each date."""
    caps = np.where(amounts > 0, limits.by_point, 0) if is_given else limits.by_point
    least_stop = 1 if is_given else round(_LEAST_STOP * usual_stop(amounts))
    totals = date_totals(amounts, limits, caps.sum(axis=1))
    return whole_counts(amounts, totals, caps, points.places, least_stop, limits.stops)


def _spacing_with_room(max_density: Array, mosquitoes: Array, rules: RoundingRules) -> tuple[float, list[str]]:
    """Give a spacing with room for one container, under the cap that holds for the middle one of the mosquitoes."""
    order = np.argsort(max_density)
    cap = max_density[order[np.searchsorted(mosquitoes[order].cumsum(), mosquitoes.sum() / 2)]]
    least = round(math.sqrt(rules.unit / cap), _DECIMALS)
    if rules.spacing >= least:
        return rules.spacing, []
    last_digit = 10.0 ** (math.floor(math.log10(least)) - 1)
    spacing = math.ceil(round(least / last_digit, _DECIMALS)) * last_digit
    one = (
        f"release.container: one container of {rules.unit:,}"
        if rules.container
        else "release.point_spacing: one mosquito"
    )
    density, cap = (_SQUARE_METRES_IN_A_HECTARE * value for value in (rules.unit / rules.spacing**2, cap))
    return spacing, [
        f"{one} on a square of {rules.spacing:g} m is {density:,.0f} /ha, which already exceeds release.max_density "
        f"({cap:.4g} /ha). To keep within it, the points are {spacing:g} m apart instead."
    ]


def _points_with_room(
    release_area: ReleaseArea, mosquitoes: Array, spacing: float, rules: RoundingRules
) -> ReleasePoints:
    """Make the points in and around a release. Whole containers seldom fill a square, so they need more room."""
    releases = _releasing_nodes(release_area, mosquitoes.sum(axis=0))
    if rules.is_given:
        return release_points(release_area, releases, spacing, 0.0)
    needed, margin = _SPARE_ROOM * mosquitoes.sum(axis=1) / rules.unit, _MARGIN * spacing
    town_width = np.linalg.norm(np.ptp(release_area.mesh.points, axis=0))
    while True:
        points = release_points(release_area, releases, spacing, margin)
        if (rules.limits(points.caps).by_point.sum(axis=1) >= needed).all() or margin > town_width:
            return points
        margin *= 4


def _releasing_nodes(release_area: ReleaseArea, mosquitoes: Array) -> Mask:
    mesh = release_area.mesh
    areas = np.bincount(mesh.cells.ravel(), np.repeat(mesh.cell_measures() / 3, 3))
    return np.asarray(mosquitoes / areas > _FAINT * mosquitoes.sum() / areas.sum())
