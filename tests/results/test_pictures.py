from dataclasses import replace

import numpy as np
import pytest
from made_up_results import campaign, plan_summary, square_mesh

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.contents import Contents
from wolbfem.results.raster import Raster
from wolbfem.results.report import layers
from wolbfem.results.report.sweep_figures import plans_figure


@pytest.mark.parametrize("pixel", [200 / 3, 100, 7.3])  # the first two put centres on vertices and edges
def test_a_raster_has_no_gaps_and_is_exact_for_a_plane(pixel):
    mesh = square_mesh()
    centres = mesh.points[mesh.cells].mean(axis=1)
    raster = Raster.of(replace(mesh, cells=mesh.cells[np.abs(centres).max(axis=1) > 200]), pixel)
    rows, columns = np.indices(raster.inside.shape)
    x, y = -600 + (columns + 0.5) * pixel, 600 - (rows + 0.5) * pixel
    distance = np.maximum(np.abs(x), np.abs(y))
    assert np.array_equal(raster.inside, (distance > 200) & (distance < 600))
    image = raster.image(mesh.points @ [2, -3, 0])
    assert image[raster.inside] == pytest.approx((2 * x - 3 * y)[raster.inside], abs=1e-3)
    assert np.isnan(image[~raster.inside]).all()


def test_a_campaign_of_many_dates_is_two_maps_that_leave_none_out():
    result = campaign(dates=20)
    when, how_many = layers.release_layers(result.summary, result._maps)
    x, y, _ = result.points.T
    assert when.values[(x == 0) & (y == 0)] == pytest.approx(66.5)  # the campaign is symmetric about its middle
    assert when.values[(x == 0) & (y == 500)] > 120 and when.ticks[133] == "2027-07-12"
    assert how_many.values == pytest.approx(1e4 * result.release.sum(axis=0)) and "over 20 dates" in how_many.title


def test_a_budget_draws_its_chance_against_the_stock():
    result = campaign()
    result.summary |= {"command": "budget", "target": 0.8, "wanted_chance": 0.7, "least_budget": 20.0}
    result.tables["chance_by_stock"] = [{"stock": s, "chance": s / 40, "chance_error": 0.01} for s in (30, 10)]
    (axes,) = [axes for axes in result.plot().axes if "by stock" in axes.get_title()]
    assert axes.lines[0].get_xydata().tolist() == [[10, 25], [30, 75]]


def test_a_sweep_says_how_many_plans_it_leaves_out():
    line = CellMesh(np.array([[0.0, 0, 0], [1, 0, 0]]), np.array([[0, 1]]), "interval", np.zeros(1, int))
    fields = {"release": np.ones((1, 2)), "states": {"infected": np.ones((1, 2))}}
    maps = replace(campaign()._maps, mesh=line, place=None, barriers=(), **fields)
    rows = [{"release.budget": number, "mean_infected": 0.5} for number in range(30)]
    figure = plans_figure(Contents(plan_summary(keys=["release.budget"]), {"sweep": rows}, None, [maps] * 30))
    assert "12 of 30 are shown" in figure.get_suptitle()
    assert {"release.budget = 0", "release.budget = 29"} <= {axes.get_title() for axes in figure.axes}
