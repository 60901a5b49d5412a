import math

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import meshio
import numpy as np
import pytest
from helpers import script_result
from mesh_helpers import boundary_centres, opened, region_measures, source_of, written

from wolbfem import InputError
from wolbfem.core.mesh.gmsh.session import gmsh_model
from wolbfem.core.mesh.parallel_xdmf import write_xdmf
from wolbfem.core.mesh.parts import boundary_masses

POINTS = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [9, 9, 0], [0, 2, 0], [1, 2, 0], [3, 2, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 5], [0, 5, 4], [1, 2, 6], [1, 6, 5]])


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.xdmf", {}), ("a.xdmf", {"data_format": "XML"}), ("a.xdmf", {"data_format": "Binary"}), ("a.vtu", {})],
)
def test_mixed_cells_with_tags_from_meshio(tmp_path, name, options):
    cells = [("line", [[2, 6]]), ("triangle", TRIANGLES[:2]), ("quad", [[1, 2, 6, 5]])]
    data = {
        "gmsh:geometrical": [[1], [1, 1], [2]],
        "height": [[0.5], [0.5, 1.0], [2.0]],
        "gmsh:physical": [[3], [7, 7], [8]],
    }
    meshio.Mesh(POINTS, cells, cell_data=data).write(tmp_path / name, **options)
    domain, notes = opened(tmp_path / name)
    assert region_measures(domain) == pytest.approx({"7": 2, "8": 4})
    assert boundary_centres(domain) == {"3": [3, 1, 0]}
    assert sorted(domain.ids) == [0, 1, 2, 4, 5, 6]  # the file's own numbers, which restart files hold
    assert domain.nodes_from_root(domain.gather(domain.x[0])) == pytest.approx(domain.x[0])
    assert "split" in notes and "array" not in notes


@pytest.mark.parametrize(
    ("shape", "incomplete", "name", "measure"),
    [
        ("Disk(1) = {0, 0, 0, 1};", 0, "a.xdmf", math.pi),
        ("Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};", 1, "a.xdmf", math.pi),
        ("Sphere(1) = {0, 0, 0, 1};", 0, "a.xdmf", 4 * math.pi / 3),
        ("Disk(1) = {0, 0, 0, 1}; Extrude{0, 0, 1}{Surface{1}; Layers{1}; Recombine;}", 0, "a.vtk", math.pi),
    ],
    ids=["triangles", "serendipity", "tetrahedra", "prisms"],
)
def test_second_order_cells(tmp_path, shape, incomplete, name, measure):
    import pyvista

    script = written(tmp_path, f'SetFactory("OpenCASCADE"); {shape}\n', "a.geo")
    with gmsh_model(
        {"Mesh.MeshSizeMax": 0.5, "Mesh.ElementOrder": 2, "Mesh.SecondOrderIncomplete": incomplete}
    ) as gmsh:
        gmsh.merge(str(script))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.vtk"))
    if name == "a.vtk":
        pyvista.read(tmp_path / name).save(path := tmp_path / "a.vtu")
    else:
        meshio.read(tmp_path / "a.vtk").write(path := tmp_path / name)
    assert opened(path)[0].measure == pytest.approx(measure, rel=1.5e-3)


def test_cubic_cells_survive_saving(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.ElementOrder = 3;'
    write_xdmf(opened(written(tmp_path, script, "a.geo"))[0], tmp_path / "a.xdmf")
    assert opened(tmp_path / "a.xdmf")[0].measure == pytest.approx(math.pi, rel=1e-3)


def test_a_time_series_and_the_file_that_the_xml_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("new.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", TRIANGLES)])
        for time in range(2):
            writer.write_data(time, cell_data={"regions": [np.array([1, 1, 2, 2])]})
    meshio.Mesh(2 * POINTS, [("triangle", TRIANGLES)]).write("old.xdmf")
    path = (tmp_path / "new.xdmf").replace(tmp_path / "old.xdmf")
    assert source_of(path).files == (path, tmp_path / "new.h5")
    assert region_measures(opened(path)[0]) == pytest.approx({"1": 2, "2": 4})


def test_xdmf_as_paraview_writes_it(tmp_path):
    def grid(height):
        return f"""<Grid Name="Block"><Geometry Origin="" Type="XYZ">
          <DataItem DataType="Float" Dimensions="12" Format="XML" Precision="4">0 0 0 2 0 0 2 {height} 0 0 {height} 0
          </DataItem></Geometry>
          <Topology Dimensions="1" Type="Mixed">
          <DataItem DataType="Int" Dimensions="6">3 4 0 1 2 3</DataItem></Topology>
        </Grid>"""

    steps = f"""<Grid CollectionType="Temporal" GridType="Collection">
      <Geometry Type="None"/><Topology Dimensions="0" Type="NoTopology"/>{grid(3)}{grid(4)}</Grid>"""
    text = f'<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0"><Domain>{steps}</Domain></Xdmf>'
    domain, notes = opened(written(tmp_path, text.encode("utf-16"), "a.xdmf"))
    assert domain.measure == pytest.approx(6)
    assert "for each time" in notes


def test_repeats_and_loose_parts_are_noted(tmp_path):
    loose = np.arange(12).reshape(4, 3)
    meshio.Mesh(POINTS[TRIANGLES.ravel()], [("triangle", np.vstack([loose, loose[:1, ::-1]]))]).write(
        tmp_path / "a.xdmf"
    )
    domain, notes = opened(tmp_path / "a.xdmf")
    assert domain.measure == pytest.approx(6)
    assert "1 cell(s) of the mesh were listed more than once" in notes and "4 separate parts" in notes


@pytest.mark.parametrize(
    ("cells", "damaged", "message"),
    [
        (("triangle", TRIANGLES + 1), None, "cell 2 names node 7.*start at 1"),
        (("quad", [[0, 1, 5, 4], [1, 2, 5, 6]]), None, "cell 1"),
        (("vertex", [[0]]), None, "no cells"),
        (("triangle", TRIANGLES), "a.h5", "a.h5 is damaged"),
        (("triangle", TRIANGLES), "a.xdmf", "truncated"),
        (("triangle", TRIANGLES), "a.vtu", "truncated"),
    ],
    ids=range(6),
)
def test_bad_files_are_refused(tmp_path, cells, damaged, message):
    path = tmp_path / ("a.vtu" if damaged == "a.vtu" else "a.xdmf")
    meshio.Mesh(POINTS, [cells]).write(path)
    if damaged:
        written(tmp_path, (tmp_path / damaged).read_bytes()[:-150], damaged)
    with pytest.raises(InputError, match=rf"domain\.file: .*{message}"):
        source_of(path)


@pytest.mark.mpi
def test_xdmf_from_dolfinx_and_our_own_on_two_ranks(tmp_path):
    answer = script_result(
        f"""
from pathlib import Path
from mesh_helpers import *
from wolbfem.core.mesh import parallel_xdmf as xdmf
from wolbfem.core.mesh.vtk.xdmf import XdmfFile
folder = Path({str(tmp_path)!r})
mesh = dolfinx.mesh.create_unit_square(WORLD, 4, 4, dolfinx.mesh.CellType.quadrilateral)
with dolfinx.io.XDMFFile(WORLD, folder / "theirs.xdmf", "w") as file:
    file.write_mesh(mesh)
    for dimension, edge, tag in ((2, 0.26, 5), (1, 0.01, 6)):
        entities = dolfinx.mesh.locate_entities(mesh, dimension, lambda x: x[0] < edge)
        tags = dolfinx.mesh.meshtags(mesh, dimension, entities, tag)
        tags.name = f"tags{{dimension}}"
        mesh.topology.create_connectivity(dimension, 2)
        file.write_meshtags(tags, mesh.geometry)
    file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))), 0.0)
theirs, notes = opened(folder / "theirs.xdmf")
xdmf.write_xdmf(theirs, folder / "ours.xdmf")
whole = opened(folder / "ours.xdmf")[0]
xdmf._MOST_NODES_READ_WHOLE, XdmfFile.mesh = 0, None
in_parts = opened(folder / "ours.xdmf")[0]
answer = [[region_measures(d), boundary_centres(d)] for d in (theirs, whole, in_parts)]
answer.append([notes, np.array_equal(whole.gather(whole.x), in_parts.gather(in_parts.x))])
""",
        ranks=2,
    )
    assert answer == [[{"5": pytest.approx(0.25)}, {"6": [0, 0.5, 0]}]] * 3 + [["", True]]


def test_negative_tags_name_regions_and_boundaries(tmp_path):
    cells = [("line", [[2, 6], [0, 1]]), ("triangle", TRIANGLES)]
    meshio.Mesh(POINTS, cells, cell_data={"region": [[-1, -2], [-1, -1, -2, -2]]}).write(tmp_path / "a.vtu")
    domain, _ = opened(tmp_path / "a.vtu")
    assert region_measures(domain) == pytest.approx({"-1": 2, "-2": 4})
    lengths = [boundary_masses(domain, [tag]).sum() for tag in ("-1", "-2")]
    assert lengths == pytest.approx([2, 1])
