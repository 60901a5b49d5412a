from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from wolbfem.core.mesh.barriers import Barrier
from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_shape
from wolbfem.core.mesh.probes import locate


@pytest.mark.parametrize("size", [[3], [3, 2], [3, 2, 1]])
def test_points_find_their_nearest_place_in_a_graded_box(size):
    mesh, sides = mesh_shape("box", size, 0.25), np.pad(size, (0, 3 - len(size)))
    graded = replace(mesh, points=sides * (mesh.points / sides.clip(min=1)) ** 3)
    domain = Domain.distribute(MPI.COMM_SELF, graded)
    points = np.random.default_rng(0).uniform(-0.3, 1.3, (300, 3)) * sides
    points[:20] += 50
    probes, nearest = locate(domain, points), points.clip(0, sides)
    assert probes.matrix @ domain.x.T == pytest.approx(nearest, abs=1e-6)
    assert probes.distances == pytest.approx(np.linalg.norm(points - nearest, axis=1), abs=1e-9)
    assert np.array_equal(probes.distances == 0, (points == nearest).all(axis=1))
    assert probes.matrix.sum(axis=1) == pytest.approx(1)
    assert probes.matrix.min() >= 0


def test_a_point_is_found_in_a_long_cell_beside_many_short_ones():
    x = np.append(np.linspace(0, 1, 101), 100)
    cells = np.column_stack([np.arange(101), np.arange(1, 102)])
    mesh = CellMesh(np.outer(x, [1, 0, 0]), cells, "interval", np.zeros(101, dtype=int))
    domain = Domain.distribute(MPI.COMM_SELF, mesh)
    probes = locate(domain, np.array([[1.5, 0, 0]]))
    assert probes.distances[0] == 0
    assert probes.matrix @ domain.x[0] == pytest.approx([1.5])
    assert locate(domain, np.empty((0, 3))).matrix.shape == (0, 102)


@pytest.mark.parametrize("size", [[3], [3, 2], [3, 2, 1]])
@pytest.mark.parametrize("ends", [(1.1, 1.9), (1.5, 1.5)], ids=["slanted", "through nodes"])
def test_no_point_reaches_across_an_impassable_barrier(size, ends):
    domain = Domain.distribute(MPI.COMM_SELF, mesh_shape("box", size, 0.5))
    points = np.random.default_rng(0).uniform(0, 1, (300, 3)) * np.pad(size, (0, 3 - len(size)))
    line = np.column_stack([ends, [-1, 3.0]])

    def is_east(x, y, _):
        return x > np.interp(y, line[:, 1], line[:, 0]) + 1e-6

    probes = locate(domain, points, [Barrier(line, 1e9)])
    assert probes.matrix @ is_east(*domain.x) == pytest.approx(1.0 * is_east(*points.T), abs=1e-8)
    assert probes.matrix.sum(axis=1) == pytest.approx(1) and not probes.is_enclosed.any()
    faint = locate(domain, points, [Barrier(line, 1e-9)])
    assert faint.matrix @ domain.x.T == pytest.approx(points, abs=1e-6)


def test_a_point_between_barriers_finds_a_node_there_or_is_called_enclosed():
    domain = Domain.distribute(MPI.COMM_SELF, mesh_shape("box", [4, 4], 1.0))
    strip = Barrier(np.array([[0.5, 1.5], [1.2, 1.5], [2.3, 2], [2, 2.3], [0.5, 1.7], [0.5, 1.5]]), 1e9)
    found = locate(domain, np.array([[0.9, 1.7, 0]]), [strip])
    assert found.matrix @ domain.x.T == pytest.approx(np.array([[2, 2, 0]]), abs=1e-6) and not found.is_enclosed[0]
    ring = Barrier(np.array([[1.2, 1.2], [1.8, 1.2], [1.8, 1.8], [1.2, 1.8], [1.2, 1.2]]), 1e9)
    assert locate(domain, np.array([[1.6, 1.4, 0], [3, 3, 0]]), [ring]).is_enclosed.tolist() == [True, False]
