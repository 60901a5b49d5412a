"""From a scenario's [uncertainty] to the distribution that draws are taken from: its ranges, or a fit's posterior."""

from pathlib import Path

import numpy as np

from wolbfem.commands.fit_conditions import conditions_of, notes_on_changes
from wolbfem.core.inference.prior import PATCHES, Unknown
from wolbfem.core.mesh.patchy import GaussianField
from wolbfem.core.pde.pde import PDE
from wolbfem.problem.source import Source
from wolbfem.problem.uncertainty import Uncertainty, unknown_of
from wolbfem.results.posterior import StoredPosterior, StoredUnknown, read_posterior
from wolbfem.results.stored import read_summary
from wolbfem.scenario.fields import FieldSpec
from wolbfem.scenario.schema import Settings, UncertaintySection
from wolbfem.scenario.section import canonical, given_in
from wolbfem.scenario.uncertainty import Factor, range_of_whole
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import Comm, from_root, largest, least
from wolbfem.wolbachia.model import has_release, own_parameters

_OUTLINE_CELLS = 30  # across the mesh that only finds the domain's bounding box


def open_uncertainty(
    settings: Settings, model: PDE | None, source: Source, comm: Comm, notes: Notes
) -> tuple[Uncertainty | None, dict[str, FieldSpec]]:
    """Give the distribution, and the middle values that take the place of those under [model]."""
    if folder := settings.uncertainty.fit:
        uncertainty = _fitted(from_root(comm, lambda: _read_fit(folder)), settings, model, source, notes)
    elif settings.uncertainty.ranges:
        uncertainty = _stated(settings, model, source, comm)
    else:
        return None, {}
    middle, given = uncertainty.numbers(uncertainty.middle), given_in(settings.model)
    middle_values: dict[str, FieldSpec] = {name: middle[name] for name in _replaced(uncertainty)}
    for name in middle_values:
        if not isinstance(given.get(canonical(name), 0.0), float):
            notes.add(
                f"uncertainty.{'fit' if folder else name} takes the place of the field model.{name}, with one value "
                f"everywhere. To keep the field's shape, give {name} = {{ factor = ... }} as its range instead."
            )
    if "initial_infected" in middle_values and has_release(model):
        middle_values["initial_infected"] = min(middle["initial_infected"], 1.0)
    return uncertainty, middle_values


def as_stored(
    uncertainty: Uncertainty, settings: Settings, model: PDE | None, source: Source, warnings: list[str]
) -> StoredPosterior:
    """Give the stored form of an uncertainty that has a posterior."""
    assert uncertainty.posterior is not None and uncertainty.fitted_front_length
    unknowns = tuple(
        StoredUnknown(u.name, u.scale, u.mean, u.deviation, u.is_factor, _length(u), u.size)
        for u in uncertainty.unknowns
    )
    box = next((u.patches.box for u in uncertainty.unknowns if u.patches), np.zeros((2, 3)))
    conditions = conditions_of(settings, model, source, _replaced(uncertainty))
    return StoredPosterior(
        unknowns, uncertainty.posterior, box, uncertainty.fitted_front_length, conditions, (*warnings,)
    )


def _length(unknown: Unknown) -> float | None:
    return unknown.patches.length if unknown.patches else None


def _replaced(uncertainty: Uncertainty) -> list[str]:
    return [unknown.name for unknown in uncertainty.unknowns if not unknown.is_factor]


def _stated(settings: Settings, model: PDE | None, source: Source, comm: Comm) -> Uncertainty:
    section, spelling = settings.uncertainty, {canonical(name): name for name in own_parameters(model)}
    has_patches = any(isinstance(stated, Factor) and stated.length for stated in section.ranges.values())
    low, high = _bounding_box(source, settings.domain.mesh_size, comm) if has_patches else np.zeros((2, 3))
    numbers, fields = [], []
    for key, stated in section.ranges.items():
        name = spelling.get(key, key)
        if whole := range_of_whole(stated):
            numbers.append(unknown_of(name, whole, is_plain=not has_release(model)))
        if isinstance(stated, Factor) and stated.length:
            patches = GaussianField(low, high, stated.length, f"uncertainty.{key}.length")
            fields.append(Unknown.factor(name + PATCHES if whole else name, stated.factor, patches))
    return Uncertainty((*numbers, *fields), settings.optimizer.seed, risk=section.risk)


def _read_fit(folder: Path) -> StoredPosterior:
    try:
        if (command := read_summary(folder)["command"]) != "fit":
            raise InputError(f"{folder} holds a result of {command}; name the output folder of wolbfem fit")
        return read_posterior(folder)
    except InputError as error:
        raise InputError(f"uncertainty.fit: {error}") from None


def _fitted(
    stored: StoredPosterior, settings: Settings, model: PDE | None, source: Source, notes: Notes
) -> Uncertainty:
    unknowns, known = [], {*UncertaintySection.model_fields, *own_parameters(model)}
    for u in stored.unknowns:
        if u.name.removesuffix(PATCHES) not in known:
            raise InputError(
                f"uncertainty.fit: it holds the parameter {u.name}, which this model does not have. Pass the model "
                "that was fitted, as `model` or by --model."
            )
        patches = (
            GaussianField(stored.box[0], stored.box[1], u.patch_length, "uncertainty.fit") if u.patch_length else None
        )
        unknowns.append(Unknown(u.name, u.scale, u.mean, u.deviation, u.is_factor, patches))
        if unknowns[-1].size != u.size:
            raise InputError("uncertainty.fit: its posterior is damaged; run the fit again")
    seed, risk = settings.optimizer.seed, settings.uncertainty.risk
    uncertainty = Uncertainty(tuple(unknowns), seed, stored.draws, risk, stored.front_length)
    notes.add(*notes_on_changes(stored.conditions, conditions_of(settings, model, source, _replaced(uncertainty))))
    notes.add(*(f"uncertainty.fit: that fit came with a warning. {text}" for text in stored.warnings))
    return uncertainty


def _bounding_box(source: Source, mesh_size: float | None, comm: Comm) -> tuple[Array, Array]:
    size = mesh_size if source.town and mesh_size else source.measure ** (1 / source.dimension) / _OUTLINE_CELLS
    x = source.domain(comm, size, 1.0, Notes(quiet=True)).x
    return np.array([least(comm, axis) for axis in x]), np.array([largest(comm, axis) for axis in x])
