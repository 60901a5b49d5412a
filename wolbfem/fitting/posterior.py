"""The posterior's negative log-density and its derivatives. A point holds the prior's coordinates, then the noise's."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from wolbfem.fitting.forward import ForwardModel
from wolbfem.fitting.misfit import Misfit
from wolbfem.fitting.workers import SIDE_BY_SIDE, dealt, in_batches
from wolbfem.support.arrays import Array
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import Comm

# Differences, in the prior's standard deviations.
_JACOBIAN_STEP = 0.005  # well within any posterior's width, and well above a nonlinear solver's error
_NOISE_STEP, _NOISE_CURVATURE_STEP = 1e-3, 0.05  # the misfit is smooth in the noise, and right to rounding
_FARTHEST = 12.0  # a coordinate beyond this is not solved for: its run might need thousands of times the work


@dataclass(frozen=True)
class Linearization:
    shares: Array
    jacobian: Array  # of the shares, by the prior's coordinates
    precision: Array  # of the Gauss–Newton Gaussian


@dataclass(frozen=True)
class Posterior:
    """Every method is collective, over the mesh's ranks and over the `workers`. One of the two is a single rank."""

    forward: ForwardModel
    misfit: Misfit
    workers: Comm

    @property
    def size(self) -> int:
        return self.forward.uncertainty.size + len(self.misfit.unknowns)

    @property
    def comms(self) -> tuple[Comm, Comm]:
        """The workers, and the mesh's ranks."""
        return self.workers, self.forward.discretization.fields.comm

    def split(self, points: Array) -> tuple[Array, Array]:
        """The model's coordinates, and the noise's."""
        count = self.forward.uncertainty.size
        return points[..., :count], points[..., count:]

    def values(self, points: Array) -> Array:
        """Infinite at a point that cannot be solved."""
        values, is_near = np.full(len(points), np.inf), np.abs(points).max(axis=1) <= _FARTHEST
        if is_near.any():
            values[is_near] = np.concatenate(dealt(self.workers, self._misfits, in_batches(points[is_near])))
        return values + (points**2).sum(axis=1) / 2

    def gradient(self, point: Array) -> tuple[float, Array]:
        """The value too. By the model's coordinates it is the adjoint's, and exact."""
        (draw, noise), by_noise = self.split(point), []
        if np.abs(point).max() > _FARTHEST:
            raise SolverError("the parameters are far outside their prior")

        def misfit(shares: Array) -> tuple[float, Array]:
            if not np.isfinite(shares).all():
                raise SolverError("the solution is not finite: time.step is too long for these parameters")
            near = self.misfit.near(shares, noise)
            for change in _NOISE_STEP * np.eye(len(noise)):
                rise = near.value(shares, noise + change) - near.value(shares, noise - change)
                by_noise.append(rise / (2 * _NOISE_STEP))
            return near.gradient(shares, noise)

        value, by_draw = self.forward.gradient(draw, misfit)
        return value + float(point @ point) / 2, np.concatenate([by_draw, by_noise]) + point

    def linearized(self, point: Array) -> Linearization:
        draw, noise = self.split(point)

        def differences(numbers: tuple[int, ...]) -> Array:
            """Each batch holds the point itself, since runs side by side share a polynomial and its error."""
            draws = np.tile(draw, (SIDE_BY_SIDE, 1))
            draws[range(1, len(numbers) + 1), numbers] += _JACOBIAN_STEP
            shares = self.forward.shares(draws[: len(numbers) + 1])
            return np.asarray(shares[1:] - shares[0]) / _JACOBIAN_STEP

        batches = list(itertools.batched(range(len(draw)), SIDE_BY_SIDE - 1))
        jacobian = np.concatenate(dealt(self.workers, differences, batches)).T
        (shares,) = self.forward.shares(draw[None])
        if not (np.isfinite(jacobian).all() and np.isfinite(shares).all()):
            raise SolverError("the solution is not finite: time.step is too long for these parameters")
        by_both, by_noise = self._noise_curvatures(shares, noise)
        coupling = by_both @ jacobian
        hessian = np.block([[self.misfit.information(shares, noise, jacobian), coupling.T], [coupling, by_noise]])
        # Away from a mode the noise's part may be concave. The size of its curvature still tells the scale.
        curvatures, directions = np.linalg.eigh(hessian)
        return Linearization(shares, jacobian, directions * (1 + np.abs(curvatures)) @ directions.T)

    def _misfits(self, points: Array) -> Array:
        draws, noises = self.split(points)
        pairs = zip(self.forward.shares(draws), noises, strict=True)
        return np.array([self.misfit.value(p, noise) if np.isfinite(p).all() else math.inf for p, noise in pairs])

    def _noise_curvatures(self, shares: Array, noise: Array) -> tuple[Array, Array]:
        """The misfit's second derivatives by the noise and the shares, and by the noise twice."""
        step, count = _NOISE_CURVATURE_STEP, len(noise)
        by_both, by_noise, changes = np.zeros((count, len(shares))), np.zeros((count, count)), step * np.eye(count)
        near = self.misfit.near(shares, noise)
        middle = near.value(shares, noise)

        def curvature_along(change: Array) -> float:
            ends = near.value(shares, noise + change) + near.value(shares, noise - change)
            return (ends - 2 * middle) / step**2

        for i, change in enumerate(changes):
            after, before = (near.gradient(shares, noise + sign * change)[1] for sign in (1, -1))
            by_both[i], by_noise[i, i] = (after - before) / (2 * step), curvature_along(change)
            for j in range(i):
                mixed = curvature_along(change + changes[j]) - by_noise[i, i] - by_noise[j, j]
                by_noise[i, j] = by_noise[j, i] = mixed / 2
        return by_both, by_noise
