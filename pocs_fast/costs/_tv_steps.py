"""Run supporting-hyperplane steps of the anisotropic TV on arrays of any size."""

from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.tiling import Box, corner, extent, fit, with_halo
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from ._steps import Lengths, Stepper, StepSize

# Differences too small for a full step are closed at this share of the largest stable rate. Every
# new sample is then a weighted mean of old ones: no overshoot, and no checkerboard.
_DAMPING = 0.9

#: The longest stride that the kernel has.
WIDEST = 3

# A tile of this size stays in a core's second-level cache.
_TILE_BYTES = 640 * 1024

# How far steps reach between halo exchanges, by the number of axes: more would be spent mostly on halos.
_ROUND = {1: 256, 2: 24, 3: 4}


class TVStepper(Stepper):
    """Steps for one grid, with no state. `scales` is one over the spacing of the last one to three axes."""

    step_size = StepSize(relaxation=0.5, longest=0.14)
    # Shorter steps leave flat regions flatter, which makes a better pilot.
    pilot_step_size = StepSize(relaxation=0.5, longest=0.05, doubling=32)
    terms: Array

    def __init__(self, scales: Sequence[float]) -> None:
        self.scales, self.takes_strides = tuple(scales), len(scales) == 2
        weights = np.array([0.0] * (3 - len(scales)) + [scale / max(scales) for scale in scales])
        rate = _DAMPING / (2 * np.square(weights).sum())
        #: For each axis, the rows hold the weight of its differences, the gain, and the bound for length 1.
        self.terms = np.array(
            [weights, rate * np.square(weights), 1 / (rate * np.where(weights, weights, 1))]
        )

    def halo(self, lengths: Lengths, strides: Shape = ()) -> Shape:
        reach = sum(strides) or len(lengths)
        return (0,) * (3 - len(self.scales)) + (reach,) * len(self.scales)

    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        lengths: Lengths,
        threads: int,
        noise_map: Array | None = None,
        strides: Shape = (),
    ) -> None:
        at_once, strides = _ROUND[len(self.scales)], strides or (1,) * len(lengths)
        while sum(strides) > at_once and source[0].nbytes > _TILE_BYTES // 4:  # a small array has no halo
            count = len(lengths) // -(-sum(strides) // at_once)
            block = with_halo(inner, self.halo(lengths[count:], strides[count:]), source.shape[1:])
            middle = np.empty((len(source), *extent(block.source)), source.dtype)
            self._round(source, noise_map, block.source, middle, lengths[:count], strides[:count], threads)
            source, inner, lengths, strides = middle, block.inner, lengths[count:], strides[count:]
            noise_map = None if noise_map is None else noise_map[:, *block.source]
        self._round(source, noise_map, inner, target, lengths, strides, threads)

    def _round(
        self,
        source: Array,
        noise_map: Array | None,
        inner: Box,
        target: Array,
        lengths: Lengths,
        strides: Shape,
        threads: int,
    ) -> None:
        threads = effective_n_threads(threads, target.size * (len(lengths) or 1))
        samples = _TILE_BYTES // source.itemsize
        if threads > len(source):
            samples = min(samples, source.size // threads)
        tile, origin = fit(target.shape[1:], self.halo(lengths, strides), samples), corner(inner)
        _kernels.hyperplanes.advance(
            source, noise_map, target, origin, tile, self.terms, lengths, strides, threads
        )
