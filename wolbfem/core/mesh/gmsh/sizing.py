"""The sizes of a script's cells: a rough mesh to measure it by, what it fixes, and how many nodes it asks for."""

import math
import os
import resource
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.support.errors import InputError
from wolbfem.support.isolation import give_up

_ROUGH_CELLS = 24  # across the geometry: enough to measure a disk to 0.3%
_PILOT_NODES = (3_000, 30_000)  # a pilot mesh with the first shows how the count grows; with the second it is slow
_STEADY_GROWTH = 0.7  # of the factor 2^d at each halving; refinement at a point or along an edge grows more slowly
_CURVE_REFINEMENT = 8  # to test curves, in place of a halving: they cost little, and short ones need a finer test
_WATCH_SECONDS = 0.2  # Gmsh makes some 10,000 nodes in that time
_DISCARDED_NODES = 3  # Gmsh numbers nodes that it later discards, so only this multiple of the limit is surely over it
_LARGEST_PILOT = 2**3 * _PILOT_NODES[1]  # in nodes; a low limit must not stop a pilot mesh
_MOST_BYTES_FOR_A_NODE = 20_000  # several times what Gmsh takes, even for tetrahedra
_MOST_MEMORY = 0.8  # of the machine's: soon after, the system would kill some process
CHECK_SIZES = "Check its sizes and their units, and any Transfinite, Layers or RefineMesh"
MESHING = "meshing"  # a file in the process's folder while Gmsh meshes, which tells what it was doing when it failed


class OwnSizes:
    """A script's own options for the size of cells, and meshes made with others."""

    def __init__(self, gmsh: Any, dimension: int) -> None:
        self._gmsh, self._dimension = gmsh, dimension
        self.smallest, self.largest, self.factor = (
            gmsh.option.getNumber(f"Mesh.MeshSize{name}") for name in ("Min", "Max", "Factor")
        )
        self._finest_seen = np.inf

    def set(self, smallest: float, largest: float, factor: float) -> None:
        for name, value in (("Min", smallest), ("Max", largest), ("Factor", factor)):
            self._gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)

    def mesh_roughly(self) -> None:
        """Evenly, and noting the finest size that the script asks for on the way."""

        def note_size(dimension: int, tag: int, x: float, y: float, z: float, size: float) -> float:
            if 0 < size < self._finest_seen:
                self._finest_seen = size
            return size

        size = self._rough_size()
        self.set(size, size, 1)
        self._gmsh.model.mesh.setSizeCallback(note_size)
        self._gmsh.model.mesh.generate(self._dimension)
        self._gmsh.model.mesh.removeSizeCallback()

    def refuse_large_blocks(self, max_nodes: int) -> None:
        """Before `mesh_roughly`. A block with four sides or twelve edges has the product of the counts along them."""
        model, size = self._gmsh.model, self._rough_size()
        self.set(size, size, 1)
        model.mesh.generate(1)
        for dimension, tag in (*model.getEntities(2), *model.getEntities(3)):
            curves = {(dimension, tag)}
            for _ in range(dimension - 1):
                curves = set(model.getBoundary(list(curves), combined=False, oriented=False))
            parallel = 2 ** (dimension - 1)
            if len(curves) == dimension * parallel:
                counts = sorted(sum(map(len, model.mesh.getElements(1, abs(curve))[1])) for _, curve in curves)
                refuse_estimate(math.prod(counts[::parallel]), max_nodes)

    def change_nothing(self, spacing: float) -> bool:
        """Whether asking for cells well below the present `spacing` of nodes leaves their number as it is."""
        dimensions = range(1, self._dimension + 1)
        counts = [self._element_count(dimension) for dimension in dimensions]
        for dimension, count in zip(dimensions, counts, strict=True):
            size = spacing / (_CURVE_REFINEMENT if dimension == 1 else 2)
            self.set(size, size, 1)
            self._gmsh.model.mesh.generate(dimension)
            if self._element_count(dimension) != count:
                return False
        return True

    def refuse_too_fine(self, max_nodes: int) -> None:
        """After `mesh_roughly`. Pilot meshes have the script's sizes times a factor, which is halved until their nodes
        are sure to stay within the limit, or grow steadily past it.
        """
        finest = np.clip(self._finest_seen, self.smallest, max(self.smallest, self.largest)) * self.factor
        factor, nodes = self._rough_size() / finest, self._node_count()
        while factor > 2 and nodes * factor**self._dimension > max_nodes and nodes < _PILOT_NODES[1]:
            factor, earlier = factor / 2, nodes
            self.set(self.smallest, self.largest, self.factor * factor)
            try:
                self._gmsh.model.mesh.generate(1)  # which discards the last mesh
                self._gmsh.model.mesh.generate(self._dimension)
            except Exception:  # a coarse mesh may fail where the real one does not
                continue
            nodes = self._node_count()
            estimate = nodes * factor**self._dimension
            is_steady = nodes > max(_PILOT_NODES[0], _STEADY_GROWTH * 2**self._dimension * earlier)
            if is_steady and _STEADY_GROWTH * estimate > max_nodes:
                raise _over_limit(f"about {estimate:.2g}", max_nodes)

    def _rough_size(self) -> float:
        box = np.reshape(self._gmsh.model.getBoundingBox(-1, -1), (2, 3))
        return float(np.ptp(box, axis=0).max() / _ROUGH_CELLS)

    def _node_count(self) -> int:
        return len(self._gmsh.model.mesh.getNodes(returnParametricCoord=False)[0])

    def _element_count(self, dimension: int) -> int:
        return sum(map(len, self._gmsh.model.mesh.getElements(dimension)[1]))


@contextmanager
def watching_nodes(gmsh: Any, max_nodes: int) -> Iterator[None]:
    """Ends this process of its own if meshing passes the limit unforeseen. Gmsh cannot be interrupted otherwise."""
    first_tag = gmsh.model.mesh.getMaxNodeTag()

    def check() -> None:
        if gmsh.model.mesh.getMaxNodeTag() - first_tag > _DISCARDED_NODES * max(max_nodes, _LARGEST_PILOT):
            give_up(_over_limit("too many", max_nodes))

    Path(MESHING).touch()
    with watching_memory(max_nodes), _repeating(check):
        yield
    Path(MESHING).unlink()


@contextmanager
def watching_memory(max_nodes: int) -> Iterator[None]:
    """Ends this process of its own if it takes more memory than the limit's nodes would, or than there is."""
    first_bytes, machine_bytes = _peak_bytes(), os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

    def check() -> None:
        used = _peak_bytes() - first_bytes
        if used > _MOST_BYTES_FOR_A_NODE * max(max_nodes, _LARGEST_PILOT):
            give_up(_over_limit("too many", max_nodes))
        if used > _MOST_MEMORY * machine_bytes:
            give_up(out_of_memory())

    with _repeating(check):
        yield


@contextmanager
def _repeating(check: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WATCH_SECONDS):
            check()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def refuse_estimate(nodes: float, max_nodes: int) -> None:
    """For an estimate made before the work. A count that costs little to make is left to be counted exactly."""
    if nodes > max(max_nodes, _LARGEST_PILOT):
        raise _over_limit(f"at least {nodes:.2g}", max_nodes)


def out_of_memory() -> InputError:
    return InputError(f"it asks for too many nodes for the memory here, whatever limits.nodes allows. {CHECK_SIZES}.")


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _over_limit(count: str, max_nodes: int) -> InputError:
    return InputError(
        f"it asks for {count} nodes, over the limit of {max_nodes:,}. {CHECK_SIZES}; or raise limits.nodes."
    )
