"""Earlier results as fields of a new scenario."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wolbfem.problem.controls import EarlierControl
from wolbfem.results.maps import STATES, saved_frame
from wolbfem.results.result import Result
from wolbfem.results.shared_maps import SharedMaps, read_shared_maps
from wolbfem.results.stored import lacks_lattice, read_summary
from wolbfem.scenario.fields import StoredField
from wolbfem.scenario.rules import date_conflicts
from wolbfem.scenario.schema import ControlSection, ReleaseSection, Settings
from wolbfem.scenario.section import canonical
from wolbfem.scenario.values import read_text_value
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import Comm, from_root

_DATE_KEYS = {"times", "first", "count", "interval"}
_ARGUMENT = "the given result"  # what to blame for a plan that no key names
_ROUNDING = 1e-9  # of the horizon


@dataclass(frozen=True)
class EarlierPlan:
    maps: SharedMaps
    rows: tuple[tuple[int, ...], ...]  # for each date that it is to serve: those of its own maps that add up there
    duration: float
    key: str  # to blame
    model: str  # the name of the one that it was made with
    lacks_lattice: bool

    @classmethod
    def of(cls, maps: SharedMaps, summary: Mapping[str, Any], key: str) -> "EarlierPlan":
        rows = tuple((row,) for row in range(len(maps.dates)))
        return cls(maps, rows, _duration(summary), key, summary["model"], lacks_lattice(summary))

    @property
    def has_release(self) -> bool:
        return "release" in self.maps.names

    @property
    def dates(self) -> tuple[float, ...]:
        return tuple(self.maps.dates.tolist())


def earlier_plan(settings: Settings, comm: Comm, given: Result | None) -> EarlierPlan | None:
    """Give the plan of the `given` result, or else of the one that `release.density` names."""
    if given is not None:
        if not isinstance(given, Result):
            raise InputError(f"expected a Result, not {type(given).__name__}; read a saved one with wolbfem.load")
        if not given._shared.names:
            raise InputError(f"a result of {given.summary['command']} holds no plan")
        return EarlierPlan.of(given._shared, given.summary, _ARGUMENT)
    for stored in settings.release.density:
        if isinstance(stored, StoredField):
            if len(settings.release.density) > 1:
                raise InputError("release.density: a saved result gives the maps of all dates, so it must stand alone")
            return EarlierPlan.of(*_read(stored, comm, "release.density"), "release.density")
    return None


def earlier_controls(
    settings: Settings, names: Sequence[str], plan: EarlierPlan | None, comm: Comm, crs: Any, notes: Notes
) -> dict[str, EarlierControl]:
    """Give the controls that come from a saved result: the one that a control's `value` names, or else `plan`.

    A plan that was passed as an argument takes the place of each `value`. One that the scenario names does not.
    """
    found = {}
    for name in names:
        key, value = f"control.{name}.value", settings.control.get(canonical(name), ControlSection()).value
        if plan and name in plan.maps.edges and (value is None or plan.key == _ARGUMENT):
            maps, key = plan.maps, plan.key
        elif isinstance(value, StoredField):
            maps, _ = _read(value, comm, key)
            if name not in maps.edges:
                raise InputError(f"{key}: {value.result} holds no control {name!r}")
        else:
            if plan and value is None:
                notes.add(f"The earlier result has no control {name!r}, so that has its default value.")
            continue
        edges = maps.edges[name]
        found[name] = EarlierControl(edges, maps.control(comm, name, edges, key, crs))
        if edges[-1] < settings.time.horizon * (1 - _ROUNDING):
            notes.add(f"The earlier control {name!r} ends at time {edges[-1]:g}, and is 0 from then on.")
    if plan and (lacking := [name for name in plan.maps.edges if name not in names]):
        notes.add(f"This model lacks the earlier result's control(s) {', '.join(lacking)}, which are left out.")
    return found


def with_schedule_of(plan: EarlierPlan, settings: Settings, notes: Notes) -> Settings:
    """Give the settings with the plan's own dates and duration, unless the scenario states others."""
    release = settings.release
    if release.move_dates or not release.model_fields_set & _DATE_KEYS:
        release = _on_dates(release, plan.dates)
    elif len(plan.dates) not in (1, len(release.dates)):
        raise InputError(f"{plan.key}: has maps for {len(plan.dates)} dates, but the scenario has {len(release.dates)}")
    elif len(plan.dates) < len(release.dates):
        notes.add(f"The earlier plan has one map, which is released in full on each of the {len(release.dates)} dates.")
    if "duration" not in release.model_fields_set and plan.duration:
        release = release.model_copy(update={"duration": plan.duration})
    scheduled = settings.model_copy(update={"release": release})
    if (release.dates, release.duration) != (settings.release.dates, settings.release.duration):
        if faults := list(date_conflicts(scheduled)):
            raise InputError(*(f"{key}, from the earlier result: {message}" for key, message in faults))
        lasting = f", each lasting {release.duration:g}" if release.duration else ""
        notes.add(f"The earlier plan brings its own schedule: {len(plan.dates)} date(s){lasting}.")
    return scheduled


def with_stored_fields(settings: Settings, comm: Comm, crs: Any, plan: EarlierPlan | None) -> Settings:
    """Give the settings with functions in place of saved results, and with `plan` as the release."""
    release = settings.release
    if plan:
        densities = plan.maps.functions(comm, [("release", rows, plan.key) for rows in plan.rows], crs)
        release = release.model_copy(update={"density": tuple(densities)})
    ensemble = tuple(_with_initial(variant, comm, crs) for variant in settings.ensemble)
    return settings.model_copy(
        update={"release": release, "model": _with_initial(settings.model, comm, crs), "ensemble": ensemble}
    )


def as_start(plan: EarlierPlan, settings: Settings) -> tuple[EarlierPlan, Settings]:
    """Fit a plan to the scenario's dates, since a start must not change the problem.

    Its maps go to the nearest dates. Its own dates serve only
    as the first guess of dates that are free to move.
    """
    release = settings.release
    if len(plan.dates) != len(release.dates):
        nearest = np.abs(np.subtract.outer(plan.dates, release.dates)).argmin(axis=1)
        rows = tuple(tuple(np.flatnonzero(nearest == date).tolist()) for date in range(len(release.dates)))
        return replace(plan, rows=rows), settings
    if release.move_dates:
        gap = release.min_gap or min(np.diff(release.dates).tolist(), default=None)
        moved = _on_dates(release, plan.dates).model_copy(update={"min_gap": gap})
        if not any(date_conflicts(guess := settings.model_copy(update={"release": moved}))):
            return plan, guess
    return plan, settings


def _on_dates(release: ReleaseSection, dates: tuple[float, ...]) -> ReleaseSection:
    others = {key: getattr(release, key) for key in release.model_fields_set - _DATE_KEYS}
    return ReleaseSection.model_construct(times=dates, **others)


def _duration(summary: Mapping[str, Any]) -> float:
    stated = summary["scenario"].get("release", {}).get("duration", 0)
    return float(read_text_value(str(stated), summary["scenario"]["limits"]["formula_nesting"]))  # type: ignore[arg-type]


def _read(stored: StoredField, comm: Comm, key: str) -> tuple[SharedMaps, dict[str, Any]]:
    """Read a saved result's maps and its summary."""
    try:
        summary = from_root(comm, lambda: read_summary(stored.result))
        maps = read_shared_maps(stored.result, summary, comm)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if not maps.names:
        raise InputError(f"{key}: {stored.result} holds no plan")
    return maps, summary


def _with_initial(model: Any, comm: Comm, crs: Any) -> Any:
    stored, key = model.initial_infected, "model.initial_infected"
    if not isinstance(stored, StoredField):
        return model
    maps, _ = _read(stored, comm, key)
    (share,) = maps.functions(comm, [(f"{STATES}infected", [saved_frame(maps.times, stored.time, key)], key)], crs)

    @functools.wraps(share)
    def bounded(x: Array) -> Array:
        return share(x).clip(0, 1)

    return model.model_copy(update={"initial_infected": bounded})
