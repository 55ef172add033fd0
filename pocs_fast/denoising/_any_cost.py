"""Smoothing with any cost, on whole arrays: subgradient steps, or the exact prox."""

import math
from collections.abc import Callable

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.control import Control
from .._core.info import Info
from .._core.layout import Layout
from .._core.tiling import Box
from .._core.types import Array
from ..costs import Cost
from ..costs._solver import MAX_ITER, refine, solve
from ._smoother import Amount, Probed, Search, Smoother
from ._stepping import NUDGE, Stepper

# The weights tried differ by this factor; the search turns back after this many without gain.
_RATIO = math.sqrt(2)
_PATIENCE = 2
_MOST_WEIGHTS = 60
# The estimate's own error grows as the root of the degrees of freedom, and on a short signal would
# often favour far too small a weight. This many roots are added; on an image they do not matter.
_CAUTION = 4
_SEARCH_TOL = 3e-4


def _for_cost(cost: Cost, layout: Layout, batch: Array) -> Array:
    """A batch in the shape that the cost expects."""
    shaped = cost._prepare("x", layout.unplanar(batch), 1)
    if shaped.dtype.kind == "c":
        raise TypeError("cost makes the data complex, which denoise does not support; use cost.prox")
    return shaped


class SubgradientSteps(Stepper):
    """Plain subgradient steps."""

    def __init__(self, cost: Cost, layout: Layout) -> None:
        self._cost, self._layout = cost, layout

    def measure(self, w: Array, threads: int) -> tuple[float, float]:
        shaped = _for_cost(self._cost, self._layout, w)
        slope = self._cost._subgradient(shaped, threads)
        return self._cost._value(shaped, threads), vectors.inner(slope, slope, threads)

    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        amount: Amount,
        threads: int,
        widths: Array | None = None,
    ) -> None:
        w = _for_cost(self._cost, self._layout, source)
        for length in amount:
            w = vectors.combine(1, w, -length, self._cost._subgradient(w, threads), threads)
        target[...] = self._layout.planar(w)


class Prox(Smoother):
    """The prox at the weight of least estimated risk."""

    def __init__(self, cost: Cost, layout: Layout, tol: float, max_iter: int | None) -> None:
        self._cost, self._layout, self._tol, self._max_iter = cost, layout, tol, max_iter or MAX_ITER
        #: Called with each iterate as a batch; `reports` gets each solve's outcome.
        self.watcher: Callable[[Array], bool] | None = None
        self.reports: list[Info] = []

    def probes_wanted(self, size: int) -> int:
        return min(max((1 << 15) // size, 1), 8)

    def search(self, sample: Probed, max_iter: int | None, threads: int) -> Search:
        cost, sigma, size = self._cost, sample.sigma, sample.data.size
        v = _for_cost(cost, self._layout, sample.data)
        probes = [native(self._layout.unplanar(probe)) for probe in sample.probes]
        starts = [v, *(vectors.combine(1, v, NUDGE * sigma, probe) for probe in probes)]
        solvers = [cost._solver(v, threads) for _ in starts]
        slope = vectors.norm(cost._subgradient(v, threads), threads)
        if slope == 0:
            return Search((), True, {"risk": [sigma**2], "distance": [0.0], "cost": [0.0]})

        def measure(weight: float) -> tuple[float, float, float]:
            found = []
            for solver, start in zip(solvers, starts, strict=True):
                solver.start(start, weight)
                found.append(refine(solver, lambda one: _SEARCH_TOL * abs(one.objective(weight)), 2000))
            w = found[0]
            response = np.mean(
                [vectors.inner(z, one.point - w.point) for z, one in zip(probes, found[1:], strict=True)]
            )
            freedom = max(float(response) / (NUDGE * sigma), 0.0)
            risk = 2 * w.distance / size + sigma**2 * (
                (2 * freedom + _CAUTION * math.sqrt(freedom)) / size - 1
            )
            return risk, math.sqrt(2 * w.distance / size), w.value / size

        # At this weight one subgradient step would move each sample by about sigma.
        first = sigma * math.sqrt(size) / slope
        seen, best = {0: measure(first)}, 0
        # With several probes the data are few and the curve is rough: look further, and smooth it.
        rough = len(probes) > 1
        patience = 2 * _PATIENCE if rough and solvers[0].exact else _PATIENCE
        for direction in (1, -1):
            index = 0
            while (index - best) * direction < patience and len(seen) < _MOST_WEIGHTS:
                index += direction
                seen[index] = measure(first * _RATIO**index)
                if seen[index][0] < seen[best][0] - 1e-5 * sigma**2:
                    best = index
        indices = sorted(seen)
        curves = np.array(
            [(sigma**2, 0, cost._value(v, threads) / size), *(seen[i] for i in indices)]
        ).T.tolist()
        history = dict(zip(("risk", "distance", "cost"), curves, strict=True))
        history["weight"] = [0.0, *(first * _RATIO**i for i in indices)]
        if seen[best][0] >= sigma**2:
            return Search((), True, history)
        risks = np.array(history["risk"][1:])
        if rough:
            risks = np.convolve(np.pad(risks, 1, "edge"), [0.25, 0.5, 0.25], "valid")
        return Search((first * _RATIO ** (indices[0] + _vertex(risks)),), True, history)

    def stretch(self, amount: Amount, alpha: float) -> Amount:
        return tuple(alpha * weight for weight in amount)

    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        amount: Amount,
        threads: int,
        widths: Array | None = None,
    ) -> None:
        w = _for_cost(self._cost, self._layout, source)
        for weight in amount:
            watcher = self.watcher
            callback = None if watcher is None else lambda _, w, show=watcher: show(self._layout.planar(w))
            control = Control(self._tol, self._max_iter, threads, callback)
            w, report = solve(self._cost._solver(w, threads), w, weight, control)
            self.reports.append(report)
        target[...] = self._layout.planar(w)


def _vertex(risks: Array) -> float:
    """Where the parabola through the least risk and its two neighbours has its minimum."""
    best = int(risks.argmin())
    before, here, after = np.pad(risks, 1, "edge")[best : best + 3].tolist()
    bend = before - 2 * here + after
    return best + (float((before - after) / (2 * bend)) if bend > 0 else 0.0)
