"""The reasons, in words, for which a fit cannot be trusted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from wolbfem.fitting.inference import Inference
from wolbfem.support.arrays import Array, Indices
from wolbfem.wolbachia.traps.noise import Predictions
from wolbfem.wolbachia.traps.observations import Observations
from wolbfem.wolbachia.traps.scores import QUANTILES

_LEAST_EFFECTIVE = 100  # samples: with fewer, an interval's ends are off by over a fifth of a standard deviation
_LARGE_SHIFT = 1.0  # standard deviations: a 90% interval then holds the truth less than three times in four
_MINOR_MODE = 0.02  # of the mass: less moves no 5% or 95% point far
_EXCESS_SCATTER = 1.5  # in variance: intervals are then a fifth too narrow
_BY_CHANCE = 0.005  # a scatter that the fit's own counts reach less often than this is no accident
_LARGE_EFFECTS = 2.0  # on the logit: odds seven times off, at a usual trap
_FAR_OUTSIDE = 2.0  # of the prior's standard deviations: a right range leaves the truth beyond that once in 22
_FAR_TRAP = 4.0  # standard deviations of the counts' noise: chance gives that at one trap in 16,000
_NAMED_TRAPS = 3
_BIAS = 0.05  # in the pooled share: enough to move a zone across its threshold
_LARGE_OVERDISPERSION = 0.4  # a collection then tells little more than two mosquitoes would


def doubts_on_method(inference: Inference) -> Iterator[str]:
    samples, modes, shifts = inference.samples, inference.modes, inference.shifts
    if inference.stopped_by:
        yield (
            f"The fit was stopped by {inference.stopped_by} before its search, its checks and its samples were "
            "complete, so its values and intervals are rough. Resume it, or raise optimizer.time_limit."
        )
    elif samples.effective_size < _LEAST_EFFECTIVE:
        yield (
            f"The samples are worth only about {samples.effective_size:.0f} independent ones, since the posterior is "
            "far from Gaussian. Its intervals are rough. Raise optimizer.max_evaluations and resume; or fit fewer "
            "parameters, or larger patches."
        )
    if not modes[0].is_converged:
        yield "The search for the most likely parameters did not settle, so better ones may lie elsewhere."
    if (count := np.count_nonzero(softmax([mode.log_mass for mode in modes]) > _MINOR_MODE)) > 1:
        yield (
            f"The counts fit {count} separate sets of parameters. The samples hold all {count}, but a median may lie "
            "between them, and there may be more. Narrow the ranges, if you know which is right."
        )
    errors = (("mesh", shifts.mesh, "domain.mesh_size"), ("time step", shifts.step, "time.step")) if shifts else ()
    for what, shift, key in errors:
        if shift is not None and not shift <= _LARGE_SHIFT:
            yield (
                f"The {what} is too coarse for the fitted parameters: its error moves one of them by about "
                f"{shift:.2g} standard deviations. Set a smaller {key}."
            )


def doubts_on_misfit(
    fitted: Observations, predictions: Predictions, period_of_row: Indices, noise: Mapping[str, Any]
) -> Iterator[str]:
    """Compare the counts with those drawn from the fit. `noise` is the summary of the noise's unknowns, if any."""
    count = len(fitted.times)
    groupings = {"collection": np.arange(count), "trap": fitted.trap_of_row, "date": period_of_row[:count]}
    excesses = {
        name: _excess_scatter(fitted.infected, predictions.counts[:, :count], groups)
        for name, groups in groupings.items()
    }
    worst = max(excesses, key=lambda name: excesses[name])
    if excesses[worst] > _EXCESS_SCATTER:
        cure = "Check the log, the fixed parameters and the ranges" + ("" if noise else ", or leave traps.noise out")
        yield (
            f"The model misses the counts by far more than the noise allows: by {worst}, their variance about it is "
            f"{excesses[worst]:.1f} times what it should be. The intervals are too narrow. {cure}."
        )
    if not noise:
        return
    effects = np.linalg.norm([row["median"] for name, row in noise.items() if name.endswith("_size")])
    if effects > _LARGE_EFFECTS or noise["overdispersion"]["median"] > _LARGE_OVERDISPERSION:
        yield (
            "The model explains little of the counts: most is put down to noise and to differences between "
            "places or dates. Check the log, the traps' places and the ranges."
        )


def doubts_on_ranges(marginals: Mapping[str, tuple[Array, float]]) -> Iterator[str]:
    """Name the unknowns that lie far outside their ranges, from what `findings.marginals` gives."""
    for name, (samples, deviation) in marginals.items():
        low, _, high = np.quantile(samples, QUANTILES) / deviation
        if low > _FAR_OUTSIDE or high < -_FAR_OUTSIDE:
            yield (
                f"The counts put {name} far {'above' if low > 0 else 'below'} the range that you gave. Either that "
                "range is wrong, or the parameter makes up for something that the model lacks, and forecasts may fail."
            )


def warnings_on_traps(by_trap: Sequence[Mapping[str, Any]], has_patches: bool) -> Iterator[str]:
    """Name the traps that the model alone misses by far, which the scatter of all the traps together can hide."""
    far = [row for row in by_trap if row["part"] == "fit" and abs(row["miss"]) > _FAR_TRAP]
    if not far:
        return
    far.sort(key=lambda row: -abs(row["miss"]))
    named = "; ".join(
        f"{str(row['trap'])!r} by {abs(row['miss']):.1f}, with {row['observed']:.0%} infected against the model's "
        f"{row['model']:.0%}"
        for row in far[:_NAMED_TRAPS]
    )
    cure = "try smaller patches or a wider factor" if has_patches else "fit the diffusion in patches, with a length"
    yield (
        f"The model alone misses {len(far)} trap(s) by over {_FAR_TRAP:g} standard deviations: {named}. A plan will be "
        "as wrong there. Check their places and counts, and the releases and barriers nearby. If the ground differs "
        f"there, {cure} under [uncertainty]."
    )


def notes_on_bias(scores: Mapping[str, float]) -> Iterator[str]:
    """Tell if the model alone misses the pooled share, since a plan has no effects to make up for that."""
    model, observed = scores["model_share"], scores["observed_share"]
    if abs(model - observed) > _BIAS:
        yield (
            f"The model alone has {model:.0%} of the fitted mosquitoes infected, where the traps found {observed:.0%}. "
            f"A plan uses the model alone, so its outlook may be too {'low' if model < observed else 'high'}."
        )


def _excess_scatter(infected: Indices, counts: Array, groups: Indices) -> float:
    """Give the groups' squared residuals over those of counts drawn from the fit; or 1, if chance may explain it."""
    sums = np.array([np.bincount(groups, row) for row in (infected, *counts)])
    mean, variance = sums[1:].mean(axis=0), sums[1:].var(axis=0)
    observed, *drawn = ((sums - mean) ** 2 / (variance + 1)).sum(axis=1)  # the 1 keeps one stray from deciding it
    if np.mean(np.array(drawn) >= observed) > _BY_CHANCE:
        return 1.0
    return float(observed / max(np.mean(drawn), 1.0))
