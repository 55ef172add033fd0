"""Read the noise of a signal that is sampled far more finely than its filter passes.

A run of 32 samples shows such noise as a smooth curve. In every fourth or sixteenth sample it is plain.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._frames.sampling import Sample
from ._blocks import EDGES
from ._channel import Channel, ChannelEstimate

_STRIDES = 4, 16, 64
# Fewer samples are read while a run's low frequencies have this many times the power of its high ones,
_STEEP = 50
# in this share of the runs. Between a signal's own events they have not.
_NEARLY_ALL = 0.9
# So many samples must be left in a patch, and in all.
_FEWEST, _FEWEST_IN_ALL = 64, 256
# A reading is adopted if its sigma is this many times the last one, or larger at all if that was doubtful,
_LARGER = 1.3
# and its variance at most this share of the signal's. Otherwise the signal itself may be a smooth random one.
_MOST = 0.5
# The network must give these log odds that there is noise,
_SURELY = 3.0
# and may have this much doubt of its level.
_MOST_DOUBT = 0.25


class Slow(NamedTuple):
    """Noise that was read from fewer samples."""

    sigma: float
    spectrum: Array  # at the full rate
    estimate: ChannelEstimate


def read(fine: ChannelEstimate, sigma: float, sample: Sample, threads: int) -> Slow | None:
    """Noise that is much stronger than the `sigma` of a reading of all samples, if there is any."""
    channel, estimate, found = fine.channel, fine, None
    for stride in _STRIDES if channel.axes == 1 and not channel.strung else ():
        length = channel.patches.shape[-1] // stride
        if (
            length < _FEWEST
            or length * len(channel.patches) < _FEWEST_IN_ALL
            or not _is_steep(estimate.channel)
        ):
            break
        estimate = ChannelEstimate.of(_thinned(channel, sample, stride), threads)
        slow, predictions = estimate.terms(even=True, shaped=False)["sigma"], estimate.predictions
        if not slow or predictions.noisy < _SURELY or predictions.grain > 0 or estimate.doubt > _MOST_DOUBT:
            continue
        share = (slow / estimate.channel.span) ** 2 / estimate.channel.views[0].spread
        last, doubt = (found.sigma, found.estimate.doubt) if found else (sigma, fine.doubt)
        if slow > (1 if doubt > _MOST_DOUBT else _LARGER) * last and share <= _MOST:
            found = Slow(slow, _spectrum(fine, (sigma / slow) ** 2, estimate, stride), estimate)
    return found


def _is_steep(channel: Channel) -> bool:
    if not channel.views:
        return False
    low, _, high = channel.views[0].broad_bands
    return bool(np.count_nonzero(low - high > math.log(_STEEP)) > _NEARLY_ALL * len(low))


def _thinned(channel: Channel, sample: Sample, stride: int) -> Channel:
    """Every so many samples, the same ones if the signal is reversed."""
    first = (channel.patches.shape[-1] - 1) % stride if 2 in sample.orientation.flipped else 0
    patches = np.ascontiguousarray(channel.patches[..., first::stride])
    valid = None if channel.valid is None else np.ascontiguousarray(channel.valid[..., first::stride])
    extent = (1, 1, -(-sample.extent[-1] // stride))
    layout = sample._replace(patches=patches[None], corners=sample.corners // stride, extent=extent)
    return Channel.of(patches, valid, layout, 1)


def _spectrum(fine: ChannelEstimate, share: float, slow: ChannelEstimate, stride: int) -> Array:
    """The slow spectrum in the lowest bins, and above them that of the fine noise, with this share."""
    bins = EDGES[1][-1]
    above, below = (np.ones(bins) if (power := one.spectrum()) is None else power for one in (fine, slow))
    spectrum = np.repeat(share * above, stride)
    spectrum[:bins] = stride * below
    normal: Array = spectrum / spectrum.mean()
    return normal
