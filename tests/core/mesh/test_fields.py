import numpy as np
import pytest
from helpers import HUMP, ROOT, on_file, scenario

import wolbfem
from wolbfem import InputError
from wolbfem.core.mesh.cells import CellMesh
from wolbfem.core.mesh.interpolation import interpolation


def test_a_function_and_a_formula_agree():
    by_formula = scenario(release__density=HUMP, model__diffusion="1 + x/30", model__capacity="0.06 + x/1000")
    by_function = by_formula.replace(
        {"model.diffusion": lambda x: 1 + x[0] / 30, "model.capacity": lambda x: 0.06 + x[0] / 1000}
    )
    assert wolbfem.simulate(by_function).objective == pytest.approx(wolbfem.simulate(by_formula).objective, rel=1e-12)


@pytest.mark.parametrize(
    ("dimension", "density", "amount"), [(1, "0.05*(x < 10.1)", 0.505), (2, "0.05*(hypot(x, y) < 10)", 1.25 * np.pi)]
)
def test_a_patch_with_a_sharp_edge_releases_the_right_amount(dimension, density, amount):
    result = wolbfem.simulate(scenario(dimension, release__density=density, domain__mesh_size=0.5, time__step=2))
    assert result.summary["budget_used"] == pytest.approx(amount, rel=2e-3)


@pytest.mark.parametrize("capacity", ["where(x < 15, 0.06, 0.09)", lambda x: np.where(x[0] < 15, 0.06, 0.09)])
def test_a_step_in_capacity_is_smoothed_so_that_the_answer_converges(capacity):
    results = [
        wolbfem.simulate(scenario(release__density=HUMP, model__capacity=capacity, domain__mesh_size=size))
        for size in (0.1, 0.025)
    ]
    assert "smoothed over 1.04" in " ".join(results[0].summary["notes"])
    assert results[0].objective == pytest.approx(results[1].objective, rel=3e-3)
    assert results[0].summary["total_capacity"] == pytest.approx(15 * 0.15, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"release__density": "sqrt(x - 20)"}, "release.density: is nan at x = 0"),
        ({"model__capacity": "x"}, "model.capacity: is 0 at x = 0"),
        ({"model__initial_infected": "x"}, "model.initial_infected.*between 0 and 1"),
        ({"model__diffusion": lambda x: np.ones(2)}, "model.diffusion: the function must"),
        ({"objective__weight": 0}, "objective.weight: is 0 everywhere"),
        ({"release__density": 1e9}, "thousands of times the capacity"),
    ],
)
def test_bad_fields_are_refused_by_key(changes, message):
    with pytest.raises(InputError, match=message):
        wolbfem.simulate(scenario(**{"release__density": 0.02, **changes}))


@pytest.mark.parametrize(
    ("weight", "message"), [({"eats": 1, "default": 1}, "did you mean 'east'"), ({"east": 1}, "no value for region")]
)
def test_regions_must_exist_and_be_covered(weight, message):
    with pytest.raises(InputError, match=f"objective.weight.*{message}"):
        wolbfem.Problem(on_file(ROOT / "meshes/dumbbell.geo", domain__mesh_size=3, objective__weight=weight))


def test_interpolation_is_exact_for_linear_fields_and_keeps_bounds():
    corners = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)], dtype=float)
    cube = CellMesh(corners, np.arange(8)[None], "hexahedron", np.zeros(1, dtype=int))
    inside, values = np.random.default_rng(0).uniform(size=(3, 50)), corners @ [1, 2, 3]
    assert interpolation(cube, inside) @ values == pytest.approx([1, 2, 3] @ inside)
    beyond = interpolation(cube, 5 * inside - 2) @ values
    assert beyond.min() >= 0 and beyond.max() <= 6
