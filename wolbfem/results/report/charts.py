"""Graphs of a result's tables, each on the axes that it is given."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import StrMethodFormatter

from wolbfem.results.contents import Summary
from wolbfem.results.report import phrases
from wolbfem.results.report.drawing import ACCENT, INK, RELEASE_INK, legend_below
from wolbfem.results.stored import Tables
from wolbfem.support.arrays import Array

Chart = Callable[[Any, Summary, Tables], None]
_MARKERS = "xsv^oD<>P*hdp"
_MOST_SETS = 6  # more would fill the graph with its legend
_BASELINES = {"nominal": "plan for the middle values", "uniform": "even spread", "lattice": "best lattice"}
_HEADROOM = 1.25  # over the highest curve, so that a small share does not fill the graph like a success
_MOST_RATIO = 20  # between the sizes of curves that share an axis
_SECONDS_IN_A_DAY = 86_400


def draw_spread(axes: Any, summary: Summary, tables: Tables) -> None:
    rows = tables.get("expected_spread") or tables["spread"]
    times = time_axis(axes, summary, [row["time"] for row in rows])
    is_drawn, has_sets = bool(summary.get("outlook")), len(summary.get("sets", ())) > 1
    if "median" in rows[0]:
        band = "9 of 10 cases" if is_drawn else "all sets"
        low, high = _percent(rows, "low"), _percent(rows, "high")
        axes.fill_between(times, low, high, color=ACCENT, alpha=0.18, linewidth=0, label=band)
    if "expected" in rows[0]:
        label = "mean" if is_drawn or has_sets else "this plan"
        axes.plot(times, _percent(rows, "expected"), color=ACCENT, marker=".", label=label)
    elif not is_drawn:
        label = summary["sets"][0]["name"].lstrip("_") if summary.get("sets") else "this plan"
        label += ", before rounding" if "rounded_plan" in summary else ""
        axes.plot(times, _percent(rows, "mean_infected"), color=ACCENT, marker=".", label=label)
    if is_drawn:
        is_unrounded = "rounded_plan" in summary and "expected" not in rows[0]
        label = "median, before rounding" if is_unrounded else "median"
        axes.plot(times, _percent(rows, "median"), ":", color=ACCENT, label=label)
    statistic = "mean_infected" if "expected" in rows[0] else "infected_median"  # as the curve is
    for (label, mean), marker in zip(_other_outcomes(summary, statistic).items(), _MARKERS, strict=False):
        # A legend leaves out a label that begins with an underscore.
        axes.plot(times[-1], 100 * mean, marker, color=INK, fillstyle="none", label=label.lstrip("_"), clip_on=False)
    if target := summary["scenario"]["objective"].get("target"):
        axes.axhline(100 * target, color="grey", linestyle="--", linewidth=0.8, label="target")
    axes.set_title("Mosquitoes with Wolbachia, %" if "rounded_plan" in summary else "Mean infected share, %")
    axes.set_ylim(0, np.clip(_HEADROOM * axes.get_ylim()[1], 1, 101))
    legend_below(axes)


def draw_means(axes: Any, summary: Summary, tables: Tables) -> None:
    """Draw each state's mean over the domain. States of very different sizes are each divided by their largest."""
    rows = tables["spread"]
    times = time_axis(axes, summary, [row["time"] for row in rows])
    means = {key.removeprefix("mean_"): np.array([row[key] for row in rows]) for key in rows[0] if "mean_" in key}
    peaks = {name: np.abs(values).max() or 1.0 for name, values in means.items()}
    is_scaled = max(peaks.values()) > _MOST_RATIO * min(peaks.values())
    for name, values in means.items():
        label = name.lstrip("_") + (f" / {phrases.number(peaks[name])}" if is_scaled else "")
        axes.plot(times, values / (peaks[name] if is_scaled else 1), marker=".", label=label)
    axes.set_title(f"Mean over the domain{phrases.first_case(summary)}")
    legend_below(axes, columns=2 if is_scaled else 3)


def draw_control(axes: Any, summary: Summary, name: str, edges: Array, values: Array) -> None:
    """Draw the range of a control on each of its pieces, from its `values` at the nodes of its support."""
    times = time_axis(axes, summary, np.repeat(edges, 2)[1:-1].tolist())
    least, most = np.repeat(values.min(axis=1), 2), np.repeat(values.max(axis=1), 2)
    axes.fill_between(times, least, most, color=RELEASE_INK, alpha=0.15, linewidth=0)
    axes.plot(times, least, times, most, color=RELEASE_INK)
    is_even = np.allclose(least, most, atol=0)
    axes.set_title(f"Control {name} over time" + ("" if is_even else ": least and most"))


def draw_stock_by_date(axes: Any, summary: Summary, tables: Tables) -> None:
    axes.vlines(time_axis(axes, summary, summary["dates"]), 0, summary["spent_by_date"], color=ACCENT, linewidth=4)
    axes.set(title="When: the release on each date", ylim=(0, None))


def draw_chance_by_stock(axes: Any, summary: Summary, tables: Tables) -> None:
    rows = sorted(tables["chance_by_stock"], key=lambda row: row["stock"])
    stocks = [row["stock"] for row in rows]
    errors = _percent(rows, "chance_error")
    axes.errorbar(stocks, _percent(rows, "chance"), errors, color=ACCENT, marker=".", label="± sampling error")
    if wanted := summary.get("wanted_chance"):
        axes.axhline(100 * wanted, color="grey", linestyle="--", linewidth=0.8, label="the chance asked for")
    if summary.get("least_budget") is not None:
        axes.axvline(summary["least_budget"], color=INK, linestyle=":", linewidth=1, label="the least stock")
    if max(stocks) >= 1000:
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.locator_params(axis="x", nbins=5)
    title = f"Chance of reaching {phrases.stated_percent(summary['target'])}, by stock"
    axes.set(title=title, ylabel="%", ylim=(-2, 102))
    legend_below(axes, columns=2)


def time_axis(axes: Any, summary: Summary, times: Sequence[float]) -> np.ndarray:
    """Label the x axis, and give where the times lie on it: at dates, if there is a calendar."""
    if not summary.get("start"):
        axes.set_xlabel("days" if summary["units"] else "time", labelpad=1)
        return np.array(times)
    locator = AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    offsets = np.rint(_SECONDS_IN_A_DAY * np.array(times)).astype("timedelta64[s]")
    return np.asarray(np.datetime64(summary["start"]) + offsets)


def _percent(rows: Sequence[Summary], key: str) -> np.ndarray:
    return 100 * np.array([row[key] for row in rows], dtype=float)


def _other_outcomes(summary: Summary, statistic: str) -> dict[str, float]:
    """Give the infected share at the horizon under other plans, setbacks and parameter sets."""
    labels = _BASELINES | ({"no_release": "no further release"} if summary.get("logged") else {})
    if outlook := summary.get("outlook"):
        theirs = outlook.get("baselines", {})
        return {label: theirs[name][statistic] for name, label in labels.items() if name in theirs}
    others: dict[str, Any] = {label: summary.get(f"{name}_mean_infected") for name, label in labels.items()}
    others |= {f"{row['loss']:.0%} fewer survive": row["mean_infected"] for row in summary.get("fragility", ())}
    others |= {f"{row['excess']:.0%} more wild": row["mean_infected"] for row in summary.get("capacity_fragility", ())}
    others |= {row["name"]: row["mean_infected"] for row in summary.get("sets", ())[:_MOST_SETS]}
    return {label: mean for label, mean in others.items() if mean is not None}
