"""Small GIS files, and towns and fields made from them without a simulation."""

import json
import zipfile

import numpy as np
import pyogrio.raw
import pyproj
import rasterio
import shapely
from helpers import feature, square

from wolbfem.core.mesh.domain import Domain
from wolbfem.problem.fields import Fields
from wolbfem.scenario.fields import DataFile, GisFile
from wolbfem.scenario.values import NOT_NEGATIVE
from wolbfem.support.log import Notes
from wolbfem.support.parallel import SELF
from wolbfem.towns.gis.boundary import read_town
from wolbfem.towns.gis.meshing import mesh_town

LOCAL = "+proj=laea +lon_0=25 +lat_0=60 +datum=WGS84"  # the plane of `square`
WEST, EAST = feature(square(0, 0, 500), name="Östra", people=1000), feature(square(500, 0, 500), name="B", people=3000)


def gis_file(path, **keys):
    return GisFile.model_construct(file=path, **keys)


def town_of(path, buffer=0.0, water=None, **keys):
    return read_town(gis_file(path, **keys), None, buffer, water, 1e9)


def fields_of(town, mesh_size=60):
    """And the notes that they add to."""
    notes = Notes(quiet=True)
    return Fields(Domain.distribute(SELF, mesh_town(town, mesh_size)), town, notes), notes


def counts(file=None, **keys):
    return DataFile.model_construct(file=file, kind="count", **keys)


def total(fields, spec, key="objective.weight"):
    return fields.domain.integral(fields.outside_buffer(key, spec, NOT_NEGATIVE))


def drawn(shape, **properties):
    """A feature from a shape in metres."""
    to_degrees = pyproj.Transformer.from_crs(LOCAL, 4326, always_xy=True).transform
    geometry = shapely.geometry.mapping(shapely.transform(shape, to_degrees, interleaved=False))
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def converted(path, driver, crs, features=(WEST, EAST), **options):
    to_crs = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shapes = [shapely.transform(shapely.from_geojson(json.dumps(f)), to_crs, interleaved=False) for f in features]
    names = [np.array([f["properties"].get("name") for f in features], dtype=object)]
    options |= {"driver": driver, "geometry_type": shapes[0].geom_type, "crs": crs}
    pyogrio.raw.write(path, shapely.to_wkb(shapes), names, ["name"], **options)
    return path


def zipped(path, members):
    """`members` has a file for each name; a Shapefile brings its companions."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, file in members.items():
            for part in file.parent.glob(f"{file.stem}.*") if file.suffix == ".shp" else [file]:
                archive.writestr(name + part.suffix, part.read_bytes())
    return path


def raster(path, pixels, west, north, side, crs=LOCAL, **options):
    corner, (height, width) = rasterio.Affine(side, 0, west, 0, -side, north), pixels.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, corner, pixels.dtype, **options) as file:
        file.write(pixels, 1)
    return path
