import json
import shutil

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import shapely
from helpers import ROOT, feature, geojson, square, town

import wolbfem
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.pde.split.stencils import for_one_run
from wolbfem.support.parallel import SELF
from wolbfem.towns.gis.areas import polygons_of
from wolbfem.towns.gis.lattice import mesh_around_lattice
from wolbfem.towns.gis.outline import simplified


def ragged_land(seed):
    """Islands, lakes, necks and spits, for a mesh size of 1."""
    random = np.random.default_rng(seed)

    def blobs(count, largest):
        centres = shapely.points(random.uniform(0, 40, (count, 2)))
        return shapely.union_all(shapely.buffer(centres, random.uniform(0.5, largest, count), quad_segs=1 + seed % 4))

    return simplified(blobs(20, 9).difference(blobs(15, 3)), 1.0)[0]


@pytest.mark.parametrize("seed", range(12))
def test_the_cells_tile_each_region_and_meet_edge_to_edge(seed):
    land = ragged_land(seed)
    around = simplified(land.buffer(4), 1.0)[0].difference(land)
    mesh = mesh_around_lattice({"land": polygons_of(land), "around": polygons_of(around)}, 1.0)
    areas = {zone[0]: mesh.cell_measures()[mesh.zone_of_cell == n].sum() for n, zone in enumerate(mesh.zones)}
    assert areas == pytest.approx({"land": land.area, "around": around.area}, rel=1e-6)
    edges, counts = np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True)
    lengths = np.linalg.norm(np.subtract(*mesh.points[edges.T]), axis=1)
    assert lengths[counts == 1].sum() == pytest.approx(land.union(around).length, rel=1e-6)
    assert counts.max() == 2 and lengths.max() < 2.5 and mesh.cell_measures().min() > 1e-4
    assert len(np.unique(mesh.cells)) == len(mesh.points)


def test_most_rows_of_a_lattice_need_no_gathering():
    domain = Domain.distribute(SELF, mesh_around_lattice({"land": [shapely.Point(0, 0).buffer(50)]}, 1.0))
    stencils = for_one_run(domain.laplacian(np.ones(len(domain.cell_ids))).stiffness, np.empty(0, int)).tables[2]
    first, end, width, stride = stencils[:, :4].T
    assert (end - first)[(width == 7) & (stride == 1)].sum() > 0.9 * domain.size


def test_both_kinds_of_mesh_give_one_answer(tmp_path):
    boundary = geojson(tmp_path / "a.geojson", feature(square(0, 0, 1000), square(200, 200, 300)))
    base = town(boundary, domain__mesh_size=20, release__density="0.03*exp(-(x^2+y^2)/300^2)", time__horizon=300)
    on_lattice, without = (wolbfem.simulate(base.replace({"domain.lattice": lattice})) for lattice in (True, False))
    assert on_lattice.summary["nodes"] != without.summary["nodes"]
    assert on_lattice.objective == pytest.approx(without.objective, rel=3e-3)


@pytest.fixture
def stored(tmp_path):
    """A stopped run of 05b68a8, which meshed towns without a lattice."""
    folder = shutil.copytree(ROOT / "tests/data/town_v1", tmp_path / "town")
    summary = folder / "result/summary.json"
    summary.write_text(summary.read_text("utf-8").replace("FOLDER", json.dumps(str(folder))[1:-1]), "utf-8")
    return wolbfem.Scenario.load(folder / "scenario.toml"), folder / "result"


def test_a_stored_plan_runs_again_on_its_own_mesh(stored):
    scenario, folder = stored
    result = wolbfem.load(folder)
    for again in (wolbfem.simulate(result.scenario, result), wolbfem.simulate(scenario, result)):
        assert np.array_equal(again.points, result.points)
        assert again.objective == pytest.approx(result.objective, rel=1e-3)
    assert wolbfem.Problem(result.scenario).x.shape[1] == len(result.points)
    assert wolbfem.simulate(scenario.replace({"domain.lattice": True}), result).summary["nodes"] != len(result.points)


def test_a_stored_run_resumes_on_its_own_mesh_again_and_again(stored):
    scenario, folder = stored
    before = wolbfem.load(folder)
    with pytest.raises(wolbfem.InputError, match=r"domain\.lattice was false"):
        wolbfem.optimize(scenario.replace({"domain.lattice": True}), output=folder, resume=True)
    assert not wolbfem.optimize(scenario, output=folder, resume=True).converged
    after = wolbfem.optimize(scenario.replace({"optimizer.max_evaluations": None}), output=folder, resume=True)
    assert after.converged and np.array_equal(after.points, before.points) and after.objective < before.objective


def test_a_start_from_a_result_has_the_name_that_stored_runs_know(stored, tmp_path):
    scenario, folder = stored
    wolbfem.optimize(scenario, wolbfem.load(folder), output=tmp_path / "next")
    manifest = json.loads((tmp_path / "next/restart/finish.json").read_text("utf-8"))
    assert "Maps.function.<locals>.at" in manifest["scenario"]["release.density"]


def test_other_triangles_keep_the_order_of_dolfinx():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [30, 20]], [30, 20])
    problem = wolbfem.Problem(wolbfem.Scenario(domain={"mesh": mesh}, time={"horizon": 1}))
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    assert pytest.approx(space.tabulate_dof_coordinates()[:, : len(problem.x)]) == problem.x.T
