import pytest
import shapely
from gis_samples import EAST, WEST, counts, drawn, fields_of, gis_file, total, town_of
from helpers import geojson

from wolbfem import InputError


def road(y, length, **tags):
    return drawn(shapely.LineString([(0, y), (length, y)]), **tags)


@pytest.fixture
def read(tmp_path):
    """The length of a file's lines, the number of its rings, and its notes."""
    town = town_of(geojson(tmp_path / "town.geojson", WEST, EAST))

    def lines(*features, is_obstacle=True, **keys):
        source = gis_file(geojson(tmp_path / "roads.geojson", *features), **keys)
        polylines, rings, notes = town.lines("barrier", source, is_obstacle=is_obstacle)
        return round(sum(shapely.LineString(line).length for line in polylines)), len(rings), " ".join(notes)

    return lines


@pytest.mark.parametrize(
    "both", ["N4;N1", "N1; N4", "['N4', 'N1']", '["N1","N4"]', "{N1,N4}", "(2:N4,N1)", ["N4", "N1"]]
)
def test_a_feature_with_several_values_belongs_to_each(read, both):
    roads = road(10, 100, ref="N1"), road(20, 200, ref=both), road(30, 400, ref="N14")
    assert read(*roads, select={"ref": ["n1"]})[0] == 300
    assert read(*roads, select={"ref": ["N4"]})[0] == 200
    assert read(*roads, exclude={"ref": ["N1"]})[0] == 400


def test_a_column_of_lists_and_a_whole_text_are_matched(read):
    assert read(road(10, 100, ref=["A"]), road(20, 200, ref=["A", "B"]), select={"ref": ["B"]})[0] == 200
    assert read(road(10, 100, ref="A"), road(20, 200, ref="A;B"), select={"ref": ["A;B"]})[0] == 200


def test_any_condition_excludes_and_a_value_that_is_not_found_is_told(read):
    roads = road(10, 100, ref="A", lanes=2), road(20, 200, ref="B", lanes=4), road(30, 400, ref="C", lanes=4)
    assert read(*roads, exclude={"ref": ["B"], "lanes": ["2"]}) == (400, 0, "")
    length, _, notes = read(*roads, select={"lanes": ["4"]}, exclude={"ref": ["C", "D"]})
    assert length == 200 and "no feature has ref = 'D'" in notes
    for choices, message in ((["D"], "no feature has"), (["A", "B", "C"], "it leaves no feature")):
        with pytest.raises(InputError, match=f"barrier.exclude: {message}"):
            read(*roads, exclude={"ref": choices})


def test_data_follow_the_exclusions_of_the_domain_and_their_own(tmp_path):
    whole = drawn(shapely.box(0, 0, 1000, 500), name="All", people=4000)
    path = geojson(tmp_path / "a.geojson", WEST, EAST, whole)
    fields, _ = fields_of(town_of(path, exclude={"name": ["All"]}), 200)
    assert total(fields, counts(attribute="people")) == pytest.approx(4000, rel=1e-3)
    assert total(fields, counts(attribute="people", exclude={"name": ["B"]})) == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize(
    "tags", [{"tunnel": "culvert"}, {"TUNNEL": "T"}, {"location": "underground"}, {"other_tags": '"tunnel"=>"yes"'}]
)
def test_what_runs_underground_is_no_barrier(read, tags):
    roads = road(10, 100), road(20, 200, **tags)
    length, _, notes = read(*roads)
    assert length == 100 and "tunnel" in notes
    assert read(*roads, is_obstacle=False) == (300, 0, "")
    assert read(roads[1])[0] == 0


def test_bridges_are_kept_with_a_note_and_tunnels_if_they_are_selected(read):
    length, _, notes = read(road(10, 100, tunnel="F", bridge="F"), road(20, 200, tunnel="no", bridge="viaduct"))
    assert length == 300 and "1 feature(s) are tagged as a bridge" in notes
    assert read(road(10, 100, tunnel="yes"), select={"tunnel": ["yes"]}) == (100, 0, "")


def test_a_ring_road_is_a_line_but_a_lake_and_a_roads_surface_are_not(read):
    ring, crossing = shapely.box(100, 100, 400, 400), road(250, 1000)
    assert read(drawn(ring, highway="primary"), crossing)[:2] == (2200, 0)
    length, rings, notes = read(drawn(ring), crossing)
    assert (length, rings) == (700, 1) and "ring road" in notes and "300 m of lines" in notes
    assert read(drawn(ring.exterior.buffer(10), highway="primary")) == (0, 2, "")
