"""Runs side by side, against the same runs one at a time; and the kernels at each width of vector."""

import platform
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from helpers import scenario

import wolbfem
from wolbfem.core.pde.batch import Batch
from wolbfem.core.pde.functional import Functional
from wolbfem.core.pde.split.chebyshev import lane_count
from wolbfem.core.pde.split.compiler import load_kernel, vector_header
from wolbfem.core.pde.split.diffusion import Diffusion
from wolbfem.core.pde.split.scheme import SplitScheme
from wolbfem.core.pde.stepper import Task
from wolbfem.support.arrays import CACHE_LINE, aligned
from wolbfem.support.parallel import SELF

# More than a line of doubles holds, and fewer than a line of floats: so one line is full, and one is not.
SETS = [
    {
        "death_rate": 0.2 + i / 100,
        "diffusion": 0.6 + i / 8,
        "capacity": f"0.06 + 0.002*{i + 1}*cos(x/3 + y/5)",
        "survival": 1 - i / 50,
    }
    for i in range(13)
]


def discretized(**changes):
    keys = {"domain__size": [13, 9], "domain__mesh_size": 0.9, "time__horizon": 8, "time__step": 0.4}
    keys |= {"release__times": [0, 3], "release__max_density": 0.08, "ensemble": SETS}
    return wolbfem.Problem(scenario(2, **keys | changes))._discretization


def plans_for(discretization):
    shape = (len(discretization.runs), 2, discretization.fields.nodes.size)
    return np.random.default_rng(0).uniform(0, 0.04, shape)


def batch_of(discretization, runs, single_precision=False):
    task = Task(discretization.schedule())
    return Batch(discretization.scheme, discretization.equation, runs, task, single_precision)


def side_by_side(discretization, single_precision=False):
    batch = batch_of(discretization, discretization.runs, single_precision)
    assert [len(each.stepper.runs) for each in batch.evolutions] == ([13] if single_precision else [8, 5])
    gradient = batch.gradient(plans_for(discretization), Functional())
    return gradient.quantities[:, 0], gradient.maps


def one_by_one(discretization):
    pairs = zip(discretization.runs, plans_for(discretization), strict=True)
    answers = [batch_of(discretization, [run]).gradient(plan, Functional()) for run, plan in pairs]
    return np.concatenate([each.quantities[:, 0] for each in answers]), np.concatenate([each.maps for each in answers])


def assert_agree(found, expected, tolerance):
    assert found[0] == pytest.approx(expected[0], rel=tolerance)
    assert np.abs(found[1] - expected[1]).max() <= tolerance * np.abs(expected[1]).max()


@pytest.fixture(scope="module")
def native():
    return discretized()


@pytest.fixture(scope="module")
def in_doubles(native):
    return side_by_side(native)


def test_a_batch_equals_its_runs_one_by_one():
    discretization = discretized(ensemble=[each | {"capacity": 0.05 + i / 500} for i, each in enumerate(SETS)])
    assert_agree(side_by_side(discretization), one_by_one(discretization), 1e-11)


def test_runs_whose_capacity_fields_differ_agree_to_the_error_of_the_polynomial(native, in_doubles):
    assert_agree(in_doubles, one_by_one(native), 1e-4)  # a line shares one bound on its spectra


def test_single_precision_agrees_to_four_digits(native, in_doubles):
    in_floats = side_by_side(native, single_precision=True)
    assert_agree(in_floats, in_doubles, 1e-4)
    assert not np.array_equal(in_floats[0], in_doubles[0])


def test_a_batch_that_does_not_fit_in_memory_recomputes_the_same_gradient(native, in_doubles):
    states = 17
    assert states < native.schedule().step_count
    limit = states * CACHE_LINE * native.fields.nodes.size
    assert_agree(side_by_side(discretized(solver__memory_limit=limit)), in_doubles, 1e-13)


def can_run(*features):
    about = Path("/proc/cpuinfo")
    return platform.machine() == "x86_64" and about.exists() and set(features) <= set(about.read_text().split())


@pytest.fixture(params=[("haswell", 32, ("avx2", "fma", "bmi2")), ("x86-64", 16, ())], ids=["AVX2", "SSE2"])
def narrow_vectors(request, monkeypatch):
    target, width, features = request.param
    if not can_run(*features):
        pytest.skip(f"this processor is not known to run code for {target}")
    monkeypatch.setenv("WOLBFEM_CFLAGS", f"-march={target}")
    assert load_kernel(vector_header(float)).vector_bytes() == width


@pytest.mark.usefixtures("narrow_vectors")
@pytest.mark.parametrize("dtype", [None, np.float64, np.float32], ids=["one run", "doubles", "floats"])
def test_diffusion_in_narrow_vectors_is_the_matrix_exponential(native, dtype):
    laplacian, time = native.runs[0].laplacian, 0.7
    operator = laplacian.stiffness.toarray() / laplacian.mass[:, None]
    factors = tuple(1 + np.arange(lane_count(dtype) if dtype else 1) / 8)
    y = aligned(len(operator) * len(factors), dtype or float).reshape(-1, len(factors))
    y[:] = np.random.default_rng(0).uniform(size=y.shape)
    expected = [scipy.linalg.expm(-time * factor * operator) @ lane for factor, lane in zip(factors, y.T, strict=True)]

    diffusion = Diffusion(laplacian, time, "chebyshev", {})
    diffusion.propagator(time, time, True, factors, diffusion.product_basis(dtype))(y)
    assert y == pytest.approx(np.column_stack(expected), abs=1e-4)


@pytest.mark.usefixtures("narrow_vectors")
def test_gradients_in_narrow_vectors_are_those_of_the_native_build(native, in_doubles):
    narrow = replace(native, scheme=SplitScheme(SELF, native.time_steps.step, "auto", {}, 1e9))  # with no kernels yet
    assert_agree(side_by_side(narrow), in_doubles, 1e-11)
    assert_agree(side_by_side(narrow, single_precision=True), in_doubles, 1e-4)
