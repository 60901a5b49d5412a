"""What words, pictures and exports are made from."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wolbfem.results.maps import Maps
from wolbfem.results.stored import Tables
from wolbfem.scenario.calendar import date_of

Summary = Mapping[str, Any]
HECTARE = 1e4  # in m²


@dataclass(frozen=True)
class Contents:
    summary: Summary
    tables: Tables
    maps: Maps | None = None
    point_maps: Sequence[Maps | None] = ()  # one for each row of a sweep's table
    plan_and_outcome: Callable[[], Maps] | None = None  # on the whole mesh, where `maps` may be a sample

    @property
    def is_town(self) -> bool:
        return self.maps is not None and self.maps.place is not None

    @property
    def is_fit(self) -> bool:
        return bool(self.summary["command"] == "fit")


def calendar_date(summary: Summary, time: float) -> datetime.date | None:
    """The day in which a time falls, if the run has a calendar."""
    if not summary.get("start"):
        return None
    return date_of(datetime.date.fromisoformat(summary["start"]), time)
