"""From a set of parameters as the scenario gives them, to their values on a mesh."""

from collections.abc import Mapping, Sequence

import numpy as np

from wolbfem.core.mesh.barriers import Barrier, with_barriers
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.mesh.small_cells import with_capped_conductances
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.resolvent import Resolvent
from wolbfem.core.pde.system import System
from wolbfem.problem.coefficients import steady_front_length, with_capacity
from wolbfem.problem.definition import ParameterSet
from wolbfem.problem.fields import Fields
from wolbfem.scenario.fields import DataFile, FieldSpec, Regions
from wolbfem.scenario.formula import Formula
from wolbfem.scenario.values import ANY_SIGN, POSITIVE, SHARE
from wolbfem.support.arrays import Array
from wolbfem.support.log import Notes
from wolbfem.support.parallel import largest, least, total
from wolbfem.wolbachia.system import ModelSystem

_LEAST_CAPACITY = 0.02  # of the mean, in data: the model has no meaning where there are no mosquitoes
_NO_CAPACITY = 1e-30  # where even the mean is 0: the model divides by the capacity
_SMOOTHING = 0.5  # of a stepwise capacity, in front lengths: a front does not feel finer detail
_EVEN = 1 - 1e-12  # a field whose least value is this near its largest is a number
# A function has a step if it is flat along most edges, and jumps by a good part of its range along some.
_FLAT_EDGES, _STEP_HEIGHT = 0.8, 0.2
# Only large towns have their small cells capped. A small one is fast anyway, and its outline counts for more in J; in
# other meshes, small cells may be there on purpose.
_LEAST_CAPPED_NODES = 5000


class Operators:
    """The diffusion operators of one mesh. Sets with the same D get the very same one, and so share their solves."""

    def __init__(self, domain: Domain, barriers: Sequence[Barrier], is_town: bool) -> None:
        self._domain, self._barriers, self._is_town = domain, barriers, is_town
        self._made: list[tuple[Array, Laplacian]] = []

    def of(self, diffusion: Array) -> tuple[Array, Laplacian, float]:
        """Give a D in the cells and its operator, and the factor that takes them to `diffusion`."""
        comm = self._domain.comm
        for known, laplacian in self._made:
            ratios = diffusion / known
            factor = largest(comm, ratios)
            if least(comm, ratios) > _EVEN * factor:
                return known, laplacian, factor
        laplacian = self._domain.laplacian(diffusion)
        if self._barriers:
            laplacian = with_barriers(laplacian, self._domain.x, self._barriers)
        if self._is_town and total(comm, len(laplacian.mass)) >= _LEAST_CAPPED_NODES:
            laplacian = with_capped_conductances(laplacian, largest(comm, diffusion))
        self._made.append((diffusion, laplacian))
        return diffusion, laplacian, 1.0

    def unit(self) -> Laplacian:
        """Give the operator for D = 1."""
        _, laplacian, factor = self.of(np.ones(len(self._domain.cell_ids)))
        edges = laplacian.edges()
        return laplacian.with_edges(edges._replace(conductance=factor * edges.conductance))


def evaluate_parameters(
    system: System,
    parameters: ParameterSet,
    fields: Fields,
    operators: Operators,
    notes: Notes,
    front_length: float | None = None,
) -> Run:
    """Evaluate one parameter set on a mesh. A `front_length` takes the place of its own in the default smoothing."""
    domain, specs = fields.domain, dict(parameters.values)
    if not isinstance(system, ModelSystem):  # the operator is then the form's, and this one only links the nodes
        in_cells, laplacian, factor = operators.of(np.ones(len(domain.cell_ids)))
        return Run(_at_nodes(fields, specs), laplacian, in_cells, factor, None, None)
    diffusion = fields.in_cells("model.diffusion", specs.pop("diffusion"), POSITIVE)
    capacity = _capacity(fields, specs.pop("capacity"), notes)
    values = _at_nodes(fields, specs)
    values |= {"diffusion": _number_if_even(domain, domain.node_means(diffusion)), "capacity": capacity}
    values |= {"capacity_curvature": 0.0, **dict(zip("xyz", domain.x, strict=True))}
    in_cells, laplacian, factor = operators.of(diffusion)
    values["initial_infected"] = fields.at_nodes("model.initial_infected", parameters.initial_infected, SHARE)
    run = Run(values | {"survival": parameters.survival}, laplacian, in_cells, factor, None, parameters.season)
    if isinstance(capacity, float) or not system.model.per_capacity:
        return run

    smoothing = parameters.capacity_smoothing
    if smoothing is None and _is_stepwise(parameters.values["capacity"], capacity, laplacian):
        smoothing = _SMOOTHING * (front_length or steady_front_length(system, run))
        notes.add(f"The stepwise capacity was smoothed over {smoothing:.3g}; model.capacity_smoothing sets that.")
    if smoothing:
        plain = domain.laplacian(np.ones_like(diffusion))
        capacity = Resolvent.for_one_solve(plain, smoothing**2).solve(capacity).clip(least(domain.comm, capacity))
    return with_capacity(system, run, capacity)


def _at_nodes(fields: Fields, specs: Mapping[str, FieldSpec]) -> dict[str, Array | float]:
    return {
        name: spec if isinstance(spec, float) else fields.at_nodes(f"model.{name}", spec, ANY_SIGN)
        for name, spec in specs.items()
    }


def _capacity(fields: Fields, spec: FieldSpec, notes: Notes) -> Array | float:
    domain, capacity = fields.domain, fields.at_nodes("model.capacity", spec, POSITIVE)
    if isinstance(spec, DataFile):
        floor = _LEAST_CAPACITY * domain.integral(capacity) / domain.measure
        if least(domain.comm, capacity) < floor:
            notes.add(f"Where model.capacity is under {_LEAST_CAPACITY:.0%} of its mean, it was raised to that.")
        capacity = np.maximum(capacity, max(floor, _NO_CAPACITY))
    return _number_if_even(domain, capacity)


def _number_if_even(domain: Domain, field: Array) -> Array | float:
    top = largest(domain.comm, field)
    return top if least(domain.comm, field) >= _EVEN * top else field


def _is_stepwise(spec: FieldSpec, capacity: Array, laplacian: Laplacian) -> bool:
    if isinstance(spec, Regions | DataFile):
        return True
    if isinstance(spec, Formula) or getattr(spec, "is_smooth", True) is False:
        return not spec.is_smooth  # type: ignore[union-attr]
    entries, comm = laplacian.stiffness.tocoo(), laplacian.comm
    jumps = np.abs(capacity[entries.row] - laplacian.halo.extend(capacity)[entries.col])
    flat, count = comm.allreduce(np.array([np.count_nonzero(jumps == 0), len(jumps)]))
    highest, whole_range = largest(comm, jumps), largest(comm, capacity) - least(comm, capacity)
    return bool(flat > _FLAT_EDGES * count and highest > _STEP_HEIGHT * whole_range)
