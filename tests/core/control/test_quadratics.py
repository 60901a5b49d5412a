"""Descents on a quadratic that is built around its minimum, by the Karush–Kuhn–Tucker conditions."""

import numpy as np
import pytest
from helpers import stock_set

from wolbfem.core.control.lbfgs import LbfgsOptions, descend_together, lbfgs_descent

NODES = 60
MASS = np.random.default_rng(0).uniform(0.5, 1.5, NODES)
MINIMUM = np.clip(0.5 + 0.7 * np.sin(np.arange(2 * NODES) / 5), 0, 1).reshape(2, NODES)
SPENT = MINIMUM @ MASS
ONE_BUDGET = stock_set(MASS, np.ones(NODES), np.full(2, np.inf), SPENT.sum())
FIRST_DATE_CAPPED = stock_set(MASS, np.ones(NODES), np.array([SPENT[0], np.inf]), SPENT.sum())


class Quadratic:
    """At the minimum the slope is minus each date's multiplier, and presses on the bounds where those are met."""

    def __init__(self, multipliers=(1.0, 1.0)):
        self.slope = -np.array(multipliers)[:, None] + 0.3 * (MINIMUM == 0) - 0.3 * (MINIMUM == 1)
        self.curvature = np.random.default_rng(1).permutation(np.geomspace(0.1, 30, 2 * NODES)).reshape(2, NODES)
        self.evaluations = 0

    def gradient(self, plan):
        self.evaluations += 1
        change = plan - MINIMUM
        value = ((self.slope + self.curvature * change / 2) * change) @ MASS
        return 10 + value.sum(), self.slope + self.curvature * change

    def gradients(self, plans):
        return [self.gradient(plan) for plan in plans]


def descended(quadratic, feasible, starts, should_stop=lambda: False):
    descents = [lbfgs_descent(feasible, start, LbfgsOptions(200, 1e-6)) for start in starts]
    return descend_together(descents, quadratic.gradients, should_stop)


@pytest.mark.parametrize(("feasible", "multipliers"), [(ONE_BUDGET, (1.0, 1.0)), (FIRST_DATE_CAPPED, (1.6, 1.0))])
def test_lbfgs_finds_the_minimum_on_the_bounds_and_the_limits(feasible, multipliers):
    (point,) = descended(Quadratic(multipliers), feasible, [feasible.even()])
    assert point.plan == pytest.approx(MINIMUM, abs=5e-3)
    assert point.value == pytest.approx(10, abs=1e-5)
    assert (feasible.spent(point.plan) <= feasible.date_caps).all()
    assert feasible.spent(point.plan).sum() <= feasible.budget


def test_descents_in_step_end_as_each_does_alone():
    starts = np.random.default_rng(2).uniform(size=(3, 2, NODES))
    for start, point in zip(starts, descended(Quadratic(), ONE_BUDGET, starts), strict=True):
        assert np.array_equal(point.plan, descended(Quadratic(), ONE_BUDGET, [start])[0].plan)


def test_a_stopped_descent_gives_its_best_point_so_far():
    quadratic, start = Quadratic(), ONE_BUDGET.even()
    (point,) = descended(quadratic, ONE_BUDGET, [start], lambda: quadratic.evaluations >= 6)
    assert quadratic.evaluations == 6
    assert point.value == quadratic.gradient(point.plan)[0] < quadratic.gradient(start)[0]
