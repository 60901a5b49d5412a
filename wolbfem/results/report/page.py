"""The report of a town's plan, or of any fit: one page that holds everything, pictures too, and needs no network.

A new command's page is a template that extends report.html, a function for its values, and a row of `_PAGES`.
"""

from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

from wolbfem.results.contents import Contents
from wolbfem.results.maps import Maps
from wolbfem.results.report import assumptions, phrases
from wolbfem.results.report.basemap import Basemap, Window
from wolbfem.results.report.fit_page import fit_page
from wolbfem.results.report.markup import write_from_template
from wolbfem.results.report.plan_page import plan_page
from wolbfem.results.report.svg import Canvas

_PAGES: dict[str, tuple[str, Callable[[Contents], dict[str, Any]]]] = {
    "simulate": ("plan.html", plan_page),
    "optimize": ("plan.html", plan_page),
    "budget": ("plan.html", plan_page),
    "fit": ("fit.html", fit_page),
}
# The files that the report names, where they exist.
_FILES = {
    "sheets": "for each date and team, a sheet to print and its stops as GPX and KML for a phone",
    "sheets/blank_log.csv": "the planned stops: fill in the mosquitoes released at each, and name it in release.log",
    "sheets/blank_traps.csv": "a form for the trap counts, from which wolbfem fit learns the values",
    "points.csv": "every stop, for a spreadsheet",
    "neighbourhoods.csv": "the outcome and the advice by neighbourhood",
    "expected_spread.csv": "the share that carries Wolbachia over time, as in the graph",
    "spread.csv": "the share over time, before any rounding to stops",
    "sensitivity.csv": "how much of the doubt each unknown causes",
    "chance_by_stock.csv": "the chance of reaching the target with more or fewer mosquitoes",
    "parameters.csv": "each fitted parameter, before and after the traps",
    "samples.csv": "samples of the fitted parameters",
    "collections.csv": "every collection, beside what the fit predicts for it",
    "by_trap.csv": "the same for each trap",
    "by_date.csv": "the same for each date",
    "posterior.npz": "the posterior, which a plan reads through uncertainty.fit",
    "fit.png": "the traps against the model in one picture",
    "plan.png": "the plan and its outcome in one picture",
    "spread.gif": "the spread as an animation",
    "plan.tif": "the release on each date before rounding, for a GIS",
    "chance.tif": "the chance that each place is protected, before rounding, for a GIS",
    "zones.geojson": "the release areas as polygons, for a GIS",
    "state.pvd": "the spread, for ParaView",
    "release.pvd": "the releases, for ParaView",
    "summary.json": "every figure, and the whole scenario",
}
_NAME_SIZES = {"large": 32, "small": 60}  # in a map's units: about 11 pixels on a map of either size


def write_report(contents: Contents, folder: Path, others: set[str]) -> None:
    """`others` are the names of the files and folders that will lie beside it."""
    summary, maps = contents.summary, contents.maps
    if summary["command"] not in _PAGES:
        return
    assert maps
    template, values_of = _PAGES[summary["command"]]
    shown = contents.carried_out
    assert shown.maps
    present = others | {"summary.json"}
    write_from_template(
        template,
        folder / "report.html",
        s=shown.summary,
        tables=contents.tables,
        title=phrases.town_name(summary) if maps.place else PurePath(summary["scenario"]["traps"]["file"]).stem,
        **_basemap(shown.maps),
        assumptions=list(assumptions.in_words(summary, maps)),
        settings=list(assumptions.settings(summary)),
        files={name: use for name, use in _FILES.items() if name.partition("/")[0] in present},
        **values_of(shown),
    )


def _basemap(maps: Maps) -> dict[str, Any]:
    """Only a town has one."""
    if not maps.place:
        return {"canvas": None, "paths": [], "names": {}}
    left, right, bottom, top = maps.raster.extent
    basemap, canvas = Basemap(maps), Canvas(Window(left, bottom, right, top))
    names = {kind: (size, canvas.names(basemap, size)) for kind, size in _NAME_SIZES.items()}
    return {"canvas": canvas, "paths": canvas.paths(basemap), "names": names}
