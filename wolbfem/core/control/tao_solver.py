"""The one place that calls PETSc's TAO: it minimises a function of plain arrays."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.parallel import Comm
from wolbfem.support.petsc import PETSc, configure
from wolbfem.support.stopping import deferring_interrupts

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class TaoProblem:
    """A function to minimise. Every array is flat, and holds this rank's part of a vector over `comm`."""

    comm: Comm
    #: From a point to the value and the gradient there.
    gradient: Callable[[Array], tuple[float, Array]]
    bounds: tuple[Array, Array] | None = None
    #: From a point to the action of the Hessian there, for Newton's methods.
    hessian: Callable[[Array], Operator] | None = None
    #: Sees each accepted point, and tells whether to stop. It replaces TAO's own tolerances.
    is_done: Callable[[Array], bool] | None = None


def minimize(
    problem: TaoProblem, start: Array, options: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> SolverError | None:
    """Run TAO from `start`, with the user's `options` on top of `defaults`. The problem keeps the points it wants.

    A `SolverError` from `problem.gradient` is one that all ranks share. It marks a trial step as too long to solve, so
    the value counts as infinite, and TAO tries along the gradient instead. It is returned if no point is accepted after
    it. Any other error is raised at once, with no further collective call, since this rank may be alone with it.
    """
    callbacks = _Callbacks(problem)

    def vector(values: Array) -> Any:
        return PETSc.Vec().createWithArray(values.copy(), (values.size, None), comm=problem.comm)

    x, tao, hessian = vector(start), PETSc.TAO().create(problem.comm), PETSc.Mat()
    tao.setSolution(x)
    configure(tao, options, defaults)
    tao.setObjectiveGradient(callbacks.gradient, None)
    if problem.bounds:
        tao.setVariableBounds(*(vector(bound.clip(PETSc.NINFINITY, PETSc.INFINITY)) for bound in problem.bounds))
    if problem.hessian:
        hessian.createPython((x.getSizes(), x.getSizes()), callbacks, comm=problem.comm)
        hessian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        hessian.setUp()
        tao.setHessian(callbacks.place_hessian, hessian)
    if problem.is_done:
        tao.setConvergenceTest(callbacks.test)
    try:
        with deferring_interrupts() as callbacks.interrupts:
            tao.solve()
    except PETSc.Error as error:
        if callbacks.error:
            raise callbacks.error from callbacks.error.__cause__
        if callbacks.failure is None:
            raise InputError(f"solver.petsc_options: TAO failed as {tao.getType()}: {error}") from None
    tao.destroy()  # after an error PETSc collects these itself, once all ranks have let go of them
    hessian.destroy()
    return callbacks.failure


def _keeping_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep what a callback raises, since PETSc may put an error of its own in its place."""

    def call(callbacks: "_Callbacks", *arguments: Any) -> Any:
        try:
            return method(callbacks, *arguments)
        except Exception as error:
            callbacks.error = error
            raise

    return call


class _Callbacks:
    """A problem's functions with the signatures that TAO calls. It is also the context of the Hessian's matrix."""

    def __init__(self, problem: TaoProblem) -> None:
        self._problem = problem
        self.failure: SolverError | None = None  # of a trial step, since the last accepted point
        self.error: Exception | None = None  # that has ended the solve
        self.interrupts: list[KeyboardInterrupt] = []

    @_keeping_errors
    def gradient(self, _: Any, x: Any, gradient: Any) -> float:
        try:
            value, gradient.array[:] = self._problem.gradient(x.array_r)
        except SolverError as failure:
            self.failure = failure
            return math.inf
        return value

    @_keeping_errors
    def place_hessian(self, _: Any, x: Any, hessian: Any, __: Any) -> None:
        assert self._problem.hessian
        self._hessian = self._problem.hessian(x.array_r)
        hessian.assemble()

    @_keeping_errors
    def mult(self, _: Any, x: Any, product: Any) -> None:
        product.array[:] = self._hessian(x.array_r)

    @_keeping_errors
    def test(self, tao: Any) -> None:
        assert self._problem.is_done
        if iteration := tao.getIterationNumber():
            is_done, self.failure = self._problem.is_done(tao.getSolution().array_r), None
            if is_done or self.interrupts or iteration >= tao.getMaximumIterations():
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
