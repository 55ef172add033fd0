"""Pick the patches on which a large array or a series is calibrated.

They are picked in a standard pose that the data decide, so turning or flipping an array changes nothing.
"""

import functools
import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._core.arrays import parts_in_batch, read_only
from .._core.info import warn
from .._core.tiling import ORIGIN
from .._core.types import Array, Shape
from . import holes
from .reading import Frames, Range, concatenated

#: The least size of a large frame's sample. The risk is flat near its minimum, so this many samples place
#: the best strength within about 0.02 dB.
MIN_SAMPLES = 1 << 17
#: A still larger frame gives one sample in this many.
SAMPLING_RATIO = 32
# The largest size of a frame's sample. It then touches at most about 128 chunks of a large image.
_MAX_SAMPLES = 7 << 16
# A series is sampled on at least this many frames, which follows bleaching and outvotes an odd frame.
_MIN_FRAMES = 4
# A series of small frames is sampled on as many as hold this many samples.
_MIN_SERIES_SAMPLES = 1 << 15
#: A frame of up to this many samples is one patch: threads could not share smaller ones.
MAX_UNCUT = (1 << 14) - 1
# The usual samples in a patch, by the number of axes. The false borders of smaller ones would bias the
# search.
_PATCH_SAMPLES = {1: 4096, 2: 64**2, 3: 20**3}
# The most sets of patches that are read in search of anything but a constant background.
_MAX_ROUNDS = 32
# Every so many columns of a patch with holes are tried first for whether it varies.
_GLIMPSE = 16
# The increments of Roberts' low-discrepancy sequence in the unit cube.
_INCREMENTS = 1.2207440846057596 ** -np.arange(1.0, 4.0)
# The side of the boxes that decide the pose, by the number of axes. Two mirror images lie along each axis.
_POSE_SIDE = {1: 1024, 2: 48, 3: 12}
# How far those boxes lie from the ends, as a share of the side. The next is tried while they are constant.
_POSE_PLACES = (0.25, 0.45, 0.35, 0.12, 0.0)
# Filling in this share of a patch's samples moves its noise by at most half a percent.
_FEW_MISSING = 0.01
# If this share of the patches have no more holes than that, the others are not needed.
_MOST_PATCHES = 0.75
# A sample is huge if a gap of this many times the others' range lies between it and them.
_HUGE_GAP = 1000
# A huge sample is clipped this many such ranges away from the others, where it still is a clear spike.
_HUGE_MARGIN = 10
# Samples beyond such a gap are part of the scene if they take more distinct values than this.
_MAX_HUGE_VALUES = 32
# The number of samples that give a first idea of a channel's range.
_N_RANGE_SAMPLES = 24
_UNLIMITED = -sys.float_info.max, sys.float_info.max


class Orientation(NamedTuple):
    """How to turn and flip an array's planes, rows and columns into a standard pose.

    The data decide the pose. Whatever is read or drawn in it therefore turns with them.
    """

    order: Shape = (0, 1, 2)
    flipped: Shape = ()  # the array's own axes that are reversed

    def posed(self, x: Array) -> Array:
        """A view of the last three axes in the standard pose."""
        index, order = _posing(self, x.ndim - 3)
        posed: Array = x[index].transpose(order)
        return posed


@functools.cache
def _posing(orientation: Orientation, lead: int) -> tuple[tuple[Any, ...], Shape]:
    flips = [slice(None, None, -1 if axis in orientation.flipped else 1) for axis in range(3)]
    return (..., *flips), (*range(lead), *[lead + axis for axis in orientation.order])


class Sample(NamedTuple):
    """Patches of some frames, and where they lie."""

    patches: Array  # real (channels, patches, planes, rows, columns); missing samples are zero until `filled`
    valid: Array | None  # of the same shape
    corners: Array  # (patches, 3)
    extent: Shape  # a whole frame's planes, rows and columns
    parts: int = 1  # 2 if the patches are the real and imaginary parts of complex ones
    orientation: Orientation = Orientation()
    frames: Array = ORIGIN[:, 0]  # the number of each patch's frame

    def select(self, kept: Array | slice) -> "Sample":
        """Some of the patches."""
        valid = None if self.valid is None else np.ascontiguousarray(self.valid[:, kept])
        patches = np.ascontiguousarray(self.patches[:, kept])
        return Sample(patches, valid, self.corners[kept], *self[3:6], self.frames[kept])


def take(
    frames: Frames, numbers: Sequence[int], threads: int, patch: Shape | None = None, size: int | None = None
) -> Sample:
    """Patches of a few of these frames, which are spread from the first that is not blank to the last.

    A `patch` has these sides, and each frame gives about `size` samples. The defaults suit denoising.
    """
    for first, number in enumerate(numbers):
        sample = _from_frame(frames, number, threads, patch, size)
        if first == len(numbers) - 1:
            return sample
        if _varying(sample).any():
            break
    samples = math.prod(frames.extent)
    wanted, span = max(_MIN_FRAMES, _MIN_SERIES_SAMPLES // samples), len(numbers) - 1 - first
    later = [
        numbers[at] for at in sorted({first + round(k * span / (wanted - 1)) for k in range(wanted)})[1:]
    ]
    if samples <= MAX_UNCUT:  # read together, as many may lie in one chunk
        others = [whole_frames(frames, later)]
    else:
        others = [_from_frame(frames, number, threads, patch, size) for number in later]
    return _joined([sample, *(one.select(_varying(one)) for one in others)])


def whole_frames(frames: Frames, numbers: Sequence[int] | Array) -> Sample:
    """Each of these frames as one patch."""
    return _read(frames, numbers, ORIGIN, frames.extent, Orientation(), 1)


def filled(sample: Sample, threads: int) -> Sample:
    """The sample with each patch's holes interpolated from that patch alone."""
    if sample.valid is None:
        return sample
    if not sample.valid.any():
        problem = "every sample that calibration looked at is missing"
        warn(f"{problem}, so that array or time point is not smoothed", UserWarning)
        return sample._replace(valid=None)
    # A channel with no valid sample passes as zeros, so that it hides nothing of the others.
    valid = sample.valid | ~sample.valid.any(axis=(1, 2, 3, 4), keepdims=True)
    if valid.all():
        return sample._replace(valid=None)
    return sample._replace(patches=holes.interpolated(sample.patches, valid, threads), valid=valid)


def mended(sample: Sample, threads: int) -> Sample:
    """`filled`. But if most patches have next to no holes, just those, with the holes taken for valid."""
    if sample.valid is not None:
        missing = np.logical_not(sample.valid).reshape(len(sample.valid), len(sample.corners), -1)
        few = np.count_nonzero(missing, axis=2).max(axis=0) <= _FEW_MISSING * missing.shape[2]
        if np.mean(few) >= _MOST_PATCHES:
            return filled(sample.select(few), threads)._replace(valid=None)
    return filled(sample, threads)


def by_activity(sample: Sample, count: int) -> Array:
    """The indices of up to `count` patches. Each one's chance grows as the root of its deviation.

    A small object in an empty field is then not missed, and quiet parts are still represented.
    """
    known = np.ones(sample.patches.shape, bool) if sample.valid is None else sample.valid
    chances = np.zeros(len(sample.corners))
    for index, (patch, valid) in enumerate(
        zip(sample.patches.swapaxes(0, 1), known.swapaxes(0, 1), strict=True)
    ):
        if (values := patch[valid]).size:
            chances[index] = math.sqrt(values.std(dtype=float)) * values.size
    order = np.lexsort((*sample.corners.T[::-1], sample.frames))
    ends = np.cumsum(chances[order] if chances.any() else np.ones(len(order)))
    chosen: Array = order[np.unique(np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1]))]
    return chosen


def mosaic(patches: Array, axes: int) -> Array:
    """(channels, patches, ...) joined into one patch: several along the rows, which are quicker if long."""
    count = patches.shape[1]
    along = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    rows = [np.concatenate(list(row), axis=-1) for row in np.split(patches.swapaxes(0, 1), count // along)]
    joined: Array = np.concatenate(rows, axis=-axes)[:, None]
    return joined


def _from_frame(frames: Frames, number: int, threads: int, patch: Shape | None, size: int | None) -> Sample:
    """The patches of one frame. While most are constant or missing, as in a sparse volume, more are read."""
    orientation = _find_pose(frames, number)
    sides, rounds = _rounds(frames.extent, orientation, patch, size)
    kept: list[Sample] = []
    flat = None
    for corners in rounds:
        sample = _read(frames, (number,), corners, sides, orientation, threads)
        if not kept and sample.parts == 1 and _all_vary(sample):
            return sample
        kept.append(sample.select(_varying(sample)))
        known = (
            np.ones(len(sample.corners), bool)
            if sample.valid is None
            else sample.valid.any(axis=(0, 2, 3, 4))
        )
        flat = sample.select(np.flatnonzero(known)[:1]) if known.any() else flat
        if 2 * sum(len(one.corners) for one in kept) >= sample.parts * len(rounds[0]):
            break
    joined = _joined(kept)
    return joined if len(joined.corners) else flat or sample.select(slice(1))


def _read(
    frames: Frames,
    numbers: Sequence[int] | Array,
    corners: Array,
    sides: Shape,
    orientation: Orientation,
    threads: int,
) -> Sample:
    """The same boxes of some frames. Each part of a complex box becomes a patch of its own."""
    data, valid = frames.read(numbers, corners, sides, threads)
    data, parts = data.reshape(len(data), -1, *sides), 2 if data.dtype.kind == "c" else 1
    owners = _owners(tuple(numbers), len(corners))
    if valid is not None and not valid.all():
        data, valid = holes.in_parts(data, valid.reshape(data.shape))
    else:
        data, valid = data if parts == 1 else parts_in_batch(data), None
    if parts * len(numbers) > 1:
        corners, owners = np.tile(corners, (parts * len(numbers), 1)), np.tile(owners, parts)
    return Sample(data, valid, corners, frames.extent, parts, orientation, owners)


@functools.lru_cache(maxsize=16)
def _owners(numbers: Shape, boxes: int) -> Array:
    return read_only(np.repeat(numbers, boxes))


def _all_vary(sample: Sample) -> bool:
    """Whether each patch surely has valid samples that differ."""
    if sample.valid is None:
        return _kernels.sampling.all_vary(sample.patches)
    glimpse = (..., slice(None, None, _GLIMPSE))
    return bool(_varying(sample._replace(patches=sample.patches[glimpse], valid=sample.valid[glimpse])).all())


def _varying(sample: Sample) -> Array:
    """Which patches have valid samples that differ, in some channel and part."""
    where: Array | bool = True if sample.valid is None else sample.valid
    low = sample.patches.min((2, 3, 4), where=where, initial=np.inf)
    high = sample.patches.max((2, 3, 4), where=where, initial=-np.inf)
    return (
        np.tile((low < high).reshape(len(low) * sample.parts, -1).any(axis=0), sample.parts)
        if low.size
        else np.zeros(0, bool)
    )


def _joined(samples: Sequence[Sample]) -> Sample:
    patches, valid = concatenated([one[:2] for one in samples])
    corners, frames = (
        np.concatenate(each) for each in zip(*[(s.corners, s.frames) for s in samples], strict=True)
    )
    return samples[0]._replace(patches=patches, valid=valid, corners=corners, frames=frames)


@functools.lru_cache(maxsize=64)
def _rounds(
    extent: Shape, orientation: Orientation, patch: Shape | None, size: int | None
) -> tuple[Shape, list[Array]]:
    """The sides of a patch, and sets of corners. Any first few are spread evenly in the standard pose."""
    samples, lengths = math.prod(extent), np.array(extent)
    if samples <= MAX_UNCUT:
        return extent, [ORIGIN]
    size, sides = (
        size or min(max(samples // SAMPLING_RATIO, MIN_SAMPLES), _MAX_SAMPLES),
        np.array(patch or _patch(extent)),
    )
    # Patches may overlap a little, as two with a wide gap between would miss the middle of a small volume.
    cells = np.rint(lengths / sides).astype(int)
    if samples <= size and patch is None:  # grow the patches until they cover nearly everything
        cells = lengths // sides
        sides = lengths // cells
    count = max(size // int(sides.prod()), 1)
    points = 0.5 + np.arange(_MAX_ROUNDS * count)[:, None] * _INCREMENTS[np.argsort(orientation.order)]
    chosen = (points % 1 * cells).astype(np.intp)
    chosen = chosen[np.sort(np.unique(np.ravel_multi_index(tuple(chosen.T), cells), return_index=True)[1])]
    room = lengths - sides
    starts = np.where(cells > 1, chosen * room // np.maximum(cells - 1, 1), room // 2)
    corners = read_only(
        np.where(np.isin(range(3), orientation.flipped), room - starts, starts).astype(np.intp)
    )
    return tuple(sides.tolist()), [corners[first : first + count] for first in range(0, len(corners), count)]


def _patch(shape: Shape) -> list[int]:
    """Sides that are as even as the array allows: a thin array gets longer patches."""
    patch, left = list(shape), _PATCH_SAMPLES[sum(n > 1 for n in shape)]
    for shorter, axis in enumerate(np.argsort(shape).tolist()):
        side = round(left ** (1 / (3 - shorter)))
        if shape[axis] >= side:
            return [min(n, side) if n >= shape[axis] else n for n in shape]
        left //= shape[axis]
    return patch


def _find_pose(frames: Frames, number: int) -> Orientation:
    """The pose in which the data lean towards the end of each axis, and most along the last of equal ones."""
    for place in _POSE_PLACES:
        corners, sides, in_a_row, weights = _mirrored_boxes(frames.extent, place)
        boxes, valid = frames.read((number,), corners, sides)
        if boxes.dtype.kind == "c":
            boxes = np.add(
                boxes.real,
                boxes.imag,
                dtype=float,
                where=True if valid is None else valid,
                out=np.zeros(boxes.shape),
            )
        if valid is not None:
            boxes = np.where(valid, boxes, boxes[valid].min() if valid.any() else 0)
        leans = _kernels.sampling.leans(boxes.reshape(len(boxes), -1, *sides[1:]), in_a_row, sides, weights)
        if leans or len(corners) == 1:
            break
    across, down, along = leans or (0, 0, 0)
    first, second, third = sorted(
        zip(frames.extent, (abs(across), abs(down), abs(along)), range(3), strict=True)
    )
    flipped = (0,) * (across < 0) + (1,) * (down < 0) + (2,) * (along < 0)
    return Orientation((first[2], second[2], third[2]), flipped)


@functools.lru_cache(maxsize=64)
def _mirrored_boxes(extent: Shape, place: float) -> tuple[Array, Shape, Array, Array]:
    """Boxes that any turn or flip maps onto each other.

    Returns their corners, their sides, their corners when stacked along the planes, and weights of shape
    (boxes, axes, samples) that are odd about the frame's centre.
    """
    side = _POSE_SIDE[max(sum(n > 1 for n in extent), 1)]
    starts = [[0] if n <= 2 * side else [(at := int((n - side) * place)), n - at - side] for n in extent]
    corners = np.array(list(itertools.product(*starts)), np.intp)
    sides = tuple(n if n <= 2 * side else side for n in extent)
    places, lengths = corners[:, :, None] + np.arange(max(sides)), np.array(extent)[:, None]
    in_a_row = np.outer(np.arange(len(corners), dtype=np.intp), (sides[0], 0, 0))
    # A sine's weights are incommensurate, so counts seldom tie.
    return corners, sides, in_a_row, np.sin(3 * (places - (lengths - 1) / 2) / lengths)


def without_huge(sample: Sample, whole: Range | None) -> tuple[Sample, Array | None]:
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
            limits[index] = low - _HUGE_MARGIN * (high - low), high + _HUGE_MARGIN * (high - low)
            np.clip(patches[index], low, high, out=patches[index])
    return (sample, None) if (limits == _UNLIMITED).all() else (sample._replace(patches=patches), limits)


def _within(inner: Range, outer: Range) -> bool:
    """Whether no gap can lie between `outer` and the ends of `inner`. A single value has no gaps."""
    reach = _HUGE_GAP * (outer[1] - outer[0])
    return not reach or (outer[0] - reach <= inner[0] and inner[1] <= outer[1] + reach)


def _core(values: Array) -> Range:
    """The narrowest range that holds over half of some distinct values."""
    low, high = _kernels.sampling.densest_half(values[:: len(values) // _N_RANGE_SAMPLES | 1])
    if low == high and len(others := values[values != low]):  # most samples take this one
        some = np.append(others[:: len(others) // _N_RANGE_SAMPLES | 1], values.dtype.type(low))
        return _kernels.sampling.densest_half(some)
    return low, high


def _ordinary(values: Array, core: Range) -> Range:
    """The range of the values that no gap parts from the core; of all, if many lie beyond."""
    while True:
        reach = np.float64(_HUGE_GAP * (core[1] - core[0]))
        near = (values >= core[0] - reach) & (values <= core[1] + reach)
        grown = float(values.min(where=near, initial=np.inf)), float(values.max(where=near, initial=-np.inf))
        if grown == core:
            few = len(np.unique(values[~near])) <= min(_MAX_HUGE_VALUES, len(np.unique(values[near])))
            return core if few else (float(values.min()), float(values.max()))
        core = grown
