"""A town's mesh, with a region for each neighbourhood and one for the buffer."""

from dataclasses import replace

import numpy as np
import shapely

from wolbfem.core.mesh.cells import BUFFER, CellMesh
from wolbfem.core.mesh.gmsh.shapes import mesh_polygons
from wolbfem.support.arrays import Indices
from wolbfem.support.errors import InputError
from wolbfem.towns.gis.areas import Geometry, polygons_of
from wolbfem.towns.gis.lattice import mesh_around_lattice
from wolbfem.towns.gis.outline import simplified
from wolbfem.towns.gis.shores import dry_regions
from wolbfem.towns.gis.town import Town


def mesh_town(town: Town, mesh_size: float, lattice: bool = True) -> CellMesh:
    width = town.buffer and max(town.buffer, mesh_size)  # a thinner buffer would force thin cells
    if town.water is None:
        land, around, notes = _regions(town.boundary, width, mesh_size)
    else:
        land, around, notes = dry_regions(town.boundary, town.water, width, mesh_size)
    if sum(piece.area for piece in land) < town.outline.area / 2:
        raise InputError(f"domain.mesh_size: {mesh_size:g} m is too large for a boundary of {town.outline.area:.3g} m²")
    mesher = mesh_around_lattice if lattice else mesh_polygons
    mesh = mesher({"town": land, BUFFER: around} if around else {"town": land}, mesh_size)
    in_buffer = np.array([BUFFER in zone for zone in mesh.zones])[mesh.zone_of_cell]
    zone_of_cell = np.where(in_buffer, len(town.names), _neighbourhood_of_cells(town.areas, mesh))
    names = (*town.names, BUFFER) if in_buffer.any() else town.names
    zones = tuple((name,) for name in names)
    return replace(mesh, zone_of_cell=zone_of_cell, zones=zones, notes=(*town.notes, *notes))


def _regions(boundary: Geometry, buffer: float, mesh_size: float) -> tuple[list[Geometry], list[Geometry], list[str]]:
    land, notes = simplified(boundary, mesh_size)
    if land.is_empty or not buffer:
        return polygons_of(land), [], notes
    around = simplified(land.buffer(buffer), mesh_size)[0].difference(land)
    return polygons_of(land), polygons_of(around), notes


def _neighbourhood_of_cells(areas: np.ndarray, mesh: CellMesh) -> Indices:
    centres = shapely.points(mesh.points[mesh.cells, :2].mean(axis=1))
    zone = np.full(len(centres), -1)
    area, cell = shapely.STRtree(centres).query(areas, predicate="contains")
    zone[cell] = area
    zone[zone < 0] = shapely.STRtree(areas).nearest(centres[zone < 0])
    return zone
