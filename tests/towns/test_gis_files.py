import json
import unicodedata

import numpy as np
import pyogrio
import pytest
import shapely
from gis_samples import EAST, WEST, converted, drawn, gis_file, town_of, zipped
from helpers import feature, geojson, square

from wolbfem import InputError
from wolbfem.towns.gis.features import read_features
from wolbfem.towns.gis.files import companion_files

UTM = "EPSG:32635"
PARK = feature(square(100, 100, 100), name="Park")


def area(path, **keys):
    return pytest.approx(town_of(path, **keys).outline.area, rel=1e-3)


def said(town):
    return " ".join(town.notes)


def ring(*where):
    return "<LinearRing><coordinates>{}</coordinates></LinearRing>".format(
        " ".join(f"{x}, {y},0" for x, y in square(*where))
    )


def placemark(name, shell, holes="", people=1):
    return (
        f'<Placemark><name>{name}</name><ExtendedData><Data name="people"><value>{people}</value></Data></ExtendedData>'
        f"<Polygon><outerBoundaryIs>{shell}</outerBoundaryIs><innerBoundaryIs>{holes}</innerBoundaryIs></Polygon>"
        "</Placemark>"
    )


def test_kml_keeps_every_hole_and_attribute_and_takes_no_picture_for_land(tmp_path):
    path = tmp_path / "a.kml"
    path.write_text(
        '<kml xmlns:gx="g" xmlns="k"><Document xsi:schemaLocation="undeclared"><Folder><name>Wards</name>'
        + placemark("A", ring(0, 0, 500), ring(50, 50, 100) + ring(300, 300, 100), people=7)
        + f"<Folder><name>More</name>{placemark('B', ring(500, 0, 500), people=9)}</Folder></Folder>"
        "<Folder><Placemark><Point><coordinates>25,60</coordinates></Point></Placemark></Folder>"
        "<GroundOverlay><LatLonBox><north>61</north><south>59</south><east>26</east><west>24</west></LatLonBox>"
        "</GroundOverlay></Document></kml>"
    )
    assert area(path) == 48e4
    assert area(path, layer="More") == 25e4
    assert "1 overlaid picture" in said(town_of(path))
    assert read_features(path, None, None, 1e9).attribute("people").tolist() == ["7", "9", None]
    path.write_text(path.read_text().replace("25,60", "25;60"))
    with pytest.raises(InputError, match="'25;60' is not longitude,latitude"):
        town_of(path)


def test_archives(tmp_path):
    wards = converted(tmp_path / "wards.shp", "ESRI Shapefile", UTM)
    parks, about = geojson(tmp_path / "parks.geojson", PARK), tmp_path / "about.json"
    about.write_text('["not", "a map"]')
    for members in ({"./wards": wards}, {"a\\b\\wards": wards, "about": about, "__MACOSX/._parks": parks}):
        assert area(zipped(tmp_path / "a!.zip", members)) == 50e4
    both = zipped(tmp_path / "both.zip", {"green/parks": parks, "limits/wards": wards})
    with pytest.raises(InputError, match=r"domain\.layer to one of wards, parks"):
        town_of(both)
    assert area(both, layer="parks") == 1e4
    years = zipped(tmp_path / "years.zip", {"2010/wards": parks, "2020/wards": wards})
    assert area(years, layer="2020/wards") == 50e4
    assert area(zipped(tmp_path / "nested.zip", {"inner": both}), layer="wards") == 50e4
    both.write_bytes(both.read_bytes()[:300])
    with pytest.raises(InputError, match="truncated"):
        town_of(both)


@pytest.mark.parametrize(
    ("name", "encoding", "is_declared"),
    [("Tân Phú", "UTF-8", False), ("Запад", "CP1251", True), ("Niterói", "CP1252", False), ("Pelé", "CP1252", False)],
)
def test_a_shapefiles_text(tmp_path, name, encoding, is_declared):
    wards = (feature(square(0, 0, 500), name=name), EAST)
    path = converted(tmp_path / "a.shp", "ESRI Shapefile", UTM, wards, encoding=encoding)
    if not is_declared:
        path.with_suffix(".cpg").unlink()
    town = town_of(path, select={"name": [unicodedata.normalize("NFD", name)]})
    assert town.names == (name,)
    assert ("Windows-1252" in said(town)) == (encoding == "CP1252")


def test_a_name_that_is_missed_for_its_encoding_says_so(tmp_path):
    wards = [feature(square(0, 0, 500), name="Запад")]
    path = converted(tmp_path / "a.shp", "ESRI Shapefile", UTM, wards, encoding="CP1251")
    path.with_suffix(".cpg").unlink()
    with pytest.raises(InputError, match=r"domain\.select.*not UTF-8.*\.cpg"):
        town_of(path, select={"name": ["Запад"]})


def test_companions_are_listed_in_any_case(tmp_path):
    for name in ("a.shp", "a.DBF", "a.prj", "a.tif", "a.tfw", "a.tif.aux.xml", "ab.dbf"):
        (tmp_path / name).touch()
    assert [file.name for file in companion_files(tmp_path / "a.shp")] == ["a.shp", "a.DBF", "a.prj"]
    assert {"a.tif", "a.tfw", "a.tif.aux.xml"} <= {file.name for file in companion_files(tmp_path / "a.tif")}


def test_a_files_own_coordinate_system_wins_and_another_file_may_borrow_the_domains(tmp_path):
    stated = converted(tmp_path / "a.shp", "ESRI Shapefile", "EPSG:3857")
    assert area(stated, crs=UTM) == 50e4
    assert "domain.crs was not used" in said(town_of(stated, crs=UTM))
    bare, parks = (
        converted(tmp_path / f"{n}.shp", "ESRI Shapefile", UTM, f) for n, f in (("b", [WEST]), ("c", [PARK]))
    )
    for path in (bare, parks):
        path.with_suffix(".prj").unlink()
    assert town_of(bare, crs=UTM).area("release.forbidden", gis_file(parks))[0].area == pytest.approx(1e4, rel=1e-3)
    with pytest.raises(InputError, match=r"in release\.forbidden\.crs"):
        town_of(stated).area("release.forbidden", gis_file(parks))
    assert town_of(stated).area("", gis_file(parks, crs=UTM))[0].area == pytest.approx(1e4, rel=1e-3)


@pytest.mark.parametrize("longitude", [-75.5, 110.4])
def test_swapped_axes_are_named(tmp_path, longitude):
    swapped = np.array([[0, 0], [0.01, 0], [0.01, 0.01], [0, 0]]) + np.array([6.2, longitude])
    with pytest.raises(InputError, match="probably swapped"):
        town_of(geojson(tmp_path / "a.geojson", feature(swapped.tolist())))


def test_json_is_opened_only_by_a_named_driver(tmp_path, monkeypatch):
    shell = square(0, 0, 500)
    esri = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 4326}, "exceededTransferLimit": True}
    topology = {"type": "Topology", "arcs": [shell]}
    files = {
        "GeoJSON": WEST,
        "ESRIJSON": esri | {"fields": [], "features": [{"attributes": {}, "geometry": {"rings": [shell[::-1]]}}]},
        "TopoJSON": topology | {"objects": {"a": {"type": "Polygon", "arcs": [[0]]}}},
    }
    opened, list_layers, path = [], pyogrio.list_layers, tmp_path / "a.json"
    monkeypatch.setattr(pyogrio, "list_layers", lambda source: opened.append(source) or list_layers(source))
    for driver, tree in files.items():
        path.write_text(json.dumps(tree))
        town = town_of(path)
        assert town.outline.area == pytest.approx(25e4, rel=1e-3)
        assert opened.pop().startswith(f"{driver}:")
        assert ("left features out" in said(town)) == (driver == "ESRIJSON")
    path.write_text(json.dumps({"type": "gdal_streamed_alg", "command_line": ""}))
    with pytest.raises(InputError, match="is not GeoJSON"):
        town_of(path)
    assert not opened


def line(points, **properties):
    return feature(*points, kind="LineString", **properties)


CORNERS = square(2000, 0, 1000)
PIECES = [line(CORNERS[:3]), line(CORNERS[2:])]


@pytest.mark.parametrize(
    ("features", "expected", "note"),
    [
        ([*PIECES, line(square(0, 0, 500))], 125e4, "3 feature(s) were lines"),
        ([*PIECES, WEST], 125e4, "2 feature(s) were lines"),
        ([WEST, EAST, line(square(-200, -200, 1500))], 50e4, "ring road"),
        ([WEST, EAST, line(square(300, 100, 300))], 50e4, "ring road"),
        ([WEST, line(square(-200, -200, 900)[:3]), line(square(-200, -200, 900)[2:])], 25e4, "2 feature(s) enclose no"),
        ([WEST, line(square(500, 0, 500))], 50e4, "1 feature(s) were lines"),
    ],
    ids=["pieces-and-ring", "pieces-and-polygon", "road-around", "road-within", "road-in-pieces", "ward-as-line"],
)
def test_lines_among_other_shapes(tmp_path, features, expected, note):
    town = town_of(geojson(tmp_path / "a.geojson", *features))
    assert town.outline.area == pytest.approx(expected, rel=1e-3)
    assert note in said(town)


@pytest.mark.parametrize(
    "stray", [feature(0, 0, kind="Point"), feature(-155, -60, kind="Point"), line([[0, 0], [1, 1]])]
)
def test_a_stray_shape_does_not_move_the_projection(tmp_path, stray):
    alone, beside = (town_of(geojson(tmp_path / "a.geojson", *others, WEST)) for others in ([], [stray]))
    assert beside.outline.equals(alone.outline)


def test_lines_are_clipped_and_none_counts_twice(tmp_path):
    town = town_of(geojson(tmp_path / "town.geojson", WEST, EAST))
    shapes = [
        shapely.LineString([(0, 100), (600, 100)]),
        shapely.LineString([(900, 100), (450, 100), (300, 100)]),  # a third of it is the same road
        shapely.box(0, 300, 600, 330),
        shapely.box(400, 300, 1000, 330),
        shapely.LineString([(0, 315), (1000, 315)]),  # the middle of that river
        shapely.LineString([(50_000, 0), (60_000, 0)]),
        shapely.Point(5, 5),
    ]
    path = geojson(tmp_path / "a.geojson", *(drawn(shape, number=i) for i, shape in enumerate(shapes)))
    polylines, rings, notes = town.lines("barrier", path)
    assert sum(shapely.LineString(points).length for points in polylines) == pytest.approx(900, abs=0.1)
    assert [shapely.Polygon(points).area for points in rings] == pytest.approx([3e4], rel=1e-3)
    assert "1 point(s) were dropped" in notes[0]
    assert len(town.lines("barrier", gis_file(path, select={"number": ["2"]}))[1]) == 1
    for number in "56":
        with pytest.raises(InputError, match="no line or polygon near the domain"):
            town.lines("barrier", gis_file(path, select={"number": [number]}))
    assert town.project(*square(500, 250, 1)[0]) == pytest.approx(np.zeros((1, 2)), abs=1)
