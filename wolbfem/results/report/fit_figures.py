"""The pictures of a fit: the traps against the model, today's map, and the prior against the posterior."""

import math
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.special import expit, logit, ndtri

from wolbfem.results.contents import Contents, Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report import drawing, fit_words, layers, phrases
from wolbfem.results.report.charts import time_axis
from wolbfem.results.report.drawing import ACCENT, INK, RELEASE_INK
from wolbfem.results.report.layers import Layer
from wolbfem.results.stored import Tables
from wolbfem.support.arrays import Array

_PERCENT_TICKS = {0.0: "0", 0.5: "50%", 1.0: "100%"}
_RECENT = 0.2  # of the fitted time: the collections that stand for today on a map
_LEAST_MISS = 0.1  # at the ends of its colour bar, so that a good fit looks pale
_LEAST_WIDTH = 0.05  # likewise, for the map of the uncertainty
_ROOMY, _LEAST_DOT = 0.8, 0.3  # of a map's side, that traps must span for full dots; and of a full dot's area
_GRAPH_ASPECT, _PARAMETER_ASPECT = 0.7, 0.45
_WIDE = 4  # a field that varies by a larger factor gets a logarithmic scale, on which its low places show too
_BINS, _PRIOR_DEVIATIONS = 20, 2.6
_SCALES: dict[str, tuple[Any, Any]] = {"log": (np.log, np.exp), "logit": (logit, expit), "linear": (np.array, np.array)}


def fit_figure(contents: Contents) -> Figure | None:
    summary, tables, maps = contents.summary, contents.tables, contents.maps
    if maps is None:
        return None
    kinds = map_kinds(summary, maps)
    aspect = _GRAPH_ASPECT if layers.is_straight(maps.mesh) else max(drawing.aspect(maps.mesh), 0.55)
    count = len(kinds) + 2
    figure, panels = drawing.new_figure(fit_words.headline(summary), count, 2 if count == 4 else 3, aspect)
    draw_over_time(panels[0], summary, tables)
    draw_by_trap(panels[1], summary, tables)
    for axes, kind in zip(panels[2:], kinds, strict=True):
        draw_map(axes, contents, kind)
    return figure


def posterior_figure(contents: Contents) -> Figure:
    names = list(contents.summary["parameters"])
    figure, panels = drawing.new_figure("Before and after the traps", len(names), min(len(names), 3), _PARAMETER_ASPECT)
    for axes, name in zip(panels, names, strict=True):
        draw_parameter(axes, contents.summary, contents.tables, name)
    return figure


def map_kinds(summary: Summary, maps: Maps) -> list[str]:
    """Name the maps that `draw_map` can draw. On a line, today's graph holds its own uncertainty."""
    kinds = ["today", "misses"] if layers.is_straight(maps.mesh) else ["today", "width", "misses"]
    if (
        summary["parameters"].get("capacity", {}).get("kind") == "patches"
        and "fitted.capacity" not in maps.coefficients
    ):
        return [*kinds, "capacity"]  # all that older fits hold of their ground
    return [*kinds, *(name for name in maps.coefficients if name.startswith(("fitted.", "width.")))]


def draw_over_time(axes: Any, summary: Summary, tables: Tables) -> None:
    rows = tables["by_date"]
    *times, today = time_axis(axes, summary, [*_column(rows, "time"), summary["today"]])
    low, high, predicted, model, observed = (
        100 * _column(rows, key) for key in ("low", "high", "predicted", "model", "observed")
    )
    axes.fill_between(times, low, high, color=ACCENT, alpha=0.18, linewidth=0, label="90% band")
    axes.plot(times, predicted, color=ACCENT, label="predicted")
    if summary["noise"]:
        axes.plot(times, model, ":", color=ACCENT, label="model alone")
    for part, colour, label in (("fit", INK, "observed"), ("forecast", RELEASE_INK, "kept from the fit")):
        if (is_part := _column(rows, "part") == part).any():
            axes.plot(np.array(times)[is_part], observed[is_part], ".", color=colour, label=label, clip_on=False)
    if summary["forecast"]:
        axes.axvline(today, color="grey", linestyle="--", linewidth=0.8)
    axes.set(title="Infected share in all the traps, %", ylim=(0, None))
    drawing.legend_below(axes)


def draw_by_trap(axes: Any, summary: Summary, tables: Tables) -> None:
    axes.plot([0, 100], [0, 100], color="grey", linewidth=0.8)
    for part, key, colour, label in (
        ("fit", "model", INK, "fitted, by the model alone"),
        ("forecast", "predicted", RELEASE_INK, "forecast"),
    ):
        if rows := [row for row in tables["by_trap"] if row["part"] == part]:
            x, y = 100 * _column(rows, key), 100 * _column(rows, "observed")
            axes.scatter(x, y, _dot_areas(rows), colour, alpha=0.6, linewidths=0, label=label, clip_on=False)
    axes.set(title="Each trap's share, %", ylabel="observed", xlim=(0, 100), ylim=(0, 100))
    axes.set_xlabel("predicted", labelpad=1)
    drawing.legend_below(axes, columns=2)


def draw_parameter(axes: Any, summary: Summary, tables: Tables, name: str) -> None:
    """Draw the prior and the posterior, along the scale on which the prior is normal. Each is as high as the panel."""
    row, (factor, unit) = summary["parameters"][name], fit_words.unit_of(summary, name)
    to_normal, from_normal = _SCALES[row["scale"]]
    middle, samples = to_normal(row["prior_median"]), to_normal(_column(tables["samples"], name))
    deviation = (to_normal(row["prior_high"]) - middle) / ndtri(0.95)
    z = np.linspace(-_PRIOR_DEVIATIONS, _PRIOR_DEVIATIONS)
    axes.fill_between(middle + deviation * z, np.exp(-(z**2) / 2), color="#d5d9de", linewidth=0, label="before")
    heights, edges = np.histogram(samples, _BINS)
    axes.stairs(heights / heights.max(), edges, fill=True, color=ACCENT, label="after the traps")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if row["scale"] != "linear":
        axes.set_xticks(to_normal(np.array([row[f"prior_{key}"] for key in ("low", "median", "high")])))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: phrases.number(float(f"{factor * from_normal(x):.3g}"))))
    axes.set(title=fit_words.label(summary, name) + (f", {unit}" if unit else ""), yticks=[], ylim=(0, 1.05))
    axes.spines.left.set_visible(False)
    drawing.legend_below(axes, columns=2)


def draw_map(axes: Any, contents: Contents, kind: str) -> None:
    summary, maps = contents.summary, contents.maps
    assert maps
    fields, day = maps.coefficients, phrases.day(summary, summary["today"])
    if kind == "misses":
        _draw_misses(axes, contents)
    elif kind == "today":
        _draw_today(axes, contents, f"The model's share on {day}")
    elif kind == "width":
        width = fields["today_high"] - fields["today_low"]
        top = _LEAST_WIDTH * max(1, math.ceil(width.max() / _LEAST_WIDTH))
        ticks = {0.0: "0", top: f"{100 * top:.0f} points"}
        layer = Layer(f"How unsure it is on {day}", "width of the 90% interval", width, "Purples", top, ticks=ticks)
        drawing.draw_maps([(axes, maps, layer)])
    else:
        _draw_ground(axes, contents, kind)


def _draw_ground(axes: Any, contents: Contents, kind: str) -> None:
    """Draw a field that was fitted in patches, or how much of the doubt on them is left, with the traps on top."""
    maps, name = contents.maps, kind.rpartition(".")[2]
    assert maps
    if kind.startswith("width."):
        title, unit = f"The doubt left on the patches in {name}", "of the prior's; at 100% the traps tell nothing"
        layer = Layer(title, unit, maps.coefficients[kind].clip(0, 1), "Purples", ticks=_PERCENT_TICKS)
    else:
        factor, unit = fit_words.unit_of_parameter(contents.summary, name)
        values = factor * maps.coefficients[kind]
        layer = Layer(f"The fitted {name}", unit or "median", values, "YlOrBr", values.max(), min(values.min(), 0))
        if values.max() > _WIDE * values.min() > 0 and not layers.is_straight(maps.mesh):
            ends = np.log([values.min(), values.max()])
            ticks = {at: phrases.number(float(f"{math.exp(at):.2g}")) for at in np.linspace(ends[0], ends[1], 4)}
            layer = replace(layer, values=np.log(values), low=ends[0], high=ends[1], ticks=ticks)
    traps = [row for row in contents.tables["by_trap"] if row["part"] == "fit"]
    x, y, look = (
        _column(traps, "x"),
        _column(traps, "y"),
        {"ms": 4, "color": INK, "mec": "white", "mew": 0.4, "zorder": 5},
    )
    if layers.is_straight(maps.mesh):
        drawing.draw_curve(axes, maps.mesh, layer.values, color=ACCENT)
        axes.plot(x, 0 * x, ".", clip_on=False, **look)
        axes.set(title=layer.title, ylabel=layer.unit.partition(";")[0], ylim=(layer.low, 1.05 * layer.high))
        return
    drawing.draw_maps([(axes, maps, layer)])
    if layers.is_flat(maps.mesh):
        axes.plot(x, y, ".", scalex=False, scaley=False, **look)


def _draw_today(axes: Any, contents: Contents, title: str) -> None:
    maps, traps = contents.maps, _recent(contents)
    assert maps
    fields = maps.coefficients
    if layers.is_straight(maps.mesh):
        for name, style, label in (
            ("today", "-", "median"),
            ("today_low", ":", "5% and 95%"),
            ("today_high", ":", None),
        ):
            drawing.draw_curve(axes, maps.mesh, fields[name], color=ACCENT, linestyle=style, label=label)
        axes.scatter(_column(traps, "x"), _column(traps, "observed"), _dot_areas(traps), INK, label="recent traps")
        axes.set(title=title, ylim=(-0.02, 1.02))
        drawing.legend_below(axes)
        return
    is_flat = layers.is_flat(maps.mesh)
    unit = "share; dots: the traps' recent collections" if is_flat else "share"
    drawing.draw_maps(
        [(axes, maps, Layer(title, unit, fields["today"], layers.INFECTED_COLOURS, ticks=_PERCENT_TICKS))]
    )
    if is_flat:
        _draw_dots(axes, traps, _column(traps, "observed"), layers.INFECTED_COLOURS, 0.0, 1.0)


def _draw_misses(axes: Any, contents: Contents) -> None:
    maps, title = contents.maps, "Where the traps differ from the model alone"
    assert maps
    traps = [row for row in contents.tables["by_trap"] if row["part"] == "fit"]
    misses = _column(traps, "observed") - _column(traps, "model")
    if layers.is_straight(maps.mesh):
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.scatter(_column(traps, "x"), 100 * misses, _dot_areas(traps), INK)
        axes.set(title=title, ylabel="points more infected")
        return
    top = _LEAST_MISS * max(1, math.ceil(np.quantile(np.abs(misses), 0.9) / _LEAST_MISS))
    ticks = {-top: f"−{100 * top:.0f}", 0.0: "0", top: f"+{100 * top:.0f}"}
    unit = "points more infected than the model has"
    if layers.is_flat(maps.mesh):
        drawing.draw_maps([(axes, maps, Layer(title, unit, 0 * maps.coefficients["today"], "RdBu", top, -top, ticks))])
    else:
        axes.set(title=f"{title}, seen along z", aspect="equal")
        drawing.add_colour_bar(axes, mpl.cm.ScalarMappable(mpl.colors.Normalize(-top, top), "RdBu"), unit, ticks, 0.45)
    _draw_dots(axes, traps, misses, "RdBu", -top, top)


def _draw_dots(axes: Any, traps: list[dict[str, Any]], values: Array, colours: str, low: float, high: float) -> None:
    look = {"cmap": colours, "vmin": low, "vmax": high, "edgecolors": INK, "linewidths": 0.4, "zorder": 5}
    x, y, areas = _column(traps, "x"), _column(traps, "y"), _dot_areas(traps)
    if axes.has_data():  # a map keeps its limits, and traps that crowd in a part of it get smaller dots
        axes.autoscale(False)
        spread = max(np.ptp(x) / np.ptp(axes.get_xlim()), np.ptp(y) / np.ptp(axes.get_ylim()))
        areas = areas * np.clip(spread / _ROOMY, _LEAST_DOT, 1)
    axes.scatter(x, y, areas, values, **look)


def _recent(contents: Contents) -> list[dict[str, Any]]:
    """Give the last fitted collections, pooled by place."""
    pooled: dict[tuple[float, float], dict[str, Any]] = {}
    for row in contents.tables["collections"]:
        if row["part"] == "fit" and row["time"] >= (1 - _RECENT) * contents.summary["today"]:
            place = pooled.setdefault((row["x"], row["y"]), {"x": row["x"], "y": row["y"], "tested": 0, "infected": 0})
            place["tested"] += row["tested"]
            place["infected"] += row["infected"]
    return [place | {"observed": place["infected"] / place["tested"]} for place in pooled.values()]


def _dot_areas(rows: list[dict[str, Any]]) -> Array:
    """Give the areas of dots in points², larger for more mosquitoes."""
    tested = _column(rows, "tested")
    return np.asarray(5 + 25 * np.sqrt(tested / tested.max()))


def _column(rows: list[dict[str, Any]], key: str) -> Array:
    return np.array([row[key] for row in rows])
