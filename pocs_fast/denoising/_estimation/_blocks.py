"""The mean and the low and high DCT energy of small blocks."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _kernels
from ..._core.dct import dct_basis, dct_variances
from ..._core.types import Array, Shape
from ..._kernels.threads import share


class Blocks(NamedTuple):
    """Energies are per coefficient, over `unit` squared: both equal the variance for white noise."""

    mean: Array
    low: Array
    high: Array
    unit: float
    freedom: int  # coefficients in the high band

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.mean)

    def pick(self, kept: Array) -> "Blocks":
        return self._replace(mean=self.mean[kept], low=self.low[kept], high=self.high[kept])

    def varying(self) -> "Blocks":
        """Without the constant blocks."""
        return self if self.low.all() else self.pick((self.low > 0) | (self.high > 0))


@functools.lru_cache(maxsize=64)
def _bands(shape: Shape, side: int) -> tuple[Shape, Array]:
    """The block for patches of this shape, and each coefficient's band: 0 mean, 1 low, 2 high."""
    longest = side if sum(n >= side for n in shape) > 1 else 2 * side
    block = [1, 1, 1]
    for axis in sorted(range(3), key=lambda a: (shape[a] >= longest, a), reverse=True):
        block[axis] = min(shape[axis], longest, side * side // math.prod(block))
    frequency = functools.reduce(np.add.outer, [np.arange(n) / n for n in block]).ravel()
    bands = np.where(frequency > 0.5 * frequency.max(), 2, 1).astype(np.intp)
    bands[0] = 0
    return tuple(block), bands


def high_share(shape: Shape, correlation: Sequence[float]) -> float:
    """The energy in the high band, for unit noise with this correlation along each of the three axes."""
    block, bands = _bands(shape, 8)
    lags = (np.subtract.outer(np.arange(n), np.arange(n)) for n in block)
    along = [dct_variances(rho**lag**2) for rho, lag in zip(correlation, lags, strict=True)]
    return float(functools.reduce(np.multiply.outer, along).ravel()[bands == 2].mean())


def block_means(x: Array, block: Shape) -> Array:
    """The mean of each whole block of a batch, in the order of `measure`."""
    counts = [n // side for n, side in zip(x.shape[1:], block, strict=True)]
    whole = x[:, *(slice(count * side) for count, side in zip(counts, block, strict=True))]
    split = whole.reshape(len(x), counts[0], block[0], counts[1], block[1], counts[2], block[2])
    found: Array = split.mean(axis=(2, 4, 6)).ravel()
    return found


def measure(
    patches: Array, dead: Array | None, threads: int, side: int = 8, tolerated: float = 0.0
) -> Blocks:
    """The whole blocks of a batch, but for those with more than a `tolerated` share of `dead` samples."""
    block, bands = _bands(patches.shape[1:], side)
    team = share(threads, patches.size)
    lowest, highest = _kernels.reductions.value_range(patches.reshape(-1), team)
    unit = max(highest / 2 - lowest / 2, float(np.finfo(patches.dtype).tiny))
    count = len(patches) * math.prod(n // length for n, length in zip(patches.shape[1:], block, strict=True))
    found = np.zeros((3, count))
    basis0, basis1, basis2 = (dct_basis(length, np.float32) for length in block)
    _kernels.spectra.band_energies(patches, basis0, basis1, basis2, bands, 1 / unit, found, team)
    _, lows, highs = np.maximum(np.bincount(bands, minlength=3), 1).tolist()
    blocks = Blocks(found[0], found[1] / lows, found[2] / highs, unit, highs)
    return blocks if dead is None else blocks.pick(block_means(dead, block) <= tolerated)
