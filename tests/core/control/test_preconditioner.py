import numpy as np
import pytest
import scipy.linalg
from helpers import script_result, stock_set

from wolbfem.core.control.lbfgs import preconditioned_descent
from wolbfem.core.control.objective import Counted, Counts, Point
from wolbfem.core.control.preconditioner import without_local_means

NODES = 200
MASS = np.random.default_rng(0).uniform(0.5, 1.5, NODES)
DIFFERENCES = np.diff(np.eye(NODES), axis=0)
HEAT = scipy.linalg.expm(-20 * DIFFERENCES.T @ DIFFERENCES / MASS[:, None])
MINIMUM = np.clip(np.sin(np.arange(2 * NODES) / 11), 0, 0.8).reshape(2, NODES)


class SteepInTheMean:
    """A quadratic that meets the Karush–Kuhn–Tucker conditions at `MINIMUM`, and curves as J does."""

    def gradient(self, plan):
        slope, change = -1 + 0.1 * (MINIMUM == 0) - 0.1 * (MINIMUM == 0.8), plan - MINIMUM
        action = change + 100 * HEAT @ change.sum(axis=0)
        return 10 + ((slope + action / 2) * change).sum(axis=0) @ MASS, slope + action


def test_the_preconditioner_is_self_adjoint_and_positive_and_shrinks_an_even_change():
    _, node = np.nonzero(MINIMUM)
    rows = without_local_means(np.eye(len(node)), node, NODES, HEAT.dot)
    weighted = rows * MASS[node]
    assert weighted == pytest.approx(weighted.T, abs=1e-12)
    eigenvalues = np.linalg.eigvals(rows).real
    assert 0.01 < eigenvalues.min() < 0.1
    assert eigenvalues.max() == pytest.approx(1)
    assert np.abs(rows.sum(axis=0)).mean() < 0.15


def test_it_leads_to_the_same_minimum_in_fewer_evaluations():
    feasible = stock_set(MASS, np.full(NODES, 0.8), np.full(2, np.inf), (MINIMUM @ MASS).sum())
    evaluations = []
    for diffuse in (HEAT.dot, np.zeros_like):
        objective = Counted(SteepInTheMean(), Counts())
        start = Point.at(objective, feasible.project(np.roll(MINIMUM, 3, axis=1)))
        point = preconditioned_descent(objective, feasible, start, diffuse, lambda at: feasible.residual(at) < 1e-5)
        assert point.plan == pytest.approx(MINIMUM, abs=1e-3)
        evaluations.append(objective.counts.evaluations)
    assert evaluations[0] < 0.7 * evaluations[1]


SLIDING = """
setting = scenario(2, domain__size=[40, 16], domain__mesh_size=1, release__budget=7, release__max_density=0.08)
setting = changed(setting, release__density="0.05 * (abs(x - 14 - y/4) < 4)", optimizer__starts=0, time__step=2)
by_tao = changed(setting, solver__petsc_options={"tao_type": "blmvm"})
summaries = [wolbfem.optimize(each).summary for each in (setting, by_tao)]
answer = [[summary[key] for key in ("converged", "objective", "evaluations")] for summary in summaries]
"""


@pytest.mark.mpi
def test_a_patch_slides_to_the_minimum_that_tao_finds_but_sooner_on_two_ranks():
    (converged, objective, evaluations), (_, tao_objective, tao_evaluations) = script_result(SLIDING, ranks=2)
    assert converged
    assert objective == pytest.approx(tao_objective, rel=1e-3)
    assert evaluations < 0.8 * tao_evaluations
