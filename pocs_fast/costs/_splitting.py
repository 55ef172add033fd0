"""Solvers for the prox of sums and multiples of costs."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core import vectors
from .._core.types import Array
from ._solver import Estimate, Solver, refine

# In a sweep, a term's prox is solved to this share of the sum's gap: the next sweep moves its input anyway.
_TERM_SHARE = 0.1
# It gets at most this many bursts.
_TERM_BURSTS = 10
# Nesterov's momentum after k good sweeps is k / (k + 3).
_MOMENTUM_DELAY = 3


class Shifted(Solver):
    """``factor * cost``, plus (factor, target) squared errors: its prox at a shifted point and weight."""

    def __init__(self, inner: Solver, factor: float, squares: Sequence[tuple[float, Array]] = ()) -> None:
        super().__init__(inner.threads)
        self._inner, self._factor, self._squares = inner, factor, squares
        self.exact, self.burst = inner.exact, inner.burst
        self.iterates_for_values = inner.iterates_for_values

    @property
    def exhausted(self) -> bool:
        return self._inner.exhausted

    def start(self, x: Array, weight: float) -> None:
        self._inner.start(*self._shifted(x, weight))

    def restart(self, x: Array, weight: float) -> None:
        self._inner.restart(*self._shifted(x, weight))

    def value_near(self, w: Array) -> float | None:
        near = None if self._squares else self._inner.value_near(w)
        return None if near is None else self._factor * near

    def _shifted(self, x: Array, weight: float) -> tuple[Array, float]:
        super().start(x, weight)
        self._stiffness = 1 + weight * sum(factor for factor, _ in self._squares)
        centre = x / self._stiffness if self._squares else x
        for factor, target in self._squares:
            centre = vectors.combine(1, centre, weight * factor / self._stiffness, target, self.threads)
        return centre, weight * self._factor / self._stiffness

    def advance(self, iterations: int) -> None:
        self._inner.advance(iterations)

    def point(self) -> Array:
        return self._inner.point()

    def estimate(self) -> Estimate:
        inner = self._inner.estimate()
        if not self._squares:
            return inner._replace(value=self._factor * inner.value)
        w, gap = inner.point, inner.objective(self._inner.weight) - inner.lower
        value = self._factor * inner.value + sum(
            f * (vectors.squared_distance(w, target, self.threads) / 2) for f, target in self._squares
        )
        distance = vectors.squared_distance(w, self.x, self.threads) / 2
        return Estimate(w, value, distance, distance + self.weight * value - self._stiffness * gap)

    def slope(self) -> Array:
        gradient: Array = self._inner.slope() + (self.x - self._inner.x)
        return gradient


class Dykstra(Solver):
    """Dykstra's splitting with momentum: ascent on the dual, one term's hyperplane at a time."""

    def __init__(
        self,
        parts: list[tuple[float, Solver]],
        values: Sequence[Callable[[Array], float]],
        like: Array,
        threads: int,
    ) -> None:
        super().__init__(threads)
        self._parts, self._values = parts, values
        self._slopes = [np.zeros_like(like) for _ in parts]
        self.weight, self.iterates_for_values = 1.0, any(solver.iterates_for_values for _, solver in parts)

    def start(self, x: Array, weight: float) -> None:
        self._slopes = [slope * (weight / self.weight) for slope in self._slopes]
        super().start(x, weight)
        self._previous, self._streak = self._slopes, 0
        self._best = Estimate(x, math.inf, 0.0, -math.inf)

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            self._sweep()

    def _sweep(self) -> None:
        threads, momentum = self.threads, self._streak / (self._streak + _MOMENTUM_DELAY)
        pairs = zip(self._slopes, self._previous, strict=True)
        slopes = [vectors.combine(1 + momentum, now, -momentum, before, threads) for now, before in pairs]
        w = self.x - sum(slopes)
        gap = self._best.objective(self.weight) - self._best.lower
        candidates, feet = [], []
        for i, (factor, solver) in enumerate(self._parts):
            solver.start(w + slopes[i], self.weight * factor)
            term_estimate = refine(solver, lambda _: _TERM_SHARE * gap, _TERM_BURSTS * solver.burst)
            slopes[i] = solver.slope()
            w = solver.x - slopes[i]
            candidates.append(term_estimate.point)
            # The term's hyperplane passes through this point at this height.
            feet.append((w, term_estimate.lower - vectors.inner(slopes[i], slopes[i], threads) / 2))
        lower = vectors.squared_distance(w, self.x, threads) / 2 + sum(
            height + vectors.inner(slope, w - foot, threads)
            for slope, (foot, height) in zip(slopes, feet, strict=True)
        )
        self._streak = self._streak + 1 if lower >= self._best.lower else 0
        self._previous, self._slopes = self._slopes, slopes
        lower = max(lower, self._best.lower)
        best = min([*map(self._judge, candidates), self._best], key=lambda one: one.objective(self.weight))
        self._best = best._replace(point=best.point.copy(), lower=lower)

    def value_near(self, w: Array) -> float:
        nears = [solver.value_near(w) for _, solver in self._parts]
        terms = zip(self._parts, self._values, nears, strict=True)
        return sum(factor * (value(w) if near is None else near) for (factor, _), value, near in terms)

    def _judge(self, w: Array) -> Estimate:
        return Estimate(
            w, self.value_near(w), vectors.squared_distance(w, self.x, self.threads) / 2, -math.inf
        )

    def point(self) -> Array:
        return self._best.point

    def estimate(self) -> Estimate:
        return self._best

    def slope(self) -> Array:
        gradient: Array = np.sum(self._slopes, axis=0)
        return gradient
