"""Which scheme and kernel a problem gets, and that a form has the coarse levels of the search."""

import numpy as np
import pytest
import ufl
from helpers import changed, on_file, scenario
from own_forms import Windy

import wolbfem
from wolbfem.commands.inputs import open_inputs
from wolbfem.core.mesh.nodes import Aggregates
from wolbfem.problem.strips import in_strips
from wolbfem.support.parallel import SELF

SMALL = scenario(side=12, domain__mesh_size=1, time__horizon=4, time__step=0.5)
PLAIN = wolbfem.Scenario(domain={"shape": "interval", "size": 1, "mesh_size": 0.05}, time={"horizon": 1, "step": 0.05})


def held_at(value):
    class Held(wolbfem.Reduced):
        def dirichlet(self, c):
            return {"left": {self.states[0]: value(c)}}

    return Held()


class Robin(wolbfem.Reduced):
    parameters = {"loss": 0.1, "outside": 0.5}

    def form(self, y, v, c):
        return super().form(y, v, c) + c.loss * (y[0] - c.outside) * v[0] * ufl.ds


class Pair(wolbfem.PDE):
    """Two states that exchange, of which only the first may have a slope."""

    states, parameters = ("a", "b"), {"exchange": 1.0, "slope": 1.0, "cubic": 1.0}

    def initial_state(self, c):
        return [1 + c.slope * ufl.cos(ufl.pi * c.x)] * 2

    def form(self, y, v, c):
        exchange = c.exchange * (y[0] - y[1]) * (v[0] - v[1])
        return (y[0].dx(0) * v[0].dx(0) + exchange + c.cubic * y[0] ** 3 * v[0]) * ufl.dx

    def final_cost(self, y, c):
        return y[1] ** 2 * ufl.dx


class Heat(wolbfem.PDE):
    def form(self, y, v, c):
        return (y[0].dx(0) * v[0].dx(0) - c.x * v[0]) * ufl.dx


@pytest.mark.parametrize(
    ("given", "model", "scheme", "words"),
    [
        (SMALL, held_at(lambda c: 0), "split", "constant linear operator"),
        (SMALL, held_at(lambda c: 0.5), "weak", "do not vanish"),
        (SMALL, held_at(lambda c: c.t / 9), "weak", "Dirichlet values change"),
        (SMALL, Robin(), "split", ""),
        (changed(SMALL, model__loss=1e3), Robin(), "weak", "do not vanish"),
        (changed(SMALL, model__loss=1e3, model__outside=0), Robin(), "split", ""),
        (changed(SMALL, model__wind=100), Windy(), "weak", "convection is too strong"),
        (PLAIN, Heat(), "weak", "linear"),
    ],
)
def test_the_scheme_and_its_reason(given, model, scheme, words):
    numerics = open_inputs(given, model, SELF).hierarchy.numerics
    assert numerics.scheme == scheme and words in numerics.scheme_reason


@pytest.mark.parametrize(
    ("changes", "scheme", "is_stiff"),
    [
        ({}, "split", False),
        ({"model__exchange": 500, "model__slope": 0}, "split", True),
        ({"model__exchange": 500}, "weak", True),
    ],
)
def test_a_plain_pde_is_tried_for_stiffness(changes, scheme, is_stiff):
    hierarchy = open_inputs(changed(PLAIN, model__cubic=0.1, **changes), Pair(), SELF).hierarchy
    assert (hierarchy.numerics.scheme, hierarchy.problem.system.stiff) == (scheme, is_stiff)


def test_a_split_scheme_that_is_asked_for_is_refused_or_noted():
    forced = changed(SMALL, solver__scheme="split", release__density=0.01)
    with pytest.raises(wolbfem.InputError, match=r"solver\.scheme.*Dirichlet values change"):
        wolbfem.simulate(forced, model=held_at(lambda c: c.t / 9))
    summary = wolbfem.simulate(forced, model=held_at(lambda c: 0.5)).summary
    assert "asks for it" in summary["scheme_reason"] and "loses its order" in " ".join(summary["notes"])


@pytest.mark.parametrize("scheme", ["split", "weak"])
def test_a_plain_pde_is_told_its_peclet_number(scheme):
    class Carried(Heat):
        parameters = {"wind": 0.0}

        def form(self, y, v, c):
            return (y[0].dx(0) * v[0].dx(0) / 100 + (c.wind * y[0].dx(0) - 1) * v[0]) * ufl.dx

    def notes(wind):
        given = changed(PLAIN, model__wind=wind, solver__scheme=scheme)
        return " ".join(wolbfem.simulate(given, model=Carried()).summary["notes"])

    assert "Péclet" not in notes(0.3) and "Péclet number reaches 2," in notes(0.8)


def test_an_uncertain_wind_on_aggregates_and_strips_is_near_that_on_the_mesh(tmp_path):
    wolbfem.mesh(scenario(2, 24, domain__mesh_size=0.5), output=tmp_path)
    given = on_file(tmp_path / "mesh.xdmf", release__budget=5, uncertainty={"wind": [0.1, 0.3]})
    hierarchy = open_inputs(given, Windy(), SELF).hierarchy
    values, (coarse, _) = [], hierarchy.search_fields()
    assert isinstance(coarse.nodes, Aggregates)
    for fields in (hierarchy.fields(), coarse):
        plan = 0.08 * np.exp(-(fields.nodes.x[:1] ** 2) / 60)
        discretization = hierarchy.discretize(fields, plan[0], draws=hierarchy.optimizer_draws(8))
        values.append(discretization.objective().quantities(plan))
    assert np.ptp(values[0]) > 0.3 * values[0].max()
    assert values[1] == pytest.approx(values[0], abs=0.03 * values[0].max())
    strip, _ = in_strips(discretization, hierarchy.numerics, SELF)
    assert strip.objective().quantities(plan) == pytest.approx(values[1], rel=1e-10)
