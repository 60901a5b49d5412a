"""The picture of a plan: what is released, and what comes of it."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from wolbfem.results.contents import Contents, Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report import charts, drawing, layers, phrases

_MOST_IN_A_LEGEND = 6  # curves; more are told apart by a colour bar
_GRAPH_ASPECT, _FLATTEST_GRAPH = 0.8, 0.55  # height over width: by itself, and beside the map of a long domain


def plan_figure(contents: Contents) -> Figure | None:
    contents = contents.carried_out
    summary, maps = contents.summary, contents.maps
    if maps is None:
        return None
    graphs: list[charts.Chart] = [charts.draw_spread]
    if contents.tables.get("chance_by_stock"):
        graphs.append(charts.draw_chance_by_stock)
    if layers.is_straight(maps.mesh):
        figure, (release, infected, *rest) = _figure(summary, 2 + len(graphs), _GRAPH_ASPECT)
        _draw_release_profiles(release, summary, maps)
        _draw_infected_profiles(infected, summary, maps)
    else:
        if not layers.is_flat(maps.mesh) and len(phrases.release_dates(summary)) > 1:
            graphs.insert(0, charts.draw_stock_by_date)  # a map of dates cannot be seen through
        shown = [*layers.release_layers(summary, maps), *layers.outcome_layers(summary, maps)]
        figure, panels = _figure(summary, len(shown) + len(graphs), max(drawing.aspect(maps.mesh), _FLATTEST_GRAPH))
        drawing.draw_maps([(axes, maps, layer) for axes, layer in zip(panels, shown, strict=False)])
        rest = panels[len(shown) :]
    for axes, draw in zip(rest, graphs, strict=True):
        draw(axes, summary, contents.tables)
    return figure


def _figure(summary: Summary, count: int, aspect: float) -> tuple[Figure, list[Any]]:
    return drawing.new_figure(phrases.headline(summary), count, 2 if count == 4 else 3, aspect)


def _draw_release_profiles(axes: Any, summary: Summary, maps: Maps) -> None:
    dates = phrases.release_dates(summary) or [0]
    has_legend, times = len(dates) <= _MOST_IN_A_LEGEND, maps.dates[dates]
    by_date = mpl.cm.ScalarMappable(mpl.colors.Normalize(times[0], times[-1]), layers.DATE_COLOURS)
    for date, time in zip(dates, times, strict=True):
        label = f"{phrases.number(summary['spent_by_date'][date])} {phrases.at(summary, time)}" if has_legend else None
        colour = by_date.to_rgba(time) if len(dates) > 1 else drawing.RELEASE_INK
        drawing.draw_curve(axes, maps.mesh, maps.release[date], color=colour, label=label)
    if "logged" in maps.coefficients:
        drawing.draw_curve(axes, maps.mesh, maps.coefficients["logged"], color="grey", label="already released")
    cap, in_view = maps.coefficients.get("max_density"), 2 * maps.release.max()
    if cap is not None and cap.min() < in_view:
        drawing.draw_curve(axes, maps.mesh, np.where(cap < in_view, cap, np.nan), color="grey", ls=":", label="cap")
    drawing.mark_barriers(axes, maps.barriers)
    axes.set_title("Release density along x")
    if has_legend:
        drawing.legend_below(axes, columns=2)
        return
    ticks = {time: phrases.day(summary, time) for time in times[[0, -1]]}
    drawing.add_colour_bar(axes, by_date, f"{len(dates)} dates", ticks)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _draw_infected_profiles(axes: Any, summary: Summary, maps: Maps) -> None:
    frames = maps.frames_spread_evenly(_MOST_IN_A_LEGEND)
    colours = mpl.colormaps[layers.INFECTED_COLOURS](np.linspace(0.4, 1, len(frames)))
    for frame, colour in zip(frames, colours, strict=True):
        label = phrases.day(summary, maps.times[frame])
        drawing.draw_curve(axes, maps.mesh, maps.states["infected"][frame], color=colour, label=label)
    if "chance" in maps.coefficients:
        chance = maps.coefficients["chance"]
        drawing.draw_curve(axes, maps.mesh, chance, color=drawing.INK, ls="--", label="chance of over half")
    drawing.mark_barriers(axes, maps.barriers)
    axes.set(title=f"Infected share along x{layers.of_which_cases(summary, maps)}", ylim=(-0.02, 1.02))
    drawing.legend_below(axes)
