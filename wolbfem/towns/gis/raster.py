"""Exact integrals of a GeoTIFF over polygons, whether its pixels are larger than they are or smaller."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.support.text import file_fault
from wolbfem.towns.gis.projection import choose_crs, unwrapped

_TIFF_HEADS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_PIXELS = 2_000_000  # read at once: about 100 MB of work arrays
_ROUNDING = 1e-11  # of the size of a sum's terms: a smaller sum is 0


@dataclass(frozen=True)
class Band:
    dataset: Any
    number: int
    crs: pyproj.CRS
    notes: tuple[str, ...]

    def integrals(self, polygons: np.ndarray, crs: pyproj.CRS, integrands: Callable[[Array], list[Array]]) -> Array:
        """Over each polygon, and in pixels: its area, and the integrals of functions of the pixels' values.

        `integrands` gets NaN for no data. The result has a row for the area, and then one for each integrand.
        """
        rings, polygon_of_ring = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
        points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
        starts = np.flatnonzero(ring_of_point[:-1] == ring_of_point[1:])
        owner = polygon_of_ring[ring_of_point[starts]]
        sums = np.zeros((1 + len(integrands(np.zeros((1, 1)))), len(polygons)))
        for pixels in self._placings(points, crs):
            edges = np.stack([pixels[starts], pixels[starts + 1]], axis=1)
            first_x = edges[np.searchsorted(owner, owner), 0, 0]  # taken off, to keep the digits
            trapezia = (edges[:, :, 0].mean(axis=1) - first_x) * (edges[:, 1, 1] - edges[:, 0, 1])
            signed_areas = np.bincount(owner, trapezia, len(polygons))
            sums[0] = np.abs(signed_areas)
            for group in self._groups(edges, owner):
                sums[1:] += np.sign(signed_areas) * self._by_green(edges[group], owner[group], sums.shape, integrands)
        return sums

    def _placings(self, points: Array, crs: pyproj.CRS) -> Iterator[Array]:
        """The points in pixels. Where the raster's edge may run through the town, once for each side of it."""
        geodetic = self.crs.geodetic_crs
        longitude, latitude = pyproj.Transformer.from_crs(crs, geodetic, always_xy=True).transform(*points.T)
        longitude = unwrapped(longitude, longitude[0])
        to_raster = pyproj.Transformer.from_crs(geodetic, self.crs, always_xy=True, force_over=True)
        may_wrap = self.crs.is_geographic or np.abs(longitude).max() > 180
        placed: list[Array] = []
        for turn in (0, -360, 360) if may_wrap else (0,):
            pixels = np.column_stack(~self.dataset.transform * to_raster.transform(longitude + turn, latitude))
            # Most projections give the same place again.
            if np.isfinite(pixels).all() and not any(np.allclose(pixels, other, atol=1) for other in placed):
                placed.append(pixels)
                yield pixels

    def _window(self, edges: Array) -> tuple[Indices, Indices]:
        size = (self.dataset.width, self.dataset.height)
        low, high = np.floor(edges.min(axis=(0, 1))), np.ceil(edges.max(axis=(0, 1)))
        return low.clip(0, size).astype(int), high.clip(0, size).astype(int)

    def _groups(self, edges: Array, owner: Indices) -> Iterator[Indices]:
        """The edges of neighbouring polygons, in groups whose pixels fit in memory."""
        pending = [np.arange(len(edges))]
        while pending:
            group = pending.pop()
            low, high = self._window(edges[group])
            first_points = edges[np.searchsorted(owner, owner[group]), 0]
            place = first_points[:, np.ptp(first_points, axis=0).argmax()]
            is_low = place < (place.min() + place.max()) / 2
            if np.prod(high - low) > _MOST_PIXELS and is_low.any():
                pending += [group[is_low], group[~is_low]]
            elif (high > low).all():
                yield group

    def _by_green(
        self, edges: Array, owner: Indices, shape: tuple[int, ...], integrands: Callable[[Array], list[Array]]
    ) -> Array:
        """Green's theorem: ∫∫ f dx dy = ∮ F dy, where F is the running sum of f along a row of pixels."""
        low, high = self._window(edges)
        raw = self.dataset.read(self.number, window=((low[1], high[1]), (low[0], high[0])), masked=True)
        scale, offset = self.dataset.scales[self.number - 1], self.dataset.offsets[self.number - 1]
        values = raw.astype(float).filled(np.nan) * scale + offset
        width, height = high - low
        edge, x, y, rise = _cut_at_pixels(edges - low, high - low)
        inside = (y >= 0) & (y < height)
        polygon, x, row, rise = owner[edge[inside]], x[inside].clip(0, width), y[inside].astype(int), rise[inside]
        column = np.minimum(x.astype(int), width - 1)
        integrals = []
        for integrand in integrands(values):
            running = np.cumsum(integrand, axis=1, dtype=float)[row, column]
            terms = (running - (column + 1 - x) * integrand[row, column]) * rise
            integral = np.bincount(polygon, terms, shape[1])
            noise = _ROUNDING * np.bincount(polygon, np.abs(running), shape[1])
            integrals.append(np.where(np.abs(integral) > noise, integral, 0.0))
        return np.array(integrals)


@contextmanager
def open_band(
    path: Path, number: int, crs: str | None, domain_crs: str | None, key: str, max_bytes: float
) -> Iterator[Band]:
    import rasterio

    if fault := file_fault(path, max_bytes):
        raise InputError(fault)
    with path.open("rb") as file:
        if not file.read(4).startswith(_TIFF_HEADS):
            raise InputError(f"it is not a GeoTIFF; for a vector file, set {key}.attribute")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as dataset:
            if number > dataset.count:
                raise InputError(f"{key}.band: it has {dataset.count} band(s)")
            if dataset.transform.is_identity or dataset.transform.is_degenerate:
                raise InputError("it is a plain picture, with no coordinate system or place; is its .tfw missing?")
            stated, corners = dataset.crs.to_wkt() if dataset.crs else None, np.reshape(dataset.bounds, (2, 2))
            system, notes = choose_crs(stated, crs, domain_crs, corners, key)
            yield Band(dataset, number, system, tuple(f"{path.name}: {note}" for note in notes))
    except rasterio.errors.RasterioError as error:
        raise InputError(f"it is damaged or truncated: {error}") from None
    except pyproj.exceptions.ProjError:
        raise InputError("its coordinate system cannot be placed on the Earth") from None


def _cut_at_pixels(edges: Array, size: Indices) -> tuple[Indices, Array, Array, Array]:
    """Cuts the edges into segments within one pixel each. For each: its edge, its middle's x and y, and its rise."""
    numbers, start, step = np.arange(len(edges)), edges[:, 0], edges[:, 1] - edges[:, 0]
    edge_parts, fraction_parts = [numbers, numbers], [np.zeros(len(edges)), np.ones(len(edges))]
    for axis in (0, 1):
        first = np.maximum(np.floor(edges[:, :, axis].min(axis=1)) + 1, 0)
        last = np.minimum(np.ceil(edges[:, :, axis].max(axis=1)) - 1, size[axis])
        counts = np.maximum(last - first + 1, 0).astype(int)
        crossing = np.repeat(numbers, counts)
        grid_line = first[crossing] + np.arange(len(crossing)) - (np.cumsum(counts) - counts)[crossing]
        edge_parts.append(crossing)
        fraction_parts.append((grid_line - start[crossing, axis]) / step[crossing, axis])
    edge, fraction = np.concatenate(edge_parts), np.concatenate(fraction_parts)
    order = np.lexsort((fraction, edge))
    edge, fraction = edge[order], fraction[order]
    begins = np.flatnonzero(edge[:-1] == edge[1:])
    edge, before, after = edge[begins], fraction[begins], fraction[begins + 1]
    x, y = (start[edge] + step[edge] * ((before + after) / 2)[:, None]).T
    return edge, x, y, step[edge, 1] * (after - before)
