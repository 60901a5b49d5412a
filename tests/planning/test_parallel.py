import pytest
from helpers import ROOT, command, finished, script_result, started, summary_in

AGREEMENT = """
def derivatives(setting, comm):
    problem = wolbfem.Problem(setting, comm=comm)
    x = problem.x
    plan, change = 0.05 * np.exp(-(x**2).sum(axis=0) / 100), np.cos(x[0] + x[1] / 3)
    value, slope = problem.gradient(plan)
    fields = comm.allgather(np.vstack([x, slope, problem.hessian(plan, change)]))
    fields = np.hstack(fields)
    return value, fields[3:, np.lexsort(fields[:3].round(6))]

def difference(setting):
    setting = changed(setting, release__max_density=0.08, time__horizon=10)
    (one, alone), (two, shared) = derivatives(setting, MPI.COMM_SELF), derivatives(setting, MPI.COMM_WORLD)
    return max(abs(two / one - 1), *(np.abs(shared - alone).max(axis=1) / np.abs(alone).max(axis=1)))

uneven = {"model__capacity": "where(x < 6, 0.06, 0.08)", "model__diffusion": "1 + x/20", "release__times": [0, 3]}
answer = {
    "1D": difference(scenario(1)),
    "2D, uneven": difference(scenario(2, 12, **uneven)),
    "2D, implicit": difference(scenario(2, 12, solver__diffusion="implicit")),
    "2D, checkpoints": difference(scenario(2, 12, solver__memory_limit=50_000)),
    "3D, two compartments": difference(scenario(3, 8, model__kind="two-compartment", release__duration=1)),
    "ball": difference(scenario(domain__shape="ball", domain__size=5, domain__mesh_size=1.2)),
    "a rank with no cells": difference(scenario(1, 2, domain__mesh_size=2)),
}
"""
SHARED_WORK = """
paper = scenario(release__budget=0.8, release__max_density=0.04, optimizer__starts=8, optimizer__rounds=1)
uncertain = changed(paper, ensemble=[{"survival": 0.9}, {"death_rate": 0.3}, {"diffusion": 1.2}])
tiny = scenario(1, 2, domain__mesh_size=2, release__budget=0.06, release__max_density=0.04, objective__weight="1 + x")
answer = [
    [
        wolbfem.optimize(paper, comm=comm).objective,
        wolbfem.optimize(uncertain, comm=comm).objective,
        wolbfem.optimize(tiny, comm=comm).objective,
        *(row["objective"] for row in wolbfem.sweep(paper, {"release.budget": [0.4, 0.5]}, comm=comm).tables["sweep"]),
    ]
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
]
"""
ONE_RANK_FAILS = """
import wolbfem
from mpi4py import MPI
from helpers import scenario
from wolbfem.core.pde.functional import Expressions

wolbfem.support.parallel._PATIENCE = 1.0
if MPI.COMM_WORLD.rank == 1:
    Expressions.integral = lambda *_: 1 / 0
wolbfem.simulate(scenario(release__density=0.02))
"""
COPIES_DIFFER = """
from wolbfem.core.pde.functional import Expressions

exact = Expressions.integral
if MPI.COMM_WORLD.rank == 1:
    Expressions.integral = lambda self, *at: exact(self, *at) * (1 + 1e-7 * (self._stepper.comm.size == 1))
summary = wolbfem.least_budget(scenario(release__max_density=0.04, objective__target=0.4, optimizer__starts=4)).summary
answer = MPI.COMM_WORLD.allgather([summary["least_budget"], summary["mean_infected"]])
"""
INTERVAL = ROOT / "demos/interval.toml"


@pytest.mark.mpi
def test_two_ranks_agree_with_one_in_value_gradient_and_hessian():
    differences = script_result(AGREEMENT, ranks=2)
    assert {name: gap for name, gap in differences.items() if not gap < 1e-8} == {}


@pytest.mark.mpi
def test_shared_starts_sets_and_sweep_points_find_what_one_rank_finds():
    alone, shared = script_result(SHARED_WORK, ranks=2)
    assert shared == pytest.approx(alone, rel=1e-5)


@pytest.mark.mpi
def test_ranks_agree_on_the_least_budget_though_their_coarse_copies_round_differently():
    first, second = script_result(COPIES_DIFFER, ranks=2)
    assert first == second and first[1] == pytest.approx(0.4, abs=1e-3)


@pytest.mark.mpi
def test_a_3d_optimisation_from_a_mesh_loaded_in_parallel(tmp_path):
    text = "release = {budget = 45, max_density = 0.08}\ntime.horizon = 30\noptimizer = {starts = 8, rounds = 0}\n"
    (tmp_path / "box.toml").write_text(text + 'domain = {shape = "box", size = [24, 14, 12], mesh_size = 1.5}')
    (tmp_path / "stored.toml").write_text(text + 'domain.file = "mesh/mesh.xdmf"')
    assert command("mesh", tmp_path / "box.toml", "-o", tmp_path / "mesh", ranks=2)[0] == 0
    status, output = command("optimize", tmp_path / "stored.toml", "-o", tmp_path / "out", ranks=2)
    assert status == 0, output
    summary = summary_in(tmp_path / "out")
    assert summary["converged"] and summary["objective"] < 0.9 * summary["uniform_objective"]
    assert summary["budget_used"] == pytest.approx(45, rel=1e-9) and summary["ranks"] == 2
    assert output.count("At the horizon") == 1
    assert (tmp_path / "out/plan.png").stat().st_size > 20_000


@pytest.mark.mpi
@pytest.mark.parametrize("change", ["release.density=sqrt(x - 20)", "model.difusion=1"])
def test_bad_input_ends_all_ranks_with_one_message(tmp_path, change):
    status, output = command("optimize", INTERVAL, "--set", change, "-o", tmp_path / "out", ranks=2)
    assert (status, output.count("Error:"), "Traceback" in output) == (2, 1, False)
    assert change.split("=")[0] in output and not (tmp_path / "out").exists()


@pytest.mark.mpi
def test_an_error_on_one_rank_ends_the_job():
    status, output = finished(started(["-c", ONE_RANK_FAILS], ranks=2))
    assert status != 0 and "ZeroDivisionError" in output


def test_another_mpis_launcher_is_explained():
    status, output = command("optimize", INTERVAL, environment={"MV2_COMM_WORLD_SIZE": "4"})
    assert status == 2 and "4 copies" in output and "another MPI" in output


def test_two_jobs_share_a_cold_cache(tmp_path):
    arguments = ["-m", "wolbfem", "verify", INTERVAL, "-o"]
    jobs = [started([*arguments, tmp_path / name], environment={"XDG_CACHE_HOME": str(tmp_path)}) for name in "ab"]
    assert [finished(job)[0] for job in jobs] == [0, 0]
    assert summary_in(tmp_path / "a")["objective"] == summary_in(tmp_path / "b")["objective"]
    # Diffusion and the projection; and reaction and release, to 2 orders.
    assert len(list((tmp_path / "wolbfem/kernels").glob("*.so"))) == 6


def test_blas_has_one_thread_during_a_run():
    from helpers import scenario
    from threadpoolctl import threadpool_info

    import wolbfem

    threads = []
    wolbfem.simulate(
        scenario(release__density=lambda x: threads.extend(p["num_threads"] for p in threadpool_info()) or 0)
    )
    assert set(threads) == {1}
