"""The meshes of a fit, and the ranks that hold them."""

from wolbfem.core.mesh.cells import node_estimate
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.problem.refinement import coarsening_for
from wolbfem.support.parallel import SELF
from wolbfem.support.teams import Teams

_FIRST_CELL = 0.7  # in front lengths: fine enough to find the modes
_LEAST_CELLS = 16  # across the domain
_PILOT_NODES = 3000  # enough to see the extremes of a field
_MOST_FIRST_NODES, _MOST_NODES = 10_000, 60_000  # of a default mesh: a fit takes a thousand runs or more
_MOST_REPLICATED_NODES = 200_000  # that each rank may hold a whole copy of


class Meshes:
    """A fit's runs are many and small, so each rank is a team that holds the whole mesh, unless that is huge.

    A default mesh follows the fitted front, and not the narrowest that the prior allows. Every method is collective.
    """

    def __init__(self, hierarchy: MeshHierarchy) -> None:
        self.hierarchy, source, comm = hierarchy, hierarchy.problem.source, hierarchy.comm
        #: Whether the fit may choose the mesh's size.
        self.is_free = not (hierarchy.numerics.mesh_size or source.is_fixed)
        nodes = node_estimate(source.measure, source.dimension, hierarchy.mesh_size)
        nodes = hierarchy.fields().nodes.size if source.is_fixed else nodes
        self.teams = Teams(comm, comm.size if self.is_free or nodes <= _MOST_REPLICATED_NODES else 1)
        #: The least factor on the mesh size that a fit can afford.
        self.finest = coarsening_for(hierarchy, _MOST_NODES)
        self.pilot = self.fields(coarsening_for(hierarchy, _PILOT_NODES) if self.is_free else 1.0)

    def fields(self, coarsening: float) -> MeshFields:
        with self.teams.working():
            return self.hierarchy.fields(coarsening, SELF if self.teams.comm.size == 1 else None)

    def for_front(self, length: float) -> float:
        """Give the factor on the mesh size with which a front of this length is first sought."""
        if not self.is_free:
            return 1.0
        source = self.hierarchy.problem.source
        size = min(_FIRST_CELL * length, source.measure ** (1 / source.dimension) / _LEAST_CELLS)
        return max(size / self.hierarchy.mesh_size, coarsening_for(self.hierarchy, _MOST_FIRST_NODES))
