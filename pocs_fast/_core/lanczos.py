"""The norm of a symmetric operator."""

from collections.abc import Callable

import numpy as np

from . import vectors
from .types import Array

# Lanczos's method comes within a few percent in this many steps, from below, which the margin makes up for.
# It ends sooner if a step finds nothing but rounding.
_STEPS, _MARGIN, _EXHAUSTED = 10, 1.05, 1e-5


def largest_eigenvalue(product: Callable[[Array], Array], size: int) -> float:
    """A little more than that of a positive semidefinite matrix, from its products with float32 vectors."""
    from scipy.linalg import eigvalsh_tridiagonal

    v: Array = np.random.default_rng(0).standard_normal(size, np.float32)
    v /= vectors.norm(v)
    before, diagonal, beside = 0 * v, [], [0.0]
    for _ in range(_STEPS):
        w = product(v)
        diagonal.append(vectors.inner(v, w))
        w -= diagonal[-1] * v + beside[-1] * before
        beside.append(vectors.norm(w))
        if beside[-1] <= _EXHAUSTED * diagonal[0]:
            break
        before, v = v, w / beside[-1]
    return _MARGIN * float(eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))[-1])
