"""XDMF: an XML file that describes grids, and names the HDF5 or binary files that hold their arrays.

meshio's own reader takes a file of one grid only, and so none with tags or time steps. DOLFINx's takes neither
compressed nor mixed cells, and opens the .h5 of the same name whichever the XML names.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from wolbfem.core.mesh.cells import CellMesh, refuse_too_many
from wolbfem.core.mesh.vtk.grid import (
    POLYGON,
    POLYLINE,
    Cells,
    Grid,
    grouped,
    mesh_of,
    names_tags,
    own_labels,
    standard_cells,
)
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.support.text import file_fault, read_text

ZONES, BOUNDARIES = "zones", "boundaries"  # the names of wolbfem's own grids of tags, and of their legends

# By name: the code in a Mixed topology, VTK's type, and the number of nodes, which is 0 if each cell states it.
_TOPOLOGIES = {
    "polyvertex": (1, 2, 0),
    "polyline": (2, POLYLINE, 0),
    "polygon": (3, POLYGON, 0),
    "triangle": (4, 5, 3),
    "quadrilateral": (5, 9, 4),
    "tetrahedron": (6, 10, 4),
    "pyramid": (7, 14, 5),
    "wedge": (8, 13, 6),
    "hexahedron": (9, 12, 8),
    "edge_3": (34, 21, 3),
    "quadrilateral_9": (35, 28, 9),
    "triangle_6": (36, 22, 6),
    "quadrilateral_8": (37, 23, 8),
    "tetrahedron_10": (38, 24, 10),
    "pyramid_13": (39, 27, 13),
    "wedge_15": (40, 26, 15),
    "wedge_18": (41, 32, 18),
    "hexahedron_20": (48, 25, 20),
    "hexahedron_24": (49, 33, 24),
    "hexahedron_27": (50, 29, 27),
}
# VTK's types of any order, for the names that DOLFINx adds, such as Triangle_10.
_LAGRANGE_TYPES = {"edge": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
_BY_CODE = {code: (kind, size) for code, kind, size in _TOPOLOGIES.values()}
_SHORT_NAMES = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_NUMBER_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_INCLUDE = "{*}include"


class XdmfFile:
    def __init__(self, path: Path, max_bytes: float) -> None:
        self.path, self._max_bytes = path, max_bytes
        self.files = [path]  # grows as arrays are read
        self._notes: list[str] = []
        with _understood():
            self._root = ElementTree.fromstring(read_text(path, max_bytes).strip())
            self._pieces, self._companions = self._grids()
        self.name = self._pieces[0].get("Name", "")

    @property
    def node_count(self) -> int:
        with _understood():
            return sum(self._node_count(self._geometry(piece)) for piece in self._pieces)

    def legend(self, name: str) -> object:
        """What wolbfem wrote under this name, or None."""
        entry = self._root.find(f"Domain/Information[@Name='{name}']")
        with _understood():
            return None if entry is None else json.loads(entry.get("Value") or entry.text or "")

    def hdf5_files(self) -> set[Path]:
        items = self._root.iterfind(".//DataItem[@Format='HDF']")
        return {self._data_file((item.text or "").rpartition(":")[0]) for item in items}

    def companion_cells(self, name: str) -> list[Cells]:
        """Of the grid of this name that tags the mesh."""
        with _understood():
            return [cells for grid in self._companions if grid.get("Name") == name for cells in self._cells(grid)]

    def mesh(self, max_nodes: int) -> CellMesh:
        refuse_too_many(self.node_count, max_nodes)
        with _understood():
            points: list[Array] = []
            cells: list[Cells] = []
            first_nodes: dict[Element, int] = {}
            for grid in self._pieces + self._companions:
                if (geometry := self._geometry(grid)) not in first_nodes:
                    first_nodes[geometry] = sum(map(len, points))
                    points.append(self._points(geometry))
                cells += [replace(group, nodes=group.nodes + first_nodes[geometry]) for group in self._cells(grid)]
            labels = self._labels(max((group.dimension for group in cells), default=0))
        return mesh_of(Grid(np.concatenate(points), cells, labels, tuple(self._notes)), max_nodes)

    def _grids(self) -> tuple[list[Element], list[Element]]:
        """The pieces of the mesh, and the grids on the same nodes, which tag its cells and facets."""
        tops = [list(self._with_cells(top)) for top in self._root.findall("Domain/Grid")]
        if not any(tops):
            raise InputError("it holds no cells")
        pieces, *others = filter(None, tops)
        geometries = [self._geometry(piece) for piece in pieces]
        rest = [grid for top in others for grid in top]
        companions = [grid for grid in rest if self._geometry(grid) in geometries]
        if len(companions) < len(rest):
            self._notes.append(f"The file holds several meshes. The first, {pieces[0].get('Name')!r}, is used.")
        return pieces, companions

    def _with_cells(self, grid: Element) -> Iterator[Element]:
        topology = grid.find("Topology")
        if topology is not None and _type_of(topology, "") != "NoTopology":  # as ParaView marks a collection
            yield grid
        members = grid.findall("Grid")
        if grid.get("CollectionType", "").lower() == "temporal":
            if len({self._source(step.find("Geometry/DataItem")) for step in members} - {""}) > 1:
                self._notes.append("The file has a mesh for each time. The first is used.")
            members = members[:1]
        for member in members:
            yield from self._with_cells(member)

    def _geometry(self, grid: Element) -> Element:
        """The first that has the same data, so that grids on the same nodes can be told."""
        own = grid.find("Geometry")
        if own is None:
            pointers = [include.get("xpointer", "") for include in grid.findall(_INCLUDE) if not include.get("href")]
            own = self._target(next(pointer for pointer in pointers if "Geometry" in pointer), "Geometry")
        own = self._resolved(own)
        source = self._source(own.find("DataItem"))
        return next(other for other in self._root.iter("Geometry") if self._source(other.find("DataItem")) == source)

    def _source(self, item: Element | None) -> str:
        return "" if item is None else "".join(self._resolved(item).itertext()).strip()

    def _resolved(self, element: Element) -> Element:
        reference = element.get("Reference")
        if reference is None:
            return element
        return self._resolved(self._target((element.text or "") if reference == "XML" else reference, element.tag))

    def _target(self, pointer: str, tag: str) -> Element:
        """Of the XPaths that writers use. `*[self::Topology or self::Geometry]` is beyond ElementTree."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
        path = re.sub(r"\*\[self::.*\]$", tag, path)
        found = self._root.find("." + path.removeprefix("/Xdmf"))
        if found is None:
            raise InputError(f"it refers to {pointer.strip()}, which it does not hold")
        return found

    def _node_count(self, geometry: Element) -> int:
        layout = _type_of(geometry, "XYZ").upper()
        values = math.prod(_dimensions(self._resolved(geometry.findall("DataItem")[0])))
        return values if "_" in layout else values // len(layout)

    def _points(self, geometry: Element) -> Array:
        layout = _type_of(geometry, "XYZ").upper()
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(_structured(layout))
        arrays = [self._array(item) for item in geometry.findall("DataItem")]
        if "_" in layout:
            points = np.column_stack([array.ravel() for array in arrays])
        else:  # meshio calls one column XYZ too
            is_table = arrays[0].ndim == 2 and arrays[0].shape[1] <= 3
            points = arrays[0] if is_table else arrays[0].reshape(-1, len(layout))
        return np.pad(points.astype(np.float64), ((0, 0), (0, 3 - points.shape[1])))

    def _cells(self, grid: Element) -> list[Cells]:
        topology = self._resolved(grid.findall("Topology")[0])
        stated = _type_of(topology, "")
        shape, separator, count = stated.lower().partition("_")
        shape = _SHORT_NAMES.get(shape, shape)
        name = shape + separator + count
        is_lagrange = shape in _LAGRANGE_TYPES and count.isdecimal()
        if name not in _TOPOLOGIES and name != "mixed" and not is_lagrange:
            raise InputError(
                _structured(stated) if name.endswith("mesh") else f"its cells, {stated}, are not supported"
            )
        data = self._array(topology.findall("DataItem")[0])
        if data.dtype.kind == "f" and (data != np.rint(data)).any():
            raise InputError("its node numbers are not whole numbers")
        data, base = data.astype(np.int64), int(topology.get("BaseOffset", 0))
        if name == "mixed":
            kinds, starts, sizes = _mixed_layout(data.ravel())
            return list(grouped(kinds, starts, sizes, data.ravel() - base, self._cell_arrays(grid, len(kinds))))
        kind, size = _TOPOLOGIES[name][1:] if name in _TOPOLOGIES else (_LAGRANGE_TYPES[shape], int(count))
        size = size or int(topology.get("NodesPerElement", data.shape[1] if data.ndim == 2 else 1))
        if data.ndim == 2 and data.shape[1] not in (1, size):
            raise InputError(f"a {stated} cell has {size} nodes, but it lists {data.shape[1]} for each")
        nodes = data.reshape(-1, size) - base
        if order := topology.get("Order"):
            nodes = nodes[:, list(map(int, order.split()))]
        return [standard_cells(kind, nodes, np.arange(len(nodes)), self._cell_arrays(grid, len(nodes)))]

    def _cell_arrays(self, grid: Element, count: int) -> dict[str, np.ndarray]:
        attributes = grid.findall("Attribute")
        if grid is self._pieces[0]:  # a time series may borrow its cells
            for series in self._root.iterfind("Domain/Grid[@CollectionType='Temporal']/Grid[1]"):
                if series.find("Topology") is None:
                    attributes += [item for item in series.findall("Attribute") if names_tags(item.get("Name", ""))]
        arrays: dict[str, np.ndarray] = {}
        for attribute in attributes:
            items = attribute.findall("DataItem")
            is_on_cells = attribute.get("Center", "").lower() == "cell" and len(items) == 1
            if is_on_cells and math.prod(_dimensions(self._resolved(items[0]))) == count:
                arrays.setdefault(attribute.get("Name", ""), self._array(items[0]).ravel())
        return arrays

    def _labels(self, dimension: int) -> dict[tuple[int, int], tuple[str, ...]]:
        zones, boundaries = self.legend(ZONES), self.legend(BOUNDARIES)
        if isinstance(zones, list):
            return own_labels(dimension, zones, boundaries if isinstance(boundaries, dict) else {})
        labels: dict[tuple[int, int], tuple[str, ...]] = {}
        for entry in self._pieces[0].findall("Information"):  # meshio's record of Gmsh's physical names
            if (entry.text or "").strip().startswith("<main"):
                for name in ElementTree.fromstring((entry.text or "").strip()):
                    tag = int(name.text or "")
                    labels[int(name.attrib["dim"]), tag] = (name.attrib["key"], str(tag))
        return labels

    def _array(self, item: Element) -> np.ndarray:
        item = self._resolved(item)
        item_type = item.get("ItemType", item.get("Type", "Uniform"))
        if item_type.lower() != "uniform":
            raise InputError(f"it has an array of the type {item_type}, which is not supported. Save it as .vtu.")
        text, storage, shape = (item.text or "").strip(), item.get("Format", "XML").upper(), _dimensions(item)
        if storage == "XML":
            values = np.array(text.split(), dtype=np.float64)
        elif storage == "BINARY":
            values = np.fromfile(
                self._opened(text), _binary_type(item), math.prod(shape), offset=int(item.get("Seek", 0))
            )
        else:
            values = self._hdf5_array(text, math.prod(shape))
        if values.size != math.prod(shape):
            raise InputError(f"one of its arrays should have {math.prod(shape)} numbers, but has {values.size}")
        return values.reshape(shape)

    def _hdf5_array(self, address: str, size: int) -> np.ndarray:
        import h5py

        name, _, dataset = address.rpartition(":")
        path = self._opened(name)
        try:
            with h5py.File(path, "r", locking=False) as file:
                if dataset not in file or file[dataset].size != size:
                    raise InputError(f"{path.name} has no array {dataset} of {size} numbers: is it another mesh's?")
                return np.asarray(file[dataset][()])
        except (OSError, RuntimeError) as error:
            raise InputError(f"{path.name} is damaged, truncated or not HDF5: {error}") from None

    def _data_file(self, name: str) -> Path:
        """meshio writes a binary file's path as it was given, which need not hold where the XDMF file is read."""
        path = self.path.parent / name.strip().replace("\\", "/")
        beside = self.path.with_name(path.name)
        return beside if not path.exists() and beside.exists() else path

    def _opened(self, name: str) -> Path:
        path = self._data_file(name)
        if fault := file_fault(path, self._max_bytes):
            raise InputError(fault)
        if path not in self.files:
            self.files.append(path)
        return path


@contextmanager
def _understood() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (SyntaxError, ValueError, LookupError, TypeError, StopIteration, ZeroDivisionError, RecursionError) as error:
        raise InputError(f"it is not an XDMF mesh, or is truncated ({error or type(error).__name__})") from None


def _type_of(element: Element, default: str) -> str:
    return element.get(f"{element.tag}Type", element.get("Type", default))


def _dimensions(item: Element) -> list[int]:
    return [int(size) for size in item.attrib["Dimensions"].split()]


def _binary_type(item: Element) -> np.dtype:
    number_type = item.get("NumberType", item.get("DataType", "Float")).lower()
    byte_order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    size = 1 if number_type.endswith("char") else item.get("Precision", 4)
    return np.dtype(f"{byte_order}{_NUMBER_KINDS[number_type]}{size}")


def _structured(kind: str) -> str:
    return f'it is a structured grid ({kind}), with no list of cells. Save it as .vtu, or use domain.shape = "box".'


def _mixed_layout(data: Indices) -> tuple[Indices, Indices, Indices]:
    """Each cell is its code, then its number of nodes if the code leaves that open, then its nodes."""
    cells: list[tuple[int, int, int]] = []
    entries, place = data.tolist(), 0
    while place < len(entries):
        if entries[place] not in _BY_CODE:
            raise InputError(f"cell {len(cells)} has the type code {entries[place]}, which is not supported")
        kind, size = _BY_CODE[entries[place]]
        place += 1
        if not size:
            size, place = entries[place], place + 1
        if size < 1:
            raise InputError(f"cell {len(cells)} has no nodes")
        cells.append((kind, place, size))
        place += size
    kinds, starts, sizes = np.array(cells, dtype=np.int64).reshape(-1, 3).T
    return kinds, starts, sizes
