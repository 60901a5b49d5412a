"""Linear solves with a matrix that changes a little from each to the next."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wolbfem.core.pde.guarded_ksp import GuardedKsp
from wolbfem.core.pde.stepper import NOT_DIFFERENTIABLE
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.petsc import PETSc, configure

_MOST_ITERATIONS = 2000  # a preconditioned solve that needs more is not converging
_MOST_DIRECT_DOFS = {1: math.inf, 2: 1_000_000, 3: 60_000}  # past these a factor does not fit in memory
# Iterations for each digit gained. With more, ILU gives way to LU, which in 3D or on several ranks costs far more;
# and LU's factor, which is of an earlier matrix, is renewed.
_SLOW_ILU, _SLOW_ILU_WHERE_LU_IS_DEAR, _STALE_LU = 3.0, 12.0, 2.0
_LEAST_DIGITS = 3.0  # a solve that gains fewer tells little of its rate
_LARGEST_RESIDUAL = 1e-9  # relative, with a user's KSP: the Taylor tests still hold


class Krylov:
    """GMRES with ILU, or where that is slow with an LU factor that is kept while it serves. Collective.

    A user's options for the linear solver replace all of that.
    """

    def __init__(self, matrix: Any, dimension: int, options: Mapping[str, Any], ksp: Any = None) -> None:
        self._matrix, comm = matrix, matrix.getComm()
        self.ksp = ksp or PETSc.KSP().create(comm)
        self._guarded = GuardedKsp(self.ksp, matrix, options)
        self._chosen = self._guarded.chosen
        has_lu = comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
        self._may_factor = has_lu and matrix.getSize()[0] <= _MOST_DIRECT_DOFS[dimension] and not self._chosen
        self._slow = _SLOW_ILU if comm.size == 1 and dimension < 3 else _SLOW_ILU_WHERE_LU_IS_DEAR
        self._has_failed = self._is_factored = False
        self.ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self.ksp.setConvergenceHistory(_MOST_ITERATIONS + 1, reset=True)
        if not self._chosen:
            self.ksp.setType("fgmres")  # its norm is the true residual's, at no further use of the preconditioner
        configure(self.ksp, self._chosen)

    def aim_at(self, relative: float, absolute: float = 0.0) -> None:
        if "ksp_rtol" not in self._chosen:
            self.ksp.setTolerances(rtol=relative)
        if not self._chosen:
            self.ksp.setTolerances(atol=absolute)

    def update(self) -> None:
        """After the matrix has changed, and before a solve with it."""
        preconditioner = self.ksp.getPC()
        wants_factor = self._may_factor and (self._has_failed or self._was_slow())
        if wants_factor and not self._is_factored:
            preconditioner.setType("lu")
            preconditioner.setFactorSolverType("petsc" if self._matrix.getComm().size == 1 else "mumps")
            self._is_factored = True
        if wants_factor or not self._is_factored:
            preconditioner.setOperators(self._matrix, _without_zeros(self._matrix) if wants_factor else self._matrix)
            preconditioner.setReusePreconditioner(False)
            preconditioner.setUp()
            preconditioner.setReusePreconditioner(True)
        if wants_factor:
            PETSc.garbage_cleanup(self._matrix.getComm())  # on several ranks, the earlier copy is freed only here
        self._has_failed = False

    def factor_if_possible(self) -> None:
        """Take LU from the next update on, as suits a matrix that will not change."""
        self._has_failed = True

    def give_up_preconditioner(self) -> bool:
        """After a failure. Whether a better one is to be had for another try."""
        self._has_failed = True
        return self._may_factor

    def solve(self, load: Array, tolerance: float) -> Array:
        """From and to flat arrays."""
        self.aim_at(tolerance)
        self.update()
        try:
            solution = self._guarded.solve(load)
        except SolverError:
            self.check_matrix()
            if not self.give_up_preconditioner():
                raise
            self.update()
            solution = self._guarded.solve(load)
        return self._guarded.corrected(solution, load, _LARGEST_RESIDUAL)

    def check_matrix(self) -> None:
        """After a failure, names the cause that neither a shorter step nor another solver would cure."""
        if not math.isfinite(self._matrix.norm()):
            raise SolverError(NOT_DIFFERENTIABLE)

    def _was_slow(self) -> bool:
        norms = self.ksp.getConvergenceHistory()
        if len(norms) < 2 or not norms[-1] > 0:
            return False
        digits = max(math.log10(norms[0] / norms[-1]), _LEAST_DIGITS)
        limit = _STALE_LU if self._is_factored else self._slow
        return bool(self.ksp.getIterationNumber() > limit * digits)


def _without_zeros(matrix: Any) -> Any:
    """On a grid about half of the entries that DOLFINx stores are 0, and they would double a factor's size."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.flatnonzero(values)
    csr = (np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], values[kept])
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.getComm())
