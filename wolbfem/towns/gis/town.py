"""A town: named neighbourhoods in a local metric projection, and the way other maps are brought into it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyproj
import shapely
from numpy.typing import ArrayLike

from wolbfem.scenario.fields import GisFile, as_gis_file
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.towns.gis.areas import NO_AREA, Geometry, as_areas, parts_of
from wolbfem.towns.gis.features import Features, Preference, blaming, read_features
from wolbfem.towns.gis.lines import merged_lines
from wolbfem.towns.gis.obstacles import above_ground, notes_on_bridges, with_rings_as_lines
from wolbfem.towns.gis.projection import WGS84

_MARGIN = 1000.0  # metres beyond the buffer: more than a cell, by which a mesh may reach past it
_NOTED_LENGTH = 1.0  # metres: less is rounding
NOT_NEAR = "check its coordinate system, and that longitude comes before latitude"


@dataclass(frozen=True)
class Town:
    crs: pyproj.CRS
    names: tuple[str, ...]
    areas: np.ndarray  # one for each name, without the water
    boundary: Geometry  # as drawn
    outline: Geometry  # the boundary without the water
    water: Geometry | None
    buffer: float  # its width
    notes: tuple[str, ...]
    source: GisFile  # of the boundary
    files: tuple[Path, ...]  # all that the boundary and the water were read from
    max_bytes: float  # of any file

    @property
    def area_with_buffer(self) -> float:
        whole = self.outline.buffer(self.buffer)
        return float((whole if self.water is None else whole.difference(self.water)).area)

    @property
    def window(self) -> shapely.Polygon:
        """A rectangle that holds every mesh of the town."""
        return self.boundary.envelope.buffer(self.buffer + _MARGIN).envelope

    def project(self, longitude: ArrayLike, latitude: ArrayLike) -> Array:
        """From WGS84 to the town's metres, as (n, 2)."""
        transformer = pyproj.Transformer.from_crs(WGS84, self.crs, always_xy=True)
        return np.column_stack(transformer.transform(np.atleast_1d(longitude), np.atleast_1d(latitude)))

    def neighbourhoods_at(self, places: Array) -> list[str]:
        """Name the neighbourhood that holds each of the places, of the shape (n, 2), or else the nearest."""
        areas = shapely.STRtree(self.areas).query_nearest(shapely.points(places), all_matches=False)[1]
        return [self.names[area] for area in areas]

    def features(self, key: str, source: GisFile, prefer: Preference = "areas", *, cut: bool = True) -> Features:
        """The selected features of another file, in the town's metres. `cut` is as in `Features.around`."""
        crs = source.crs or (self.source.crs if self.is_own_file(source.file) else None)
        features = read_features(
            source.file, source.layer, crs, self.max_bytes, key=key, prefer=prefer, domain_crs=self.source.crs
        )
        return features.selected(source, key).around(self.window, self.crs, cut=cut)

    def is_own_file(self, path: Path) -> bool:
        return path.resolve() == self.source.file.resolve()

    def area(self, key: str, source: GisFile) -> tuple[Geometry, list[str]]:
        """What the polygons of a file cover near the town, and notes."""
        with blaming(key, source.file):
            features = self.features(key, source)
            areas, notes = as_areas(features.shapes)
            if shapely.is_empty(areas).all() and not shapely.is_empty(features.shapes).any():
                raise InputError(NO_AREA)
            area = shapely.union_all(areas[shapely.intersects(areas, self.window)])
            if not area.dwithin(self.boundary, self.buffer):
                raise InputError(f"none of its polygons lies in the domain; {NOT_NEAR}")
        return area, [*features.notes, *(f"{key}: {note}" for note in notes)]

    def lines(
        self, key: str, source: Path | GisFile, *, is_obstacle: bool = True
    ) -> tuple[list[Array], list[Array], list[str]]:
        """The polylines and the polygons' rings of a file, as `merged_lines` gives them, and notes.

        An obstacle counts only where it is above the ground.
        """
        source = as_gis_file(source)
        with blaming(key, source.file):
            features = self.features(key, source, "lines")
            points = parts_of(features.shapes, 0)
            is_near = shapely.intersects(shapely.envelope(features.shapes), self.window)
            features = features.where(is_near)
            if is_obstacle:
                features = above_ground(features, key, source.select)
                features = features.with_notes(*notes_on_bridges(features, key, source.select))
            features = with_rings_as_lines(features, key)
            polylines, rings, removed = merged_lines(features.shapes, self.window)
            is_all_underground = is_near.any() and not len(features.shapes)
            if not (polylines or rings or is_all_underground):
                raise InputError(f"it has no line or polygon near the domain; {NOT_NEAR}")
        notes = list(features.notes)
        if points:
            notes.append(f"{key}: {len(points)} point(s) were dropped, since they have no length.")
        if removed > _NOTED_LENGTH:
            notes.append(f"{key}: {removed:,.0f} m of lines lie in its polygons, and were removed so as to count once.")
        return polylines, rings, notes
