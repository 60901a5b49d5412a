import csv
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.integrate
import shapely
from helpers import changed, feature, geojson, scenario, script_result, square, town

import wolbfem
from wolbfem.towns.tables.traps import read_traps
from wolbfem.wolbachia.traps.future_counts import caught_shares

LINE = {
    "domain__mesh_size": 1,
    "time__step": 4,
    "release__density": "0.1*exp(-x^2/50)",
    "uncertainty": {"diffusion": [0.3, 3], "outlook_draws": 256},
    "traps": {"count": 2, "dates": [20, 10], "catch": 20, "noise": "binomial"},
}


def filled_in(form, path):
    rows = [row | {"tested": 10, "infected": 3} for row in csv.DictReader(form.read_text("utf-8-sig").splitlines())]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def test_simulated_counts_have_the_moments_of_their_noise():
    shares, points, random = np.full((4000, 2, 2), 0.5), np.eye(2, 3), np.random.default_rng(0)
    quiet = {"trap_size": 0.0, "date_size": 0.0, "overdispersion_odds": 1e-9, "floor": 1e-6}

    def covariance(noise):
        return np.cov(caught_shares(shares, points, 10, noise, 5, random).reshape(-1, 4).T)

    assert covariance({}) == pytest.approx(0.025 * np.eye(4), abs=1e-3)
    assert covariance(quiet | {"overdispersion_odds": 0.25}) == pytest.approx(0.025 * 2.8 * np.eye(4), abs=2e-3)
    shared = (0.4 / 4) ** 2 * 0.93  # the variance of the logistic function of a small effect
    for effect, expected in (("trap_size", [shared, 0, 0]), ("date_size", [0, shared, 0])):
        assert covariance(quiet | {effect: 0.4})[0, 1:] == pytest.approx(expected, abs=1e-3)


def test_the_loop_closes_through_the_form_a_fit_and_more_traps(tmp_path, monkeypatch):
    first = wolbfem.place_traps(scenario(**LINE), output=tmp_path / "first")
    design, worth = first.summary["design"], first.tables["worth"]
    assert [row["variance_left"] for row in worth] == sorted((row["variance_left"] for row in worth), reverse=True)
    assert worth[-1]["variance_left"] == design["variance_left"] < design["variance_left_by_grid"]
    assert str(wolbfem.load(tmp_path / "first")) == str(first) and (tmp_path / "first/traps.png").exists()

    counts = filled_in(tmp_path / "first/sheets/blank_traps.csv", tmp_path / "counts.csv")
    monkeypatch.setattr("wolbfem.results.views._VIEWS", ())  # the fit's pictures would take most of the time
    fit = wolbfem.fit(scenario(**LINE, traps__file=counts), output=tmp_path / "fit")
    by_fit = scipy.integrate.trapezoid(fit.infected[-1][fit.points[:, 0].argsort()]) / 30
    later = LINE | {"uncertainty": {"fit": tmp_path / "fit"}, "traps": {"file": counts, "count": 1, "dates": 30}}
    second = wolbfem.place_traps(scenario(**later))
    assert [(row["trap"], row["new"]) for row in second.tables["traps"]] == [("T3", True), ("T1", False), ("T2", False)]
    assert [row["x"] for row in second.tables["traps"][1:]] == pytest.approx([r["x"] for r in first.tables["traps"]])
    assert second.summary["design"]["noise"] == {}
    assert second.summary["design"]["mean_infected"] == pytest.approx(by_fit, abs=0.01)


def test_a_town_gets_a_sheet_and_no_trap_in_water_or_on_forbidden_ground(tmp_path):
    lake, park = square(250, 100, 130), square(-50, -50, [200, 600])
    (tmp_path / "kept.csv").write_text("trap,lon,lat\nT1,{},{}\n".format(*square(60, 200, 1)[0]))
    given = town(
        geojson(tmp_path / "town.geojson", feature(square(0, 0, [600, 400]), name="<b>Ward")),
        domain__water=geojson(tmp_path / "lake.geojson", feature(lake)),
        release__forbidden=geojson(tmp_path / "park.geojson", feature(park)),
        time={"start": "2027-03-01", "horizon": "60 days", "step": 10},
        uncertainty={"capacity": {"factor": 2}, "outlook_draws": 256},
        traps={"count": 4, "dates": "2027-03-15", "places": tmp_path / "kept.csv"},
    )
    result = wolbfem.place_traps(given, output=tmp_path / "out")
    assert "on 2027-04-30 (day 60)" in str(result)
    traps, sheets = result.tables["traps"], tmp_path / "out/sheets"
    places = np.array([(trap["longitude"], trap["latitude"]) for trap in traps])
    assert [trap["trap"] for trap in traps] == ["T2", "T3", "T4", "T5", "T1"]
    assert not shapely.contains_xy(shapely.MultiPolygon([[lake], [park]]), places[:4]).any()

    marks = ElementTree.parse(sheets / "traps.gpx").findall("{*}wpt")
    on_phone = {mark[0].text: (float(mark.get("lon")), float(mark.get("lat"))) for mark in marks}
    assert np.array([on_phone[trap["trap"]] for trap in traps[:4]]) == pytest.approx(places[:4], abs=1e-6)
    page = (sheets / "traps.html").read_text("utf-8")
    assert all(f"<td>{name}</td>" in page for name in on_phone) and "<b>Ward" not in page
    to_fit = changed(given, traps={"file": filled_in(sheets / "blank_traps.csv", tmp_path / "counts.csv")})
    counts = read_traps(to_fit.traps, to_fit.time, to_fit.limits, 25.0)
    assert counts.places.coordinates == pytest.approx(places, abs=1e-6) and set(counts.times) == {14}


def test_an_earlier_plan_and_a_model_of_ones_own():
    class Hasty(wolbfem.Reduced):
        pass

    plan = wolbfem.simulate(scenario(**LINE | {"uncertainty": {}}))
    stated = wolbfem.place_traps(scenario(**LINE)).summary["design"]
    result = wolbfem.place_traps(scenario(**LINE | {"release__density": None}), plan, model=Hasty())
    assert result.summary["design"]["deviation"] == pytest.approx(stated["deviation"], rel=1e-3)
    assert result.summary["design"]["variance_left"] == pytest.approx(stated["variance_left"], abs=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traps__count": 0}, "traps.count: must be a whole number from 1"),
        ({"traps__count": 31}, "room for 30 traps"),
        ({"traps__dates": [10, 41]}, "41 is after time.horizon"),
        ({"traps__dates": 0}, "all the draws agree"),
        ({"uncertainty": {}}, "needs ranges or a fit"),
        ({"release__density": "0.001*exp(-x^2/50)", "time__horizon": 400}, "0.0% in nearly every draw"),
    ],
)
def test_what_cannot_be_designed_is_refused(changes, message):
    with pytest.raises(wolbfem.InputError, match=message):
        wolbfem.place_traps(scenario(**LINE | changes))


@pytest.mark.mpi
def test_two_ranks_choose_the_same_places():
    result = wolbfem.place_traps(scenario(**LINE))
    places, left = script_result(
        f"result = wolbfem.place_traps(scenario(**{LINE!r}))\n"
        "answer = [row['x'] for row in result.tables['traps']], result.summary['design']['variance_left']",
        ranks=2,
    )
    assert places == pytest.approx([row["x"] for row in result.tables["traps"]])
    assert left == pytest.approx(result.summary["design"]["variance_left"], abs=0.02)
