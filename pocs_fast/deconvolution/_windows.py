"""The windows on which a deconvolution is calibrated, and their bounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import psf as psfs
from .._core.arrays import native
from .._core.bounds import Bounds
from .._core.types import Array, Shape
from .._frames import sampling
from .._frames.reading import ArrayFrames
from .._frames.sampling import Sample
from .._options import Options
from ._noise import Measured

# The usual side of a window, by the number of axes.
_WINDOW_SIDES = {1: 1 << 14, 2: 64, 3: 40}
# A window is at least this many times as wide as the box that holds `_PSF_CORE` of the PSF.
_WINDOW_CORES = 3
_PSF_CORE = 0.9
# The samples on which the order of smoothness is chosen.
_ORDER_SAMPLES = 1 << 15


def window_sides(extent: Shape, psf: Array) -> Shape:
    """The sides of the windows that stand for frames of this extent."""
    usual = _WINDOW_SIDES[max(sum(n > 1 for n in extent), 1)]
    cores = (2 * reach + 1 for reach in psfs.reaches(psf, _PSF_CORE))
    return tuple(min(n, max(usual, _WINDOW_CORES * core)) for n, core in zip(extent, cores, strict=True))


def fewer(windows: Sample, measured: Measured, sides: Shape) -> tuple[Sample, Measured]:
    """As many windows, or parts of a lone one, as the choice of an order needs."""
    y, weights = measured
    count = max(_ORDER_SAMPLES // math.prod(sides), 1)
    if len(windows.corners) > 1 or y[0].size <= 2 * _ORDER_SAMPLES:
        step = max(len(windows.corners) * math.prod(sides) // _ORDER_SAMPLES, 1)
        kept = slice(step // 2, None, step)
        return windows.select(kept), Measured(y[:, kept], None if weights is None else weights[:, kept])
    parts = sampling.take(ArrayFrames(y[:, 0], None), [0], 1, sides, y[0].size)
    parts = parts.select(sampling.by_activity(parts, count))
    if weights is not None:
        weights = ArrayFrames(weights[:, 0], None).read([0], parts.corners, sides)[0][:, 0]
    placed = parts._replace(corners=parts.corners + windows.corners, frames=parts.frames + windows.frames)
    return placed, Measured(parts.patches, weights)


def _gap(shape: Shape, psf: Array) -> tuple[int, int]:
    """The axis along which windows of this shape are laid side by side, and the margin of each."""
    reaches = psfs.reaches(psf, _PSF_CORE)
    axis = min((a for a in range(3) if shape[2 + a] > 1), key=lambda a: reaches[a], default=2)
    return axis, (reaches[axis] + 1) * (shape[1] > 1)


def apart(joined: Array, shape: Shape, psf: Array) -> Array:
    """The inverse of `side_by_side`, for a flat array."""
    (axis, gap), sides = _gap(shape, psf), list(shape[2:])
    sides[axis : axis + 1] = shape[1], shape[2 + axis] + 2 * gap
    return np.moveaxis(joined.reshape(shape[0], *sides), 1 + axis, 1).take(
        range(gap, gap + shape[2 + axis]), 2 + axis
    )


def side_by_side(
    windows: Sample, measured: Measured, psf: Array, bounds: Bounds, counts: Shape
) -> tuple[Measured, Bounds]:
    """Windows as one, in a row, with gaps that the PSF hardly crosses. The gaps are missing samples."""
    y, weights = measured
    (axis, gap), widths = _gap(y.shape, psf), [(0, 0)] * 4
    widths[1 + axis] = gap, gap

    def joined(parts: Any, mode: Any = "edge") -> Array:
        return np.concatenate([np.pad(part, widths, mode) for part in parts], 1 + axis)

    weights = joined((np.ones_like(y) if weights is None else weights).swapaxes(0, 1), "constant")
    positions = (np.unravel_index(number, counts) if counts else () for number in windows.frames)
    boxes = [cut(bounds, windows, index, position) for index, position in enumerate(positions)]
    bounds = Bounds(*(joined(each) if each[0].ndim else each[0] for each in zip(*boxes, strict=True)))
    return Measured(
        native(joined(y.swapaxes(0, 1)))[:, None], None if (weights == 1).all() else weights[:, None]
    ), bounds


def stacked(bounds: Bounds, shape: Shape, options: Options) -> Bounds:
    """Bounds that are numbers, or views of the shape of the stacked data."""
    stack = options.layout.stacked
    return Bounds(
        *(
            end.reshape(()) if end.size == 1 else stack(np.broadcast_to(end, shape), options.frame_axes)
            for end in bounds
        )
    )


def cut(bounds: Bounds, windows: Sample, index: int, position: Sequence[Any]) -> Bounds:
    """The stacked bounds of a series, for one window of the frame at this position."""
    box = (slice(at, at + n) for at, n in zip(windows.corners[index], windows.patches.shape[2:], strict=True))
    at: Any = (slice(None), *position, *box)
    return Bounds(*(end[at] if end.ndim else end for end in bounds))
