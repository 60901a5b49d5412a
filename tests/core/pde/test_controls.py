"""The core on its own: PDEs with controls, costs, constraints and Dirichlet values, against Taylor rates."""

import numpy as np
import pytest
import ufl
from helpers import order

from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.core.control.risk import WorstPart
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_shape
from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.convexity import is_convex
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.geometry import control_masses, mesh_values
from wolbfem.core.pde.pde import PDE
from wolbfem.core.pde.schedule import TimeSteps, Timing, build_schedule
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.symbols import placeholder_mesh
from wolbfem.core.pde.system import System
from wolbfem.core.pde.weak.scheme import WeakScheme
from wolbfem.support.parallel import SELF

SIZES = np.array([0.02, 0.01, 0.005])


class Carried(PDE):
    """All that the split scheme can take: wind, anisotropy, a Robin and a Dirichlet side, and controls in rates."""

    states, controls, parameters = ("a", "b"), ("source", "rate"), {"wind": 0.3}

    def initial_state(self, c):
        return [c.x * c.rate**2, 0.5]

    def form(self, y, v, c):
        a, b = y
        flux = ufl.as_matrix([[0.2, 0.05], [0.05, 0.1]]) * ufl.grad(a)
        inside = ufl.dot(flux, ufl.grad(v[0])) + (c.wind * a.dx(0) + c.rate * a * b - c.source**2) * v[0]
        inside += 0.1 * ufl.dot(ufl.grad(b), ufl.grad(v[1])) + (b**3 - c.source * ufl.sin(a + c.t)) * v[1]
        return inside * ufl.dx + 0.4 * (b - 1) * v[1] * c.ds("top")

    def dirichlet(self, c):
        return {"left": {"a": 0.2 * c.y}}

    def running_cost(self, y, c):
        smooth = ufl.sqrt(1 + ufl.dot(ufl.grad(c.source), ufl.grad(c.source))) / 50
        return ((y[0] - c.t) ** 2 * c.rate + smooth) * ufl.dx + y[1] ** 2 * c.ds("right")

    def final_cost(self, y, c):
        return (y[0] * y[1] + c.rate**2) * ufl.dx

    def constraints(self, y, c):
        return {"inside": y[0] ** 2 * ufl.dx, "side": y[1] ** 3 * ufl.ds}


class Nonlinear(Carried):
    """What only the weak scheme can take: controls in a flux, in the diffusion and in a Dirichlet value."""

    def form(self, y, v, c):
        crowding = (c.rate**2 + y[1] ** 2) * ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) * ufl.dx
        return super().form(y, v, c) + crowding - c.source * y[1] * v[1] * c.ds("bottom")

    def dirichlet(self, c):
        return {"left": {"a": c.t * c.source**2}}


class Linear(PDE):
    controls = ("heat",)

    def form(self, y, v, c):
        return (ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) + y[0].dx(0) * v[0] - c.heat * v[0]) * ufl.dx

    def dirichlet(self, c):
        return {"left": {"y": 1}, "right": {"y": 0}}

    def final_cost(self, y, c):
        return y[0] ** 4 * ufl.dx


@pytest.fixture(scope="module")
def domain():
    return Domain.distribute(SELF, mesh_shape("rectangle", (1.0, 1.0), 0.25))


def functional(domain, pde, scheme, degree=1, runs=1, step=0.1, risks=(), memory=1e9):
    system = System(pde, placeholder_mesh(2), uniform=pde.parameters)
    cells = np.ones(len(domain.cell_ids))
    values, laplacian = mesh_values(system, domain) | dict(pde.parameters), domain.laplacian(cells)
    schedule = build_schedule(Timing((), 0.0, 0.4, pieces=(None, 2)[: len(pde.controls)]), TimeSteps(step, 1))
    forms = FormCache(domain, (), degree)
    scheme = WeakScheme(forms, {}, memory) if scheme == "weak" else SplitScheme(SELF, step, "auto", {}, memory, forms)
    all_runs = [Run(values | {"wind": 0.3 + 0.2 * (n > 3)}, laplacian, cells, 1.0, None, None) for n in range(runs)]
    return ReducedFunctional(scheme, Equation(system, domain.mass), all_runs, schedule, risks)


@pytest.mark.parametrize(
    ("pde", "scheme", "options"),
    [
        (Carried(), "split", {}),
        (Carried(), "split", {"runs": 5, "risks": [WorstPart(0.5, 1.0)] * 3, "memory": 40_000}),
        (Nonlinear(), "weak", {}),
        (Linear(), "weak", {"degree": 2}),
    ],
)
def test_taylor_rates_with_penalised_constraints(domain, pde, scheme, options):
    objective = functional(domain, pde, scheme, **options).penalized(lambda c: ((c**3).sum(), 3 * c**2, 6 * c))
    plan, direction = np.random.default_rng(0).uniform(0.2, 1, (2, objective.schedule.row_count, domain.size))
    value, gradient = objective.gradient(plan)
    rest = [objective.value(plan + size * direction) - value for size in SIZES]
    rest -= SIZES * domain.integral(gradient * direction)
    assert order(SIZES, np.abs(rest)) > 1.9
    assert (
        order(SIZES, np.abs(rest - SIZES**2 / 2 * domain.integral(objective.hessian(plan, direction) * direction)))
        > 2.9
    )


@pytest.mark.parametrize("pde", [Carried(), Linear()])
def test_both_schemes_converge_to_one_answer(domain, pde):
    split, weak = (functional(domain, pde, scheme, step=0.005) for scheme in ("split", "weak"))
    plan = np.tile(0.5 * domain.x[0], (split.schedule.row_count, 1))
    assert split.quantities(plan) == pytest.approx(weak.quantities(plan), rel=1e-3)
    assert split.adjoints(plan, [40]) == pytest.approx(weak.adjoints(plan, [40]), abs=5e-3)


def test_what_cannot_be_split_is_named():
    carried, nonlinear = (System(pde, placeholder_mesh(2)) for pde in (Carried(), Nonlinear()))
    assert carried.obstacle_to_splitting is None
    assert "control" in nonlinear.obstacle_to_splitting


def test_a_control_that_is_held_only_on_a_boundary_lives_there(domain):
    class Flux(Linear):
        def form(self, y, v, c):
            return ufl.dot(ufl.grad(y[0]), ufl.grad(v[0])) * ufl.dx - c.heat * v[0] * c.ds("top")

    masses = control_masses(System(Flux(), placeholder_mesh(2)), domain, "heat")
    assert masses.sum() == pytest.approx(1) and np.array_equal(masses > 0, domain.x[1] == 1)


class Quadratic(Linear):
    parameters = {"price": 0.1}

    def form(self, y, v, c):
        return super().form(y, v, c) - c.heat * v[0] * c.ds("top")

    def final_cost(self, y, c):
        return (y[0] ** 2 + c.price * c.heat**2 + 0.2 * y[0] * c.heat) * ufl.dx


def test_the_constant_hessian_of_a_quadratic_problem_is_the_change_of_its_gradient(domain):
    objective = functional(domain, Quadratic(), "weak")
    plan, direction = np.random.default_rng(0).uniform(0.2, 1, (2, objective.schedule.row_count, domain.size))
    change = objective.gradient(plan + direction)[1] - objective.gradient(plan)[1]
    assert objective.hessian(plan, direction) == pytest.approx(change, abs=1e-9)


@pytest.mark.parametrize(
    ("pde", "price", "expected"), [(Quadratic(), 0.1, True), (Quadratic(), 0.005, False), (Linear(), 0.1, False)]
)
def test_only_what_is_sure_to_be_convex_is_called_so(domain, pde, price, expected):
    cells = np.ones(len(domain.cell_ids))
    run = Run({"price": price}, domain.laplacian(cells), cells, 1.0, None, None)
    assert is_convex(System(pde, placeholder_mesh(2)), run) == expected
