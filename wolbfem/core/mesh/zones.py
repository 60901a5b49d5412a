"""The means of nodal fields over the zones of a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from wolbfem.core.mesh.cells import BUFFER
from wolbfem.core.mesh.domain import Domain
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import Comm, reduced


@dataclass(frozen=True)
class ZoneMeans:
    """The linear map from a field to its mean over each zone that has cells, apart from any buffer."""

    comm: Comm
    names: tuple[str, ...]
    measures: Array
    weights: Any  # sparse, the zones by this rank's nodes. Over all ranks, each row adds up to 1.

    @classmethod
    def on(cls, domain: Domain) -> "ZoneMeans":
        """Find the weights of each zone's nodes. Collective."""
        in_cells = np.bincount(domain.zone_of_cell, domain.vertex_masses.sum(axis=1), len(domain.zones))
        measures = reduced(domain.comm, in_cells.astype(float))
        kept = [number for number, zone in enumerate(domain.zones) if measures[number] and BUFFER not in zone]
        rows = (domain.node_means((domain.zone_of_cell == zone) / measures[zone]) * domain.mass for zone in kept)
        weights = scipy.sparse.vstack([scipy.sparse.csr_array(row[None]) for row in rows])
        return cls(domain.comm, tuple(next(iter(domain.zones[zone]), "") for zone in kept), measures[kept], weights)

    def __call__(self, fields: Array) -> Array:
        """Give the means, (n, zones), of some fields, (n, nodes). Collective."""
        return reduced(self.comm, np.ascontiguousarray(fields @ self.weights.T, dtype=float))
