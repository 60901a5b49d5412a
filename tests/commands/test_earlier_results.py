import pytest
from helpers import HUMP, changed, scenario

import wolbfem

PLAIN = scenario(release__budget=0.5, release__max_density=0.04, optimizer__starts=0)


def notes(result):
    return " ".join(result.summary["notes"])


@pytest.fixture(scope="module")
def campaign():
    return wolbfem.simulate(scenario(release__times=[0, 4, 8], release__duration=2, release__density=f"{HUMP}/4"))


def test_a_plan_that_is_run_brings_its_schedule(campaign):
    again = wolbfem.simulate(scenario(), campaign)
    assert again.objective == pytest.approx(campaign.objective, rel=1e-6)
    assert "3 date(s), each lasting 2" in notes(again)
    assert (again.scenario.release.dates, again.scenario.release.duration) == ((0, 4, 8), 2)
    assert wolbfem.simulate(scenario(release__duration=0), campaign).scenario.release.duration == 0


def test_a_start_does_not_change_the_problem(campaign):
    started = wolbfem.optimize(PLAIN, start=campaign)
    assert started.summary["dates"] == [0] and started.objective == pytest.approx(7.8146, rel=2e-3)
    movable = changed(PLAIN, release__times=[0, 1, 2], release__move_dates=True, release__budget_per_date=0.17)
    assert wolbfem.optimize(movable, start=campaign).summary["dates"][2] < 4  # the gap is still the scenario's


def test_a_repeated_map_and_exceeded_limits_are_noted():
    once = wolbfem.simulate(scenario(release__density=0.02))
    limits = {"release__budget": 1, "release__budget_per_date": 0.5, "release__max_density": 0.015}
    twice = wolbfem.simulate(scenario(release__times=[0, 5], **limits), once)
    assert twice.summary["budget_used"] == pytest.approx(1.2) and "on each of the 2 dates" in notes(twice)
    for share, key in (("16.7%", "budget"), ("16.7%", "budget_per_date"), ("25.0%", "max_density")):
        assert f"{share} of this release is beyond release.{key}." in notes(twice)


def test_a_release_on_a_small_forbidden_spot_is_noted():
    setting = scenario(release__density=0.02, release__max_density="where(x < 0.01, 0, 0.04)", domain__mesh_size=0.02)
    assert "Under 0.1% of this release is beyond release.max_density." in notes(wolbfem.simulate(setting))


def test_a_results_array_is_told_from_one_of_problem():
    setting = scenario(2, side=12, time__horizon=2)
    x = wolbfem.Problem(setting).x
    first = wolbfem.simulate(setting, 0.05 * (x[0] + x[1] < 8))
    assert "pass the result itself" not in notes(first)
    assert "pass the result itself" in notes(wolbfem.simulate(setting, first.release))
