"""The prox with a weight on each sample's data, or within bounds, from any solver of the plain one."""

import math
from collections.abc import Callable

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.bounds import Bounds
from .._core.types import Array
from ._solver import Estimate, Solver, refine

# The plain prox is solved to this share of the last gap: the next step moves its input anyway.
_INNER_SHARE = 0.2
# It gets at most this many bursts.
_INNER_BURSTS = 10
_RELAXATION = 1.6
# A missing sample lowers the coupling as one with this share of the mean weight would.
_MISSING = 0.01


class Constrained(Solver):
    """Minimises ``sum(sample_weight * |u - x|²) / 2 + weight * cost(u)`` within bounds, by ADMM.

    The plain solver's certificate is a hyperplane under the cost. With that in the cost's place the problem
    is solved sample by sample, which gives the lower bound. A sample of weight zero needs a range for that.
    Without bounds it is taken to lie no further from the candidate than the candidate's own range.
    """

    def __init__(
        self,
        inner: Solver,
        sample_weight: Array | None,
        bounds: Bounds | None,
        value: Callable[[Array], float],
    ) -> None:
        super().__init__(inner.threads)
        self._inner, self._bounds, self._value = inner, bounds, value
        self._w: Array = np.ones(()) if sample_weight is None else sample_weight
        self._missing = None if self._w.all() else self._w == 0
        self._coupling = float(np.exp(np.log(np.maximum(self._w, _MISSING * self._w.mean())).mean()))
        self._dual: Array | None = None

    def start(self, x: Array, weight: float) -> None:
        if self._dual is None:
            mean = np.average(x, weights=np.broadcast_to(self._w, x.shape))
            self._smooth = x if self._missing is None else native(np.where(self._missing, mean, x), x.dtype)
            self._dual, self._relaxation = np.zeros_like(x), 1.0
        else:
            self._dual = self._dual * (weight / self.weight)
        super().start(x, weight)
        self._best = Estimate(x, math.inf, 0.0, -math.inf)

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            self._step()

    def _clipped(self, x: Array) -> Array:
        return x if self._bounds is None else self._bounds.clip(x)

    def _step(self) -> None:
        assert self._dual is not None
        inner, coupling, x, first = self._inner, self._coupling, self.x, self._relaxation == 1
        fitted = self._smooth  # the first step is the plain prox, which is the answer if nothing binds
        if not first:
            fitted = x + (self._smooth - self._dual - x) * (coupling / (self._w + coupling)).astype(
                x.real.dtype
            )
            fitted = vectors.combine(
                self._relaxation, self._clipped(fitted), 1 - self._relaxation, self._smooth
            )
        inner.accuracy, self._relaxation = self.accuracy, _RELAXATION
        (inner.start if first else inner.restart)(
            vectors.combine(1, fitted, 1, self._dual), self.weight / coupling
        )
        gap = (self._best.objective(self.weight) - self._best.lower) / coupling

        def wanted(one: Estimate) -> float:
            least = _INNER_SHARE * self.accuracy * abs(one.objective(inner.weight))
            return _INNER_SHARE * gap if gap < math.inf else least

        plain = refine(inner, wanted, _INNER_BURSTS * inner.burst)
        self._smooth, slope = plain.point.copy(), inner.slope()
        self._dual = vectors.combine(1, inner.x, -1, self._smooth)

        point, value = self._clipped(self._smooth), plain.value
        if point is not self._smooth and not np.array_equal(point, self._smooth):
            value = self._value(point) if (near := inner.value_near(point)) is None else near
        candidate = Estimate(point, value, self._distance(point), -math.inf)
        height = plain.lower - vectors.inner(slope, slope) / 2
        lower = self._least(coupling * slope, inner.x - slope, point) + coupling * height
        best = min(candidate, self._best, key=lambda one: one.objective(self.weight))
        self._best = best._replace(lower=max(lower, self._best.lower))

    def _distance(self, u: Array) -> float:
        return float((self._w * np.square(np.abs(u - self.x), dtype=np.float64)).sum()) / 2

    def _least(self, slope: Array, foot: Array, point: Array) -> float:
        """The least, within the bounds, of the data term plus ``<slope, u - foot>``."""
        u = self.x - slope / (self._w if self._missing is None else np.where(self._missing, 1, self._w))
        if self._missing is not None:
            reach = float(np.ptp(point.real) + np.ptp(point.imag))
            u = np.where(self._missing, point - reach * slope / np.where(slope, np.abs(slope), 1), u)
        u = self._clipped(u)
        return self._distance(u) + float(np.sum((slope.conj() * (u - foot)).real))

    def point(self) -> Array:
        return self._best.point

    def estimate(self) -> Estimate:
        return self._best

    def slope(self) -> Array:
        gradient: Array = self._coupling * self._inner.slope()
        return gradient
