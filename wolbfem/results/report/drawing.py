"""A figure as a grid of panels, and a field on a panel, in any dimension.

Panels are placed by fixed margins: an automatic layout would draw everything twice more.
"""

import math
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.contents import Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report.basemap import LOOKS, Basemap, Window, scale_bar
from wolbfem.results.report.layers import FAINT, RELEASE_COLOURS, Layer, is_flat, palette, shades
from wolbfem.results.report.render import rendered
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.log import log

INK, ACCENT, RELEASE_INK = "#30343a", "#0868ac", "#c8102e"
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # saves measuring what the title must clear
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 1.4,
    "text.parse_math": False,  # users' names stay text
    "axes.formatter.use_mathtext": False,
    "savefig.dpi": 130,
}
# In inches: a panel with its margins, those margins, and a line of the heading.
_CELL_WIDTH, _LEFT, _RIGHT, _ABOVE, _BELOW, _LINE = 4.4, 0.55, 0.25, 0.45, 1.1, 0.24
_PANEL_WIDTH = _CELL_WIDTH - _LEFT - _RIGHT
_AXIS_LABELS = 0.4  # inches that an axis's numbers and name take under a panel
_UNDER_TICKS, _UNDER_SCALE_BAR = 0.45, 0.35  # inches from a panel down to its colour bar
_LETTERS_IN_AN_INCH = 10  # of the heading
_COLUMNS = 600  # of pixels, in a map of space and time
_NAME_SIZE = 6  # points
_ASPECTS = (0.3, 1.4)  # a panel that is flatter or taller than these leaves no room for its neighbours


def style() -> AbstractContextManager[None]:
    return mpl.rc_context(_STYLE)


def new_figure(heading: str, count: int, columns: int, aspect: float) -> tuple[Figure, list[Any]]:
    """Make a figure of panels whose height over width is `aspect`. It avoids pyplot, which looks for a display."""
    width, panel_height = columns * _CELL_WIDTH, aspect * _PANEL_WIDTH
    lines = textwrap.wrap(heading, int(_LETTERS_IN_AN_INCH * width))
    rows, row_height = math.ceil(count / columns), _ABOVE + panel_height + _BELOW
    height = rows * row_height + _LINE * len(lines)
    figure = Figure(figsize=(width, height))
    figure.suptitle("\n".join(lines), y=1 - 0.1 / height, fontsize=11, fontweight="bold", color=INK)
    panels = []
    for row, column in (divmod(number, columns) for number in range(count)):
        left, bottom = column * _CELL_WIDTH + _LEFT, (rows - 1 - row) * row_height + _BELOW
        panels.append(figure.add_axes((left / width, bottom / height, _PANEL_WIDTH / width, panel_height / height)))
    return figure, panels


def aspect(mesh: CellMesh) -> float:
    """Give the height over the width of a panel for this mesh."""
    width, height, _ = np.ptp(mesh.points, axis=0)
    return float(np.clip(height / (width or height), *_ASPECTS)) if is_flat(mesh) else 1.0


def draw_curve(axes: Any, mesh: CellMesh, values: Array, **look: Any) -> None:
    """Draw a field of a straight 1D mesh cell by cell, so that separate parts are not joined."""
    x = mesh.points[:, 0]
    ends = np.take_along_axis(mesh.cells, x[mesh.cells].argsort(axis=1), axis=1)
    ends = ends[x[ends[:, 0]].argsort()]
    gaps = np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 1
    axes.plot(*(np.insert(v[ends].ravel(), 2 * gaps, np.nan) for v in (x, values)), **look)


def draw_profile(axes: Any, maps: Maps, layer: Layer) -> None:
    """Draw a layer of a straight 1D mesh as a curve, over the range that its colours would have."""
    draw_curve(axes, maps.mesh, layer.values, color=RELEASE_INK if layer.colours == RELEASE_COLOURS else ACCENT)
    mark_barriers(axes, maps.barriers)
    margin = 0.03 * (layer.high - layer.low)
    axes.set(title=layer.title, xlabel=f"{layer.unit}, along x", ylim=(layer.low - margin, layer.high + margin))


def draw_space_and_time(axes: Any, summary: Summary, maps: Maps, layer: Layer, edges: Array) -> None:
    """Draw a field of a straight 1D mesh with x across and time upwards. Each row of it holds between two `edges`."""
    x = maps.mesh.points[:, 0]
    borders = np.linspace(x.min(), x.max(), _COLUMNS + 1)
    centres, order = (borders[1:] + borders[:-1]) / 2, x.argsort()
    image = np.array([np.interp(centres, x[order], row[order]) for row in layer.values])
    starts, ends = np.sort(np.sort(x[maps.mesh.cells], axis=1), axis=0).T
    image[:, np.searchsorted(starts, centres) == np.searchsorted(ends, centres)] = np.nan  # between separate parts
    axes.pcolorfast(borders, edges, image, cmap=layer.colours, vmin=layer.low, vmax=layer.high)
    mark_barriers(axes, maps.barriers)
    axes.set_title(layer.title)
    axes.set_ylabel("days" if summary["units"] else "time", labelpad=1)
    _draw_colour_bar(axes, layer, has_ticks=True)


def legend_below(axes: Any, columns: int = 3) -> None:
    panel_height = axes.get_position().height * axes.figure.get_figheight()
    under = (0.48, -_AXIS_LABELS / panel_height)
    axes.legend(loc="upper center", bbox_to_anchor=under, ncols=columns, fontsize=7, columnspacing=0.8, borderpad=0)


def mark_barriers(axes: Any, barriers: Sequence[Array]) -> None:
    """Mark the barriers on a graph along x."""
    look = LOOKS["barriers"]
    for number, line in enumerate(barriers):
        axes.axvline(line[:, 0].mean(), color=look.colour, linewidth=look.width, label=None if number else look.label)


def draw_maps(panels: Sequence[tuple[Any, Maps, Layer]], images: Sequence[Array | None] | None = None) -> None:
    """Draw each layer with its title and colour bar. `images` are from `views_in_space`, if already made."""
    images = images or views_in_space([(maps, layer) for _, maps, layer in panels])
    for (axes, maps, layer), image in zip(panels, images, strict=True):
        _draw_colour_bar(axes, layer, has_ticks=image is None and not maps.place)
        axes.set_title(layer.title)
        if image is not None:
            axes.imshow(image)
            axes.set_axis_off()
        elif maps.place:
            _draw_image(axes, maps, layer)
            _draw_town(axes, maps)
        else:
            _draw_in_plane(axes, maps, layer)


def views_in_space(layers: Sequence[tuple[Maps, Layer]]) -> list[Array | None]:
    """Render an image of each layer whose mesh is not flat, all in one process."""
    scenes = [(maps.mesh, layer) for maps, layer in layers if not is_flat(maps.mesh)]
    images = rendered(scenes) if scenes else []
    if images is None:
        log.warning("This machine cannot render 3D, so the picture shows the largest values along z instead.")
    remaining = iter(images or ())
    return [None if is_flat(maps.mesh) else next(remaining, None) for maps, _ in layers]


def add_colour_bar(axes: Any, colours: Any, unit: str, ticks: dict[float, str], drop: float = _UNDER_TICKS) -> None:
    """Add a centred colour bar, `drop` inches under the panel."""
    figure, box = axes.figure, axes.get_position(original=True)
    inch = 1 / figure.get_figheight()
    under = figure.add_axes((box.x0 + 0.15 * box.width, box.y0 - drop * inch, 0.7 * box.width, 0.09 * inch))
    bar = figure.colorbar(colours, cax=under, orientation="horizontal")
    under.tick_params(labelsize=8)
    under.text(0.5, -2.9, unit, transform=under.transAxes, ha="center", va="top", fontsize=8)
    if ticks:
        bar.set_ticks(list(ticks), labels=list(ticks.values()))


def _draw_colour_bar(axes: Any, layer: Layer, has_ticks: bool) -> None:
    colours = mpl.cm.ScalarMappable(mpl.colors.Normalize(layer.low, layer.high), layer.colours)
    unit = layer.unit + ("; hatched: no release allowed" if layer.hatched else "")
    add_colour_bar(axes, colours, unit, layer.ticks, drop=_UNDER_TICKS if has_ticks else _UNDER_SCALE_BAR)


def _draw_image(axes: Any, maps: Maps, layer: Layer) -> None:
    pixels = palette(layer.colours)[shades(maps, layer)]
    axes.imshow(pixels, extent=maps.raster.extent, interpolation="nearest")
    walls, points = _walls(maps.mesh), maps.mesh.points[:, :2]
    axes.add_collection(LineCollection(points[walls], colors=INK, linewidths=0.7, clip_on=False), autolim=False)
    if layer.support is not None and not layer.support[maps.mesh.cells].all(axis=1).any():  # it is a boundary
        walls = walls[layer.support[walls].all(axis=1)]
        look = {"cmap": layer.colours, "norm": mpl.colors.Normalize(layer.low, layer.high), "clip_on": False}
        lines = LineCollection(points[walls], array=layer.values[walls].mean(axis=1), linewidths=7, zorder=3, **look)
        axes.add_collection(lines, autolim=False)


def _draw_in_plane(axes: Any, maps: Maps, layer: Layer) -> None:
    mesh, look = maps.mesh, {"cmap": layer.colours, "norm": mpl.colors.Normalize(layer.low, layer.high)}
    if not is_flat(mesh):
        order = layer.values.argsort()
        axes.scatter(*mesh.points[order, :2].T, c=layer.values[order], s=14, marker="s", linewidths=0, **look)
    elif mesh.dimension == 1:
        segments, values = mesh.points[mesh.cells, :2], layer.values[mesh.cells].mean(axis=1)
        if layer.weights is not None:
            values[layer.weights[mesh.cells].min(axis=1) <= FAINT * layer.weights.max()] = np.nan
        for colour, width in ((INK, 8), ("white", 6.5)):
            axes.add_collection(LineCollection(segments, colors=colour, linewidths=width, capstyle="round"))
        axes.add_collection(LineCollection(segments, array=values, linewidths=6.5, capstyle="round", **look))
        axes.margins(0.05, 0.2)
        axes.autoscale()
    else:
        _draw_image(axes, maps, layer)
    barrier = LOOKS["barriers"]
    axes.add_collection(LineCollection(maps.barriers, colors=barrier.colour, linewidths=barrier.width), autolim=False)
    axes.set_aspect("equal")


def _walls(mesh: CellMesh) -> Indices:
    """Give the two nodes of each edge that only one triangle has."""
    ends = np.sort(mesh.simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1).astype(np.int64)
    edges, counts = np.unique(ends[:, 0] * len(mesh.points) + ends[:, 1], return_counts=True)
    return np.column_stack(np.divmod(edges[counts == 1], len(mesh.points)))


def _draw_town(axes: Any, maps: Maps) -> None:
    basemap, window = Basemap(maps), Window.around(maps.mesh.points)
    point = max(window.width, window.height / aspect(maps.mesh)) / (72 * _PANEL_WIDTH)  # in metres
    for kind in basemap.kinds:
        look, lines = LOOKS[kind], basemap.lines(kind, window, point / 3)
        path = Path.make_compound_path(*map(Path, lines))
        fill = look.colour if kind == "water" else "none"
        axes.add_artist(PathPatch(path, facecolor=fill, edgecolor=look.colour, linewidth=look.width))
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    backing = {"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.6}
    for name, x, y in basemap.names(window, _NAME_SIZE * point):
        if all(font.get_char_index(ord(letter)) for letter in name):  # the report, in a browser's fonts, has the rest
            axes.text(x, y, name, fontsize=_NAME_SIZE, color=INK, ha="center", va="center", bbox=backing)
    length, label = scale_bar(window.width)
    left, y = window.left, window.bottom - 8 * point
    axes.plot([left, left + length], [y, y], color=INK, linewidth=2.5, clip_on=False, scalex=False, scaley=False)
    axes.text(left + length + 5 * point, y, f"{label}    ↑ N", va="center", fontsize=8)
    if maps.barriers:
        axes.text(window.right, y, "— barrier", color=LOOKS["barriers"].colour, ha="right", va="center", fontsize=8)
    axes.set_axis_off()
