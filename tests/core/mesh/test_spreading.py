from mpi4py import MPI

import numpy as np
import pytest
from helpers import scenario

import wolbfem
from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.gmsh.shapes import mesh_shape
from wolbfem.core.mesh.probes import locate
from wolbfem.core.mesh.spreading import Spreading
from wolbfem.problem.mesh_fields import diffusing


def test_a_point_spreads_with_the_radius_as_its_deviation_and_means_are_the_transpose():
    domain = Domain.distribute(MPI.COMM_SELF, mesh_shape("box", [20, 20], 0.5))
    probes = locate(domain, np.array([[10, 10, 0], [3.3, 17.1, 0]]))
    spreading = Spreading(domain, probes, 1.5, diffusing(domain.laplacian(np.ones(len(domain.cell_ids))), 1.5**2 / 2))
    density = spreading.density(np.array([7.0, 0]))
    assert domain.integral(density) == pytest.approx(7) and density.min() == 0
    assert domain.integral(density * (domain.x[0] - 10) ** 2) / 7 == pytest.approx(1.5**2, rel=0.01)
    amounts, field = np.array([2.0, 5]), 2 + np.sin(domain.x[0] + domain.x[1] / 3)
    exact = domain.integral(spreading.density(amounts) * field)
    assert spreading.means(field[None])[0] @ amounts == pytest.approx(exact, rel=1e-3)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.csv").write_text("day,x,released\n0,14.2,0.5\n")
    return tmp_path / "log.csv"


@pytest.mark.parametrize(
    "changes",
    [{"model__season": "1 + 0.5 * tanh((t - 25) / 2)", "model__capacity": "where(x > 15, 0.06, 0.03)"}, {}],
    ids=["a late season", "a horizon shorter than the reaction"],
)
def test_the_horizon_does_not_change_the_past(log, changes):
    def on_day_1(horizon):
        keys = {"time__horizon": horizon, "time__step": 0.5, "time__frames": 2 * horizon + 1, "domain__mesh_size": 0.5}
        result = wolbfem.simulate(scenario(release__log=log, **keys, **changes))
        return result.infected[np.abs(result.times - 1).argmin()]

    assert on_day_1(1) == pytest.approx(on_day_1(40), abs=1e-3)


def test_a_logged_release_stays_on_its_side_of_a_barrier(log):
    barrier = [{"line": [[14.4, -1], [14.4, 1]], "resistance": 1e9}]
    result = wolbfem.simulate(scenario(release__log=log, barrier=barrier, domain__mesh_size=1, time__horizon=5))
    is_beyond = result.points[:, 0] > 14.4
    assert result.infected[-1][is_beyond].max() < 1e-6 < 0.1 < result.infected[-1].max()
