import numpy as np
import pytest
import ufl
from helpers import order, script_result
from scipy import integrate, linalg, special, stats

import wolbfem
from wolbfem.commands.inputs import open_inputs
from wolbfem.core.inference.posterior import Posterior
from wolbfem.fitting.forward import ForwardModel
from wolbfem.support.parallel import SELF
from wolbfem.support.teams import Teams
from wolbfem.wolbachia.traps.counts import BetaBinomial, floored_logit
from wolbfem.wolbachia.traps.dates import JointConditioned, JointCovariance
from wolbfem.wolbachia.traps.effects import Covariance, spread_knots
from wolbfem.wolbachia.traps.noise import BinomialMisfit, OverdispersedMisfit
from wolbfem.wolbachia.traps.observations import observations_of

PATCHES = {"factor": 1.5, "length": 8}
BOTH_IN_PATCHES = {"capacity": PATCHES, "diffusion": PATCHES | {"range": [0.5, 2]}}
NUMBERS = {
    "diffusion": [0.5, 2],
    "death_rate": [0.2, 0.35],
    "death_ratio": {"factor": 1.1},
    "transmission": [0.9, 0.99],
    "survival": [0.5, 0.9],
    "initial_infected": [0.01, 0.1],
}


class Harvested(wolbfem.Reduced):
    parameters = {"cull": 0.02, "Drift": 0.0}

    def reaction(self, y, c):
        return [super().reaction(y, c)[0] - c.cull * y[0] + c.Drift * c.diffusion * y[0] * (1 - y[0])]

    def infected(self, y, c):
        return y[0] * (1 - c.cull)


class Windy(wolbfem.Reduced):
    parameters = {"wind": 0.1}

    def form(self, y, v, c):
        return super().form(y, v, c) + c.wind * y[0].dx(0) * v[0] * ufl.dx


def observed(dimension=1, traps=7, times=(0.0, 2.0, 5.5, 9.0)):
    random = np.random.default_rng(0)
    points = np.tile(random.uniform(1, 15, (traps, 3)) * (np.arange(3) < dimension), (len(times), 1))
    tested = random.integers(1, 12, len(points))
    rows, names = np.arange(len(points)), [str(n) for n in range(traps)] * len(times)
    return observations_of(points, rows, np.repeat(times, traps), names, tested, random.binomial(tested, 0.4), 1.0)


@pytest.mark.parametrize(
    ("dimension", "model", "changes", "uncertainty"),
    [
        (2, None, {"model.capacity": "0.06*(1 + 0.3*cos(x/5))"}, NUMBERS | BOTH_IN_PATCHES),
        (1, None, {"model.season": "1 + 0.2*sin(t/3)", "release.duration": 1}, NUMBERS | {"capacity": [0.03, 0.1]}),
        (1, None, {"model.kind": "two-compartment"}, NUMBERS | BOTH_IN_PATCHES | {"fecundity": [2, 8]}),
        (1, Harvested(), {}, {"cull": PATCHES, "drift": PATCHES | {"range": [-0.02, 0.03]}, "diffusion": PATCHES}),
        (1, Windy(), {}, {"wind": [-0.2, 0.3], "diffusion": PATCHES | {"range": [0.5, 2]}, "capacity": PATCHES}),
        (1, Windy(), {}, {"diffusion": PATCHES}),
    ],
    ids=["patches", "season", "two-compartment", "own-fields", "own-form", "own-form-in-patches"],
)
def test_gradients_pass_the_taylor_test(dimension, model, changes, uncertainty):
    scenario = wolbfem.Scenario(
        domain={"shape": ["interval", "rectangle"][dimension - 1], "size": [20] * dimension, "mesh_size": 1},
        release={"times": [0, 2], "density": "0.03*exp(-(x^2+y^2)/100)"},
        time={"horizon": 10},
        uncertainty=uncertainty,
    )
    hierarchy, rows = open_inputs(scenario.replace(changes), model, SELF, is_fit=True).hierarchy, observed(dimension)
    fields, prior = hierarchy.fields(), hierarchy.problem.uncertainty
    forward = ForwardModel(hierarchy.discretize(fields, fields.given_plan()[0]), prior, rows, 9.0)
    posterior = Posterior(
        forward, OverdispersedMisfit(rows, 2.0) if dimension == 2 else BinomialMisfit(rows), Teams(SELF)
    )
    point, change = np.random.default_rng(1).normal(0, 0.5, (2, posterior.size))
    value, gradient = posterior.gradient(point)
    steps = 0.004 / 2 ** np.arange(4)
    remainders = [abs(posterior.values((point + h * change)[None])[0] - value - h * gradient @ change) for h in steps]
    assert order(steps, remainders) == pytest.approx(2, abs=0.05)
    of_noise = {unknown.name: prior.size + number for number, unknown in enumerate(posterior.misfit.unknowns)}
    for name, columns in (prior.columns | of_noise).items():  # so that no small derivative hides behind a large one
        along = np.zeros_like(change)
        along[columns] = 1e-4 * change[columns]
        after, before = (posterior.values((point + sign * along)[None])[0] for sign in (1, -1))
        assert gradient @ along == pytest.approx((after - before) / 2, rel=2e-4), name


def on_a_disk(comm):
    """Give the gradient by patches of D and the capacity, and the shares for draws that differ only in the capacity."""
    scenario = wolbfem.Scenario(
        domain={"shape": "disk", "size": 22, "mesh_size": 2},
        release={"density": "0.03*exp(-(x^2+y^2)/100)"},
        time={"horizon": 10, "step": 1},
        uncertainty=BOTH_IN_PATCHES,
    )
    hierarchy, rows = open_inputs(scenario, None, comm, is_fit=True).hierarchy, observed(2)
    fields, prior = hierarchy.fields(), hierarchy.problem.uncertainty
    forward = ForwardModel(hierarchy.discretize(fields, fields.given_plan()[0]), prior, rows, 9.0)
    draws, alike = np.random.default_rng(1).normal(0, 0.5, (3, prior.size)), np.zeros((3, prior.size))
    alike[:, prior.columns["capacity"]] = draws[:, prior.columns["capacity"]]
    gradient = forward.gradient(draws[0], lambda shares: (shares @ shares / 2, shares))[1]
    numbers = np.concatenate([gradient, forward.observed(draws).ravel(), forward.observed(alike).ravel()])
    return numbers.tolist(), fields.sets[0].laplacian.product_order is not None


@pytest.mark.mpi
def test_two_ranks_that_reorder_their_products_agree_with_one():
    code = """
import sys; sys.path.append(str(ROOT / "tests/fitting"))
from test_derivatives import on_a_disk
wolbfem.core.mesh.domain._CACHED_ENTRIES = 0
answer = on_a_disk(MPI.COMM_WORLD)
"""
    numbers, is_reordered = script_result(code, 2)
    assert is_reordered and numbers == pytest.approx(on_a_disk(SELF)[0], rel=1e-8, abs=1e-12)


def test_beta_binomial_counts_agree_with_scipy():
    tested, infected, logit = np.array([1, 9, 30, 4]), np.array([1, 0, 11, 4]), np.array([-3.0, 0.5, 0.0, 6.0])
    counts = BetaBinomial(tested, infected, 7.0)

    def losses(logit):
        shapes = 7 * special.expit(logit), 7 * special.expit(-logit)
        return np.log(special.comb(tested, infected)) - stats.betabinom.logpmf(infected, tested, *shapes)

    before, middle, after = (losses(logit + h) for h in (-1e-3, 0, 1e-3))
    assert counts.loss(logit) == pytest.approx(middle.sum())
    assert counts.slope(logit) == pytest.approx((after - before) / 2e-3, abs=1e-5)
    assert counts.curvature(logit, counts.slope(logit)) == pytest.approx((after - 2 * middle + before) / 1e-6, abs=1e-5)


def test_laplaces_method_is_near_the_integral_over_the_effects():
    rows, noise = observed(traps=1, times=np.ones(12)), np.array([1.0, 0, 1, 1, 0, 0])
    misfit, shares = OverdispersedMisfit(rows, 2.0), np.linspace(0.1, 0.6, 12)
    field_size, _, trap_size, date_size, odds, floor = (u.value(z) for u, z in zip(misfit.unknowns, noise, strict=True))
    counts, logit = BetaBinomial(rows.tested, rows.infected, 1 / odds), floored_logit(shares, floor)[0]
    value, size = misfit.value(shares, noise), np.linalg.norm([field_size, trap_size, date_size])

    def density(effect):
        return np.exp(value - counts.loss(logit + effect)) * stats.norm.pdf(effect, 0, size)

    assert integrate.quad(density, -5, 5)[0] == pytest.approx(1, abs=0.1)


def test_the_effects_agree_with_dense_algebra():
    random = np.random.default_rng(0)
    points, table = random.uniform(0, 10, (12, 3)), random.uniform(0, 2, (12, 4))
    table[9:], table[:, 3] = 0, 0  # three new traps, which are no knots, and a later date
    of_traps = 0.49 * np.exp(-((points[:, None] - points) ** 2).sum(axis=-1) / 32) + 0.09 * np.eye(12)
    dense = linalg.block_diag(of_traps, 0.25 * np.eye(4))
    design = np.hstack([np.repeat(np.eye(12), 4, axis=0), np.tile(np.eye(4), (12, 1))])
    matrix, right = np.eye(16) + design.T * table.ravel() @ design @ dense, random.normal(size=16)
    variances = np.diag(design @ dense @ np.linalg.inv(matrix) @ design.T)
    covariance = JointCovariance(Covariance.of(points, spread_knots(points[:9]), 0.7, 4.0, 0.3), 0.25)
    conditioned = JointConditioned(covariance, table)
    assert conditioned.variances().ravel() == pytest.approx(variances, rel=1e-4)
    assert (conditioned.deviations(20_000, random) @ design.T).var(axis=0) == pytest.approx(variances, rel=0.05)
    assert conditioned.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1], 1e-4)
    assert conditioned.solve(right)[12:] == pytest.approx(np.linalg.solve(matrix, right)[12:], rel=1e-3)


def test_a_shift_that_a_dates_traps_share_is_weak_evidence():
    """However many traps there are, it is known no better than the date's effect."""
    rows, noise = observed(traps=200, times=(1.0, 2.0)), np.zeros(6)
    misfit, shares = OverdispersedMisfit(rows, 2.0), np.full(400, 0.4)
    by_shift = 0.4 * 0.6 * np.where(rows.times == 1, -1.0, 1.0)
    bound = 2 / 0.05 / 1.5  # two dates, over the variance at the prior's middle
    assert 0.8 * bound < misfit.information(shares, noise, by_shift[:, None])[0, 0] < bound
