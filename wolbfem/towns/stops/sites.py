"""A programme's own sites, such as the households that host containers, in place of the points of a grid."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from wolbfem.support.arrays import Array, Mask
from wolbfem.towns.stops.points import ReleasePoints, hilbert_index, is_cut

SITE_REACH = 1.5  # in spacings: a site stands for ground up to this far away, which is the squares around its own


@dataclass(frozen=True)
class Sites:
    names: tuple[str, ...]
    places: Array  # (sites, 2), in the town's metres

    def distances(self, places: Array) -> Array:
        """Give the distance from each of some places, (n, 2), to the nearest site."""
        return np.asarray(cKDTree(self.places).query(places)[0])

    def in_place_of(self, grid: ReleasePoints, is_usable: Mask) -> ReleasePoints:
        """Give each point's ground to the nearest usable site, if that is within reach and not beyond a barrier.

        No ground counts twice, so the caps hold however close together the sites are. A site that gets none is left
        out. The others are numbered by their order in `names`, from 1.
        """
        usable = np.flatnonzero(is_usable)
        distances, nearest = cKDTree(self.places[usable]).query(grid.places)
        is_served = distances <= SITE_REACH * grid.spacing
        is_served &= ~is_cut(grid.barriers, grid.places, self.places[usable[nearest]])
        served, site = np.flatnonzero(is_served), usable[nearest[is_served]]
        kept = np.unique(site)
        if len(kept):
            kept = kept[np.argsort(hilbert_index((self.places[kept] // grid.spacing).astype(int)), kind="stable")]
        shape = len(self.names), len(grid.places)
        owners = scipy.sparse.csr_array((np.ones(len(served)), (site, served)), shape=shape)[kept]
        caps, areas = grid.caps @ owners.T, owners @ grid.areas
        return replace(grid, places=self.places[kept], numbers=kept + 1, caps=caps, areas=areas)
