"""A result of a PDE without a release, made up from fields whose values are known everywhere."""

import html
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from made_up_results import campaign, plan_summary, square_mesh

import wolbfem
from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.maps import ControlMap, Maps
from wolbfem.results.parts import Parts, part_of
from wolbfem.results.report import layers
from wolbfem.results.result import Result
from wolbfem.results.shared_maps import SharedMaps
from wolbfem.support.parallel import SELF

TIMES = np.linspace(0, 1, 5)


def line_mesh():
    points = np.outer(np.linspace(-600, 600, 25), [1, 0, 0])
    return CellMesh(points, np.arange(24)[:, None] + [0, 1], "interval", np.zeros(24, int))


def heated_maps(mesh):
    """`heat` is x/600 times the number of its third of the time, and `flux` is 5 and then 7 on the left side."""
    x = mesh.points[:, 0] / 600
    left = 1.0 * (x == -1)
    controls = {
        "heat": ControlMap(np.linspace(0, 1, 4), np.outer([1, 2, 3], x), np.ones(len(x))),
        "flux": ControlMap(np.linspace(0, 1, 3), np.outer([5, 7], left), left),
    }
    states = {"y": np.outer(TIMES, 2 + x), "z": np.outer(np.sin(9 * TIMES), x)}
    no_release = np.empty((0, len(x)))
    return Maps(mesh, TIMES[:0], no_release, TIMES, states, {}, {}, controls=controls, adjoints={"y": 1 - states["y"]})


def heated(mesh=None, **changes):
    summary = {key: plan_summary()[key] for key in ("notes", "scenario", "given")}
    summary |= {"command": "optimize", "model": "Heat", "has_release": False, "units": None, "objective": 0.25}
    summary |= {"converged": True, "residual": 1e-5, "tolerance": 1e-3, "evaluations": 12, "stopped_by": None}
    summary["controls"] = {"heat": {"total": 0.0}, "flux": {"total": 7200.0}}
    summary["constraints"] = {"<warm>": {"value": 1e-9, "multiplier": 2.5, "met": True}}
    tables = {
        "spread": [{"time": time, "mean_y": 2 * time, "mean_z": 0.0} for time in TIMES.tolist()],
        "minima": [{"objective": 0.25}, {"objective": 0.5}],
    }
    shared = SharedMaps(SELF, heated_maps(mesh or square_mesh()))
    return Result(summary | shared.format_facts() | changes, tables, shared, SELF)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    heated().save(folder := tmp_path_factory.mktemp("heated"))
    return folder


@pytest.mark.parametrize(
    ("name", "time", "exact"),
    [
        ("heat", 0, lambda x: x),
        ("heat", 1 / 3, lambda x: 2 * x),
        ("heat", 1, lambda x: 3 * x),
        ("flux", 0.49, lambda x: 5 * (x < -0.99)),
        ("support.flux", None, lambda x: x < -0.99),
        ("y", 0.6, lambda x: 0.6 * (2 + x)),
        ("adjoint.y", 0.1, lambda x: 1 - 0.1 * (2 + x)),
        ("adjoint.y", None, lambda x: -1 - x),
    ],
)
def test_a_loaded_result_gives_each_field_at_any_time(folder, name, time, exact, caplog):
    result = wolbfem.load(folder)
    function = result.function(name, time)
    assert function.x.array == pytest.approx(
        1.0 * exact(function.function_space.tabulate_dof_coordinates()[:, 0] / 600)
    )
    assert "interpolated" not in caplog.text
    grid = result.to_pyvista(time)
    assert grid[name] == pytest.approx(1.0 * exact(grid.points[:, 0] / 600))


def test_a_state_that_bends_between_its_frames_is_interpolated_with_a_warning(caplog):
    heated().function("z", 0.37)
    assert "'z' at time 0.37 is interpolated between the saved times 0.25 and 0.5" in caplog.text


@pytest.mark.parametrize("arguments", [("heat",), ("heat", 1.1), ("heat", np.nan), ("y", -0.1), ("release",)])
def test_a_time_or_a_field_that_the_result_lacks_is_refused(arguments):
    with pytest.raises(wolbfem.InputError, match=r"needs a time from 0 to 1|no state was saved|no field 'release'"):
        heated().function(*arguments)


def test_a_state_is_not_interpolated_across_a_release():
    with pytest.raises(wolbfem.InputError, match="A release makes it jump"):
        campaign().function("infected", 3)


def test_the_files_hold_the_controls_and_the_adjoint(folder):
    result = wolbfem.load(folder)
    assert result.summary["format_version"] == 3 and result.summary["notes"] == []
    assert result.release is None and result.infected is None and list(result.states) == ["y", "z"]
    assert result.controls["flux"].edges.tolist() == [0, 0.5, 1] and not (folder / "release.pvd").exists()
    reader = pyvista.get_reader(folder / "control.pvd")
    assert reader.time_values == pytest.approx([0, 1 / 3, 1 / 2, 2 / 3])
    reader.set_active_time_value(0.5)
    assert [reader.read()[0][name].max() for name in ("heat", "flux", "support.flux")] == [2, 7, 1]
    assert pyvista.get_reader(folder / "state.pvd").read()[0]["adjoint.y"] == pytest.approx(1)


@pytest.mark.parametrize("in_parts", [False, True])
def test_a_control_is_replayed_on_other_points_and_pieces(in_parts):
    maps = heated_maps(square_mesh())
    part = part_of(maps, np.arange(len(maps.mesh.points)), np.arange(len(maps.mesh.cells)))
    shared = (
        SharedMaps(SELF, maps, Parts.spread(SELF, {0: part})) if in_parts else SharedMaps(SELF, Parts.joined([part]))
    )
    x, halves = np.array([[-599.0, 150], [13, 13], [0, 0]]), np.array([0, 0.5, 1, 1.5])
    assert shared.control(SELF, "heat", halves, "")(x) == pytest.approx(np.outer([4 / 3, 8 / 3, 0], x[0] / 600))
    assert shared.control(SELF, "flux", halves, "")(x) == pytest.approx(np.array([[5, 0], [7, 0], [0, 0]]))


@pytest.mark.parametrize("mesh", [line_mesh(), square_mesh()], ids=["1D", "2D"])
def test_the_words_and_the_picture_name_only_what_the_pde_has(mesh):
    result = heated(mesh)
    figure = result.plot()
    titles = " ".join([figure.get_suptitle(), *(axes.get_title() for axes in figure.axes)])
    assert all(name in titles for name in ("Heat", "Control heat", "Control flux", " y ", " z "))
    assert not any(word in (titles + str(result)).lower() for word in ("infect", "mosquito", "wolbachia", "release"))
    assert "'<warm>' binds, with the value 1e-09 and the multiplier 2.5" in str(result)
    assert "2 distinct local minima, with J = 0.25, 0.5" in str(result)


def test_a_constraint_that_is_not_met_is_named_in_the_verdict():
    unmet = {"<warm>": {"value": 0.3, "multiplier": 1e6, "met": False}}
    verdict, *rest = str(heated(converged=False, constraints=unmet)).splitlines()
    assert "meet the constraint '<warm>'" in verdict and rest[-1].startswith("NOT CONVERGED")


def test_a_control_whose_signs_cancel_is_shown_at_its_largest():
    control = heated_maps(line_mesh()).controls["heat"]
    layer = layers.control_layer({"units": None}, "u", replace(control, values=control.values * [[1], [1], [-1]]))
    assert layer.title.endswith("from t = 0.6667") and (layer.low, layer.high) == (-3, 3)


def test_a_notebook_gets_the_words_as_text_and_the_picture():
    result = heated(line_mesh())
    shown = result._repr_mimebundle_()
    assert shown["text/plain"] == str(result) and html.escape(str(result)) in shown["text/html"]
    assert "data:image/png;base64,iVBOR" in shown["text/html"]


def test_many_dates_in_1d_are_bands_in_a_map_of_space_and_time():
    result, mesh = campaign(dates=8), line_mesh()
    release, states = np.outer(np.arange(1, 9), np.ones(25)), {"infected": np.zeros((3, 25))}
    maps = replace(result._maps, mesh=mesh, place=None, barriers=(), release=release, states=states, coefficients={})
    (image,) = Result(result.summary, result.tables, maps, SELF).plot().axes[0].images
    assert image.get_array()[1::2, 0].tolist() == list(range(1, 9)) and not image.get_array()[::2].any()
