"""Earlier results as fields of a new scenario."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.arrays import Array
from wolbfem.errors import InputError
from wolbfem.parallel import Comm, from_root
from wolbfem.results.maps import Maps
from wolbfem.results.result import Result
from wolbfem.results.stored import read_maps
from wolbfem.scenario.fields import StoredField
from wolbfem.scenario.schema import Settings

FieldFunction = Callable[[Array], Array]


def with_stored_fields(settings: Settings, comm: Comm, crs: Any, plan: Result | None) -> Settings:
    """The settings with functions in place of their references to saved results, and with `plan` as the release."""
    release, model = settings.release, settings.model
    if plan is not None:
        release = _with_plan(release, _everywhere(plan, comm), crs, "the given result")
    elif any(isinstance(density, StoredField) for density in release.density):
        stored = release.density[0]
        if len(release.density) > 1 or not isinstance(stored, StoredField):
            raise InputError("release.density: a saved result gives the maps of all dates, so it must stand alone")
        release = _with_plan(release, _read(stored, comm, "release.density"), crs, "release.density")
    ensemble = tuple(_with_initial(variant, comm, crs) for variant in settings.ensemble)
    return settings.model_copy(
        update={"release": release, "model": _with_initial(model, comm, crs), "ensemble": ensemble}
    )


def _read(stored: StoredField, comm: Comm, key: str) -> Maps:
    try:
        maps = from_root(comm, lambda: read_maps(stored.result))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if maps is None:
        raise InputError(f"{key}: {stored.result} holds no plan")
    return maps


def _everywhere(result: Result, comm: Comm) -> Maps:
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}; read a saved one with wolbfem.load")
    maps = comm.bcast(result._maps and replace(result._maps, states={}, ground={}))
    if maps is None:
        raise InputError(f"a result of {result.summary['command']} holds no plan")
    return maps


def _with_plan(release: Any, maps: Maps, crs: Any, key: str) -> Any:
    """The plan brings its dates, unless the scenario states others that stay where they are."""
    changes: dict[str, Any] = {"density": tuple(maps.function(row, crs, key) for row in maps.release)}
    if release.move_dates or not release.model_fields_set & {"times", "first", "count"}:
        changes |= {"times": tuple(maps.dates.tolist()), "count": None, "interval": None}
        release = type(release).model_construct(release.model_fields_set - {"first"}, **dict(release))
    elif len(maps.dates) not in (1, len(release.dates)):
        raise InputError(f"{key}: has maps for {len(maps.dates)} dates, but the scenario has {len(release.dates)}")
    return release.model_copy(update=changes)


def _with_initial(model: Any, comm: Comm, crs: Any) -> Any:
    stored, key = model.initial_infected, "model.initial_infected"
    if not isinstance(stored, StoredField):
        return model
    maps = _read(stored, comm, key)
    time = maps.times[-1] if stored.time is None else stored.time
    frame = int(np.abs(maps.times - time).argmin())
    if abs(maps.times[frame] - time) > 1e-3 * maps.times[-1]:
        raise InputError(
            f"{key}: no state was saved at time {time:g}; the times are {np.round(maps.times, 4).tolist()}"
        )
    return model.model_copy(
        update={"initial_infected": maps.function(maps.states["infected"][frame].clip(0, 1), crs, key)}
    )
