"""The places in a user's table, such as a log or traps, and finding them on a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wolbfem.core.mesh.barriers import Barrier
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.probes import Probes, locate
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import largest
from wolbfem.towns.tables.table import listing


@dataclass(frozen=True)
class TablePoints:
    label: str  # the key and the file, to blame
    points: Array  # (rows, 3)
    rows: Indices  # as a spreadsheet numbers them

    def located(self, domain: Domain, notes: Notes, barriers: Sequence[Barrier] = ()) -> Probes:
        """A mesh cuts the corners of a true outline, so a place up to half a cell outside it is still in the domain."""
        points = self.points.copy()
        if domain.dimension < 3 and not largest(domain.comm, np.abs(domain.x[2])):
            points[:, 2] = 0  # a height above a flat domain
        probes = locate(domain, points, barriers)
        allowed = largest(domain.comm, np.ptp(domain.corners, axis=1)) / 2
        if (is_outside := probes.distances > allowed).any():
            x, y, _ = self.points[is_outside.argmax()]
            raise InputError(
                f"{self.label}: {listing(self.rows[is_outside])}: the place is outside the domain, by up to "
                f"{probes.distances.max():.3g}. The first is at ({x:.6g}, {y:.6g}); are its coordinates swapped, or in "
                "other units?"
            )
        if (is_moved := probes.distances > 0).any():
            notes.add(
                f"{self.label}: {listing(self.rows[is_moved])}: the place is up to {probes.distances.max():.3g} "
                "outside the mesh, and was moved to its edge."
            )
        if probes.is_enclosed.any():
            notes.add(
                f"{self.label}: {listing(self.rows[probes.is_enclosed])}: barriers part the place from every node near "
                "it, so it was taken to lie beyond them. A smaller domain.mesh_size would keep it on its own side."
            )
        return probes
