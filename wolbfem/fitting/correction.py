"""The local correction of a model in patches, which is fitted last, to what the patches have left unexplained."""

from dataclasses import replace

import numpy as np
from scipy.optimize import approx_fprime, minimize

from wolbfem.core.inference.proposal import Gaussian
from wolbfem.fitting.inference import Inference
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import from_root
from wolbfem.wolbachia.traps.noise import OverdispersedMisfit

_NOISE_STEP = 0.05  # of a finite difference, in the prior's standard deviations


def with_local_correction(inference: Inference, misfit: OverdispersedMisfit) -> Inference:
    """Keep the samples of the model, and give each of them noise from the posterior of another misfit. Collective.

    That posterior is for the model at its mode. The counts fix it well, so Laplace's Gaussian stands for it.
    """
    posterior, samples = inference.posterior, inference.samples
    shares, draws = inference.modes[0].linearization.observed, posterior.split(samples.points)[0]
    gaussian = from_root(posterior.comm, lambda: _noise_given(shares, misfit))
    random = np.random.default_rng(posterior.forward.uncertainty.seed)
    noises = gaussian.at(random.standard_normal((len(draws), len(misfit.unknowns))))
    return replace(
        inference,
        posterior=replace(posterior, misfit=misfit.near(shares, gaussian.mean)),
        samples=replace(samples, points=np.hstack([draws, noises])),
    )


def _noise_given(shares: Array, misfit: OverdispersedMisfit) -> Gaussian:
    """Give Laplace's approximation to the posterior of the noise's coordinates, for known shares."""

    def negative_log_density(noise: Array) -> tuple[float, Array]:
        value, _, by_noise = misfit.gradient(shares, noise)
        return value + float(noise @ noise) / 2, by_noise + noise

    mode = minimize(negative_log_density, np.zeros(len(misfit.unknowns)), jac=True, method="L-BFGS-B").x
    hessian = approx_fprime(mode, lambda noise: negative_log_density(noise)[1], _NOISE_STEP)
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return Gaussian.of_precision(mode, directions * np.maximum(curvatures, 1) @ directions.T)  # no wider than the prior
