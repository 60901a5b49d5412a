"""The cases that the benchmarks share, and how they time them."""

import contextlib
import json
import logging
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import wolbfem
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import WORLD, largest

Row = tuple[str, str, str]  # the work, the ratio or count, and what lies behind it
# By dimension: the height and squared width of the release, the cells along a side, and J from a spectral solver.
HUMPS = {2: (0.06, 144.0, 128, 398.031), 3: (0.08, 225.0, 46, 12448.8)}
ACCURACY = 5e-4
STEP_COUNTS = (*range(2, 17), 20, 25, 30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 140, 160, 200)
TOWN = """
domain = {{ file = {file}, mesh_size = "40 m" }}
model = {{ diffusion = "100 m^2/day", capacity = "100 /ha", death_rate = "0.04 /day" }}
release = {{ budget = 60000, max_density = "250 /ha" }}
time = {{ horizon = "730 days" }}
"""
_MEMORY_SHARE = 0.5  # of the machine's, for a job
_LONGEST_JOB = 3000  # seconds
_ENVIRONMENT = dict(os.environ)  # from before MPI starts


def hump(dimension: int, x: Array) -> Array:
    height, width, *_ = HUMPS[dimension]
    return np.asarray(height * np.exp(-(x**2).sum(axis=0) / width))


def forward_case(dimension: int, steps: int, changes: dict[str, Any] | None = None) -> tuple[wolbfem.Problem, Array]:
    height, _, cells, _ = HUMPS[dimension]
    scenario = wolbfem.Scenario(
        domain={"shape": "rectangle" if dimension == 2 else "box", "size": [30] * dimension, "mesh_size": 30 / cells},
        release={"max_density": height},
        time={"horizon": 40, "step": 40 / steps},
    )
    problem = wolbfem.Problem(scenario.replace(changes or {}))
    return problem, hump(dimension, problem.x)


def g_inverse(density: Array, capacity: float = 0.06) -> Array:
    """The share that an instant release brings about, with the paper's parameters."""
    shares = np.linspace(0, 0.999, 200_001)
    return np.interp(density, capacity * (shares + 9 * (np.log(1 - 0.9 * shares) / 0.9 - np.log(1 - shares))), shares)


@contextlib.contextmanager
def ball_file(radius: float, mesh_size: float) -> Iterator[str]:
    """Mesh a ball into a temporary file, by Gmsh's HXT, which takes a fifth of the time of its default algorithm."""
    import gmsh

    options = {"General.Terminal": 0, "Mesh.Algorithm3D": 10, "Mesh.Binary": 1}
    with tempfile.TemporaryDirectory() as folder:
        gmsh.initialize()
        for name, value in (options | {"Mesh.MeshSizeMin": mesh_size, "Mesh.MeshSizeMax": mesh_size}).items():
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addSphere(0, 0, 0, radius)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(path := str(Path(folder) / "ball.msh"))
        gmsh.finalize()
        yield path


def town_scenario(boundary: str) -> wolbfem.Scenario:
    return wolbfem.Scenario(**tomllib.loads(TOWN.format(file=json.dumps(boundary))))


def banded_release(x: Array, y: Array) -> Array:
    """Bands, as the best plans for a town have, which leave about half of it uninfected."""
    return np.asarray(0.02 * np.exp(-((np.sin(np.pi * (x + y / 2) / 2200) / 0.25) ** 4)))


def fewest_steps(
    value: Callable[[int], float], reference: float, counts: Sequence[int] = STEP_COUNTS
) -> tuple[int, float]:
    """The first count that is accurate, and its error. The next must be too, so that no chance crossing counts."""
    earlier = None
    for steps in counts:
        try:
            error = abs(value(steps) / reference - 1)
        except (RuntimeError, AssertionError):  # steps too long to solve
            error = np.inf
        if earlier and error <= ACCURACY:
            return earlier
        earlier = (steps, error) if error <= ACCURACY else None
    raise RuntimeError("no step count is accurate enough")


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    return seconds_of_each([work], repeats)[0]


def seconds_of_each(
    works: list[Callable[[], object]], repeats: int = 21, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The least of several warm runs. They take turns, so that a slow spell of the machine falls on all alike."""
    times = np.empty((1 + repeats, len(works)))
    for repeat, number in np.ndindex(*times.shape):
        WORLD.barrier()
        start = clock()
        works[number]()
        times[repeat, number] = largest(WORLD, clock() - start)
    return list(times[1:].min(axis=0))


def print_rows(rows: Iterable[Row]) -> None:
    logging.getLogger("wolbfem").setLevel(logging.ERROR)  # long steps are tried on purpose
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def launched(
    arguments: list[str],
    ranks: int = 1,
    is_shown: bool = False,
    folder: str | None = None,
    variables: dict[str, str] | None = None,
) -> str:
    """Python in a job of its own, with a cap on its memory: a peer that takes too much must not take the machine."""
    launcher = [shutil.which("mpirun", path=str(Path(sys.executable).parent)) or "mpirun", "-n", str(ranks)]
    command = [*(launcher if ranks > 1 else []), sys.executable, *arguments]
    cap = int(_MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / ranks)
    finished = subprocess.run(
        command,
        cwd=folder,
        env=_ENVIRONMENT | (variables or {}),
        stdout=None if is_shown else subprocess.PIPE,
        text=True,
        check=True,
        timeout=_LONGEST_JOB,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
    )
    return finished.stdout


def in_new_job(
    function: Callable[..., Any], ranks: int, *arguments: Any, variables: dict[str, str] | None = None
) -> Any:
    """What the function returns on rank 0 of a job of its own."""
    call = f"import json, {function.__module__} as m, benchmarks.common as c; r = m.{function.__name__}(*{arguments!r})"
    printed = launched(["-c", f"{call}\nif c.WORLD.rank == 0: print(json.dumps(r))"], ranks, variables=variables)
    return json.loads(printed.splitlines()[-1])
