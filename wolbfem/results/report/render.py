"""Views of 3D fields by PyVista, in a process of their own: without GL, VTK can take the whole process down."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.export.paraview import grid_of
from wolbfem.results.report.layers import Layer
from wolbfem.support.arrays import Array
from wolbfem.support.isolation import Crash, in_own_process

Scene = tuple[CellMesh, Layer]
_SECONDS = 300  # software rendering of a million cells takes about a minute
_PIXELS = 600  # a little more than a panel has
_CORES = {0.75: 1.0, 0.5: 0.5, 0.25: 0.3}  # by share of the colours' range: the opacity of the volume beyond it
_ASKEW = (1.0, 0.7, 0.55)  # a direction from which three faces show, each in its own size
_OFF_CENTRE = 0.08  # of the extent: a release nearer the centre than this does not turn the view
_SHARP_EDGE = 40  # degrees between faces


def rendered(scenes: Sequence[Scene]) -> list[Array] | None:
    """Give an image of each scene, or None if this machine cannot render."""
    try:
        return in_own_process(_render, scenes, timeout=_SECONDS)
    except Crash:
        return None


def renderer_name() -> str | None:
    try:
        return in_own_process(_describe, timeout=60)
    except Crash:
        return None


def _plotter(size: int) -> Any:
    import pyvista

    return pyvista.Plotter(off_screen=True, window_size=[size, size])


def _describe() -> str:
    plotter = _plotter(16)
    plotter.show(auto_close=False)
    lines = plotter.render_window.ReportCapabilities().splitlines()
    name = next(line.partition(":")[2].strip() for line in lines if "renderer string" in line)
    return f"{name}, through {plotter.render_window.GetClassName()}"


def _render(scenes: Sequence[Scene]) -> list[Array]:
    mesh, layer = scenes[0]
    focus = np.average(mesh.points, axis=0, weights=_strength(layer) + 1e-9) - mesh.points.mean(axis=0)
    side = np.where(focus < -_OFF_CENTRE * np.ptp(mesh.points, axis=0), -1, 1)  # where the first field is strong
    return [_image(*scene, side * _ASKEW) for scene in scenes]


def _strength(layer: Layer) -> Array:
    """Give each value's distance from the lowest colour, or from 0 if the colours centre on it, as a share of 1."""
    base = 0.0 if layer.low == -layer.high else layer.low
    return np.asarray(np.abs(layer.values - base) / (layer.high - base))


def _image(mesh: CellMesh, layer: Layer, direction: Array) -> Array:
    grid, plotter, is_solid = grid_of(mesh), _plotter(_PIXELS), mesh.dimension == 3
    grid.point_data.update({"value": layer.values, "strength": _strength(layer)})
    surface = grid.extract_surface(**_surface_options(grid))
    style = {"scalars": "value", "cmap": layer.colours, "clim": (layer.low, layer.high), "show_scalar_bar": False}
    style |= {"ambient": 0.45, "diffuse": 0.6}
    plotter.set_background("white")
    plotter.add_mesh(surface, opacity=0.3 if is_solid else 1, line_width=6, **style)
    if is_solid:
        for share, opacity in _CORES.items():
            core = grid.clip_scalar(scalars="strength", value=share, invert=False)
            if core.n_points:
                plotter.add_mesh(core, opacity=opacity, **style)
    edges = surface.extract_feature_edges(_SHARP_EDGE, non_manifold_edges=False, manifold_edges=False)
    if edges.n_points:
        plotter.add_mesh(edges, color="#444444", line_width=2)
    plotter.add_axes(color="black")
    plotter.view_vector(direction, viewup=(0, 0, 1))
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return np.asarray(image)


def _surface_options(grid: Any) -> dict[str, str]:
    """Name the algorithm for newer PyVista, which warns without it. Older PyVista has no such argument."""
    import inspect

    return {"algorithm": "dataset_surface"} if "algorithm" in inspect.signature(grid.extract_surface).parameters else {}
