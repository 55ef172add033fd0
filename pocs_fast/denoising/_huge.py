"""Find samples so far from all others that they would swamp a calibration: fill values and glitches."""

import sys
from typing import TypeAlias

import numpy as np

from .. import _kernels
from .._core.types import Array
from ..noise._sample import Sample

#: The least and the greatest valid value of an array.
Range: TypeAlias = tuple[float, float]

# A sample is huge if a gap of this many times the others' range lies between it and them.
_GAP = 1000
# It is clipped this many ranges away from them, where it still is a clear spike.
_MARGIN = 10
# If what lies beyond a gap has more distinct values than this, it is part of the scene.
_MOST_VALUES = 32
# So many samples give the first idea of a channel's range.
_GLIMPSE = 24
_UNLIMITED = -sys.float_info.max, sys.float_info.max


def set_aside(sample: Sample, whole: Range | None) -> tuple[Sample, Array | None]:
    """The sample without its huge values, and the limits of a `Fence` if the array has any.

    `whole` is the range of the array, if that is known.
    """
    flat = sample.patches.reshape(len(sample.patches), -1)
    ends = whole or _kernels.reductions.value_range(flat.reshape(-1), 1)
    cores = [_core(values) for values in flat]
    if all(_within(ends, core) for core in cores):
        return sample, None
    ordinary = [_ordinary(values, core) for values, core in zip(flat, cores, strict=True)]
    # An end of the whole range may be another channel's.
    strays = [
        end
        for end in ends
        if not any(low < high and _within((end, end), (low, high)) for low, high in ordinary)
    ]
    limits, patches = np.tile(_UNLIMITED, (len(flat), 1)), sample.patches.copy()
    for index, (low, high) in enumerate(ordinary):
        seen = float(flat[index].min()), float(flat[index].max())
        if low < high and (strays or seen != (low, high)):
            limits[index] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
            np.clip(patches[index], low, high, out=patches[index])
    return (sample, None) if (limits == _UNLIMITED).all() else (sample._replace(patches=patches), limits)


def _within(inner: Range, outer: Range) -> bool:
    """Whether no gap can lie between `outer` and the ends of `inner`. A single value has no gaps."""
    reach = _GAP * (outer[1] - outer[0])
    return not reach or (outer[0] - reach <= inner[0] and inner[1] <= outer[1] + reach)


def _core(values: Array) -> Range:
    """The narrowest range that holds over half of some distinct values."""
    levels = sorted(set(values[:: len(values) // _GLIMPSE | 1].tolist()))
    if len(levels) == 1:  # most samples take this one
        others = values[values != levels[0]]
        levels = sorted({*levels, *others[:: len(others) // _GLIMPSE | 1].tolist()})
    spans = zip(levels, levels[len(levels) // 2 :], strict=False)
    _, low, high = min([(high - low, low, high) for low, high in spans])
    return low, high


def _ordinary(values: Array, core: Range) -> Range:
    """The range of the values that no gap parts from the core; of all, if many lie beyond."""
    while True:
        reach = np.float64(_GAP * (core[1] - core[0]))
        near = (values >= core[0] - reach) & (values <= core[1] + reach)
        grown = float(values.min(where=near, initial=np.inf)), float(values.max(where=near, initial=-np.inf))
        if grown == core:
            few = len(np.unique(values[~near])) <= min(_MOST_VALUES, len(np.unique(values[near])))
            return core if few else (float(values.min()), float(values.max()))
        core = grown
