import contextlib
import datetime as dt
import json
import zipfile

import numpy as np
import pytest
from helpers import scenario
from hypothesis import given
from hypothesis import strategies as st

from wolbfem import InputError
from wolbfem.scenario.schema import TrapsSection
from wolbfem.towns.tables.release_log import read_release_log
from wolbfem.towns.tables.traps import read_trap_places, read_traps

TRAPS = """date,trap,x,y,tested,infected
2027-03-02,007,1150.5,850,12,3
2027-03-25,São José,-20,1.25,1200,0
2027-04-01,'=A,0,0,0,
"""
LOG = "date,lon,lat,released\n2027-03-02,110.375,-7.75,285\n2027-03-25,110.5,-7.8,1200\n"


def read(reader, tmp_path, content, **changes):
    path = content
    if isinstance(content, str | bytes):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    given = scenario(**{"time__start": "2027-03-01", **changes})
    source = TrapsSection.model_construct(file=path) if reader is read_traps else path
    return reader(source, given.time, given.limits)


def assert_is_traps(traps):
    assert traps.places.coordinates.tolist() == [[1150.5, 850], [-20, 1.25], [0, 0]]
    assert traps.times.tolist() == [1, 24, 31]
    assert traps.names == ("007", "São José", "=A")
    assert (traps.tested.tolist(), traps.infected.tolist()) == ([12, 1200, 0], [3, 0, 0])


def assert_is_log(log):
    assert log.places.in_degrees
    assert log.places.coordinates == pytest.approx(np.array([[110.375, -7.75], [110.5, -7.8]]), abs=1e-7)
    assert (log.times.tolist(), log.released.tolist()) == ([1, 24], [285, 1200])


def dated(*dates):
    text = TRAPS
    for old, new in zip(("2027-03-02", "2027-03-25", "2027-04-01"), dates, strict=True):
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(
    "content",
    [
        *(TRAPS.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(TRAPS.replace(",", separator) for separator in ("\t", "|", " ; ")),
        "sep=;\r\n" + TRAPS.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("\n", "\r\n"),
        TRAPS.replace("1200", '"1,200"').replace("1150.5", "1 150.5").replace("007", '="007"'),
        "Traps, 2027\n\n" + TRAPS.replace("\n", ",\n,,,\n"),
        TRAPS.replace("date,trap,x,y,tested,infected", "DATE,Trap ID,X (m),Y [m], Tested ,infected,notes"),
        TRAPS.replace("\n2027-04", "\n# second team\ndate,trap,x,y,tested,infected\n2027-04"),
        dated("02/03/2027", "25/03/2027", "01/04/2027"),
        dated("3/2/27", "3/25/27 2:30 PM", "4/1/27"),
        dated("2-Mar-27", "25 March 2027", "20270401"),
        dated("46448", "46471", "46478"),
    ],
    ids=range(16),
)
def test_tables_as_people_save_them(tmp_path, content):
    assert_is_traps(read(read_traps, tmp_path, content))


def test_another_script_in_its_code_page(tmp_path):
    traps = read(read_traps, tmp_path, TRAPS.replace("São José", "Ловушка у старого моста").encode("cp1251"))
    assert traps.names[1] == "Ловушка у старого моста"
    assert "cp1251" in traps.notes[0]


def test_one_workbook_holds_both_tables(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["Traps"], [], ["Date", "Trap", "x", "y", "Tested", "Infected"]):
        book.active.append(row)
    book.active.append([dt.datetime(2027, 3, 2, 9), 7, 1150.5, 850, 12, 3])
    book.active.append(["2027-03-25", "São José", -20, "1,25", 1200, 0])
    book.active.append([dt.date(2027, 4, 1), "=A", 0, 0, 0])
    book.active["B4"].number_format, book.active["B6"].data_type = "000", "s"
    log = book.create_sheet("log")
    for line in LOG.split():
        log.append(line.split(","))
    book.save(path := tmp_path / "field.xlsx")
    assert_is_traps(traps := read(read_traps, tmp_path, path))
    assert traps.places.rows.tolist() == [4, 5, 6]
    assert_is_log(read(read_release_log, tmp_path, path))
    book.copy_worksheet(log)
    book.active["A5"] = "25/03/2027"
    book.save(path)
    with pytest.raises(InputError, match="swapped day and month"):
        read(read_traps, tmp_path, path)
    with pytest.raises(InputError, match="several sheets"):
        read(read_release_log, tmp_path, path)
    with pytest.raises(InputError, match=r"unpacked.*limits\.table_size"):
        read(read_traps, tmp_path, path, limits__table_size=path.stat().st_size + 1)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "fgb", "geojson", "kml", "zip"])
def test_gis_points(tmp_path, suffix):
    import pyogrio.raw
    import pyproj
    import shapely

    path = tmp_path / f"log.{suffix.replace('zip', 'shp')}"
    x, y = pyproj.Transformer.from_crs(4326, 32749, always_xy=True).transform([110.375, 110.5], [-7.75, -7.8])
    columns = [np.array(["2027-03-02", "2027-03-25"], dtype=object), np.array([285, 1200], dtype=np.int32)]
    options = {"fgb": {"SPATIAL_INDEX": "NO"}, "kml": {"driver": "KML"}}.get(suffix, {})  # an index reorders points
    points = shapely.to_wkb(shapely.points(x, y))
    pyogrio.raw.write(path, points, columns, ["date", "released"], geometry_type="Point", crs="EPSG:32749", **options)
    if suffix == "zip":
        with zipfile.ZipFile(path := tmp_path / "points.zip", "w") as archive:
            for part in tmp_path.glob("log.*"):
                archive.write(part, part.name)
    log = read(read_release_log, tmp_path, path)
    assert_is_log(log)
    assert log.places.rows.tolist() == [1, 2]


def test_json_never_reaches_gdal(tmp_path, monkeypatch):
    monkeypatch.setattr("wolbfem.towns.tables.points.sheets_of_source", pytest.fail)
    with pytest.raises(InputError, match="not a GeoJSON collection"):
        read(read_release_log, tmp_path, json.dumps({"type": "gdal_streamed_alg"}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TRAPS.replace("12,3", "2,3"), r"row 2: has more infected \(3\) than tested \(2\)"),
        ("Title\n\n" + TRAPS.replace("1200", "-1"), "row 5: tested '-1' is negative"),
        (TRAPS.replace("12,3", "12,2.5"), "row 2: infected '2.5' is not a whole"),
        (TRAPS.replace("12,3", "12,"), "row 2: tested '12' has no number of infected"),
        (TRAPS.replace("03-02", "02-28").replace("04-01", "05-01"), r"row 2.*before time\.start.*\n.*row 4.*horizon"),
        (TRAPS.replace("03-25", "02-30"), "row 3: date '2027-02-30' cannot be read"),
        (TRAPS.replace("850", ""), "row 2: has no y"),
        (TRAPS.replace("1200", "1.200"), "row 3: tested '1.200' is ambiguous"),
        (TRAPS.replace("1200", "1,200"), "row 3: has 7 cells"),
        (TRAPS.replace("São", '"São'), "row 3: a quotation mark"),
        (TRAPS.replace("tested", "caught"), "no column named 'tested'. Its columns are date, trap"),
        (TRAPS.replace(",x,", ",x (km),"), "no column named 'x'"),
        (TRAPS.replace("trap", "tested"), "2 columns named 'tested'"),
        (TRAPS.replace("x,y", "lat,lon"), "row 2: lon '850' is not in degrees"),
        (dated("02/03/2027", "03/03/2027", "01/04/2027"), r"row 2.*ambiguous; set time\.date_order"),
        (dated("02/03/2027", "25/03/2027", "03/31/2027"), "day-first in row 3, but month-first in row 4"),
        (dated("1", "24", "31"), "name the column 'day'"),
        (b"\xd0\xcf\x11\xe0 and so on", "old Excel"),
    ],
    ids=range(18),
)
def test_faults_are_named_by_row(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read(read_traps, tmp_path, content)
    assert str(caught.value).startswith("traps.file: table.csv: ")


def test_keys_that_the_reader_asks_for(tmp_path):
    ambiguous = "date,x,released\n02/03/2027,1,5\n"
    assert read(read_release_log, tmp_path, ambiguous, time__date_order="day-first").times == [1]
    with pytest.raises(InputError, match=r"needs time\.start"):
        read(read_release_log, tmp_path, LOG, time__start=None)
    with pytest.raises(InputError, match=r"limits\.table_size"):
        read(read_release_log, tmp_path, LOG, limits__table_size=10)


def test_what_a_log_leaves_out_is_noted(tmp_path):
    text = "day,x,mosquitoes\n0.5,3,0.125\n2,4,\n40,5,7\n0.5,3,0.125\n"
    log = read(read_release_log, tmp_path, text, time__start=None)
    assert (log.times.tolist(), log.released.tolist(), log.places.rows.tolist()) == ([0.5] * 2, [0.125] * 2, [2, 5])
    assert not log.places.has_y
    blank, repeated, late = log.notes
    assert ("row 3" in blank, "row 5" in repeated, "row 4, with 7 mosquitoes" in late) == (True, True, True)
    assert len(read(read_release_log, tmp_path, "day,x,y,mosquitoes,released\n0,1,1,50,\n").times) == 0


@given(st.integers(0, len(TRAPS)), st.integers(0, 12), st.binary(max_size=8) | st.text(max_size=8).map(str.encode))
def test_any_damage_gives_sound_counts_or_our_error(tmp_path, at, lost, inserted):
    with contextlib.suppress(InputError):
        traps = read(read_traps, tmp_path, TRAPS.encode()[:at] + inserted + TRAPS.encode()[at + lost :])
        assert (traps.infected <= traps.tested).all()
        assert np.isfinite([*traps.times, *traps.places.coordinates.ravel()]).all()


@pytest.mark.parametrize(
    ("last_row", "is_a_place"),
    [("Total,400,60", False), ("TOTAL,2,", False), ("Jumlah,200,30", False), (",400,60", False), ("Total,150,9", True)],
)
def test_a_total_is_no_place_but_a_place_may_have_that_name(tmp_path, last_row, is_a_place):
    (tmp_path / "places.csv").write_text(f"trap,x,y\nA,100,20\nB,300,40\n{last_row}\n")
    given = scenario(traps__places=tmp_path / "places.csv")
    places = read_trap_places(given.traps, given.limits, prefer_degrees=False)
    assert places.names == ("A", "B", "Total")[: 2 + is_a_place]
    assert any("with a total" in note for note in places.notes) != is_a_place
