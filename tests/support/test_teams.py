import pytest
from helpers import finished, script_result, started

SHARING = """
from wolbfem.support.teams import Teams

world, answer = MPI.COMM_WORLD, {}
teams = Teams(world, 2)
answer["sizes"] = world.allgather(teams.comm.size)
answer["map"] = teams.map(lambda piece: teams.comm.allreduce(piece) / teams.comm.size, [1, 2, 3])
answer["joined"] = teams.joined(np.arange(5.0)[teams.share(5)], 5).tolist()

ids, team_ids = np.arange(world.rank, 7, world.size), np.array_split(np.arange(7), teams.comm.size)[teams.comm.rank]
teams.link_partitions(ids, team_ids)
carried = teams.to_team(ids[None] ** 2.0)
is_right = np.array_equal(carried[0], team_ids**2) and np.array_equal(teams.summed(carried)[0], 2 * ids**2)
answer["carried"] = all(world.allgather(is_right))

try:
    with teams.working():
        if teams.number == 1:
            raise wolbfem.SolverError("the whole team")
except wolbfem.SolverError as error:
    answer["errors"] = world.allgather(str(error))
answer["is split once"] = all(world.allgather(Teams(world, 2).comm is teams.comm))
"""
GRADIENT_BY_TEAMS = """
from wolbfem.commands.inputs import open_inputs
from wolbfem.problem.hierarchy import Resolution

def gradient(comm):
    sets = scenario(1, 8, domain__mesh_size=1, time__horizon=2, time__step=1, ensemble=[{}, {"death_rate": 0.3}])
    hierarchy = open_inputs(sets, None, comm).hierarchy
    whole = hierarchy.discretization(Resolution(), lambda fields: 0.05 + 0 * fields.weight)
    plan = 0.005 * whole.fields.nodes.x[:1]
    with hierarchy.teams_on(whole, 2) as (ours, teams):
        value, slope = ours.objective(teams=teams).gradient(plan)
    return value, whole.fields.nodes.integral(slope * plan)

answer = [gradient(MPI.COMM_SELF), gradient(MPI.COMM_WORLD)]
"""
ONE_RANK_OF_A_TEAM_FAILS = """
import wolbfem
from helpers import scenario
from mpi4py import MPI
from wolbfem.support import parallel
from wolbfem.commands import simulate

parallel._PATIENCE = 1.0
def fail(*arguments, **keywords):
    raise wolbfem.SolverError("only here")
if MPI.COMM_WORLD.rank == 1:
    simulate.outcomes_of = simulate.with_fragility = fail
small = scenario(1, 8, domain__mesh_size=1, time__horizon=2, time__step=1, release__density=0.05)
wolbfem.sweep(small, {"model.diffusion": [1, 2]})
"""


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "sizes"), [(3, [2, 2, 1]), (4, [2, 2, 2, 2])])
def test_teams_of_several_ranks_share_tasks_fields_and_errors(ranks, sizes):
    assert script_result(SHARING, ranks) == {
        "sizes": sizes,
        "map": [1, 2, 3],
        "joined": [0, 1, 2, 3, 4],
        "carried": True,
        "errors": ["the whole team"] * ranks,
        "is split once": True,
    }


@pytest.mark.mpi
def test_two_teams_of_two_ranks_give_the_gradient_of_one_rank():
    alone, shared = script_result(GRADIENT_BY_TEAMS, 4)
    assert shared == pytest.approx(alone, rel=1e-9)


@pytest.mark.mpi
def test_an_error_on_one_rank_of_a_team_ends_a_sweep_and_is_printed():
    status, output = finished(started(["-c", ONE_RANK_OF_A_TEAM_FAILS], ranks=3))
    assert status != 0
    assert "Error on rank 1 of 3" in output
    assert "only here" in output
