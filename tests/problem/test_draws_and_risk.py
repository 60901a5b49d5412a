from dataclasses import replace

import numpy as np
import pytest
from helpers import order, scenario
from scipy import stats

import wolbfem
from wolbfem.commands.inputs import open_inputs
from wolbfem.core.control.risk import Quantile, WorstPart, mean_of_worst
from wolbfem.core.inference.prior import OPTIMIZER_STREAM
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.time_steps import step_for_draw
from wolbfem.problem.uncertainty import Uncertainty, unknown_of
from wolbfem.scenario.scenario import tables_of
from wolbfem.scenario.uncertainty import Factor, Interval
from wolbfem.support.parallel import SELF

STATED = {
    "diffusion": Interval(30, 300),
    "survival": Interval(0.5, 0.95),
    "wind": Interval(-1, 3),
    "capacity": Factor(2),
}
UNCERTAINTY = Uncertainty(tuple(unknown_of(*each) for each in STATED.items()), seed=0)


def test_a_range_gives_the_five_and_ninety_five_percent_points():
    draws, _ = UNCERTAINTY.fresh_draws(4096)
    numbers = [UNCERTAINTY.numbers(draw) for draw in draws]
    quantiles = {name: np.quantile([row[name] for row in numbers], [0.05, 0.5, 0.95]) for name in STATED}
    assert quantiles["diffusion"] == pytest.approx([30, 9000**0.5, 300], rel=0.01)
    assert quantiles["survival"] == pytest.approx([0.5, 19**0.5 / (1 + 19**0.5), 0.95], abs=0.003)
    assert quantiles["wind"] == pytest.approx([-1, 1, 3], abs=0.01)
    assert quantiles["capacity"] == pytest.approx([0.5, 1, 2], rel=0.01)
    assert np.corrcoef(draws.T) == pytest.approx(np.eye(4), abs=0.02)


def test_draws_are_seeded_and_nested_and_the_fresh_ones_are_others():
    own = UNCERTAINTY.draws(128, OPTIMIZER_STREAM)
    assert np.array_equal(UNCERTAINTY.draws(16, OPTIMIZER_STREAM), own[:16])
    assert not np.isin(replace(UNCERTAINTY, seed=1).draws(128, OPTIMIZER_STREAM), own).any()
    fresh, parts = UNCERTAINTY.fresh_draws(260)
    assert len(fresh) == len(parts) == 260 and not np.isin(fresh, own).any()


def test_a_posteriors_repeated_draws_are_never_both_seen_and_fresh():
    random = np.random.default_rng(0)
    fitted = replace(UNCERTAINTY, posterior=random.normal(size=(400, 4))[random.integers(400, size=600)])
    fresh, parts = fitted.fresh_draws(256)
    assert len(fresh) == 256 and not np.isin(fresh, fitted.draws(512, OPTIMIZER_STREAM)).any()
    assert all(len(set(parts[fresh[:, 0] == value])) == 1 for value in fresh[:, 0])


def test_the_risk_measures_agree_with_the_normal_distribution():
    values, edge = stats.norm.ppf((np.arange(1000) + 0.5) / 1000), stats.norm.ppf(0.8)
    assert mean_of_worst(values, 0.2) == pytest.approx(stats.norm.pdf(edge) / 0.2, rel=1e-3)
    assert WorstPart(0.2, 1.0)(values)[0] == pytest.approx(stats.norm.pdf(edge) / 0.2, rel=1e-3)
    assert Quantile(0.8, 1.0)(values)[0] == pytest.approx(edge, abs=0.01)
    assert mean_of_worst(np.array([3.0, 9.0, 1.0]), 0.2) == 9


@pytest.mark.parametrize(("chance", "expected"), [(0.3, 1), (0.5, 3), (2 / 3, 3), (0.9, 9)])
def test_the_quantile_of_a_few_sets_is_one_of_them(chance, expected):
    assert Quantile(chance, 1.0)(np.array([3.0, 9.0, 1.0]))[0] == pytest.approx(expected, abs=0.02)


def test_only_an_extreme_draw_gets_a_shorter_step_and_a_stable_one():
    assert [step_for_draw(1.0, 0.25, rate) for rate in (1e-9, 0.25, 0.6)] == [1, 1, 1]
    assert 0.3 < 100 * step_for_draw(1.0, 0.25, 100) < 0.7
    assert 100 * step_for_draw(1.0, 1.4, 100) <= 1.5


@pytest.mark.parametrize("risk", [None, lambda size: Quantile(0.7, size)], ids=["worst-fifth", "quantile"])
def test_the_derivatives_of_a_risk_pass_taylor_tests(risk):
    ranges = {"capacity": {"factor": 1.5, "length": 5}, "diffusion": [0.5, 2], "survival": [0.7, 0.95]}
    setting = scenario(uncertainty={**ranges, "risk": "worst-fifth"}, domain__mesh_size=1, time__horizon=10)
    hierarchy = open_inputs(setting, None, SELF).hierarchy
    hierarchy = hierarchy.variant(risk=risk) if risk else hierarchy
    discretization = hierarchy.discretization(Resolution(draws=16), lambda fields: 0.1 + 0 * fields.weight)
    objective, nodes = discretization.objective(), discretization.fields.nodes
    plan, change = 0.06 * np.exp(-(nodes.x[:1] ** 2) / 144), 0.02 * np.cos(nodes.x[:1] / 3)
    value, gradient = objective.gradient(plan)
    assert value > objective.quantities(plan).mean()
    slope, curvature = nodes.integral(gradient * change), nodes.integral(objective.hessian(plan, change) * change)
    sizes = np.array([0.02, 0.01, 0.005])
    remainders = np.array([objective.value(plan + size * change) for size in sizes]) - value - sizes * slope
    assert order(sizes, abs(remainders)) == pytest.approx(2, abs=0.1)
    assert order(sizes, abs(remainders - sizes**2 * curvature / 2)) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("whole", [[0.5, 2], {"factor": 2}])
def test_patches_around_a_range_add_their_doubt_to_that_of_the_whole(whole):
    stated = scenario(uncertainty={"diffusion": {"range": whole, "factor": 3, "length": 2}})
    assert tables_of(stated.uncertainty.diffusion) == {"range": whole, "factor": 3, "length": 2}
    hierarchy = open_inputs(stated, None, SELF).hierarchy
    uncertainty, fields = hierarchy.problem.uncertainty, hierarchy.fields()
    runs = uncertainty.runs(hierarchy.problem.system, fields.sets[0], fields.nodes.x, uncertainty.fresh_draws(512)[0])
    logarithms = np.log([run.values["diffusion"] for run in runs]) * stats.norm.ppf(0.95)
    assert list(uncertainty.columns) == ["diffusion", "diffusion patches"]
    assert logarithms.var(axis=0).mean() == pytest.approx(np.log(2) ** 2 + np.log(3) ** 2, rel=0.1)
    assert np.cov(logarithms[:, [0, -1]].T)[0, 1] == pytest.approx(np.log(2) ** 2, abs=0.15)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"range": [1, 2], "factor": 2}, "length: is required"),
        ({"range": [2, 1], "factor": 2, "length": 3}, "range: the range is reversed"),
        ({"range": {"factor": 2, "length": 1}, "factor": 2, "length": 3}, "takes no length"),
    ],
)
def test_a_faulty_range_for_the_whole_is_named(stated, message):
    with pytest.raises(wolbfem.InputError, match=f"uncertainty.diffusion: .*{message}"):
        scenario(uncertainty={"diffusion": stated})
