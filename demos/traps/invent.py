"""Writes the invented release log and trap counts beside this file."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pyproj
from scipy.interpolate import LinearNDInterpolator
from scipy.special import expit, logit

import wolbfem

HERE, START = Path(__file__).parent, datetime.date(2027, 3, 1)
DIFFUSION = "180*exp(sin(x/250)*cos(y/300))"  # in m²/day, from 66 to 490
TRUTH = {"diffusion": DIFFUSION, "capacity": "260 /ha", "death_rate": "0.05 /day", "death_ratio": 1.3}
RELEASE_DAYS, TRAP_DAYS = range(0, 29, 7), range(10, 210, 14)
CENTRE, METRES_IN_A_DEGREE = np.array([-24.9945, -4.9985]), 111_000  # so near the equator, either way
ZONE_RADIUS, SPACING, RELEASED = 280, 80, 45  # metres; mosquitoes at a stop
TRAPS, TRAP_RADIUS, CATCH = 30, 450, 9
TRAP_SIZE, OVERDISPERSION = 0.3, 0.08


def write(name: str, columns: str, rows: list[tuple]) -> None:
    with (HERE / name).open("w", newline="", encoding="utf-8") as file:
        lines = [(START + datetime.timedelta(day), *rest) for day, *rest in rows]
        csv.writer(file, lineterminator="\n").writerows([["date", *columns.split()], *lines])


def in_degrees(offsets: np.ndarray) -> np.ndarray:
    return np.asarray((CENTRE + offsets / METRES_IN_A_DEGREE).round(5))


def main() -> None:
    random = np.random.default_rng(1)
    grid = SPACING * (np.indices((9, 9)).reshape(2, -1).T - 4)
    stops = in_degrees(grid[np.linalg.norm(grid, axis=1) < ZONE_RADIUS])
    write("invented_log.csv", "lon lat released", [(day, *stop, RELEASED) for day in RELEASE_DAYS for stop in stops])

    days = max(TRAP_DAYS)
    truth = wolbfem.simulate(
        wolbfem.Scenario(
            domain={"file": HERE.parent / "invented_island.geojson", "mesh_size": "25 m"},
            model=TRUTH,
            release={"log": HERE / "invented_log.csv"},
            time={"start": START, "horizon": days, "step": 1, "frames": days + 1},
        )
    )
    maps = truth._maps
    assert maps and maps.place
    angles, radii = random.uniform(0, 2 * np.pi, TRAPS), TRAP_RADIUS * np.sqrt(random.random(TRAPS))
    places = in_degrees((radii * [np.cos(angles), np.sin(angles)]).T)
    traps = np.column_stack(pyproj.Transformer.from_crs(4326, maps.place.crs, always_xy=True).transform(*places.T))
    infected_maps = maps.states["infected"][[np.abs(maps.times - day).argmin() for day in TRAP_DAYS]]
    shares = LinearNDInterpolator(maps.mesh.points[:, :2], infected_maps.T)(traps).T.clip(0.002, 0.998)

    expected = expit(logit(shares) + TRAP_SIZE * random.normal(size=TRAPS))
    concentration, tested = 1 / OVERDISPERSION - 1, random.poisson(CATCH, shares.shape)
    infected = random.binomial(tested, random.beta(concentration * expected, concentration * (1 - expected)))
    rows = [
        (TRAP_DAYS[i], f"Invented {j + 1}", *places[j], tested[i, j], infected[i, j])
        for i, j in np.ndindex(tested.shape)
    ]
    write("invented_traps.csv", "trap lon lat tested infected", rows)


if __name__ == "__main__":
    main()
