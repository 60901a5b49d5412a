import pytest
from helpers import scenario

from wolbfem import InputError


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uncertainty__draws": 10**13}, "uncertainty.draws: .* to 100,000"),
        ({"uncertainty__outlook_draws": 100_001}, "uncertainty.outlook_draws: .* to 100,000"),
        ({"release__container": 10**20}, "release.container: .* to 1,000,000,000"),
        ({"release__times": [n / 10_000 for n in range(10_001)]}, "release.times: has 10,001 dates, over the limit"),
        ({"time__start": "9999-12-01"}, "time.start: must lie in the years 1000 to 9998"),
        ({"time__start": "0027-03-01"}, "time.start: must lie in the years 1000 to 9998"),
        ({"time__start": "2027-03-01", "time__horizon": "9000 years"}, "time.horizon: .* after the year 9998"),
    ],
)
def test_a_number_over_a_fixed_limit_is_told_the_limit(changes, message):
    with pytest.raises(InputError, match=message):
        scenario(**changes)
