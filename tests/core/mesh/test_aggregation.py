import functools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import shapely

from wolbfem.core.mesh.aggregation import aggregate
from wolbfem.core.mesh.barriers import Barrier, with_barriers
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_polygons, mesh_shape

MESHES = {"rectangle": ([24, 8], 0.3), "disk": ([10], 0.35), "box": ([24, 3, 3], 0.4), "ball": ([5], 0.6)}


@functools.cache
def meshed(shape):
    domain = Domain.distribute(MPI.COMM_SELF, mesh_shape(shape, *MESHES[shape]))
    return domain, 2.6 * MESHES[shape][1]


def even(domain):
    return domain.laplacian(np.ones(len(domain.cell_ids)))


def slowest_decays(laplacian):
    mass = scipy.sparse.diags_array(laplacian.mass)
    return np.sort(scipy.sparse.linalg.eigsh(laplacian.stiffness, 4, mass, sigma=-1e-3)[0])[1:]


@pytest.mark.parametrize("shape", MESHES)
@pytest.mark.parametrize("kind", ["even", "step", "barrier", "capacity"])
def test_the_slowest_modes_decay_as_on_the_fine_mesh(shape, kind):
    domain, spacing = meshed(shape)
    middle = domain.x.mean(axis=1)
    barriers = [Barrier(middle[:2] + np.array([[-9, -30], [10, 30]]), 10.0)] if kind == "barrier" else []
    is_slow = (kind == "step") & (domain.corners.mean(axis=1)[:, 0] < middle[0] + 0.7)
    fine = with_barriers(domain.laplacian(np.where(is_slow, 0.6, 3.0)), domain.x, barriers)
    if kind == "capacity":
        fine = fine.weighted(2 + np.sin(domain.x[0] / 4))
    coarse = aggregate(domain, spacing, barriers).laplacian(fine)
    assert coarse.size < domain.size / 4
    assert slowest_decays(coarse) == pytest.approx(slowest_decays(fine), rel=0.08 if shape == "ball" else 0.04)
    assert coarse.mass.sum() == pytest.approx(fine.mass.sum())


@pytest.mark.parametrize("shape", ["rectangle", "box", "triangles"])
def test_a_front_keeps_its_speed(shape):
    if shape == "triangles":
        strip = mesh_polygons({"strip": [shapely.box(0, 0, 24, 5)]}, 0.3)
        domain, spacing = Domain.distribute(MPI.COMM_SELF, strip), 0.8
    else:
        domain, spacing = meshed(shape)
    aggregation = aggregate(domain, spacing)
    laplacian, step = aggregation.laplacian(even(domain)), 0.02
    p = start = aggregation.restrict(1 / (1 + np.exp((domain.x[0] - 9) / np.sqrt(2))))
    for _ in range(round(12 / step)):
        p = p + step * (p * (1 - p) * (p - 1 / 4) - laplacian.apply(p))
    speed = (p - start) @ aggregation.mass / domain.measure * 24 / 12
    assert speed == pytest.approx(np.sqrt(2) / 4, rel=0.03)  # Nagumo's front has the speed √2(½ − θ)


def test_fields_go_down_with_their_integral_and_come_back_smooth():
    domain, spacing = meshed("disk")
    aggregation, fields = aggregate(domain, spacing), np.sin(domain.x[:2] / 3) + 1
    coarse = aggregation.restrict(fields)
    assert coarse @ aggregation.mass == pytest.approx(fields @ domain.mass)
    back = aggregation.prolong(coarse)
    assert np.std(back - fields) < np.std(coarse[:, aggregation.aggregate_of_node] - fields) / 2
    assert coarse.min() - 1e-12 <= back.min() and back.max() <= coarse.max() + 1e-12
    assert np.linalg.norm(aggregation.wall_places, axis=1) == pytest.approx(10, rel=0.01)
    assert 50 < len(aggregation.wall_places) < 100


def test_nothing_crosses_a_gap_that_is_narrower_than_a_box():
    islands = mesh_polygons({"land": [shapely.box(0, 0, 4.3, 4), shapely.box(4.4, 0, 9, 4)]}, 0.3)
    domain = Domain.distribute(MPI.COMM_SELF, islands)
    aggregation, west = aggregate(domain, 1.0), 1.0 * (domain.x[0] < 4.35)
    coarse = aggregation.restrict(west)
    assert aggregation.prolong(coarse) == pytest.approx(west)
    assert aggregation.laplacian(even(domain)).apply(coarse) == pytest.approx(0, abs=1e-10)


def test_a_thin_strip_of_slow_diffusion_still_resists():
    domain, _ = meshed("rectangle")
    fine = domain.laplacian(np.where(abs(domain.corners.mean(axis=1)[:, 0] - 12.45) < 0.1, 0.01, 1.0))
    coarse = aggregate(domain, 1.2).laplacian(fine)
    assert slowest_decays(coarse)[0] == pytest.approx(slowest_decays(fine)[0], rel=0.05)


def test_strong_barriers_part_the_aggregates_into_pieces():
    domain, spacing = meshed("rectangle")
    barriers = [Barrier(np.array([[x, -1], [x, 9]]), resistance) for x, resistance in ((5.0, 9.0), (15.1, 1.0))]
    aggregation = aggregate(domain, spacing, barriers)
    assert aggregation.pieces(6)[aggregation.aggregate_of_node].tolist() == (domain.x[0] < 5).tolist()
