import numpy as np
import pytest
from helpers import changed, scenario
from scipy import stats

import wolbfem
from wolbfem.core.inference.prior import Unknown
from wolbfem.planning.monte_carlo import Sample
from wolbfem.planning.outlook import statistics
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.wolbachia.model import OneFieldModel

Z95 = stats.norm.ppf(0.95)
SMALL = scenario(domain__mesh_size=1, time__step=1, release__density="0.1*exp(-x^2/100)")


class Decay(OneFieldModel):
    """An even release u leaves the share u·exp(−rate·t)."""

    parameters = {"rate": 0.1}

    def reaction(self, y, c):
        return [-c.rate * y[0]]

    def release(self, y, c):
        return [1]


def test_the_outlook_of_a_model_with_a_formula_though_some_draws_are_a_hundred_times_faster():
    setting = scenario(1, 4, time__horizon=4, release__density=0.9, objective__target=0.6, uncertainty__rate=[0.005, 2])
    result = wolbfem.simulate(setting, model=Decay())
    outlook, rates = result.summary["outlook"], stats.lognorm(np.log(20) / Z95, scale=0.1)
    shares = 0.9 * np.exp(-4 * rates.ppf((np.arange(100_000) + 0.5) / 100_000))
    objectives = 4 * (1 - shares) ** 2 / 2
    expected = {"mean_objective": objectives.mean(), "worst_fifth_objective": objectives[80_000:].mean()}
    expected |= {"mean_infected": shares.mean(), "chance": np.mean(shares >= 0.6)}
    for key, value in expected.items():
        assert abs(outlook[key] - value) < 4 * outlook[f"{key}_error"] < 0.05 * value
    assert (outlook["draws"], outlook["source"]) == (256, "ranges")
    assert result.summary["mean_infected"] == pytest.approx(0.9 * np.exp(-0.4), rel=1e-4)
    assert result.summary["steps"] < 40
    for row in result.tables["spread"]:
        band = 0.9 * np.exp(-row["time"] * np.array([2, 0.1, 0.005]))
        assert [row["low"], row["median"], row["high"]] == pytest.approx(band, abs=0.04)
    assert outlook["chance_of_half"] == pytest.approx(np.mean(shares >= 0.5), abs=0.02)
    assert result._maps.coefficients["chance"] == pytest.approx(outlook["chance_of_half"])
    assert result.tables["sensitivity"] == [{"parameter": "rate", "share": 1}]
    assert outlook["baselines"]["uniform"]["mean_objective"] == pytest.approx(outlook["mean_objective"], rel=1e-4)
    assert outlook["baselines"]["no_release"]["mean_objective"] == pytest.approx(2)


def test_sampling_errors_bound_the_scatter_between_seeds():
    outlooks = []
    for seed in range(60):
        draws, parts = Uncertainty(tuple(Unknown(name, "linear", 0, 1) for name in "abc"), seed).fresh_draws(256)
        shares = stats.norm.cdf(draws.sum(axis=1))
        outlooks.append(
            statistics(Sample((1 - shares) ** 2, shares[:, None], np.zeros(1), shares[:, None]), parts, 0.7)
        )
    for key in ("mean_objective", "worst_fifth_objective", "mean_infected", "chance"):
        stated = np.sqrt(np.mean([getattr(outlook, f"{key}_error") ** 2 for outlook in outlooks]))
        assert 0.9 < stated / np.std([getattr(outlook, key) for outlook in outlooks]) < 4


def test_draws_in_which_the_infection_cannot_spread_are_outcomes():
    summary = wolbfem.simulate(
        changed(SMALL, uncertainty={"death_ratio": [0.8, 12], "diffusion": [0.99, 1.01]})
    ).summary
    assert summary["outlook"]["infected_low"] < 1e-6 and summary["outlook"]["infected_high"] > 0.9
    (first, second) = summary["sensitivity"]
    assert first["parameter"] == "death_ratio" and first["share"] > 0.85 and second["share"] < 0.02


def test_patches_larger_than_the_domain_act_as_one_factor():
    def outlook(**patches):
        factor = {"factor": 1.5, **patches}
        return wolbfem.simulate(changed(SMALL, uncertainty={"capacity": factor})).summary["outlook"]

    even, patchy = outlook(), outlook(length=3000)
    assert abs(patchy["mean_objective"] - even["mean_objective"]) < 4 * patchy["mean_objective_error"]
    assert patchy["infected_low"] == pytest.approx(even["infected_low"], abs=0.05)


def test_setbacks_are_the_runs_that_they_name_and_tell_a_brittle_plan():
    setting = changed(SMALL, release__density=0.03)
    summary = wolbfem.simulate(setting).summary
    fewer, more = summary["fragility"][1], summary["capacity_fragility"][1]
    assert fewer["objective"] == pytest.approx(wolbfem.simulate(changed(setting, release__survival=0.8)).objective)
    crowded = changed(setting, model__capacity=1.2 * setting.model.capacity)
    assert more["objective"] == pytest.approx(wolbfem.simulate(crowded).objective)
    assert summary["fate"] == "takes over" and more["fate"] == "dies out" and summary["brittle"]
    assert not wolbfem.simulate(changed(setting, release__density=0.1)).summary["brittle"]
    assert not wolbfem.simulate(changed(setting, release__density=0.005)).summary["brittle"]
