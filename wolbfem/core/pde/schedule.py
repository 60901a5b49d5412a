"""The time steps between 0 and the horizon, and the releases that fall in them."""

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
    """When things happen. Releases are numbered: first the planned ones, then the logged."""

    dates: tuple[float, ...]
    duration: float
    horizon: float
    since: float | None = None  # J is the mean over time from here, or else is taken at the horizon
    logged_dates: tuple[float, ...] = ()
    observed_times: tuple[float, ...] = ()  # at which a step must end

    @property
    def end_of_log(self) -> float:
        """Dates that are moved stay after it."""
        return min(max(self.logged_dates) + self.duration, self.horizon) if self.logged_dates else 0.0


@dataclass(frozen=True)
class TimeSteps:
    """How finely to step."""

    step: float  # the longest step
    release_steps: int  # the least number of steps in a release, or of substeps in an instant one
    fast_rate: float = 0.0  # of a stiff mode, which is resolved where a release excites it; else 0
    max_steps: float = math.inf


@dataclass(frozen=True)
class Anchor:
    """Dates for which the steps are counted. Within `reach` of them, the schedule is a smooth function of its dates."""

    dates: tuple[float, ...]
    reach: float


@dataclass(frozen=True)
class Step:
    """A time step, or an instant release."""

    start: float
    length: float
    nominal: float  # the length that the discretisation is chosen for, which stays as dates move; 0 for an instant
    releases: tuple[int, ...] = ()
    release_share: float = 0.0  # of each of those releases
    is_rough: bool = False  # whether it is the first after a release began or ended, so the state may have jumps
    start_slope: Slope = ()
    end_slope: Slope = ()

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
            self.releases,
            share * self.release_share,
            self.is_rough and not offset,
            self._slope_at(offset),
            self._slope_at(offset + share),
        )

    def _slope_at(self, offset: float) -> Slope:
        rates = {date: (1 - offset) * rate for date, rate in self.start_slope}
        for date, rate in self.end_slope:
            rates[date] = rates.get(date, 0.0) + offset * rate
        return tuple(rates.items())


@dataclass(frozen=True)
class Schedule:
    """Frame k is the state after k steps. An instant release has a frame on either side, at the same time."""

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

    def frame_before(self, time: float) -> int:
        """The frame nearest to the time, before any release at it."""
        distances = np.abs(self.times - time)
        return int(np.argmax(distances <= distances.min() + _ROUNDING * self.timing.horizon))

    def frame_after(self, time: float) -> int:
        """The frame nearest to the time, after any release at it."""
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
        by_dates = np.zeros((len(self.timing.dates), len(costs[self.horizon_frame])))
        if self.timing.since is None:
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
    if time_steps.release_steps > time_steps.max_steps:
        raise InputError("release: its density is thousands of times the capacity. Check units, or raise limits.steps.")
    if anchor is None:
        starts = dict(enumerate((*timing.dates, *timing.logged_dates)))
        intervals = list(_fixed_intervals(starts, timing, timing.horizon, time_steps))
    else:
        logged = dict(enumerate(timing.logged_dates, len(timing.dates)))
        intervals = list(_fixed_intervals(logged, timing, timing.end_of_log, time_steps))
        intervals += _movable_intervals(timing, anchor, time_steps)
    count = sum(count for interval, count in intervals if not interval.is_instant)
    if count > time_steps.max_steps:
        raise InputError(
            f"time.step: a step of {time_steps.step:.3g} takes {count:.3g} steps to reach time.horizon, over the limit "
            f"of {time_steps.max_steps:,}. Check the units of the rates, or raise limits.steps."
        )
    steps = tuple(step for interval, count in intervals for step in _divided(interval, count))
    return Schedule(steps, timing, time_steps, len(steps), anchor is not None)


def _divided(interval: Step, count: int) -> Iterator[Step]:
    return (interval.part(number / count, 1 / count) for number in range(count))


def count_steps(length: float, step: float) -> int:
    return max(1, math.ceil(length / step - _STEP_ROUNDING))


def _fixed_intervals(
    starts: dict[int, float], timing: Timing, last: float, time_steps: TimeSteps
) -> Iterator[tuple[Step, int]]:
    """The intervals between events from 0 to `last`, each with its number of steps. `starts` are the releases'."""
    duration = timing.duration
    numbers, dates = np.array(list(starts), dtype=int), np.array(list(starts.values()))
    slack = _ROUNDING * timing.horizon
    slack = min(slack, duration / 4) if duration else 0.0  # a release may end where the next begins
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
                longest = min(longest, duration / time_steps.release_steps / len(active))
            share = length / duration if active else 0.0
            yield Step(start, length, length, active, share, is_rough), count_steps(length, longest)
            is_rough = False


def _movable_intervals(timing: Timing, anchor: Anchor, time_steps: TimeSteps) -> Iterator[tuple[Step, int]]:
    """A wait before each release and before the horizon, and the releases between."""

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
            count = max(time_steps.release_steps, count_steps(timing.duration, time_steps.step))
            release = Step(
                end, timing.duration, timing.duration, (date,), 1.0, is_rough=True, start_slope=slope, end_slope=slope
            )
            yield release, count if timing.duration else 1
