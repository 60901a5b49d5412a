import numpy as np
import pytest

from wolbfem.core.inference.sensors import Readings, choose_sensors, variance_left


def batch(seed, signals_of, outcome_of, noise=1.0, draws=1024, unknowns=3):
    random = np.random.default_rng(seed)
    parameters = random.standard_normal((draws, unknowns))
    signals = signals_of(parameters)[:, None, :, None]
    return Readings(signals + noise * random.standard_normal((draws, 4, *signals.shape[2:])), outcome_of(parameters))


def test_a_linear_gaussian_problem_has_its_exact_choice_and_variance():
    # The first sensor tells the most about the parameters, and nothing about the outcome.
    seen = np.array([[0, 0, 9], [2, 0, 0], [1.9, 0, 0], [0, 1, 0], [0.2, 0.2, 0]])
    goal = np.array([1.0, 1.0, 0.0])
    training, test = (batch(seed, lambda z: z @ seen.T, lambda z: z @ goal, draws=4096) for seed in (0, 1))
    chosen = choose_sensors(training, 3)
    assert chosen.tolist() == [1, 3, 2]
    assert choose_sensors(training.of([1, 0, 2, 3]), 1, kept=1).tolist() == [3]
    for count, left in enumerate(variance_left(training.of(chosen), test.of(chosen), range(4))):
        rows = seen[chosen[:count]]
        exact = goal @ np.linalg.solve(np.eye(3) + rows.T @ rows, goal) / 2
        assert left.share == pytest.approx(exact, abs=3 * left.error) and left.error < 0.02


def test_a_dependence_with_no_correlation_is_seen():
    training, test = (batch(seed, lambda z: z[:, :1], lambda z: z[:, 0] ** 2, noise=0.3) for seed in (0, 1))
    posterior_variance = 0.09 / 1.09
    (left,) = variance_left(training, test, [1])
    assert left.share == pytest.approx(1 - (1 - posterior_variance) ** 2, abs=0.04)


def test_sensors_that_fit_the_draws_by_chance_get_no_credit():
    training, test = (batch(seed, lambda z: z[:, 1:], lambda z: z[:, 0], 0.1, 128, 300) for seed in (0, 1))
    chosen = choose_sensors(training, 20)
    assert variance_left(training.of(chosen), training.of(chosen), [20])[0].share < 0.5
    assert variance_left(training.of(chosen), test.of(chosen), [20])[0].share > 0.97
