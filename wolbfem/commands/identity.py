"""The identity by which a resumed run knows that its problem is the same.

Every scenario key belongs to it, unless it is listed here; and so does every part of a user's model.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.commands.input_files import digest, named_files
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.user_mesh import UserMesh
from wolbfem.core.pde.lanczos import noise
from wolbfem.core.pde.pde import PDE
from wolbfem.planning.restart import COMPANION_FILES, FUNCTION_VALUES, LATTICE, LEGACY_MODEL, MODEL_PART, Identity
from wolbfem.scenario.fields import depends_on_time
from wolbfem.scenario.scenario import with_defaults
from wolbfem.scenario.schema import Settings
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import total
from wolbfem.wolbachia.legacy_fingerprint import legacy_fingerprint
from wolbfem.wolbachia.model import Model
from wolbfem.wolbachia.system import model_fingerprints

# Keys that change no finished result. A sweep's swept values have a place of their own in its identity.
_INCIDENTAL = ("limits.", "sweep.", "solver.memory_limit", "optimizer.time_limit", "optimizer.max_evaluations")
# Keys that change a result, but leave a saved state fit to go on from. The result is made anew when they change.
_OF_THE_RESULT = (
    *("time.frames", "time.animation", "domain.streets", "uncertainty.outlook_draws"),
    *("release.point_spacing", "release.container", "optimizer.search_time"),
    *("release.teams", "release.max_stops", "impact.people", "impact.incidence", "impact.efficacy"),
    *("cost.container", "cost.mosquito", "cost.stop"),
)
_DIGEST_LENGTH = 16  # hexadecimal digits
_SEASON_SAMPLES = 366  # times up to the horizon at which a season's function is compared
_TIME_STRIDE = 7  # among those times, for a function of time and place
_SUM_DIGITS = 9  # of a sum over the nodes: far fewer than the ranks' order of adding can change


def identity(
    settings: Settings,
    files: Iterable[Path],
    model: PDE | None,
    user_mesh: UserMesh | None = None,
    linear_cost: bool = False,
    seasonal: bool = False,
) -> Identity:
    """Describe a problem by a text for each scenario key, and for each part of the user's `model`.

    Keys at their defaults are left out, so that a release which adds keys still takes up older states. Files count by
    their content, so that they may be moved. The last two arguments serve only to know the model in older states.
    """
    defaults = _flattened(Settings())
    keys = {key: value for key, value in _flattened(settings).items() if value != defaults.get(key)}
    keys.pop(LATTICE, None)
    if settings.domain.is_gis and settings.domain.lattice:  # a state that does not name it has none
        keys[LATTICE] = "true"
    if model:
        keys |= {MODEL_PART + name: text for name, text in model_fingerprints(model).items()}
    if isinstance(model, Model):
        keys[LEGACY_MODEL] = legacy_fingerprint(model, linear_cost, seasonal)
    elif model:  # a parameter that has a built-in name does not have the built-in default
        given = [f"model.{name}" for name in settings.model.model_fields_set]
        keys |= {key: value for key, value in _flattened(settings).items() if key in given}
    if user_mesh:
        keys["the content of domain.mesh"] = user_mesh.digest()[:_DIGEST_LENGTH]
    named = set(named_files(settings))
    companions = " ".join(digest(path) for path in files if path not in named)
    keys[COMPANION_FILES] = companions and hashlib.sha256(companions.encode()).hexdigest()[:_DIGEST_LENGTH]
    return {key: value for key, value in keys.items() if not key.startswith((*_INCIDENTAL, *_OF_THE_RESULT))}


def function_values(objects: Mapping[str, Any], horizon: float, domain: Callable[[], Domain]) -> Identity:
    """Describe each Python function among a scenario's `objects` by a weighted sum of its values. Collective.

    A field is evaluated at the nodes of `domain`, which is only made if there is one, and a season at times.
    """
    functions = {place: value for place, value in objects.items() if callable(value) and not hasattr(value, "digest")}
    if not functions:
        return {}
    nodes, times, keys = domain(), np.linspace(0, horizon, _SEASON_SAMPLES), Identity()
    for place, function in functions.items():
        is_season = "season" in place.split(".")
        points, ids = (times, np.arange(len(times))) if is_season else (nodes.x, nodes.ids)
        try:
            own_sum = np.sum(_sampled(place, function, points, times) * (1 + noise(ids))) if len(ids) else 0.0
        except Exception:  # the run reports that, if it uses this function
            own_sum = np.nan
        whole_sum = own_sum if is_season else total(nodes.comm, own_sum)
        keys[FUNCTION_VALUES + place] = f"{whole_sum:.{_SUM_DIGITS}g}"
    return keys


def _sampled(place: str, function: Callable[..., Any], points: Array, times: Array) -> Any:
    """Evaluate a function at points. A control's f(t, x) is added up over some of the times, with uneven weights."""
    if place.startswith("control.") and depends_on_time(function):
        return sum((1 + number) * function(time, points.copy()) for number, time in enumerate(times[1::_TIME_STRIDE]))
    return function(points.copy())


def is_outdated(summary: Mapping[str, Any], scenario: Mapping[str, Any]) -> bool:
    """Tell whether a saved result must be made again for a `scenario`, in stored form, that has the same identity."""

    def differs(key: str) -> bool:
        section, name = key.split(".")
        return bool(summary["scenario"].get(section, {}).get(name) != scenario.get(section, {}).get(name))

    return any(map(differs, _OF_THE_RESULT)) or (
        bool(summary.get("stopped_by")) and differs("optimizer.max_evaluations")
    )


def described(value: object) -> str:
    """Name a Python object by its digest, or else its name. An earlier result's is the same, whole or in parts."""
    name = str(getattr(value, "digest", None) or getattr(value, "__qualname__", "function"))
    return name.replace("Parts.function.", "Maps.function.")


def _flattened(settings: Settings) -> Identity:
    text = json.dumps(with_defaults(settings), default=described)
    for path in named_files(settings):
        text = text.replace(json.dumps(str(path)), f'"{digest(path)}"')
    keys: Identity = {}
    for section, table in json.loads(text).items():
        entries: Any = table.items() if isinstance(table, dict) else [("", table)]
        if section == "control":
            entries = [(f"{name}.{key}", value) for name, inner in table.items() for key, value in inner.items()]
        keys |= {f"{section}.{key}".rstrip("."): json.dumps(value) for key, value in entries}
    return keys
