"""The values that a sweep gives to scenario keys."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from wolbfem.scenario.calendar import date_of, days_from, is_date, read_date
from wolbfem.scenario.parameters import NO_PARAMETERS, Parameters
from wolbfem.scenario.schema import ALL_KEYS
from wolbfem.scenario.section import canonical
from wolbfem.scenario.validation import key_parts
from wolbfem.scenario.values import listed
from wolbfem.support.errors import InputError, suggestion

MAX_POINTS = 100_000  # of a sweep; each is a whole run, so more than this is a slip of the hand

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_DATE = r"\s*(\d{4}-\d\d-\d\d)\s*"
_COUNT = r"\s*(\d{1,30})"
_NUMBER_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}:{_COUNT}\b\s*([^\d\s.,:].*)?")
_DATE_RANGE = re.compile(rf"{_DATE}:{_DATE}:{_COUNT}\s*")
_DIGITS = 12  # enough for any key, and few enough that 0.1 + 0.2 shows as 0.3


def swept_values(table: Mapping[str, Any], parameters: Parameters = NO_PARAMETERS) -> dict[str, list[Any]]:
    """Expand each key's list, or its range "first:last:count" of dates or of numbers that may end in a unit."""
    own_keys = [f"{section}.{canonical(name)}" for name in parameters for section in ("model", "uncertainty")]
    known = [*ALL_KEYS, *own_keys]
    lists = {key: _values(key, given) for key, given in _dotted(table)}
    if unknown := [key for key in lists if _outer_key(key) not in known]:
        raise InputError(*(f"sweep: unknown key {key!r}; {suggestion(key, known)}" for key in unknown))
    if not lists:
        raise InputError('sweep: nothing to vary. Add a [sweep] table, or use --vary "release.budget=0.2:1:9"')
    return lists


def _outer_key(key: str) -> str:
    """Give the section and key, without a barrier's number, a control's name or the names within a table."""
    return ".".join(re.sub(r"^(barrier(?=\.\d)|control(?=\..+\.))\.[^.]+", r"\1", key).split(".")[:2])


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Give each value by its dotted key. In TOML an unquoted `release.budget` is a table within a table."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield ".".join(key_parts(f"{prefix}{name}")), value


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, str) and ":" in given and not is_date(given):
        try:
            given = _range(given)
        except InputError as error:
            raise InputError(f"sweep: {key}: {error}") from None
    if not listed(given):
        raise InputError(f"sweep: {key}: has no values")
    return [_with_dates_as_text(value) for value in listed(given)]


def _with_dates_as_text(value: Any) -> Any:
    """Turn dates into text, since the values go into JSON and CSV."""
    if isinstance(value, list | tuple):
        return [_with_dates_as_text(item) for item in value]
    return value.isoformat() if isinstance(value, dt.date) else value


def _range(text: str) -> list[Any]:
    if parts := _DATE_RANGE.fullmatch(text):
        first, last = read_date(parts[1]).date(), read_date(parts[2]).date()
        return [date_of(first, round(days)) for days in _evenly(0, days_from(first, last), int(parts[3]))]
    if parts := _NUMBER_RANGE.fullmatch(text):
        numbers, unit = _evenly(float(parts[1]), float(parts[2]), int(parts[3])), parts[4]
        return [f"{number:.{_DIGITS}g} {unit}" for number in numbers] if unit else numbers
    raise InputError(f"a range is written first:last:count, with a whole count, not {text[:60]!r}")


def _evenly(first: float, last: float, count: int) -> list[float]:
    if count > MAX_POINTS:
        raise InputError(f"the range has {count:,} values, over the limit of {MAX_POINTS:,} points")
    return [float(f"{value:.{_DIGITS}g}") for value in np.linspace(first, last, count)]
