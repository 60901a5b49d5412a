"""Orders of a rank's nodes in which the diffusion operator has long diagonals, which are read without gathering.

`points` holds the rank's own nodes, and then its ghosts. Layers lie along the border with other ranks, so that few
nodes wait for ghosts.
"""

import numpy as np

from wolbfem.support.arrays import Array, Indices

_PLACE_DIGITS = 9  # nodes of a grid that agree to so many digits lie in one layer
_SPREAD_DIGITS = 6  # sides that agree to so many are equally long, and keep the order of the axes
_ANGLE_DIGITS = 6  # edges whose angles agree to so many are parallel
_LEAST_PARALLEL = 0.15  # of the edges: in a lattice, a third run along each of its directions
_ON_A_ROW = 1e-6  # in spacings of the rows
_SAMPLED_CELLS = 10_000  # enough to find those directions


def grid_order(points: Array, owned: int) -> Indices:
    """Layer by layer; on one rank, across the longest side. The points are scaled to at most 1."""
    places = np.round(points, _PLACE_DIGITS)
    ghosts = places[owned:]
    if len(ghosts):
        flatness = -ghosts.std(axis=0)
    else:
        flatness = places.std(axis=0).round(_SPREAD_DIGITS) if owned else np.zeros(3)
    return np.lexsort(places[:owned, np.argsort(flatness, kind="stable")].T)


def lattice_order(points: Array, cells: Indices, owned: int) -> Indices:
    """Row by row, if most nodes of a plane mesh of triangles lie on a lattice, as a town's do; or else as they come."""
    if cells.shape[1] != 3 or points[:, 2].any() or not owned:
        return np.arange(owned)
    places = points[:, 0] + 1j * points[:, 1]
    corners = places[cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    starts, ends, apexes = (np.roll(corners, -shift, axis=1).ravel() for shift in range(3))
    angles = np.round(np.angle(ends - starts) % np.pi, _ANGLE_DIGITS)
    distinct, counts = np.unique(angles, return_counts=True)

    layouts = []  # with the rows along the real axis, and a unit apart
    for angle in distinct[counts >= _LEAST_PARALLEL * len(angles)]:
        edges = np.flatnonzero(angles == angle)
        heights = np.abs(((apexes - starts)[edges] * np.exp(-1j * angle)).imag)
        edge = edges[np.argsort(heights)[len(edges) // 2]]  # of a typical cell
        turned = (places - starts[edge]) / (ends[edge] - starts[edge])
        layout = turned / abs(((apexes[edge] - starts[edge]) / (ends[edge] - starts[edge])).imag)
        if np.mean(np.abs(layout.imag - np.rint(layout.imag)) < _ON_A_ROW) > 1 / 2:
            layouts.append(layout)
    if not layouts:
        return np.arange(owned)
    border = slice(owned if len(places) > owned else 0, None)  # or else all nodes, so that the rows are long
    layout = min(layouts, key=lambda layout: layout[border].imag.std())[:owned]
    return np.lexsort([layout.real, np.rint(layout.imag)])
