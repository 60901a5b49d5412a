"""Notes on where a scenario strains its model."""

import math

import numpy as np

from wolbfem.commands.inputs import Inputs
from wolbfem.core.pde.equation import Run
from wolbfem.problem.kinetics import mean_kinetics
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.mesh_sizes import typical_cell_size
from wolbfem.scenario.scenario import is_dimensional
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest
from wolbfem.wolbachia.equations import Reduced, TwoCompartment

_SMALL_PATCH = 0.5  # in front lengths; the drift that a patchy capacity causes grows as the patches shrink
_SEASON_SAMPLES = 2000  # over the horizon: daily, or nearly, for any campaign


def model_notes(inputs: Inputs, fields: MeshFields, plan: Array) -> list[str]:
    system, timing, notes = inputs.problem.system, inputs.problem.timing, []
    if isinstance(system.pde, TwoCompartment):
        if not timing.duration and (fields.logged or largest(fields.comm, plan) > 0):
            notes.append(
                "An instant release in the two-compartment model does not tend to the reduced model as fecundity "
                "grows. To compare the two, give release.duration."
            )
        if any(np.ndim(run.values["capacity"]) for run in fields.sets):
            notes.append(
                "The two-compartment J counts mosquitoes, so it weighs each place by the square of its capacity. "
                "The mean infected share does not, and may rank plans differently."
            )
    sections = (inputs.settings.model, *inputs.settings.ensemble, inputs.settings.uncertainty)
    if isinstance(system.pde, Reduced) and any("fecundity" in section.model_fields_set for section in sections):
        notes.append("model.fecundity has no effect on the reduced model, which is the limit as it grows.")
    notes += _notes_on_patches(inputs, fields)
    for run in fields.sets:
        if isinstance(system.pde, Reduced):
            notes += _notes_on_season(run, timing.horizon)
        if (kinetics := mean_kinetics(system, run, fields.nodes)) and kinetics[0].theta is None:
            notes.append(_not_bistable(run, is_built_in=inputs.model is None))
    return notes


def _notes_on_patches(inputs: Inputs, fields: MeshFields) -> list[str]:
    """Note patches smaller than a front or a cell, which do not just add doubt but shift every draw's outcome."""
    unknowns = inputs.problem.uncertainty.unknowns if inputs.problem.uncertainty else ()
    lengths = {unknown.parameter: unknown.patches.length for unknown in unknowns if unknown.patches}
    if not lengths:
        return []
    front, cell = fields.sets[0].front_length, typical_cell_size(fields.domain)
    unit, notes = " m" if is_dimensional(inputs.settings) else "", []
    for name, length in lengths.items():
        patches = f"uncertainty.{name}.length: patches of {length:.3g}{unit}"
        if math.isfinite(front) and length < _SMALL_PATCH * front:
            notes.append(
                f"{patches} are much smaller than the front's length, {front:.3g}{unit}. Such patches need not average "
                "out: they can shift all the draws one way, and in the capacity they can raise the odds severalfold. "
                "Compare with the outcome at the middle values, and set a length of at least the front's."
            )
        elif length < cell:
            notes.append(
                f"{patches} are smaller than the mesh's cells, {cell:.3g}{unit}, so the odds depend on the mesh. Set a "
                "larger length, or use a finer mesh."
            )
    return notes


def _not_bistable(run: Run, is_built_in: bool) -> str:
    if not is_built_in:
        return "This model's f is not bistable: it has no single threshold in (0, 1)."
    values = run.values
    spreads_when_rare = values["transmission"] * (1 - values["fecundity_cost"]) >= values["death_ratio"]
    effect = "any release spreads" if spreads_when_rare else "no release lasts"
    return f"These parameters are not bistable: there is no threshold in (0, 1), and {effect}."


def _notes_on_season(run: Run, horizon: float) -> list[str]:
    """Note a capacity that falls faster than mosquitoes die, which the reduced model cannot follow."""
    if run.modulation is None:
        return []
    times = np.linspace(0, horizon, _SEASON_SAMPLES)
    falls = -np.diff(np.log(run.modulation(times))) / np.diff(times)
    death_rate = run.values["death_rate"] * min(1.0, run.values["death_ratio"])
    if falls.max() <= death_rate:
        return []
    return [
        f"model.season: near time {times[falls.argmax()]:.4g} the capacity falls at the rate {falls.max():.3g}, faster "
        f"than mosquitoes die ({death_rate:.3g}). The reduced model does not hold there; smooth the season, or "
        'compare with model.kind = "two-compartment".'
    ]
