"""A plan's headline, maps, tables and terminal lines tell of one outcome: that of the sheets, over all the cases."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import feature, geojson, scenario, script_result, square, town

import wolbfem
from wolbfem.commands import rounded_plan
from wolbfem.results.report.phrases import odds, percent, share
from wolbfem.support.stopping import Clock

TARGET = 0.5


def two_wards(folder, **changes):
    """The western ward gets enough for some of the capacities below, and the eastern one little."""
    wards = feature(square(0, 0, 300), name="West"), feature(square(300, 0, 300), name="East")
    release = {"release__density": {"West": "130 /ha", "East": "30 /ha"}, "release__container": 40}
    keys = release | {"release__point_spacing": "75 m", "time__horizon": 120, "time__frames": 3}
    keys |= {"domain__mesh_size": "75 m", "objective__target": TARGET}
    return town(geojson(folder / "wards.geojson", *wards), **keys | changes)


def mean_of(maps, field):
    areas = maps.mesh.cell_measures()
    return areas @ field[maps.mesh.cells].mean(axis=1) / areas.sum()


@pytest.fixture(scope="module")
def uncertain(tmp_path_factory):
    """The result as it is loaded, and the text of its report."""
    folder = tmp_path_factory.mktemp("uncertain")
    wolbfem.simulate(two_wards(folder, uncertainty__capacity={"factor": 4}), output=folder / "out")
    return wolbfem.load(folder / "out"), (folder / "out/report.html").read_text("utf-8")


def test_the_headline_the_map_and_the_tables_agree(uncertain):
    result, page = uncertain
    outlook, shown = result.summary["rounded_plan"]["outlook"], result._contents.carried_out.maps
    mean, wards = outlook["mean_infected"], result.tables["neighbourhoods"]
    assert abs(mean - result.summary["mean_infected"]) > 0.02  # or the middle values would pass too
    assert mean_of(shown, shown.states["infected"][-1]) == pytest.approx(mean)
    assert mean_of(shown, shown.release[0]) * 18e4 == pytest.approx(result.summary["rounded_plan"]["mosquitoes"], 1e-2)
    assert result.tables["expected_spread"][-1]["expected"] == pytest.approx(mean)
    assert np.average([w["expected"] for w in wards], weights=[w["hectares"] for w in wards]) == pytest.approx(mean)
    assert f"reaches 50% in {odds(outlook['chance'])}" in re.search("<h1>.*</h1>", page)[0]
    assert f"{percent(mean)} of the mosquitoes carry" in page
    assert percent(mean) in re.search(r'<output id="caption">(.*?)<', page)[1]
    for ward in wards:
        cells = re.findall(
            r"<td>(.*?)</td>", re.search(rf">{ward['neighbourhood']}</td><td>9.0.*?</tr>", page, re.S)[0]
        )
        assert (cells[2], cells[-1]) == (percent(ward["expected"]), percent(ward["chance_of_target"]))
    assert f"at the horizon is {share(mean)} ±" in str(result)


@pytest.mark.mpi
def test_the_expected_outcome_does_not_depend_on_the_ranks(uncertain):
    result, _ = uncertain
    folder = Path(result.summary["scenario"]["domain"]["file"]).parent
    wards, highest = script_result(
        f"result = wolbfem.simulate(wolbfem.load({str(folder / 'out')!r}).scenario)\n"
        "answer = result.tables['neighbourhoods'], result._maps and result._maps.expected['infected'].max()",
        ranks=2,
    )
    assert wards == [pytest.approx(ward) for ward in result.tables["neighbourhoods"]]
    assert highest == pytest.approx(result._maps.expected["infected"].max())


def test_stored_columns_stay_those_of_the_middle_values_before_rounding(uncertain):
    result, _ = uncertain
    wards, middle = result.tables["neighbourhoods"], result.summary["mean_infected"]
    assert result.tables["spread"][-1]["mean_infected"] == pytest.approx(middle)
    assert np.mean([ward["mean_infected"] for ward in wards]) == pytest.approx(middle, rel=1e-3)
    assert mean_of(result._maps, result._maps.states["infected"][-1]) == pytest.approx(middle)


def test_a_wards_figures_are_those_of_its_own_share_in_each_case(tmp_path):
    capacities = ["40 /ha", "100 /ha", "400 /ha"]
    alone = [wolbfem.simulate(two_wards(tmp_path, model__capacity=each)).tables for each in capacities]
    sets = [{"capacity": each} for each in capacities]
    together = wolbfem.simulate(two_wards(tmp_path).replace({"ensemble": sets})).tables
    for number, ward in enumerate(together["neighbourhoods"]):
        shares = np.array([tables["neighbourhoods"][number]["expected"] for tables in alone])
        figures = [ward[column] for column in ("low", "median", "high", "expected", "chance_of_target")]
        assert figures == pytest.approx([*sorted(shares), shares.mean(), np.mean(shares >= TARGET)], abs=5e-3)


def test_outside_a_town_the_map_is_the_mean_of_the_draws_too():
    result = wolbfem.simulate(scenario(release__density=0.03, uncertainty__capacity={"factor": 3}))
    shown = result._contents.carried_out.maps
    assert mean_of(shown, shown.states["infected"][-1]) == pytest.approx(result.summary["outlook"]["mean_infected"])


@pytest.mark.parametrize("doubt", [{}, {"uncertainty__capacity": {"factor": 4}}])
def test_a_sweep_shows_each_points_own_headline_and_map(tmp_path, doubt):
    sizes = [10, 70]
    study = wolbfem.sweep(two_wards(tmp_path, **doubt), {"release.container": sizes})
    rows, lines = study.tables["sweep"], str(study).splitlines()[2:]
    assert rows[0]["mean_infected"] == rows[1]["mean_infected"]
    assert rows[0]["rounded_mean_infected"] != rows[1]["rounded_mean_infected"]
    rounded = wolbfem.simulate(two_wards(tmp_path, release__container=sizes[1], **doubt)).summary["rounded_plan"]
    mean, maps = rounded.get("outlook", rounded)["mean_infected"], study._point_maps[1]
    assert share(mean) in lines[1].split() and mean_of(maps, maps.expected["infected"][-1]) == pytest.approx(mean)


def test_a_run_that_is_stopped_while_it_rounds_says_so_and_resumes(tmp_path, monkeypatch):
    keys = {"release__density": None, "release__max_density": "250 /ha", "optimizer__time_limit": 1000}
    keys |= {"optimizer__starts": 1, "optimizer__rounds": 0, "optimizer__tolerance": 0.1}
    wards = two_wards(tmp_path, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(rounded_plan, "stage", lambda _: patch.setattr(Clock, "seconds", 2000.0))
        stopped = wolbfem.least_budget(wards, output=tmp_path / "out")
    assert not stopped.converged and stopped.summary["stopped_by"] == "the time limit"
    assert "had not finished rounding" in str(stopped) and "The cause is the rounding" not in str(stopped)
    (note,) = [note for note in stopped.summary["notes"] if "round" in note]
    assert "stopped by the time limit" in note
    resumed = wolbfem.least_budget(wards, output=tmp_path / "out", resume=True)
    assert resumed.converged and resumed.summary["rounded_plan"]["mean_infected"] >= TARGET
