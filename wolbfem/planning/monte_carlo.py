"""Running given plans under many draws of the uncertain parameters: a few at a time, and by teams of ranks."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from wolbfem.core.mesh.probes import locate
from wolbfem.core.pde.schedule import Schedule
from wolbfem.problem.coefficients import Coefficients
from wolbfem.problem.discretization import Dates, Discretization
from wolbfem.problem.hierarchy import MeshHierarchy
from wolbfem.problem.logged import total_density
from wolbfem.problem.time_steps import step_for_draw, with_release_steps
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.log import progress
from wolbfem.support.parallel import reduced
from wolbfem.support.teams import Teams

_CHUNK = 16  # draws in memory at once: they fill the lanes in single precision, or twice in double
_PROTECTED = 0.5  # the infected share above which a place counts as protected
_WATCHED_TIMES = 53  # evenly spaced, beside those of the releases: one for each week of a year


class Watch(NamedTuple):
    """What a sample in detail looks out for."""

    today: float
    target: float  # an infected share


@dataclass(frozen=True)
class Detail:
    """Where, when and for whom a plan's outcome comes about. All but the maps have a row for each draw."""

    mean_maps: Array  # (times, nodes): the infected share, as a mean over the draws
    by_zone: Array  # the mean infected share over each zone of `MeshFields.zone_means`, at the horizon
    by_zone_today: Array
    target_times: Array  # from which the target is met up to the horizon; past the horizon if it is not met there
    people_protected: Array  # who live where the share at the horizon is over the target
    people_times_share: Array  # the integral of the people times the share, over the domain and the time


@dataclass(frozen=True)
class Sample:
    """What one plan leads to, under each draw."""

    objectives: Array
    spread: Array  # (draws, times): the mean infected share, last at the horizon
    protected: Array  # at each node, the share of the draws in which it is over half infected at the horizon
    judged: Array  # (draws, areas): the shares at the horizon that are compared with a target
    detail: Detail | None = None
    at_points: Array | None = None  # (draws, observed times, points): the infected share, before any release then
    constraints: dict[str, Array] = field(default_factory=dict)  # each one's values, by its name

    @property
    def infected(self) -> Array:
        return self.spread[:, -1]


def sample_outcomes(
    hierarchy: MeshHierarchy,
    discretization: Discretization,
    dates: Dates,
    plans: Sequence[Array],
    draws: Array,
    times: Sequence[float] = (),
    single_precision: bool = False,
    watch: Watch | None = None,
    points: Array | None = None,
) -> list[Sample]:
    """Give a sample for each plan, in detail if there is a `watch`. Collective.

    Its spread is at the `times`, and then at the horizon.
    Any `points`, of the shape (n, 3), are read at the discretisation's `timing.observed_times`.
    The chunks and their time steps follow from the draws alone, so the answer does not depend on the ranks.
    """
    chunks = _chunks(hierarchy, draws)
    with hierarchy.teams_on(discretization, len(chunks)) as (ours, teams):
        team_plans = [teams.to_team(plan) for plan in plans]
        our_chunks = chunks[teams.number :: teams.count]
        tallies = [_Tally(ours, len(draws), times, watch, points) for _ in plans]
        with teams.working():
            for done, chunk in enumerate(our_chunks):
                progress(done, len(our_chunks), f"{len(plans)} plan(s) under {len(draws)} draws")
                for members, group in _by_step(ours, hierarchy.drawn_runs(ours.fields, draws[chunk])):
                    for tally, plan in zip(tallies, team_plans, strict=True):
                        tally.add(chunk[members], _resolving(group, plan), dates, plan, single_precision)
        return [tally.sample(teams) for tally in tallies]


def sample_of_sets(
    discretization: Discretization, dates: Dates, plan: Array, times: Sequence[float] = (), watch: Watch | None = None
) -> Sample:
    """Give a sample in which the parameter sets take the place of draws. Collective."""
    fields = discretization.fields
    tally = _Tally(discretization, len(fields.sets), times, watch)
    tally.add(np.arange(len(fields.sets)), replace(discretization, runs=fields.sets), dates, plan)
    return tally.sample(Teams(fields.comm))


def _chunks(hierarchy: MeshHierarchy, draws: Array) -> list[Indices]:
    """Deal out the draws' numbers. Runs side by side all pay for their fastest diffusion, so like goes with like."""
    uncertainty = hierarchy.problem.uncertainty
    assert uncertainty
    diffusions = [uncertainty.numbers(draw).get("diffusion", 0.0) for draw in draws]
    return [np.array(chunk) for chunk in itertools.batched(np.argsort(diffusions, kind="stable"), _CHUNK)]


def _by_step(discretization: Discretization, runs: Sequence[Coefficients]) -> list[tuple[list[int], Discretization]]:
    """Put the runs in groups, so that an extreme one gets the short step that it needs, and the others do not."""
    usual, middle_rate = discretization.time_steps, discretization.fields.sets[0].scales.rate
    steps = [step_for_draw(usual.step, middle_rate, run.scales.rate) for run in runs]
    if discretization.system.stiff and not discretization.timing.dates:  # a plain PDE's rate is its fastest
        steps = [usual.step] * len(runs)
    groups = []
    for step in sorted(set(steps)):
        members = [number for number, own in enumerate(steps) if own == step]
        group = replace(discretization, runs=tuple(runs[i] for i in members), time_steps=replace(usual, step=step))
        groups.append((members, group))
    return groups


def _resolving(group: Discretization, plan: Array) -> Discretization:
    """Give the group steps short enough for the plan's releases and those of the log."""
    fields = group.fields
    peak = np.maximum(
        group.release_of(plan).max(axis=0, initial=0.0), total_density(fields.logged, len(fields.weight), np.maximum)
    )
    time_steps = with_release_steps(group.time_steps, group.runs, peak, group.timing, group.system.stiff)
    return replace(group, time_steps=time_steps)


class _Tally:
    """One team's part of a plan's sample. Maps are added up as they come, so that no draw's need be kept."""

    def __init__(
        self,
        ours: Discretization,
        draw_count: int,
        times: Sequence[float],
        watch: Watch | None,
        points: Array | None = None,
    ) -> None:
        fields = ours.fields
        self._fields, self._times, self._watch, self._draw_count = fields, times, watch, draw_count
        self._to_points = None if points is None else locate(fields.domain, points, fields.barriers).matrix
        self._constraints = () if getattr(ours.system, "areas", ()) else ours.system.constraints  # only the model's own
        self._protected = np.zeros(len(fields.weight))
        self._map_sums = np.zeros((len(times) + 1 if watch else 0, len(fields.weight)))
        self._by_draw: dict[str, Array] = {}  # by the name in `Sample` or `Detail`; 0 for other teams' draws

    def add(
        self, numbers: Indices, group: Discretization, dates: Dates, plan: Array, single_precision: bool = False
    ) -> None:
        """Solve the group's runs, which are the draws of these `numbers`."""
        schedule, watch = group.schedule(dates), self._watch
        frame_of_time = np.array([*map(schedule.frame_after, self._times), schedule.horizon_frame])
        observed_frames = np.array([*map(schedule.frame_before, group.timing.observed_times)], dtype=int)
        frames = np.unique([*frame_of_time, *observed_frames, *(_watched_frames(schedule, watch) if watch else ())])
        frames_in_turn, seen = itertools.cycle(frames), defaultdict[tuple[str, int], list[Array]](list)

        def observe(outputs: Array) -> Array:
            shares, frame = outputs[:, 0], next(frames_in_turn)
            if watch:
                self._map_sums[frame_of_time == frame] += shares.sum(axis=0)
            if frame == schedule.horizon_frame:
                self._protected += (shares > _PROTECTED).sum(axis=0)
            for name, values in self._readings(shares).items():
                seen[name, frame].append(values)
            return self._fields.weighted_mean(shares)

        def over_time(name: str, at: Indices = frames) -> Array:
            return np.stack([np.concatenate(seen[name, frame]) for frame in at], axis=1)

        evaluator = group.evaluator(group.runs, schedule, single_precision)
        (objectives,), (means,), (constraints,) = evaluator.simulate([plan], frames.tolist(), observe)
        judged, times = over_time("judged"), schedule.times[frames]
        found = {
            "objectives": objectives,
            "constraints": constraints,
            "spread": means[:, frames.searchsorted(frame_of_time)],
            "judged": judged[:, -1],
        }
        if self._to_points is not None:
            found["at_points"] = over_time("at_points", observed_frames)
        if watch:
            by_zone, people = over_time("by_zone"), over_time("people")
            is_met_onward = np.minimum.accumulate(judged.min(axis=2)[:, ::-1], axis=1)[:, ::-1] >= watch.target
            found |= {
                "by_zone": by_zone[:, -1],
                "by_zone_today": by_zone[:, frames.searchsorted(schedule.frame_before(watch.today))],
                "target_times": np.where(is_met_onward, times, 2 * times[-1]).min(axis=1),
                "people_protected": people[:, -1, 1],
                "people_times_share": (people[:, 1:, 0] + people[:, :-1, 0]) @ np.diff(times) / 2,
            }
        for name, values in found.items():
            self._by_draw.setdefault(name, np.zeros((self._draw_count, *values.shape[1:])))[numbers] = values

    def sample(self, teams: Teams) -> Sample:
        """Give the sample that the parts of all the teams make up."""
        totals = {name: teams.total(values) for name, values in self._by_draw.items()}
        objectives, spread, judged = map(totals.pop, ("objectives", "spread", "judged"))
        at_points = totals.pop("at_points", None)
        constraints = dict(zip(self._constraints, totals.pop("constraints").T, strict=False))
        detail = Detail(teams.summed(self._map_sums) / self._draw_count, **totals) if self._watch else None
        protected = teams.summed(self._protected[None])[0] / self._draw_count
        return Sample(objectives, spread, protected, judged, detail, at_points, constraints)

    def _readings(self, shares: Array) -> dict[str, Array]:
        """Give what is kept of some runs' infected shares at one time, by name. Collective."""
        fields, readings = self._fields, {"judged": self._fields.judged(shares)}
        if self._to_points is not None:
            readings["at_points"] = reduced(fields.comm, shares @ self._to_points.T)
        if self._watch:
            people = fields.people * fields.nodes.mass
            sums = np.column_stack([shares @ people, (shares > self._watch.target) @ people])
            readings |= {"by_zone": fields.zone_means(shares), "people": reduced(fields.comm, sums)}
        return readings


def _watched_frames(schedule: Schedule, watch: Watch) -> list[int]:
    """List today's frame, some evenly spaced, and those on either side of each release, where the share jumps."""
    timing = schedule.timing
    times = [watch.today, *np.linspace(0, timing.horizon, _WATCHED_TIMES), *timing.dates, *timing.logged_dates]
    return [*map(schedule.frame_before, times), *map(schedule.frame_after, times)]
