"""Dense matrices, factored once."""

import functools
import math
from typing import Any

import numpy as np

from .._core import vectors
from .._core.arrays import floating, native
from .._core.types import Array
from ._base import Fidelity, System, multiplier

# Factoring A @ A.H is quick but squares the condition number. It is used while its pivots or
# eigenvalues span less than this; redundant or nearly redundant rows go to the SVD.
_SPAN = 1e6
# The SVD's error is about this times the longer side, as in NumPy's matrix_rank.
_DOUBLE_ROUNDING = 2e-16
# Newton's method ends within some fifty roundings of the root.
_SOLVED = 1e-14
# The limit on its steps is only a guard.
_NEWTON_STEPS = 100


def times(matrix: Array, vector: Array, adjoint: bool = False) -> Array:
    """``matrix @ vector`` or ``matrix.conj().T @ vector``, without converting or copying the matrix."""
    if vector.dtype.kind == "c" and matrix.dtype.kind != "c":
        return times(matrix, vector.real, adjoint) + 1j * times(matrix, vector.imag, adjoint)
    vector = native(vector, matrix.dtype)
    product: Array = (vector.conj() @ matrix).conj() if adjoint else matrix @ vector
    return product


class Dense(System):
    """A NumPy matrix. Factors are in double precision, and are made when first needed."""

    def __init__(self, matrix: Any, copy: bool) -> None:
        given = floating("A", matrix, allow_complex=True)
        if given.ndim != 2:
            raise ValueError(f"A must be a 2-D matrix with one row a measurement, not shape {given.shape}")
        self.matrix = given.astype(np.result_type(given, np.float64), copy=copy)
        self.rows, self.columns = given.shape
        self.is_complex = given.dtype.kind == "c"
        self.gain = vectors.norm(self.matrix) / math.sqrt(self.rows) or 1.0
        self.precision = float(np.finfo(given.dtype).eps)

    def forward(self, x: Array) -> Array:
        return times(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        return times(self.matrix, y, adjoint=True)

    def fidelity(self, y: Array, radius: float) -> Fidelity:
        return _Exact(self, y) if radius == 0 and self.whitener is not None else _Spectral(self, y, radius)

    def _gram(self) -> Array:
        gram: Array = self.matrix @ (self.matrix.conj() if self.is_complex else self.matrix).T
        return gram

    @functools.cached_property
    def whitener(self) -> Array | None:
        """The Cholesky factor of A @ A.H, if the rows are clearly independent."""
        if self.rows > self.columns:
            return None
        gram = self._gram()
        try:
            factor: Array = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return None
        return factor if (_SPAN * factor.diagonal().real ** 2 > gram.diagonal().real).all() else None

    @functools.cached_property
    def spectrum(self) -> tuple[Array, Array, Array]:
        """The singular value decomposition (U, s, V.H), without the values lost in rounding."""
        if self.rows <= self.columns:
            squares, u = np.linalg.eigh(self._gram())
            if _SPAN * squares[0] > squares[-1]:
                return u, np.sqrt(squares), (u / np.sqrt(squares)).conj().T @ self.matrix
        u, s, vh = np.linalg.svd(self.matrix, full_matrices=False)
        rank = np.count_nonzero(s > s[0] * max(2 * self.precision, _DOUBLE_ROUNDING * max(self.matrix.shape)))
        return np.ascontiguousarray(u[:, :rank]), s[:rank], vh[:rank]


class _Exact(Fidelity):
    """``x - A.H @ solve(A @ A.H, A @ x - y)``."""

    def __init__(self, system: Dense, y: Array) -> None:
        super().__init__(system, y, 0.0)
        self._dense, self._matrix, self._factor = system, system.matrix, system.whitener

    def prox(self, x: Array, damping: float) -> Array:
        return _Spectral(self._dense, self.y, 0.0).prox(x, damping)

    def project(self, x: Array) -> Array:
        from scipy.linalg import solve_triangular

        assert self._factor is not None
        half = solve_triangular(self._factor, times(self._matrix, x) - self.y, lower=True, check_finite=False)
        multipliers = solve_triangular(self._factor.T, half.conj(), check_finite=False).conj()
        return native(x - times(self._matrix, multipliers, adjoint=True), x.dtype)


class _Spectral(Fidelity):
    """The projection in the basis of singular vectors, where it is one scalar equation."""

    def __init__(self, system: Dense, y: Array, radius: float) -> None:
        super().__init__(system, y, radius)
        self._u, self._s, self._vh = system.spectrum
        self.aim(y)
        unreachable = float(np.linalg.norm(y - times(self._u, self._target)))
        self._reach = math.sqrt(max(radius - unreachable, 0)) * math.sqrt(radius + unreachable)

    def aim(self, y: Array) -> None:
        self.y, self._target = y, times(self._u, y, adjoint=True)

    def project(self, x: Array) -> Array:
        misfit = self._s * times(self._vh, x) - self._target
        removed = misfit * self._shares(np.abs(misfit)) if self._reach else misfit
        return native(x - times(self._vh, removed / self._s, adjoint=True), x.dtype)

    def prox(self, x: Array, damping: float) -> Array:
        misfit = self._s * times(self._vh, x) - self._target
        return native(x - times(self._vh, misfit * self._s / (self._s**2 + damping), adjoint=True), x.dtype)

    def _shares(self, sizes: Array) -> Array:
        """t s² / (1 + t s²), at the t >= 0 where ``norm(sizes / (1 + t s²))`` is the reach."""
        squares = (self._s / self._s.max(initial=0)) ** 2
        t = multiplier((sizes / self._reach) ** 2, squares, _SOLVED, _NEWTON_STEPS)
        shares: Array = t * squares / (1 + t * squares)
        return shares
