"""A fit from start to end: its starts, its modes, a mesh and a step that are accurate there, and its samples."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.inference.modes import Mode, ModeOptions, find_modes
from wolbfem.core.inference.posterior import Posterior
from wolbfem.core.inference.prior import SIZING_STREAM
from wolbfem.core.inference.proposal import Gaussian, first_proposal, gaussian_at
from wolbfem.core.inference.sampling import Sampler, Samples, SamplingOptions
from wolbfem.fitting.forward import ForwardModel
from wolbfem.fitting.meshes import Meshes
from wolbfem.fitting.saved import SavedFit, Search
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.refinement import Errors, refine
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.traps.noise import TrapMisfit
from wolbfem.wolbachia.traps.observations import Observations

TrapPosterior = Posterior[ForwardModel, TrapMisfit]
_MODES, _SAMPLING = ModeOptions(), SamplingOptions()
_SCREENED, _STARTS = 64, 4  # draws from the prior, and the best of them from which TAO descends
_STARTS_WITH_PATCHES = 2  # each costs some ten times as much
_STEP_WITH_PATCHES = 4.0  # over the default step, at first: counts tell each patch too roughly to need more
_STEPPED_DRAWS = 16  # about each mode, for which the steps must be stable
_ALLOWED_SHIFT = 0.25  # of the mode by the mesh or the step, in standard deviations: it adds 3% to the error


@dataclass(frozen=True)
class Inference:
    """The outcome of a fit."""

    posterior: TrapPosterior
    modes: list[Mode]
    shifts: Errors | None  # as in `Search`
    samples: Samples
    stopped_by: str  # what cut the work short, if anything


@dataclass(frozen=True)
class Fit:
    """The steps of a fit, which sees no collections but those to be fitted. Every method is collective."""

    meshes: Meshes
    uncertainty: Uncertainty
    observations: Observations
    misfit: TrapMisfit
    clock: Clock
    saved: SavedFit
    most_gradients: int  # of the chains

    def infer(self) -> Inference:
        search, comm = self.saved.search(), self.meshes.hierarchy.comm
        if not (search and search.shifts):
            search = self._refined(search or self._first_search())
        stage("Sampling the posterior")
        posterior = self._posterior(search.resolution, search.nearby)
        modes = find_modes(posterior, list(search.modes), self.clock, replace(_MODES, rounds=0))
        near_mode = self.misfit.near(modes[0].linearization.observed, posterior.split(modes[0].point)[1])
        posterior = replace(posterior, misfit=near_mode)
        sampler = Sampler(
            posterior,
            functools.partial(gaussian_at, posterior),
            self.uncertainty.seed,
            replace(_SAMPLING, chains=replace(_SAMPLING.chains, most_gradients=self.most_gradients)),
            lambda: bool(self.clock.stop_reason(comm)),
            self.saved.save_chains,
        )
        samples = sampler.sample(first_proposal(posterior, modes), self.saved.chains())
        return Inference(posterior, modes, search.shifts, samples, self.clock.cut_short_by(comm))

    def _first_search(self) -> Search:
        """Find the modes roughly, on a mesh for the front at the prior's middle."""
        stage("Finding the most likely parameters")
        meshes = self.meshes
        resolution = Resolution(meshes.for_front(meshes.pilot.sets[0].front_length))
        starts = self._starts(resolution)
        modes = find_modes(self._posterior(resolution, starts), list(starts), self.clock, _MODES)
        (fitted,) = meshes.hierarchy.drawn_runs(meshes.pilot, modes[0].point[None, : self.uncertainty.size])
        step = _STEP_WITH_PATCHES if self.uncertainty.has_patches and not meshes.hierarchy.numerics.step else 1.0
        return self._saved_search(modes, Resolution(meshes.for_front(fitted.front_length), step))

    def _refined(self, search: Search) -> Search:
        """Seek the modes again on finer meshes and with shorter steps, until their errors hardly move the heaviest."""
        stage("Checking the mesh and the step there")

        def shifts_at(resolution: Resolution) -> Errors | None:
            nonlocal search
            posterior = self._posterior(resolution, search.nearby)
            modes = find_modes(posterior, list(search.modes), self.clock, _MODES)
            search = self._saved_search(modes, resolution, search.nearby)
            return None if self.clock.stop_reason(posterior.comm) else self._shifts(search, modes[0])

        meshes = self.meshes
        finest = Resolution(meshes.finest if meshes.is_free else 1.0, 0.0)
        _, shifts = refine(meshes.hierarchy, search.resolution, shifts_at, _ALLOWED_SHIFT, finest)
        self.saved.save_search(search := replace(search, shifts=shifts))
        return search

    def _saved_search(self, modes: list[Mode], resolution: Resolution, nearby: Array | None = None) -> Search:
        if nearby is None:
            standard = np.random.default_rng(self.uncertainty.seed).normal(size=(_STEPPED_DRAWS, len(modes[0].point)))
            nearby = np.vstack([Gaussian.of_precision(m.point, m.linearization.precision).at(standard) for m in modes])
        self.saved.save_search(search := Search(np.array([mode.point for mode in modes]), nearby, resolution, None))
        return search

    def _posterior(self, resolution: Resolution, points: Array) -> TrapPosterior:
        """Give the posterior at a resolution, with steps that suit these points."""
        fields, draws = self.meshes.fields(resolution.mesh), points[:, : self.uncertainty.size]
        with self.meshes.teams.working():
            peak = fields.given_plan().max(axis=0)
            discretization = self.meshes.hierarchy.discretize(fields, peak, resolution.step, draws)
            forward = ForwardModel(discretization, self.uncertainty, self.observations, self.observations.times[-1])
        return Posterior(forward, self.misfit, self.meshes.teams)

    def _starts(self, resolution: Resolution) -> Array:
        """Give the best of some draws from the prior. Patches and the noise start from their middles."""
        draws = self.uncertainty.draws(_SCREENED, SIZING_STREAM)
        numbers = sum(not unknown.patches for unknown in self.uncertainty.unknowns)
        points = np.zeros((_SCREENED, self.uncertainty.size + len(self.misfit.unknowns)))
        points[1:, :numbers] = draws[1:, :numbers]
        if not numbers:
            return points[:1]
        values = self._posterior(resolution, points).values(points)
        return points[np.argsort(values)[: _STARTS_WITH_PATCHES if self.uncertainty.in_patches else _STARTS]]

    def _shifts(self, search: Search, mode: Mode) -> Errors:
        """Estimate the error in the shares by Richardson's rule, and its pull on the mode by Gauss–Newton."""
        resolution, linear, size = search.resolution, mode.linearization, self.uncertainty.size
        draw, noise = np.split(mode.point, [size])
        covariance = np.linalg.inv(linear.precision)[:size, :size]

        def shift(other: Resolution, error_over_change: float) -> float:
            (shares,) = self._posterior(other, search.nearby).forward.observed(draw[None])
            error = error_over_change * (shares - linear.observed)
            pull = self.misfit.information(linear.observed, noise, np.column_stack([error, linear.jacobian]))[0, 1:]
            return float(np.abs(covariance @ pull / np.sqrt(np.diag(covariance))).max())

        step = shift(replace(resolution, step=resolution.step / 2), 4 / 3)
        if self.meshes.hierarchy.problem.source.is_fixed:
            return Errors(None, step)
        if resolution.mesh / 2 >= self.meshes.finest:  # twice a coarse mesh's size is too coarse to tell anything
            return Errors(shift(replace(resolution, mesh=resolution.mesh / 2), 4 / 3), step)
        return Errors(shift(replace(resolution, mesh=2 * resolution.mesh), 1 / 3), step)
