"""Measure the spectrum of the floor, and decide whether it is noise or even texture.

The constants here weigh signs against each other, so they have no derivation. They were chosen on the
tuning half of the benchmark's images.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.types import Array, Shape
from . import _floor, _power
from ._blocks import Blocks, frequencies
from ._channel import Channel
from ._evidence import SIGNIFICANT

#: Gives the factors that even out some blocks' energies, from the blocks and which of them are usable.
Scales = Callable[[Blocks, Array], Array]

# A larger block speaks for the frequencies below this share of Nyquist's, and little for the rest. The
# mean's variance is not measured, but guessed from its neighbours', and counts as little.
_LOW, _LITTLE = 0.26, 0.01
# A larger block is read only if its floor has this many; fewer give too rough a spectrum.
_FEWEST = 20
# How many times less the power may fall in each lower octave, where the scene may be in it. Where it hardly
# can be, the fall need only not grow.
_FLATTENING = 8.0

# Compression empties the coefficients of quiet blocks, which shows in their kurtosis, and leaves more
# noise in busy ones: a power of their energy, up to a limit. These are that power at an excess
# kurtosis of 1, the most that it may be, and the limit.
_GROWTH, _MOST_GROWTH, _BUSIEST = 0.2, 0.7, 16
# This share of what it adds is white, as its errors are spread over all frequencies.
_WHITE = 0.75

# The log of the arithmetic over the geometric mean of a spectrum that matters. Neighbours are then
# correlated by 0.2, and taking the noise for white would cost about 0.5 dB.
_LEAST_COLOUR = 0.05
# The standard error of a floor's slope, times the root of its number of blocks; more than the second
# number of them say no more about texture.
_SLOPE_ERROR, _AMPLE = 0.9, 400
# A slope beyond this, or twice the rise, comes from a few dark or saturated blocks and adds no doubt.
_SOFTEST = 0.6
# A camera's luminance floor seldom rises by more than this, in logs. Beyond it even the quiet blocks are
# mostly scene, as in a clean scan, and the deviation is lowered by the factor that the rise has to spare.
_HIGHEST_RISE = 1.5
# The terms of `_doubt`. Up to the last number times the limit, a floor is kept with a note.
_RISE_WEIGHT, _TOLERATED, _MOST_DOUBT, _DOUBTFUL = 0.3, 0.25, 0.11, 2
# Noise's blocks are skewed by less than this, and by less than the second number even for speckle.
_SKEW, _SPECKLE_SKEW = 0.35, 1.5
# A floor whose neighbours are correlated by more than this along every axis could be a smooth random scene.
# It is taken for one if it is this much of the data's deviation; or if its power still falls by the
# fourth number from the lowest frequencies to the next, and it is the third or even at every scale.
_SMOOTH, _ALONE, _DOMINANT, _STILL_FALLING = 0.75, 0.85, 0.5, 1.5


class Colour(NamedTuple):
    """A floor's power, in the blocks' units and not scaled to 1, and what speaks for its being noise."""

    power: Array
    scores: tuple[Array, ...]  # the blocks' energies over the floor's, at each scale
    colour: float  # the log of the spectrum's arithmetic over its geometric mean
    doubt: float  # below 1, it is noise
    even: bool  # whether nearly all quiet blocks stand on it
    one_sided: bool  # whether it is made of peaks, as in a crowded star field
    tonal: bool  # whether it is made of tones or fringes

    @property
    def is_noise(self) -> bool:
        """Whether the floor is coloured noise."""
        return self.colour > _LEAST_COLOUR and self.doubt < 1 and not (self.one_sided or self.tonal)

    @property
    def is_doubtful(self) -> bool:
        """Whether the floor is coloured, and might be noise, but is kept."""
        near = self.doubt >= 1 and (self.even or self.doubt < _DOUBTFUL)
        return self.colour > _LEAST_COLOUR and near and not (self.one_sided or self.tonal)


def measure(
    channel: Channel,
    scales: Scales,
    follows_intensity: bool,
    guide: Colour | None = None,
    finest: _floor.Floor | None = None,
) -> Colour | None:
    """The floor at every scale that has enough blocks. A `guide`, such as luminance, says which are quiet.

    `finest` is the floor at the first scale, if that is known.
    """
    floors: list[_floor.Floor] = []
    measured = []
    while found := channel.blocks(len(floors), staggered=True):
        blocks, scale = found[0], len(floors)
        if guide is not None and scale >= len(guide.scores):
            break
        known = None if scale else finest
        floor = known or _floor.floor(blocks, scales(*found), None if guide is None else guide.scores[scale])
        if floor is None or (scale and floor.independent < _FEWEST):
            break
        floors.append(floor)
        measured.append(_weighed(blocks, floor))
    if not floors:
        return None
    even, raw = floors[0].rise < _floor.EVEN, _power.fit(measured)
    clear = 1 if guide else _floor.clearness(floors[0].rise)
    power = _power.levelled(raw, _FLATTENING ** (1 - clear))
    variances = _power.block_variances(power, measured[0][0].shape).ravel()[1:]
    colour = math.log(variances.mean()) - float(np.log(variances).mean())
    spread = channel.deviation()
    overall = _in_busy_blocks(power, floors[0])
    doubt = _doubt(floors[0], max(colour, _LEAST_COLOUR), math.sqrt(overall.mean()) / spread)
    if guide is None:
        overall *= math.exp(-2 * max(floors[0].rise - _HIGHEST_RISE, 0))
    if _is_scene(
        power, raw, math.sqrt(raw.mean()) / spread, all(floor.rise < _floor.EVEN for floor in floors)
    ):
        doubt = max(doubt, 1)
    fine = channel.blocks(0, staggered=True)
    assert fine is not None
    tonal = _floor.is_steady(fine[0], scales(*fine), floors[0])
    skew = float(fine[0].skewness[floors[0].scores <= 1].mean())
    one_sided = abs(skew) > (_SPECKLE_SKEW if follows_intensity else _SKEW)
    return Colour(
        overall,
        tuple(floor.scores for floor in floors),
        colour,
        doubt,
        even,
        one_sided,
        tonal,
    )


def _is_scene(power: Array, raw: Array, size: float, gaussian: bool) -> bool:
    """Whether a floor is smooth and, before it was levelled, like terrain or a random walk."""
    correlations = [
        r for r, bins in zip(_power.neighbour_correlation(power), power.shape, strict=True) if bins > 1
    ]
    lowest, wider = (raw[tuple(slice(max(bins // part, 1)) for bins in raw.shape)].mean() for part in (16, 8))
    return min(correlations) > _SMOOTH and (
        size > _ALONE or ((gaussian or size > _DOMINANT) and lowest > _STILL_FALLING * wider)
    )


def _weighed(blocks: Blocks, floor: _floor.Floor) -> tuple[Array, Array]:
    """A floor's variances in the block's shape, and how much each counts."""
    lowest, weights = _weights(blocks.shape, blocks.scale)
    variances = np.concatenate([floor.spectrum[lowest].mean(keepdims=True), floor.spectrum])
    return variances.reshape(blocks.shape), floor.independent * weights


@functools.lru_cache(maxsize=64)
def _weights(shape: Shape, scale: int) -> tuple[Array, Array]:
    """The coefficients next to the mean's, and how much each of a block's counts."""
    along = frequencies(shape)
    radial = along.sum(axis=0)
    weights = np.where((along.max(axis=0) < _LOW) | (scale == 0), 1, _LITTLE)
    return np.flatnonzero(radial == radial.min()), np.r_[_LITTLE, weights].reshape(shape)


def _doubt(floor: _floor.Floor, colour: float, size: float) -> float:
    """Texture is uneven, so its floor is soft; Gaussian noise's is hard. A camera's is soft too, but small
    beside the scene, so that little is at stake; and far more coloured than texture under white noise.
    """
    error = SIGNIFICANT * _SLOPE_ERROR / math.sqrt(min(floor.independent, _AMPLE))
    slope = min(max(min(floor.slope, floor.rise), 0), _SOFTEST)
    rise = min(max(floor.rise - _floor.EVEN, 0), 2 * _SOFTEST)
    unevenness = slope + error + _RISE_WEIGHT * rise / min(colour, 1) - _TOLERATED
    return size * unevenness / math.sqrt(colour) / _MOST_DOUBT


def _in_busy_blocks(power: Array, floor: _floor.Floor) -> Array:
    """The mean power over all blocks. Most of what compression adds to the floor is white."""
    growth = min(_GROWTH * max(floor.kurtosis() - 3, 0) ** 2, _MOST_GROWTH)
    added = float(np.mean(floor.scores[np.isfinite(floor.scores)].clip(1, _BUSIEST) ** growth)) - 1
    found: Array = power + added * ((1 - _WHITE) * power + _WHITE * power.mean())
    return found
