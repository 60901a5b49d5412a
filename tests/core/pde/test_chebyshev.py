import pytest
from helpers import script_result

# Large enough for many chunks, some far from the other rank; and of degrees from a lone term to several sweeps.
# A D that varies gives stencils whose rows differ.
AGAINST_SCIPY = """
import shapely
from wolbfem.core.mesh.domain import Domain
from wolbfem.towns.gis.lattice import mesh_around_lattice
from wolbfem.core.mesh.gmsh.shapes import mesh_shape
from wolbfem.core.pde.split.chebyshev import ProductBasis

def series(laplacian, bound, weights, y):
    older, newer = y, y - 2 / bound * laplacian.apply(y)
    total = weights[0] * older + weights[1] * newer
    for weight in weights[2:]:
        older, newer = newer, 2 * (newer - 2 / bound * laplacian.apply(newer)) - older
        total += weight * newer
    return total

wolbfem.core.mesh.domain._CACHED_ENTRIES = 0  # so that the disk is reordered, as a large one would be
comm, answer = MPI.COMM_WORLD, []
shapes = [("interval", [9], 1), ("rectangle", [70, 280], 1), ("box", [15, 100, 15], 1), ("disk", [38], 1)]
meshes = [mesh_shape(*shape) for shape in shapes]
meshes.append(mesh_around_lattice({"ring": [shapely.Point(0, 0).buffer(70).difference(shapely.box(0, 0, 20, 30))]}, 1))
for mesh in meshes:
    domain = Domain.distribute(comm, mesh if comm.rank == 0 else None)
    x = domain.corners[:, :, 0].mean(axis=1)
    for diffusion in (1 + 0 * x, np.where(x < 7, 1, 0.75 + np.sin(x) / 4)):
        laplacian, y = domain.laplacian(diffusion), np.sin(domain.ids * 1.0)
        for terms in (2, 3, 38):
            weights = np.cos(np.outer(np.arange(terms), np.arange(1, 9)))
            one, many = y.copy(), np.outer(y, np.ones(8))
            ProductBasis(laplacian, 30).apply(weights[:, 0].copy(), one)
            ProductBasis(laplacian, 30, float).apply(weights, many)
            first, last = (series(laplacian, 30, weights[:, lane], y) for lane in (0, -1))
            errors = np.abs([one - first, many[:, 0] - first, many[:, -1] - last])
            answer += comm.allgather(float(errors.max()))
"""


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_kernel_agrees_with_the_plain_recurrence(ranks):
    assert max(script_result(AGAINST_SCIPY, ranks)) < 1e-9
