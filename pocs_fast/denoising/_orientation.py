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
# The boxes lie this far in from the ends. While they hold one value, as in padding, the next place is tried.
_PLACES = (0.25, 0.45, 0.35, 0.12, 0.0)


@functools.lru_cache(maxsize=64)
def _boxes(extent: Shape, place: float) -> tuple[list[Box], list[list[Array]]]:
    """Boxes that any turn or flip maps onto each other; and in each, along each axis, an odd weight."""
    side, spans = _SIDE[max(sum(n > 1 for n in extent), 1)], []
    for n in extent:
        start = int((n - side) * place)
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
    for place in _PLACES:
        boxes, weights = _boxes(extent, place)
        if (data := _raised(read(boxes))).any() or len(boxes) == 1:
            break
    planes = data.sum(axis=1)
    margins = data.sum(axis=(2, 3)), planes.sum(axis=2), planes.sum(axis=1)
    leans = [
        float(np.sum(margin * np.array(odd)))
        for margin, odd in zip(margins, zip(*weights, strict=True), strict=True)
    ]
    order = sorted(range(3), key=lambda axis: (extent[axis], abs(leans[axis])))
    return Orientation(tuple(order), tuple(axis for axis in range(3) if leans[axis] < 0))


def _raised(patches: Sequence[tuple[Array, Array | None]]) -> Array:
    """How far each valid sample lies above the lowest, summed over the channels and a complex one's parts."""
    data = np.array([x if valid is None else np.where(valid, x, 0) for x, valid in patches])
    data = np.add(data.real, data.imag, dtype=float) if data.dtype.kind == "c" else data.astype(float)
    if any(valid is not None for _, valid in patches):
        known = np.array([np.ones(x.shape, bool) if valid is None else valid for x, valid in patches])
        data[~known] = data[known].min() if known.any() else 0
    found: Array = (data - data.min()).sum(axis=1)
    return found
