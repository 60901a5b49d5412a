"""The time steps between 0 and the horizon, and the impulses and the pieces of controls that fall in them."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError

Slope = tuple[tuple[int, float], ...]  # how a time changes with the dates: pairs of a date's number and a rate
_ROUNDING = 1e-12  # of the horizon: times closer than this are one
_STEP_ROUNDING = 1e-9  # of a step: an interval of a whole number of steps must not get one more


@dataclass(frozen=True)
class Timing:
    """When things happen.

    An impulse adds a density at a date, at once or evenly over the `duration`. Impulses are numbered: first the planned
    ones, which are rows of the plan, and then the logged ones, which are given.
    """

    dates: tuple[float, ...]
    duration: float
    horizon: float
    since: float | None = None  # J is the mean over time from here, or else is taken at the horizon
    logged_dates: tuple[float, ...] = ()
    observed_times: tuple[float, ...] = ()  # at which a step must end
    pieces: tuple[int | None, ...] = ()  # for each control, its equal periods; None for as many as there are steps

    @property
    def end_of_log(self) -> float:
        """Dates that are moved stay after it."""
        return min(max(self.logged_dates) + self.duration, self.horizon) if self.logged_dates else 0.0


@dataclass(frozen=True)
class TimeSteps:
    """How finely to step."""

    step: float  # the longest step
    impulse_steps: int  # the least number of steps in an impulse, or of substeps in an instant one
    fast_rate: float = 0.0  # of a stiff mode, which is resolved where an impulse excites it; else 0
    max_steps: float = math.inf


@dataclass(frozen=True)
class Anchor:
    """Dates for which the steps are counted. Within `reach` of them, the schedule is a smooth function of its dates."""

    dates: tuple[float, ...]
    reach: float


@dataclass(frozen=True)
class Step:
    """A time step, or an instant impulse."""

    start: float
    length: float
    nominal: float  # the length that the discretisation is chosen for, which stays as dates move; 0 for an instant
    impulses: tuple[int, ...] = ()
    impulse_share: float = 0.0  # of each of those impulses
    is_rough: bool = False  # whether it is the first after an impulse began or ended, so the state may have jumps
    start_slope: Slope = ()
    end_slope: Slope = ()
    pieces: tuple[int, ...] = ()  # for each control, the row of the plan that holds in this step

    @property
    def end(self) -> float:
        return self.start + self.length

    @property
    def is_instant(self) -> bool:
        return not self.nominal

    def part(self, offset: float, share: float) -> "Step":
        """From `offset` of the way through this step, for `share` of its length. It may reach into the next."""
        return Step(
            self.start + offset * self.length,
            share * self.length,
            share * self.nominal,
            self.impulses,
            share * self.impulse_share,
            self.is_rough and not offset,
            self._slope_at(offset),
            self._slope_at(offset + share),
            self.pieces,
        )

    def _slope_at(self, offset: float) -> Slope:
        rates = {date: (1 - offset) * rate for date, rate in self.start_slope}
        for date, rate in self.end_slope:
            rates[date] = rates.get(date, 0.0) + offset * rate
        return tuple(rates.items())


@dataclass(frozen=True)
class Schedule:
    """Frame k is the state after k steps. An instant impulse has a frame on either side, at the same time."""

    steps: tuple[Step, ...]
    timing: Timing
    time_steps: TimeSteps
    horizon_frame: int
    is_movable: bool

    @functools.cached_property
    def times(self) -> Array:
        """Of the frames."""
        times = np.array([*(step.start for step in self.steps), self.steps[-1].end])
        times[self.horizon_frame] = self.timing.horizon
        return times

    @property
    def step_count(self) -> int:
        return sum(not step.is_instant for step in self.steps[: self.horizon_frame])

    @functools.cached_property
    def control_rows(self) -> tuple[range, ...]:
        """Give the rows of a plan that each control has. They follow those of the dates."""
        return _control_rows(self.timing, self.time_steps)

    @property
    def row_count(self) -> int:
        return len(self.timing.dates) + sum(map(len, self.control_rows))

    def instant(self, frame: int) -> Step:
        """Give a frame as a step of no length, with the pieces of the step after it, or at the horizon before it."""
        if frame == self.horizon_frame or frame == len(self.steps):
            return Step(float(self.times[frame]), 0.0, 0.0, pieces=self.steps[frame - 1].pieces)
        return self.steps[frame].part(0.0, 0.0)

    def frame_before(self, time: float) -> int:
        """The frame nearest to the time, before any impulse at it."""
        distances = np.abs(self.times - time)
        return int(np.argmax(distances <= distances.min() + _ROUNDING * self.timing.horizon))

    def frame_after(self, time: float) -> int:
        """The frame nearest to the time, after any impulse at it."""
        frame = self.frame_before(time)
        return frame + (frame < len(self.steps) and self.steps[frame].is_instant)

    def extended(self, length: float, steps: int) -> "Schedule":
        """With further steps past the horizon, which do not count in J."""
        run_on = _divided(Step(self.timing.horizon, length, length, is_rough=True), steps)
        return replace(self, steps=(*self.steps, *run_on))

    @functools.cached_property
    def cost_weights(self) -> dict[int, float]:
        """J is the sum of the cost at these frames, with these weights. A mean over time joins them by lines."""
        if self.timing.since is None:
            return {self.horizon_frame: 1.0}
        weights: dict[int, float] = {}
        for frame, step, counted in self._counted_steps():
            part = counted * step.length / (self.timing.horizon - self.timing.since)
            weights[frame] = weights.get(frame, 0.0) + part * counted / 2
            weights[frame + 1] = weights.get(frame + 1, 0.0) + part * (1 - counted / 2)
        return weights

    def weight_derivative(self, costs: dict[int, Array]) -> Array:
        """What the weights add to the derivative of J by the dates, given each run's cost at each of their frames."""
        by_dates = np.zeros((len(self.timing.dates), len(costs.get(self.horizon_frame, [0]))))
        if self.timing.since is None or not costs:
            return by_dates
        for frame, step, counted in self._counted_steps():
            first, last = costs[frame], costs[frame + 1]
            tilt = (first - last) * counted**2 / 2
            by_end = last + (first - last) * counted - tilt
            by_start = tilt - (first if counted == 1 else 0.0)
            credit_dates(by_dates, step, by_start, by_end)
        return by_dates / (self.timing.horizon - self.timing.since)

    def _counted_steps(self) -> Iterator[tuple[int, Step, float]]:
        """The steps that reach past `since`, each with the frame before it and the share of it that lies past."""
        since = self.timing.since or 0.0
        for frame, step in enumerate(self.steps[: self.horizon_frame]):
            if not step.is_instant and (step.end > since or step.start >= since):
                yield frame, step, 1.0 if step.start >= since else (step.end - since) / step.length


def credit_dates(by_dates: Array, step: Step, by_start: Array | float, by_end: Array | float) -> None:
    """The chain rule, from derivatives by a step's start and end to those by the dates."""
    for date, rate in step.start_slope:
        by_dates[date] += rate * by_start
    for date, rate in step.end_slope:
        by_dates[date] += rate * by_end


def build_schedule(timing: Timing, time_steps: TimeSteps, anchor: Anchor | None = None) -> Schedule:
    """Divide the time into steps. With an `anchor`, the steps know how they move with the dates."""
    rows = _control_rows(timing, time_steps)
    if anchor is None:
        starts = dict(enumerate((*timing.dates, *timing.logged_dates)))
        edges = [timing.horizon * number / len(each) for each in rows for number in range(1, len(each))]
        timing_with_edges = replace(timing, observed_times=(*timing.observed_times, *edges))
        intervals = list(_fixed_intervals(starts, timing_with_edges, timing.horizon, time_steps))
    else:
        assert all(len(each) == 1 for each in rows)  # the edges of pieces would not move with the dates
        logged = dict(enumerate(timing.logged_dates, len(timing.dates)))
        intervals = list(_fixed_intervals(logged, timing, timing.end_of_log, time_steps))
        intervals += _movable_intervals(timing, anchor, time_steps)
    count = sum(count for interval, count in intervals if not interval.is_instant)
    if count > time_steps.max_steps:
        raise InputError(
            f"time.step: a step of {time_steps.step:.3g} takes {count:.3g} steps to reach time.horizon, over the limit "
            f"of {time_steps.max_steps:,}. Check the units of the rates, or raise limits.steps."
        )
    if rows:
        intervals = [(_with_pieces(interval, rows, timing.horizon), count) for interval, count in intervals]
    steps = tuple(step for interval, count in intervals for step in _divided(interval, count))
    return Schedule(steps, timing, time_steps, len(steps), anchor is not None)


def _control_rows(timing: Timing, time_steps: TimeSteps) -> tuple[range, ...]:
    counts = [count or count_steps(timing.horizon, time_steps.step) for count in timing.pieces]
    ends = itertools.accumulate(counts, initial=len(timing.dates))
    return tuple(itertools.starmap(range, itertools.pairwise(ends)))


def _with_pieces(interval: Step, rows: Sequence[range], horizon: float) -> Step:
    position = (interval.start + interval.length / 2) / horizon + _ROUNDING
    return replace(interval, pieces=tuple(each[min(int(position * len(each)), len(each) - 1)] for each in rows))


def _divided(interval: Step, count: int) -> Iterator[Step]:
    return (interval.part(number / count, 1 / count) for number in range(count))


def count_steps(length: float, step: float) -> int:
    return max(1, math.ceil(length / step - _STEP_ROUNDING))


def _fixed_intervals(
    starts: dict[int, float], timing: Timing, last: float, time_steps: TimeSteps
) -> Iterator[tuple[Step, int]]:
    """The intervals between events from 0 to `last`, each with its number of steps. `starts` are the impulses'."""
    duration = timing.duration
    numbers, dates = np.array(list(starts), dtype=int), np.array(list(starts.values()))
    slack = _ROUNDING * timing.horizon
    slack = min(slack, duration / 4) if duration else 0.0  # an impulse may end where the next begins
    events = {0.0, *dates.tolist(), *(dates + duration).tolist()}
    marks = sorted({time for time in (*events, *timing.observed_times) if time < last} | {last})
    is_rough = True
    for start, end in itertools.pairwise([*marks, last]):
        is_rough = is_rough or start in events
        if not duration and (instant := tuple(numbers[dates == start].tolist())):
            yield Step(start, 0.0, 0.0, instant, 1.0), 1
        if end - start > slack:
            middle, length = (start + end) / 2, end - start
            active = tuple(numbers[(dates < middle) & (middle < dates + duration)].tolist())
            longest = time_steps.step
            if active:
                longest = min(longest, duration / time_steps.impulse_steps / len(active))
            share = length / duration if active else 0.0
            yield Step(start, length, length, active, share, is_rough), count_steps(length, longest)
            is_rough = False


def _movable_intervals(timing: Timing, anchor: Anchor, time_steps: TimeSteps) -> Iterator[tuple[Step, int]]:
    """A wait before each impulse and before the horizon, and the impulses between."""

    def waits(dates: Sequence[float]) -> list[tuple[float, float]]:
        starts = [timing.end_of_log, *(date + timing.duration for date in dates)]
        return list(zip(starts, [*dates, timing.horizon], strict=True))

    def moves_with(date: int) -> Slope:
        return ((date, 1.0),) if 0 <= date < len(timing.dates) else ()

    longest_waits = [end - start + 2 * anchor.reach for start, end in waits(anchor.dates)]
    for date, (start, end) in enumerate(waits(timing.dates)):
        count, slope = count_steps(longest_waits[date], time_steps.step), moves_with(date)
        nominal = count * time_steps.step
        yield Step(start, end - start, nominal, is_rough=True, start_slope=moves_with(date - 1), end_slope=slope), count
        if slope:
            count = max(time_steps.impulse_steps, count_steps(timing.duration, time_steps.step))
            impulse = Step(
                end, timing.duration, timing.duration, (date,), 1.0, is_rough=True, start_slope=slope, end_slope=slope
            )
            yield impulse, count if timing.duration else 1
