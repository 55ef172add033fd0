"""Pick the patches on which a large array is calibrated.

They are picked in a standard pose that the data decide, so turning or flipping an array changes nothing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _kernels
from .._core.arrays import is_working, read_only, working_dtype
from .._core.info import warn
from .._core.tiling import Box, corner, whole
from .._core.types import Array, Shape
from .._kernels.threads import share
from ..noise._sample import Orientation, Sample
from . import _masks

#: A planar array, and which of its samples are valid; None if all are.
Masked: TypeAlias = tuple[Array, Array | None]

# The risk is flat near its minimum: this many samples place the stop within about 0.02 dB.
_FEWEST = 1 << 17
# A larger array gives one in this many.
_SHARE = 32
# With the boxes that find the pose, this many read at most about 128 chunks of a large image.
_MOST = 7 << 16

# This part of the patches, picked from the quiet to the busy, places a stop within 0.02 dB of all.
_STRATIFIED = 3 / 16
# So do this many in a row, which are spread evenly,
_FIRST = 8
# of every so many.
_FIRST_OF = 32
# Fewer patches than this are all needed, as when most of the array is blank.
_ENOUGH_PATCHES = 28

# A series is calibrated on at least this many frames, which follows bleaching and outvotes an odd one.
_FRAMES = 4

# Small frames are added until they hold this many samples.
_SERIES = 1 << 15

# Arrays of no more samples are not cut up: threads could not share the patches.
_WHOLE = (1 << 14) - 1

# A patch's samples, by the number of axes; the false borders of smaller patches would bias the stop.
_PATCH = {1: 4096, 2: 64**2, 3: 20**3}

# The most sets of patches that are read in search of anything but flat background.
_ROUNDS = 32

# Adding these to a point again and again, modulo 1, fills the unit cube evenly.
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)

# By the number of axes: the side of the boxes that are read. Two lie along each axis, as mirror images.
_POSE_SIDE = {1: 1024, 2: 48, 3: 12}
# The boxes lie this far in from the ends. While they hold one value, as in padding, the next place is tried.
_POSE_PLACES = (0.25, 0.45, 0.35, 0.12, 0.0)


@functools.lru_cache(maxsize=64)
def _rounds(shape: Shape, orientation: Orientation) -> list[list[Box]]:
    """Sets of equal boxes, each spread evenly over a (planes, rows, columns) array in its standard pose."""
    size = math.prod(shape)
    budget = min(max(size // _SHARE, _FEWEST), _MOST)
    if size <= _WHOLE:
        return [[whole(shape)]]
    patch = _patch(shape)
    # Patches may overlap a little, as two with a wide gap between would miss the middle of a small volume.
    cells = [round(n / side) for n, side in zip(shape, patch, strict=True)]
    if size <= budget:  # grow the patches until they cover nearly everything
        cells = [n // side for n, side in zip(shape, patch, strict=True)]
        patch = [n // count for n, count in zip(shape, cells, strict=True)]
    wanted = budget // math.prod(patch)
    points = (0.5 + np.arange(_ROUNDS * wanted)[:, None] * _STRIDES[np.argsort(orientation.order)]) % 1
    chosen = dict.fromkeys(map(tuple, (points * cells).astype(int).tolist()))
    flipped = [axis in orientation.flipped for axis in range(3)]
    boxes = [tuple(map(_span, cell, cells, patch, shape, flipped)) for cell in chosen]
    return [boxes[first : first + wanted] for first in range(0, len(boxes), wanted)]


def _patch(shape: Shape) -> list[int]:
    """Sides that are as even as the array allows: a thin array gets longer patches."""
    patch, left = list(shape), _PATCH[sum(n > 1 for n in shape)]
    for shorter, axis in enumerate(np.argsort(shape).tolist()):
        side = round(left ** (1 / (3 - shorter)))
        if shape[axis] >= side:
            return [min(n, side) if n >= shape[axis] else n for n in shape]
        left //= shape[axis]
    return patch


@functools.lru_cache(maxsize=64)
def _first_round(shape: Shape, orientation: Orientation) -> tuple[Array, Shape]:
    """The corners of the first set of boxes, and their sides."""
    boxes = _rounds(shape, orientation)[0]
    return read_only(np.array([corner(box) for box in boxes], np.intp)), tuple(
        s.stop - s.start for s in boxes[0]
    )


def _span(cell: int, cells: int, side: int, n: int, flipped: bool) -> slice:
    start = cell * (n - side) // (cells - 1) if cells > 1 else (n - side) // 2
    return slice(n - start - side, n - start) if flipped else slice(start, start + side)


def choose(extent: Shape, read: Callable[[list[Box]], Sequence[Masked]]) -> Sample:
    """The sample of an array with these planes, rows and columns, of which `read` gives planar boxes.

    While most patches are constant or missing, as in a sparse volume, more are read.
    """
    orientation = _find_pose(extent, read)
    rounds = _rounds(extent, orientation)
    kept: list[tuple[Masked, Box]] = []
    flat: list[tuple[Masked, Box]] = []
    for boxes in rounds:
        patches = [(_covered(*patch), box) for patch, box in zip(read(boxes), boxes, strict=True)]
        kept += [(patch, box) for patch, box in patches if _varies(patch[0])]
        flat = [(patch, box) for patch, box in patches if patch[1] is None or patch[1].any()] or flat
        if 2 * len(kept) >= len(rounds[0]):
            break
    kept = kept or flat[:1] or patches[:1]
    return _gather([patch for patch, _ in kept], [box for _, box in kept], extent)._replace(
        orientation=orientation
    )


def _covered(patch: Array, valid: Array | None) -> Masked:
    """A patch whose missing samples repeat a valid one of their channel, until `joined` fills them in."""
    if valid is None or valid.all():
        return patch, None
    covered = np.zeros(patch.shape, patch.dtype)
    for target, channel, there in zip(covered, patch, valid, strict=True):
        if there.any():
            target[...] = np.where(there, channel, channel.flat[there.argmax()])
    return covered, valid


def _varies(patch: Array) -> bool:
    return bool(patch[0, 0, 0, 0] != patch[0, -1, -1, -1] or (patch != patch[:, :1, :1, :1]).any())


def _gather(patches: Sequence[Masked], boxes: Sequence[Box], extent: Shape) -> Sample:
    """Planar patches as a sample. Each part of a complex one becomes a patch of its own."""
    first, corners = patches[0][0], np.array([corner(box) for box in boxes], np.intp)
    stacked = np.empty((len(first), len(patches), *first.shape[1:]), working_dtype(first.dtype))
    np.stack([patch for patch, _ in patches], axis=1, out=stacked, casting="unsafe")
    known = None
    if any(valid is not None for _, valid in patches):
        masks = [np.ones(first.shape, bool) if valid is None else valid for _, valid in patches]
        known = np.ascontiguousarray(np.stack(masks, axis=1))
    if stacked.dtype.kind != "c":
        return Sample(stacked, known, corners, extent)
    parts = (Sample(part, known, corners, extent, parts=2) for part in (stacked.real, stacked.imag))
    return join(list(parts))


def take(planar: Array, valid: Array | None, threads: int) -> Sample:
    """The sample of a planar array in memory."""

    def read(boxes: list[Box]) -> list[Masked]:
        return [(planar[:, *box], None if valid is None else valid[:, *box]) for box in boxes]

    if valid is None and planar.dtype.kind == "f" and is_working(planar):  # the first boxes will mostly do
        orientation, extent = _pose_of_array(planar), planar.shape[1:]
        corners, sides = _first_round(extent, orientation)
        if sides == extent and planar.flags.c_contiguous:
            return Sample(planar[:, None], None, corners, extent, 1, orientation)
        patches = np.empty((len(planar), len(corners), *sides), planar.dtype)
        _kernels.channels.copy_boxes(planar, corners, patches, share(threads, patches.size))
        if _kernels.sampling.all_vary(patches):
            return Sample(patches, None, corners, extent, 1, orientation)
    return choose(planar.shape[1:], read)


def take_all(planar: Array, valid: Array | None) -> Sample:
    """A whole planar array as one patch."""
    return _gather([_covered(planar, valid)], [whole(planar.shape[1:])], planar.shape[1:])


def joined(samples: Sequence[Sample], threads: int) -> Sample:
    """Samples as one, ready for calibration: each patch's holes are filled in from that patch alone."""
    sample = join(samples)
    if sample.valid is None:
        return sample
    if not sample.valid.any():
        warn("every sample that calibration looked at is missing, so nothing is smoothed", UserWarning)
        return sample._replace(valid=None)
    # A channel with no valid sample passes as zeros, so that it hides nothing of the others.
    valid = sample.valid | ~sample.valid.any(axis=(1, 2, 3, 4), keepdims=True)
    if valid.all():
        return sample._replace(valid=None)
    return sample._replace(patches=_masks.interpolate(sample.patches, valid, threads), valid=valid)


def join(samples: Sequence[Sample]) -> Sample:
    """The samples of several arrays of one shape as one."""
    if len(samples) == 1:
        return samples[0]
    valid = None
    if any(one.valid is not None for one in samples):
        masks = [np.ones(one.patches.shape, bool) if one.valid is None else one.valid for one in samples]
        valid = np.ascontiguousarray(np.concatenate(masks, axis=1))
    patches = np.ascontiguousarray(np.concatenate([one.patches for one in samples], axis=1))
    corners = np.concatenate([one.corners for one in samples])
    return samples[0]._replace(patches=patches, valid=valid, corners=corners)


def thinned(sample: Sample, even: bool, threads: int) -> Sample:
    """As many of a large array's patches as the search for a strength needs."""
    channels, count, *sides = sample.patches.shape
    pays = (
        2 * _FEWEST <= math.prod(sample.extent) <= _SHARE * _FEWEST
    )  # beyond, the plan takes most of the time
    if not pays or count < _ENOUGH_PATCHES or sample.valid is not None:
        return sample
    if not even:  # a patch's activity would be that of its noise
        kept = np.arange(count) % _FIRST_OF < _FIRST if count > _FIRST_OF else slice(_FIRST)
        return Sample(np.ascontiguousarray(sample.patches[:, kept]), None, sample.corners[kept], *sample[3:])
    wanted, team = round(_STRATIFIED * count), share(threads, sample.patches.size)
    patches, corners = (
        np.empty((channels, wanted, *sides), sample.patches.dtype),
        np.empty((wanted, 3), np.intp),
    )
    _kernels.sampling.stratify(sample.patches, sample.corners, patches, corners, team)
    return Sample(patches, None, corners, *sample[3:])


def of_series(count: int, sample_of: Callable[[int], Sample]) -> dict[int, Sample]:
    """The samples of a few frames, by number, spread from the first that is not blank to the last."""
    if count == 1:
        return {0: sample_of(0)}

    def blank(sample: Sample) -> bool:
        return not any(_varies(patch) for patch in sample.patches.swapaxes(0, 1))

    for first in range(count):
        sample = sample_of(first)
        if first == count - 1 or not blank(sample):
            break
    later = spread(first, count, sample.extent)[1:]
    return {first: sample} | {index: one for index in later if not blank(one := sample_of(index))}


def spread(first: int, count: int, extent: Shape) -> list[int]:
    """The frames to calibrate on, from `first` to the last. The smaller they are, the more it takes."""
    wanted = max(_FRAMES, _SERIES // math.prod(extent))
    return sorted({first + round(k * (count - 1 - first) / (wanted - 1)) for k in range(wanted)})


def is_whole(extent: Shape) -> bool:
    """Whether the sample of an array is all of it."""
    return math.prod(extent) <= _WHOLE


def mosaic(patches: Array, axes: int) -> Array:
    """(channels, patches, ...) joined into one patch: several along the rows, which are quicker if long."""
    count = patches.shape[1]
    along = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    rows = [np.concatenate(list(row), axis=-1) for row in np.split(patches.swapaxes(0, 1), count // along)]
    joined: Array = np.concatenate(rows, axis=-axes)[:, None]
    return joined


def of_reader(
    read: Callable[[Sequence[tuple[int, Box]]], list[Masked]],
    frames: Sequence[int],
    extent: Shape,
    threads: int,
) -> Sample:
    """The joined sample of some frames, from a function that reads some boxes of numbered frames at once."""
    # Small frames are read together, as many may lie in one chunk.
    likely = spread(0, len(frames), extent) if is_whole(extent) else []
    held = dict(zip(likely, read([(frames[index], whole(extent)) for index in likely]), strict=True))

    def sample_of(index: int) -> Sample:
        if index in held:
            return take(*held[index], 1)
        return choose(extent, lambda boxes: read([(frames[index], box) for box in boxes]))

    return joined(list(of_series(len(frames), sample_of).values()), threads)


class _MirroredBoxes(NamedTuple):
    """Boxes that any turn or flip maps onto each other."""

    boxes: list[Box]
    corners: Array
    sides: Shape
    weights: Array  # (boxes, axes, samples): odd about the array's centre


@functools.lru_cache(maxsize=64)
def _mirrored_boxes(shape: Shape, place: float) -> _MirroredBoxes:
    side, spans = _POSE_SIDE[max(sum(n > 1 for n in shape), 1)], []
    for n in shape:
        start = int((n - side) * place)
        spans.append(
            [slice(0, n)]
            if n <= 2 * side
            else [slice(start, start + side), slice(n - start - side, n - start)]
        )
    boxes = list(itertools.product(*spans))
    corners, sides = (
        np.array([corner(box) for box in boxes], np.intp),
        tuple(span.stop - span.start for span in boxes[0]),
    )
    places, lengths = corners[:, :, None] + np.arange(max(sides)), np.array(shape)[:, None]
    # A sine's weights are incommensurate, so counts seldom tie.
    return _MirroredBoxes(boxes, corners, sides, np.sin(3 * (places - (lengths - 1) / 2) / lengths))


def _pose_of_array(planar: Array) -> Orientation:
    """The pose in which the data lean towards the end of each axis, and most along the last of equal ones.

    They are real, aligned and in their working dtype.
    """
    for place in _POSE_PLACES:
        _, corners, sides, weights = _mirrored_boxes(planar.shape[1:], place)
        if leans := _kernels.sampling.leans(planar, corners, sides, weights):
            break
    return _pose(planar.shape[1:], leans)


def _find_pose(
    shape: Shape, read: Callable[[list[Box]], Sequence[tuple[Array, Array | None]]]
) -> Orientation:
    """The same for any data, of which `read` gives planar boxes and their masks."""
    for place in _POSE_PLACES:
        boxes, _, sides, weights = _mirrored_boxes(shape, place)
        corners = np.outer(np.arange(len(boxes), dtype=np.intp), (sides[0], 0, 0))
        leans = _kernels.sampling.leans(_stacked_boxes(read(boxes)), corners, sides, weights)
        if leans or len(boxes) == 1:
            break
    return _pose(shape, leans)


def _pose(shape: Shape, leans: tuple[float, float, float] | None) -> Orientation:
    across, down, along = leans or (0, 0, 0)
    first, second, third = sorted(zip(shape, (abs(across), abs(down), abs(along)), range(3), strict=True))
    flipped = (0,) * (across < 0) + (1,) * (down < 0) + (2,) * (along < 0)
    return Orientation((first[2], second[2], third[2]), flipped)


def _stacked_boxes(patches: Sequence[tuple[Array, Array | None]]) -> Array:
    """Boxes one behind another, with a complex one's parts added, and missing samples as the lowest."""
    data = np.concatenate([x if valid is None else np.where(valid, x, 0) for x, valid in patches], axis=1)
    data = np.add(data.real, data.imag, dtype=float) if data.dtype.kind == "c" else data
    data = data.astype(working_dtype(data.dtype))
    if any(valid is not None for _, valid in patches):
        masks = [np.ones(x.shape, bool) if valid is None else valid for x, valid in patches]
        known = np.concatenate(masks, axis=1)
        data[~known] = data[known].min() if known.any() else 0
    return data
