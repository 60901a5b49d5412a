"""Reference optima come from a separate P1 code, over many starts."""

import numpy as np
import pytest
from helpers import changed, scenario

import wolbfem


def paper(cap=0.04, budget=0.5, **changes):
    return scenario(release__max_density=cap, release__budget=budget, **changes)


@pytest.mark.parametrize(
    ("setting", "reference"),
    [
        (paper(0.04, 0.5), 7.8146),
        (paper(0.08, 0.8, optimizer__seed=3), 2.4650),
        (paper(1e6, 0.5), 7.7877),
        (scenario(2, release__max_density=0.08, release__budget=12), 273.42),
    ],
)
def test_the_search_finds_the_best_known_minimum(setting, reference):
    result = wolbfem.optimize(setting)
    summary, budget = result.summary, setting.release.budget
    assert result.objective == pytest.approx(reference, rel=3e-3)
    assert result.converged and summary["point"] == "local minimum" and summary["least_curvature"] > 0
    assert budget * (1 - 1e-9) <= summary["budget_used"] <= budget
    assert result.release.min() >= 0 and result.release.max() <= setting.release.max_density
    assert "The infection takes hold" in str(result) and "Spread evenly" in str(result)


def test_the_optimum_meets_the_papers_condition_and_lambda_is_the_worth_of_a_mosquito():
    fixed = {"domain__mesh_size": 0.2, "time__step": 0.5, "optimizer__tolerance": 1e-6}
    result = wolbfem.optimize(paper(**fixed))
    u, psi, multiplier = result.release[0], result._maps.switching[0], result.summary["multiplier"]
    assert np.abs(np.minimum(u, np.maximum(u - 0.04, (psi + multiplier) * 0.04 / multiplier))).max() < 1e-6
    richer = wolbfem.optimize(paper(budget=0.5001, optimizer__starts=0, **fixed), result)
    assert (result.objective - richer.objective) / 1e-4 == pytest.approx(multiplier, rel=2e-3)


@pytest.mark.parametrize(("cap", "budget", "reference"), [(0.02, 1.2, 14.62801), (0.03, 1.2, 0.0105488), (0.04, 0, 15)])
def test_the_obvious_plans_need_no_search(cap, budget, reference):
    result = wolbfem.optimize(paper(cap, budget))
    assert result.objective == pytest.approx(reference, rel=1e-3)
    assert result.converged and result.summary["search_evaluations"] == 0
    assert result.release == pytest.approx(cap if budget else 0, rel=1e-12)


def test_a_plan_that_infects_everything_has_converged():
    result = wolbfem.optimize(paper(0.08, 1.5, time__horizon=300))
    assert result.converged and result.objective < 1e-11


def test_evaluations_stay_flat_under_refinement():
    counts = [wolbfem.optimize(paper(0.08, domain__mesh_size=h)).summary["evaluations"] for h in (0.2, 0.05, 0.0125)]
    assert max(counts) <= 30


def test_from_the_uniform_saddle_tao_leaves_and_uzawa_rests():
    by_tao = wolbfem.optimize(paper(budget=0.8, optimizer__starts=0)).summary
    by_uzawa = wolbfem.optimize(paper(budget=0.8, optimizer__method="uzawa")).summary
    assert by_tao["point"] == "local minimum" and by_tao["objective"] < 3
    assert by_uzawa["point"] == "saddle" and by_uzawa["objective"] == pytest.approx(by_uzawa["uniform_objective"])


@pytest.mark.parametrize(
    "changes",
    [{"optimizer__method": "uzawa"}, *({"solver__petsc_options": {"tao_type": t}} for t in ("bntr", "bqnls"))],
)
def test_other_methods_reach_the_same_minimum(changes):
    result = wolbfem.optimize(paper(optimizer__starts=0, release__density="exp(-(x/12)^4)", **changes))
    assert result.converged and result.objective == pytest.approx(7.8146, rel=1e-3)


def test_a_bad_petsc_option_is_named():
    with pytest.raises(wolbfem.InputError, match=r"solver\.petsc_options"):
        wolbfem.optimize(paper(optimizer__starts=0, release__density="x", solver__petsc_options={"tao_type": "none"}))


def test_a_plan_made_with_one_model_runs_in_the_other():
    reduced = paper(0.08, 0.8, release__duration=1)
    full = changed(reduced, model__kind="two-compartment", model__fecundity=1000)
    by_reduced, by_full = wolbfem.optimize(reduced), wolbfem.optimize(full)
    assert by_full.converged
    assert by_full.objective == pytest.approx(2 * 0.06**2 * by_reduced.objective, rel=0.01)
    assert wolbfem.simulate(full, by_reduced).objective == pytest.approx(by_full.objective, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "fate"), [({"model__incompatibility": 0.2}, "dies out"), ({"model__death_ratio": 0.5}, "takes over")]
)
def test_parameters_that_are_not_bistable_run_with_a_note(changes, fate):
    summary = wolbfem.optimize(paper(**changes)).summary
    assert summary["converged"] and summary["fate"] == fate and "not bistable" in " ".join(summary["notes"])


class Priced(wolbfem.Reduced):
    """A second state counts what was released, and each mosquito adds `price` to J."""

    states, mobility, per_capacity, parameters = ("p", "released"), (1, 0), False, {"price": 10.0}

    def initial(self, share, c):
        return [share, 0 * share]

    def reaction(self, y, c):
        return [*super().reaction(y[:1], c), 0]

    def release(self, y, c):
        return [*super().release(y[:1], c), 1]

    def cost(self, y, c):
        return super().cost(y, c) + c.price * y[1]


def test_with_a_price_a_larger_budget_gives_no_worse_a_plan():
    """The last budget is more than the cap lets out."""
    coarse = {"domain__mesh_size": 1, "time__step": 2, "optimizer__starts": 8, "optimizer__rounds": 1}
    small, *large = (wolbfem.optimize(paper(0.08, budget, **coarse), model=Priced()) for budget in (1, 2.2, 5))
    for result in large:
        assert result.converged and result.objective < 1.002 * small.objective
        assert result.summary["budget_used"] < 1.5
    again = wolbfem.optimize(changed(paper(0.08, 2.2, **coarse), optimizer__starts=0), small, model=Priced())
    assert again.objective < 1.002 * small.objective
    assert wolbfem.optimize(paper(0.08, 2.2, model__price=100, **coarse), model=Priced()).summary["budget_used"] == 0
