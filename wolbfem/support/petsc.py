"""PETSc, imported in the one order that works; handing it options, and reading its verdicts."""

import contextlib
import ctypes
import itertools
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI  # also loads libmpi for petsc4py

import numpy as np
from petsc4py import PETSc

from wolbfem.support.errors import InputError

if np.dtype(PETSc.ScalarType) != np.float64:
    raise InputError(
        f"installation: this PETSc computes in {np.dtype(PETSc.ScalarType)}, and wolbfem needs real numbers in double "
        "precision. Select the real build: `source dolfinx-real-mode` in DOLFINx's Docker images, `petsc=*=*real*` in "
        "conda, `petsc~complex` in Spack, or python3-dolfinx-real with PETSC_DIR unset in Debian."
    )

_solver_numbers = itertools.count()

# What `-log_view` shows. They are made here, since all ranks must make them in the same order.
SEARCH_STAGE, FINISH_STAGE = PETSc.Log.Stage("Search"), PETSc.Log.Stage("Finish")
FORWARD_EVENT, BACKWARD_EVENT, HESSIAN_EVENT = map(PETSc.Log.Event, ("ForwardSweep", "BackwardSweep", "HessianAction"))


@contextlib.contextmanager
def logged(part: Any) -> Iterator[None]:
    """Count a block, or as a decorator a function, towards one of PETSc's stages or events."""
    with part:
        yield


class _SolverOptions:
    """One solver's entries in PETSc's global database, under a prefix of their own so that none leaks to another."""

    def __init__(self, tracked: list[str]) -> None:
        self.prefix = f"wolbfem{next(_solver_numbers)}_"
        self._tracked = tracked
        self._present: list[str] = []
        self._used: set[str] = set()

    def insert(self, name: str, value: Any) -> None:
        is_flag = value is True or value == ""
        PETSc.Options(self.prefix)[name] = None if is_flag else value
        self._present.append(name)

    def used(self) -> set[str]:
        candidates = set(self._present) & set(self._tracked)
        self._used.update(name for name in candidates if _was_read(self.prefix + name))
        return self._used

    def withdraw(self) -> None:
        self.used()
        while self._present:
            del PETSc.Options(self.prefix)[self._present.pop()]


_options_of_this_run: list[_SolverOptions] = []


def configure(solver: Any, options: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> None:
    """Give a KSP, SNES or TAO the user's `options` on top of our `defaults`. They stay for as long as the solver
    lives, since a preconditioner reads some of them only in its first solve.
    """
    chosen = {bare_name(name): value for name, value in options.items()}
    entries = _SolverOptions(tracked=list(chosen))
    _options_of_this_run.append(entries)
    weakref.finalize(solver, entries.withdraw).atexit = False  # at exit PETSc may be gone already
    solver.setOptionsPrefix(entries.prefix)
    try:
        for name, value in {**(defaults or {}), **chosen}.items():
            entries.insert(name, value)
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"solver.petsc_options: PETSc rejects one of {dict(options)}: {error}") from None


def forget_used_options() -> None:
    """At the start of a run."""
    _options_of_this_run.clear()


def unused_options(options: Mapping[str, Any], comm: MPI.Intracomm) -> list[str]:
    """The names that no solver of this run has read, on any rank. Collective."""
    used_here = {name for entries in _options_of_this_run for name in entries.used()}
    used = set().union(*comm.allgather(used_here))
    return [name for name in options if bare_name(name) not in used]


def bare_name(option: str) -> str:
    """Users may write an option as on PETSc's command line, with a dash."""
    return option.lstrip("-")


def _was_read(full_name: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(full_name))
    # petsc4py 3.22, as in Debian 13, does not wrap this function. None stands for the global database.
    answer = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, full_name.encode(), ctypes.byref(answer))
    return bool(answer.value)


def reason_in_words(reasons: type, code: int) -> str:
    names = [name for name, value in vars(reasons).items() if value == code and not name.startswith("_")]
    return names[0].lower().replace("_", " ") if names else f"reason {code}"
