"""The places for traps whose counts would leave the least doubt about a plan's outcome."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.commands.fit_tables import add_degrees
from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.model_notes import model_notes
from wolbfem.commands.places import table_points, town_longitude
from wolbfem.commands.plan_maps import plan_maps
from wolbfem.commands.record import recorded
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.planning.monte_carlo import Sample, Watch, sample_outcomes
from wolbfem.planning.outlook import HALF
from wolbfem.planning.trap_design import TrapDesign, Trapping, design_traps, split_draws
from wolbfem.problem.accuracy import accurate_resolution, densest, settle_on
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.result import Result
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.results.stored import Tables, read_summary
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import WORLD, Comm, from_root
from wolbfem.support.stopping import Clock
from wolbfem.towns.tables.traps import read_trap_places, read_traps
from wolbfem.wolbachia.model import Model
from wolbfem.wolbachia.traps.noise import noise_unknowns

_GROUND_PLACES = 6000  # at which the ground is sampled
_MAPPED_DRAWS = 64  # enough for a picture
# The draws that choose are this, divided by the work of one run, as a power of 2 between these two.
_AFFORDABLE_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 1e9, 256, 1024


def place_traps(
    scenario: Scenario,
    release: Result | None = None,
    *,
    model: Model | None = None,
    output: Folder | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Result:
    """Choose places for `traps.count` new traps, so that their counts tell the most about a plan's outcome.

    The outcome is the mean infected share at the horizon, and the doubt about it comes from the ranges or the fit
    under [uncertainty]. The traps of `traps.places` or `traps.file` stay. All are emptied on `traps.dates`, and
    `traps.catch` mosquitoes are tested each time. No trap is placed where no release is allowed. Half of the draws
    choose the places, and the other half judge them.

    Args:
        scenario: The problem. Its releases are those of `release.density` and `release.log`.
        release: An earlier result, whose plan takes the place of `release.density`.
        model: A model of your own, in place of the built-in one.
        output: A folder for the tables, the map and the form for the counts; in a town, also a sheet and GPX.
        overwrite: Whether an earlier result in that folder may be replaced.
        comm: The ranks that share the work. Each of them must make the call.

    Returns:
        A result whose table `traps` has the new places in the order of their choice, and then those that stay. Its
        `summary["design"]["variance_left"]` is the share of the outcome's variance that is expected to remain once
        the counts are in. The table `worth` gives that share for fewer traps, and for a grid.

    Example:
        >>> import wolbfem
        >>> scenario = wolbfem.Scenario(
        ...     domain={"shape": "interval", "size": [30], "mesh_size": 1},
        ...     release={"density": "0.1*exp(-x^2/50)"},
        ...     time={"horizon": 40},
        ...     uncertainty={"diffusion": [0.5, 2]},
        ...     traps={"count": 2, "dates": [10, 20], "catch": 20},
        ... )
        >>> result = wolbfem.place_traps(scenario)  # doctest: +SKIP
        >>> [row["trap"] for row in result.tables["traps"]]  # doctest: +SKIP
        ['T1', 'T2']
    """
    checked_settings(scenario, "place-traps", model)
    if not isinstance(release, Result | None):
        raise InputError(f"release: expected an earlier result, not {type(release).__name__}; see release.density")

    def work(clock: Clock) -> Result:
        return _run(open_inputs(scenario, model, comm, release), clock)

    return run_command("place-traps", work, comm, Output(output, overwrite))


def _run(inputs: Inputs, clock: Clock) -> Result:
    def plan_on(fields: MeshFields) -> Array:
        return fields.given_plan()

    hierarchy, settings, uncertainty = inputs.hierarchy, inputs.settings, inputs.problem.uncertainty
    assert uncertainty and settings.traps.count
    dates, peak = tuple(sorted(set(map(float, settings.traps.dates)))), densest(plan_on)
    discretization = hierarchy.discretization(accurate_resolution(hierarchy, plan_on, peak, inputs.notes), peak)
    settle_on(hierarchy, discretization, inputs.notes)
    discretization = replace(discretization, timing=replace(discretization.timing, observed_times=dates))
    fields, plan = discretization.fields, discretization.given_plan()
    inputs.notes.add(*model_notes(inputs, fields, discretization.release_of(plan)))
    is_single = discretization.suits_single_precision(plan)

    def sample(draws: Array, points: Array) -> Sample:
        return sample_outcomes(hierarchy, discretization, None, [plan], draws, (), is_single, points=points)[0]

    ground, (kept_names, kept) = _ground(inputs, fields), _kept_traps(inputs, fields, dates[0])
    kept = kept * ground.any(axis=0)  # a height above a flat domain is no distance
    trapping = Trapping(settings.traps.count, settings.traps.catch, _noise(inputs, fields), kept, ground)
    draws, choosing = split_draws(uncertainty, _draw_count(inputs, discretization.work))
    design, whole = design_traps(trapping, sample, draws, choosing, uncertainty.seed, inputs.comm)

    left, on_grid = design.placed[trapping.count], design.on_grid[max(design.on_grid)]
    facts = {
        "traps": trapping.count,
        "kept": len(kept),
        "dates": list(dates),
        "catch": trapping.catch,
        "horizon": discretization.timing.horizon,
        "variance_left": left.share,
        "variance_left_error": left.error,
        "variance_left_by_kept": design.placed[0].share,
        "variance_left_by_grid": on_grid.share,
        "mean_infected": float(whole.infected.mean()),
        "deviation": float(whole.infected.std()),
        "choosing_draws": choosing,
        "judging_draws": len(draws) - choosing,
        "noise": dict(trapping.noise),
    }
    tables, maps = _tables(inputs, design, kept_names, kept), _maps(inputs, discretization, draws[:_MAPPED_DRAWS])
    return recorded(inputs, fields, "place-traps", clock, {"design": facts}, tables, maps)


def _draw_count(inputs: Inputs, work: float) -> int:
    """Give the number of draws that choose the places. As many again judge them."""
    section = inputs.settings.uncertainty
    if "outlook_draws" in section.model_fields_set:
        return section.outlook_draws
    return int(np.clip(2 ** np.round(np.log2(_AFFORDABLE_WORK / work)), _FEWEST_DRAWS, _MOST_DRAWS))


def _kept_traps(inputs: Inputs, fields: MeshFields, first_date: float) -> tuple[list[str], Array]:
    """Give the names and places of the traps that stay. One that has moved stays where it was emptied last."""
    settings, source, comm = inputs.settings, inputs.problem.source, inputs.comm
    traps, has_fit = settings.traps, bool(settings.uncertainty.fit)
    if traps.places:
        known = from_root(comm, lambda: read_trap_places(traps, settings.limits, prefer_degrees=bool(source.town)))
        label, names, places, notes = known.label, list(known.names), known.places, known.notes
    elif traps.file:
        table = from_root(comm, lambda: read_traps(traps, settings.time, settings.limits, town_longitude(source)))
        last_row = {table.names[row]: row for row in table.times.argsort(kind="stable")}
        label, names, notes = table.label, list(last_row), table.notes
        places = table.places.taken(np.array(list(last_row.values())))
    else:
        label, names, notes = "", [], ()
    inputs.notes.add(*notes)
    if traps.file and not has_fit:
        inputs.notes.add("The counts in traps.file were not used. To build on them, name their fit in uncertainty.fit.")
    if has_fit and first_date <= (today := _fit_summary(inputs)["today"]):
        inputs.notes.add(f"traps.dates: some are not after the fit's last collection, at {today:g}, but count as new.")
    if not names:
        return [], np.empty((0, 3))
    points = table_points(label, places, source, inputs.notes)
    points.located(fields.domain, inputs.notes, fields.barriers)  # refuses a place outside
    return names, points.points


def _fit_summary(inputs: Inputs) -> dict[str, Any]:
    folder = inputs.settings.uncertainty.fit
    assert folder
    return from_root(inputs.comm, lambda: read_summary(folder))


def _noise(inputs: Inputs, fields: MeshFields) -> dict[str, float]:
    """Give the medians of the noise that was fitted, or else of its priors. Binomial counts have none."""
    traps, uncertainty = inputs.settings.traps, inputs.problem.uncertainty
    assert uncertainty
    if traps.noise == "binomial":
        return {}
    if inputs.settings.uncertainty.fit:
        if medians := {name: row["median"] for name, row in _fit_summary(inputs)["noise"].items()}:
            overdispersion = medians.pop("overdispersion")
            return medians | {"overdispersion_odds": overdispersion / (1 - overdispersion)}
        if "noise" not in traps.model_fields_set:
            return {}
    unknowns = noise_unknowns(None if uncertainty.has_patches else fields.steady_front_length())
    return {unknown.name: float(unknown.value(0.0)) for unknown in unknowns}


def _ground(inputs: Inputs, fields: MeshFields) -> Array:
    """Sample the centres of the cells in which releases are allowed, in proportion to the cells' sizes. Collective."""
    mesh, cap, town = fields.domain.gathered(), fields.domain.gather(fields.max_density), inputs.problem.source.town

    def sampled() -> Array:
        assert mesh and cap is not None
        centres, is_open = mesh.points[mesh.cells].mean(axis=1), (cap[mesh.cells] > 0).all(axis=1)
        if town:
            import shapely

            is_open &= shapely.contains_xy(town.outline, centres[:, :2])  # the mesh cuts the corners of the water
        if not is_open.any():
            raise InputError("release.max_density, release.forbidden: they leave no whole cell in which to set a trap")
        ends = mesh.cell_measures()[is_open].cumsum()
        return np.asarray(
            centres[is_open][ends.searchsorted((np.arange(_GROUND_PLACES) + 0.5) / _GROUND_PLACES * ends[-1])]
        )

    return from_root(inputs.comm, sampled)


def _maps(inputs: Inputs, discretization: Discretization, draws: Array) -> SharedMaps:
    """Map the mean infected share of some draws, on the traps' dates and at the horizon. Collective."""
    timing, plan = discretization.timing, discretization.given_plan()
    times, watch = sorted({*timing.observed_times, timing.horizon}), Watch(today=0.0, target=HALF)
    detail = sample_outcomes(inputs.hierarchy, discretization, None, [plan], draws, times, watch=watch)[0].detail
    assert detail
    release, states = discretization.release_of(plan), {"infected": detail.mean_maps[:-1]}
    return plan_maps(inputs, discretization.fields, np.array(timing.dates), release, np.array(times), states, None, {})


def _tables(inputs: Inputs, design: TrapDesign, kept_names: list[str], kept: Array) -> Tables:
    taken, count = {name.casefold() for name in kept_names}, len(design.places)
    free_names = (f"T{number}" for number in itertools.count(1) if f"t{number}" not in taken)
    names, points = [*itertools.islice(free_names, count), *kept_names], np.vstack([design.places, kept])
    axes = "xyz" if points[:, 2].any() else "xy"
    traps = [
        {"trap": name, **dict(zip(axes, point, strict=False)), "new": number < count}
        for number, (name, point) in enumerate(zip(names, points.tolist(), strict=True))
    ]
    if town := inputs.problem.source.town:
        add_degrees(traps, town.crs)
        for trap, name in zip(traps, town.neighbourhoods_at(points[:, :2]), strict=True):
            trap["neighbourhood"] = name
    grid = {number: left.share for number, left in design.on_grid.items()}
    worth = [
        {"new_traps": number, "variance_left": share, "error": error, "variance_left_by_grid": grid.get(number)}
        for number, (share, error) in design.placed.items()
    ]
    return {"traps": traps, "worth": worth}
