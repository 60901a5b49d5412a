"""Reference values come from a cosine-spectral solver that shares no code with wolbfem."""

import numpy as np
import pytest
from helpers import HUMP, changed, order, scenario
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import wolbfem
from wolbfem import Problem

WAVY = "0.06*(1 + 0.5*cos(pi*x/10))"
TWO = {"model__kind": "two-compartment", "release__duration": 1}


@pytest.mark.parametrize(
    ("dimension", "changes", "reference"),
    [
        (1, {}, 7.19701),
        (2, {}, 398.031),
        (1, {"solver__diffusion": "implicit"}, 7.19701),
        (2, {"solver__petsc_options": {"ksp_type": "cg", "pc_type": "icc"}}, 398.031),
        (1, {"release__duration": 1}, 7.31045),
        (1, {"release__density": "0.03*exp(-x^2/144)", "release__times": [0, 4, 8]}, 6.51862),
        (1, {"model__capacity": WAVY}, 9.0105),
        (1, {"model__capacity": WAVY, "release__duration": 1}, 9.0169),
        (1, {**TWO, "model__fecundity": 10}, 0.051353),
        (1, {**TWO, "model__fecundity": 1000}, 0.052626),
        (1, {**TWO, "model__capacity": WAVY}, 0.076547),
        (1, {**TWO, "release__duration": 0}, 0.075801),
    ],
)
def test_defaults_meet_the_references(dimension, changes, reference):
    result = wolbfem.simulate(scenario(dimension, **{"release__density": HUMP, **changes}))
    assert result.objective == pytest.approx(reference, rel=2e-3)


def manufactured_error(mesh_size, step):
    def f(p):
        return p * (1 - p) * (p - 0.3)

    def exact(t, x):
        return 0.2 + 0.5 * np.sin(t) * (1 + 0.3 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))

    def source(t, x):
        wave = 0.3 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])
        return 0.5 * np.cos(t) * (1 + wave) + 0.05 * np.pi**2 * np.sin(t) * wave - f(exact(t, x))

    keys = {"domain__mesh_size": mesh_size, "time__step": step, "time__horizon": 0.8}
    setting = scenario(2, 1, model__diffusion=0.05, model__initial_infected=0.2, **keys)
    result = wolbfem.simulate(setting, source, model=wolbfem.ScalarModel(f, lambda p: 1))
    return np.abs(result.infected[-1] - exact(0.8, result.points.T)).max()


def test_second_order_in_space():
    sizes = [1 / 4, 1 / 8, 1 / 16]
    assert order(sizes, [manufactured_error(size, 0.01) for size in sizes]) == pytest.approx(2, abs=0.1)


def test_second_order_in_time():
    steps = [0.4, 0.2, 0.1]
    assert order(steps, [manufactured_error(1 / 128, step) for step in steps]) == pytest.approx(2, abs=0.1)


def test_front_speed():
    setting = scenario(1, 90, model__initial_infected="x < 20", release__density=0, time__horizon=300, time__frames=3)
    result = wolbfem.simulate(changed(setting, time__step=0.25))
    _, middle, end = result.tables["spread"]
    assert 90 * (end["mean_infected"] - middle["mean_infected"]) / 150 == pytest.approx(0.136845, rel=1.5e-3)


@pytest.mark.parametrize("method", ["chebyshev", "implicit"])
@pytest.mark.parametrize(("dimension", "mesh_size"), [(1, 0.02), (2, 0.5)])
def test_an_on_off_patch_does_not_ring(method, dimension, mesh_size):
    keys = {"domain__mesh_size": mesh_size, "time__step": 1, "time__frames": 41, "solver__diffusion": method}
    result = wolbfem.simulate(scenario(dimension, release__density="0.5*(x < 10)", **keys))
    assert result.infected.min() > -1e-3 and result.infected.max() < 1 + 1e-3
    on_the_wall = np.flatnonzero(result.points[:, 1] == 0)
    profiles = result.infected[:, on_the_wall[np.argsort(result.points[on_the_wall, 0])]]
    assert (profiles - np.minimum.accumulate(profiles, axis=1)).max() < 1e-3


@pytest.mark.parametrize("duration", [0, 1])
@pytest.mark.parametrize("fecundity", [1, 30, 10_000])
def test_two_compartments_at_any_fecundity_against_a_stiff_integrator(fecundity, duration):
    def rates(t, n, source):
        births = fecundity * (1 - n.sum() / 0.06)
        return [n[0] * (0.9 * births - 0.36) + source, n[1] * ((1 - 0.9 * n[0] / n.sum()) * births - 0.27)]

    n = np.array([0.0 if duration else 0.05, 0.06 * (1 - 0.27 / fecundity)])
    for span, source in [((0, 1), 0.05 * duration), ((1, 10), 0)]:
        n = solve_ivp(rates, span, n, "Radau", args=(source,), rtol=1e-9, atol=1e-13).y[:, -1]
    keys = {**TWO, "model__fecundity": fecundity, "release__duration": duration, "time__horizon": 10}
    result = wolbfem.simulate(scenario(release__density=0.05, **keys))
    assert result.summary["mean_infected"] == pytest.approx(n[0] / n.sum(), rel=3e-3)
    assert result.summary["steps"] < 60
    assert ("does not tend to the reduced model" in " ".join(result.summary["notes"])) == (not duration)


@pytest.mark.parametrize("fecundity", [1, 10_000])
def test_two_compartments_stay_non_negative_around_a_sharp_patch(fecundity):
    keys = {**TWO, "model__fecundity": fecundity, "release__duration": 0, "time__frames": 100}
    states = wolbfem.simulate(scenario(release__density="0.3*(x < 10)", **keys))._maps.states
    assert min(states["n_in"].min(), states["n_un"].min()) > -1e-3 * 0.06


def test_two_compartments_tend_to_the_reduced_model_with_an_uneven_capacity():
    keys = {"model__capacity": WAVY, "model__diffusion": "1 + x/30", "domain__mesh_size": 0.25, "time__step": 0.02}
    reduced = scenario(release__density=HUMP, release__duration=1, **keys)
    limit, fecundities = wolbfem.simulate(reduced).infected[-1], [10, 100, 1000]
    errors = [
        np.abs(wolbfem.simulate(changed(reduced, **TWO, model__fecundity=f)).infected[-1] - limit).max()
        for f in fecundities
    ]
    assert order(fecundities, errors) == pytest.approx(-1, abs=0.1)


def test_a_coarse_mesh_draws_a_warning():
    notes = [wolbfem.simulate(scenario(release__density=HUMP, domain__mesh_size=h)).summary["notes"] for h in (1, 3)]
    assert not notes[0] and "too coarse for the front" in notes[1][0]


def test_defaults_are_refined_for_a_sensitive_plan():
    sensitive = scenario(1, 24, release__density="0.055*exp(-((x - 12)/5.8)^4)", time__horizon=60)
    converged = wolbfem.simulate(changed(sensitive, domain__mesh_size=0.02, time__step=0.02)).objective
    assert abs(Problem(sensitive).value(Problem(sensitive)._fields.given_plan()) / converged - 1) > 0.01
    assert wolbfem.simulate(sensitive).objective == pytest.approx(converged, rel=3e-3)


@pytest.fixture(scope="module")
def two_dates():
    return Problem(scenario(release__times=[0, 5], release__max_density=0.1))


@given(st.integers(0, 10**6), st.floats(0.001, 0.05))
def test_more_release_is_never_worse(two_dates, seed, height):
    random = np.random.default_rng(seed)
    plan, more = height * random.uniform(size=(2, 2, len(two_dates.mass))) ** random.uniform(0.1, 9, (2, 2, 1))
    assert two_dates.value(plan + more) <= two_dates.value(plan)


@settings(max_examples=8)
@given(*[st.floats(-4, 4).map(lambda power: 10**power)] * 3)
def test_rescaling_units_changes_nothing(length, time, number):
    def objective(length, time, number):
        density = number / length
        keys = {"model__diffusion": length**2 / time, "model__death_rate": 0.27 / time, "time__horizon": 40 * time}
        hump = f"{0.06 * density!r}*exp(-(x/{12 * length!r})^2)"
        setting = scenario(1, 30 * length, model__capacity=0.06 * density, release__density=hump, **keys)
        return wolbfem.simulate(setting).objective / length

    assert objective(length, time, number) == pytest.approx(objective(1, 1, 1), rel=1e-7)
