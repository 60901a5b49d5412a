"""Kinetics whose numbers are known in closed form."""

import math

import pytest
from numpy.polynomial import Polynomial
from scipy.integrate import quad

from wolbfem.wolbachia.theory.bubbles import bubble, cheapest_bubble
from wolbfem.wolbachia.theory.kinetics import Kinetics


def of(f):
    return Kinetics(f, g=with_derivatives(Polynomial([1, -1])), cost=with_derivatives(Polynomial([1, -1]) ** 2 / 2))


def with_derivatives(polynomial):
    derivatives = [polynomial.deriv(order) for order in range(3)]
    return lambda p, order: derivatives[order](p)


def cubic(theta, upper):
    """p (upper − p)(p − θ)"""
    return of(with_derivatives(-Polynomial.fromroots([0, theta, upper])))


@pytest.mark.parametrize(("theta", "upper"), [(0.3, 0.9), (0.3, 1.0), (0.3, 0.9999), (0.05, 0.2), (0.6, 0.9)])
def test_the_cubics_equilibria_and_speed(theta, upper):
    kinetics = cubic(theta, upper)
    assert (kinetics.theta, kinetics.upper_equilibrium) == pytest.approx((theta, upper), rel=1e-12)
    assert kinetics.front_speed(3.0) == pytest.approx(math.sqrt(3.0 / 2) * (upper - 2 * theta), rel=1e-6)


def test_the_cubics_critical_share_and_hypotheses():
    kinetics = cubic(0.3, 0.9)
    assert kinetics.theta_c == pytest.approx(0.8 - math.sqrt(0.1), rel=1e-12)  # a root of p² − 1.6 p + 0.54
    assert all(kinetics.hypotheses().values()) and "∫f over (0, 0.9) is positive" in kinetics.hypotheses()
    assert cubic(0.3, 1.0).upper_equilibrium == 1.0
    assert cubic(0.6, 0.9).theta_c is None and cubic(0.6, 0.9).blocking_resistance(1.0) is None


@pytest.mark.parametrize(
    "roots", [[0, 0.3, 1.2], [0, -0.3, 0.9], [0.1, 0.3, 0.9], [0, 0.2, 0.4, 0.6, 0.8], [0, 0.2, 0.4, 0.6, 1], [0]]
)
def test_what_is_not_bistable(roots):
    kinetics = of(with_derivatives(-Polynomial.fromroots(roots)))
    found = [kinetics.theta, kinetics.upper_equilibrium, kinetics.theta_c, kinetics.front_speed(1.0)]
    found += [kinetics.blocking_resistance(1.0), bubble(kinetics, 1.0, 1, 0.7), cheapest_bubble(kinetics, 1.0, 1, 9.0)]
    assert found == [None] * 7


def test_a_bubble_below_the_upper_equilibrium_against_its_first_integral():
    F, alpha = (-Polynomial.fromroots([0, 0.3, 0.9])).integ(), 0.8
    quotient = (F - F(alpha)) // Polynomial([-alpha, 1])  # dx = dp / √(2 (α − p) quotient)

    def over_profile(function):
        return quad(lambda p: function(p) / math.sqrt(2 * quotient(p)), 0, alpha, weight="alg", wvar=(0, -0.5))[0]

    found = bubble(cubic(0.3, 0.9), 1.0, 1, alpha)
    assert found.radius == pytest.approx(over_profile(lambda p: 1), rel=1e-7)
    assert found.cost == pytest.approx(2 * over_profile(lambda p: -math.log1p(-p)), rel=1e-7)
    assert [bubble(cubic(0.3, 0.9), 1.0, 1, too_high) for too_high in (0.9, 0.95)] == [None, None]


def test_the_cheapest_bubble_below_a_low_upper_equilibrium():
    kinetics = cubic(0.08, 0.2)
    best = cheapest_bubble(kinetics, 1.0, 1, math.inf)
    assert kinetics.theta_c < best.alpha < 0.2
    gap = 0.2 - best.alpha
    assert all(bubble(kinetics, 1.0, 1, 0.2 - gap * factor).cost > best.cost for factor in (0.99, 1.01))


def test_the_blocking_resistance_scales_as_the_fronts_width():
    """In q = p/0.9 the first is the second, with its rates times 0.81."""
    lower, full = cubic(0.3, 0.9), cubic(1 / 3, 1.0)
    assert lower.blocking_resistance(4.0) == pytest.approx(full.blocking_resistance(1.0) * 2 / 0.9, rel=1e-8)
