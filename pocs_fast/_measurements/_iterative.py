"""Projections that need only products with A and its adjoint."""

import math
from typing import Any

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.operator import Gram
from .._core.types import Array
from ._base import Fidelity, System, damping_for

#: Rows count as orthogonal if a probe comes back within this share of itself: some ten single-precision
#: roundings.
ORTHOGONAL = 1e-6
# Updates of the damping allowed in an accurate projection, and LSQR iterations in a `step`.
_ROUNDS = 200
_STEP_ITERATIONS = 8
# The factor by which a `step` cuts the error. The next one changes the equation anyway.
_STEP_REDUCTION = 0.05
# The same for a round.
_ROUND_REDUCTION = 1e-3
# LSQR would end within the rank but for rounding, which delays it by up to this factor.
_ITERATIONS_A_RANK = 4
# It gets this many more, for a small rank.
_SPARE_ITERATIONS = 50
# The share by which a residual may pass the radius: some ten single-precision roundings.
_RADIUS_ERROR = 1e-6
# The first damping, in units of a row's squared norm.
_FIRST_DAMPING = 1e-2
# This bound keeps it finite as m vanishes.
_MOST_DAMPING = 1e8
# The rounding errors in a product with A, below which LSQR stops.
_ROUNDINGS = 4
# A model that proves too small is scaled this much beyond what the step showed, so that it is raised seldom.
_MARGIN = 1.1
# The roundings in a product with A, below which a change of the multipliers shows nothing.
_CURVATURE_ROUNDINGS = 100


class Iterative(System):
    """A system that is never factored."""


class Tight(Fidelity):
    """With ``A @ A.H = gain² I`` the projection is two products."""

    def project(self, x: Array) -> Array:
        misfit = self.misfit(x)
        share = 1 - self.radius / max(vectors.norm(misfit), self.radius) if self.radius else 1
        return self._moved(x, misfit, share)

    def prox(self, x: Array, damping: float) -> Array:
        self._misfit = self.misfit(x)
        return self._moved(x, self._misfit, 1 / (1 + damping / self.system.gain**2))

    def fitted(self, x: Array, damping: float) -> Array:
        return vectors.combine(1, self.y, damping / (damping + self.system.gain**2), self._misfit)

    def _moved(self, x: Array, misfit: Array, share: float) -> Array:
        gain = self.system.gain
        return vectors.combine(1, x, -share / gain, native(self.system.adjoint(misfit / gain), x.dtype))


class Krylov(Fidelity):
    """The projection of x is ``x - A.H @ m``, where ``(A @ A.H + damping) @ m = A @ x - y``.

    Its misfit is then ``damping * m``, so the damping is ``radius / norm(m)``, and zero for exact
    measurements. Both m and ``A.H @ m`` are kept, to start the next projection from.
    """

    system: Iterative
    exact_steps = False

    def __init__(self, system: Iterative, y: Array, radius: float) -> None:
        super().__init__(system, y, radius)
        self._multipliers: Array = np.zeros(system.rows, np.result_type(y, np.float64))
        self._shift: Array = np.zeros(system.columns, y.dtype)
        self._undamped = False  # whether the shift has moved without m, which only a damping reveals

    def step(self, x: Array) -> Array:
        return self.prox(x, self._damping())

    def prox(self, x: Array, damping: float) -> Array:
        self._improve(x, damping, _STEP_REDUCTION, _STEP_ITERATIONS)
        return vectors.combine(1, x, -1, self._shift)

    def project(self, x: Array) -> Array:
        eps = vectors.rounding(x)
        most = _ITERATIONS_A_RANK * min(self.system.rows, self.system.columns) + _SPARE_ITERATIONS
        for _ in range(_ROUNDS if self.radius else 1):
            self._improve(x, self._damping(), _ROUND_REDUCTION if self.radius else eps, most)
            projected = vectors.combine(1, x, -1, self._shift)
            if self.residual(projected) <= self.radius * (1 + _RADIUS_ERROR):
                break
        return projected

    def _damping(self) -> float:
        size, square = vectors.norm(self._multipliers), self.system.gain**2
        return (
            min(self.radius / size, _MOST_DAMPING * square)
            if size
            else _FIRST_DAMPING * square * bool(self.radius)
        )

    def _improve(self, x: Array, damping: float, reduction: float, most: int) -> None:
        """Cut the equation's error by `reduction`, with LSQR on the wide matrix [A, sqrt(damping)]."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        system, n, root = self.system, self.system.columns, math.sqrt(damping)
        if damping and self._undamped:
            self._multipliers[:], self._shift[:] = 0, 0
        self._undamped = not damping
        error = self.misfit(x - self._shift) - damping * self._multipliers
        size = vectors.norm(error)
        if size <= vectors.rounding(x) * vectors.norm(self.y):
            return

        def matvec(v: Array) -> Any:
            return (system.forward(native(v[:n], x.dtype)) + root * v[n:]) / system.gain

        def rmatvec(u: Array) -> Any:
            return np.concatenate([system.adjoint(native(u, x.dtype)), root * u]) / system.gain

        wide = LinearOperator((system.rows, n + system.rows), matvec, rmatvec=rmatvec, dtype=error.dtype)
        solution = lsqr(
            wide, error / size, atol=_ROUNDINGS * vectors.rounding(x), btol=reduction, conlim=0, iter_lim=most
        )[0]
        self._shift += solution[:n] * (size / system.gain)
        if damping:
            self._multipliers += solution[n:] * (size / system.gain / root)


class Preconditioned(Fidelity):
    """A step solves `Krylov`'s equation with the model in place of ``A @ A.H``, from the last multipliers.

    That takes one product each way. Within the splitting it is Chambolle and Pock's method, which converges
    if the model bounds ``A @ A.H`` along each step. A step along which it does not is taken again with a
    larger model: backtracking.
    """

    system: Iterative
    exact_steps = False

    def __init__(self, system: Iterative, y: Array, radius: float, gram: Gram) -> None:
        super().__init__(system, y, radius)
        self._gram, self._values = gram, gram.values.astype(y.real.dtype)
        self._backtracks = not gram.is_bound
        self._coefficients = np.zeros(y.shape, y.dtype).reshape(-1, len(gram.values))  # of the multipliers
        self._multipliers, self._shift = np.zeros(y.shape, y.dtype), np.zeros(system.columns, y.dtype)

    def step(self, x: Array) -> Array:
        return self.advance(x, None)

    def prox(self, x: Array, damping: float) -> Array:
        return self.advance(x, damping)

    def approach(self, x: Array) -> Array:
        # Each starts afresh. LSQR is quicker, but would overshoot a ball, which a bounded step never does.
        return (self.like(self.y, self.radius) if self.radius else Krylov(self.system, self.y, 0)).step(x)

    def project(self, x: Array) -> Array:
        return Krylov(self.system, self.y, self.radius).project(x)

    def fitted(self, x: Array, damping: float) -> Array:
        return vectors.combine(1, self.y, damping, self._multipliers)

    def rescale(self, factor: float) -> None:
        self._coefficients *= factor
        self._shift *= factor

    def follow(self, leader: "Preconditioned") -> None:
        self._values, self._backtracks = leader._values, False

    def advance(self, x: Array, damping: float | None) -> Array:
        misfit = self.misfit(vectors.combine(1, x, -1, self._shift)).reshape(self._coefficients.shape)
        error = self._gram.transform(misfit)
        while True:
            target, values = error + self._values * self._coefficients, self._values
            used = damping_for(_column_squares(target), values, self.radius) if damping is None else damping
            coefficients = target * (1 / (values + used))
            self._multipliers = native(self._gram.inverse(coefficients).reshape(-1), x.dtype)
            shift = native(self.system.adjoint(self._multipliers), x.dtype)
            if not self._backtracks or not (ratio := self._curvature(coefficients, shift)) > 1:
                break
            self._values = values * (_MARGIN * ratio)
        self._coefficients, self._shift = coefficients, shift
        return vectors.combine(1, x, -1, shift)

    def _curvature(self, coefficients: Array, shift: Array) -> float:
        """``A @ A.H`` over the model, along the step to these multipliers."""
        expected = float((_column_squares(coefficients - self._coefficients) * self._values).sum())
        rounding = _CURVATURE_ROUNDINGS * vectors.rounding(shift) * vectors.norm(shift)
        moved = max(vectors.squared_distance(shift, self._shift) ** 0.5 - rounding, 0)
        return moved * moved / expected if expected else 0.0


def _column_squares(rows: Array) -> Array:
    squares: Array = np.square(np.abs(rows), dtype=float).sum(axis=0)
    return squares
