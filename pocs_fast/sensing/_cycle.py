"""The cycle between the measurements and the cost's epigraph.

Plain alternation ends between the two sets. Reflecting through each (Douglas and Rachford's method)
ends at the least cost that fits the measurements, whatever the length of the epigraph step. That
length, the prox's weight, then only sets the speed. Each term of the cost, and the bounds, has
its own copy of the signal.
"""

import math

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.types import Array
from .._measurements import Bounds, Constraint
from ..costs import Cost
from ..costs._interface import as_functional, terms
from ._anderson import Anderson

# The method converges for any relaxation between 0 and 2, and is usually quickest somewhat above 1.
_RELAXATION = 1.5

# For TV and filtered variation, the weight first follows the hyperplane step's length for this many
# cycles, falling by at most this factor in each.
_OPENING, _FALL = 24, 0.8
# The weight starts at, and follows, this multiple of that length.
_FIRST = 2
# Later it stays above this share of that length.
_LEAST = 0.5

# A small problem that is not done after this many cycles is spiralling in, and is accelerated.
_LATE, _SMALL = 60, 1 << 14

# A prox is solved to this share of the last cycle's change, which its error then hardly disturbs.
_TRACKING = 0.1

# A review of the weight aims at this ratio of the duals' squared move to the signal's. It goes half way
# there in the logarithm, by a factor of 5 at most. Like the other values here, these are empirical.
_BALANCE, _DAMPING, _LEAST_RATIO, _MOST_RATIO = 0.25, 0.25, 0.2, 5.0
# The fewest cycles between reviews, with and without an opening. Reviews then grow rarer by this factor,
# so that the weight settles and the cycle converges.
_SLOW_REVIEWS, _QUICK_REVIEWS, _RARER = 10, 3, 1.2


class Cycle:
    """The state of the iteration; `x` fits the measurements and `smooth` has a low cost.

    With a `strength`, the limit is instead the x of least ``norm(A @ x - y)² / 2 + strength * cost(x)``.
    """

    strength: float | None = None

    def __init__(
        self, constraint: Constraint, cost: Cost, bounds: Bounds | None, start: Array, threads: int
    ) -> None:
        self._constraint, self._bounds, self._threads = constraint, bounds, threads
        self._cost = as_functional(cost)
        parts = terms(cost) if self._cost.has_prox else []
        self._solvers = [
            (factor, as_functional(term).solver(start, threads)) for factor, term in parts or [(1.0, cost)]
        ]
        self._opening = _OPENING if any(solver.tracks_blindly for _, solver in self._solvers) else 0
        self.x = self.smooth = start
        self.change = vectors.norm(start, threads)
        self._steepness = vectors.norm(self._cost.subgradient(start, threads), threads) ** 2 or 1.0
        self.weight = (
            _FIRST * self._length(start) or self.change / math.sqrt(start.size * self._steepness) or 1.0
        )
        self._copies = [start.copy() for _ in range(len(self._solvers) + (bounds is not None))]
        self._anderson = Anderson()
        self._count, self._review = 0, max(self._opening, 1)
        # The signal and the duals at the last review.
        self._mark = start, [0 * start] * len(self._copies)

    def _length(self, x: Array) -> float:
        """The weight that projects x onto a supporting hyperplane."""
        return abs(self._cost.value(x, self._threads)) / self._steepness

    def step(self, leader: "Cycle | None" = None) -> None:
        """Run one cycle, and set `change` to the larger of the move and the disagreement.

        A twin that started as its `leader` did takes the same weights, and so stays as near as its data are.
        """
        threads, before, share = self._threads, self.smooth, 1 / len(self._copies)
        late = self._count >= _LATE and self.x.size <= _SMALL and self.strength is None
        if late:
            self._anderson.before(self._copies)
        nearest = self._nearest()
        self.smooth = nearest[0]
        duals = [
            vectors.combine(1, copy, -1, z, threads, out=copy)
            for copy, z in zip(self._copies, nearest, strict=True)
        ]
        self._count += 1
        ratio = self._retune(duals) if leader is None else leader.weight / self.weight
        self.weight *= ratio
        if ratio != 1:
            self._constraint.rescale(ratio)
        reflected = vectors.combine(share, nearest[0], -share * ratio, duals[0], threads)
        for z, dual in zip(nearest[1:], duals[1:], strict=True):
            reflected += vectors.combine(share, z, -share * ratio, dual, threads)
        if self.strength is None:
            self.x = self._constraint.step(reflected.reshape(-1)).reshape(reflected.shape)
        else:
            slack = self.strength / (share * self.weight)
            self.x = self._constraint.pull(reflected.reshape(-1), slack).reshape(reflected.shape)
        for z, dual in zip(nearest, duals, strict=True):  # each dual becomes the next copy
            vectors.combine(ratio, dual, 1 - _RELAXATION, z, threads, out=dual)
            vectors.combine(1, dual, _RELAXATION, self.x, threads, out=dual)
        if late and ratio == 1:
            self._anderson.after(self._copies)
        elif late:
            self._anderson = Anderson()
        pairs = [(self.smooth, before), *((z, self.x) for z in nearest)]
        self.change = math.sqrt(max(vectors.squared_distance(a, b, threads) for a, b in pairs))

    def _nearest(self) -> list[Array]:
        found = []
        for (factor, solver), copy in zip(self._solvers, self._copies, strict=False):
            solver.start(copy, factor * self.weight)
            found.append(solver.track(_TRACKING * self.change).copy())
        if self._bounds is not None:
            found.append(native(self._bounds.clip(self._copies[-1].real), self.x.dtype))
        return found

    def _retune(self, duals: list[Array]) -> float:
        """The factor by which to change the weight."""
        if self._count < self._opening:
            return min(max(_FIRST * self._length(self.smooth) / self.weight, _FALL), 1.0)
        if self._count < self._review:
            return 1.0
        # The cycle is quickest when the signal and the duals move alike.
        moved = vectors.squared_distance(self.smooth, self._mark[0])
        turned = float(
            np.mean([vectors.squared_distance(*pair) for pair in zip(duals, self._mark[1], strict=True)])
        )
        first = self._count == max(self._opening, 1)
        ratio = 1.0
        if moved and turned and not first:
            ratio = min(max((_BALANCE * moved / turned) ** _DAMPING, _LEAST_RATIO), _MOST_RATIO)
        if self._opening:  # inexact steps add to the duals' moves, and would starve the weight
            ratio = max(ratio, min(_LEAST * self._length(self.smooth) / self.weight, 1.0))
        self._mark = self.smooth, [ratio * dual for dual in duals]
        interval = _SLOW_REVIEWS if self._opening else _QUICK_REVIEWS
        self._review = max(self._count + interval, int(_RARER * self._count))
        return ratio
