"""Pick the patches on which a large array is calibrated."""

import functools
import math

import numpy as np

from .._arrays import working_dtype
from .._tiling import Box, extent, whole
from .._types import Array, Shape

# The risk is flat near its minimum: this many samples place the stop within about 0.02 dB.
_FEWEST, _MOST = 1 << 17, 1 << 19

# Smaller arrays are not cut up.
_WHOLE = 1 << 15

# Patch sides by the number of axes; the false borders of smaller patches would bias the stop.
_PATCH = {1: (1, 1, 4096), 2: (1, 64, 64), 3: (16, 16, 32)}

# Adding these to a point again and again, modulo 1, fills the unit cube evenly.
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)


@functools.lru_cache(maxsize=64)
def patch_boxes(shape: Shape) -> tuple[Box, ...]:
    """Equal boxes spread evenly over a (planes, rows, columns) array; a small array is one box."""
    size = math.prod(shape)
    budget = min(max(size // 32, _FEWEST), _MOST)
    if size <= _WHOLE:
        return (whole(shape),)
    usual = _PATCH[sum(n > 1 for n in shape)]
    patch = [min(side, n) for side, n in zip(usual, shape, strict=True)]
    for axis in (2, 1, 0):  # a thin array gets longer patches
        patch[axis] = min(shape[axis], patch[axis] * (math.prod(usual) // math.prod(patch)))
    cells = [n // side for n, side in zip(shape, patch, strict=True)]
    if size <= budget:  # grow the patches until they cover nearly everything
        patch = [n // count for n, count in zip(shape, cells, strict=True)]
    wanted = budget // math.prod(patch)
    points = (0.5 + np.arange(16 * wanted)[:, None] * _STRIDES) % 1
    chosen = list(dict.fromkeys(map(tuple, (points * cells).astype(int).tolist())))[:wanted]
    return tuple(
        tuple(_span(*along) for along in zip(cell, cells, patch, shape, strict=True))
        for cell in sorted(chosen)
    )


def _span(cell: int, cells: int, side: int, n: int) -> slice:
    start = cell * (n - side) // (cells - 1) if cells > 1 else (n - side) // 2
    return slice(start, start + side)


def take(planar: Array) -> Array:
    """The sample of a planar array, as (channels, patches, planes, rows, columns)."""
    boxes = patch_boxes(planar.shape[1:])
    sample = np.empty((len(planar), len(boxes), *extent(boxes[0])), working_dtype(planar.dtype))
    for index, box in enumerate(boxes):
        sample[:, index] = planar[:, *box]
    return sample


def mosaic(sample: Array, axes: int) -> Array:
    """The patches of a sample joined into one, along the first of their `axes` axes."""
    joined: Array = np.concatenate(list(sample.swapaxes(0, 1)), axis=-axes)[:, None]
    return joined
