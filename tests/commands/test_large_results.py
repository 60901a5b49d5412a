"""Results in parts, made small by a lower threshold, against the same run on one rank."""

import json
import shutil

import numpy as np
import pytest
import pyvista
import rasterio
from helpers import feature, geojson, scenario, script_result, square, summary_in, town

import wolbfem
from wolbfem.results import stored

pytestmark = pytest.mark.mpi
KEYS = {
    "domain__size": [24, 12],
    "domain__mesh_size": 0.5,
    "model__capacity": "0.06 + 0.001*y",
    "release__times": [0, 2],
    "release__density": ["0.05*exp(-(x^2+y^2)/100)", "0.001*x"],
    "time__horizon": 10,
    "time__step": 1,
    "time__frames": 3,
}
OTHER_MESH = {"domain__shape": "disk", "domain__size": 14, "domain__mesh_size": 1.5, "release__density": None}
START = {"release__times": [1], "release__budget": 3, "release__max_density": 0.1}
START |= {"optimizer__starts": 0, "optimizer__max_evaluations": 1}
SCRIPT = """
from pathlib import Path
import dolfinx, ufl
from wolbfem.commands import plan_maps
from wolbfem.results import sample
from wolbfem.support import remote

plan_maps._LARGE, plan_maps._MOST_GATHERED, sample._NODES, remote._CHUNK = 0, 1, 300, 1000
folder, comm = Path(FOLDER), MPI.COMM_WORLD
base = scenario(2, **KEYS, objective__weight=lambda x: 1 + x[0] / 24)
unsaved = wolbfem.simulate(base)
unsaved.save(folder / "large")
unsaved.save(folder / "large", overwrite=True)
loaded = wolbfem.load(folder / "large")
from_files = changed(base, **OTHER_MESH, model__initial_infected={"result": folder / "large", "time": 5})
p = loaded.function("infected")
answer = {
    "again": wolbfem.simulate(loaded.scenario).objective,
    "elsewhere": wolbfem.simulate(changed(base, **OTHER_MESH), unsaved).objective,
    "from files": wolbfem.simulate(changed(from_files, release__density={"result": folder / "large"})).objective,
    "start": wolbfem.optimize(changed(base, **OTHER_MESH, **START), loaded).tables["history"][0]["objective"],
    "integral": comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(p * ufl.dx))),
    "windows": len(remote._WINDOWS),
}
loaded.save(folder / "replaced")
replay = changed(base, release__density={"result": folder / "replaced"})
wolbfem.simulate(replay, output=folder / "replaced", overwrite=True)
plan_maps._LARGE = 2**28
wolbfem.simulate(base, output=folder / "replaced", overwrite=True)
if comm.rank == 0:  # while the other ranks are ending
    for name, result in (("unsaved", unsaved), ("loaded", loaded)):
        np.savez(folder / name, points=result.points, release=result.release, infected=result.infected)
else:
    assert unsaved.points is unsaved.infected is None
"""


def small(**changes):
    return scenario(2, **KEYS | changes, objective__weight=lambda x: 1 + x[0] / 24)


@pytest.fixture(scope="module")
def whole():
    return wolbfem.simulate(small())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    names = f"FOLDER, KEYS, OTHER_MESH, START = {str(folder)!r}, {KEYS}, {OTHER_MESH}, {START}"
    return folder, script_result(names + SCRIPT, ranks=2)


def test_rank_0_assembles_the_arrays_alone(run, whole):
    folder, _ = run
    joined = wolbfem.load(folder / "large")
    for name in ("points", "release", "infected"):
        for found in (
            np.load(folder / "unsaved.npz")[name],
            np.load(folder / "loaded.npz")[name],
            getattr(joined, name),
        ):
            assert found == pytest.approx(getattr(whole, name), abs=1e-10)
    assert np.array_equal(joined._maps.mesh.cells, whole._maps.mesh.cells)


def test_only_a_large_result_is_in_the_new_format(run):
    large, replaced = run[0] / "large", run[0] / "replaced"
    summary = summary_in(large)
    assert (summary["format_version"], summary["parts"], summary["notes"]) == (2, 2, [])
    assert {path.name for path in large.iterdir()} == {"summary.json", *summary["files"]}
    assert {"plan.png", "parts"} <= set(summary["files"]) and "fields.npz" not in summary["files"]
    assert not list(large.rglob("*kept*"))
    assert summary_in(replaced)["format_version"] == 1 and not (replaced / "parts").exists()
    assert not list(replaced.rglob("*.pvtu")) and (replaced / "fields.npz").exists()
    assert wolbfem.load(replaced / "result.kept-1").release.shape == (2, 49 * 25)


def test_the_pieces_hold_each_cell_once(run, whole):
    reader = pyvista.get_reader(run[0] / "large/state.pvd")
    assert reader.time_values == pytest.approx(whole.times)
    reader.set_active_time_value(10.0)
    totals = (grid := reader.read()[0]).integrate_data()
    assert grid.n_cells == 48 * 24 and totals["Area"][0] == pytest.approx(24 * 12)
    assert totals["infected"][0] == pytest.approx(run[1]["integral"], rel=1e-4)
    second = pyvista.read(run[0] / "large/release/0001.pvtu")
    assert second["release"] == pytest.approx(0.001 * second.points[:, 0])


def test_the_sample_is_bounded_and_true_to_the_fields(run):
    sample = stored.read_maps(run[0] / "large")
    x, y, _ = sample.mesh.points.T
    assert sample.is_sample and 250 < len(x) < 400
    assert 0.93 < sample.mesh.cell_measures().sum() / (24 * 12) <= 1
    assert sample.release[1] == pytest.approx(0.001 * x)
    assert sample.coefficients["capacity"] == pytest.approx(0.06 + 0.001 * y)


def test_a_large_result_serves_as_a_plan_a_start_and_a_state(run, whole, tmp_path):
    answer = run[1]
    assert answer["again"] == pytest.approx(whole.objective, rel=1e-9)
    assert answer["elsewhere"] == pytest.approx(wolbfem.simulate(small(**OTHER_MESH), whole).objective, rel=1e-8)
    saved = {"result": run[0] / "large"}
    keys = OTHER_MESH | {"release__density": saved, "model__initial_infected": saved | {"time": 5}}
    assert answer["from files"] == pytest.approx(wolbfem.simulate(small(**keys)).objective, rel=1e-8)
    started = wolbfem.optimize(small(**OTHER_MESH, **START), whole)
    assert answer["start"] == pytest.approx(started.tables["history"][0]["objective"], rel=1e-6)
    assert answer["windows"] <= 4  # of the 8 that were made


def test_a_missing_part_is_named(run, tmp_path):
    shutil.copytree(run[0] / "large", tmp_path / "copy")
    (tmp_path / "copy/parts/0001.npz").unlink()
    with pytest.raises(wolbfem.InputError, match=r"0001\.npz is missing"):
        wolbfem.load(tmp_path / "copy")


TOWN_KEYS = {
    "release__density": "0.03*exp(-(x^2+y^2)/200^2)",
    "uncertainty": {"capacity": {"factor": 1.2}},
}
TOWN_SCRIPT = """
from helpers import town
from wolbfem.commands import plan_maps
from wolbfem.results import sample

plan_maps._LARGE, sample._NODES = 0, 150
result = wolbfem.simulate(town(FOLDER + "/town.geojson", **KEYS), output=FOLDER + "/large")
answer = wolbfem.simulate(town(FOLDER + "/wider.geojson", release__density=None), result).objective
"""


def test_a_town_in_parts_gets_the_tables_and_gis_files_of_its_whole_mesh(tmp_path):
    """The wider town has another projection, whose origin is 300 m further east."""
    wards = [feature(square(0, 0, (500, 800)), name="west"), feature(square(500, 0, (500, 800)), name="east")]
    boundary = geojson(tmp_path / "town.geojson", *wards)
    wider = geojson(tmp_path / "wider.geojson", feature(square(0, 0, (1600, 800))))
    elsewhere = script_result(f"FOLDER, KEYS = {str(tmp_path)!r}, {TOWN_KEYS}" + TOWN_SCRIPT, ranks=2)
    whole = wolbfem.simulate(town(boundary, **TOWN_KEYS), output=tmp_path / "whole")
    large = wolbfem.load(tmp_path / "large")
    assert summary_in(tmp_path / "large")["parts"] == 2 and large.summary["notes"] == whole.summary["notes"]
    assert large.tables["neighbourhoods"] == [pytest.approx(row) for row in whole.tables["neighbourhoods"]]
    assert elsewhere == pytest.approx(wolbfem.simulate(town(wider, release__density=None), whole).objective, rel=1e-8)
    folders = (tmp_path / "large", tmp_path / "whole")
    for name in ("plan.tif", "chance.tif"):
        with rasterio.open(folders[0] / name) as ours, rasterio.open(folders[1] / name) as expected:
            assert ours.read() == pytest.approx(expected.read(), abs=1e-4)
    ours, expected = (json.loads((folder / "zones.geojson").read_text("utf-8")) for folder in folders)
    assert ours == expected and (folders[0] / "report.html").exists()
