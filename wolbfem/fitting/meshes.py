"""The meshes of a fit, and the ranks that hold them."""

from wolbfem.core.mesh.cells import node_estimate
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.support.parallel import SELF, Comm
from wolbfem.support.teams import Teams

_FIRST_CELL = 0.7  # in front lengths: fine enough to find the modes
_LEAST_CELLS = 16  # across the domain
_PILOT_NODES = 3000  # enough to see the extremes of a field
_MOST_FIRST_NODES, _MOST_NODES = 10_000, 60_000  # of a default mesh: a fit takes a thousand runs or more
_MOST_REPLICATED_NODES = 200_000  # that each rank may hold a whole copy of


class Meshes:
    """A fit's runs are many and small, so each rank holds the whole of a mesh, unless that is huge.

    A default mesh follows the fitted front, and not the narrowest that the prior allows.
    """

    def __init__(self, hierarchy: MeshHierarchy) -> None:
        self.hierarchy, self._source = hierarchy, hierarchy.problem.source
        self.is_fixed, self.has_given_step = self._source.is_fixed, bool(hierarchy.numerics.step)
        self.is_free = not (hierarchy.numerics.mesh_size or self.is_fixed)
        nodes = hierarchy.fields().nodes.size if self.is_fixed else self._nodes(1.0)
        is_replicated = self.is_free or nodes <= _MOST_REPLICATED_NODES
        self._holders: Comm = SELF if is_replicated else hierarchy.comm
        self.teams = Teams(hierarchy.comm if is_replicated else SELF, hierarchy.comm.size)
        self.pilot = self.fields(self._coarsening_for(_PILOT_NODES) if self.is_free else 1.0)

    def fields(self, coarsening: float) -> MeshFields:
        with self.teams.working():
            return self.hierarchy.fields(coarsening, self._holders)

    def for_front(self, length: float) -> float:
        """The coarsening on which a front of this length is first sought."""
        if not self.is_free:
            return 1.0
        width = self._source.measure ** (1 / self._source.dimension)
        size = min(_FIRST_CELL * length, width / _LEAST_CELLS)
        return max(size / self.hierarchy.mesh_size, self._coarsening_for(_MOST_FIRST_NODES))

    @property
    def finest(self) -> float:
        return self._coarsening_for(_MOST_NODES) if self.is_free else 1.0

    def is_affordable(self, coarsening: float) -> bool:
        return coarsening >= self._coarsening_for(_MOST_NODES)

    def _nodes(self, coarsening: float) -> float:
        return node_estimate(self._source.measure, self._source.dimension, self.hierarchy.mesh_size * coarsening)

    def _coarsening_for(self, nodes: float) -> float:
        nodes = min(nodes, self.hierarchy.numerics.max_nodes / 2)
        return float((self._nodes(1.0) / nodes) ** (1 / self._source.dimension))
