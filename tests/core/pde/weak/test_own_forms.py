"""Which scheme a model gets, and what is refused or noted."""

import numpy as np
import pytest
import ufl
from helpers import changed, scenario
from own_forms import Windy

import wolbfem
from wolbfem import InputError, Problem, SolverError
from wolbfem.wolbachia.system import model_fingerprints

SMALL = scenario(side=12, domain__mesh_size=1.5, time__horizon=12, time__step=1, release__density=0.04)
BARRIER = [{"line": [[5.1, -1], [5.1, 1]], "resistance": 2}]


def with_term(term, default=True):
    class Own(Windy):
        def form(self, y, v, c):
            return wolbfem.Reduced.form(self, y, v, c) + term(y, v, c) if default else term(y, v, c)

    return Own()


def test_the_scheme_follows_the_model_and_the_degree():
    class Older(wolbfem.Reduced):
        form = "adult"

    def run(model=None, **changes):
        summary = wolbfem.simulate(changed(SMALL, **changes), model=model).summary
        return summary["scheme"], pytest.approx(summary["objective"], rel=0.01)

    value = wolbfem.simulate(SMALL).objective
    assert run(Older()) == run(Windy()) == ("split", value)
    assert run(Windy(), solver__scheme="weak") == run(solver__degree=2) == ("weak", value)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (with_term(lambda y, v, c: y[0] * v[0] * c.ds("lfet")), "no boundary 'lfet'.*left"),
        (with_term(lambda y, v, c: y[0] * v[0] * ufl.dx(9)), "no region '9'"),
        (with_term(lambda y, v, c: c.wnd * v[0] * ufl.dx), "c.wnd.*wind"),
        (with_term(lambda y, v, c: y[0].dx(1) * v[0] * ufl.dx), "fails in 1D"),
        (with_term(lambda y, v, c: y[0] * v[0], default=False), "must return a UFL form"),
        (with_term(lambda y, v, c: ufl.jump(y[0]) * ufl.avg(v[0]) * ufl.dS), "only dx and ds"),
        (with_term(lambda y, v, c: y[0].dx(0) * v[0].dx(0) * ufl.dx, default=False), "barrier.*permeability"),
        (with_term(lambda y, v, c: y[0].dx(0) * v[0].dx(0) * ufl.dx), "barrier.*permeability"),
    ],
)
def test_a_form_that_cannot_be_meant_is_refused(model, words):
    with pytest.raises(InputError, match=words):
        Problem(changed(SMALL, barrier=BARRIER), model=model)


def test_the_fingerprint_tells_forms_apart():
    terms = [
        lambda y, v, c: c.wind * y[0].dx(0) * v[0] * ufl.dx,
        lambda y, v, c: c.fecundity * y[0].dx(0) * v[0] * ufl.dx,
        lambda y, v, c: c.wind * y[0].dx(1) * v[0] * ufl.dx,
        lambda y, v, c: 2 * c.wind * y[0].dx(1) * v[0] * ufl.dx,
        lambda y, v, c: y[0] * v[0] * c.ds("left"),
        lambda y, v, c: y[0] * v[0] * c.ds("right"),
    ]
    prints = [model_fingerprints(with_term(term))["form"] for term in terms]
    assert len(set(prints)) == len(terms) and model_fingerprints(wolbfem.Reduced())["form"] not in prints
    assert model_fingerprints(Windy())["form"] == prints[0]


def test_a_parameter_of_the_form_alone_is_a_field_a_swept_key_and_an_unknown():
    def value(**changes):
        return wolbfem.simulate(changed(given, **changes), model=Windy())

    given = changed(SMALL, release__density="0.06*exp(-x^2/40)")
    rows = wolbfem.sweep(given, {"model.wind": [0.1, 0.3]}, model=Windy()).tables["sweep"]
    weak_wind, strong_wind = (row["objective"] for row in rows)
    assert strong_wind < 0.9 * weak_wind
    assert strong_wind < value(model__wind="0.1 + x/60").objective < weak_wind
    problem = Problem(changed(given, uncertainty={"wind": [0.1, 0.3]}), model=Windy())
    discretization, plan = problem._discretization, 0.06 * np.exp(-(problem.x[0] ** 2) / 40)
    assert discretization.runs[0].values["wind"] == pytest.approx(0.03**0.5, rel=0.5)
    assert strong_wind < problem.value(plan) < weak_wind


@pytest.mark.parametrize("degree", [1, 2])
def test_a_wind_that_is_not_resolved_draws_notes(degree):
    def notes(wind):
        given = changed(SMALL, model__wind=wind, solver__degree=degree)
        return " ".join(wolbfem.simulate(given, model=Windy()).summary["notes"])

    assert "convection" not in notes(0.5)
    assert f"Péclet number reaches {4 * 1.5 / 2 / degree:g}," in notes(4)
    assert "time.step is long for the convection" in notes(4)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "none"},
        {"snes_type": "ksponly"},
        {"snes_max_it": 1},
        {"snes_stol": 0.1},
        {"ksp_type": "no such"},
    ],
)
def test_a_solver_that_does_not_solve_is_refused(options):
    with pytest.raises((InputError, SolverError), match=r"solver\.petsc_options"):
        Problem(changed(SMALL, solver__scheme="weak", solver__petsc_options=options)).gradient(0.04)


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 0.01}])
def test_another_linear_solver_gives_the_same_numbers(options):
    problems = [Problem(changed(SMALL, solver__scheme="weak", solver__petsc_options=each)) for each in ({}, options)]
    (value, gradient), (other, other_gradient) = (each.gradient(0.004 * each.x[0]) for each in problems)
    assert other == pytest.approx(value, rel=1e-11) and other_gradient == pytest.approx(gradient, rel=1e-6)


def test_a_state_that_blows_up_is_an_error():
    explosive = wolbfem.ScalarModel(lambda p: p**2, lambda p: 1 + 0 * p)
    with pytest.raises(SolverError, match="Newton"):
        Problem(changed(SMALL, solver__scheme="weak"), model=explosive).value(1.0)


def test_degree_two_gives_its_outputs_between_the_nodes():
    problem = Problem(changed(SMALL, solver__degree=2, model__initial_infected="x/12"))
    discretization = problem._discretization
    points, outputs = discretization.objective().outputs_at_dofs(problem.project(0.0), [0])
    assert len(points) == 17 and outputs[0, 0] == pytest.approx(points[:, 0] / 12)
