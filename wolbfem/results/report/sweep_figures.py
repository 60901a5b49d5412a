"""The pictures of a sweep: its outcomes as graphs, and its plans side by side."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wolbfem.results.contents import Contents, Summary, carried_out_row, has_release
from wolbfem.results.maps import Maps
from wolbfem.results.report import drawing, layers, phrases

_MOST_LINES = 12  # in a legend
_MOST_PLANS, _COLUMNS = 12, 4  # more would be too small to compare on one screen
_TITLE_LETTERS = 46  # in a line over a panel
_QUANTITIES = {"mean_infected": "Mean infected share at the horizon", "objective": "Objective J"}


def outcomes_figure(contents: Contents) -> Figure:
    """Draw the outcomes against the key with the most values, with a line for each setting of the other keys."""
    rows = contents.tables["sweep"]
    key, *others = sorted(contents.summary["keys"], key=lambda key: -len({str(row[key]) for row in rows}))
    lines: dict[str, list[Summary]] = {}
    for row in rows:
        lines.setdefault(_setting(row, others), []).append(carried_out_row(row))
    titles = dict(_QUANTITIES)
    if not has_release(contents.summary):
        del titles["mean_infected"]
        titles |= {"mean_objective": "Mean J over the draws"} if any("mean_objective" in row for row in rows) else {}
    totals = (column for row in rows for column in row if column.startswith("controls.") and column.endswith(".total"))
    titles |= {column: f"Total of the control {column.split('.')[1]}" for column in totals}
    figure, panels = drawing.new_figure(phrases.sweep_outcomes(rows), len(titles), min(len(titles), 3), 0.8)
    for axes, (quantity, title) in zip(panels, titles.items(), strict=True):
        for label, line in lines.items():
            _draw_line(axes, line, key, quantity, label)
        axes.set(title=title, xlabel=key)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))
        if 0 < len(lines) <= _MOST_LINES:
            axes.legend()
    return figure


def plans_figure(contents: Contents) -> Figure | None:
    """Draw each point's release or first control, above its first state at the horizon."""
    rows = contents.tables["sweep"]
    points = [_as_shown(row, maps) for row, maps in zip(rows, contents.point_maps, strict=False) if maps]
    if not points or not (points[0][1].has_release or points[0][1].controls):
        return None
    points = [points[i] for i in np.unique(np.linspace(0, len(points) - 1, _MOST_PLANS).round().astype(int))]
    heading = "The plans side by side"
    if len(points) < len(rows):
        heading += f": {len(points)} of {len(rows)} are shown, and finished/ has the rest"
    if all(maps.expected for _, maps in points) and (meaning := phrases.sweep_outcomes(rows)):
        heading += f". {meaning}"
    columns = len(points) if len(points) <= _COLUMNS else 3 if len(points) in (5, 6, 9) else _COLUMNS
    bands = math.ceil(len(points) / columns)  # each of two rows
    aspect = max(0.6 if layers.is_straight(maps.mesh) else drawing.aspect(maps.mesh) for _, maps in points)
    figure, panels = drawing.new_figure(heading, 2 * bands * columns, columns, aspect)
    pairs = np.array(panels).reshape(bands, 2, columns).transpose(0, 2, 1).reshape(-1, 2)
    for axes in pairs[len(points) :].ravel():
        axes.remove()
    plans, outcomes = _plan_layers(contents, points), _outcome_layers(points)
    shown = []
    for (above, below), (_, maps), plan, outcome in zip(pairs, points, plans, outcomes, strict=False):
        shown += [(above, maps, plan), (below, maps, outcome)]
    drawing.draw_maps([(axes, maps, layer) for axes, maps, layer in shown if not layers.is_straight(maps.mesh)])
    for axes, maps, layer in shown:
        if layers.is_straight(maps.mesh):
            drawing.draw_profile(axes, maps, layer)
    _share_limits([(axes, maps) for axes, maps, _ in shown if layers.is_flat(maps.mesh) and not maps.place])
    return figure


def _as_shown(row: Summary, maps: Maps) -> tuple[Summary, Maps]:
    """Give a point the maps of the plan that is carried out, if it has them, and the figures that go with its maps."""
    if not maps.expected:
        return row, maps
    release, states = maps.expected.get("release", maps.release), {"infected": maps.expected["infected"]}
    return carried_out_row(row), replace(maps, release=release, states=states)


def _setting(row: Summary, keys: list[str]) -> str:
    def shown(value: Any) -> str:
        return phrases.number(value) if isinstance(value, float) else str(value)

    return ", ".join(f"{key} = {shown(row[key])}" for key in keys)


def _draw_line(axes: Any, line: list[Summary], key: str, quantity: str, label: str) -> None:
    is_numeric = all(isinstance(row[key], int | float) for row in line)
    line = sorted(line, key=lambda row: row[key]) if is_numeric else line
    x = [row[key] if is_numeric else str(row[key]) for row in line]
    (drawn,) = axes.plot(x, [row.get(quantity, np.nan) for row in line], marker="o", label=label or "the plan")
    if all(f"uniform_{quantity}" in row for row in line):
        even = [row[f"uniform_{quantity}"] for row in line]
        axes.plot(x, even, ":", color=drawn.get_color(), label=None if label else "even spread")


def _plan_layers(contents: Contents, points: list[tuple[Summary, Maps]]) -> list[layers.Layer]:
    """Give each point's whole release, or else its first control's mean over time, all to one scale of colour."""
    shown = []
    for row, maps in points:
        title = textwrap.fill(_setting(row, contents.summary["keys"]), _TITLE_LETTERS, max_lines=2, placeholder="…")
        if maps.has_release:
            layer = layers.density_layer(maps, title, maps.release.sum(axis=0))
            shown.append(replace(layer, unit=f"{layer.unit} released"))
        else:
            name, control = next(iter(maps.controls.items()))
            layer = layers.control_layer(contents.summary, name, control.mean_over_time())
            shown.append(replace(layer, title=title, unit=f"{name}, mean over time"))
    return _to_one_scale(shown, layers.RELEASE_COLOURS, 0.0)


def _outcome_layers(points: list[tuple[Summary, Maps]]) -> list[layers.Layer]:
    """Give each point's first state at the horizon, all to one scale of colour."""
    shown = []
    for row, maps in points:
        name, frames = next(iter(maps.states.items()))
        if maps.has_release:
            title = f"{phrases.share(row['mean_infected'])} infected at the horizon"
            shown.append(layers.Layer(title, "infected share", frames[-1], layers.INFECTED_COLOURS))
        else:
            title = f"J = {phrases.number(row['objective'])}"
            shown.append(layers.scaled_layer(title, f"{name} at the horizon", frames[-1]))
    return shown if points[0][1].has_release else _to_one_scale(shown, layers.STATE_COLOURS)


def _to_one_scale(shown: list[layers.Layer], colours: str, *also: float) -> list[layers.Layer]:
    scale = layers.scaled_layer("", "", np.concatenate([also, *(layer.values for layer in shown)]), colours)
    return [replace(layer, colours=scale.colours, low=scale.low, high=scale.high) for layer in shown]


def _share_limits(panels: list[tuple[Any, Maps]]) -> None:
    """Give the panels the same limits, so that domains of different sizes look different."""
    if not panels:
        return
    points = np.concatenate([maps.mesh.points for _, maps in panels])
    margin = 0.02 * np.ptp(points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    for axes, maps in panels:
        axes.set_xlim(low[0], high[0])
        if not layers.is_straight(maps.mesh):
            axes.set_ylim(low[1], high[1])
