import numpy as np
import pyproj
import pytest
import shapely
from gis_samples import EAST, WEST, counts, drawn, fields_of, gis_file, raster, total, town_of
from helpers import feature, geojson, square, town

import wolbfem
from wolbfem import InputError
from wolbfem.scenario.fields import DataFile, Regions
from wolbfem.scenario.values import POSITIVE, Range
from wolbfem.towns.gis import raster as raster_module


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return geojson(tmp_path_factory.mktemp("town") / "pair.geojson", WEST, EAST)


@pytest.fixture(scope="module")
def buffered(pair):
    return fields_of(town_of(pair, buffer=200))[0]


@pytest.fixture(scope="module")
def ragged(tmp_path_factory):
    """A town whose mesh cannot follow its outline, with an islet that the mesh drops."""
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radii = 400 + 15 * np.sin(40 * angles)
    land = shapely.Polygon(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))
    islet = shapely.box(460, 0, 480, 20)
    path = geojson(tmp_path_factory.mktemp("town") / "a.geojson", drawn(land, people=900), drawn(islet, people=100))
    return fields_of(town_of(path, buffer=150))[0], land | islet


def test_counts_of_polygons_and_points_are_conserved_on_a_ragged_outline(tmp_path, ragged):
    fields, land = ragged
    assert total(fields, counts(attribute="people")) == pytest.approx(1000, rel=1e-6)
    houses = [drawn(shapely.Point(xy), people=2) for xy in shapely.get_coordinates(land)[:100]]
    others = [drawn(shapely.MultiPoint([(0, 0), (470, 10)]), people=50), drawn(shapely.Point(0, 500), people=999)]
    path = geojson(tmp_path / "a.geojson", *houses, *others)
    assert total(fields, counts(path, attribute="people")) == pytest.approx(250)
    with pytest.raises(InputError, match=r'objective\.weight\.kind = "count"'):
        total(fields, DataFile.model_construct(file=path, attribute="people"))


@pytest.mark.parametrize("side", [2, 35, 600])
def test_a_rasters_counts_are_those_within_the_boundary(tmp_path, ragged, side, monkeypatch):
    monkeypatch.setattr(raster_module, "_MOST_PIXELS", 50_000)
    fields, land = ragged
    size, rng = 1200 // side, np.random.default_rng(0)
    pixels = np.zeros((size, size), "float32")
    pixels[tuple(rng.integers(0, size, (2, 300)))] = rng.integers(1, 9, 300)
    row, column = np.nonzero(pixels)
    west, north = side * column - 600, 600 - side * row
    shares = shapely.area(shapely.intersection(shapely.box(west, north - side, west + side, north), land)) / side**2
    path = raster(tmp_path / "a.tif", pixels, -600, 600, side, nodata=0)
    assert total(fields, counts(path)) == pytest.approx(shares @ pixels[row, column], rel=1e-6)


@pytest.mark.parametrize(
    ("longitude", "crs", "west"), [(180, 4326, -180), (180, 4326, 0), (0, 4326, 0), (180, 3857, 0)]
)
def test_a_raster_whose_edge_runs_through_the_town(tmp_path, longitude, crs, west):
    corners = np.array([[-1, 0], [1, 0], [1, 1], [-1, 1], [-1, 0]]) * 0.005 + np.array([longitude, 0])
    corners[:, 0] = (corners[:, 0] + 180) % 360 - 180
    fields, _ = fields_of(town_of(geojson(tmp_path / "a.geojson", feature(corners.tolist()))), 150)
    unit = 1 if crs == 4326 else np.pi * pyproj.CRS(4326).ellipsoid.semi_major_metre / 180
    pixels = np.full((2, 3600), 1000, "int16")
    path = raster(tmp_path / "a.tif", pixels, west if crs == 4326 else -180 * unit, 0.1 * unit, 0.1 * unit, crs)
    assert total(fields, counts(path)) == pytest.approx(1000 * 0.01 * 0.005 / 0.1**2, rel=1e-5)


def test_no_data_means_no_people_but_a_density_goes_on(tmp_path, pair, buffered):
    pixels = np.full((5, 10), -999, "int16")
    pixels[:, :3] = 7
    path = raster(tmp_path / "a.tif", pixels, 0, 500, 100, nodata=-999)
    assert total(buffered, counts(path), "model.capacity") == pytest.approx(105, rel=1e-4)
    assert buffered.in_cells("model.capacity", DataFile.model_construct(file=path), POSITIVE) == pytest.approx(7)
    capacity = buffered.in_cells("model.capacity", counts(attribute="people"), POSITIVE)
    assert capacity[buffered.buffer_cells()].min() == pytest.approx(1000 / 25e4, rel=0.01)


def test_faults_of_rasters(tmp_path, buffered):
    pixels = np.full((5, 10), 1e6, "float32")
    local = raster(tmp_path / "local.tif", pixels, 0, 500, 100, 'LOCAL_CS["Unknown",UNIT["metre",1]]')
    with pytest.raises(InputError, match=r"coordinate system in objective\.weight\.crs"):
        total(buffered, counts(local))
    given = counts(local, crs="+proj=laea +lon_0=25 +lat_0=60 +datum=WGS84")
    assert total(buffered, given) == pytest.approx(5e7, rel=1e-4)
    pixels[2, 2] = -9999
    undeclared = raster(tmp_path / "a.tif", pixels, 0, 500, 100)
    with pytest.raises(InputError, match=r"-9999.*no-data value"):
        total(buffered, counts(undeclared))
    any_sign = Range("a number", np.isfinite)
    assert buffered.in_cells("model.wind", DataFile.model_construct(file=undeclared), any_sign).min() < 0


def test_counts_come_only_from_the_features_selected(tmp_path):
    wards = [ward | {"properties": ward["properties"] | {"level": "ward"}} for ward in (WEST, EAST)]
    path = geojson(tmp_path / "a.geojson", feature(square(0, 0, [1000, 500]), level="town", people=4400), *wards)
    fields, notes = fields_of(town_of(path, select={"level": ["ward"]}), 100)
    assert total(fields, counts(attribute="people")) == pytest.approx(4000)
    assert total(fields, counts(attribute="people", select={"level": ["town"]})) == pytest.approx(4400, rel=1e-4)
    assert "overlap" not in " ".join(notes)
    copy = tmp_path / "copy.geojson"
    copy.write_bytes(path.read_bytes())
    assert total(fields, counts(copy, attribute="people")) == pytest.approx(8400, rel=1e-4)
    assert "counts add up" in " ".join(notes)


def west_half(x):
    return 0.004 * (x[0] < 0)


west_half.is_smooth = False


@pytest.mark.parametrize(
    ("density", "whole", "western"),
    [
        (0.004, 2000, 1000),
        (Regions({"Östra": 0.004, "B": 0.0}), None, 1000),
        (counts(attribute="people"), 4000, 1000),
        (west_half, 1000, 1000),
    ],
    ids=["constant", "regions", "counts", "jump"],
)
def test_a_given_release_keeps_every_mosquito_and_stays_on_open_nodes(pair, buffered, density, whole, western):
    for forbidden, expected in ((None, whole), (gis_file(pair, select={"name": ["B"]}), western)):
        plan = buffered.given_release("release.density", density, forbidden)
        assert expected is None or buffered.domain.integral(plan) == pytest.approx(expected, rel=2e-3)
        assert not plan[buffered.open_nodes(forbidden) == 0].any()
        assert buffered.given_release("release.density", lambda x, plan=plan: plan, forbidden) == pytest.approx(plan)


def test_some_place_must_be_left_for_a_release(pair, buffered):
    with pytest.raises(InputError, match=r"release\.forbidden.*no place for a release"):
        buffered.open_nodes(pair)


def simulated(path, **changes):
    return wolbfem.simulate(town(path, **changes))


def test_counts_in_polygons_keep_their_total(pair):
    people = {"attribute": "people", "kind": "count"}
    summary = simulated(pair, model__capacity=people | {"factor": 2}, objective__weight=people).summary
    assert (summary["total_capacity"], summary["total_weight"]) == pytest.approx((8000, 4000), rel=1e-3)


@pytest.mark.parametrize(("kind", "factor"), [("count", 1), ("density", "1 /ha")])
def test_a_raster_with_a_hole_keeps_its_total(tmp_path, pair, kind, factor):
    pixels = np.full((7, 12), 7, dtype="int16")
    pixels[3, 4] = -999
    raster(tmp_path / "a.tif", pixels, -100, 600, 100, nodata=-999)
    summary = simulated(pair, objective__weight={"file": tmp_path / "a.tif", "kind": kind, "factor": factor}).summary
    assert summary["total_weight"] == pytest.approx(49 * 7, rel=3e-3)
    assert "no data on 2.0%" in " ".join(summary["notes"])


@pytest.mark.parametrize(("texts", "is_noted"), [(["3.000", "950"], True), (["3.000", "0.125"], False)])
def test_a_point_that_may_mark_thousands_is_noted(tmp_path, texts, is_noted):
    wards = [feature(square(500 * i, 0, 500), people=text) for i, text in enumerate(texts)]
    summary = simulated(geojson(tmp_path / "a.geojson", *wards), objective__weight={"attribute": "people"}).summary
    assert ("'3.000' was read as 3" in " ".join(summary["notes"])) == is_noted
