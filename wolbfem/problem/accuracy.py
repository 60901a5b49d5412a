"""How accurate J is: Richardson's estimates of its error, and the refinement that they call for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.mesh.cells import node_estimate
from wolbfem.problem.convection import convection_notes
from wolbfem.problem.discretization import Discretization, PlanOn
from wolbfem.problem.hierarchy import MeshHierarchy, Peak, Resolution
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.mesh_sizes import typical_cell_size
from wolbfem.problem.method import splitting_stalls
from wolbfem.support.log import Notes, log, progress

_ACCURACY = 0.0015  # the error in J allowed to the default mesh, and to the default step
_DRAWS = 8  # under uncertainty, the error is that of the mean over so many, which are solved side by side
_NOTED_ERROR = 0.005  # of the two together: over this the user is told
_MOST_REFINEMENTS = 3  # each can cut the error to a sixteenth, so more would not be converging
_MOST_REFINED_NODES = {1: 100_000, 2: 300_000, 3: 600_000}  # past these a run no longer takes minutes
_WORTH_REFINING = 0.9  # a factor nearer 1 than this gains too little
_MARGIN = 1.2  # on the estimate, so that one refinement is mostly enough
_MOST_HALF_OCTAVES = 4  # in one refinement: an estimate that asks for more is not yet to be trusted
_ALL_INFECTED = 1e-5  # of J without infection: below it, the digits of J no longer matter


@dataclass(frozen=True)
class Errors:
    """Relative errors in J."""

    mesh: float | None  # None if it was not estimated
    step: float


def densest(plan_on: PlanOn) -> Peak:
    return lambda fields: np.asarray(plan_on(fields).max(axis=0))


def estimate_errors(
    hierarchy: MeshHierarchy, resolution: Resolution, plan_on: PlanOn, peak: Peak, with_mesh: bool
) -> Errors:
    """By doubling the step, and then the mesh size. At second order, a third of the change is the error.

    Where the split scheme is not yet of second order, its error is its distance from the weak scheme.
    """

    def value(at: Resolution, solver: MeshHierarchy = hierarchy) -> float:
        discretization = solver.discretization(at, peak)
        return float(discretization.objective().quantities(plan_on(discretization.fields))[:, 0].mean())

    longer = replace(resolution, step=2 * resolution.step)
    fine, with_longer_steps = value(resolution), value(longer)
    size_of_j = abs(fine) + _ALL_INFECTED * hierarchy.fields(resolution.mesh).wild_cost
    divisor = 3 * size_of_j or 1.0
    step_error = abs(with_longer_steps - fine) / divisor
    if hierarchy.numerics.scheme == "split" and splitting_stalls(hierarchy, resolution.step):
        step_error = max(step_error, 3 * abs(value(resolution, hierarchy.with_scheme("weak")) - fine) / divisor)
    if not with_mesh:
        return Errors(None, step_error)
    with_larger_cells = value(replace(longer, mesh=2 * resolution.mesh))
    return Errors(abs(with_larger_cells - with_longer_steps) / divisor, step_error)


def accurate_resolution(hierarchy: MeshHierarchy, plan_on: PlanOn, peak: Peak, notes: Notes) -> Resolution:
    """Refines whichever of the mesh and the step was left to its default, until this plan's J is accurate."""
    numerics, source = hierarchy.numerics, hierarchy.problem.source
    resolution = Resolution(draws=hierarchy.draw_count(_DRAWS))
    is_mesh_free = not (numerics.mesh_size or source.is_fixed or source.town)
    if numerics.step and not is_mesh_free:
        return resolution
    most_nodes = min(_MOST_REFINED_NODES[source.dimension], numerics.max_nodes / 2)
    for refinements in range(_MOST_REFINEMENTS + 1):
        errors = estimate_errors(hierarchy, resolution, plan_on, peak, is_mesh_free)
        mesh_error = errors.mesh or 0.0
        step_error = 0.0 if numerics.step else errors.step
        progress(refinements, None, f"estimated error in J: {mesh_error + step_error:.2%}")
        nodes = node_estimate(source.measure, source.dimension, hierarchy.mesh_size * resolution.mesh)
        finest = min(1.0, (nodes / most_nodes) ** (1 / source.dimension))
        mesh, step = max(_refinement(mesh_error), finest), _refinement(step_error)
        if refinements == _MOST_REFINEMENTS or min(mesh, step) > _WORTH_REFINING:
            break
        mesh = mesh if mesh <= _WORTH_REFINING else 1.0
        resolution = replace(resolution, mesh=resolution.mesh * mesh, step=resolution.step * step)
    if (error := mesh_error + step_error) > _NOTED_ERROR:
        notes.add(f"J may be off by {error:.1%}. For more, set domain.mesh_size or time.step, and run verify.")
    return resolution


def _refinement(error: float) -> float:
    """The factor on a size that brings its error within the accuracy. In half octaves, so that rounding does not
    decide it.
    """
    if error <= _ACCURACY:
        return 1.0
    half_octaves = math.ceil(math.log2(_MARGIN * error / _ACCURACY))
    return float(2 ** -(min(half_octaves, _MOST_HALF_OCTAVES) / 2))


def mesh_notes(fields: MeshFields, is_fixed: bool) -> list[str]:
    """What was repaired or assumed on this mesh, and whether it is too coarse."""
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
    """Makes this the run's own resolution: its notes reach the user, and the other meshes are freed."""
    fields, source = discretization.fields, hierarchy.problem.source
    hierarchy.keep_only(fields)
    notes.add(*mesh_notes(fields, source.is_fixed))
    rate, step = max(run.scales.rate for run in fields.sets), discretization.time_steps.step
    if step * rate > 1:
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
