"""Dates on functions whose minimum is known."""

import numpy as np
import pytest

from wolbfem.core.control.dates import Calendar, DateOptions, move_dates

CALENDAR = Calendar(gap=5, latest=200, reach=20)


def moved(function, dates, least_gain):
    return move_dates(lambda _: function, CALENDAR, np.array(dates), DateOptions(least_gain), lambda: False)


def test_a_slight_slope_is_followed_to_its_end_although_another_date_presses_on_a_bound():
    def function(dates):
        return dates[0] + 1e-5 * (dates[1] - 150) ** 2, np.array([1, 2e-5 * (dates[1] - 150)])

    dates, gain = moved(function, [0.001, 10.0], 1e-3)
    assert dates == pytest.approx([0, 150], abs=5) and gain <= 1e-3


def test_noise_in_the_gradient_does_not_keep_the_dates_from_converging():
    random = np.random.default_rng(0)

    def function(dates):
        offset = dates - [40, 90]
        return offset @ offset / 2, offset + 0.3 * random.standard_normal(2)

    dates, gain = moved(function, [10.0, 30.0], 1e-3)
    assert dates == pytest.approx([40, 90], abs=0.5) and gain <= 1e-3
