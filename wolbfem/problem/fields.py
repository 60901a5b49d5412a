"""A scenario's fields as values on a domain."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import basix
import numpy as np

from wolbfem.core.mesh.cells import BUFFER, CellMesh
from wolbfem.core.mesh.domain import Domain
from wolbfem.scenario.fields import DataFile, FieldSpec, GisFile, Regions, as_gis_file
from wolbfem.scenario.values import ANY_SIGN, NOT_NEGATIVE, Range
from wolbfem.support.arrays import Array, Mask
from wolbfem.support.errors import InputError, suggestion
from wolbfem.support.log import Notes
from wolbfem.support.parallel import from_root, largest, on_root, shared_failure

if TYPE_CHECKING:
    from wolbfem.towns.gis.town import Town

# Along a cell's edge, by dimension, for a formula with jumps: a patch's integral is then right to about 0.2%.
_SAMPLES = {1: 64, 2: 6, 3: 4}
_MOST_MISSED = 0.05  # of a release: less is missed where the edge of a patch just touches a node
_LARGEST_VALUE = 1e30  # products of a few such numbers are still finite


class Fields:
    """Every method is collective, and blames `key` for a value outside `allowed`."""

    def __init__(self, domain: Domain, town: "Town | None", notes: Notes) -> None:
        self.domain, self._town, self._notes = domain, town, notes
        self._has_buffer = any(BUFFER in zone for zone in domain.zones)
        self._from_files: dict[str, Array] = {}
        self._forbidden_areas: dict[str, Any] = {}

    def at_nodes(self, key: str, spec: FieldSpec, allowed: Range) -> Array:
        """Evaluate a field at the nodes. Where it jumps, a node gets the mean around it, so the integral is right."""
        if isinstance(spec, Regions | DataFile) or self._is_cellwise(spec):
            return self.domain.node_means(self.in_cells(key, spec, allowed))
        if _has_jumps(spec):
            return self._means_around_nodes(key, spec, allowed, np.ones(len(self.domain.cell_ids), dtype=bool))
        return self._at(key, spec, allowed, self.domain.x)

    def outside_buffer(self, key: str, spec: FieldSpec, allowed: Range) -> Array:
        """Evaluate a field as `at_nodes` does, but with 0 in a town's buffer."""
        if not self._has_buffer:
            return self.at_nodes(key, spec, allowed)
        return self._restricted(key, spec, allowed, None)

    def open_nodes(self, forbidden: Path | GisFile | None) -> Array:
        """Give 1 where release is allowed, whatever the cap, and 0 elsewhere.

        A node of a cell that is even partly closed is closed too, so that nothing spills over.
        """
        is_open = np.where(self.touching(self._open_shares(forbidden) < 1), 0.0, 1.0)
        if largest(self.domain.comm, is_open) == 0:
            if forbidden:
                raise InputError(
                    f"release.forbidden: {as_gis_file(forbidden).file}: it leaves no place for a release. If the "
                    "file holds the town too, set release.forbidden.layer or release.forbidden.select; if what "
                    "it leaves is narrow, lower domain.mesh_size."
                )
            raise InputError("domain.mesh_size: every node touches the buffer, where none are released; lower it")
        return is_open

    def given_release(self, key: str, spec: FieldSpec, forbidden: Path | GisFile | None) -> Array:
        """Give a density that is 0 on closed nodes, and holds all that the field puts where release is allowed."""
        if not (forbidden or self._has_buffer):
            density = self.at_nodes(key, spec, NOT_NEGATIVE)
            self._note_thin_parts(key, spec, density)
            return density
        domain, is_open = self.domain, self.open_nodes(forbidden)
        density = self._restricted(key, spec, NOT_NEGATIVE, forbidden)
        stranded = density * (1 - is_open) * domain.mass
        if largest(domain.comm, stranded) == 0:
            return density
        whole: Any = self._whole
        gathered: Any = domain.gather(np.array([stranded, is_open]))
        moved = on_root(domain.comm, lambda: _moved_inward(whole, gathered[0], gathered[1] > 0))
        return density * is_open + domain.nodes_from_root(moved) / domain.mass

    def cap_at_nodes(self, key: str, spec: FieldSpec) -> Array:
        """Evaluate a cap. A node on the edge of a place with a cap of 0 has that cap too, so nothing spills over."""
        if not (isinstance(spec, Regions | DataFile) or self._is_cellwise(spec)):
            return self._at(key, spec, NOT_NEGATIVE, self.domain.x)
        by_cell = self.in_cells(key, spec, NOT_NEGATIVE)
        if not isinstance(spec, Regions):
            return np.where(self.touching(by_cell == 0), 0.0, self.domain.node_means(by_cell))
        cap = np.zeros_like(self.domain.mass)
        for value in sorted(set(spec.values.values()), reverse=True):
            cap[self.touching(by_cell == value)] = value
        return cap

    def on_support(self, key: str, spec: FieldSpec, is_inside: Mask, cells: Mask | None, as_means: bool) -> Array:
        """Give a control's field at the nodes of its support, which is made of `cells` unless it is a boundary.

        Values by cell become means within the support. With `as_means`, so does a formula that may jump.
        """
        domain, values = self.domain, np.zeros(len(is_inside))
        counted = np.ones(len(domain.cell_ids), dtype=bool) if cells is None else cells
        if isinstance(spec, Regions | DataFile) or self._is_cellwise(spec):
            means = domain.node_means(self.in_cells(key, spec, ANY_SIGN) * counted)
        elif as_means and cells is not None and _has_jumps(spec):
            means = self._means_around_nodes(key, spec, ANY_SIGN, cells)
        else:
            values[is_inside] = self._at(key, spec, ANY_SIGN, domain.x[:, is_inside])
            return values
        return np.divide(means, domain.node_means(counted.astype(float)), out=values, where=is_inside)

    def in_cells(self, key: str, spec: FieldSpec, allowed: Range) -> Array:
        if isinstance(spec, Regions):
            with shared_failure(self.domain.comm):
                return self._by_zone(key, spec)[self.domain.zone_of_cell]
        if isinstance(spec, DataFile):
            from wolbfem.towns.gis.data import data_in_cells

            return self._from_town(f"{key} {spec!r}", lambda town, mesh: data_in_cells(town, key, spec, allowed, mesh))
        if not callable(spec):
            return np.full(len(self.domain.cell_ids), float(spec))  # type: ignore[arg-type]
        return self._at(key, spec, allowed, self.domain.corners.mean(axis=1).T)

    def touching(self, cells: Mask) -> Mask:
        return self.domain.node_means(cells.astype(float)) > 0

    def buffer_cells(self) -> Mask:
        return np.asarray(np.array([BUFFER in zone for zone in self.domain.zones])[self.domain.zone_of_cell])

    def _note_thin_parts(self, key: str, spec: Any, density: Array) -> None:
        """Note what a formula with jumps puts on a boundary or at a point, which samples inside the cells miss."""
        if not _has_jumps(spec):
            return
        with shared_failure(self.domain.comm), np.errstate(all="ignore"):
            at_nodes = spec(self.domain.x) if density.size else 0.0
        missed = self.domain.integral(np.where((density == 0) & (at_nodes > 0), at_nodes, 0.0))
        if missed > _MOST_MISSED * self.domain.integral(density):
            self._notes.add(
                f"{key}: where it is positive only on a boundary, a line or a point, nothing is released, since a "
                "density counts by the room that it covers. Give it a strip at least one cell wide."
            )

    def _is_cellwise(self, spec: Any) -> bool:
        """Tell whether a field is a DG0 Function with this mesh's number of cells, which are then taken as its own."""
        cell_count = self.domain.mesh.topology.index_map(self.domain.dimension).size_global
        return bool(getattr(spec, "is_cellwise", False) and len(spec.cells) == cell_count)

    def _forbidden_area(self, forbidden: Path | GisFile) -> Any:
        town: Any = self._town
        name = repr(forbidden)
        if name not in self._forbidden_areas:
            source = as_gis_file(forbidden)
            self._forbidden_areas[name], notes = from_root(
                self.domain.comm, lambda: town.area("release.forbidden", source)
            )
            self._notes.add(*notes)
        return self._forbidden_areas[name]

    def _open_shares(self, forbidden: Path | GisFile | None) -> Array:
        """Give the share of each cell in which release is allowed."""
        shares = np.where(self.buffer_cells(), 0.0, 1.0)
        if not forbidden:
            return shares
        from wolbfem.towns.gis.overlay import covered_shares

        area = self._forbidden_area(forbidden)
        return shares * (1 - self._from_town(repr(forbidden), lambda _, mesh: (covered_shares(mesh, area), [])))

    def _restricted(self, key: str, spec: FieldSpec, allowed: Range, forbidden: Path | GisFile | None) -> Array:
        """Evaluate a field as `at_nodes` does, but with 0 in the buffer and in the forbidden area."""
        shares, area = self._open_shares(forbidden), self._forbidden_area(forbidden) if forbidden else None
        if _has_jumps(spec):
            return self._means_around_nodes(key, spec, allowed, shares > 0, area)
        if not isinstance(spec, Regions | DataFile):
            return self.domain.node_means(shares) * self._at(key, spec, allowed, self.domain.x)
        if isinstance(spec, Regions) and self._has_buffer:
            spec = Regions({BUFFER: 0.0, **spec.values})
        if not forbidden:
            return self.domain.node_means(shares * self.in_cells(key, spec, allowed))
        from wolbfem.towns.gis.data import data_in_cells, neighbourhood_means

        # The field may jump at the very edge of the forbidden area, so a cell's own mean would not do.
        def on_open_part(town: "Town", mesh: CellMesh) -> tuple[Array, list[str]]:
            if isinstance(spec, Regions):
                return neighbourhood_means(town, self._by_zone(key, spec), mesh, area), []
            return data_in_cells(town, key, spec, allowed, mesh, area)

        return self.domain.node_means(shares * self._from_town(f"{key} {spec!r} {forbidden!r}", on_open_part))

    @functools.cached_property
    def _whole(self) -> CellMesh | None:
        return self.domain.gathered()

    def _from_town(self, name: str, compute: Callable[[Any, Any], tuple[Array, list[str]]]) -> Array:
        """Give a cell field that rank 0 computes from the town and the whole mesh, once for each `name`."""
        if name not in self._from_files:
            whole = self._whole
            values, notes = on_root(self.domain.comm, lambda: compute(self._town, whole)) or (None, None)
            self._notes.add(*self.domain.comm.bcast(notes))
            self._from_files[name] = self.domain.cells_from_root(values)
        return self._from_files[name].copy()

    def _at(self, key: str, spec: Any, allowed: Range, x: Array) -> Array:
        if not callable(spec):
            return np.full(x.shape[1], float(spec))
        with shared_failure(self.domain.comm):
            try:
                values = np.array(np.broadcast_to(spec(x) if x.size else 0.0, x.shape[1]), dtype=float)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{key}: the function must map points of shape (3, n) to n numbers: {error}"
                ) from error
            wrong = np.flatnonzero(~((np.abs(values) < _LARGEST_VALUE) & allowed.holds(values)))
            if wrong.size:
                point = x[: self.domain.mesh.geometry.dim, wrong[0]]
                place = ", ".join(f"{axis} = {c:.6g}" for axis, c in zip("xyz", point, strict=False))
                raise InputError(
                    f"{key}: is {values[wrong[0]]:.6g} at {place}; it must be finite and {allowed.wording}"
                )
        return values

    def _means_around_nodes(
        self, key: str, spec: FieldSpec, allowed: Range, cells: Mask, excluded: Any = None
    ) -> Array:
        """Average samples of a field around each node. It counts as 0 outside `cells`, and within `excluded`."""
        domain, corners = self.domain, self.domain.corners
        sums, counts = np.zeros(corners.shape[:2]), np.zeros(corners.shape[1])
        for weights in _sample_weights(domain):
            nearest = np.isclose(weights, weights.max())
            x = (weights @ corners).T
            values = self._at(key, spec, allowed, x) * cells
            if excluded is not None:
                import shapely

                values[shapely.contains_xy(excluded, x[0], x[1])] = 0
            sums[:, nearest] += values[:, None] / nearest.sum()
            counts[nearest] += 1 / nearest.sum()
        return domain.accumulate(domain.vertex_masses * sums / counts) / domain.mass

    def _by_zone(self, key: str, spec: Regions) -> Array:
        zones = [[name.casefold() for name in zone] for zone in self.domain.zones]
        known = sorted({name for zone in self.domain.zones for name in zone} - {BUFFER})
        given = {name.strip().casefold(): value for name, value in spec.values.items()}
        if unknown := sorted(given.keys() - {"default"} - {name for zone in zones for name in zone}):
            raise InputError(f"{key}: the domain has no region {unknown[0]!r}; {suggestion(unknown[0], known)}")
        values = []
        for zone, names in zip(zones, self.domain.zones, strict=True):
            # Where regions overlap, the one written last holds.
            value = next((given[name] for name in reversed(given) if name in zone), given.get("default"))
            if value is None:
                where = f"region {names[0]!r}" if names else "the cells that are in no region"
                raise InputError(f'{key}: has no value for {where}; give one, or add "default"')
            values.append(value)
        return np.array(values, dtype=float)


def _has_jumps(spec: FieldSpec) -> bool:
    """Tell whether a field may jump. A formula knows, and any other function may say so by the same attribute."""
    return callable(spec) and not getattr(spec, "is_smooth", True)


def _sample_weights(domain: Domain) -> Array:
    """Give the vertices' weights at points spread evenly through a cell."""
    count, cell = _SAMPLES[domain.dimension], domain.mesh.basix_cell()
    points = (np.array(list(itertools.product(range(count), repeat=domain.dimension))) + 0.5) / count
    if domain.vertex_masses.shape[1] == domain.dimension + 1:  # folded into a simplex, evenly still
        return np.asarray(np.diff(np.sort(points, axis=1), prepend=0.0, append=1.0))
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    return np.asarray(element.tabulate(0, points)[0, :, :, 0])


def _moved_inward(mesh: CellMesh, amounts: Array, is_open: Mask) -> Array:
    """Pass the amounts on closed nodes along the mesh's edges, so not over water, until all are on open ones."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import cKDTree

    count, width = len(amounts), mesh.cells.shape[1]
    ends = (np.repeat(mesh.cells, width, axis=1).ravel(), np.tile(mesh.cells, width).ravel())
    links = coo_array((np.ones(mesh.cells.size * width), ends), shape=(count, count)).tocsr()
    steps = csgraph.dijkstra(links, indices=np.flatnonzero(is_open), unweighted=True, min_only=True)
    amounts = amounts.copy()
    # An island with no open node has no such way.
    cut_off = np.flatnonzero(np.isinf(steps) & (amounts > 0))
    nearest = np.flatnonzero(is_open)[cKDTree(mesh.points[is_open]).query(mesh.points[cut_off])[1]]
    np.add.at(amounts, nearest, amounts[cut_off])
    for step in range(int(steps[np.isfinite(steps) & (amounts > 0)].max()), 0, -1):
        givers, takers = np.flatnonzero(steps == step), np.flatnonzero(steps == step - 1)
        between = links[givers][:, takers]
        amounts[takers] += (amounts[givers] / between.sum(axis=1)) @ between
    return np.where(is_open, amounts, 0.0)
