"""Estimate the noise where the data are quiet."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._dct import dct_basis
from .._kernels.threads import share
from .._types import Array, Shape

# The share of blocks, quietest first, that the estimate always uses, and their least number.
_QUIET_SHARE = 0.05
_QUIET_BLOCKS = 8


@dataclass(frozen=True)
class Noise:
    """White Gaussian noise.

    Attributes
    ----------
    sigmas : tuple of float
        The standard deviation in each channel.
    """

    sigmas: tuple[float, ...]

    @property
    def sigma(self) -> float:
        """The overall standard deviation."""
        return math.hypot(*self.sigmas) / math.sqrt(len(self.sigmas))


@functools.lru_cache(maxsize=64)
def _bands(shape: Shape) -> tuple[Shape, Array]:
    """The block for patches of this shape, and each coefficient's band: 0 mean, 1 low, 2 high."""
    long_axes = sum(n >= 8 for n in shape)
    block = [1, 1, 1]
    for axis in sorted(range(3), key=lambda a: (shape[a], a), reverse=True):
        block[axis] = min(shape[axis], 8 if long_axes > 1 else 16, 64 // math.prod(block))
    frequency = sum(np.ix_(*(np.arange(side) / side for side in block))).ravel()  # type: ignore[union-attr]
    bands = np.where(frequency > 0.5 * frequency.max(), 2, 1).astype(np.intp)
    bands[0] = 0
    return tuple(block), bands


def white_sigma(patches: Array, threads: int) -> float:
    """The noise level in one channel's patches.

    Blocks are ranked by their low DCT bands and measured in their high ones. For white noise the
    two are independent, so picking quiet blocks leaves out texture without biasing the level.
    """
    block, bands = _bands(patches.shape[1:])
    if len(bands) == 1:
        return 0.0
    count = len(patches) * math.prod(n // side for n, side in zip(patches.shape[1:], block, strict=True))
    found = np.zeros((3, count))
    team = share(threads, patches.size)
    lowest, highest = _kernels.reductions.value_range(patches.reshape(-1), team)
    span = highest / 2 - lowest / 2
    if span < np.finfo(patches.dtype).tiny:
        return 0.0
    basis0, basis1, basis2 = (dct_basis(side, np.float32) for side in block)
    _kernels.spectra.band_energies(patches, basis0, basis1, basis2, bands, 1 / span, found, team)
    low, high = found[1] / max((bands == 1).sum(), 1), found[2] / (bands == 2).sum()
    last = min(max(int(_QUIET_SHARE * count), _QUIET_BLOCKS), (count + 1) // 2) - 1
    limit = np.partition(low, last)[last]
    # Any block whose low bands are weaker than noise alone is quiet too, and steadies the mean.
    limit = max(limit, high[low <= limit].mean())
    return span * math.sqrt(high[low <= limit].mean())
