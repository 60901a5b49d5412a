import datetime

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import changed, scenario, script_result

import wolbfem

TIME = {"horizon": 10, "step": 1, "frames": 3}
PLAIN = scenario(release__times=[0, 2], release__budget=0.5, release__max_density=0.04, optimizer__starts=0)


def function(mesh, element, values):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    f.interpolate(values)
    return f


def integral(f, mesh):
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * ufl.dx)))


def on_own_mesh():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [12, 4]], [24, 8])
    left = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 6.01)
    return wolbfem.Scenario(
        domain={"mesh": mesh, "cell_tags": dolfinx.mesh.meshtags(mesh, 2, left, 7)},
        model={
            "capacity": {"7": 0.05, "default": 0.07},
            "diffusion": function(mesh, ("DG", 0), lambda x: np.where(x[1] < 2, 1.0, 3.0)),
        },
        release={
            "times": [0, 2],
            "max_density": 0.1,
            "density": [
                function(mesh, ("Lagrange", 2), lambda x: 0.001 * x[0] * x[1]),
                function(mesh, ("DG", 0), lambda x: 0.02 * (x[0] < 3)),
            ],
        },
        time=TIME,
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    own, folder = on_own_mesh(), tmp_path_factory.mktemp("own")
    return own, wolbfem.simulate(own, output=folder), folder


def test_functions_go_in_and_come_out_on_her_mesh(saved):
    own, result, _ = saved
    mesh = own.domain.mesh
    assert result.summary["spent_by_date"] == pytest.approx([0.001 * 72 * 8, 0.02 * 12], rel=2e-3)
    assert result.summary["spent_by_date"][1] == pytest.approx(0.24, rel=1e-12)
    for name, time, expected in (
        ("infected", None, 48 * result.summary["mean_infected"]),
        ("infected", 5, 48 * next(row["mean_infected"] for row in result.tables["spread"] if row["time"] == 5)),
        ("release", 2, 0.24),
        ("release", None, result.summary["budget_used"]),
        ("capacity", None, 24 * 0.05 + 24 * 0.07),
        ("model.diffusion", None, 24 * 1 + 24 * 3),
    ):
        f = result.function(name, time)
        assert f.function_space.mesh is mesh and integral(f, mesh) == pytest.approx(expected)
    assert result.scenario.domain.mesh is mesh


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("infectd",), "did you mean 'infected'"),
        (("infected", 1), r"no state was saved at time 1; the times are \[0.0, 2.0, 5.0, 10.0\]"),
        (("infected", float("nan")), "no state was saved"),
        (("release", 1), r"the dates are \[0.0, 2.0\]"),
        (("capacity", 0), "give no time"),
        (("infected", "late"), "must be a number"),
    ],
)
def test_a_field_that_was_not_saved_is_refused(saved, arguments, message):
    with pytest.raises(wolbfem.InputError, match=message):
        saved[1].function(*arguments)


@pytest.mark.mpi
def test_her_run_is_the_same_on_two_ranks_and_after_loading(saved, tmp_path):
    _, result, folder = saved
    answer = script_result(
        f"""
import sys
sys.path.append(str(ROOT / "tests/commands"))
from test_dolfinx_in_and_out import PLAIN, integral, on_own_mesh
own, loaded = on_own_mesh(), wolbfem.load({str(folder)!r})
direct, p = wolbfem.simulate(own, output={str(tmp_path)!r}), loaded.function("infected")
swept = wolbfem.sweep(own, {{"model.diffusion": [own.model.diffusion, 2]}})
problem = wolbfem.Problem(PLAIN)
plan = problem.project(0.03 * (problem.x[0] < 9))
answer = {{
    "J": [direct.objective, wolbfem.simulate(loaded.scenario).objective, swept.tables["sweep"][0]["objective"]],
    "mean": [integral(f, f.function_space.mesh) / 48 for f in (p, direct.function("infected"))],
    "array": [problem.value(plan), wolbfem.simulate(PLAIN, plan).objective],
}}""",
        ranks=2,
    )
    again = wolbfem.simulate(wolbfem.load(tmp_path).scenario)
    assert [*answer["J"], again.objective] == pytest.approx([result.objective] * 4, rel=1e-9)
    assert answer["mean"] == pytest.approx([result.summary["mean_infected"]] * 2)
    assert answer["array"][0] == pytest.approx(answer["array"][1], rel=1e-12)


def test_a_curved_mesh_and_its_facet_tags_are_stored(tmp_path):
    angles = np.linspace(0, np.pi / 2, 21)
    points = 10 * np.column_stack([np.cos(angles), np.sin(angles)])
    cells = np.array([[i, i + 2, i + 1] for i in range(0, 20, 2)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 2, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, x=points, e=element)
    end = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: x[1] < 1e-9)
    domain = {"mesh": mesh, "facet_tags": dolfinx.mesh.meshtags(mesh, 0, end, 4)}
    wolbfem.simulate(wolbfem.Scenario(domain=domain, release={"density": 0.02}, time=TIME), output=tmp_path)
    stored = wolbfem.load(tmp_path).scenario
    assert wolbfem.simulate(stored).summary["measure"] == pytest.approx(5 * np.pi, rel=1e-5)  # the chords give 1e-3
    assert stored.domain.facet_tags.values.tolist() == [4]


def test_a_result_builds_its_own_mesh_once_and_knows_its_calendar():
    keys = {"model__kind": "two-compartment", "time__start": "2027-03-01", "time__step": 1}
    result = wolbfem.simulate(scenario(release__density="0.001*x", **keys))
    release, later = result.function("release"), result.function("infected", datetime.date(2027, 3, 13))
    assert release.function_space.mesh is later.function_space.mesh
    assert release.x.array == pytest.approx(0.001 * release.function_space.tabulate_dof_coordinates()[:, 0])
    assert np.sort(later.x.array) == pytest.approx(np.sort(result.infected[list(result.times).index(12)]))


def test_degree_two_gives_a_quadratic_function(tmp_path):
    keys = {"solver__degree": 2, "domain__mesh_size": 1, "time__horizon": 2, "time__step": 1}
    wolbfem.simulate(scenario(release__density=0, model__initial_infected="x/30", **keys), output=tmp_path)
    result = wolbfem.load(tmp_path)
    first, last = result.function("infected", 0), result.function("infected")
    assert first.function_space.ufl_element().degree == 2
    assert first.x.array == pytest.approx(first.function_space.tabulate_dof_coordinates()[:, 0] / 30)
    assert integral((1 - last) ** 2 / 2, last.function_space.mesh) == pytest.approx(result.objective, rel=1e-5)


def test_a_function_as_the_release_is_a_density_and_no_rate(saved):
    own = changed(saved[0], release__times=[0], release__density=None)
    patch = saved[0].release.density[1]
    assert wolbfem.simulate(own, patch).summary["spent_by_date"] == pytest.approx([0.24])
    once = changed(own, release__budget=0.24, optimizer__starts=0, optimizer__max_evaluations=1)
    first = wolbfem.optimize(once, start=patch).tables["history"][0]["objective"]
    assert first == pytest.approx(wolbfem.simulate(own, patch).objective, rel=1e-6)
    vector = function(own.domain.mesh, ("Lagrange", 1, (2,)), lambda x: x[:2])
    with pytest.raises(wolbfem.InputError, match=r"model\.capacity: .*scalar"):
        wolbfem.simulate(changed(own, model__capacity=vector), patch)


def test_resuming_sees_a_changed_function_or_mesh(tmp_path):
    own = changed(on_own_mesh(), release__budget=0.3, optimizer__starts=0, optimizer__tolerance=0.3)
    wolbfem.optimize(own, output=tmp_path)
    assert wolbfem.optimize(own, output=tmp_path, resume=True).converged
    stronger = function(own.domain.mesh, ("DG", 0), lambda x: np.where(x[1] < 2, 1.0, 4.0))
    with pytest.raises(wolbfem.InputError, match=r"model\.diffusion was"):
        wolbfem.optimize(changed(own, model__diffusion=stronger), output=tmp_path, resume=True)
    retagged = dolfinx.mesh.meshtags(own.domain.mesh, 2, own.domain.cell_tags.indices[:-1], 7)
    with pytest.raises(wolbfem.InputError, match=r"domain\.mesh"):
        wolbfem.optimize(changed(own, domain__cell_tags=retagged), output=tmp_path, resume=True)


def test_the_arrays_of_problem_are_run_as_they_are():
    problem = wolbfem.Problem(PLAIN)
    plan = problem.project([[0.03], [0.01]] * (problem.x[0] < 14))
    result = wolbfem.simulate(PLAIN, plan)
    assert result.objective == pytest.approx(problem.value(plan), rel=1e-12)
    assert result.summary["budget_used"] == pytest.approx(0.5, rel=1e-12) and result.summary["notes"] == []
    assert wolbfem.simulate(result.scenario).objective == pytest.approx(result.objective, rel=5e-3)
    started = wolbfem.optimize(changed(PLAIN, optimizer__max_evaluations=1), start=plan)
    assert started.tables["history"][0]["objective"] == pytest.approx(result.objective, rel=5e-3)
    assert started.scenario.release.density == ()
    for wrong, message in ((plan[:, 1:], "expected an array of shape"), (-plan, "negative")):
        with pytest.raises(wolbfem.InputError, match=message):
            wolbfem.simulate(PLAIN, wrong)
