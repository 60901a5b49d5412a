"""What every result records of how it was made."""

import functools
import importlib.metadata
import platform
from typing import Any

from mpi4py import MPI

import numpy as np

from wolbfem.commands.given_objects import is_object, objects_in
from wolbfem.commands.input_files import digest
from wolbfem.commands.inputs import Inputs
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.functions import FunctionField
from wolbfem.core.mesh.user_mesh import UserMesh
from wolbfem.core.pde.pde import PDE
from wolbfem.core.pde.resolvent import notes_on_options
from wolbfem.problem.mesh_fields import MeshFields
from wolbfem.results.maps import Maps
from wolbfem.results.objects import Objects, with_leaves
from wolbfem.results.result import Result
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.results.stored import DOLFINX_OBJECT, FORMAT_VERSION, FUNCTION, Tables
from wolbfem.scenario.fields import depends_on_time
from wolbfem.scenario.parameters import MODEL_SECTIONS
from wolbfem.scenario.scenario import is_dimensional, tables_of, with_defaults
from wolbfem.scenario.schema import Settings
from wolbfem.scenario.section import canonical
from wolbfem.scenario.values import ANY_SIGN, NOT_NEGATIVE
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import from_root
from wolbfem.support.petsc import PETSc
from wolbfem.support.records import as_stored
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.model import has_release, own_parameters


@functools.cache
def versions() -> dict[str, str]:
    import dolfinx
    import ufl

    found = {"python": platform.python_version(), "dolfinx": dolfinx.__version__, "ufl": ufl.__version__}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    found["mpi"] = " ".join(MPI.Get_library_version().replace("\0", "").split("\n")[0].split(",")[0].split())
    for name in ("wolbfem", "gmsh", "numpy", "scipy", "pyvista"):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:  # installed by a system's package manager, or run in place
            found[name] = "unknown"
    return found


def recorded(
    inputs: Inputs,
    fields: MeshFields,
    command: str,
    clock: Clock,
    facts: object,
    tables: Tables,
    maps: Maps | SharedMaps | None = None,
) -> Result:
    """Make a result from a command's own `facts`, a record or a dictionary, and from what all summaries hold."""
    settings, nodes, comm = inputs.settings, fields.nodes, inputs.comm
    inputs.notes.add(*notes_on_options(settings.solver.petsc_options, settings.solver.diffusion, comm))
    unknowns = inputs.problem.uncertainty.unknowns if inputs.problem.uncertainty else ()
    assert fields.evaluator
    summary = {
        "format_version": FORMAT_VERSION,
        "command": command,
        **({} if inputs.problem.has_release else {"has_release": False}),
        **as_stored(facts),
        "measure": nodes.integral(fields.evaluator.outside_buffer("", 1.0, NOT_NEGATIVE)),
        "dimension": nodes.dimension,
        "nodes": nodes.size,
        "dofs": nodes.size * inputs.problem.system.size,
        "model": type(inputs.model).__name__ if inputs.model else settings.model.kind,
        "drawn": [unknown.name for unknown in unknowns if not unknown.is_factor],  # their values under [model] are idle
        "units": "metres and days" if is_dimensional(settings) else None,
        "start": settings.time.start and settings.time.start.isoformat(),
        "notes": list(inputs.notes),
        "ranks": comm.size,
        "seconds": comm.bcast(clock.seconds),
        **stated_scenario(inputs.stated, inputs.model),
        "inputs": from_root(comm, lambda: {str(path): digest(path) for path in inputs.files}),
        "versions": dict(versions()),
    }
    objects = stated_objects(inputs.stated, inputs.problem.source.user_mesh, fields.domain)
    result = Result(summary, tables, maps, comm, objects=objects)
    summary |= result._shared.format_facts()
    result._inputs = inputs.files
    return result


def stated_scenario(settings: Settings, model: PDE | None) -> dict[str, Any]:
    """Give the scenario as it was written, and with all its defaults, as a summary stores them."""
    whole = with_defaults(settings)
    if not has_release(model):  # the built-in parameters and the release mean nothing to a plain PDE
        whole = {name: table for name, table in whole.items() if name not in MODEL_SECTIONS}
        whole |= {name: tables_of(getattr(settings, name)) for name in ("model", "objective")}
    for name, default in own_parameters(model).items():
        whole["model"].setdefault(canonical(name), default)
    return {"scenario": with_leaves(whole, _as_stored), "given": with_leaves(tables_of(settings), _as_stored)}


def stated_objects(settings: Settings, user_mesh: UserMesh | None, domain: Domain | None) -> Objects:
    return Objects(objects_in(settings), user_mesh.whole, domain) if user_mesh else Objects(objects_in(settings))


def function_maps(settings: Settings, fields: MeshFields) -> dict[str, Array]:
    """Evaluate each field that is a Python function, by its place in the scenario. A DOLFINx one is stored whole."""
    assert fields.evaluator
    return {
        place: fields.evaluator.at_nodes(place, value, ANY_SIGN)
        for place, value in objects_in(settings).items()
        if _as_stored(place, value) == FUNCTION and not place.endswith(".season") and not place.startswith("sweep.")
        if not (place.startswith("control.") and depends_on_time(value))
    }


def _as_stored(place: str, value: Any) -> Any:
    if is_object(value):
        return FUNCTION if callable(value) and not isinstance(value, FunctionField) else DOLFINX_OBJECT
    return value.item() if isinstance(value, np.generic) else value
