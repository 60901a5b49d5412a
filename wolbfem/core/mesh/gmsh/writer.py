"""Saving a mesh in Gmsh's format."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.gmsh.session import gmsh_model
from wolbfem.support.arrays import Indices

# Gmsh's element types, by dimension and number of vertices.
_GMSH_TYPES = {(0, 1): 15, (1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4, (3, 8): 5}


def write_msh(mesh: CellMesh, path: Path) -> None:
    """With straight cells, and a physical group for each region and each tagged boundary."""
    with gmsh_model({"Mesh.Binary": 1, "Mesh.SaveAll": 1}) as gmsh:
        entities = {zone: gmsh.model.addDiscreteEntity(mesh.dimension) for zone in np.unique(mesh.zone_of_cell)}
        nodes = np.arange(1, len(mesh.points) + 1)
        gmsh.model.mesh.addNodes(mesh.dimension, min(entities.values()), nodes, mesh.points.ravel())
        cells = mesh.cells_around
        members: dict[tuple[int, str], list[int]] = {}
        for zone, entity in entities.items():
            _add_elements(gmsh, mesh.dimension, entity, cells[mesh.zone_of_cell == zone])
            for group in _groups(mesh.zones[zone]):
                members.setdefault(group, []).append(entity)
        taken = set()
        for number, name in sorted(members, key=lambda group: group[0] < 0):  # Gmsh picks free numbers for the rest
            gmsh.model.addPhysicalGroup(mesh.dimension, members[number, name], -1 if number in taken else number, name)
            taken.add(number)
        _add_boundaries(gmsh, mesh)
        gmsh.write(str(path))


def _groups(zone: tuple[str, ...]) -> list[tuple[int, str]]:
    """The number, or -1, and the name of each region. In a zone, a region's number follows its name."""
    groups = []
    for before, label, after in zip(("0", *zone), zone, (*zone[1:], ""), strict=False):
        if not label.isdecimal():
            groups.append((_group_number(after), label))
        elif before.isdecimal():
            groups.append((_group_number(label), "" if _group_number(label) > 0 else label))
    return groups


def _group_number(label: str) -> int:
    """Gmsh's numbers are positive 32-bit integers."""
    return int(label) if label.isdecimal() and 0 < int(label) < 2**31 else -1


def _add_boundaries(gmsh: Any, mesh: CellMesh) -> None:
    dimension, boundaries = mesh.dimension - 1, mesh.boundaries
    names = {tag: name for name, tag in boundaries.names.items() if name != str(tag)}
    spare_numbers = itertools.count(int(boundaries.tags.max(initial=0)) + 1)
    for tag in np.unique(boundaries.tags).tolist():
        facets = boundaries.facets[boundaries.tags == tag]
        entities = []
        for part in facets[:, None] if dimension == 0 else [facets]:  # a point is an entity of its own
            entities.append(gmsh.model.addDiscreteEntity(dimension))
            _add_elements(gmsh, dimension, entities[-1], part)
        number, name = (tag, names.get(tag, "")) if tag > 0 else (next(spare_numbers), names.get(tag, str(tag)))
        gmsh.model.addPhysicalGroup(dimension, entities, number, name)


def _add_elements(gmsh: Any, dimension: int, entity: int, vertices: Indices) -> None:
    gmsh.model.mesh.addElementsByType(entity, _GMSH_TYPES[dimension, vertices.shape[1]], [], (vertices + 1).ravel())
