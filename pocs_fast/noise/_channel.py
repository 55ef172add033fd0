"""One channel of a sample, measured in blocks."""

import functools
import math
from typing import Any

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array, Shape
from .._kernels.threads import share
from .._stages.neighbours import flat_ranks
from . import _floor, _limits
from ._blocks import Blocks, block_shape, corners_of, measure, share_of
from ._level import Cells
from ._sample import Sample

# With fewer whole blocks of valid samples than this, the valid samples are strung together instead.
_FEWEST_BLOCKS = 32
# A block is left out if more than this share of it is flat: padding says nothing of the noise elsewhere.
_FLAT_SHARE = 0.05
# A block holds spikes, not noise, if its kurtosis is that of fewer events than this. Noise itself
# reaches the second number in the shortest blocks.
_EVENTS, _NOISE_KURTOSIS = 4, 10
# An edge gives a block at least this many times the energy in its low band as in its high.
_EDGE = 5
# A block is clear of a limit if its mean is this many of its own deviations away.
_CLEAR = 2.5
# The mean of how far unit Gaussian noise lies above the second highest of eight other samples, or zero.
_MEAN_EXCESS = 0.1414


class Channel:
    """A channel's sample, measured in blocks as they are needed."""

    def __init__(self, sample: Sample, threads: int, rician: bool = False) -> None:
        self.sample, self.threads, self.rician = sample, threads, rician
        self.patches, self.valid = sample.patches[0], None if sample.valid is None else sample.valid[0]
        flat = self.patches.reshape(-1)
        self.low, self.high = _kernels.reductions.value_range(flat, share(threads, flat.size))
        self.unit = self.high / 2 - self.low / 2
        self.empty = self.unit < np.finfo(flat.dtype).tiny
        self.extent, self.is_complex = sample.extent, sample.parts == 2
        self.axes = max(sum(n > 1 for n in self.patches.shape[1:]), 1)
        self._measured: dict[tuple[int, bool], tuple[Blocks, Array] | None] = {}
        #: Whether there are empty stretches between photons; known once the finest blocks are measured.
        self.has_gaps = False
        self._ranks: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, sample: Sample, threads: int, rician: bool = False) -> "Channel":
        """The channel, or its valid samples as a signal if holes leave too few whole blocks."""
        channel = cls(sample, threads, rician)
        if channel.valid is None or channel.empty:
            return channel
        if np.count_nonzero(share_of(~channel.valid, channel.fine()[0]) == 0) >= _FEWEST_BLOCKS:
            return channel
        line = channel.patches[channel.valid].reshape(1, 1, 1, 1, -1)
        patch, *place = np.nonzero(channel.valid)
        places = sample.corners.T[:, patch] + place
        return cls(sample._replace(patches=line, valid=None, places=places), threads, rician)

    def ranks(self) -> tuple[Array, Array]:
        """Each sample's excess over its neighbours, and their spread."""
        if self._ranks is None:
            self._ranks = flat_ranks(self.patches, self.axes, self.threads)
        return self._ranks

    def fine(self) -> tuple[Blocks, Array]:
        """The smallest blocks, and which of them can show the noise."""
        found = self.blocks(0, False)
        assert found is not None
        return found

    def blocks(self, scale: int, staggered: bool) -> tuple[Blocks, Array] | None:
        """The blocks at a scale, and which can show the noise; None if the patches are too small for it."""
        if (scale, staggered) not in self._measured:
            shape, found = block_shape(self.patches.shape[1:], scale), None
            if shape is not None and (scale == 0 or shape != block_shape(self.patches.shape[1:], scale - 1)):
                blocks = measure(self.patches, scale, staggered, self.unit, self.threads)
                usable = self._usable(blocks)
                found = blocks, usable & self.unclipped(blocks) if staggered else usable
            self._measured[scale, staggered] = found
        return self._measured[scale, staggered]

    def like(self, blocks: Blocks) -> Blocks:
        """The same blocks as another channel has."""
        found = self.blocks(blocks.scale, blocks.staggered)
        assert found is not None
        return found[0]

    def unclipped(self, blocks: Blocks) -> Array:
        """The blocks that are clear of any pile at an end of the range, which would pass for the floor.

        All blocks, if most lie there.
        """
        x, clear = self.in_units(blocks.mean), np.ones(len(blocks.mean), bool)
        if ends := [end for end in self.piles if end is not None]:
            squares = blocks.bands(np.full(blocks.coefficients, _CLEAR**2 / blocks.coefficients))
            for end in ends:
                clear &= np.square(x - self.in_units(end)) > squares
        return clear if 2 * np.count_nonzero(clear) > len(clear) else np.ones_like(clear)

    def _usable(self, blocks: Blocks) -> Array:
        varying = blocks.kurtosis > 0
        usable: Array = varying & ~spiky(blocks)
        if self.valid is not None:
            usable &= share_of(~self.valid, blocks) == 0
        if not varying.all() or (blocks.scale and not self.fine()[0].kurtosis.all()):
            flat, raised = self._flat
            padded = usable & (share_of(flat, blocks) > _FLAT_SHARE)
            # The gaps between photons are flat too, but lie at the bottom and leave the blocks white.
            gaps = padded & (share_of(raised, blocks) <= _FLAT_SHARE) if padded.any() else padded
            if gaps.any() and _floor.redness(blocks, gaps) < _EDGE:
                padded &= ~gaps
                self.has_gaps = True
            usable &= ~padded
        return usable

    @functools.cached_property
    def _flat(self) -> tuple[Array, Array]:
        """The samples whose neighbours are level, and those of them where that is above the lowest value."""
        excess, spread = self.ranks()
        flat = spread == 0
        return flat, flat & (self.patches - excess != self.low)

    def cells(self, blocks: Blocks) -> Cells:
        """Where the blocks lie in the whole array."""
        if self.sample.places is None:
            origins = self.sample.corners.astype(np.intp).tobytes()
            return _cells(origins, self.patches.shape, self.extent, blocks.shape, blocks.staggered)
        centres = self.sample.places.T[blocks.corners[:, -1] + blocks.shape[-1] // 2]
        return Cells.of(centres, self.extent, blocks.shape)

    def deviation(self) -> float:
        """That of the samples in the finest blocks, in their units."""
        blocks = self.fine()[0]
        within = blocks.spectrum(np.ones(len(blocks.mean))).sum() / (
            len(blocks.mean) * math.prod(blocks.shape)
        )
        return math.sqrt(within + self.in_units(blocks.mean).var())

    def one_sided_sigma(self) -> float:
        """The deviation of white noise, from the side on which samples stand out less."""
        excess = self.ranks()[0] / self.patches.dtype.type(self.unit)
        return self.unit * min(float(excess.clip(0).mean()), -float(excess.clip(max=0).mean())) / _MEAN_EXCESS

    def sigma(self, variance: float) -> float:
        """The deviation for a variance in the blocks' units; zero if it is less than the data's rounding."""
        found = math.sqrt(variance)
        return self.unit * found if found > vectors.rounding(self.patches) else 0.0

    def in_units(self, intensity: Any) -> Any:
        """Intensities in the blocks' units, from the lowest sample up."""
        return intensity / self.unit - self.low / self.unit

    @functools.cached_property
    def piles(self) -> _limits.Limits:
        """The ends of the range at which samples pile up."""
        bottom, top = _limits.piles(self.patches, self.low, self.high)
        return bottom, top


@functools.lru_cache(maxsize=16)
def _cells(origins: bytes, batch: Shape, extent: Shape, block: Shape, staggered: bool) -> Cells:
    """The cells of the blocks in patches with these corners. Channels, and equal frames, share them."""
    corners = corners_of(batch, block, staggered)[0]
    starts = np.frombuffer(origins, np.intp).reshape(-1, 3)[corners[:, 0]] + corners[:, 1:]
    return Cells.of(starts + (np.array(block) - 1) / 2, extent, block)


def spiky(blocks: Blocks) -> Array:
    """Which blocks hold a few spikes and little else."""
    found: Array = blocks.kurtosis > max(math.prod(blocks.shape) / _EVENTS, _NOISE_KURTOSIS)
    return found
