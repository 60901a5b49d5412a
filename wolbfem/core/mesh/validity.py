"""The checks that every user's mesh gets, whatever it was read from."""

from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import AROUND, FACETS, CellMesh, set_keys
from wolbfem.support.arrays import TINY, Array, Indices, Mask
from wolbfem.support.errors import InputError

_LARGEST_COORDINATE = 1e30  # so that volumes and their squares stay finite
_ROUNDING = 1e-11  # a relative size that is zero, but for rounding in a file's 16 digits
_FLATNESS = 1e-6  # a mesh this thin for its width lies in a plane or a line, even if saved in single precision
_CHUNK = 50_000  # cells whose Jacobians are held at once


def checked(mesh: CellMesh, numbers: Indices, is_generated: bool = False, element: Any = None) -> CellMesh:
    """The mesh with notes on what is doubtful. `numbers` names the cells in errors. Gmsh leaves a few cells distorted
    in a coarse mesh, where the user has no say, so in a generated one those only draw a note. `element` is
    Basix's for the geometry, if that is not Lagrange's with even spacing.
    """
    refuse_degenerate(mesh, numbers)
    notes = []
    if mesh.dimension > 1 and mesh.cells.shape[1] > mesh.dimension + 1:
        reversed_corners, is_distorted = _distortions(mesh, element)
        advice = ". Are its nodes listed in the right order?"
        _refuse(mesh, numbers, reversed_corners > 1, "crossed or twisted cell(s)", advice)
        if not is_generated:
            _refuse(mesh, numbers, is_distorted, "tangled cell(s), whose Jacobian changes sign")
        if (is_concave := is_distorted | (reversed_corners > 0)).any():
            notes.append(
                f"The mesh has {is_concave.sum()} concave or distorted cell(s), where the solution is less accurate; "
                f"{_first(mesh, numbers, is_concave)}."
            )
    _refuse(mesh, numbers, _is_folded(mesh), "tangled cell(s), which overlap a neighbour")
    if (parts := mesh.part_count()) > 1:
        notes.append(
            f"The mesh has {parts} separate parts. Nothing passes between them, even where they touch or "
            "overlap. In Gmsh, Coherence or BooleanFragments joins them."
        )
    elif doubled := _doubled_nodes(mesh.points):
        notes.append(f"{doubled} node(s) of the mesh lie on top of another. Nothing passes through such a seam.")
    return mesh.with_notes(*notes)


def refuse_degenerate(mesh: CellMesh, numbers: Indices) -> None:
    if not (np.abs(mesh.points) < _LARGEST_COORDINATE).all():
        raise InputError("it has a node whose coordinates are not finite numbers")
    widths = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    repeats_a_node = (np.diff(np.sort(mesh.cells, axis=1), axis=1) == 0).any(axis=1)
    is_flat = mesh.cell_measures() <= _ROUNDING * widths**mesh.dimension
    measure = ("length", "area", "volume")[mesh.dimension - 1]
    _refuse(mesh, numbers, repeats_a_node | is_flat, f"degenerate cell(s), with no {measure} or a repeated node")


def _refuse(mesh: CellMesh, numbers: Indices, is_faulty: Mask, fault: str, advice: str = "") -> None:
    if is_faulty.any():
        raise InputError(f"it has {is_faulty.sum()} {fault}; {_first(mesh, numbers, is_faulty)}{advice}")


def _first(mesh: CellMesh, numbers: Indices, among: Mask) -> str:
    cell = np.flatnonzero(among)[numbers[among].argmin()]
    place = ", ".join(f"{c:.6g}" for c in mesh.points[mesh.cells[cell]].mean(axis=0))
    return f"the first is cell {numbers[cell]}, at ({place})"


def _distortions(mesh: CellMesh, element: Any) -> tuple[Indices, Mask]:
    """For each cell: at how many corners its straight form is inside out, and whether its true form is so anywhere
    that integrals look.
    """
    import basix

    cell = basix.CellType[mesh.cell_type]

    def lagrange(degree: int) -> Any:
        return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)

    corners = basix.geometry(cell)
    inner_points = np.vstack([basix.make_quadrature(cell, 2)[0], corners.mean(axis=0)])
    at_corners = lagrange(1).tabulate(1, corners)[1:, :, :, 0]
    inside = (element or lagrange(mesh.degree)).tabulate(1, inner_points)[1:, :, :, 0]
    reversed_corners, is_distorted = [], []
    for start in range(0, len(mesh.cells), _CHUNK):
        nodes = mesh.points[mesh.cells[start : start + _CHUNK]]
        nodes = nodes - nodes[:, :1]
        # A straight angle is common in recombined meshes, and harmless.
        reversed_corners.append((_relative_jacobians(at_corners, nodes[:, : len(corners)]) < -_FLATNESS).sum(axis=1))
        is_distorted.append((_relative_jacobians(inside, nodes) <= _ROUNDING).any(axis=1))
    return np.concatenate(reversed_corners), np.concatenate(is_distorted)


def _relative_jacobians(slopes: Array, nodes: Array) -> Array:
    """(cells, points): the Jacobian determinant over that of the cell's point where it is largest, in the sense that
    most of the cell has. On a surface it is a vector, the normal.
    """
    tangents = [along_axis @ nodes for along_axis in slopes]
    jacobians = np.cross(tangents[0], tangents[1])
    if len(tangents) == 3:
        jacobians = (jacobians * tangents[2]).sum(axis=2, keepdims=True)
    squares = (jacobians**2).sum(axis=2)
    largest = jacobians[np.arange(len(nodes)), squares.argmax(axis=1)]
    ratios = np.einsum("cpi,ci->cp", jacobians, largest) / squares.max(axis=1, keepdims=True).clip(min=TINY)
    return np.asarray(np.where(ratios.sum(axis=1, keepdims=True) < 0, -ratios, ratios))


def _is_folded(mesh: CellMesh) -> Mask:
    """Once all cells have the same sense, neighbours go round their common facet in opposite ways. If they do not,
    both lie on the same side of it.
    """
    flat_points = _in_own_axes(mesh.points, mesh.dimension)
    if flat_points is None:  # a curve or surface in space may bend and branch as it likes
        return np.zeros(len(mesh.cells), dtype=bool)
    cells = replace(mesh, points=flat_points, cells=mesh.cells[:, : len(AROUND[mesh.cell_type])]).cells_around
    keys = np.empty((len(cells), len(FACETS[mesh.cell_type])), dtype=np.uint64)
    for side, local in enumerate(FACETS[mesh.cell_type]):
        facets = cells[:, local]
        sense = np.full(len(cells), side) if mesh.dimension == 1 else _goes_upwards(facets)
        keys[:, side] = set_keys(facets) + sense.astype(np.uint64)
    ordered = np.sort(keys, axis=None)
    return np.asarray(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]).any(axis=1))


def _goes_upwards(facets: Indices) -> Mask:
    """Whether an edge leaves its lower node, or a face leaves its lowest node for the lower of its neighbours."""
    rows, width, lowest = np.arange(len(facets)), facets.shape[1], facets.argmin(axis=1)
    if width == 2:
        return np.asarray(lowest == 0)
    return np.asarray(facets[rows, (lowest + 1) % width] < facets[rows, lowest - 1])


def _in_own_axes(points: Array, dimension: int) -> Array | None:
    """The points turned into the first `dimension` axes, if they fit there."""
    centred = points - points.mean(axis=0)
    widest_first = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    turned = centred @ widest_first
    if np.abs(turned[:, dimension:]).max(initial=0) > _FLATNESS * np.abs(turned[:, dimension - 1]).max():
        return None
    turned[:, dimension:] = 0
    return np.asarray(turned)


def _doubled_nodes(points: Array) -> int:
    rounded = np.rint((points - points[0]) / (_ROUNDING * np.ptp(points, axis=0).max()))
    ordered = rounded[np.lexsort(rounded.T)]
    return int((ordered[1:] == ordered[:-1]).all(axis=1).sum())
