"""Recognise outliers: lone samples far outside calm neighbours, more often than noise would put them."""

import math

import numpy as np

from ..._core.types import Array
from .._noise import Noise

# Samples are judged against the mean spread of neighbours over a run of this length. For Gaussian
# noise that spread is 1.7 sigma, and one sample in 10,000 lies 2.1 spreads outside.
_RUN, _SPREAD, _FAR, _VERY_FAR = 32, 1.7, 2.1, 6.0

# Photographs have a few lone specks too. Outliers must be more frequent than this, unless one lies
# this many spreads out.
_OFTEN, _OFTEN_VERY_FAR = 1.5e-3, 1.5e-4
_GLARING = 15


def find(patches: Array, excess: Array, spread: Array, noise: Noise, span: float) -> Noise | None:
    """The outliers, with a provisional sigma; `noise` is what was measured with them still in."""
    runs = patches.size // _RUN
    if runs < 4:
        return None
    usual = np.einsum("ij->i", spread.reshape(-1)[: runs * _RUN].reshape(runs, _RUN)) / _RUN
    sizes = np.abs(excess.reshape(-1)[: runs * _RUN])
    at = np.flatnonzero(sizes.reshape(runs, _RUN) > np.maximum(_FAR * usual, 3 * noise.step)[:, None])
    at = at[sizes[at] > 2 * spread.reshape(-1)[at]]
    large = sizes[at] > np.maximum(_GLARING * np.maximum(usual[at // _RUN], noise.sigma), 0.25 * span)
    glaring = bool((large & (spread.reshape(-1)[at] > 0)).any())
    if len(at) < max(_OFTEN_VERY_FAR * patches.size, 3) and not glaring:
        return None
    values, jumps = patches.reshape(-1)[at], excess.reshape(-1)[at].astype(np.float64)
    impulses = _impulses(values, jumps, span) if span > 16 * noise.step else ()
    if not impulses and noise.gain:  # lone photons in the dark are signal
        dark = noise.sigma * np.sqrt(noise._shot(values - jumps))
        beyond = np.abs(jumps) > 4 * (dark + noise.gain)
        at, jumps = at[beyond], jumps[beyond]
    if not impulses and noise.clipped != (None, None):  # clipped neighbours only look calm
        beyond = np.abs(jumps) > 4 * noise.sigma
        at, jumps = at[beyond], jumps[beyond]
    very_far = np.count_nonzero(np.abs(jumps) > np.maximum(_VERY_FAR * usual[at // _RUN], 0.1 * span))
    rare = len(at) < max(_OFTEN * patches.size, 5) and very_far < max(_OFTEN_VERY_FAR * patches.size, 3)
    if rare and not (glaring and very_far):
        return None
    calm = usual[usual > 0]
    sigma = float(np.quantile(calm, 0.25)) / _SPREAD if len(calm) else 0.0
    size, share = float(np.abs(jumps).mean()), len(at) / patches.size
    if impulses:
        share = float(np.mean(np.isin(patches, impulses) & (spread > 0) | (np.abs(excess) > 0.15 * span)))
    else:  # most outliers of a wide Gaussian are too small to be seen
        threshold = (_FAR * _SPREAD + 1) * sigma
        size = max(1.25 * (size - 0.6 * threshold), 3 * sigma)
        share /= math.erfc(threshold / size / math.sqrt(2)) if size else 1
    return Noise(sigma, outliers=min(share, 0.5), outlier_size=size, impulses=impulses, step=noise.step)


def _impulses(values: Array, jumps: Array, span: float) -> tuple[float, ...]:
    """The one low and one high value that nearly all large outliers take, if they do."""
    found, covered, large = [], 0, np.abs(jumps) > 0.15 * span
    for side in (large & (jumps < 0), large & (jumps > 0)):
        levels, counts = np.unique(values[side], return_counts=True)
        if len(levels) and counts.max() >= 3:
            found.append(float(levels[counts.argmax()]))
            covered += int(counts.max())
    return tuple(found) if covered >= 0.8 * large.sum() else ()
