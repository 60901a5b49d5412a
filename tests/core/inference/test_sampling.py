import numpy as np
import pytest
from scipy.special import logsumexp

from wolbfem.core.inference.bend import Bend
from wolbfem.core.inference.proposal import Gaussian
from wolbfem.core.inference.sampling import SamplingOptions, sample


def sampled(values_at, gaussians, precision_at=None):
    def gaussian_at(point):
        return Gaussian.of_precision(point, precision_at(point)) if precision_at else gaussians[0]

    return sample(values_at, gaussian_at, gaussians, np.random.default_rng(0), SamplingOptions())


def test_a_curved_ridge_is_found_from_the_gaussian_at_its_mode():
    def precision_at(point):
        slope = np.array([-point[0], 1]) / 0.2
        return np.diag([1.0, 0]) + np.outer(slope, slope)

    def values_at(points):
        x, y = points.T
        return x**2 / 2 + ((y - x**2 / 2) / 0.2) ** 2 / 2

    samples = sampled(values_at, [Gaussian.of_precision(np.zeros(2), precision_at(np.zeros(2)))], precision_at)
    assert samples.gaussian_efficiency < 0.5 and samples.effective_size > 300
    assert np.quantile(samples.points[:, 0], [0.05, 0.95]) == pytest.approx([-1.645, 1.645], abs=0.25)
    assert samples.points[:, 1].mean() == pytest.approx(0.5, abs=0.1)


def test_two_modes_get_their_true_masses():
    def values_at(points):
        return -logsumexp([np.log(0.2) - (points[:, 0] + 8) ** 2 / 2, np.log(0.8) - (points[:, 0] - 8) ** 2 / 2], 0)

    samples = sampled(values_at, [Gaussian(np.array([mean]), np.eye(1)) for mean in (-8.0, 8.0)])
    assert np.mean(samples.points < 0) == pytest.approx(0.2, abs=0.05)


def test_chains_correct_a_gaussian_that_is_wrong_in_many_dimensions():
    samples = sampled(lambda points: ((points - 0.3) ** 2).sum(axis=1) / 2, [Gaussian(np.zeros(100), np.eye(100))])
    assert samples.method == "Metropolis chains" and len(np.unique(samples.points, axis=0)) > 400
    assert samples.effective_size >= 100
    assert (samples.points.mean(), samples.points.std()) == pytest.approx((0.3, 1), abs=0.07)


def test_a_hopeless_gaussian_is_told_by_its_effective_size():
    samples = sampled(lambda points: ((points - 3) ** 2).sum(axis=1) * 8, [Gaussian(np.zeros(100), np.eye(100))])
    assert samples.effective_size < 10


def test_a_bend_is_undone_and_keeps_volumes():
    random = np.random.default_rng(0)
    i, j, k = np.indices((3, 3, 3))
    directions = np.linalg.qr(random.normal(size=(4, 3)))[0]
    bend, points = Bend(np.ones(4), directions, random.normal(size=i.shape) * (j <= k) * (k < i)), np.eye(4)
    assert bend.undone(bend.applied(points)) == pytest.approx(points)
    jacobian = (bend.applied(1e-6 * points) - bend.applied(-1e-6 * points)) / 2e-6
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("checks", [1, 5])
def test_late_sampling_falls_back_on_the_gaussians_and_claims_no_worth(checks):
    gaussian, answers = Gaussian(np.zeros(40), np.eye(40)), iter([False] * checks)

    def values(points):
        return ((points - 2) ** 2).sum(axis=1) / 2

    samples = sample(values, None, [gaussian], np.random.default_rng(0), SamplingOptions(), lambda: next(answers, True))
    assert samples.effective_size == 0 and samples.evaluations == 256 + 128 * (checks - 1)
    assert samples.points.shape == (512, 40) and samples.points.std() == pytest.approx(1, abs=0.03)
