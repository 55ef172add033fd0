"""Read the parts of a Dask array that a calibration needs."""

import math
import os
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._core.arrays import as_flags, native, numeric
from .._core.layout import Layout, frame_of, mask_shape
from .._core.types import Array, Shape
from .._frames.reading import Frames, Masked, concatenated
from . import _chunks, _missing


def as_dask(array: Any) -> Any:
    if not isinstance(array, da.Array):
        array, name = (_Dataset(array), False) if _is_hdf5(array) else (array, None)
        array = da.from_array(array, chunks=getattr(array, "chunks", None) or "auto", name=name)
    if any(math.isnan(n) for n in array.shape):
        raise ValueError("array has chunks of unknown size; call its compute_chunk_sizes() first")
    numeric("array", np.broadcast_to(np.zeros((), array.dtype), array.shape), allow_complex=True)
    return array


def store_of(array: Any) -> Any:
    """The Zarr array or HDF5 dataset that this is, or that it reads with no further work; or None."""
    if isinstance(array, da.Array):
        layers, original = array.dask.layers, f"original-{array.name}"
        if (
            set(layers) != {array.name, original}
            or (source := layers[original][original]).shape != array.shape
        ):
            return None
        array = source
    if isinstance(array, _Dataset) or type(array).__module__.startswith("zarr"):
        return array
    return _Dataset(array) if _is_hdf5(array) else None


def _is_hdf5(array: Any) -> bool:
    return type(array).__module__.startswith("h5py")


class _Dataset:
    """An HDF5 dataset that can be sent to another process, which opens the file for each read."""

    def __init__(self, dataset: Any) -> None:
        self._open, self._path, self._name = dataset, os.path.abspath(dataset.file.filename), dataset.name
        self.shape, self.dtype, self.ndim, self.chunks = (
            dataset.shape,
            dataset.dtype,
            dataset.ndim,
            dataset.chunks,
        )

    def __getstate__(self) -> dict[str, Any]:
        if self._open and self._open.file.mode != "r":
            self._open.file.flush()
        return vars(self) | {"_open": None}

    def __getitem__(self, index: Any) -> Any:
        if self._open:
            return self._open[index]
        import h5py

        try:
            file = h5py.File(self._path, "r")
        except OSError:  # the caller has it open for writing, perhaps for the result
            file = h5py.File(self._path, "r", locking=False)
        with file:
            return file[self._name][index]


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


class DaskFrames(Frames):
    """The frames of a Dask array. `missing` is as for `store`."""

    def __init__(self, array: Any, mask: Any, missing: Any, layout: Layout, frame_axes: Shape) -> None:
        array = as_dask(array)
        self._arrays, self._missing = with_mask(array, mask, layout, frame_axes), missing
        self._layout, self._frame_axes = layout, frame_axes
        self.counts = tuple(array.shape[axis] for axis in frame_axes)
        self.extent = layout.sides(frame_of(array.shape, frame_axes))

    def read(self, numbers: Sequence[int] | Array, corners: Array, sides: Shape, threads: int = 1) -> Masked:
        lazy, order = list(self._arrays), []
        for axis, along in zip(
            self._frame_axes, np.unravel_index(numbers, self.counts or (1,)), strict=False
        ):
            taken, inverse = np.unique(along, return_inverse=True)
            lazy = [None if one is None else da.take(one, taken, axis) for one in lazy]
            order.append(inverse)
        places = [self._place(at, sides) for at in corners.tolist()]
        frames: tuple[Any, ...] = (slice(None), *order) if order else (slice(None), None)

        def planar(x: Array) -> Array:
            return np.expand_dims(self._layout.stacked(x, self._frame_axes)[frames], 2)

        parts = dask.compute(*([None if one is None else one[place] for one in lazy] for place in places))
        checked = (_checked(data, valid, self._missing) for data, valid in parts)
        return concatenated(
            [(native(planar(x)), None if valid is None else planar(valid)) for x, valid in checked], 2
        )

    def least(self) -> float:
        def of_chunk(chunk: Array, valid: Array | None = None) -> Array:
            data, valid = _checked(chunk, valid, self._missing)
            return np.full(
                (1,) * data.ndim, data.min(where=True if valid is None else valid, initial=0), float
            )

        arrays = [one for one in self._arrays if one is not None]
        ones = (1,) * arrays[0].ndim
        return float(da.map_blocks(of_chunk, *arrays, chunks=ones, meta=np.empty(ones)).min().compute())

    def _place(self, corner: Sequence[int], sides: Shape) -> tuple[slice, ...]:
        """The index of a box in every frame."""
        index = list(self._layout.locate(tuple(slice(a, a + n) for a, n in zip(corner, sides, strict=True))))
        for axis in self._frame_axes:
            index.insert(axis, slice(None))
        return tuple(index)


def _checked(data: Array, valid: Array | None, missing: Any) -> Masked:
    """A patch that has been read, checked, with the samples that `missing` marks masked too."""
    if markers := _missing.markers(missing, data.dtype):
        unmarked = _missing.valid(data, markers)
        valid = unmarked if valid is None else valid & unmarked
    return _chunks.checked(data, valid), valid
