"""What the data show of their noise without the network."""

import math

import numpy as np

from .. import _kernels
from .._core.types import Array
from .._stages.neighbours import flat_ranks
from ._channel import Channel

# How many values are looked at for a grid.
_FOR_STEP = 2048
# Values on a grid were rounded if they span this many of its steps,
_GRADED = 32
# and this share of neighbours lie one step apart. Otherwise they may be labels, or flat graphics.
_SLOPING = 0.01
# An impulse is large if it lies this share of the data's range outside its neighbours.
_LARGE_IMPULSE = 0.15
# Impulses have fixed values if this share of the large ones agree.
_AGREEING = 0.8
_FEWEST_IMPULSES = 3
# An object in empty space fills some blocks, so that under this share of their neighbours are equal.
_FEW_EQUAL = 0.25
# Peaks fill at most this share of the blocks that they touch.
_MOST_FILLED = 0.1
# A block is grainy if less than this share of its neighbours are equal.
_MOST_EQUAL = 0.5


def rounding(channel: Channel, step: float) -> float:
    """The deviation that rounding to this step has added; zero if the values may be exact."""
    if not step or channel.span < _GRADED * step:
        return 0.0
    differences = (np.abs(np.diff(channel.patches, axis=axis)) for axis in range(-channel.axes, 0))
    ones = sum(np.count_nonzero(np.abs(one - step) < step / 4) for one in differences)
    return step / math.sqrt(12) * bool(ones >= _SLOPING * channel.axes * channel.patches.size)


def on_empty_baseline(channel: Channel) -> bool:
    """Whether most samples are exactly the lowest or the highest, even near those that are not."""
    blocks = channel.views[0]
    filled = (blocks.equal_neighbours < _FEW_EQUAL).dot(blocks.facts[2])
    if filled > _MOST_FILLED * blocks.facts[2].sum():
        return False
    return any(
        2 * np.count_nonzero(channel.patches == end) > channel.patches.size
        for end in (channel.low, channel.high)
    )


def grain(channel: Channel) -> float:
    """The deviation of white noise that would explain all fine detail in the channel's median block."""
    variances = []
    for blocks in channel.views:
        _, middle, high = blocks.broad_bands[:, blocks.equal_neighbours < _MOST_EQUAL]
        if len(middle):
            variances.append(min(math.exp(float(np.median(np.maximum(middle, high)))), blocks.spread))
    return channel.span * math.sqrt(max(variances, default=0.0))


def step(values: Array) -> float:
    """The spacing of the values if they lie on a grid, else zero."""
    levels = values.reshape(-1)[:: values.size // _FOR_STEP | 1].copy()
    levels.sort()
    return _kernels.sampling.grid_step(levels)


def impulses(patches: Array, axes: int, span: float, threads: int) -> tuple[tuple[float, ...], float]:
    """The low and the high value that nearly all large outliers take, if they do; and their share."""
    excess, spread = flat_ranks(patches, axes, threads)
    large, extremes = np.abs(excess) > _LARGE_IMPULSE * span, []
    for side in (excess < 0, excess > 0):
        among = (
            side & large if np.count_nonzero(side & large) >= _FEWEST_IMPULSES else side
        )  # pepper on black
        levels, counts = np.unique(patches[among], return_counts=True)
        if len(levels) and counts.max() >= max(_FEWEST_IMPULSES, counts.sum() / 2):
            extremes.append(float(levels[counts.argmax()]))
    fixed = np.isin(patches, extremes)
    if np.count_nonzero(fixed & large) < max(_AGREEING * np.count_nonzero(large), _FEWEST_IMPULSES):
        return (), 0.0
    return tuple(extremes), float(np.mean(fixed & (spread > 0) | large))
