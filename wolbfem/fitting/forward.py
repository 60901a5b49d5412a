"""The forward model: from the prior's coordinates to the infected share that each collection sees."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wolbfem.core.mesh.probes import locate
from wolbfem.core.pde.equation import Run
from wolbfem.core.pde.functional import Misfit
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.fitting.chain_rule import ChainRule
from wolbfem.problem.discretization import Discretization
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import reduced
from wolbfem.wolbachia.system import ModelSystem
from wolbfem.wolbachia.traps.observations import Observations


class ForwardModel:
    """The model on one mesh, as the traps see it up to a `horizon`. Every method is collective over that mesh."""

    def __init__(
        self, discretization: Discretization, uncertainty: Uncertainty, observations: Observations, horizon: float
    ) -> None:
        fields, observed = discretization.fields, tuple(np.unique(observations.times).tolist())
        timing = replace(discretization.timing, horizon=horizon, since=None, observed_times=observed)
        self.discretization = replace(discretization, timing=timing)
        self.uncertainty, self.size, self.comm = uncertainty, uncertainty.size, fields.comm
        self.numbers = len(uncertainty.unknowns) - len(uncertainty.in_patches)
        is_split = isinstance(discretization.scheme, SplitScheme)
        assert isinstance(discretization.system, ModelSystem)
        self._chain_rule = ChainRule(uncertainty, discretization.system, fields.nodes, is_split)
        self.schedule, self._plan = self.discretization.schedule(), self.discretization.given_plan()

        frame_at = {time: self.schedule.frame_before(time) for time in observed}
        frames, self._frame_of_row = np.unique([frame_at[t] for t in observations.times], return_inverse=True)
        self.frames: list[int] = frames.tolist()
        places, place_of_row = np.unique(observations.points, axis=0, return_inverse=True)
        self._place_of_row = place_of_row.ravel()
        self._to_places = locate(fields.domain, places, fields.barriers).matrix

    def observed(self, draws: Array) -> Array:
        """Give the shares, as (draws, collections). A draw that is too wild for the steps has NaN."""
        try:
            return self._at_rows(self._simulate(self._runs(draws), self.frames, self._at_places))
        except SolverError:
            if len(draws) == 1:
                return np.full((1, len(self._place_of_row)), np.nan)
            return np.concatenate([self.observed(draw[None]) for draw in draws])

    def maps(self, draws: Array, frames: Sequence[int]) -> Array:
        """Give the infected share, with the shape (draws, frames, nodes)."""
        return self._simulate(self._runs(draws), frames, lambda outputs: outputs[:, 0])

    def gradient(self, draw: Array, misfit: Misfit) -> tuple[float, Array]:
        """Give a misfit of the collections' shares, and its exact derivative by the coordinates."""

        def of_nodes(shares: Array) -> tuple[float, Array]:
            at_places = (self._to_places @ shares.T).T
            value, by_rows = misfit(self._at_rows(at_places[None])[0])
            by_places = np.zeros_like(at_places)
            np.add.at(by_places, (self._frame_of_row, self._place_of_row), by_rows)
            return value, np.asarray(by_places @ self._to_places)

        (run,) = self._runs(draw[None])
        evaluator = self.discretization.evaluator([run], self.schedule)
        value, by_symbols = evaluator.misfit_gradient(self._plan, self.frames, of_nodes, self._chain_rule.symbols)
        return value, self._chain_rule.pulled_back(draw, run, by_symbols)

    def _runs(self, draws: Array) -> list[Run]:
        fields = self.discretization.fields
        return self.uncertainty.runs(self.discretization.system, fields.sets[0], fields.nodes.x, draws)

    def _simulate(self, runs: Sequence[Run], frames: Sequence[int], observe: Callable[[Array], Array]) -> Array:
        with np.errstate(all="ignore"):
            return (
                self.discretization.evaluator(runs, self.schedule).simulate([self._plan], frames, observe).observed[0]
            )

    def _at_places(self, outputs: Array) -> Array:
        return np.asarray((self._to_places @ outputs[:, 0].T).T)

    def _at_rows(self, at_places: Array) -> Array:
        """Give each collection's share, from this rank's part of those for each run, frame and place."""
        return reduced(self.comm, at_places[:, self._frame_of_row, self._place_of_row])
