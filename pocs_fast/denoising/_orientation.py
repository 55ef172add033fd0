"""Find an array's standard pose, so that turning or flipping it does not change its calibration."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from .._core.tiling import Box
from .._core.types import Array, Shape
from ..noise._sample import Orientation

# By the number of axes: the side of the boxes that are read. Two lie along each axis, as mirror images.
_SIDE = {1: 1024, 2: 48, 3: 12}


@functools.lru_cache(maxsize=64)
def _boxes(extent: Shape) -> tuple[list[Box], list[list[Array]]]:
    """Boxes that any turn or flip maps onto each other; and in each, along each axis, an odd weight."""
    side, spans = _SIDE[max(sum(n > 1 for n in extent), 1)], []
    for n in extent:
        start = (n - side) // 4
        spans.append(
            [slice(0, n)]
            if n <= 2 * side
            else [slice(start, start + side), slice(n - start - side, n - start)]
        )
    boxes = list(itertools.product(*spans))
    # A sine's weights are incommensurate, so counts seldom tie.
    odd = [np.sin(3 * (np.arange(n) - (n - 1) / 2) / n) for n in extent]
    return boxes, [[weights[span] for weights, span in zip(odd, box, strict=True)] for box in boxes]


def find(extent: Shape, read: Callable[[list[Box]], Sequence[tuple[Array, Array | None]]]) -> Orientation:
    """The pose in which the data lean towards the end of each axis, and most along the last of equal ones.

    `read` gives planar boxes of the array, and their masks.
    """
    boxes, weights = _boxes(extent)
    patches = read(boxes)
    data = np.array([x.real + x.imag if x.dtype.kind == "c" else x for x, _ in patches], float)
    if any(valid is not None for _, valid in patches):
        known = np.array([np.ones(x.shape, bool) if valid is None else valid for x, valid in patches])
        data = np.where(known, data, data[known].min(initial=np.inf) if known.any() else 0)
    data = (data - data.min()).sum(axis=1)
    planes = data.sum(axis=1)
    margins = data.sum(axis=(2, 3)), planes.sum(axis=2), planes.sum(axis=1)
    leans = [
        float(np.sum(margin * np.array(odd)))
        for margin, odd in zip(margins, zip(*weights, strict=True), strict=True)
    ]
    order = sorted(range(3), key=lambda axis: (extent[axis], abs(leans[axis])))
    return Orientation(tuple(order), tuple(axis for axis in range(3) if leans[axis] < 0))
