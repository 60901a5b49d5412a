"""Times in UTC, as forms and GIS servers store them, and the local dates on which they fall."""

import datetime as dt
import re

from wolbfem.towns.tables.sheet import Cell

_UTC_MARK = re.compile(r":\d\d(\.\d+)?\s*([AP]M\s*)?(Z|(UTC|GMT)?\+00(:?00)?|UTC|GMT)(\s+\d{4})?$", re.IGNORECASE)
_SINCE_1970 = re.compile(r"([1-3]\d{9})(\d{3})?(\.\d*)?")  # seconds or milliseconds, in the years 2001 to 2096
_LATE_HOUR = 22  # a zone's clocks may run up to two hours ahead of the sun


def epoch_time(cell: Cell) -> dt.datetime | None:
    """Return the time in UTC that a count of seconds or milliseconds since 1970 stands for, if the cell is one."""
    parts = _SINCE_1970.fullmatch(str(cell))
    return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(parts[1])) if parts else None


def is_utc(cell: Cell) -> bool:
    return bool(_UTC_MARK.search(str(cell)) or epoch_time(cell))


def hours_ahead_of_utc(longitude: float) -> int:
    """Return the hours of the time zone that suits the sun at this longitude."""
    return round(longitude / 15)


def local_date(utc: dt.datetime, hours: int) -> dt.date:
    """Return the date at a place whose sun is `hours` ahead of UTC.

    A bare date is often stored as its local midnight, so a round time in the late evening begins the next day.
    """
    local = utc + dt.timedelta(hours=hours)
    is_midnight = local.hour >= _LATE_HOUR and local.minute % 15 == 0 and local.second == 0
    return local.date() + dt.timedelta(days=int(is_midnight))
