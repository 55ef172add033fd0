"""Fidelities, which tie a signal to ``y = A @ x``, in one way for each kind of A."""

from typing import Any

from .._core.types import Array
from ._base import RELAXATION, Fidelity, System
from ._convolved import Convolved, Convolving
from ._dense import Dense
from ._matrix_free import MatrixFree
from ._sparse import Sparse
from ._stacked import Stacked
from ._weighted import Stripes, Weighted

__all__ = [
    "RELAXATION",
    "Convolved",
    "Convolving",
    "Fidelity",
    "Stacked",
    "Stripes",
    "System",
    "as_system",
    "weighted",
]


def as_system(matrix: Any, *, copy: bool = False) -> System:
    """Check a dense matrix, a sparse matrix or an operator, and prepare it for projections.

    With `copy`, later changes to the caller's matrix do not reach the system.
    """
    if hasattr(matrix, "tocsr"):
        return Sparse(matrix)
    if hasattr(matrix, "matvec") or hasattr(matrix, "rmatvec") or callable(matrix):
        return MatrixFree(matrix)
    return Dense(matrix, copy)


def weighted(fidelity: Fidelity, weights: Array | None, stripes: Stripes | None = None) -> Fidelity:
    """A new fidelity for the same measurements and radius, with these flat weights and stripes."""
    system, y, radius = fidelity.system, fidelity.y, fidelity.radius
    if weights is not None:
        weights = weights.astype(y.real.dtype, copy=False)
    if isinstance(fidelity, Convolved):
        return Convolved(system, y, radius, fidelity.grid, weights)
    if weights is None and stripes is None:
        return system.fidelity(y, radius)
    return Weighted(system, y, radius, weights, stripes)
