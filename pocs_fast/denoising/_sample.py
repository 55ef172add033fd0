"""Pick the patches on which a large array is calibrated."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core.arrays import working_dtype
from .._core.tiling import Box, whole
from .._core.types import Array, Shape

# The risk is flat near its minimum: this many samples place the stop within about 0.02 dB.
_FEWEST, _MOST = 1 << 17, 1 << 19

# Smaller arrays are not cut up.
_WHOLE = 1 << 15

# Patch sides by the number of axes; the false borders of smaller patches would bias the stop.
_PATCH = {1: (1, 1, 4096), 2: (1, 64, 64), 3: (16, 16, 32)}

# The most sets of patches that are read in search of anything but flat background.
_ROUNDS = 32

# Adding these to a point again and again, modulo 1, fills the unit cube evenly.
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)


@functools.lru_cache(maxsize=64)
def _rounds(shape: Shape) -> list[list[Box]]:
    """Sets of equal boxes, each spread evenly over a (planes, rows, columns) array."""
    size = math.prod(shape)
    budget = min(max(size // 32, _FEWEST), _MOST)
    if size <= _WHOLE:
        return [[whole(shape)]]
    usual = _PATCH[sum(n > 1 for n in shape)]
    patch = [min(side, n) for side, n in zip(usual, shape, strict=True)]
    for axis in (2, 1, 0):  # a thin array gets longer patches
        patch[axis] = min(shape[axis], patch[axis] * (math.prod(usual) // math.prod(patch)))
    cells = [n // side for n, side in zip(shape, patch, strict=True)]
    if size <= budget:  # grow the patches until they cover nearly everything
        patch = [n // count for n, count in zip(shape, cells, strict=True)]
    wanted = budget // math.prod(patch)
    points = (0.5 + np.arange(_ROUNDS * wanted)[:, None] * _STRIDES) % 1
    chosen = dict.fromkeys(map(tuple, (points * cells).astype(int).tolist()))
    boxes = [tuple(_span(*along) for along in zip(cell, cells, patch, shape, strict=True)) for cell in chosen]
    return [boxes[first : first + wanted] for first in range(0, len(boxes), wanted)]


def _span(cell: int, cells: int, side: int, n: int) -> slice:
    start = cell * (n - side) // (cells - 1) if cells > 1 else (n - side) // 2
    return slice(start, start + side)


def choose(shape: Shape, read: Callable[[list[Box]], Sequence[Array]]) -> tuple[Array, list[Box]]:
    """The sample, as (channels, patches, planes, rows, columns), and where its patches lie.

    `read` gives the patches in some boxes. While most are constant, as in a sparse volume, more are read.
    """
    rounds, kept = _rounds(shape), []
    for boxes in rounds:
        patches = list(zip(read(boxes), boxes, strict=True))
        kept += [(patch, box) for patch, box in patches if _varies(patch)]
        if 2 * len(kept) >= len(rounds[0]):
            break
    kept = kept or patches[:1]
    first = kept[0][0]
    sample = np.empty((len(first), len(kept), *first.shape[1:]), working_dtype(first.dtype))
    for index, (patch, _) in enumerate(kept):
        sample[:, index] = patch
    return sample, [box for _, box in kept]


def _varies(patch: Array) -> bool:
    return bool(patch[0, 0, 0, 0] != patch[0, -1, -1, -1] or (patch != patch[:, :1, :1, :1]).any())


def take(planar: Array, valid: Array | None) -> tuple[Array, Array | None]:
    """The sample of a planar array, and which of its samples are valid."""
    if valid is None:
        return choose(planar.shape[1:], lambda boxes: [planar[:, *box] for box in boxes])[0], None
    _, boxes = choose(planar.shape[1:], lambda boxes: [planar[:, *box] * valid[:, *box] for box in boxes])
    sample, kept = (np.stack([x[:, *box] for box in boxes], axis=1) for x in (planar, valid))
    return np.ascontiguousarray(sample), np.ascontiguousarray(kept)


def mosaic(sample: Array, axes: int) -> Array:
    """The patches of a sample joined into one, along the first of their `axes` axes."""
    joined: Array = np.concatenate(list(sample.swapaxes(0, 1)), axis=-axes)[:, None]
    return joined
