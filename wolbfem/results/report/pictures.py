"""Which pictures each command draws. A new picture is a function of the contents, and an entry in `_PICTURES`."""

import io
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from wolbfem.results.contents import Contents
from wolbfem.results.report import drawing
from wolbfem.results.report.charts import Chart
from wolbfem.results.report.fit_figures import fit_figure, posterior_figure
from wolbfem.results.report.plan_figure import plan_figure
from wolbfem.results.report.sweep_figures import outcomes_figure, plans_figure
from wolbfem.results.report.trap_places import traps_figure

# By command and file name. The first is what `Result.plot` gives. A function returns None if it has nothing to show.
_PICTURES: dict[str, dict[str, Callable[[Contents], Figure | None]]] = {
    "simulate": {"plan.png": plan_figure},
    "optimize": {"plan.png": plan_figure},
    "budget": {"plan.png": plan_figure},
    "fit": {"fit.png": fit_figure, "posterior.png": posterior_figure},
    "place-traps": {"traps.png": traps_figure},
    "sweep": {"sweep.png": outcomes_figure, "plans.png": plans_figure},
}
_COMPRESSION = 1  # zlib's fastest
_CHART_ASPECT, _CHART_DPI = 0.65, 200  # sharp on paper and on a phone


def main_figure(contents: Contents) -> Figure | None:
    draw = next(iter(_PICTURES.get(contents.summary["command"], {}).values()), None)
    with drawing.style():
        return draw(contents) if draw else None


def write_pictures(contents: Contents, folder: Path) -> None:
    with drawing.style():
        for name, draw in _PICTURES.get(contents.summary["command"], {}).items():
            if figure := draw(contents):
                (folder / name).write_bytes(as_png(figure))


def chart_as_png(draw: Chart, contents: Contents) -> bytes:
    """Draw one graph by itself, for a page."""
    with drawing.style():
        figure, (axes,) = drawing.new_figure("", 1, 1, _CHART_ASPECT)
        draw(axes, contents.summary, contents.tables)
        return as_png(figure, _CHART_DPI)


def as_png(figure: Figure, dpi: float | None = None) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=dpi, pil_kwargs={"compress_level": _COMPRESSION})
    return data.getvalue()
