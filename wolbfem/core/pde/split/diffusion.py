"""One step of diffusion, y ← exp(−τL) y, as a fixed polynomial in a self-adjoint operator. It is its own adjoint."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wolbfem.core.mesh.operator import Laplacian
from wolbfem.core.pde.guarded_ksp import is_linear_option
from wolbfem.core.pde.lanczos import least_eigenpair, noise
from wolbfem.core.pde.resolvent import Resolvent
from wolbfem.core.pde.split.chebyshev import ProductBasis
from wolbfem.core.pde.split.series import Linear, Rational, smooth_degree, weights_for
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest

# Of the series' neglected terms. Just after a release the state has jumps, which a loose polynomial would make ring.
_TOLERANCES: dict[str, dict[str, float | None]] = {
    "chebyshev": {"rough": 2e-5, "smooth": None},
    "implicit": {"rough": 1e-4, "smooth": 1e-2},
}
_SHIFT = 0.25  # σ/τ, near the best for series of 3 to 10 terms
_SHARED_SHIFTS = 3.0  # steps within this factor share one factorisation
_PRODUCTS_WORTH_THE_SOLVES = {1: 200, 2: 200, 3: 500}  # in one step, by dimension
_LANCZOS_STEPS, _LANCZOS_MARGIN = 30, 1.08  # so many steps come within this factor of the largest eigenvalue
_BOUNDS_IN_AN_OCTAVE = 32  # bounds are rounded up to these, to be the same on any partition and in any units
_TIE_MARGIN = 1e-3  # of the gap between two of those: a grid's bound can fall exactly on one


@dataclass(frozen=True)
class Propagator:
    """Acts in place on one field."""

    basis: ProductBasis | Resolvent
    weights: Array

    def __call__(self, y: Array) -> None:
        self.basis.apply(self.weights, y.reshape(-1))


class Diffusion:
    """One operator, for steps of about `step`. Every method is collective.

    The method does not depend on the number of ranks, so neither does the answer. The KSP behind it does.
    """

    def __init__(self, laplacian: Laplacian, step: float, method: str, options: Mapping[str, Any]) -> None:
        self.laplacian, self._step, self._options = laplacian, step, options
        self._method = "implicit" if method == "auto" and any(map(is_linear_option, options)) else method
        self._bases: dict[Any, Any] = {}

    def method(self, time: float) -> str:
        """For diffusion over this long. Steps within a few times the usual one all take its method."""
        if self._method != "auto":
            return self._method
        time = max(self._step, time / _SHARED_SHIFTS**2)
        products = smooth_degree(self.bound * time)
        return "chebyshev" if products <= _PRODUCTS_WORTH_THE_SOLVES[self.laplacian.dimension] else "implicit"

    @functools.cached_property
    def bound(self) -> float:
        """On the spectrum. Gershgorin's is safe, but up to twice too large. Lanczos with a margin tightens it."""
        laplacian, mass = self.laplacian, self.laplacian.mass
        gershgorin = largest(laplacian.comm, abs(laplacian.stiffness).sum(axis=1) / mass)
        start = noise(laplacian.ids) / np.sqrt(mass)
        least, _ = least_eigenpair(laplacian.comm, lambda y: -laplacian.apply(y), start, mass, _LANCZOS_STEPS, 0.0)
        return self._rounded_up(min(gershgorin, -least * _LANCZOS_MARGIN))

    def product_basis(self, dtype: DTypeLike | None = None, bound: float | None = None) -> ProductBasis:
        """For one run; or, with a `dtype`, for a line of them."""
        key = (dtype and np.dtype(dtype).name, bound or self.bound)
        if key not in self._bases:
            self._bases[key] = ProductBasis(self.laplacian, key[1], dtype)
        return self._bases[key]

    def per_capacity_basis(self, dtype: DTypeLike, capacities: Array) -> ProductBasis:
        """For a line of runs, each relative to its own column of `capacities`."""
        curvatures = -np.column_stack([self.laplacian.apply(column) for column in capacities.T]) / capacities
        bound = self._rounded_up(self.bound + max(largest(self.laplacian.comm, curvatures), 0.0))
        return self.product_basis(dtype, bound).per_capacity(capacities, curvatures)

    def propagator(
        self,
        time: float,
        nominal: float,
        is_rough: bool,
        factors: tuple[float, ...] = (1.0,),
        basis: ProductBasis | None = None,
        derivative: int = 0,
    ) -> Propagator:
        """exp(−time·factor·L), or its derivative by the time. Any factorisation happens here.

        There is a factor for each lane of `basis`, which by default is for one run. The polynomial's degree follows
        the `nominal` time, so that the propagator is a smooth function of `time`.
        """
        method = "chebyshev" if basis else self.method(nominal * factors[0])
        tolerance = _TOLERANCES[method]["rough" if is_rough else "smooth"]
        if method == "chebyshev":
            basis = basis or self.product_basis()
            weights = weights_for(Linear(basis.bound), time, nominal, factors, tolerance, derivative)
            return Propagator(basis, weights.astype(basis.dtype))
        octave = round(math.log(nominal * factors[0] / self._step, _SHARED_SHIFTS))
        variable = Rational(_SHIFT * self._step * _SHARED_SHIFTS**octave)
        if variable not in self._bases:
            self._bases[variable] = Resolvent(self.laplacian, variable.shift, self._options)
        return Propagator(self._bases[variable], weights_for(variable, time, nominal, factors, tolerance, derivative))

    def _rounded_up(self, bound: float) -> float:
        marks = math.ceil(_BOUNDS_IN_AN_OCTAVE * math.log2(bound * self._step) + _TIE_MARGIN)
        return float(2 ** (marks / _BOUNDS_IN_AN_OCTAVE)) / self._step


def by_capacity(plain: Laplacian, capacity: Array, propagator: Propagator, q: Array, y: Array) -> Array:
    """The derivative of ∫ K² q·propagator(y) by K at each node, for one run whose operator is `plain.per(K)`.

    The Chebyshev recurrence is run forward from y, and its adjoint backward from q.
    """
    basis, weights = propagator.basis, propagator.weights[:, 0]
    assert isinstance(basis, ProductBasis)

    def times_x(field: Array) -> Array:
        product = field.copy()
        basis.apply(np.array([0.0, 1.0]), product)
        return product

    terms = [y, times_x(y)]
    while len(terms) < len(weights):
        terms.append(2 * times_x(terms[-1]) - terms[-2])
    derivative, products = np.zeros_like(y), np.zeros_like(y)
    adjoint, later = np.zeros_like(y), np.zeros_like(y)
    for k in range(len(weights) - 2, -1, -1):
        adjoint, later = weights[k + 1] * q + 2 * times_x(adjoint) - later, adjoint
        scaled = (2 if k else 1) * capacity * adjoint
        x_term = (terms[k + 1] + terms[k - 1]) / 2 if k else terms[1]
        diffused = (terms[k] - x_term) * basis.bound / 2  # the operator, applied to this term
        derivative += terms[k] * plain.apply(scaled) - scaled * diffused
        products += scaled * terms[k]
    return np.asarray(-2 / basis.bound * plain.mass * (derivative - plain.apply(products)))
