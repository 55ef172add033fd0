"""Sparse matrices, swept row by row."""

import functools
import math
from typing import Any

import numpy as np

from .. import _kernels
from .._core.arrays import as_real, floating, native
from .._core.types import Array
from ._base import Fidelity
from ._iterative import ORTHOGONAL, Iterative, Krylov, Tight

# Stored values in one call of the kernel, between which Ctrl-C is heard.
_BURST = 1 << 24

# A step goes through the rows and back once, or until it has read about this many values.
_SMALL = 100_000
# Each sweep is a call from Python, which bounds how many pay on a tiny matrix.
_MOST_SWEEPS = 30

# The kernel's column numbers have 32 bits and a sign, and a complex signal doubles them.
_COLUMN_LIMIT = 1 << 30


class Sparse(Iterative):
    """A SciPy sparse matrix or array."""

    uses_blas = False

    def __init__(self, matrix: Any) -> None:
        if len(matrix.shape) != 2 or 0 in matrix.shape or matrix.shape[1] >= _COLUMN_LIMIT:
            raise ValueError(f"A must be a non-empty matrix of under 2**30 columns, not shape {matrix.shape}")
        self.is_complex = matrix.dtype.kind == "c"
        self.matrix = matrix.tocsr().astype(np.complex128 if self.is_complex else np.float64)
        self.matrix.check_format(full_check=True)
        self.matrix.sum_duplicates()
        self.rows, self.columns = matrix.shape
        values = floating("A", np.append(self.matrix.data, 0), allow_complex=True)
        self.gain = float(np.linalg.norm(values)) / math.sqrt(self.rows) or 1.0
        probe = np.random.default_rng(0).standard_normal(self.rows)
        back = self.forward(self.adjoint(probe) / self.gain) / self.gain
        self.tight = bool(np.linalg.norm(back - probe) <= ORTHOGONAL * np.linalg.norm(probe))

    def forward(self, x: Array) -> Array:
        product: Array = self.matrix @ x
        return product

    def adjoint(self, y: Array) -> Array:
        product: Array = (self.matrix.T @ y.conj()).conj()
        return product

    def fidelity(self, y: Array, radius: float) -> Fidelity:
        return (Tight if self.tight else _Sweeps)(self, y, radius)

    @functools.cached_property
    def order(self) -> Array:
        """The rows in a scattered order: neighbouring rays are nearly parallel, and would repeat work."""
        # Multiples of the golden ratio are spread most evenly around a circle.
        return np.argsort(np.arange(self.rows) * (math.sqrt(5) - 1) / 2 % 1, kind="stable")


class _Sweeps(Krylov):
    """A step is made of sweeps through the hyperplanes and back: symmetric Gauss-Seidel on m."""

    system: Sparse
    _sweeping = True

    def has_stalled(self) -> None:
        # Sweeps creep if the rows are nearly parallel, as patterns of 0 and 1 are. LSQR does not.
        self._sweeping = False

    @functools.cached_property
    def _rows(self) -> tuple[Array, Array, Array, Array]:
        """The reordered matrix over its gain, real, as the kernel takes it."""
        from scipy import sparse

        a = self.system.matrix[self.system.order] / self.system.gain
        if self.y.dtype.kind == "c":
            a = (
                sparse.kron(a.real, np.eye(2), "csr") + sparse.kron(a.imag, [[0, -1], [1, 0]], "csr")
            ).tocsr()
        norms = np.asarray(a.multiply(a).sum(axis=1)).ravel()
        return a.data.astype(self.y.real.dtype), a.indices.astype(np.intc), a.indptr.astype(np.intp), norms

    def prox(self, x: Array, damping: float) -> Array:
        if not self._sweeping:
            return super().prox(x, damping)
        order, gain = self.system.order, self.system.gain
        y, damping = as_real(self.y[order] / gain), damping / gain**2
        multipliers, current = self._multipliers[order] * gain, x - self._shift
        pieces = len(self._rows[0]) // _BURST + 1
        spans = [(len(y) * i // pieces, len(y) * (i + 1) // pieces) for i in range(pieces)]
        sweeps = min(max(_SMALL // (len(self._rows[0]) + 1), 1), _MOST_SWEEPS)
        for backwards in (False, True) * sweeps:
            for first, last in spans[:: -1 if backwards else 1]:
                _kernels.rows.sweep(
                    *self._rows, y, damping, as_real(multipliers), as_real(current), first, last, backwards
                )
        self._multipliers[order], self._shift = multipliers / gain, x - current
        return native(current)
