"""What words, pictures and exports are made from."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wolbfem.results.maps import Maps
from wolbfem.results.stored import Tables
from wolbfem.scenario.calendar import date_of

Summary = Mapping[str, Any]
HECTARE = 1e4  # in m²
# The entries of a summary of which a rounded plan has its own.
_OUTCOME = ("objective", "mean_infected", "fate", "sets", "fragility", "capacity_fragility", "brittle")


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

    @cached_property
    def carried_out(self) -> "Contents":
        """The contents as pages and pictures show them: the plan that is carried out, and its mean over the cases.

        A result that holds no such maps keeps those of the plan before rounding, under its first parameter set.
        """
        summary, maps = carried_out(self.summary), self.maps
        if maps and maps.expected:
            expected = maps.expected
            maps = replace(
                maps,
                dates=np.array(summary["dates"]),
                release=expected.get("release", maps.release),
                times=np.array([row["time"] for row in self.tables["expected_spread"]]),
                states={"infected": expected["infected"]},
                coefficients=maps.coefficients | ({"chance": expected["chance"]} if "chance" in expected else {}),
            )
        return replace(self, summary=summary, maps=maps)


def has_release(summary: Summary) -> bool:
    """Tell whether the result is of a Model, with its release and its infected share, and not of a plain PDE."""
    return bool(summary.get("has_release", True))


def carried_out(summary: Summary) -> Summary:
    """Give the summary of the plan that is carried out, which in a town is the one on the sheets.

    The rounded plan's figures take the place of the others, and the summary as stored is under "before_rounding".
    """
    rounded = summary.get("rounded_plan")
    if not rounded or "before_rounding" in summary:
        return summary
    keys = (*_OUTCOME, "dates", "spent_by_date") if "spent_by_date" in rounded else _OUTCOME
    own = {key: rounded[key] for key in keys if key in rounded}
    if "outlook" in rounded:
        own["outlook"] = summary["outlook"] | rounded["outlook"]  # the baselines stay
    return {**summary, **own, "before_rounding": summary}


def carried_out_row(row: Summary) -> Summary:
    """Give a sweep's row with the figures of the rounded plan and of the draws in place of the others."""
    shown = {**row} | {name.removeprefix("rounded_"): row[name] for name in row if name.startswith("rounded_")}
    if "expected" not in row:
        return shown
    of_middle_values = ("fate", "uniform_objective", "uniform_mean_infected")
    shown |= {"mean_infected": row["expected"], "objective": row["expected_objective"]}
    return {name: value for name, value in shown.items() if name not in of_middle_values}


def calendar_date(summary: Summary, time: float) -> datetime.date | None:
    """Give the day in which a time falls, if the run has a calendar."""
    if not summary.get("start"):
        return None
    return date_of(datetime.date.fromisoformat(summary["start"]), time)
