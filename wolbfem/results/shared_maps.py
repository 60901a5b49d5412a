"""A result's maps as every rank can ask for them, whether they are whole on rank 0 or in parts on all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py.util import pkl5

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results import stored
from wolbfem.results.maps import COEFFICIENTS, CONTROLS, STATES, SUPPORTS, Maps, piece_means
from wolbfem.results.parts import Parts
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, on_root, shared_failure
from wolbfem.support.remote import has_remote_access


class SharedMaps:
    """Fields go by their names in `Maps.nodal`. With `parts`, the `maps` of rank 0 are only a sample."""

    def __init__(self, comm: Comm, maps: Maps | None, parts: Parts | None = None) -> None:
        """Tell all ranks the names and the times of the fields that rank 0 has. Collective."""
        self.maps, self.parts = maps, parts
        self.dates: Array
        self.times: Array
        self.names: list[str]
        self.edges: dict[str, Array]  # of the pieces of each control
        outline = (maps.dates, maps.times, list(maps.nodal), maps.edges) if maps else (None, None, [], {})
        self.dates, self.times, self.names, self.edges = comm.bcast(outline)

    def points(self) -> Array:
        """Give the nodes of the whole mesh. Rank 0 may call this and the next three methods alone."""
        return self.parts.points() if self.parts else self._whole.mesh.points

    def mesh(self) -> CellMesh:
        return self.parts.mesh() if self.parts else self._whole.mesh

    def nodal(self, name: str, row: int | None = None) -> Array:
        if self.parts:
            return self.parts.nodal(name, row)
        return self._whole.nodal[name] if row is None else self._whole.nodal[name][row]

    def plan_and_outcome(self) -> Maps:
        """Give the maps on the whole mesh, for a town's table and GIS files; of parts, only what those need."""
        if not self.parts:
            return self._whole
        infected, chance = f"{STATES}infected", f"{COEFFICIENTS}chance"
        nodal = {name: self.nodal(name) for name in ("release", chance) if name in self.names}
        nodal[infected] = self.nodal(infected, len(self.times) - 1)[None]
        return replace(self._whole.on_mesh(self.mesh(), nodal), times=self.times[-1:], is_sample=False)

    def functions(
        self, comm: Comm, wanted: Sequence[tuple[str, Sequence[int] | None, str]], crs: Any = None
    ) -> list[Callable[[Array], Array]]:
        """Give fields as functions of position, which serve on any mesh and rank. Collective.

        Each is wanted by a field's name, the rows of it to add up if it has any, and a scenario key to blame.
        """
        if not wanted:
            return []
        if self.parts:
            functions, place = (
                [self.parts.function(*each) for each in wanted],
                comm.bcast(self.maps and self.maps.place),
            )
            return [place.taking(crs, function) for function in functions] if place else functions
        sent: Any = None
        if comm.rank == 0:
            nodal = self._whole.nodal
            values = [nodal[name] if rows is None else nodal[name][list(rows)].sum(axis=0) for name, rows, _ in wanted]
            bare = Maps(self._whole.mesh, self.dates, self.dates[:0], self.times, {}, {}, {}, None, self._whole.place)
            sent = bare, values
        maps, values = pkl5.Intracomm(comm).bcast(sent) if comm.size > 1 else sent  # pkl5 can pass 2 GiB
        return [maps.function(each, crs, key) for each, (_, _, key) in zip(values, wanted, strict=True)]

    def control(self, comm: Comm, name: str, edges: Array, key: str, crs: Any = None) -> Callable[[Array], Array]:
        """Give a control as a function of position, to be applied on any mesh with other pieces in time. Collective.

        The function gives an array (pieces, points), with the control's mean between each two of the `edges`.
        """
        values, support = self.functions(comm, [(CONTROLS + name, None, key), (SUPPORTS + name, None, key)], crs)
        means = piece_means(self.edges[name], edges)

        def at(x: Array) -> Array:
            if not x.shape[1]:
                return np.empty((len(means), 0))
            # Another mesh's boundary may lie a little inside this one, where the zeros outside the support would count.
            inside = support(x)
            return np.asarray(means @ values(x) / np.where(inside > 0, inside, 1))

        return at

    def format_facts(self) -> dict[str, int]:
        """Give the summary's entries that say how these maps are stored."""
        facts = {"format_version": stored.FORMAT_VERSION}
        if self.parts:
            facts = {"format_version": stored.FORMAT_WITH_PARTS, "parts": self.parts.count}
        if self.edges or (self.names and "release" not in self.names):
            facts["format_version"] = stored.FORMAT_WITH_CONTROLS
        return facts

    @property
    def _whole(self) -> Maps:
        assert self.maps
        return self.maps


def read_shared_maps(folder: Path, summary: Mapping[str, Any], comm: Comm) -> SharedMaps:
    """Read a result's maps. The ranks share out any parts, however many wrote them, and a lone rank joins them."""

    def read(number: int) -> stored.Arrays:
        return stored.read_arrays(stored.part_path(folder, number), dict)

    numbers = range(summary.get("parts", 0))
    if numbers and not (comm.size > 1 and has_remote_access(comm)):
        return SharedMaps(comm, on_root(comm, lambda: Parts.joined(list(map(read, numbers)))))
    maps = on_root(comm, lambda: stored.read_maps(folder))
    if not numbers:
        return SharedMaps(comm, maps)
    with shared_failure(comm):
        own = {number: read(number) for number in numbers[comm.rank :: comm.size]}
    return SharedMaps(comm, maps, Parts.spread(comm, own))
