"""The outcome by neighbourhood."""

from typing import Any

import numpy as np

from wolbfem.results.contents import HECTARE
from wolbfem.results.maps import Maps
from wolbfem.support.arrays import Array


def by_neighbourhood(maps: Maps) -> list[dict[str, Any]]:
    """Give the columns of the table `neighbourhoods` that come from the maps of the plan before it was rounded.

    Each cell belongs to the neighbourhood that holds its centre. One too small to hold any has no row.
    """
    assert maps.place
    mesh, areas = maps.mesh, maps.mesh.cell_measures()

    def integrals(values: Array) -> Array:
        return np.bincount(mesh.zone_of_cell, areas * values[mesh.cells].mean(axis=1), len(mesh.zones))

    area, released = integrals(np.ones(len(mesh.points))), integrals(maps.release.sum(axis=0))
    means = {"mean_infected": integrals(maps.states["infected"][-1])}
    if "chance" in maps.coefficients:
        means["chance"] = integrals(maps.coefficients["chance"])
    return [
        {
            "neighbourhood": name,
            "hectares": float(area[i] / HECTARE),
            "released": float(released[i]),
            **{column: float(values[i] / area[i]) for column, values in means.items()},
        }
        for i, name in enumerate(maps.place.names)
        if area[i] > 0
    ]
