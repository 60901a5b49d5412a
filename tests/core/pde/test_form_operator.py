"""The split scheme on assembled operators, against manufactured solutions, matrix exponentials and differences."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import ufl
from helpers import order, script_result

from wolbfem.core.control.reduced_functional import ReducedFunctional
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_shape
from wolbfem.core.mesh.operator import Edges
from wolbfem.core.pde.assembly.form_cache import FormCache
from wolbfem.core.pde.batch import Batch
from wolbfem.core.pde.equation import Equation, Run
from wolbfem.core.pde.functional import Functional
from wolbfem.core.pde.geometry import mesh_values
from wolbfem.core.pde.pde import PDE
from wolbfem.core.pde.schedule import Anchor, TimeSteps, Timing, build_schedule
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.stepper import CONDUCTANCE, DIFFUSION_FACTOR, OPERATOR_WEIGHT, Task
from wolbfem.core.pde.symbols import placeholder_mesh
from wolbfem.core.pde.system import System, diffusion_term
from wolbfem.support.errors import InputError, SolverError
from wolbfem.support.parallel import SELF, total


class Manufactured(PDE):
    """A swirl, anisotropy and Robin sides with data, and a Dirichlet side, in 3D. J is the squared error."""

    def steady(self, c):
        return 0.5 + c.x**3 * (1 + c.y) / 4

    def exact(self, c):
        bump = np.prod([ufl.sin(ufl.pi * x) ** 2 for x in (c.x, c.y, c.z)])
        return self.steady(c) + ufl.cos(2 * c.t) * c.x * bump

    def initial_state(self, c):
        return [self.exact(c)]

    def dirichlet(self, c):
        return {"left": {"y": 0.5}}

    def form(self, y, v, c):
        wind = ufl.as_vector([0.7 - c.y, c.x - 0.5, 0.2])
        tensor = ufl.as_matrix((np.eye(3) / 10 + 0.03).tolist())
        p, exact, steady = y[0], self.exact(c), self.steady(c)
        source = ufl.diff(exact, c.t) - ufl.div(tensor * ufl.grad(exact)) + ufl.dot(wind, ufl.grad(exact)) + exact**3
        inside = ufl.dot(tensor * ufl.grad(p), ufl.grad(v[0])) + (ufl.dot(wind, ufl.grad(p)) + p**3 - source) * v[0]
        return inside * ufl.dx + (p - steady - ufl.dot(tensor * ufl.grad(steady), c.normal)) * v[0] * ufl.ds

    def final_cost(self, y, c):
        return (y[0] - self.exact(c)) ** 2 * ufl.dx


class Blown(PDE):
    """Diffusion by the run's own weighted operator, beside a wind, an inflow and a Dirichlet side."""

    parameters = {"wind": 0.5, "D": 0.05, "w": 1.0}

    def initial_state(self, c):
        return [c.x * (1 - c.y)]

    def dirichlet(self, c):
        return {"left": {"y": 0.3}}

    def form(self, y, v, c):
        inside = diffusion_term(y[0], v[0], c.D * c.permeability, c.w) + (c.wind * y[0].dx(0) + y[0] ** 2) * v[0]
        return inside * ufl.dx - (1 + c.wind) / 10 * v[0] * c.ds("top")

    def final_cost(self, y, c):
        return y[0] ** 3 * ufl.dx


class BlownSystem(System):
    diffusion_parameter, weight_parameter = "D", "w"

    def _read_expressions(self, y, c):
        super()._read_expressions(y, c)
        self._expressions["impulse"] = [1 - y[0]]


def unit_cube(dimension, cells, comm=SELF):
    shape = "rectangle" if dimension == 2 else "box"
    return Domain.distribute(comm, mesh_shape(shape, (1.0,) * dimension, 1 / cells) if comm.rank == 0 else None)


def run_on(domain, system, diffusion=0.05, **values):
    cells, values = np.full(len(domain.cell_ids), diffusion), {**system.pde.parameters, **values}
    return Run(mesh_values(system, domain) | values, domain.laplacian(cells), cells, 1.0, None, None)


def scheme_on(domain, step):
    return SplitScheme(domain.comm, step, "auto", {}, 1e9, FormCache(domain, (), 1))


def schedule_of(step, dates=(), anchor=None):
    return build_schedule(Timing(dates, 0.0, 1.0), TimeSteps(step, 4), anchor)


@pytest.fixture(scope="module")
def square():
    return unit_cube(2, 8)


@pytest.fixture(scope="module")
def blown():
    return BlownSystem(Blown(), placeholder_mesh(2), uniform=("wind", "D"))


def test_the_error_falls_as_mesh_and_step_shrink_together():
    """The source does not meet the Robin condition, so theory gives Strang splitting the order 7/4 in this norm."""
    system, counts = System(Manufactured(), placeholder_mesh(3)), np.array([8, 16])
    assert system.obstacle_to_splitting is None

    def error(cells):
        domain = unit_cube(3, cells)
        equation, runs = Equation(system, domain.mass), [run_on(domain, system)]
        functional = ReducedFunctional(scheme_on(domain, 1 / cells), equation, runs, schedule_of(1 / cells))
        return functional.value(np.zeros((0, domain.size))) ** 0.5

    assert order(1 / counts, [error(cells) for cells in counts]) > 1.7


@pytest.mark.parametrize("wind", [0.05, 0.2, 1, 6])
def test_a_step_is_the_matrix_exponential_however_strong_the_wind(blown, wind):
    domain, step = unit_cube(2, 16), 0.2
    (diffusion,) = scheme_on(domain, step)._diffusions(blown, run_on(domain, blown, wind=wind)).values()
    with_source = np.zeros((domain.size + 1,) * 2)
    with_source[:-1] = np.column_stack([-diffusion.laplacian.stiffness.toarray(), domain.mass * diffusion.form.source])
    with_source[:-1] /= domain.mass[:, None]
    y = np.random.default_rng(0).uniform(size=(domain.size, 1))
    expected = scipy.linalg.expm(step * with_source) @ np.append(y, 1)
    diffusion.propagator(step, step, is_rough=True)(y)
    assert y[:, 0] == pytest.approx(expected[:-1], abs=5e-4)


def test_a_side_that_makes_the_state_grow_divides_the_step():
    class Gaining(PDE):
        def form(self, y, v, c):
            return diffusion_term(y[0], v[0], 0.05) * ufl.dx - y[0] * v[0] * ufl.ds

    domain, system = unit_cube(2, 16), System(Gaining(), placeholder_mesh(2))
    (diffusion,) = scheme_on(domain, 0.2)._diffusions(system, run_on(domain, system)).values()
    y = np.ones((domain.size, 1))
    expected = scipy.linalg.expm(-0.2 * diffusion.laplacian.stiffness.toarray() / domain.mass[:, None]) @ y
    diffusion.propagator(0.2, 0.2, is_rough=False)(y)
    assert y == pytest.approx(expected, rel=5e-3)  # of a growth by 500


def test_convection_with_no_diffusion_is_refused(square, blown):
    with pytest.raises(SolverError, match="convection is too strong"):
        Batch(
            scheme_on(square, 0.2), Equation(blown, square.mass), [run_on(square, blown, 1e-9)], Task(schedule_of(0.2))
        )


@pytest.mark.parametrize("wind", [0.1, 1])
def test_the_derivative_by_the_dates_with_a_source(square, blown, wind):
    scheme, runs, dates = scheme_on(square, 0.2), [run_on(square, blown, wind=wind)], np.array([0.3, 0.62])
    plan, move = np.tile(square.x[1], (2, 1)), np.array([1e-5, -2e-5])

    def functional(at):
        schedule = schedule_of(0.2, tuple(at), Anchor(tuple(dates), 0.0))
        return ReducedFunctional(scheme, Equation(blown, square.mass), runs, schedule)

    difference = (functional(dates + move).value(plan) - functional(dates - move).value(plan)) / 2
    assert functional(dates).date_gradient(plan) @ move == pytest.approx(difference, rel=1e-4)


def with_factors(run, by):
    """Give the run with its operator's fields multiplied by the exponentials of these."""
    node, neighbour, conductance = run.laplacian.edges()
    on_edges = np.exp((by[CONDUCTANCE][node] + run.laplacian.halo.extend(by[CONDUCTANCE])[neighbour]) / 2)
    return replace(
        run,
        laplacian=run.laplacian.with_edges(Edges(node, neighbour, conductance * on_edges)),
        operator_weight=run.operator_weight + by[OPERATOR_WEIGHT],
        diffusion_factor=run.diffusion_factor + by[DIFFUSION_FACTOR],
    )


def derivatives_and_differences(comm, pde):
    domain, system = unit_cube(2, 8, comm), BlownSystem(pde, placeholder_mesh(2), uniform=("wind", "D"))
    run = replace(run_on(domain, system, wind=1), operator_weight=1 + domain.x[0] / 3, diffusion_factor=1.3)
    scheme, equation, plan = scheme_on(domain, 0.2), Equation(system, domain.mass), domain.x[1:2]
    changes = {CONDUCTANCE: np.cos(9 * domain.x[0]), OPERATOR_WEIGHT: np.sin(7 * domain.x[1]), DIFFUSION_FACTOR: 1.0}
    task = Task(schedule_of(0.2, (0.3,)), by=tuple(changes))
    gradient = Batch(scheme, equation, [run], task).gradient(plan, Functional()).parameters

    def value(name, size):
        moved = with_factors(run, {other: size * (other == name) * change for other, change in changes.items()})
        return Batch(scheme, equation, [moved], task).simulate(plan)[0][0, 0]

    derivatives = [total(comm, gradient[name] * change) for name, change in changes.items()]
    return derivatives, [(value(name, 1e-6) - value(name, -1e-6)) / 2e-6 for name in changes]


class Still(Blown):
    def dirichlet(self, c):
        return {}

    def form(self, y, v, c):
        return (diffusion_term(y[0], v[0], c.D * c.permeability, c.w) + y[0] ** 2 * v[0]) * ufl.dx


@pytest.mark.parametrize("pde", [Still(), Blown()])
def test_derivatives_by_the_conductances_the_weight_and_the_factor(pde):
    derivatives, differences = derivatives_and_differences(SELF, pde)
    assert derivatives == pytest.approx(differences, rel=1e-5)


def test_a_derivative_by_the_wind_is_refused(square, blown):
    with pytest.raises(InputError, match="derivatives by wind"):
        task = Task(schedule_of(0.2), by=("wind",))
        Batch(scheme_on(square, 0.2), Equation(blown, square.mass), [run_on(square, blown)], task)


def side_by_side_and_alone(comm, pde, single_precision=False):
    domain, system = unit_cube(2, 8, comm), BlownSystem(pde, placeholder_mesh(2), uniform=("wind", "D"))
    runs = [run_on(domain, system, 0.05 + n / 50, wind=n / 100) for n in range(7)]
    runs[3] = replace(runs[3], operator_weight=1 + domain.x[0] / 3, diffusion_factor=1.5)
    arguments, task = (scheme_on(domain, 0.2), Equation(system, domain.mass)), Task(schedule_of(0.2, (0.3,)))
    line = Batch(*arguments, runs, task, single_precision)
    assert len(line.evolutions) == 1
    gradients = [
        each.gradient(domain.x[1:2], Functional()) for each in (line, *(Batch(*arguments, [run], task) for run in runs))
    ]
    numbers = [
        [[value[0], domain.integral(maps**2)] for value, maps in zip(g.quantities, g.maps, strict=True)]
        for g in gradients
    ]
    return np.ravel(numbers[0]).tolist(), np.ravel(numbers[1:]).tolist()


@pytest.mark.parametrize(("pde", "single_precision"), [(Still(), False), (Blown(), False), (Blown(), True)])
def test_runs_whose_operators_differ_go_side_by_side(pde, single_precision):
    together, alone = side_by_side_and_alone(SELF, pde, single_precision)
    assert together == pytest.approx(alone, rel=1e-4 if single_precision else 1e-10)


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    code = """
import sys; sys.path.append(str(ROOT / "tests/core/pde"))
from test_form_operator import *
answer = [derivatives_and_differences(MPI.COMM_WORLD, Blown())[0], side_by_side_and_alone(MPI.COMM_WORLD, Blown())[0]]
"""
    derivatives, together = script_result(code, 2)
    assert derivatives == pytest.approx(derivatives_and_differences(SELF, Blown())[0], rel=1e-9)
    assert together == pytest.approx(side_by_side_and_alone(SELF, Blown())[0], rel=1e-9)
