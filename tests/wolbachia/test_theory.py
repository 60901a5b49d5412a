from decimal import Decimal, localcontext

import numpy as np
import pytest
from helpers import scenario
from hypothesis import given, settings
from hypothesis import strategies as st

import wolbfem
from wolbfem.wolbachia.equations import MODELS
from wolbfem.wolbachia.system import ModelSystem
from wolbfem.wolbachia.theory.bubbles import bubble, cheapest_bubble
from wolbfem.wolbachia.theory.kinetics import Kinetics

TABLE = {"capacity": 0.06, "death_rate": 0.27, "death_ratio": 4 / 3, "fecundity_cost": 0.1, "incompatibility": 0.9}
BUBBLES = {
    (0.65, 1): (9.39418, 0.650714),
    (0.8, 1): (8.41146, 1.085123),
    (0.95, 1): (10.47954, 3.858227),
    (0.95, 2): (15.46393, 55.6120),
    (0.99, 1): (13.73896, 11.48279),
    (0.99, 2): (17.74772, 187.324),
    (0.99, 3): (23.51099, 3770.42),
}
INCOMPATIBILITIES = st.floats(1e-3, 1) | st.floats(-16, -1).map(lambda power: 1 - 10**power)


def kinetics(**changes):
    return Kinetics.of(
        ModelSystem.of_builtin(MODELS["reduced"]), TABLE | {"capacity_curvature": 0.0, "transmission": 1.0} | changes
    )


def closed_form(p, s_f, s_h):
    """G/K, with enough digits to outlast its cancellation near s_h = 1."""
    with localcontext(prec=60):
        p, s_f, s_h = map(Decimal, (p, s_f, s_h))
        tail = p / (1 - p) + (1 - p).ln() if s_h == 1 else ((1 - s_h * p).ln() / s_h - (1 - p).ln()) / (1 - s_h)
        return float(p + (1 - s_f) * tail)


@pytest.fixture(scope="module")
def analysis():
    return wolbfem.analyze(scenario(release__budget=0.5, release__max_density=0.08)).summary


def test_thresholds_and_speed(analysis):
    found = [analysis[key] for key in ("theta", "theta_c", "threshold_density", "front_speed")]
    assert found == pytest.approx([13 / 36, 0.5711133, 0.02777446, 0.136845], rel=5e-6)
    assert all(analysis["hypotheses"].values())


def test_the_bubble_table(analysis):
    found = {
        (row["alpha"], row["dimension"]): (row["radius"], row["cost"]) for row in analysis["bubbles"] if row["cost"]
    }
    assert found.keys() == BUBBLES.keys()
    assert np.array(list(found.values())) == pytest.approx(np.array(list(BUBBLES.values())), rel=5e-6)


def test_the_cheapest_bubble(analysis):
    best = analysis["cheapest_bubble"]
    assert all(bubble(kinetics(), 1, 1, best["alpha"] + shift).cost > best["cost"] for shift in (-0.003, 0.003))
    assert best["fits_domain"] and not best["fits_budget"]
    assert cheapest_bubble(kinetics(), 1, 2, max_density=0.08) is None


def test_the_uniform_release_is_a_saddle_by_formula_and_by_hessian(analysis):
    curvatures = [mode["curvature"] for mode in analysis["modes"]]
    assert curvatures == pytest.approx([-155.98, -69.88, -22.64, -1.780, 7.996], abs=0.03)
    assert analysis["modes"][0]["paper"] == pytest.approx(205.0, abs=0.1)
    assert analysis["uniform_curvature"] == pytest.approx(-155.98, rel=1e-3)


def test_failing_hypotheses_are_named():
    result = wolbfem.analyze(scenario(model__incompatibility=0.55))
    assert result.summary["theta_c"] is None and result.summary["front_speed"] < 0
    assert "these fail" in str(result) and "∫f" in str(result)


@given(st.floats(1e-9, 0.9999), st.floats(0, 0.95), INCOMPATIBILITIES)
def test_g_inverse_inverts_g(p, s_f, s_h):
    model, density = kinetics(fecundity_cost=s_f, incompatibility=s_h), 0.06 * closed_form(p, s_f, s_h)
    assert model.G(p) == pytest.approx(density, rel=1e-9)
    assert model.G_inverse(density) == pytest.approx(p, rel=1e-9)


@settings(max_examples=12)
@given(st.floats(0.01, 0.99), st.floats(0, 0.9), INCOMPATIBILITIES)
def test_an_instant_release_inverts_g(p, s_f, s_h):
    keys = {"model__fecundity_cost": s_f, "model__incompatibility": s_h, "domain__mesh_size": 1, "time__step": 1}
    result = wolbfem.simulate(scenario(1, 1, release__density=0.06 * closed_form(p, s_f, s_h), time__horizon=1, **keys))
    assert result.infected[0] == pytest.approx(p, abs=2e-5)


def test_the_resistance_that_stops_a_front():
    assert kinetics().upper_equilibrium == 1.0
    assert kinetics().blocking_resistance(1.0) == pytest.approx(6.325, abs=5e-4)
