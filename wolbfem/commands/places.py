"""What a scenario puts on the map: barriers, streets, and the rows of its tables."""

import itertools
from pathlib import Path

import numpy as np
import shapely

from wolbfem.core.mesh.barriers import Barrier
from wolbfem.problem.logged import LoggedReleases
from wolbfem.problem.source import Source
from wolbfem.problem.table_points import TablePoints
from wolbfem.scenario.columns import SITE
from wolbfem.scenario.fields import GisFile
from wolbfem.scenario.schema import Settings
from wolbfem.support.arrays import Array
from wolbfem.support.errors import InputError
from wolbfem.support.log import Notes
from wolbfem.support.parallel import Comm, from_root
from wolbfem.towns.gis.table_coordinates import centre_of, in_town_metres
from wolbfem.towns.stops.sites import Sites
from wolbfem.towns.tables.named_places import read_named_places
from wolbfem.towns.tables.places import Places
from wolbfem.towns.tables.release_log import read_release_log
from wolbfem.towns.tables.table import blaming, listing

_ON_THE_BORDER = 1.0  # metres: a site this near the town is in it


def open_barriers(settings: Settings, source: Source, comm: Comm, notes: Notes) -> tuple[Barrier, ...]:
    barriers = []
    for number, section in enumerate(settings.barrier, 1):
        resistance = float(section.resistance)
        if section.file is None:
            barriers.append(Barrier(np.array(section.line, dtype=float)[:, :2], resistance))
            continue
        file = GisFile.named_in(section)
        lines, rings = _town_lines(f"barrier[{number}]", file, source, comm, notes, is_obstacle=True)
        barriers += [Barrier(line, resistance) for line in lines]
        barriers += [Barrier(ring, resistance / 2) for ring in rings]  # to cross a strip is to cross both its sides
    return tuple(barriers)


def open_streets(settings: Settings, source: Source, comm: Comm, notes: Notes) -> tuple[Array, ...]:
    if settings.domain.streets is None:
        return ()
    lines, rings = _town_lines("domain.streets", settings.domain.streets, source, comm, notes, is_obstacle=False)
    return (*lines, *rings)


def open_release_log(
    settings: Settings, source: Source, comm: Comm, notes: Notes
) -> tuple[LoggedReleases | None, tuple[float, ...]]:
    """The releases, and their distinct dates."""
    log, container, longitude = settings.release.log, settings.release.container, town_longitude(source)
    if log is None:
        return None, ()
    table = from_root(comm, lambda: read_release_log(log, settings.time, settings.limits, longitude, container))
    notes.add(*table.notes)
    if not len(table.times):
        return None, ()
    dates, date_of_row = np.unique(table.times, return_inverse=True)
    if dates[-1] + settings.release.duration > settings.time.horizon:
        raise InputError(f"release.duration: the logged release at {dates[-1]:g} would end after time.horizon")
    points = table_points(table.label, table.places, source, notes)
    return LoggedReleases(points, date_of_row, table.released), tuple(dates.tolist())


def open_sites(settings: Settings, source: Source, comm: Comm, notes: Notes) -> Sites | None:
    """Read `release.sites`. Those outside the town are left out, with a note, since a list may serve a whole city."""
    file, town = settings.release.sites, source.town
    if file is None or town is None:
        return None
    table = from_root(comm, lambda: read_named_places("release.sites", file, (*SITE, "name"), settings.limits, True))
    notes.add(*table.notes)
    places = table_points(table.label, table.places, source, notes).points[:, :2]
    is_inside = shapely.dwithin(town.outline, shapely.points(places), _ON_THE_BORDER)
    if not is_inside.any():
        raise InputError(f"{table.label}: every site is outside the town; are the coordinates swapped?")
    if not is_inside.all():
        notes.add(
            f"{table.label}: {listing(table.places.rows[~is_inside])}: the site is outside the town, or in its water, "
            f"and gets no stop. The first is {table.names[is_inside.argmin()]!r}."
        )
    return Sites(tuple(itertools.compress(table.names, is_inside)), places[is_inside])


def town_longitude(source: Source) -> float | None:
    """Return the longitude of the domain if it is a town. The readers of tables take it for their local time."""
    return centre_of(source.town)[0] if source.town else None


def table_points(label: str, places: Places, source: Source, notes: Notes) -> TablePoints:
    """Return a table's places in the domain's coordinates. `label` begins each error and note."""
    coordinates = places.coordinates
    if places.in_degrees:
        if source.town is None:
            raise InputError(f"{label}: longitudes and latitudes need a GIS boundary as domain.file; else give x and y")
        coordinates = source.town.project(coordinates[:, 0], coordinates[:, 1])
    elif source.town and places.has_y:
        with blaming(label):
            coordinates, system = in_town_metres(source.town, coordinates[:, :2])
        if system:
            notes.add(f"{label}: x and y were read as {system}, since that puts them in the town.")
    if (is_far := ~np.isfinite(coordinates).all(axis=1)).any():  # a local projection has no value there
        raise InputError(f"{label}: {listing(places.rows[is_far])}: the place is on the far side of the Earth")
    needed = "xyz"[: source.dimension]
    if (source.dimension > 1 and not places.has_y) or coordinates.shape[1] < source.dimension:
        raise InputError(f"{label}: a place in this domain needs the columns {', '.join(needed)}")
    points = np.zeros((len(coordinates), 3))
    points[:, : coordinates.shape[1]] = coordinates
    return TablePoints(label, points, places.rows)


def _town_lines(
    key: str, file: GisFile | Path, source: Source, comm: Comm, notes: Notes, *, is_obstacle: bool
) -> tuple[list[Array], list[Array]]:
    town = source.town
    assert town  # the scenario's rules see to it
    lines, rings, said = from_root(comm, lambda: town.lines(key, file, is_obstacle=is_obstacle))
    notes.add(*said)
    return lines, rings
