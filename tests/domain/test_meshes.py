import math

import numpy as np
import pytest
from helpers import ROOT, on_file, scenario

import wolbfem
from wolbfem import InputError, Problem
from wolbfem.domain.gmsh.session import gmsh_model

TWO_TRIANGLES = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
2 1 "côte"
2 2 "inland"
2 3 "all"
$EndPhysicalNames
$Nodes
5
40 0 1 0
7 1 0 0
99 5 5 0
3 0 0 0
12 1 1 0
$EndNodes
$Elements
4
1 2 2 1 1 3 7 12
2 2 2 2 1 3 40 12
3 2 2 3 1 3 7 12
4 2 2 3 1 3 40 12
$EndElements
"""
OCC = 'SetFactory("OpenCASCADE");'
SQUARE = OCC + "Rectangle(1) = {0, 0, 0, 2, 2};"
HALF_QUADS = SQUARE + "Rectangle(2) = {2, 0, 0, 1, 2}; Coherence; Recombine Surface{1};"
LAYERS = "Extrude{0, 0, 1}{Surface{:}; Layers{2}; Recombine;}"


def meshed(tmp_path, script, **options):
    (tmp_path / "source.geo").write_text(script + "\n")
    with gmsh_model({"Mesh.MeshSizeMax": 0.5} | {f"Mesh.{name}": value for name, value in options.items()}) as gmsh:
        gmsh.merge(str(tmp_path / "source.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "île basse.msh"))
    return tmp_path / "île basse.msh"


def written(tmp_path, text, name="mesh.msh"):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    ("shape", "size", "measure"),
    [("interval", 7, 7), ("rectangle", [3, 4], 12), ("disk", 2, 4 * math.pi), ("ball", 3, 36 * math.pi)],
)
def test_shapes(shape, size, measure):
    assert Problem(scenario(domain__shape=shape, domain__size=size)).mass.sum() == pytest.approx(measure)


@pytest.mark.parametrize(
    ("script", "options", "measure"),
    [
        (SQUARE, {"MshFileVersion": 1}, 4),
        (SQUARE + "Physical Surface(5) = {1};", {"MshFileVersion": 2.2, "Binary": 1}, 4),
        (SQUARE, {"MshFileVersion": 4.0}, 4),
        (SQUARE + "Recombine Surface{1}; Physical Surface(5) = {1};", {"MshFileVersion": 4.1, "Binary": 1}, 4),
        (SQUARE + "Rectangle(2) = {5, 0, 0, 1, 1};", {}, 5),
        (HALF_QUADS, {}, 6),
        (SQUARE + "Recombine Surface{1};" + LAYERS, {}, 4),
        (HALF_QUADS + LAYERS, {}, 6),
        (OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Delete{Volume{1};}", {}, 6),
        ("Point(1) = {0,0,0}; Point(2) = {1,2,2}; Point(3) = {0,0,4}; Point(4) = {-1,0,0};"
         "Line(1) = {1,2}; Line(2) = {1,3}; Line(3) = {1,4};", {}, 8),
    ],
    ids=["v1", "binary2", "v4.0", "quads", "parts", "mixed", "hexahedra", "prisms", "surface", "network"],
)  # fmt: skip
def test_mesh_files_are_whole_and_connected(tmp_path, script, options, measure):
    problem = Problem(on_file(meshed(tmp_path, script, **options), model__diffusion=30, time__horizon=1))
    assert problem.mass.sum() == pytest.approx(measure)
    # Diffusion this fast levels each connected part, and the adjoint with it.
    slope = problem.gradient(0.0)[1]
    assert slope == pytest.approx(np.full_like(slope, slope.mean()), rel=1e-6)


@pytest.mark.parametrize(
    ("script", "options", "measure"),
    [
        (OCC + "Disk(1) = {0, 0, 0, 1};", {"ElementOrder": 3}, math.pi),
        (
            OCC + "Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};",
            {"ElementOrder": 2, "SecondOrderIncomplete": 1},
            math.pi,
        ),
        (OCC + "Sphere(1) = {0, 0, 0, 1};", {"ElementOrder": 2}, 4 * math.pi / 3),
    ],
    ids=["cubic", "serendipity", "ball"],
)
def test_curved_cells_keep_their_geometry(tmp_path, script, options, measure):
    """Straight cells of this size would be 3% short, or more."""
    assert Problem(on_file(meshed(tmp_path, script, **options))).mass.sum() == pytest.approx(measure, rel=1.5e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_unused_and_unordered_nodes_and_cells_in_two_groups(tmp_path, encoding):
    path = written(tmp_path, ("\n" + TWO_TRIANGLES).replace("\n", "\r\n").encode(encoding))
    weight = {"all": 1, "Côte": 3}
    summary = wolbfem.simulate(on_file(path, domain__scale=2, release__density=0, objective__weight=weight)).summary
    assert (summary["nodes"], summary["measure"], summary["total_weight"]) == pytest.approx((4, 4, 8))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO_TRIANGLES[:-40], "truncated"),
        (TWO_TRIANGLES.replace("12 1 1 0", "12 2 0 0"), "degenerate"),
        (TWO_TRIANGLES.replace("12 1 1 0", "12 nan 1 0"), "not finite"),
        (TWO_TRIANGLES.replace("3 7 12", "3 7 555"), "Gmsh"),
        (TWO_TRIANGLES.replace("$Nodes\n5", "$Nodes\n999999999999"), "limits.nodes"),
        ("just some words", "Gmsh cannot read it"),
        ("Point(1) = {0, 0, 0};", "no cells"),
        (b"\x89PNG\0\1\2\3\4\5\6\7", "neither"),
    ],
    ids=range(8),
)
def test_bad_meshes_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"domain\.file: .*mesh\.msh.*{message}"):
        Problem(on_file(written(tmp_path, text)))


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
    ],
    ids=range(8),
)
def test_scripts_cannot_run_commands(tmp_path, name, text):
    call = f'SystemCall "touch {tmp_path}/ran";'
    written(tmp_path, call, "other.txt")
    with pytest.raises(InputError, match=r"system command|plain file name|includes itself"):
        Problem(on_file(written(tmp_path, SQUARE + text.replace("{call}", call), name)))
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


def test_a_saved_mesh_gives_the_same_answer(tmp_path):
    keys = {
        "release__density": "0.05*exp(-(x-16)^2/100)",
        "objective__weight": {"east": 2, "default": 1},
        "time__step": 1,
    }
    original = on_file(ROOT / "meshes/dumbbell.geo", domain__mesh_size=1.5, **keys)
    wolbfem.mesh(original, tmp_path)
    expected = wolbfem.simulate(original).objective
    for name in ("mesh.msh", "mesh.xdmf"):
        assert wolbfem.simulate(on_file(tmp_path / name, **keys)).objective == pytest.approx(expected, rel=1e-9)
