"""A fit from start to end: its starts, its modes, a mesh and a step that are accurate there, and its samples."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from wolbfem.core.inference.modes import Mode, ModeOptions, find_modes
from wolbfem.core.inference.posterior import Posterior
from wolbfem.core.inference.prior import SIZING_STREAM
from wolbfem.core.inference.proposal import Gaussian, first_proposal, gaussian_at
from wolbfem.core.inference.sampling import Samples, SamplingOptions, sample
from wolbfem.fitting.forward import ForwardModel
from wolbfem.fitting.meshes import Meshes
from wolbfem.problem.hierarchy import Resolution
from wolbfem.problem.uncertainty import Uncertainty
from wolbfem.support.arrays import Array
from wolbfem.support.log import stage
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.traps.noise import TrapMisfit
from wolbfem.wolbachia.traps.observations import Observations

_MODES, _SAMPLING = ModeOptions(), SamplingOptions()
_SCREENED, _STARTS = 64, 4  # draws from the prior, and the best of them from which TAO descends
_STARTS_WITH_PATCHES = 2  # each costs some ten times as much
_STEPPED_DRAWS = 16  # about each mode, for which the steps must be stable
_ALLOWED_SHIFT = 0.25  # of the mode by the mesh or the step, in standard deviations: it adds 3% to the error
_MOST_REFINEMENTS = 3  # each seeks the modes again, at several times the cost of the last
_WORTH_REFINING = 0.9  # a factor nearer 1 than this gains too little


@dataclass(frozen=True)
class Shifts:
    """The most that the error of the discretisation moves any coordinate, in the posterior's standard deviations."""

    mesh: float | None  # None for a mesh that cannot be changed
    step: float | None  # both are None if there was no time to estimate them


@dataclass(frozen=True)
class Inference:
    posterior: Posterior
    modes: list[Mode]
    shifts: Shifts
    samples: Samples
    stopped_by: str  # what cut the work short, if anything


@dataclass(frozen=True)
class _Fit:
    meshes: Meshes
    uncertainty: Uncertainty
    observations: Observations
    misfit: TrapMisfit

    def posterior(self, resolution: Resolution, points: Array) -> Posterior:
        """With steps that suit these points."""
        fields, draws = self.meshes.fields(resolution.mesh), points[:, : self.uncertainty.size]
        with self.meshes.teams.working():
            peak = fields.given_plan().max(axis=0)
            discretization = self.meshes.hierarchy.discretize(fields, peak, resolution.step, draws)
            forward = ForwardModel(discretization, self.uncertainty, self.observations, self.observations.times[-1])
        return Posterior(forward, self.misfit, self.meshes.teams)

    def starts(self, resolution: Resolution) -> Array:
        """The best of some draws from the prior. Patches and the noise start from their middles."""
        draws = self.uncertainty.draws(_SCREENED, SIZING_STREAM)
        numbers = sum(not unknown.patches for unknown in self.uncertainty.unknowns)
        points = np.zeros((_SCREENED, self.uncertainty.size + len(self.misfit.unknowns)))
        points[1:, :numbers] = draws[1:, :numbers]
        if not numbers:
            return points[:1]
        values = self.posterior(resolution, points).values(points)
        return points[np.argsort(values)[: _STARTS if numbers == self.uncertainty.size else _STARTS_WITH_PATCHES]]

    def shifts(self, resolution: Resolution, points: Array, posterior: Posterior, mode: Mode) -> Shifts:
        """By Richardson's estimate of the error in the shares, and one Gauss–Newton step from the mode."""
        (draw, noise), linear = posterior.split(mode.point), mode.linearization
        covariance = np.linalg.inv(linear.precision)[: len(draw), : len(draw)]

        def shift(other: Resolution, error_over_change: float) -> float:
            (shares,) = self.posterior(other, points).forward.observed(draw[None])
            error = error_over_change * (shares - linear.observed)
            pull = self.misfit.information(linear.observed, noise, np.column_stack([error, linear.jacobian]))[0, 1:]
            return float(np.abs(covariance @ pull / np.sqrt(np.diag(covariance))).max())

        step = shift(replace(resolution, step=resolution.step / 2), 4 / 3)
        if self.meshes.is_fixed:
            return Shifts(None, step)
        if self.meshes.is_affordable(resolution.mesh / 2):  # twice a coarse mesh's size is too coarse to tell anything
            return Shifts(shift(replace(resolution, mesh=resolution.mesh / 2), 4 / 3), step)
        return Shifts(shift(replace(resolution, mesh=2 * resolution.mesh), 1 / 3), step)

    def refined(self, resolution: Resolution, shifts: Shifts) -> Resolution:
        """Only what was left to its default."""
        mesh = max(resolution.mesh * _refinement(shifts.mesh or 0.0), min(self.meshes.finest, resolution.mesh))
        step = resolution.step * (1.0 if self.meshes.has_given_step else _refinement(shifts.step or 0.0))
        return Resolution(mesh if mesh < _WORTH_REFINING * resolution.mesh else resolution.mesh, step)


def infer(meshes: Meshes, observations: Observations, misfit: TrapMisfit, clock: Clock) -> Inference:
    """Collective. It sees no collection but those that are to be fitted."""
    hierarchy = meshes.hierarchy
    uncertainty = hierarchy.problem.uncertainty
    assert uncertainty
    fit, random = _Fit(meshes, uncertainty, observations, misfit), np.random.default_rng(uncertainty.seed)

    stage("Finding the most likely parameters")
    resolution = Resolution(meshes.for_front(meshes.pilot.sets[0].front_length))
    starts = fit.starts(resolution)
    modes = find_modes(fit.posterior(resolution, starts), list(starts), clock, _MODES)

    stage("Checking the mesh and the step there")
    (fitted,) = hierarchy.drawn_runs(meshes.pilot, modes[0].point[None, : uncertainty.size])
    resolution = Resolution(meshes.for_front(fitted.front_length))
    for refinements in range(_MOST_REFINEMENTS + 1):
        standard = random.standard_normal((_STEPPED_DRAWS, len(starts[0])))
        nearby = np.vstack([Gaussian.of_precision(m.point, m.linearization.precision).at(standard) for m in modes])
        posterior = fit.posterior(resolution, nearby)
        modes = find_modes(posterior, [mode.point for mode in modes], clock, _MODES)
        if clock.stop_reason(hierarchy.comm):
            shifts = Shifts(None, None)
            break
        shifts = fit.shifts(resolution, nearby, posterior, modes[0])
        if refinements == _MOST_REFINEMENTS or fit.refined(resolution, shifts) == resolution:
            break
        resolution = fit.refined(resolution, shifts)

    stage("Sampling the posterior")
    near_mode = misfit.near(modes[0].linearization.observed, posterior.split(modes[0].point)[1])
    posterior = replace(posterior, misfit=near_mode)
    proposal, local = first_proposal(posterior, modes), functools.partial(gaussian_at, posterior)
    samples = sample(
        posterior.values, local, proposal, random, _SAMPLING, lambda: bool(clock.stop_reason(hierarchy.comm))
    )
    return Inference(posterior, modes, shifts, samples, clock.cut_short_by(hierarchy.comm))


def _refinement(shift: float) -> float:
    """The factor on a size that brings its second-order error within what is allowed: in half octaves, at most two
    octaves at a time.
    """
    if not shift > _ALLOWED_SHIFT:
        return 1.0
    return float(2 ** -(min(math.ceil(math.log2(shift / _ALLOWED_SHIFT)), 4) / 2))
