"""The prox of a cost known only by its value and a subgradient: accumulated supporting hyperplanes."""

import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import as_real
from .._core.types import Array
from ._solver import Estimate, Solver

# Hyperplanes kept for each dimension: a vertex needs one, and the others save finding old ones again.
_PER_DIMENSION = 4
# This many more are kept, for few dimensions.
_SPARE = 8
# The most hyperplanes, which keeps their dense solve quick.
_MOST_PLANES = 500
# With more dimensions than that, no vertex is ever reached, and many cheap iterations gain more than a few
# exact ones. Then only this many hyperplanes are kept.
_FEW_PLANES = 4
# The active set changes at most so often for each hyperplane, in case rounding cycles it.
_CHANGES_A_PLANE = 4
# It may change this many times more, for few hyperplanes.
_SPARE_CHANGES = 20
# Gradients that differ by less than this share of their terms, a few roundings, are equal.
_TIE = 1e-15
# A trace of damping turns a flat direction, from dependent hyperplanes, into a very long step. It is this
# share of each diagonal entry.
_DAMPING = 1e-13
# Its square, for an entry of zero.
_SQUARED_DAMPING = 1e-26
# A floor, for rows of zeros.
_LEAST_DAMPING = 1e-150


class BundleSolver(Solver):
    """Each iteration solves the prox of the hyperplanes' maximum, and adds the hyperplane there.

    The hyperplanes lie under the cost whatever `x` and the weight, so they are kept between problems.
    """

    def __init__(self, oracle: Callable[[Array], tuple[float, Array]], threads: int) -> None:
        super().__init__(threads)
        self._oracle = oracle
        self._shares = np.zeros(0)

    def start(self, x: Array, weight: float) -> None:
        super().start(x, weight)
        centre = as_real(x).astype(np.float64)
        if len(self._shares):
            self._heights += self._slopes @ (centre - self._centre)
        else:
            # Hyperplane i is heights[i] + slopes[i] @ (w - centre).
            self._slopes: Array = np.empty((0, centre.size))
            self._heights: Array = np.empty(0)
        self._centre: Array = centre
        self._best = Estimate(x, math.inf, 0.0, -math.inf)
        self._visit(centre)

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            self._shares = _simplex_qp(math.sqrt(self.weight) * self._slopes, self._heights, self._shares)
            self._step = self.weight * (self._shares @ self._slopes)
            lower = self.weight * float(self._shares @ self._heights) - float(self._step @ self._step) / 2
            self._best = self._best._replace(lower=lower)
            self._visit(self._centre - self._step)

    def point(self) -> Array:
        return self._best.point

    def estimate(self) -> Estimate:
        return self._best

    def slope(self) -> Array:
        return self._shaped(self._step)

    def _shaped(self, flat: Array) -> Array:
        return flat.astype(self.x.real.dtype).view(self.x.dtype).reshape(self.x.shape)

    def _visit(self, flat: Array) -> None:
        point = self._shaped(flat)
        value, slope = self._oracle(point)
        slope, move = as_real(slope).astype(np.float64), as_real(point) - self._centre
        candidate = Estimate(point, value, float(move @ move) / 2, self._best.lower)
        if candidate.objective(self.weight) <= self._best.objective(self.weight):
            self._best = candidate
        few = flat.size > _MOST_PLANES
        self._make_room(_FEW_PLANES if few else min(_PER_DIMENSION * flat.size + _SPARE, _MOST_PLANES))
        self._slopes = np.vstack([self._slopes, slope])
        self._heights = np.append(self._heights, value - slope @ move)
        self._shares = np.append(self._shares, 0.0 if len(self._shares) else 1.0)

    def _make_room(self, most: int) -> None:
        """Drop the oldest idle hyperplane or, if all are in use, merge them."""
        if len(self._shares) < most:
            return
        if self._shares.all():
            self._slopes, self._heights = (
                self._shares[None] @ self._slopes,
                self._shares[None] @ self._heights,
            )
            self._shares = np.ones(1)
        else:
            keep = np.arange(len(self._shares)) != self._shares.argmin()
            self._slopes, self._heights, self._shares = (
                self._slopes[keep],
                self._heights[keep],
                self._shares[keep],
            )


def _simplex_qp(rows: Array, gains: Array, shares: Array) -> Array:
    """Minimise ``|shares @ rows|² / 2 - shares @ gains`` over the simplex, by active sets from `shares`."""
    shares, active = shares.copy(), shares > 0
    for _ in range(_CHANGES_A_PLANE * len(shares) + _SPARE_CHANGES):
        index = np.flatnonzero(active)
        if len(index) > 1:
            move = _newton(rows[index], gains[index], shares[index])
            room = np.divide(shares[index], -move, out=np.full(len(move), np.inf), where=move < 0)
            length = min(room.min(), 1)
            shares[index] = np.maximum(shares[index] + length * move, 0)
            if length < 1:
                shares[index[room.argmin()]], active[index[room.argmin()]] = 0, False
                continue
        products = rows @ (shares @ rows)
        gradient, entering = products - gains, (products - gains).argmin()
        noise = _TIE * (np.abs(products[active]).max() + np.abs(gains[active]).max())
        if active[entering] or gradient[entering] >= gradient[active].min() - noise:
            break
        active[entering] = True
    normalised: Array = shares / shares.sum()
    return normalised


def _newton(rows: Array, gains: Array, shares: Array) -> Array:
    """The move to the minimum that keeps the shares' sum but ignores their signs."""
    pivot = shares.argmax()
    others = np.arange(len(shares)) != pivot
    edges = rows[others] - rows[pivot]
    gradient = edges @ (shares @ rows) - (gains[others] - gains[pivot])
    curvature = edges @ edges.T
    curvature[np.diag_indices_from(curvature)] *= 1 + _DAMPING
    curvature[np.diag_indices_from(curvature)] += _SQUARED_DAMPING * np.square(rows).sum() + _LEAST_DAMPING
    move = np.zeros(len(shares))
    move[others] = -np.linalg.solve(curvature, gradient)
    move[pivot] = -move.sum()
    return move
