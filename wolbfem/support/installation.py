"""What must hold before MPI, PETSc or DOLFINx is imported. This module imports none of them."""

import functools
import importlib.metadata
import os
import sys

from wolbfem.support.errors import InputError
from wolbfem.support.home import provide_home

_WHEEL = "dolfinx-solver-real"
_BROUGHT_BY_WHEEL = ("mpich", "fenics-basix", "fenics-ffcx", "fenics-ufl")
# Each of these brings a DOLFINx or a PETSc, and the wheel has its own.
_RIVALS = ("fenics-dolfinx", "dolfinx-solver-complex", "petsc4py")
_NEED_MPI = ("dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc")


@functools.cache
def prepare_imports() -> None:
    """Check the installation, and give the libraries a home folder for their caches."""
    refuse_second_dolfinx()
    provide_home()


class _MpiFirst:
    """An import hook that finds nothing itself. The wheel's libraries find libmpi only once mpi4py has loaded it."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name in _NEED_MPI and _folder_of(_WHEEL):
            prepare_imports()
            importlib.import_module("mpi4py.MPI")


def load_mpi_before_dolfinx() -> None:
    """Let a program import DOLFINx or PETSc from the wheel in any order. MPI does not start until it does so."""
    if _MpiFirst not in sys.meta_path:
        sys.meta_path.insert(0, _MpiFirst)


def refuse_second_dolfinx() -> None:
    """Refuse to run with the wheel on top of the user's own DOLFINx, where `pip install wolbfem` would put it.

    Their MPI and PETSc libraries would be mixed in one process, which crashes or hangs.
    """
    wheel_folder = _folder_of(_WHEEL)
    if wheel_folder is None or (rival := _rival_of_wheel()) is None:
        return
    raise InputError(
        f"installation: there are two installations of DOLFINx or its PETSc, which cannot work together: {_WHEEL} in "
        f"{wheel_folder}, and {rival}. To use your own, remove the wheel and what came with it: "
        f"`{sys.executable} -m pip uninstall {_WHEEL} {' '.join(_BROUGHT_BY_WHEEL)}`. Reinstall yours if the two "
        "shared a folder, and from then on install wolbfem with `make setup` or `pip install --no-deps`. "
        "To use the wheel, install wolbfem in a fresh virtual environment, with PYTHONPATH unset."
    )


def _rival_of_wheel() -> str | None:
    for name in _RIVALS:
        if folder := _folder_of(name):
            return f"{name} in {folder}"
    for folder in sys.path:  # a build from source may have no metadata
        has_dolfinx = os.path.isfile(os.path.join(folder, "dolfinx", "__init__.py"))
        if has_dolfinx and not os.path.isdir(os.path.join(folder, "dolfinx_solver")):
            return f"dolfinx in {os.path.abspath(folder)}"
    return None


def _folder_of(distribution: str) -> str | None:
    try:
        return str(importlib.metadata.distribution(distribution).locate_file(""))
    except importlib.metadata.PackageNotFoundError:
        return None
