"""The exact derivatives of a polynomial step by the conductances and the weight of a run's diffusion operator.

The step is p(X) y = Σ w_k T_k(X) y, with X = I − 2L/bound and L = M⁻¹A. Let T be one of its terms, and g the adjoint
of the product X T. A change of A changes q·M p(X) y by −(2/bound) Σ g·δA T, summed over the terms. The edge from node i
to node j, of conductance c, has the part c (g_i − g_j)(T_i − T_j) in g·A T. Its sum over the edges at a node is
g AT + T Ag − A(gT) there, so products with the matrix give it, and the edges are never listed.
"""

import numpy as np

from wolbfem.core.pde.split.chebyshev import ProductBasis
from wolbfem.core.pde.split.compiler import address
from wolbfem.core.pde.split.diffusion import Diffusion, Propagator
from wolbfem.support.arrays import Array, aligned
from wolbfem.support.petsc import PETSc

_WORK_VECTORS = 7  # that the kernel needs besides the terms


class Conductances:
    """The derivatives for one state of one run, whose `whole` operator holds `factor` times that of `diffusion`."""

    def __init__(self, whole: Diffusion, diffusion: Diffusion, factor: float) -> None:
        form, mass = whole.form, diffusion.laplacian.mass
        self._diffusion = diffusion.product_basis()
        self._source = 0 * mass if form.source is None else 2 / whole.bound * form.source
        self._is_free = np.ones_like(mass) if form.is_free is None else form.is_free
        self._scale = factor * diffusion.bound / whole.bound * mass
        self._work = np.empty(0)

    def derivatives(self, propagator: Propagator, q: Array, y: Array) -> tuple[Array, Array]:
        """Differentiate the integral of q·propagator(y) against the operator's mass, which is held fixed. Collective.

        The first derivative is by the logarithm of a nodal factor f that multiplies each conductance by √(f_i f_j).
        The second is by the logarithm of the weight at each node.
        """
        once, states, q = propagator.once(), [y], q.copy()
        while len(states) < propagator.repeats:
            states.append(states[-1].copy())
            once(states[-1][:, None])
        own, exchanged = self._sums(once, q, states.pop())
        while states:
            once.adjoint(q)
            more = self._sums(once, q, states.pop())
            own, exchanged = own + more[0], exchanged + more[1]
        return self._scale / 2 * (exchanged - own), self._scale * (own + exchanged)

    def _sums(self, propagator: Propagator, q: Array, y: Array) -> Array:
        basis, degree, sums = propagator.basis, len(propagator.weights) - 1, np.empty((2, len(y)))
        assert isinstance(basis, ProductBasis)
        if len(self._work) < (size := (degree + _WORK_VECTORS) * len(y)):
            self._work = aligned(size)
        fields = [basis.in_order(field) for field in (y, self._source, q, self._is_free)]
        arrays = map(address, (propagator.weights, *fields, self._work, sums))
        if error := basis.kernel.conductance_sums(
            basis.matrix, basis.adjoint.matrix, self._diffusion.matrix, degree, *arrays
        ):
            raise PETSc.Error(error)
        if basis.order is not None:
            sums[:, basis.order] = sums.copy()
        return sums
