"""Calibrate on the frames of a series: all together, or apart for each level of noise that they have."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._core.info import warn
from .._core.types import Array, Shape
from ..noise import Noise
from ..noise._sample import Sample
from . import _calibration, _huge, _levels, _sample
from ._calibration import Calibration
from ._options import DenoiseOptions
from ._recipe import Level


class Taken(NamedTuple):
    """The joined sample of a few frames."""

    sample: Sample
    frames: int = 0
    whole: Callable[[], Sample] | None = None  # gives all of those frames, if they are at hand


#: Takes that from the frames with these numbers.
Sampler: TypeAlias = Callable[[Sequence[int]], Taken]


class Groups(NamedTuple):
    """The frames of a series, by the level of their noise."""

    gauges: list[float]  # none if all frames are alike
    members: list[Sequence[int]]
    median: int = 0  # the group of the median frame

    @classmethod
    def one(cls, count: int) -> "Groups":
        """All frames together."""
        return cls([], [range(count)])

    @classmethod
    def of(cls, read: _levels.Reader, count: int, extent: Shape) -> "Groups":
        """Gauge every frame."""
        found = _levels.gauges(read, np.arange(count), extent)
        if not (gauges := _levels.centres(found, extent)):
            return cls.one(count)
        choices = np.where(np.isfinite(found), _levels.nearest(found, gauges), -1)
        members = [np.flatnonzero(choices == index).tolist() for index in range(len(gauges))]
        return cls(gauges, list(members), int(np.quantile(choices[choices >= 0], 0.5, method="higher")))


def differ(options: DenoiseOptions) -> bool:
    """Whether there are frames whose noise may differ, as it is not stated."""
    return bool(options.frame_axes) and not isinstance(options.noise, Noise)


def calibrate(
    sampler: Sampler, groups: Groups, ends: _huge.Range | None, options: DenoiseOptions
) -> Calibration:
    """Calibrate each group of frames, and warn of whatever is amiss. `ends` is the range of all of them."""
    each = [_calibrate(sampler, frames, ends, options) for frames in groups.members]
    for kind, message in dict.fromkeys([(type(p), str(p)) for one in each for p in one.problems]):
        warn(message + " (in some frames)" * (len(each) > 1), kind)
    if not groups.gauges:
        return each[0]
    pairs = zip(groups.gauges, each, strict=True)
    levels = tuple(Level(gauge, one.recipe.noise, one.recipe.stages) for gauge, one in pairs)
    median = each[groups.median]
    return median._replace(
        recipe=median.recipe._replace(levels=levels), converged=all(one.converged for one in each)
    )


def _calibrate(
    sampler: Sampler, frames: Sequence[int], ends: _huge.Range | None, options: DenoiseOptions
) -> Calibration:
    # Take a sample of patches, from a few frames if there are many, and leave out any huge values.
    sample, taken, whole = sampler(frames)
    sample, limits = _huge.set_aside(sample, ends)

    # Estimate the noise there, unless the caller has stated it.
    noise = _calibration.find_noise(sample, options)

    # Fit the stages to the sample, each at the least SURE.
    if whole is not None and _calibration.needs_whole_frames(options.smoothing, noise, sample.extent, taken):
        sample = _huge.set_aside(whole()._replace(orientation=sample.orientation), ends)[0]
    return _calibration.fit(sample, noise, options, limits)


def in_memory(frame: Callable[[int], _sample.Masked], threads: int) -> Sampler:
    """The sampler of a series, of which `frame` gives each as a planar array and its mask."""

    def sampler(frames: Sequence[int]) -> Taken:
        samples = _sample.of_series(len(frames), lambda index: _sample.take(*frame(frames[index]), threads))

        def whole() -> Sample:
            return _sample.joined([_sample.take_all(*frame(frames[index])) for index in samples], threads)

        return Taken(_sample.joined(list(samples.values()), threads), len(samples), whole)

    return sampler


def in_array(stacked: Array, valid: Array | None, threads: int, apart: bool) -> tuple[Sampler, Groups]:
    """The sampler of a stacked array; and its frames, in groups if they may be taken `apart`."""
    counts = stacked.shape[1:-3]

    def frame(number: int) -> _sample.Masked:
        at: Any = (slice(None), *np.unravel_index(number, counts)) if counts else ...
        return stacked[at], None if valid is None else valid[at]

    count = math.prod(counts)
    if apart and count > 1:
        return in_memory(frame, threads), Groups.of(
            _levels.of_array(stacked, valid), count, stacked.shape[-3:]
        )
    return in_memory(frame, threads), Groups.one(count)
