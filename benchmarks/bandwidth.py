"""The inner loop against the memory bandwidth of one core, on arrays far larger than the caches."""

import ctypes
from collections.abc import Iterator

import numpy as np

from benchmarks.common import Row, forward_case, seconds
from wolbfem.core.pde.split.compiler import load_kernel
from wolbfem.core.pde.split.diffusion import Diffusion

# In place, like the inner loop, so that neither pays for lines that are fetched only to be overwritten.
_TRIAD = (
    "void triad(long n, double *restrict a, double *b, double *c) { for (long i = 0; i < n; i++) a[i] += b[i] * c[i]; }"
)
_TERMS = 20


def rows() -> Iterator[Row]:
    arrays, triad = np.ones((3, 20_000_000)), load_kernel(_TRIAD).triad
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    machine = 4 * arrays[0].nbytes / seconds(lambda: triad(ctypes.c_long(arrays.shape[1]), *pointers))
    problem, field = forward_case(3, 40, {"domain.mesh_size": 30 / 127})
    diffusion = Diffusion(problem._fields.sets[0].laplacian, 1.0, "chebyshev", {})
    basis, weights = diffusion.product_basis(), np.full(_TERMS + 1, 1 / (_TERMS + 1))
    term = seconds(lambda: basis.apply(weights, field)) / _TERMS
    matrix = diffusion.laplacian.shifted_matrix(1.0)
    vectors = matrix.createVecs()
    product, ours = seconds(lambda: matrix.mult(*vectors)), basis.bytes_per_term / term
    # A term counts as if it streamed all its arrays, though several share one trip from memory.
    detail = f"{ours / 1e9:.1f} GB/s on {len(field):,} nodes, against a triad's {machine / 1e9:.1f} GB/s"
    yield "the inner loop's share of the memory bandwidth", f"{ours / machine:.0%}", detail
    detail = f"{product * 1e3:.1f} ms for the product alone, against {term * 1e3:.1f} ms with both vector updates"
    yield "the inner loop against PETSc's MatMult", f"{product / term:.1f}×", detail
