"""VTK's unstructured grids, read by VTK itself, in a process of its own: it can crash on a damaged file."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh, refuse_too_many
from wolbfem.core.mesh.vtk.grid import STRAIGHT_TYPES, Cells, Grid, grouped, mesh_of, own_labels
from wolbfem.support.errors import InputError
from wolbfem.support.isolation import Crash, in_own_process, scratch_folder
from wolbfem.support.text import decode, file_fault

# What `write_vtu` adds to the field data. As cells, the facets would show in ParaView and count in its statistics.
_NAMES, _FACETS = "wolbfem_names", "wolbfem_facets"
_ZONE = "zone"
_GHOSTS, _DUPLICATE_CELL = "vtkGhostType", 1
_RAW_DATA = re.compile(rb"<AppendedData\s+encoding\s*=\s*.raw")


def write_vtu(mesh: CellMesh, path: Path) -> None:
    """With straight cells, and with the regions and boundaries that `read_vtu` reads."""
    import pyvista

    cells, boundaries = mesh.cells_around, mesh.boundaries
    grid = pyvista.UnstructuredGrid({STRAIGHT_TYPES[mesh.dimension, cells.shape[1]]: cells}, mesh.points)
    grid.cell_data[_ZONE] = mesh.zone_of_cell
    grid.field_data[_NAMES] = [json.dumps({"zones": mesh.zones, "boundaries": boundaries.names})]
    if len(boundaries.tags):
        grid.field_data[_FACETS] = np.column_stack([boundaries.tags, boundaries.facets])
    grid.save(path)


def read_vtu(path: Path, max_bytes: float, max_nodes: int) -> CellMesh:
    if fault := file_fault(path, max_bytes):
        raise InputError(fault)
    data = path.read_bytes()
    if not _RAW_DATA.search(data):  # then it is text, which an editor may have saved in any way
        data = re.sub(r"^\s*(<\?xml[^>]*>)?", "", decode(data)).encode()
    if not re.search(rb"<VTKFile[^>]*UnstructuredGrid", data):
        raise InputError("it is not a VTK unstructured grid in XML")
    refuse_too_many(sum(map(int, re.findall(rb'<Piece[^>]*NumberOfPoints\s*=\s*"\s*(\d+)', data))), max_nodes)
    with scratch_folder() as folder:
        (folder / "input.vtu").write_bytes(data)
        try:
            return in_own_process(_read, folder / "input.vtu", max_nodes, folder=folder)
        except Crash:
            raise InputError("VTK crashed on it: the file is damaged, or memory ran out") from None


def _read(path: Path, max_nodes: int) -> CellMesh:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    messages, reader = vtkStringOutputWindow(), vtkXMLUnstructuredGridReader()
    vtkOutputWindow.SetInstance(messages)  # VTK raises nothing, and returns whatever it got
    reader.SetFileName(str(path))
    reader.Update()
    if "ERROR" in messages.GetOutput():
        raise InputError("VTK cannot read it: the file is damaged or truncated")
    data = reader.GetOutput()
    if not data.GetNumberOfCells():
        raise InputError("it holds no cells")

    offsets = vtk_to_numpy(data.GetCells().GetOffsetsArray()).astype(np.int64)
    connectivity = vtk_to_numpy(data.GetCells().GetConnectivityArray()).astype(np.int64)
    kinds = np.fromiter(map(data.GetCellType, range(data.GetNumberOfCells())), dtype=np.int64)
    arrays = {array.GetName(): vtk_to_numpy(array) for array in _scalar_arrays(data.GetCellData())}
    cells = list(grouped(kinds, offsets[:-1], np.diff(offsets), connectivity, arrays))
    dimension, labels, notes = max(group.dimension for group in cells), {}, []
    if _GHOSTS in arrays and (arrays[_GHOSTS] & _DUPLICATE_CELL).any():
        notes.append("The mesh has ghost cells, so it may be only one rank's part of a larger one.")
    if names := data.GetFieldData().GetAbstractArray(_NAMES):
        labels = own_labels(dimension, **json.loads(names.GetValue(0)))
    elif _ZONE in arrays:
        notes.append(f"The mesh's regions are numbered by its array {_ZONE!r}, which does not give their names.")
    if table := data.GetFieldData().GetArray(_FACETS):
        tags, facets = vtk_to_numpy(table)[:, 0], vtk_to_numpy(table)[:, 1:]
        kind = STRAIGHT_TYPES[dimension - 1, facets.shape[1]]
        cells.append(Cells(kind, facets, np.arange(len(facets)), {"tags": tags}))
    return mesh_of(Grid(vtk_to_numpy(data.GetPoints().GetData()), cells, labels, tuple(notes)), max_nodes)


def _scalar_arrays(cell_data: Any) -> Iterator[Any]:
    for index in range(cell_data.GetNumberOfArrays()):
        if (array := cell_data.GetArray(index)) and array.GetNumberOfComponents() == 1 and array.GetName():
            yield array
