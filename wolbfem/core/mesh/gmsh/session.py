"""A quiet Gmsh model to work in, which leaves a user's own Gmsh session as it was."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from wolbfem.support.errors import SolverError


@contextmanager
def gmsh_model(options: Mapping[str, float] | None = None) -> Iterator[Any]:
    try:
        import gmsh
    except (OSError, ImportError) as error:
        raise SolverError(
            f"Gmsh cannot be loaded ({error}). On Debian or Ubuntu, run: sudo apt-get install libglu1-mesa libgl1 "
            "libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from None
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize([], readConfigFiles=False, interruptible=False)
        _restore_signals()
    settings = {"General.Terminal": 0, "General.NumThreads": 1, **(options or {})}
    earlier = {name: gmsh.option.getNumber(name) for name in settings}
    current = gmsh.model.getCurrent()
    try:
        for name, value in settings.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("wolbfem")
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
            _restore_signals()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in earlier.items():
                gmsh.option.setNumber(name, value)


def _restore_signals() -> None:
    """Gmsh has a PETSc of its own, which resets the handlers behind Python's back."""
    for number in (signal.SIGTERM, signal.SIGPIPE, signal.SIGHUP, signal.SIGQUIT):
        if (handler := signal.getsignal(number)) is not None and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)
