"""One step of a linear operator, y ← exp(−τL) y, as a fixed polynomial in L, whose adjoint is therefore exact."""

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
from wolbfem.core.pde.split.form_operator import FormOperator
from wolbfem.core.pde.split.series import Linear, Rational, smooth_degree, weights_for
from wolbfem.support.arrays import Array
from wolbfem.support.parallel import largest

# Of the series' neglected terms. Just after an impulse the state has jumps, which a loose polynomial would make ring.
_TOLERANCES: dict[str, dict[str, float | None]] = {
    "chebyshev": {"rough": 2e-5, "smooth": None},
    "implicit": {"rough": 1e-4, "smooth": 1e-2},
}
_GENTLE_CONVECTION = 0.1  # b²τ/D: past this, convection takes the spectrum too far off the axis for a loose polynomial
_SHIFT = 0.25  # σ/τ, near the best for series of 3 to 10 terms
_SHARED_SHIFTS = 3.0  # steps within this factor share one factorisation
_PRODUCTS_WORTH_THE_SOLVES = {1: 200, 2: 200, 3: 500}  # in one step, by dimension
_LANCZOS_STEPS, _LANCZOS_MARGIN = 30, 1.08  # so many steps come within this factor of the largest eigenvalue
_BOUNDS_IN_AN_OCTAVE = 32  # bounds are rounded up to these, to be the same on any partition and in any units
_LEAST_BOUND = 1e-6  # over the step, for an operator that is only a source
_TIE_MARGIN = 1e-3  # of the gap between two of those: a grid's bound can fall exactly on one


@dataclass(frozen=True)
class Propagator:
    """A step of one state's linear operator. Each method acts in place on one field."""

    basis: ProductBasis | Resolvent
    weights: Array
    offset: Array | None = None  # what a source adds, as a column

    def __call__(self, y: Array) -> None:
        self.basis.apply(self.weights, y.reshape(-1))
        if self.offset is not None:
            y += self.offset

    def tangent(self, change: Array) -> None:
        self.basis.apply(self.weights, change.reshape(-1))

    def adjoint(self, q: Array) -> None:
        self.basis.adjoint.apply(self.weights, q.reshape(-1))


class Diffusion:
    """One operator, for steps of about `step`. Every method is collective.

    `form` says more of an operator that need not be self-adjoint, and may have a source. The method does not depend on
    the number of ranks, so neither does the answer. The KSP behind it does.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        step: float,
        method: str,
        options: Mapping[str, Any],
        form: FormOperator | None = None,
    ) -> None:
        self.laplacian, self._step, self._options = laplacian, step, options
        self.form = form or FormOperator(laplacian, laplacian, laplacian)
        self._method = "implicit" if method == "auto" and any(map(is_linear_option, options)) else method
        if self.form.adjoint is not laplacian:  # the resolvent's solvers need symmetry
            self._method = "chebyshev"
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
        laplacian, mass = self.form.symmetric, self.laplacian.mass
        gershgorin = largest(laplacian.comm, abs(laplacian.stiffness).sum(axis=1) / mass)
        start = noise(laplacian.ids) / np.sqrt(mass)
        least, _ = least_eigenpair(laplacian.comm, lambda y: -laplacian.apply(y), start, mass, _LANCZOS_STEPS, 0.0)
        return self._rounded_up(max(min(gershgorin, -least * _LANCZOS_MARGIN), _LEAST_BOUND / self._step))

    def product_basis(self, dtype: DTypeLike | None = None, bound: float | None = None) -> ProductBasis:
        """For one run; or, with a `dtype`, for a line of them."""
        key = (dtype and np.dtype(dtype).name, bound or self.bound)
        if key not in self._bases:
            self._bases[key] = basis = ProductBasis(self.laplacian, key[1], dtype)
            if self.form.adjoint is not self.laplacian:
                basis.other_adjoint = ProductBasis(self.form.adjoint, key[1], dtype)
        return self._bases[key]

    def weighted_basis(self, dtype: DTypeLike, weights: Array) -> ProductBasis:
        """For a line of runs, each with its own column of `weights` in the operator."""
        curvatures = -np.column_stack([self.laplacian.apply(column) for column in weights.T]) / weights
        bound = self._rounded_up(self.bound + max(largest(self.laplacian.comm, curvatures), 0.0))
        return self.product_basis(dtype, bound).weighted(weights, curvatures)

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
        is_carried = self.form.convection_rate * nominal > _GENTLE_CONVECTION
        tolerance = _TOLERANCES[method]["rough" if is_rough or is_carried else "smooth"]
        if method == "chebyshev":
            basis = basis or self.product_basis()
            weights = weights_for(Linear(basis.bound), time, nominal, factors, tolerance, derivative)
            return Propagator(basis, weights.astype(basis.dtype), self._offset(Linear(basis.bound), weights))
        octave = round(math.log(nominal * factors[0] / self._step, _SHARED_SHIFTS))
        variable = Rational(_SHIFT * self._step * _SHARED_SHIFTS**octave)
        if variable not in self._bases:
            self._bases[variable] = Resolvent(self.laplacian, variable.shift, self._options)
        weights = weights_for(variable, time, nominal, factors, tolerance, derivative)
        return Propagator(self._bases[variable], weights, self._offset(variable, weights))

    def _offset(self, variable: Linear | Rational, weights: Array) -> Array | None:
        """Give what the source s adds in a step whose polynomial is p: (p(0) − p(L)) L⁻¹s, itself a polynomial in L."""
        if self.form.source is None:
            return None
        offset = self.form.source.copy()
        quotient = variable.over_eigenvalue(np.polynomial.chebyshev.chebsub([weights[:, 0].sum()], weights[:, 0]))
        basis = self._bases[variable] if isinstance(variable, Rational) else self.product_basis()
        basis.apply(np.pad(quotient, (0, len(weights) - len(quotient)))[:, None].copy(), offset)
        return offset[:, None]

    def _rounded_up(self, bound: float) -> float:
        marks = math.ceil(_BOUNDS_IN_AN_OCTAVE * math.log2(bound * self._step) + _TIE_MARGIN)
        return float(2 ** (marks / _BOUNDS_IN_AN_OCTAVE)) / self._step


def by_weight(plain: Laplacian, weight: Array, propagator: Propagator, q: Array, y: Array) -> Array:
    """The derivative of ∫ w² q·propagator(y) by w at each node, for one run whose operator is `plain.weighted(w)`.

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
        scaled = (2 if k else 1) * weight * adjoint
        x_term = (terms[k + 1] + terms[k - 1]) / 2 if k else terms[1]
        diffused = (terms[k] - x_term) * basis.bound / 2  # the operator, applied to this term
        derivative += terms[k] * plain.apply(scaled) - scaled * diffused
        products += scaled * terms[k]
    return np.asarray(-2 / basis.bound * plain.mass * (derivative - plain.apply(products)))
