"""The weak scheme's stages and their adjoints, for one run."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from wolbfem.core.pde.equation import STEP_SYMBOLS, Equation, Run, step_values, values_at
from wolbfem.core.pde.evolution import Evolution, Sums, Task
from wolbfem.core.pde.schedule import Step, credit_dates
from wolbfem.core.pde.split.reaction import Reaction, Substeps
from wolbfem.core.pde.system import DENSITY, LENGTH, SEASON
from wolbfem.core.pde.tape import Tape
from wolbfem.core.pde.weak.stage_solver import StageSolver
from wolbfem.core.pde.weak.stages import Stage, weak_stages
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import shared_failure

MOVING_SYMBOLS = (LENGTH, "t", SEASON, "capacity_rate")  # the step values that change with the dates


class WeakEvolution(Evolution):
    """The unknowns are this rank's own dofs, and the adjoint q is the plain derivative by them.

    Instant releases, the cost and the outputs are pointwise, at the dofs or the nodes. A stage's adjoint needs its Y,
    which lies between the states before and after it. So the backward sweep keeps the state that it last saw, and an
    idle stage at the end shows it the final one.
    """

    def __init__(
        self, equation: Equation, run: Run, task: Task, tape: Tape, solver: StageSolver, tolerance: float
    ) -> None:
        super().__init__(solver.space.domain.comm, equation, [run], task, tape)
        self._system, self._run, self._solver, self._tolerance = equation.system, run, solver, tolerance
        self._space = space = solver.space
        used = [name for name in self._system.used_parameters if name in run.values]
        self._node_values = {name: _column(run.values[name]) for name in used}
        self._dof_values = {name: _column(value) for name, value in space.values_at_dofs(run, used).items()}
        weight = space.from_nodes(equation.weight)
        self._cost_weights = space.times_mass(np.tile(weight, (space.states, 1)))[0, :, None]

        self._initial_share = self._at_dofs(run.initial_share[:, None])
        self.initial = np.ascontiguousarray(self._system.settled(self._values_at(0.0), self._initial_share))

        self._stages, self.stages_before = weak_stages(self.schedule, set(self._frames))
        self._stages.append(Stage(Step(self.schedule.times[self._frames[-1]], 0.0, 0.0)))
        self.stage_steps = [stage.step for stage in self._stages]
        self._step_values = [step_values(stage.step, run.season) | {"t": stage.time} for stage in self._stages]
        self._inputs = (*self.by, *(MOVING_SYMBOLS if self.schedule.is_movable else ()))
        count = self.schedule.time_steps.release_steps
        self._substeps = Substeps(np.full(count, 1 / count))
        self._after = np.empty(0)

    def advance(self, stage: int, y: Array, density: Array | None, after: Array) -> None:
        if not self.stage_steps[stage].is_instant:
            after[..., 0] = self._bound_solver(stage, density).advance(y[..., 0])
        elif density is None:
            after[:] = y
        else:
            density = self._at_dofs(density)
            self._bound_release(stage, density).advance(self._substeps, y, after)

    def tangent(self, stage: int, pair: Array, density: Array | None, change: Array | None, after: Array) -> None:
        if not self.stage_steps[stage].is_instant:
            after[..., 0] = self._bound_solver(stage, density, change).tangent(pair[..., 0])
        elif density is None or change is None:
            after[:] = pair
        else:
            density = self._at_dofs(density)
            self._bound_release(stage, density).tangent(self._substeps, pair, self._at_dofs(change), after)

    def adjoint(
        self, stage: int, y: Array, density: Array | None, q: Array, by_density: Array | None, sums: Sums
    ) -> None:
        step = self.stage_steps[stage]
        by: dict[str, Any] = {}
        if not step.is_instant:
            names = self._inputs if density is None else (DENSITY, *self._inputs)
            solver = self._bound_solver(stage, density)
            q[..., 0], by = solver.adjoint(y[..., 0], self._after[..., 0], q[..., 0], names)
        elif density is not None:
            density = self._at_dofs(density)
            at_dofs = {name: np.zeros_like(y[0]) for name in self._release.inputs}
            self._bound_release(stage, density).adjoint(self._substeps, y, q, list(at_dofs.values()))
            by = {name: self._by_nodes(derivative) for name, derivative in at_dofs.items()}
        self._after = y.copy()

        if by_density is not None:
            by_density[:, 0] += by[DENSITY]
        for name in by.keys() & self.by:
            sums.parameters[name][:, 0] += by[name]
        if self.schedule.is_movable:
            totals = {name: by[name].sum() for name in MOVING_SYMBOLS if name in by}
            by_time, theta = totals.pop("t", 0.0), self._stages[stage].theta
            credit_dates(sums.dates, step, (1 - theta) * by_time, theta * by_time)
            self.credit_step(step, totals, sums)

    def second_adjoint(
        self, stage: int, pair: Array, density: Array | None, change: Array | None, q: Array, by_density: Array | None
    ) -> None:
        if not self.stage_steps[stage].is_instant:
            solver = self._bound_solver(stage, density, change)
            q[..., 0] = solver.second_adjoint(pair[..., 0], self._after[..., 0], q[..., 0])
            if by_density is not None:
                by_density[:, 0] += solver.density_derivative_change()
        elif density is not None and change is not None and by_density is not None:
            density, at_dofs = self._at_dofs(density), np.zeros_like(pair[0, 0])
            self._bound_release(stage, density).second_adjoint(self._substeps, pair, self._at_dofs(change), q, at_dofs)
            by_density[:, 0] += self._by_nodes(at_dofs)
        self._after = pair.copy()

    def at_nodes(self, name: str, y: Array, time: float) -> Array:
        return self._evaluate_at_nodes(name, y, time)

    def outputs_at_dofs(self, plan: Array, frames: Sequence[int]) -> tuple[Array, Array]:
        """This rank's dofs, (dofs, 3); and the outputs there at increasing frames, (frames, outputs, dofs)."""
        outputs = [
            self._system.evaluate("outputs", self._values_at(self.schedule.times[frame]), y)[..., 0]
            for frame, y in self.states(plan, frames)
        ]
        return self._space.points, np.array(outputs)

    def cost(self, y: Array, time: float) -> Array:
        return np.asarray((self._cost_weights * self._system.evaluate("cost", self._values_at(time), y)[0]).sum(axis=0))

    def cost_adjoint(self, y: Array, time: float, change: Array | None = None) -> Array:
        return self._cost_weights * self._system.evaluate("cost", self._values_at(time), y, self._system.states, change)

    def cost_derivative(self, y: Array, time: float, name: str) -> Array:
        derivative = self._system.evaluate("cost", self._values_at(time), y, (name,))[0]
        return self._by_nodes(self._cost_weights * derivative)[:, None]

    def infected_adjoint(self, y: Array, time: float, by_share: Array, sums: Sums) -> Array:
        rows = by_share * self._evaluate_at_nodes("infected", y, time, (*self._system.states, *self.by))
        for name, row in zip(self.by, rows[len(y) :], strict=True):
            sums.parameters[name] += row
        return np.array([self._space.to_nodes.transposed(row[:, 0]) for row in rows[: len(y)]])[..., None]

    def finish(self, q: Array, sums: Sums) -> None:
        sums.maps /= self.equation.mass[:, None]
        for name in self.by:
            by_name = self._system.settled(self._values_at(0.0), self._initial_share, by=name)
            sums.parameters[name][:, 0] += self._by_nodes((q * by_name).sum(axis=0))

    @functools.cached_property
    def _release(self) -> Reaction:
        with shared_failure(self.comm):  # the compiler may fail on some ranks only
            release = Reaction(self._system, "release step", self._dof_values, self.initial, self._inputs)
        return release

    def _bound_release(self, stage: int, density: Array) -> Reaction:
        """It points at `density`, which the caller must keep."""
        return self._release.bind(np.array([[self._step_values[stage][name]] for name in STEP_SYMBOLS]), density)

    def _bound_solver(self, stage: int, density: Array | None, change: Array | None = None) -> StageSolver:
        self._solver.bind(self._run, self._stages[stage], self._step_values[stage], self._tolerance)
        self._solver.forms.set_density(*(None if each is None else each[:, 0] for each in (density, change)))
        return self._solver

    def _values_at(self, time: float) -> dict[str, Any]:
        return {**self._dof_values, **values_at(time, self._run.season)}

    def _evaluate_at_nodes(self, name: str, y: Array, time: float, by: tuple[str, ...] = ()) -> Array:
        state = [self._space.to_nodes(field[:, 0])[:, None] for field in y]
        return self._system.evaluate(name, {**self._node_values, **values_at(time, self._run.season)}, state, by)

    def _at_dofs(self, values: Array) -> Array:
        return self._space.from_nodes(values[:, 0])[:, None]

    def _by_nodes(self, by_dofs: Array) -> Array:
        return self._space.from_nodes.transposed(by_dofs[:, 0])


def _column(value: Array | float) -> Array:
    """For the one lane."""
    return np.asarray(value, dtype=float)[..., None]
