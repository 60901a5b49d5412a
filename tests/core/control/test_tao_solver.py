import numpy as np
import pytest

from wolbfem.core.control.tao_solver import TaoProblem, minimize
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.parallel import SELF


def minimized(gradient, method="blmvm", hessian=lambda _: np.copy):
    accepted = []

    def is_done(x):
        accepted.append(x.copy())
        return np.abs(x - 0.1).max() < 1e-8

    problem = TaoProblem(SELF, gradient, (np.full(2, -99.0), np.full(2, 99.0)), hessian, is_done)
    options = {"tao_type": method}
    return minimize(problem, np.zeros(2), {}, options), accepted


def bowl(x):
    return 10 + 20 * (x - 0.1) @ (x - 0.1) / 2, 20 * (x - 0.1)


def failing(error, calls, numbers=(1,)):
    def gradient(x):
        calls.append(len(calls) in numbers)
        if calls[-1]:
            raise error
        return bowl(x)

    return gradient


def test_a_step_that_cannot_be_solved_is_a_failure_only_if_tao_finds_no_other():
    calls = []
    failure, accepted = minimized(failing(SolverError("not finite"), calls))
    assert any(calls) and failure is None
    assert accepted[-1] == pytest.approx(0.1)
    failure, _ = minimized(failing(SolverError("not finite"), [], range(1, 99)))
    assert isinstance(failure, SolverError)


@pytest.mark.parametrize("kind", [ZeroDivisionError, InputError, MemoryError])
def test_any_other_error_ends_the_solve_at_once(kind):
    calls = []
    with pytest.raises(kind, match="mine"):
        minimized(failing(kind("mine"), calls))
    assert calls.count(True) == 1 and calls[-1]
    assert minimized(bowl)[1][-1] == pytest.approx(0.1)


def test_an_error_in_the_hessian_is_not_blamed_on_the_options():
    with pytest.raises(ZeroDivisionError):
        minimized(bowl, "bntr", lambda _: lambda direction: 1 / 0)
