"""Costs that hold a control's gradient: the optimum is right, and the work does not grow with the mesh."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import script_result

import wolbfem

LIMITS = {"lower": -0.1, "upper": 0.3, "budget": 0.05}


class Smoothed(wolbfem.PDE):
    """The state at the horizon is the control. So with no limits, the optimum is cos πx / (1 + π²/10)."""

    controls = ("u",)

    def form(self, y, v, c):
        return -c.u * v[0] * ufl.dx

    def running_cost(self, y, c):
        return c.u.dx(0) ** 2 / 10 * ufl.dx

    def final_cost(self, y, c):
        return (y[0] - ufl.cos(ufl.pi * c.x)) ** 2 * ufl.dx


class Stepped(Smoothed):
    def running_cost(self, y, c):
        return ufl.sqrt(c.u.dx(0) ** 2 + 0.1) / 20 * ufl.dx


class Constrained(Smoothed):
    controls = ("u", "even")

    def form(self, y, v, c):
        return -(c.u + c.even) * v[0] * ufl.dx

    def running_cost(self, y, c):
        return super().running_cost(y, c) + c.even**2 * ufl.dx

    def constraints(self, y, c):
        return {"high": (0.2 - y[0]) * ufl.dx}


class OnTheEdge(Smoothed):
    def form(self, y, v, c):
        return ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) / 10 * ufl.dx - c.u * v[0] * c.ds("bottom")

    def running_cost(self, y, c):
        return c.u.dx(0) ** 2 / 100 * c.ds("bottom")


def solved(model, cells, control, comm=MPI.COMM_WORLD, **tables):
    if isinstance(model, OnTheEdge):
        domain = {"shape": "rectangle", "size": [1, 0.1], "mesh_size": 1 / cells}
    else:
        mesh = dolfinx.mesh.create_unit_interval(comm, cells)
        own = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
        zones = 1 + (dolfinx.mesh.compute_midpoints(mesh, 1, own)[:, 0] > 0.75).astype(np.int32)
        domain = {"mesh": mesh, "cell_tags": dolfinx.mesh.meshtags(mesh, 1, own, zones)}
    controls = {"u": control} | ({"even": {"varies": "time"}} if "even" in model.controls else {})
    scenario = wolbfem.Scenario(domain=domain, time={"horizon": 1, "step": 0.5}, control=controls, **tables)
    result = wolbfem.optimize(scenario, model=model, comm=comm)
    assert result.converged
    return result


def work(result):
    return result.summary["evaluations"] + result.summary["hessian_actions"]


@pytest.mark.parametrize("start", [0, "0.01 * sin(700 * x) + (x < 0.3)"])
def test_the_optimum_is_exact_from_a_smooth_and_a_rough_start(start):
    result = solved(Smoothed(), 512, {"value": start})
    control = result.function("u", 0.25)
    x = control.function_space.tabulate_dof_coordinates()[:, 0]
    assert control.x.array == pytest.approx(np.cos(np.pi * x) / (1 + np.pi**2 / 10), abs=1e-3)
    assert work(result) < 50


@pytest.mark.parametrize(
    ("model", "control"),
    [
        (Smoothed, LIMITS),
        (Smoothed, LIMITS | {"on": "1"}),
        (Stepped, LIMITS),
        (Constrained, LIMITS),
        (OnTheEdge, LIMITS),
    ],
)
def test_the_optimum_is_taos_and_the_work_does_not_grow(model, control):
    coarse, fine = solved(model(), 40, control), solved(model(), 160, control)
    by_tao = solved(model(), 40, control, solver={"petsc_options": {"tao_type": "blmvm"}})
    assert coarse.objective == pytest.approx(by_tao.objective, rel=1e-4)
    assert fine.objective == pytest.approx(coarse.objective, rel=0.02)
    assert work(fine) < 1.5 * work(coarse)


def on_one_rank_and_on_all():
    cases = [(Stepped(), 32, LIMITS | {"on": "2"}), (OnTheEdge(), 16, LIMITS)]
    results = ([solved(*case, comm) for case in cases] for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    return np.array([[(result.objective, work(result)) for result in some] for some in results]).tolist()


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    alone, shared = script_result(f"import runpy; answer = runpy.run_path({__file__!r})['on_one_rank_and_on_all']()", 2)
    for (objective, count), (on_two, count_on_two) in zip(alone, shared, strict=True):
        assert on_two == pytest.approx(objective, rel=1e-4) and count_on_two == pytest.approx(count, rel=0.3)
