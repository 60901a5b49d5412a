"""The candidate centres of patches: a few thousand places that stand for the whole domain. Every rank knows all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from wolbfem.core.pde.lanczos import noise
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import Comm, largest, reduced

_LEAST_CENTRES = 40  # however small the domain, so that patches have a choice
_MOST_CENTRES = 4000  # past this, choosing them would take longer than it saves
_TIE_BREAK = 1e-6  # on distances, which a grid makes equal: far above rounding, so that all partitions agree
_FAINT = 0.02  # of the profile's height: less is left out of sums over patches
_ROUNDING = 1e-9  # of a squared distance: a node that is as near to two centres stays with the earlier
_LARGEST_EXPONENT = 700  # past it, exp underflows, which is slow
_FEW_PLACES = 16  # for which plain loops beat a tree
PROFILE_WIDTH = 1.813  # the integral of `profile` across a band, in radii


@dataclass(frozen=True)
class Centres:
    comm: Comm
    places: Array  # (centres, 3)
    of_node: Indices  # each node's nearest centre

    @classmethod
    def covering(cls, comm: Comm, x: Array, ids: Indices, radius: float) -> "Centres":
        """Each next centre is the node farthest from all before it, so corners come first, and then walls."""
        tie_break, tree = 1 + _TIE_BREAK * noise(ids), cKDTree(x.T)
        middle = np.array([(largest(comm, axis) - largest(comm, -axis)) / 2 for axis in x])
        remoteness, nearest = _squared_distances(x, middle) * tie_break, np.zeros(len(ids), dtype=np.int64)
        squares, places = np.full(len(ids), np.inf), list[Array]()
        while len(places) < _MOST_CENTRES:
            farthest, place = _most_remote(comm, x, remoteness)
            near_enough = radius**2 if len(places) >= _LEAST_CENTRES else 0
            if places and farthest <= near_enough:
                break
            # No node is farther from its centre than this one was, so only those within that distance can change.
            reach = np.sqrt(farthest * (1 + _TIE_BREAK)) if places else np.inf
            near = np.array(tree.query_ball_point(place, reach), dtype=np.int64)
            new = _squared_distances(x[:, near], np.array(place))
            is_nearer = new < squares[near] * (1 - _ROUNDING)
            nearest[near[is_nearer]] = len(places)
            squares[near] = np.minimum(squares[near], new)
            remoteness[near] = squares[near] * tie_break[near]
            places.append(np.array(place))
        return cls(comm, np.array(places), nearest)

    def sums(self, by_node: Array) -> Array:
        return reduced(self.comm, np.bincount(self.of_node, by_node, len(self.places)))

    def distances(self, centre: int) -> Array:
        return np.sqrt(_squared_distances(self.places.T, self.places[centre]))

    def within(self, radius: float, piece: Indices) -> Any:
        """A sparse matrix of the patch profile between every two centres that lie in the same piece."""
        tree, reach = cKDTree(self.places), radius * (-np.log(_FAINT)) ** 0.25
        pairs = tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
        weights = profile(pairs["v"], radius) * (piece[pairs["i"]] == piece[pairs["j"]])
        return scipy.sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape=(len(self.places),) * 2)


def profile(distance: Array, radius: float | Array) -> Array:
    """A plateau with a soft edge, as the best patches have."""
    return np.exp(-np.minimum(np.square(np.square(distance / radius)), _LARGEST_EXPONENT))


def distances_to(x: Array, places: Array) -> Array:
    """From each node to the nearest of the places."""
    if len(places) > _FEW_PLACES:
        return np.asarray(cKDTree(places).query(x.T)[0])
    squares = np.full(x.shape[1], np.inf)
    for place in places:
        squares = np.minimum(squares, _squared_distances(x, place))
    return np.sqrt(squares)


def _most_remote(comm: Comm, x: Array, remoteness: Array) -> tuple[float, tuple[float, ...]]:
    """The largest remoteness on any rank, and the place of its node."""
    own: tuple[float, tuple[float, ...]] = (-1.0, ())  # of a rank that has no nodes
    if len(remoteness):
        node = remoteness.argmax()
        own = (remoteness[node], tuple(x[:, node]))
    return max(comm.allgather(own)) if comm.size > 1 else own


def _squared_distances(x: Array, place: Array) -> Array:
    return np.asarray((x[0] - place[0]) ** 2 + (x[1] - place[1]) ** 2 + (x[2] - place[2]) ** 2)
