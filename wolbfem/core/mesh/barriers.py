"""Roads and rivers: lines across which the density jumps by [n] = B ∂n/∂ν, with the flux continuous.

They act in the x-y plane, so a line is a point in 1D and a vertical curtain in 3D. All functions are collective.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from wolbfem.core.mesh.crossings import Crossings, Lines
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.operator import Edges, Laplacian
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.parallel import Comm, largest, reduced

_TINY = 1e-100  # turns 0/0 into 0 in the cells that no barrier cuts
_ROUNDING = 1e-9  # of a sum of resistances
# A negative edge with one end at a barrier is weakened this much less than that end. With no margin the barrier would
# leak more; with an infinite one, modes grew on flat tetrahedra.
_ONE_END_MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class Barrier:
    line: Array  # (k, 2)
    resistance: float  # B: the width of open ground that is as hard to cross


def with_barriers(laplacian: Laplacian, x: Array, barriers: Sequence[Barrier]) -> Laplacian:
    """An edge e that crosses has its conductance divided by 1 + B/|e·ν|.

    Under a flux along the normal ν, the difference between its ends grows by just that factor. So each edge carries
    the flux that it should, on any mesh and at any angle.
    """
    if not barriers:
        return laplacian
    edges, crossings = _crossed_edges(laplacian, x, barriers)
    resistances = _resistances(barriers, crossings)
    factor = 1 / (1 + _by_edge(edges, crossings, resistances / crossings.width))
    head_on_factor = 1 / (1 + _by_edge(edges, crossings, resistances / crossings.length))
    factor = np.where(edges.conductance < 0, np.minimum(factor, _safe_factor(laplacian, edges, head_on_factor)), factor)
    return laplacian.with_edges(edges._replace(conductance=edges.conductance * factor))


def _safe_factor(laplacian: Laplacian, edges: Edges, factor: Array) -> Array:
    """An obtuse cell's negative conductance is outweighed by the edges around it. Where those are weakened by
    `factor`, it must be too, or some mode would grow.
    """
    weakest = np.ones(len(laplacian.mass))
    np.minimum.at(weakest, edges.node, factor)
    at_ends = np.array([weakest[edges.node], laplacian.halo.extend(weakest)[edges.neighbour]])
    return np.asarray(np.minimum(at_ends.max(axis=0), _ONE_END_MARGIN * at_ends.min(axis=0)))


def quadrature_factors(domain: Domain, barriers: Sequence[Barrier]) -> Array:
    """Factors on the nodes' masses, for integrals of a state that jumps at the barriers, such as the objective.

    The lumped masses put each jump at the middle of its edge, up to half a cell from where it is. These factors give
    the strip between to the node on whose side it lies.
    """
    if not barriers:
        return np.ones_like(domain.mass)
    edges, crossings = _crossed_edges(domain.laplacian(np.ones(len(domain.cell_ids))), domain.x, barriers)
    jump = _resistances(barriers, crossings) / crossings.width
    share_of_difference = jump / (1 + _by_edge(edges, crossings, jump)[crossings.edge])
    cross_section = edges.conductance[crossings.edge] * crossings.width
    strip = cross_section * crossings.width * (crossings.fraction - 1 / 2)
    gained = np.bincount(edges.node[crossings.edge], share_of_difference * strip, len(domain.mass))
    masses = (domain.mass + gained).clip(min=0)
    return np.asarray(masses / domain.mass * domain.measure / reduced(domain.comm, masses.sum()))


def crosses_mesh(laplacian: Laplacian, x: Array, barriers: Sequence[Barrier]) -> Mask:
    """For each barrier, whether it crosses any edge. One that does not has no effect."""
    _, crossings = _crossed_edges(laplacian, x, barriers)
    return reduced(laplacian.comm, np.bincount(crossings.line, minlength=len(barriers))) > 0


def resistances_on_ways(domain: Domain, barriers: Sequence[Barrier], starts: Array, ends: Array) -> Array:
    """Returns the sum of the resistances on the straight way from each start to its end, both of shape (n, 3)."""
    crossings = _lines(domain.comm, domain.x, domain.dimension, barriers).crossings(starts, ends)
    return np.bincount(crossings.edge, _resistances(barriers, crossings), len(starts)).astype(float)


def edge_resistances(laplacian: Laplacian, x: Array, barriers: Sequence[Barrier]) -> Array:
    """For each of `laplacian.edges()`, the sum of the resistances that it crosses."""
    edges, crossings = _crossed_edges(laplacian, x, barriers)
    return _by_edge(edges, crossings, _resistances(barriers, crossings))


def pieces(laplacian: Laplacian, x: Array, barriers: Sequence[Barrier], least_resistance: float) -> Indices:
    """The number of each node's connected piece, when the mesh is cut wherever the barriers across an edge add up to
    `least_resistance`. The largest piece is 0. A mesh that is spread over several ranks counts as one piece.
    """
    from scipy.sparse.csgraph import connected_components

    if laplacian.comm.size > 1:
        return np.zeros(len(laplacian.mass), dtype=np.int64)
    edges, resistance = laplacian.edges(), edge_resistances(laplacian, x, barriers)
    is_open = (resistance == 0) | (resistance < least_resistance)
    links = (np.ones(is_open.sum()), (edges.node[is_open], edges.neighbour[is_open]))
    _, piece = connected_components(scipy.sparse.coo_array(links, shape=laplacian.stiffness.shape), directed=False)
    by_size = np.argsort(-np.bincount(piece, laplacian.mass), kind="stable")
    return np.argsort(by_size)[piece]


def permeability(domain: Domain, barriers: Sequence[Barrier]) -> Any:
    """The UFL tensor P for a weak form's `inner(D * P * grad(y), grad(v))`. It is the identity in uncut cells.

    Let g be the gradient of a function that rises by B from the vertices on one side to those on the other. Under a
    unit flux along the normal ν, the state's gradient in the cell is ν + g, which P must take back to ν.
    I − g⊗g/(g·ν + |g|²) does so, and leaves the flux along the barrier free. But it would leak where a cell has more
    than two sides, so there it gives way to ν⊗ν/(1 + g·ν), which does so too.
    """
    mesh, gdim = domain.mesh, domain.mesh.geometry.dim
    if not barriers:
        return ufl.Identity(gdim)
    lines, corners = _lines(domain.comm, domain.x, domain.dimension, barriers), domain.corners
    widths = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    near = lines.near(corners[:, 0], float(widths.max(initial=0)))
    cuts = _cuts(corners[near], lines, barriers)

    cells, vertices = corners.shape[:2]
    rise, normal = np.zeros((cells, vertices)), np.zeros((cells, 3))
    free_share, normal_share = np.ones(cells), np.zeros(cells)
    rise[near], normal[near] = cuts.rise * cuts.is_layered[:, None], cuts.normal
    free_share[near] = np.where(cuts.has_two_sides, 1, widths[near] / (widths[near] + cuts.rise.max(axis=1)))
    normal_share[near] = cuts.is_layered * (1 - free_share[near])

    g = ufl.grad(_cellwise(mesh, ("DG", 1), rise))
    nu = _cellwise(mesh, ("DG", 0, (gdim,)), normal[:, :gdim])
    jump = abs(ufl.dot(g, nu))
    free = ufl.Identity(gdim) - ufl.outer(g, g) / (jump + ufl.dot(g, g) + _TINY)
    normal_only = ufl.outer(nu, nu) / (1 + jump)
    return _cellwise(mesh, ("DG", 0), free_share) * free + _cellwise(mesh, ("DG", 0), normal_share) * normal_only


class _Cuts(NamedTuple):
    """How barriers divide each cell's vertices."""

    rise: Array  # the resistance from the vertex farthest on one side to each vertex
    normal: Array
    is_layered: Mask  # the rises tell the resistance between any two vertices; not so where barriers cross or end
    has_two_sides: Mask  # and they take two values at most


def _cuts(corners: Array, lines: Lines, barriers: Sequence[Barrier]) -> _Cuts:
    cells, vertices = corners.shape[:2]
    between = np.zeros((cells, vertices, vertices))  # the resistance on the straight way from one vertex to another
    normals = np.zeros((cells, vertices, vertices, 3))  # on that way, weighted by resistance
    for i, j in itertools.permutations(range(vertices), 2):
        crossings = lines.crossings(corners[:, i], corners[:, j])
        resistances = _resistances(barriers, crossings)
        np.add.at(between[:, i, j], crossings.edge, resistances)
        np.add.at(normals[:, i, j], crossings.edge, resistances[:, None] * crossings.normal)

    farthest = between.max(axis=2).argmax(axis=1)
    rise, normal = between[np.arange(cells), farthest], normals[np.arange(cells), farthest].sum(axis=1)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True) + _TINY

    top = rise.max(axis=1, keepdims=True)
    mismatch = np.abs(np.abs(rise[:, :, None] - rise[:, None, :]) - between).max(axis=2)
    is_layered = (mismatch <= _ROUNDING * top).all(axis=1)
    at_either_end = np.minimum(rise, top - rise) <= _ROUNDING * top
    return _Cuts(rise, normal, is_layered, is_layered & at_either_end.all(axis=1))


def _cellwise(mesh: Any, element: tuple[Any, ...], values: Array) -> Any:
    """A discontinuous function with a row of `values` in each of this rank's cells."""
    space = dolfinx.fem.functionspace(mesh, element)
    function, dofs, components = dolfinx.fem.Function(space), space.dofmap.list[: len(values)], space.dofmap.bs
    function.x.array.reshape(-1, components)[dofs.ravel()] = values.reshape(-1, components)
    function.x.scatter_forward()
    return function


def _lines(comm: Comm, x: Array, dimension: int, barriers: Sequence[Barrier]) -> Lines:
    return Lines([barrier.line for barrier in barriers], dimension, largest(comm, np.abs(x[:2])))


def _crossed_edges(laplacian: Laplacian, x: Array, barriers: Sequence[Barrier]) -> tuple[Edges, Crossings]:
    edges, lines = laplacian.edges(), _lines(laplacian.comm, x, laplacian.dimension, barriers)
    points = np.column_stack([laplacian.halo.extend(coordinate) for coordinate in x])
    return edges, lines.crossings(points[edges.node], points[edges.neighbour])


def _resistances(barriers: Sequence[Barrier], crossings: Crossings) -> Array:
    return np.array([barrier.resistance for barrier in barriers], dtype=float)[crossings.line]


def _by_edge(edges: Edges, crossings: Crossings, values: Array) -> Array:
    return np.bincount(crossings.edge, values, len(edges.node)).astype(float)
