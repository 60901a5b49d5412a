"""The picture of a plan: its release and its other controls, and what comes of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from wolbfem.results.contents import Contents, Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report import charts, drawing, layers, phrases
from wolbfem.results.report.control_words import pde_headline
from wolbfem.results.report.layers import Layer

Panel = Layer | Callable[[Any], None]  # a map of the mesh, or a function that draws on the axes that it is given
_MOST_IN_A_LEGEND = 6  # curves; more dates are drawn as a map of space and time
_BAND = 0.6  # of the usual gap between dates: the height of a release in a map of space and time
_EVEN = 1e-6  # of its size: a control that varies by less in space is a function of time alone
_GRAPH_ASPECT, _FLATTEST_GRAPH = 0.8, 0.55  # height over width: by itself, and beside the map of a long domain


def plan_figure(contents: Contents) -> Figure | None:
    """Draw the release and the other controls, then the states, and then the graphs over time."""
    contents = contents.carried_out
    summary, maps = contents.summary, contents.maps
    if maps is None:
        return None
    controls = [panel for name in maps.controls for panel in _control_panels(summary, maps, name)]
    if maps.has_release:
        heading, graphs = phrases.headline(summary), [charts.draw_spread]
        panels = [*_release_panels(summary, maps), *controls, *_infected_panels(summary, maps)]
    else:
        heading, graphs = pde_headline(summary), [charts.draw_means] if "spread" in contents.tables else []
        panels = [*controls, *(_state_panel(summary, maps, name) for name in maps.states)]
    if contents.tables.get("chance_by_stock"):
        graphs.append(charts.draw_chance_by_stock)
    if not layers.is_flat(maps.mesh) and maps.has_release and len(phrases.release_dates(summary)) > 1:
        graphs.insert(0, charts.draw_stock_by_date)  # a map of dates cannot be seen through
    panels += [partial(draw, summary=summary, tables=contents.tables) for draw in graphs]

    aspect = _GRAPH_ASPECT if layers.is_straight(maps.mesh) else max(drawing.aspect(maps.mesh), _FLATTEST_GRAPH)
    figure, all_axes = drawing.new_figure(heading, len(panels), 2 if len(panels) in (2, 4) else 3, aspect)
    placed = list(zip(all_axes, panels, strict=True))
    drawing.draw_maps([(axes, maps, panel) for axes, panel in placed if isinstance(panel, Layer)])
    for axes, panel in placed:
        if not isinstance(panel, Layer):
            panel(axes)
    return figure


def _release_panels(summary: Summary, maps: Maps) -> Sequence[Panel]:
    if not layers.is_straight(maps.mesh):
        return layers.release_layers(summary, maps)
    if not _has_many_dates(summary):
        return [partial(_draw_release_profiles, summary=summary, maps=maps)]
    # Each date is a band, with a band of no release before it and after it.
    dates, horizon = maps.dates, maps.times[-1]
    ends = np.minimum(dates + _BAND * np.median(np.diff(dates)), [*dates[1:], horizon])
    edges = np.array([0, *np.column_stack([dates, ends]).ravel(), horizon])
    bands = np.zeros((len(edges) - 1, len(maps.mesh.points)))
    bands[1::2] = maps.release
    *earlier, _, total = layers.release_layers(summary, maps)
    layer = layers.density_layer(maps, total.title, bands)
    logged = [partial(drawing.draw_profile, maps=maps, layer=each) for each in earlier]
    return [*logged, partial(drawing.draw_space_and_time, summary=summary, maps=maps, layer=layer, edges=edges)]


def _infected_panels(summary: Summary, maps: Maps) -> Sequence[Panel]:
    if not layers.is_straight(maps.mesh):
        return layers.outcome_layers(summary, maps)
    if not _has_many_dates(summary):
        return [partial(_draw_infected_profiles, summary=summary, maps=maps)]
    # Each saved state stands for the times that are nearest to it.
    edges = np.concatenate([maps.times[:1], (maps.times[1:] + maps.times[:-1]) / 2, maps.times[-1:]])
    infected, *others = layers.outcome_layers(summary, maps)
    layer = replace(infected, title="Infected share along x", values=maps.states["infected"])
    chance = [partial(drawing.draw_profile, maps=maps, layer=each) for each in others]
    return [partial(drawing.draw_space_and_time, summary=summary, maps=maps, layer=layer, edges=edges), *chance]


def _has_many_dates(summary: Summary) -> bool:
    return len(phrases.release_dates(summary)) > _MOST_IN_A_LEGEND


def _control_panels(summary: Summary, maps: Maps, name: str) -> Sequence[Panel]:
    """Show where a control acts if it varies in space, and when if it varies in time."""
    control = maps.controls[name]
    acts = control.support > 0
    values = control.values[:, acts] / control.support[acts]  # a sample's nodes may lie partly outside the support
    over_time = partial(charts.draw_control, summary=summary, name=name, edges=control.edges, values=values)
    if len(values) > 1 and np.ptp(values, axis=1).max() <= _EVEN * np.abs(values).max():
        return [over_time]
    if not layers.is_straight(maps.mesh):
        return [layers.control_layer(summary, name, control), *([over_time] if len(values) > 1 else [])]
    if not acts[maps.mesh.cells].all(axis=1).any():  # it acts at the ends
        return [over_time]
    layer = layers.scaled_layer(f"Control {name} along x", name, control.values, layers.RELEASE_COLOURS)
    if len(values) == 1:
        return [partial(drawing.draw_profile, maps=maps, layer=replace(layer, values=control.values[0]))]
    return [partial(drawing.draw_space_and_time, summary=summary, maps=maps, layer=layer, edges=control.edges)]


def _state_panel(summary: Summary, maps: Maps, name: str) -> Panel:
    if layers.is_straight(maps.mesh):
        return partial(_draw_state_profiles, summary=summary, maps=maps, name=name)
    return layers.state_layer(summary, maps, name, -1)


def _draw_release_profiles(axes: Any, summary: Summary, maps: Maps) -> None:
    dates = phrases.release_dates(summary) or [0]
    times = maps.dates[dates]
    by_date = mpl.cm.ScalarMappable(mpl.colors.Normalize(times[0], times[-1]), layers.DATE_COLOURS)
    for date, time in zip(dates, times, strict=True):
        label = f"{phrases.number(summary['spent_by_date'][date])} {phrases.at(summary, time)}"
        colour = by_date.to_rgba(time) if len(dates) > 1 else drawing.RELEASE_INK
        drawing.draw_curve(axes, maps.mesh, maps.release[date], color=colour, label=label)
    if "logged" in maps.coefficients:
        drawing.draw_curve(axes, maps.mesh, maps.coefficients["logged"], color="grey", label="already released")
    cap, in_view = maps.coefficients.get("max_density"), 2 * maps.release.max()
    if cap is not None and cap.min() < in_view:
        drawing.draw_curve(axes, maps.mesh, np.where(cap < in_view, cap, np.nan), color="grey", ls=":", label="cap")
    drawing.mark_barriers(axes, maps.barriers)
    axes.set_title("Release density along x")
    drawing.legend_below(axes, columns=2)


def _draw_state_profiles(axes: Any, summary: Summary, maps: Maps, name: str) -> None:
    frames = maps.frames_spread_evenly(_MOST_IN_A_LEGEND)
    colours = mpl.colormaps[layers.INFECTED_COLOURS](np.linspace(0.4, 1, len(frames)))
    for frame, colour in zip(frames, colours, strict=True):
        label = phrases.day(summary, maps.times[frame])
        drawing.draw_curve(axes, maps.mesh, maps.states[name][frame], color=colour, label=label)
    drawing.mark_barriers(axes, maps.barriers)
    axes.set_title(f"{name} along x{layers.of_which_cases(summary, maps)}")
    drawing.legend_below(axes)


def _draw_infected_profiles(axes: Any, summary: Summary, maps: Maps) -> None:
    _draw_state_profiles(axes, summary, maps, "infected")
    if "chance" in maps.coefficients:
        chance = maps.coefficients["chance"]
        drawing.draw_curve(axes, maps.mesh, chance, color=drawing.INK, ls="--", label="chance of over half")
        drawing.legend_below(axes)
    axes.set(title=f"Infected share along x{layers.of_which_cases(summary, maps)}", ylim=(-0.02, 1.02))
