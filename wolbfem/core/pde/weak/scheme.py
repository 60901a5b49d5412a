"""The spaces, compiled forms and solvers that the weak scheme's evolutions on one mesh share."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.mesh.barriers import Barrier, permeability
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.evolution import Task
from wolbfem.core.pde.schedule import Step
from wolbfem.core.pde.system import LENGTH, System
from wolbfem.core.pde.tape import Tape
from wolbfem.core.pde.weak.coefficients import run_values
from wolbfem.core.pde.weak.evolution import MOVING_SYMBOLS, WeakEvolution
from wolbfem.core.pde.weak.forms import StageForms
from wolbfem.core.pde.weak.space import StateSpace
from wolbfem.core.pde.weak.stage_solver import StageSolver
from wolbfem.core.pde.weak.stages import Stage
from wolbfem.support.arrays import Array
from wolbfem.support.petsc import PETSc
from wolbfem.wolbachia.model import Expr

_TOLERANCE = 1e-13  # on a stage's relative residual: Taylor tests need J to about twelve digits
_ROUGH_TOLERANCE = 1e-8  # for work whose numbers are not reported
_RELATIVE_COSTS = {1: 35.0, 2: 70.0, 3: 105.0}  # of a gradient at degree 1, by dimension, measured on usual meshes


class WeakScheme:
    """Runs are solved one at a time. Every method is collective."""

    def __init__(
        self, domain: Domain, barriers: Sequence[Barrier], degree: int, options: Mapping[str, Any], memory_limit: float
    ) -> None:
        self._domain, self._barriers, self._degree, self._options = domain, barriers, degree, options
        self.relative_cost = _RELATIVE_COSTS[domain.dimension] * degree**domain.dimension
        self._tape = Tape(domain.comm, memory_limit)
        self._spaces: dict[int, StateSpace] = {}
        self._solvers: dict[tuple[System, frozenset[str]], StageSolver] = {}

    def groups(self, runs: Sequence[Run], task: Task, single_precision: bool) -> list[list[int]]:
        return [[number] for number in range(len(runs))]

    def evolution(self, equation: Equation, runs: Sequence[Run], task: Task, single_precision: bool) -> WeakEvolution:
        (run,) = runs
        differentiated = (*task.by, *(MOVING_SYMBOLS if task.schedule.is_movable else ()))
        solver = self._stage_solver(equation.system, run, differentiated)
        tolerance = _ROUGH_TOLERANCE if single_precision else _TOLERANCE
        return WeakEvolution(equation, run, task, self._tape, solver, tolerance)

    def diffusion_method(self, run: Run, step: float) -> str:
        return "implicit"

    def convection_speeds(self, system: System, run: Run, step_values: Mapping[str, float], share: float) -> Array:
        """How fast the form carries each state past each node, where `share` is infected everywhere.

        For a term b·∇y, the skew part S of the Jacobian has Σⱼ Sᵢⱼ (xⱼ − xᵢ) = b·massᵢ. Diffusion has no skew part.
        """
        solver = self._stage_solver(system, run)
        space, matrix = solver.space, solver.forms.matrix
        solver.bind(run, Stage(Step(0.0, 1.0, 1.0)), {**step_values, LENGTH: 1.0}, _TOLERANCE)
        solver.forms.set_density(None)
        values = {**space.values_at_dofs(run, system.used_parameters), **step_values}
        state = system.settled(values, np.full(space.size, share))
        moments = []
        for is_adjoint in (False, True):
            solver.forms.assemble_jacobian(state, is_adjoint)
            moments.append(_first_moments(space, matrix))
        skew = (moments[0] - moments[1]) / 2
        at_nodes = np.array([[space.from_nodes.transposed(moment) for moment in by_axis] for by_axis in skew])
        return np.asarray(np.linalg.norm(at_nodes, axis=1) / self._domain.mass)

    def _stage_solver(self, system: System, run: Run, differentiated: Collection[str] = ()) -> StageSolver:
        fields = frozenset({name for name, value in run_values(run).items() if np.ndim(value)} | set(differentiated))
        if (system, fields) not in self._solvers:
            PETSc.garbage_cleanup(self._domain.comm)  # on several ranks, earlier solvers are freed only here
            if system.size not in self._spaces:
                self._spaces[system.size] = StateSpace(self._domain, self._degree, system.size)
            forms = StageForms(self._spaces[system.size], system, self._permeability, fields)
            self._solvers[system, fields] = StageSolver(forms, self._options)
        return self._solvers[system, fields]

    @functools.cached_property
    def _permeability(self) -> Expr:
        return permeability(self._domain, self._barriers)


def _first_moments(space: StateSpace, matrix: Any) -> Array:
    """Σⱼ Aᵢⱼ (xⱼ − xᵢ) within each state, with the shape (states, 3, dofs)."""
    moments = []
    for state, only_it in enumerate(np.eye(space.states)[:, :, None]):
        row_sums = space.product(matrix, only_it * np.ones(space.size))[state]
        moments.append([space.product(matrix, only_it * x)[state] - x * row_sums for x in space.points.T])
    return np.array(moments)
