"""Saving a mesh in Gmsh's format."""

from pathlib import Path

import numpy as np

from wolbfem.domain.cells import CellMesh
from wolbfem.domain.gmsh.session import gmsh_model

_GMSH_TYPES = {"interval": 1, "triangle": 2, "quadrilateral": 3, "tetrahedron": 4, "hexahedron": 5}


def write_msh(mesh: CellMesh, path: Path) -> None:
    """With straight cells, and a physical group for each region."""
    with gmsh_model({"Mesh.Binary": 1, "Mesh.SaveAll": 1}) as gmsh:
        entities = {zone: gmsh.model.addDiscreteEntity(mesh.dimension) for zone in np.unique(mesh.zone_of_cell)}
        nodes = np.arange(1, len(mesh.points) + 1)
        gmsh.model.mesh.addNodes(mesh.dimension, min(entities.values()), nodes, mesh.points.ravel())
        members: dict[str, list[int]] = {}
        for zone, entity in entities.items():
            cells = mesh.cells_around[mesh.zone_of_cell == zone] + 1
            gmsh.model.mesh.addElementsByType(entity, _GMSH_TYPES[mesh.cell_type], [], cells.ravel())
            for region in [name for name in mesh.zones[zone] if not name.isdigit()] or mesh.zones[zone]:
                members.setdefault(region, []).append(entity)
        for region in sorted(members, key=str.isdigit, reverse=True):
            number, name = (int(region), "") if region.isdigit() else (-1, region)
            gmsh.model.addPhysicalGroup(mesh.dimension, members[region], number, name)
        gmsh.write(str(path))
