"""Calendars, seasons, leaky transmission, barriers, logs and an objective over time, through whole commands.

The reference values are from a cosine-spectral solver and a separate P1 code, refined until their digits held.
"""

import datetime as dt
import time

import numpy as np
import pytest
from helpers import HUMP, changed, feature, geojson, scenario, script_result, square, town

import wolbfem

SEASON = "1 + 0.4*sin(2*pi*t/30)"
HIGH_HUMP = "0.09*exp(-x^2/144)"


def simulated(base, **changes):
    return wolbfem.simulate(changed(base, **changes)).summary


def lasting(dimension=1, **changes):
    return scenario(dimension, **{"release__density": HUMP, "release__duration": 1} | changes)


def log_file(path, rows, header="day,x,y,released"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def notes_of(summary):
    return " ".join(summary["notes"])


@pytest.fixture
def boundary(tmp_path):
    return geojson(tmp_path / "town.geojson", feature(square(0, 0, (800, 300))))


def test_dates_go_in_and_come_out(boundary):
    in_days = simulated(town(boundary), release__times=[0, 14], time__horizon=60, objective__since=31)
    keys = {"time__start": dt.date(2028, 2, 20), "release__times": ["2028-02-20", dt.date(2028, 3, 5)]}  # a leap year
    result = wolbfem.simulate(town(boundary, **keys, time__horizon="2028-04-20", objective__since="2028-03-22"))
    assert result.objective == in_days["objective"]
    assert result.summary["calendar_dates"] == ["2028-02-20", "2028-03-05"]
    assert {row["date"] for row in result.tables["points"]} == {"2028-02-20", "2028-03-05"}
    assert result.tables["spread"][-1]["date"] == "2028-04-20" and "2028-03-05" in str(result)


@pytest.mark.parametrize(
    ("changes", "objective", "mean_infected"),
    [
        ({"model__season": SEASON}, 7.33157, 0.43661),
        ({"model__season": SEASON, "model__kind": "two-compartment"}, None, 0.43457),
        ({"model__transmission": 0.98, "release__density": HIGH_HUMP}, 6.34667, 0.49879),
        ({"model__transmission": 0.95, "release__density": HIGH_HUMP, "model__kind": "two-compartment"}, None, 0.43623),
        ({"objective__since": 10}, 8.22868, None),
    ],
)
def test_reference_values(changes, objective, mean_infected):
    summary = simulated(lasting(**changes))
    for key, reference in (("objective", objective), ("mean_infected", mean_infected)):
        assert reference is None or summary[key] == pytest.approx(reference, rel=3e-3)


@pytest.mark.parametrize(("resistance", "objective", "fate"), [(2, 15.9798, "takes over"), (12, 41.1516, "holds")])
def test_a_barrier_slows_or_stops_the_front(resistance, objective, fate):
    strip = lasting(2, domain__size=[30, 6], release__density="0.06*exp(-x^2/144)", time__horizon=120)
    summary = simulated(strip, barrier=[{"line": [[15, -1], [15, 7]], "resistance": resistance}])
    assert summary["objective"] == pytest.approx(objective, rel=0.02) and summary["fate"] == fate


def test_leaky_transmission_settles_below_one():
    from scipy.optimize import brentq

    def growth(p, m=0.98, cost=0.1, incompatibility=0.9, death_ratio=4 / 3):
        infected = m * (1 - cost) * p
        uninfected = (1 - p + (1 - m) * (1 - cost) * p) * (1 - incompatibility * p)
        return (infected / (infected + uninfected) - p) * (1 + (death_ratio - 1) * p) - (death_ratio - 1) * p * (1 - p)

    leaky = scenario(model__transmission=0.98)
    theory, upper = wolbfem.analyze(leaky).summary, brentq(growth, 0.7, 1)
    assert [theory["theta"], theory["upper_equilibrium"]] == pytest.approx([brentq(growth, 0.1, 0.7), upper])
    summary = simulated(leaky, release__density=0.1, time__horizon=200)
    assert summary["mean_infected"] == pytest.approx(upper, rel=1e-4) and summary["fate"] == "takes over"
    assert wolbfem.analyze(scenario()).summary["blocking_resistance"] == pytest.approx(6.325, rel=1e-3)


def test_two_compartments_tend_to_the_reduced_model_with_everything_on(tmp_path):
    boundary = geojson(tmp_path / "town.geojson", feature(square(0, 0, (600, 200))))
    rows = [("2027-01-04", -150, 0, 60), ("2027-01-11", -200, 30, 60)]
    keys = {
        "domain__water": geojson(tmp_path / "pond.geojson", feature(square(400, 100, 150))),
        "model__season": [1.3, 1.2, 1.1, 1, 0.9, 0.8, 0.8, 0.8, 0.9, 1, 1.1, 1.2],
        "model__transmission": 0.98,
        "barrier": [{"line": [[0, -200], [40, 200]], "resistance": "100 m"}],
        "release__log": log_file(tmp_path / "log.csv", rows, "date,x,y,released"),
        "release__density": "0.012*exp(-(x + 300)^2/300^2)",
        "release__times": ["2027-02-01"],
        "release__duration": "5 days",
        "time__start": "2027-01-01",
        "time__horizon": "2027-06-01",
        "objective__since": "2027-04-01",
    }
    base = town(boundary, **keys)
    reduced = wolbfem.simulate(base).summary["mean_infected"]
    gaps = [
        abs(simulated(base, model__kind="two-compartment", model__fecundity=rate)["mean_infected"] - reduced)
        for rate in ("1.5 /day", "15 /day")
    ]
    assert 0.3 < reduced < 0.7 and gaps[1] < min(gaps[0] / 5, 0.006)


def test_a_season_that_falls_too_fast_is_noted():
    assert "model.season" not in notes_of(simulated(lasting(model__season=SEASON)))
    falling = lasting(model__season="exp(-0.6*tanh(t - 20))")
    assert "the capacity falls at the rate 0.6, faster than mosquitoes die (0.27)" in notes_of(simulated(falling))
    assert "model.season" not in notes_of(simulated(falling, model__kind="two-compartment"))


def test_a_barrier_from_a_file_is_the_line_that_it_draws(boundary, tmp_path):
    """The town's own coordinates have their origin at its middle. No node lies between the river's banks."""
    corners = square(475, -50, (1, 400))
    road = geojson(tmp_path / "road.geojson", feature(corners[0], corners[3], kind="LineString"))
    river = geojson(tmp_path / "river.geojson", feature(corners))
    base = town(boundary, release__density="where(x < -100, 0.03, 0)", time__horizon=500)

    def infected(**barrier):
        return simulated(base, barrier=[{"resistance": "200 m", **barrier}])["mean_infected"]

    drawn = infected(line=[[75, -200], [75, 200]])
    assert drawn < simulated(base)["mean_infected"] - 0.05
    assert infected(file=road) == pytest.approx(drawn, rel=1e-3)
    assert infected(file=river) == pytest.approx(drawn, rel=0.01)


def test_every_logged_mosquito_is_counted(tmp_path):
    """Few mosquitoes raise the share by their density over the capacity, wherever they are let out."""
    rows = [(0, 15, 15, 4e-5), (0, 0, 0, 2e-5), (0, 30, 7.3, 1e-5), (0, 3.21, 4.5, 1e-9), (0, 8, 8, 0)]
    log = {"release__log": log_file(tmp_path / "log.csv", rows), "release__log_radius": 1.5}
    summary = simulated(scenario(2, domain__mesh_size=1, time__horizon=1e-3), **log)
    released = sum(row[-1] for row in rows)
    assert [summary["budget_used"], summary["logged"]["released"]] == pytest.approx([released] * 2, rel=1e-9)
    assert summary["mean_infected"] == pytest.approx(released / 900 / 0.06, rel=2e-3)


def test_a_log_converges_as_the_mesh_is_refined(tmp_path):
    rows = [(day, x, y, 0.25) for day in (0, 1) for x in (1.1, 3.3, 5.2) for y in (0.9, 2.9, 5.3)]
    base = scenario(2, 12, release__log=log_file(tmp_path / "log.csv", rows), time__horizon=5)
    coarse, fine, finest = (simulated(base, domain__mesh_size=size)["mean_infected"] for size in (0.8, 0.4, 0.1))
    assert abs(fine - finest) < min(abs(coarse - finest) / 2.5, 0.01 * finest)


def test_a_place_outside_the_domain_is_named_by_its_row(tmp_path):
    rows = [(0, 5, 5, 1), (0, 30.1, 5, 1)]
    summary = simulated(
        scenario(2, release__log=log_file(tmp_path / "log.csv", rows), time__horizon=1, domain__mesh_size=1)
    )
    assert "row 3: the place is up to 0.1 outside" in notes_of(summary) and summary["budget_used"] == pytest.approx(2)
    with pytest.raises(wolbfem.InputError, match=r"release\.log: log\.csv: row 4: the place is outside the domain"):
        simulated(scenario(2, release__log=log_file(tmp_path / "log.csv", [*rows, (1, 5, 50, 1)])))


def test_a_towns_log_may_be_in_degrees(boundary, tmp_path):
    longitude, latitude = square(600, 100, 1)[0]

    def run(place):
        log = log_file(tmp_path / "log.csv", [(0, *place, 200)], "day,lon,lat,released")
        return wolbfem.simulate(town(boundary, release__density=None, release__log=log, release__container=10))

    in_degrees = run((longitude, latitude))
    peak = in_degrees.points[in_degrees.infected[-1].argmax()] - in_degrees.points.min(axis=0)
    assert peak[:2] == pytest.approx([600, 100], abs=35)
    assert in_degrees.tables["points"] == [] and in_degrees.summary["rounded_plan"]["containers"] == 0
    assert in_degrees.summary["rounded_plan"]["objective"] == pytest.approx(in_degrees.objective)
    in_degrees.save(tmp_path / "out")
    with pytest.raises(wolbfem.InputError, match=r"row 2: the place is outside.*swapped"):
        run((latitude, longitude))
    with pytest.raises(wolbfem.InputError, match=r"row 2: the place is on the far side"):
        run((-154.9928, -60.0013))  # where the town's projection has no value


def test_optimize_plans_on_top_of_a_log(tmp_path):
    """The log has taken the left end, so the stock goes beyond it, and no date moves into the log."""
    log = log_file(tmp_path / "log.csv", [(day, x, 0.1) for day in (0, 4) for x in range(1, 9)], "day,x,released")
    base = scenario(release__log=log, release__times=[10], optimizer__starts=4)
    base = changed(base, release__budget=0.4, release__max_density=0.08)
    fixed = wolbfem.optimize(base)
    assert fixed.summary["budget_used"] == pytest.approx(0.4)
    assert fixed.summary["no_release_objective"] == pytest.approx(simulated(base)["objective"], rel=5e-3)
    assert fixed.release[0, fixed.points[:, 0] < 8].max() == 0
    moved = wolbfem.optimize(changed(base, release__move_dates=True)).summary
    assert moved["objective"] < fixed.objective and moved["dates"][0] >= 4


def test_thousands_of_rows_on_hundreds_of_dates_are_cheap(tmp_path):
    random = np.random.default_rng(0)
    rows = np.column_stack([np.arange(6000) % 300 / 10, random.uniform(0, 30, (6000, 2)), np.full(6000, 0.01)])
    many = scenario(2, release__log=log_file(tmp_path / "log.csv", rows), domain__mesh_size=0.6, time__step=0.5)
    start = time.process_time()
    summary = simulated(many)
    assert time.process_time() - start < 10  # about 1 s, once the kernels are compiled
    assert summary["budget_used"] == pytest.approx(60) and summary["logged"]["dates"] == 300


@pytest.mark.mpi
def test_a_log_gives_the_same_on_two_ranks(tmp_path):
    log = log_file(tmp_path / "log.csv", [(0, 6, 6, 1), (0, 12, 0, 1), (1, 5.9, 2, 1)])
    code = f"""
keys = dict(release__log={str(log)!r}, domain__mesh_size=1, time__horizon=2, time__step=1)
logged = scenario(2, 12, **keys, barrier=[dict(line=[[7, -1], [5, 13]], resistance=3)])
answer = [wolbfem.simulate(logged, comm=comm).objective for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
"""
    on_two, on_one = script_result(code, 2)
    assert on_two == pytest.approx(on_one, rel=1e-10)
