"""Fit the noise's variance, even or rising with the intensity, to the quiet blocks.

Blocks are ranked by their low band and measured in their high one. For white noise the two are
independent, so picking quiet blocks leaves out texture without biasing the level.
"""

import math
from dataclasses import replace

import numpy as np

from ..._core.types import Array
from .._clipping import variance_share
from .._noise import Noise
from ._blocks import Blocks

# The share of blocks, quietest first, that an estimate always uses, and their least number.
_QUIET_SHARE, _QUIET_BLOCKS = 0.05, 8
# Below this many coefficients, the estimate's scatter matters more than a little texture.
_SCARCE = 2000
# Shot noise is looked for in this many bands of intensity, among this share of each one's blocks.
_BINS, _BIN_SHARE = 12, 0.25
# The variance must rise by this factor from the darkest band to the brightest.
_LEAST_RISE = 1.5


def _quietest(low: Array) -> float:
    last = min(max(int(_QUIET_SHARE * len(low)), _QUIET_BLOCKS), (len(low) + 1) // 2) - 1
    return float(np.partition(low, last)[last])


def quiet_sigma(blocks: Blocks) -> float:
    """The deviation of even noise."""
    if blocks.count == 0:
        return 0.0
    limit = _quietest(blocks.low)
    # Any block whose low band is about as weak as noise alone is quiet too, and steadies the mean.
    # In a short signal only the blocks with a jump need to go.
    scarce = blocks.freedom <= 8 and blocks.count * blocks.freedom < _SCARCE
    leniency = 2.5 if scarce else 0.85 if blocks.freedom > 6 else 1.0
    for _ in range(2):
        limit = max(limit, leniency * blocks.high[blocks.low <= limit].mean())
    return blocks.unit * math.sqrt(blocks.high[blocks.low <= limit].mean())


def looks_white(blocks: Blocks, ratio: float = 1.3) -> bool:
    """Whether the quiet blocks have at most `ratio` times the energy in their low band as in their high."""
    quiet = blocks.low <= _quietest(blocks.low) if blocks.count else slice(0)
    return blocks.count > 0 and bool(blocks.low[quiet].sum() <= ratio * blocks.high[quiet].sum())


def fit(blocks: Blocks, clipped: tuple[float | None, float | None]) -> Noise:
    """Even or shot noise, allowing for what clipping took from the variance."""
    if clipped == (None, None):
        return _shot(blocks) or Noise(quiet_sigma(blocks))
    # Start from the blocks far from the limits, where clipping does not make them look quiet.
    distance = np.min([np.abs(blocks.mean - limit) for limit in clipped if limit is not None], axis=0)
    noise = Noise(quiet_sigma(blocks.pick(distance >= np.median(distance))), clipped=clipped)
    for _ in range(4):
        left = np.broadcast_to(variance_share(noise, blocks.mean), blocks.count)
        mended = blocks._replace(low=blocks.low / left, high=blocks.high / left).pick(
            left >= min(0.6, np.median(left))
        )
        noise = replace(_shot(mended) or Noise(quiet_sigma(mended)), clipped=clipped)
    low, high = clipped
    if (
        low is not None
        and noise.gain
        and noise.sigma * noise._shot(np.array(low)) < 2 * noise.gain**2 / noise.sigma
    ):
        return fit(blocks, (None, high))  # too dark for more than a photon or two: zeros, not clipping
    return noise


def counts(blocks: Blocks, zero: float, step: float) -> Noise | None:
    """Poisson noise in photons of size `step`, if the variance in photons equals their mean."""
    photons = float((blocks.mean - zero).sum()) / step
    variance = float(blocks.high.sum()) * (blocks.unit / step) ** 2
    if (
        blocks.count < 8
        or not 0.85 * photons < variance < 1.2 * photons
        or blocks.low.sum() > 3 * blocks.high.sum()
    ):
        return None
    mean = photons / blocks.count
    return Noise(step * math.sqrt(mean), gain=step, level=zero + step * mean, step=step)


def _shot(blocks: Blocks) -> Noise | None:
    """Variance affine in the intensity, if that fits far better than a constant."""
    bins = min(_BINS, blocks.count // 12)
    if bins < 4:
        return None
    each = blocks.count // bins
    groups = np.argsort(blocks.mean)[-bins * each :].reshape(bins, each)
    quiet = max(int(_BIN_SHARE * each), 6)
    groups = groups[np.arange(bins)[:, None], np.argpartition(blocks.low[groups], quiet, axis=1)[:, :quiet]]
    y = blocks.high[groups].sum(axis=1) / quiet
    if y.min() <= 0 or y.max() < _LEAST_RISE * y.min():
        return None
    level = float(blocks.mean.mean())
    x = ((blocks.mean[groups] - level) / blocks.unit).mean(axis=1)
    if x[-1] - x[0] <= 1e-6:
        return None
    # Errors are relative, and a band with no quiet blocks counts for little.
    weights = 1 / (np.maximum(blocks.low[groups].mean(axis=1), y) * y)
    weights /= weights.sum()
    middle, flat = weights @ x, weights @ y
    slope = weights @ ((x - middle) * y) / (weights @ (x - middle) ** 2)
    line = flat + slope * (x - middle)
    if (
        slope <= 0
        or line[-1] < _LEAST_RISE * line[0]
        or weights @ (y - line) ** 2 > 0.15 * weights @ (y - flat) ** 2
    ):
        return None
    variance = flat - slope * middle
    if variance <= 0:
        return None
    return Noise(blocks.unit * math.sqrt(variance), gain=float(slope) * blocks.unit, level=level)
