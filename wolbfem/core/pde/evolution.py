"""The sweeps through time that give J, its exact gradient and its Hessian action. A scheme supplies the steps."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import Equation, Run, by_start_and_end
from wolbfem.core.pde.schedule import Schedule, Step, credit_dates
from wolbfem.core.pde.system import SEASON
from wolbfem.core.pde.tape import Tape
from wolbfem.support.arrays import Array, aligned, aligned_like
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import Comm, reduced, total

#: From the infected share at some frames, (frames, nodes): a number, and its derivative by each entry.
Misfit = Callable[[Array], tuple[float, Array]]
#: Among the names that J can be differentiated by, besides `SURVIVAL` and those of `Run.values`. The capacity
#: counts for the pointwise terms alone: its part in the diffusion operator is the relative capacity's.
DIFFUSION_FACTOR, RELATIVE_CAPACITY = "diffusion factor", "relative capacity"
NOT_DIFFERENTIABLE = (
    "the model's derivative by the state is not finite at a state that the run has reached. A root or a quotient is "
    "not differentiable at 0: add a small number, as in ufl.sqrt(1e-12 + ...)."
)


@dataclass(frozen=True)
class Task:
    """What an evolution is to be good for."""

    schedule: Schedule
    frames: Collection[int] = ()  # at which the state is wanted, besides those of the cost
    by: tuple[str, ...] = ()  # the parameters that derivatives are wanted by


@dataclass(frozen=True)
class Gradient:
    """Each part has the runs along its first axis."""

    maps: Array  # a density: a change h of the plan changes J by ∫ maps·h
    dates: Array  # zero unless the schedule is movable
    parameters: dict[str, Array]  # by the value at each of this rank's nodes; for a number, sum over all ranks' nodes


@dataclass
class Sums:
    """What a backward sweep adds up, in the scheme's own layout."""

    maps: Array  # (dates, nodes, lanes)
    dates: Array  # (dates, lanes); this rank's part
    parameters: dict[str, Array]  # each (nodes, lanes)


class Evolution(ABC):
    """Runs that are solved side by side, each in a lane. Every method is collective.

    A plan has the shape (dates, nodes), or (runs, dates, nodes) if each run has its own. Inside, the lanes come last:
    a state has the shape (states, unknowns, lanes). A scheme may divide the schedule's steps into stages of its own.
    """

    def __init__(self, comm: Comm, equation: Equation, runs: Sequence[Run], task: Task, tape: Tape) -> None:
        self.comm, self.equation, self.runs, self.schedule, self.by = comm, equation, runs, task.schedule, task.by
        self._tape = tape
        self._frames = sorted({*task.frames, *task.schedule.cost_weights})

    # What a scheme supplies.

    #: The state at time 0. Its type and its last axis set the precision and the number of lanes.
    initial: Array
    #: For each stage, the step that says what it releases.
    stage_steps: Sequence[Step]
    #: For each frame that is wanted, the number of stages before it.
    stages_before: dict[int, int]
    #: The stages whose adjoint needs only a derivative of the state's own size, which then spares it the reaction.
    linearizable: frozenset[int] = frozenset()

    @abstractmethod
    def advance(self, stage: int, y: Array, density: Array | None, after: Array) -> None:
        """`after` may be `y` itself."""

    def linearize(self, stage: int, y: Array, after: Array) -> None:
        """Advance a `linearizable` stage, and replace `y` by that derivative."""
        raise NotImplementedError

    def linear_adjoint(self, stage: int, derivative: Array, q: Array) -> None:
        """As `adjoint`, from what `linearize` left."""
        raise NotImplementedError

    @abstractmethod
    def tangent(self, stage: int, pair: Array, density: Array | None, change: Array | None, after: Array) -> None:
        """As `advance`, for a state and its change."""

    @abstractmethod
    def adjoint(
        self, stage: int, y: Array, density: Array | None, q: Array, by_density: Array | None, sums: Sums
    ) -> None:
        """Take the adjoint `q` back over the stage that starts from `y`, in place. Add to `by_density`, and to the
        sums for the dates and the parameters.
        """

    @abstractmethod
    def second_adjoint(
        self, stage: int, pair: Array, density: Array | None, change: Array | None, q: Array, by_density: Array | None
    ) -> None:
        """The tangent of `adjoint`. `pair` and `q` each hold a field and its change."""

    @abstractmethod
    def at_nodes(self, name: str, y: Array, time: float) -> Array:
        """The system's expressions of this name, with the shape (expressions, nodes, lanes)."""

    @abstractmethod
    def cost(self, y: Array, time: float) -> Array:
        """This rank's part of the weighted cost's integral, for each lane."""

    @abstractmethod
    def cost_adjoint(self, y: Array, time: float, change: Array | None = None) -> Array:
        """The derivative of `cost` by the state, in the form of an adjoint; or its change, given that of the state."""

    @abstractmethod
    def cost_derivative(self, y: Array, time: float, name: str) -> Array:
        """The derivative of `cost` by a symbol's value at each node, with the shape (nodes, lanes)."""

    @abstractmethod
    def infected_adjoint(self, y: Array, time: float, by_share: Array, sums: Sums) -> Array:
        """From a derivative by the infected share at each node, (nodes, lanes), to an adjoint and the parameters."""

    @abstractmethod
    def finish(self, q: Array, sums: Sums) -> None:
        """Add what the initial state gives to the parameters, and make `sums.maps` a density."""

    # The sweeps.

    def simulate(self, plans: Array, frames: Sequence[int], observe: Callable[[Array], Any]) -> tuple[Array, list[Any]]:
        """J for each run, and what `observe` makes of the outputs, (runs, outputs, nodes), at each of the frames."""
        costs, observed = {}, {}
        for frame, state in self.states(plans, sorted({*frames, *self.schedule.cost_weights})):
            time = self.schedule.times[frame]
            if frame in self.schedule.cost_weights:
                costs[frame] = self.cost(state, time)
            if frame in frames:
                observed[frame] = observe(self._by_run(self.at_nodes("outputs", state, time)))
        return self._objective(costs), [observed[frame] for frame in frames]

    def states(self, plans: Array, frames: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """The scheme's own states at increasing frames. Each is valid until the next is asked for."""
        plan, state, done = self._in_lanes(plans), aligned_like(self.initial), 0
        state[:] = self.initial
        for frame in frames:
            for stage in range(done, self.stages_before[frame]):
                self.advance(stage, state, self._density(plan, stage), state)
            done = self.stages_before[frame]
            yield frame, state

    def shortfall(self, plans: Array) -> Array:
        """J's integrand over space, (runs, nodes)."""
        weights, times = self.schedule.cost_weights, self.schedule.times
        states = self.states(plans, sorted(weights))
        cost = sum(weights[frame] * self.at_nodes("cost", state, times[frame])[0] for frame, state in states)
        return self._by_run(cost) * self.equation.weight

    def gradient(self, plans: Array) -> tuple[Array, Gradient]:
        weights, times, costs = self.schedule.cost_weights, self.schedule.times, {}

        def source(frame: int, y: Array, sums: Sums) -> Array:
            costs[frame] = self.cost(y, times[frame])
            for name in self.by:
                sums.parameters[name] += weights[frame] * self.cost_derivative(y, times[frame], name)
            if self.schedule.is_movable and 0 < frame < self.schedule.horizon_frame:
                self._credit_cost_time(frame, y, sums)
            return weights[frame] * self.cost_adjoint(y, times[frame])

        plan = self._in_lanes(plans)
        sums = self._sweep_back(plan, self._sweep(plan, lambda *_: None), weights, source)
        if self.schedule.is_movable:
            sums.dates += self.schedule.weight_derivative(costs)
        return self._objective(costs), self._gradient_of(sums)

    def misfit_gradient(self, plan: Array, frames: Sequence[int], misfit: Misfit) -> tuple[float, Gradient]:
        """For one run: the misfit of its infected share at distinct frames, and the derivatives of that."""
        times, rows = self.schedule.times, {frame: row for row, frame in enumerate(frames)}
        shares, frame_after = np.empty((len(frames), len(self.equation.mass))), self._frames_by_stage(frames)

        def record(stages: int, y: Array) -> None:
            if (frame := frame_after.get(stages)) is not None:
                shares[rows[frame]] = self.at_nodes("infected", y, times[frame])[0, :, 0]

        def source(frame: int, y: Array, sums: Sums) -> Array:
            return self.infected_adjoint(y, times[frame], by_shares[rows[frame], :, None], sums)

        plan = self._in_lanes(plan)
        states = self._sweep(plan, record)
        value, by_shares = misfit(shares)
        return value, self._gradient_of(self._sweep_back(plan, states, frames, source))

    def hessian(self, plans: Array, changes: Array) -> Array:
        """The tangent of the gradient by the maps."""
        plan, change = self._in_lanes(plans), self._in_lanes(changes)
        weights, times = self.schedule.cost_weights, self.schedule.times

        def densities(stage: int) -> tuple[Array | None, Array | None]:
            return self._density(plan, stage), self._density(change, stage, with_logged=False)

        def advance(stage: int, pair: Array, after: Array) -> None:
            self.tangent(stage, pair, *densities(stage), after)

        initial, frame_after = np.array([self.initial, 0 * self.initial]), self._frames_by_stage(weights)
        sums, q, count = self._no_sums(plan), aligned_like(initial), len(self.stage_steps)
        for stage, pair in zip(range(count, -1, -1), self._tape.sweep(initial, count, advance), strict=True):
            if stage < count:
                by_density = self._density_derivative(sums, stage)
                self.second_adjoint(stage, pair, *densities(stage), q, by_density)
                self._share_out(sums, stage, by_density)
            if (frame := frame_after.get(stage)) is not None:
                q[0] += weights[frame] * self.cost_adjoint(pair[0], times[frame])
                q[1] += weights[frame] * self.cost_adjoint(pair[0], times[frame], pair[1])
        self.finish(q[1], sums)
        return self._by_run(sums.maps)

    @functools.cached_property
    def _linearized(self) -> frozenset[int]:
        """A checkpoint must stay a state, and so must a frame."""
        is_whole = self._tape.holds(self.initial, len(self.stage_steps))
        return self.linearizable - set(self.stages_before.values()) if is_whole else frozenset()

    def _sweep(self, plan: Array, record: Callable[[int, Array], None]) -> Iterator[Array]:
        """Runs forward at once, and gives the states, or their stages' derivatives, from the last to the first."""
        linearized = self._linearized

        def advance(stage: int, y: Array, after: Array) -> None:
            if stage in linearized:
                self.linearize(stage, y, after)
            else:
                self.advance(stage, y, self._density(plan, stage), after)
            record(stage + 1, after)

        record(0, self.initial)
        return self._tape.sweep(self.initial, len(self.stage_steps), advance)

    def _sweep_back(
        self, plan: Array, states: Iterator[Array], frames: Collection[int], source: Callable[[int, Array, Sums], Array]
    ) -> Sums:
        """`source` gives what the adjoint gains at each of the frames."""
        sums, q, count = self._no_sums(plan), aligned_like(self.initial), len(self.stage_steps)
        frame_after = self._frames_by_stage(frames)
        for stage, y in zip(range(count, -1, -1), states, strict=True):
            if stage in self._linearized:
                self.linear_adjoint(stage, y, q)
            elif stage < count:
                by_density = self._density_derivative(sums, stage)
                self.adjoint(stage, y, self._density(plan, stage), q, by_density, sums)
                self._share_out(sums, stage, by_density)
            if (frame := frame_after.get(stage)) is not None:
                q += source(frame, y, sums)
        self.finish(q, sums)
        return sums

    def _credit_cost_time(self, frame: int, y: Array, sums: Sums) -> None:
        """A cost may depend on the time, and this frame's time moves with the dates."""
        time, slope = self.schedule.times[frame], self.schedule.steps[frame].start_slope
        names = [name for name in ("t", SEASON) if name in self.equation.system.program("cost").symbols]
        weight = self.schedule.cost_weights[frame]
        by = {name: weight * self.cost_derivative(y, time, name).sum(axis=0) for name in names}
        self.credit_step(Step(time, 0.0, 0.0, start_slope=slope, end_slope=slope), by, sums)

    def credit_step(self, step: Step, by: dict[str, Array], sums: Sums) -> None:
        """Add to the derivative by the dates, from those by a step's `step_values`."""
        scale = self.schedule.time_steps.step
        credit_dates(sums.dates, step, *by_start_and_end(step, self.runs[0].season, scale, by))

    def _frames_by_stage(self, frames: Collection[int]) -> dict[int, int]:
        return {self.stages_before[frame]: frame for frame in frames}

    def _objective(self, costs: dict[int, Array]) -> Array:
        local = sum(weight * costs[frame] for frame, weight in self.schedule.cost_weights.items())
        values = reduced(self.comm, local)[: len(self.runs)]
        if not math.isfinite(values.sum()):
            raise SolverError(
                "the solution is not finite: time.step is too long for this model and release, or the model meets "
                "0/0 or the root of a negative number"
            )
        return values

    def _no_sums(self, plan: Array) -> Sums:
        parameters = {name: np.zeros(plan.shape[1:], plan.dtype) for name in self.by}
        return Sums(aligned_like(plan), np.zeros((len(plan), plan.shape[-1])), parameters)

    def _gradient_of(self, sums: Sums) -> Gradient:
        # In single precision a derivative may also overflow, which the search bears.
        if sums.maps.dtype == float and not math.isfinite(total(self.comm, sums.maps)):
            raise SolverError(NOT_DIFFERENTIABLE)
        dates = reduced(self.comm, sums.dates) if self.schedule.is_movable else sums.dates
        parameters = {name: self._by_run(values) for name, values in sums.parameters.items()}
        return Gradient(self._by_run(sums.maps), self._by_run(dates), parameters)

    def _in_lanes(self, plans: Array) -> Array:
        """Lanes that have no run release nothing."""
        plans = np.broadcast_to(plans, (len(self.runs), *plans.shape[-2:]))
        shape = (*plans.shape[1:], self.initial.shape[-1])
        plan = aligned(math.prod(shape), self.initial.dtype).reshape(shape)
        plan[..., : len(plans)] = np.moveaxis(plans, 0, -1)
        return plan

    def _by_run(self, fields: Any) -> Array:
        return np.ascontiguousarray(np.moveaxis(fields[..., : len(self.runs)], -1, 0), dtype=float)

    def _planned(self, stage: int) -> list[int]:
        date_count = len(self.schedule.timing.dates)  # the logged releases are numbered after these
        return [number for number in self.stage_steps[stage].releases if number < date_count]

    def _density(self, plan: Array, stage: int, with_logged: bool = True) -> Array | None:
        """The sum of the stage's releases, or None if it has none."""
        releases = self.stage_steps[stage].releases
        if not releases:
            return None
        if len(releases) == 1 and releases[0] < len(plan):
            return plan[releases[0]]
        density = plan[self._planned(stage)].sum(axis=0)
        for number in releases if with_logged else ():
            if number >= len(plan):
                logged = self.equation.logged[number - len(plan)]
                density[logged.nodes] += logged.density[:, None]
        return np.asarray(density)

    def _density_derivative(self, sums: Sums, stage: int) -> Array | None:
        """Where a stage adds its derivative by the density: straight into the one date's map, or else aside."""
        if not self.stage_steps[stage].releases:
            return None
        planned = self._planned(stage)
        return sums.maps[planned[0]] if len(planned) == 1 else np.zeros(sums.maps.shape[1:], sums.maps.dtype)

    def _share_out(self, sums: Sums, stage: int, by_density: Array | None) -> None:
        if by_density is not None and len(planned := self._planned(stage)) > 1:
            sums.maps[planned] += by_density
