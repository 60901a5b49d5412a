"""The split scheme's stages and their adjoints, for one run or for a line of runs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.pde.equation import Equation, Run, step_values
from wolbfem.core.pde.pointwise import Pointwise
from wolbfem.core.pde.schedule import Step, credit_dates
from wolbfem.core.pde.split.chebyshev import ProductBasis, lane_count
from wolbfem.core.pde.split.conductance import Conductances
from wolbfem.core.pde.split.diffusion import Diffusion, Propagator
from wolbfem.core.pde.split.reaction import Reaction, Substeps
from wolbfem.core.pde.split.stages import Stage, split_stages
from wolbfem.core.pde.stepper import (
    CONDUCTANCE,
    DIFFUSION_FACTOR,
    OPERATOR_WEIGHT,
    AssembledIntegral,
    Inputs,
    Stepper,
    Sums,
    Task,
)
from wolbfem.core.pde.symbols import MOVING_SYMBOLS, STEP_SYMBOLS
from wolbfem.core.pde.system import RUNNING_COST
from wolbfem.support.arrays import Array

Propagators = list[tuple[int, Propagator]]  # for each state that moves


@dataclass(frozen=True)
class StateOperator:
    """The linear operator of one state: a factor for each run, times that of `diffusion`."""

    state: int
    diffusion: Diffusion
    factors: Sequence[float]
    basis: ProductBasis | None  # for a line of runs
    conductances: Conductances | None = None  # for one run, if derivatives by them are wanted


@dataclass(frozen=True)
class _BoundStage:
    reaction: Reaction
    substeps: Substeps
    step_values: Array  # a column
    propagators: Propagators


class SplitStepper(Stepper):
    """The dofs are the mesh's nodes. Several runs fill the lanes of a cache line of `dtype`; a single one has one lane.

    The adjoint is a density against `measure`, (nodes, lanes), in which diffusion is self-adjoint.
    """

    def __init__(
        self,
        equation: Equation,
        runs: Sequence[Run],
        task: Task,
        operators: Sequence[StateOperator],
        dtype: type,
        assembled: Callable[[str], AssembledIntegral | None],
    ) -> None:
        super().__init__(runs[0].laplacian.comm, equation, runs, task)
        system, self._operators, self._assembled = equation.system, operators, assembled
        self.dtype, self._spare_lanes = (dtype, lane_count(dtype) - len(runs)) if len(runs) > 1 else (float, 0)
        lanes = [*runs, *[runs[0]] * self._spare_lanes]
        self.shape = (system.size, len(equation.mass), len(lanes))
        values = {name: _side_by_side([run.values[name] for run in lanes]) for name in system.used_parameters}
        self.pointwise, self.dof_mass = Pointwise(system, values), equation.mass[:, None]
        weights = _side_by_side([1.0 if run.operator_weight is None else run.operator_weight for run in lanes])
        self.measure = self.dof_mass * (weights if weights.ndim > 1 else 1.0) ** 2
        self._factors = np.array([run.diffusion_factor for run in lanes])

        if RUNNING_COST in system.integrals:
            self.frames.update(range(self.schedule.horizon_frame))
        self._stages, self.stages_before = split_stages(self.schedule, self.frames)
        self.stage_steps = [stage.pointwise for stage in self._stages]
        self.quadrature = [stage.quadrature for stage in self._stages]
        by, state = (*self.by, *(MOVING_SYMBOLS if self.schedule.is_movable else ())), np.empty(self.shape, self.dtype)
        names = sorted({_flow_name(step) for step in self.stage_steps})
        self._reactions = {name: Reaction(self.comm, system, name, values, state, by) for name in names}
        self._propagators = functools.cache(self._make_propagators)
        self._substeps = functools.cache(lambda fractions: Substeps(np.array(fractions)))
        self._column = functools.cache(lambda numbers: np.array(numbers)[:, None])  # so that few need binding anew
        self._bound = [self._bind(stage) for stage in self._stages]
        if system.size == 1 and not by:
            self.linearizable = frozenset(filter(self._is_linearizable, range(len(self._bound))))

    def advance(self, stage: int, y: Array, inputs: Inputs, after: Array) -> None:
        bound = self._bound[stage]
        bound.reaction.bind(bound.step_values, inputs).advance(bound.substeps, y, after)
        for state, propagator in bound.propagators:
            propagator(after[state])

    def linearize(self, stage: int, y: Array, inputs: Inputs, after: Array, by_density: Array | None) -> None:
        bound = self._bound[stage]
        bound.reaction.bind(bound.step_values, inputs).linearize(bound.substeps, y, after, by_density)
        for state, propagator in bound.propagators:
            propagator(after[state])

    def linear_adjoint(self, stage: int, derivative: Array, q: Array, by_density: Array | None) -> None:
        _propagate_back(self._bound[stage].propagators, q)
        if by_density is not None:
            by_density *= q[0]
        q *= derivative

    def tangent(self, stage: int, pair: Array, inputs: Inputs, changes: Inputs, after: Array) -> None:
        bound = self._bound[stage]
        bound.reaction.bind(bound.step_values, inputs).tangent(bound.substeps, pair, changes, after)
        for state, propagator in bound.propagators:
            propagator(after[0, state])
            propagator.tangent(after[1, state])

    def adjoint(
        self, stage: int, y: Array, after: Array, inputs: Inputs, q: Array, by_inputs: Inputs, sums: Sums
    ) -> None:
        bound = self._bound[stage]
        reaction = bound.reaction.bind(bound.step_values, inputs)
        if (self.by or self.schedule.is_movable) and (step := self._stages[stage].diffusion):
            reacted = np.empty_like(y)
            reaction.advance(bound.substeps, y, reacted)
            self._differentiate_diffusion(step, bound.propagators, q, reacted, sums)
        _propagate_back(bound.propagators, q)
        by = {name: np.zeros_like(y[0]) for name in reaction.variables[len(reaction.inputs) :]}
        reaction.adjoint(bound.substeps, y, q, {**by_inputs, **by})
        for name in by.keys() & self.by:
            sums.parameters[name] += by[name] * self.measure
        if self.schedule.is_movable:
            totals = {name: (by[name] * self.measure).sum(axis=0) for name in MOVING_SYMBOLS if name in by}
            self.credit_step(self.stage_steps[stage], totals, sums)

    def second_adjoint(
        self, stage: int, pair: Array, after: Array, inputs: Inputs, changes: Inputs, q: Array, by_inputs: Inputs
    ) -> None:
        bound = self._bound[stage]
        for field in q:
            _propagate_back(bound.propagators, field)
        bound.reaction.bind(bound.step_values, inputs).second_adjoint(bound.substeps, pair, changes, q, by_inputs)

    def assembled(self, name: str) -> tuple[AssembledIntegral | None, bool]:
        return self._assembled(name), False

    def _is_linearizable(self, stage: int) -> bool:
        """Tell whether a stage has no input, or only the density of one planned impulse that is instant."""
        step, inputs = self.stage_steps[stage], self._bound[stage].reaction.inputs
        is_one_planned = len(step.impulses) == 1 and step.impulses[0] < len(self.schedule.timing.dates)
        return not inputs or (len(inputs) == 1 and step.is_instant and is_one_planned)

    def _bind(self, stage: Stage) -> _BoundStage:
        values, reaction = (
            step_values(stage.pointwise, self.runs[0].modulation),
            self._reactions[_flow_name(stage.pointwise)],
        )
        column = self._column(tuple(values[name] if name in reaction.symbols else 0.0 for name in STEP_SYMBOLS))
        propagators = self._propagators_over(stage.diffusion) if stage.diffusion else []
        return _BoundStage(reaction, self._substeps(stage.fractions), column, propagators)

    def _propagators_over(self, step: Step, derivative: int = 0) -> Propagators:
        is_rough = step.is_rough or bool(step.impulses or self.system.controls)  # a control may have jumps too
        return self._propagators(step.length, step.nominal, is_rough, derivative)

    def _make_propagators(self, length: float, nominal: float, is_rough: bool, derivative: int) -> Propagators:
        propagators = []
        for operator in self._operators:
            factors = (*operator.factors, *[operator.factors[0]] * (self.shape[-1] - len(operator.factors)))
            propagator = operator.diffusion.propagator(length, nominal, is_rough, factors, operator.basis, derivative)
            propagators.append((operator.state, propagator))
        return propagators

    def _differentiate_diffusion(self, step: Step, propagators: Propagators, q: Array, y: Array, sums: Sums) -> None:
        """Add the derivatives by the step's length, and by the run's diffusion operator."""
        # Where diffusion is the whole operator, a factor on it is one on the step's length.
        scales_time = DIFFUSION_FACTOR in self.by and not self.system.has_form_operator
        if step.start_slope or step.end_slope or scales_time:
            by_length, derivatives = np.zeros_like(y[0]), self._propagators_over(step, derivative=1)
            for (state, propagator), (_, derivative) in zip(propagators, derivatives, strict=True):
                rate = y[state].copy()
                if propagator.repeats > 1:  # the substeps commute, so the last one can stand for all
                    replace(propagator, repeats=propagator.repeats - 1)(rate)
                derivative(rate)
                by_length += rate * q[state] * self.measure
            credit_dates(sums.dates, step, -by_length.sum(axis=0), by_length.sum(axis=0))
            if scales_time:
                sums.parameters[DIFFUSION_FACTOR] += by_length * (step.length / self._factors)
        for operator, (state, propagator) in zip(self._operators, propagators, strict=True):
            if operator.conductances:
                by_conductance, by_weight = operator.conductances.derivatives(
                    propagator, q[state, :, 0], y[state, :, 0]
                )
                if CONDUCTANCE in self.by:
                    sums.parameters[CONDUCTANCE][:, 0] += by_conductance
                if DIFFUSION_FACTOR in self.by and not scales_time:
                    sums.parameters[DIFFUSION_FACTOR][:, 0] += by_conductance / self._factors
                if OPERATOR_WEIGHT in self.by and (weight := self.runs[0].operator_weight) is not None:
                    sums.parameters[OPERATOR_WEIGHT][:, 0] += by_weight / weight


def _propagate_back(propagators: Propagators, q: Array) -> None:
    for state, propagator in propagators:
        propagator.adjoint(q[state])


def _flow_name(step: Step) -> str:
    if step.is_instant:
        return "impulse step"
    return "step" if step.impulses else "rates step"


def _side_by_side(values: Sequence[Array | float]) -> Array:
    """Give numbers as a row; and fields as columns, or as one column if they are all the same."""
    if not any(map(np.ndim, values)):
        return np.array(values, dtype=float)
    if all(value is values[0] for value in values):
        return np.asarray(values[0])[:, None]
    return np.column_stack(np.broadcast_arrays(*values))
