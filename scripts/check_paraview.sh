#!/usr/bin/env bash
# Checks that ParaView reads a result as wolbfem stored it. It needs `pvpython`: Debian has it in python3-paraview, and
# conda-forge in paraview. Set PVPYTHON for one that is not in /usr/bin.
# Usage: scripts/check_paraview.sh [RESULT FOLDER]     by default that of `make run`
set -euo pipefail
script=$(mktemp --suffix=.py)
trap 'rm "$script"' EXIT
cat > "$script" <<'PYTHON'
import glob, json, math, sys
import numpy as np
from paraview import servermanager, simple

folder = sys.argv[1]
summary = json.load(open(f"{folder}/summary.json"))
parts = [np.load(path) for path in glob.glob(f"{folder}/parts/*.npz") or [f"{folder}/fields.npz"]]
stored, released, checked = parts[0], 0.0, []


def rows_at(series, number, time):
    """Give each field of a frame, with the name and the row of its stored array."""
    for key in stored:
        group, _, name = key.partition("/")
        if series == "state" and group in ("states", "adjoints"):
            yield f"adjoint.{name}" if group == "adjoints" else name, key, number
        elif series == "control" and group == "controls":
            yield name, key, np.searchsorted(stored[f"edges/{name}"], time + 1e-9) - 1
        elif series == key == "release":
            yield key, key, number


for series in ("state", "release", "control"):
    if f"{series}.pvd" not in summary["files"]:
        continue
    reader = simple.OpenDataFile(f"{folder}/{series}.pvd")
    integrator = simple.IntegrateVariables(Input=reader)
    times = reader.TimestepValues
    times = [times] if isinstance(times, float) else list(times) or [0.0]
    for number, time in enumerate(times):
        reader.UpdatePipeline(time)
        integrator.UpdatePipeline(time)
        integrals, fields = servermanager.Fetch(integrator), list(rows_at(series, number, time))
        for name, key, row in fields:
            values = np.concatenate([part[key][row] for part in parts])
            assert reader.PointData[name].GetRange() == (values.min(), values.max()), (series, name, time)
        if series == "release":
            released += integrals.GetPointData().GetArray("release").GetValue(0)
    measure = integrals.GetCellData().GetArray(("Length", "Area", "Volume")[summary["dimension"] - 1]).GetValue(0)
    assert summary["scenario"]["domain"].get("buffer") or math.isclose(measure, summary["measure"], rel_tol=1e-3)
    checked.append(f"{len(times)} frame(s) of {', '.join(name for name, _, _ in fields)}")

assert math.isclose(released, sum(summary.get("spent_by_date", ())), rel_tol=1e-2)
print(f"{simple.GetParaViewSourceVersion()} read, in {len(parts)} part(s): {'; '.join(checked)}")
PYTHON
env -u PYTHONPATH PATH=/usr/bin:/bin "${PVPYTHON:-pvpython}" "$script" "${1:-out/lagoon}"
