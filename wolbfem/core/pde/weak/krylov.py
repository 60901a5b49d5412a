"""Linear solves with a matrix that changes a little from each to the next, or not at all."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from wolbfem.core.pde.guarded_ksp import GuardedKsp
from wolbfem.core.pde.stepper import NOT_DIFFERENTIABLE
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.petsc import PETSc, configure

_MOST_ITERATIONS = 2000  # a preconditioned solve that needs more is not converging
# By dimension, the most dofs for which LU is faster than multigrid, and the most for which its factors fit in memory.
_FAST_LU_DOFS, _MOST_LU_DOFS = {1: math.inf, 2: 1_000_000, 3: 10_000}, {1: math.inf, 2: 1_000_000, 3: 60_000}
# Up to so many, each rank keeps all the factors, since MUMPS takes several times as long for a back-substitution.
_REDUNDANT_DOFS = {1: math.inf, 2: 100_000, 3: 10_000}
# By dimension, the fill that costs little beside what it saves: two thirds of the iterations in 2D, and a third in 3D.
_ILU_LEVELS = {1: 0, 2: 6, 3: 1}
# One sweep of ILU on each level, which unlike PETSc's Chebyshev smoother needs no symmetry.
_MULTIGRID = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "bjacobi"}
# ILU gives way to another preconditioner when it needs more iterations than this for each digit. In 3D or on several
# ranks an iteration with LU costs far more.
_SLOW_ILU, _SLOW_ILU_WHERE_LU_IS_DEAR = {"lu": 3.0, "gamg": 2.5}, 12.0
_SLOW_ILU_WHERE_LU_LASTS = 1.0
_SETUP_COSTS = {"ilu": 8, "lu": 30, "gamg": 30}  # of each preconditioner, counted in its own iterations
_LEAST_DIGITS = 3.0  # a solve that gains fewer tells little of its rate
_LARGEST_RESIDUAL = 1e-9  # relative, with a user's KSP: the Taylor tests still hold


class Krylov:
    """GMRES with ILU, or where that is slow with LU or algebraic multigrid. Every method is collective.

    A preconditioner is kept while the matrix changes, until the iterations that this has cost would have paid for a
    new one. A user's options for the linear solver replace all of that.
    """

    def __init__(self, matrix: Any, dimension: int, options: Mapping[str, Any], ksp: Any = None) -> None:
        self._matrix, comm, dofs = matrix, matrix.getComm(), matrix.getSize()[0]
        self.ksp = ksp or PETSc.KSP().create(comm)
        self._guarded = GuardedKsp(self.ksp, matrix, options)
        self._chosen = self._guarded.chosen
        self._petsc_types = {"ilu": "ilu", "lu": "lu", "gamg": "gamg"}
        if comm.size > 1:
            self._petsc_types |= {"ilu": "bjacobi", "lu": "redundant" if dofs <= _REDUNDANT_DOFS[dimension] else "lu"}
        has_lu = comm.size == 1 or dofs <= _REDUNDANT_DOFS[dimension] or PETSc.Sys.hasExternalPackage("mumps")
        self._stronger = "lu" if has_lu and dofs <= _FAST_LU_DOFS[dimension] else "gamg"
        self._safest = "lu" if has_lu and dofs <= _MOST_LU_DOFS[dimension] else "ilu"
        is_dear = self._stronger == "lu" and (comm.size > 1 or dimension == 3)
        self._slow = _SLOW_ILU_WHERE_LU_IS_DEAR if is_dear else _SLOW_ILU[self._stronger]
        self._kind, self._is_due = "ilu", True
        self._fresh_rate: float | None = None  # the iterations for each digit when the preconditioner was new
        self._lost_iterations = 0.0  # beyond that rate, since then
        self._made_for: Hashable = None  # the key of the matrix that the preconditioner is of, if it has one
        self._is_exact = False
        self.ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self.ksp.setConvergenceHistory(_MOST_ITERATIONS + 1, reset=True)
        if not self._chosen:
            self.ksp.setType("fgmres")  # its norm is the true residual's, at no further use of the preconditioner
        ilu = {f"{'sub_' if comm.size > 1 else ''}pc_factor_levels": _ILU_LEVELS[dimension]}
        self._unread_settings: dict[str, Mapping[str, Any]] = {"ilu": ilu, "gamg": _MULTIGRID}
        configure(self.ksp, self._chosen)

    def aim_at(self, relative: float, absolute: float = 0.0) -> None:
        """Set the tolerances of the next solves, apart from those that the user has chosen."""
        if not self._chosen:
            self.ksp.setTolerances(rtol=relative, atol=absolute)
        elif "ksp_rtol" not in self._chosen:
            self.ksp.setTolerances(rtol=relative)

    def update(self, key: Hashable = None) -> None:
        """Renew the preconditioner if that pays. Call this before each solve. Matrices of one `key` are equal."""
        if self._chosen:
            self._is_due = key is None or key != self._made_for
        elif not self._is_due:
            self._judge_last_solve(is_stale=key is None or key != self._made_for)
        if self._is_due:
            self._set_up()
            self._made_for, self._is_due, self._is_exact = key, False, False
            self._fresh_rate, self._lost_iterations = None, 0.0

    def factor_if_fast(self) -> None:
        """Take LU from the start where it is fast, as suits a matrix that will not change."""
        if self._stronger == "lu" and not self._chosen:
            self._kind = "lu"

    def prefer_factors(self) -> None:
        """Give ILU up sooner where LU is cheap, as suits a matrix of which only the diagonal changes."""
        if self._slow == _SLOW_ILU["lu"]:
            self._slow = _SLOW_ILU_WHERE_LU_LASTS

    def fall_back(self) -> None:
        """After a failure, take the safest preconditioner from the next update on."""
        if not self._chosen:
            self._kind = self._stronger = self._safest
        self._is_due, self._made_for = True, None

    def has_factors_of(self, key: Hashable) -> bool:
        """Tell whether a solve with the matrix of this key is one back-substitution, and does not read the matrix."""
        return self._is_exact and not self._is_due and key is not None and key == self._made_for

    def solve(self, load: Array, tolerance: float, key: Hashable = None) -> Array:
        """Solve to a relative residual, from and to flat arrays."""
        if self.has_factors_of(key):
            return self._guarded.preconditioned(load)
        self.aim_at(tolerance)
        self.update(key)
        try:
            solution = self._guarded.solve(load)
        except SolverError:
            self.check_matrix()
            self.fall_back()
            self.update(key)
            solution = self._guarded.solve(load)
        # LU does not pivot, so its factors are trusted only once they have solved in one iteration.
        self._is_exact = self._kind == "lu" and key == self._made_for and self.ksp.getIterationNumber() == 1
        return self._guarded.corrected(solution, load, _LARGEST_RESIDUAL)

    def check_matrix(self) -> None:
        """After a failure, name the cause that neither a shorter step nor another solver would cure."""
        if not math.isfinite(self._matrix.norm()):
            raise SolverError(NOT_DIFFERENTIABLE)

    def _judge_last_solve(self, is_stale: bool) -> None:
        """Decide from the iterations of the last solve whether another preconditioner is due."""
        norms, iterations = self.ksp.getConvergenceHistory(), self.ksp.getIterationNumber()
        if len(norms) < 2 or not 0 < norms[-1] < norms[0]:
            return
        digits = math.log10(norms[0] / norms[-1])
        is_slow = self._kind == "ilu" != self._stronger and iterations > self._slow * max(digits, _LEAST_DIGITS)
        if self._fresh_rate is None:
            self._fresh_rate = iterations / digits
        # Each solve takes at least one iteration.
        self._lost_iterations += max(0, iterations - 1 - self._fresh_rate * digits)
        self._is_due = is_stale and self._lost_iterations > _SETUP_COSTS[self._kind]
        if is_slow and not self._is_due:
            self._kind, self._is_due = self._stronger, True

    def _set_up(self) -> None:
        preconditioner, comm, matrix = self.ksp.getPC(), self._matrix.getComm(), self._matrix
        if not self._chosen:
            preconditioner.setType(self._petsc_types[self._kind])
            if settings := self._unread_settings.pop(self._kind, None):  # PETSc would warn of any that stay unread
                configure(preconditioner, {}, settings)
            if self._kind == "lu":
                if comm.size > 1 and self._petsc_types["lu"] == "lu":
                    preconditioner.setFactorSolverType("mumps")
                matrix = _without_zeros(matrix)
            elif self._kind == "gamg" or comm.size > 1:  # these would follow each change of the matrix by themselves
                preconditioner.setUseAmat(False)
                matrix = matrix.copy()
        preconditioner.setOperators(self._matrix, matrix)
        preconditioner.setReusePreconditioner(False)
        preconditioner.setUp()
        preconditioner.setReusePreconditioner(True)
        if matrix is not self._matrix:
            PETSc.garbage_cleanup(comm)  # on several ranks, the earlier copy is freed only here


def _without_zeros(matrix: Any) -> Any:
    """Copy a matrix without its zeros. On a grid they are half of its entries, and would double its factors' size."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.flatnonzero(values)
    csr = (np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], values[kept])
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.getComm())
