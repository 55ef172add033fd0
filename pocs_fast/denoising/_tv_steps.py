"""Run supporting-hyperplane steps of the anisotropic TV on arrays of any size."""

import itertools
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import aligned
from .._core.tiling import Box, corner, extent, fit, with_halo
from .._core.types import Array, Shape
from .._kernels.threads import share
from ._smoother import Amount, Probed
from ._stepping import NUDGE, Measures, Stepper, Trial

# Differences too small for a full step are closed at this share of the largest stable rate. Every
# new sample is then a weighted mean of old ones: no overshoot, and no checkerboard.
_DAMPING = 0.9

# Two buffers of this size stay in a core's second-level cache.
_TILE_BYTES = 320 * 1024

# Steps between halo exchanges, by the number of axes: more would be spent mostly on halos.
_ROUND = {1: 256, 2: 24, 3: 4}


class TVSteps(Stepper):
    """Steps for one grid. `scales` is one over the spacing of the last one to three axes."""

    local = averages = True
    relaxation, longest = 0.5, 0.14

    def __init__(self, scales: Sequence[float], fine: bool = False) -> None:
        if fine:  # shorter steps leave flat regions flatter, which makes a better pilot
            self.longest = 0.05
        self.scales = tuple(scale / max(scales) for scale in scales)
        self._axes = np.array([0.0] * (3 - len(scales)) + list(self.scales))
        rate = _DAMPING / (2 * np.square(self._axes).sum())
        self._gains = rate * np.square(self._axes)
        self._bounds = 1 / (rate * np.where(self._axes, self._axes, 1))  # for a step of length 1
        self._scratch = np.empty((0, 3, 0))

    def halo(self, amount: Amount) -> Shape:
        return tuple(len(amount) if scale else 0 for scale in self._axes)

    def trial(self, sample: Probed, threads: int) -> Trial:
        kernel, probe, dtype, sides = (
            _kernels.hyperplanes,
            sample.probes[0],
            sample.data.dtype,
            sample.data.shape[1:],
        )
        threads, uneven = share(threads, probe.size), sample.widths is not None
        patches = sample.data - sample.data.flat[0]
        patches /= sample.sigma
        state = aligned(
            (len(patches), 3 + uneven, kernel.buffer_size(patches.shape, sides, 0)), dtype, zeroed=False
        )
        scales, gains = self._axes.astype(dtype), self._gains.astype(dtype)
        found = np.empty((len(patches), 3))
        # The squared norm of a subgradient, averaged over the signs of the differences.
        slope = 2 * patches.size * float((self._axes**2 * (1 - 1 / np.array(sides))).sum())
        twin = vectors.combine(1, patches, NUDGE, probe, threads)
        kernel.trial_start(patches, probe, twin, sample.widths, scales, state, found, threads)
        for done in itertools.count():
            distance, response, cost = found.sum(axis=0).tolist()
            length = yield Measures(distance, response, cost, slope)
            bounds = (length / (1 + uneven) * self._bounds).astype(dtype)
            kernel.trial_step(patches, probe, done, scales, gains, bounds, state, found, threads)

    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        amount: Amount,
        threads: int,
        widths: Array | None = None,
    ) -> None:
        lengths, at_once = amount, _ROUND[len(self.scales)]
        while len(lengths) > at_once:
            rounds = -(-len(lengths) // at_once)
            now, lengths = lengths[: len(lengths) // rounds], lengths[len(lengths) // rounds :]
            block = with_halo(inner, self.halo(lengths), source.shape[1:])
            middle = np.empty((len(source), *extent(block.source)), source.dtype)
            self._round(source, widths, block.source, middle, now, threads)
            source, inner, widths = middle, block.inner, None if widths is None else widths[:, *block.source]
        self._round(source, widths, inner, target, lengths, threads)

    def _round(
        self, source: Array, widths: Array | None, inner: Box, target: Array, lengths: Amount, threads: int
    ) -> None:
        kernel, dtype = _kernels.hyperplanes, source.dtype
        threads = share(threads, target.size * max(len(lengths), 1))
        samples = _TILE_BYTES // dtype.itemsize
        if threads > len(source):
            samples = min(samples, source.size // threads)
        tile = fit(target.shape[1:], self.halo(lengths), samples)
        size = kernel.buffer_size(source.shape, tile, len(lengths))
        if self._scratch.dtype != dtype or self._scratch.shape[0] != threads or self._scratch.shape[2] < size:
            self._scratch = aligned((threads, 3, size), dtype)
        # The kernel adds two widths, so it needs half the bound.
        bounds = np.outer(lengths, self._bounds) / (1 if widths is None else 2)
        bounds = np.minimum(bounds, np.finfo(dtype).max / 4).astype(dtype)
        kernel.advance(
            source, widths, target, corner(inner), tile, self._gains.astype(dtype), bounds, self._scratch
        )
