import dataclasses
import json
import re
import shutil

import numpy as np
import pytest
from helpers import changed, script_result
from scipy import special

import wolbfem
from benchmarks.invented import Noise, Town, collections, write_table
from wolbfem.commands.fit_conditions import notes_on_changes
from wolbfem.core.inference.chains import ChainOptions
from wolbfem.core.inference.sampling import SamplingOptions

QUICK = SamplingOptions(enough=100)
TOWN = Town((800.0,), 8.0)
TIMES, UNTIL = [10.0, 20.0, 40.0, 60.0, 80.0, 100.0], 80.0
TRAPS = np.linspace(20, 580, 12)[:, None]
RELEASES = {0.0: lambda x: 0.012 * np.exp(-((x[0] / 300) ** 2)), 20.0: lambda x: 0.012 * np.exp(-((x[0] / 300) ** 2))}


def record(town=TOWN, noise=None, catch=30):
    random, shares = np.random.default_rng(0), town.at_traps(RELEASES, TIMES, TRAPS)
    return collections(noise.applied(shares, TRAPS, random) if noise else shares, TIMES, TRAPS, catch, random)


def on_traps(path, **changes):
    base = wolbfem.Scenario(
        domain={"shape": "interval", "size": ["800 m"], "mesh_size": 10},
        model={"death_rate": 0.06, "death_ratio": 1.3, "diffusion": 100, "capacity": 0.02},
        release={"times": [0, 20], "density": "0.012*exp(-(x/300)^2)"},
        time={"horizon": 100},
        uncertainty={"diffusion": [30, 300], "capacity": [0.008, 0.04]},
        traps={"file": path, "until": UNTIL, "noise": "binomial"},
    )
    return changed(base, **changes)


def planning(scenario, folder, **changes):
    ranges = {f"uncertainty.{name}": None for name in scenario.uncertainty.ranges}
    return changed(scenario.replace(ranges | {"uncertainty.fit": folder}), **changes)


def about_the_fit(result):
    return [note for note in result.summary["notes"] if note.startswith("uncertainty.fit")]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("fit"), record()
    for row in rows:
        row["trap"] = {"T0": "=1+1", "T1": "007"}.get(row["trap"], f"<b>{row['trap']}")
    rows.append(rows[0] | {"day": 33.0, "tested": 0, "infected": 0})
    scenario = on_traps(write_table(folder / "traps.csv", rows))
    return scenario, wolbfem.fit(scenario, output=folder / "out"), folder / "out"


def test_the_posterior_is_that_of_quadrature_on_another_solver(fitted):
    rows = [row for row in record() if row["day"] <= UNTIL]
    tested, infected = (np.array([row[key] for row in rows]) for key in ("tested", "infected"))

    def logits(d, k):
        town = dataclasses.replace(TOWN, diffusion=100 * np.exp(d), capacity=0.02 * np.exp(k))
        return special.logit(town.at_traps(RELEASES, TIMES[:-1], TRAPS).ravel())

    # The logits are quadratic, to well within the noise, over the posterior's width.
    def monomials(d, k):
        return np.stack([1 + 0 * d, d, k, d * d, d * k, k * k], axis=-1)

    nodes = np.meshgrid([-0.6, 0, 0.6], [-0.06, 0, 0.06])
    quadratic = np.linalg.lstsq(monomials(*nodes).reshape(9, 6), list(map(logits, *map(np.ravel, nodes))))[0]
    d, k = np.meshgrid(np.linspace(-1.5, 1.5, 201), np.linspace(-0.2, 0.2, 201), indexing="ij")
    logit = monomials(d, k) @ quadratic
    log_density = special.log_expit(logit) @ infected + special.log_expit(-logit) @ (tested - infected)
    grids = {"diffusion": (d + np.log(100), 30, 300), "capacity": (k + np.log(0.02), 0.008, 0.04)}
    for grid, low, high in grids.values():
        log_density -= ((grid - np.log(low * high) / 2) / (np.log(high / low) / 2 / 1.645)) ** 2 / 2
    for name, (grid, *_) in grids.items():
        weights = special.softmax(log_density).ravel()
        ends = np.quantile(grid.ravel(), [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        found = np.log([fitted[1].summary["parameters"][name][key] for key in ("low", "median", "high")])
        assert found == pytest.approx(ends, abs=0.12 * np.ptp(ends))
    assert fitted[1].summary["trusted"]


def test_the_scores_follow_their_definitions(fitted):
    rows, forecast = fitted[1].tables["collections"], fitted[1].summary["forecast"]
    x, n, k, p = (np.array([row[key] for row in rows]) for key in ("x", "tested", "infected", "predicted"))
    later = np.array([row["time"] > UNTIL for row in rows])
    weights = np.exp(-((x[later, None] - x[~later]) ** 2) / 20_000)
    unchanged = (weights @ k[~later] + k[~later].sum() / n[~later].sum()) / (weights @ n[~later] + 1)
    for key, share in (("log_loss", p[later]), ("persistence_log_loss", unchanged)):
        loss = -(k[later] @ np.log(share) + (n - k)[later] @ np.log(1 - share)) / n[later].sum()
        assert forecast[key] == pytest.approx(loss)
    assert forecast["tested"] == n[later].sum() and forecast["cover"] >= 0.75
    # The collections of day 20 come before that day's release.
    assert p == pytest.approx(TOWN.at_traps(RELEASES, TIMES, TRAPS).ravel(), abs=0.07)


def test_the_files_keep_names_as_text_and_survive_loading_and_saving(fitted, tmp_path):
    _, result, folder = fitted
    page, table = (folder / "report.html").read_text("utf-8"), (folder / "by_trap.csv").read_text("utf-8")
    assert "&lt;b&gt;T" in page and "<b>" not in page and "\n'=1+1," in table and "\n007," in table
    loaded = wolbfem.load(folder)
    loaded.save(tmp_path)
    assert str(loaded) == str(result) and not [note for note in loaded.summary["notes"] if "Could not" in note]
    assert {"fit.png", "posterior.png", "report.html"} <= set(wolbfem.load(tmp_path).summary["files"])
    with np.load(folder / "posterior.npz") as first, np.load(tmp_path / "posterior.npz") as second:
        assert all(np.array_equal(first[name], second[name]) for name in ("about", "draws"))
        assert len(np.unique(first["draws"], axis=0)) > 350


def test_later_rows_and_the_files_order_leave_the_fit_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr("wolbfem.fitting.inference._SAMPLING", QUICK)  # sameness needs no precision
    rows = record(noise=Noise(0.6, 100, 0.3, 0.05))
    early = [row for row in rows if row["day"] <= UNTIL]
    others = [
        {"day": 83.3, "trap": "a new one", "x": 777.0, "tested": 9, "infected": 9},
        {"day": 97.0, "trap": "T0", "x": 500.0, "tested": 4, "infected": 0},
    ]
    first, second = (
        wolbfem.fit(on_traps(write_table(tmp_path / "traps.csv", table), traps__noise=None, domain__mesh_size=None))
        for table in (rows, others + early[::-1])
    )

    def nearly(row):
        """Two fits of the same rows are mostly identical, but have differed by 3e-6."""
        return {key: pytest.approx(x, rel=1e-4) if isinstance(x, float) else x for key, x in row.items()}

    for key in ("step", "nodes", "doubts"):
        assert first.summary[key] == pytest.approx(second.summary[key])
    assert first.summary["sampling"] == nearly(second.summary["sampling"])
    for key in ("parameters", "noise"):
        for name, row in first.summary[key].items():
            assert row == nearly(second.summary[key][name])
    assert first._posterior.draws == pytest.approx(second._posterior.draws, abs=1e-4)
    assert second.summary["forecast"]["tested"] == 13 and any("'T0'" in note for note in second.summary["notes"])
    forecast, capacity = first.summary["forecast"], first.summary["parameters"]["capacity"]
    assert forecast["log_loss"] < forecast["model_log_loss"] and capacity["low"] < TOWN.capacity < capacity["high"]
    moved = next(row for row in second.tables["collections"] if row["time"] == 97)
    assert moved["predicted"] < 0.3  # that of its new place


@pytest.mark.mpi
def test_ranks_change_nothing(fitted):
    _, result, folder = fitted
    code = f"""
scenario = wolbfem.load({str(folder)!r}).scenario
result = wolbfem.fit(scenario)
answer = [result.summary["parameters"], result.summary["forecast"]]
assert (result.points is None) == (MPI.COMM_WORLD.rank > 0) and result.function("today").x.array.max() < 1
import wolbfem.fitting.meshes
wolbfem.fitting.meshes._MOST_REPLICATED_NODES = 0
answer.append(wolbfem.fit(scenario).summary["parameters"])
assert not wolbfem.fit(scenario.replace({{"optimizer.time_limit": 1e-6}})).converged
"""
    parameters, forecast, on_a_shared_mesh = script_result(code, ranks=2)
    assert (parameters, forecast) == (result.summary["parameters"], result.summary["forecast"])
    assert on_a_shared_mesh["diffusion"]["high"] == pytest.approx(parameters["diffusion"]["high"], rel=1e-4)


def test_a_patchy_capacity_is_found_and_carried_into_a_plan(tmp_path):
    town = dataclasses.replace(TOWN, capacity=lambda x: 0.02 * np.exp(0.5 * np.cos(x[0] / 130)))
    ranges = {"uncertainty__capacity": {"factor": 2, "length": 150}, "uncertainty__diffusion": {"factor": 2}}
    scenario = on_traps(write_table(tmp_path / "t.csv", record(town, catch=300)), model__diffusion=60, **ranges)
    result = wolbfem.fit(scenario)
    x, capacity = result.points[:, 0], result._maps.coefficients["capacity"]
    assert capacity[x < 450] == pytest.approx(town.capacity(x[None])[x < 450], rel=0.15)
    assert result.summary["parameters"]["diffusion"]["median"] == pytest.approx(100 / 60, rel=0.2)
    result.save(tmp_path / "fit")
    replayed = wolbfem.simulate(planning(scenario, tmp_path / "fit"))
    assert replayed.infected[-1] == pytest.approx(result.infected[-1], abs=0.02) and not about_the_fit(replayed)


def test_a_slow_belt_is_learnt_by_the_field_and_carried_into_a_plan(tmp_path, monkeypatch):
    monkeypatch.setattr("wolbfem.fitting.inference._SAMPLING", QUICK)
    town = dataclasses.replace(TOWN, diffusion=lambda x: 150 * np.exp(-2 * np.exp(-(((x[0] - 330) / 120) ** 2))))
    patches = {"range": [30, 300], "factor": 4, "length": 120}
    scenario = on_traps(write_table(tmp_path / "t.csv", record(town, catch=300)), uncertainty__diffusion=patches)
    result = wolbfem.fit(changed(scenario, traps__noise=None, time__step=5), output=tmp_path / "fit")
    x, maps, fitted = result.points[:, 0], result._maps.coefficients, result.summary["fitted"]
    is_seen = (x > 200) & (x < 450)
    errors = np.log(maps["fitted.diffusion"] / town.diffusion(x[None])) / (np.log(4) / 1.645)
    assert (np.abs(errors) < 2.5 * maps["width.diffusion"])[is_seen].all()
    assert abs(x[maps["fitted.diffusion"].argmin()] - 330) < 60 and maps["fitted.diffusion"].min() < 30
    assert maps["width.diffusion"][is_seen].mean() < 0.8 < maps["width.diffusion"][x.argmax()]
    assert fitted["model_share"] == pytest.approx(fitted["observed_share"], abs=0.015)
    assert result.summary["noise"]["trap_size"]["high"] < 0.2  # the field has left no lasting difference over
    assert "The ground that was learnt" in (tmp_path / "fit/report.html").read_text("utf-8")

    replayed = wolbfem.simulate(planning(scenario, tmp_path / "fit"))
    assert replayed._maps.coefficients["model.diffusion"] == pytest.approx(maps["fitted.diffusion"])
    assert replayed.infected[-1] == pytest.approx(town.at_traps(RELEASES, [100.0], x[:, None])[0], abs=0.04)


def test_the_local_correction_takes_the_size_of_what_the_patches_leave(tmp_path, monkeypatch):
    monkeypatch.setattr("wolbfem.fitting.inference._SAMPLING", SamplingOptions(128, 30, 0, 1))  # only the mode counts
    traps, random = np.linspace(20, 580, 60)[:, None], np.random.default_rng(0)
    shares = Noise(0.0, 100, 0.7, 0.01).applied(TOWN.at_traps(RELEASES, TIMES, traps), traps, random)
    path = write_table(tmp_path / "t.csv", collections(shares, TIMES, traps, 100, random))
    patches = {"range": [30, 300], "factor": 2, "length": 300}
    summary = wolbfem.fit(on_traps(path, traps__noise=None, time__step=5, uncertainty__diffusion=patches)).summary
    size, forecast = summary["noise"]["trap_size"], summary["forecast"]
    assert 0.35 < size["low"] < size["high"] < 0.9  # of 0.7, the patches take a little; and 0.25 was held for them
    assert forecast["log_loss"] < forecast["model_log_loss"] and forecast["cover"] > 0.85


@pytest.mark.parametrize("saved", ["modes", "chains"])
def test_a_fit_that_was_stopped_goes_on_to_the_same_posterior(saved, fitted, tmp_path, monkeypatch):
    chains = ChainOptions(count=2, stage=4, warm_up=1)
    monkeypatch.setattr("wolbfem.fitting.inference._SAMPLING", SamplingOptions(32, 1e9, 1e9, 1, chains))
    scenario = changed(fitted[0], domain__mesh_size=20, time__step=5, optimizer__max_evaluations=150)
    whole, state = wolbfem.fit(scenario), tmp_path / f"restart/{saved}.json"
    with monkeypatch.context() as patch:
        patch.setattr("wolbfem.support.stopping.Clock.seconds", property(lambda _: 1e9 * state.exists()))
        stopped = wolbfem.fit(changed(scenario, optimizer__time_limit=1), output=tmp_path)
    assert not stopped.converged and stopped.summary["sampling"]["runs"] < whole.summary["sampling"]["runs"]
    resumed = wolbfem.fit(scenario, output=tmp_path, resume=True)
    assert resumed.converged and resumed.summary["sampling"]["method"] == "Hamiltonian chains"
    assert resumed._posterior.draws == pytest.approx(whole._posterior.draws, abs=1e-6)
    with pytest.raises(wolbfem.InputError, match="different scenario"):
        wolbfem.fit(changed(scenario, traps__until=60), output=tmp_path, resume=True)


def test_a_fit_says_why_it_cannot_be_trusted(tmp_path):
    path = write_table(tmp_path / "t.csv", record(noise=Noise(1.0, 100, 0.5, 0.1), catch=300))
    result = wolbfem.fit(on_traps(path, domain__mesh_size=130, uncertainty__capacity=[0.003, 0.006]))
    notes = " ".join(result.summary["notes"])
    assert not result.summary["trusted"] and str(result).startswith("This fit cannot be trusted")
    assert (
        "far more than the noise" in notes and "too coarse for the fitted" in notes and "capacity: the fitted" in notes
    )
    assert any("capacity far above the range" in doubt for doubt in result.summary["doubts"])


def test_a_plan_is_warned_of_what_only_the_local_correction_explains(tmp_path, monkeypatch):
    monkeypatch.setattr("wolbfem.fitting.inference._SAMPLING", QUICK)  # a pooled share needs few samples
    scenario = on_traps(write_table(tmp_path / "t.csv", record()), traps__noise=None, model__capacity=0.035)
    scenario = changed(scenario, uncertainty__capacity=None, uncertainty__diffusion=[90, 110])
    posterior = wolbfem.fit(scenario)._posterior
    assert any("outlook may be too low" in warning for warning in posterior.warnings)


def test_two_modes_are_both_kept_and_told(fitted):
    class Squared(wolbfem.Reduced):
        parameters = {"root": 1.0}

        def release(self, y, c):
            return [c.root**2 * super().release(y, c)[0]]

    ranges = {"uncertainty__capacity": None, "uncertainty__diffusion": None, "uncertainty__root": [-1.5, 1.55]}
    result = wolbfem.fit(changed(fitted[0], **ranges), model=Squared())
    roots = np.array([row["root"] for row in result.tables["samples"]])
    assert np.abs(roots) == pytest.approx(1, abs=0.1) and np.mean(roots > 0) == pytest.approx(0.5, abs=0.1)
    assert "2 separate sets" in result.summary["doubts"][0]


def test_capacity_and_survival_show_only_as_a_ratio(fitted):
    summary = wolbfem.fit(changed(fitted[0], uncertainty__survival=[0.3, 0.9], uncertainty__diffusion=None)).summary
    ratio = summary["capacity_over_survival"]
    assert ratio["median"] == pytest.approx(0.02, rel=0.05) and ratio["high"] < 1.15 * ratio["low"]
    assert summary["parameters"]["survival"]["width"] > 0.6 and summary["trade_offs"][0]["correlation"] > 0.9


@pytest.mark.parametrize(
    ("row", "changes", "message"),
    [
        ({"x": 900}, {}, "row 3: the place is outside"),
        ({"infected": 99}, {}, "row 3.* more infected"),
        ({"tested": -1}, {}, "row 3.* negative"),
        ({"day": 101}, {}, "row 3.* after time.horizon"),
        ({}, {"traps__until": 5}, "nothing to fit"),
        ({}, {"release__times": [90]}, "after a release"),
        ({}, {"uncertainty__capacity": {"factor": 2, "length": 0.1}}, "Set a larger length"),
    ],
)
def test_what_cannot_be_fitted_is_named(row, changes, message, tmp_path):
    good = {"day": 10, "trap": "A", "x": 100, "tested": 5, "infected": 1}
    with pytest.raises(wolbfem.InputError, match=message):
        wolbfem.fit(on_traps(write_table(tmp_path / "t.csv", [good, good | {"trap": "B"} | row]), **changes))


def test_the_loop_tells_whether_to_stop_and_how_many_more_it_takes(tmp_path):
    """Too few were released, as only the traps can tell."""
    town = dataclasses.replace(TOWN, capacity=0.035)
    x = np.arange(5.0, 800, 10)
    log = [{"day": day, "x": at, "released": 10 * RELEASES[day]([at])} for day in RELEASES for at in x]
    past = {"release__log": write_table(tmp_path / "log.csv", log), "release__density": None, "release__times": None}
    scenario = on_traps(write_table(tmp_path / "t.csv", record(town)), domain__mesh_size=20, **past)
    fit = wolbfem.fit(scenario, output=tmp_path / "fit")
    ahead = planning(scenario, tmp_path / "fit", time__horizon=300, objective__target=0.5, release__times=[100])
    stopped = wolbfem.simulate(ahead)
    assert stopped.summary["outlook"]["chance"] < 0.05 and not about_the_fit(stopped)
    # The log is spread as in the fit, whatever the fitted front.
    assert stopped._maps.coefficients["logged"] == pytest.approx(fit._maps.coefficients["logged"])

    quick = {"optimizer__starts": 2, "optimizer__rounds": 0, "optimizer__tolerance": 0.05, "uncertainty__draws": 8}
    plan = wolbfem.least_budget(changed(ahead, release__max_density=0.06, objective__chance=0.9, **quick))
    order = plan.points[:, 0].argsort()
    top_up = {100.0: lambda x: np.interp(x[0], plan.points[order, 0], plan.release[0, order])}
    assert town.shares(RELEASES, [300.0]).mean() < 0.4
    assert 0.47 < town.shares(RELEASES | top_up, [300.0]).mean() < 0.65


@pytest.mark.parametrize(
    ("changes", "model", "message"),
    [
        ({"model__death_rate": "0.42 /week", "domain__size": [800], "model__capacity": 1}, None, None),
        ({"domain__size": [700]}, None, "another domain"),
        ({"model__death_rate": 0.05}, None, "death_rate was 0.06 in the fit, and is 0.05"),
        ({"time__start": "2027-01-01"}, None, "time.start"),
        ({"model__kind": "two-compartment"}, None, "another model"),
        ({}, wolbfem.ScalarModel(lambda p: 0.01 * p * (1 - p), lambda p: 1 - p), "another model"),
    ],
)
def test_a_fit_used_under_other_conditions_draws_a_warning(changes, model, message, fitted):
    from wolbfem.commands.inputs import open_inputs

    scenario = planning(fitted[0], fitted[2], **changes)
    notes = [note for note in open_inputs(scenario, model, fitted[1]._comm).notes if "uncertainty.fit:" in note]
    assert [message in note for note in notes] == ([True] if message else [])


def test_a_folder_that_holds_no_whole_fit_is_refused(fitted, tmp_path):
    folder = shutil.copytree(fitted[2], tmp_path / "fit")
    path, scenario = folder / "posterior.npz", planning(fitted[0], folder)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps(json.loads(arrays["about"].tobytes()) | {"format_version": 2}).encode()
    for damage, message in (
        (lambda: path.write_bytes(whole[:5000]), "damaged"),
        (lambda: path.write_bytes(b""), "damaged"),
        (lambda: np.savez(path, **arrays | {"draws": arrays["draws"][:, :1]}), "damaged"),
        (lambda: np.savez(path, **arrays | {"draws": arrays["draws"].astype(object)}), "damaged"),
        (lambda: np.savez(path, **arrays | {"about": np.frombuffer(newer, np.uint8)}), "newer wolbfem"),
        (path.unlink, "missing"),
        (lambda: (folder / "summary.json").write_text('{"format_version": 1, "command": "mesh"}'), "result of mesh"),
    ):
        damage()
        with pytest.raises(wolbfem.InputError, match=f"uncertainty.fit: .*{re.escape(message)}"):
            wolbfem.simulate(scenario)


def test_a_fit_ends_at_its_time_limit_and_gives_a_patchy_ratio_its_unit(fitted):
    ranges = {"uncertainty__capacity": {"factor": 2, "length": 300}, "uncertainty__survival": [0.5, 0.9]}
    result = wolbfem.fit(changed(fitted[0], optimizer__time_limit=1e-6, **ranges))
    summary = result.summary
    assert not (summary["trusted"] or result.converged) and summary["stopped_by"] == "the time limit"
    assert summary["sampling"]["runs"] == 0 and "optimizer.time_limit" in summary["doubts"][0]
    assert re.search(r"capacity to survival: .*\) times model\.capacity", str(result))


def test_one_trap_far_off_is_named_with_advice(tmp_path, monkeypatch):
    monkeypatch.setattr("wolbfem.fitting.inference._SAMPLING", QUICK)
    rows = [row | {"infected": 0} if row["trap"] == "T2" else row for row in record()]
    result = wolbfem.fit(on_traps(write_table(tmp_path / "t.csv", rows), traps__noise=None))
    (warning,) = [text for text in result._posterior.warnings if "standard deviations" in text]
    assert "1 trap(s)" in warning and "'T2'" in warning and "in patches" in warning
    assert warning in result.summary["notes"]


@pytest.mark.parametrize(("length", "note"), [(8, "than the front"), (45, "than the mesh"), (150, None)])
def test_small_patches_get_a_note(length, note):
    ranges = {"uncertainty__capacity": {"factor": 1.5, "length": length}, "uncertainty__diffusion": None}
    scenario = on_traps(None, domain__mesh_size=50, time__horizon=24, **ranges)
    notes = wolbfem.simulate(scenario.replace({"traps.until": None})).summary["notes"]
    assert [note in text for text in notes if "length: patches" in text] == [True] * bool(note)


def test_a_fit_from_before_a_key_existed_draws_no_warning():
    then, now = {"barrier": [{"select": {}}]}, {"barrier": [{"select": {}, "exclude": {}}]}
    assert not list(notes_on_changes(then, now))
    assert list(notes_on_changes(then, {"barrier": [{"select": {}, "exclude": {"ref": ["A"]}}]}))
