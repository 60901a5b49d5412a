"""The default mesh sizes, which follow from the length of the front."""

from collections.abc import Callable

import numpy as np

from wolbfem.core.inference.prior import SIZING_STREAM
from wolbfem.core.mesh.domain import Domain
from wolbfem.problem.coefficients import scales_over
from wolbfem.problem.definition import ControlProblem, ParameterSet
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.support.parallel import SELF
from wolbfem.wolbachia.scales import front_length
from wolbfem.wolbachia.system import ModelSystem

# By dimension, in front lengths: sizes that give J to about 0.15%, and that still rank plans rightly in the search.
_MESH_SIZES = {1: (1 / 12, 1 / 3), 2: (1 / 4, 0.6), 3: (1 / 2.5, 1.0)}
_TOWN_MESH_SIZES = (0.6, 1.15)  # a town is hundreds of front lengths across
_LEAST_CELLS = {1: (40, 20), 2: (16, 12), 3: (10, 7)}  # across a small domain, for the same two purposes
_PILOT_NODES = 3000  # enough to see the extremes of a field
_SIZING_DRAWS = 32  # enough for a rough quantile
_NARROW_FRONTS = 0.2  # the mesh serves all draws but this share, whose fronts are the narrowest
_NARROWING_IN_SEARCH = 0.8  # it only ranks plans, and bears fronts this much narrower in those draws
_SIMPLEX_MEASURES = {1: 1.0, 2: 1 / 2.3, 3: 1 / 8.5}  # of a regular simplex with unit edges


def choose_mesh_sizes(
    problem: ControlProblem, given: float | None, pilot: Callable[[float], MeshFields]
) -> tuple[float, float]:
    """Choose the mesh sizes of the result and of the search. `pilot` gives the fields on a mesh, if they are needed."""
    source = problem.source
    width = source.measure ** (1 / source.dimension)
    if not problem.has_release:  # with no front to go by, Richardson's estimate refines these
        fine, coarse = (width / cells for cells in _LEAST_CELLS[source.dimension])
        return float(given or fine), coarse
    if all(_is_uniform(problem, parameters) for parameters in problem.parameter_sets):
        length = min(_uniform_front_length(problem, parameters, {}) for parameters in problem.parameter_sets)
    else:
        pilot_size = width / _PILOT_NODES ** (1 / source.dimension)
        length = min(run.front_length for run in pilot(pilot_size).sets)
    narrowing = _narrowing_by_draws(problem)
    lengths = (length * narrowing, length * min(1.0, narrowing / _NARROWING_IN_SEARCH))
    sizes = _TOWN_MESH_SIZES if source.town else _MESH_SIZES[source.dimension]
    fine, coarse = (
        min(size * front, width / cells)
        for size, front, cells in zip(sizes, lengths, _LEAST_CELLS[source.dimension], strict=True)
    )
    return float(given or fine), coarse


def typical_cell_size(domain: Domain) -> float:
    """Give the edge length of the cell that a random point lies in."""
    measures = domain.vertex_masses.sum(axis=1)
    is_simplex = domain.vertex_masses.shape[1] == domain.dimension + 1
    typical = domain.comm.allreduce(measures @ measures) / domain.measure
    return float((typical / (_SIMPLEX_MEASURES[domain.dimension] if is_simplex else 1.0)) ** (1 / domain.dimension))


def _is_uniform(problem: ControlProblem, parameters: ParameterSet) -> bool:
    """Tell whether the front's length is the same everywhere. The capacity counts only if the reaction holds it."""
    in_reaction = {"diffusion", *problem.system.program("reaction").symbols}
    fields = {name for name, value in parameters.values.items() if not isinstance(value, float)}
    return not in_reaction & {*fields, "x", "y", "z"}


def _uniform_front_length(problem: ControlProblem, parameters: ParameterSet, changes: dict[str, float]) -> float:
    assert isinstance(problem.system, ModelSystem)
    values = {name: value if isinstance(value, float) else 1.0 for name, value in parameters.values.items()}
    values |= {"capacity_curvature": 0.0, "x": 0.0, "y": 0.0, "z": 0.0, **changes}
    rate = scales_over(SELF, problem.system, values, parameters.season, problem.timing.horizon).rate
    return front_length(problem.system, values["diffusion"], rate, problem.timing.horizon)


def _narrowing_by_draws(problem: ControlProblem) -> float:
    """Give the front's length in the draws that matter, as a share of that at the middle values."""
    uncertainty, parameters = problem.uncertainty, problem.parameter_sets[0]
    if uncertainty is None:
        return 1.0
    middle = uncertainty.numbers(uncertainty.middle)
    is_factor = {unknown.name: unknown.is_factor for unknown in uncertainty.unknowns}

    def length(numbers: dict[str, float]) -> float:
        changes = {}
        for name in numbers.keys() & parameters.values.keys():
            value = parameters.values[name]
            at_middle = value if isinstance(value, float) else 1.0
            changes[name] = at_middle * numbers[name] / middle[name] if is_factor[name] else numbers[name]
        return _uniform_front_length(problem, parameters, changes)

    lengths = [length(uncertainty.numbers(draw)) for draw in uncertainty.draws(_SIZING_DRAWS, SIZING_STREAM)]
    return min(1.0, float(np.quantile(lengths, _NARROW_FRONTS)) / length(middle))
