"""Faults that lie between keys, or between a key and the command or the disk."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from wolbfem.scenario.calendar import FIRST_DATE, LAST_DATE, days_from
from wolbfem.scenario.fields import DataFile, Regions, StoredField
from wolbfem.scenario.formula import DECIMAL_COMMA
from wolbfem.scenario.schema import (
    DENSITY_KEYS,
    MOST_DATES,
    SHAPES,
    BarrierSection,
    ControlSection,
    DomainSection,
    ModelSection,
    ReleaseSection,
    Settings,
)
from wolbfem.scenario.section import Fault, given_in
from wolbfem.scenario.uncertainty import Factor, Interval
from wolbfem.scenario.units import Powers, Quantity, dimension_fault, unit_name, written
from wolbfem.scenario.values import DIFFUSIVITY, PLAIN
from wolbfem.support.text import file_fault

_ROUNDING = 1e-12  # relative; dates that meet exactly may miss by this much once their units are converted
_GIS_KEYS = ("select", "exclude", "layer", "names", "crs", "buffer", "water", "streets")  # of [domain]
_PROGRAMME_KEYS = (
    *("release.sites", "release.teams", "release.max_stops"),
    *("objective.each_neighbourhood", "impact.", "cost."),
)
_MOST_INCIDENCE = 1 / 365  # a case a year for each person, as a rate per day
_RESULT_KEYS = ("release.density", "model.initial_infected")  # the fields that a saved result can give


def given_values(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Give every value that was given, with its key. A table of data is followed by what it holds."""
    if isinstance(node, tuple):
        for item in node:
            yield from given_values(item, key)
        return
    yield key, node
    if isinstance(node, BaseModel):
        for name, value in sorted(given_in(node).items()):
            yield from given_values(value, f"{key}.{name}".lstrip("."))
    elif key == "control":
        for name, section in node.items():
            yield from given_values(section, f"control.{name}")
    elif isinstance(node, Interval):
        yield from ((key, node.low), (key, node.high))
    elif isinstance(node, Factor) and node.length:
        yield f"{key}.length", node.length
        yield from given_values(node.range or (), key)
    elif isinstance(node, Regions):
        yield from ((key, value) for value in node.values.values())


def conflicts(settings: Settings) -> Iterator[Fault]:
    domain, horizon, since = settings.domain, settings.time.horizon, settings.objective.since
    yield from _domain_conflicts(domain)
    yield from date_conflicts(settings)
    yield from _beyond_the_calendar(settings)
    if "horizon" not in settings.time.model_fields_set:
        yield "time.horizon", "is required"
    if since is not None and since >= horizon:
        yield "objective.since", f"{written(since)} is not before time.horizon, {written(horizon)}"
    yield from _extinction(settings.model)
    yield from _uncertainty_conflicts(settings)
    yield from _programme_conflicts(settings)
    for name, control in settings.control.items():
        yield from _control_conflicts(f"control.{name}", control)
    for number, barrier in enumerate(settings.barrier, 1):
        yield from _barrier_conflicts(f"barrier[{number}]", barrier)
    if settings.solver.degree == 2 and settings.solver.scheme == "split":
        yield "solver.degree", 'the split scheme has only degree 1; set solver.scheme = "weak"'
    if not domain.is_gis:
        yield from _needs_of_a_town(settings)
    for key, value in given_values(settings):
        if (
            isinstance(value, StoredField)
            and key not in _RESULT_KEYS
            and not re.fullmatch(r"control\.[^.]+\.value", key)
        ):
            yield key, f"a saved result can give only {' or '.join(_RESULT_KEYS)}, or a control's value"
    if domain.shape:
        dimension, _ = SHAPES[domain.shape]
        yield from density_faults(settings, dimension)
    elif domain.is_gis:
        yield from density_faults(settings, dimension=2)


def _domain_conflicts(domain: DomainSection) -> Iterator[Fault]:
    has_mesh = domain.mesh is not None
    if has_mesh and (domain.shape or domain.file):
        yield "domain.mesh", "give only one of a shape, a file and a mesh"
    elif domain.shape and domain.file:
        yield "domain.file", "give either a shape or a file, not both"
    elif domain.shape:
        _, count = SHAPES[domain.shape]
        if len(domain.size) != count:
            hint = f" ({DECIMAL_COMMA})" if len(domain.size) > count else ""
            yield "domain.size", f"the {domain.shape} needs {count} number(s), not {len(domain.size)}{hint}"
    elif not domain.file and not has_mesh:
        yield "domain", "needs a shape and size, or a file"
        return
    elif domain.size and has_mesh:
        yield "domain.size", "applies to a shape, not to domain.mesh"
    elif domain.size:
        yield "domain.size", "applies to a shape, not to a file; domain.scale resizes a mesh"
    if domain.scale != 1 and (domain.is_gis or not domain.file):
        yield "domain.scale", "applies only to a mesh file"
    is_script = domain.file and domain.file.suffix.lower() == ".geo"
    if domain.parameters and not is_script:
        yield "domain.parameters", "applies only to a .geo script as domain.file"
    for name in ("cell_tags", "facet_tags"):
        if getattr(domain, name) is not None and not has_mesh:
            yield f"domain.{name}", "needs domain.mesh, the mesh that is tagged"


def _needs_of_a_town(settings: Settings) -> Iterator[Fault]:
    """Give the keys that need a town, although the domain is no GIS boundary."""
    domain, release = settings.domain, settings.release
    if not (domain.shape or domain.file or domain.mesh is not None):
        return  # the missing domain is the one fault
    for name in _GIS_KEYS:
        if getattr(domain, name):
            yield f"domain.{name}", "applies only to a GIS boundary"
    if release.forbidden:
        yield "release.forbidden", "needs a GIS boundary; elsewhere set release.max_density to 0"
    if release.container:
        yield "release.container", "needs a GIS boundary as domain.file, since only a town has release points"
    for key, value in given_values(settings):
        if key.startswith(_PROGRAMME_KEYS) and value is not None and value is not False:
            yield key, "needs a GIS boundary as domain.file, since only a town has stops and neighbourhoods"
    for number, barrier in enumerate(settings.barrier, 1):
        if barrier.file:
            yield f"barrier[{number}].file", "needs a GIS boundary as domain.file; elsewhere give a line"
    for key, value in given_values(settings):
        if isinstance(value, DataFile):
            yield key, "data from a GIS file or GeoTIFF needs a GIS boundary as domain.file"


def _programme_conflicts(settings: Settings) -> Iterator[Fault]:
    impact = settings.impact
    if settings.objective.each_neighbourhood and settings.objective.target is None:
        yield "objective.target", "is required with objective.each_neighbourhood"
    if impact.incidence is not None and impact.people is None:
        yield "impact.people", "is required with impact.incidence"
    if impact.efficacy is not None and impact.incidence is None:
        yield "impact.incidence", "is required with impact.efficacy"
    if (impact.incidence or 0) > _MOST_INCIDENCE:
        yield "impact.incidence", 'is over one case a year for each person; give its unit, as in "0.02 /year"'
    if settings.cost.container is not None and not settings.release.container:
        yield "release.container", "is required with cost.container"


def _extinction(model: ModelSection) -> Iterator[Fault]:
    if model.kind == "two-compartment":
        infected_need = model.death_rate * model.death_ratio / (1 - model.fecundity_cost)
        least = max(model.death_rate, infected_need)
        if model.fecundity <= least:
            yield "model.fecundity", f"must exceed {least:.4g}, or the mosquitoes die out by themselves"


def _uncertainty_conflicts(settings: Settings) -> Iterator[Fault]:
    uncertainty, objective = settings.uncertainty, settings.objective
    if any("kind" in variant.model_fields_set for variant in settings.ensemble):
        yield "ensemble.kind", "all parameter sets must use the model under [model]"
    if uncertainty.fit and uncertainty.ranges:
        names = ", ".join(uncertainty.ranges)
        yield "uncertainty.fit", f"give either a fit or ranges, not both; remove {names} from [uncertainty]"
    if uncertainty.is_stated and settings.ensemble:
        yield "ensemble", "give either [[ensemble]] or [uncertainty], not both"
    if objective.chance is not None and not (uncertainty.is_stated or settings.ensemble):
        yield "objective.chance", "needs ranges or a fit under [uncertainty], or an [[ensemble]]"
    if objective.chance is not None and objective.target is None:
        yield "objective.target", "is required with objective.chance"


def _control_conflicts(key: str, control: ControlSection) -> Iterator[Fault]:
    lower, upper = control.lower, control.upper
    if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
        yield f"{key}.lower", f"{written(lower)} is above the upper bound, {written(upper)}"
    if control.varies == "space" and (control.pieces or 1) > 1:
        yield f"{key}.pieces", 'a control with varies = "space" is the same at all times, so it has one piece'
    quantities = [value for value in (lower, upper, control.value) if isinstance(value, Quantity)]
    if len({value.powers for value in quantities}) > 1:
        yield key, f"{' and '.join(repr(value.text) for value in quantities)} differ in dimension"


def _barrier_conflicts(key: str, barrier: BarrierSection) -> Iterator[Fault]:
    if barrier.line and barrier.file:
        yield key, "give either a line or a file, not both"
    elif not barrier.line and not barrier.file:
        yield key, "needs a line or a file"
    elif barrier.line:
        for name in ("layer", "select", "exclude", "crs"):
            if getattr(barrier, name):
                yield f"{key}.{name}", "applies to a file; a line is in the domain's coordinates"


def date_conflicts(settings: Settings) -> Iterator[Fault]:
    release = settings.release
    if fault := _incomplete_dates(release) or _misplaced_dates(release, settings.time.horizon):
        yield fault
    count = len(release.dates)
    for name in ("density", "budget_per_date", "max_density"):
        if isinstance(entries := getattr(release, name), tuple) and len(entries) not in (0, 1, count):
            yield f"release.{name}", f"has {len(entries)} entries for {count} date(s)"


def _beyond_the_calendar(settings: Settings) -> Iterator[Fault]:
    start, horizon = settings.time.start, settings.time.horizon
    if start and not FIRST_DATE <= start <= LAST_DATE:
        yield "time.start", f"must lie in the years {FIRST_DATE.year} to {LAST_DATE.year}, not in {start.year}"
    elif start and horizon > days_from(start, LAST_DATE):
        yield "time.horizon", f"{written(horizon)} lies after the year {LAST_DATE.year}, where the calendar ends"


def _incomplete_dates(release: ReleaseSection) -> Fault | None:
    given = release.model_fields_set
    if "times" in given and given & {"first", "interval", "count"}:
        return "release.times", "give either times, or first, interval and count"
    if release.interval and not release.count:
        return "release.count", "is required with release.interval"
    if release.count and release.count > 1 and not release.interval:
        return "release.interval", "is required with release.count"
    if not release.dates:
        return "release.times", "needs at least one date"
    if len(release.dates) > MOST_DATES:
        return "release.times", f"has {len(release.dates):,} dates, over the limit of {MOST_DATES:,}"
    return None


def _misplaced_dates(release: ReleaseSection, horizon: float) -> Fault | None:
    dates = release.dates
    if release.count:
        key, last = "release.count", written(dates[-1])
    elif "first" in release.model_fields_set:
        key, last = "release.first", written(release.first)
    else:
        key, last = "release.times", written(release.times[-1])
    shortest_gap = min((later - earlier for earlier, later in itertools.pairwise(dates)), default=math.inf)
    needed_gap = max(release.min_gap or 0.0, release.duration)
    if shortest_gap <= 0:
        return key, "the dates must increase"
    if dates[-1] >= horizon:
        return key, f"the date {last} is not before time.horizon, {written(horizon)}"
    if dates[-1] + release.duration > horizon * (1 + _ROUNDING):
        return "release.duration", f"the release at {last} would end after time.horizon, {written(horizon)}"
    if release.move_dates and shortest_gap < needed_gap * (1 - _ROUNDING):
        return "release.min_gap", f"dates that are to be moved must start {needed_gap:g} apart, and must not overlap"
    return None


def density_faults(settings: Settings, dimension: int) -> Iterator[Fault]:
    """Give the densities that are not per length, area or volume as the domain is."""
    per_measure = (-dimension, 0)
    dimensions = dict.fromkeys((*DENSITY_KEYS, "objective.weight"), per_measure)
    dimensions |= {"model.diffusion": DIFFUSIVITY, "model.initial_infected": PLAIN}
    for key, value in given_values(settings):
        name = schema_key(key)
        if isinstance(value, Quantity) and name == "objective.weight" and value.powers not in (per_measure, PLAIN):
            yield key, f"{value.text!r} has the wrong dimension; expected a plain number or {unit_name(per_measure)}"
        if name in DENSITY_KEYS and (fault := dimension_fault(value, per_measure)):
            yield key, fault
        if isinstance(value, DataFile) and name in dimensions:
            yield from _data_faults(key, value, dimensions[name], dimension)


def schema_key(key: str) -> str:
    """Give the key whose meaning and dimension `key` has: that under [model], for a parameter set or a range."""
    section, _, name = key.partition(".")
    return f"model.{name}" if section in ("ensemble", "uncertainty") else key


def _data_faults(key: str, data: DataFile, powers: Powers, dimension: int) -> Iterator[Fault]:
    length, time = powers
    factor_powers = (length + dimension, time) if data.kind == "count" else powers  # counts are divided by the area
    if fault := dimension_fault(data.factor, factor_powers):
        yield f"{key}.factor", fault
    if fault := dimension_fault(data.missing, powers):
        yield f"{key}.missing", fault


def file_faults(settings: Settings) -> Iterator[Fault]:
    for key, value in given_values(settings):
        if isinstance(value, Path):
            is_result = key.endswith(".result") or key == "uncertainty.fit"
            path = value / "summary.json" if is_result else value
            if fault := file_fault(path, settings.limits.file_size):
                yield key, fault + ("; raise limits.file_size" if "over the limit" in fault else "")


def unmet_needs(settings: Settings, command: str) -> Iterator[Fault]:
    release = settings.release
    has_value = any(control.value is not None for control in settings.control.values())
    if command in ("simulate", "fit") and not (release.density or release.log or has_value):
        yield "release.density", f"is required by {command}, unless release.log is given"
    if command == "fit" and not settings.traps.file:
        yield "traps.file", "is required by fit"
    if command == "fit" and not settings.uncertainty.ranges:
        yield "uncertainty", "fit needs a range for each parameter to be fitted, as in diffusion = [low, high]"
    if command == "optimize" and release.budget is None and not release.budget_per_date and not release.price:
        yield "release.budget", "is required by optimize, unless release.budget_per_date or release.price is given"
    if command in ("optimize", "budget") and release.max_density is None:
        yield "release.max_density", f"is required by {command}"
    if command == "budget" and settings.objective.target is None:
        yield "objective.target", "is required by budget"
    if command == "place-traps":
        yield from _needs_of_placing_traps(settings)


def _needs_of_placing_traps(settings: Settings) -> Iterator[Fault]:
    traps, horizon = settings.traps, settings.time.horizon
    if not traps.count:
        yield "traps.count", "is required by place-traps: the number of new traps"
    if not traps.dates:
        yield "traps.dates", "is required by place-traps: when the traps will be emptied, as in [60, 90]"
    elif max(traps.dates) > horizon:
        yield "traps.dates", f"the date {written(max(traps.dates))} is after time.horizon, {written(horizon)}"
    if not settings.uncertainty.is_stated:
        yield "uncertainty", "place-traps needs ranges or a fit, since traps can teach nothing where all is known"
