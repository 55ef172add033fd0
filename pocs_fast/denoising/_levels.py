"""Sort the frames of a series by the level of their noise.

A frame's gauge is a cheap measure of its roughness. It only has to tell which frames are alike: the noise of
each such group is then estimated as that of any array is.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _kernels
from .._core import tiling
from .._core.arrays import native, working_dtype
from .._core.tiling import Box
from .._core.types import Array, Shape

#: For the numbers of some frames: each box as (channels, frames, planes, rows, columns), and its mask.
Reader: TypeAlias = Callable[[Array, list[Box]], list[tuple[Array, Array | None]]]

# Frames share a calibration if their gauges are within this factor, which costs about 0.1 dB at its ends.
_ALIKE = 1.22
# By chance, the logarithm of a gauge from n samples has a deviation of about this over √n.
_CHANCE = 1.5
# There are no more groups than this.
_MOST_GROUPS = 24
# By the number of axes: the side of the boxes that are gauged, and the most that lie along an axis.
_BOXES = {1: (96, 8), 2: (12, 4), 3: (7, 2)}
# Frames are gauged together, this many samples at a time.
_BATCH = 1 << 18


def of_array(stacked: Array, valid: Array | None) -> Reader:
    """The reader of a (channels, *frames, planes, rows, columns) array in memory."""

    def read(numbers: Array, boxes: list[Box]) -> list[tuple[Array, Array | None]]:
        frames = np.unravel_index(numbers, stacked.shape[1:-3]) if stacked.ndim > 4 else (None,)
        places: list[Any] = [(slice(None), *frames, *box) for box in boxes]
        return [(stacked[at], None if valid is None else valid[at]) for at in places]

    return read


def _boxes(extent: Shape) -> list[Box]:
    """Boxes that any turn or flip maps onto each other."""
    side, most = _BOXES[max(sum(n > 1 for n in extent), 1)]
    spans = []
    for n in extent:
        pairs = min(n // side, most) // 2
        starts = [(n - side) * (2 * k + 1) // (4 * pairs) for k in range(pairs)]
        starts += [n - side - start for start in starts]
        spans.append([slice(start, start + side) for start in starts] or [slice(0, n)])
    return list(itertools.product(*spans))


def _samples(extent: Shape) -> int:
    return sum(math.prod(tiling.extent(box)) for box in _boxes(extent))


def gauges(read: Reader, numbers: Array, extent: Shape) -> Array:
    """The log roughness of these frames; minus infinity for a blank one.

    The quiet boxes count most, as their detail is most nearly all noise.
    """
    boxes, together = _boxes(extent), max(_BATCH // _samples(extent), 1)
    sides, found = tiling.extent(boxes[0]), np.empty(len(numbers))
    counted = np.indices(sides).reshape(3, -1) < np.subtract(sides, 2)[:, None]
    for first in range(0, len(numbers), together):
        parts = read(numbers[first : first + together], boxes)
        known = [x if valid is None else np.where(valid, x, np.float32("nan")) for x, valid in parts]
        real = np.concatenate(
            [part for x in known for part in ([x.real, x.imag] if x.dtype.kind == "c" else [x])]
        )
        real, logs = native(real.astype(working_dtype(real.dtype), copy=False)), np.empty(known[0].shape[:2])
        _kernels.sampling.roughness(
            real.reshape(-1, logs.size, counted.shape[1]), sides, counted.astype(real.dtype), logs.reshape(-1)
        )
        some = np.isfinite(logs).sum(axis=0)  # of the channels
        found[first : first + together] = np.where(
            some, np.nansum(logs, axis=0) / np.maximum(some, 1), -np.inf
        )
    return found


def centres(found: Array, extent: Shape) -> list[float]:
    """The rising gauges that stand for groups of like frames; none if all frames are alike."""
    left = np.sort(found[np.isfinite(found)])
    if len(left) < 2:
        return []
    chance = _CHANCE / math.sqrt(_samples(extent))
    # The range of n Gaussian values seldom exceeds 2 √(2 ln n) + 2 deviations.
    if left[-1] - left[0] <= max(math.log(_ALIKE), chance * (2 * math.sqrt(2 * math.log(len(left))) + 2)):
        return []
    width, chosen = max(math.log(_ALIKE), 4 * chance, (left[-1] - left[0]) / (_MOST_GROUPS - 1)), []
    while len(left):
        count = int(np.searchsorted(left, left[0] + width, "right"))
        chosen.append(float(left[count // 2]))
        left = left[count:]
    return chosen if len(chosen) > 1 else []


def nearest(found: Array, among: Sequence[float]) -> Array:
    """For each gauge, the index of the nearest of some rising ones."""
    return np.searchsorted(np.add(among[:-1], among[1:]) / 2, found)
