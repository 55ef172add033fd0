"""The TV proxes of many small images or volumes, side by side in the kernel's rows."""

import math

import numpy as np

from .. import _kernels
from .._core.types import Array
from ._solver import ROUNDINGS, Pace
from ._tv_solver import TVGrid, TVSolver

#: A strip of items has about this many samples, so that it stays in a core's second-level cache.
STRIP = 24_000
#: Larger items gain nothing from lying side by side.
LARGEST = STRIP // 2
# An item that has not converged by then is left to the solver for one, which has more means.
_MOST_ITERATIONS = 1500
# The first burst. Few proxes end sooner.
_FIRST_BURST = 40


class Strip(TVSolver):
    """Solves (items, planes, rows, columns) as one array with seams. Each item is over its weight."""

    def __init__(self, isotropic: bool, scales: tuple[float, ...], like: Array) -> None:
        self._shape, axes = like.shape, len(scales)
        joined = self._joined(like)[(0,) * (3 - axes)]
        super().__init__(TVGrid(joined, isotropic, [1 / s for s in scales]), joined, 1)
        self._has_next[like.shape[-1] - 1 :: like.shape[-1]] = 0
        self.least_step, self.burst, self._flat = 1 / max(like.shape[1:]), _FIRST_BURST, joined.shape

    def _coarse_pays(self, weight: float) -> bool:
        return False

    def _joined(self, items: Array) -> Array:
        return np.ascontiguousarray(items.transpose(1, 2, 0, 3)).reshape(*items.shape[1:3], -1)

    def solve(self, items: Array, weights: Array, tol: float, max_iter: int) -> tuple[Array, Array, int]:
        """The proxes, their gaps, and the iterations. The gap of an item that has not converged is NaN."""
        units = weights.reshape(-1, 1, 1, 1).astype(items.dtype)
        centres = items.mean(axis=(1, 2, 3), keepdims=True)
        x = self._joined((items - centres) / units).reshape(self._flat)
        (self.restart if self._warm else self.start)(x, 1.0)
        pace, done, rounding = Pace(self), 0, ROUNDINGS * float(np.finfo(x.dtype).eps)
        # Putting the centre back rounds each sample, which adds about this much to an item's cost.
        blur = rounding * x.size / len(items) * np.abs(centres / units).ravel()
        while True:
            count = min(pace.burst, max_iter - done)
            self.advance(count)
            done += count
            value, distance, gaps = _kernels.tv_gap.certify(
                self._data, self._w, self._dual, self._has_next, self._scales, self._grid.isotropic,
                self._result, 1, weight=self.gain, offset=self._offset, low=self._low, high=self._high,
                unit=2.0 ** -math.frexp(self._size or 1)[1], period=self._shape[-1],
            )  # fmt: skip
            objectives = distance + self.gain * value
            gaps = np.maximum(gaps, 0) + rounding * objectives + np.minimum(blur, tol / 2 * objectives)
            excess = gaps / np.maximum(tol * objectives, np.finfo(float).tiny)
            if excess.max() <= 1 or done >= min(max_iter, _MOST_ITERATIONS):
                break
            pace.update(count, float(excess.max()), 1.0)
        solved = self._result.reshape(*self._shape[1:3], len(items), -1).transpose(2, 0, 1, 3)
        return solved * units + centres, np.where(excess <= 1, gaps * weights**2, np.nan), done
