"""Notes on bare numbers that were probably meant in other units than metres and days."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from wolbfem.scenario.rules import given_values, schema_key
from wolbfem.scenario.scenario import is_dimensional
from wolbfem.scenario.schema import DENSITY_KEYS, SHAPES, Settings
from wolbfem.scenario.uncertainty import Interval, range_of_whole
from wolbfem.scenario.units import Quantity


class _Plausible(NamedTuple):
    least: float
    most: float
    unit: str
    example: str  # of how to write the key


# Wide on purpose: they catch a wrong unit, which is a factor of 100 or more, and do not judge the biology.
_DENSITY = _Plausible(1e-6, 1, "per m²", "100 /ha")  # from one in a km² to 10,000 in a hectare
_DISTANCE = _Plausible(1, math.inf, "m", "50 m")  # less than a metre was probably meant in kilometres
_EXTENT = _Plausible(10, math.inf, "m", "2 km")  # likewise for what must be longer than a day's flight
_PLAUSIBLE = {
    **dict.fromkeys(DENSITY_KEYS, _DENSITY),
    "model.diffusion": _Plausible(2, 1e5, "m²/day", "100 m^2/day"),  # a day's flight of 3 m to 600 m
    "model.death_rate": _Plausible(0.005, 1, "per day", "0.04 /day"),  # a life of 1 to 200 days
    "model.capacity_smoothing": _DISTANCE,
    "domain.size": _EXTENT,
    "domain.buffer": _EXTENT,
    "domain.mesh_size": _DISTANCE,
    "release.point_spacing": _DISTANCE,
    "release.log_radius": _DISTANCE,
    "barrier.resistance": _DISTANCE,
    "time.horizon": _Plausible(5, math.inf, "days", "2 years"),  # less than a generation was probably meant in years
}


def implausible_numbers(settings: Settings, dimension: int | None = None) -> list[str]:
    """Give at most one note for each key. `dimension` is the domain's: by default that of its shape, or else 2."""
    if not is_dimensional(settings):
        return []
    if dimension is None:
        dimension = SHAPES[settings.domain.shape][0] if settings.domain.shape else 2
    notes: dict[str, str] = {}
    for key, number, is_default in _bare_numbers(settings):
        plausible = _EXTENT if key.endswith(".length") else _PLAUSIBLE.get(schema_key(key))
        if plausible is _DENSITY and dimension != 2:
            continue  # the field has no figures per length or per volume
        if plausible and number and not plausible.least <= number <= plausible.most:
            subject = f"is not given, and its default of {number:g}" if is_default else f"= {number:g} has no unit, and"
            meaning = f"is read as {number:g} {plausible.unit}, which is implausible"
            notes.setdefault(key, f'{key} {subject} {meaning}. Give it with a unit, as in "{plausible.example}".')
    return list(notes.values())


def _bare_numbers(settings: Settings) -> Iterator[tuple[str, float, bool]]:
    """Give each number that has no unit, with its key and whether it is a default that the run will use."""
    for key, value in given_values(settings):
        if isinstance(value, float) and not isinstance(value, Quantity):
            yield key, value, False
    uncertainty, ensemble = settings.uncertainty, settings.ensemble
    for name, value in settings.model:
        is_drawn = uncertainty.fit or isinstance(range_of_whole(uncertainty.ranges.get(name)), Interval)
        is_in_every_set = ensemble and all(name in variant.model_fields_set for variant in ensemble)
        if isinstance(value, float) and not (name in settings.model.model_fields_set or is_drawn or is_in_every_set):
            yield f"model.{name}", value, True
