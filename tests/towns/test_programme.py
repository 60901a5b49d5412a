import collections
import csv

import numpy as np
import pytest
import shapely
from helpers import changed, feature, geojson, script_result, square, town

import wolbfem
from wolbfem.commands.inputs import open_inputs
from wolbfem.planning import wider_limits
from wolbfem.support.parallel import SELF, WORLD
from wolbfem.towns.stops.continuation import _within_limits
from wolbfem.towns.stops.counts import CountLimits
from wolbfem.towns.stops.teams import team_of_each

NAME = "=1+1 <b>&"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two wards of 12 ha, with a host every 50 m. The first has a hostile name, and the last is out of town."""
    folder = tmp_path_factory.mktemp("programme")
    wards = [feature(square(300 * i, 0, (300, 400)), name=name) for i, name in enumerate(["West", "East"])]
    geojson(folder / "town.geojson", *wards)
    places = [square(x, y, 0)[0] for x in range(20, 600, 50) for y in range(20, 400, 50)] + square(900, 0, 0)[:1]
    rows = [f"{NAME}{number},{lon:.6f},{lat:.6f}\n" for number, (lon, lat) in enumerate(places)]
    (folder / "hosts.csv").write_text("site,lon,lat\n" + "".join(rows))
    (folder / "census.csv").write_text("code;ward;People\n1;west;1000\n2;East ;200\n3;Easst;7\n")
    return folder


def district(folder, **changes):
    keys = {"release__density": None, "release__max_density": "250 /ha", "release__container": 25}
    keys |= {"time__horizon": 150, "time__step": 10, "optimizer__starts": 0, "optimizer__tolerance": 0.02}
    return town(f"{folder}/town.geojson", **keys | changes)


def with_hosts(folder, **changes):
    keys = {"release__sites": f"{folder}/hosts.csv", "release__teams": 2, "release__max_stops": 6}
    return district(folder, **keys | {"release__times": [0, 14], "release__budget_per_date": 450} | changes)


def by_name(result):
    return {row["neighbourhood"]: row for row in result.tables["neighbourhoods"]}


def notes(result):
    return " ".join(result.summary["notes"])


def test_the_penalised_projection_is_the_least_of_a_fine_grid():
    wanted, pull, limits = np.array([[1.7, 0.6]]), 0.2, CountLimits(np.inf, np.array([1.5]), np.full((1, 2), 2.0))
    grid = np.indices((201, 201)).reshape(2, -1).T / 100
    grid = grid[grid.sum(axis=1) <= 1.5]
    merits = (0.5 * (grid - wanted) ** 2 + pull * (grid % 1) * (1 - grid % 1)).sum(axis=1)
    assert _within_limits(wanted, pull, limits.by_point, limits)[0] == pytest.approx(grid[merits.argmin()], abs=0.01)


def test_rounds_keep_their_limit_and_do_not_overlap():
    random = np.random.default_rng(0)
    for count, teams, most in [(148, 5, 30), (150, 5, 30), (7, 3, np.inf), (2, 4, 1)]:
        places = random.uniform(0, 1000, (count, 2))
        team = team_of_each(places, teams, most)
        hulls = [shapely.multipoints(places[team == number]).convex_hull for number in range(min(teams, count))]
        assert 1 <= np.bincount(team).min() <= np.bincount(team).max() <= most
        assert shapely.intersects(np.array(hulls)[:, None], hulls).sum() == len(hulls)


def test_hosts_keep_their_names_and_each_team_has_its_sheet(folder, tmp_path):
    prices = {"cost__container": 2, "cost__stop": 0.5, "impact__people": "100 /ha"}
    result = wolbfem.optimize(with_hosts(folder, **prices), output=tmp_path)
    stops, summary = result.tables["points"], result.summary
    hosts = {row["site"]: row for row in csv.DictReader((folder / "hosts.csv").open())}
    assert all(float(hosts[stop["site"]]["lon"]) == stop["longitude"] for stop in stops)
    work = collections.Counter((stop["day"], stop["team"]) for stop in stops)
    assert len(work) == 4 and max(work.values()) <= 6 and summary["rounded_plan"]["containers"] == 36
    assert "row 98: the site is outside the town" in notes(result)
    assert summary["cost"]["total"] == 2 * 36 + 0.5 * len(stops)
    assert summary["cost"]["per_person"] == pytest.approx(
        summary["cost"]["total"] / summary["impact"]["people_protected"]
    )
    for suffix in ("html", "gpx"):
        text = (tmp_path / f"sheets/02_day-14_team-2.{suffix}").read_text("utf-8")
        assert text.count("=1+1 &lt;b&gt;&amp;") == work[14, 2] and "<b>&" not in text
    assert all(row["site"].startswith("'=") for row in csv.DictReader((tmp_path / "sheets/blank_log.csv").open()))
    assert sum(row["to_release"] for row in result.tables["neighbourhoods"]) == 900


def test_the_teams_limit_shapes_the_plan(folder):
    """With ample stock, few stops must do about as well as a plan for only the stock that they can carry."""
    limited = wolbfem.optimize(district(folder, release__budget=1500, release__max_stops=12, release__point_spacing=50))
    rounded = limited.summary["rounded_plan"]
    for_that_stock = wolbfem.optimize(district(folder, release__budget=rounded["mosquitoes"])).summary["rounded_plan"]
    assert rounded["stops"] == 12 and "the teams cannot carry more" in notes(limited)
    assert rounded["mean_infected"] > 0.8 * for_that_stock["mean_infected"] > 0.1


def test_a_point_keeps_its_number_and_a_closed_ward_gets_no_stop(folder):
    caps = [{"West": "250 /ha", "East": 0}, "250 /ha"]
    phased = wolbfem.optimize(district(folder, release__times=[0, 14], release__budget=1600, release__max_density=caps))
    wards = {(stop["day"], stop["neighbourhood"]) for stop in phased.tables["points"]}
    assert (0, "East") not in wards and (14, "East") in wards
    other = wolbfem.simulate(district(folder, release__density="where(x > 0, 0.02, 0)"))
    first, second = ({s["point"]: (s["longitude"], s["latitude"]) for s in r.tables["points"]} for r in (phased, other))
    assert first.items() & second.items() == {(point, first[point]) for point in first.keys() & second} != set()


def test_cases_are_the_integral_of_the_share_over_the_people_of_a_table(folder):
    keys = {"impact__people": f"{folder}/census.csv", "impact__incidence": "0.1 /year", "impact__efficacy": 0.5}
    keys |= {"objective__weight": f"{folder}/census.csv", "objective__target": 0.7, "release__times": [20]}
    result = wolbfem.simulate(district(folder, **keys, release__density="90 /ha", time__step=2, time__frames=76))
    impact, spread = result.summary["impact"], result.tables["expected_spread"]
    times, shares = np.array([(row["time"], row["expected"]) for row in spread if row["time"] >= 20]).T
    share_days = np.diff(times) @ (shares[1:] + shares[:-1]) / 2
    assert impact["people"] == pytest.approx(1200) and "The first is 'Easst'" in notes(result)
    assert impact["cases_averted"] == pytest.approx(1200 * 0.1 * 0.5 * share_days / 365.25, rel=2e-3)
    assert impact["target_time"] == pytest.approx(np.interp(0.7, shares, times), abs=4)
    assert impact["if_stopped"] == {"target_time": None, "people_protected": 0, "cases_averted": 0}


def advised(folder, comm=WORLD):
    """West has taken hold already, and the plan is for East."""
    keys = {"model__initial_infected": "where(x < 0, 0.8, 0)", "uncertainty__capacity": {"factor": 1.2}}
    keys |= {"release__density": "where(x > 0, 0.01, 0)", "impact__people": "100 /ha", "objective__target": 0.7}
    return wolbfem.simulate(district(folder, **keys, domain__mesh_size="75 m", time__step=25), comm=comm)


def test_the_advice_follows_the_chances(folder):
    result = advised(folder)
    west, east = by_name(result).values()
    assert (west["advice"], east["advice"]) == ("stop", "go on") and west["today"] == pytest.approx(0.8, abs=0.06)
    assert (east["chance_if_stopped"], east["chance_of_target"]) == (0, 1)
    impact = result.summary["impact"]
    assert impact["if_stopped"]["people_protected"] < impact["people_protected_low"] <= impact["people"] + 1e-6


@pytest.mark.mpi
def test_the_advice_and_the_rounds_do_not_depend_on_the_ranks(folder):
    code = f"""
from towns.test_programme import advised, with_hosts
def outcome(comm):
    result, given = advised({str(folder)!r}, comm), with_hosts({str(folder)!r}, release__density="18 /ha")
    return result.tables["neighbourhoods"], wolbfem.simulate(given, comm=comm).tables["points"]
answer = [outcome(comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
"""
    (rows_on_two, stops_on_two), (rows, stops) = script_result(code, 2)
    assert rows_on_two == [pytest.approx(row, abs=1e-6) for row in rows] and stops_on_two == stops


def test_a_fit_and_a_plan_made_from_it_give_one_table(folder, tmp_path):
    """The counts put the capacity far from the middle of its range."""
    (lon, lat), (trap_lon, trap_lat) = square(150, 200, 0)[0], square(170, 200, 0)[0]
    (tmp_path / "log.csv").write_text(f"day,lon,lat,released\n0,{lon},{lat},200\n")
    (tmp_path / "traps.csv").write_text(f"day,trap,lon,lat,tested,infected\n20,A,{trap_lon},{trap_lat},400,40\n")
    base = district(folder, release__log=tmp_path / "log.csv", domain__mesh_size="75 m", time__horizon=40)
    keys = {"traps__file": tmp_path / "traps.csv", "traps__noise": "binomial"}
    fit = wolbfem.fit(changed(base, **keys, uncertainty__capacity=["20 /ha", "600 /ha"]), output=tmp_path / "fit")
    fitted, planned = (
        by_name(fit)["West"],
        by_name(wolbfem.simulate(changed(base, uncertainty__fit=tmp_path / "fit")))["West"],
    )
    assert (fitted["tested"], fitted["infected"], fitted["advice"]) == (400, 40, "top up")
    for column in ("tested", "today", "today_low", "today_high", "expected_if_stopped"):
        assert fitted[column] == pytest.approx(planned[column], rel=0.01)


EACH = {"objective__target": 0.6, "objective__each_neighbourhood": True, "domain__mesh_size": "75 m"}
ROUGH = {
    "optimizer__rounds": 0,
    "release__container": None,
    "release__point_spacing": 75,
    "time__step": 25,
    "time__horizon": 100,
}


def test_the_objective_for_each_neighbourhood_has_exact_derivatives(folder):
    hierarchy = open_inputs(district(folder, **EACH), None, SELF, linear_cost=True).hierarchy
    fields = hierarchy.fields()
    plan, direction = 0.008 + 1e-6 * fields.domain.x[:1], 1e-6 * np.cos(fields.domain.x[:1] / 200 + 1)
    objective = hierarchy.discretize(fields, plan[0]).objective()
    (above, at_above), (below, at_below) = objective.gradients([plan + direction, plan - direction])
    assert (above - below) / 2 == pytest.approx(
        fields.domain.integral((objective.gradient(plan)[1] * direction)[0]), rel=1e-4
    )
    assert (at_above - at_below) / 2 == pytest.approx(objective.hessian(plan, direction), rel=1e-3)


def test_budget_meets_the_target_in_the_ward_of_few_people_too(folder):
    result = wolbfem.least_budget(district(folder, **EACH, objective__weight=f"{folder}/census.csv", **ROUGH))
    for row in result.tables["neighbourhoods"]:
        assert row["mean_infected"] == pytest.approx(0.6, abs=0.01) and row["expected"] >= 0.6


def test_the_least_round_number_that_is_enough_is_found():
    assert wider_limits._least(lambda count: count >= 7, 2, 20, np.ceil) == 7
    assert wider_limits._least(lambda count: count >= 21, 2, 20, np.ceil) is None


def test_the_cap_and_the_dates_that_are_advised_are_enough(folder, monkeypatch):
    monkeypatch.setattr(wider_limits, "_PRECISION", 3)
    keys = {"objective__target": 0.6, "domain__mesh_size": "100 m", "release__budget_per_date": 500}
    short = district(folder, **keys, **ROUGH, release__times=[0, 7])
    result = wolbfem.least_budget(short)
    cap, more = result.summary["would_be_enough"].values()
    assert result.summary["least_budget"] is None and f"About {more} more date" in str(result)
    for changes in ({"release__budget_per_date": cap}, {"release__times": list(range(0, 7 * (2 + more), 7))}):
        assert wolbfem.optimize(changed(short, **changes)).summary["mean_infected"] > 0.6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"release__max_density": [1, 1, 1]}, "has 3 entries for 1 date"),
        ({"impact__people": 8500}, "Give a density its unit"),
        ({"impact__people": "1 /ha", "impact__incidence": 0.02}, "give its unit"),
        ({"cost__container": 1, "release__container": None}, "is required with cost.container"),
        ({"release__sites": "twice.csv"}, "site 'A' has another place in row 2"),
        ({"impact__people": {"file": "twice.csv", "attribute": "lat"}}, "no column holds the names"),
    ],
)
def test_faults_are_named(folder, monkeypatch, changes, message):
    monkeypatch.chdir(folder)
    (folder / "twice.csv").write_text("site,lon,lat\nA,25.001,60.001\nA,25.002,60.001\n")
    with pytest.raises(wolbfem.InputError, match=message):
        wolbfem.simulate(district(folder, release__density=0, **changes))
