"""A run that is resumed gives the answer of the problem that is posed now, or is refused."""

import json

import numpy as np
import pytest
from helpers import changed, scenario

import wolbfem
from wolbfem import InputError
from wolbfem.wolbachia import system
from wolbfem.wolbachia.legacy_fingerprint import legacy_fingerprint
from wolbfem.wolbachia.system import model_fingerprints

LINE = scenario(domain__mesh_size=1, time__horizon=8, time__step=2, release__density=0.01)
PLANNED = changed(LINE, release__budget=0.3, release__max_density=0.04, optimizer__starts=0, optimizer__tolerance=0.1)


class Harvested(wolbfem.Reduced):
    parameters = {"harvest": 0.001}

    def reaction(self, y, c):
        return [super().reaction(y, c)[0] - c.harvest * c.death_rate * y[0]]


def variant(**attributes):
    return type("Variant", (Harvested,), attributes)()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mobility", (5,)),
        ("per_capacity", False),
        ("stiff", True),
        ("parameters", {"harvest": 0.002}),
        ("infected", lambda self, y, c: y[0] ** 2),
        ("outputs", lambda self, y, c: {"wild": 1 - y[0]}),
        ("reaction", lambda self, y, c: [Harvested.reaction(self, y, c)[0] + c.capacity_rate]),
    ],
)
def test_each_part_of_a_model_belongs_to_its_fingerprints(name, value):
    assert (
        model_fingerprints(variant()) == model_fingerprints(Harvested()) != model_fingerprints(variant(**{name: value}))
    )


def test_fingerprints_do_not_follow_the_order_of_the_symbols(monkeypatch):
    models = [Harvested(), wolbfem.TwoCompartment()]
    before = [*map(model_fingerprints, models)]
    monkeypatch.setattr(system, "BUILT_IN_PARAMETERS", system.BUILT_IN_PARAMETERS[::-1])
    assert [*map(model_fingerprints, models)] == before


def test_the_legacy_fingerprint_is_that_of_the_released_files():
    """The digests were printed by release 45b505e."""
    assert legacy_fingerprint(Harvested()) == "624abbf9af1e78ef"
    assert legacy_fingerprint(wolbfem.TwoCompartment(), linear_cost=True, seasonal=True) == "ab4bb36a736b2466"


def test_another_model_is_refused_and_a_state_with_only_the_legacy_fingerprint_resumes(tmp_path, caplog):
    first = wolbfem.optimize(PLANNED, model=Harvested(), output=tmp_path)
    with pytest.raises(InputError, match="the model's mobility has changed"):
        wolbfem.optimize(PLANNED, model=variant(mobility=(5,)), output=tmp_path, resume=True)
    path = tmp_path / "restart/finish.json"
    manifest = json.loads(path.read_text())
    manifest["scenario"] = {key: text for key, text in manifest["scenario"].items() if "model's" not in key}
    path.write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="the custom model has changed"):
        wolbfem.optimize(PLANNED, model=wolbfem.Reduced(), output=tmp_path, resume=True)
    resumed = wolbfem.optimize(PLANNED, model=Harvested(), output=tmp_path, resume=True)
    assert resumed.objective == pytest.approx(first.objective, rel=1e-4)
    assert "does not tell whether the model's attributes" in caplog.text


@pytest.mark.parametrize("key", ["objective__weight", "model__season"])
def test_a_python_function_counts_by_its_values(tmp_path, key):
    def swept(factor):
        setting = changed(LINE, **{key: lambda x: np.full(x.shape[-1], factor)})
        return wolbfem.sweep(setting, {"release.density": [0.02]}, output=tmp_path, resume=True).tables["sweep"]

    assert swept(1.0) == swept(1.0)
    with pytest.raises(InputError, match=f"the function for {key.replace('__', '.')} has changed"):
        swept(1.1)


def test_a_sweep_runs_its_points_again_for_another_container(tmp_path):
    ring = [[110.37, -7.79], [110.373, -7.79], [110.373, -7.788], [110.37, -7.788], [110.37, -7.79]]
    (tmp_path / "town.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    town = wolbfem.Scenario(
        domain={"file": tmp_path / "town.geojson", "mesh_size": "50 m"},
        model={"diffusion": "100 m^2/day", "capacity": "100 /ha", "death_rate": "0.04 /day"},
        release={"density": "50 /ha"},
        time={"horizon": 10},
    )
    saved, saved_at = tmp_path / "out/finished/0000/summary.json", []
    for container in (5, 40, 40):
        setting = changed(town, release__container=container)
        wolbfem.sweep(setting, {"time.horizon": [12]}, output=tmp_path / "out", resume=True)
        rounded = json.loads(saved.read_text())["rounded_plan"]
        assert rounded["mosquitoes"] == container * rounded["containers"] > 0
        saved_at.append(saved.stat().st_mtime_ns)
    assert saved_at[0] < saved_at[1] == saved_at[2]


@pytest.mark.parametrize(("date", "is_past"), [(0, True), (4, True), (5, False)])
def test_a_plan_on_dates_that_are_logged_gets_a_note(tmp_path, date, is_past):
    (tmp_path / "log.csv").write_text("day,x,released\n2,5,0.01\n4,5,0.01\n")
    notes = wolbfem.optimize(changed(PLANNED, release__log=tmp_path / "log.csv", release__times=[date])).summary[
        "notes"
    ]
    assert any("release.log already runs to time 4" in note for note in notes) == is_past
