"""How accurate J is: Richardson's estimates of its error, and the refinement that they call for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wolbfem.problem.convection import convection_notes
from wolbfem.problem.discretization import ControlsOn, Discretization, PlanOn
from wolbfem.problem.hierarchy import MeshHierarchy, Peak, Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.mesh_sizes import typical_cell_size
from wolbfem.problem.method import splitting_stalls
from wolbfem.problem.refinement import Errors, coarsening_for, refine
from wolbfem.support.arrays import Array
from wolbfem.support.log import Notes, log, progress
from wolbfem.support.parallel import reduced

_ACCURACY = 0.0015  # the error in J allowed to the default mesh, and to the default step
_DRAWS = 8  # under uncertainty, the error is that of the mean over so many, which are solved side by side
_NOTED_ERROR = 0.005  # of the two together: over this the user is told
_MOST_REFINED_NODES = {1: 100_000, 2: 300_000, 3: 600_000}  # past these a run no longer takes minutes
# A plain PDE's J may tend to 0, so that no mesh gives its digits; and its controls may have a field for each step.
_MOST_PLAIN_NODES = {1: 2000, 2: 10_000, 3: 15_000}
SHORTEST_PLAIN_STEP = 1 / 8  # of the default step
_NORM_FRAMES = 5  # over which an output's size is taken, since it may have died away at the horizon
_ALL_INFECTED = 1e-5  # of J without infection: below it, the digits of J no longer matter


def densest(plan_on: PlanOn) -> Peak:
    return lambda fields: np.asarray(plan_on(fields).max(axis=0, initial=0.0))


def estimate_errors(
    hierarchy: MeshHierarchy,
    resolution: Resolution,
    plan_on: PlanOn,
    peak: Peak,
    with_mesh: bool,
    controls_on: ControlsOn | None = None,
) -> Errors:
    """Estimate the errors by doubling the step and then the mesh size. At second order each is a third of the change.

    With controls the step is halved instead, since a step cannot be longer than a control's pieces.
    Where the split scheme is not yet of second order, its error is its distance from the weak scheme.
    """

    def value(at: Resolution, solver: MeshHierarchy = hierarchy) -> _Measures:
        discretization = solver.discretization(at, peak)
        return _measures(discretization, discretization.whole_plan(plan_on(discretization.fields), controls_on))

    fine, longer = value(resolution), resolution
    if hierarchy.problem.controls:
        schedule = hierarchy.discretization(resolution, peak).schedule()
        factor = max(step.length for step in schedule.steps) / schedule.time_steps.step / 2
        with_longer_steps, other, share = fine, value(replace(resolution, step=factor * resolution.step)), 4 / 3
    else:
        longer = replace(resolution, step=2 * resolution.step)
        other, share = (with_longer_steps := value(longer)), 1 / 3

    def distance(one: _Measures, other: _Measures) -> float:
        return float(np.max(np.abs(one.values - other.values) / np.where(fine.sizes > 0, fine.sizes, 1.0)))

    step_error = share * distance(other, fine)
    if hierarchy.numerics.scheme == "split" and splitting_stalls(hierarchy, resolution.step):
        step_error = max(step_error, distance(value(resolution, hierarchy.with_scheme("weak")), fine))
    if not with_mesh:
        return Errors(None, step_error)
    with_larger_cells = value(replace(longer, mesh=2 * resolution.mesh))
    return Errors(distance(with_larger_cells, with_longer_steps) / 3, step_error)


class _Measures(NamedTuple):
    """The numbers whose errors count, and the size that each error is relative to."""

    values: Array
    sizes: Array


def _measures(discretization: Discretization, plan: Array) -> _Measures:
    """Give J. Where there are constraints or no costs, J need not feel the states, so also give each output's norm."""
    system, fields = discretization.system, discretization.fields
    if system.integrals and not system.constraints:
        value = discretization.objective().quantities(plan)[:, :1].mean(axis=0)
        return _Measures(value, np.abs(value) + _ALL_INFECTED * fields.wild_cost)
    schedule = discretization.schedule()
    frames = sorted({schedule.frame_after(time) for time in np.linspace(0, schedule.timing.horizon, _NORM_FRAMES)})
    run = discretization.objective().simulate([plan], frames, lambda outputs: outputs**2 @ fields.nodes.mass)
    norms, cost = np.sqrt(reduced(fields.comm, run.observed[0].mean(axis=0))), run.objectives.mean()
    return _Measures(np.append(norms[-1], cost), np.append(norms.max(axis=0), abs(cost)))


def accurate_resolution(
    hierarchy: MeshHierarchy,
    plan_on: PlanOn,
    peak: Peak,
    notes: Notes,
    controls_on: ControlsOn | None = None,
    step: float = 1.0,
) -> Resolution:
    """Refine whichever of the mesh and the step was left to its default, until this plan's J is accurate.

    `step` is the factor on the default step to begin with.
    """
    numerics, source = hierarchy.numerics, hierarchy.problem.source
    resolution = Resolution(step=step, draws=hierarchy.draw_count(_DRAWS))
    is_mesh_free = not (numerics.mesh_size or source.is_fixed or source.town)
    if numerics.step and not is_mesh_free:
        return resolution
    is_plain = not hierarchy.problem.has_release
    most_nodes = (_MOST_PLAIN_NODES if is_plain else _MOST_REFINED_NODES)[source.dimension]
    finest = Resolution(coarsening_for(hierarchy, most_nodes), SHORTEST_PLAIN_STEP if is_plain else 0.0)
    estimates: list[float] = []

    def errors_at(trial: Resolution) -> Errors:
        errors = estimate_errors(hierarchy, trial, plan_on, peak, is_mesh_free, controls_on)
        estimates.append((errors.mesh or 0.0) + (0.0 if numerics.step else errors.step))
        progress(len(estimates) - 1, None, f"estimated error in J: {estimates[-1]:.2%}")
        return errors

    resolution, _ = refine(hierarchy, resolution, errors_at, _ACCURACY, finest)
    if estimates[-1] > _NOTED_ERROR:
        notes.add(f"J may be off by {estimates[-1]:.1%}. For more, set domain.mesh_size or time.step, and run verify.")
    return resolution


def mesh_notes(fields: MeshFields, is_fixed: bool) -> list[str]:
    """Say what was repaired or assumed on this mesh, and whether it is too coarse."""
    cell_size, length = typical_cell_size(fields.domain), min(run.front_length for run in fields.sets)
    if cell_size <= length:
        return list(fields.notes)
    cure = "Refine the mesh, or check domain.scale" if is_fixed else "Lower domain.mesh_size"
    return [
        *fields.notes,
        f"The mesh is too coarse for the front: cells are about {cell_size:.3g} across, and the front's length "
        f"is {length:.3g}. Fronts may move at the wrong speed, or stall. {cure}.",
    ]


def settle_on(hierarchy: MeshHierarchy, discretization: Discretization, notes: Notes) -> None:
    """Make this the run's own resolution: its notes reach the user, and the other meshes are freed."""
    fields, source = discretization.fields, hierarchy.problem.source
    hierarchy.keep_only(fields)
    notes.add(*mesh_notes(fields, source.is_fixed))
    rate, step = max(run.scales.rate for run in fields.sets), discretization.time_steps.step
    if step * rate > 1 and hierarchy.problem.has_release:
        notes.add(f"time.step is long beside the reaction's time scale of {1 / rate:.3g}; J may be inaccurate.")
    notes.add(*convection_notes(discretization, hierarchy.numerics.degree))
    nodes = fields.nodes
    log.info(
        "%d-dimensional mesh of %s nodes; time step %.3g; %d rank(s)",
        nodes.dimension,
        f"{nodes.size:,}",
        step,
        nodes.comm.size,
    )
