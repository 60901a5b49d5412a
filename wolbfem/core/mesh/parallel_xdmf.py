"""wolbfem's own XDMF meshes, which every rank writes and reads a part of: no rank ever holds the whole."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np

from wolbfem.core.mesh.cells import Boundaries, Zones
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.vtk.xdmf import BOUNDARIES, ZONES, XdmfFile
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import Comm, least, shared_failure
from wolbfem.support.text import file_fault

_MOST_NODES_READ_WHOLE = 200_000  # up to here one rank reads and checks a mesh in seconds


def write_xdmf(domain: Domain, path: Path) -> None:
    cells = np.arange(len(domain.cell_ids), dtype=np.int32)
    tags = {ZONES: dolfinx.mesh.meshtags(domain.mesh, domain.dimension, cells, domain.zone_of_cell.astype(np.int32))}
    legends: dict[str, Any] = {ZONES: domain.zones}
    if domain.boundaries:
        facets = domain.facet_tags  # copied, since it may be the user's and is about to be named
        tags[BOUNDARIES] = dolfinx.mesh.meshtags(domain.mesh, facets.dim, facets.indices, facets.values)
        legends[BOUNDARIES] = domain.boundaries
    with dolfinx.io.XDMFFile(domain.comm, path, "w") as file:
        try:
            file.write_mesh(domain.mesh)
        except RuntimeError as error:
            if "cell order" not in str(error):
                raise
            raise InputError("domain: DOLFINx cannot save cells of so high an order as XDMF; use order 2") from None
        for name in tags:
            tags[name].name = name
            file.write_meshtags(tags[name], domain.mesh.geometry)
            file.write_information(name, json.dumps(legends[name]))


@dataclass(frozen=True)
class LargeXdmf:
    """What every rank must know to read its part. The mesh was checked when it was made."""

    path: Path
    grid_name: str
    zones: Zones
    boundaries: Boundaries

    @classmethod
    def of(cls, file: XdmfFile) -> "LargeXdmf | None":
        """None if the file is small, or not one that DOLFINx reads rightly."""
        zones, names, data = file.legend(ZONES), file.legend(BOUNDARIES), file.path.with_suffix(".h5")
        if not isinstance(zones, list) or file.node_count <= _MOST_NODES_READ_WHOLE or file.hdf5_files() != {data}:
            return None
        if fault := file_fault(data, np.inf):
            raise InputError(fault)
        boundaries = Boundaries()
        if isinstance(names, dict):
            (facets,) = file.companion_cells(BOUNDARIES)
            boundaries = Boundaries(facets.vertices, facets.arrays[BOUNDARIES].astype(np.int64), names)
        return cls(file.path, file.name, tuple(map(tuple, zones)), boundaries)

    def read(self, comm: Comm, scale: float) -> Domain:
        with shared_failure(comm):  # HDF5 fails on all ranks alike
            try:
                with dolfinx.io.XDMFFile(comm, self.path, "r") as file:
                    mesh = file.read_mesh(dolfinx.mesh.GhostMode.none, self.grid_name)
                    zone_of_cell = np.zeros(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int64)
                    if len(self.zones) > 1:
                        tags = file.read_meshtags(mesh, ZONES)
                        zone_of_cell[tags.indices] = tags.values
            except RuntimeError as error:
                raise InputError(f"DOLFINx cannot read it: {error}") from None
        mesh.geometry.x[:] *= scale
        domain = Domain(comm, mesh, zone_of_cell, self.zones, self.boundaries)
        if not least(comm, np.nan_to_num(domain.vertex_masses)) > 0:
            raise InputError("it has degenerate cells")
        return domain
