"""Where meshes come from: the scenario's domain, ready to be meshed at any size and on any communicator."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from wolbfem.core.mesh.cells import CellMesh, node_estimate, refuse_too_many
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.reader import GmshFile
from wolbfem.core.mesh.gmsh.shapes import ROUND_SHAPES, mesh_shape, shape_measure, side_counts
from wolbfem.core.mesh.parallel_xdmf import LargeXdmf
from wolbfem.core.mesh.user_mesh import UserMesh
from wolbfem.core.mesh.vtk.vtu import read_vtu
from wolbfem.core.mesh.vtk.xdmf import XdmfFile
from wolbfem.core.pde.symbols import placeholder_mesh
from wolbfem.scenario.fields import GisFile
from wolbfem.scenario.schema import SHAPES, DomainSection, LimitsSection
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import Comm, from_root, on_root

if TYPE_CHECKING:
    from wolbfem.towns.gis.town import Town

_THINNEST_BOX = 1e-6  # of its longest side; Gmsh merges points that are not much further apart

# From a communicator, a mesh size, a factor on all sizes, and the notes to add to. Collective over that communicator.
DomainMaker = Callable[[Comm, float, float, Notes], Domain]


@dataclass(frozen=True)
class Source:
    dimension: int
    measure: float
    is_fixed: bool  # the mesh size changes nothing
    domain: DomainMaker
    town: "Town | None" = None
    files: tuple[Path, ...] = ()  # all that were opened or tested for; some may not exist
    has_fixed_cells: bool = False  # the mesh size leaves some parts or directions as they are, though not all
    user_mesh: UserMesh | None = None
    space_dimension: int | None = None  # the number of coordinates, where it may differ from the `dimension`

    @property
    def ufl_domain(self) -> Any:
        """Give the domain that a model's methods see. On a user's own mesh, they may hold her own Functions."""
        return self.user_mesh.ufl_domain if self.user_mesh else placeholder_mesh(self.space_dimension or self.dimension)


def open_source(comm: Comm, section: DomainSection, limits: LimitsSection) -> Source:
    if section.mesh is not None:
        return _user_mesh(comm, section, limits.nodes)
    if section.shape:
        return _shape(section.shape, section.size, limits.nodes)
    if section.is_gis:
        return _town(comm, section, limits)
    path = section.file
    assert path
    reader = {".xdmf": _xdmf, ".vtu": _vtu}.get(path.suffix.lower(), _gmsh_file)
    with _blaming(path):
        source = reader(comm, path, section, limits)
    return replace(source, domain=_blaming(path)(source.domain))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"domain.file: {path}: {error}") from None


def _meshed_on_root(mesher: Callable[[float, float], CellMesh]) -> DomainMaker:
    def domain(comm: Comm, mesh_size: float, coarsening: float, notes: Notes) -> Domain:
        whole = on_root(comm, lambda: mesher(mesh_size, coarsening))
        notes.add(*comm.bcast(whole.notes if whole else None))
        return Domain.distribute(comm, whole)

    return domain


def _read_whole(comm: Comm, read: Callable[[], CellMesh], files: Callable[[], tuple[Path, ...]]) -> Source:
    """Make the source of a file that the first rank of each team reads whole, and only once."""
    whole = functools.cache(read)
    dimension, measure = from_root(comm, lambda: (whole().dimension, float(whole().cell_measures().sum())))
    domain, coordinates = _meshed_on_root(lambda *_: whole()), from_root(comm, lambda: whole().space_dimension)
    return Source(dimension, measure, True, domain, files=from_root(comm, files), space_dimension=coordinates)


def _shape(shape: str, size: tuple[float, ...], max_nodes: int) -> Source:
    dimension, measure = SHAPES[shape][0], shape_measure(shape, size)

    def mesher(mesh_size: float, coarsening: float) -> CellMesh:
        mesh_size *= coarsening
        refuse_too_many(node_estimate(measure, dimension, mesh_size), max_nodes, mesh_size)
        if shape not in ROUND_SHAPES:
            refuse_too_many(math.prod(count + 1 for count in side_counts(size, mesh_size)), max_nodes, mesh_size)
            if min(size) < _THINNEST_BOX * max(size):
                raise InputError("domain.size: one side is over a million times another; drop that dimension")
        return mesh_shape(shape, size, mesh_size)

    return Source(dimension, measure, False, _meshed_on_root(mesher))


def _gmsh_file(comm: Comm, path: Path, section: DomainSection, limits: LimitsSection) -> Source:
    file = GmshFile(path, section.scale, limits.file_size, limits.nodes, limits.script_time, dict(section.parameters))
    survey = functools.cache(file.survey)
    facts = from_root(comm, lambda: replace(survey(), mesh=None))

    def mesher(mesh_size: float, coarsening: float) -> CellMesh:
        return file.mesh(mesh_size, coarsening, facts) if facts.is_script else cast(CellMesh, survey().mesh)

    domain = _meshed_on_root(mesher)
    return Source(
        facts.dimension,
        facts.measure,
        facts.is_fixed,
        domain,
        None,
        facts.files,
        facts.has_fixed_cells,
        space_dimension=facts.space_dimension,
    )


def _vtu(comm: Comm, path: Path, section: DomainSection, limits: LimitsSection) -> Source:
    return _read_whole(
        comm, lambda: read_vtu(path, limits.file_size, limits.nodes).scaled(section.scale), lambda: (path,)
    )


def _xdmf(comm: Comm, path: Path, section: DomainSection, limits: LimitsSection) -> Source:
    file = functools.cache(lambda: XdmfFile(path, limits.file_size))
    on_root(comm, lambda: refuse_too_many(file().node_count, limits.nodes))
    large = from_root(comm, lambda: LargeXdmf.of(file()))
    if large is None:
        return _read_whole(comm, lambda: file().mesh(limits.nodes).scaled(section.scale), lambda: tuple(file().files))
    first = large.read(comm, section.scale)

    def domain(team: Comm, *_: object) -> Domain:
        return first if team == comm else large.read(team, section.scale)

    return Source(
        first.dimension,
        first.measure,
        True,
        domain,
        files=(path, path.with_suffix(".h5")),
        space_dimension=first.mesh.geometry.dim,
    )


def _user_mesh(comm: Comm, section: DomainSection, max_nodes: int) -> Source:
    assert section.mesh is not None
    try:
        refuse_too_many(section.mesh.geometry.index_map().size_global, max_nodes)
    except InputError as error:
        raise InputError(f"domain.mesh: {error}") from None
    mesh = UserMesh(comm, section.mesh, section.cell_tags, section.facet_tags)

    def domain(team: Comm, mesh_size: float, coarsening: float, notes: Notes) -> Domain:
        notes.add(*mesh.whole.notes)
        return mesh.domain(team)

    return Source(mesh.whole.dimension, float(mesh.whole.cell_measures().sum()), True, domain, user_mesh=mesh)


def _town(comm: Comm, section: DomainSection, limits: LimitsSection) -> Source:
    from wolbfem.towns.gis.boundary import read_town
    from wolbfem.towns.gis.meshing import mesh_town

    source = GisFile.named_in(section)
    town = from_root(comm, lambda: read_town(source, section.names, section.buffer, section.water, limits.file_size))

    def mesher(mesh_size: float, coarsening: float) -> CellMesh:
        mesh_size *= coarsening
        refuse_too_many(node_estimate(town.area_with_buffer, 2, mesh_size), limits.nodes, mesh_size)
        return mesh_town(town, mesh_size, section.lattice)

    return Source(2, town.area_with_buffer, False, _meshed_on_root(mesher), town, town.files)
