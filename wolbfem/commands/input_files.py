"""The files that a run reads, and the identity by which a resumed run knows that its problem is the same."""

import functools
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

from wolbfem.domain.gis.files import companion_files
from wolbfem.domain.source import Source
from wolbfem.domain.user_mesh import UserMesh
from wolbfem.models.system import System
from wolbfem.planning.restart import COMPANION_FILES, LATTICE, Identity
from wolbfem.results.stored import FIELDS, SAMPLE
from wolbfem.scenario.rules import given_values
from wolbfem.scenario.scenario import with_defaults
from wolbfem.scenario.schema import Settings

_KEPT_DIGESTS = 1024  # of files, which each point of a sweep would otherwise read again
# Keys that may change between a run and its resumption.
_INCIDENTAL = (
    *("limits.", "sweep.", "time.frames", "time.animation", "solver.memory_limit", "domain.streets"),
    *("release.point_spacing", "release.container", "uncertainty.outlook_draws"),
    *("optimizer.time_limit", "optimizer.search_time", "optimizer.max_evaluations"),
)
_DIGEST_LENGTH = 16  # hexadecimal digits: ample to tell an edited file from its original


def input_files(settings: Settings, source: Source) -> tuple[Path, ...]:
    """Those that the scenario names, and those that they bring. Some are folders of results, and some may not exist."""
    companions = (path for named in _named_files(settings) if not named.is_dir() for path in companion_files(named))
    return tuple(dict.fromkeys([*_named_files(settings), *source.files, *companions]))


def identity(
    settings: Settings, files: Iterable[Path], own_system: System | None, user_mesh: UserMesh | None = None
) -> Identity:
    """Keys at their defaults are left out, so that a release which adds keys still takes up older states. Files count
    by their content, so that they may be moved.
    """
    defaults = _flattened(Settings())
    keys = {key: value for key, value in _flattened(settings).items() if value != defaults.get(key)}
    keys.pop(LATTICE, None)
    if settings.domain.is_gis and settings.domain.lattice:  # a state that does not name it has none
        keys[LATTICE] = "true"
    if own_system:
        keys["the custom model"] = own_system.fingerprint()
    if user_mesh:
        keys["the content of domain.mesh"] = user_mesh.digest()[:_DIGEST_LENGTH]
    named = set(_named_files(settings))
    companions = " ".join(digest(path) for path in files if path not in named)
    keys[COMPANION_FILES] = companions and hashlib.sha256(companions.encode()).hexdigest()[:_DIGEST_LENGTH]
    return {key: value for key, value in keys.items() if not key.startswith(_INCIDENTAL)}


def digest(path: Path) -> str:
    """Of a file's content, or of a result's arrays."""
    if path.is_dir():
        path = next((path / name for name in ("posterior.npz", FIELDS, SAMPLE) if (path / name).exists()), path)
    if not path.is_file():
        return "absent"
    status = path.stat()
    return _digest(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


@functools.lru_cache(maxsize=_KEPT_DIGESTS)
def _digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]


def _named_files(settings: Settings) -> list[Path]:
    return [value for _, value in given_values(settings) if isinstance(value, Path)]


def _flattened(settings: Settings) -> Identity:
    text = json.dumps(with_defaults(settings), default=described)
    for path in _named_files(settings):
        text = text.replace(json.dumps(str(path)), f'"{digest(path)}"')
    keys: Identity = {}
    for section, table in json.loads(text).items():
        entries = table.items() if isinstance(table, dict) else [("", table)]
        keys |= {f"{section}.{key}".rstrip("."): json.dumps(value) for key, value in entries}
    return keys


def described(value: object) -> str:
    """A Python function can be compared only by its name. An earlier result's has the same one, whole or in parts."""
    name = str(getattr(value, "digest", None) or getattr(value, "__qualname__", "function"))
    return name.replace("Parts.function.", "Maps.function.")
