"""The fields that maps show, with their titles and colours, and each as an image."""

from dataclasses import dataclass, field, replace

import matplotlib as mpl
import numpy as np

from wolbfem.core.mesh.cells import CellMesh
from wolbfem.results.contents import HECTARE, Summary
from wolbfem.results.maps import ControlMap, Maps
from wolbfem.results.report import phrases
from wolbfem.support.arrays import Array, Mask

RELEASE_COLOURS, INFECTED_COLOURS, DATE_COLOURS, CHANCE_COLOURS = "YlOrRd", "GnBu", "viridis", "Purples"
STATE_COLOURS, _SIGNED_COLOURS = "viridis", "RdBu_r"
_BOTH_SIGNS = 0.02  # of the largest size: a field that reaches from 0 to this far below it has colours centred on 0
_EVEN = 1e-4  # of its size: a field that varies by less is drawn as even
_CANCELLED = 0.5  # a mean over time that keeps less than this share of a control's size does not show the control
FAINT = 0.03  # of the densest release: less than this is not given a date
SHADES = 125  # few enough to compress well, and too many to see steps
_OUTSIDE, _BLANK, _HATCH = range(SHADES, SHADES + 3)  # further entries of the palette
_OTHER_COLOURS = ((255, 255, 255, 0), (243, 243, 240, 255), (176, 181, 186, 255))
_HATCH_PERIOD, _HATCH_WIDTH = 14, 3  # pixels
_CLOSED = 0.01  # where `allowed` is under this, no corner of the cell is open
_CENTRAL = 0.15  # of a colour bar: a date farther from its middle would meet the label at an end
_PERCENT_TICKS = {0.0: "0", 0.5: "50%", 1.0: "100%"}


@dataclass(frozen=True)
class Layer:
    title: str
    unit: str
    values: Array  # nodal
    colours: str
    high: float = 1.0
    low: float = 0.0
    ticks: dict[float, str] = field(default_factory=dict)  # by default, round numbers
    weights: Array | None = None  # if given, the values mean something only where these are not faint
    hatched: bool = False  # whether to mark where no release is allowed
    support: Mask | None = None  # the nodes at which a control acts, unless those are all


def is_straight(mesh: CellMesh) -> bool:
    return mesh.dimension == 1 and not np.ptp(mesh.points[:, 1:], axis=0).any()


def is_flat(mesh: CellMesh) -> bool:
    return mesh.dimension < 3 and not np.ptp(mesh.points[:, 2])


def release_layers(summary: Summary, maps: Maps) -> list[Layer]:
    """Give the layers of what the log holds, and of when and how many the plan releases. No date is left out."""
    dates, layers = phrases.release_dates(summary), []
    if logged := summary.get("logged"):
        title = f"Already released: {phrases.number(logged['released'])}, up to {phrases.day(summary, logged['last'])}"
        layers.append(density_layer(maps, title, maps.coefficients["logged"]))
        if not dates:
            return layers
    stock = phrases.number(sum(summary["spent_by_date"]))
    if len(dates) > 1:
        title = f"How many: {stock} over {len(dates)} dates"
        if is_flat(maps.mesh):
            layers.append(_date_layer(summary, maps, dates))
    elif dates:
        title = f"Release: {stock} {phrases.at(summary, summary['dates'][dates[0]])}"
    else:
        title = "No release"
    return [*layers, density_layer(maps, title, maps.release.sum(axis=0))]


def outcome_layers(summary: Summary, maps: Maps) -> list[Layer]:
    layers = [infected_layer(summary, maps, -1)]
    if "chance" in maps.coefficients:
        title = f"Chance of being protected by {phrases.day(summary, maps.times[-1])}"
        unit = f"chance that over half {'carry Wolbachia' if maps.place else 'are infected'}"
        layers.append(Layer(title, unit, maps.coefficients["chance"], CHANCE_COLOURS, ticks=_PERCENT_TICKS))
    return layers


def infected_layer(summary: Summary, maps: Maps, frame: int) -> Layer:
    title = f"{'Wolbachia' if maps.place else 'Infected share'} {phrases.at(summary, maps.times[frame])}"
    unit = ("share of mosquitoes that carry it" if maps.place else "share") + of_which_cases(summary, maps)
    return Layer(title, unit, maps.states["infected"][frame], INFECTED_COLOURS, ticks=_PERCENT_TICKS)


def of_which_cases(summary: Summary, maps: Maps) -> str:
    """Give the end of a label, which tells what cases the maps of the states stand for."""
    has_sets = len(summary.get("sets", ())) > 1
    if maps.expected:
        return ", mean of all cases" if summary.get("outlook") else ", mean of all sets" if has_sets else ""
    return phrases.first_case(summary) + (", before rounding" if "rounded_plan" in summary else "")


def state_layer(summary: Summary, maps: Maps, name: str, frame: int) -> Layer:
    """Give a state of a PDE that has no release, at a saved time."""
    title = f"{name} {phrases.at(summary, maps.times[frame])}"
    return scaled_layer(title, name + of_which_cases(summary, maps), maps.states[name][frame])


def control_layer(summary: Summary, name: str, control: ControlMap) -> Layer:
    """Give a control's mean over time; or its largest piece, where its signs cancel in the mean."""
    values, title = control.mean_over_time().values[0], f"Control {name}"
    if np.abs(values).sum() < _CANCELLED * np.abs(control.values).mean(axis=0).sum():
        piece = int(np.abs(control.values).sum(axis=1).argmax())
        values, title = (
            control.values[piece],
            f"{title} at its largest, from {phrases.day(summary, control.edges[piece])}",
        )
    elif len(control.values) > 1:
        title += ", mean over time"
    layer = scaled_layer(title, name, values, RELEASE_COLOURS, among=np.append(values, 0))
    return layer if control.support.all() else replace(layer, support=control.support > 0)


def scaled_layer(
    title: str, unit: str, values: Array, colours: str = STATE_COLOURS, among: Array | None = None
) -> Layer:
    """Give a layer whose colours span its values, or those that it stands `among`. Those of both signs centre on 0."""
    among = values if among is None else among
    low, high, size = float(among.min()), float(among.max()), float(np.abs(among).max())
    if low < -_BOTH_SIGNS * size <= high:
        return Layer(title, unit, values, _SIGNED_COLOURS, size, -size)
    if high - low <= _EVEN * size:  # so that rounding does not show as a pattern
        low, high = min(low, 0), max(high, 0) if size else 1.0
    return Layer(title, unit, values, colours, high, low)


def density_layer(maps: Maps, title: str, density: Array) -> Layer:
    values, unit = (HECTARE * density, "mosquitoes per hectare") if maps.place else (density, "density")
    hatched = maps.mesh.dimension == 2 and is_flat(maps.mesh) and not maps.coefficients["allowed"].all()
    return Layer(title, unit, values, RELEASE_COLOURS, float(values.max()) or 1.0, hatched=hatched)


def _date_layer(summary: Summary, maps: Maps, dates: list[int]) -> Layer:
    total = maps.release.sum(axis=0)
    mean_date = np.divide(maps.dates @ maps.release, total, out=np.zeros_like(total), where=total > 0)
    first, middle, last = (float(maps.dates[dates[i]]) for i in (0, len(dates) // 2, -1))
    is_central = abs((middle - first) / (last - first) - 0.5) < _CENTRAL
    ticks = {time: phrases.day(summary, time) for time in ((first, middle, last) if is_central else (first, last))}
    return Layer("When", "mean date of the releases at a place", mean_date, DATE_COLOURS, last, first, ticks, total)


def palette(colours: str) -> np.ndarray:
    """Give the red, green, blue and opacity of each entry that `shades` uses."""
    ramp = mpl.colormaps[colours](np.linspace(0, 1, SHADES), bytes=True)
    return np.vstack([ramp, _OTHER_COLOURS]).astype(np.uint8)


def shades(maps: Maps, layer: Layer) -> np.ndarray:
    """Give a layer of a flat 2D mesh as an entry of its palette for each pixel."""
    raster = maps.raster
    if layer.weights is None:
        values, is_faint = raster.image(layer.values), np.zeros_like(raster.inside)
    else:
        weights = raster.image(layer.weights)
        is_faint = weights <= FAINT * layer.weights.max()
        values = raster.image(layer.weights * layer.values) / np.where(is_faint, 1, weights)
    along = np.fmin(np.fmax((values - layer.low) / (layer.high - layer.low), 0), 1)  # and NaN becomes 0
    entries = np.rint(along * (SHADES - 1)).astype(np.uint8)
    entries[is_faint] = _BLANK
    if layer.support is not None:
        entries[raster.image(layer.support.astype(float)) < 1 - _CLOSED] = _BLANK
    if layer.hatched:
        rows, columns = np.ogrid[: entries.shape[0], : entries.shape[1]]
        on_stripe = (rows + columns) % _HATCH_PERIOD < _HATCH_WIDTH
        entries[on_stripe & (raster.image(maps.coefficients["allowed"]) < _CLOSED)] = _HATCH
    entries[~raster.inside] = _OUTSIDE
    return entries
