"""Warnings for a plan whose dates have gone by, so that nobody can carry it out."""

import datetime
from collections.abc import Iterator, Sequence

from wolbfem.commands.inputs import Inputs
from wolbfem.results.stored import read_summary
from wolbfem.scenario.calendar import date_of
from wolbfem.support.parallel import from_root


def notes_on_past_dates(inputs: Inputs, dates: Sequence[float]) -> Iterator[str]:
    """Name each sign that the first planned date has gone by: the log, a fit's counts, and for a town the calendar.

    These are no errors, since a study may well ask what would have been best. Collective.
    """
    settings, first, start = inputs.settings, min(dates), inputs.settings.time.start

    def named(time: float) -> str:
        return date_of(start, time).isoformat() if start else f"time {time:g}"

    def note(evidence: str) -> str:
        return (
            f"The plan starts on {named(first)}, but {evidence}. It cannot be carried out as it stands: "
            "give later dates in release.times or release.first."
        )

    if (logged := inputs.problem.timing.logged_dates) and first <= max(logged):
        yield note(f"release.log already runs to {named(max(logged))}")
    if fit := settings.uncertainty.fit:
        last_count = from_root(inputs.comm, lambda: read_summary(fit).get("today"))
        if last_count is not None and first < last_count:
            yield note(f"the trap counts of uncertainty.fit already run to {named(last_count)}")
    if start and inputs.problem.source.town and date_of(start, first) < from_root(inputs.comm, today):
        yield note("that day has passed")


def today() -> datetime.date:
    return datetime.date.today()
