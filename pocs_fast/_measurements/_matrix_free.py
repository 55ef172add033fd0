"""Operators known only by `matvec` and `rmatvec`. They are never made dense."""

from typing import Any

import numpy as np

from .._core import vectors
from .._core.operator import Operator, structure_of
from .._core.types import Array
from ._base import Fidelity
from ._convolved import Convolved
from ._iterative import ORTHOGONAL, Iterative, Krylov, Preconditioned, Tight


class MatrixFree(Iterative):
    """An operator, checked against its adjoint and probed for orthogonal rows of equal length."""

    def __init__(self, operator: Any) -> None:
        structure = structure_of(operator)
        self._operator = op = Operator("A", operator, structure)
        self.rows, self.columns = op.rows, op.columns
        dims = getattr(operator, "dims", None)  # PyLops's name, which the built-in operators share
        self.signal_shape = None if dims is None or np.prod(dims) != self.columns else tuple(map(int, dims))
        self.is_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"
        self.gain, self.tight, self._structure = 1.0, True, structure
        if structure is not None:
            self.uses_blas, self.guess, self.scan = structure.uses_blas, structure.guess, structure.scan
            self.mirror, self._thinner = structure.mirror, dict[int, MatrixFree]()
            if structure.orthonormal_rows:
                return
            if self.scan is not None and self.scan.slices > 1:  # the rows of each slice are alike
                self.gain, self.tight = self.with_slices(1).gain, False
                return
            if structure.gram is not None or structure.grid is not None:
                y = op.probe(self.rows, self.signal_dtype(np.dtype(np.float32)), 1)
                self.gain, self.tight = vectors.norm(op.adjoint(y)) / vectors.norm(y) or 1.0, False
                return
        self.is_complex |= op.forward(op.probe(self.columns, np.float64, 0)).dtype.kind == "c"
        dtype = self.signal_dtype(np.dtype(np.float64))
        y = op.probe(self.rows, dtype, 1)
        back = op.adjoint(y)
        # An operator from real signals to complex measurements is only linear over the reals.
        op.check_adjoint(back.dtype, dtype)
        self.gain = vectors.norm(back) / vectors.norm(y) or 1.0
        error = float(np.linalg.norm(op.forward(back / self.gain) / self.gain - y))
        self.tight = error <= ORTHOGONAL * vectors.norm(y)

    def with_slices(self, count: int) -> "MatrixFree":
        """The same scan of so many slices."""
        assert self.scan is not None
        if count not in self._thinner:
            self._thinner[count] = MatrixFree(self.scan.operator(count))
        return self._thinner[count]

    def forward(self, x: Array) -> Array:
        return self._operator.apply(x, split=not self.is_complex)

    def adjoint(self, y: Array) -> Array:
        return self._operator.apply(y, split=not self.is_complex, adjoint=True)

    def fidelity(self, y: Array, radius: float) -> Fidelity:
        known = self._structure
        if known is not None and known.gram is not None:
            return Preconditioned(self, y, radius, known.gram)
        if known is not None and known.grid is not None and y.dtype.kind == "f":
            return Convolved(self, y, radius, known.grid(y.dtype))
        return Tight(self, y, radius) if self.tight else Krylov(self, y, radius)
