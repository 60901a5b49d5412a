"""A mesh's named regions and boundaries: their tags, their cells and dofs, and what each node has of them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import ufl

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.forms import compiled
from wolbfem.support.arrays import Array, Indices, Mask
from wolbfem.support.errors import InputError, suggestion


def region_tags(domain: Domain, names: Sequence[str], key: str = "model") -> list[int]:
    """Give the numbers of the zones that make up these regions. An unknown name is blamed on the scenario's `key`."""
    return _tags(_regions(domain), names, f"{key}: the mesh has no region")


def boundary_tags(domain: Domain, names: Sequence[str], key: str = "model") -> list[int]:
    """Give the values that these boundaries have in `domain.facet_tags`."""
    return _tags(_boundaries(domain), names, f"{key}: the mesh has no boundary")


def are_boundaries(domain: Domain, names: Sequence[str], key: str = "model") -> bool:
    """Tell whether names that may be of either kind are of boundaries. A name that is both counts as a region's."""
    regions, known = _regions(domain), _boundaries(domain)
    _tags(regions | known, names, f"{key}: the mesh has no region or boundary")
    kinds = {name.casefold() in map(str.casefold, regions) for name in names}
    if len(kinds) > 1:
        raise InputError(f"{key}: names both regions and boundaries")
    return kinds == {False}


def cells_in(domain: Domain, names: Sequence[str]) -> Mask:
    """Tell which of this rank's cells are in any of these regions. None is in a boundary."""
    return np.isin(domain.zone_of_cell, [] if are_boundaries(domain, names) else region_tags(domain, names))


def region_masses(domain: Domain, groups: Iterable[Sequence[str]]) -> Array:
    """Give each node's mass within the ground that lies in every one of these groups of regions. Collective."""
    is_inside = np.logical_and.reduce([cells_in(domain, names) for names in groups])
    return domain.accumulate(domain.vertex_masses * is_inside[:, None])


def boundary_masses(domain: Domain, names: Sequence[str]) -> Array:
    """Give the integral of each node's hat function over these boundaries, or with none over all. Collective."""
    form = compiled(ufl.TestFunction(domain.space) * boundary_measure(domain, names), domain.mesh)
    masses = dolfinx.fem.assemble_vector(form)
    masses.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.asarray(masses.array[domain.dofs])


def boundary_dofs(domain: Domain, space: Any, name: str) -> Indices:
    """Give this rank's dofs of a space that lie on a boundary, with any ghosts. Collective."""
    tags, dimension = domain.facet_tags, domain.dimension - 1
    facets = tags.indices[np.isin(tags.values, boundary_tags(domain, [name]))]
    return np.asarray(dolfinx.fem.locate_dofs_topological(space, dimension, facets), dtype=np.int64)


def region_measure(domain: Domain, names: Sequence[str], zone_tags: Any) -> Any:
    """Give UFL's dx over these regions, or with none over all. All measures of one form must share `zone_tags`."""
    part = tuple(region_tags(domain, names)) if names else "everywhere"
    return ufl.Measure("dx", domain.mesh, subdomain_id=part, subdomain_data=zone_tags)


def zone_tags(domain: Domain) -> Any:
    """Give the cells' zones as `dolfinx.mesh.MeshTags`."""
    cells = np.arange(len(domain.cell_ids), dtype=np.int32)
    return dolfinx.mesh.meshtags(domain.mesh, domain.dimension, cells, domain.zone_of_cell.astype(np.int32))


def boundary_measure(domain: Domain, names: Sequence[str]) -> Any:
    """Give UFL's ds over these boundaries, or with none over all. Collective."""
    tags = domain.facet_tags
    is_on_wall = np.isin(tags.indices, dolfinx.mesh.exterior_facet_indices(domain.mesh.topology))
    on_wall = set().union(*domain.comm.allgather(set(tags.values[is_on_wall].tolist())))
    for name in names:
        if on_wall.isdisjoint(boundary_tags(domain, [name])):
            raise InputError(f"model: the boundary {name!r} runs inside the mesh, where ds does not reach")
    shift, shifted = domain.unsigned_facet_tags
    part = tuple(tag + shift for tag in boundary_tags(domain, names)) if names else "everywhere"
    return ufl.Measure("ds", domain.mesh, subdomain_id=part, subdomain_data=shifted)


def _regions(domain: Domain) -> dict[str, list[int]]:
    regions: dict[str, list[int]] = {}
    for number, names in enumerate(domain.zones):
        for name in names:
            regions.setdefault(name, []).append(number)
    return regions


def _boundaries(domain: Domain) -> dict[str, list[int]]:
    return {str(name): [tag] for name, tag in domain.boundaries.items()}


def _tags(known: Mapping[str, list[int]], names: Sequence[str], complaint: str) -> list[int]:
    tags: set[int] = set()
    for name in names:
        found = {tag for key, numbers in known.items() if key.casefold() == name.casefold() for tag in numbers}
        if not found:
            raise InputError(f"{complaint} {name!r}; {suggestion(name, known)}")
        tags |= found
    return sorted(tags)
