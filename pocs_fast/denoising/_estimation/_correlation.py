"""Recognise spatially correlated noise.

Among every second, third or fourth sample such noise is white again, and its measured level stops
growing with the stride. Texture also grows with the stride, but does not stop.
"""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from ..._core.types import Array
from .._noise import Noise
from . import _variance
from ._blocks import Blocks, block_means, high_share, measure

# The level has stopped growing if doubling the stride raises it by less than this factor...
_PLATEAU = 1.25
# ...and it must by then be this far above the level among all samples.
_RISE = 1.3
# A faint correlation cannot explain a rise; for a weak one, the plateau must be this flat.
_FAINT, _WEAK, _FLAT = 0.2, 0.45, 1.13
# Limits on the frame's deviation over the noise's, and on the 90th percentile of the steps over
# their median, which is 2.44 for Gaussian noise.
_ALONE, _HEAVY_TAIL = 1.15, 2.65
_AMPLE = 50_000
# Fewer samples than this, in a signal or in anything else, have too few quiet places to judge by.
_FEWEST = 1 << 11, 1 << 14


def fit(patches: Array, dead: Array | None, white: Noise, threads: int) -> Noise | None:
    """The correlated noise, if there is any, given what was measured as if it were white."""
    axes = [axis for axis in (1, 2, 3) if patches.shape[axis] > 1]
    thinned = [axis for axis in axes if patches.shape[axis] >= 16]

    @functools.cache
    def at_stride(stride: int) -> Blocks:
        skipped = None if dead is None else _phases(dead, thinned, stride)
        return measure(_phases(patches, thinned, stride), skipped, threads, side=4, tolerated=0.1).varying()

    if not thinned or patches.size < _FEWEST[len(axes) > 1]:
        return None
    for stride in (2, 3, 4):
        if at_stride(2 * stride).count < 64:
            return None
        near, far = (_variance.fit(at_stride(s), white.clipped) for s in (stride, 2 * stride))
        if far.sigma < _PLATEAU * near.sigma:
            noise = _variance.fit(at_stride(stride + 1), white.clipped)
            if noise.sigma < _RISE * white.sigma or not _variance.looks_white(at_stride(stride + 1), 0.6):
                return None
            # One stride can resonate with a camera's resampling pattern; several do not.
            wider = [_variance.fit(at_stride(s), white.clipped).sigma for s in range(stride + 1, stride + 4)]
            factor = min(float(np.mean(wider)) / noise.sigma, 1.1)
            noise = replace(noise, sigma=factor * noise.sigma, gain=factor**2 * noise.gain)
            correlation = tuple(_along(patches, dead, noise, axis) for axis in axes)
            noise = replace(noise, correlation=correlation)
            return None if _is_texture(patches, noise, white.sigma, far.sigma / near.sigma) else noise
    return None


def _is_texture(patches: Array, noise: Noise, white: float, growth: float) -> bool:
    """Even texture, such as grass or gravel, levels off too. Taking it for noise would erase the picture."""
    strongest, small = max(noise.correlation), patches.size < _AMPLE
    if strongest < _FAINT or (strongest < _WEAK and growth > _FLAT):
        return True
    # The model must predict the finest grain. If there is far more, that grain is the real noise.
    rhos = iter(noise.correlation)
    share = high_share(patches.shape[1:], [next(rhos) if n > 1 else 0.0 for n in patches.shape[1:]])
    least = (0.75 if small else 0.5) * math.sqrt(share)
    if not least < white / noise.sigma < 1.25 * math.sqrt(max(share, 0.03)):
        return True
    # On little evidence, or with nothing else in the frame, the steps must be as Gaussian as noise's.
    middle, tail = np.quantile(np.abs(np.diff(patches, axis=-1)), [0.5, 0.9])
    return bool((small or np.std(patches / noise.sigma) < _ALONE) and tail > _HEAVY_TAIL * middle)


def _phases(x: Array, axes: list[int], stride: int) -> Array:
    """Every `stride`-th sample along the axes, for each way of starting, as one batch."""
    cuts = [
        [slice(start, n - n % stride, stride) for start in range(stride)] if axis in axes else [slice(None)]
        for axis, n in enumerate(x.shape)
    ]
    return np.concatenate([x[cut] for cut in itertools.product(*cuts)])


def _along(patches: Array, dead: Array | None, noise: Noise, axis: int) -> float:
    """The correlation of neighbours, from ``mean(diff ** 2) = 2 * (1 - correlation) * variance``."""
    steps = np.diff(patches, axis=axis) / noise.sigma
    block = tuple(min(n, 8 if sum(m > 1 for m in steps.shape[1:]) > 1 else 64) for n in steps.shape[1:])
    trimmed = (*[slice(None)] * axis, slice(-1))
    energies = block_means(steps**2, block) / noise._shot(block_means(patches[trimmed], block))
    if dead is not None and (alive := block_means(dead[trimmed], block) < 0.05).any():
        energies = energies[alive]
    # A little below the median, as edges only add.
    return float(np.clip(1 - np.quantile(energies, 0.4) / 2, 0, 0.98))
