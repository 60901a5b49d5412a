import ctypes
import os
import platform

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from wolbfem.core.mesh.forms import compiled
from wolbfem.core.pde.split.compiler import load_kernel
from wolbfem.support.cache import cached_library
from wolbfem.support.errors import SolverError

DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: os.truncate(path, 100),
    "overwritten": lambda path: path.write_bytes(bytes(8) + path.read_bytes()[8:]),
}
CONTENT = b"a library " * 50


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "wolbfem"


def builds_needed():
    folders = []

    def build(folder):
        folders.append(folder)
        (folder / "library.so").write_bytes(CONTENT)
        return folder / "library.so"

    with cached_library("tests", "the same", build) as library:
        assert library.name == "library.so" and library.read_bytes() == CONTENT
    assert not library.parent.exists()
    return len(folders)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_library_is_built_again_and_mended(cache, damage):
    assert [builds_needed(), builds_needed()] == [1, 0]
    (entry,) = cache.glob("tests/*")
    DAMAGE[damage](entry)
    assert [builds_needed(), builds_needed()] == [1, 0]


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.write_text("a file in the folder's place")
    assert [builds_needed(), builds_needed()] == [1, 1]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are those of x86-64")
def test_the_users_flags_replace_native_code_at_each_call(monkeypatch):
    source = "#ifdef __AVX2__\nint width = 32;\n#else\nint width = 16;\n#endif\n"
    for flags, width in (("-march=haswell", 32), ("-march=x86-64", 16)):
        monkeypatch.setenv("WOLBFEM_CFLAGS", flags)
        assert ctypes.c_int.in_dll(load_kernel(source), "width").value == width
    monkeypatch.setenv("WOLBFEM_CFLAGS", "-march=misspelt")
    with pytest.raises(SolverError, match="misspelt"):
        load_kernel(source)


def test_a_form_is_compiled_once_and_again_after_damage(cache):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    form = ufl.SpatialCoordinate(mesh)[0] ** 2 * ufl.dx

    def integral():
        return dolfinx.fem.assemble_scalar(compiled(form, mesh))

    assert integral() == pytest.approx(1 / 3)
    (entry,) = cache.glob("forms*/*.so")
    stored = entry.stat()
    assert integral() == pytest.approx(1 / 3) and entry.stat().st_ino == stored.st_ino
    assert compiled(form, mesh).code == (None, None)  # FFCx generated nothing
    DAMAGE["truncated"](entry)
    assert integral() == pytest.approx(1 / 3) and entry.stat().st_size > stored.st_size / 2


def test_a_vanishing_derivative_assembles_and_a_wrong_form_is_refused():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    y, z, v = dolfinx.fem.Function(space), dolfinx.fem.Function(space), ufl.TestFunction(space)
    vanishing = ufl.derivative(z * ufl.dx, y, v)
    assert np.array_equal(dolfinx.fem.assemble_vector(compiled(vanishing, mesh)).array, np.zeros(5))
    with pytest.raises(SolverError, match="FFCx cannot compile"):
        compiled(v * v * ufl.dx, mesh)
