import math
import time
from pathlib import Path

import pytest
from helpers import ROOT, on_file, scenario, started
from mesh_helpers import domain_of, opened, source_of, written

import wolbfem
from wolbfem import InputError, Problem

OCC = 'SetFactory("OpenCASCADE");'
SQUARE = OCC + "Rectangle(1) = {0, 0, 0, 2, 2};"
ANNEX = "Rectangle(2) = {2, 0, 0, 2, 2}; Coherence;"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.geo", "{call}"),
        ("a.msh", "{call}"),
        ("a.geo", 'Include "other.txt";'),
        ("a.geo", 'Merge "other.txt";'),
        ("a.geo", 'Include StrCat("other", ".txt");'),
        ("a.geo", 'Printf("/*"); {call} Printf("*/");'),
        ("a.geo", "Field[1] = ExternalProcess;"),
        ("a.geo", 'Include "a.geo";'),
        ("a.geo", 'S2N["SystemCall"] "true";'),
    ],
    ids=range(9),
)
def test_scripts_cannot_run_commands(tmp_path, name, text):
    call = f'SystemCall "touch {tmp_path}/ran";'
    written(tmp_path, call, "other.txt")
    with pytest.raises(InputError, match=r"system command|plain file name|includes itself"):
        source_of(written(tmp_path, SQUARE + text.replace("{call}", call), name))
    assert not (tmp_path / "ran").exists()


def test_an_ordinary_script_works_and_leaves_no_trace(tmp_path):
    written(tmp_path, "side = 3; // no System call here", "sizes.geo")
    written(tmp_path, f'SystemCall "touch {tmp_path}/ran";', "a.geo.opt")
    text = OCC + f'Include "sizes.geo"; Rectangle(1) = {{0, 0, 0, side, side}}; Mesh 2; Save "{tmp_path}/saved.msh";'
    assert Problem(on_file(written(tmp_path, text, "a.geo"))).mass.sum() == pytest.approx(9)
    assert {path.name for path in tmp_path.iterdir()} == {"sizes.geo", "a.geo.opt", "a.geo"}


@pytest.mark.parametrize(
    ("script", "measure", "note"),
    [
        ("Rectangle(2) = {2, 0, 0, 2, 2}; Coherence;", 8, ""),
        ("Rectangle(2) = {2, 0, 0, 2, 2};", 8, "has 2 separate parts"),
        ("Rectangle(2) = {1, 0, 0, 2, 2}; Mesh.ElementOrder = 2;", 8, "has 2 separate parts"),
        ("Rectangle(2) = {2, 0, 0, 2, 2}; Coherence; Physical Surface(1) = {1};", 4, "1 surface(s) of the script"),
    ],
)
def test_unjoined_and_unnamed_surfaces_are_noted(tmp_path, script, measure, note):
    summary = wolbfem.simulate(on_file(written(tmp_path, SQUARE + script + "\n", "a.geo"), release__density=0)).summary
    assert summary["measure"] == pytest.approx(measure)
    assert [note in text for text in summary["notes"]] == [True] * bool(note)


def test_limits_are_met_before_the_work(tmp_path):
    with pytest.raises(InputError, match=r"domain\.mesh_size.*limits\.nodes"):
        Problem(scenario(3, domain__mesh_size=1e-4))
    with pytest.raises(InputError, match=r"limits\.nodes"):
        Problem(on_file(written(tmp_path, SQUARE + "MeshSize{:} = 1e-7;", "a.geo")))
    with pytest.raises(InputError, match=r"limits\.script_time"):
        Problem(on_file(written(tmp_path, "For i In {1:1e12}\nx = i;\nEndFor", "a.geo"), limits__script_time=1))
    with pytest.raises(InputError, match=r"time\.step.*limits\.steps"):
        Problem(scenario(time__step=1e-9))


@pytest.mark.parametrize(
    ("name", "measure"),
    [("lagoon", math.pi * (26 * 18 - 12 * 8)), ("courtyard", 30 * 24 * 10 - 720), ("channel", 44.3)],
)
def test_the_shipped_geometries(name, measure):
    problem = Problem(on_file(ROOT / "meshes" / f"{name}.geo", domain__mesh_size=2))
    assert problem.mass.sum() == pytest.approx(measure, rel=0.01)


def test_a_script_finds_its_files_and_stops_where_it_exits(tmp_path):
    script = (
        OCC
        + """
        If(FileExists("absent.geo")) Include "absent.geo"; EndIf
        Include "parts/sides.geo";
        name = StrPrefix(StrRelative(General.FileName));
        heights() = ListFromFile(StrCat(name, ".txt"));
        S2N["depth"] = heights(1);
        Rectangle(1) = {0, 0, 0, width(0), depth};
        Mesh.ScalingFactor = 10;
        Include "parts/finish.geo";
        Rectangle(2) = {5, 5, 0, 1, 1};"""
    )
    inputs = {
        "town.geo": script,
        "town.txt": "9 0.3",
        "parts/sides.geo": 'width() = ListFromFile("width.txt");',
        "parts/width.txt": "0.4",
        "parts/finish.geo": 'Mesh 2; Save "town.msh"; Exit;',
    }
    paths = [written(tmp_path, text, name) for name, text in inputs.items()]
    source = source_of(paths[0])
    assert set(source.files) == {*paths, tmp_path / "absent.geo"}
    domain, notes = domain_of(source, mesh_size=0.5)
    assert (source.measure, domain.measure, notes) == (pytest.approx(12), pytest.approx(12), "")
    assert domain.size == pytest.approx(12 / 0.5**2, rel=1)


def test_exit_in_a_merged_script_ends_all(tmp_path):
    written(tmp_path, SQUARE + "Exit;", "first.geo")
    assert source_of(written(tmp_path, 'Merge "first.geo";' + ANNEX, "a.geo")).measure == pytest.approx(4)


def test_a_size_field_reads_its_data(tmp_path):
    data = written(tmp_path, "-1 -1 -1\n4 4 2\n2 2 2\n" + "0.1 " * 8, "sizes.txt")
    field = 'Field[1] = Structured; Field[1].TextFormat = 1; Field[1].FileName = "sizes.txt"; Background Field = 1;'
    source = source_of(written(tmp_path, SQUARE + field, "a.geo"))
    assert data in source.files
    assert len(domain_of(source)[0].wall_places()) == 80


def test_what_a_script_does_to_its_mesh_is_done(tmp_path):
    script = SQUARE + "Transfinite Curve{:} = 3; Transfinite Surface{1}; Mesh 2; For i In {1:2}\nRefineMesh;\nEndFor"
    source = source_of(written(tmp_path, script, "a.geo"))
    domain, notes = domain_of(source)
    assert (domain.size, source.is_fixed, source.has_fixed_cells) == (9 * 9, True, False)
    assert "RefineMesh" in notes and "changes nothing" in notes


def test_cells_that_are_fixed_in_one_direction_are_told(tmp_path):
    source = source_of(written(tmp_path, SQUARE + "Extrude{0, 0, 200}{Surface{1}; Layers{4}; Recombine;}", "a.geo"))
    assert (source.is_fixed, source.has_fixed_cells) == (False, True)


def test_a_surface_group_on_a_solid_is_the_domain(tmp_path):
    domain, notes = opened(written(tmp_path, OCC + "Box(1) = {0, 0, 0, 1, 2, 3}; Physical Surface(1) = {1};", "a.geo"))
    assert (domain.dimension, domain.measure) == (2, pytest.approx(6))
    assert "Physical Volume" in notes


def test_a_size_field_is_held_to_the_limit_but_one_fine_point_is_not(tmp_path):
    field = 'Field[1] = MathEval; Field[1].F = "0.0001 + 0.0001 * x"; Background Field = 1;'
    with pytest.raises(InputError, match=r"about .*e\+08 nodes.*limits\.nodes"):
        source_of(written(tmp_path, SQUARE + field, "a.geo"))
    assert opened(written(tmp_path, SQUARE + "MeshSize{1} = 1e-4;", "a.geo"))[0].measure == pytest.approx(4)


@pytest.mark.parametrize(
    ("declaration", "outcome"),
    [
        ("DefineConstant[ width = 2 ]; width *= 2;", 10),
        ("If(!Exists(width)) width = 2; EndIf", 5),
        ("width = 2;", "assigns to width"),
        ("DefineConstant[ widht = 2 ]; width_used = widht; // width", "never uses it; did you mean"),
    ],
    ids=range(4),
)
def test_parameters(tmp_path, declaration, outcome):
    side = "width_used" if "widht" in declaration else "width"
    path = written(tmp_path, f"{declaration}\nPoint(1) = {{0, 0, 0}}; Extrude{{{side}, 0, 0}}{{Point{{1}};}}", "a.geo")
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=rf"domain\.parameters\.width.*{outcome}"):
            source_of(path, parameters={"width": 5})
    else:
        assert source_of(path, parameters={"width": 5}).measure == pytest.approx(outcome)


def test_a_process_of_its_own_ends_with_a_killed_parent(tmp_path):
    waiting = f"import os, time; open({str(tmp_path / 'pid')!r}, 'w').write(str(os.getpid())); time.sleep(60)"
    code = f"from wolbfem.support.isolation import *; in_own_process(exec, {waiting!r})"
    parent = started(["-c", code], environment={"TMPDIR": str(tmp_path)})

    def soon(condition):
        deadline = time.monotonic() + 30
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)
        return condition()

    def has_ended(pid):
        try:
            return ") Z " in Path(f"/proc/{pid}/stat").read_text()
        except OSError:
            return True

    assert soon(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
    parent.kill()
    parent.communicate()
    assert soon(lambda: has_ended((tmp_path / "pid").read_text()))
    assert not list(tmp_path.glob("wolbfem-*"))


@pytest.mark.parametrize(
    "script",
    [
        "n = 1e6; Transfinite Curve{:} = n * n Using Progression 1;",
        "Transfinite Curve{:} = 10001; Transfinite Surface{1};",
        "Transfinite Curve{:} = 101; Extrude{0, 0, 1}{Surface{1}; Layers{{5000, 5000}, {0.5, 1}};}",
        "Mesh 2; For i In {1:20}\nRefineMesh;\nEndFor",
    ],
    ids=range(4),
)
def test_counts_of_cells_are_held_to_the_limit_before_the_work(tmp_path, script):
    with pytest.raises(InputError, match=r"at least 1e\+(12|08) nodes|at least 4.4e\+12 nodes"):
        opened(written(tmp_path, SQUARE + script + "\n", "a.geo"))
