"""The functions f and g of a one-field model, ∂t p − DΔp = f(p) + u g(p), and the numbers that follow from them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar

from wolbfem.core.pde.pointwise import evaluate
from wolbfem.support.arrays import TINY, Array
from wolbfem.wolbachia.system import ModelSystem

Function = Callable[[Any, int], Any]  # of a share or an array of shares, and of the derivative's order, from 0 to 2

_SAMPLES = np.linspace(0, 1, 2001)[1:-1]  # where signs are read: this tells apart equilibria that differ by 0.0005
_ROUNDING = 1e-12  # a value counts as 0 below this part of the function's largest
_NEAREST_ONE = 1 - 1e-12  # G may be infinite at 1
_GAUSS_POINTS = 96  # enough for G to 9 digits, up to a share of 0.9999
_ORBIT_OFFSET = 1e-7  # from an equilibrium: so near it, an orbit follows its tangent to rounding
_SPEED_BOUND = 2.0  # in units of √(D max|f′|): no front is faster than Fisher's with that growth rate
# Of the front's orbits: far more digits than are reported. Their slopes start near the offset.
_ORBIT_TOLERANCES = {"rtol": 1e-9, "atol": 1e-16}
_ROOT_TOLERANCE = 1e-14  # relative: about the least that Brent's method accepts
_SPEED_TOLERANCE = 1e-10  # as close as those orbits allow
_SHARE_TOLERANCE = 1e-8  # at a minimum, the value then errs by the square of this


class Kinetics:
    def __init__(self, f: Function, g: Function, cost: Function) -> None:
        self._f, self._g, self._cost = f, g, cost

    @classmethod
    def of(cls, system: ModelSystem, values: Mapping[str, float]) -> "Kinetics":
        """Those of a system of one field, with the given values of its parameters."""

        def function(name: str) -> Function:
            def at(p: Any, derivative: int) -> Any:
                by = system.states if derivative else ()
                change = [1.0] if derivative == 2 else None
                return evaluate(system, name, values, [p], by, change)[0]

            return at

        return cls(f=function("reaction"), g=function("release"), cost=function("cost"))

    def f(self, p: Any, derivative: int = 0) -> Any:
        return _shaped_like(p, self._f(p, derivative))

    def g(self, p: Any, derivative: int = 0) -> Any:
        return _shaped_like(p, self._g(p, derivative))

    def cost(self, p: float, derivative: int = 0) -> float:
        return float(self._cost(p, derivative))

    def F(self, p: float) -> float:
        """∫₀ᵖ f. Along a steady profile in 1D, D p′²/2 + F(p) is constant."""
        return float(quad(self.f, 0, p, epsabs=_ROUNDING * self._largest_f)[0])

    def G(self, p: Any) -> Any:
        """∫₀ᵖ 1/g, the density that takes the share from 0 to p. In s = −ln(1 − p) the integrand has no pole."""
        nodes, weights = _gauss_rule()
        ends = -np.log1p(-np.asarray(p, dtype=float))
        shares = -np.expm1(-np.multiply.outer(ends, nodes))
        integrand = (1 - shares) / self.g(shares)
        return ends * (integrand @ weights)

    def G_inverse(self, density: float) -> float:
        if density >= self.G(_NEAREST_ONE):
            return _NEAREST_ONE
        return _root(lambda p: self.G(p) - density, 0, _NEAREST_ONE)

    @property
    def theta(self) -> float | None:
        """The threshold: the unstable equilibrium of a bistable f."""
        return self._equilibria[0] if self._equilibria else None

    @property
    def upper_equilibrium(self) -> float | None:
        """The share at which an invasion settles, if f is bistable. It is exactly 1 if nothing holds it lower."""
        return self._equilibria[1] if self._equilibria else None

    @functools.cached_property
    def theta_c(self) -> float | None:
        """Where F returns to 0. If it never does, fronts retreat."""
        if self._equilibria is None:
            return None
        theta, upper = self._equilibria
        return _root(self.F, theta, upper) if self.F(upper) > 0 else None

    def front_speed(self, diffusion: float) -> float | None:
        """Positive if the infection advances. The orbits that leave the two stable equilibria must meet at θ."""
        if self._equilibria is None:
            return None
        theta, upper = self._equilibria
        rate = float(np.abs(self.f(upper * _SAMPLES, 1)).max())  # the unit of time; that of length is √(D/rate)

        def slope_at_theta(speed: float, equilibrium: float) -> float:
            direction = math.copysign(1, theta - equilibrium)
            start = equilibrium + direction * _ORBIT_OFFSET
            eigenvalue = (direction * speed + math.sqrt(speed**2 - 4 * self.f(start, 1) / rate)) / 2

            def equation(p: float, slope: Array) -> Any:
                return speed - self.f(p) / rate / slope

            orbit = solve_ivp(equation, (start, theta), [eigenvalue * _ORBIT_OFFSET], "LSODA", **_ORBIT_TOLERANCES)
            return float(orbit.y[0, -1])

        def mismatch(speed: float) -> float:
            return slope_at_theta(speed, 0.0) - slope_at_theta(speed, upper)

        speed = brentq(mismatch, -_SPEED_BOUND, _SPEED_BOUND, xtol=_SPEED_TOLERANCE)
        return float(speed * math.sqrt(diffusion * rate))

    def blocking_resistance(self, diffusion: float) -> float | None:
        """The least resistance B of a barrier that stops a front in 1D. None if no front advances.

        A stopped front falls from the upper equilibrium to the barrier, jumps there by B times its slope, and falls on
        to 0. The share just beyond the barrier fixes that slope, and so the share just before it, and so B.
        """
        if self._equilibria is None or self.theta_c is None:
            return None
        theta, upper = self._equilibria
        at_upper = self.F(upper)

        def resistance(beyond: float) -> float:
            energy = -self.F(beyond)  # D p′²/2, the same on both sides
            before = _root(lambda p: at_upper - self.F(p) - energy, theta, upper)
            return (before - beyond) / math.sqrt(2 * energy / diffusion)

        # Below θ, a higher share has both a smaller jump and a steeper slope, so the least B is not there.
        least = minimize_scalar(
            resistance, bounds=(theta, self.theta_c), method="bounded", options={"xatol": _SHARE_TOLERANCE}
        )
        return float(least.fun)

    def hypotheses(self) -> dict[str, bool]:
        """Those of the paper's theorems, with the upper equilibrium in the place of 1 for f."""
        theta, g = self.theta, self.g(_SAMPLES)
        return {
            "f is bistable": theta is not None,
            "f is convex below θ": theta is not None and bool((self.f(theta * _SAMPLES, 2) > 0).all()),
            f"∫f over (0, {self.upper_equilibrium or 1:.4g}) is positive": self.theta_c is not None,
            "g is positive and decreasing": bool((g > 0).all() and (np.diff(g) <= 0).all()),
            "g(1) = 0": bool(abs(self.g(1.0)) <= _ROUNDING * np.abs(g).max()),
        }

    @functools.cached_property
    def _largest_f(self) -> float:
        return float(np.abs(self.f(_SAMPLES)).max())

    @functools.cached_property
    def _equilibria(self) -> tuple[float, float] | None:
        """θ and the upper equilibrium, if f is bistable: 0 at 0, negative up to θ, positive up to the upper
        equilibrium, and negative from there to 1.
        """
        negligible = _ROUNDING * self._largest_f
        if abs(self.f(0.0)) > negligible or self.f(_SAMPLES[0]) >= 0:
            return None
        moves_at_one = abs(self.f(1.0)) > negligible
        shares = np.append(_SAMPLES, 1.0) if moves_at_one else _SAMPLES
        sign_changes = np.flatnonzero(np.diff(self.f(shares) > 0))
        if len(sign_changes) not in (1, 2):
            return None
        roots = [_root(self.f, shares[i], shares[i + 1]) for i in sign_changes]
        if len(roots) == 2:
            return roots[0], roots[1]
        return None if moves_at_one else (roots[0], 1.0)


def _root(function: Callable[[float], Any], low: float, high: float) -> float:
    """To rounding, however small it is."""
    return float(brentq(function, low, high, xtol=TINY, rtol=_ROOT_TOLERANCE))


def _shaped_like(p: Any, value: Any) -> Any:
    """A constant function may give one number for an array."""
    return value if np.shape(value) == np.shape(p) else np.broadcast_to(value, np.shape(p))


@functools.cache
def _gauss_rule() -> tuple[Array, Array]:
    """On (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    return (nodes + 1) / 2, weights / 2
