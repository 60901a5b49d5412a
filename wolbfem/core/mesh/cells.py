"""A whole mesh as plain arrays, held by one process."""

from dataclasses import dataclass, field, replace

import numpy as np

from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.errors import InputError

# By cell type: the cell as simplices. Vertices are in Basix's order, which for boxes is that of a tensor product.
_SIMPLICES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, 1, 3, 7], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 4, 6, 7]],
}
# Gmsh and VTK go round a face instead. The exchange is its own inverse.
AROUND = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
# In that order: the vertices of a cell's mirror image, and its facets, each going round as seen from outside.
_MIRRORED = {
    "interval": [1, 0],
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 3, 2, 1],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}
FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    "hexahedron": [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}

BUFFER = "(buffer)"  # the margin around the ground of interest
Zones = tuple[tuple[str, ...], ...]  # for each zone, the names and numbers of the regions that it lies in


@dataclass(frozen=True)
class Boundaries:
    """The facets that bear a tag."""

    facets: Indices = field(default_factory=lambda: np.empty((0, 1), dtype=np.int64))  # vertices, going round
    tags: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    names: dict[str, int] = field(default_factory=dict)  # each tag under its number, and its name if it has one


@dataclass(frozen=True)
class CellMesh:
    points: Array  # (n, 3); the vertices come before any other nodes of curved cells
    cells: Indices
    cell_type: str
    zone_of_cell: Indices
    zones: Zones = ((),)
    degree: int = 1
    notes: tuple[str, ...] = ()
    boundaries: Boundaries = field(default_factory=Boundaries)
    node_ids: Indices | None = None  # ascending numbers for the vertices, if they are not numbered by their rows

    @property
    def dimension(self) -> int:
        return len(_SIMPLICES[self.cell_type][0]) - 1

    @property
    def simplices(self) -> Indices:
        return self.cells[:, _SIMPLICES[self.cell_type]].reshape(-1, self.dimension + 1)

    @property
    def cells_around(self) -> Indices:
        """The cells' vertices in the order of Gmsh and VTK. Solids have positive volume, plane cells run anticlockwise
        and those of the x axis run to the right. Curves and surfaces in space have no such sense, and keep their own.
        """
        cells = self.cells[:, AROUND[self.cell_type]]
        if not np.ptp(self.points[:, self.dimension :], axis=0).any():
            inverted = self._is_inverted()
            cells[inverted] = cells[inverted][:, _MIRRORED[self.cell_type]]
        return cells

    @property
    def space_dimension(self) -> int:
        """Give the number of coordinates, which is 3 for a curve or a surface that leaves its first axes."""
        return 3 if self.points[:, self.dimension :].any() else self.dimension

    def cell_measures(self) -> Array:
        """As if the cells were straight."""
        measures = np.zeros(len(self.cells))
        for simplex in _SIMPLICES[self.cell_type]:
            corners = self.points[self.cells[:, simplex]]
            edges = list(np.moveaxis(corners[:, 1:] - corners[:, :1], 1, 0))
            if self.dimension == 1:
                measures += np.linalg.norm(edges[0], axis=1)
            elif self.dimension == 2:
                measures += np.linalg.norm(np.cross(edges[0], edges[1]) / 2, axis=1)
            else:
                measures += abs((np.cross(edges[0], edges[1]) / 2 * edges[2]).sum(axis=1)) / 3
        return measures

    def part_count(self) -> int:
        """Parts share no node."""
        from scipy.sparse import coo_array, csgraph

        others = self.cells[:, 1:]
        ends = (np.repeat(self.cells[:, 0], others.shape[1]), others.ravel())
        links = coo_array((np.ones(others.size, dtype=bool), ends), shape=(len(self.points),) * 2)
        return int(csgraph.connected_components(links, directed=False, return_labels=False))

    def scaled(self, factor: float) -> "CellMesh":
        return replace(self, points=self.points * factor)

    def with_notes(self, *notes: str) -> "CellMesh":
        return replace(self, notes=(*self.notes, *notes))

    def _is_inverted(self) -> Mask:
        """By the sign of the Jacobian at the cell's centre."""
        count, dimension = len(AROUND[self.cell_type]), self.dimension
        if count == dimension + 1:
            slopes = np.column_stack([-np.ones(dimension), np.eye(dimension)])
        else:
            is_at_far_end = (np.arange(count) >> np.arange(dimension)[:, None]) & 1
            slopes = 2.0 * is_at_far_end - 1
        return np.asarray(np.linalg.det(slopes @ self.points[self.cells[:, :count], :dimension]) < 0)


def node_hashes(nodes: Indices) -> np.ndarray:
    """Hashes whose sums tell sets of nodes apart. The multipliers are those of SplitMix64."""
    mixed = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(mixed ^ (mixed >> np.uint64(29)))


def set_keys(rows: Indices) -> np.ndarray:
    """One key for each row of nodes, whatever their order."""
    return np.asarray(node_hashes(rows).sum(axis=-1))


def refuse_too_many(nodes: float, limit: int, mesh_size: float | None = None) -> None:
    if nodes > limit:
        cause = f"domain.mesh_size: a size of {mesh_size:.3g} gives about" if mesh_size else "it has"
        advice = "Check the units, set a larger domain.mesh_size, or" if mesh_size else "To use it,"
        raise InputError(f"{cause} {nodes:.3g} nodes, over the limit of {limit:,}. {advice} raise limits.nodes.")


def node_estimate(measure: float, dimension: int, mesh_size: float) -> float:
    with np.errstate(over="ignore", divide="ignore"):
        return float(measure / np.float64(mesh_size) ** dimension)
