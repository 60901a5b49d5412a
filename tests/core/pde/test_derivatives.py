import gc
import importlib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import ufl
from helpers import changed, order, scenario

import wolbfem
from wolbfem import InputError, Problem
from wolbfem.core.pde.schedule import Anchor

UNEVEN = {"model__capacity": "0.06 + 0.02*cos(x/4)", "model__diffusion": "1 + x/20", "objective__weight": "1 + x/9"}
TWO = {"model__kind": "two-compartment"}
SEASONS = {"model__season": "1 + 0.3*sin(t/2)", "model__transmission": 0.95}
SIZES = [0.02, 0.01, 0.005]


class Predation(wolbfem.Model):
    """Unlike the built-in models in every respect: three states, one of them at rest, and its own objective."""

    states, mobility = ("a", "b", "c"), (1, 0.3, 0)

    def initial(self, share, c):
        return [share, 0.5, 0.1]

    def reaction(self, y, c):
        return [0.2 * y[0] * (1 - y[0] - y[1]), 0.1 * ufl.sin(y[0] - y[2]), 0.1 * (ufl.exp(-y[1]) - y[2] * c.x / 12)]

    def release(self, y, c):
        return [10 / (1 + y[1] ** 2), 0, y[0]]

    def cost(self, y, c):
        return ufl.sqrt(1 + (y[0] - y[2]) ** 2)


class Containment(wolbfem.Reduced):
    """The infection is wanted on one side, and is a cost on the other."""

    def cost(self, y, c):
        return ufl.conditional(c.x < 6.2, (1 - y[0]) ** 2, 5 * y[0] ** 2)


def problem_with_plan(dimension, changes, model=None):
    keys = {"domain__mesh_size": 1.5, "time__horizon": 12, "release__max_density": 0.08, **changes}
    problem, random = Problem(scenario(dimension, 12, **keys), model=model), np.random.default_rng(1)
    shape = problem.project(0.0).shape
    return problem, *(0.03 / shape[0] * random.uniform(0.2, 1.8, (3, *shape)))


def assert_taylor_rates(value, first, second):
    rest = [value(size) - value(0.0) - size * first for size in SIZES]
    assert order(SIZES, np.abs(rest)) > 1.9
    assert order(SIZES, np.abs(rest - np.square(SIZES) * second / 2)) > 2.9


@pytest.mark.parametrize(
    ("dimension", "changes", "model"),
    [
        *((dimension, kind, None) for dimension in (1, 2, 3) for kind in ({}, TWO)),
        (2, {**UNEVEN, "release__times": [0, 2, 5], "model__initial_infected": "0.3*exp(-x)"}, None),
        (2, {**UNEVEN, **TWO, "release__times": [1, 2, 7], "release__duration": 1.5, "model__fecundity": 5000}, None),
        (2, {"solver__diffusion": "implicit", "release__duration": 2, "release__survival": 0.8}, None),
        (1, {"ensemble": [{"death_rate": 0.2}, {"capacity": "0.05 + x/500", "survival": 0.7}]}, None),
        (1, {"release__times": [0, 3]}, Predation()),
        (1, {"release__times": [0, 3], "objective__since": 4}, Containment()),
        (2, {**UNEVEN, **SEASONS, "release__times": [0, 5], "objective__since": 3}, None),
        (1, {**SEASONS, **TWO, "objective__since": 0, "barrier": [{"line": [[5, -1], [5, 1]], "resistance": 2}]}, None),
        (2, {"ensemble": [{"capacity": f"0.06 + 0.002*{i}*cos(x/4)", "diffusion": 1 + i / 9} for i in range(6)]}, None),
    ],
)
def test_taylor_rates_and_symmetry(dimension, changes, model):
    problem, plan, change, other = problem_with_plan(dimension, changes, model)
    first, curved = problem.inner(problem.gradient(plan)[1], change), problem.hessian(plan, change)
    assert_taylor_rates(lambda size: problem.value(plan + size * change), first, problem.inner(curved, change))
    assert problem.inner(curved, other) == pytest.approx(problem.inner(problem.hessian(plan, other), change), rel=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {**TWO, "release__duration": 1},
        {**UNEVEN, "solver__diffusion": "implicit"},
        {**SEASONS, "objective__since": 2.5},
        {**SEASONS, **TWO, "release__duration": 1, "objective__since": 0},
    ],
)
def test_taylor_rates_for_the_dates(changes):
    anchor, moves = np.array([1.0, 4.0, 8.0]), np.array([3.0, -5.0, 4.0])
    problem, plan, *_ = problem_with_plan(1, {"release__times": anchor, **changes})

    def objective(size):
        return problem._discretization.objective(tuple(anchor + size * moves), Anchor(tuple(anchor), 0.0))

    first = objective(0).date_gradient(plan) @ moves
    rest = [objective(size).value(plan) - objective(0).value(plan) - size * first for size in np.divide(SIZES, 10)]
    assert order(SIZES, np.abs(rest)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("changes", [{"release__times": [0, 4]}, {**TWO, "release__duration": 1}])
def test_checkpoints_give_the_stored_derivatives(changes):
    stored, *plans = problem_with_plan(2, {"time__step": 0.3, **changes})
    limit = 7 * 2 * plans[0][0].nbytes * (2 if "model__kind" in changes else 1)
    recomputing, *_ = problem_with_plan(2, {"time__step": 0.3, "solver__memory_limit": limit, **changes})
    for plan in plans[:2]:
        assert recomputing.gradient(plan)[1] == pytest.approx(stored.gradient(plan)[1], rel=1e-13)
        assert recomputing.hessian(plan, plans[2]) == pytest.approx(stored.hessian(plan, plans[2]), rel=1e-12)


def test_memory_keeps_to_its_limit_and_stays_flat():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 if Path("/proc").exists() else 0

    setting = scenario(2, domain__mesh_size=0.6, time__step=0.8, release__max_density=0.08)
    problem = Problem(changed(setting, solver__memory_limit="0.25 MB"))
    problem.value(0.02)  # makes the operator and the kernels, which the limit is not for
    importlib.import_module("checkpoint_schedules")
    tracemalloc.start()
    problem.gradient(0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 50 * problem.mass.nbytes
    gc.collect()
    before = resident()
    for _ in range(100):
        problem.gradient(0.02)
    assert resident() - before < 20 * problem.mass.nbytes
    with pytest.raises(InputError, match=r"solver\.memory_limit.*at least"):
        Problem(changed(setting, solver__memory_limit=100)).gradient(0.02)


def test_verify_reports_rates_and_an_error_that_is_right():
    summary = wolbfem.verify(
        scenario(release__density="0.06*exp(-x^2/144)", domain__mesh_size=0.1, time__step=2)
    ).summary
    assert summary["verified"] and summary["gradient_rate"] > 1.9 and summary["hessian_rate"] > 2.9
    assert summary["step_error"] == pytest.approx(abs(summary["objective"] / 7.19701 - 1), rel=0.3)


def test_a_model_that_is_not_pointwise_is_refused():
    with pytest.raises(InputError, match="pointwise"):
        Problem(scenario(), model=wolbfem.ScalarModel(lambda p: p.dx(0), lambda p: 1 - p))
