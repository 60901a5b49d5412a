"""Linear solves by a KSP that may have a user's options, many of which make it report success without having solved."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.parallel import reduced
from wolbfem.support.petsc import PETSc, bare_name, reason_in_words

_MOST_CORRECTIONS = 12  # enough for a KSP that gains one digit in each
_ROUNDING = 1e-12  # of the residual's terms, which are large on small cells: no solver gets below it


def is_linear_option(name: str) -> bool:
    return bare_name(name).startswith(("ksp_", "pc_", "mat_", "mg_", "sub_"))


class GuardedKsp:
    """A KSP that solves from and to arrays. Every method is collective.

    Its PETSc vectors are made once: on several ranks, one that is dropped stays in memory until the next clean-up.
    """

    def __init__(self, ksp: Any, matrix: Any, options: Mapping[str, Any]) -> None:
        #: The user's options for the linear solver.
        self.chosen = {bare_name(name): value for name, value in options.items() if is_linear_option(name)}
        self._ksp, self._matrix, self._comm = ksp, matrix, matrix.getComm().tompi4py()
        self._solution, self._load = matrix.createVecs()
        ksp.setOperators(matrix)

    def solve(self, load: Array) -> Array:
        """Give the solution that the KSP reports."""
        self._load.array[:] = load
        try:
            self._ksp.solve(self._load, self._solution)
        except PETSc.Error as error:
            if not self.chosen:
                raise
            raise InputError(f"solver.petsc_options: PETSc cannot solve with {self.chosen}: {error}") from None
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise SolverError(f"the linear solver failed: {reason_in_words(PETSc.KSP.ConvergedReason, reason)}")
        return np.array(self._solution.array_r)

    def preconditioned(self, load: Array) -> Array:
        """Apply the preconditioner alone."""
        self._load.array_w[:] = load
        self._ksp.getPC().apply(self._load, self._solution)
        return np.array(self._solution.array_r)

    def corrected(self, solution: Array, load: Array, tolerance: float, mass: Array | float = 1.0) -> Array:
        """With a user's options, solve for the true residual in turn until it is within the relative `tolerance`.

        The residual is measured in the norm of 1/`mass`, in which it bounds the error in the norm of `mass`.
        """
        if not self.chosen:
            return solution
        self._matrix.getDiagonal(self._load)
        load_norm, terms_norm = self._norms(mass, load, self._load.array_r * solution)
        if not np.isfinite(load_norm):
            return solution  # not the KSP's fault: the caller reports a state that has blown up
        for _ in range(_MOST_CORRECTIONS + 1):
            self._solution.array[:] = solution
            self._matrix.mult(self._solution, self._load)
            residual = load - self._load.array_r
            (residual_norm,) = self._norms(mass, residual)
            if not np.isfinite(residual_norm):
                break
            if residual_norm <= tolerance * load_norm + _ROUNDING * terms_norm:
                return solution
            solution = solution + self.solve(residual)
        raise InputError(
            f"solver.petsc_options: with {self.chosen} the linear solver does not solve: its relative residual stays "
            f"at {residual_norm / load_norm:.1g}, above {tolerance:g}. Use a Krylov method with a tight tolerance, "
            'such as ksp_type = "gmres", or an exact preconditioner, such as pc_type = "lu".'
        )

    def _norms(self, mass: Array | float, *loads: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(reduced(self._comm, [np.sum(load**2 / mass) for load in loads]))
