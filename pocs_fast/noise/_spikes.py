"""Recognise spikes: lone samples far outside calm neighbours, more often than noise would put them.

Contamination has both signs, and salt and pepper takes two fixed values. Stars, spectral peaks, photons
and speckle have one sign, and most have wings; so those are signal unless the caller says otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array
from .._kernels.threads import share
from ._channel import Channel
from ._evidence import quantiles

# Samples are judged against the mean spread of neighbours over the kernel's run of samples. For Gaussian
# noise that spread is 1.7 sigma, and one sample in 10,000 lies 2.1 spreads outside.
_RUN, _SPREAD, _FAR, _CHANCE = 32, 1.7, 2.1, 1e-4
# Photographs have a few lone specks too. Spikes must be 15 times as frequent as chance, or as
# frequent and three times as far out.
_OFTEN, _VERY_FAR = 15 * _CHANCE, 6.0
# An impulse is large if it spans this share of the data's range, and fixed if this share of the large agree.
_LARGE, _AGREEING = 0.15, 0.8
# Contamination has at least this share of its spikes on either side.
_EITHER_SIDE = 0.2
# Spikes have wings if the samples next to them lean their way by this share of their height.
_WINGS = 0.1
_FEWEST = 3
# A spike also lies this many quantisation steps outside its neighbours, and this many of their own spreads.
_STEPS, _OWN_SPREADS = 3, 2
# Data with fewer levels than this are counts, whose equal values are no impulses.
_FEW_LEVELS = 16
# Shares of the data's range: a rare spike matters from the first; clipping leaves no noise as large as
# the second; and the third allows for rounding.
_VISIBLE, _HUGE, _ROUNDING = 0.1, 0.75, 1e-6


class Spikes(NamedTuple):
    """Spikes in a batch."""

    at: Array  # flat indices
    heights: Array  # beyond the neighbours' range, signed
    usual: Array  # the spread of neighbours, in each run

    def pick(self, kept: Array) -> "Spikes":
        """Some of them."""
        return self._replace(at=self.at[kept], heights=self.heights[kept])


class Verdict(NamedTuple):
    """What spikes are."""

    two_sided: bool
    share: float
    size: float
    impulses: tuple[float, ...]
    sigma: float  # a rough level of the noise without them


def find(channel: Channel, step: float) -> Spikes:
    """A channel's spikes, if it is quantised in this step."""
    excess, spread = (part.reshape(-1) for part in channel.ranks())
    usual, marks = np.empty(excess.size // _RUN, excess.dtype), np.zeros(excess.size, np.uint8)
    team = share(channel.threads, excess.size // 2)
    _kernels.local.mark_spikes(excess, spread, _FAR, _STEPS * step, _OWN_SPREADS, usual, marks, team)
    at = np.flatnonzero(marks.view(bool))
    return Spikes(at, excess[at].astype(np.float64), usual)


def judge(channel: Channel, spikes: Spikes, step: float) -> Verdict | None:
    """What the spikes are; None if they are too few to matter."""
    patches, span = channel.patches, 2 * channel.unit
    if len(spikes.at) < _OFTEN * patches.size and not _very_far(spikes, span).any():
        return None
    values = patches.reshape(-1)[spikes.at]
    impulses = _impulses(values, spikes.heights, span) if span > _FEW_LEVELS * step else ()
    if len(impulses) < 2:
        # Neighbours that were clipped only look calm.
        around, margin = values - spikes.heights, _ROUNDING * span
        inside = (around > channel.low + margin) & (around < channel.high - margin)
        spikes = spikes.pick(inside | (np.abs(spikes.heights) > _HUGE * span))
    heights, usual, very_far = spikes.heights, spikes.usual, _very_far(spikes, span)
    often = len(heights) >= max(_OFTEN * patches.size, 2 * _FEWEST)
    if not often and not very_far.any():
        return None
    if not often:
        spikes = spikes.pick(very_far)
    rarer = min(np.count_nonzero(spikes.heights > 0), np.count_nonzero(spikes.heights < 0))
    balanced = rarer >= max(_EITHER_SIDE * len(spikes.at), _FEWEST, _CHANCE * patches.size / 2)
    fixed = len(impulses) == 2 and len(heights) >= _OFTEN / 3 * patches.size
    two_sided = fixed or (balanced and not _have_wings(patches, spikes, channel.axes))

    calm = usual[usual > 0]
    sigma = quantiles(calm, 0.25)[0] / _SPREAD if len(calm) else 0.0
    size, share = float(np.abs(heights).mean()), len(heights) / patches.size
    if impulses:
        excess, spread = channel.ranks()
        share = float(np.mean(np.isin(patches, impulses) & (spread > 0) | (np.abs(excess) > _LARGE * span)))
    else:  # most outliers of a wide Gaussian are too small to be seen, and the rest look larger than it
        threshold = (_FAR * _SPREAD + 1) * sigma
        size = max(1.25 * (size - 0.6 * threshold), 3 * sigma)
        share /= math.erfc(threshold / size / math.sqrt(2)) if size else 1
    return Verdict(bool(two_sided), min(share, 0.5), size, impulses, sigma)


def _very_far(spikes: Spikes, span: float) -> Array:
    found: Array = np.abs(spikes.heights) > np.maximum(
        _VERY_FAR * spikes.usual[spikes.at // _RUN], _VISIBLE * span
    )
    return found


def _impulses(values: Array, heights: Array, span: float) -> tuple[float, ...]:
    """The one low and one high value that nearly all large spikes take, if they do."""
    found, covered, counted = [], 0, 0
    for side in (heights < 0, heights > 0):
        large = side & (np.abs(heights) > _LARGE * span)
        # On a dark picture no pepper is large.
        levels, counts = np.unique(values[large if large.sum() >= _FEWEST else side], return_counts=True)
        if len(levels) and counts.max() >= max(_FEWEST, counts.sum() / 2):
            found.append(float(levels[counts.argmax()]))
            covered += int((values[large] == found[-1]).sum())
        counted += int(large.sum())
    return tuple(found) if covered >= max(_AGREEING * counted, _FEWEST) else ()


def _have_wings(patches: Array, spikes: Spikes, axes: int) -> bool:
    """Whether the spikes' nearest neighbours lean their way, against those three samples off."""
    flat, strides = patches.reshape(-1), np.array([1] if axes <= 1 else [1, patches.shape[-1]])
    near, far = (
        flat.take(np.add.outer(spikes.at, distance * np.r_[strides, -strides]), mode="clip").mean(axis=1)
        for distance in (1, 3)
    )
    return bool(np.median((near - far) / spikes.heights) > _WINGS)
