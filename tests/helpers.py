"""Scenarios to start from, and ways to run the command and scripts in other processes."""

import json
import os
import platform
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

import wolbfem
from wolbfem.core.control.controls import Control
from wolbfem.core.control.feasible import Feasible
from wolbfem.support.parallel import SELF

ROOT = Path(__file__).parents[1]
TIMEOUT = 150
HUMP = "0.06*exp(-(x^2+y^2+z^2)/144)"
SHAPES = {1: "interval", 2: "rectangle", 3: "box"}
# The suite compiles some 200 kernels and forms. test_batch.py checks kernels that are fully optimised.
if platform.machine() == "x86_64":
    os.environ.setdefault("WOLBFEM_CFLAGS", "-march=native -O1")
# Taken before MPI starts, so that a child does not take itself for part of this process's job.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
}


def scenario(dimension=1, side=30, **changes):
    """The paper's setting. `release__budget=1` sets release.budget."""
    base = wolbfem.Scenario(domain={"shape": SHAPES[dimension], "size": [side] * dimension}, time={"horizon": 40})
    return changed(base, **changes)


def changed(base, **changes):
    return base.replace({key.replace("__", "."): value for key, value in changes.items()})


def on_file(path, **changes):
    return changed(wolbfem.Scenario(domain={"file": path}, time={"horizon": 40}), **changes)


def started(arguments, ranks=1, environment=None, cwd=None):
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        launcher = shutil.which("mpirun", path=str(Path(sys.executable).parent)) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    return subprocess.Popen(
        command,
        env=ENVIRONMENT | (environment or {}),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finished(process):
    """The exit status and the output."""
    try:
        output = process.communicate(timeout=TIMEOUT)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)  # an optimisation catches SIGTERM
        raise
    return process.returncode, output


def command(*arguments, **how):
    return finished(started(["-m", "wolbfem", *arguments], **how))


def script_result(code, ranks):
    """Runs code that sets `answer` to something JSON can hold, and returns rank 0's."""
    prelude = "import json, numpy as np, wolbfem\nfrom mpi4py import MPI\nfrom helpers import *\n"
    ending = "\nif MPI.COMM_WORLD.rank == 0: print('ANSWER', json.dumps(answer))"
    status, output = finished(started(["-c", prelude + code + ending], ranks))
    assert status == 0, output
    return json.loads(output.partition("ANSWER")[2].splitlines()[0])


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def square(west, south, side, latitude=60.0):
    """A GeoJSON ring, from metres east and north of a point at 25°E."""
    import pyproj

    local = f"+proj=laea +lon_0=25 +lat_0={latitude} +datum=WGS84"
    width, height = np.broadcast_to(side, 2)
    x, y = west + width * np.array([0, 1, 1, 0, 0]), south + height * np.array([0, 0, 1, 1, 0])
    return np.column_stack(pyproj.Transformer.from_crs(local, 4326, always_xy=True).transform(x, y)).tolist()


def feature(*rings, kind="Polygon", **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": list(rings)}}


def geojson(path, *features):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False), "utf-8")
    return path


def town(path, **changes):
    base = wolbfem.Scenario(
        domain={"file": path, "mesh_size": "50 m"},
        model={"diffusion": "100 m^2/day", "capacity": "100 /ha", "death_rate": "0.04 /day"},
        release={"density": "50 /ha"},
        time={"horizon": "30 days"},
    )
    return changed(base, **changes)


def stock_set(mass, cap, date_caps, budget):
    """Give the feasible set of one control that is made of impulses, as the release is."""
    return Feasible(
        SELF, mass, (Control("stock", SELF, range(len(date_caps)), mass, None, 0.0, cap, budget, date_caps),)
    )
