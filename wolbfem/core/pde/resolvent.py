"""Series in X = 2(I + σL)⁻¹ − I: a few KSP solves with one matrix, however small the cells."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.guarded_ksp import GuardedKsp, is_linear_option
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.parallel import Comm
from wolbfem.support.petsc import PETSc, configure, unused_options

_MOST_DIRECT_NODES_3D = 60_000  # past this the factor fills in, and conjugate gradients win
_ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi"}
_TOLERANCE = 1e-12  # the KSP's own, by default: the adjoint is exact only if the solves are
_MOST_ITERATIONS = 20_000  # several times the nodes across any mesh that fits, which is what Jacobi's CG needs
_LARGEST_RESIDUAL = 1e-7  # with a user's KSP: over a thousand solves, the error stays below that of the time steps


class Resolvent:
    """Solves (I + σL) x = y, as (M + σA) x = M y."""

    def __init__(
        self, laplacian: Laplacian, shift: float, options: Mapping[str, Any] | None = None, iterative: bool = False
    ) -> None:
        PETSc.garbage_cleanup(laplacian.comm)  # on several ranks, earlier solvers are freed only here
        self._mass = laplacian.mass
        self.ksp = PETSc.KSP().create(laplacian.comm)
        self._guarded = GuardedKsp(self.ksp, laplacian.shifted_matrix(shift), options or {})
        self.ksp.setTolerances(rtol=_TOLERANCE, max_it=_MOST_ITERATIONS)
        chosen = self._guarded.chosen
        configure(self.ksp, chosen, _ITERATIVE if iterative else _defaults(laplacian, chosen))
        try:
            self.ksp.setUp()
        except PETSc.Error as error:
            raise InputError(f"solver.petsc_options: PETSc cannot set up this solver: {error}") from None

    @classmethod
    def for_one_solve(cls, laplacian: Laplacian, shift: float) -> "Resolvent":
        """A factorisation would not pay for itself, except in 1D."""
        return cls(laplacian, shift, iterative=laplacian.dimension > 1)

    def solve(self, y: Array) -> Array:
        load = self._mass * y
        return self._guarded.corrected(self._guarded.solve(load), load, _LARGEST_RESIDUAL, self._mass)

    @property
    def adjoint(self) -> "Resolvent":
        """Give the basis of the operator's adjoint, which is this one."""
        return self

    def series(self, weights: Array) -> Callable[[Array], None]:
        """Give `apply` for these weights, and for a field that may be a column."""
        return lambda y: self.apply(weights, y.reshape(-1))

    def apply(self, weights: Array, y: Array) -> None:
        """Replace y by Σ weights[k] T_k(X) y, by Clenshaw's recurrence."""
        newer, older = weights[-1] * y, np.zeros_like(y)
        for k in reversed(range(len(weights) - 1)):
            x_newer = 2 * self.solve(newer) - newer
            factor = 2 if k > 0 else 1
            newer, older = weights[k] * y + factor * x_newer - older, newer
        y[:] = newer


def notes_on_options(options: Mapping[str, Any], diffusion_method: str, comm: Comm) -> list[str]:
    """What to tell the user, at the end of a run, of the options that PETSc never read. Collective."""
    unused = unused_options(options, comm)
    if not unused:
        return []
    note = (
        f"solver.petsc_options: PETSc never used {', '.join(unused)}. "
        "Check the spelling, and that the solver it is meant for runs in this command."
    )
    linear = [name for name in options if is_linear_option(name)]
    if diffusion_method == "auto" and linear and set(linear) <= set(unused):
        note += ' Even unused, an option for the linear solver selects solver.diffusion = "implicit".'
    return [note]


def _defaults(laplacian: Laplacian, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A factorisation where it fits, unless the user's choice of KSP or PC asks for iterations."""
    parallel = laplacian.comm.size > 1
    if "pc_type" in chosen:
        direct = chosen["pc_type"] in ("cholesky", "lu")
    else:
        wants_krylov = chosen.get("ksp_type", "preonly") != "preonly"
        too_large = laplacian.dimension == 3 and laplacian.size > _MOST_DIRECT_NODES_3D
        can_factor = not parallel or PETSc.Sys.hasExternalPackage("mumps")
        direct = can_factor and not (wants_krylov or too_large)
    if not direct:
        return dict(_ITERATIVE)
    factor = {"pc_factor_mat_solver_type": "mumps"} if parallel else {"pc_factor_mat_ordering_type": "nd"}
    return {"ksp_type": "preonly", "pc_type": "cholesky", **factor}
