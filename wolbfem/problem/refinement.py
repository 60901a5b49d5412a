"""Refining the mesh and the time step until Richardson's estimates of their errors are small enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from wolbfem.core.mesh.cells import node_estimate
from wolbfem.problem.hierarchy import MeshHierarchy, Resolution

_MOST_REFINEMENTS = 3  # each can cut the error to a sixteenth, so more would not be converging
_WORTH_REFINING = 0.9  # a factor nearer 1 than this gains too little
_MARGIN = 1.2  # on the estimate, so that one refinement is mostly enough
_MOST_HALF_OCTAVES = 4  # in one refinement: an estimate that asks for more is not yet to be trusted


@dataclass(frozen=True)
class Errors:
    """The errors that the mesh and the step cause in some result. Both are of second order."""

    mesh: float | None  # None if it was not estimated
    step: float


def coarsening_for(hierarchy: MeshHierarchy, nodes: float) -> float:
    """Give the factor on the mesh size that makes about so many nodes, or half the user's limit if that is less."""
    source, nodes = hierarchy.problem.source, min(nodes, hierarchy.numerics.max_nodes / 2)
    usual = node_estimate(source.measure, source.dimension, hierarchy.mesh_size)
    return float((usual / nodes) ** (1 / source.dimension))


def refine(
    hierarchy: MeshHierarchy,
    resolution: Resolution,
    errors_at: Callable[[Resolution], Errors | None],
    allowed: float,
    finest: Resolution,
) -> tuple[Resolution, Errors | None]:
    """Refine until each error is `allowed`, and give the last resolution with its errors.

    Nothing gets finer than `finest`, and a step that the user gave stays. `errors_at` gives None to stop at once.
    """
    for refinements in range(_MOST_REFINEMENTS + 1):
        if not (errors := errors_at(resolution)) or refinements == _MOST_REFINEMENTS:
            break
        mesh = max(_factor((errors.mesh or 0.0) / allowed), finest.mesh / resolution.mesh)
        step = 1.0 if hierarchy.numerics.step else max(_factor(errors.step / allowed), finest.step / resolution.step)
        if min(mesh, step) > _WORTH_REFINING:
            break
        mesh = mesh if mesh <= _WORTH_REFINING else 1.0
        resolution = replace(resolution, mesh=resolution.mesh * mesh, step=resolution.step * step)
    return resolution, errors


def _factor(excess: float) -> float:
    """Give the factor on a size that divides its error by `excess`: in half octaves, so that rounding cannot decide."""
    if not excess > 1:
        return 1.0
    return float(2 ** -(min(math.ceil(math.log2(_MARGIN * excess)), _MOST_HALF_OCTAVES) / 2))
