"""An estimate of the inverse Hessian, up to a factor, for L-BFGS to start from.

Diffusion erases a plan's detail. So J curves steeply where a change adds to or takes from a whole area, and
hardly where it only moves stock within one. Taking most of the local mean out of a step lets
the rest be longer.
"""

from collections.abc import Callable

import numpy as np

from wolbfem.support.arrays import Array, Indices

Diffuse = Callable[[Array], Array]  # a map, after it has diffused for a few of the problem's time scales; collective
_REMOVED = 0.97  # of the local mean: 0.9 to 0.98 do about as well, and 1 stalls
_LEAST_COUNT = 1e-3  # of free dates about a node: well over the error of diffusion's polynomial


def without_local_means(changes: Array, node: Indices, size: int, diffuse: Diffuse) -> Array:
    """Remove most of the local mean from each row of `changes`.

    A row holds the free entries of a plan, and `node` tells at which of the `size` nodes each lies.
    The mean is over the free entries of all dates. It is weighted alike before and after diffusion, to be self-adjoint.
    """

    def diffused(entries: Array) -> Array:
        return diffuse(np.bincount(node, entries, size))[node]

    weights = np.maximum(diffused(np.ones(len(node))), _LEAST_COUNT) ** -0.5
    return np.array([change - _REMOVED * weights * diffused(weights * change) for change in changes], changes.dtype)
