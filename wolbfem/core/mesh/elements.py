"""From any file's elements to cells of one type: repeats merge, mixed cells split, and curved ones stay curved."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import AROUND, FACETS, Boundaries, CellMesh, node_hashes, set_keys
from wolbfem.support.arrays import Array, Indices

UNTAGGED = -(2**31)  # beyond any tag that a file may hold

# By dimension and number of vertices.
_CELL_TYPES = {
    (1, 2): "interval",
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
}
_FACES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 4): [(0, 1, 2, 3)],
    (3, 5): [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    (3, 6): [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    (3, 8): [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}


@dataclass(frozen=True)
class Block:
    """The elements of one type, with their vertices first and in the order of Gmsh and VTK."""

    corners: Array  # of the reference element: (vertices, dimension)
    degree: int
    shape_functions: Callable[[Array], Array]  # from reference points (n, 3) to the nodes' weights (n, nodes)
    nodes: Indices  # rows of the coordinates
    zone: Indices
    numbers: Indices  # by which the file knows the elements

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : len(self.corners)]


@dataclass(frozen=True)
class Elements:
    """What a file holds."""

    points: Array
    blocks: Sequence[Block]  # of the highest dimension
    zones: Sequence[tuple[str, ...]]
    facets: Sequence[tuple[Indices, Indices]] = ()  # one dimension lower: vertices and tags, which may be UNTAGGED
    facet_names: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    keeps_node_numbers: bool = False  # the nodes' ids are their rows in `points`, even where that leaves gaps


@dataclass(frozen=True)
class _Piece:
    """Some of a block's elements, and the vertices of one cell in each."""

    block: Block
    rows: Indices | slice
    local: list[int]


def cells_of(elements: Elements) -> tuple[CellMesh, Indices]:
    """The mesh, and for each of its cells the number of the element that it came from."""
    zones = {zone: index for index, zone in enumerate(elements.zones)}
    merged = [_without_repeats(block, zones) for block in elements.blocks]
    blocks, repeats = [block for block, _ in merged], sum(count for _, count in merged)
    notes = list(elements.notes)
    if repeats:
        notes.append(f"{repeats} cell(s) of the mesh were listed more than once, and count once.")

    dimension = blocks[0].corners.shape[1]
    shapes = {(dimension, len(block.corners)) for block in blocks}
    if len(shapes) == 1 and shapes <= _CELL_TYPES.keys():
        cell_type = _CELL_TYPES[shapes.pop()]
    else:
        cell_type = _CELL_TYPES[dimension, dimension + 1]
        notes.append(f"The mesh's cells were split into {cell_type} cells, so that all are of one kind.")
    pieces = [piece for block in blocks for piece in _pieces(block, cell_type, elements.points)]
    cells = np.concatenate([piece.block.nodes[piece.rows][:, piece.local] for piece in pieces])
    boundaries = _boundaries(elements, cells[:, AROUND[cell_type]], cell_type, notes)

    used, cells = _compact(cells)
    boundaries = replace(boundaries, facets=np.searchsorted(used, boundaries.facets))
    points, degree = elements.points[used], max(block.degree for block in blocks)
    if degree > 1:
        other_points, other_nodes = _curved_nodes(pieces, elements.points, cells, cell_type, degree)
        points, cells = np.vstack([points, other_points]), np.hstack([cells, len(points) + other_nodes])
    used_zones, zone_of_cell = _compact(np.concatenate([piece.block.zone[piece.rows] for piece in pieces]))
    known = list(zones)
    mesh = CellMesh(
        points,
        cells,
        cell_type,
        zone_of_cell,
        tuple(known[index] for index in used_zones),
        degree,
        tuple(notes),
        boundaries,
        node_ids=used if elements.keeps_node_numbers else None,
    )
    return mesh, np.concatenate([piece.block.numbers[piece.rows] for piece in pieces])


def _without_repeats(block: Block, zones: dict[tuple[str, ...], int]) -> tuple[Block, int]:
    """Some formats repeat an element for each region that it is in. Also counts the repeats that have no such cause."""
    _, first, copy_of = np.unique(set_keys(block.vertices), return_index=True, return_inverse=True)
    original = first[copy_of]
    repeats = np.flatnonzero(original != np.arange(len(original)))
    needless = int((block.zone[repeats] == block.zone[original[repeats]]).sum())
    zone = block.zone.copy()
    for repeated_zone in np.unique(block.zone[repeats]):
        rows = original[repeats[block.zone[repeats] == repeated_zone]]
        earlier_zones, which = np.unique(zone[rows], return_inverse=True)
        known = list(zones)
        unions = [tuple(dict.fromkeys(known[earlier] + known[repeated_zone])) for earlier in earlier_zones]
        zone[rows] = np.array([zones.setdefault(union, len(zones)) for union in unions])[which]
    first.sort()
    return replace(block, nodes=block.nodes[first], zone=zone[first], numbers=block.numbers[first]), needless


def _compact(numbers: Indices) -> tuple[Indices, Indices]:
    """The numbers that occur, and the place of each entry among them."""
    is_used = np.zeros(numbers.max() + 1, dtype=bool)
    is_used[numbers] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[numbers]


def _pieces(block: Block, cell_type: str, points: Array) -> Iterator[_Piece]:
    """Each face is split at its lowest vertex and each cell is coned from its own, so that neighbours agree."""
    count, dimension = block.corners.shape
    if _CELL_TYPES.get((dimension, count)) == cell_type:
        yield _Piece(block, slice(None), AROUND[cell_type])
        return
    faces = _FACES[dimension, count]
    lowest = np.column_stack([block.nodes[:, part].argmin(axis=1) for part in (range(count), *faces)])
    if dimension == 2:
        lowest[:, 1] = _inner_diagonal(points[block.vertices], lowest[:, 1])
    patterns, which = np.unique(lowest, axis=0, return_inverse=True)
    for number, (apex, *starts) in enumerate(patterns):
        rows = np.flatnonzero(which.ravel() == number)
        for face, start in zip(faces, starts, strict=True):
            ring = face[start:] + face[:start]
            if dimension == 2 or apex not in face:
                for i in range(1, len(ring) - 1):
                    triangle = [ring[0], ring[i], ring[i + 1]]
                    yield _Piece(block, rows, triangle if dimension == 2 else [apex, *triangle])


def _inner_diagonal(quadrilaterals: Array, start: Indices) -> Indices:
    """The vertex to split each one from: `start`, unless that diagonal runs outside a concave cell."""
    a, b, c, d = (quadrilaterals[np.arange(len(start)), (start + step) % 4] for step in range(4))
    is_inside = (np.cross(b - a, c - a) * np.cross(c - a, d - a)).sum(axis=1) > 0
    return np.where(is_inside, start, (start + 1) % 4)


def _curved_nodes(
    pieces: list[_Piece], points: Array, cells: Indices, cell_type: str, degree: int
) -> tuple[Array, Indices]:
    """The nodes other than vertices, and each cell's among them. The file's own shape functions are evaluated where
    Basix puts its nodes, so no table of node orders is needed.
    """
    import basix

    def lagrange(order: int) -> Any:
        variant = basix.LagrangeVariant.equispaced
        return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], order, variant)

    vertex_weights = lagrange(1).tabulate(0, lagrange(degree).points)[0, cells.shape[1] :, :, 0]
    places = []
    for piece in pieces:
        reference = vertex_weights @ piece.block.corners[piece.local]
        reference = np.pad(reference, ((0, 0), (0, 3 - reference.shape[1])))
        places.append(piece.block.shape_functions(reference) @ points[piece.block.nodes[piece.rows]])
    # Neighbours share a node where it has the same weights on the same vertices.
    whole_weights = np.rint(vertex_weights.T * degree**3).astype(np.uint64)
    keys = node_hashes(cells) @ whole_weights
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return np.concatenate(places).reshape(-1, 3)[first], number.reshape(keys.shape)


def _boundaries(elements: Elements, cells_around: Indices, cell_type: str, notes: list[str]) -> Boundaries:
    width = len(FACETS[cell_type][0])
    parts = [_halved(*part) if (part[0].shape[1], width) == (4, 3) else part for part in elements.facets]
    parts = [(vertices, tags) for vertices, tags in parts if vertices.shape[1] == width and len(vertices)]
    if not parts:
        return Boundaries()
    facets, tags = map(np.concatenate, zip(*parts, strict=True))

    near = cells_around[np.isin(cells_around, facets).sum(axis=1) >= width]
    is_on_a_cell = np.isin(set_keys(facets), set_keys(near[:, FACETS[cell_type]]))
    is_lone_point = (width == 1) & (tags == UNTAGGED)  # such as the centre of an arc
    if strays := int((~is_on_a_cell & ~is_lone_point).sum()):
        notes.append(f"{strays} element(s) of a lower dimension are on no cell of the mesh, and were left out.")
    kept = is_on_a_cell & (tags != UNTAGGED)
    facets, tags = facets[kept], tags[kept]

    # DOLFINx gives a facet one tag. The smaller boundary is the more specific.
    _, which, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[which]))
    facets, tags = facets[order], tags[order]
    _, first, copy_of = np.unique(set_keys(facets), return_index=True, return_inverse=True)
    if overruled := np.unique(tags[tags != tags[first[copy_of]]]).tolist():
        listed = ", ".join(repr(elements.facet_names.get(tag, tag)) for tag in overruled)
        notes.append(f"Tagged boundaries overlap. A facet belongs to the smallest only, and so is not in {listed}.")
    return Boundaries(facets[first], tags[first], boundary_names(tags[first], elements.facet_names))


def boundary_names(tags: Indices, names: Mapping[int, str]) -> dict[str, int]:
    return {label: tag for tag in np.unique(tags).tolist() for label in (names.get(tag), str(tag)) if label}


def _halved(quadrilaterals: Indices, tags: Indices) -> tuple[Indices, Indices]:
    """As triangles, split as `_pieces` splits faces."""
    from_lowest = (quadrilaterals.argmin(axis=1)[:, None] + np.arange(4)) % 4
    rings = np.take_along_axis(quadrilaterals, from_lowest, axis=1)
    return np.concatenate([rings[:, [0, 1, 2]], rings[:, [0, 2, 3]]]), np.tile(tags, 2)
