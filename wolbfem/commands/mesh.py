"""Making a scenario's mesh once, to look at or to load in parallel later."""

from pathlib import Path

from wolbfem.commands.inputs import Inputs, checked_settings, open_inputs
from wolbfem.commands.record import recorded
from wolbfem.commands.running import Folder, Output, run_command
from wolbfem.core.mesh.gmsh.writer import write_msh
from wolbfem.core.mesh.parallel_xdmf import write_xdmf
from wolbfem.core.mesh.vtk.vtu import write_vtu
from wolbfem.core.pde.pde import PDE
from wolbfem.problem.accuracy import mesh_notes
from wolbfem.results.folder import check_folder, require_room, shared_scratch
from wolbfem.results.result import Result
from wolbfem.scenario.scenario import Scenario
from wolbfem.support.parallel import WORLD, Comm, on_root
from wolbfem.support.stopping import Clock

# The most bytes that the three formats take together: for a node, for a cell's corner or tag, and for their headers.
_NODE_BYTES, _CORNER_BYTES, _HEADER_BYTES = 90, 35, 2**16


def mesh(
    scenario: Scenario, output: Folder, *, model: PDE | None = None, overwrite: bool = False, comm: Comm = WORLD
) -> Result:
    """Write a scenario's mesh as mesh.msh, as mesh.vtu to look at, and as mesh.xdmf to load in parallel.

    Args:
        scenario: The domain, the parameters, the limits and the horizon.
        output: The folder to write the files in.
        model: The model whose lengths set the default mesh size. By default it is the one that `model.kind` names.
        overwrite: Whether an earlier result in that folder may be replaced.
        comm: The MPI ranks that share the work. All of them must make the call.

    Returns:
        A result whose summary has the numbers of nodes and cells, and the regions' names.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> nodes = wolbfem.mesh(line, "out/mesh").summary["nodes"]  # doctest: +SKIP
    """
    checked_settings(scenario, "mesh", model)
    on_root(comm, lambda: check_folder(Path(output), overwrite))

    def work(clock: Clock) -> Result:
        return _write_meshes(open_inputs(scenario, model, comm), clock, Path(output))

    return run_command("mesh", work, comm, Output(None, overwrite))


def _write_meshes(inputs: Inputs, clock: Clock, folder: Path) -> Result:
    comm, fields = inputs.comm, inputs.hierarchy.fields()
    inputs.notes.add(*mesh_notes(fields, inputs.problem.source.is_fixed))
    domain, whole = fields.domain, fields.domain.gathered()
    regions = sorted({name for zone in domain.zones for name in zone})
    cells = comm.allreduce(len(domain.cell_ids))
    facts = {"cells": cells, "regions": regions}
    result = recorded(inputs, fields, "mesh", clock, facts, {})

    def require_room_for_all() -> None:
        assert whole
        require_room(folder, _NODE_BYTES * domain.size + _CORNER_BYTES * (whole.cells.size + cells) + _HEADER_BYTES)

    def add_meshes(draft: Path) -> None:
        assert whole
        for path in shared.iterdir():
            path.replace(draft / path.name)
        write_msh(whole, draft / "mesh.msh")
        write_vtu(whole, draft / "mesh.vtu")

    with shared_scratch(comm, folder) as shared:
        on_root(comm, require_room_for_all)  # HDF5 and VTK crash on a full disk
        write_xdmf(domain, shared / "mesh.xdmf")
        result._save(folder, add_meshes)
    return result
