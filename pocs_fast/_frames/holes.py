"""Fill in missing samples.

There are two fills. `extended` has a bounded reach, so chunks can repeat it; it is what valid samples see
while they are smoothed. `interpolate` is smooth in holes of any size, but needs the whole array.
"""

import numpy as np

from .. import _kernels
from .._core.arrays import is_working, native, parts_in_batch, working_dtype
from .._core.tiling import Box, with_halo
from .._core.types import Array, Shape

_SPACE = (-3, -2, -1)

# Most holes close within this many layers, so a box is first extended with only this margin.
_FEW_LAYERS = 4


def in_parts(batch: Array, valid: Array) -> tuple[Array, Array]:
    """`parts_in_batch` of data with their missing samples zeroed, and the mask for that."""
    parts = parts_in_batch(np.where(valid, batch, batch.dtype.type(0)))
    return parts, np.concatenate([valid, valid], axis=1) if batch.dtype.kind == "c" else valid


def level_empty_frames(result: Array, valid: Array) -> None:
    """Set the frames of a stacked result that have no valid sample to their channel's mean."""
    for channel, there in zip(result, valid, strict=True):
        mean = channel.mean(where=there, dtype=np.result_type(channel, np.float64)) if there.any() else 0
        channel[~there.any(axis=_SPACE)] = mean


def extended(batch: Array, valid: Array, box: Box, reach: Shape, threads: int) -> Array:
    """A box of (channels, batch, planes, rows, columns), with the valid samples continued into its holes.

    Layer by layer, a missing sample becomes a weighted mean of the neighbours that have a value. So it
    depends on nothing further away than `reach`, and it is zero if no valid sample is that near.
    """
    if valid[:, :, *box].all():
        return batch[:, :, *box]
    if batch.dtype.kind == "c":
        real, imaginary = (extended(part, valid, box, reach, threads) for part in (batch.real, batch.imag))
        joined: Array = real + 1j * imaginary
        return joined
    widest = with_halo(box, reach, batch.shape[2:])
    for block in (with_halo(box, [min(n, _FEW_LAYERS) for n in reach], batch.shape[2:]), widest):
        part = np.array(batch[:, :, *block.source], working_dtype(batch.dtype), order="C")
        masks = valid[:, :, *block.source].view(np.uint8)
        layers = [_kernels.holes.extend(*pair, reach, threads) for pair in zip(part, masks, strict=True)]
        if max(layers) <= _FEW_LAYERS or block == widest:
            break
    return part[:, :, *block.inner]


def interpolate(batch: Array, valid: Array, threads: int) -> Array:
    """Make the holes of (channels, batch, planes, rows, columns) smooth, in place; an empty array is flat."""
    if not is_working(batch):
        batch[...] = interpolate(native(batch), valid, threads)
        return batch
    for part in (batch.real, batch.imag) if batch.dtype.kind == "c" else (batch,):
        for channel, there in zip(part, valid, strict=True):
            if _kernels.holes.interpolate(channel, there.view(np.uint8), threads):
                some = there.any(axis=_SPACE)
                channel[~some] = channel[some].min() / 2 + channel[some].max() / 2 if some.any() else 0
    return batch


def interpolated(batch: Array, valid: Array, threads: int) -> Array:
    """`interpolate` on a native copy."""
    return interpolate(np.array(batch, working_dtype(batch.dtype), order="C"), valid, threads)
