"""The stored form of a fit's posterior: posterior.npz, which holds plain arrays and JSON."""

import json
import math
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

FORMAT_VERSION = 1
FILE_NAME = "posterior.npz"
_SCALES = ("log", "logit", "linear")


@dataclass(frozen=True)
class StoredUnknown:
    """A coordinate z stands for the value whose logarithm, logit or self is `mean + deviation·z`.

    Where a parameter has both a range and patches, the name of the latter ends in " patches".
    """

    name: str
    scale: str
    mean: float
    deviation: float
    is_factor: bool
    patch_length: float | None
    size: int  # its coordinates


@dataclass(frozen=True)
class StoredPosterior:
    unknowns: tuple[StoredUnknown, ...]
    draws: Array  # (samples, coordinates), of equal weight
    box: Array  # (2, 3): the corners between which patches are laid out
    front_length: float  # from which the fit took the default log radius and smoothing
    conditions: dict[str, Any]  # by scenario key: what the fit took as given
    warnings: tuple[str, ...]  # for any plan that is made from it


def write_posterior(posterior: StoredPosterior, folder: Path) -> None:
    about = asdict(posterior) | {"format_version": FORMAT_VERSION}
    arrays: dict[str, Any] = {name: about.pop(name) for name in ("draws", "box")}
    np.savez(folder / FILE_NAME, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)


def read_posterior(folder: Path) -> StoredPosterior:
    path = folder / FILE_NAME
    try:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            about = json.loads(file["about"].tobytes())
            if (version := about["format_version"]) <= FORMAT_VERSION:
                return _checked(about, file["draws"].astype(float), file["box"].astype(float))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is missing, damaged or truncated; run the fit again") from None
    raise InputError(f"{path} was written by a newer wolbfem, in format {version}; this one reads {FORMAT_VERSION}")


def _checked(about: dict[str, Any], draws: Array, box: Array) -> StoredPosterior:
    unknowns = tuple(StoredUnknown(**entry) for entry in about["unknowns"])
    front_length = float(about["front_length"])
    is_whole = (
        draws.ndim == 2
        and draws.size > 0
        and draws.shape[1] == sum(unknown.size for unknown in unknowns)
        and box.shape == (2, 3)
        and np.isfinite(draws).all()
        and np.isfinite(box).all()
        and 0 < front_length < math.inf
        and all(u.scale in _SCALES and math.isfinite(u.mean + u.deviation) for u in unknowns)
    )
    if not is_whole:
        raise ValueError("its parts do not agree")
    return StoredPosterior(unknowns, draws, box, front_length, dict(about["conditions"]), tuple(about["warnings"]))
