"""Meshes of the built-in shapes, and of polygons."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.gmsh.extract import extract
from wolbfem.core.mesh.gmsh.session import gmsh_model

ROUND_SHAPES = {"disk": 2, "ball": 3}
_LEAST_CELLS_IN_RADIUS = 4  # so that the coarsest disk still has some 25 sides
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))  # the low and the high end of each axis
_ROUNDING = 1e-9  # keeps a side of exactly n cells from getting n + 1
_SMOOTHING_PASSES = 3  # evens out the cells beside an outline's short edges; more passes change little


def shape_measure(shape: str, size: Sequence[float]) -> float:
    if shape == "disk":
        return math.pi * size[0] ** 2
    if shape == "ball":
        return 4 / 3 * math.pi * size[0] ** 3
    return math.prod(size)


def side_counts(size: Sequence[float], mesh_size: float) -> list[int]:
    return [max(1, math.ceil(side / mesh_size - _ROUNDING)) for side in size]


def mesh_shape(shape: str, size: Sequence[float], mesh_size: float) -> CellMesh:
    """Meshed at unit size, since Gmsh's tolerances are absolute."""
    unit = max(size)
    if shape not in ROUND_SHAPES:
        with gmsh_model() as gmsh:
            _extrude_grid(gmsh, [side / unit for side in size], side_counts(size, mesh_size))
            _name_sides(gmsh, len(size))
            gmsh.model.mesh.generate(len(size))
            return extract(gmsh).scaled(unit)
    step = min(mesh_size / unit, 1 / _LEAST_CELLS_IN_RADIUS)
    with gmsh_model({"Mesh.MeshSizeMax": step, "Mesh.MeshSizeMin": step}) as gmsh:
        if shape == "disk":
            gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(ROUND_SHAPES[shape] - 1, [1], 1, "wall")
        gmsh.model.mesh.generate(ROUND_SHAPES[shape])
        mesh = extract(gmsh)
    # An inscribed mesh is too small. Giving it the true measure removes the leading error from every integral.
    return mesh.scaled((shape_measure(shape, size) / mesh.cell_measures().sum()) ** (1 / mesh.dimension))


def _extrude_grid(gmsh: Any, sides: Sequence[float], counts: Sequence[int]) -> None:
    entity = (0, gmsh.model.geo.addPoint(0, 0, 0))
    for axis, (side, count) in enumerate(zip(sides, counts, strict=True)):
        shift = [side * (axis == other) for other in range(3)]
        entity = gmsh.model.geo.extrude([entity], *shift, numElements=[count], recombine=True)[1]
    gmsh.model.geo.synchronize()


def _name_sides(gmsh: Any, dimension: int) -> None:
    """They are numbered from 1, in the order of `_SIDES`."""
    for _, entity in gmsh.model.getEntities(dimension - 1):
        low, high = np.reshape(gmsh.model.getBoundingBox(dimension - 1, entity), (2, 3))[:, :dimension]
        axis = int((high - low).argmin())
        end = int(low[axis] > 0)
        gmsh.model.addPhysicalGroup(dimension - 1, [entity], 1 + 2 * axis + end, _SIDES[axis][end])


def mesh_polygons(regions: Mapping[str, Sequence[Any]], mesh_size: float) -> CellMesh:
    """`regions` holds shapely polygons by name. Those that share vertices are joined there."""
    options = {"Mesh.MeshSizeMax": mesh_size, "Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.Smoothing": _SMOOTHING_PASSES}
    with gmsh_model(options) as gmsh:
        geo = gmsh.model.geo
        points: dict[tuple[float, float], int] = {}
        lines: dict[tuple[int, int], int] = {}

        def loop(ring: Any) -> int:
            for xy in ring.coords:
                points[xy] = points.get(xy) or geo.addPoint(*xy, 0)
            edges = []
            for a, b in itertools.pairwise(ring.coords):
                ends = (points[a], points[b])
                if ends not in lines:
                    lines[ends] = geo.addLine(*ends)
                    lines[ends[::-1]] = -lines[ends]
                    geo.mesh.setTransfiniteCurve(lines[ends], 1 + max(1, round(math.dist(a, b) / mesh_size)))
                edges.append(lines[ends])
            return int(geo.addCurveLoop(edges))

        for name, polygons in regions.items():
            surfaces = [geo.addPlaneSurface([loop(ring) for ring in (p.exterior, *p.interiors)]) for p in polygons]
            geo.addPhysicalGroup(2, surfaces, name=name)
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        return extract(gmsh)
