import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, on_file, scenario
from mesh_helpers import boundary_centres, opened, region_measures, written

import wolbfem
from wolbfem import InputError, Problem
from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.gmsh.session import gmsh_model
from wolbfem.core.mesh.gmsh.writer import write_msh
from wolbfem.core.mesh.parallel_xdmf import write_xdmf
from wolbfem.core.mesh.validity import checked
from wolbfem.core.mesh.vtk.vtu import write_vtu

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
    # Diffusion this fast evens out each connected part, and the adjoint with it.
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
    path = written(tmp_path, ("\n" + TWO_TRIANGLES).replace("\n", "\r\n").encode(encoding), "mesh.msh")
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
        Problem(on_file(written(tmp_path, text, "mesh.msh")))


def test_a_saved_mesh_gives_the_same_answer(tmp_path):
    keys = {
        "release__density": "0.05*exp(-(x-16)^2/100)",
        "objective__weight": {"east": 2, "default": 1},
        "time__step": 1,
    }
    original = on_file(ROOT / "meshes/dumbbell.geo", domain__mesh_size=1.5, **keys)
    wolbfem.mesh(original, tmp_path)
    expected = wolbfem.simulate(original).objective
    for name in ("mesh.msh", "mesh.xdmf", "mesh.vtu"):
        assert wolbfem.simulate(on_file(tmp_path / name, **keys)).objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_partitioned_mesh_keeps_its_groups(tmp_path, version):
    groups = 'Physical Surface("west", 7) = {1}; Physical Surface("east", 8) = {2}; Physical Curve("shore", 3) = {1};'
    source = written(tmp_path, SQUARE + "Rectangle(2) = {2, 0, 0, 1, 2}; Coherence;" + groups + "\n", "a.geo")
    with gmsh_model(
        {"Mesh.MeshSizeMax": 0.5, "Mesh.MshFileVersion": version, "Mesh.PartitionCreateGhostCells": 1}
    ) as gmsh:
        gmsh.merge(str(source))
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.partition(3)
        gmsh.write(str(tmp_path / "a.msh"))
    domain, notes = opened(tmp_path / "a.msh")
    assert region_measures(domain) == pytest.approx({"west": 4, "7": 4, "east": 2, "8": 2})
    assert (domain.boundaries, notes) == ({"shore": 3, "3": 3}, "")


def box_of(counts):
    """Unit squares or cubes."""
    numbers = np.arange(math.prod(n + 1 for n in counts)).reshape([n + 1 for n in counts])
    points = np.pad(np.argwhere(numbers >= 0).astype(float), ((0, 0), (0, 3 - len(counts))))
    shifts = [shift[::-1] for shift in np.ndindex(*[2] * len(counts))]
    cells = np.column_stack(
        [numbers[tuple(slice(s, s + n) for s, n in zip(shift, counts, strict=True))].ravel() for shift in shifts]
    )
    return CellMesh(
        points, cells, ["interval", "quadrilateral", "hexahedron"][len(counts) - 1], np.zeros(len(cells), int)
    )


def as_simplices(mesh):
    cells = mesh.simplices
    return CellMesh(
        mesh.points, cells, ["interval", "triangle", "tetrahedron"][mesh.dimension - 1], np.zeros(len(cells), int)
    )


def check(mesh):
    return checked(mesh, 100 + np.arange(len(mesh.cells)))


@pytest.mark.parametrize("counts", [[4], [4, 4], [4, 4, 4]], ids=len)
@pytest.mark.parametrize("split", [False, True])
def test_tangled_cells_are_refused_but_mirrored_ones_are_not(counts, split):
    mesh = as_simplices(box_of(counts)) if split else box_of(counts)
    mesh.cells[::3] = mesh.cells[::3, [1, 0, *range(2, len(counts) + 1)] if split else np.arange(2 ** len(counts)) ^ 1]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert check(replace(mesh, points=mesh.points @ turn)).notes == ()
    mesh.points[len(mesh.points) // 2, 0] += 1.6
    with pytest.raises(InputError, match=r"(tangled|crossed).*the first is cell [1-4]\d\d"):
        check(replace(mesh, points=mesh.points @ turn))


@pytest.mark.parametrize("counts", [[3, 3], [3, 3, 3]], ids=len)
def test_a_crossed_cell_is_named(counts):
    mesh = box_of(counts)
    mesh.cells[5, [2, 3]] = mesh.cells[5, [3, 2]]
    with pytest.raises(InputError, match=r"1 (crossed|tangled).*cell 105"):
        check(mesh)


def test_concave_cells_and_seams_are_noted():
    mesh = box_of([2, 2])
    mesh.points[4, :2] = 0.45
    assert "1 concave" in check(mesh).notes[0]
    mesh = box_of([2, 2])
    mesh.cells[0, mesh.cells[0] == 1] = 9
    assert "1 node(s)" in check(replace(mesh, points=mesh.points[[*range(9), 1]])).notes[0]


def test_boundaries_and_orientation_survive_splitting_and_saving(tmp_path):
    import pyvista

    groups = 'Physical Volume("air", 5) = Volume{:};'
    groups += 'Physical Surface("east", 9) = Surface In BoundingBox{2.9, -1, -1, 4, 3, 2};'
    groups += "Physical Surface(4) = Surface In BoundingBox{-1, -1, -1, 0.1, 3, 2};"
    domain, _ = opened(meshed(tmp_path, HALF_QUADS + LAYERS + groups))
    write_msh(domain.gathered(), tmp_path / "a.msh")
    write_vtu(domain.gathered(), tmp_path / "a.vtu")
    write_xdmf(domain, tmp_path / "a.xdmf")
    volumes = pyvista.read(tmp_path / "a.vtu").compute_cell_sizes()["Volume"]
    assert (volumes.min() > 0, volumes.sum()) == (True, pytest.approx(6))
    for again in [domain] + [opened(tmp_path / name)[0] for name in ("a.msh", "a.vtu", "a.xdmf")]:
        assert region_measures(again) == pytest.approx({"air": 6, "5": 6})
        assert again.boundaries == {"east": 9, "9": 9, "4": 4}
        centres = boundary_centres(again)
        assert centres["east"] + centres["4"] == pytest.approx([3, 1, 0.5, 0, 1, 0.5])


@pytest.mark.parametrize("size", [[2], [2, 4], [2, 4, 6]], ids=len)
def test_the_sides_of_a_box_are_named(tmp_path, size):
    domain, _ = opened(shape=["interval", "rectangle", "box"][len(size) - 1], size=size)
    write_xdmf(domain, tmp_path / "a.xdmf")
    write_msh(domain.gathered(), tmp_path / "a.msh")
    for again in (domain, opened(tmp_path / "a.xdmf")[0], opened(tmp_path / "a.msh")[0]):
        centres = boundary_centres(again)
        for index, name in enumerate(["left", "right", "bottom", "top", "front", "back"][: 2 * len(size)]):
            assert again.boundaries[name] == index + 1
            assert centres[name][index // 2] == pytest.approx(size[index // 2] * (index % 2))


def test_the_wall_of_a_disk_is_all_its_boundary():
    domain, _ = opened(shape="disk", size=3)
    assert len(domain.facet_tags.find(domain.boundaries["wall"])) == len(domain.wall_places())
