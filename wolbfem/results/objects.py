"""The DOLFINx objects of a user's scenario, her mesh and her Functions, as arrays that a result stores."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import basix
import basix.ufl
import dolfinx
import numpy as np

from wolbfem.core.mesh.cells import Boundaries, CellMesh
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.functions import FunctionField
from wolbfem.results.stored import Arrays
from wolbfem.support.parallel import Comm


@dataclass(frozen=True)
class Objects:
    """Every rank has them all."""

    #: What a scenario file cannot hold, by its place in the scenario. Of these only Functions and the mesh are stored.
    given: dict[str, Any] = field(default_factory=dict)
    mesh: CellMesh | None = None  # the whole of the user's own
    domain: Domain | None = None  # on that mesh

    def arrays(self) -> Arrays:
        """Give the arrays to store, if any. Each goes under its digest, so that Functions on one mesh share it."""
        arrays: Arrays = {}

        def stored(array: np.ndarray) -> str:
            name = hashlib.sha256(str(array.shape).encode() + array.tobytes()).hexdigest()
            arrays[name] = array
            return name

        about: dict[str, Any] = {"functions": {}}
        for place, function in self.given.items():
            if isinstance(function, FunctionField):
                about["functions"][place] = {
                    "arrays": list(map(stored, (function.points, function.cells, function.coefficients))),
                    "coordinate_element": _described_geometry(function.coordinate_element),
                    "element": _described(function.element),
                }
        if (mesh := self.mesh) and self.domain:
            boundaries = mesh.boundaries
            about["mesh"] = {
                "arrays": list(map(stored, (mesh.points, mesh.cells, mesh.zone_of_cell))),
                "coordinate_element": _described_geometry(self.domain.mesh.ufl_domain().ufl_coordinate_element()),
                "zones": mesh.zones,
                "boundaries": [stored(boundaries.facets), stored(boundaries.tags), boundaries.names],
            }
        return arrays and arrays | {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, comm: Comm) -> "Objects":
        """Make the objects anew from their arrays, with the mesh's nodes in the same order. Collective."""
        about, given = json.loads(arrays["about"].tobytes()), dict[str, Any]()
        for place, entry in about["functions"].items():
            points, cells, coefficients = (arrays[name] for name in entry["arrays"])
            elements = _coordinate_element(entry["coordinate_element"]), _element(entry["element"])
            given[place] = FunctionField(points, cells, *elements, coefficients)
        if not (entry := about.get("mesh")):
            return cls(given)
        points, cells, zone_of_cell = (arrays[name] for name in entry["arrays"])
        facets, tags, names = entry["boundaries"]
        geometry, zones = entry["coordinate_element"], tuple(map(tuple, entry["zones"]))
        boundaries = Boundaries(arrays[facets], arrays[tags], names)
        mesh = CellMesh(points, cells, geometry["cell"], zone_of_cell, zones, geometry["degree"], boundaries=boundaries)
        domain = Domain.distribute(comm, mesh if comm.rank == 0 else None, _coordinate_element(geometry))
        given |= {
            "domain.mesh": domain.mesh,
            "domain.cell_tags": _cell_tags(domain),
            "domain.facet_tags": domain.facet_tags,
        }
        return cls(given, mesh, domain)


def with_leaves(node: Any, change: Callable[[str, Any], Any], place: str = "") -> Any:
    """Copy nested tables, and change each value by a function that also gets its place."""
    if isinstance(node, dict):
        return {key: with_leaves(inner, change, f"{place}.{key}".lstrip(".")) for key, inner in node.items()}
    if isinstance(node, list):
        return [with_leaves(inner, change, f"{place}.{number}") for number, inner in enumerate(node)]
    return change(place, node)


def _cell_tags(domain: Domain) -> Any:
    """Give the cell tags of a user's mesh, whose zones are each named by their tag or have no name."""
    is_tagged = np.array([bool(zone) for zone in domain.zones])
    tag_of_zone = np.array([int(zone[0]) if zone else 0 for zone in domain.zones], dtype=np.int32)
    cells = np.flatnonzero(is_tagged[domain.zone_of_cell]).astype(np.int32)
    return dolfinx.mesh.meshtags(domain.mesh, domain.dimension, cells, tag_of_zone[domain.zone_of_cell[cells]])


def _described(element: Any) -> dict[str, Any]:
    return {
        "cell": element.cell_type.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
        "dof_ordering": list(element.dof_ordering),
    }


def _described_geometry(coordinate_element: Any) -> dict[str, Any]:
    return _described(coordinate_element.basix_element) | {"shape": coordinate_element.reference_value_shape}


def _element(described: dict[str, Any]) -> Any:
    return basix.create_element(
        basix.ElementFamily.P,
        getattr(basix.CellType, described["cell"]),
        described["degree"],
        getattr(basix.LagrangeVariant, described["variant"]),
        discontinuous=described["discontinuous"],
        dof_ordering=described["dof_ordering"],
    )


def _coordinate_element(described: dict[str, Any]) -> Any:
    return basix.ufl.blocked_element(basix.ufl.wrap_element(_element(described)), shape=tuple(described["shape"]))
