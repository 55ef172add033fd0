"""Direct solvers for tables of real signals: the taut string for TV, and an interior-point method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from ._solver import Estimate, Solver

# The relative gap of a solve for which none is asked. A few more steps than usual get there.
_TIGHT = 1e-9
# A solve aims this far below the gap that is asked for, as that costs one step more.
_MARGIN = 0.01
# An interior-point solve is worth this many plain passes over the data, for deciding how many threads pay.
_PASSES = 200


class LineSolver(ABC):
    """Solves the prox of each row of a real (signals, samples) table directly."""

    #: The cost over that of the same kind with unit spacing.
    scale: float

    @abstractmethod
    def prox(self, signals: Array, weights: Any, noise_map: Array | None, threads: int) -> Array:
        """The proxes at one weight, or one for each signal. A noise map multiplies the weight."""

    @abstractmethod
    def weighted(self) -> "TrendLines":
        """The solver of the same cost that takes a weight for each sample's data."""


class TrendLines(LineSolver):
    """The summed sizes of the differences of order `order` + 1, times a factor."""

    def __init__(self, order: int, positions: Array | None = None, factor: float = 1.0) -> None:
        self.order, self.scale, self._gaps = order, factor, None
        if positions is not None and order and len(positions) > 1:
            unit = float(positions[-1] - positions[0]) / (len(positions) - 1)
            self.scale, self._gaps = factor / unit**order, np.ones((len(positions), 3))
            for m in range(1, order + 1):
                self._gaps[:-m, m - 1] = (positions[m:] - positions[:-m]) / (m * unit)

    def differences(self, x: Array) -> Array:
        """What the cost adds up the sizes of, in double precision."""
        d = x.reshape(-1).astype(np.result_type(x, np.float64), copy=False)
        for m in range(self.order):
            d = np.diff(d) if self._gaps is None else np.diff(d) / self._gaps[: max(len(d) - 1, 0), m]
        steps: Array = self.scale * np.diff(d)
        return steps

    def adjoint(self, dual: Array, shape: Shape) -> Array:
        """The transpose of `differences`, for signals of this shape."""
        if not dual.size:
            return np.zeros(shape, dual.dtype)
        d = -self.scale * np.diff(dual, prepend=0, append=0)
        for m in reversed(range(self.order)):
            d = -np.diff(d if self._gaps is None else d / self._gaps[: len(d), m], prepend=0, append=0)
        return d.reshape(shape)

    def squared_norm(self) -> float:
        """A bound on that of `differences`."""
        closest = 1.0 if self._gaps is None else float(self._gaps.min(axis=0).prod())
        return float((2 ** (self.order + 1) * self.scale / closest) ** 2)

    def solve(
        self, signals: Array, weights: Any, sample_weight: Array | None, threads: int, tol: float = _TIGHT
    ) -> tuple[Array, Array]:
        """Each signal's prox at its weight; and for each a lower bound on the objective, and the gap."""
        each = np.broadcast_to(np.multiply(weights, self.scale), len(signals)).astype(np.float64)
        out, reports = np.empty(signals.shape, signals.dtype), np.empty((len(signals), 3))
        team = effective_n_threads(threads, _PASSES * signals.size)
        x, w = np.ascontiguousarray(signals), _like(sample_weight, signals)
        _kernels.trend.prox(x, w, self._gaps, self.order, each, tol, out, reports, team)
        return out, reports[:, :2]

    def prox(self, signals: Array, weights: Any, noise_map: Array | None, threads: int) -> Array:
        return self.solve(signals, weights, None, threads)[0]

    def weighted(self) -> "TrendLines":
        return self

    def risk_terms(
        self,
        signals: Array,
        sample_weight: Array | None,
        probes: Array,
        weights: Array,
        sigma: float,
        tol: float,
        threads: int,
    ) -> Array:
        """At eight weights, in sigmas and without `scale`: the distance, freedom and cost."""
        terms, team = np.empty((len(signals), 3, 8)), effective_n_threads(threads, _PASSES * signals.size)
        w = _like(sample_weight, signals)
        _kernels.trend.try_weights(
            signals, w, self._gaps, self.order, probes, weights, sigma, tol, terms, team
        )
        sums: Array = np.add.reduce(terms)
        return sums


def _like(sample_weight: Array | None, signals: Array) -> Array | None:
    if sample_weight is None:
        return None
    return np.ascontiguousarray(np.broadcast_to(sample_weight, signals.shape), np.float64)


class TautString(LineSolver):
    """The direct solver for the TV of signals."""

    def __init__(self, scale: float) -> None:
        self.scale = scale

    def prox(self, signals: Array, weights: Any, noise_map: Array | None, threads: int) -> Array:
        edges, out = None, np.empty(signals.shape, signals.dtype)
        if noise_map is not None:
            local = noise_map.astype(np.float64)
            edges = np.zeros_like(local)
            edges[:, :-1] = ((local[:, 1:] + local[:, :-1]) / 2).astype(signals.dtype)
        if np.ndim(weights):
            edges, weights = (
                _like(np.reshape(weights, (-1, 1)) * (1 if edges is None else edges), signals),
                1.0,
            )
        team = effective_n_threads(threads, 8 * signals.size)
        _kernels.tv_line.prox(np.ascontiguousarray(signals), out, weights * self.scale, edges, team)
        return out

    def weighted(self) -> TrendLines:
        return TrendLines(0, None, self.scale)


class TrendSolver(Solver):
    """The prox of one real signal. One iteration is a whole solve.

    The gap that it stops on is that of the solution before rounding. At a large weight, the differences that
    rounding gives to a polynomial may leave a larger one, which no further work lowers.
    """

    def __init__(self, lines: TrendLines, value: Callable[[Array], float], threads: int) -> None:
        super().__init__(threads)
        self._lines, self._value = lines, value

    def start(self, x: Array, weight: float) -> None:
        super().start(x, weight)
        self._tol = math.inf

    def advance(self, iterations: int) -> None:
        if not self.exhausted:
            self._tol = max(_MARGIN * min(self.accuracy, self._tol), _TIGHT * _MARGIN**2)
            out, reports = self._lines.solve(
                self.x.reshape(1, -1), self.weight, None, self.threads, self._tol
            )
            self._point, self._lower = out.reshape(self.x.shape), float(reports[0, 0])

    @property
    def exhausted(self) -> bool:
        return self._tol <= _TIGHT * _MARGIN**2

    def track(self, error: float) -> Array:
        self.accuracy = min(error * error / (vectors.inner(self.x, self.x) or 1), self.accuracy)
        self.advance(1)
        return self._point

    def point(self) -> Array:
        return self._point

    def estimate(self) -> Estimate:
        w = self._point
        return Estimate(w, self._value(w), vectors.squared_distance(w, self.x) / 2, self._lower)

    def slope(self) -> Array:
        return vectors.combine(1, self.x, -1, self._point)
