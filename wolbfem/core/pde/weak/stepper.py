"""The weak scheme's stages and their adjoints, for one run."""

import functools
from collections.abc import Mapping

import numpy as np

from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.assembly.integrals import IntegralInLanes
from wolbfem.core.pde.equation import Equation, Run, step_values
from wolbfem.core.pde.pointwise import Pointwise
from wolbfem.core.pde.schedule import credit_dates
from wolbfem.core.pde.split.reaction import Reaction, Substeps
from wolbfem.core.pde.stepper import Inputs, QuadraturePoint, Stepper, Sums, Task
from wolbfem.core.pde.symbols import MOVING_SYMBOLS, STEP_SYMBOLS
from wolbfem.core.pde.weak.stage_solver import StageSolver
from wolbfem.core.pde.weak.stages import weak_stages
from wolbfem.support.arrays import Array


class WeakStepper(Stepper):
    """The stages of one run, on this rank's own dofs of the space. The adjoint is the plain derivative by them.

    An instant impulse is pointwise, and takes the split scheme's kernel. Any other stage is implicit. Its adjoint needs
    its Y, which lies between the states before and after it, and is also where the running cost is sampled.
    """

    needs_later_state = True

    def __init__(
        self, equation: Equation, run: Run, task: Task, cache: FormCache, solver: StageSolver, tolerance: float
    ) -> None:
        self.space = space = solver.equation.space
        super().__init__(space.domain.comm, equation, [run], task)
        self._cache, self._solver, self._tolerance = cache, solver, tolerance
        self.shape, self.points = (space.states, space.size, 1), space.points
        self._dof_values = {name: _in_lane(value) for name, value in space.values_at_dofs(self.system, run).items()}
        self.pointwise, self.dof_mass = Pointwise(self.system, self._dof_values), space.lumped_mass[:, None]

        self._stages, self.stages_before = weak_stages(self.schedule, self.frames)
        self.stage_steps = [stage.step for stage in self._stages]
        self.quadrature = [() if s.step.is_instant else (QuadraturePoint(s.step, s.theta, 1.0),) for s in self._stages]
        self._step_values = [step_values(stage.step, run.modulation) | {"t": stage.time} for stage in self._stages]
        self._differentiated = (*self.by, *(MOVING_SYMBOLS if self.schedule.is_movable else ()))
        count = self.schedule.time_steps.impulse_steps
        self._substeps = Substeps(np.full(count, 1 / count))

    def advance(self, stage: int, y: Array, inputs: Inputs, after: Array) -> None:
        if self.stage_steps[stage].is_instant:
            self._bound_impulse(stage, inputs).advance(self._substeps, y, after)
        else:
            after[..., 0] = self._bound_solver(stage, inputs).advance(y[..., 0])

    def tangent(self, stage: int, pair: Array, inputs: Inputs, changes: Inputs, after: Array) -> None:
        if self.stage_steps[stage].is_instant:
            self._bound_impulse(stage, inputs).tangent(self._substeps, pair, self._all_at_dofs(changes), after)
        else:
            after[..., 0] = self._bound_solver(stage, inputs).tangent(pair[..., 0], _without_lane(changes))

    def adjoint(
        self, stage: int, y: Array, after: Array, inputs: Inputs, q: Array, by_inputs: Inputs, sums: Sums
    ) -> None:
        step = self.stage_steps[stage]
        if step.is_instant:
            at_dofs = {name: np.zeros_like(y[0]) for name in self._impulse.variables}
            self._bound_impulse(stage, inputs).adjoint(self._substeps, y, q, at_dofs)
            by = {name: self.by_nodes(derivative)[:, 0] for name, derivative in at_dofs.items()}
        else:
            solver, names = self._bound_solver(stage, inputs), (*inputs, *self._differentiated)
            q[..., 0], by = solver.adjoint(y[..., 0], after[..., 0], q[..., 0], names)
        _add(by, {**sums.parameters, **by_inputs})
        if self.schedule.is_movable:
            totals = {name: by[name].sum() for name in MOVING_SYMBOLS if name in by}
            by_time, theta = totals.pop("t", 0.0), self._stages[stage].theta
            credit_dates(sums.dates, step, (1 - theta) * by_time, theta * by_time)
            self.credit_step(step, totals, sums)

    def second_adjoint(
        self, stage: int, pair: Array, after: Array, inputs: Inputs, changes: Inputs, q: Array, by_inputs: Inputs
    ) -> None:
        if self.stage_steps[stage].is_instant:
            at_dofs = {name: np.zeros_like(pair[0, 0]) for name in self._impulse.inputs}
            impulse = self._bound_impulse(stage, inputs)
            impulse.second_adjoint(self._substeps, pair, self._all_at_dofs(changes), q, at_dofs)
            by = {name: self.by_nodes(derivative)[:, 0] for name, derivative in at_dofs.items()}
        else:
            solver = self._bound_solver(stage, inputs)
            q[..., 0], by = solver.second_adjoint(pair[..., 0], after[..., 0], _without_lane(changes), q[..., 0])
        _add(by, by_inputs)

    def assembled(self, name: str) -> tuple[IntegralInLanes | None, bool]:
        integral, is_whole = self._cache.integral(self._solver.equation.forms, name)
        return IntegralInLanes(integral, self.runs) if integral else None, is_whole

    def at_dofs(self, nodal: Array) -> Array:
        return self.space.from_nodes(nodal[:, 0])[:, None]

    def by_nodes(self, by_dofs: Array) -> Array:
        return self.space.from_nodes.transposed(by_dofs[:, 0])[:, None]

    def at_nodes(self, at_dofs: Array) -> Array:
        return self.space.to_nodes(at_dofs[:, 0])[:, None]

    def by_dofs(self, by_nodes: Array) -> Array:
        return self.space.to_nodes.transposed(by_nodes[:, 0])[:, None]

    @functools.cached_property
    def _impulse(self) -> Reaction:
        state = np.zeros(self.shape)
        return Reaction(self.comm, self.system, "impulse step", self._dof_values, state, self._differentiated)

    def _bound_impulse(self, stage: int, inputs: Inputs) -> Reaction:
        self._inputs_at_dofs = self._all_at_dofs(inputs)  # the kernel points at them
        column = np.array([[self._step_values[stage][name]] for name in STEP_SYMBOLS])
        return self._impulse.bind(column, self._inputs_at_dofs)

    def _bound_solver(self, stage: int, inputs: Inputs) -> StageSolver:
        values, nodal = self._step_values[stage], _without_lane(inputs)
        self._solver.bind(self.runs[0], self._stages[stage], values, nodal, self._tolerance)
        return self._solver

    def _all_at_dofs(self, inputs: Inputs) -> Inputs:
        return {name: self.at_dofs(field) for name, field in inputs.items()}


def _add(derivatives: Mapping[str, Array], sums: Mapping[str, Array]) -> None:
    for name in derivatives.keys() & sums.keys():
        sums[name][:, 0] += derivatives[name]


def _in_lane(value: Array | float) -> Array:
    return np.asarray(value, dtype=float)[..., None]


def _without_lane(inputs: Inputs) -> Inputs:
    return {name: field[:, 0] for name, field in inputs.items()}
