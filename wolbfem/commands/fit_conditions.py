"""What a fit takes as given, and the warnings for a later run that takes something else."""

import datetime
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from wolbfem.commands.input_files import digest
from wolbfem.core.pde.pde import PDE
from wolbfem.problem.source import Source
from wolbfem.scenario.parameters import own_values
from wolbfem.scenario.scenario import tables_of
from wolbfem.scenario.schema import Settings
from wolbfem.scenario.section import canonical
from wolbfem.wolbachia.equations import MODELS
from wolbfem.wolbachia.legacy_fingerprint import legacy_fingerprint
from wolbfem.wolbachia.model import Model, own_parameters
from wolbfem.wolbachia.system import model_fingerprints

_DIGITS = 9  # a value in other units differs in later ones
_MEASURE_DIGITS = 4  # of a domain's measure, which two meshes of it share
_INCIDENTAL = ("mesh_size", "streets", "names")  # keys of [domain] that change no mosquito's life
_MODEL, _LOG = "the model's parts", "release.log"
_LEGACY_MODEL = "the model's equations"  # all that older fits hold of their model


def conditions_of(settings: Settings, model: PDE | None, source: Source, fitted: Collection[str]) -> dict[str, Any]:
    """Give what a fit takes as given, as JSON holds it. The scenario's values of the `fitted` are not among it."""
    given: dict[str, Any] = {f"domain.{key}": value for key, value in settings.domain if key not in _INCIDENTAL}
    given["the domain's size"] = float(f"{source.measure:.{_MEASURE_DIGITS}g}")
    given["barrier"] = settings.barrier
    values = {key: getattr(settings.model, key) for key in type(settings.model).model_fields if key != "kind"}
    values |= own_values(settings.model, own_parameters(model))
    replaced = set(map(canonical, fitted))
    given |= {f"model.{key}": value for key, value in values.items() if canonical(key) not in replaced}
    if "survival" not in replaced:
        given["release.survival"] = settings.release.survival
    if settings.release.log:
        given |= {"release.log_radius": settings.release.log_radius, "release.duration": settings.release.duration}
    model = model or MODELS[settings.model.kind]
    # The defaults of its parameters are among the values above, and its outputs change no fit.
    parts = {name: text for name, text in model_fingerprints(model).items() if name not in ("parameters", "outputs")}
    assert isinstance(model, Model)  # only a model of an infection is fitted to traps
    given |= {_MODEL: parts, _LEGACY_MODEL: legacy_fingerprint(model)}
    given |= {"time.start": settings.time.start, _LOG: bool(settings.release.log)}
    return {key: _described(value) for key, value in given.items()}


def notes_on_changes(then: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    changed = [key for key in then if key in now and _stated(then[key]) != _stated(now[key])]
    places = [key for key in changed if key.startswith(("domain.", "the domain", "barrier"))]
    if places:
        yield (
            f"uncertainty.fit: the fit was made on another domain; it differs in {', '.join(places)}. Its values may "
            "not hold here, and any patches stay at the coordinates at which they were fitted."
        )
    if (_MODEL if _MODEL in then else _LEGACY_MODEL) in changed:
        yield "uncertainty.fit: the fit was made with another model. Its values may mean something else in this one."
    if "time.start" in changed:
        yield (
            f"uncertainty.fit: time.start was {then['time.start'] or 'not given'} in the fit, and is "
            f"{now['time.start'] or 'not given'} here. Times in days, seasons and the initial state count from it."
        )
    if _LOG in changed and then[_LOG]:
        yield "uncertainty.fit: the fit had a release.log and this run has none, so it starts without those releases."
    for key in changed:
        if key not in (*places, _MODEL, _LEGACY_MODEL, _LOG, "time.start"):
            are_numbers = isinstance(then[key], float) and isinstance(now[key], float)
            how = f"was {then[key]:g} in the fit, and is {now[key]:g} here" if are_numbers else "differs from the fit's"
            yield f"uncertainty.fit: {key} {how}. The fitted values hold only together with the fit's fixed ones."


def _stated(value: Any) -> Any:
    """Give a description without its empty tables, which a fit by an earlier release may lack."""
    if isinstance(value, dict):
        return {key: _stated(inner) for key, inner in value.items() if inner != {}}
    return list(map(_stated, value)) if isinstance(value, list) else value


def _described(value: Any) -> Any:
    """Describe a value. Files count by their content, and numbers by their value in metres and days."""
    match value:
        case None | bool() | str():
            return value
        case int() | float():
            return float(f"{float(value):.{_DIGITS}g}")
        case Path():
            return digest(value)
        case datetime.date():
            return value.isoformat()
        case BaseModel() | dict():
            return {str(key): _described(inner) for key, inner in dict(value).items()}
        case tuple() | list():
            return [_described(inner) for inner in value]
    plain = tables_of(value)
    return getattr(value, "__qualname__", type(value).__name__) if plain is value else _described(plain)
