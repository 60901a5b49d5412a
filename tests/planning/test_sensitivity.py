from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from wolbfem.core.inference.prior import Unknown
from wolbfem.core.mesh.patchy import GaussianField
from wolbfem.planning.sensitivity import variance_shares
from wolbfem.problem.uncertainty import Uncertainty

NUMBERS = tuple(Unknown(name, "linear", 0.0, 1.0) for name in "abc")


def shares_of(function, uncertainty, count=256):
    draws, _ = uncertainty.fresh_draws(count)
    return list(variance_shares(uncertainty, draws, function(draws), function).values())


def test_the_ishigami_function_has_its_published_indices():
    def ishigami(draws):
        a, b, c = np.pi * (2 * ndtr(draws.T) - 1)
        return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    for count, error in ((256, 0.07), (4096, 0.015)):
        assert shares_of(ishigami, Uncertainty(NUMBERS, 0), count) == pytest.approx([0.3139, 0.4424, 0], abs=error)


def test_a_patchy_field_is_one_unknown():
    field = Unknown("field", "log", 0.0, 1.0, True, GaussianField([0, 0, 0], [10, 0, 0], 1.0))

    def outcome(draws):  # with the variances 1, 0, 0 and 1 + 1
        return draws[:, 0] + draws[:, 5] * draws[:, 6] + draws[:, 7]

    shares = shares_of(outcome, Uncertainty((*NUMBERS, field), 0), 2048)
    assert shares == pytest.approx([1 / 3, 0, 0, 2 / 3], abs=0.06)


def test_under_a_posterior_an_unknown_gets_credit_for_what_it_tells_of_others():
    covariance = [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]
    fitted = replace(
        Uncertainty(NUMBERS, 0), posterior=np.random.default_rng(0).multivariate_normal([0] * 3, covariance, 4000)
    )
    assert shares_of(lambda draws: draws[:, 0], fitted, 2048) == pytest.approx([1, 0.64, 0], abs=0.04)


def test_an_outcome_that_never_changes_has_no_causes():
    assert shares_of(lambda draws: 1e-9 * draws[:, 0], Uncertainty(NUMBERS, 0)) == []
