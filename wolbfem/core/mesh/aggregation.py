"""A coarse copy of any mesh, whose nodes are aggregates of the fine ones. Every rank holds all of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from wolbfem.core.mesh.barriers import Barrier, edge_resistances
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.operator import Edges, Halo, Laplacian
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.parallel import SELF, Comm, largest, reduced, total

_SHIFT = 1e-6  # of a box: nodes on its side all fall the same way, whatever their rounding errors
_STIFF = 1.5  # times a whole box's rate of exchange: a sliver that is faster would set the cost of diffusion
_MERGING_PASSES = 3  # slivers that join each other may need to join again; a third pass finds few
_LEAST_ALIGNMENT = 0.1  # as a cosine: aggregates that curl round each other still exchange
_DIGITS = 9  # kept where sums are compared, since their last digits depend on the partition
_FALLBACK_WEIGHT = 1e-6  # in a mean, for what should count only where there is nothing better
_CHUNK = 50_000  # nodes at a time, so that their candidate aggregates take little memory


class _Graph(NamedTuple):
    """The fine mesh, as this rank's edges with their conductances for D = 1."""

    comm: Comm
    halo: Halo
    x: Array
    mass: Array
    edges: Edges
    keys: Indices  # as `_edge_keys` gives them
    vectors: Array  # (3, edges), from the node to its neighbour
    resistance: Array  # of the barriers that it crosses

    @property
    def is_open(self) -> Mask:
        return np.asarray(self.resistance == 0)


class _Faces(NamedTuple):
    """The pairs of aggregates that touch, with first < second. Conductances are for D = 1."""

    first: Indices
    second: Indices
    fine_conductance: Array  # of the fine edges between them
    conductance: Array  # from centre to centre
    is_open: Mask  # some edge between them crosses no barrier


@dataclass(frozen=True)
class Aggregation:
    x: Array  # (3, n): the centres of mass
    mass: Array
    ids: Indices
    wall_places: Array  # (walls, 3): a vertex on the boundary for each aggregate that has any
    aggregate_of_node: Indices  # for this rank's fine nodes
    _graph: _Graph
    _faces: _Faces
    _prolongation: Any

    def restrict(self, field: Array) -> Array:
        """The mean over each aggregate, which keeps the integral. Nodes are along the last axis. Collective."""
        return np.asarray(_sums(self._graph.comm, self.aggregate_of_node, field * self._graph.mass) / self.mass)

    def prolong(self, field: Array) -> Array:
        """A coarse field, or one in each row, at this rank's nodes. It keeps bounds, and jumps at barriers."""
        return np.asarray((self._prolongation @ field.T).T)

    def laplacian(self, fine: Laplacian) -> Laplacian:
        """The coarse form of an operator on the same domain, whole on each rank. Collective.

        Between two centres lie in series the fine edges across their face, with any barrier on them, and the rest of
        the way, at the aggregates' mean resistivity. The Galerkin product has only the first, and diffuses too fast.
        """
        faces, count = self._faces, len(self.mass)
        edges = fine.edges()
        first, second, (across,) = _face_sums(fine.comm, fine.halo, edges, self.aggregate_of_node, [edges.conductance])
        known, found = _matches(faces.first * count + faces.second, first * count + second)
        conducts = across[found] > 0
        known, found = known[conducts], found[conducts]
        first, second = first[found], second[found]

        resistivity = self._resistivity(fine, first, second)
        rest_of_way = (1 / faces.conductance[known] - 1 / faces.fine_conductance[known]).clip(min=0)
        conductance = 1 / (1 / across[found] + rest_of_way * resistivity)

        mass = _sums(fine.comm, self.aggregate_of_node, fine.mass)
        empty, halo = scipy.sparse.csr_array((count, count)), Halo(SELF, count, np.empty(0, dtype=np.int64))
        both_ways = Edges(np.append(first, second), np.append(second, first), np.tile(conductance, 2))
        return Laplacian(SELF, fine.dimension, count, self.ids, mass, empty, halo).with_edges(both_ways)

    def coarse_terms(self, fine: Laplacian, rows: Any, load: Array) -> tuple[Any, Array]:
        """Give any matrix and load on the aggregates, by Galerkin's method with the functions of `prolong`.

        The `rows` are in the form of `fine.global_rows`, and the outcome is whole on each rank. Collective.
        """
        hats, count = self._prolongation, len(self.mass)
        product = fine.petsc_matrix(rows).ptap(fine.petsc_matrix(hats.sorted_indices(), columns=(None, count)))
        starts, columns, values = product.getValuesCSR()
        own = scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, count))
        return scipy.sparse.vstack(fine.comm.allgather(own), format="csr"), reduced(fine.comm, load @ hats)

    def pieces(self, least_resistance: float) -> Indices:
        """As `barriers.pieces`, for the aggregates and on any number of ranks. Collective."""
        graph = self._graph
        passes = graph.is_open | (graph.resistance < least_resistance)
        first, second, (passing,) = _face_sums(graph.comm, graph.halo, graph.edges, self.aggregate_of_node, [passes])
        piece = _components(len(self.mass), first[passing > 0], second[passing > 0])
        share = np.round(np.bincount(piece, self.mass) / self.mass.sum(), _DIGITS)
        return np.argsort(np.argsort(-share, kind="stable"))[piece]

    def _resistivity(self, fine: Laplacian, first: Indices, second: Indices) -> Array:
        """For pairs of aggregates, the mean of 1/D over the edges inside them that run from one towards the other.
        So a thin strip of slow diffusion still resists.
        """
        graph, edges = self._graph, fine.edges()
        unit, given = _matches(graph.keys, _edge_keys(fine, edges))
        usable = graph.is_open[unit] & (graph.edges.conductance[unit] > 0) & (edges.conductance[given] > 0)
        unit, given = unit[usable], given[usable]
        own = self.aggregate_of_node[edges.node[given]]
        is_inside = own == _of_neighbours(fine.halo, edges, self.aggregate_of_node)[given]
        weight = graph.edges.conductance[unit] * np.where(is_inside, 1, _FALLBACK_WEIGHT)
        resistivity = graph.edges.conductance[unit] / edges.conductance[given]

        # Each edge e counts by (e·d)² for the direction d, which is summed here term by term.
        direction, pairs = self.x[:, second] - self.x[:, first], np.array([first, second])
        weighted, weights = np.zeros(pairs.shape), np.zeros(pairs.shape)
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            moment = weight * graph.vectors[i, unit] * graph.vectors[j, unit]
            along = direction[i] * direction[j] * (1 if i == j else 2)
            for sums, values in ((weighted, moment * resistivity), (weights, moment)):
                sums += along * reduced(fine.comm, np.bincount(own, values, len(self.mass)))[pairs]
        return np.asarray(np.divide(weighted, weights, out=np.zeros(pairs.shape), where=weights > 0).mean(axis=0))


def aggregate(domain: Domain, spacing: float, barriers: Sequence[Barrier] = ()) -> Aggregation:
    """The connected parts of boxes about `spacing` wide, with slivers joined to a neighbour. None straddles a barrier.

    Collective. The outcome does not depend on the partition.
    """
    graph = _fine_graph(domain, barriers)
    box, sides = _boxes(domain.comm, domain.x, spacing)
    aggregate_of_node = _connected_parts(graph, box, domain.ids)
    whole_box_rate = 2 * (1 / np.sort(sides)[: domain.dimension] ** 2).sum()
    for _ in range(_MERGING_PASSES):
        _, mass, faces = _geometry(graph, aggregate_of_node)
        aggregate_of_node = _merged(mass, faces, _STIFF * whole_box_rate)[aggregate_of_node]
    x, mass, faces = _geometry(graph, aggregate_of_node)
    walls = _wall_places(domain, aggregate_of_node, x)
    prolongation = _prolongation(
        domain.x, aggregate_of_node, x, _surroundings(x, faces, sides, domain.dimension), sides
    )
    return Aggregation(x, mass, np.arange(len(mass)), walls, aggregate_of_node, graph, faces, prolongation)


def _fine_graph(domain: Domain, barriers: Sequence[Barrier]) -> _Graph:
    unit = domain.laplacian(np.ones(len(domain.cell_ids)))
    edges = unit.edges()
    vectors = np.array([unit.halo.extend(axis)[edges.neighbour] - axis[edges.node] for axis in domain.x])
    resistance = edge_resistances(unit, domain.x, barriers) if barriers else np.zeros(len(edges.node))
    return _Graph(domain.comm, unit.halo, domain.x, domain.mass, edges, _edge_keys(unit, edges), vectors, resistance)


def _edge_keys(laplacian: Laplacian, edges: Edges) -> Indices:
    """Numbers by which two operators' edges are matched, since their patterns and halos may differ."""
    return _of_neighbours(laplacian.halo, edges, laplacian.ids) * len(laplacian.ids) + edges.node


def _matches(keys: Indices, others: Indices) -> tuple[Indices, Indices]:
    """Where the keys that both have stand in each."""
    return np.intersect1d(keys, others, assume_unique=True, return_indices=True)[1:]


def _of_neighbours(halo: Halo, edges: Edges, numbers: Indices) -> Indices:
    return halo.extend(numbers.astype(float)).astype(np.int64)[edges.neighbour]


def _boxes(comm: Comm, x: Array, spacing: float) -> tuple[Indices, Array]:
    """The number of each node's box; and the boxes' sides, which fit the domain a whole number of times."""
    low = reduced(comm, x.min(axis=1, initial=np.inf), MPI.MIN)
    extent = reduced(comm, x.max(axis=1, initial=-np.inf), MPI.MAX) - low
    counts = np.rint(extent / spacing + _SHIFT).clip(min=1).astype(np.int64)
    sides = np.where(counts > 1, extent / counts, np.maximum(extent, spacing))
    index = ((x.T - low) / sides + _SHIFT).astype(np.int64).clip(max=counts - 1)
    return np.asarray(np.ravel_multi_index(tuple(index.T), tuple(counts))), sides


def _connected_parts(graph: _Graph, box: Indices, ids: Indices) -> Indices:
    """For each node, the number of its part of its box. Parts are numbered in the order of their lowest ids."""
    edges, owned = graph.edges, len(ids)
    joins = graph.is_open & (box[edges.node] == _of_neighbours(graph.halo, edges, box))
    within_rank, to_halo = joins & (edges.neighbour < owned), joins & (edges.neighbour >= owned)
    part = _components(owned, edges.node[within_rank], edges.neighbour[within_rank])
    lowest = np.full(part.max(initial=-1) + 1, np.iinfo(np.int64).max)
    np.minimum.at(lowest, part, ids)
    while True:  # the lowest id crosses one border between ranks in each pass
        before = lowest.copy()
        np.minimum.at(lowest, part[edges.node[to_halo]], _of_neighbours(graph.halo, edges, before[part])[to_halo])
        if total(graph.comm, lowest != before) == 0:
            break
    return np.searchsorted(np.unique(np.concatenate(graph.comm.allgather(lowest))), lowest[part])


def _components(count: int, starts: Indices, ends: Indices) -> Indices:
    links = scipy.sparse.coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


def _count(comm: Comm, aggregate_of_node: Indices) -> int:
    return int(largest(comm, aggregate_of_node)) + 1


def _sums(comm: Comm, aggregate_of_node: Indices, field: Array) -> Array:
    """Over each aggregate, along the last axis."""
    count = _count(comm, aggregate_of_node)
    sums = np.zeros((*field.shape[:-1], count))
    for row in np.ndindex(field.shape[:-1]):
        sums[row] = np.bincount(aggregate_of_node, field[row], count)
    return reduced(comm, sums)


def _face_sums(
    comm: Comm, halo: Halo, edges: Edges, aggregate_of_node: Indices, quantities: Sequence[np.ndarray]
) -> tuple[Indices, Indices, Array]:
    """The pairs of aggregates that touch; and the sum of each quantity over the edges from the first to the second."""

    def by_pair(pairs: Indices, rows: Any) -> tuple[Indices, Array]:
        distinct, pair = np.unique(pairs, return_inverse=True)
        return distinct, np.array([np.bincount(pair, row, len(distinct)) for row in rows], dtype=float)

    count = _count(comm, aggregate_of_node)
    first, second = aggregate_of_node[edges.node], _of_neighbours(halo, edges, aggregate_of_node)
    forward = first < second
    own = by_pair(first[forward] * count + second[forward], [quantity[forward] for quantity in quantities])
    all_pairs, all_sums = zip(*comm.allgather(own), strict=True)
    pairs, sums = by_pair(np.concatenate(all_pairs), np.concatenate(all_sums, axis=1))
    return pairs // count, pairs % count, sums


def _geometry(graph: _Graph, aggregate_of_node: Indices) -> tuple[Array, Array, _Faces]:
    """The aggregates' centres, masses and faces.

    A face's conductance is that of finite volumes: its area, seen along the line between the centres, over their
    distance. Its area vector is Σ conductance·edge, since that is what carries the flux of a uniform gradient.
    """
    mass = _sums(graph.comm, aggregate_of_node, graph.mass)
    x = _sums(graph.comm, aggregate_of_node, graph.x * graph.mass) / mass
    conductance = graph.edges.conductance
    areas = conductance * graph.vectors
    quantities = [conductance, graph.is_open, np.linalg.norm(areas, axis=0) * np.sign(conductance), *areas]
    first, second, sums = _face_sums(graph.comm, graph.halo, graph.edges, aggregate_of_node, quantities)
    conducts = (sums[0] > 0) & (sums[2] > 0)  # a touch by the edges of obtuse cells alone does not
    first, second, sums = first[conducts], second[conducts], sums[:, conducts]
    fine_conductance, open_edges, area, area_vector = sums[0], sums[1], sums[2], sums[3:]

    between = x[:, second] - x[:, first]
    distance = np.maximum(np.linalg.norm(between, axis=0), area / fine_conductance)  # no nearer than a fine edge
    facing_area = np.maximum((area_vector * between).sum(axis=0) / distance, _LEAST_ALIGNMENT * area)
    return x, mass, _Faces(first, second, fine_conductance, facing_area / distance, open_edges > 0)


def _merged(mass: Array, faces: _Faces, max_rate: float) -> Indices:
    """New numbers, after each aggregate that exchanges faster than `max_rate` joins its best connected neighbour."""
    own, other = np.append(faces.first, faces.second), np.append(faces.second, faces.first)
    conductance = np.tile(faces.conductance * faces.is_open, 2)
    is_sliver = np.round(np.bincount(own, conductance, len(mass)) / mass / max_rate, _DIGITS) > 1
    options = np.flatnonzero(is_sliver[own] & (conductance > 0))
    strength = np.round(conductance[options] / conductance.max(initial=0), _DIGITS)
    ranking = options[np.lexsort((other[options], -strength, own[options]))]
    chosen = ranking[np.unique(own[ranking], return_index=True)[1]]
    return _components(len(mass), own[chosen], other[chosen])


def _wall_places(domain: Domain, aggregate_of_node: Indices, centres: Array) -> Array:
    """Each aggregate's vertex on the boundary that is farthest from its centre, so that corners are kept."""
    from scipy.spatial import cKDTree

    def farthest(aggregates: Indices, places: Array) -> tuple[Indices, Array]:
        distance = np.linalg.norm(places - centres.T[aggregates], axis=1) / np.abs(walls).max()
        ranking = np.lexsort((*places.T, -np.round(distance, _DIGITS), aggregates))
        chosen = ranking[np.unique(aggregates[ranking], return_index=True)[1]]
        return aggregates[chosen], places[chosen]

    walls = domain.wall_places()
    if not len(walls):
        return walls
    on_wall = cKDTree(walls).query(domain.x.T, distance_upper_bound=_SHIFT * np.abs(walls).max())[0] == 0
    own = farthest(aggregate_of_node[on_wall], domain.x.T[on_wall])
    aggregates, places = zip(*domain.comm.allgather(own), strict=True)
    return farthest(np.concatenate(aggregates), np.concatenate(places))[1]


def _surroundings(centres: Array, faces: _Faces, sides: Array, dimension: int) -> Any:
    """For each aggregate, a sparse row of those in the boxes around it that it reaches without crossing a barrier."""
    count, pairs = centres.shape[1], (faces.first[faces.is_open], faces.second[faces.is_open])
    forward = scipy.sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
    step = forward + forward.T + scipy.sparse.eye_array(count)
    reached = step
    for _ in range(dimension - 1):  # the box across a corner is one step away for each axis
        reached = reached @ step
    rows, columns = reached.nonzero()
    boxes_apart = np.abs(centres[:, rows] - centres[:, columns]).T / sides
    is_near = boxes_apart.max(axis=1) < 2 - _SHIFT
    return scipy.sparse.csr_array((np.ones(is_near.sum()), (rows[is_near], columns[is_near])), shape=(count, count))


def _prolongation(x: Array, aggregate_of_node: Indices, centres: Array, surroundings: Any, sides: Array) -> Any:
    """Hat functions about the centres, scaled to sum to 1. Among whole boxes that is multilinear interpolation."""
    blocks = [scipy.sparse.csr_array((0, centres.shape[1]))]
    for start in range(0, len(aggregate_of_node), _CHUNK):
        own = aggregate_of_node[start : start + _CHUNK]
        block = surroundings[own]
        node, near = block.nonzero()
        weights = np.ones(len(node))
        for axis, side in enumerate(sides):
            weights *= (1 - np.abs(x[axis, start + node] - centres[axis, near]) / side).clip(min=0)
        weights += _FALLBACK_WEIGHT * (near == own[node])
        block.data = weights / np.bincount(node, weights)[node]
        block.eliminate_zeros()
        blocks.append(block)
    return scipy.sparse.vstack(blocks, format="csr")
