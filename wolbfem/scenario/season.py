"""Seasons: a factor on the carrying capacity that changes with time."""

import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationInfo

from wolbfem.scenario import values as v
from wolbfem.scenario.formula import Formula
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

SeasonSpec = float | Formula | tuple[float, ...] | Callable[[Array], ArrayLike]

_YEAR = 365.25  # days; with a leap day every fourth year the months never drift by a whole day
_MONTH_LENGTHS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def read_season(value: Any, info: ValidationInfo) -> SeasonSpec:
    if isinstance(value, str):
        value = v.read_text_value(value, v.context_of(info).nesting, variables=("t",))
    if callable(value):
        return value
    if not isinstance(value, list | tuple | np.ndarray):
        return v.read_number(value, v.POSITIVE, v.PLAIN, info)
    months = v.listed(value)
    if len(months) != len(_MONTH_LENGTHS):
        raise InputError(f"a list needs twelve numbers, from January to December, not {len(months)}")
    return tuple(v.read_number(factor, v.POSITIVE, v.PLAIN, info) for factor in months)


def season_function(season: SeasonSpec | None, start: dt.date | None) -> Callable[[Array], Array] | None:
    """Give the function from times to factors, for arrays of any shape; or None if there is no season."""
    if season is None:
        return None
    unchecked = _unchecked(season, start)

    def factors_at(times: Array) -> Array:
        flat = np.asarray(times, dtype=float).ravel()
        try:
            factors = np.broadcast_to(np.asarray(unchecked(flat), dtype=float), flat.shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"model.season: the function must turn an array of times into factors ({error})") from None
        if (wrong := np.flatnonzero(~(np.isfinite(factors) & (factors > 0)))).size:
            factor, time = factors[wrong[0]], flat[wrong[0]]
            raise InputError(f"model.season: must be finite and greater than 0, but is {factor:.4g} at time {time:.6g}")
        return factors.reshape(np.shape(times)).copy()

    return factors_at


def _unchecked(season: SeasonSpec, start: dt.date | None) -> Callable[[Array], ArrayLike]:
    if isinstance(season, Formula):
        return lambda times: season(times[np.newaxis])
    if isinstance(season, tuple):
        return _through_months(season, start)
    return season if callable(season) else lambda _: season


def _through_months(factors: tuple[float, ...], start: dt.date | None) -> Callable[[Array], Array]:
    """Fit a periodic cubic spline through the middle of each month. It joins logarithms, so it stays positive."""
    from scipy.interpolate import CubicSpline

    middles = np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS / 2
    spline = CubicSpline([*middles, middles[0] + _YEAR], np.log([*factors, factors[0]]), bc_type="periodic")
    days_into_year = _MONTH_LENGTHS[: start.month - 1].sum() + start.day - 1 if start else 0.0
    return lambda times: np.asarray(np.exp(spline(times + days_into_year)))
