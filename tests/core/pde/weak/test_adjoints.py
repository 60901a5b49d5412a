"""Taylor tests of every derivative, and agreement with the split scheme and between ranks."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import changed, order, scenario, script_result
from own_forms import Crowded, Windy

from wolbfem import Problem
from wolbfem.core.pde.batch import Batch
from wolbfem.core.pde.functional import Functional
from wolbfem.core.pde.schedule import Anchor
from wolbfem.core.pde.stepper import DIFFUSION_FACTOR, OPERATOR_WEIGHT, Task
from wolbfem.problem.coefficients import scaled

SIZES = np.array([0.02, 0.01, 0.005])
TWO = {"model__kind": "two-compartment", "release__duration": 1}
FIELD = {
    "model__capacity": "0.06 + 0.02*cos(x/4)",
    "model__diffusion": "1 + x/20",
    "model__season": "1 + 0.3*sin(t/2)",
    "model__transmission": 0.95,
    "model__initial_infected": "0.3*exp(-x/3)",
    "objective__weight": "1 + x/9",
    "objective__since": 2.5,
    "barrier": [{"line": [[5.1, -1], [5.1, 1]], "resistance": 2}],
    "release__times": [1, 4, 8],
    "release__survival": 0.8,
}


def setting(dimension=1, **changes):
    keys = {"domain__mesh_size": 1.5, "time__horizon": 12, "time__step": 1, "release__max_density": 0.05}
    return scenario(dimension, 12, **{"solver__scheme": "weak", **keys, **changes})


def plans_for(problem):
    shape = problem.project(0.0).shape
    return 0.03 / shape[0] * np.random.default_rng(1).uniform(0.2, 1.8, (3, *shape))


def assert_second_order(value, slope, sizes=SIZES):
    at_zero = value(0.0)
    assert order(sizes, [abs(value(size) - at_zero - size * slope) for size in sizes]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("given", "model"),
    [
        (setting(**FIELD, solver__degree=2), None),
        (setting(**FIELD, **TWO), None),
        (setting(model__wind=0.3, release__duration=1), Windy()),
        (scenario(2, 1, domain__mesh_size=0.25, time__horizon=0.5, time__step=0.1, release__density=0.1), Crowded()),
    ],
)
def test_taylor_rates_and_symmetry(given, model):
    problem = Problem(given, model=model)
    plan, change, other = plans_for(problem)
    (value, gradient), curved = problem.gradient(plan), problem.hessian(plan, change)
    sizes = SIZES
    rest = [problem.value(plan + size * change) - value - size * problem.inner(gradient, change) for size in sizes]
    assert order(sizes, np.abs(rest)) > 1.9
    assert order(sizes, np.abs(rest - sizes**2 * problem.inner(curved, change) / 2)) > 2.9
    assert problem.inner(curved, other) == pytest.approx(problem.inner(problem.hessian(plan, other), change), rel=1e-8)


@pytest.mark.parametrize("duration", [0, 1])
def test_taylor_rates_for_the_dates(duration):
    anchor, moves = np.array([1.0, 4.0, 8.0]), np.array([3.0, -5.0, 4.0])
    problem = Problem(setting(**FIELD, release__duration=duration))
    plan = plans_for(problem)[0]

    def objective(size):
        return problem._discretization.objective(tuple(anchor + size * moves), Anchor(tuple(anchor), 0.0))

    assert_second_order(lambda size: objective(size).value(plan), objective(0).date_gradient(plan) @ moves, SIZES / 10)


def test_taylor_rates_for_the_parameters_of_the_objective_and_of_a_misfit():
    problem = Problem(setting(model__wind=0.3, model__capacity="0.06 + 0.02*cos(x/4)", solver__degree=2), model=Windy())
    discretization, plan = problem._discretization, plans_for(problem)[0]
    run, schedule, bumps = discretization.runs[0], discretization.schedule(), 0.02 * np.sin(problem.x[0])
    frames, by = [3, 7], ("wind", "capacity", DIFFUSION_FACTOR, OPERATOR_WEIGHT)

    def batch(size):
        values = {**run.values, "capacity": run.values["capacity"] + size * bumps}
        moved = replace(run, values=values, diffusion_factor=run.diffusion_factor + size)
        return Batch(
            discretization.scheme,
            discretization.equation,
            [scaled(moved, "wind", 1 + size)],
            Task(schedule, frames, by),
        )

    def misfit(size):
        return batch(size).gradient(plan, Functional((), lambda p: ((p**2).sum(), 2 * p), frames))

    def slope(gradient):
        of = {name: values[0] for name, values in gradient.parameters.items()}
        assert not of[OPERATOR_WEIGHT].any()
        return 0.3 * of["wind"].sum() + of["capacity"] @ bumps + of[DIFFUSION_FACTOR].sum()

    assert_second_order(lambda size: batch(size).simulate(plan)[0][0, 0], slope(batch(0).gradient(plan, Functional())))
    assert_second_order(lambda size: misfit(size).misfit, slope(misfit(0)))


@pytest.mark.parametrize("changes", [{"solver__degree": 2}, TWO])
def test_it_agrees_with_the_split_scheme_in_the_field(changes, tmp_path):
    (tmp_path / "log.csv").write_text("day,x,y,released\n0,2,0,0.05\n")
    keys = {"domain__mesh_size": 0.2, "time__step": 0.2, "release__log": tmp_path / "log.csv"}
    weak = setting(**FIELD, **changes, **keys)
    problems = Problem(weak), Problem(changed(weak, solver__scheme="split", solver__degree=1))
    (value, gradient), (wanted, wanted_gradient) = (each.gradient(0.02 * np.exp(-each.x[0] / 9)) for each in problems)
    assert value == pytest.approx(wanted, rel=2e-3)
    difference = gradient - wanted_gradient
    assert problems[0].inner(difference, difference) < 0.02**2 * problems[0].inner(gradient, gradient)


def test_checkpoints_give_the_stored_derivatives():
    given = setting(model__wind=0.3, release__duration=1)
    stored = Problem(given, model=Windy())
    plan, change, _ = plans_for(stored)
    recomputing = Problem(changed(given, solver__memory_limit=14 * plan.nbytes), model=Windy())
    assert recomputing.gradient(plan)[1] == pytest.approx(stored.gradient(plan)[1], rel=1e-9)
    assert recomputing.hessian(plan, change) == pytest.approx(stored.hessian(plan, change), rel=1e-8)


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    code = """
import sys
sys.path.insert(0, str(ROOT / "tests/core/pde/weak"))
from test_adjoints import *

def numbers(given, model, comm):
    problem = Problem(given, model=model, comm=comm)
    plan, change = 0.01 + 0.005 * np.cos(problem.x[0]), np.sin(problem.x[0] + problem.x[1])
    value, gradient = problem.gradient(plan)
    return [value, problem.inner(gradient, change), problem.inner(problem.hessian(plan, change), change)]

short = {"time__horizon": 3, "release__times": [1], "time__step": 3}
square = scenario(2, 1, domain__mesh_size=0.25, time__horizon=0.1, time__step=0.1, release__density=0.1)
cases = [(setting(**FIELD | short | changes), None) for changes in ({"solver__degree": 2}, TWO)] + [(square, Crowded())]
answer = [[numbers(*case, comm) for case in cases] for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
"""
    two, one = script_result(code, ranks=2)
    assert np.array(two) == pytest.approx(np.array(one), rel=1e-8)
