"""What is built on a mesh is the same on any number of ranks, even if one of them has no cells."""

import pytest
from helpers import script_result

SCRIPT = """
import dolfinx, shapely, ufl
from wolbfem.core.mesh.aggregation import aggregate
from wolbfem.core.mesh.barriers import Barrier, crosses_mesh, permeability, quadrature_factors, with_barriers
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_polygons, mesh_shape
from wolbfem.core.mesh.probes import locate
from wolbfem.core.mesh.small_cells import with_capped_conductances

def numbers(comm, mesh):
    domain = Domain.distribute(comm, mesh if comm.rank == 0 else None)
    barriers = [Barrier(np.array([[4, -1], [4, 2], [7, 9.0]]), 3.0), Barrier(np.array([[50, 0], [50, 1.0]]), 1.0)]
    field = np.sin(domain.x[0] + 2 * domain.x[1]) + 2
    plain = domain.laplacian(1 + domain.corners.mean(axis=1)[:, 0] / 8)
    cut = with_barriers(plain, domain.x, barriers)
    points = np.vstack([np.random.default_rng(0).uniform(-1, 9, (50, 3)) * [1, 1, 0.1], mesh.points, [[2, 2, 0]]])
    probes, aggregation = locate(domain, points, barriers), aggregate(domain, 2.0, barriers)
    coarse = aggregation.restrict(field)
    slope = ufl.grad(ufl.SpatialCoordinate(domain.mesh)[0])
    energy = dolfinx.fem.form(ufl.inner(permeability(domain, barriers) * slope, slope) * ufl.dx(degree=2))
    nodal = {
        "barriers": cut.apply(field),
        "quadrature": quadrature_factors(domain, barriers),
        "capped": with_capped_conductances(plain, 1.0).apply(field),
        "released": probes.matrix.T @ np.arange(len(points)),
        "prolonged": aggregation.prolong(coarse),
    }
    return {name: domain.gather(values) for name, values in nodal.items()} | {
        "crosses": 1.0 * crosses_mesh(plain, domain.x, barriers),
        "permeability": comm.allreduce(dolfinx.fem.assemble_scalar(energy)),
        "probed": comm.allreduce(probes.matrix @ field),
        "distances": probes.distances,
        "centres": aggregation.x,
        "pieces": 1.0 * aggregation.pieces(2.0),
        "walls": aggregation.wall_places,
        "coarse": aggregation.laplacian(cut).apply(coarse),
    }

holed = shapely.box(0, 0, 8, 6).difference(shapely.box(1, 1, 3, 3)).difference(shapely.box(5, 0.1, 6, 1))
meshes = {
    "triangles": mesh_polygons({"land": [holed]}, 0.5),
    "grid": mesh_shape("rectangle", [8, 6], 0.5),
    "one cell": mesh_shape("rectangle", [8, 6], 9),
}
answer = {}
for name, mesh in meshes.items():
    together = numbers(MPI.COMM_WORLD, mesh)
    if MPI.COMM_WORLD.rank == 0:
        alone = numbers(MPI.COMM_SELF, mesh)
        answer |= {f"{name}: {key}": np.abs(together[key] - alone[key]).max() for key in alone}
"""


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    differences = script_result(SCRIPT, ranks=2)
    assert len(differences) == 39
    assert differences == pytest.approx(dict.fromkeys(differences, 0), abs=1e-9)
