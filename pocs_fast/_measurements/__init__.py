"""Projections onto ``{x: norm(A @ x - y) <= radius}``, one way for each kind of A, and onto bounds."""

from typing import Any

from ._base import Constraint, System
from ._bounds import Bounds
from ._dense import Dense
from ._matrix_free import MatrixFree
from ._sparse import Sparse

__all__ = ["Bounds", "Constraint", "System", "as_system"]


def as_system(matrix: Any, *, copy: bool = False) -> System:
    """Check a dense matrix, a sparse matrix or an operator, and prepare it for projections.

    With `copy`, later changes to the caller's matrix do not reach the system.
    """
    if hasattr(matrix, "tocsr"):
        return Sparse(matrix)
    if hasattr(matrix, "matvec") or hasattr(matrix, "rmatvec") or callable(matrix):
        return MatrixFree(matrix)
    return Dense(matrix, copy)
