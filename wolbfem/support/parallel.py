"""Working on several ranks: reductions, shared failures, and the checks that a job was started rightly."""

import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError, SolverError

Comm = MPI.Intracomm
WORLD = MPI.COMM_WORLD
SELF = MPI.COMM_SELF

_PATIENCE = 15.0  # seconds: ranks that meet the same error do so far closer together than this
_FAILURE_TAG = 32_767  # the largest that every MPI allows
_FORWARDING_TIME = 0.2  # seconds, for the launcher to pass on a rank's last words before it is killed
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_APPTAINER_VARIABLES = ("APPTAINER_CONTAINER", "SINGULARITY_CONTAINER")


def reduced(comm: Comm, local: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Combine an array over the ranks, entry by entry."""
    values = np.array(local, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op)
    return values


def total(comm: Comm, local: ArrayLike) -> float:
    return float(reduced(comm, np.asarray(local).sum()))


def largest(comm: Comm, local: ArrayLike) -> float:
    largest_here = np.max(np.asarray(local, dtype=float), initial=-np.inf)  # a rank may have no entries
    return float(reduced(comm, largest_here, MPI.MAX))


def least(comm: Comm, local: ArrayLike) -> float:
    return -largest(comm, -np.asarray(local, dtype=float))


@contextmanager
def shared_failure(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block itself must make no collective call."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size == 1:
        return
    # Only our own errors are sure to survive pickling.
    sendable = failure
    if failure is not None and not isinstance(failure, InputError | SolverError):
        sendable = SolverError(f"rank {comm.rank} failed: {failure!r}")
    for report in comm.allgather(sendable):
        if report is not None:
            raise report from failure


def on_root[T](comm: Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0 alone. Its failure is raised on all ranks; the other ranks get None."""
    with shared_failure(comm):
        outcome = work() if comm.rank == 0 else None
    return outcome


def from_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its outcome."""
    return cast(T, comm.bcast(on_root(comm, work)))


@contextmanager
def aborting_unless_shared(comm: Comm) -> Iterator[None]:
    """Enclose collective work, so that an error on some ranks cannot leave the others waiting for ever.

    An error passes on if every rank of `comm` soon arrives here with one. Otherwise it is printed, and the job ends.
    """
    try:
        yield
    except Exception as error:
        if not _all_arrive(comm):
            print(f"Error on rank {WORLD.rank} of {WORLD.size}, which ends the job:", file=sys.stderr)
            is_ours = isinstance(error, InputError | SolverError)
            traceback.print_exception(error, limit=0 if is_ours else None, chain=not is_ours)
            _abort()
        raise


def _all_arrive(comm: Comm) -> bool:
    """Wait at a barrier, for a while. It is made of plain messages, since other ranks may be in any collective call."""
    deadline, distance = time.monotonic() + _PATIENCE, 1
    while distance < comm.size:
        requests = [
            comm.Isend(b"", (comm.rank + distance) % comm.size, _FAILURE_TAG),
            comm.Irecv(bytearray(), (comm.rank - distance) % comm.size, _FAILURE_TAG),
        ]
        while not MPI.Request.Testall(requests):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        distance *= 2
    return True


def _abort() -> None:
    sys.stderr.flush()
    time.sleep(_FORWARDING_TIME)
    WORLD.Abort(1)


def refuse_foreign_launcher() -> None:
    """Another MPI's mpirun, or srun with the wrong plugin, starts N copies that each believe they are alone. They
    would share one output folder.
    """
    sizes = {name: os.environ.get(name, "") for name in _LAUNCHER_SIZES}
    several = {name: int(size) for name, size in sizes.items() if size.isdigit() and int(size) > 1}
    if WORLD.size > 1 or not several:
        return
    vendor, copies = MPI.get_vendor()[0], max(several.values())
    own_launcher = f"that MPI's own mpirun, which a default install puts in {os.path.dirname(sys.executable)}"
    if several.get("SLURM_STEP_NUM_TASKS") == copies:
        launcher, plugin = "srun", "pmix" if vendor == "Open MPI" else "pmi2"
        cure = f"For the {vendor} that wolbfem uses, write `srun --mpi={plugin}`, or use {own_launcher}."
    else:
        launcher = "mpirun"
        cure = f"The launcher belongs to another MPI than the {vendor} that wolbfem uses. Use {own_launcher}."
    if vendor == "MPICH" and any(name in os.environ for name in _APPTAINER_VARIABLES):
        cure += " Inside Apptainer, write `mpirun -launcher fork`."
    raise InputError(
        f"{launcher}: {copies} copies were started, but each sees only itself. {cure} "
        f"If the copies are meant to be independent, unset {' and '.join(several)}."
    )


@contextmanager
def prepare_process() -> Iterator[None]:
    """For the length of a command. BLAS gets one thread: our vector operations gain nothing from more, and with
    several ranks they would fight over the cores.
    """
    from threadpoolctl import threadpool_limits

    from wolbfem.support.petsc import forget_used_options

    forget_used_options()
    refuse_foreign_launcher()
    abort_on_uncaught_errors()
    with threadpool_limits(1):
        yield


@functools.cache
def abort_on_uncaught_errors() -> None:
    """Without this, a rank that dies leaves the others waiting for ever in their next collective call."""
    previous = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> Any:
        previous(kind, error, trace)
        _abort()

    if WORLD.size > 1:
        sys.excepthook = abort
