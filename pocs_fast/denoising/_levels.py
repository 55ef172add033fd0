"""Sort the frames of a series by the level of their noise.

A frame's gauge is a cheap measure of its roughness. It only has to tell which frames are alike: the noise of
each such group is then estimated as that of any array is.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.arrays import parts_in_batch
from .._core.types import Array, Shape
from .._frames.reading import Frames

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


class FrameGroups(NamedTuple):
    """The frames of a series, by the level of their noise."""

    gauges: list[float]  # none if all frames are alike
    members: list[Sequence[int]]
    median: int = 0  # the group of the median frame

    @classmethod
    def of(cls, frames: Frames, apart: bool = True) -> "FrameGroups":
        """Gauge every frame, if they may be taken `apart`."""
        found = gauges(frames, np.arange(len(frames))) if apart and len(frames) > 1 else None
        if found is None or not (levels := centres(found, frames.extent)):
            return cls([], [range(len(frames))])
        choices = np.where(np.isfinite(found), nearest(found, levels), -1)
        members = [np.flatnonzero(choices == index).tolist() for index in range(len(levels))]
        return cls(levels, list(members), int(np.quantile(choices[choices >= 0], 0.5, method="higher")))


@functools.lru_cache(maxsize=16)
def _boxes(extent: Shape) -> tuple[Array, Shape]:
    """The corners and the sides of boxes that any turn or flip maps onto each other."""
    side, most = _BOXES[max(sum(n > 1 for n in extent), 1)]
    starts, sides = [], []
    for n in extent:
        pairs = min(n // side, most) // 2
        first = [(n - side) * (2 * k + 1) // (4 * pairs) for k in range(pairs)]
        starts.append(first + [n - side - start for start in first] or [0])
        sides.append(side if pairs else n)
    return np.array(list(itertools.product(*starts)), np.intp), tuple(sides)


def _samples(extent: Shape) -> int:
    corners, sides = _boxes(extent)
    return len(corners) * math.prod(sides)


def gauges(frames: Frames, numbers: Array) -> Array:
    """The log roughness of these frames; minus infinity for a blank one.

    The quiet boxes count most, as their detail is most nearly all noise.
    """
    (corners, sides), together = _boxes(frames.extent), max(_BATCH // _samples(frames.extent), 1)
    counted, found = np.indices(sides).reshape(3, -1) < np.subtract(sides, 2)[:, None], np.empty(len(numbers))
    for first in range(0, len(numbers), together):
        data, valid = frames.read(numbers[first : first + together], corners, sides)
        known = data if valid is None else np.where(valid, data, np.float32("nan"))
        logs = np.empty(known.shape[:2])
        boxes = parts_in_batch(np.moveaxis(known, 2, 0)[None]).reshape(-1, logs.size, counted.shape[1])
        _kernels.sampling.roughness(boxes, sides, counted.astype(boxes.dtype), logs.reshape(-1))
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
