import numpy as np
import pytest
from helpers import stock_set
from hypothesis import given
from hypothesis import strategies as st

from wolbfem.core.control.dates import Calendar

LIMITS = st.sampled_from([0.0, np.inf]) | st.floats(1e-3, 30)


@given(st.integers(0, 10**6), st.lists(LIMITS, min_size=1, max_size=4), LIMITS, st.floats(-3, 5))
def test_the_projection_is_feasible_idempotent_and_nearest(seed, date_caps, budget, power):
    random = np.random.default_rng(seed)
    cap = random.choice([0, 0.5, 2], 25)
    feasible = stock_set(random.uniform(0.01, 1, 25), cap, np.array(date_caps), budget)
    target, other = 10**power * random.normal(0.5, 1, (2, len(date_caps), 25))
    plan = feasible.project(target)
    assert (plan >= 0).all() and (plan <= cap).all()
    assert (feasible.spent(plan) <= date_caps).all() and feasible.spent(plan).sum() <= budget
    assert feasible.project(plan) == pytest.approx(plan, abs=1e-10)
    # The nearest point of a convex set makes an obtuse angle with every other.
    assert feasible.inner(target - plan, feasible.project(other) - plan) <= 1e-8 * (1 + 10**power) ** 2
    assert feasible.spent(feasible.even()).sum() == pytest.approx(feasible.stock, rel=1e-8)


@given(st.lists(st.floats(-20, 60), min_size=1, max_size=6))
def test_projected_dates_keep_their_order_and_gap(dates):
    calendar = Calendar(gap=3, latest=40, reach=4)
    moved = calendar.project(np.array(dates))
    assert moved[0] >= 0 and moved[-1] <= 40 + 1e-12 and (np.diff(moved) >= 3 - 1e-12).all()
    assert calendar.project(moved) == pytest.approx(moved)
