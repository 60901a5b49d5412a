"""The result of a fit: its summary, its tables, its maps and its stored posterior."""

from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.commands import fit_tables
from wolbfem.commands.inputs import Inputs
from wolbfem.commands.model_notes import model_notes
from wolbfem.commands.plan_maps import plan_maps
from wolbfem.commands.plan_result import saved_frames
from wolbfem.commands.priors import as_stored
from wolbfem.commands.programme import Prospects
from wolbfem.commands.record import recorded
from wolbfem.core.inference.prior import PATCHES
from wolbfem.fitting import findings
from wolbfem.fitting.doubts import (
    doubts_on_method,
    doubts_on_misfit,
    doubts_on_ranges,
    notes_on_bias,
    warnings_on_traps,
)
from wolbfem.fitting.forward import ForwardModel
from wolbfem.fitting.inference import Inference
from wolbfem.fitting.prediction import QUANTILES, map_shares, predict
from wolbfem.problem.accuracy import mesh_notes
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.results.report import fit_words
from wolbfem.results.result import Result
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.scenario.scenario import is_dimensional
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.traps import scores
from wolbfem.wolbachia.traps.noise import Predictions
from wolbfem.wolbachia.traps.observations import Observations, periods


def fit_result(
    inputs: Inputs, inference: Inference, fitted: Observations, everything: Observations, clock: Clock
) -> Result:
    stage("Forecasting")
    posterior, points = inference.posterior, inference.samples.points
    discretization, prior = posterior.forward.discretization, posterior.forward.uncertainty
    draws, noises = posterior.split(points)
    uncertainty = replace(prior, posterior=draws, fitted_front_length=discretization.fields.steady_front_length())
    forward = ForwardModel(discretization, prior, everything, inputs.problem.timing.horizon)
    predictions = predict(posterior, forward, everything, points)
    # From here on, the one parameter set is the posterior's middle.
    middle = inputs.hierarchy.drawn_runs(discretization.fields, uncertainty.middle[None])
    fields = replace(discretization.fields, sets=middle)

    marginals = findings.marginals(prior, draws, fitted.trap_points)
    values = {unknown.name: unknown.value(marginals[unknown.name][0]) for unknown in prior.unknowns}
    summary: dict[str, Any] = {
        "parameters": _parameters(prior, marginals, inference.modes[0].linearization.precision),
        "trade_offs": findings.trade_offs({name: samples for name, (samples, _) in marginals.items()}),
        "capacity_over_survival": _capacity_over_survival(values),
        "noise": _noise(inference, noises),
        **_scores(inputs, fitted, everything, predictions),
        **_method_facts(inputs, inference),
    }
    period_of_row = periods(everything.times, len(fitted.times))
    tables = fit_tables.tables_of(everything, len(fitted.times), predictions, period_of_row, inputs.settings.time.start)
    doubts = [
        *doubts_on_method(inference),
        *_doubts_on_cells(inputs, fields, inference.shifts.mesh if inference.shifts else None),
    ]
    doubts += doubts_on_misfit(fitted, predictions, period_of_row, summary["noise"])
    doubts += doubts_on_ranges(marginals)
    far_traps = list(warnings_on_traps(tables["by_trap"], prior.has_patches))
    if not summary["noise"]:  # no effect of a place takes up the miss, so it has pulled the parameters
        doubts, far_traps = doubts + far_traps, []
    summary |= {"trusted": not doubts, "doubts": doubts}
    if inference.stopped_by:
        summary |= {"converged": False, "stopped_by": inference.stopped_by}
    inputs.notes.add(*fields.notes, *model_notes(inputs, fields, fields.given_plan()))
    warnings = [*doubts, *far_traps, *notes_on_bias(summary["fitted"])]
    inputs.notes.add(*_notes_on_ranges(inputs, summary["parameters"]), *warnings)

    if town := inputs.problem.source.town:
        fit_tables.add_degrees([*tables["collections"], *tables["by_trap"]], town.crs)
    if town and not inference.stopped_by:  # a run that was stopped is to end soon
        prospects = Prospects.after_fit(inputs, uncertainty, discretization, (summary["today"], tables["by_trap"]))
        summary |= prospects.facts()
        tables["neighbourhoods"] = prospects.neighbourhoods()
    tables["parameters"] = [{"name": name, **row} for name, row in summary["parameters"].items()]
    tables["samples"] = [dict(zip(values, row, strict=True)) for row in np.column_stack([*values.values()]).tolist()]
    maps = _maps(inputs, inference, forward, fields, summary["today"])
    if inputs.problem.source.user_mesh:  # the result's Functions lie on it, in its own partition
        fields = inputs.hierarchy.fields()
    result = recorded(inputs, fields, "fit", clock, summary, tables, maps)
    result._posterior = as_stored(uncertainty, inputs.settings, inputs.model, inputs.problem.source, warnings)
    return result


def _parameters(prior: Uncertainty, marginals: dict[str, tuple[Array, float]], precision: Array) -> dict[str, Any]:
    parameters = {}
    for unknown in prior.unknowns:
        parameters[unknown.name] = findings.described(unknown, *marginals[unknown.name])
        if unknown.patches:
            learned = findings.patches_learned(prior, unknown, precision)
            parameters[unknown.name] |= {"patches": unknown.size, "patches_learned": learned}
    return parameters


def _capacity_over_survival(values: dict[str, Array]) -> dict[str, float] | None:
    """Give this ratio's interval. In the built-in models a release counts only as its survivors over the capacity."""
    if not {"capacity", "survival"} <= values.keys():
        return None
    ends = np.quantile(values["capacity"] / values["survival"], QUANTILES).tolist()
    return dict(zip(("low", "median", "high"), ends, strict=True))


def _noise(inference: Inference, noises: Array) -> dict[str, Any]:
    noise = {}
    for unknown, samples in zip(inference.posterior.misfit.unknowns, noises.T, strict=True):
        name, ends = unknown.name, unknown.value(np.quantile(samples, QUANTILES))
        if name == "overdispersion_odds":
            name, ends = "overdispersion", ends / (1 + ends)
        noise[name] = dict(zip(("low", "median", "high"), ends.tolist(), strict=True))
    return noise


def _scores(inputs: Inputs, fitted: Observations, everything: Observations, predictions: Predictions) -> dict[str, Any]:
    count, until, forecast = len(fitted.times), inputs.settings.traps.until, None
    if until is not None and count < len(everything.times):
        later = slice(count, None)
        unchanged = scores.persistence(fitted, float(until), everything.points[later])
        forecast = scores.scores(everything, predictions, later)
        forecast["persistence_log_loss"] = scores.log_loss(
            everything.tested[later], everything.infected[later], unchanged
        )
    in_sample = scores.scores(everything, predictions, slice(count)) | {"traps": len(fitted.trap_names)}
    return {"today": float(fitted.times[-1]), "fitted": in_sample, "forecast": forecast}


def _method_facts(inputs: Inputs, inference: Inference) -> dict[str, Any]:
    samples, forward, logged = inference.samples, inference.posterior.forward, inputs.problem.logged
    discretization, dates = forward.discretization, inputs.problem.timing.logged_dates
    facts: dict[str, Any] = {
        "sampling": {
            "method": samples.method,
            "runs": samples.evaluations,
            "effective_samples": samples.effective_size,
            "distinct_samples": len(np.unique(samples.points, axis=0)),
            "gaussian_efficiency": samples.gaussian_efficiency,
            "modes": len(inference.modes),
            "mesh_shift": inference.shifts.mesh if inference.shifts else None,
            "step_shift": inference.shifts.step if inference.shifts else None,
        },
        "step": discretization.time_steps.step,
        "scheme": inputs.hierarchy.numerics.scheme,
        "scheme_reason": inputs.hierarchy.numerics.scheme_reason,
    }
    if logged:
        facts["logged"] = {"released": float(logged.released.sum()), "dates": len(dates), "last": dates[-1]}
    return facts


def _doubts_on_cells(inputs: Inputs, fields: MeshFields, shift: float | None) -> list[str]:
    """Give a doubt on cells wider than the fitted front's length, unless the error that they cause is estimated."""
    too_wide = [note for note in mesh_notes(fields, inputs.problem.source.is_fixed) if note not in fields.notes]
    inputs.notes.add(*too_wide)
    return too_wide if shift is None else []


def _notes_on_ranges(inputs: Inputs, parameters: dict[str, Any]) -> list[str]:
    dimension = inputs.problem.source.dimension
    facts = {"parameters": parameters, "units": is_dimensional(inputs.settings), "dimension": dimension}
    return [
        f"uncertainty.{name.removesuffix(PATCHES)}: the fitted {fit_words.label(facts, name)}, "
        f"{fit_words.interval(facts, name, row)}, is outside the range that you gave, which holds it back. Widen the "
        "range; or, if you are sure of it, the model lacks something that this parameter makes up for."
        for name, row in parameters.items()
        if not row["prior_low"] <= row["median"] <= row["prior_high"]
    ]


def _maps(inputs: Inputs, inference: Inference, forward: ForwardModel, fields: MeshFields, today: float) -> SharedMaps:
    schedule, today_frame = forward.schedule, forward.schedule.frame_before(today)
    frames = sorted({*saved_frames(schedule, inputs.settings.time.frames), today_frame})
    shares = map_shares(inference.posterior, forward, inference.samples.points, frames, today_frame)
    dates, states = np.array(schedule.timing.dates), {"infected": shares.mean}
    more = dict(zip(("today_low", "today", "today_high"), shares.quantiles, strict=True))
    for name, width in findings.widths_of_patches(
        forward.uncertainty, inference.samples.points, fields.nodes.x
    ).items():
        more |= {f"fitted.{name}": fields.sets[0].values[name] + 0 * width, f"width.{name}": width}
    shared = plan_maps(inputs, fields, dates, fields.given_plan(), schedule.times[frames], states, None, more)
    if fields.comm.size == inputs.comm.size:
        return shared
    return SharedMaps(inputs.comm, None if inputs.comm.rank else shared.maps)  # each rank had the whole mesh
