"""The split scheme's steps and their adjoints, for one run or for a line of runs."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import STEP_SYMBOLS, Equation, Run, step_values, values_at
from wolbfem.core.pde.evolution import DIFFUSION_FACTOR, RELATIVE_CAPACITY, Evolution, Sums, Task
from wolbfem.core.pde.schedule import Step, credit_dates
from wolbfem.core.pde.split.chebyshev import ProductBasis, lane_count
from wolbfem.core.pde.split.diffusion import Diffusion, Propagator, by_capacity
from wolbfem.core.pde.split.reaction import Reaction, Substeps
from wolbfem.core.pde.split.stages import Stage, split_stages
from wolbfem.core.pde.system import DENSITY, LENGTH, SEASON, SURVIVAL
from wolbfem.core.pde.tape import Tape
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import shared_failure

_MOVING_SYMBOLS = (LENGTH, "t", SEASON, "capacity_rate")  # the step values that change with the dates
Propagators = list[tuple[int, Propagator]]  # for each state that moves


@dataclass(frozen=True)
class _BoundStage:
    reaction: Reaction
    substeps: Substeps
    step_values: Array  # a column
    propagators: Propagators


class SplitEvolution(Evolution):
    """With a `basis` the runs fill its lanes; without, there is one.

    The adjoint q is a density against `measure`, (nodes, lanes), in which diffusion is self-adjoint.
    """

    def __init__(
        self,
        equation: Equation,
        runs: Sequence[Run],
        task: Task,
        tape: Tape,
        diffusion: Diffusion,
        basis: ProductBasis | None,
    ) -> None:
        super().__init__(diffusion.laplacian.comm, equation, runs, task, tape)
        self._system, self._diffusion, self._basis = equation.system, diffusion, basis
        spare_lanes = lane_count(basis.dtype) - len(runs) if basis else 0
        lanes = [*runs, *[runs[0]] * spare_lanes]
        self._factors = np.array([run.diffusion_factor for run in lanes])
        constant_in_time = runs[0].values.keys() & self._system.used_parameters
        self._values = {name: _side_by_side([run.values[name] for run in lanes]) for name in constant_in_time}
        self._values[SURVIVAL] = np.array([run.survival for run in lanes])
        capacities = [1.0 if run.relative_capacity is None else run.relative_capacity for run in lanes]
        self._squared_capacity = _side_by_side(capacities) ** 2
        self._measure = equation.mass[:, None] * self._squared_capacity
        self._cost_weights = equation.weight * equation.mass

        self._initial_share = np.column_stack([run.initial_share for run in lanes])
        initial = self._system.settled(self._values_at(0.0), self._initial_share)
        self.initial = np.ascontiguousarray(initial, basis.dtype if basis else float)

        self._stages, self.stages_before = split_stages(self.schedule, set(self._frames))
        self.stage_steps = [stage.pointwise for stage in self._stages]
        inputs = (*self.by, *(_MOVING_SYMBOLS if self.schedule.is_movable else ()))
        with shared_failure(self.comm):  # the compiler may fail on some ranks only
            names = {_flow_name(step) for step in self.stage_steps}
            self._reactions = {name: Reaction(self._system, name, self._values, self.initial, inputs) for name in names}
        self._propagators = functools.cache(self._make_propagators)
        self._substeps = functools.cache(lambda fractions: Substeps(np.array(fractions)))
        self._bound = [self._bind(stage) for stage in self._stages]
        if self._system.size == 1 and not inputs:
            self.linearizable = frozenset(stage for stage, step in enumerate(self.stage_steps) if not step.releases)

    def advance(self, stage: int, y: Array, density: Array | None, after: Array) -> None:
        bound = self._bound[stage]
        bound.reaction.bind(bound.step_values, density).advance(bound.substeps, y, after)
        _diffuse(bound.propagators, after)

    def linearize(self, stage: int, y: Array, after: Array) -> None:
        bound = self._bound[stage]
        bound.reaction.bind(bound.step_values, None).linearize(bound.substeps, y, after)
        _diffuse(bound.propagators, after)

    def linear_adjoint(self, stage: int, derivative: Array, q: Array) -> None:
        _diffuse(self._bound[stage].propagators, q)
        q *= derivative

    def tangent(self, stage: int, pair: Array, density: Array | None, change: Array | None, after: Array) -> None:
        bound = self._bound[stage]
        bound.reaction.bind(bound.step_values, density).tangent(bound.substeps, pair, change, after)
        for field in after:
            _diffuse(bound.propagators, field)

    def adjoint(
        self, stage: int, y: Array, density: Array | None, q: Array, by_density: Array | None, sums: Sums
    ) -> None:
        bound = self._bound[stage]
        reaction = bound.reaction.bind(bound.step_values, density)
        if not (self.by or self.schedule.is_movable):
            _diffuse(bound.propagators, q)
            reaction.adjoint(bound.substeps, y, q, [by_density])
            return
        if step := self._stages[stage].diffusion:
            reacted = np.empty_like(y)
            reaction.advance(bound.substeps, y, reacted)
            self._differentiate_diffusion(step, bound.propagators, q, reacted, sums)
        _diffuse(bound.propagators, q)
        by: dict[str, Any] = {name: by_density if name == DENSITY else np.zeros_like(y[0]) for name in reaction.inputs}
        reaction.adjoint(bound.substeps, y, q, list(by.values()))
        for name in self.by:
            if (derivative := by.get(name)) is not None:
                sums.parameters[name] += derivative * self._measure
        if self.schedule.is_movable:
            totals = {name: (by[name] * self._measure).sum(axis=0) for name in _MOVING_SYMBOLS if name in by}
            self.credit_step(self.stage_steps[stage], totals, sums)

    def second_adjoint(
        self, stage: int, pair: Array, density: Array | None, change: Array | None, q: Array, by_density: Array | None
    ) -> None:
        bound = self._bound[stage]
        for field in q:
            _diffuse(bound.propagators, field)
        bound.reaction.bind(bound.step_values, density).second_adjoint(bound.substeps, pair, change, q, by_density)

    def at_nodes(self, name: str, y: Array, time: float) -> Array:
        return self._system.evaluate(name, self._values_at(time), y)

    def cost(self, y: Array, time: float) -> Array:
        return np.asarray(self._cost_weights @ self.at_nodes("cost", y, time)[0])

    def cost_adjoint(self, y: Array, time: float, change: Array | None = None) -> Array:
        derivative = self._system.evaluate("cost", self._values_at(time), y, self._system.states, change)
        return derivative * (self.equation.weight[:, None] / self._squared_capacity)

    def cost_derivative(self, y: Array, time: float, name: str) -> Array:
        return self._system.evaluate("cost", self._values_at(time), y, (name,))[0] * self._cost_weights[:, None]

    def infected_adjoint(self, y: Array, time: float, by_share: Array, sums: Sums) -> Array:
        rows = by_share * self._system.evaluate("infected", self._values_at(time), y, (*self._system.states, *self.by))
        for name, row in zip(self.by, rows[len(y) :], strict=True):
            sums.parameters[name] += row
        return np.asarray(rows[: len(y)] / self._measure)

    def finish(self, q: Array, sums: Sums) -> None:
        if self._squared_capacity.ndim > 1:
            sums.maps *= self._squared_capacity
        for name in self.by:
            by_name = self._system.settled(self._values_at(0.0), self._initial_share, by=name)
            sums.parameters[name] += (q * by_name).sum(axis=0) * self._measure

    def _values_at(self, time: float) -> dict[str, Array | float]:
        return {**self._values, **values_at(time, self.runs[0].season)}

    def _bind(self, stage: Stage) -> _BoundStage:
        values = step_values(stage.pointwise, self.runs[0].season)
        column = np.array([[values[name]] for name in STEP_SYMBOLS])
        propagators = self._propagators_over(stage.diffusion) if stage.diffusion else []
        reaction = self._reactions[_flow_name(stage.pointwise)]
        return _BoundStage(reaction, self._substeps(stage.fractions), column, propagators)

    def _propagators_over(self, step: Step, derivative: int = 0) -> Propagators:
        return self._propagators(step.length, step.nominal, step.is_rough or bool(step.releases), derivative)

    def _make_propagators(self, length: float, nominal: float, is_rough: bool, derivative: int) -> Propagators:
        propagator = functools.partial(self._diffusion.propagator, length, nominal, is_rough)
        return [
            (state, propagator(tuple(mobility * self._factors), self._basis, derivative))
            for state, mobility in enumerate(self._system.mobility)
            if mobility > 0
        ]

    def _differentiate_diffusion(self, step: Step, propagators: Propagators, q: Array, y: Array, sums: Sums) -> None:
        """By the step's length, which D multiplies; and by the capacity in the operator."""
        if step.start_slope or step.end_slope or DIFFUSION_FACTOR in self.by:
            by_length = np.zeros_like(y[0])
            for state, propagate in self._propagators_over(step, derivative=1):
                rate = q[state].copy()
                propagate(rate)
                by_length += rate * y[state] * self._measure
            credit_dates(sums.dates, step, -by_length.sum(axis=0), by_length.sum(axis=0))
            if DIFFUSION_FACTOR in self.by:
                sums.parameters[DIFFUSION_FACTOR] += by_length * step.length / self._factors
        if RELATIVE_CAPACITY in self.by and (capacity := self.runs[0].relative_capacity) is not None:
            for state, propagator in propagators:
                derivative = by_capacity(self.runs[0].laplacian, capacity, propagator, q[state, :, 0], y[state, :, 0])
                sums.parameters[RELATIVE_CAPACITY][:, 0] += derivative


def _diffuse(propagators: Propagators, y: Array) -> None:
    for state, propagate in propagators:
        propagate(y[state])


def _flow_name(step: Step) -> str:
    if step.is_instant:
        return "release step"
    return "step" if step.releases else "reaction step"


def _side_by_side(values: Sequence[Array | float]) -> Array:
    """Numbers as a row. Fields as columns, or as one column if they are all the same."""
    if not any(map(np.ndim, values)):
        return np.array(values, dtype=float)
    if all(value is values[0] for value in values):
        return np.asarray(values[0])[:, None]
    return np.column_stack(np.broadcast_arrays(*values))
