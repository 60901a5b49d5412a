"""What `place-traps` shows: its picture, and the files for those who set and empty the traps."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wolbfem.results.contents import Contents, calendar_date
from wolbfem.results.export.route import Row, in_walking_order
from wolbfem.results.export.tables import write_csv_files
from wolbfem.results.folder import SHEETS
from wolbfem.results.maps import saved_frame
from wolbfem.results.report import drawing, layers, phrases
from wolbfem.results.report.drawing import ACCENT, INK, RELEASE_INK
from wolbfem.results.report.trap_words import headline

_MOST_LABELS = 15  # more names would hide the map
_LEAST_ASPECT = 0.6  # leaves the graph beside a flat map its height
_SPACING = 50.0  # metres: a sheet is not enlarged to part two traps that are closer


def traps_figure(contents: Contents) -> Figure:
    """Draw the traps on the map of their last date, and what they are worth."""
    assert contents.maps
    aspect = max(drawing.aspect(contents.maps.mesh), _LEAST_ASPECT)
    figure, (on_map, graph) = drawing.new_figure(headline(contents.summary), 2, 2, aspect)
    _draw_places(on_map, contents)
    _draw_worth(graph, contents.tables["worth"])
    return figure


def write_trap_sheets(contents: Contents, folder: Path) -> None:
    """Write the form for the counts; and for a town, the round on which the new traps are set."""
    summary, traps, folder = contents.summary, contents.tables["traps"], folder / SHEETS
    folder.mkdir()
    write_csv_files({"blank_traps": list(_form_rows(contents))}, folder)
    if contents.is_town:
        from wolbfem.results.report.sheets import Round, write_rounds

        first = summary["design"]["dates"][0]
        stops = in_walking_order([trap | {"day": first} for trap in traps if trap["new"]])
        round_ = Round(1, "traps", f"to be set before {phrases.day(summary, first)}", stops)
        write_rounds(contents, [round_], folder, "trap_sheet.html", _SPACING, _label)


def _label(stop: Row) -> tuple[str, str]:
    return stop["trap"], f"stop {stop['stop']}, in {stop['neighbourhood']}"


def _form_rows(contents: Contents) -> Iterator[Row]:
    columns = {"lon": "longitude", "lat": "latitude"} if contents.is_town else {axis: axis for axis in "xyz"}
    for time in contents.summary["design"]["dates"]:
        date = calendar_date(contents.summary, time)
        when = {"date": date} if date else {"day": time}
        for trap in contents.tables["traps"]:
            place = {column: trap[key] for column, key in columns.items() if key in trap}
            yield when | {"trap": trap["trap"], **place, "tested": None, "infected": None}


def _draw_places(axes: Any, contents: Contents) -> None:
    summary, maps, traps = contents.summary, contents.maps, contents.tables["traps"]
    assert maps
    last = summary["design"]["dates"][-1]
    layer = layers.infected_layer(summary, maps, saved_frame(maps.times, last, "traps.dates"))
    x, y = (np.array([trap[axis] for trap in traps]) for axis in "xy")
    title = f"The traps, and the mean share, {phrases.day(summary, last)}"
    if layers.is_straight(maps.mesh):
        drawing.draw_curve(axes, maps.mesh, layer.values, color=ACCENT)
        y = layer.values[np.abs(maps.mesh.points[:, :1] - x).argmin(axis=0)]
    else:
        drawing.draw_maps([(axes, maps, layer)], images=[None])  # a view in space could not hold the marks
        title += "" if layers.is_flat(maps.mesh) else ", along z"
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    axes.set_title(title)
    is_new = np.array([trap["new"] for trap in traps])
    look = {"s": 26 if len(traps) <= _MOST_LABELS else 10, "edgecolors": "white", "linewidths": 0.4, "clip_on": False}
    axes.scatter(x[is_new], y[is_new], color=RELEASE_INK, label="new", zorder=6, **look)
    if not is_new.all():
        axes.scatter(x[~is_new], y[~is_new], color=INK, marker="s", label="kept", zorder=5, **look)
        axes.legend(loc="upper right", frameon=True, edgecolor="none")
    if is_new.sum() <= _MOST_LABELS:
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6}
        for trap, *place in zip(traps[: is_new.sum()], x, y, strict=False):
            axes.annotate(trap["trap"], place, (3, 4), textcoords="offset points", fontsize=7, bbox=backing)


def _draw_worth(axes: Any, rows: list[Row]) -> None:
    counts, left, error, grid = np.array(
        [[row[key] for row in rows] for key in ("new_traps", "variance_left", "error", "variance_left_by_grid")], float
    )
    axes.fill_between(counts, 100 * (left - error), 100 * (left + error), color=RELEASE_INK, alpha=0.15, linewidth=0)
    axes.plot(counts, 100 * left, ".-", color=RELEASE_INK, label="as placed, ± a standard error", clip_on=False)
    known = np.isfinite(grid)
    axes.plot(counts[known], 100 * grid[known], ".--", color="grey", label="on a grid", clip_on=False)
    axes.set(title="Variance of the outcome that is left, %", ylim=(0, 100), xlim=(0, None))
    axes.set_xlabel("new traps", labelpad=1)
    axes.locator_params(axis="x", integer=True)
    drawing.legend_below(axes, columns=2)
