"""Running given plans under many draws of the uncertain parameters: a few at a time, and by teams of ranks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.mesh.domain import Domain
from wolbfem.core.mesh.probes import locate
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


@dataclass(frozen=True)
class Detail:
    """Where on the mesh a plan's outcome lies."""

    mean_maps: Array  # (times, nodes): the infected share, as a mean over the draws
    by_zone: Array  # (draws, zones): the mean infected share over each zone of the mesh at the horizon


@dataclass(frozen=True)
class Sample:
    """What one plan leads to, under each draw."""

    objectives: Array
    spread: Array  # (draws, times): the mean infected share, last at the horizon
    protected: Array  # at each node, the share of the draws in which it is over half infected at the horizon
    detail: Detail | None = None
    at_points: Array | None = None  # (draws, observed times, points): the infected share, before any release then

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
    in_detail: bool = False,
    points: Array | None = None,
) -> list[Sample]:
    """A sample for each plan. Its spread is at the `times`, and then at the horizon. Collective.

    Any `points`, of the shape (n, 3), are read at the discretisation's `timing.observed_times`.
    The chunks and their time steps follow from the draws alone, so the answer does not depend on the ranks.
    """
    chunks = _chunks(hierarchy, draws)
    with hierarchy.teams_on(discretization, len(chunks)) as (ours, teams):
        team_plans = [teams.to_team(plan) for plan in plans]
        our_chunks = chunks[teams.number :: teams.count]
        tallies = [_Tally(ours, len(draws), times, in_detail, points) for _ in plans]
        with teams.working():
            for done, chunk in enumerate(our_chunks):
                progress(done, len(our_chunks), f"{len(plans)} plan(s) under {len(draws)} draws")
                for members, group in _by_step(ours, hierarchy.drawn_runs(ours.fields, draws[chunk])):
                    for tally, plan in zip(tallies, team_plans, strict=True):
                        tally.add(chunk[members], _resolving(group, plan), dates, plan, single_precision)
        return [tally.sample(teams) for tally in tallies]


def sample_of_sets(discretization: Discretization, dates: Dates, plan: Array, times: Sequence[float]) -> Sample:
    """A sample in detail, in which the parameter sets take the place of draws. Collective."""
    fields = discretization.fields
    tally = _Tally(discretization, len(fields.sets), times, in_detail=True)
    tally.add(np.arange(len(fields.sets)), replace(discretization, runs=fields.sets), dates, plan)
    return tally.sample(Teams(fields.comm))


def _chunks(hierarchy: MeshHierarchy, draws: Array) -> list[Indices]:
    """The draws' numbers. Runs side by side all pay for the fastest diffusion among them, so like goes with like."""
    uncertainty = hierarchy.problem.uncertainty
    assert uncertainty
    diffusions = [uncertainty.numbers(draw).get("diffusion", 0.0) for draw in draws]
    return [np.array(chunk) for chunk in itertools.batched(np.argsort(diffusions, kind="stable"), _CHUNK)]


def _by_step(discretization: Discretization, runs: Sequence[Coefficients]) -> list[tuple[list[int], Discretization]]:
    """The runs in groups, so that an extreme one gets the short step that it needs, and the others do not."""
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
    """The group, with steps short enough for the plan's releases and those of the log."""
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
        in_detail: bool,
        points: Array | None = None,
    ) -> None:
        fields = ours.fields
        self._fields, self._times, self._in_detail = fields, times, in_detail
        self._objectives, self._spread = np.zeros(draw_count), np.zeros((draw_count, len(times) + 1))
        self._protected = np.zeros(len(fields.weight))
        self._to_points = None if points is None else locate(fields.domain, points, fields.barriers).matrix
        self._at_points = np.zeros((draw_count, len(ours.timing.observed_times), 0 if points is None else len(points)))
        if in_detail:
            self._map_sums = np.zeros((len(times) + 1, len(fields.weight)))
            self._by_zone = np.zeros((draw_count, len(fields.domain.zones)))

    def add(
        self, numbers: Indices, group: Discretization, dates: Dates, plan: Array, single_precision: bool = False
    ) -> None:
        """Solves the group's runs, which are the draws of these `numbers`."""
        fields, schedule = self._fields, group.schedule(dates)
        frame_of_time = np.array([*map(schedule.frame_after, self._times), schedule.horizon_frame])
        observed_frames = np.array([*map(schedule.frame_before, group.timing.observed_times)], dtype=int)
        frames = np.union1d(frame_of_time, observed_frames)
        frames_in_turn = itertools.cycle(frames)
        zone_count = self._by_zone.shape[1] if self._in_detail else 0

        def observe(outputs: Array) -> Array:
            shares, frame = outputs[:, 0], next(frames_in_turn)
            by_zone = np.zeros((len(shares), zone_count))
            if self._in_detail:
                self._map_sums[frame_of_time == frame] += shares.sum(axis=0)
            if frame == schedule.horizon_frame:
                self._protected += (shares > _PROTECTED).sum(axis=0)
                if zone_count:
                    by_zone = _zone_means(fields.domain, shares)
            at_points = shares[:, :0] if self._to_points is None else reduced(fields.comm, shares @ self._to_points.T)
            return np.column_stack([fields.weighted_mean(shares), by_zone, at_points])

        evaluator = group.evaluator(group.runs, schedule, single_precision)
        (self._objectives[numbers],), (means,) = evaluator.simulate([plan], frames.tolist(), observe)
        self._spread[numbers] = means[:, frames.searchsorted(frame_of_time), 0]
        self._at_points[numbers] = means[:, frames.searchsorted(observed_frames), 1 + zone_count :]
        if self._in_detail:
            self._by_zone[numbers] = means[:, -1, 1 : 1 + zone_count]

    def sample(self, teams: Teams) -> Sample:
        """The sample that the parts of all the teams make up."""
        count, detail = len(self._objectives), None
        if self._in_detail:
            detail = Detail(teams.summed(self._map_sums) / count, teams.total(self._by_zone))
        protected = teams.summed(self._protected[None])[0] / count
        objectives, spread, at_points = map(teams.total, (self._objectives, self._spread, self._at_points))
        return Sample(objectives, spread, protected, detail, at_points)


def _zone_means(domain: Domain, fields: Array) -> Array:
    """The mean of each nodal field over each zone, or 0 where a zone has no cell. Collective."""
    mesh = domain.own_cells()[0]
    measures = mesh.cell_measures()

    def integrals(field: Array) -> Array:
        in_cells = domain.function(field).x.array[mesh.cells].mean(axis=1)
        return np.bincount(mesh.zone_of_cell, measures * in_cells, len(mesh.zones))

    totals = reduced(domain.comm, np.array([*map(integrals, (np.ones(fields.shape[1]), *fields))], dtype=float))
    return np.asarray(totals[1:] / np.where(totals[0] > 0, totals[0], 1))
