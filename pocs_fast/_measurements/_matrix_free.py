"""Operators known only by `matvec` and `rmatvec`. They are never made dense."""

from typing import Any

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.operator import Operator, structure_of
from .._core.types import Array
from ._base import Constraint
from ._iterative import Iterative, Krylov

# Rows count as orthogonal if a probe comes back within this share of itself: some ten single-precision
# roundings.
_ORTHOGONAL = 1e-6


class MatrixFree(Iterative):
    """An operator, checked against its adjoint and probed for orthogonal rows of equal length."""

    def __init__(self, operator: Any) -> None:
        structure = structure_of(operator)
        self._operator = op = Operator("A", operator, structure)
        self.rows, self.columns = op.rows, op.columns
        dims = getattr(operator, "dims", None)  # PyLops's name, which the built-in operators share
        self.signal_shape = None if dims is None or np.prod(dims) != self.columns else tuple(map(int, dims))
        self.is_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"
        self.gain, self._tight = 1.0, True
        if structure is not None:
            self.uses_blas, self.guess = structure.uses_blas, structure.guess
            if structure.orthonormal_rows:
                return
        self.is_complex |= op.forward(op.probe(self.columns, np.float64, 0)).dtype.kind == "c"
        dtype = self.signal_dtype(np.dtype(np.float64))
        y = op.probe(self.rows, dtype, 1)
        back = op.adjoint(y)
        # An operator from real signals to complex measurements is only linear over the reals.
        op.check_adjoint(back.dtype, dtype)
        self.gain = vectors.norm(back) / vectors.norm(y) or 1.0
        error = float(np.linalg.norm(op.forward(back / self.gain) / self.gain - y))
        self._tight = error <= _ORTHOGONAL * vectors.norm(y)

    def forward(self, x: Array) -> Array:
        return self._operator.apply(x, split=not self.is_complex)

    def adjoint(self, y: Array) -> Array:
        return self._operator.apply(y, split=not self.is_complex, adjoint=True)

    def constraint(self, y: Array, radius: float) -> Constraint:
        return _Tight(self, y, radius) if self._tight else Krylov(self, y, radius)


class _Tight(Constraint):
    """With ``A @ A.H = gain² I`` the projection is two products."""

    system: MatrixFree

    def project(self, x: Array) -> Array:
        misfit, gain = self.misfit(x), self.system.gain
        share = 1 - self.radius / max(vectors.norm(misfit), self.radius) if self.radius else 1
        return vectors.combine(1, x, -share / gain, native(self.system.adjoint(misfit / gain), x.dtype))
