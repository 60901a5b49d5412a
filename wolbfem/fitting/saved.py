"""What a fit keeps of its work, so that it can go on after a break."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wolbfem.core.inference.chains import Chains
from wolbfem.planning.restart import Restart
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.refinement import Errors
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import SELF, Comm, on_root


@dataclass(frozen=True)
class Search:
    """How far the search for the modes has come."""

    modes: Array  # their points
    nearby: Array  # points about them, for which the time steps are chosen
    resolution: Resolution
    #: The most that the errors of the mesh and the step move a coordinate, in the posterior's standard deviations. The
    #: search is over once they are known.
    shifts: Errors | None


@dataclass(frozen=True)
class SavedFit:
    """Every rank holds all that is saved. Every method is collective."""

    restart: Restart
    comm: Comm

    def save_search(self, search: Search) -> None:
        facts = {"resolution": asdict(search.resolution), "shifts": search.shifts and asdict(search.shifts)}
        self._save("modes", facts | {"modes": len(search.modes)}, np.vstack([search.modes, search.nearby]))

    def search(self) -> Search | None:
        if not (facts := self.restart.facts("modes", self.comm)):
            return None
        modes, nearby = np.split(self._points("modes", facts), [facts["modes"]])
        return Search(modes, nearby, Resolution(**facts["resolution"]), facts["shifts"] and Errors(**facts["shifts"]))

    def save_chains(self, chains: Chains) -> None:
        self._save("chains", {"step": chains.step, "gradients": chains.gradients}, chains.traces)

    def chains(self) -> Chains | None:
        facts = self.restart.facts("chains", self.comm)
        return Chains(self._points("chains", facts), facts["step"], facts["gradients"]) if facts else None

    def _save(self, name: str, facts: dict[str, Any], points: Array) -> None:
        size = points.shape[-1]
        on_root(self.comm, lambda: self.restart.save(name, SELF, facts | {"size": size}, np.arange(size), points))

    def _points(self, name: str, facts: dict[str, Any]) -> Array:
        return self.restart.maps(name, self.comm, np.arange(facts["size"]))
