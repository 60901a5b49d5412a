"""Calendar dates: reading them from text, and counting days from the start."""

import contextlib
import datetime as dt
import math
import re

from wolbfem.support.errors import InputError

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
DATE_ORDERS = (DAY_FIRST, MONTH_FIRST)
# A run lies between these. An earlier year is a slip, and a season needs the year after the last.
FIRST_DATE, LAST_DATE = dt.date(1000, 1, 1), dt.date(9998, 12, 31)

_DAY = dt.timedelta(days=1)
_ROUNDING = 1e-6  # days; a sum of time steps may fall this far short of midnight
_LONGEST_DATE = 60  # characters; a weekday, a date and a time with its zone fit
_CLOCK = r"(?:[T\s,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}\.?{_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/]|\. ?)(\d{{1,2}})\2(\d{{4}}|\d\d)\.?{_CLOCK}")
_MONTH_NAME = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?)(?![a-z])",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(
    r"(\d{1,2}([:h]\d\d){1,2}([.,]\d+)?\s*([ap]\.?m\.?)?|\d{1,2}(\.\d\d)?\s*[ap]\.?m\b)"
    r"\s*(z|utc|gmt)?\s*([-+]\d\d?(:?\d\d)?\b)?",
    re.IGNORECASE,
)
# A day, a month's name (here @) and a year, in the orders that people write. The parser would also take "28-30 Mar
# 2027" or "Mar 28-30" for a date, with one of the days as its year.
_ONE_DATE = re.compile(
    r"\D*(\d\d?\D*@\D*(\d\d|\d{4})|\d{4}\D*@\D*\d\d?|@\D*\d\d?\D+\d{4}"
    r"|@(?P<mark>[-/. ])\d\d?((?P=mark)|, ?)\d\d)\D*"
)
# The parser fills what a text leaves out from a default. Two defaults that differ in every part reveal that.
_DEFAULTS = (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 2))


def date_of(start: dt.date, days: float) -> dt.date:
    """Give the date on which the time `days` falls."""
    return start + math.floor(days + _ROUNDING) * _DAY


def days_from(start: dt.date, date: dt.date) -> float:
    """Count the days from the beginning of `start`. A time of day counts as a fraction, by the local clock."""
    return (_as_datetime(date) - _as_datetime(start)) / _DAY


def _as_datetime(date: dt.date) -> dt.datetime:
    if isinstance(date, dt.datetime):
        return date.replace(tzinfo=None)
    return dt.datetime.combine(date, dt.time())


def is_date(value: object) -> bool:
    """Tell whether `value` is meant as a date, even a wrong one. As arithmetic, "2027-10-11" would pass for 2006."""
    if not isinstance(value, str):
        return isinstance(value, dt.date)
    text = value.strip()
    if len(text) > _LONGEST_DATE:
        return False
    if parts := _YEAR_LAST.fullmatch(text):
        has_full_year = len(parts[4]) == 4
        return has_full_year or bool(readings_of(text))
    return bool(_YEAR_FIRST.fullmatch(text) or _MONTH_NAME.search(text))


def readings_of(text: str) -> dict[str, dt.datetime]:
    """Give the date that `text` means in each of the DATE_ORDERS in which it is one."""
    text = text.strip()
    if len(text) > _LONGEST_DATE:
        return {}
    if parts := _YEAR_LAST.fullmatch(text):
        first, second, year, clock = parts[1], parts[3], parts[4], text[parts.end(4) :].lstrip(".")
        year = year if len(year) == 4 else str(dt.datetime.strptime(year, "%y").year)
        readings = {
            DAY_FIRST: _parse_year_first(f"{year}-{second}-{first}{clock}"),
            MONTH_FIRST: _parse_year_first(f"{year}-{first}-{second}{clock}"),
        }
        return {order: date for order, date in readings.items() if date}
    if _YEAR_FIRST.fullmatch(text):
        date = _parse_year_first(text)
    else:
        date = _parse(text) if _ONE_DATE.fullmatch(_MONTH_NAME.sub("@", _TIME_OF_DAY.sub(" ", text))) else None
    return dict.fromkeys(DATE_ORDERS, date) if date else {}


def _parse_year_first(text: str) -> dt.datetime | None:
    with contextlib.suppress(ValueError):
        return _as_datetime(dt.datetime.fromisoformat(text))
    month = int(re.split(r"\D", text)[1])
    date = _parse(text)
    return date if date and date.month == month else None  # the parser would swap a 13th month for the day


def _parse(text: str) -> dt.datetime | None:
    from dateutil import parser

    try:
        one, other = (parser.parse(text, default=default, ignoretz=True) for default in _DEFAULTS)
    except (ValueError, ArithmeticError):
        return None
    return one if one == other else None


def read_date(value: object, order: str | None = None) -> dt.datetime:
    """Read a date or its text. `order` settles the likes of 01/03/2027."""
    if isinstance(value, dt.date):
        return _as_datetime(value)
    text = str(value).strip()
    readings = readings_of(text)
    if not readings:
        raise InputError(f"cannot read {text[:_LONGEST_DATE]!r} as a date; write it as year-month-day, like 2027-03-01")
    if order:
        if order not in readings:
            raise InputError(f"{text!r} is no date when read {order}, as time.date_order asks")
        return readings[order]
    meanings = sorted(set(readings.values()))
    if len(meanings) > 1:
        either = " or ".join(date.date().isoformat() for date in meanings)
        raise InputError(f"{text!r} is ambiguous; write {either}, or set time.date_order")
    return meanings[0]
