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
_LINEAR_TOLERANCE = 1e-5  # in each iteration: more digits would be lost to the equation's curvature
_LINEAR_SLACK = 10.0  # on the tolerance of a linear equation, whose one solve is judged against the change alone
_LINEAR_MARGIN = 0.3  # on the residual that is wanted, so that the last linear solve is sure to reach it
_LEAST_UPDATE = 1e-11  # relative: after one so small, the residual is rounding, however large that is on small cells
_LARGEST_RESIDUAL = 1e-9  # relative: a solve that ends above this has not converged, whatever the SNES says
_ROUNDING = 1e-14  # of the residual, for a state of size 1
_TINY = 1e-100  # PETSc wants the residual below its tolerance, even if it is exactly 0


class Newton:
    """For stages of about one length, which can share a preconditioner. Collective."""

    def __init__(self, equation: StageEquation, options: Mapping[str, Any]) -> None:
        self._equation, self._space, domain = equation, equation.space, equation.space.domain
        chosen = {name: value for name, value in options.items() if bare_name(name).startswith("snes_")}
        self._comm = domain.comm
        self._options = {name: value for name, value in options.items() if name in chosen or is_linear_option(name)}
        self._solution, self._residual = equation.matrix.createVecs()
        self._start = np.zeros((self._space.states, self._space.size))
        self._rounding = _ROUNDING * self._norm(self._space.times_mass(np.ones_like(self._start)))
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
        if equation.is_linear:
            self.linear.factor_if_possible()
            self.adjoint.factor_if_possible()

    def solve(self, start: Array, guess: Array, tolerance: float, time: float) -> Array:
        """Y. `tolerance` is on the residual, relative to M·start."""
        if self._takes_one_solve:
            self._equation.assemble_jacobian(guess)
            if not math.isfinite(self._norm(residual := self._equation.residual(start, start))):
                self._check_finite(start, time)
            return start - self._space.view(self.linear.solve(residual.T.ravel(), _LINEAR_SLACK * tolerance))
        self._start = start
        wanted = max(tolerance * self._norm(self._space.times_mass(start)), _TINY)
        self._snes.setTolerances(rtol=tolerance, atol=wanted)
        self.linear.aim_at(_LINEAR_TOLERANCE, _LINEAR_MARGIN * wanted)
        reason = self._try(guess)
        if reason < 0:
            self.linear.give_up_preconditioner()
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

    def _try(self, guess: Array) -> int:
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
        """At the state that the stage starts from, which no shorter step would avoid."""
        if not math.isfinite(self._norm(self._equation.residual(start, start))):
            raise SolverError(
                f"the model is not finite at the state of time {time:.4g}. Look for 0/0, or for a root or logarithm "
                "of a negative number."
            )
        self._equation.assemble_jacobian(start)
        self.linear.check_matrix()

    def _norm(self, field: Array) -> float:
        return math.sqrt(total(self._comm, field**2))

    def _check(self, solution: Array, tolerance: float) -> None:
        """Options can make the SNES report success without having solved."""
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
        self._equation.assemble_jacobian(self._space.view(solution.array_r))
        self.linear.update()
