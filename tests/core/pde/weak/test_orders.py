"""Against solutions that are known exactly."""

import numpy as np
import pytest
import ufl
from helpers import changed, order, scenario
from own_forms import Crowded, Windy

import wolbfem
from wolbfem import Problem

WEAK = {"solver__scheme": "weak"}


def error(degree, cells, steps, pulse):
    keys = {"domain__mesh_size": 1 / cells, "time__horizon": 1, "time__step": 1 / steps, "model__pulse": pulse}
    return Problem(scenario(2, 1, solver__degree=degree, **keys), model=Crowded()).value(0.0) ** 0.5


@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_in_space_is_one_more_than_the_degree(degree):
    cells = np.array([4, 8, 16])
    errors = [error(degree, count, steps=4, pulse=0.0) for count in cells]  # linear in time, which steps take exactly
    assert order(1 / cells, errors) > degree + 0.9


def test_the_order_in_time_is_two():
    steps = np.array([20, 40, 80])
    assert order(1 / steps, [error(2, 8, count, pulse=9.0) for count in steps]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("scheme", ["split", "weak"])
def test_wind_carries_a_release_as_a_spectral_solver_has_it(scheme):
    windy = scenario(model__wind=0.1, release__density="0.06*exp(-x^2/144)", release__duration=1)
    summary = wolbfem.simulate(changed(windy, solver__scheme=scheme), model=Windy()).summary
    assert summary["scheme"] == scheme and summary["objective"] == pytest.approx(5.33546, rel=2e-3)


@pytest.mark.parametrize("fecundity", [10, 1000])
def test_an_instant_release_into_two_compartments_is_followed_through_its_fast_phase(fecundity):
    keys = {"model__kind": "two-compartment", "model__fecundity": fecundity, "release__density": "0.06*exp(-x^2/144)"}
    result = wolbfem.simulate(scenario(**keys, **WEAK, domain__mesh_size=0.25, time__step=1))
    along = np.argsort(result.points[:, 0])
    shortfall = np.trapezoid((1 - result.infected[-1, along]) ** 2 / 2, result.points[along, 0])
    assert shortfall == pytest.approx({10: 10.340, 1000: 10.631}[fecundity], rel=2e-3)


class Inert(wolbfem.Model):
    def initial(self, share, c):
        return [share]

    def reaction(self, y, c):
        return [0]

    def release(self, y, c):
        return [1]

    def cost(self, y, c):
        return y[0]


@pytest.mark.parametrize("degree", [1, 2])
def test_a_block_spreads_without_ringing_and_is_conserved(degree):
    keys = {"domain__mesh_size": 0.1, "time__horizon": 6, "time__step": 2, "time__frames": 4, "solver__degree": degree}
    result = wolbfem.simulate(scenario(release__density=lambda x: 1.0 * (x[0] < 9.95), **keys, **WEAK), model=Inert())
    assert np.diff(result.infected[:, np.argsort(result.points[:, 0])]).max() < 1e-3
    assert result.objective == pytest.approx(result.summary["budget_used"], rel=1e-11)


def test_regions_and_boundaries_of_a_file_are_found_by_name_and_number(tmp_path):
    class Fed(Inert):
        def form(self, y, v, c):
            fed = 2 * v[0] * c.dx("Park") + 3 * v[0] * c.ds("gate") + 5 * v[0] * ufl.ds(7) + 7 * v[0] * ufl.dx(4)
            return super().form(y, v, c) - fed

    (tmp_path / "two.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;\n'
        'Physical Surface("park", 3) = {1}; Physical Surface("town", 4) = {2};\n'
        'Physical Curve("gate", 7) = Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1};\n'
    )
    domain, time = {"file": tmp_path / "two.geo", "mesh_size": 0.4}, {"horizon": 1, "step": 0.5}
    for degree in (1, 2):
        problem = Problem(wolbfem.Scenario(domain=domain, time=time, solver={"degree": degree}), model=Fed())
        assert problem.value(0.5) == pytest.approx(2 * 1 + (3 + 5) * 1 + 7 * 2 + 0.5 * 3, rel=1e-11)
