"""Shrinkage in sliding DCT blocks, which refines both denoising and reconstruction."""

from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._core import checks, fields
from .._core.arrays import aligned, deliver
from .._core.fields import Check
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from .base import Run, Stage, Work

#: A block's side.
SIDE = 8
#: How far a sample's influence spreads within a plane: to the far end of a block.
REACH = 7
#: The side of a block in a volume.
CUBE = 4
#: In deviations: a pilot's threshold, that of BM3D's first step (Dabov et al., 2007).
THRESHOLD = 2.7

# The most rows and columns in a tile, which stays in a core's second-level cache.
_TILE = 128, 256


def _mirrored(x: Array, margin: int) -> Array:
    """``np.pad(x, margin, "symmetric")``, without its overhead."""
    if min(x.shape) < margin:
        return np.pad(x, margin, "symmetric")
    padded = np.empty([n + 2 * margin for n in x.shape], x.dtype)
    padded[(slice(margin, -margin),) * x.ndim] = x
    for axis in range(x.ndim):
        along = padded.swapaxes(0, axis)
        along[:margin], along[-margin:] = along[margin : 2 * margin][::-1], along[-2 * margin : -margin][::-1]
    return padded


def shrink(
    planes: Array,
    scale: float,
    threads: int,
    *,
    pilot: Array | None = None,
    spectrum: Array | None = None,
    levels: Array | None = None,
    strides: Shape = (1, 1),
    phases: Shape = (0, 0),
    out: Array | None = None,
) -> Array:
    """Shrink each plane of a real (planes, rows, columns) array.

    Without a `pilot`, coefficients smaller than `scale` are dropped. With one, they get the Wiener
    gain for noise of that deviation. The square of `scale` is multiplied by an 8×8 `spectrum` for each
    frequency and by `levels`, of the planes' shape, for each place. A block is used only if its last row
    and column are `phases` modulo `strides`.
    """
    out, team = (
        np.empty(planes.shape, planes.dtype) if out is None else out,
        effective_n_threads(threads, 16 * planes.size),
    )
    tile = [-(-n // -(-n // most)) for n, most in zip(planes.shape[1:], _TILE, strict=True)]
    if len(planes) < team and tile == list(planes.shape[1:]):
        tile[1] = -(-tile[1] // team)
    scratch = aligned((team, _kernels.sliding.scratch_size(tile)), planes.dtype, zeroed=False)
    variances = np.ones((SIDE, SIDE)) if spectrum is None else np.asarray(spectrum, float).reshape(SIDE, SIDE)
    _kernels.sliding.filter_blocks(
        planes, pilot, levels, variances, 1 / scale, strides, phases, tile, out, scratch
    )
    return out


def shrink_cubes(
    volume: Array,
    scale: float,
    threads: int,
    *,
    pilot: Array | None = None,
    spectrum: Array | None = None,
    levels: Array | None = None,
    out: Array | None = None,
) -> Array:
    """`shrink` in blocks that span planes, with a 4×4×4 `spectrum`."""
    variances = np.ones(64, volume.dtype) if spectrum is None else spectrum.astype(volume.dtype).ravel()
    x, guide, level = (None if a is None else _mirrored(a, CUBE - 1) for a in (volume, pilot, levels))
    shrunk = np.empty(volume.shape, volume.dtype)
    assert x is not None
    _kernels.cubes.filter_blocks(
        x, guide, level, variances, 1 / scale, shrunk, effective_n_threads(threads, 16 * x.size)
    )
    return deliver(shrunk, out)


@dataclass(frozen=True, eq=False)
class Threshold(Stage):
    """Drop the coefficients that are smaller than `size`.

    In an image, only the rows of blocks whose number is `phase` modulo `stride` are used. Rows are counted
    from the start of the array, so with a stride it cannot be cut.
    """

    kind = "threshold"
    refines = True
    size: float
    stride: int = 1
    phase: int = 0

    def apply(self, work: Work, run: Run) -> Work:
        if work.layout.axes == 3:
            volumes = work.estimate.reshape(-1, *work.estimate.shape[-3:])
            shrunk = np.stack([shrink_cubes(volume, self.size, run.threads) for volume in volumes])
        else:
            planes = work.estimate.reshape(-1, *work.estimate.shape[-2:])
            shrunk = shrink(planes, self.size, run.threads, strides=(self.stride, 1), phases=(self.phase, 0))
        return work.replace(estimate=shrunk.reshape(work.estimate.shape))

    def reach(self, layout: Layout) -> Shape | None:
        if layout.axes == 3:
            return (CUBE - 1,) * 3
        return (0, REACH, REACH) if self.stride == 1 else None

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {
            "size": checks.positive,
            "stride": fields.at_most(SIDE, checks.count),
            "phase": checks.integer,
        }

    def check_fields(self, channels: int) -> None:
        if not 0 <= self.phase < self.stride:
            raise ValueError("phase must be from 0 to below stride")
