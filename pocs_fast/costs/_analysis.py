"""The prox of a norm of ``T @ x``, for any linear T, by accelerated ascent on the dual."""

from collections.abc import Callable

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.types import Array
from ._solver import Estimate, Solver


class AnalysisSolver(Solver):
    """Beck and Teboulle's FISTA, restarted whenever its momentum points uphill.

    ``excess(c, t)`` is the prox of t times the norm: what lies outside the dual norm's ball of radius t.
    """

    burst = 5

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        squared_norm: float,
        excess: Callable[[Array, float], Array],
        value: Callable[[Array], float],
        threads: int,
    ) -> None:
        super().__init__(threads)
        self._forward, self._adjoint, self._excess, self._value = forward, adjoint, excess, value
        self._rate = 1 / (squared_norm or 1)
        self._dual: Array | None = None

    def start(self, x: Array, weight: float) -> None:
        self._coefficients = self._forward(x)
        self._dual = 0 * self._coefficients if self._dual is None else self._dual * (weight / self.weight)
        self._ahead, self._streak = self._dual, 0
        super().start(x, weight)

    def advance(self, iterations: int) -> None:
        assert self._dual is not None
        for _ in range(iterations):
            ascent = self._coefficients - self._forward(self._adjoint(self._ahead))
            moved = self._ahead + self._rate * ascent
            dual = moved - self._excess(moved, self.weight)
            step = dual - self._dual
            self._streak = self._streak + 1 if vectors.inner(dual - self._ahead, step) >= 0 else 0
            self._ahead, self._dual = dual + self._streak / (self._streak + 3) * step, dual

    def slope(self) -> Array:
        assert self._dual is not None
        return native(self._adjoint(self._dual), self.x.dtype)

    def point(self) -> Array:
        return vectors.combine(1, self.x, -1, self.slope(), self.threads)

    def estimate(self) -> Estimate:
        assert self._dual is not None
        w, slope = self.point(), self.slope()
        lower = vectors.inner(self._coefficients, self._dual) - vectors.inner(slope, slope) / 2
        return Estimate(np.asarray(w), self._value(w), vectors.squared_distance(w, self.x) / 2, lower)
