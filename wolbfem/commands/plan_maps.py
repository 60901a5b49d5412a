"""The fields of a plan and of its run, as a result's maps: whole on rank 0, or for a large result in parts."""

from dataclasses import replace

import numpy as np

from wolbfem.commands.inputs import Inputs
from wolbfem.commands.places import open_streets
from wolbfem.commands.record import function_maps
from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.domain import Domain
from wolbfem.problem.logged import total_density
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.maps import ControlMap, Maps, Place, QuadraticStates
from wolbfem.results.parts import Parts, part_of
from wolbfem.results.sample import sample_of
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, total
from wolbfem.support.remote import has_remote_access
from wolbfem.wolbachia.model import own_parameters

_LARGE = 2**28  # bytes in a result's arrays: up to here one rank gathers, compresses and draws them in seconds
_MOST_GATHERED = 2**30  # bytes at once: MPI-3 counts them in 32 bits


def plan_maps(
    inputs: Inputs,
    fields: MeshFields,
    dates: Array,
    plan: Array,
    times: Array,
    states: dict[str, Array],
    switching: Array | None,
    more_coefficients: dict[str, Array],
    quadratic: QuadraticStates | None = None,
    expected: dict[str, Array] | None = None,
    controls: dict[str, ControlMap] | None = None,
    adjoints: dict[str, Array] | None = None,
) -> SharedMaps:
    """Make the result's maps from this rank's fields. Collective."""
    domain, source, comm = fields.domain, inputs.problem.source, inputs.comm
    town, barriers = source.town, tuple(barrier.line for barrier in fields.barriers)
    coefficients, functions = _coefficients(inputs, fields) | more_coefficients, function_maps(inputs.stated, fields)
    own = Maps(domain.own_cells()[0], dates, plan, times, states, coefficients, functions, switching, barriers=barriers)
    own = replace(own, expected=expected or {}, controls=controls or {}, adjoints=adjoints or {})
    if town:
        water = None if town.water is None else town.water.wkb
        place = Place(town.crs.to_wkt(), town.names, tuple(area.wkb for area in town.areas), water)
        own = replace(own, place=place, streets=open_streets(inputs.settings, source, comm, inputs.notes))
    if quadratic:
        own = replace(own, quadratic=_gathered_quadratic(comm, quadratic))
    return shared_maps(domain, own, may_be_parts=not quadratic)


def shared_maps(domain: Domain, own: Maps, may_be_parts: bool) -> SharedMaps:
    """Gather maps that hold each rank's `own` nodes, or for a large result leave them in parts. Collective."""
    comm = domain.comm
    size = total(comm, [array.nbytes for array in (own.mesh.points, own.mesh.cells, *own.nodal.values())])
    if not (may_be_parts and comm.size > 1 and size > _LARGE and has_remote_access(comm)):
        mesh, nodal = domain.gathered(), {name: _gathered(domain, values) for name, values in own.nodal.items()}
        return SharedMaps(comm, mesh and own.on_mesh(mesh, nodal))  # type: ignore[arg-type]
    cells, ids = domain.own_cells()
    used, vertices = np.unique(cells.cells, return_inverse=True)
    mesh = CellMesh(
        cells.points[used], vertices.reshape(cells.cells.shape), cells.cell_type, cells.zone_of_cell, cells.zones
    )
    part = own.on_mesh(mesh, {name: _at_dofs(domain, values, used) for name, values in own.nodal.items()})
    number = sum(comm.allgather(len(used) > 0)[: comm.rank])  # a rank with no cells has no part
    parts = Parts.spread(comm, {number: part_of(part, ids[used], domain.cell_ids)} if len(used) else {})
    return SharedMaps(comm, sample_of(part, comm), parts)


def _coefficients(inputs: Inputs, fields: MeshFields) -> dict[str, Array]:
    """Give the fields of the first parameter set that a result saves."""
    values, ones = fields.sets[0].values, np.ones(len(fields.weight))
    coefficients = {}
    if inputs.problem.has_release:
        coefficients = {"weight": fields.weight, "capacity": values["capacity"] * ones}
        coefficients["allowed"] = (fields.max_density > 0).astype(float)
    if fields.limits.max_density is not None:
        coefficients["max_density"] = fields.max_density
    if fields.logged:
        coefficients["logged"] = total_density(fields.logged, len(ones))
    for name in ("diffusion", *own_parameters(inputs.model)):
        if np.ndim(values.get(name, 0.0)):
            coefficients[f"model.{name}"] = values[name]
    return coefficients


def _gathered(domain: Domain, values: Array) -> Array | None:
    """Gather a nodal array on rank 0, in blocks that MPI can count."""
    rows_at_once = max(1, _MOST_GATHERED // (values.itemsize * domain.size))
    if values.ndim == 1 or len(values) <= rows_at_once:
        return domain.gather(values)
    blocks = [domain.gather(values[start : start + rows_at_once]) for start in range(0, len(values), rows_at_once)]
    return np.concatenate(blocks) if domain.comm.rank == 0 else None  # type: ignore[arg-type]


def _gathered_quadratic(comm: Comm, own: QuadraticStates) -> QuadraticStates | None:
    """Gather the states of degree 2 on rank 0."""

    def gathered(values: Array) -> Array:
        return np.concatenate(comm.gather(values) or [values[:0]])

    states = {name: np.array([gathered(frame) for frame in frames]) for name, frames in own.states.items()}
    whole = QuadraticStates(gathered(own.points), states)
    return whole if comm.rank == 0 else None


def _at_dofs(domain: Domain, values: Array, dofs: np.ndarray) -> Array:
    """Give nodal values at some `dofs`, which may be ghosts."""
    rows = [domain.function(row).x.array[dofs] for row in np.atleast_2d(values)]
    return np.array(rows if values.ndim > 1 else rows[0])
