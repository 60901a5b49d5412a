from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import logsumexp

from wolbfem.core.inference.bend import Bend
from wolbfem.core.inference.chains import ChainOptions
from wolbfem.core.inference.diagnostics import effective_sizes
from wolbfem.core.inference.proposal import Gaussian
from wolbfem.core.inference.sampling import Sampler, SamplingOptions
from wolbfem.support.parallel import SELF
from wolbfem.support.teams import Teams


def sampler(values_at, gradient_at=None, gaussian_at=None, **more):
    def gradient(point):
        return values_at(point[None])[0], gradient_at(point)

    return Sampler(SimpleNamespace(values=values_at, gradient=gradient, teams=Teams(SELF)), gaussian_at, 0, **more)


def shifted(size, mean, **more):
    """A sampler of a normal distribution about `mean`, and the standard one as its proposal."""
    found = sampler(lambda points: ((points - mean) ** 2).sum(axis=1) / 2, lambda point: point - mean, **more)
    return found, [Gaussian(np.zeros(size), np.eye(size))]


def test_a_curved_ridge_is_found_from_the_gaussian_at_its_mode():
    def precision_at(point):
        slope = np.array([-point[0], 1]) / 0.2
        return np.diag([1.0, 0]) + np.outer(slope, slope)

    def values_at(points):
        x, y = points.T
        return x**2 / 2 + ((y - x**2 / 2) / 0.2) ** 2 / 2

    def gaussian_at(point):
        return Gaussian.of_precision(point, precision_at(point))

    samples = sampler(values_at, None, gaussian_at).sample([gaussian_at(np.zeros(2))])
    assert samples.gaussian_efficiency < 0.5 and samples.effective_size > 300
    assert np.quantile(samples.points[:, 0], [0.05, 0.95]) == pytest.approx([-1.645, 1.645], abs=0.25)
    assert samples.points[:, 1].mean() == pytest.approx(0.5, abs=0.1)


def test_two_modes_get_their_true_masses():
    def values_at(points):
        return -logsumexp([np.log(0.2) - (points[:, 0] + 8) ** 2 / 2, np.log(0.8) - (points[:, 0] - 8) ** 2 / 2], 0)

    gaussians = [Gaussian(np.array([mean]), np.eye(1)) for mean in (-8.0, 8.0)]
    samples = sampler(values_at, None, lambda _: gaussians[0]).sample(gaussians)
    assert np.mean(samples.points < 0) == pytest.approx(0.2, abs=0.05)


def test_chains_correct_a_gaussian_that_is_wrong_in_many_dimensions():
    """Each coordinate is the logarithm of a gamma variable, which is skewed, and narrower than the Gaussian."""
    found = sampler(lambda points: (np.exp(points) - 2 * points).sum(axis=1), lambda point: np.exp(point) - 2)
    found = replace(found, options=SamplingOptions(chains=ChainOptions(most_gradients=8000)))
    samples = found.sample([Gaussian(np.zeros(100), np.eye(100))])
    assert samples.method == "Hamiltonian chains" and samples.effective_size >= 100
    assert len(np.unique(samples.points, axis=0)) > 300
    quantiles = np.quantile(samples.points, [0.05, 0.5, 0.95])
    assert quantiles == pytest.approx(stats.loggamma(2).ppf([0.05, 0.5, 0.95]), abs=0.04)


def test_chains_that_go_on_from_a_saved_stage_give_the_same_samples():
    stages = []
    found, gaussians = shifted(40, 1.0, save=stages.append)
    whole = found.sample(gaussians)
    assert np.array_equal(found.sample(gaussians, stages[1]).points, whole.points)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_the_effective_size_is_that_of_an_autoregressive_process(correlation):
    traces = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 1000, 20)), axis=1)
    assert effective_sizes(traces).mean() == pytest.approx(4000 * (1 - correlation) / (1 + correlation), rel=0.08)


def test_chains_that_keep_apart_drift_or_stand_still_are_worth_little():
    noise = np.random.default_rng(0).normal(size=(4, 200, 1))
    for traces in (noise + 3 * np.arange(4)[:, None, None], noise + np.linspace(0, 9, 200)[:, None], 0 * noise):
        assert effective_sizes(traces) < 10


def test_a_bend_is_undone_and_keeps_volumes():
    random = np.random.default_rng(0)
    i, j, k = np.indices((3, 3, 3))
    directions = np.linalg.qr(random.normal(size=(4, 3)))[0]
    bend, points = Bend(np.ones(4), directions, random.normal(size=i.shape) * (j <= k) * (k < i)), np.eye(4)
    assert bend.undone(bend.applied(points)) == pytest.approx(points)
    jacobian = (bend.applied(1e-6 * points) - bend.applied(-1e-6 * points)) / 2e-6
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-6)
    assert bend.pulled_back(np.zeros(4), np.arange(4.0)) == pytest.approx(jacobian @ np.arange(4.0), abs=1e-6)


@pytest.mark.parametrize("checks", [1, 5])
def test_late_sampling_falls_back_on_the_gaussians_and_claims_no_worth(checks):
    answers = iter([False] * checks)
    found, gaussians = shifted(40, 2.0, is_late=lambda: next(answers, True))
    samples = found.sample(gaussians)
    assert samples.effective_size == 0 and "unchecked" in samples.method
    assert samples.points.shape == (512, 40) and samples.points.std() == pytest.approx(1, abs=0.03)
