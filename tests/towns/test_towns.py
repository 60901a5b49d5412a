import re
import zipfile

import numpy as np
import pytest
from gis_samples import EAST, WEST, converted
from helpers import feature, geojson, square, town

import wolbfem
from wolbfem import InputError


def simulated(path, **changes):
    return wolbfem.simulate(town(path, **changes))


@pytest.fixture
def pair(tmp_path):
    return geojson(tmp_path / "deux quartiers é.geojson", WEST, EAST)


def test_one_town_in_any_format_and_coordinate_system_gives_one_answer(tmp_path, pair):
    converted(tmp_path / "a.shp", "ESRI Shapefile", "EPSG:3857")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for part in ("shp", "shx", "dbf", "prj", "cpg"):
            archive.write(tmp_path / f"a.{part}", f"folder/a.{part}")
    paths = [tmp_path / "a.shp", tmp_path / "a.zip", converted(tmp_path / "a.gpkg", "GPKG", "EPSG:3067")]
    paths += [
        converted(tmp_path / "a.kml", "KML", "EPSG:4326"),
        converted(tmp_path / "a.json", "GeoJSON", "EPSG:32635"),
    ]
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        paths.append(tmp_path / f"{encoding}.geojson")
        paths[-1].write_text(pair.read_text("utf-8"), encoding)
    keys = {"release__density": "0.01*exp(-((x+200)^2+y^2)/300^2)", "time__horizon": 200}
    expected = simulated(pair, **keys)
    assert expected.summary["measure"] == pytest.approx(5e5, rel=1e-4)
    for path in paths:
        result = simulated(path, **keys)
        assert result.objective == pytest.approx(expected.objective, rel=1e-3), path.name
        assert [row["neighbourhood"] for row in result.tables["neighbourhoods"]] == ["Östra", "B"], path.name


A, B, C, D, _ = square(0, 0, 1000)


@pytest.mark.parametrize(
    ("features", "area", "said"),
    [
        ([feature(square(0, 0, 1000), square(200, 200, 300))], 91e4, ""),
        ([feature([[*point, 12.5] for point in square(0, 0, 500)])], 25e4, ""),
        ([WEST, feature(square(800, 0, 300)), feature(square(-300, 0, 10))], 34e4, "1 island(s) were dropped"),
        ([WEST, feature(square(250, 0, 500))], 37.5e4, "overlap"),
        ([feature([A, C, B, D, A])], 50e4, "invalid rings"),
        ([feature([A, B, C], [C, D, A], kind="MultiLineString")], 1e6, "were lines"),
        ([feature(A, B, C, kind="LineString"), feature(C, D, A, kind="LineString")], 1e6, "were lines"),
        ([WEST, feature(*A, kind="Point")], 25e4, "were dropped"),
        ([WEST, EAST | {"geometry": None}], 25e4, "1 feature(s) of a.geojson have no shape"),
        ([WEST | {"type": "FEATURE"}, feature(square(500, 0, 500), kind="polygon ")], 50e4, ""),
        ([feature(np.array(square(0, 0, 500), dtype=str).tolist())["geometry"]], 25e4, ""),
    ],
    ids=["hole", "heights", "islands", "overlap", "bow-tie", "lines", "pieces", "point", "null", "case", "quoted"],
)
def test_shapes_as_people_draw_them(tmp_path, features, area, said):
    summary = simulated(geojson(tmp_path / "a.geojson", *features)).summary
    assert summary["measure"] == pytest.approx(area, rel=5e-3)
    assert said in " ".join(summary["notes"])


@pytest.mark.parametrize(
    ("damaged", "message"),
    [
        (feature([A, B, [None, 60], A]), "coordinate null"),
        (feature([A, B, ["25,01", 60], A]), "decimal point"),
        (feature([A, B, [np.nan, 60], A]), "coordinate NaN"),
        (feature([A, B, C, A], kind="MultiPolygon"), "4 list"),
        (feature([A, B, C, A], kind="Polygone"), "did you mean 'Polygon'"),
    ],
)
def test_a_damaged_feature_is_refused_not_skipped(tmp_path, damaged, message):
    with pytest.raises(InputError, match=f"feature 2: .*{message}"):
        simulated(geojson(tmp_path / "a.geojson", WEST, damaged))


def test_names_follow_a_declared_encoding_and_a_guess_is_noted(tmp_path, pair):
    kml = converted(tmp_path / "a.kml", "KML", "EPSG:4326")
    text = re.sub("(?i)utf-8", "windows-1251", kml.read_text("utf-8")).replace("Östra", "Запад")
    kml.write_text(text, "cp1251")
    pair.write_bytes(pair.read_bytes().replace(b'"B"', b'"B\xe9"'))
    for path, names, guessed in ((kml, ["Запад", "B"], False), (pair, ["Östra", "Bé"], True)):
        result = simulated(path)
        assert [row["neighbourhood"] for row in result.tables["neighbourhoods"]] == names
        assert ("Windows-1252" in " ".join(result.summary["notes"])) == guessed


def test_a_sliver_is_no_wall(tmp_path, pair):
    keys = {"release__density": "0.02*(x < -100)", "time__horizon": 1500}
    split = simulated(geojson(tmp_path / "a.geojson", WEST, feature(square(502, 0, [498, 500]))), **keys)
    assert "sliver" in " ".join(split.summary["notes"])
    assert split.summary["mean_infected"] == pytest.approx(simulated(pair, **keys).summary["mean_infected"], rel=1e-2)
    assert split.summary["mean_infected"] > 0.9


def test_a_detailed_outline_makes_no_tiny_cells(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 3000)
    radii = 0.005 + 2e-5 * np.random.default_rng(0).uniform(size=3000)
    ring = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]).tolist()
    problem = wolbfem.Problem(town(geojson(tmp_path / "a.geojson", feature([*ring, ring[0]]))))
    assert problem.mass.min() > 0.1 * 50**2
    assert problem.mass.sum() == pytest.approx(np.pi * 0.00501**2 * 111_319 * 110_574, rel=5e-3)


def test_select_and_values_by_neighbourhood(pair):
    assert simulated(pair, domain__select={"NAME": "östra"}).summary["measure"] == pytest.approx(25e4, rel=1e-3)
    assert simulated(pair, objective__weight={"B": 3, "Östra": 1}).summary["total_weight"] == pytest.approx(
        1e6, rel=0.02
    )


def test_the_buffer_takes_mosquitoes_but_no_release_and_is_not_counted(pair):
    keys = {"release__density": "100 /ha", "time__horizon": 100}
    walled, buffered = (simulated(pair, domain__buffer=width, **keys) for width in (0, "300 m"))
    assert buffered.summary["measure"] == pytest.approx(walled.summary["measure"], rel=1e-6)
    outside = (np.abs(buffered.points[:, :2]) > (501, 251)).any(axis=1)
    assert not buffered.release[0, outside].any()
    assert buffered.infected[-1, outside].max() > 0.05
    assert buffered.summary["mean_infected"] < 0.7 * walled.summary["mean_infected"]


def test_a_buffer_takes_none_of_the_weight_and_survives_in_a_saved_mesh(tmp_path, pair):
    for weight, total in (({"attribute": "people", "kind": "count"}, 4000), ({"B": 3, "Östra": 3}, 1.5e6)):
        summary = simulated(pair, domain__buffer="200 m", objective__weight=weight).summary
        assert summary["total_weight"] == pytest.approx(total, rel=1e-3)
    wolbfem.mesh(town(pair, domain__buffer="200 m"), tmp_path / "mesh")
    expected = simulated(pair, domain__buffer="200 m").objective
    for name in ("mesh.xdmf", "mesh.msh"):
        assert simulated(tmp_path / "mesh" / name).objective == pytest.approx(expected, rel=1e-6)


def test_refusals(tmp_path, pair):
    far = geojson(tmp_path / "far.geojson", WEST, feature(square(0, 0, 100, latitude=64), name="Outpost"))
    (tmp_path / "cut.geojson").write_text(pair.read_text("utf-8")[:200])
    (tmp_path / "link.geojson").write_text("<OGRVRTDataSource></OGRVRTDataSource>")
    metres = geojson(tmp_path / "metres.geojson", feature([[5e5, 6e6], [501e3, 6e6], [501e3, 6001e3], [5e5, 6e6]]))
    for path, changes, message in [
        (far, {}, "'Outpost' lie.* 445 km from 'Östra'"),
        (tmp_path / "cut.geojson", {}, "cut.geojson.*truncated"),
        (tmp_path / "link.geojson", {}, "is not GeoJSON"),
        (metres, {}, "domain.crs"),
        (geojson(tmp_path / "none.geojson"), {}, "no shapes"),
        (pair, {"domain__select": {"name": "Ostra"}}, "did you mean 'Östra'"),
        (pair, {"objective__weight": {"attribute": "peeple"}}, "objective.weight.*did you mean 'people'"),
        (pair, {"objective__weight": {"attribute": "name"}}, "no number"),
        (pair, {"release__forbidden": geojson(tmp_path / "spot.json", feature(*A, kind="Point"))}, "needs polygons"),
        (pair, {"domain__mesh_size": "5 km"}, "domain.mesh_size"),
    ]:
        with pytest.raises(InputError, match=message):
            simulated(path, **changes)
    assert simulated(metres, domain__crs="EPSG:32635").summary["measure"] == pytest.approx(5e5, rel=0.01)
