"""Results put together by hand, so that words, pictures and files can be tested without a solve."""

import numpy as np
import pyproj
import shapely

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.export.neighbourhoods import by_neighbourhood
from wolbfem.results.maps import Maps, Place
from wolbfem.results.result import Result
from wolbfem.support.parallel import SELF

NAMES = ("=1+1 & <b>", "<script>$é$\x0b</script>")
OUTLOOK = {
    "draws": 256,
    "mean_objective": 4e5,
    "mean_objective_error": 1234.0,
    "worst_fifth_objective": 1e6,
    "worst_fifth_objective_error": 3e4,
    "mean_infected": 0.7,
    "mean_infected_error": 0.01,
    "infected_low": 0.2,
    "infected_median": 0.81,
    "infected_high": 0.93,
    "target": 0.8,
    "chance": 0.68,
    "chance_error": 0.03,
    "chance_of_half": 0.87,
    "risk": "mean",
    "source": "ranges",
}


def square_mesh(side=1200.0, count=12):
    """About the origin, with a western and an eastern zone."""
    x, y = (c.ravel() for c in np.meshgrid(*[np.linspace(-side / 2, side / 2, count + 1)] * 2))
    corner = np.array([j * (count + 1) + i for j in range(count) for i in range(count)])[:, None]
    cells = np.vstack([corner + np.array([0, 1, count + 2]), corner + np.array([0, count + 1, count + 2])])
    zones = (x[cells].mean(axis=1) > 0).astype(int)
    return CellMesh(np.column_stack([x, y, 0 * x]), cells, "triangle", zones, tuple((name,) for name in NAMES))


def plan_summary(**changes):
    scenario = {
        "domain": {"file": "/home/someone/wards.geojson", "buffer": 0.0},
        "model": {"kind": "reduced", "initial_infected": 0.0},
        "objective": {"weight": 1.0},
        "time": {"horizon": 365.0},
    }
    summary = {"format_version": 1, "command": "simulate", "objective": 1234567.0, "mean_infected": 0.84}
    summary |= {"fate": "spreads", "budget_used": 1.0, "dates": [0.0], "spent_by_date": [1.0], "model": "reduced"}
    summary |= {"units": "metres and days", "notes": [], "nodes": 169, "versions": {"wolbfem": "0"}}
    return summary | {"scenario": scenario, "given": {"domain": scenario["domain"]}} | changes


def campaign(longitude=25.0, dates=2):
    """Weekly from Monday 1 March 2027, under uncertainty. The first date has 100 stops, and each other has 3."""
    mesh, days, times = square_mesh(), 7.0 * np.arange(dates), np.array([0.0, 7.0, 365.0])
    x, y, _ = mesh.points.T
    crs = pyproj.CRS.from_proj4(f"+proj=laea +lon_0={longitude} +lat_0=60 +datum=WGS84 +units=m")
    areas = (shapely.box(-600, -600, 0, 600).wkb, shapely.box(0, -600, 600, 600).wkb)
    release = np.array([0.01 * (np.hypot(x, y - centre) < 250) for centre in np.linspace(-300, 300, dates)])
    infected = np.outer([0.1, 0.4, 0.9], np.exp(-((x / 900) ** 2)))
    maps = Maps(
        mesh,
        days,
        release,
        times,
        {"infected": infected},
        {"allowed": 1.0 * (x < 450), "chance": (x + 600) / 1200},
        {},
        place=Place(crs.to_wkt(), NAMES, areas, shapely.box(500, 500, 900, 900).wkb),
        barriers=(np.array([[-600.0, 20], [0, 40], [600, 20]]),),
        streets=(np.array([[-310.0, -600], [-310, 600]]), np.array([[310.0, -600], [310, 600]])),
    )
    to_degrees, points = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform, []
    for day in days.tolist():
        for number in np.random.default_rng(0).permutation(3 if day else 100).tolist():
            east, north = 50 * (number % 10) - 225, 50 * (number // 10) - 225
            place = dict(zip(("longitude", "latitude"), to_degrees(east, north), strict=True))
            amounts = {"mosquitoes": 15000, "containers": 300}
            points.append({"point": number + 1, "day": day, **place, "neighbourhood": NAMES[east > 0], **amounts})
    rounded = {"objective": 1.0, "mean_infected": 0.83, "fate": "spreads", "spacing": 50.0, "points": 100}
    rounded |= {"mosquitoes": 15000 * len(points), "containers": 300 * len(points), "stops": len(points)}
    spent = (release[:, mesh.cells].mean(axis=2) @ mesh.cell_measures()).tolist()
    summary = plan_summary(start="2027-03-01", dates=days.tolist(), spent_by_date=spent, rounded_plan=rounded)
    summary["outlook"] = OUTLOOK | {"baselines": {"uniform": OUTLOOK | {"chance": 0.2}}}
    summary["sensitivity"] = [{"parameter": "diffusion", "share": 0.2}, {"parameter": "capacity", "share": 0.7}]
    spread = [
        {"time": time, "mean_infected": mean, "low": mean / 2, "median": mean, "high": 1.1 * mean}
        for time, mean in zip(times.tolist(), (0.1, 0.4, 0.84), strict=True)
    ]
    return Result(summary, {"spread": spread, "points": points, "neighbourhoods": by_neighbourhood(maps)}, maps, SELF)
