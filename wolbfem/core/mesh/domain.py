"""A mesh spread over the ranks, seen as its nodes: their places, their lumped masses and the operator between them."""

import functools
import inspect
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import basix.ufl
import dolfinx
import numpy as np
import ufl

from wolbfem.core.mesh import forms
from wolbfem.core.mesh.cells import AROUND, Boundaries, CellMesh, Zones, set_keys
from wolbfem.core.mesh.operator import Laplacian, reordered_rows
from wolbfem.core.mesh.ordering import border_order, grid_order, lattice_order
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import Comm, largest, total

# Relative to a cell's diagonal, a box may be this far out of true: rounding, even in a file of single precision.
_SQUARENESS = 1e-7
# In DOLFINx's order the nodes that wait for ghosts lie all over a rank's matrix, so a product reads much of it twice.
# That costs more than reordering the fields once the matrix has outgrown a core's cache, at about so many entries.
_CACHED_ENTRIES = 100_000


class Domain:
    """A nodal field is an array over this rank's own nodes; a cell field, over its own cells.

    `space` is the P1 space on `mesh`, and entry i of a nodal field belongs to its local dof `dofs[i]`. That is a
    permutation of the owned dofs. `ids` and `cell_ids` number nodes and cells alike on any number of ranks.
    `boundaries` gives the value in `facet_tags` for each name or number of a tagged boundary.
    """

    def __init__(
        self,
        comm: Comm,
        mesh: Any,
        zone_of_cell: Indices,
        zones: Zones,
        boundaries: Boundaries | None = None,
        node_ids: Indices | None = None,
    ) -> None:
        """`node_ids` replaces the geometry's own input indices."""
        self.comm, self.mesh, self.dimension = comm, mesh, mesh.topology.dim
        self.zone_of_cell, self.zones = zone_of_cell, zones
        self.tag_boundaries(boundaries or Boundaries())
        self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        numbering, cells = self.space.dofmap.index_map, mesh.topology.index_map(self.dimension).size_local
        self.size, owned = numbering.size_global, numbering.size_local
        self.cell_ids = _cell_ids(comm, mesh)
        self._cell_dofs = self.space.dofmap.list[:cells]
        geometry_nodes = np.zeros(owned + numbering.num_ghosts, dtype=np.int64)
        geometry_nodes[self.space.dofmap.list] = geometry_dofmap(mesh)[:, : self._cell_dofs.shape[1]]
        self._points = mesh.geometry.x[geometry_nodes]
        self._ids = (input_indices(mesh) if node_ids is None else node_ids)[geometry_nodes]
        self._is_grid = self._has_rectangular_cells()
        if self._is_grid or self.dimension == 1:
            self.dofs = grid_order(self._points / largest(comm, np.abs(self._points)), owned)
        else:
            self.dofs = lattice_order(self._points, self._cell_dofs, owned)
        self.x, self.ids = np.ascontiguousarray(self._points[self.dofs].T), self._ids[self.dofs]
        self.vertex_masses = forms.vertex_masses(mesh)[:cells]
        self.mass = self.accumulate(self.vertex_masses)
        self.measure = total(comm, self.mass)

    @classmethod
    def distribute(cls, comm: Comm, whole: CellMesh | None, element: Any = None) -> "Domain":
        """From a mesh that rank 0 holds. Its coordinate `element` is by default Lagrange's, with even spacing."""
        facts = whole and (whole.cell_type, whole.degree, whole.cells.shape[1], whole.space_dimension, whole.zones)
        cell_type, degree, width, gdim, zones = comm.bcast(facts)
        if element is None:
            variant = basix.LagrangeVariant.equispaced
            element = basix.ufl.element("Lagrange", cell_type, degree, lagrange_variant=variant, shape=(gdim,))
        (gdim,) = element.reference_value_shape
        points = whole.points[:, :gdim] if whole else np.empty((0, gdim))
        cells = whole.cells if whole else np.empty((0, width), dtype=np.int64)
        mesh = create_mesh(comm, cells, points, element)
        zone_of_cell = _picked(comm, whole.zone_of_cell if whole else None, _cell_ids(comm, mesh))

        boundaries, node_ids = whole and whole.boundaries, None
        if comm.bcast(whole and whole.node_ids is not None):
            all_ids = None
            if whole and whole.node_ids is not None:
                all_ids = np.pad(whole.node_ids, (0, len(points) - len(whole.node_ids)))  # only vertices need one
                boundaries = replace(whole.boundaries, facets=all_ids[whole.boundaries.facets])
            node_ids = _picked(comm, all_ids, input_indices(mesh))
        return cls(comm, mesh, zone_of_cell, zones, comm.bcast(boundaries), node_ids)

    @property
    def corners(self) -> Array:
        """(cells, vertices, 3)"""
        return np.asarray(self._points[self._cell_dofs])

    def own_cells(self) -> tuple[CellMesh, Indices]:
        """This rank's cells, made straight; and the `ids` of their vertices, some of which other ranks own."""
        cells = CellMesh(
            self._points, self._cell_dofs, self.mesh.topology.cell_type.name, self.zone_of_cell, self.zones
        )
        return cells, self._ids

    def integral(self, field: Array) -> float:
        return total(self.comm, field @ self.mass)

    def function(self, values: Array, name: str = "f") -> Any:
        """A nodal field as a `dolfinx.fem.Function` in `space`, with its ghosts updated. Collective."""
        function = dolfinx.fem.Function(self.space, name=name, dtype=np.float64)
        function.x.array[self.dofs] = values
        function.x.scatter_forward()
        return function

    def tag_boundaries(self, boundaries: Boundaries) -> None:
        """With the whole mesh's facets, as `ids`. Before `facet_tags` is first used."""
        self._tagged, self.boundaries = boundaries, dict(boundaries.names)

    @functools.cached_property
    def facet_tags(self) -> Any:
        """`dolfinx.mesh.MeshTags` for `ufl.ds`, and for `ufl.dS` where a boundary runs inside. Collective at first."""
        keys = set_keys(self.facet_nodes())
        _, facets, tagged = np.intersect1d(keys, set_keys(self._tagged.facets), return_indices=True)
        order = np.argsort(facets)
        tags = self._tagged.tags[tagged[order]].astype(np.int32)
        return dolfinx.mesh.meshtags(self.mesh, self.dimension - 1, facets[order].astype(np.int32), tags)

    @functools.cached_property
    def unsigned_facet_tags(self) -> tuple[int, Any]:
        """Give a shift, and the `facet_tags` with it added. In a form, DOLFINx takes −1 for all, and refuses less."""
        tags, shift = self.facet_tags, -min([0, *self.boundaries.values()])
        return shift, dolfinx.mesh.meshtags(self.mesh, tags.dim, tags.indices, tags.values + shift) if shift else tags

    def facet_nodes(self) -> Indices:
        """The `ids` of the vertices of each of this rank's facets, going round. Collective."""
        topology, dimension = self.mesh.topology, self.dimension
        topology.create_entities(dimension - 1)
        topology.create_connectivity(dimension - 1, dimension)
        topology.create_connectivity(dimension - 1, 0)
        ids = np.zeros(len(self._ids), dtype=np.int64)
        ids[topology.connectivity(dimension, 0).array] = self._ids[self.space.dofmap.list.ravel()]
        width = len(basix.topology(self.mesh.basix_cell())[dimension - 1][0])
        nodes = ids[topology.connectivity(dimension - 1, 0).array].reshape(-1, width)
        return nodes[:, AROUND["quadrilateral"]] if width == 4 else nodes

    def accumulate(self, by_cell_vertex: Array) -> Array:
        """Add up at the nodes what each cell gives to each of its vertices."""
        sums = dolfinx.la.vector(self.space.dofmap.index_map)
        sums.array[:] = np.bincount(self._cell_dofs.ravel(), by_cell_vertex.ravel(), len(self._points))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(sums.array[self.dofs])

    def node_means(self, by_cell: Array) -> Array:
        """The nodal field with the same integral as a cell field."""
        return self.accumulate(self.vertex_masses * by_cell[:, None]) / self.mass

    def cells_from_root(self, whole: Array | None) -> Array:
        """This rank's part of a cell field that rank 0 holds for the whole mesh."""
        return _picked(self.comm, whole, self.cell_ids)

    def nodes_from_root(self, whole: Array | None) -> Array:
        """The reverse of `gather`."""
        return _picked(self.comm, whole, self._gathered_rows)

    def wall_places(self) -> Array:
        """The vertices on the boundary, of all ranks."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dimension - 1, self.dimension)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        nodes = dolfinx.fem.locate_dofs_topological(self.space, self.dimension - 1, facets)
        return np.concatenate(self.comm.allgather(self._points[nodes]))

    def laplacian(self, diffusion: Array) -> Laplacian:
        stiffness, halo = reordered_rows(
            self.comm, forms.stiffness_matrix(self.space, diffusion, self._is_grid), self.dofs
        )
        order = None
        is_unordered = not self._is_grid and np.array_equal(self.dofs, np.arange(len(self.dofs)))
        if self.comm.size > 1 and self.comm.allreduce(is_unordered and stiffness.nnz > _CACHED_ENTRIES):
            order = border_order(stiffness, halo.sent())
        return Laplacian(self.comm, self.dimension, self.size, self.ids, self.mass, stiffness, halo, order)

    def gather(self, field: Array) -> Array | None:
        """On rank 0, a nodal field of the whole mesh, in the order of `gathered`. Nodes are along the last axis."""
        parts = self.comm.gather((self.ids, field))
        if parts is None:
            return None
        ids, fields = zip(*parts, strict=True)
        return np.asarray(np.concatenate(fields, axis=-1)[..., np.argsort(np.concatenate(ids))])

    def gathered(self) -> CellMesh | None:
        """On rank 0, the whole mesh with straight cells."""
        x = self.gather(self.x)
        parts = self.comm.gather((self.ids, self.cell_ids, self._ids[self._cell_dofs], self.zone_of_cell))
        if parts is None or x is None:
            return None
        ids, cell_ids, cells, zone_of_cell = map(np.concatenate, zip(*parts, strict=True))
        order, cell_type = np.argsort(cell_ids), self.mesh.topology.cell_type.name
        ids.sort()
        boundaries = replace(self._tagged, facets=np.searchsorted(ids, self._tagged.facets))
        points, cells = np.ascontiguousarray(x.T), np.searchsorted(ids, cells[order])
        return CellMesh(points, cells, cell_type, zone_of_cell[order], self.zones, boundaries=boundaries)

    @functools.cached_property
    def _gathered_rows(self) -> Indices:
        """Where this rank's nodes are in `gathered`. A file's or a user's `ids` may have gaps."""
        if largest(self.comm, self.ids) == self.size - 1:
            return self.ids
        parts = self.comm.gather(self.ids)
        ordered = np.sort(np.concatenate(parts)) if parts else self.ids
        return np.asarray(self.comm.scatter(parts and [np.searchsorted(ordered, ids) for ids in parts]))

    def _has_rectangular_cells(self) -> bool:
        is_simplex = self._cell_dofs.shape[1] == self.dimension + 1
        is_curved = geometry_dofmap(self.mesh).shape[1] > 2**self.dimension
        if is_simplex or is_curved:
            return False

        def edge(vertex: int) -> Array:
            return np.asarray(self._points[self._cell_dofs[:, vertex]] - self._points[self._cell_dofs[:, 0]])

        axes = [edge(1 << axis) for axis in range(self.dimension)]
        diagonal = edge(2**self.dimension - 1)
        square = (diagonal**2).sum(axis=1)
        bent = ((diagonal - sum(axes)) ** 2).sum(axis=1) > _SQUARENESS**2 * square
        products = [np.abs((axes[i] * axes[i - 1]).sum(axis=1)) for i in range(self.dimension)]
        skew = sum(products) > _SQUARENESS * square
        return total(self.comm, bent | skew) == 0


def geometry_dofmap(mesh: Any) -> Any:
    return mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "dofmaps") else mesh.geometry.dofmap


def input_indices(mesh: Any) -> Indices:
    """Of this rank's geometry nodes: their rows in the array that the mesh was made from."""
    return np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)


def create_mesh(comm: Comm, cells: Indices, points: Array, element: Any) -> Any:
    """Without ghost cells. `element` is the coordinate element, from `basix.ufl`."""
    may_branch = basix.geometry(element.cell_type).shape[1] < points.shape[1]
    options = _linking(comm, may_branch)
    if comm.size > 1 and total(comm, len(cells)) == 1:  # ParMETIS fails on a graph without edges
        on_rank_0 = dolfinx.graph.adjacencylist(np.zeros((len(cells), 1), np.int32))
        options["partitioner"] = lambda *_: getattr(on_rank_0, "_cpp_object", on_rank_0)
    return dolfinx.mesh.create_mesh(comm, cells, x=points, e=ufl.Mesh(element), **options)


def _cell_ids(comm: Comm, mesh: Any) -> Indices:
    """A submesh has no original numbers, and takes DOLFINx's own."""
    numbering = mesh.topology.index_map(mesh.topology.dim)
    try:
        original = np.array(mesh.topology.original_cell_index[: numbering.size_local], dtype=np.int64)
    except RuntimeError:
        original = np.empty(0, dtype=np.int64)
    if total(comm, len(original)) == numbering.size_global == largest(comm, original) + 1:
        return original
    return np.arange(*numbering.local_range)


def _linking(comm: Comm, may_branch: bool) -> dict[str, Any]:
    """Newer DOLFINx must be told that more than two cells may meet, as in a network of channels."""
    if not may_branch or "max_facet_to_cell_links" not in inspect.signature(dolfinx.mesh.create_mesh).parameters:
        return {}
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, None) if comm.size > 1 else None
    return {"partitioner": partitioner, "max_facet_to_cell_links": None}


def _picked(comm: Comm, whole: np.ndarray | None, wanted: Indices) -> Any:
    requests = comm.gather(np.asarray(wanted))
    return comm.scatter([whole[request] for request in requests] if requests and whole is not None else None)
