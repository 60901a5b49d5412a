"""How often a fit's 90% intervals hold the truth, over records invented with parameters drawn from its prior."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import wolbfem
from benchmarks.common import Row
from benchmarks.invented import Noise, Town, collections, drawn, patchy, write_table
from wolbfem.core.mesh.patchy import GaussianField

RECORDS = 50
_RANGES = {"diffusion": [40.0, 250.0], "capacity": [0.01, 0.04], "death_ratio": [1.15, 1.5]}
_PATCHES = {"factor": 3.0, "length": 100.0}
_NOISE = {
    "field_size": [0.1, 1.0],
    "field_length": [60.0, 400.0],
    "trap_size": [0.1, 0.8],
    "overdispersion": [0.02, 0.2],
}
_LENGTH, _CELL = 1200.0, 8.0  # of a transect, and of the truth's grid on it
_RELEASES, _FITTED, _LATER = (0.0, 14.0, 28.0), np.arange(14.0, 169, 14), (182.0, 196.0, 210.0)
_TRAPS, _CATCH = np.linspace(20, 780, 20)[:, None], 10


@dataclass(frozen=True)
class Kind:
    """A kind of invented record."""

    name: str
    noise: str = "overdispersed"
    has_patches: bool = False
    #: Whether the counts differ from the truth by a smooth field, which a fit with patches does not allow for.
    has_field: bool = True


KINDS = (
    Kind("binomial", "binomial"),
    Kind("overdispersed"),
    Kind("patchy, overdispersed", has_patches=True, has_field=False),
    Kind("patchy, with a smooth bias in the counts", has_patches=True),
)


def _density(x: np.ndarray) -> np.ndarray:
    return np.asarray(0.01 * np.exp(-((x[0] / 400) ** 2)))


def checks_of_a_record(seed: int, kind: Kind, folder: Path) -> dict[str, float]:
    """Invent a record and fit it. Give the share of the intervals of each sort that hold the truth."""
    random, times = np.random.default_rng(seed), [*_FITTED.tolist(), *_LATER]
    truth, ranges = drawn(_RANGES, random), dict[str, Any](_RANGES)
    diffusion = truth["diffusion"]
    if kind.has_patches:
        diffusion = patchy(diffusion, _PATCHES["factor"], _PATCHES["length"], 1, random)
        ranges["diffusion"] = {"range": _RANGES["diffusion"], **_PATCHES}
    town = Town((_LENGTH,), _CELL, **truth | {"diffusion": diffusion})
    shares = seen = town.at_traps(dict.fromkeys(_RELEASES, _density), times, _TRAPS)
    if kind.noise == "overdispersed":
        noise = drawn(_NOISE, random) | ({} if kind.has_field else {"field_size": 0.0})
        seen = Noise(**noise).applied(shares, _TRAPS, random)
    traps = write_table(folder / "traps.csv", collections(seen, times, _TRAPS, _CATCH, random))
    scenario = wolbfem.Scenario(
        domain={"shape": "interval", "size": [_LENGTH]},
        model={"death_rate": Town.death_rate},
        release={"times": list(_RELEASES), "density": _density},
        time={"horizon": _LATER[-1]},
        uncertainty=ranges,
        traps={"file": traps, "until": float(_FITTED[-1]), "noise": kind.noise},
    )
    result = wolbfem.fit(scenario)
    summary, found = result.summary, result.summary["parameters"]
    checks = {name: float(found[name]["low"] <= truth[name] <= found[name]["high"]) for name in _RANGES}
    if kind.has_patches:
        low, high = np.quantile(_diffusion_at_traps(result), [0.05, 0.95], axis=0)
        checks["D at a trap"] = np.mean((low <= diffusion(_TRAPS.T)) & (diffusion(_TRAPS.T) <= high))
    return checks | {
        "the forecast's bands": summary["forecast"]["cover"],
        "right bands": summary["forecast"]["expected_cover"],
        "fits in doubt": float(not summary["trusted"]),
        "fits by chains": float("chains" in summary["sampling"]["method"]),
    }


def _diffusion_at_traps(result: wolbfem.Result) -> np.ndarray:
    """Give D for each sample and trap."""
    posterior = result._posterior
    assert posterior
    patches, whole = posterior.unknowns[-1], [sample["diffusion"] for sample in result.tables["samples"]]
    field = GaussianField(posterior.box[0], posterior.box[1], _PATCHES["length"])
    matrix = field.matrix(np.pad(_TRAPS.T, ((0, 2), (0, 0))))
    return np.asarray(whole * np.exp(patches.deviation * (matrix @ posterior.draws[:, -patches.size :].T))).T


def rows() -> Iterator[Row]:
    for number, kind in enumerate(KINDS):
        with tempfile.TemporaryDirectory() as folder:
            checks = [checks_of_a_record(number * RECORDS + seed, kind, Path(folder)) for seed in range(RECORDS)]
        means = {name: np.mean([each[name] for each in checks]) for name in checks[0]}
        work = f"90% intervals that hold the truth, over {RECORDS} records: {kind.name}"
        detail = "; ".join(f"{name} {share:.1%}" for name, share in means.items())
        yield work, f"{np.mean([means[name] for name in _RANGES]):.0%}", detail
