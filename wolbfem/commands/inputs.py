"""Opening a scenario's inputs, and resolving its settings into the small objects that the other layers take."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.commands.earlier_results import EarlierPlan, as_start, earlier_plan, with_schedule_of, with_stored_fields
from wolbfem.commands.given_objects import with_plain_functions
from wolbfem.commands.input_files import input_files
from wolbfem.commands.places import open_barriers, open_release_log
from wolbfem.commands.priors import open_uncertainty
from wolbfem.core.control.risk import risk_measure
from wolbfem.core.pde.equation import Modulation
from wolbfem.core.pde.schedule import Timing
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
from wolbfem.scenario.schema import ModelSection, ReleaseSection, Settings
from wolbfem.scenario.season import season_function
from wolbfem.scenario.section import given_in
from wolbfem.scenario.validation import refuse
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes, log, stage
from wolbfem.support.parallel import Comm, shared_failure
from wolbfem.wolbachia.equations import MODELS
from wolbfem.wolbachia.model import BUILT_IN_PARAMETERS, Model, notes_on_parameters, own_parameters
from wolbfem.wolbachia.system import ModelSystem

_PARAMETER_KEYS = (
    *("diffusion", "capacity", "death_rate", "death_ratio"),
    *("fecundity_cost", "incompatibility", "fecundity", "transmission"),
)


@dataclass(frozen=True)
class Inputs:
    stated: Settings  # as the result records them
    settings: Settings  # with functions in place of references to saved results
    model: Model | None  # the user's own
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
        """Of the parameter sets, if the scenario has any."""
        return [parameters.name for parameters in self.problem.parameter_sets] if self.settings.ensemble else []


def checked_settings(scenario: Scenario, command: str, model: Model | None) -> Settings:
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model: expected an instance of wolbfem.Model, not {model!r}")
    return settings_for(scenario, command, own_parameters(model))


def open_inputs(
    scenario: Scenario,
    model: Model | None,
    comm: Comm,
    plan: Result | None = None,
    *,
    is_start: bool = False,
    is_fit: bool = False,
    linear_cost: bool = False,
) -> Inputs:
    """`plan` is the release to run. With `is_start`, it or `release.density` is only a start for the optimiser."""
    stage("Opening the inputs")
    plain, notes = with_plain_functions(scenario), Notes()
    earlier = earlier_plan(plain._settings, comm, plan)
    stated = (without_lattice(plain) if earlier and earlier.lacks_lattice and not is_start else plain)._settings
    source = open_source(comm, stated.domain, stated.limits)
    refuse(list(density_faults(stated, source.dimension)))
    if is_dimensional(stated):
        log.info("Quantities have units, so results, coordinates and plain numbers are in metres and days.")
    notes.add(*implausible_numbers(stated, source.dimension), *notes_on_parameters(model))

    notes.add(*_notes_on_changed_model(scenario, None if is_start else earlier, model))
    settings = stated
    if earlier and is_start:
        earlier, settings = as_start(earlier, stated)
    elif earlier:
        stated = settings = with_schedule_of(earlier, stated, notes)
    settings = with_stored_fields(settings, comm, source.town and source.town.crs, earlier)

    logged, logged_dates = open_release_log(settings, source, comm, notes)
    uncertainty, middle_values = open_uncertainty(settings, model, source, comm, notes)
    sets = _parameter_sets(settings, model, middle_values)
    varying = {name for each in sets for name, value in each.values.items() if not isinstance(value, float)}
    varying |= {u.parameter for u in uncertainty.unknowns if u.patches} if uncertainty else set()
    uniform, is_seasonal = sets[0].values.keys() - varying, any(parameters.season for parameters in sets)
    with shared_failure(comm):
        system = system_of(settings.model.kind, model, source, uniform, linear_cost, is_seasonal)
        notes.add(*system.notes(settings.solver.degree))
    notes.add(*_notes_on_unused_unknowns(system, uncertainty))
    problem = ControlProblem(
        system,
        source,
        open_barriers(settings, source, comm, notes),
        sets,
        uncertainty,
        functools.partial(risk_measure, settings.uncertainty.risk),
        settings.objective.weight,
        _timing(settings, logged_dates),
        _release_limits(settings.release, settings.time.horizon),
        settings.release.density,
        logged,
        settings.release.log_radius,
    )
    hierarchy = with_method(MeshHierarchy(problem, _numerics(settings), comm), settings.solver.scheme, notes, is_fit)
    return Inputs(stated, settings, model, hierarchy, input_files(stated, source), notes)


def system_of(
    kind: str, model: Model | None, source: Source, uniform: Collection[str], linear_cost: bool, seasonal: bool
) -> ModelSystem:
    if model is None and source.user_mesh is None:
        return ModelSystem.of_builtin(MODELS[kind], source.space_dimension or source.dimension, linear_cost, seasonal)
    return ModelSystem(model or MODELS[kind], source.ufl_domain, uniform, None, linear_cost, seasonal)


def _parameter_sets(
    settings: Settings, model: Model | None, middle_values: Mapping[str, FieldSpec]
) -> tuple[ParameterSet, ...]:
    seasons: dict[int, Modulation | None] = {}  # sets with one season get one function, and so share their solves

    def parameter_set(name: str, section: ModelSection, survival: float) -> ParameterSet:
        values: dict[str, Any] = {key: getattr(section, key) for key in _PARAMETER_KEYS} | own_values(
            section, own_parameters(model)
        )
        values |= {"initial_infected": section.initial_infected, "survival": survival, **middle_values}
        initial, survival = values.pop("initial_infected"), values.pop("survival")
        season = seasons.setdefault(id(section.season), season_function(section.season, settings.time.start))
        return ParameterSet(name, values, initial, section.capacity_smoothing, survival, season)

    sets = []
    for number, variant in enumerate(settings.ensemble, 1):
        given = given_in(variant)
        name, survival = given.pop("name", f"set {number}"), given.pop("survival", settings.release.survival)
        sets.append(parameter_set(name, settings.model.model_copy(update=given), survival))
    return tuple(sets) or (parameter_set("", settings.model, settings.release.survival),)


def _timing(settings: Settings, logged_dates: tuple[float, ...]) -> Timing:
    release, since = settings.release, settings.objective.since
    since = None if since is None else float(since)
    timing = Timing(release.dates, float(release.duration), float(settings.time.horizon), since, logged_dates)
    if release.move_dates and timing.dates[0] < timing.end_of_log:
        raise InputError(
            f"release.move_dates: dates that are to move must come after the log, which ends at {timing.end_of_log:g}"
        )
    return timing


def _release_limits(release: ReleaseSection, horizon: float) -> ReleaseLimits:
    budget = math.inf if release.budget is None else float(release.budget)
    date_caps = np.broadcast_to(np.array(release.budget_per_date or math.inf, dtype=float), len(release.dates))
    min_gap = release.min_gap or float(np.diff(release.dates).min(initial=horizon))
    return ReleaseLimits(
        budget, date_caps, release.max_density, release.forbidden, min_gap if release.move_dates else None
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


def _notes_on_unused_unknowns(system: ModelSystem, uncertainty: Uncertainty | None) -> list[str]:
    """Otherwise the odds would read as if the plan withstood the whole range."""
    if not uncertainty:
        return []
    known = (*BUILT_IN_PARAMETERS, *own_parameters(system.model))
    return [
        f"uncertainty.{unknown.name}: the model does not use this parameter, so the odds say nothing of it."
        for unknown in uncertainty.unknowns
        if unknown.name in known and unknown.name not in system.used
    ]


def _notes_on_changed_model(scenario: Scenario, plan: EarlierPlan | None, model: Model | None) -> list[str]:
    """A saved result holds its model's name, but cannot hold its code."""
    saved_with = {scenario._saved_model, plan and plan.model} - {None, *MODELS}
    if model or not saved_with:
        return []
    return [
        f"The saved run used the model {name}, but this one uses the built-in {scenario.model.kind} model. "
        "To run the same model again, pass it as `model`, or by --model."
        for name in saved_with
    ]
