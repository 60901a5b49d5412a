"""A user's own DOLFINx mesh and tags as a domain. Her objects are read, and never changed."""

import hashlib
import weakref
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from wolbfem.core.mesh.cells import AROUND, Boundaries, CellMesh, Zones, set_keys
from wolbfem.core.mesh.domain import Domain, geometry_dofmap, input_indices
from wolbfem.core.mesh.elements import boundary_names
from wolbfem.core.mesh.validity import checked
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import Comm, from_root, shared_failure

# By mesh, from when it was last opened on its own communicator: the tags, and the whole mesh. A team that opens the
# scenario again, as in a sweep, cannot ask the other ranks for their parts.
_GATHERED: "weakref.WeakKeyDictionary[Any, tuple[list[Any], CellMesh]]" = weakref.WeakKeyDictionary()


class UserMesh:
    """Every rank keeps a copy of the whole mesh, from which any team of ranks can make its own domain."""

    def __init__(self, comm: Comm, mesh: Any, cell_tags: Any, facet_tags: Any) -> None:
        self._mesh, self._own, self.ufl_domain = mesh, None, mesh.ufl_domain()
        with shared_failure(comm):
            _refuse_unsupported(mesh, cell_tags, facet_tags)
        tags = [_fingerprint(cell_tags), _fingerprint(facet_tags)]
        if _has_same_ranks(comm, mesh):
            self._own, self.whole = _wrapped(comm, mesh, cell_tags, facet_tags)
            _GATHERED[mesh] = tags, self.whole
            return
        with shared_failure(comm):
            gathered_tags, whole = _GATHERED.get(mesh, (None, None))
            if whole is None or gathered_tags != tags or not _is_unmoved(mesh, whole):
                raise InputError(
                    f"domain.mesh: its communicator has {mesh.comm.size} rank(s), and is not the run's, which has "
                    f"{comm.size}. Pass comm=mesh.comm, or make the mesh on the run's communicator."
                )
            self.whole = whole

    def digest(self) -> str:
        """Of the nodes, cells and tags. It does not depend on the order of the cells, which may follow the ranks."""
        whole, boundaries = self.whole, self.whole.boundaries
        cells = np.sort(set_keys(whole.cells) * (2 * whole.zone_of_cell + 1).astype(np.uint64))
        facets = np.sort(set_keys(boundaries.facets) * (2 * boundaries.tags + 1).astype(np.uint64))
        arrays = b"".join(np.asarray(array).tobytes() for array in (whole.points, whole.node_ids, cells, facets))
        return hashlib.sha256(arrays + repr(whole.zones).encode()).hexdigest()

    def domain(self, comm: Comm) -> Domain:
        """On the mesh's own ranks it is the very mesh; on any others a copy, with the same `ids`."""
        if self._own and _has_same_ranks(comm, self._mesh):
            return self._own
        element = self._mesh.ufl_domain().ufl_coordinate_element()
        return Domain.distribute(comm, self.whole if comm.rank == 0 else None, element)


def gathered_geometry(mesh: Any) -> tuple[Indices, Array, Indices]:
    """On every rank: the input indices of all geometry nodes, ascending; their points; and each cell's nodes as rows
    of those. The cells are in the order of the ranks. Collective.
    """
    own_nodes, own_cells = mesh.geometry.index_map().size_local, mesh.topology.index_map(mesh.topology.dim).size_local
    ids = input_indices(mesh)
    part = (ids[:own_nodes], mesh.geometry.x[:own_nodes], ids[geometry_dofmap(mesh)[:own_cells]])
    ids, points, cells = map(np.concatenate, zip(*mesh.comm.allgather(part), strict=True))
    order = np.argsort(ids)
    return ids[order], points[order], np.searchsorted(ids[order], cells)


def _has_same_ranks(comm: Comm, mesh: Any) -> bool:
    return MPI.Comm.Compare(comm, mesh.comm) in (MPI.IDENT, MPI.CONGRUENT)


def _fingerprint(tags: Any) -> int | None:
    return None if tags is None else hash((tags.indices.tobytes(), tags.values.tobytes()))


def _is_unmoved(mesh: Any, whole: CellMesh) -> bool:
    """As far as this rank can tell."""
    assert whole.node_ids is not None
    vertices = np.unique(geometry_dofmap(mesh)[:, : len(AROUND[whole.cell_type])])
    rows = np.searchsorted(whole.node_ids, input_indices(mesh)[vertices])
    return np.array_equal(whole.points[rows], mesh.geometry.x[vertices])


def _refuse_unsupported(mesh: Any, cell_tags: Any, facet_tags: Any) -> None:
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"domain.mesh: its coordinates are {mesh.geometry.x.dtype}; make it with dtype=np.float64")
    if (cell_type := mesh.topology.cell_type.name) not in AROUND:
        raise InputError(
            f"domain.mesh: {cell_type} cells are not supported; give the mesh as a file, and they are split"
        )
    dimension = mesh.topology.dim
    for key, tags, wanted in (("cell_tags", cell_tags, dimension), ("facet_tags", facet_tags, dimension - 1)):
        if tags is None:
            continue
        if tags.dim != wanted:
            raise InputError(f"domain.{key}: they tag entities of dimension {tags.dim}, and must tag those of {wanted}")
        if _compiled(tags.topology) is not _compiled(mesh.topology):
            raise InputError(f"domain.{key}: they belong to another mesh than domain.mesh")
        if (tags.values != np.rint(tags.values)).any():
            raise InputError(f"domain.{key}: the tags must be whole numbers")


def _compiled(topology: Any) -> Any:
    """DOLFINx's Python wrappers are made anew, so only what they wrap can be compared."""
    return getattr(topology, "_cpp_object", topology)


def _wrapped(comm: Comm, mesh: Any, cell_tags: Any, facet_tags: Any) -> tuple[Domain, CellMesh]:
    domain = Domain(comm, mesh, *_zones(comm, mesh, cell_tags))
    boundaries = Boundaries() if facet_tags is None else _boundaries(domain, facet_tags)
    domain.tag_boundaries(boundaries)
    whole = _whole(domain, boundaries)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    try:
        notes = from_root(comm, lambda: checked(whole, np.arange(len(whole.cells)), element=element).notes)
    except InputError as error:
        raise InputError(f"domain.mesh: {error}") from None
    return domain, whole.with_notes(*notes)


def _zones(comm: Comm, mesh: Any, tags: Any) -> tuple[Indices, Zones]:
    """A zone for each tag, and a last one for any cells that have none."""
    cell_count = mesh.topology.index_map(mesh.topology.dim).size_local
    if tags is None:
        return np.zeros(cell_count, dtype=np.int64), ((),)
    is_owned = tags.indices < cell_count
    cells, values = tags.indices[is_owned], tags.values[is_owned].astype(np.int64)
    known = np.unique(np.concatenate(comm.allgather(np.unique(values))))
    zone_of_cell = np.full(cell_count, len(known))
    zone_of_cell[cells] = np.searchsorted(known, values)
    zones = tuple((str(tag),) for tag in known)
    has_untagged = comm.allreduce(int((zone_of_cell == len(known)).sum())) > 0
    return zone_of_cell, (*zones, ()) if has_untagged else zones


def _boundaries(domain: Domain, tags: Any) -> Boundaries:
    part = (domain.facet_nodes()[tags.indices], tags.values.astype(np.int64))
    facets, values = map(np.concatenate, zip(*domain.comm.allgather(part), strict=True))
    first = np.unique(set_keys(facets), return_index=True)[1]  # ranks share the facets between them
    return Boundaries(facets[first], values[first], boundary_names(values, {}))


def _whole(domain: Domain, boundaries: Boundaries) -> CellMesh:
    ids, points, cells = gathered_geometry(domain.mesh)
    parts = domain.comm.allgather((domain.cell_ids, domain.zone_of_cell))
    cell_ids, zone_of_cell = map(np.concatenate, zip(*parts, strict=True))
    cell_type, cell_order = domain.mesh.topology.cell_type.name, np.argsort(cell_ids)
    is_vertex = np.zeros(len(ids), dtype=bool)
    is_vertex[cells[:, : len(AROUND[cell_type])]] = True
    vertices_first = np.argsort(~is_vertex, kind="stable")
    return CellMesh(
        points[vertices_first],
        np.argsort(vertices_first)[cells[cell_order]],
        cell_type,
        zone_of_cell[cell_order],
        domain.zones,
        degree=domain.mesh.ufl_domain().ufl_coordinate_element().degree,
        boundaries=replace(boundaries, facets=np.searchsorted(ids[is_vertex], boundaries.facets)),
        node_ids=ids[is_vertex],
    )
