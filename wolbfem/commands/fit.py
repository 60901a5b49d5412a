"""The parameters that the traps' counts imply, and the forecast that follows from them."""

from dataclasses import replace

import numpy as np

from wolbfem.commands.fit_result import fit_result
from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.places import table_points, town_longitude
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.fitting.correction import with_local_correction
from wolbfem.fitting.inference import Fit
from wolbfem.fitting.meshes import Meshes
from wolbfem.fitting.saved import SavedFit
from wolbfem.planning.restart import Restart
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.table_points import TablePoints
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario
from wolbfem.scenario.units import written
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import WORLD, Comm, from_root, largest
from wolbfem.support.stopping import Clock
from wolbfem.towns.tables.traps import read_traps
from wolbfem.wolbachia.model import Model
from wolbfem.wolbachia.traps.noise import BinomialMisfit, OverdispersedMisfit
from wolbfem.wolbachia.traps.observations import Observations, observations_of

_MOST_COORDINATES = 3000  # each costs a run for every Gauss–Newton matrix, which is dense
_SAME_PLACE = 1.0  # in front lengths: a trap that moves less, or whose GPS fix wanders, meets the same mosquitoes


def fit(
    scenario: Scenario,
    *,
    model: Model | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Fit the parameters that have a range under [uncertainty] to `traps.file`, given the releases that were made.

    A later scenario plans with the saved result by naming its folder in `uncertainty.fit`. At `optimizer.time_limit`
    the fit is cut short, and is saved as one that cannot be trusted.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        model: A `Model` of one's own. By default it is the built-in model that `model.kind` names.
        output: A folder to save the result in. By default nothing is saved.
        overwrite: Whether an earlier result in that folder may be replaced.
        resume: Whether to go on from the state that a stopped run left in that folder.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        The posterior, with a forecast. Its summary has each parameter's median and interval under `parameters`.

    Example:
        >>> import wolbfem
        >>> fitted = wolbfem.fit(wolbfem.Scenario.load("demos/traps/fit.toml"), output="out/fit")  # doctest: +SKIP
        >>> diffusion = fitted.summary["parameters"]["diffusion"]["median"]  # doctest: +SKIP
    """
    settings, place = checked_settings(scenario, "fit", model), Output(output, overwrite, resume)

    def work(clock: Clock) -> Result:
        inputs = open_inputs(scenario, model, comm, is_fit=True)
        return _run_fit(inputs, clock, place.restart(inputs))

    return run_command("fit", work, comm, place, settings.optimizer)


def _run_fit(inputs: Inputs, clock: Clock, restart: Restart) -> Result:
    uncertainty = inputs.problem.uncertainty
    assert uncertainty
    _refuse_too_many_patches(uncertainty)
    meshes, traps = Meshes(inputs.hierarchy), inputs.settings.traps
    places, everything = _open_traps(inputs, meshes.pilot)
    fitted = _fitted_rows(everything, traps.until)
    if traps.until is not None and len(fitted.times) == len(everything.times):
        inputs.notes.add("No collection is later than traps.until, so no forecast is scored.")
    _check_releases(inputs, meshes.pilot, fitted.times[-1])
    front_length = meshes.pilot.steady_front_length()
    misfit = BinomialMisfit(fitted) if traps.noise == "binomial" else OverdispersedMisfit(fitted, front_length)
    saved, most_gradients = SavedFit(restart, inputs.comm), inputs.settings.optimizer.max_evaluations
    steps = Fit(meshes, uncertainty, fitted, misfit, clock, saved, most_gradients)
    if uncertainty.has_patches and isinstance(misfit, OverdispersedMisfit):
        # A free local correction would take up the lasting differences that patches can explain, and plans can use.
        inference = with_local_correction(replace(steps, misfit=OverdispersedMisfit(fitted, None)).infer(), misfit)
    else:
        inference = steps.infer()
    fields = inference.posterior.forward.discretization.fields
    places.located(fields.domain, inputs.notes, fields.barriers)
    return fit_result(inputs, inference, fitted, everything, clock)


def _refuse_too_many_patches(uncertainty: Uncertainty) -> None:
    if uncertainty.size > _MOST_COORDINATES:
        finest = max(uncertainty.unknowns, key=lambda unknown: unknown.size)
        raise InputError(
            f"uncertainty.{finest.parameter}.length: the domain holds {finest.size:,} such patches, and fit can "
            f"learn at most {_MOST_COORDINATES:,} values. Set a larger length, or fit on a smaller domain."
        )


def _open_traps(inputs: Inputs, fields: MeshFields) -> tuple[TablePoints, Observations]:
    settings, source = inputs.settings, inputs.problem.source
    longitude = town_longitude(source)
    table = from_root(inputs.comm, lambda: read_traps(settings.traps, settings.time, settings.limits, longitude))
    inputs.notes.add(*table.notes)
    places = table_points(table.label, table.places, source, inputs.notes)
    places.located(fields.domain, Notes(quiet=True))  # refuses a place outside before any work
    is_used = [axis < source.dimension or largest(fields.comm, np.abs(x)) > 0 for axis, x in enumerate(fields.nodes.x)]
    places = replace(places, points=places.points * is_used)  # a height above a flat domain is no distance
    nearby = _SAME_PLACE * fields.steady_front_length()
    observations = observations_of(
        places.points, places.rows, table.times, table.names, table.tested, table.infected, nearby
    )
    names, counts = np.unique(observations.trap_names, return_counts=True)
    if len(moved := names[counts > 1]):
        inputs.notes.add(
            f"{places.label}: {len(moved)} name(s), such as {str(moved[0])!r}, stand at places over {nearby:.3g} "
            "apart. Each place counts as a trap of its own."
        )
    return places, observations


def _fitted_rows(everything: Observations, until: float | None) -> Observations:
    count = len(everything.times) if until is None else np.count_nonzero(everything.times <= until)
    if not count:
        assert until is not None
        raise InputError(f"traps.until: no mosquito was tested by {written(until)}, so there is nothing to fit")
    if not everything.times[count - 1] > 0:
        raise InputError("traps.file: all the collections to be fitted are at time 0, before the model has begun")
    return everything.first(int(count))


def _check_releases(inputs: Inputs, fields: MeshFields, last_collection: float) -> None:
    timing, is_planned = inputs.problem.timing, largest(fields.comm, fields.given_plan()) > 0
    dates = (*timing.logged_dates, *(timing.dates if is_planned else ()))
    if min(dates, default=np.inf) >= last_collection and not largest(
        fields.comm, fields.sets[0].values["initial_infected"]
    ):
        raise InputError(
            "traps.file: no collection to be fitted comes after a release, so the counts can teach nothing. Check the "
            "dates, and traps.until."
        )
    if is_planned and timing.logged_dates:
        inputs.notes.add("The fit takes both release.log and release.density as released.")
