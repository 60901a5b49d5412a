"""Keeping a few small cells from setting the spectral bound, and so the cost of diffusion, for a whole mesh."""

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.parallel import total

# The bound on the spectrum, in units of D over a typical node's area. It is a square grid's. Equilateral triangles
# have 6.9, so the ordinary cells of a mesh stay as they are.
_BOUND = 8.0
# In units of D: an edge with less conductance faces an angle of over 135°. The flux through so flat a triangle is a
# small difference of large conductances, which a cap would spoil.
_SLIVER_CONDUCTANCE = -0.5


def with_capped_conductances(laplacian: Laplacian, largest_diffusion: float) -> Laplacian:
    """For a mesh of triangles of one size, but for the small ones that its outline forces. Collective.

    Where a node would exchange with its neighbours much faster than a typical one, its largest conductances are
    lowered. Those belong to short edges, whose ends stay nearly equal all the same. The weak edges along a narrow
    neck, which limit the flux through it, are left alone; so are the masses, and with them every integral.
    """
    comm, mass = laplacian.comm, laplacian.mass
    typical_mass = total(comm, mass**2) / total(comm, mass)
    bound = _BOUND * largest_diffusion / typical_mass
    edges = laplacian.edges()
    # No eigenvalue exceeds the largest sum over a node's edges of |conductance|·(1/mass + 1/neighbour's mass).
    inverse_masses = 1 / mass[edges.node] + 1 / laplacian.halo.extend(mass)[edges.neighbour]
    # A negative conductance could outweigh its capped neighbours, and make a mode grow.
    conductance = edges.conductance.clip(min=0)
    caps = _caps(edges.node, conductance, inverse_masses / bound, len(mass))
    cap = np.minimum(caps[edges.node], laplacian.halo.extend(caps)[edges.neighbour])

    slivers = np.zeros(len(mass))
    slivers[edges.node[edges.conductance < _SLIVER_CONDUCTANCE * largest_diffusion]] = 1
    at_sliver = slivers[edges.node] + laplacian.halo.extend(slivers)[edges.neighbour] > 0
    conductance = np.where(at_sliver, edges.conductance, np.minimum(conductance, cap))
    return laplacian.with_edges(edges._replace(conductance=conductance))


def _caps(node: Indices, conductance: Array, cost: Array, nodes: int) -> Array:
    """For each node, the cap at which its edges' Σ cost·min(conductance, cap) is 1; infinite if it is less anyway."""
    caps = np.zeros(nodes)
    while True:  # each pass frees at least one edge, or is the last
        is_capped = conductance > caps[node]
        spent = np.bincount(node, cost * conductance * ~is_capped, nodes)
        capped_cost = np.bincount(node, cost * is_capped, nodes)
        caps = np.divide(1 - spent, capped_cost, out=np.full(nodes, np.inf), where=capped_cost > 0).clip(min=caps)
        if np.array_equal(is_capped, conductance > caps[node]):
            return caps
