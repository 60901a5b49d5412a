"""What planning needs to know of a mesh. A `Domain` is one such, and so are the aggregates of a mesh file."""

from dataclasses import dataclass
from typing import Protocol

from wolbfem.core.mesh.aggregation import Aggregation
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import SELF, Comm, total


class Nodes(Protocol):
    @property
    def comm(self) -> Comm: ...

    @property
    def dimension(self) -> int: ...

    @property
    def size(self) -> int:
        """On all ranks."""
        ...

    @property
    def x(self) -> Array: ...

    @property
    def ids(self) -> Indices: ...

    @property
    def mass(self) -> Array: ...

    def integral(self, field: Array) -> float: ...

    def wall_places(self) -> Array: ...


@dataclass(frozen=True)
class Aggregates:
    """Groups of a fine mesh's nodes. Each rank holds all of them."""

    aggregation: Aggregation
    dimension: int
    size: int
    x: Array
    ids: Indices
    mass: Array
    comm: Comm

    @classmethod
    def of(cls, aggregation: Aggregation, dimension: int) -> "Aggregates":
        mass = aggregation.mass
        return cls(aggregation, dimension, len(mass), aggregation.x, aggregation.ids, mass, SELF)

    def integral(self, field: Array) -> float:
        return float((field @ self.mass).sum())

    def wall_places(self) -> Array:
        return self.aggregation.wall_places


class Strip:
    """This rank's share of nodes that every rank of `comm` holds."""

    def __init__(self, whole: Nodes, own: slice, comm: Comm) -> None:
        self.comm, self.dimension, self.size, self.wall_places = comm, whole.dimension, whole.size, whole.wall_places
        self.x, self.ids, self.mass = whole.x[:, own], whole.ids[own], whole.mass[own]

    def integral(self, field: Array) -> float:
        return total(self.comm, field @ self.mass)


def mean_over(nodes: Nodes, field: Array) -> float:
    return nodes.integral(field) / nodes.integral(1 + 0 * nodes.mass)
