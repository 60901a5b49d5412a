import numpy as np
from numpy.polynomial.chebyshev import chebval

from wolbfem.core.pde.split.series import Linear, weights_for


def test_the_polynomial_for_smooth_states_is_accurate_on_slow_modes_and_damps_all_others():
    """Also for a step shorter than the one that set its degree, as when dates move."""
    at_each_degrees_limit = np.array([*range(3, 30), 60, 200]) ** 2 / 3.5 - 1e-9
    for bound in [*np.geomspace(0.01, 3000, 40), *at_each_degrees_limit]:
        for time in (1.0, 0.6, 0.1):
            weights = weights_for(Linear(bound), time, 1.0, (1.0,), None)[:, 0]
            eigenvalues = bound * np.linspace(0, 1, 5000) ** 2
            decay, factor = time * eigenvalues, chebval(1 - 2 * eigenvalues / bound, weights)
            error = np.abs(factor - np.exp(-decay))
            assert error[0] < 1e-13 and error[decay < 0.3].max() < 1.2e-3 and error.max() < 0.3
            assert np.abs(factor[decay > 2]).max(initial=0) < 1 / 3 and factor.max() < 1 + 1e-13
