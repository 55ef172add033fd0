"""Estimate the noise of one channel from a sample of patches."""

from dataclasses import replace

import numpy as np

from ... import _kernels
from ..._core.types import Array
from ..._kernels.threads import share
from .._neighbours import flat_ranks
from .._noise import Noise
from .._outliers import repair
from . import _correlation, _tails, _variance
from ._blocks import measure

__all__ = ["estimate", "white_sigma"]

# With fewer whole blocks of valid samples than this, the valid samples are strung together instead.
_FEWEST_BLOCKS = 32

# Data with fewer levels than this may be photon counts, whose many zeros are neither padding nor clipping.
_FEW_LEVELS = 24


def estimate(patches: Array, valid: Array | None, outliers: bool, threads: int) -> Noise:
    """The noise in a (patches, planes, rows, columns) sample; samples that are not `valid` are filled in."""
    patches, valid = _usable(patches, valid, threads)
    if patches.size < 2:
        return Noise(0)
    low, high = _kernels.reductions.value_range(patches.reshape(-1), share(threads, patches.size))
    if high / 2 - low / 2 < np.finfo(patches.dtype).tiny:
        return Noise(0)
    axes, step = sum(n > 1 for n in patches.shape[1:]), _step(patches if valid is None else patches[valid])
    excess, spread = flat_ranks(patches, axes, threads)
    noise = _regular(patches, valid, excess, spread, step, threads)
    tails = _tails.find(patches, excess, spread, noise, high - low) if outliers else None
    if tails is None:
        return noise
    # Only the clear outliers go: pulling in the doubtful ones too would shrink the estimate.
    patches = repair(patches, tails, axes, threads, least=2.0)
    noise = _regular(patches, valid, *flat_ranks(patches, axes, threads), step, threads)
    return replace(noise, outliers=tails.outliers, outlier_size=tails.outlier_size, impulses=tails.impulses)


def white_sigma(patches: Array, threads: int, valid: Array | None = None) -> float:
    """The level of the noise if it is white and even."""
    patches, valid = _usable(patches, valid, threads)
    if patches[0].size < 2:
        return 0.0
    return _variance.quiet_sigma(measure(patches, None if valid is None else ~valid, threads).varying())


def _usable(patches: Array, valid: Array | None, threads: int) -> tuple[Array, Array | None]:
    if valid is None or measure(patches, ~valid, threads).count >= _FEWEST_BLOCKS:
        return patches, valid
    return patches[valid].reshape(1, 1, 1, -1), None


def _regular(
    patches: Array, valid: Array | None, excess: Array, spread: Array, step: float, threads: int
) -> Noise:
    """The noise apart from outliers."""
    dead = None if valid is None else ~valid
    blocks = measure(patches, dead, threads)
    few_levels = step > 0 and np.ptp(patches) < _FEW_LEVELS * step
    if few_levels and (counted := _variance.counts(blocks, float(patches.min()), step)):
        return counted
    if blocks.varying().count < blocks.count:
        # Padding, saturation or a zeroed background says nothing of the noise elsewhere.
        flat = spread == 0 if dead is None else dead | (spread == 0)
        textured = measure(patches, flat, threads, tolerated=0.05)
        if textured.count >= 8 or not _variance.looks_white(blocks.varying()):
            blocks, dead = textured, flat
    blocks = blocks.varying()
    if blocks.count == 0:
        return Noise(0, step=step)
    clipped = (None, None) if few_levels else _limits(patches, excess, step)
    noise = _variance.fit(blocks, clipped)
    if not _variance.looks_white(blocks):
        noise = _correlation.fit(patches, dead, noise, threads) or noise
    return replace(noise, step=step)


def _step(values: Array) -> float:
    """The spacing of the values if they lie on a grid, else zero."""
    levels = np.unique(values.reshape(-1)[:: max(values.size // 2048, 1) | 1]).astype(np.float64)
    gaps = np.diff(levels)
    if len(gaps) < 2 or gaps.min() < 64 * np.spacing(values.dtype.type(np.abs(levels).max())):
        return 0.0
    multiples = gaps / gaps.min()
    return (
        float(gaps.sum() / multiples.round().sum())
        if np.abs(multiples - multiples.round()).max() < 0.05
        else 0.0
    )


def _limits(patches: Array, excess: Array, step: float) -> tuple[float | None, float | None]:
    """The lowest and highest value, each if the noisy samples pile up there."""
    stride = patches.size // 16384 | 1
    values = patches.reshape(-1)[::stride].copy()
    found: list[float | None] = []
    for end, side in ((float(values.min()), 1), (float(values.max()), -1)):
        at_end = values == end
        count = np.count_nonzero(at_end)
        piled = count > max(1e-3 * values.size, 5)
        if piled:
            # Clipping leaves lone samples at the limit, which a flat region does not; and far more
            # there than one step inside, which the zeros of a low photon count are not.
            lone = np.count_nonzero(excess.reshape(-1)[::stride][at_end])
            beside = np.count_nonzero(side * (values - end) <= 1.5 * step) - count
            piled = lone > max(2e-4 * values.size, 3) and count > 2 * beside
        found.append(end if piled else None)
    return (found[0], found[1]) if found[0] != found[1] else (None, None)
