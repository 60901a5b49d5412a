"""Bubbles: radial steady profiles that fall from α to 0. Any state above one invades."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from wolbfem.support.arrays import Array
from wolbfem.wolbachia.theory.kinetics import Kinetics

_UNIT_SPHERES = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # their measures, by dimension
_HIGHEST = 1 - 1e-7  # α over the upper equilibrium: any nearer, rounding would decide the radius
_FARTHEST = 300.0  # in front widths: a profile that has not reached 0 by then has settled at θ
_LONGEST_STEP = 2.0  # in front widths, so that no step leaps from the flat top over the whole front
_GAUSS_POINTS = 64  # enough for the cost to 6 digits
_TOLERANCE = 1e-10  # of one profile: near the upper equilibrium, its radius magnifies any error
# The number of α to try, and the tolerance for each: for a start of the search, and for a figure that is reported.
_ROUGH_SCAN, _FINE_SCAN = (6, 1e-4), (24, 1e-9)
_FIRST_FALL = 0.01  # of the gap above α: the radius depends on how the profile leaves its flat top
_NO_BUBBLE_PENALTY = 10.0  # times the best cost: finite, since the minimiser interpolates


@dataclass(frozen=True)
class Bubble:
    alpha: float
    radius: float
    cost: float
    density: Callable[[Array], Array]  # the release that makes it, by distance from the centre


def bubble(
    kinetics: Kinetics, diffusion: float, dimension: int, alpha: float, tolerance: float = _TOLERANCE
) -> Bubble | None:
    """None unless α is between θ and the upper equilibrium. None also where the profile turns back before it reaches
    0, as it can above θ_c too in 2D and 3D.
    """
    theta, upper = kinetics.theta, kinetics.upper_equilibrium
    if theta is None or upper is None or not theta < alpha < upper or kinetics.f(alpha) <= 0:
        return None
    rate = max(abs(kinetics.f(p, 1)) for p in (0.0, theta, upper))
    front_width = math.sqrt(diffusion / rate)  # the unit of r

    def equation(r: float, y: Array) -> list[float]:
        p, slope = y
        reaction = kinetics.f(p) / rate
        if r == 0:
            return [slope, -reaction / dimension]
        return [slope, -reaction - (dimension - 1) * slope / r]

    def reaches_zero(r: float, y: Array) -> float:
        return float(y[0])

    def turns_back(r: float, y: Array) -> float:
        return float(y[1]) if r else -1.0  # the slope is 0 at the centre too

    reaches_zero.terminal = turns_back.terminal = True  # type: ignore[attr-defined]
    first_fall = _FIRST_FALL * (upper - alpha)
    orbit = solve_ivp(
        equation,
        (0, _FARTHEST),
        [alpha, 0],
        method="DOP853",
        dense_output=True,
        events=(reaches_zero, turns_back),
        rtol=tolerance,
        atol=tolerance * first_fall,
        max_step=_LONGEST_STEP,
    )
    if not orbit.t_events[0].size:
        return None

    radius = float(orbit.t[-1]) * front_width
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    radii = radius * (nodes + 1) / 2
    shares = orbit.sol(radii / front_width)[0].clip(0, alpha)
    densities = kinetics.G(shares)
    shells = _UNIT_SPHERES[dimension] * radii ** (dimension - 1) * weights * radius / 2
    cost = float(shells @ densities)
    return Bubble(alpha, radius, cost, lambda distance: np.interp(distance, radii, densities, right=0.0))


def cheapest_bubble(
    kinetics: Kinetics, diffusion: float, dimension: int, max_density: float, roughly: bool = False
) -> Bubble | None:
    """Among those whose release stays under the cap."""
    theta, upper = kinetics.theta, kinetics.upper_equilibrium
    if theta is None or upper is None:
        return None
    highest = min(kinetics.G_inverse(max_density), _HIGHEST * upper)
    if highest <= theta:
        return None
    count, tolerance = _ROUGH_SCAN if roughly else _FINE_SCAN

    # Near the upper equilibrium the cost changes with the logarithm of the gap, so α is sought by that.
    def height_of(alpha: float) -> float:
        return -math.log1p(-alpha / upper)

    def bubble_at(height: float) -> Bubble | None:
        return bubble(kinetics, diffusion, dimension, -upper * math.expm1(-height), tolerance)

    heights = np.geomspace(height_of(theta), height_of(highest), count + 1)[1:]
    scanned = [bubble_at(height) for height in heights]
    index = int(np.argmin([found.cost if found else math.inf for found in scanned]))
    best = scanned[index]
    if roughly or best is None:
        return best

    def cost_at(height: float) -> float:
        found = bubble_at(height)
        return found.cost if found else _NO_BUBBLE_PENALTY * best.cost

    neighbours = heights[max(index - 1, 0)], heights[min(index + 1, count - 1)]
    refined = minimize_scalar(cost_at, bounds=neighbours, method="bounded")
    return bubble_at(refined.x) if refined.fun < best.cost else best
