import csv
import html.parser
import itertools
import json
import re

import numpy as np
import pyogrio.raw
import pytest
import pyvista
import rasterio
import shapely
from helpers import scenario
from made_up_results import NAMES, campaign
from PIL import Image

import wolbfem
from wolbfem.results.export.route import path_length, short_path
from wolbfem.results.report import assumptions
from wolbfem.scenario.schema import LimitsSection
from wolbfem.towns.tables.release_log import read_release_log
from wolbfem.towns.tables.traps import read_traps

FIRST = "sheets/01_2027-03-01"
SHOWN_NAMES = [name.replace("\x0b", "\ufffd") for name in NAMES]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The town lies across 180°."""
    folder, result = tmp_path_factory.mktemp("campaign"), campaign(longitude=180)
    result.summary["scenario"]["time"]["animation"] = True
    result.save(folder)
    assert wolbfem.load(folder).summary["notes"] == []
    return folder


def parsed(path):
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(path.read_text("utf-8"))
    return tags, texts


def test_the_walk_is_near_the_shortest():
    random = np.random.default_rng(1)
    grid = random.permutation(np.array(list(itertools.product(range(30), repeat=2)), dtype=float))
    order = short_path(grid)
    assert sorted(order) == list(range(900)) and path_length(grid[order]) < 1.08 * 899
    # Through n random places in a unit square, the shortest tour is about 0.7124·√n·(1 + 0.33/√n) long.
    scattered = 1000 * random.random((2000, 2))
    assert path_length(scattered[short_path(scattered)]) < 1.12 * 712.4 * (2000**0.5 + 0.33)
    line = np.column_stack([random.permutation(20), np.zeros(20)])
    assert path_length(line[short_path(line)]) == 19
    assert sorted(short_path(np.zeros((5, 2)))) == list(range(5))


def test_a_sheet_has_every_stop_once_on_its_maps_and_once_in_its_tables(folder):
    page = (folder / f"{FIRST}.html").read_text("utf-8")
    numbers = [str(number) for number in range(1, 101)]
    assert re.findall(r"<circle [^>]*><text [^>]*>(\d+)<", page) == numbers == re.findall(r"<tr><td>(\d+)<", page)
    assert page.count("<section>") == 3 and "Monday 2027-03-01" in page
    assert 4.9 <= float(re.search(r"([\d.]+) km in straight lines", page)[1]) < 5.5
    tags, texts = parsed(folder / f"{FIRST}.html")
    assert "script" not in dict(tags) and all(name in texts for name in SHOWN_NAMES)


@pytest.mark.parametrize(("suffix", "layer"), [(".gpx", "waypoints"), (".kml", 0)])
def test_gdal_reads_the_stops_where_the_sheet_has_them(folder, suffix, layer):
    about, _, shapes, fields = pyogrio.raw.read(folder / (FIRST + suffix), layer=layer)
    fields = dict(zip(map(str.lower, about["fields"]), fields, strict=True))
    on_sheet = re.findall(
        r"<tr><td>\d+</td>(?:<td class.*?</td>)?<td>(.*?)</td><td>(.*?)<", (folder / f"{FIRST}.html").read_text("utf-8")
    )
    places = shapely.get_coordinates(shapely.from_wkb(shapes[:100]))
    assert places[:, ::-1] == pytest.approx(np.array(on_sheet, dtype=float), abs=6e-6)
    assert fields["name"][99] == "100: 300 containers"
    texts = fields["desc"] if suffix == ".gpx" else map(html.unescape, fields["description"][:100])
    assert set(texts) == {f"15,000 mosquitoes, in {name}" for name in SHOWN_NAMES}


def test_the_forms_are_read_once_filled_in(folder, tmp_path):
    time = scenario(time__start="2027-03-01").time
    header, *rows = csv.reader((folder / "sheets/blank_log.csv").read_text().splitlines())
    assert header[:4] == ["date", "lon", "lat", "released"] and len(rows) == 103
    rows[-1][3] = "120"
    (tmp_path / "log.csv").write_text("\n".join(map(",".join, [header, *rows])))
    log = read_release_log(tmp_path / "log.csv", time, LimitsSection())
    assert log.times.tolist() == [7] and log.released.tolist() == [120] and log.places.in_degrees
    (tmp_path / "traps.csv").write_text((folder / "sheets/blank_traps.csv").read_text() + "2027-03-04,A,179.9,60,20,7")
    traps = read_traps(scenario(traps__file=tmp_path / "traps.csv").traps, time, LimitsSection())
    assert (traps.times[0], traps.names[0], traps.tested[0], traps.infected[0]) == (3, "A", 20, 7)


def test_the_report_is_one_offline_file_in_plain_words(folder):
    tags, texts = parsed(folder / "report.html")
    links = [attributes[name] for _, attributes in tags for name in ("src", "href") if name in attributes]
    assert all(link.startswith(("data:image/png", "#")) or (folder / link).is_file() for link in links)
    assert [tag for tag, _ in tags].count("script") == 1 and all(name in texts for name in SHOWN_NAMES)
    plain, _, mathematics = "".join(texts).partition("The mathematics")
    assert not re.search(r"\bJ\b|λ|Λ|infect(ion|ed) ", plain) and "Mean J is 400,000" in mathematics
    for words in (
        "Wolbachia reaches 80% in 7 of 10 cases",
        "Release 1,545,000 mosquitoes that carry Wolbachia on 2 dates, from 2027-03-01 to 2027-03-08.",
        "The thing to measure first is the number of wild mosquitoes.",
        "not been validated in the field",
        "chance.tif",
    ):
        assert words in plain
    assert "someone" not in plain + mathematics


def test_the_assumptions_follow_the_scenario():
    result = campaign()
    before = " ".join(assumptions.in_words(result.summary, result._maps))
    assert all(words in before for words in ("no seasons", "All the young", "barriers", "water", "before the first"))
    result.summary["scenario"]["model"] |= {"season": [1.0] * 12, "transmission": 0.95}
    result.summary["logged"] = {"released": 500, "dates": 2, "last": 7}
    after = " ".join(assumptions.in_words(result.summary, result._maps))
    assert all(words in after for words in ("follows the seasons", "95% of the young", "500 mosquitoes on 2 dates"))


def test_zones_are_cut_at_the_date_line(folder):
    zones = json.loads((folder / "zones.geojson").read_text())["features"]
    assert [zone["properties"]["date"] for zone in zones] == ["2027-03-01", "2027-03-08"]
    for zone in zones:
        outline = shapely.from_geojson(json.dumps(zone))
        west, east = outline.geoms
        assert outline.is_valid and west.bounds[2] == 180 and east.bounds[0] == -180
        # At 60°, a degree of latitude is 111.4 km and one of longitude 55.8 km.
        assert outline.area * 111_412 * 55_800 / 1e4 == pytest.approx(zone["properties"]["hectares"], rel=2e-3)


def test_chance_and_dates_reach_gis_and_paraview(folder):
    with rasterio.open(folder / "chance.tif") as chance, rasterio.open(folder / "plan.tif") as plan:
        x = np.array(chance.xy(np.zeros(chance.width), np.arange(chance.width))[0])
        inside = np.abs(x) < 600
        assert chance.read(1)[3, inside] == pytest.approx((x[inside] + 600) / 1200, abs=1e-6)
        assert "2028-02-29" in chance.descriptions[0] and "2027-03-08" in plan.descriptions[1]
    frame = pyvista.read(folder / "release/0001.vtu")
    assert frame.field_data["date"][0] == "2027-03-08"
    assert frame["chance"] == pytest.approx((frame.points[:, 0] + 600) / 1200)
    assert pyvista.read(folder / "barriers.vtu").n_cells == 2
    assert [row["chance"] for row in wolbfem.load(folder).tables["neighbourhoods"]] == pytest.approx([0.25, 0.75])


def test_barriers_streets_and_water_are_stored(folder):
    made, loaded = campaign(longitude=180)._maps, wolbfem.load(folder)._maps
    assert loaded.place == made.place and len(loaded.streets) == 2
    assert all(map(np.array_equal, loaded.barriers + loaded.streets, made.barriers + made.streets))


def test_the_animation_has_each_saved_time_for_as_long_as_it_lasts(folder):
    with Image.open(folder / "spread.gif") as animation:
        first = animation.info["duration"]
        animation.seek(1)
        assert animation.n_frames == 3 and animation.info["duration"] / first == pytest.approx(358 / 7, rel=0.1)
