"""The misfit: the negative log-likelihood of the counts, given the model's share for each collection.

`noise` holds standard normal coordinates for the misfit's own unknowns, which are fitted along with the model's.
"""

import copy
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from wolbfem.core.inference.prior import Unknown
from wolbfem.support.arrays import Array
from wolbfem.wolbachia.traps.counts import BetaBinomial, Binomial, floored_logit
from wolbfem.wolbachia.traps.dates import Design, JointConditioned, JointCovariance
from wolbfem.wolbachia.traps.effects import Covariance, spread_knots
from wolbfem.wolbachia.traps.observations import Observations, periods

_BINOMIAL_FLOOR = 1e-4  # below the solver's error in a share; without it one stray mosquito would be impossible
# The 5% and 95% points of weak log-normal priors.
_EFFECT_SIZES = (0.05, 1.5)  # on the logit: from too small to see, to odds that are 4.5 times off
_FIELD_LENGTHS = (1.0, 10.0)  # in front lengths: flight evens out shorter differences, and longer ones are a trend
_OVERDISPERSION_ODDS = (0.005, 0.5)  # from nearly binomial, to a catch that is mostly one brood
_FLOORS = (0.0005, 0.03)  # strays and wrong tests: from none in a campaign, to one in thirty
# While patches are fitted, two unknowns are held. Freer effects would take up what the patches can explain, and under a
# lower floor a few strays far from the releases would pull the diffusion up.
_HELD_TRAP_SIZES, _HELD_FLOORS = (0.22, 0.28), (0.018, 0.022)
_NOISE_STEP = 1e-5  # of a one-sided difference, in the prior's standard deviations
# Lengths of a Newton step, on the logit.
_SAFE_STEP = 0.5  # the curvature changes by less than a factor of 2 over it, so it needs no check
_SAME_CURVATURE = 0.03  # after a shorter one the last factorisation still gains two digits a step
_NEWTON_TOLERANCE = 1e-5  # of a step in the logit: the error that it leaves is far smaller still
_MOST_NEWTON_STEPS = 50  # only a guard, since Newton's method takes a handful
_LEAST_CURVATURE = -0.5  # of an effect's own precision. Counts far from the model make the loss slightly concave.


@dataclass(frozen=True)
class Predictions:
    """For one draw of the parameters, each with the collections along its last axis."""

    model: Array  # the share without the effects of places and dates
    expected: Array  # with them
    counts: Array  # several draws of the infected


def noise_unknowns(front_length: float | None) -> tuple[Unknown, ...]:
    """Give the priors of the overdispersed noise. Without a `front_length` they are those for fitting patches."""
    trap_sizes, floors = (_EFFECT_SIZES, _FLOORS) if front_length else (_HELD_TRAP_SIZES, _HELD_FLOORS)
    unknowns = [Unknown.between("trap_size", *trap_sizes), Unknown.between("date_size", *_EFFECT_SIZES)]
    unknowns += [Unknown.between("overdispersion_odds", *_OVERDISPERSION_ODDS), Unknown.between("floor", *floors)]
    if front_length is None:
        return tuple(unknowns)
    shortest, longest = (front_length * count for count in _FIELD_LENGTHS)
    return Unknown.between("field_size", *_EFFECT_SIZES), Unknown.between("field_length", shortest, longest), *unknowns


class BinomialMisfit:
    """Counts with no noise but that of sampling."""

    unknowns: tuple[Unknown, ...] = ()

    def __init__(self, observations: Observations) -> None:
        self._counts = Binomial(observations.tested, observations.infected)

    def near(self, shares: Array, noise: Array) -> Self:
        return self

    def value(self, shares: Array, noise: Array) -> float:
        return self._counts.loss(floored_logit(shares, _BINOMIAL_FLOOR)[0])

    def gradient(self, shares: Array, noise: Array) -> tuple[float, Array, Array]:
        logit, slope = floored_logit(shares, _BINOMIAL_FLOOR)
        return self._counts.loss(logit), self._counts.slope(logit) * slope, np.zeros(0)

    def information(self, shares: Array, noise: Array, jacobian: Array) -> Array:
        logit, slope = floored_logit(shares, _BINOMIAL_FLOOR)
        return np.asarray(jacobian.T * (self._counts.information(logit) * slope**2) @ jacobian)

    def predict(
        self, shares: Array, noise: Array, everything: Observations, count: int, random: np.random.Generator
    ) -> Predictions:
        expected = expit(floored_logit(shares, _BINOMIAL_FLOOR)[0])
        counts = random.binomial(everything.tested, expected, (count, len(shares)))
        return Predictions(expected, expected, counts.astype(float))


@dataclass(frozen=True)
class _Laplace:
    """The effects at their mode."""

    counts: BetaBinomial
    covariance: JointCovariance
    weights: Array  # the effects are the covariance times these, which equal the counts' pull on them
    logit: Array  # of each collection, with its effects
    by_share: Array  # the logit's derivative
    conditioned: JointConditioned
    value: float


class OverdispersedMisfit:
    """Beta-binomial counts, with effects of places and of dates on the logit. Laplace's method integrates them out."""

    def __init__(self, observations: Observations, front_length: float | None) -> None:
        """Take the scale of the effects' smooth field from `front_length`. Without one they have no such field."""
        points = observations.trap_points
        self._observations, self._knots = observations, spread_knots(points) if front_length else points[:1]
        self._design = self._design_of(observations)
        self.unknowns = noise_unknowns(front_length)
        self._near: _Laplace | None = None  # from which Newton's method starts

    def near(self, shares: Array, noise: Array) -> Self:
        quicker = copy.copy(self)
        quicker._near = self._laplace(shares, noise)
        return quicker

    def value(self, shares: Array, noise: Array) -> float:
        return self._laplace(shares, noise).value

    def gradient(self, shares: Array, noise: Array) -> tuple[float, Array, Array]:
        """Differentiate the value, with the effects at their mode.

        There all but the determinant is least, so only through that do the effects' own changes count. `response` is
        the adjoint of those changes. With it and the effects held, differences by the noise need no Newton steps.
        """
        mode, design = self._laplace(shares, noise), self._design
        slope = mode.counts.slope(mode.logit)
        curvature = mode.counts.curvature(mode.logit, slope)
        information_slope = mode.counts.information(mode.logit) * (1 - 2 * expit(mode.logit))
        of_determinant = mode.conditioned.variances()[design.trap_of_row, design.date_of_row] * information_slope / 2
        response = self._conditioned(mode.covariance, curvature).solve(design.summed(of_determinant))
        effects, adjoint = (design.at_rows(mode.covariance.times(each)) for each in (mode.weights, response))

        def lagrangian(other_noise: Array) -> float:
            counts, covariance, model, _ = self._parts(shares, other_noise)
            logit = model + effects
            determinant = self._conditioned(covariance, counts.information(logit)).log_determinant()
            of_effects = (response - mode.weights / 2) @ covariance.times(mode.weights) - adjoint @ counts.slope(logit)
            return float(counts.loss(logit) + determinant / 2 + of_effects)

        here, *beside = map(lagrangian, [noise, *(noise + _NOISE_STEP * np.eye(len(noise)))])
        by_shares = (slope + of_determinant - curvature * adjoint) * mode.by_share
        return mode.value, by_shares, (np.array(beside) - here) / _NOISE_STEP

    def information(self, shares: Array, noise: Array, jacobian: Array) -> Array:
        """Give the information of the counts, less what the effects could explain as well."""
        mode, design = self._laplace(shares, noise), self._design
        weights, jacobian = mode.counts.information(mode.logit), mode.by_share[:, None] * jacobian
        pulls = np.array([design.summed(weights * column) for column in jacobian.T])
        absorbed = np.column_stack([mode.covariance.times(mode.conditioned.solve(pull)) for pull in pulls])
        return np.asarray(jacobian.T * weights @ jacobian - pulls @ absorbed)

    def predict(
        self, shares: Array, noise: Array, everything: Observations, count: int, random: np.random.Generator
    ) -> Predictions:
        """Predict `everything`, which begins with the fitted collections, and draw `count` sets of counts.

        A new trap has the field that its neighbours imply, and a later date has an effect from the prior.
        """
        mode = self._laplace(shares[: len(self._observations.times)], noise)
        design, fitted = self._design_of(everything), self._design
        new_traps, new_dates = design.traps - fitted.traps, design.dates - fitted.dates
        covariance = self._covariance(everything.trap_points, noise)
        information = np.zeros((design.traps, design.dates))
        information[: fitted.traps, : fitted.dates] = fitted.table(mode.counts.information(mode.logit))
        of_traps, of_dates = mode.weights[: fitted.traps], mode.weights[fitted.traps :]
        weights = np.concatenate([of_traps, np.zeros(new_traps), of_dates, np.zeros(new_dates)])
        effects = covariance.times(weights) + JointConditioned(covariance, information).deviations(count, random)
        model = floored_logit(shares, self._values(noise)["floor"])[0]
        logit = model + design.at_rows(effects)
        counts = random.binomial(everything.tested, random.beta(*mode.counts.shapes(logit)))
        return Predictions(expit(model), expit(logit).mean(axis=0), counts.astype(float))

    def _design_of(self, rows: Observations) -> Design:
        """Give the traps and periods of `rows`, which begins with the fitted collections."""
        return Design(rows.trap_of_row, periods(rows.times, len(self._observations.times)))

    def _values(self, noise: Array) -> dict[str, float]:
        return {unknown.name: float(unknown.value(z)) for unknown, z in zip(self.unknowns, noise, strict=True)}

    def _covariance(self, points: Array, noise: Array) -> JointCovariance:
        values = {"field_size": 0.0, "field_length": 1.0} | self._values(noise)
        of_traps = Covariance.of(points, self._knots, values["field_size"], values["field_length"], values["trap_size"])
        return JointCovariance(of_traps, values["date_size"] ** 2)

    def _conditioned(
        self, covariance: JointCovariance, by_row: Array, least: float = _LEAST_CURVATURE
    ) -> JointConditioned:
        return JointConditioned(covariance, self._design.table(by_row), least)

    def _parts(self, shares: Array, noise: Array) -> tuple[BetaBinomial, JointCovariance, Array, Array]:
        """Give the counts' distribution, the effects' covariance, the model's logit, and its derivative."""
        rows, values = self._observations, self._values(noise)
        counts = BetaBinomial(rows.tested, rows.infected, 1 / values["overdispersion_odds"])
        return counts, self._covariance(rows.trap_points, noise), *floored_logit(shares, values["floor"])

    def _laplace(self, shares: Array, noise: Array) -> _Laplace:
        counts, covariance, model, by_share = self._parts(shares, noise)
        weights, loss = self._most_likely_effects(counts, covariance, model)
        logit = model + self._design.at_rows(covariance.times(weights))
        conditioned = self._conditioned(covariance, counts.information(logit))
        value = loss + conditioned.log_determinant() / 2
        return _Laplace(counts, covariance, weights, logit, by_share, conditioned, value)

    def _most_likely_effects(
        self, counts: BetaBinomial, covariance: JointCovariance, model: Array
    ) -> tuple[Array, float]:
        """Find the effects by Newton's method. Give their weights, and the loss with their prior."""
        design = self._design

        def loss_at(weights: Array) -> float:
            effects = covariance.times(weights)
            with np.errstate(all="ignore"):
                loss = counts.loss(model + design.at_rows(effects)) + float(weights @ effects) / 2
            return loss if math.isfinite(loss) else math.inf

        weights, length = np.zeros(design.traps + design.dates), math.inf
        if self._near:  # the effects for which the counts' quadratic model there is least
            information = counts.information(self._near.logit)
            pull = design.summed(information * (self._near.logit - model)) + self._near.weights
            weights = self._conditioned(covariance, information).solve(pull)
        loss = loss_at(weights)
        for _ in range(_MOST_NEWTON_STEPS):
            logit = model + design.at_rows(covariance.times(weights))
            slope = counts.slope(logit)
            if length > _SAME_CURVATURE:
                convex = self._conditioned(covariance, np.maximum(counts.curvature(logit, slope), 0.0))
            step = -convex.solve(design.summed(slope) + weights)
            length = np.abs(covariance.times(step)).max()
            while _SAFE_STEP < length < math.inf:
                if (trial := loss_at(weights + step)) < loss:
                    loss = trial
                    break
                step, length = step / 2, length / 2
            weights = weights + step
            if not length > _NEWTON_TOLERANCE:
                break
        return weights, loss_at(weights)


TrapMisfit = BinomialMisfit | OverdispersedMisfit
