"""One step of a linear operator, y ← exp(−τL) y, as a fixed polynomial in L, whose adjoint is therefore exact."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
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
from wolbfem.support.errors import SolverError
from wolbfem.support.parallel import largest

# Of the series' neglected terms. Just after an impulse the state has jumps, which a loose polynomial would make ring.
_TOLERANCES: dict[str, dict[str, float | None]] = {
    "chebyshev": {"rough": 2e-5, "smooth": None},
    "implicit": {"rough": 1e-4, "smooth": 1e-2},
}
_GENTLE_CONVECTION = 0.1  # b²τ/D: past this, convection takes the spectrum too far off the axis for a loose polynomial
_STRONG_CONVECTION = 1.0  # likewise: past this even a tight one can grow, so the step is divided
_MOST_SUBSTEPS = 10_000  # so many mean that there is next to no diffusion
_SHIFT = 0.25  # σ/τ, near the best for series of 3 to 10 terms
_SHARED_SHIFTS = 3.0  # steps within this factor share one factorisation
_PRODUCTS_WORTH_THE_SOLVES = {1: 200, 2: 200, 3: 500}  # in one step, by dimension
_LANCZOS_STEPS, _LANCZOS_MARGIN = 30, 1.08  # so many steps come within this factor of the largest eigenvalue
_BOUNDS_IN_AN_OCTAVE = 32  # bounds are rounded up to these, to be the same on any partition and in any units
_LEAST_BOUND = 1e-6  # over the step, for an operator that is only a source
_TIE_MARGIN = 1e-3  # of the gap between two of those: a grid's bound can fall exactly on one


@dataclass(frozen=True)
class Propagator:
    """A step of one state's linear operator, as `repeats` equal substeps. Each method acts in place on one field."""

    basis: ProductBasis | Resolvent
    weights: Array
    offset: Array | None = None  # what a source adds in a substep, (nodes, lanes)
    repeats: int = 1

    def __call__(self, y: Array) -> None:
        for _ in range(self.repeats):
            self._series(y)
            if self.offset is not None:
                y += self.offset

    def tangent(self, change: Array) -> None:
        for _ in range(self.repeats):
            self._series(change)

    def adjoint(self, q: Array) -> None:
        for _ in range(self.repeats):
            self._adjoint_series(q)

    def once(self) -> "Propagator":
        return self if self.repeats == 1 else replace(self, repeats=1)

    @functools.cached_property
    def _series(self) -> Callable[[Array], None]:
        return self.basis.series(self.weights)

    @functools.cached_property
    def _adjoint_series(self) -> Callable[[Array], None]:
        return self.basis.adjoint.series(self.weights)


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
        if self.form.adjoint is not laplacian or self.form.convection_rate:  # the resolvent needs a definite matrix
            self._method = "chebyshev"
        self._bases: dict[Any, Any] = {}

    def method(self, time: float) -> str:
        """Name the method for a step of this length. Steps within a few times the usual one all take its method."""
        if self._method != "auto":
            return self._method
        time = max(self._step, time / _SHARED_SHIFTS**2)
        products = smooth_degree(self.bound * time)
        return "chebyshev" if products <= _PRODUCTS_WORTH_THE_SOLVES[self.laplacian.dimension] else "implicit"

    @functools.cached_property
    def bound(self) -> float:
        """Bound the spectrum. Gershgorin's bound is safe but up to twice too large, so Lanczos steps tighten it."""
        laplacian, mass = self.form.symmetric, self.laplacian.mass
        gershgorin = largest(laplacian.comm, abs(laplacian.stiffness).sum(axis=1) / mass)
        start = noise(laplacian.ids) / np.sqrt(mass)
        least, _ = least_eigenpair(laplacian.comm, lambda y: -laplacian.apply(y), start, mass, _LANCZOS_STEPS, 0.0)
        tight = max(-least * _LANCZOS_MARGIN, self.form.convection_rate)
        return self._rounded_up(max(min(gershgorin, tight), _LEAST_BOUND / self._step))

    def product_basis(self, dtype: DTypeLike | None = None, bound: float | None = None) -> ProductBasis:
        """Give the basis for one run; or, with a `dtype`, for a line of them."""
        key = (dtype and np.dtype(dtype).name, bound or self.bound)
        if key not in self._bases:
            self._bases[key] = basis = ProductBasis(self.laplacian, key[1], dtype)
            if self.form.adjoint is not self.laplacian:
                basis.other_adjoint = ProductBasis(self.form.adjoint, key[1], dtype)
        return self._bases[key]

    def weighted_basis(self, dtype: DTypeLike, weights: Array) -> ProductBasis:
        """Give the basis for a line of runs, each with its own column of `weights` in the operator."""
        curvatures = -np.column_stack([self.laplacian.apply(column) for column in weights.T]) / weights
        bound = self._rounded_up(self.bound + max(largest(self.laplacian.comm, curvatures), 0.0))
        return self.product_basis(dtype, bound).weighted(weights, curvatures)

    def as_polynomial(self) -> "Diffusion":
        """Give the same operator with no implicit method, since only polynomials in it are differentiated."""
        other = copy.copy(self)
        other._method, other.bound = "chebyshev", self.bound
        return other

    def beside(self, others: Sequence["Diffusion"], dtype: DTypeLike) -> tuple["Diffusion", ProductBasis, Array]:
        """Put other operators in the lanes after this one's. Give the line, its basis, and a factor for each lane.

        Each lane keeps its own bound, and so its own polynomial. The factors make up for the one bound of the basis.
        """
        forms, bounds = zip(*((each.form, each.bound) for each in (self, *others)), strict=True)
        basis, factors = (
            ProductBasis.of_unlike([f.forward for f in forms], bounds, dtype),
            np.array(bounds) / self.bound,
        )
        if any(form.adjoint is not form.forward for form in forms):
            basis.other_adjoint = ProductBasis.of_unlike([form.adjoint for form in forms], bounds, dtype)
        line = copy.copy(self)
        line.form = replace(self.form, convection_rate=max(form.convection_rate for form in forms))
        if any(form.source is not None for form in forms):
            sources = [0 * self.laplacian.mass if form.source is None else form.source for form in forms]
            line.form = replace(line.form, source=np.column_stack(sources) / factors)
        return line, basis, factors

    def substeps(self, time: float) -> int:
        """Give the number of polynomials that a step takes, so that convection cannot make any of them grow."""
        return max(1, math.ceil(min(self.form.convection_rate * time / _STRONG_CONVECTION, 2 * _MOST_SUBSTEPS)))

    def products(self, time: float) -> int:
        """Give about the number of matrix products in a step, or 0 if it takes the resolvent."""
        substeps = self.substeps(time)
        return substeps * int(smooth_degree(self.bound * time / substeps)) if self.method(time) == "chebyshev" else 0

    def propagator(
        self,
        time: float,
        nominal: float,
        is_rough: bool,
        factors: tuple[float, ...] = (1.0,),
        basis: ProductBasis | None = None,
        derivative: int = 0,
    ) -> Propagator:
        """Give exp(−time·factor·L), or the derivative of one of its substeps by that substep's time.

        There is a factor for each lane of `basis`, which by default is for one run. The polynomial's degree follows
        the `nominal` time, so that the propagator is a smooth function of `time`. Any factorisation happens here.
        """
        if (repeats := self.substeps(nominal)) > _MOST_SUBSTEPS:
            raise SolverError('convection is too strong beside diffusion for splitting: set solver.scheme = "weak"')
        method = "chebyshev" if basis else self.method(nominal * factors[0])
        is_carried = self.form.convection_rate * nominal > _GENTLE_CONVECTION
        tolerance = _TOLERANCES[method]["rough" if is_rough or is_carried else "smooth"]
        variable: Linear | Rational
        if method == "chebyshev":
            chosen: ProductBasis | Resolvent = basis or self.product_basis()
            variable = Linear(basis.bound if basis else self.bound)
        else:
            octave = round(math.log(nominal * factors[0] / self._step, _SHARED_SHIFTS))
            variable = Rational(_SHIFT * self._step * _SHARED_SHIFTS**octave)
            if variable not in self._bases:
                self._bases[variable] = Resolvent(self.laplacian, variable.shift, self._options)
            chosen = self._bases[variable]
        weights = weights_for(variable, time / repeats, nominal / repeats, factors, tolerance, derivative)
        dtype = basis.dtype if basis else np.dtype(float)
        offset = self._offset(chosen, variable, weights, dtype)
        return Propagator(chosen, weights.astype(dtype), offset, 1 if derivative else repeats)

    def _offset(
        self, basis: ProductBasis | Resolvent, variable: Linear | Rational, weights: Array, dtype: np.dtype
    ) -> Array | None:
        """Give what the source s adds in a step whose polynomial is p: (p(0) − p(L)) L⁻¹s, itself a polynomial in L."""
        if (source := self.form.source) is None:
            return None
        offset, quotients = np.empty((len(source), weights.shape[1]), dtype), np.zeros(weights.shape, dtype)
        offset[:] = source if source.ndim > 1 else source[:, None]
        for quotient, series in zip(quotients.T, weights.T, strict=True):
            terms = variable.over_eigenvalue(np.polynomial.chebyshev.chebsub([series.sum()], series))
            quotient[: len(terms)] = terms
        basis.apply(quotients, offset.reshape(-1))
        return offset

    def _rounded_up(self, bound: float) -> float:
        marks = math.ceil(_BOUNDS_IN_AN_OCTAVE * math.log2(bound * self._step) + _TIE_MARGIN)
        return float(2 ** (marks / _BOUNDS_IN_AN_OCTAVE)) / self._step
