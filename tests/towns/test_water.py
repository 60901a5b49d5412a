import numpy as np
import pytest
import shapely
from gis_samples import EAST, WEST, counts, drawn, fields_of, raster, total, town_of
from helpers import feature, geojson, script_result, town

import wolbfem
from wolbfem import InputError
from wolbfem.towns.gis.meshing import mesh_town


def river(width):
    y = np.linspace(-600, 1100, 200)
    return shapely.LineString(np.column_stack([500 + 80 * np.sin(y / 110), y])).buffer(width / 2)


def with_water(folder, *water, buffer=0.0):
    boundary = geojson(folder / "town.geojson", WEST, EAST)
    return town_of(boundary, buffer, geojson(folder / "water.geojson", *water))


@pytest.mark.parametrize("width", [30, 4])
@pytest.mark.parametrize("buffer", [0, 200])
def test_a_river_narrower_than_a_cell_parts_its_banks_without_tiny_cells(tmp_path, width, buffer):
    place = with_water(tmp_path, drawn(river(width)), buffer=buffer)
    mesh, dry = mesh_town(place, 60), (shapely.box(0, 0, 1000, 500) - river(width)).area
    assert mesh.part_count() == 2
    assert mesh.cell_measures().min() > 60**2 / 16
    assert mesh.cell_measures()[mesh.zone_of_cell < 2].sum() == pytest.approx(dry, rel=3e-3)
    assert shapely.area(place.areas).sum() == pytest.approx(dry, rel=1e-4)


def test_a_coast_is_a_wall_and_land_beyond_the_water_is_dropped(tmp_path):
    strait = shapely.box(-100, -5000, -3, 5000)  # its shore misses the town's by 3 m
    mesh = mesh_town(with_water(tmp_path, drawn(strait), buffer=300), 60)
    assert mesh.part_count() == 1
    assert mesh.points[:, 0].min() == pytest.approx(-503, abs=4)
    assert mesh.points[:, 0].max() == pytest.approx(800, abs=4)
    assert mesh.cell_measures().min() > 60**2 / 16


def test_an_ocean_that_spans_the_globe(tmp_path):
    ocean = feature([[-180, -90], [180, -90], [180, 60.001], [-180, 60.001], [-180, -90]])
    assert with_water(tmp_path, ocean).outline.area == pytest.approx(1000 * (500 - 111.4), rel=1e-3)


def test_counts_are_not_lost_to_water(tmp_path):
    lake = shapely.box(600, 100, 900, 400)
    fields, notes = fields_of(with_water(tmp_path, drawn(river(30)), drawn(lake), buffer=150))
    boats = geojson(tmp_path / "boats.geojson", drawn(shapely.Point(750, 250), people=12))
    pixels = raster(tmp_path / "a.tif", np.full((5, 10), 3, "uint8"), 0, 500, 100)
    for spec, people in ((counts(attribute="people"), 4000), (counts(boats, attribute="people"), 12)):
        assert total(fields, spec) == pytest.approx(people, rel=1e-6)
    assert total(fields, counts(pixels)) == pytest.approx(150, rel=1e-4)
    assert "no data" not in " ".join(notes)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (shapely.box(-10, -10, 2000, 2000), "covers the whole town"),
        (shapely.box(9000, 0, 9900, 900), "no polygon near the domain"),
        (shapely.LineString([(0, 0), (900, 400)]), "barrier"),
    ],
)
def test_water_that_cannot_be_meant_is_refused(tmp_path, shape, message):
    with pytest.raises(InputError, match=f"domain.water.*{message}"):
        with_water(tmp_path, drawn(shape))


@pytest.mark.mpi
def test_no_mosquito_crosses_a_river_on_any_number_of_ranks(tmp_path):
    with_water(tmp_path, drawn(river(30)))
    keys = {
        "domain__water": str(tmp_path / "water.geojson"),
        "domain__buffer": "120 m",
        "release__forbidden": str(geojson(tmp_path / "park.geojson", drawn(shapely.box(0, 0, 100, 100)))),
        "release__density": "0.02*(x < -200)",
        "time__horizon": 300,
    }
    result = wolbfem.simulate(town(tmp_path / "town.geojson", **keys))
    assert result.infected[-1, np.abs(result.points[:, 0]) < 100].max() > 0.01
    assert result.infected[-1, result.points[:, 0] > 100].max() < 1e-12
    assert result.summary["budget_used"] == pytest.approx(0.02 * (300 * 500 - 100 * 100), rel=5e-3)
    code = f"answer = wolbfem.simulate(town({str(tmp_path / 'town.geojson')!r}, **{keys!r})).objective"
    assert script_result(code, 2) == pytest.approx(result.objective, rel=1e-6)
