"""Solving a stage's equation by PETSc's SNES."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from wolbfem.core.pde.guarded_ksp import is_linear_option
from wolbfem.core.pde.weak.krylov import Krylov
from wolbfem.core.pde.weak.stage_equation import StageEquation
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.parallel import total
from wolbfem.support.petsc import PETSc, bare_name, configure, reason_in_words
from wolbfem.support.stopping import deferring_interrupts

_MOST_ITERATIONS = 40  # it takes two or three, unless the step is far too long
# A linear solve aims at this share of the residual that the equation's curvature will leave, within these bounds.
_FORCING, _TIGHTEST_LINEAR_TOLERANCE, _LOOSEST_LINEAR_TOLERANCE = 0.2, 1e-8, 0.01
_LINEAR_SLACK = 10.0  # on the tolerance of a linear equation, whose one solve is judged against the change alone
_LINEAR_MARGIN = 0.3  # on the residual that is wanted, so that the last linear solve is sure to reach it
_LEAST_UPDATE = 1e-11  # relative: after one so small, the residual is rounding, however large that is on small cells
_LARGEST_RESIDUAL = 1e-9  # relative: a solve that ends above this has not converged, whatever the SNES says
_ROUNDING = 1e-14  # of the residual, for a state of size 1
_TINY = 1e-100  # PETSc wants the residual below its tolerance, even if it is exactly 0


class Newton:
    """The solvers for stages of about one length, which can share preconditioners. Every method is collective."""

    def __init__(self, equation: StageEquation, options: Mapping[str, Any]) -> None:
        self._equation, self._space, domain = equation, equation.space, equation.space.domain
        chosen = {name: value for name, value in options.items() if bare_name(name).startswith("snes_")}
        self._comm = domain.comm
        self._options = {name: value for name, value in options.items() if name in chosen or is_linear_option(name)}
        self._solution, self._residual = equation.matrix.createVecs()
        self._start = np.zeros((self._space.states, self._space.size))
        self._rounding = _ROUNDING * self._norm(self._space.times_mass(np.ones_like(self._start)))
        self._wanted, self._norms = 0.0, list[float]()  # of the residual: at the end, and in each iteration so far
        self._first_contraction = 1e-4  # of the residual, in the first iteration for the stage before
        self._snes = PETSc.SNES().create(domain.comm)
        # A cycle of references would hold on to DOLFINx's communicators, of which MPI has only so many.
        this = weakref.proxy(self)
        self._snes.setFunction(lambda _, y, residual: this._evaluate_residual(y, residual), self._residual)
        self._snes.setJacobian(lambda _, y, *matrices: this._evaluate_jacobian(y), equation.matrix)
        self._snes.setTolerances(stol=_LEAST_UPDATE, max_it=_MOST_ITERATIONS)
        configure(self._snes, chosen, {"snes_lag_preconditioner": -2})  # `Krylov` decides when to renew it
        self.linear = Krylov(equation.matrix, domain.dimension, options, self._snes.getKSP())
        self.adjoint = Krylov(equation.matrix, domain.dimension, options)
        self._takes_one_solve = equation.is_linear and not chosen
        for krylov in (self.linear, self.adjoint):
            if equation.is_linear:
                krylov.factor_if_fast()
            elif equation.changes_only_on_diagonal:
                krylov.prefer_factors()

    def solve(self, start: Array, guess: Array, tolerance: float, time: float) -> Array:
        """Give Y for the stage from `start`. `tolerance` is on the residual, relative to M·start."""
        if self._takes_one_solve:
            if not math.isfinite(self._norm(residual := self._equation.residual(start, start))):
                self._check_finite(start, time)
            return start - self.solve_linearized(start, residual, _LINEAR_SLACK * tolerance)
        self._start = start
        self._wanted = max(tolerance * self._norm(self._space.times_mass(start)), _TINY)
        self._snes.setTolerances(rtol=tolerance, atol=self._wanted)
        reason = self._try(guess)
        if reason < 0:
            self.linear.fall_back()
            reason = self._try(start)
        if reason < 0:
            self._check_finite(start, time)
            cure = "Lower time.step" + (", or check solver.petsc_options" if self._options else "")
            words = reason_in_words(PETSc.SNES.ConvergedReason, reason)
            raise SolverError(f"Newton's method failed near time {time:.4g}: {words}. {cure}.")
        solution = self._space.view(self._solution.array_r).copy()
        if self._options:
            self._check(solution, max(tolerance, _LARGEST_RESIDUAL))
        return solution

    def solve_linearized(self, y: Array | None, load: Array, tolerance: float, is_adjoint: bool = False) -> Array:
        """Solve with the Jacobian at `y` or with its transpose. Without `y`, take the matrix of the last such call."""
        krylov, key = self.adjoint if is_adjoint else self.linear, self._equation.jacobian_key
        if y is not None and not krylov.has_factors_of(key):
            self._equation.assemble_jacobian(y, is_adjoint)
        return self._space.view(krylov.solve(load.T.ravel(), tolerance, key))

    def _try(self, guess: Array) -> int:
        """Iterate from a guess, and give PETSc's reason for stopping."""
        self._norms.clear()
        self._space.view(self._solution.array)[:] = guess
        try:
            with deferring_interrupts():
                self._snes.solve(None, self._solution)
        except PETSc.Error as error:
            if not self._options:
                raise
            raise InputError(f"solver.petsc_options: PETSc cannot solve with {self._options}: {error}") from None
        reason = int(self._snes.getConvergedReason())
        # Where the state is nearly 0, terms of size 1 that cancel leave a rounding error that no iteration removes.
        return 0 if reason < 0 and self._residual.norm() < self._rounding else reason

    def _check_finite(self, start: Array, time: float) -> None:
        """Refuse a model that is not finite where the stage starts, which no shorter step would avoid."""
        if not math.isfinite(self._norm(self._equation.residual(start, start))):
            raise SolverError(
                f"the model is not finite at the state of time {time:.4g}. Look for 0/0, or for a root or logarithm "
                "of a negative number."
            )
        self._equation.assemble_jacobian(start)
        self.linear.check_matrix()

    def _norm(self, field: Array) -> float:
        return math.sqrt(total(self._comm, np.einsum("ij,ij", field, field)))

    def _check(self, solution: Array, tolerance: float) -> None:
        """Refuse options under which the SNES has reported success without having solved."""
        terms = self._space.view(self._equation.matrix.getDiagonal(self._residual).array_r) * solution
        self._evaluate_residual(self._solution, self._residual)
        size = self._norm(abs(terms) + abs(self._space.times_mass(solution)))
        if not (norm := self._residual.norm()) <= tolerance * size + self._rounding:
            raise InputError(
                f"solver.petsc_options: with {self._options} Newton's method stops at a relative residual of "
                f"{norm / (size or norm):.1g}, above {tolerance:g}. Leave its type and its tolerances as they are."
            )

    def _evaluate_residual(self, solution: Any, residual: Any) -> None:
        space, y = self._space, self._space.view(solution.array_r)
        space.view(residual.array)[:] = self._equation.residual(y, self._start)

    def _evaluate_jacobian(self, solution: Any) -> None:
        """Prepare a linear solve that is as accurate as it is of use, in the manner of Eisenstat and Walker.

        After an iteration that shrank the residual by a factor ρ, the next shrinks it by about ρ², or by 2ρ with the
        same Jacobian. So that one is kept if it will do for the last iteration.
        """
        norms = self._norms
        norms.append(norm := self._snes.getFunctionNorm())
        expected, is_kept = self._first_contraction, False
        if len(norms) > 1 and norms[-2] > 0:
            contraction = norm / norms[-2]
            expected, is_kept = contraction**2, 2 * contraction * norm < self._wanted and not self._options
            if len(norms) == 2:
                self._first_contraction = contraction
        if not is_kept:
            self._equation.assemble_jacobian(self._space.view(solution.array_r))
        tolerance = min(max(_FORCING * expected, _TIGHTEST_LINEAR_TOLERANCE), _LOOSEST_LINEAR_TOLERANCE)
        self.linear.aim_at(tolerance, _LINEAR_MARGIN * self._wanted)
        self.linear.update()
