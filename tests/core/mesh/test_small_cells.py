from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import shapely

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_polygons
from wolbfem.core.mesh.small_cells import with_capped_conductances


def decay_rates(laplacian):
    return scipy.linalg.eigvalsh(laplacian.stiffness.toarray(), np.diag(laplacian.mass))


def test_the_fastest_modes_slow_down_and_a_narrow_neck_stays_open():
    rooms = [shapely.box(0, 0, 12, 12), shapely.box(12, 6, 16, 6.1), shapely.box(16, 0, 28, 12)]
    domain = Domain.distribute(MPI.COMM_SELF, mesh_polygons({"town": [shapely.union_all(rooms)]}, 1.0))
    plain = domain.laplacian(np.ones(len(domain.cell_ids)))
    capped = with_capped_conductances(plain, 1.0)
    before, after = decay_rates(plain), decay_rates(capped)
    assert before[-1] > 100
    assert after[-1] < 10
    assert after[1:6] == pytest.approx(before[1:6], rel=0.03)  # the first is the exchange through the neck
    assert abs(capped.stiffness - capped.stiffness.T).max() < 1e-12
    assert np.abs(capped.stiffness.sum(axis=0)).max() < 1e-12


def test_a_neck_of_slivers_neither_opens_nor_makes_a_mode_grow():
    neck = shapely.Polygon([(8, 4), (8.5, 4), (9.5, 4), (10.5, 4), (11, 4), (11, 4.05), (8, 4.05)])
    land = shapely.union_all([shapely.box(0, 0, 8, 8), neck, shapely.box(11, 0, 19, 8)])
    domain = Domain.distribute(MPI.COMM_SELF, mesh_polygons({"town": [land]}, 1.0))
    plain = domain.laplacian(np.ones(len(domain.cell_ids)))
    assert plain.edges().conductance.min() < -1
    before, after = decay_rates(plain), decay_rates(with_capped_conductances(plain, 1.0))
    assert after[0] > -1e-10
    assert after[1] == pytest.approx(before[1], rel=0.03)
