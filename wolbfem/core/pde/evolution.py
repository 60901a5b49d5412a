"""The sweeps through time that give a functional, its exact gradient and its Hessian action.

Stage s takes the state y[s] to y[s + 1], under the inputs u that act in it. The forward sweep does that for all stages,
and adds up the quantities from their samples. The backward sweep starts with the adjoint q = 0 after the last stage. At
each state, q gains the derivative of the samples there. Through each stage, the gradient gains (∂y[s + 1]/∂u)ᵀq, and q
becomes (∂y[s + 1]/∂y[s])ᵀq. So q is always ∂(the cost that remains)/∂y[s]. A Hessian
action is the change of both sweeps with the plan, so it carries each field together with its change.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wolbfem.core.pde.functional import CostSample, Expressions, Functional, samples_of
from wolbfem.core.pde.lanes import Lanes
from wolbfem.core.pde.schedule import Step, credit_dates
from wolbfem.core.pde.stepper import NOT_DIFFERENTIABLE, STATE, Derivatives, Snapshot, Stepper, Sums
from wolbfem.core.pde.symbols import MODULATION
from wolbfem.core.pde.system import FINAL_COST
from wolbfem.core.pde.tape import Tape
from wolbfem.support.arrays import Array, aligned, aligned_like
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import reduced, total
from wolbfem.support.petsc import BACKWARD_EVENT, FORWARD_EVENT, HESSIAN_EVENT, logged

_TIME_SYMBOLS = ("t", MODULATION)  # through which a sample depends on its time


@dataclass(frozen=True)
class Gradient:
    """The outcome of both sweeps. Each array has the runs along its first axis."""

    quantities: Array  # J, and then each constraint; 0 where the functional does not count them
    misfit: float
    maps: Array  # a density: a change h of the plan changes the functional by the sum over its rows of ∫ maps·h
    dates: Array  # zero unless the schedule is movable
    parameters: dict[str, Array]  # by the value at each of this rank's nodes; for a number, sum over all ranks' nodes
    adjoints: Array  # (runs, frames, states, nodes): the derivative by the state as a density, where it was asked for


@dataclass
class _Record:
    """What a forward sweep has taken from its states."""

    counts_costs: bool = True
    values: dict[CostSample, Array] = field(default_factory=dict)  # this rank's part, for each lane
    observed: dict[int, Array | None] = field(default_factory=dict)  # by frame; None until it is reached


class Evolution:
    """The sweeps of the runs that one stepper solves side by side. Every method is collective.

    Plans are as `Lanes` describes them, and results have the runs along their first axis.
    """

    def __init__(self, stepper: Stepper, tape: Tape) -> None:
        self.stepper, self.schedule, self._tape = stepper, stepper.schedule, tape
        self._lanes, self._expressions = Lanes(stepper), Expressions(stepper)
        self._at_states, self._in_stages = samples_of(stepper)
        self._frame_after = {stages: frame for frame, stages in stepper.stages_before.items()}
        self._keeps_later_state = stepper.needs_later_state or bool(self._in_stages)
        self._initial_controls = set(stepper.system.program("initial").symbols) & set(stepper.system.controls)
        self._initial_state: Array | None = None

    @logged(FORWARD_EVENT)
    def simulate(
        self, plans: Array, frames: Sequence[int], observe: Callable[[Array], Any], at_dofs: bool = False
    ) -> tuple[Array, list[Any]]:
        """Give the quantities, and what `observe` makes of the outputs, (runs, outputs, nodes), at each frame."""
        plan, record, observed = self._lanes.side_by_side(plans), _Record(), {}
        evaluate = self._expressions.at_dofs if at_dofs else self._expressions.at_nodes
        for frame, y in self._states(plan, sorted({*frames, self.schedule.horizon_frame}), record):
            if frame in frames:
                observed[frame] = observe(self._lanes.by_run(evaluate("outputs", self._at_frame(plan, frame, y))))
        return self._quantities(plan, record), [observed[frame] for frame in frames]

    def snapshots(self, plans: Array, frames: Sequence[int]) -> Iterator[Snapshot]:
        """Give the states at the nodes, with the controls, at increasing frames."""
        plan = self._lanes.side_by_side(plans)
        for frame, y in self._states(plan, frames, _Record(counts_costs=False)):
            yield self._at_frame(plan, frame, np.array([self.stepper.at_nodes(field) for field in y]))

    def cost_density(self, plans: Array) -> Array:
        """Give the pointwise part of the final cost's integrand, (runs, nodes)."""
        plan, weights = self._lanes.side_by_side(plans), self.schedule.cost_weights
        density = np.zeros(plan.shape[1:])
        for frame, y in self._states(plan, sorted(weights), _Record(counts_costs=False)):
            density += weights[frame] * self._expressions.at_nodes(FINAL_COST, self._at_frame(plan, frame, y))[0]
        return self._lanes.by_run(density)

    def gradient(self, plans: Array, functional: Functional, adjoint_frames: Sequence[int] = ()) -> Gradient:
        """Give a functional's value, and its derivatives by the plan, the dates and the task's parameters.

        It takes one sweep forward and one backward. The adjoint itself is kept at the `adjoint_frames`.
        """
        stepper, plan, weights = self.stepper, self._lanes.side_by_side(plans), self._weights(functional)
        record = _Record(bool(weights.any()), observed=dict.fromkeys(functional.frames))
        sums, q, adjoints = self._no_sums(plan), self._new_state(), {}
        states = self._sweep_forward(plan, record, sums)
        quantities, misfit, by_observed = self._quantities(plan, record), 0.0, {}
        if functional.misfit:
            misfit, by_frames = functional.misfit(np.array([record.observed[frame] for frame in functional.frames]))
            by_observed = dict(zip(functional.frames, by_frames, strict=True))

        def sample_gradient(sample: CostSample, y: Array) -> Array:
            return self._add_sample(sample, self._snapshot(plan, sample, y), weights, record, sums)

        def step_back(stage: int, y: Array, after: Array) -> None:
            step = stepper.stage_steps[stage]
            if stage in self._linearized:
                stepper.linear_adjoint(stage, y, q, sums.maps[step.impulses[0]] if step.impulses else None)
                return
            by_inputs = self._lanes.places_for_derivatives(sums.maps, step)
            stepper.adjoint(stage, y, after, self._lanes.inputs(plan, step), q, by_inputs, sums)
            self._lanes.share_out(sums.maps, step, by_inputs)

        with BACKWARD_EVENT:
            for stages, y in self._sweep_back(states, q, step_back, sample_gradient, weights):
                if (frame := self._frame_after.get(stages)) in by_observed:
                    by_dofs = stepper.by_dofs(by_observed[frame][:, None])
                    q += self._add_expression("observed", [by_dofs], self.schedule.instant(frame), plan, y, sums)
                if frame is not None and frame in adjoint_frames:
                    adjoints[frame] = self._adjoint_density(q, self._at_frame(plan, frame, y))
        if stepper.by or self._initial_controls:  # the initial state holds no state, so q only lends its shape as one
            self._add_expression("initial", q * stepper.measure, self.schedule.instant(0), plan, q, sums)
        if self.schedule.is_movable:
            final_costs = {s.frame: value for s, value in record.values.items() if s.frame is not None}
            sums.dates += weights[0] * self.schedule.weight_derivative(final_costs)
            sums.dates[:] = reduced(stepper.comm, sums.dates)

        maps, by_run = self._as_densities(sums.maps), self._lanes.by_run
        if price := stepper.equation.impulse_price:
            maps[:, : self._lanes.date_count] += price * by_run(weights[0])[:, None, None]
        parameters = {name: by_run(values) for name, values in sums.parameters.items()}
        shape = (len(adjoint_frames), len(q), *plan.shape[1:])
        by_frame = np.reshape([adjoints[frame] for frame in adjoint_frames], shape)
        return Gradient(quantities, misfit, maps, by_run(sums.dates), parameters, by_run(by_frame))

    @logged(HESSIAN_EVENT)
    def hessian(self, plans: Array, directions: Array, functional: Functional) -> Array:
        """Give the change of the gradient's `maps` in a direction, for a functional without a misfit."""
        stepper, lanes, weights = self.stepper, self._lanes, self._weights(functional)
        plan, direction, controls = lanes.side_by_side(plans), lanes.side_by_side(directions), stepper.system.controls
        initial = np.array([self._initial(plan), self._new_state()])
        start, start_change = (self._at_frame(each, 0, initial[0]) for each in (plan, direction))
        if self._initial_controls:
            initial[1] = self._expressions.change("initial", start, start_change)
        sums, q = self._no_sums(plan), aligned_like(initial)

        def advance(stage: int, pair: Array, after: Array) -> None:
            step = stepper.stage_steps[stage]
            stepper.tangent(stage, pair, lanes.inputs(plan, step), lanes.inputs(direction, step, False), after)

        def sample_gradient(sample: CostSample, pair: Array) -> Array:
            at, change = self._snapshot(plan, sample, pair[0]), self._snapshot(direction, sample, pair[1])
            gradient = functools.partial(
                self._expressions.integral_gradient, sample.integral, at, sample.weight * weights[sample.quantity]
            )
            changes = self._add(gradient(controls, change), sample.step, sums)
            return np.array([gradient(())[STATE] / stepper.measure, changes])

        def step_back(stage: int, pair: Array, after: Array) -> None:
            step = stepper.stage_steps[stage]
            inputs, changes = lanes.inputs(plan, step), lanes.inputs(direction, step, with_logged=False)
            by_inputs = lanes.places_for_derivatives(sums.maps, step)
            stepper.second_adjoint(stage, pair, after, inputs, changes, q, by_inputs)
            lanes.share_out(sums.maps, step, by_inputs)

        pairs = self._tape.sweep(initial, len(stepper.stage_steps), advance)
        for _ in self._sweep_back(pairs, q, step_back, sample_gradient, weights):
            pass
        if self._initial_controls:
            for adjoint, change in ((q[0], start_change), (q[1], None)):
                derivatives = self._expressions.gradient("initial", start, adjoint * stepper.measure, controls, change)
                self._add(derivatives, self.schedule.instant(0), sums)
        return self._as_densities(sums.maps)

    # The sweeps themselves.

    def _states(self, plan: Array, frames: Sequence[int], record: _Record) -> Iterator[tuple[int, Array]]:
        """Sweep forward without keeping states, and give those at increasing frames. Each is valid until the next."""
        stepper, y, done = self.stepper, self._new_state(), 0
        y[:] = self._initial(plan)
        after = self._new_state() if self._in_stages else y
        self._take(plan, 0, y, y, record)
        for frame in frames:
            for stage in range(done, stepper.stages_before[frame]):
                stepper.advance(stage, y, self._lanes.inputs(plan, stepper.stage_steps[stage]), after)
                if stage in self._in_stages or stage + 1 in self._at_states:
                    self._take(plan, stage + 1, y, after, record)
                y, after = after, y
            done = stepper.stages_before[frame]
            yield frame, y

    @logged(FORWARD_EVENT)
    def _sweep_forward(self, plan: Array, record: _Record, sums: Sums) -> Iterator[Array]:
        """Sweep forward at once, and give the states, or their stages' derivatives, from the last to the first."""
        stepper, linearized, initial, reached = self.stepper, self._linearized, self._initial(plan), 0

        def advance(stage: int, y: Array, after: Array) -> None:
            nonlocal reached
            step = stepper.stage_steps[stage]
            if stage not in linearized:
                stepper.advance(stage, y, self._lanes.inputs(plan, step), after)
            elif step.impulses:
                stepper.linearize(stage, y, self._lanes.inputs(plan, step), after, sums.maps[step.impulses[0]])
            else:
                stepper.linearize(stage, y, {}, after, None)
            if stage == reached:  # the tape may repeat stages from a checkpoint
                reached += 1
                if stage in self._in_stages or reached in self._frame_after:
                    self._take(plan, reached, y, after, record)

        self._take(plan, 0, initial, initial, record)
        return self._tape.sweep(initial, len(stepper.stage_steps), advance)

    def _sweep_back(
        self,
        states: Iterator[Array],
        q: Array,
        step_back: Callable[[int, Array, Array], None],
        sample_gradient: Callable[[CostSample, Array], Array],
        weights: Array,
    ) -> Iterator[tuple[int, Array]]:
        """Take `q` back through all stages. Pause at each frame, with the number of stages before it and its state."""
        count, is_counted = len(self.stepper.stage_steps), weights.any(axis=1).tolist()
        after = aligned_like(q) if self._keeps_later_state else q
        for stage, y in zip(range(count, -1, -1), states, strict=True):
            if stage < count:
                earlier = []
                for sample in self._in_stages.get(stage, ()) if is_counted[0] else ():
                    gradient = sample_gradient(sample, y + sample.theta * (after - y))
                    q += sample.theta * gradient
                    earlier.append((1 - sample.theta) * gradient)
                step_back(stage, y, after)
                for gradient in earlier:
                    q += gradient
            for sample in self._at_states.get(stage, ()):
                if is_counted[sample.quantity]:
                    q += sample_gradient(sample, y)
            if stage in self._frame_after:
                yield stage, y
            if self._keeps_later_state:
                after[:] = y

    @functools.cached_property
    def _linearized(self) -> frozenset[int]:
        """Give the stages that leave their derivative on the tape. A checkpoint or a frame must stay a state."""
        stepper = self.stepper
        is_whole = self._tape.holds(self._new_state(), len(stepper.stage_steps))
        return stepper.linearizable - set(self._frame_after) if is_whole and not self._in_stages else frozenset()

    # What they take from the states, and give to the adjoint.

    def _take(self, plan: Array, stages: int, before: Array, y: Array, record: _Record) -> None:
        """Record all that can be taken once the state `y` is known, which follows so many stages."""
        if record.counts_costs:
            for sample in (*self._in_stages.get(stages - 1, ()), *self._at_states.get(stages, ())):
                state = y if sample.theta in (0, 1) else before + sample.theta * (y - before)
                record.values[sample] = self._expressions.integral(sample.integral, self._snapshot(plan, sample, state))
        if (frame := self._frame_after.get(stages)) is not None and frame in record.observed:
            record.observed[frame] = self._expressions.at_nodes("observed", self._at_frame(plan, frame, y))[0, :, 0]

    def _quantities(self, plan: Array, record: _Record) -> Array:
        equation = self.stepper.equation
        local = np.zeros((1 + len(equation.system.constraints), plan.shape[-1]))
        for sample, value in record.values.items():
            local[sample.quantity] += sample.weight * value
        if equation.impulse_price and record.counts_costs:
            local[0] += equation.impulse_price * (equation.mass @ plan[: self._lanes.date_count].sum(axis=0))
        quantities = self._lanes.by_run(reduced(self.stepper.comm, local))
        if not math.isfinite(quantities.sum()):
            raise SolverError(
                "the solution is not finite: time.step is too long for this model and plan, or the model meets "
                "0/0 or the root of a negative number"
            )
        return quantities

    def _add_sample(self, sample: CostSample, at: Snapshot, weights: Array, record: _Record, sums: Sums) -> Array:
        """Add a sample's derivatives to the sums, and give what the adjoint gains."""
        stepper, weight = self.stepper, weights[sample.quantity]
        moves = bool(sample.step.start_slope or sample.step.end_slope)
        by = (*stepper.system.controls, *stepper.by, *(_TIME_SYMBOLS if moves else ()))
        derivatives = self._expressions.integral_gradient(sample.integral, at, sample.weight * weight, by)
        if moves:
            by_time = {name: derivatives[name].sum(axis=0) for name in _TIME_SYMBOLS if name in derivatives}
            stepper.credit_step(sample.step.part(sample.theta, 0.0), by_time, sums)
            by_length = sample.share * weight * record.values[sample]
            credit_dates(sums.dates, sample.step, -by_length, by_length)
        return self._add(derivatives, sample.step, sums)

    def _add_expression(self, name: str, weights: Any, instant: Step, plan: Array, y: Array, sums: Sums) -> Array:
        """Do as `_add_sample` does, for the weighted sum of the named expressions over the dofs."""
        at = Snapshot(y, self._lanes.controls(plan, instant), instant.start)
        by = (*self.stepper.system.controls, *self.stepper.by)
        return self._add(self._expressions.gradient(name, at, weights, by), instant, sums)

    def _add(self, derivatives: Derivatives, step: Step, sums: Sums) -> Array:
        """Add those by the controls and the parameters to the sums, and give that by the state as an adjoint."""
        for name, row in self._lanes.controls(sums.maps, step).items():
            if name in derivatives:
                row += derivatives[name] / self.stepper.measure
        for name in derivatives.keys() & sums.parameters.keys():
            sums.parameters[name] += derivatives[name]
        return np.asarray(derivatives[STATE] / self.stepper.measure)

    def _adjoint_density(self, q: Array, at: Snapshot) -> Array:
        """Give the adjoint at the nodes, against their mass. Where a state is held fixed, no change of it counts."""
        stepper = self.stepper
        by_dofs = q * stepper.measure * (1 - self._expressions.at_dofs("is fixed", at))
        density = np.array([stepper.by_nodes(each) for each in by_dofs]) / stepper.equation.mass[:, None]
        return np.asarray(density * (1 - self._expressions.at_nodes("is fixed", at)))

    def _as_densities(self, maps: Array) -> Array:
        stepper = self.stepper
        if np.any((ratio := stepper.measure / stepper.equation.mass[:, None]) != 1):
            maps *= ratio
        # In single precision a derivative may also overflow, which the search bears.
        if maps.dtype == float and not math.isfinite(total(stepper.comm, maps)):
            raise SolverError(NOT_DIFFERENTIABLE)
        return self._lanes.by_run(maps)

    def _initial(self, plan: Array) -> Array:
        if self._initial_state is None or self._initial_controls:
            state = self._new_state()
            state[:] = self._expressions.at_dofs("initial", self._at_frame(plan, 0, state))
            self._initial_state = state
        return self._initial_state

    def _weights(self, functional: Functional) -> Array:
        """Give the functional's factor on each quantity in each lane."""
        stepper, given = self.stepper, np.atleast_2d(functional.weights)
        weights = np.zeros((len(stepper.runs), 1 + len(stepper.system.constraints)))
        weights[:, : given.shape[1]] = given
        return self._lanes.filled(weights).T

    def _snapshot(self, plan: Array, sample: CostSample, y: Array) -> Snapshot:
        return Snapshot(y, self._lanes.controls(plan, sample.step), sample.time)

    def _at_frame(self, plan: Array, frame: int, y: Array) -> Snapshot:
        instant = self.schedule.instant(frame)
        return Snapshot(y, self._lanes.controls(plan, instant), instant.start)

    def _new_state(self) -> Array:
        return aligned(math.prod(self.stepper.shape), self.stepper.dtype).reshape(self.stepper.shape)

    def _no_sums(self, plan: Array) -> Sums:
        parameters = {name: np.zeros(plan.shape[1:], plan.dtype) for name in self.stepper.by}
        return Sums(aligned_like(plan), np.zeros((self._lanes.date_count, plan.shape[-1])), parameters)
