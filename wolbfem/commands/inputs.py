"""Opening a scenario's inputs, and resolving its settings into the small objects that the other layers take."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.commands.earlier_results import (
    EarlierPlan,
    as_start,
    earlier_controls,
    earlier_plan,
    with_schedule_of,
    with_stored_fields,
)
from wolbfem.commands.given_objects import with_plain_functions
from wolbfem.commands.input_files import input_files
from wolbfem.commands.places import open_barriers, open_release_log, open_sites
from wolbfem.commands.priors import open_uncertainty
from wolbfem.core.control.risk import risk_measure
from wolbfem.core.pde.checks import check_names
from wolbfem.core.pde.equation import Modulation
from wolbfem.core.pde.pde import PDE
from wolbfem.core.pde.schedule import Timing
from wolbfem.core.pde.system import System
from wolbfem.problem.controls import ControlSpec, EarlierControl
from wolbfem.problem.definition import ControlProblem, Numerics, ParameterSet, ReleaseLimits
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.method import with_method
from wolbfem.problem.source import Source, open_source
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.results.result import Result
from wolbfem.scenario.fields import FieldSpec
from wolbfem.scenario.parameters import own_values
from wolbfem.scenario.plausibility import implausible_numbers
from wolbfem.scenario.rules import density_faults
from wolbfem.scenario.scenario import Scenario, is_dimensional, settings_for, without_lattice
from wolbfem.scenario.schema import ControlSection, ModelSection, ReleaseSection, Settings
from wolbfem.scenario.season import season_function
from wolbfem.scenario.section import canonical, given_in
from wolbfem.scenario.validation import refuse
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes, log, stage
from wolbfem.support.parallel import Comm, shared_failure
from wolbfem.towns.stops.sites import Sites
from wolbfem.wolbachia.equations import MODELS
from wolbfem.wolbachia.model import (
    BUILT_IN_PARAMETERS,
    Model,
    has_release,
    notes_on_parameters,
    own_controls,
    own_parameters,
)
from wolbfem.wolbachia.system import ModelSystem

_PARAMETER_KEYS = (
    *("diffusion", "capacity", "death_rate", "death_ratio"),
    *("fecundity_cost", "incompatibility", "fecundity", "transmission"),
)
_COMMANDS_OF_A_MODEL = ("budget", "fit", "analyze", "place-traps")


@dataclass(frozen=True)
class Inputs:
    stated: Settings  # as the result records them
    settings: Settings  # with functions in place of references to saved results
    model: PDE | None  # the user's own
    hierarchy: MeshHierarchy
    files: tuple[Path, ...]  # all that the run reads
    notes: Notes

    @property
    def comm(self) -> Comm:
        return self.hierarchy.comm

    @property
    def problem(self) -> ControlProblem:
        return self.hierarchy.problem

    @property
    def set_names(self) -> list[str]:
        """Give the names of the parameter sets, if the scenario has any."""
        return [parameters.name for parameters in self.problem.parameter_sets] if self.settings.ensemble else []


def checked_settings(scenario: Scenario, command: str, model: PDE | None) -> Settings:
    """Give the scenario's settings, if they suit the command and the model."""
    if model is not None and not isinstance(model, PDE):
        raise InputError(f"model: expected an instance of wolbfem.Model or wolbfem.PDE, not {model!r}")
    if model and not has_release(model):
        check_names(model)
        if command in _COMMANDS_OF_A_MODEL:
            raise InputError(f"model: {command} needs a wolbfem.Model, and {type(model).__name__} is a plain PDE")
        if command in ("optimize", "Problem") and not model.controls:
            raise InputError("model: it has no `controls`, so there is nothing to optimise. It can be simulated.")
    elif "release" in own_controls(model):
        raise InputError("model: it has the release already, so none of its `controls` can be called that")
    if command == "budget" and own_controls(model):
        raise InputError("model: budget needs a model whose only control is the release. Optimise with release.price.")
    return settings_for(scenario, command, own_parameters(model), own_controls(model), has_release(model))


def open_inputs(
    scenario: Scenario,
    model: PDE | None,
    comm: Comm,
    plan: Result | None = None,
    *,
    is_start: bool = False,
    is_fit: bool = False,
    linear_cost: bool = False,
) -> Inputs:
    """Open a scenario's files, check its model, and set up the problem on its meshes. Collective.

    `plan` is an earlier result to run. With `is_start`, it or `release.density` is only a start for the optimiser.
    """
    stage("Opening the inputs")
    plain, notes = with_plain_functions(scenario), Notes()
    earlier = earlier_plan(plain._settings, comm, plan)
    stated = (without_lattice(plain) if earlier and earlier.lacks_lattice and not is_start else plain)._settings
    source = open_source(comm, stated.domain, stated.limits)
    refuse(list(density_faults(stated, source.dimension)))
    if is_dimensional(stated):
        log.info("Quantities have units, so results, coordinates and plain numbers are in metres and days.")
    if has_release(model):
        notes.add(*implausible_numbers(stated, source.dimension))
    notes.add(*notes_on_parameters(model), *_notes_on_changed_model(scenario, None if is_start else earlier, model))

    crs, names = source.town and source.town.crs, own_controls(model)
    replayed = earlier_controls(stated, names, earlier, comm, crs, notes)
    if earlier and not (earlier.has_release and has_release(model)):
        if not replayed:
            raise InputError(f"{earlier.key}: holds none of this model's controls")
        earlier = None
    settings = stated
    if earlier and is_start:
        earlier, settings = as_start(earlier, stated)
    elif earlier:
        stated = settings = with_schedule_of(earlier, stated, notes)
    settings = with_stored_fields(settings, comm, crs, earlier)
    sections = {name: settings.control.get(canonical(name), ControlSection()) for name in names}

    logged, logged_dates = open_release_log(settings, source, comm, notes)
    uncertainty, middle_values = open_uncertainty(settings, model, source, comm, notes)
    sets = _parameter_sets(settings, model, middle_values)
    varying = {name for each in sets for name, value in each.values.items() if not isinstance(value, float)}
    varying |= {u.parameter for u in uncertainty.unknowns if u.patches} if uncertainty else set()
    uniform, is_seasonal = sets[0].values.keys() - varying, any(parameters.season for parameters in sets)
    supports = {name: section.on for name, section in sections.items() if section.on}
    each_neighbourhood = settings.objective.each_neighbourhood
    areas = len(source.town.names) if source.town and linear_cost and each_neighbourhood else 0
    with shared_failure(comm):
        system = system_of(settings.model.kind, model, source, uniform, linear_cost, is_seasonal, supports, areas)
        notes.add(*system.notes(settings.solver.degree))
    notes.add(*_notes_on_unused_unknowns(system, uncertainty))
    notes.add(*(f"The model does not use its control {name!r}." for name in names if name not in system.used))
    dates = settings.release.dates if has_release(model) else ()
    problem = ControlProblem(
        system,
        source,
        open_barriers(settings, source, comm, notes),
        sets,
        uncertainty,
        functools.partial(risk_measure, settings.uncertainty.risk),
        settings.objective.weight,
        _timing(settings, dates, logged_dates, sections),
        _release_limits(settings.release, dates, settings.time.horizon, open_sites(settings, source, comm, notes)),
        settings.release.density,
        logged,
        settings.release.log_radius,
        controls=tuple(_control_spec(name, section, replayed.get(name)) for name, section in sections.items()),
        people=settings.impact.people,
        each_neighbourhood=each_neighbourhood,
    )
    hierarchy = with_method(MeshHierarchy(problem, _numerics(settings), comm), settings.solver.scheme, notes, is_fit)
    return Inputs(stated, settings, model, hierarchy, input_files(stated, source), notes)


def system_of(
    kind: str,
    model: PDE | None,
    source: Source,
    uniform: Collection[str],
    linear_cost: bool,
    seasonal: bool,
    supports: Mapping[str, tuple[str, ...]] | None = None,
    areas: int = 0,
) -> System:
    if not (model is None or isinstance(model, Model)):
        return System(model, source.ufl_domain, uniform, supports)
    if model is None and source.user_mesh is None:
        dimension = source.space_dimension or source.dimension
        return ModelSystem.of_builtin(MODELS[kind], dimension, linear_cost, seasonal, areas)
    return ModelSystem(model or MODELS[kind], source.ufl_domain, uniform, supports, linear_cost, seasonal, areas)


def _parameter_sets(
    settings: Settings, model: PDE | None, middle_values: Mapping[str, FieldSpec]
) -> tuple[ParameterSet, ...]:
    seasons: dict[int, Modulation | None] = {}  # sets with one season get one function, and so share their solves

    def parameter_set(name: str, section: ModelSection, survival: float) -> ParameterSet:
        values: dict[str, Any] = own_values(section, own_parameters(model))
        if not has_release(model):
            return ParameterSet(name, values | dict(middle_values), 0.0, None, 1.0, None)
        values = {key: getattr(section, key) for key in _PARAMETER_KEYS} | values
        values |= {"initial_infected": section.initial_infected, "survival": survival, **middle_values}
        initial, survival = values.pop("initial_infected"), values.pop("survival")
        season = seasons.setdefault(id(section.season), season_function(section.season, settings.time.start))
        return ParameterSet(name, values, initial, section.capacity_smoothing, survival, season)

    sets = []
    for number, variant in enumerate(settings.ensemble, 1):
        given = given_in(variant)
        name, survival = given.pop("name", f"set {number}"), given.get("survival", settings.release.survival)
        sets.append(parameter_set(name, settings.model.model_copy(update=given), survival))
    return tuple(sets) or (parameter_set("", settings.model, settings.release.survival),)


def _control_spec(name: str, section: ControlSection, earlier: EarlierControl | None) -> ControlSpec:
    lower = -math.inf if section.lower is None else section.lower
    upper = math.inf if section.upper is None else section.upper
    budget = math.inf if section.budget is None else section.budget
    return ControlSpec(
        name, lower, upper, earlier or section.value, float(budget), section.varies == "time", section.on
    )


def _timing(
    settings: Settings,
    dates: tuple[float, ...],
    logged_dates: tuple[float, ...],
    controls: Mapping[str, ControlSection],
) -> Timing:
    release, since = settings.release, settings.objective.since
    since = None if since is None else float(since)
    timing = Timing(
        dates,
        float(release.duration),
        float(settings.time.horizon),
        since,
        logged_dates,
        pieces=tuple(section.piece_count for section in controls.values()),
    )
    if release.move_dates and (changing := [name for name, each in controls.items() if each.piece_count != 1]):
        raise InputError(
            f"release.move_dates: dates can move only beside controls that are the same at all times. Set "
            f'control.{changing[0]}.varies = "space" or pieces = 1, or keep the dates fixed.'
        )
    if release.move_dates and timing.dates[0] < timing.end_of_log:
        raise InputError(
            f"release.move_dates: dates that are to move must come after the log, which ends at {timing.end_of_log:g}"
        )
    return timing


def _release_limits(
    release: ReleaseSection, dates: tuple[float, ...], horizon: float, sites: Sites | None
) -> ReleaseLimits:
    budget = math.inf if release.budget is None else float(release.budget)
    date_caps = np.broadcast_to(np.array(release.budget_per_date or math.inf, dtype=float), len(dates))
    min_gap = release.min_gap or float(np.diff(release.dates).min(initial=horizon))
    return ReleaseLimits(
        budget,
        date_caps,
        release.max_density,
        release.forbidden,
        min_gap if release.move_dates else None,
        float(release.price or 0),
        sites,
        release.point_spacing,
        release.container or 1,
        (release.teams or 1) * (release.max_stops or math.inf),
    )


def _numerics(settings: Settings) -> Numerics:
    solver, limits = settings.solver, settings.limits
    return Numerics(
        mesh_size=settings.domain.mesh_size,
        step=settings.time.step,
        max_nodes=limits.nodes,
        max_steps=limits.steps,
        degree=solver.degree,
        diffusion_method=solver.diffusion,
        petsc_options=solver.petsc_options,
        memory_limit=solver.memory_limit,
        max_draws=settings.uncertainty.draws,
    )


def _notes_on_unused_unknowns(system: System, uncertainty: Uncertainty | None) -> list[str]:
    """Note the ranges that change nothing, or the odds would read as if the plan withstood them."""
    if not uncertainty:
        return []
    known = (*BUILT_IN_PARAMETERS, *own_parameters(system.pde))
    return [
        f"uncertainty.{unknown.name}: the model does not use this parameter, so the odds say nothing of it."
        for unknown in uncertainty.unknowns
        if unknown.name in known and unknown.name not in system.used
    ]


def _notes_on_changed_model(scenario: Scenario, plan: EarlierPlan | None, model: PDE | None) -> list[str]:
    """Note that a built-in model stands in for a user's own, of which a saved result holds only the name."""
    saved_with = {scenario._saved_model, plan and plan.model} - {None, *MODELS}
    if model or not saved_with:
        return []
    return [
        f"The saved run used the model {name}, but this one uses the built-in {scenario.model.kind} model. "
        "To run the same model again, pass it as `model`, or by --model."
        for name in saved_with
    ]
