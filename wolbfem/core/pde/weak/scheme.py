"""The solvers that the weak scheme's steppers on one mesh share."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.pde.assembly.bound_forms import BoundForms
from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.assembly.space import StateSpace
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.pointwise import evaluate
from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.stepper import Task
from wolbfem.core.pde.symbols import LENGTH, MOVING_SYMBOLS
from wolbfem.core.pde.system import System
from wolbfem.core.pde.tape import Tape
from wolbfem.core.pde.weak.stage_equation import StageEquation
from wolbfem.core.pde.weak.stage_solver import StageSolver
from wolbfem.core.pde.weak.stages import Stage
from wolbfem.core.pde.weak.stepper import WeakStepper
from wolbfem.support.arrays import Array

_TOLERANCE = 1e-12  # on a stage's relative residual: Taylor tests need J to about twelve digits
_ROUGH_TOLERANCE = 1e-7  # for work whose numbers are not reported: about the rounding of single precision
_RELATIVE_COSTS = {1: 20.0, 2: 25.0, 3: 50.0}  # of a gradient at degree 1, by dimension, on a search's meshes


class WeakScheme:
    """An implicit Runge–Kutta method on the whole form, for any system. Runs are solved one at a time. Collective."""

    def __init__(self, forms: FormCache, options: Mapping[str, Any], memory_limit: float) -> None:
        self._forms, self._options, domain = forms, options, forms.domain
        self.relative_cost = _RELATIVE_COSTS[domain.dimension] * forms.degree**domain.dimension
        self.tape = Tape(domain.comm, memory_limit)
        self._solvers: dict[BoundForms, StageSolver] = {}

    def groups(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        return [[number] for number in range(len(runs))]

    def stepper(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> WeakStepper:
        (run,) = runs
        differentiated = (*task.by, *(MOVING_SYMBOLS if task.schedule.is_movable else ()))
        solver = self._stage_solver(equation.system, run, differentiated)
        return WeakStepper(
            equation, run, task, self._forms, solver, _ROUGH_TOLERANCE if single_precision else _TOLERANCE
        )

    def diffusion_method(self, equation: Equation, run: Run, step: float) -> str:
        return "implicit"

    def convection_speeds(self, system: System, run: Run, step_values: Mapping[str, float]) -> Array:
        """Give the speed at which the form carries each state past each node, at the run's initial state.

        For a term b·∇y, the skew part S of the Jacobian has Σⱼ Sᵢⱼ (xⱼ − xᵢ) = b·massᵢ. Diffusion has no skew part.
        """
        solver, mass = self._stage_solver(system, run), self._forms.domain.mass
        equation, space = solver.equation, solver.equation.space
        no_controls = dict.fromkeys(system.controls, 0 * mass)
        solver.bind(run, Stage(Step(0.0, 1.0, 1.0)), {**step_values, LENGTH: 1.0}, no_controls, _TOLERANCE)
        values = {**space.values_at_dofs(system, run), **step_values}
        state = evaluate(system, "initial", values, np.zeros((1, space.size)))
        moments = []
        for is_adjoint in (False, True):
            equation.assemble_jacobian(state, is_adjoint)
            moments.append(_first_moments(space, equation.matrix, equation.free))
        skew = (moments[0] - moments[1]) / 2
        at_nodes = np.array([[space.from_nodes.transposed(moment) for moment in by_axis] for by_axis in skew])
        return np.asarray(np.linalg.norm(at_nodes, axis=1) / mass)

    def _stage_solver(self, system: System, run: Run, differentiated: Collection[str] = ()) -> StageSolver:
        forms = self._forms.forms(system, [run], differentiated)
        if forms not in self._solvers:
            self._solvers[forms] = StageSolver(StageEquation(forms), self._options)
        return self._solvers[forms]


def _first_moments(space: StateSpace, matrix: Any, free: Array) -> Array:
    """Give Σⱼ Aᵢⱼ (xⱼ − xᵢ) over the free dofs of each state, with the shape (states, 3, dofs)."""
    moments = []
    for state, only_it in enumerate(np.eye(space.states)[:, :, None] * free):
        row_sums = space.product(matrix, only_it)[state]
        moments.append([space.product(matrix, only_it * x)[state] - x * row_sums for x in space.points.T])
    return np.asarray(np.array(moments) * free[:, None])
