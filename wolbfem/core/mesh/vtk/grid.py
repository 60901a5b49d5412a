"""From cells of VTK's types, and the arrays that tag them, to the elements that every mesh is made from."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh, refuse_too_many
from wolbfem.core.mesh.elements import UNTAGGED, Block, Elements, cells_of
from wolbfem.core.mesh.validity import checked
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError

POLYLINE, POLYGON = 4, 7
# By VTK's type: the dimension and the number of vertices. In each row the first type is straight, and the rest curved.
_SHAPES = {
    kind: shape
    for shape, kinds in {
        (0, 1): (1, 2),
        (1, 2): (3, 21, 35, 68),
        (2, 3): (5, 22, 34, 69),
        (2, 4): (9, 23, 28, 30, 70),
        (3, 4): (10, 24, 71),
        (3, 5): (14, 27, 37),
        (3, 6): (13, 26, 31, 32, 73),
        (3, 8): (12, 25, 29, 33, 72),
    }.items()
    for kind in kinds
}
STRAIGHT_TYPES = {shape: kind for kind, shape in reversed(_SHAPES.items())}
_CUBIC_LINE, _FIRST_LAGRANGE_TYPE = 35, 68  # the curved types before the latter are quadratic, but for the former
_PIXEL_AND_VOXEL = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}  # boxes with their vertices in rows

# Cell arrays that programs use for regions, likeliest first, and words in the names of those that are something else.
_TAG_WORDS = ("zone", "physical", "tag", "name_to_read", "region", "marker", "subdomain", "material", "entityids")
_BOOKKEEPING_WORDS = ("geometrical", "vtk", "partition", "rank", "process", "global", "original")
_MOST_UNNAMED_TAGS = 1000  # an array with more values, and no telling name, holds data or the cells' own numbers


@dataclass(frozen=True)
class Cells:
    """Of one type and number of nodes."""

    kind: int
    nodes: Indices
    numbers: Indices
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)  # one number for each cell

    @property
    def dimension(self) -> int:
        return _SHAPES[self.kind][0]

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : _SHAPES[self.kind][1]]


@dataclass(frozen=True)
class Grid:
    points: Array
    cells: Sequence[Cells]
    labels: Mapping[tuple[int, int], tuple[str, ...]] = field(default_factory=dict)  # by dimension and tag
    notes: tuple[str, ...] = ()


def own_labels(
    dimension: int, zones: Sequence[Sequence[str]], boundaries: Mapping[str, int]
) -> dict[tuple[int, int], tuple[str, ...]]:
    """For a file that wolbfem wrote, whose cells are tagged by their zones."""
    labels = {(dimension, tag): tuple(zone) for tag, zone in enumerate(zones)}
    return labels | {(dimension - 1, tag): (name,) for name, tag in boundaries.items() if name != str(tag)}


def grouped(
    kinds: Indices, starts: Indices, sizes: Indices, connectivity: Indices, arrays: Mapping[str, np.ndarray]
) -> Iterator[Cells]:
    """From one list of cells of any types, each with `sizes` entries of `connectivity` from `starts`."""
    for kind in np.unique(kinds).tolist():
        for size in np.unique(sizes[kinds == kind]).tolist():
            rows = np.flatnonzero((kinds == kind) & (sizes == size))
            nodes = connectivity[starts[rows, None] + np.arange(size)]
            yield standard_cells(kind, nodes, rows, {name: values[rows] for name, values in arrays.items()})


def standard_cells(kind: int, nodes: Indices, numbers: Indices, arrays: Mapping[str, np.ndarray]) -> Cells:
    """Cells that are plain ones under another name become those."""
    size = nodes.shape[1]
    if kind == POLYLINE and size > 1:
        segments = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
        arrays = {name: np.repeat(values, size - 1) for name, values in arrays.items()}
        return Cells(STRAIGHT_TYPES[1, 2], segments, np.repeat(numbers, size - 1), arrays)
    if kind == POLYGON and size in (3, 4):
        kind = STRAIGHT_TYPES[2, size]
    elif kind in _PIXEL_AND_VOXEL:
        kind, order = _PIXEL_AND_VOXEL[kind]
        nodes = nodes[:, order]
    if kind not in _SHAPES or size < _SHAPES[kind][1]:
        raise InputError(
            f"cell {numbers[0]} is of VTK's type {kind} with {size} nodes, which is not a finite element. "
            "ParaView's Tetrahedralize filter splits such cells."
        )
    if size == _SHAPES[kind][1]:
        kind = STRAIGHT_TYPES[_SHAPES[kind]]
    return Cells(kind, nodes, numbers, arrays)


def mesh_of(grid: Grid, max_nodes: int) -> CellMesh:
    """Checked as any other file's is."""
    dimension = max((cells.dimension for cells in grid.cells if len(cells.nodes)), default=0)
    if not dimension:
        raise InputError("it holds no cells")
    refuse_too_many(len(grid.points), max_nodes)
    _refuse_unknown_nodes(grid)
    notes = list(grid.notes)
    zones: dict[tuple[str, ...], int] = {}
    by_type: dict[tuple[int, int], list[tuple[Indices, Indices, Indices]]] = {}
    for cells, tags in _tagged(grid, dimension, notes):
        values, which = np.unique(tags, return_inverse=True)
        labels = [() if tag == UNTAGGED else grid.labels.get((dimension, tag), (str(tag),)) for tag in values.tolist()]
        zone = np.array([zones.setdefault(entry, len(zones)) for entry in labels])[which]
        by_type.setdefault((cells.kind, cells.nodes.shape[1]), []).append((cells.nodes, zone, cells.numbers))
    blocks = [_block(kind, *map(np.concatenate, zip(*parts, strict=True))) for (kind, _), parts in by_type.items()]
    facets = [(cells.vertices, tags) for cells, tags in _tagged(grid, dimension - 1, notes)]
    names = {tag: labels[0] for (its_dimension, tag), labels in grid.labels.items() if its_dimension == dimension - 1}
    points = np.pad(np.asarray(grid.points, dtype=np.float64), ((0, 0), (0, 3 - grid.points.shape[1])))
    elements = Elements(points, blocks, list(zones), facets, names, tuple(notes), keeps_node_numbers=True)
    return checked(*cells_of(elements))


def _refuse_unknown_nodes(grid: Grid) -> None:
    count = len(grid.points)
    for cells in grid.cells:
        if (is_unknown := (cells.nodes < 0) | (cells.nodes >= count)).any():
            row, column = np.argwhere(is_unknown)[0]
            is_one_based = cells.nodes.min() > 0 and cells.nodes.max() == count
            raise InputError(
                f"cell {cells.numbers[row]} names node {cells.nodes[row, column]}, but the nodes are numbered from 0 "
                f"to {count - 1}" + (". Do its node numbers start at 1?" if is_one_based else "")
            )


def _tagged(grid: Grid, dimension: int, notes: list[str]) -> Iterator[tuple[Cells, Indices]]:
    """The cells of one dimension, with the tags of the likeliest array."""
    members = [cells for cells in grid.cells if cells.dimension == dimension and len(cells.nodes)]
    names = dict.fromkeys(name for cells in members for name in cells.arrays)
    candidates = [name for name in names if all(_holds_tags(name, c.arrays[name]) for c in members if name in c.arrays)]
    chosen = min(candidates, key=_likelihood_rank, default=None)
    if len(candidates) > 1:
        others = ", ".join(repr(name) for name in candidates if name != chosen)
        notes.append(f"The mesh's {dimension}D cells take their tags from the array {chosen!r}, not from {others}.")
    for cells in members:
        if chosen is None or chosen not in cells.arrays:
            yield cells, np.full(len(cells.nodes), UNTAGGED)
        else:
            tags = cells.arrays[chosen].astype(np.int64)
            yield cells, np.where((tags == 0) & (chosen == "gmsh:physical"), UNTAGGED, tags)


def names_tags(name: str) -> bool:
    return _likelihood_rank(name) < len(_TAG_WORDS)


def _likelihood_rank(name: str) -> int:
    return next((rank for rank, word in enumerate(_TAG_WORDS) if word in name.lower()), len(_TAG_WORDS))


def _holds_tags(name: str, values: np.ndarray) -> bool:
    if any(word in name.lower() for word in _BOOKKEEPING_WORDS) or values.dtype.kind not in "iuf":
        return False
    is_whole = bool(((values == np.rint(values)) & (np.abs(values) < 2**31)).all())
    return is_whole and (names_tags(name) or len(np.unique(values)) <= _MOST_UNNAMED_TAGS)


def _block(kind: int, nodes: Indices, zone: Indices, numbers: Indices) -> Block:
    dimension, vertex_count = _SHAPES[kind]
    cell = _vtk_cell(kind, nodes.shape[1])
    corners = np.reshape(cell.GetParametricCoords(), (-1, 3))
    if nodes.shape[1] == vertex_count:
        degree = 1
    elif kind >= _FIRST_LAGRANGE_TYPE:
        degree = int((np.abs(corners[:, 1:]).sum(axis=1) == 0).sum()) - 1  # by the nodes along the first edge
    else:
        degree = 3 if kind == _CUBIC_LINE else 2
    shape_functions = functools.partial(_shape_functions, cell)
    return Block(corners[:vertex_count, :dimension], degree, shape_functions, nodes, zone, numbers)


def _vtk_cell(kind: int, node_count: int) -> Any:
    """One cell of the type, to ask for its shape functions."""
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    points, grid = vtkPoints(), vtkUnstructuredGrid()
    for node in range(node_count):
        points.InsertNextPoint(node, 0, 0)
    grid.SetPoints(points)
    grid.InsertNextCell(kind, node_count, range(node_count))
    return grid.GetCell(0)


def _shape_functions(cell: Any, points: Array) -> Array:
    weights = np.zeros((len(points), cell.GetNumberOfPoints()))
    for point, row in zip(points, weights, strict=True):
        cell.InterpolateFunctions(point, row)
    return weights
