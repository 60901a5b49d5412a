"""The optimisers on PDEs with controls of their own, against exact optima and multipliers."""

import math
from pathlib import Path

import numpy as np
import pytest
import ufl
from helpers import order, script_result

import wolbfem

LEAST_EFFORT = 2 / (1 - math.exp(-2))  # the multiplier, and twice the least ∫u², with which y' = u − y reaches 1


class Tracking(wolbfem.PDE):
    """With w = cos πx, the optimum is y = t·w, with the adjoint −α(1 − t)·2w and the control (1 − t)·2w."""

    controls, parameters = ("heat",), {"alpha": 0.01, "unit": 1.0, "money": 1.0}

    def form(self, y, v, c):
        source = ufl.cos(ufl.pi * c.x) * (1 + ufl.pi**2 * c.t - 2 * (1 - c.t))
        return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) - (c.heat / c.unit + source) * v[0]) * ufl.dx

    def running_cost(self, y, c):
        target = ufl.cos(ufl.pi * c.x) * (c.t + 2 * c.alpha * (1 + ufl.pi**2 * (1 - c.t)))
        return c.money * ((y[0] - target) ** 2 + c.alpha * (c.heat / c.unit) ** 2) / 2 * ufl.dx


class TwoHeaters(wolbfem.PDE):
    """Two controls in different units share the effort of bringing the mean to a level."""

    controls, parameters = ("first", "second"), {"unit": 1.0, "level": 1.0}

    def form(self, y, v, c):
        return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) + (y[0] - c.first - c.second / c.unit) * v[0]) * ufl.dx

    def running_cost(self, y, c):
        return (c.first**2 + (c.second / c.unit) ** 2) / 2 * ufl.dx

    def constraints(self, y, c):
        return {"warm": c.unit * (c.level - y[0]) * ufl.dx, "idle": (y[0] - 5) * ufl.dx}


class TwoWells(wolbfem.PDE):
    controls = ("push",)

    def form(self, y, v, c):
        return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) - c.push * v[0]) * ufl.dx

    def final_cost(self, y, c):
        return ((y[0] ** 2 - 1) ** 2 + 0.3 * y[0] + 1) * ufl.dx


def line(cells=8, steps=8, **tables):
    domain = {"shape": "interval", "size": 1, "mesh_size": 1 / cells}
    return wolbfem.Scenario(domain=domain, time={"horizon": 1, "step": 1 / steps}, **tables)


def test_the_control_converges_at_second_order_in_evaluations_that_do_not_grow():
    sizes, errors, evaluations = np.array([8, 16, 32]), [], []
    for size in sizes:
        result = wolbfem.optimize(line(size, size, optimizer={"tolerance": 1e-5}), model=Tracking())
        time = 0.5 + 0.5 / size  # the middle of a piece
        heat = result.function("heat", time)
        exact = 2 * (1 - time) * np.cos(np.pi * heat.function_space.tabulate_dof_coordinates()[:, 0])
        errors.append(np.abs(heat.x.array - exact).max())
        evaluations.append(result.summary["evaluations"])
        assert result.converged
    assert order(1 / sizes, errors) > 1.8
    assert max(evaluations) <= evaluations[0] + 3


@pytest.mark.parametrize("method", ["blmvm", "bntr"])
def test_the_descent_does_not_depend_on_the_units(method):
    def solved(unit, money):
        control = {"heat": {"lower": -0.5 * unit, "budget": -0.05 * unit}}
        solver = {"petsc_options": {"tao_type": method}}
        return wolbfem.optimize(
            line(model={"unit": unit, "money": money}, control=control, solver=solver), model=Tracking()
        )

    plain, scaled = solved(1, 1), solved(1e6, 1e-5)
    assert plain.converged and scaled.converged
    assert scaled.objective == pytest.approx(1e-5 * plain.objective, rel=1e-6)
    assert scaled.summary["controls"]["heat"]["total"] == pytest.approx(-0.05e6)
    assert abs(scaled.summary["evaluations"] - plain.summary["evaluations"]) <= 2


def test_a_budgets_multiplier_is_the_fall_of_the_objective():
    less, middle, more = (
        wolbfem.optimize(line(control={"heat": {"budget": budget}}), model=Tracking()) for budget in (-0.3, -0.2, -0.1)
    )
    slope = (less.objective - more.objective) / 0.2
    assert middle.summary["controls"]["heat"]["multiplier"] == pytest.approx(slope, rel=0.01)


def test_a_constraints_multiplier_is_exact_in_any_units():
    evaluations = []
    for unit in (1.0, 1e6):
        scenario = line(2, 16, model={"unit": unit}, control={"second": {"varies": "time"}})
        result = wolbfem.optimize(scenario, model=TwoHeaters())
        constraints = result.summary["constraints"]
        assert result.converged and result.objective == pytest.approx(LEAST_EFFORT / 4, rel=2e-3)
        assert constraints["warm"]["multiplier"] == pytest.approx(LEAST_EFFORT / 2 / unit, rel=3e-3)
        assert constraints["idle"]["multiplier"] == 0
        evaluations.append(result.summary["evaluations"])
    assert abs(evaluations[0] - evaluations[1]) <= 2


@pytest.mark.parametrize(
    ("tables", "unmet"),
    [
        ({"control": {"first": {"upper": 0.2}, "second": {"lower": 0, "budget": 0.1}}}, ["warm"]),
        ({"model": {"level": 6}}, ["warm", "idle"]),
    ],
)
def test_constraints_that_cannot_be_met_are_named_soon(tables, unmet):
    result = wolbfem.optimize(line(2, 4, **tables), model=TwoHeaters())
    assert not result.converged and result.summary["unmet_constraints"] == unmet
    assert result.summary["evaluations"] < 300


def test_seeded_starts_find_both_minima_and_a_convex_problem_has_one():
    control = {"push": {"varies": "time", "pieces": 1, "value": 0.8}}
    result = wolbfem.optimize(line(2, 2, control=control, optimizer={"starts": 3}), model=TwoWells())
    low, _, high = np.sort(np.roots([4, 0, -4, 0.3]))
    minima = result.tables["minima"]
    assert [row["objective"] for row in minima] == pytest.approx([(y**2 - 1) ** 2 + 0.3 * y + 1 for y in (low, high)])
    assert minima[0]["objective"] == pytest.approx(result.objective) and sum(row["starts"] for row in minima) == 3
    (only,) = wolbfem.optimize(line(optimizer={"starts": 3}), model=Tracking()).tables["minima"]
    assert only["starts"] == 3


def test_stopped_starts_are_resumed(tmp_path):
    scenario = line(2, 2, control={"push": {"varies": "time", "pieces": 1}}, optimizer={"starts": 3})
    stopped = wolbfem.optimize(scenario.replace({"optimizer.time_limit": 1e-6}), model=TwoWells(), output=tmp_path)
    resumed = wolbfem.optimize(scenario, model=TwoWells(), output=tmp_path, resume=True)
    assert not stopped.converged and resumed.converged
    assert resumed.objective == pytest.approx(wolbfem.optimize(scenario, model=TwoWells()).objective)


ON_RANKS = """
sys.path.insert(0, {folder!r})
from test_any_control import TwoHeaters, line

control = {{"first": {{"lower": "-x", "budget": 0.5}}, "second": {{"varies": "time", "pieces": 2}}}}
setting = line(6, 4, control=control, optimizer={{"starts": 2}})
results = [wolbfem.optimize(setting, model=TwoHeaters(), comm=comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)]
answer = [[each.converged, each.objective, each.summary["constraints"]["warm"]["multiplier"]] for each in results]
"""


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    alone, shared = script_result("import sys" + ON_RANKS.format(folder=str(Path(__file__).parent)), ranks=2)
    assert alone[0] and shared == pytest.approx(alone, rel=2e-3)
