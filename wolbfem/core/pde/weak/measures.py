"""Integrals over a mesh's named regions and boundaries."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import dolfinx
import numpy as np
import ufl

from wolbfem.core.pde.weak.space import StateSpace
from wolbfem.support.errors import InputError, suggestion
from wolbfem.wolbachia.model import Form

_EVERYWHERE = ("everywhere", "otherwise")  # UFL's two names for it


class Measures:
    """Only making it is collective."""

    def __init__(self, space: StateSpace) -> None:
        self._space, domain = space, space.domain
        cells = np.arange(len(domain.cell_ids), dtype=np.int32)
        zones = dolfinx.mesh.meshtags(domain.mesh, domain.dimension, cells, domain.zone_of_cell.astype(np.int32))
        # DOLFINx takes the tag −1 for the whole wall, and refuses lower ones.
        given, shift = domain.facet_tags, -min([0, *domain.boundaries.values()])
        facets = dolfinx.mesh.meshtags(domain.mesh, given.dim, given.indices, given.values + shift) if shift else given
        self._tags = {"cell": zones, "exterior_facet": facets}
        self._numbers: dict[str, dict[str, list[int]]] = {
            "cell": {},
            "exterior_facet": {str(name): [tag + shift] for name, tag in domain.boundaries.items()},
        }
        for number, names in enumerate(domain.zones):
            for name in names:
                self._numbers["cell"].setdefault(name, []).append(number)
        domain.mesh.topology.create_connectivity(domain.dimension - 1, domain.dimension)
        on_the_wall = np.isin(facets.indices, dolfinx.mesh.exterior_facet_indices(domain.mesh.topology))
        self._wall_tags = set().union(*domain.comm.allgather(set(facets.values[on_the_wall].tolist())))

    def dx(self, *names: str | int) -> Any:
        return self._measure("cell", *names)

    def ds(self, *names: str | int) -> Any:
        return self._measure("exterior_facet", *names)

    def completed(self, form: Form) -> Form:
        """With the mesh's tags on every integral, and the scheme's quadrature on those that choose none."""
        integrals = []
        for integral in form.integrals():
            kind, part, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
            if kind not in self._tags:
                raise InputError(f"model: its form has an integral of the type {kind}; only dx and ds are supported")
            if tags is not None and tags is not self._tags[kind] and part not in _EVERYWHERE:
                raise InputError('model: its form brings tags of its own; write c.dx("name") or c.ds("name") instead')
            parts = [part] if tags is not None or part in _EVERYWHERE else self._tags_of(kind, part)
            metadata = integral.metadata() or self._space.quadrature(kind)
            integrals += [
                integral.reconstruct(subdomain_id=each, subdomain_data=self._tags[kind], metadata=metadata)
                for each in parts
            ]
        return ufl.Form(integrals)

    def _measure(self, kind: str, *names: str | int) -> Any:
        part = self._tags_of(kind, *names) if names else "everywhere"
        return ufl.Measure(kind, self._space.domain.mesh, subdomain_id=part, subdomain_data=self._tags[kind])

    def _tags_of(self, kind: str, *names: str | int) -> tuple[int, ...]:
        known, what = self._numbers[kind], "region" if kind == "cell" else "boundary"
        tags: set[int] = set()
        for name in map(str, names):
            found = {tag for key, numbers in known.items() if key.casefold() == name.casefold() for tag in numbers}
            if not found:
                raise InputError(f"model: the mesh has no {what} {name!r} for its form; {suggestion(name, known)}")
            if what == "boundary" and not found & self._wall_tags:
                raise InputError(f"model: the boundary {name!r} runs inside the mesh, where ds does not reach")
            tags |= found
        return tuple(sorted(tags))
