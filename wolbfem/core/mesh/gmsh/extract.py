"""The mesh of Gmsh's current model."""

from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.elements import UNTAGGED, Block, Elements, cells_of
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError

ENTITY_NAMES = ("point", "curve", "surface", "volume")  # by dimension
Groups = dict[int, list[int]]  # the physical groups of each entity


def extract(gmsh: Any) -> CellMesh:
    """All cells of the highest dimension."""
    return cells_of(model_elements(gmsh))[0]


def model_elements(
    gmsh: Any, highest_dimension: int = 3, entities_are_groups: bool = False, grouped_only: bool = False
) -> Elements:
    """`grouped_only` leaves out what is in no physical group."""
    dimension = next((d for d in range(highest_dimension, 0, -1) if len(gmsh.model.mesh.getElementTypes(d))), 0)
    if not dimension:
        raise InputError("it holds no cells")
    node_tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(node_tags)
    node_tags, points = node_tags[by_tag], coordinates.reshape(-1, 3)[by_tag]

    cell_groups, facet_groups = (_groups(gmsh, d, entities_are_groups) for d in (dimension, dimension - 1))
    notes = []
    if grouped_only:
        if left_out := list(cell_groups.values()).count([]):
            entities = f"{left_out} {ENTITY_NAMES[dimension]}(s)"
            notes.append(f"{entities} of the script are in no physical group, and were left out.")
        cell_groups = {entity: groups for entity, groups in cell_groups.items() if groups}
        facet_groups = {entity: groups for entity, groups in facet_groups.items() if groups}

    zones: dict[tuple[str, ...], int] = {}
    zone_of_entity = {
        entity: zones.setdefault(_labels(gmsh, dimension, groups), len(zones)) for entity, groups in cell_groups.items()
    }
    kinds = gmsh.model.mesh.getElementTypes(dimension)
    blocks = [block for kind in kinds if (block := _block(gmsh, kind, zone_of_entity, node_tags))]
    if not blocks:
        raise InputError("its physical groups hold no cells")
    facets = _facets(gmsh, dimension - 1, facet_groups, node_tags)
    facet_names = {tag: _group_name(gmsh, dimension - 1, tag) for groups in facet_groups.values() for tag in groups}
    return Elements(points, blocks, list(zones), facets, facet_names, tuple(notes))


def _groups(gmsh: Any, dimension: int, entities_are_groups: bool) -> Groups:
    found = {}
    for _, entity in gmsh.model.getEntities(dimension):
        if not _is_made_by_partitioning(gmsh, dimension, entity):
            tags = [entity] if entities_are_groups else gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
            found[entity] = [abs(int(tag)) for tag in tags if tag]  # the sign is an orientation
    return found


def _is_made_by_partitioning(gmsh: Any, dimension: int, entity: int) -> bool:
    """Ghost cells, and the cuts between partitions, which inherit the groups of what they cut."""
    if not gmsh.model.getNumberOfPartitions():
        return False
    return gmsh.model.getType(dimension, entity).startswith("Ghost") or (
        gmsh.model.getParent(dimension, entity)[0] > dimension
    )


def _labels(gmsh: Any, dimension: int, groups: list[int]) -> tuple[str, ...]:
    return tuple(label for tag in groups for label in (_group_name(gmsh, dimension, tag), str(tag)) if label)


def _group_name(gmsh: Any, dimension: int, tag: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dimension, tag))
    except UnicodeDecodeError as error:  # a binary file from Windows
        return error.object.decode("cp1252", errors="replace")


def _block(gmsh: Any, kind: int, zone_of_entity: dict[int, int], node_tags: Indices) -> Block | None:
    _, dimension, degree, node_count, reference, vertex_count = gmsh.model.mesh.getElementProperties(kind)
    parts = [gmsh.model.mesh.getElementsByType(kind, entity) for entity in zone_of_entity]
    sizes = [len(numbers) for numbers, _ in parts]
    if not sum(sizes):
        return None
    numbers, nodes = map(np.concatenate, zip(*parts, strict=True))

    def shape_functions(points: Array) -> Array:
        return np.reshape(gmsh.model.mesh.getBasisFunctions(kind, points.ravel(), "Lagrange")[1], (len(points), -1))

    return Block(
        corners=reference.reshape(-1, dimension)[:vertex_count],
        degree=degree,
        shape_functions=shape_functions,
        nodes=np.searchsorted(node_tags, nodes.reshape(-1, node_count)),
        zone=np.repeat(list(zone_of_entity.values()), sizes),
        numbers=numbers.astype(np.int64),
    )


def _facets(gmsh: Any, dimension: int, groups: Groups, node_tags: Indices) -> list[tuple[Indices, Indices]]:
    facets = []
    for kind in gmsh.model.mesh.getElementTypes(dimension):
        _, _, _, node_count, _, vertex_count = gmsh.model.mesh.getElementProperties(kind)
        for entity, tags in groups.items():
            nodes = gmsh.model.mesh.getElementsByType(kind, entity)[1].reshape(-1, node_count)
            vertices = np.searchsorted(node_tags, nodes[:, :vertex_count])
            facets += [(vertices, np.full(len(vertices), tag)) for tag in tags or [UNTAGGED]]
    return facets
