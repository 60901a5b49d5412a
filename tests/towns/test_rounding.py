import numpy as np
import pyproj
import pytest
import shapely
from helpers import changed, feature, geojson, script_result, square, town

import wolbfem
from wolbfem.core.mesh.cells import CellMesh
from wolbfem.support.stopping import Clock
from wolbfem.towns.stops import descent, moves
from wolbfem.towns.stops.counts import CountLimits, apportioned, date_totals, whole_counts
from wolbfem.towns.stops.overlaps import overlaps_with_grid
from wolbfem.towns.stops.plan import whole_days
from wolbfem.towns.stops.points import ReleaseArea, hilbert_index, release_points

TO_METRES = pyproj.Transformer.from_crs(4326, "+proj=laea +lon_0=25 +lat_0=60 +datum=WGS84", always_xy=True).transform


def grid_mesh(cells, side):
    x, y = np.meshgrid(*[np.linspace(0, side, cells + 1)] * 2)
    first = np.arange(cells * (cells + 1)).reshape(cells, -1)[:, :-1].reshape(-1, 1)
    triangles = np.vstack([first + np.array([0, 1, cells + 2]), first + np.array([0, cells + 1, cells + 2])])
    return CellMesh(np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), triangles, "triangle", 0 * triangles[:, 0])


def column(result, name):
    return np.array([row[name] for row in result.tables["points"]])


def by_date(result, name):
    return [int(column(result, name)[column(result, "day") == day].sum()) for day in np.unique(column(result, "day"))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    geojson(folder / "town.geojson", feature(square(0, 0, 600)))
    geojson(folder / "park.geojson", feature(square(-20, -20, 160)))
    geojson(folder / "pond.geojson", feature(square(330, 330, 110)))
    return folder


def campaign(folder, **changes):
    """Three dates on a square of 600 m, with a park and a pond."""
    release = {"density": None, "times": [0, 7, 14], "max_density": "150 /ha", "point_spacing": "75 m", "container": 30}
    keys = {f"release__{key}": value for key, value in release.items()}
    keys |= {"release__forbidden": f"{folder}/park.geojson", "domain__water": f"{folder}/pond.geojson"}
    keys |= {"domain__buffer": "60 m", "time__horizon": 200, "optimizer__starts": 0, "optimizer__tolerance": 0.02}
    return town(f"{folder}/town.geojson", **keys | changes)


def test_overlaps_are_those_of_shapely():
    triangles = np.random.default_rng(0).uniform(-3, 3, (40, 3, 2))
    triangles[:20] = triangles[:20].round()  # edges along the sides, and through the corners
    triangles = triangles[shapely.area(shapely.polygons(triangles)) > 0]
    found = overlaps_with_grid(triangles)
    squares = shapely.box(*found.square.T, *(found.square + 1).T)
    true = shapely.intersection(shapely.polygons(triangles)[found.triangle], squares)
    assert found.area == pytest.approx(shapely.area(true), abs=1e-12)
    assert found.centroid == pytest.approx(shapely.get_coordinates(shapely.centroid(true)), abs=1e-8)
    assert np.einsum("ov,ovx->ox", found.weights, triangles[found.triangle]) == pytest.approx(found.centroid, abs=1e-8)
    assert np.bincount(found.triangle, found.area) == pytest.approx(shapely.area(shapely.polygons(triangles)), abs=1e-6)


def test_the_hilbert_curve_goes_from_each_square_to_one_beside_it():
    squares = np.argwhere(np.ones((16, 16))) - 5
    assert (np.abs(np.diff(squares[np.argsort(hilbert_index(squares))], axis=0)).sum(axis=1) == 1).all()


def test_no_point_stands_for_ground_across_a_barrier():
    mesh, road = grid_mesh(10, 400), np.array([[100.0, -10], [260, 410]])
    release_area = ReleaseArea(mesh, np.full((1, 121), 0.01), (road,), shapely.box(0, 0, 400, 400))
    points = release_points(release_area, np.ones(121, dtype=bool), 100, 0)

    def is_west(places):
        return places[:, 0] < np.interp(places[:, 1], road[:, 1], road[:, 0])

    west_share = points.areas @ is_west(mesh.points) / points.areas.sum(axis=1)
    assert len(points.places) > 16 and west_share == pytest.approx(is_west(points.places) * 1)
    point, rank = np.nonzero(points.neighbours < len(points.places))
    assert (is_west(points.places[point]) == is_west(points.places[points.neighbours[point, rank]])).all()
    assert points.caps.max() == pytest.approx(100)
    assert points.collected(np.ones((1, 121)), mesh.points[:, :2]).sum() == pytest.approx(121)


def test_points_are_made_only_around_the_release():
    """The whole town has 16 million squares."""
    mesh = grid_mesh(100, 20_000)
    release_area = ReleaseArea(mesh, np.ones((1, 101**2)), (), shapely.box(0, 0, 20_000, 20_000))
    assert 4_800 < len(release_points(release_area, np.arange(101**2) == 5100, 5, 0).places) < 40_000
    with pytest.raises(wolbfem.InputError, match=r"release\.point_spacing: 5 m gives 1\.6e\+07 points"):
        release_points(release_area, np.ones(101**2, dtype=bool), 5, 0)


def test_errors_are_carried_over_space_and_dates():
    squares = np.argwhere(np.ones((16, 16)))
    places, amounts = squares[np.argsort(hilbert_index(squares))] * 1.0, np.full((12, 256), 0.27)
    caps = np.full(amounts.shape, np.inf)
    totals = date_totals(amounts, CountLimits(np.inf, caps[:, 0], caps), caps[:, 0])
    errors = whole_counts(amounts, totals, caps, places) - amounts
    assert abs(errors.sum()) <= 0.5 and np.abs(errors.cumsum(axis=0)).max() < 1.1
    assert np.abs(errors.reshape(12, 16, 16).sum(axis=2)).max() < 1.5  # in each block of 4 by 4, on each date


def test_what_a_cap_refuses_goes_to_the_nearest_room():
    assert apportioned(5, np.array([2.5, 2.5]), np.array([2, 2])).tolist() == [2, 2]
    amounts, places = np.zeros((1, 40)), np.column_stack([np.arange(40.0), np.zeros(40)])
    amounts[0, 18:22] = 2.9
    (counts,) = whole_counts(amounts, np.array([12]), np.full((1, 40), 2.0), places)
    assert counts.max() == 2 and counts[15:25].sum() == 12


def test_whole_days():
    assert whole_days([3.2, 29.9], 29.99) == (3, 29) and whole_days([3.1, 3.3], 30) == (3.1, 3.3)


LIMITS = {"release__budget": 3010, "release__budget_per_date": [1300, 1000, 800]}


@pytest.fixture(scope="module")
def planned(folder):
    return wolbfem.optimize(campaign(folder, **LIMITS, objective__target=0.99))


def test_whole_containers_keep_every_limit(planned):
    rounded = planned.summary["rounded_plan"]
    assert (rounded["containers"], rounded["mosquitoes"], rounded["misses_target"]) == (100, 3000, True)
    assert rounded["stops"] == len(planned.tables["points"]) and "MISSES" in str(planned)
    assert (column(planned, "mosquitoes") == 30 * column(planned, "containers")).all()
    assert (np.array(by_date(planned, "mosquitoes")) <= [1300, 1000, 800]).all()
    assert column(planned, "mosquitoes").max() <= 150 * 0.75**2
    allowed = shapely.box(0, 0, 600, 600) - shapely.box(0, 0, 140, 140) - shapely.box(330, 330, 440, 440)
    assert shapely.contains_xy(allowed, *TO_METRES(column(planned, "longitude"), column(planned, "latitude"))).all()


def test_moving_containers_helps_and_a_stopped_run_moves_none(folder, planned, monkeypatch):
    monkeypatch.setattr(Clock, "stop_reason", lambda *_: "the time limit")
    unmoved = wolbfem.optimize(campaign(folder, **LIMITS), planned).summary["rounded_plan"]
    moved = planned.summary["rounded_plan"]
    assert unmoved["containers"] == 100 and moved["objective"] < 0.99 * unmoved["objective"]


def test_counting_the_teams_effort_gives_fewer_stops_and_points(folder, monkeypatch):
    setting = campaign(folder, **LIMITS, release__container=20)
    mindful = wolbfem.optimize(setting).summary["rounded_plan"]
    for cost in ("_STOP_COST", "_POINT_COST", "_LONE_STOP_COST"):
        monkeypatch.setattr(moves, cost, 0.0)
    heedless = wolbfem.optimize(setting).summary["rounded_plan"]
    assert mindful["stops"] + mindful["points"] < heedless["stops"] + heedless["points"]


@pytest.mark.mpi
def test_the_stops_do_not_depend_on_the_ranks(folder):
    """The tolerance is so loose that both round the same plan: the one that is given."""
    code = f"""
from towns.test_rounding import LIMITS, campaign
from wolbfem.towns.stops import continuation, descent
descent._MOST_ROUNDS = continuation._MOST_STEPS = 8
given = dict(release__density="0.004 + x/1e5", optimizer__tolerance=0.99, time__horizon=30, time__step=10)
scenario = campaign({str(folder)!r}, **LIMITS, **given)
answer = [wolbfem.optimize(scenario, comm=comm).tables["points"] for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
"""
    on_two, on_one = script_result(code, 2)
    assert on_two == on_one and len(on_one) > 30


@pytest.mark.parametrize("container", [None, 30])
def test_budget_adds_containers_until_the_target_is_reached(folder, container):
    summary = wolbfem.least_budget(campaign(folder, objective__target=0.6, release__container=container)).summary
    rounded = summary["rounded_plan"]
    assert 0.6 <= rounded["mean_infected"] < 0.63 and not rounded["misses_target"]
    assert 0.95 < rounded["mosquitoes"] / summary["least_budget"] < 1.15


def test_a_given_release_keeps_its_shape_and_its_effect(folder):
    keys = {"release__times": list(range(0, 84, 7)), "release__density": "where(x > 0, 6, 0)/1e4"}
    result = wolbfem.simulate(campaign(folder, **keys, release__container=None))
    summary, rounded = result.summary, result.summary["rounded_plan"]
    assert rounded["containers"] is None and rounded["mosquitoes"] == round(summary["budget_used"])
    assert rounded["mean_infected"] == pytest.approx(summary["mean_infected"], rel=0.03)
    assert np.ptp(by_date(result, "mosquitoes")) <= 1
    assert TO_METRES(column(result, "longitude"), column(result, "latitude"))[0].min() > 300 - 75


def test_limits_that_whole_containers_cannot_meet_are_told(folder):
    def run(**changes):
        result = wolbfem.simulate(changed(campaign(folder, release__density="140 /ha", time__horizon=20), **changes))
        return result, " ".join(result.summary["notes"])

    result, notes = run(release__container=200)
    assert "one container of 200 on a square of 75 m is 356 /ha, which already exceeds release.max_density" in notes
    assert result.summary["rounded_plan"]["spacing"] == 120 and set(column(result, "containers")) == {1}
    result, notes = run(release__container=50)
    assert "no more fit within release.max_density" in notes and set(column(result, "containers")) == {1}
    result, notes = run(release__density="0.1 /ha")
    assert "releases 0 of the 10 mosquitoes" in notes and result.tables["points"] == []
    result, notes = run(release__density="300 /ha")  # beyond the cap, and so run as given
    assert result.summary["rounded_plan"]["mosquitoes"] == pytest.approx(result.summary["budget_used"], abs=15)


def test_budget_keeps_the_stated_chance(folder, monkeypatch):
    monkeypatch.setattr(descent, "_MOST_ROUNDS", 8)
    keys = {"objective__target": 0.6, "objective__chance": 0.8, "uncertainty__capacity": {"factor": 1.2}}
    keys |= {"uncertainty__draws": 16, "domain__mesh_size": "75 m", "release__max_density": "300 /ha"}
    rounded = wolbfem.least_budget(campaign(folder, **keys, release__times=[0])).summary["rounded_plan"]
    assert 0.79 < rounded["outlook"]["chance"] < 0.95 and not rounded["misses_target"]


def test_budget_says_when_no_rounded_plan_reaches_the_target(folder):
    """A square has room for one container, which is little over half of what its cap allows."""
    keys = {"release__times": [0], "release__container": 45, "objective__target": 0.7}
    summary = wolbfem.least_budget(campaign(folder, **keys)).summary
    assert summary["least_budget"] and summary["rounded_plan"]["misses_target"]
    assert any("No rounded plan was found that reaches" in note for note in summary["notes"])


@pytest.mark.parametrize(
    ("command", "changes"),
    [
        (wolbfem.optimize, {"release__budget": 2400, "release__point_spacing": "150 m"}),
        (wolbfem.simulate, {"release__density": "20 /ha", "release__log_radius": "35 m", "release__duration": 2}),
    ],
    ids=["planned, far apart", "given, with a radius"],
)
def test_the_stops_entered_as_the_log_give_what_the_plan_promised(folder, tmp_path, command, changes):
    road = geojson(tmp_path / "road.geojson", feature(*square(-90, 220, (800, 900))[:2], kind="LineString"))
    setting = campaign(folder, time__step=5, barrier=[{"file": road, "resistance": "2 km"}], **changes)
    plan = command(setting)
    rows = [f"{row['day']},{row['longitude']},{row['latitude']},{row['mosquitoes']}\n" for row in plan.tables["points"]]
    (tmp_path / "log.csv").write_text("day,lon,lat,released\n" + "".join(rows))
    replay = wolbfem.simulate(changed(setting, release__density=None, release__log=tmp_path / "log.csv"))
    promised = plan.summary["rounded_plan"]["mean_infected"]
    assert 0.1 < promised < 0.9 and replay.summary["mean_infected"] == pytest.approx(promised, abs=5e-4)
    is_noted = any("too far apart" in note for note in plan.summary["notes"])
    assert is_noted == ("release__point_spacing" in changes)
