"""What a user's model may hold, what is refused or noted, and which scheme a stiff one gets."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from helpers import changed, scenario, script_result

import wolbfem
from wolbfem import InputError, Problem, SolverError

SMALL = scenario(side=12, domain__mesh_size=1.5, time__horizon=4, time__step=1, release__density=0.04)


def reduced_with(**methods):
    return type("Own", (wolbfem.Reduced,), {name: staticmethod(method) for name, method in methods.items()})()


def with_term(term):
    return reduced_with(form=lambda y, v, c: wolbfem.Reduced().form(y, v, c) + term(y[0], v[0], c))


@pytest.mark.parametrize("method", ["initial", "reaction", "release", "cost", "infected", "outputs", "form"])
@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda p, c: math.exp(-p), r"line \d+ of test_own_models.py.*ufl\.exp"),
        (lambda p, c: np.exp(p), r"ufl\.exp"),
        (lambda p, c: float(c.death_rate), r"ufl\.exp"),
        (lambda p, c: int(c.t), r"ufl\.exp"),
        (lambda p, c: max(p, 0.2), r"ufl\.max_value"),
        (lambda p, c: p if c.t < 3 else 0, r"ufl\.conditional"),
        (lambda p, c: (c.x > 5) * p, r"ufl\.conditional"),
        (lambda p, c: p * (c.x > 5), r"ufl\.conditional"),
        (lambda p, c: 2 * (c.x > 5), r"ufl\.conditional"),
        (lambda p, c: p + ufl.And(c.x > 5, c.t < 1), r"ufl\.conditional"),
        (lambda p, c: ufl.conditional(p == 0, 1, p), r"ufl\.eq"),
        (lambda p, c: {}["rate"], "KeyError"),
    ],
)
def test_a_mistake_is_refused_with_its_method_and_cure(method, mistake, cure):
    bodies = {
        "initial": lambda share, c: [mistake(share, c)],
        "reaction": lambda y, c: [mistake(y[0], c)],
        "release": lambda y, c: [mistake(y[0], c)],
        "outputs": lambda y, c: {"more": mistake(y[0], c)},
        "form": lambda y, v, c: mistake(y[0], c) * v[0] * ufl.dx,
    }
    with pytest.raises(InputError, match=f"`{method}`.*{cure}"):
        Problem(SMALL, model=reduced_with(**{method: bodies.get(method, lambda y, c: mistake(y[0], c))}))
    assert float(ufl.max_value(1, 2)) == 2


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (reduced_with(cost=lambda y, c: None), "`cost` gives a NoneType"),
        (reduced_with(cost=lambda y, c: [y[0]]), "`cost` gives a list"),
        (reduced_with(reaction=lambda y, c: [y[0].dx(0)]), "`reaction`.*gradient.*`form`"),
        (reduced_with(reaction=lambda y, c: [ufl.div(ufl.grad(y[0]))]), "`reaction`.*gradient.*`form`"),
        (reduced_with(reaction=lambda y, c: [ufl.ln(-1 - y[0])]), "not finite"),
        (with_term(lambda p, v, c: p * ufl.dx), "linear in v"),
        (with_term(lambda p, v, c: (p * v - 1) * ufl.ds), "linear in v"),
        (with_term(lambda p, v, c: v * v * ufl.dx), "linear in v"),
        (with_term(lambda p, v, c: ufl.sin(v) * ufl.dx), "linear in v"),
        (with_term(lambda p, v, c: ufl.div((1 + p) * ufl.grad(p)) * v * ufl.dx), "by parts"),
        (with_term(lambda p, v, c: (p.dx(0) * v.dx(0) + p.dx(0).dx(0) * v) * ufl.dx), "by parts"),
    ],
)
def test_what_cannot_be_meant_is_refused(model, words):
    with pytest.raises(InputError, match=words):
        Problem(SMALL, model=model)


def test_second_derivatives_that_may_stabilise_are_noted():
    model = with_term(lambda p, v, c: 0.1 * (p.dx(0) - p.dx(0).dx(0)) * v.dx(0) * ufl.dx)
    assert "second derivatives" in " ".join(wolbfem.simulate(SMALL, model=model).summary["notes"])


def test_pointwise_ufl_may_use_vectors_and_angles():
    def value(cost):
        return Problem(SMALL, model=reduced_with(cost=cost)).value(0.04)

    def with_vectors(y, c):
        pair = ufl.as_vector([y[0], ufl.atan2(c.x, 3.0)])
        return ufl.dot(pair, (ufl.Identity(2) + ufl.as_matrix([[0, 2], [0, 0]])) * pair)

    assert value(with_vectors) == pytest.approx(value(lambda y, c: (y[0] + ufl.atan(c.x / 3)) ** 2))


def test_pointwise_ufl_may_use_bessel_functions_and_a_bare_comparison():
    def gradient(rate):
        return Problem(SMALL, model=reduced_with(reaction=lambda y, c: [0.01 * rate(y[0], c)])).gradient(0.01)[1]

    series = gradient(lambda p, c: p / 2 - p**3 / 16 + p**5 / 384)
    assert gradient(lambda p, c: ufl.bessel_J(1, p)) == pytest.approx(series, rel=1e-6)
    problem = Problem(SMALL, model=reduced_with(cost=lambda y, c: c.x < 5))
    assert problem.gradient(0.01)[0] == pytest.approx(problem.mass[problem.x[0] < 5].sum())


def test_a_release_on_the_boundary_alone_is_noted():
    def notes(density):
        return " ".join(wolbfem.simulate(changed(SMALL, release__density=density)).summary["notes"])

    assert "only on a boundary" in notes("where(x < 1e-9, 1, 0)")
    assert "only on a boundary" not in notes("where(x <= 3, 0.1, 0)")


def test_a_range_for_a_parameter_that_is_not_used_is_noted(caplog):
    model = wolbfem.ScalarModel(lambda p: p * (1 - p), lambda p: 1 - p)
    Problem(changed(SMALL, uncertainty={"death_rate": [0.1, 0.3], "diffusion": [0.5, 2]}), model=model)
    assert "uncertainty.death_rate: the model does not use" in caplog.text
    assert "uncertainty.diffusion" not in caplog.text


def test_a_quotient_that_the_run_keeps_finite_is_solved():
    class Mating(wolbfem.Model):
        states = ("wild", "sterile")

        def initial(self, share, c):
            return [1 - share, 0]

        def reaction(self, y, c):
            return [y[0] * y[0] / (y[0] + y[1]) - y[0], 0]

        def release(self, y, c):
            return [0, 1]

        def cost(self, y, c):
            return y[0]

    # With S = 1, M' = −M/(M + 1), so that M + ln M = 1 − t.
    wild = Problem(changed(SMALL, time__step=0.1), model=Mating()).value(1.0) / 12
    assert wild + math.log(wild) == pytest.approx(-3, abs=1e-4)
    with pytest.raises(SolverError, match="0/0"):
        Problem(changed(SMALL, model__initial_infected=1), model=Mating()).value(0.0)


@pytest.mark.parametrize("scheme", ["split", "weak"])
def test_a_derivative_that_is_not_finite_is_named(scheme):
    model = wolbfem.ScalarModel(lambda p: 0.01 * ufl.sqrt(p), lambda p: 1 - p)
    with pytest.raises(SolverError, match="not differentiable"):
        Problem(changed(SMALL, solver__scheme=scheme), model=model).gradient(0.0)


def test_a_rule_of_one_point_beside_another_has_exact_derivatives():
    model = with_term(lambda p, v, c: p * p * v * ufl.dx(degree=1) + p * p * p * v * ufl.dx)
    problem = Problem(SMALL, model=model)
    plan, change = 0.1 * np.exp(-problem.x[0] / 3), 1e-6 * np.cos(problem.x[0])
    slope = (problem.value(plan + change) - problem.value(plan - change)) / 2
    assert problem.inner(problem.gradient(plan)[1], change) == pytest.approx(slope, rel=1e-6)


def test_a_stiff_exchange_between_unequal_diffusions_is_not_split():
    rates, mobility = np.array([[-0.25, 0.25], [1e3, -1e3]]), (0, 4e3)

    class Exchange(wolbfem.Model):
        states, stiff = ("p", "w"), True

        def initial(self, share, c):
            return [share, share]

        def reaction(self, y, c):
            return [float(a) * y[0] + float(b) * y[1] - 0.1 * own for (a, b), own in zip(rates, y, strict=True)]

        def release(self, y, c):
            return [1, 0]

        def cost(self, y, c):
            return y[0] * ufl.cos(math.pi * c.x / 12)

    Exchange.mobility = mobility
    given = changed(SMALL, domain__mesh_size=0.25, model__initial_infected="(1 + cos(pi*x/12))/2", release__density=0)
    decay = np.diag(mobility) * (math.pi / 12) ** 2 + 0.1 * np.eye(2)
    exact = 3 * scipy.linalg.expm(4 * (rates - decay))[0].sum()
    summary = wolbfem.simulate(given, model=Exchange()).summary
    assert summary["scheme"] == "weak" and "diffuse unequally" in " ".join(summary["notes"])
    assert summary["objective"] == pytest.approx(exact, rel=0.002)
    forced = wolbfem.verify(changed(given, solver__scheme="split"), model=Exchange()).summary
    assert forced["step_error"] == pytest.approx(abs(1 - exact / forced["objective"]), rel=0.1)
    assert forced["step_error"] > 0.02


def test_problem_takes_functions_of_either_sign():
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 5, [0, 12])
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 0.004 * x[0] - 0.001)
    problem = Problem(changed(SMALL, release__times=[0, 2]))
    array = 0.004 * problem.x[0] - 0.001
    assert problem.value(function) == pytest.approx(problem.value(array))
    assert problem.value([function, 0]) == pytest.approx(problem.value([array, 0 * array]))
    with pytest.raises(InputError, match="plan: expected an array"):
        problem.value(2 * function)


def test_a_setback_that_the_model_cannot_feel_is_not_reported():
    blind = wolbfem.simulate(SMALL, model=wolbfem.ScalarModel(lambda p: p * (1 - p), lambda p: 1 - p))
    assert blind.summary["fragility"] and not blind.summary["capacity_fragility"] and "wild" not in str(blind)
    assert len(wolbfem.simulate(SMALL).summary["capacity_fragility"]) == 2


@pytest.mark.mpi
def test_weak_runs_give_their_communicators_back():
    code = """
import gc
def spare():
    gc.collect()
    taken = []
    try:
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    return len([comm.Free() for comm in taken])
given = scenario(side=12, domain__mesh_size=1.5, time__horizon=1, time__step=1, solver__scheme="weak")
answer = []
for _ in range(5):
    wolbfem.Problem(given).value(0.01)
    answer.append(spare())
"""
    spare = script_result(code, 2)
    assert spare[-1] == spare[1]
