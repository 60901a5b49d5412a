"""The objective as a function of the counts at the points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.core.mesh.spreading import Spreading
from wolbfem.support.arrays import Array, Indices


@dataclass(frozen=True)
class CountObjective:
    """J and the infected share for counts of the shape (dates, points).

    Every method is collective, and gives all ranks the same numbers.
    """

    functional: ReducedFunctional
    infected_by_density: Callable[[Sequence[Array]], Array]  # from plans to the shares that `Target.assured` takes
    spreading: Spreading  # of the points
    unit: int  # the mosquitoes for a count of 1
    trials: int  # how many plans are worth trying at once
    work: float  # of solving them all, in nodes times steps

    def gradient(self, counts: Array | Indices) -> tuple[float, Array]:
        value, by_density = self.functional.gradient(self._plan(counts))
        return value, self.unit * self.spreading.means(by_density)

    def values(self, trials: Sequence[Indices]) -> Array:
        return self.functional.values([self._plan(counts) for counts in trials])

    def infected(self, trials: Sequence[Indices]) -> Array:
        """Give the infected shares at the horizon, with the trials first and then the runs."""
        return self.infected_by_density([self._plan(counts) for counts in trials])

    def _plan(self, counts: Array | Indices) -> Array:
        return self.spreading.plan(self.unit * counts)
