import pytest
from made_up_results import OUTLOOK, plan_summary

from wolbfem.results.report.words import describe


def told(tables=None, **changes):
    return describe(plan_summary(**changes), tables or {"spread": [{"time": 365.0}]})


@pytest.mark.parametrize(
    ("changes", "odds"),
    [
        ({}, "reaches 80% in 7 of 10 cases"),
        ({"chance": 1.0}, "reaches 80% in more than 9 of 10 cases"),
        ({"chance": 0.01}, "reaches 80% in fewer than 1 of 10 cases"),
        ({"chance": None, "target": None, "chance_error": None}, "reaches 50% in 9 of 10 cases"),
    ],
)
def test_the_headline_tells_the_odds(changes, odds):
    assert odds in told(outlook=OUTLOOK | changes)[0]


def test_a_brittle_plan_names_the_cure_unless_it_has_odds():
    assert "brittle" in told(brittle=True)[0] and "[uncertainty]" in told(brittle=True)[0]
    assert "brittle" not in told(brittle=False)[0] + told(brittle=True, outlook=OUTLOOK)[0]


def test_a_remnant_that_spreads_is_called_a_failure():
    remnant = {"objective": 9.0, "mean_infected": 0.001, "fate": "spreads"}
    assert "fails" in told(**remnant)[0] and "small remnant" in told(**remnant)[0]
    lines = told(
        fragility=[{"loss": 0.1, **remnant, "mean_infected": 0.5}], capacity_fragility=[{"excess": 0.2, **remnant}]
    )
    assert [line[:24] for line in lines if "small remnant" in line] == ["If there are 20% more wi"]


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [(1, 4, "75.0% lower"), (-3, -1, "lower by 2"), (-1, -3, "higher by 2"), (-1, 0, "lower by 1"), (0, 0, "as good")],
)
def test_the_smaller_objective_is_the_lower_whatever_its_sign(ours, theirs, verdict):
    assert verdict in "\n".join(told(objective=ours, uniform_objective=theirs, uniform_mean_infected=0.1))


def test_with_a_calendar_every_time_is_a_date():
    logged = {"released": 500.0, "dates": 3, "last": 31.0}
    text = "\n".join(told(start="2028-01-01", dates=[60 - 1e-9], objective_since=1.0, logged=logged))
    assert all(date in text for date in ("2028-03-01", "2028-12-31", "2028-01-02", "2028-02-01"))
    assert "No further release is planned." in told(logged=logged, spent_by_date=[0.0])


def test_a_sweep_prints_its_table():
    rows = [{"release.budget": b, "objective": 1 / b, "mean_infected": b, "fate": "holds"} for b in (0.01, 0.5)]
    lines = told({"sweep": rows}, command="sweep", keys=["release.budget"], points=2, finished=2, converged=True)
    assert lines[1].split() == ["release.budget", "objective", "mean_infected", "fate"]
    assert "failed" in lines[2] and lines[3].split() == ["0.5", "2", "50.0%", "holds"]


@pytest.mark.parametrize(("chance_before", "is_rounding"), [(0.3, False), (0.68, True)])
def test_a_miss_is_told_by_its_chance_and_the_rounding_is_blamed_only_if_it_is_the_cause(chance_before, is_rounding):
    rounded = {
        "mosquitoes": 10,
        "points": 1,
        "spacing": 50.0,
        "mean_infected": 0.9,
        "outlook": OUTLOOK | {"chance": 0.2},
    }
    rounded |= {"misses_target": True, "missed_before_rounding": not is_rounding, "wanted_chance": 0.5}
    scenario = plan_summary()["scenario"] | {"objective": {"weight": 1.0, "target": 0.8}}
    lines = told(rounded_plan=rounded, outlook=OUTLOOK | {"chance": chance_before}, scenario=scenario)
    (miss,) = [line for line in lines if "MISSES" in line]
    assert "2 of 10 cases" in lines[0] and "in 20% of the cases" in miss and ("rounding" in miss) == is_rounding
    assert all("middle values" in line for line in lines if "90.0%" in line)
