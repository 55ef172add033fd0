"""Read the parts of a Dask array that a calibration needs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._core.arrays import as_flags, numeric
from .._core.layout import Layout, frame_of
from .._core.masks import mask_shape
from .._core.tiling import Box
from .._core.types import Array, Shape
from ..deconvolution._windows import Reader
from ..denoising import _levels, _sample
from . import _chunks, _missing


def as_dask(array: Any) -> Any:
    if not isinstance(array, da.Array):
        array = da.from_array(array, chunks=getattr(array, "chunks", None) or "auto")
    if any(math.isnan(n) for n in array.shape):
        raise ValueError("array has chunks of unknown size; call its compute_chunk_sizes() first")
    numeric("array", np.broadcast_to(np.zeros((), array.dtype), array.shape), allow_complex=True)
    return array


def is_masked(array: Any) -> bool:
    return isinstance(da.utils.meta_from_array(array), np.ma.MaskedArray)


def with_mask(array: Any, mask: Any, layout: Layout, frame_axes: Shape) -> tuple[Any, Any]:
    """A Dask array's plain data, and which are valid, in the same chunks; None if nothing is masked."""
    valid = None
    if is_masked(array):
        plain = np.empty((0,) * array.ndim, array.dtype)
        valid = ~array.map_blocks(np.ma.getmaskarray, dtype=bool, meta=plain.astype(bool))
        array = array.map_blocks(np.ma.getdata, dtype=array.dtype, meta=plain)
    if mask is not None:
        given = as_dask(mask if hasattr(mask, "chunks") else as_flags(mask))
        given = given.map_blocks(as_flags, dtype=bool, meta=np.empty((0,) * given.ndim, bool))
        given = given.reshape(mask_shape(given.shape, array.shape, layout, frame_axes))
        chunks = [(1,) if n == 1 else c for n, c in zip(given.shape, array.chunks, strict=True)]
        given = da.broadcast_to(given.rechunk(tuple(chunks)), array.shape, array.chunks)
        valid = given if valid is None else valid & given
    return array, valid


def reader(
    count: int, frame: Callable[[int], Any], mask: Any, missing: Any, layout: Layout, frame_axes: Shape
) -> tuple[Reader, Shape, Shape]:
    """What reads boxes of the frames of some arrays; the counts of those frames; and their extent."""
    shape = as_dask(frame(0)).shape
    counts, extent = (count, *(shape[axis] for axis in frame_axes)), layout.sides(frame_of(shape, frame_axes))

    @functools.lru_cache(maxsize=1)
    def opened(index: int) -> tuple[Any, Any]:
        return with_mask(as_dask(frame(index)), mask, layout, frame_axes)

    def read(places: Sequence[tuple[int, Box]]) -> list[_sample.Masked]:
        lazy = []
        for number, box in places:
            index, *position = map(int, np.unravel_index(number, counts))
            at = _in_series(layout.locate(box), frame_axes, position)
            lazy.append([None if array is None else array[at] for array in opened(index)])
        return [_planar(layout, data, valid, missing) for data, valid in dask.compute(*lazy)]

    return read, counts, extent


def gauge_reader(array: Any, mask: Any, missing: Any, layout: Layout, frame_axes: Shape) -> _levels.Reader:
    """What reads the same boxes of many frames at once."""
    counts, opened = (
        tuple(array.shape[axis] for axis in frame_axes),
        with_mask(array, mask, layout, frame_axes),
    )

    def read(numbers: Array, boxes: list[Box]) -> list[_sample.Masked]:
        lazy, order = list(opened), []
        for axis, along in zip(frame_axes, np.unravel_index(numbers, counts or (1,)), strict=False):
            taken, inverse = np.unique(along, return_inverse=True)
            lazy = [None if one is None else da.take(one, taken, axis) for one in lazy]
            order.append(inverse)
        at: tuple[Any, ...] = (slice(None), *order) if order else (slice(None), None)
        places = [_in_series(layout.locate(box), frame_axes, [slice(None)] * len(counts)) for box in boxes]
        parts = dask.compute(*([None if one is None else one[place] for one in lazy] for place in places))
        return [
            (
                layout.stacked(data, frame_axes)[at],
                None if valid is None else layout.stacked(valid, frame_axes)[at],
            )
            for data, valid in (_checked(data, valid, missing) for data, valid in parts)
        ]

    return read


def _in_series(at: Sequence[Any], frame_axes: Shape, frames: Sequence[Any]) -> tuple[Any, ...]:
    """An index into one frame as one into the series."""
    index = list(at)
    for axis, step in zip(frame_axes, frames, strict=True):
        index.insert(axis, step)
    return tuple(index)


def _planar(layout: Layout, data: Array, valid: Array | None, missing: Any) -> _sample.Masked:
    data, valid = _checked(data, valid, missing)
    return layout.planar(data), None if valid is None else layout.planar(valid)


def _checked(data: Array, valid: Array | None, missing: Any) -> _sample.Masked:
    """A patch that has been read, checked, with the samples that `missing` marks masked too."""
    if markers := _missing.markers(missing, data.dtype):
        unmarked = _missing.valid(data, markers)
        valid = unmarked if valid is None else valid & unmarked
    return _chunks.checked(data, valid), valid
