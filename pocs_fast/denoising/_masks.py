"""Missing samples: find them, and fill them in smoothly."""

from typing import Any

import numpy as np

from .._core.arrays import join_parts, native, numeric, require_finite, split_parts
from .._core.layout import Layout
from .._core.tiling import whole
from .._core.types import Array
from .._stages.tv_steps import TVStepper

# Diffusion steps at each level of the pyramid.
_SWEEPS = 16


def unwrap(x: Any) -> tuple[Array, Array | None]:
    """The data of an array or masked array, and which samples it marks as valid."""
    hidden: Any = getattr(x, "_mask", False)
    if np.any(hidden):
        return numeric("x", x.data, allow_complex=True), ~hidden
    return numeric("x", x, allow_complex=True), None


def complete(
    data: Array, own: Array | None, mask: Any, layout: Layout, threads: int
) -> tuple[Array, Array | None]:
    """The data as a planar array with missing samples filled in, and the planar mask of valid ones."""
    valid = own if mask is None else _check(mask, data, layout) & (True if own is None else own)
    if valid is None or valid.all():
        require_finite("x", data, threads, "use mask to mark them as missing")
        return layout.planar(data), None
    valid = np.ascontiguousarray(layout.planar(valid))
    if not valid.any(axis=(1, 2, 3)).all():
        raise ValueError("mask leaves no valid sample in a channel; it is True where a sample is valid")
    known = native(np.where(valid, layout.planar(data), data.dtype.type(0)))
    require_finite("x", known, threads, "mask must be False at all of them")
    parts = split_parts(known)
    for part in parts.swapaxes(0, 1):
        for channel, filled, there in zip(part, fill(part, valid, threads), valid, strict=True):
            np.clip(filled, filled[there].min(), filled[there].max(), out=channel)  # against rounding
    return join_parts(parts), valid


def _check(mask: Any, data: Array, layout: Layout) -> Array:
    given = numeric("mask", mask)
    if given.dtype.kind != "b" and ((given != 0) & (given != 1)).any():
        raise ValueError("mask must hold True for valid samples and False for missing ones, or 1 and 0")
    if layout.channel_axis is not None and given.shape == tuple(data.shape[axis] for axis in layout.space):
        given = np.broadcast_to(np.expand_dims(given, layout.channel_axis), data.shape)
    if given.shape != data.shape:
        raise ValueError(f"mask has shape {given.shape}; it must be {data.shape}, or that less the channels")
    return given.astype(bool)


def fill(batch: Array, valid: Array, threads: int) -> Array:
    """Interpolate the missing samples of a batch by diffusion, coarse to fine. It is linear."""
    known = batch * valid
    axes = [axis for axis in (1, 2, 3) if batch.shape[axis] > 1]
    if valid.all() or not axes:
        return known
    sums, counts = known, valid.astype(batch.dtype)
    for axis in axes:
        pairs = np.arange(0, batch.shape[axis], 2)
        sums, counts = (np.add.reduceat(part / 2, pairs, axis) for part in (sums, counts))
    guess = fill(sums / np.where(counts, counts, 1), counts > 0, threads)
    for axis in axes:
        guess = guess.take(np.arange(batch.shape[axis]) // 2, axis)
    steps, spare, missing = (
        TVStepper([1.0] * (4 - axes[0])),
        np.empty_like(known),
        (~valid).astype(batch.dtype),
    )
    for _ in range(_SWEEPS):
        steps.run(known + missing * guess, whole(batch.shape[1:]), spare, (np.inf,), threads)
        guess = spare
    filled: Array = known + missing * guess
    return filled
