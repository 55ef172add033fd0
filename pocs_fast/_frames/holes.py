"""Fill in missing samples.

There are two fills. `extend` has a bounded reach, so chunks can repeat it; it is what valid samples see
while they are smoothed. `interpolate` is smooth in holes of any size, but needs the whole array.
"""

import itertools

import numpy as np

from .. import _kernels
from .._core.arrays import native, parts_in_batch
from .._core.tiling import whole
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from ..costs._tv_steps import TVStepper

_SPACE = (-3, -2, -1)

# Diffusion steps at each level of the pyramid.
_SWEEPS = 16


def in_parts(batch: Array, valid: Array) -> tuple[Array, Array]:
    """`parts_in_batch` of data with their missing samples zeroed, and the mask for that."""
    parts = parts_in_batch(np.where(valid, batch, batch.dtype.type(0)))
    return parts, np.concatenate([valid, valid], axis=1) if batch.dtype.kind == "c" else valid


def level_empty_frames(result: Array, valid: Array) -> None:
    """Set the frames of a stacked result that have no valid sample to their channel's mean."""
    for channel, there in zip(result, valid, strict=True):
        mean = channel.mean(where=there, dtype=np.result_type(channel, np.float64)) if there.any() else 0
        channel[~there.any(axis=_SPACE)] = mean


def extend(batch: Array, valid: Array, reach: Shape, threads: int) -> Array:
    """Continue the valid samples of real (..., planes, rows, columns) arrays into the holes.

    Layer by layer, a missing sample becomes a weighted mean of the neighbours that have a value. So it
    depends on nothing further away than `reach`, and it is zero if no valid sample is that near.
    """
    margins = [(0, 0)] * (batch.ndim - 3) + [(1, 1) if depth else (0, 0) for depth in reach]
    inner = tuple(slice(before, before + n) for (before, _), n in zip(margins, batch.shape, strict=True))
    padded = native(np.pad(np.where(valid, batch, 0), margins))
    state = np.pad(np.uint8(2) - valid, margins).ravel()
    strides = np.array([padded.shape[-2] * padded.shape[-1], padded.shape[-1], 1], np.intp)
    front = np.flatnonzero(state == 2)
    spare, count = np.empty_like(front), len(front)
    for layer in range(max(reach)):
        moves = np.array(list(itertools.product(*[(-1, 0, 1) if layer < depth else (0,) for depth in reach])))
        moves = moves[moves.any(axis=1)]
        # The binomial kernel: each axis along which a neighbour is displaced halves its weight.
        weights, team = 0.5 ** np.abs(moves).sum(axis=1), effective_n_threads(threads, count * len(moves))
        count = _kernels.holes.grow(
            padded.ravel(), state, front[:count], moves @ strides, weights / weights.sum(), spare, team
        )
        if not count:
            break
        front, spare = spare, front
    return native(padded[inner])


def interpolate(batch: Array, valid: Array, threads: int) -> Array:
    """Real (channels, batch, planes, rows, columns) arrays with smooth holes. An empty array becomes flat."""
    filled = native(np.where(valid, batch, 0))
    for channel, there in zip(filled, valid, strict=True):
        some = there.any(axis=_SPACE)
        if there.all() or not some.any():
            continue
        low = channel.min(_SPACE, keepdims=True, where=there, initial=np.inf)
        high = channel.max(_SPACE, keepdims=True, where=there, initial=-np.inf)
        low[~some] = high[~some] = low.min() / 2 + high.max() / 2
        np.clip(fill(channel, there, threads), low, high, out=channel)  # also against rounding
    return filled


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
