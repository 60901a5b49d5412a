"""Writes the invented hosts and census beside this file."""

import json
from pathlib import Path

import numpy as np
import shapely
import shapely.geometry

HERE = Path(__file__).parent
HOSTS, PEOPLE_IN_A_HECTARE = 700, (30, 120)
HECTARES_IN_A_SQUARE_DEGREE = 1.22e6  # so near the equator


def main() -> None:
    random = np.random.default_rng(1)
    features = json.loads((HERE.parent / "invented_island.geojson").read_text("utf-8"))["features"]
    areas = {feature["properties"]["name"]: shapely.geometry.shape(feature["geometry"]) for feature in features}
    island = shapely.union_all(list(areas.values()))
    places = random.uniform(island.bounds[:2], island.bounds[2:], (4 * HOSTS, 2)).round(5)
    places = places[shapely.contains_xy(island, places)][:HOSTS]
    hosts = [f"H{number:03},{lon},{lat}\n" for number, (lon, lat) in enumerate(places, 1)]
    (HERE / "invented_hosts.csv").write_text("site,lon,lat\n" + "".join(hosts), "utf-8")
    hectares = {name: area.area * HECTARES_IN_A_SQUARE_DEGREE for name, area in areas.items()}
    people = [f"{name},{size * random.uniform(*PEOPLE_IN_A_HECTARE):.0f}\n" for name, size in hectares.items()]
    (HERE / "invented_census.csv").write_text("neighbourhood,people\n" + "".join(people), "utf-8")


if __name__ == "__main__":
    main()
