"""A large result's maps on a mesh small enough to draw, by vertex clustering: the nodes in each box of a grid merge."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from wolbfem.core.mesh.cells import CellMesh, set_keys
from wolbfem.results.maps import Maps
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import Comm, least, total

_NODES = 150_000  # about one for each two pixels across a picture's panel
_MOST_VALUES = 2**23  # in all its maps together, so that a result with very many dates gets fewer nodes
_SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_FLAT = 1e-9  # of a box: an extent below this is rounding
_OFFSET = 0.4321  # of the grid, in boxes: the nodes of a regular mesh must not lie on its lines


def sample_of(part: Maps, comm: Comm) -> Maps | None:
    """Give the sample on rank 0, from the maps of each rank's own cells. Collective."""
    mesh, nodal = part.mesh, part.nodal
    rows = {name: np.atleast_2d(values) for name, values in nodal.items()}
    node_count = min(_NODES, _MOST_VALUES / sum(map(len, rows.values())))
    side = (total(comm, mesh.cell_measures()) / node_count) ** (1 / mesh.dimension)
    corner = np.array([least(comm, along) for along in mesh.points.T])
    boxes, box_of_node = _distinct(np.floor((mesh.points - corner) / side + _OFFSET).astype(np.int64))
    adding = _adding(box_of_node, len(boxes))
    sums = np.vstack([values @ adding for values in (np.ones((1, len(box_of_node))), mesh.points.T, *rows.values())])
    gathered = comm.gather((boxes, sums, _uncollapsed(box_of_node[mesh.simplices])))
    if gathered is None:
        return None

    all_boxes, all_sums, all_cells = zip(*gathered, strict=True)
    boxes, merged = _distinct(np.concatenate(all_boxes))
    starts = np.cumsum([0, *map(len, all_boxes)])
    cells = _uncollapsed(
        np.concatenate([merged[start + cells] for start, cells in zip(starts, all_cells, strict=False)])
    )
    sums = np.hstack(all_sums) @ _adding(merged, len(boxes))
    x, *means = np.split(sums[1:] / sums[0], np.cumsum([3, *map(len, rows.values())])[:-1])
    fields = {name: mean.reshape(*nodal[name].shape[:-1], -1) for name, mean in zip(nodal, means, strict=True)}
    return replace(part.on_mesh(_mesh(x, cells, side), fields), is_sample=True)


def _distinct(boxes: Indices) -> tuple[Indices, Indices]:
    distinct, inverse = np.unique(boxes, axis=0, return_inverse=True)
    return distinct, inverse.ravel()


def _adding(box_of_node: Indices, box_count: int) -> scipy.sparse.csr_array:
    nodes = np.arange(len(box_of_node))
    return scipy.sparse.csr_array((np.ones(len(nodes)), (nodes, box_of_node)), shape=(len(nodes), box_count))


def _uncollapsed(simplices: Indices) -> Indices:
    """Keep the simplices with distinct vertices. Two that are folded onto each other cancel, so the boundary stays."""
    simplices = simplices[(np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1)]
    _, first, counts = np.unique(set_keys(simplices), return_index=True, return_counts=True)
    return np.asarray(simplices[first[counts % 2 == 1]])


def _mesh(x: Array, cells: Indices, side: float) -> CellMesh:
    points = np.ascontiguousarray(x.T)
    is_flat = np.ptp(points, axis=0) < _FLAT * side
    points[:, is_flat] = points[0, is_flat]  # the means of equal coordinates differ by rounding
    mesh = CellMesh(points, cells, _SIMPLICES[cells.shape[1] - 1], np.zeros(len(cells), dtype=np.int64))
    has_extent = mesh.cell_measures() > 0
    return replace(mesh, cells=cells[has_extent], zone_of_cell=mesh.zone_of_cell[has_extent])
