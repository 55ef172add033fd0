"""Read boxes from the frames of a series, wherever it lies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _kernels
from .._core.arrays import copy_boxes, is_native, require_finite, working_dtype
from .._core.info import warn
from .._core.layout import Layout, spread_mask
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads

#: Data, and which of their samples are valid; None if all are.
Masked: TypeAlias = tuple[Array, Array | None]
#: The least and the greatest valid value.
Range: TypeAlias = tuple[float, float]


class Frames(ABC):
    """Frames of one shape, numbered in C order."""

    #: The length of each axis that indexes frames.
    counts: Shape
    #: The planes, rows and columns of a frame.
    extent: Shape
    #: The range of all valid values, if it is known.
    value_range: Range | None = None

    def __len__(self) -> int:
        return math.prod(self.counts)

    @abstractmethod
    def read(self, numbers: Sequence[int] | Array, corners: Array, sides: Shape, threads: int = 1) -> Masked:
        """The same boxes of each frame, as native (channels, frames, boxes, *sides). It may be a view."""

    def least(self) -> float:
        """The least valid value of real data. It may read all of them."""
        raise NotImplementedError


class ArrayFrames(Frames):
    """The frames of a (channels, *frames, planes, rows, columns) array in memory."""

    def __init__(self, stacked: Array, valid: Array | None, value_range: Range | None = None) -> None:
        self.stacked, self.valid, self.value_range = stacked, valid, value_range
        self.counts, self.extent = stacked.shape[1:-3], stacked.shape[-3:]

    @classmethod
    def of(
        cls, data: Array, unmasked: Array | None, mask: Any, layout: Layout, frame_axes: Shape, threads: int
    ) -> "ArrayFrames":
        """A user's array with its own mask and the option `mask`. The valid samples must be finite."""
        valid = unmasked if mask is None else spread_mask(mask, unmasked, data.shape, layout, frame_axes)
        stacked, wide = layout.stacked(data, frame_axes), data.dtype.kind in "iu" and data.itemsize > 2
        if valid is None or valid.all():
            ends = require_finite("x", data, threads, "use mask to mark them as missing")
            return cls(stacked, None, (float(data.min()), float(data.max())) if wide else ends)
        ends = _valid_range(data, valid, threads) if wide or data.dtype.kind == "f" else None
        finite = (
            (np.isfinite(data) | ~valid).all() if data.dtype.kind == "c" else np.isfinite(ends or 0).all()
        )
        if not finite:
            raise ValueError("x holds NaN or infinite values; mask must be False at all of them")
        return cls(stacked, layout.stacked(valid, frame_axes), ends)

    def require_valid(self, in_each_channel: bool = False) -> "ArrayFrames":
        """Raise if there is no valid sample to fill in the others from, and warn of an empty channel."""
        empty = [] if self.valid is None else [i for i, channel in enumerate(self.valid) if not channel.any()]
        if empty and (in_each_channel or len(empty) == len(self.stacked)):
            raise ValueError("mask leaves no valid sample in a channel; it is True where a sample is valid")
        if empty:
            names = ", ".join(map(str, empty))
            warn(f"mask leaves no valid sample in channel {names}, which is set to 0", UserWarning)
        return self

    def least(self) -> float:
        if self.value_range is not None:
            return self.value_range[0]
        return float(self.stacked.min(where=True if self.valid is None else self.valid, initial=0))

    def read(self, numbers: Sequence[int] | Array, corners: Array, sides: Shape, threads: int = 1) -> Masked:
        data = self._gather(self.stacked, working_dtype(self.stacked.dtype), numbers, corners, sides, threads)
        if self.valid is None:
            return data, None
        return data, self._gather(self.valid, self.valid.dtype, numbers, corners, sides, threads)

    def _gather(
        self, x: Array, dtype: np.dtype[Any], numbers: Any, corners: Array, sides: Shape, threads: int
    ) -> Array:
        if self.counts:
            positions: Any = np.unravel_index(numbers, self.counts)
            if len(numbers) > 1:
                boxes = [
                    tuple(slice(a, a + n) for a, n in zip(at, sides, strict=True)) for at in corners.tolist()
                ]
                return np.ascontiguousarray(np.stack([x[:, *positions, *box] for box in boxes], 2), dtype)
            x = x[:, *[along[0] for along in positions]]
        if sides == self.extent and len(corners) == 1 and is_native(x):
            return x[:, None, None]
        gathered = np.empty((len(x), len(corners), *sides), dtype)
        copy_boxes(x, np.ascontiguousarray(corners), gathered, threads)
        return gathered[:, None]


def _valid_range(data: Array, valid: Array, threads: int) -> Range | None:
    """The range of the valid samples of real data, if there are any. It is NaN if one of them is."""
    valid = np.ascontiguousarray(valid) if is_native(data) else valid
    if not valid[at := np.unravel_index(0 if valid.flat[0] else valid.argmax(), valid.shape)]:
        return None
    if not is_native(data):
        return float(data.min(where=valid, initial=data[at])), float(data.max(where=valid, initial=data[at]))
    team = effective_n_threads(threads, data.size // 4)
    return _kernels.reductions.valid_range(data.reshape(-1), valid.reshape(-1).view(np.uint8), data[at], team)


class ChainedFrames(Frames):
    """The frames of several series of one shape, each of which is opened only when it is read."""

    def __init__(self, count: int, opened: Callable[[int], Frames]) -> None:
        self._opened, self._last = opened, (0, opened(0))
        self.counts, self.extent = (count, *self._last[1].counts), self._last[1].extent

    def read(self, numbers: Sequence[int] | Array, corners: Array, sides: Shape, threads: int = 1) -> Masked:
        series, within = np.divmod(numbers, len(self) // self.counts[0])
        parts = []
        for index in dict.fromkeys(series.tolist()):
            if self._last[0] != index:
                self._last = index, self._opened(index)
            parts.append(self._last[1].read(within[series == index], corners, sides, threads))
        return concatenated(parts)


def concatenated(parts: Sequence[Masked], axis: int = 1) -> Masked:
    """Masked arrays joined along an axis."""
    if len(parts) == 1:
        return parts[0]
    data = np.ascontiguousarray(np.concatenate([x for x, _ in parts], axis))
    if all(valid is None for _, valid in parts):
        return data, None
    masks = [np.ones(x.shape, bool) if valid is None else valid for x, valid in parts]
    return data, np.ascontiguousarray(np.concatenate(masks, axis))
