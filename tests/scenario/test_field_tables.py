"""Tables as programmes keep them: exported from forms and GIS servers, in other languages, and laid out for people."""

import datetime as dt
import json
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import scenario

from wolbfem import InputError
from wolbfem.scenario.calendar import readings_of
from wolbfem.towns.tables.release_log import read_release_log
from wolbfem.towns.tables.traps import read_traps

LOG = "date,lon,lat,released\n2027-03-02,110.375,-7.75,285\n2027-03-25,110.5,-7.8,1200\n"
ROWS = [line.split(",") for line in LOG.split()]


@pytest.fixture
def read_log(tmp_path):
    def read(content, columns=None, longitude=110.4, container=None, start="2027-03-01"):
        path = tmp_path / "log"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        elif content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        given = scenario(time__start=start, release__log={"file": path, "columns": columns})
        return read_release_log(given.release.log, given.time, given.limits, longitude, container)

    return read


@pytest.fixture
def read_counts(tmp_path):
    def read(counts, places=None, **changes):
        (tmp_path / "counts.csv").write_text(counts)
        if places:
            (tmp_path / "places.csv").write_text(places)
            changes["traps__places"] = tmp_path / "places.csv"
        given = scenario(traps__file=tmp_path / "counts.csv", **changes)
        return read_traps(given.traps, given.time, given.limits)

    return read


def assert_is_log(log, note=None):
    assert log.places.coordinates == pytest.approx(np.array([[110.375, -7.75], [110.5, -7.8]]), abs=1e-9)
    assert (log.times.tolist(), log.released.tolist()) == ([1, 24], [285, 1200])
    assert any(note in said for said in log.notes) if note else not log.notes


def changed(*pairs):
    text = LOG
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        text = text.replace(old, new)
    return text


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def rewrite(path, *pairs):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            for old, new in zip(pairs[::2], pairs[1::2], strict=True):
                part = part.replace(old, new)
            archive.writestr(name, part)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (changed("date,lon,lat,released", "Release date,_gps_longitude,_gps_latitude,No. released"), "as released"),
        (changed("date,lon,lat,released", "visit/date,visit/gps-Longitude,visit/gps-Latitude,released"), "as lon"),
        (changed("date,", "Days,Release date,", "\n2027", "\n3,2027"), "'Release date' as date"),
        (changed("lon,lat", "gps", "110.375,-7.75", "-7.75 110.375 90 4.5", "110.5,-7.8", '"-7.8, 110.5"'), None),
        (changed("lon,lat", "WKT", "110.375,-7.75", "POINT (110.375 -7.75)", "110.5,-7.8", "POINT(110.5 -7.8)"), None),
        (changed("110.375", "110°22'30\"E", "-7.75", "S 7 45.0", "110.5", "110:30", "-7.8", "7.8°S"), None),
        (changed("110.375", "110º22′30″ BT", "-7.75", "-7°45'", "-7.8", "7° 48' 00'' LS"), None),
        (changed("2027-03-02", "2027-03-01T23:31:00.000Z", "2027-03-25", "2027-03-25 10:00+00:00"), "UTC+7"),
        (changed("2027-03-02", "2027-03-02T23:30:00+07:00"), None),
        (changed("2027-03-02", "1803945600000", "2027-03-25", "1805932800"), None),  # midnight in UTC
        (changed("2027-03-02", "1803916800000", "2027-03-25", "1805904000000"), "UTC+7"),  # midnight in UTC+8
        (LOG + "TOTAL,,,1485\n", "row 4, with a total"),
        (LOG + "Total,220.875,-15.55,1485\n", "row 4, with a total"),
        (changed("110.375", "１１０．３７５", "285", "285\0\0"), None),
        (LOG + "Yhteensä,,,1485\n", "row 4, with a total"),
        (changed("285\n", "285\n2027-03-02,Subtotal,,285\n") + ",,,1485\n", "rows 3, 5, with a total"),
        (LOG + "Total,,,1500\n", "row 4 is not the sum"),
        (changed("released", "released,remark", "285", '285,"Blue house\nRua Nova, 12, 24020-000, 3"'), None),
        (changed(",", ";", ".", ",", "released", "released;remark", "285", '285;"rain\n"'), None),
        (changed("released", "released,remark", "285", "285,près de «\xa0École\xa0»").encode("cp1252"), "1252"),
        (changed("released", "released,remark", "285", "285,“não está…”").encode("cp1252"), "1252"),
    ],
    ids=range(21),
)
def test_other_ways_to_write_a_log(read_log, content, note):
    assert_is_log(read_log(content), note)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed("-7.75", "7°75'S"), "row 2: lat .* is not a number"),
        (changed("-7.75", "7°45'E"), "row 2: lat .* is not a number"),
        (changed("2027-03-25", "28-30 Mar 2027"), "row 3: date '28-30 Mar 2027' cannot be read"),
        (LOG + "2027-03-26,,,1485\n", "row 4: has no lon"),
        (changed("285\n", "285\n,,,285\n"), "row 3: has no date"),
        (changed("released", "released,remark", "285", '285,"', "1200", '1200,"'), "row 2: a quotation mark"),
        ("Registro de campo 2027\n" + changed("date,lon,lat,released", "Día,Este,Sur,N"), "are Día, Este, Sur, N. "),
    ],
    ids=range(7),
)
def test_what_is_doubtful_is_refused(read_log, content, message):
    with pytest.raises(InputError, match=message):
        read_log(content)


def test_a_range_of_days_is_no_date():
    for text in ("28-30 Mar 2027", "Mar 28-30, 2027", "28-30 Mar", "Mar 28-30", "28 and 30 March", "30 Mar-2 Apr 27"):
        assert not readings_of(text), text
    for text in ("28MAR2027", "Mar-28-27", "Sunday, 28th of March 2027 8am", "Sun Mar 28 08:00:00 GMT+07:00 2027"):
        assert {moment.date() for moment in readings_of(text).values()} == {dt.date(2027, 3, 28)}, text


def test_columns_are_named_in_any_language(read_log):
    text = changed("date,lon,lat,released", "Fecha,Longitud,Latitud,Liberados")
    columns = {"date": "fecha", "longitude": "Longitud", "lat": "Latitud", "released": "Liberados"}
    assert_is_log(read_log(text, columns))
    with pytest.raises(InputError, match=r"no column named 'Total', as columns\.released asks"):
        read_log(LOG, {"released": "Total"})
    with pytest.raises(InputError, match="our name comes first"):
        read_log(text, {"Fecha": "date"})


def test_days_beside_dates_and_days_under_date(read_log):
    text = changed("date,", "Days,Fecha,", "\n2027", "\n3,2027")
    assert "the dates under 'Fecha' were passed over" in read_log(text).notes[0]
    assert_is_log(read_log(text, {"date": "Fecha"}))
    assert_is_log(read_log(changed("2027-03-02", "1", "2027-03-25", "24.0"), start=None))


def test_utc_in_the_west_and_with_no_town(read_log):
    text = changed("2027-03-02", "2027-03-03T01:10:00Z")
    assert read_log(text, longitude=-75).times[0] == 1
    assert "UTC" in (log := read_log(text, longitude=None)).notes[0] and log.times[0] == 2


def test_containers_typed_as_mosquitoes(read_log):
    typed = changed("285", "3", "1200", "12")
    assert "rows 2, 3" in read_log(typed, container=100).notes[0]
    planned = changed("released", "released,planned_mosquitoes", "285", "285,300", "1200", "120,1200")
    assert "in row 3, " in read_log(planned, container=10).notes[0]
    assert "containers" in read_log(changed("285", "1", "1200", "2")).notes[0]
    assert_is_log(read_log(LOG, container=100))


def test_formulas_count_only_once_computed(read_log, tmp_path):
    book = workbook(log=[*ROWS[:2], [*ROWS[2][:3], "=24*50"], ["Total", None, None, "=SUM(D2:D3)"]])
    with pytest.raises(InputError, match=r"row 3: released '=24\*50' is a formula that was never computed[^\n]*$"):
        read_log(book)
    rewrite(tmp_path / "log", "50</f><v></v>", "50</f><v>0</v>", "50</f><v />", "50</f><v>0</v>")
    with pytest.raises(InputError, match="never computed"):
        read_log(None)
    rewrite(tmp_path / "log", "<v>0</v>", "<v>1200</v>")
    assert_is_log(read_log(None), "with a total")


def test_a_merged_cell_holds_in_each_row_but_a_count_only_once(read_log):
    book = workbook(log=[["date", "Place", None, "released"], [None, "lon", "lat"], ROWS[1], ROWS[2], [None, 110, -7]])
    for span in ("A1:A2", "B1:C1", "D1:D2", "A4:A5", "D4:D5"):
        book["log"].merge_cells(span)
    assert_is_log(read_log(book), "skipped row 5")
    book["log"].unmerge_cells("D4:D5")
    book["log"]["D5"] = 70
    assert read_log(book).times.tolist() == [1, 24, 24]


def test_no_sheet_is_passed_over_in_silence(read_log, tmp_path):
    assert_is_log(read_log(workbook(one=ROWS, two=[["date", "lon", "lat", "Liberados"], ROWS[1]])), "'two' was passed")
    book = workbook(old=ROWS, new=ROWS)
    book["old"].sheet_state = "hidden"
    assert_is_log(read_log(book), "'old' was passed over, since it is hidden")
    del book["new"]
    assert_is_log(read_log(book), "hidden sheet 'old'")
    usual, strict = "schemas.openxmlformats.org/", "purl.oclc.org/ooxml/"
    main = (f"{usual}spreadsheetml/2006/main", f"{strict}spreadsheetml/main")
    rewrite(tmp_path / "log", *main, f"{usual}officeDocument/2006/", f"{strict}officeDocument/")
    assert_is_log(read_log(None), "hidden sheet 'old'")


def test_the_folders_of_kml_and_kmz_are_one_table(read_log, tmp_path):
    folders = "".join(
        f'<Folder><name>{date}</name><Placemark><ExtendedData><Data name="{title}"><value>{date}</value></Data>'
        f'<Data name="released"><value>{count}</value></Data></ExtendedData>'
        f"<Point><coordinates>{lon},{lat}</coordinates></Point></Placemark></Folder>"
        for title, (date, lon, lat, count) in zip(("date", "Date"), ROWS[1:], strict=True)
    )
    assert_is_log(read_log(kml := f"<kml><Document>{folders}</Document></kml>"))
    with zipfile.ZipFile(tmp_path / "log", "w") as archive:
        archive.writestr("doc.kml", kml)
    assert_is_log(read_log(None))


def test_rows_of_one_catch_are_added_up(read_counts):
    traps = read_counts("day,trap,x,tested,infected\n5,A,1,1,1\n5,B,2,1,0\n5,A,1,1,0\n5,A,1,1,1\n9,A,1,4,2\n")
    assert (traps.names, traps.tested.tolist(), traps.infected.tolist()) == (("A", "B", "A"), [3, 1, 4], [2, 0, 2])
    (note,) = traps.notes
    assert "5 rows are 3 collections" in note


def test_traps_take_their_places_from_another_table(read_counts):
    counts, places = "day,Trampa,tested,infected\n5,b,10,1\n5,7,8,2\nTotal,,18,3\n", "Trampa,Este\n007,1.5\nB,4\nC,9\n"
    columns = {"trap": "Trampa", "x": "Este"}
    traps = read_counts(counts, places, traps__columns=columns)
    assert (traps.names, traps.places.coordinates[:, 0].tolist()) == (("B", "007"), [4, 1.5])
    with pytest.raises(InputError, match=r"row 2: trap 'D' has no place in traps\.places: places\.csv"):
        read_counts(counts.replace("b", "D"), places, traps__columns=columns)
    with pytest.raises(InputError, match="row 5: trap 'B' has another place in row 3"):
        read_counts(counts, places + "B,5\n", traps__columns=columns)
    with pytest.raises(InputError, match=r"name it in traps\.places"):
        read_counts(counts)


def test_x_and_y_are_in_the_system_that_puts_them_in_the_town(tmp_path):
    import pyproj

    from wolbfem.commands.places import table_points
    from wolbfem.problem.source import open_source
    from wolbfem.support.log import Notes
    from wolbfem.support.parallel import WORLD
    from wolbfem.towns.tables.places import Places

    ring = [[110.37, -7.79], [110.38, -7.79], [110.38, -7.78], [110.37, -7.78], [110.37, -7.79]]
    (tmp_path / "town.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    given = scenario(domain__shape=None, domain__size=None, domain__file=tmp_path / "town.geojson")
    source = open_source(WORLD, given.domain, given.limits)
    degrees = np.array([[110.372, -7.788], [110.379, -7.781]])
    metres = source.town.project(*degrees.T)

    def placed(points):
        return table_points("log", Places(points, False, np.array([2, 3])), source, Notes(quiet=True)).points[:, :2]

    assert placed(metres) == pytest.approx(metres)
    for code in (4326, 32749, 3857):
        points = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform(*degrees.T)
        assert placed(np.column_stack(points)) == pytest.approx(metres, abs=1e-3)
    for points, message in ((degrees[:, ::-1], "in that order"), (abs(degrees), "minus"), (metres + 9e4, "domain.crs")):
        with pytest.raises(InputError, match=message):
            placed(points)


def test_a_column_can_be_set_beside_a_bare_path(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    log = scenario(release__log=tmp_path / "log.csv").replace({"release.log.columns.date": "Fecha"}).release.log
    assert (log.file, log.columns) == (tmp_path / "log.csv", {"date": "Fecha"})
