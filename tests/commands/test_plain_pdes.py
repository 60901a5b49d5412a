"""A plain PDE, and a model with further controls, from the scenario through each command."""

import json
import logging
import math
import re

import numpy as np
import pytest
import ufl
from helpers import changed, scenario, script_result, summary_in
from typer.testing import CliRunner

import wolbfem
from wolbfem.cli.app import app

ROD = wolbfem.Scenario(domain={"shape": "interval", "size": 1, "mesh_size": 0.125}, time={"horizon": 1, "step": 0.125})
BIOLOGY = re.compile("infect|mosquito|wolbachia", re.IGNORECASE)


class Warmed(wolbfem.PDE):
    """With no flux at the ends, the mean of y gains the control's total. So J is known for a control that is even."""

    controls, parameters = ("Heat",), {"diffusion": 0.25, "capacity": 1.0}

    def form(self, y, v, c):
        return (c.diffusion * y[0].dx(0) * v[0].dx(0) - c.Heat / c.capacity * v[0]) * ufl.dx

    def running_cost(self, y, c):
        return c.Heat**2 / 2 * ufl.dx

    def final_cost(self, y, c):
        return (y[0] - 1) ** 2 / 2 * ufl.dx


class Tracking(Warmed):
    def final_cost(self, y, c):
        return 10 * (y[0] - ufl.cos(ufl.pi * c.x)) ** 2 * ufl.dx


class TwoSided(Warmed):
    controls = ("Heat", "flux")

    def form(self, y, v, c):
        return super().form(y, v, c) - c.flux * v[0] * c.ds("left")

    def running_cost(self, y, c):
        return super().running_cost(y, c) + c.flux**2 / 2 * c.ds("left")

    def constraints(self, y, c):
        return {"cool": (y[0] - 0.25) * ufl.dx}


class Decaying(wolbfem.PDE):
    def initial_state(self, c):
        return [ufl.cos(3 * ufl.pi * c.x)]

    def form(self, y, v, c):
        return 0.02 * y[0].dx(0) * v[0].dx(0) * ufl.dx


class Sprayed(wolbfem.Reduced):
    controls = ("spray",)

    def reaction(self, y, c):
        return [super().reaction(y, c)[0] + c.spray * y[0] * (1 - y[0])]


def cost_of_even(heat, capacity=1.0):
    return heat**2 / 2 + (heat / capacity - 1) ** 2 / 2


@pytest.mark.parametrize("value", ["2*t", lambda t, x: 2 * t + 0 * x[0], 1, {"default": 1}])
def test_a_value_is_averaged_over_each_piece(value):
    result = wolbfem.simulate(changed(ROD, control__heat={"value": value, "varies": "space"}), model=Warmed())
    assert result.objective == pytest.approx(cost_of_even(1))
    assert result.summary["controls"]["Heat"]["total"] == pytest.approx(1)


def test_a_value_with_a_jump_has_the_right_total():
    result = wolbfem.simulate(changed(ROD, control__heat__value="(x < 0.3) * (t > 0.5)"), model=Warmed())
    assert result.summary["controls"]["Heat"]["total"] == pytest.approx(0.15, rel=0.01)


def test_the_default_is_the_nearest_bound_and_a_value_beyond_one_is_noted():
    bounded = changed(ROD, control__heat__lower=0.5)
    assert wolbfem.simulate(bounded, model=Warmed()).objective == pytest.approx(cost_of_even(0.5))
    beyond = wolbfem.simulate(changed(bounded, control__heat__value=0.25), model=Warmed())
    assert beyond.objective == pytest.approx(cost_of_even(0.25))
    assert "control.Heat.lower" in beyond.summary["notes"][0]


def test_without_controls_or_costs_the_default_resolution_follows_the_state():
    result = wolbfem.simulate(changed(ROD, domain__mesh_size=None, time__step=None), model=Decaying())
    assert result.function("y").x.array.max() == pytest.approx(math.exp(-0.18 * math.pi**2), rel=0.01)


def test_parameters_with_built_in_names_are_the_pdes_own():
    given = changed(ROD, control__heat__value=1, ensemble=[{"name": "own"}, {"capacity": 2}])
    sets = wolbfem.simulate(given, model=Warmed()).summary["sets"]
    assert [each["objective"] for each in sets] == pytest.approx([cost_of_even(1), cost_of_even(1, 2)])
    swept = wolbfem.sweep(
        changed(given, ensemble=None), {"model.capacity": [2], "control.heat.value": [1, 3]}, model=Warmed()
    )
    assert [row["objective"] for row in swept.tables["sweep"]] == pytest.approx(
        [cost_of_even(1, 2), cost_of_even(3, 2)]
    )


@pytest.mark.parametrize("name", ["transmission", "diffusion", "initial_infected", "survival", "season", "kind"])
def test_a_parameter_with_a_built_in_name_takes_any_value(name):
    class Named(wolbfem.PDE):
        controls, parameters = ("u",), {name: 1.0}

        def form(self, y, v, c):
            return -(getattr(c, name) + c.u) * v[0] * ufl.dx

        def final_cost(self, y, c):
            return y[0] * ufl.dx

    rod = changed(ROD, time__step=1, domain__mesh_size=0.5, control__u__value=0)
    assert wolbfem.simulate(rod.replace({f"model.{name}": -3}), model=Named()).objective == pytest.approx(-3)
    if name == "transmission":
        sets = changed(rod, ensemble=[{name: "4 * x"}, {name: 4}])
        assert wolbfem.simulate(sets, model=Named()).objective == pytest.approx(3)
        assert wolbfem.simulate(changed(rod, uncertainty={name: [2, 8]}), model=Named()).objective == pytest.approx(4)
        with pytest.raises(wolbfem.InputError, match=r"model\.transmission: .*at most 1"):
            changed(ROD, model__transmission=3)


def test_constraints_are_judged_on_the_fresh_draws():
    class Limited(Warmed):
        def constraints(self, y, c):
            return {"cool": (y[0] - 2) * ufl.dx, "idle": (y[0] - 50) * ufl.dx}

    given = changed(ROD, time__step=1, control__heat__value=1, uncertainty={"capacity": [0.5, 2]})
    result = wolbfem.simulate(given, model=Limited())
    cool, idle = result.summary["outlook"]["constraints"].values()
    assert cool["mean"] == pytest.approx(math.exp((math.log(2) / 1.645) ** 2 / 2) - 2, abs=0.01)
    assert cool["chance"] == pytest.approx(0.95, abs=0.01) and idle["chance"] == 1
    assert f"is met in {cool['chance']:.1%}" in str(result)


@pytest.mark.parametrize("pieces", [None, 8])
def test_the_steps_error_is_that_of_the_control_as_given(pieces):
    heat = {"value": "9 * (sin(8 * pi * t) > 0) * cos(pi * x)", "pieces": pieces}
    given = changed(ROD, control__heat=heat, solver__scheme="weak", domain__mesh_size=0.5)
    coarse, fine = (wolbfem.simulate(changed(given, time__step=1 / n), model=Tracking()).objective for n in (8, 64))
    assert wolbfem.verify(given, model=Tracking()).summary["step_error"] == pytest.approx(
        abs(fine / coarse - 1), rel=0.2
    )


def test_default_pieces_are_added_only_where_they_gain():
    class Hurried(Warmed):
        """The optimum is 15·exp(−15t), with J = 1/30."""

        def running_cost(self, y, c):
            return ((y[0] - 1) ** 2 + (c.Heat / 15) ** 2) / 2 * ufl.dx

    rod = changed(ROD, time__step=None, domain__mesh_size=0.5, optimizer__tolerance=0.01)
    assert wolbfem.optimize(rod, model=Hurried()).objective == pytest.approx(1 / 30, rel=0.01)
    assert wolbfem.optimize(rod, model=Warmed()).summary["step"] == pytest.approx(1 / 20)


def test_an_optimum_under_uncertainty_is_best_in_the_mean(caplog):
    uncertain = changed(ROD, uncertainty={"capacity": [0.5, 2], "diffusion": {"factor": 2}, "draws": 32})
    with caplog.at_level(logging.INFO, "wolbfem"):
        result = wolbfem.optimize(changed(uncertain, time__step=0.5, domain__mesh_size=0.5), model=Warmed())
    variance = (math.log(2) / 1.645) ** 2
    mean, mean_square = math.exp(variance / 2), math.exp(2 * variance)  # of 1/capacity
    assert result.summary["controls"]["Heat"]["total"] == pytest.approx(mean / (1 + mean_square), rel=0.02)
    assert result.summary["outlook"]["mean_objective"] == pytest.approx((1 - mean**2 / (1 + mean_square)) / 2, rel=0.02)
    assert result.summary["sensitivity"][0]["parameter"] == "capacity"
    assert not BIOLOGY.search(json.dumps([result.summary, result.tables, str(result), caplog.text]))


def test_problem_gives_gradients_in_each_controls_own_product():
    problem = wolbfem.Problem(changed(ROD, control__heat={"pieces": 2, "varies": "time"}), model=TwoSided())
    assert problem.rows == {"Heat": slice(0, 2), "flux": slice(2, 10)}
    assert problem.edges["Heat"] == pytest.approx([0, 0.5, 1])
    _, gradient = problem.gradient(problem.given())
    assert gradient[:2] == pytest.approx(-1) and gradient[2:, problem.x[0] == 0] == pytest.approx(-1)
    assert not gradient[2:, problem.x[0] > 0].any()
    plan, change = np.random.default_rng(0).normal(size=(2, *gradient.shape))
    value, gradient = problem.gradient(plan)
    quadratic = value + problem.inner(gradient + problem.hessian(plan, change) / 2, change)
    assert problem.value(plan + change) == pytest.approx(quadratic)
    level, slope = problem.constraint("cool", plan)
    assert problem.constraint("cool", plan + change)[0] == pytest.approx(level + problem.inner(slope, change))


def test_an_optimum_is_replayed_on_another_mesh_and_from_its_folder(tmp_path):
    result = wolbfem.optimize(ROD, model=TwoSided(), output=tmp_path)
    assert result.converged and result.summary["constraints"]["cool"]["multiplier"] > 0
    finer = changed(ROD, domain__mesh_size=0.05, time__step=0.03)
    stored = {name: {"value": {"result": tmp_path}} for name in TwoSided.controls}
    for again in (
        wolbfem.simulate(finer, result, model=TwoSided()),
        wolbfem.simulate(changed(finer, control=stored), model=TwoSided()),
    ):
        assert again.objective == pytest.approx(result.objective, rel=2e-3)
        assert again.summary["constraints"]["cool"]["value"] == pytest.approx(0, abs=1e-3)


def test_an_array_is_run_and_serves_as_a_start():
    assert wolbfem.simulate(ROD, np.full((8, 9), 0.3), model=Warmed()).objective == pytest.approx(cost_of_even(0.3))
    result = wolbfem.optimize(changed(ROD, optimizer__starts=0), np.full((8, 9), 0.3), model=Warmed())
    assert result.objective == pytest.approx(cost_of_even(0.5))
    assert result.function("adjoint.y").x.array == pytest.approx(-0.5, rel=1e-2)


def test_verify_finds_the_error_and_the_order_of_an_optimum():
    given = changed(ROD, control__heat__varies="space", optimizer__tolerance=1e-5)
    result = wolbfem.optimize(given, model=Tracking())
    rate = 0.25 * math.pi**2
    gain = (1 - math.exp(-rate)) / rate
    error = abs(result.function("Heat", 0.5).x.array.max() * (1 + 20 * gain**2) / (20 * gain) - 1)
    summary = wolbfem.verify(given, result, model=Tracking()).summary
    assert summary["verified"] and summary["control_errors"]["Heat"]["order"] == pytest.approx(2, abs=0.3)
    assert error / 2 < summary["control_errors"]["Heat"]["error"] < 0.03


def test_a_changed_control_or_parameter_is_not_resumed(tmp_path):
    bounded = changed(ROD, control__heat__upper=lambda t, x: 1 + t + x[0], optimizer__max_evaluations=1)
    assert not wolbfem.optimize(bounded, model=Tracking(), output=tmp_path).converged
    for key, value in (
        ("control.heat.upper", lambda t, x: 2 - t + x[0]),
        ("control.heat.pieces", 2),
        ("model.diffusion", 1),
    ):
        with pytest.raises(wolbfem.InputError, match=key):
            wolbfem.optimize(bounded.replace({key: value}), model=Tracking(), output=tmp_path, resume=True)
    unlimited = changed(bounded, optimizer__max_evaluations=None)
    assert wolbfem.optimize(unlimited, model=Tracking(), output=tmp_path, resume=True).converged


class NoForm(Warmed):
    def final_cost(self, y, c):
        return y[0] ** 2


@pytest.mark.parametrize(
    ("command", "model", "changes", "words"),
    [
        ("optimize", Warmed, {"control.heta.upper": 1}, "control.heta: the model has no such control; .*Heat"),
        ("optimize", Warmed, {"control.heat.uper": 1}, "control.heat.uper: unknown key; .*upper"),
        ("optimize", Warmed, {"control.upper": 1}, r"control.upper: .*\[control.NAME\]"),
        ("optimize", Warmed, {"control.heat.on": "lfet"}, "control.Heat.on: .*no region or boundary"),
        ("optimize", Warmed, {"control.heat": {"lower": 2, "upper": 1}}, "control.heat.lower: 2 is above"),
        ("optimize", Warmed, {"control.heat": {"lower": "t", "upper": 0.5}}, "control.Heat: its lower bound is above"),
        ("optimize", Warmed, {"control.heat": {"lower": "1 m", "upper": "2 /day"}}, "differ in dimension"),
        ("optimize", Warmed, {"control.heat": {"varies": "space", "pieces": 2}}, "one piece"),
        ("optimize", Warmed, {"release.budget": 1}, "release.budget: applies only to a wolbfem.Model"),
        ("simulate", Warmed, {"model.season": "1 + t"}, "model.season: the PDE has no such parameter"),
        ("optimize", NoForm, {}, "`final_cost` must return a UFL form"),
        ("optimize", Decaying, {}, "no `controls`"),
        *[(command, Warmed, {}, "needs a wolbfem.Model") for command in ("least_budget", "fit", "analyze")],
    ],
)
def test_mistakes_are_refused_in_plain_words(command, model, changes, words):
    with pytest.raises(wolbfem.InputError, match=words) as caught:
        getattr(wolbfem, command)(ROD.replace(changes), model=model())
    assert not BIOLOGY.search(str(caught.value))


def test_a_control_beside_the_release_does_what_a_parameter_does():
    class Fixed(Sprayed):
        controls, parameters = (), {"spray": 0.03}

    given = scenario(release__density=0.02, domain__mesh_size=2, time__step=2)
    sprayed = changed(given, control__spray={"value": 0.03, "pieces": 4})
    assert wolbfem.simulate(sprayed, model=Sprayed()).objective == pytest.approx(
        wolbfem.simulate(given, model=Fixed()).objective
    )
    assert wolbfem.verify(sprayed, model=Sprayed()).summary["verified"]
    with pytest.raises(wolbfem.InputError, match=r"release\.move_dates: .*control\.spray"):
        wolbfem.simulate(changed(sprayed, release__move_dates=True), model=Sprayed())


def test_a_price_adds_to_the_objective():
    given = scenario(release__density=0.02, domain__mesh_size=2, time__step=2)
    free, priced = (wolbfem.simulate(changed(given, release__price=price)).objective for price in (None, 3))
    assert priced - free == pytest.approx(3 * 0.02 * 30)


def test_the_command_line_optimises_and_verifies_a_pde(tmp_path):
    path = tmp_path / "rod.toml"
    path.write_text('domain = { shape = "interval", size = 1, mesh_size = 0.5 }\ntime = { horizon = 1, step = 0.5 }')
    common = [str(path), "--model", f"{__file__}:Warmed", "--set", "control.heat.upper=0.25"]
    best, check = str(tmp_path / "best"), str(tmp_path / "check")
    for words in (["optimize", "-o", best], ["verify", "--optimum", best, "-o", check]):
        outcome = CliRunner().invoke(app, [*words, *common], catch_exceptions=False)
        assert outcome.exit_code == 0 and not BIOLOGY.search(outcome.output), outcome.output
    assert summary_in(tmp_path / "best")["objective"] == pytest.approx(cost_of_even(0.25))
    assert summary_in(tmp_path / "check")["control_errors"]["Heat"]["error"] < 1e-9


def verified_optimum():
    given = changed(ROD, domain__mesh_size=0.25, time__step=0.5, control__heat={"upper": "0.2 + t*x", "pieces": 2})
    result = wolbfem.optimize(given, model=Warmed())
    check = wolbfem.verify(given, result, model=Warmed()).summary
    return [result.objective, check["objective"], check["control_errors"]["Heat"]["error"]]


@pytest.mark.mpi
def test_two_ranks_give_the_same_optimum_and_errors():
    together = script_result(f"import runpy; answer = runpy.run_path({__file__!r})['verified_optimum']()", ranks=2)
    alone = verified_optimum()
    assert together[:2] == pytest.approx(alone[:2], rel=1e-4) and together[2] == pytest.approx(alone[2], rel=0.1)
