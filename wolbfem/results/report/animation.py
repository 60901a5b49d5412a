"""The first state over time as a GIF, which any browser or slide can play."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from wolbfem.results.contents import Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report import drawing, layers
from wolbfem.results.report.pictures import as_png
from wolbfem.support.log import log

_MOST_FRAMES = 120  # each takes about a tenth of a second to draw
_LENGTH, _LAST_FRAME, _SHORTEST_FRAME = 8000, 2000, 20  # milliseconds; browsers slow down anything shorter


def write_animation(summary: Summary, maps: Maps, path: Path) -> None:
    """Write a frame for each saved time, which lasts as long as the time to the next."""
    frames = maps.frames_spread_evenly(_MOST_FRAMES)
    if len(frames) < len(maps.times):
        log.warning("The animation shows %d of the %d saved times.", len(frames), len(maps.times))
    with drawing.style():
        images = [Image.open(io.BytesIO(as_png(figure))).convert("RGB") for figure in _figures(summary, maps, frames)]
    gaps = np.diff(maps.times[frames])
    durations = [*(_LENGTH * gaps / gaps.sum()).clip(min=_SHORTEST_FRAME).round().tolist(), _LAST_FRAME]
    data = io.BytesIO()
    images[0].save(data, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)
    path.write_bytes(data.getvalue())


def _figures(summary: Summary, maps: Maps, frames: list[int]) -> Iterator[Figure]:
    if maps.has_release:
        shown = [layers.infected_layer(summary, maps, frame) for frame in frames]
    else:
        name, values = next(iter(maps.states.items()))
        each = (layers.state_layer(summary, maps, name, frame) for frame in frames)
        shown = [layers.scaled_layer(layer.title, layer.unit, layer.values, among=values) for layer in each]
    for layer, image in zip(shown, drawing.views_in_space([(maps, layer) for layer in shown]), strict=True):
        if layers.is_straight(maps.mesh):
            figure, (axes,) = drawing.new_figure("", 1, 1, 0.7)
            drawing.draw_profile(axes, maps, layer)
        else:
            figure, (axes,) = drawing.new_figure("", 1, 1, drawing.aspect(maps.mesh))
            drawing.draw_maps([(axes, maps, layer)], [image])
        yield figure
