import numpy as np
import pytest
from helpers import on_file, scenario, script_result

import wolbfem
from wolbfem.commands.inputs import open_inputs
from wolbfem.planning.coarse_search import CoarseSearch
from wolbfem.support.parallel import SELF
from wolbfem.support.stopping import Clock
from wolbfem.wolbachia.starts.starts import fresh_start

IN_STRIPS = """
from wolbfem.commands.inputs import open_inputs
from wolbfem.core.control import search
from wolbfem.planning import coarse_search
from wolbfem.planning.restart import Restart
from wolbfem.support.stopping import Clock

team_sizes, in_strips = [], coarse_search.in_strips
coarse_search.in_strips = lambda whole, numerics, team: team_sizes.append(team.size) or in_strips(whole, numerics, team)
few = search.Descents(1, 4)
starts, changes = search.Descents(5, 4), search.Descents(4, 3)
effort = search.SearchOptions(starts, (few, few), changes, 2, few, 1, 1, few, least_nodes=20)
coarse_search.choose_effort = lambda *_: effort

setting = scenario(2, domain__size=[24, 15], time__horizon=10, release__budget=4, release__max_density=0.08)
road = {"line": [[9, -1], [13, 16]], "resistance": 1}
setting = changed(setting, model__capacity="0.05 + x/1500 + y/700", barrier=[road])
answer = {"team sizes": team_sizes}
for name, comm in (("alone", MPI.COMM_SELF), ("shared", MPI.COMM_WORLD)):
    inputs = open_inputs(setting, None, comm)
    pool, _ = coarse_search.CoarseSearch(inputs.hierarchy, inputs.settings.optimizer, Clock()).run([], Restart(None))
    answer[name] = [pool[0][0], pool[0][1].ravel().tolist()]
"""


def search_for(setting):
    inputs = open_inputs(setting, None, SELF)
    return CoarseSearch(inputs.hierarchy, inputs.settings.optimizer, Clock()), inputs.hierarchy


@pytest.mark.mpi
def test_ranks_that_outnumber_the_tasks_share_the_nodes_and_find_the_same_plan():
    answer = script_result(IN_STRIPS, ranks=2)
    (value, plan), (shared_value, shared_plan) = answer["alone"], answer["shared"]
    assert set(answer["team sizes"]) == {2}
    assert shared_value == pytest.approx(value, rel=1e-5)
    assert shared_plan == pytest.approx(plan, abs=1e-3 * max(plan))


def test_a_mesh_file_is_searched_on_aggregates_that_stand_for_it(tmp_path):
    wolbfem.mesh(scenario(domain__shape="disk", domain__size=12, domain__mesh_size=0.5), tmp_path)
    keys = {"release__density": "0.07*exp(-((x-3)^2 + y^2)/60)", "release__budget": 9, "release__max_density": 0.08}
    setting = on_file(tmp_path / "mesh.msh", time__horizon=20, **keys)
    search, hierarchy = search_for(setting)
    coarse, fine = search.fields, hierarchy.fields()
    assert coarse.nodes.size < fine.nodes.size / 4
    assert coarse.nodes.mass.sum() == pytest.approx(np.pi * 12**2, rel=1e-3)
    assert coarse.nodes.integral(coarse.given_plan()) == pytest.approx(fine.nodes.integral(fine.given_plan()))

    problem, plan = wolbfem.Problem(setting), search.feasible.rescaled(coarse.given_plan())
    carried = search.carried(plan)(fine)
    assert fine.nodes.integral(carried) == pytest.approx(9)
    assert search.objective.value(plan) == pytest.approx(problem.value(carried), rel=0.03)
    assert problem.value(carried) < 0.8 * problem.value(0.0)


def test_a_part_that_a_barrier_cuts_off_gets_starts_of_its_own():
    """It counts for little, so the best places for the stock all lie in the other part."""
    keys = {"domain__size": [75, 20], "release__budget": 7, "release__max_density": 0.08, "time__horizon": 20}
    keys |= {"objective__weight": "where(x < 60, 1, 0.2)"}

    def shares_beyond(resistance):
        search, _ = search_for(scenario(2, barrier=[{"line": [[60, -1], [60, 21]], "resistance": resistance}], **keys))
        nodes = search.fields.nodes
        # Every fourth start goes piece by piece, if there are pieces.
        starts = [fresh_start(search.patches, number, np.random.default_rng(number)) for number in (3, 7, 11)]
        return np.array([nodes.integral(plan * (nodes.x[0] > 60)) / 7 for plan in starts])

    assert np.median(shares_beyond(100)) > 0.15
    assert np.median(shares_beyond(0.1)) < 0.01
