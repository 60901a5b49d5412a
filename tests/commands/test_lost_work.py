"""Resuming after the inputs changed, full disks, and Ctrl-C."""

import errno
import logging
import os
import shutil
import signal

import h5py
import numpy as np
import pyogrio.raw
import pytest
import shapely
from helpers import changed, on_file, scenario, square, summary_in, town

import wolbfem
from wolbfem import InputError, SolverError
from wolbfem.core.control.reduced_functional import ReducedFunctional

QUICK = {"time__horizon": 4, "time__step": 1, "optimizer__starts": 0, "optimizer__tolerance": 0.1}
PLAN = {"release__budget": 0.2, "release__max_density": 0.05, **QUICK}
LINE = scenario(domain__mesh_size=1, **PLAN)


def test_overwriting_spares_the_mesh_that_the_run_reads(tmp_path):
    wolbfem.mesh(LINE, tmp_path)
    setting = on_file(tmp_path / "mesh.xdmf", release__density=0.03, **QUICK)
    for _ in range(2):
        assert wolbfem.simulate(setting, output=tmp_path, overwrite=True).summary["measure"] == pytest.approx(30)


def test_resuming_sees_a_changed_include_and_a_changed_swept_file(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}-size.geo").write_text("L = 6;")
        script = f'Include "{name}-size.geo"; Point(1) = {{0, 0, 0}}; Point(2) = {{L, 0, 0}}; Line(1) = {{1, 2}};'
        (tmp_path / f"{name}.geo").write_text(script)
    first, second = (on_file(tmp_path / f"{name}.geo", domain__mesh_size=1, **PLAN) for name in "ab")
    files = {"domain.file": [str(tmp_path / "a.geo"), str(tmp_path / "b.geo")]}
    wolbfem.optimize(second, output=tmp_path / "plan")
    wolbfem.sweep(first, files, output=tmp_path / "study")
    (tmp_path / "b-size.geo").write_text("L = 6.1;")
    with pytest.raises(InputError, match="files that its inputs name has changed"):
        wolbfem.optimize(second, output=tmp_path / "plan", resume=True)
    with pytest.raises(InputError, match=r"b-size\.geo has changed"):
        wolbfem.sweep(first, files, output=tmp_path / "study", resume=True)


def test_resuming_allows_moved_files_but_sees_a_changed_h5(tmp_path):
    wolbfem.mesh(LINE, tmp_path / "first")
    wolbfem.optimize(on_file(tmp_path / "first/mesh.xdmf", **PLAN), output=tmp_path / "out")
    (tmp_path / "first").rename(tmp_path / "moved")
    moved = on_file(tmp_path / "moved/mesh.xdmf", **PLAN)
    assert wolbfem.optimize(moved, output=tmp_path / "out", resume=True).converged
    with h5py.File(tmp_path / "moved/mesh.h5", "r+") as file:
        file["Mesh/mesh/geometry"][...] *= 2
    with pytest.raises(InputError, match="has changed"):
        wolbfem.optimize(moved, output=tmp_path / "out", resume=True)


def test_resuming_sees_a_changed_dbf(tmp_path):
    def write(name, people):
        shapes = np.array([shapely.Polygon(square(0, 0, 300)).wkb], dtype=object)
        where = {"geometry_type": "Polygon", "crs": "EPSG:4326"}
        pyogrio.raw.write(tmp_path / name, shapes, [np.array([people])], ["people"], **where)

    write("town.shp", 900)
    write("other.shp", 1800)
    capacity = {"attribute": "people", "kind": "count"}
    plan = {"release__budget": 100, "release__max_density": "200 /ha", "optimizer__time_limit": 1e-3}
    setting = town(tmp_path / "town.shp", model__capacity=capacity, optimizer__starts=0, **plan)
    values = {"release.budget": [100]}
    wolbfem.sweep(setting, values, output=tmp_path / "out")
    shutil.copy(tmp_path / "other.dbf", tmp_path / "town.dbf")
    with pytest.raises(InputError, match="has changed"):
        wolbfem.sweep(setting, values, output=tmp_path / "out", resume=True)


def test_a_full_disk_is_named_and_spares_the_saved_state(tmp_path, monkeypatch):
    wolbfem.optimize(LINE, output=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def fill(path, **arrays):
        path.write_bytes(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", fill)
    with pytest.raises(SolverError, match="the disk is full"):
        wolbfem.optimize(changed(LINE, optimizer__max_evaluations=50), output=tmp_path, resume=True)
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(SolverError, match="the disk is full"):
        wolbfem.mesh(LINE, tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.fixture
def pressing(monkeypatch, caplog):
    """Ctrl-C is pressed so many times in the third gradient, which TAO has asked for."""
    caplog.set_level(logging.INFO, "wolbfem")
    gradient, calls, presses = ReducedFunctional.gradient, [], []

    def interrupted(*arguments):
        calls.append(1)
        for _ in presses if len(calls) == 3 else ():
            os.kill(os.getpid(), signal.SIGINT)
        return gradient(*arguments)

    monkeypatch.setattr(ReducedFunctional, "gradient", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    yield lambda count: presses.extend(range(count))
    signal.signal(signal.SIGINT, handler)


SLOW = changed(LINE, time__horizon=40, release__budget=0.5, release__density="0.03*(x < 12)", optimizer__tolerance=1e-6)


def test_ctrl_c_saves_and_then_ends_a_loop(tmp_path, pressing):
    pressing(1)
    with pytest.raises(KeyboardInterrupt) as stop:
        for name in "ab":
            wolbfem.optimize(SLOW, output=tmp_path / name)
    assert summary_in(tmp_path / "a")["stopped_by"] == "a signal" and not (tmp_path / "b").exists()
    assert stop.value.result.objective == summary_in(tmp_path / "a")["objective"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_two_ctrl_cs_quit_with_no_petsc_stack(tmp_path, pressing, capfd):
    pressing(2)
    with pytest.raises(KeyboardInterrupt):
        wolbfem.optimize(SLOW, output=tmp_path)
    assert "PETSC" not in "".join(capfd.readouterr()).upper() and not (tmp_path / "summary.json").exists()
