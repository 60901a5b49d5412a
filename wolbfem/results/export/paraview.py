"""Time series for ParaView and PyVista.

The XML is written here, because all frames share one mesh: it is compressed once, and VTK need not be imported.
"""

import base64
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.contents import Summary, calendar_date
from wolbfem.results.maps import Maps, piece_at
from wolbfem.support.arrays import Array

_VTK_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_NUMBER_TYPES = {"Float64": "<f8", "Int32": "<i4", "Int64": "<i8", "UInt8": "u1"}
_BLOCK = 2**20  # bytes compressed at a time, which bounds what a reader must hold
_ROUNDING = 1e-12  # of the horizon
_FASTEST = 1  # zlib's higher levels gain little on floating-point numbers
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)


def grid_of(mesh: CellMesh) -> Any:
    """Give the mesh as a PyVista grid."""
    import pyvista

    return pyvista.UnstructuredGrid({_VTK_TYPES[mesh.cell_type]: mesh.cells_around}, mesh.points)


def write_series(summary: Summary, maps: Maps, folder: Path) -> None:
    """Write the series and the barriers. A result in parts has its frames from `write_pieces` instead."""
    if not maps.is_sample:
        grid = _Grid(maps.mesh)
        for series, times, frames in _series(maps):
            (folder / series).mkdir()
            for number, (time, fields) in enumerate(zip(times.tolist(), frames, strict=True)):
                grid.write(folder / series / f"{number:04}.vtu", fields, calendar_date(summary, time))
            _write_collection(folder / series, times, "vtu")
    if maps.barriers:
        _Grid(_as_segments(maps.barriers)).write(folder / "barriers.vtu", {})


def write_pieces(summary: Summary, maps: Maps, folder: Path, part: int, part_count: int) -> None:
    """Write one part's piece of every frame. With the first part come the files that list the pieces."""
    grid = _Grid(maps.mesh)
    for series, times, frames in _series(maps):
        (folder / series).mkdir(exist_ok=True)
        for number, (time, fields) in enumerate(zip(times.tolist(), frames, strict=True)):
            pieces = [f"{number:04}-{each:04}.vtu" for each in range(part_count)]
            grid.write(folder / series / pieces[part], fields, calendar_date(summary, time))
            if part == 0:
                grid.write_index(folder / series / f"{number:04}.pvtu", list(fields), pieces)
        if part == 0:
            _write_collection(folder / series, times, "pvtu")


def _series(maps: Maps) -> list[tuple[str, Array, Iterable[Mapping[str, str]]]]:
    """Give the name, the times and the encoded frames of each series that the result has."""
    coefficients = _encoded(maps.coefficients)
    by_time = maps.states | {f"adjoint.{name}": values for name, values in maps.adjoints.items()}
    by_date = {"release": maps.release} | ({} if maps.switching is None else {"switching": maps.switching})
    supports = _encoded({f"support.{name}": control.support for name, control in maps.controls.items()})
    # A frame for each time at which some control changes. Equal edges of two controls may differ by rounding.
    edges = np.unique(np.concatenate([[], *maps.edges.values()]))
    starts = edges[:-1][np.diff(edges) > _ROUNDING * edges[-1:]]

    def controls_at(time: float) -> dict[str, str]:
        return _encoded({name: each.values[piece_at(each.edges, time)] for name, each in maps.controls.items()})

    in_states = {} if maps.has_release else coefficients
    series: list[tuple[str, Array, Iterable[Mapping[str, str]]]] = [
        ("state", maps.times, (_encoded(_frame(by_time, row)) | in_states for row in range(len(maps.times)))),
        ("release", maps.dates, (_encoded(_frame(by_date, row)) | coefficients for row in range(len(maps.dates)))),
        ("control", starts, (controls_at(time) | supports for time in starts)),
    ]
    return [(name, times, frames) for name, times, frames in series if len(times)]


class _Grid:
    def __init__(self, mesh: CellMesh) -> None:
        cells = mesh.cells_around
        count, corners = cells.shape
        index = "Int32" if cells.size < 2**31 else "Int64"
        self._piece = f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">\n'
        self._mesh = [
            f"<Points>\n{_data_array('Points', mesh.points, components=3)}</Points>\n<Cells>\n",
            _data_array("connectivity", cells, index),
            _data_array("offsets", corners * np.arange(1, count + 1), index),
            _data_array("types", np.full(count, _VTK_TYPES[mesh.cell_type]), "UInt8"),
            "</Cells>\n",
        ]
        self._has_zones = len(mesh.zones) > 1
        if self._has_zones:
            self._mesh.append(f"<CellData>\n{_data_array('zone', mesh.zone_of_cell, 'Int32')}</CellData>\n")

    def write(self, path: Path, fields: Mapping[str, str], date: object = None) -> None:
        """Write the mesh with `fields` that are already encoded. The first is the one that a viewer shows."""
        parts = [_HEAD]
        if date:
            codes = " ".join(map(str, f"{date}\0".encode()))
            array = f'<Array type="String" Name="date" NumberOfTuples="1" format="ascii">{codes}</Array>'
            parts.append(f"<FieldData>{array}</FieldData>\n")
        parts.append(self._piece)
        if fields:
            parts += [f"<PointData Scalars={quoteattr(next(iter(fields)))}>\n", *fields.values(), "</PointData>\n"]
        with path.open("w", encoding="utf-8") as file:
            file.writelines([*parts, *self._mesh, "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"])

    def write_index(self, path: Path, names: list[str], pieces: list[str]) -> None:
        """Write the file that lists pieces like this one. No cell is in two of them."""
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="PUnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
            '<PUnstructuredGrid GhostLevel="0">',
            f"<PPointData Scalars={quoteattr(names[0])}>",
            *(f'<PDataArray type="Float64" Name={quoteattr(name)}/>' for name in names),
            "</PPointData>",
            '<PCellData><PDataArray type="Int32" Name="zone"/></PCellData>' if self._has_zones else "",
            '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
            *(f'<Piece Source="{piece}"/>' for piece in pieces),
            "</PUnstructuredGrid>\n</VTKFile>\n",
        ]
        path.write_text("\n".join(lines), encoding="utf-8")


def _frame(series: Mapping[str, Array], number: int) -> dict[str, Array]:
    return {name: values[number] for name, values in series.items()}


def _encoded(fields: Mapping[str, Array]) -> dict[str, str]:
    return {name: _data_array(name, values) for name, values in fields.items()}


def _data_array(name: str, values: np.ndarray, kind: str = "Float64", components: int = 1) -> str:
    data = np.ascontiguousarray(values, _NUMBER_TYPES[kind]).tobytes()
    blocks = [zlib.compress(data[start : start + _BLOCK], _FASTEST) for start in range(0, len(data), _BLOCK)]
    last_size = len(data) - _BLOCK * (len(blocks) - 1)
    header = np.array([len(blocks), _BLOCK, last_size, *map(len, blocks)], "<u8").tobytes()
    text = (base64.b64encode(header) + base64.b64encode(b"".join(blocks))).decode()
    shape = f' NumberOfComponents="{components}"' if components > 1 else ""
    return f'<DataArray type="{kind}" Name={quoteattr(name)}{shape} format="binary">{text}</DataArray>\n'


def _write_collection(folder: Path, times: Array, suffix: str) -> None:
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "  <Collection>"]
    for number, time in enumerate(times.tolist()):
        lines.append(f'    <DataSet timestep="{time!r}" part="0" file="{folder.name}/{number:04}.{suffix}"/>')
    lines += ["  </Collection>", "</VTKFile>", ""]
    folder.with_suffix(".pvd").write_text("\n".join(lines), encoding="utf-8")


def _as_segments(polylines: tuple[Array, ...]) -> CellMesh:
    vertices = np.concatenate(polylines)
    last_vertices = np.cumsum([len(line) for line in polylines]) - 1
    starts = np.setdiff1d(np.arange(len(vertices)), last_vertices)
    points = np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))
    return CellMesh(points, np.column_stack([starts, starts + 1]), "interval", np.zeros_like(starts))
