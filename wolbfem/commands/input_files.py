"""The files that a run reads, and the digests by which it knows them again."""

import functools
import hashlib
from pathlib import Path

from wolbfem.problem.source import Source
from wolbfem.results.stored import FIELDS, SAMPLE
from wolbfem.scenario.rules import given_values
from wolbfem.scenario.schema import Settings
from wolbfem.towns.gis.files import companion_files

_KEPT_DIGESTS = 1024  # of files, which each point of a sweep would otherwise read again
_DIGEST_LENGTH = 16  # hexadecimal digits: ample to tell an edited file from its original


def input_files(settings: Settings, source: Source) -> tuple[Path, ...]:
    """List the files that the scenario names, and those that they bring. Some may be folders, or not exist."""
    companions = (path for named in named_files(settings) if not named.is_dir() for path in companion_files(named))
    return tuple(dict.fromkeys([*named_files(settings), *source.files, *companions]))


def digest(path: Path) -> str:
    """Digest a file's content, or the arrays of a result's folder."""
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


def named_files(settings: Settings) -> list[Path]:
    return [value for _, value in given_values(settings) if isinstance(value, Path)]
