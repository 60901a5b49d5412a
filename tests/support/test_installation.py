import pytest
from helpers import ENVIRONMENT, command, finished, started

from wolbfem.support.errors import InputError
from wolbfem.support.installation import refuse_second_dolfinx


def install(folder, distribution=None, packages=()):
    """Packages that fail if they are imported."""
    if distribution:
        metadata = folder / f"{distribution.replace('-', '_')}-1.0.dist-info"
        metadata.mkdir(parents=True)
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 1.0\n")
    for package in packages:
        (folder / package).mkdir(parents=True)
        (folder / package / "__init__.py").write_text("raise SystemExit('imported')")
    return str(folder)


def wheel(folder):
    return install(folder, "dolfinx-solver-real", ["dolfinx", "dolfinx_solver"])


@pytest.mark.parametrize("rival", ["fenics-dolfinx", "dolfinx-solver-complex", "petsc4py"])
def test_a_rival_in_the_wheels_own_folder_is_named(tmp_path, monkeypatch, rival):
    monkeypatch.setattr("sys.path", [wheel(tmp_path), install(tmp_path, rival)])
    with pytest.raises(InputError, match=f"two installations.*{rival} in"):
        refuse_second_dolfinx()


def test_only_the_wheel_beside_another_dolfinx_is_refused(tmp_path, monkeypatch):
    system, built = install(tmp_path / "a", "fenics-dolfinx", ["dolfinx"]), install(tmp_path / "b", None, ["dolfinx"])
    wheels = [wheel(tmp_path / "c"), wheel(tmp_path / "d")]
    for path in ([built, system], wheels):
        monkeypatch.setattr("sys.path", path)
        refuse_second_dolfinx()
    monkeypatch.setattr("sys.path", [wheels[0], built])
    with pytest.raises(InputError, match="two installations"):
        refuse_second_dolfinx()


def test_the_command_names_the_cure_before_it_imports_mpi(tmp_path):
    own = install(tmp_path / "own", "fenics-dolfinx", ["dolfinx", "mpi4py"])
    path = ":".join([wheel(tmp_path / "wheel"), own, ENVIRONMENT["PYTHONPATH"]])
    status, output = command("info", environment={"PYTHONPATH": path})
    assert status == 2 and "pip uninstall dolfinx-solver-real" in output and "Traceback" not in output


def test_complex_petsc_is_refused():
    code = (
        "import mpi4py.MPI, numpy, petsc4py.PETSc; petsc4py.PETSc.ScalarType = numpy.complex128\n"
        "from wolbfem.__main__ import main; main()"
    )
    status, output = finished(started(["-c", code, "info"]))
    assert status == 2 and "complex128" in output and "real build" in output and "Traceback" not in output


@pytest.mark.parametrize("home", ["unusable", "unknown"])
def test_the_libraries_start_quietly_without_a_home(tmp_path, home):
    (tmp_path / "file").touch()
    losing_it = {
        "unusable": f"os.environ['HOME'] = {str(tmp_path / 'file')!r}",
        "unknown": "os.environ.pop('HOME', None); pwd.getpwuid = {}.__getitem__",
    }
    code = f"""
import os, pwd, wolbfem
for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
    os.environ.pop(name, None)
{losing_it[home]}
wolbfem.Scenario
import mpi4py.MPI, dolfinx, ffcx, matplotlib
dolfinx.jit.get_options(), ffcx.get_options(), matplotlib.get_cachedir()
"""
    assert finished(started(["-c", code])) == (0, "")


@pytest.mark.parametrize("library", ["dolfinx", "petsc4py.PETSc"])
def test_the_libraries_can_be_imported_after_the_package_which_starts_no_mpi(library):
    code = f"import sys, wolbfem; assert 'mpi4py' not in sys.modules; import {library}"
    assert finished(started(["-c", code])) == (0, "")
