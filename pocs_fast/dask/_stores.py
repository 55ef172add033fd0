"""Write one block of a store, and keep a journal of those that are done."""

import contextlib
import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import warn_of_overflow
from .._core.info import deferring
from .._core.tally import Tally
from .._core.tiling import Block, Box, with_halo
from .._core.types import Array, Shape
from ..noise._terms import mean_variance
from . import _chunks, _missing

#: For each axis of a store a position, a run of positions, or the whole axis.
Index = tuple[int | range | slice, ...]


class Frames:
    """Some axes of a store, at fixed positions on the others."""

    def __init__(self, array: Any, index: Index) -> None:
        if len(index) != len(array.shape) or any(isinstance(i, slice) and i != slice(None) for i in index):
            raise ValueError(f"index must have a position or slice(None) for each axis, not {index}")
        self.array, self._index = array, index
        self.shape = self.kept(array.shape)
        self._runs = [i for i in index if isinstance(i, range)]
        axes = [i for i in index if isinstance(i, range | slice)]
        self._run_axes = [axis for axis, i in enumerate(axes) if isinstance(i, range)]

    def kept(self, values: Shape) -> Shape:
        return tuple(v for v, i in zip(values, self._index, strict=True) if isinstance(i, slice))

    def each(self) -> Iterator[tuple[int | slice, ...]]:
        """The index of each frame in the store."""
        return itertools.product(*(i if isinstance(i, range) else [i] for i in self._index))

    def locate(self, box: Box) -> tuple[int | slice, ...]:
        sides = iter(box)
        return tuple(
            slice(i.start, i.stop) if isinstance(i, range) else next(sides) if isinstance(i, slice) else i
            for i in self._index
        )

    def read(self, box: Box) -> Array:
        """A box of each frame, along a first axis."""
        data = np.moveaxis(np.asarray(self.array[self.locate(box)]), self._run_axes, range(len(self._runs)))
        return data.reshape(-1, *data.shape[len(self._runs) :])

    def write(self, box: Box, values: Array) -> None:
        """The inverse of `read`."""
        values = values.reshape(*map(len, self._runs), *values.shape[1:])
        self.array[self.locate(box)] = np.moveaxis(values, range(len(self._runs)), self._run_axes)


class Transfer(NamedTuple):
    """What the blocks of one call of `store` share."""

    source: Frames
    target: Frames
    #: One for each frame.
    recipes: Sequence[_chunks.Local]
    threads: int
    source_markers: Sequence[Any]
    target_markers: Sequence[Any]
    journal: Path | None
    #: Whether the blocks are summed up for a report.
    tallies: bool = False

    def entry(self, box: Box) -> str:
        """A block's name in the journal: where it lies in the whole store."""
        sides = zip(self.target.locate(box), self.target.array.shape, strict=True)
        return (
            "_".join(f"{at.start}-{at.stop}" if isinstance(at, slice) else str(at % n) for at, n in sides)
            + ".done"
        )

    def halo(self, masked: bool) -> Shape:
        """The widest halo of any frame."""
        halos = [_chunks.halo(recipe, self.source.shape, masked) for recipe in self.recipes]
        return tuple(np.max(halos, axis=0).tolist())

    def write(self, box: Box) -> Tally:
        """Denoise and write a block, and only then enter it in the journal."""
        block = with_halo(box, self.halo(bool(self.source_markers)), self.source.shape)
        frames = zip(self.recipes, self.source.read(block.source), strict=True)
        values, tallies = zip(*[self._restored(recipe, data, block) for recipe, data in frames], strict=True)
        del frames  # the source block need not stay while the result is compressed
        self.target.write(box, values[0][None] if len(values) == 1 else np.stack(values))
        if self.journal is not None:
            _flush(self.target.array, self.target.locate(box))
            (self.journal / self.entry(box)).touch()
        return functools.reduce(Tally.plus, tallies, Tally())

    def write_for_report(self, box: Box) -> tuple[Tally, list[tuple[str, type[Warning]]]]:
        """`write`, and its warnings, which the caller would not hear from a worker of a cluster."""
        with deferring() as warnings:
            return self.write(box), warnings

    def _restored(self, recipe: _chunks.Local, data: Array, block: Block) -> tuple[Array, Tally]:
        restored = _chunks.restore_block(
            data, block, self.source.shape, recipe, self.threads, self.source_markers
        )
        warn_of_overflow(restored[0], self.target.array.dtype)
        (result, old, valid), dtype, tally = restored, self.target.array.dtype, Tally()
        if self.tallies:
            is_rounded = dtype.kind != "f"
            tally = Tally.of(
                old,
                result.clip(np.iinfo(dtype).min, np.iinfo(dtype).max) if is_rounded else result,
                valid,
                mean_variance(recipe.noise),
                float(is_rounded),
            )
        return _missing.stored(*restored, dtype, self.target_markers), tally


def _flush(array: Any, index: tuple[int | slice, ...]) -> None:
    """Put part of a Zarr array in a folder on the disk, so that a power cut cannot lose it."""
    root = getattr(getattr(array, "store", None), "root", None)
    if root is None:
        return
    spans = []
    for at, side, n in zip(index, array.shards or array.chunks, array.shape, strict=True):
        start, stop = (at.start, at.stop) if isinstance(at, slice) else (at % n, at % n + 1)
        spans.append(range(start // side, -(-stop // side)))
    for position in itertools.product(*spans):
        path = Path(root, array.path, array.metadata.encode_chunk_key(position))
        with (
            contextlib.suppress(FileNotFoundError),
            path.open("rb+") as chunk,
        ):  # one of fill values has no file
            os.fsync(chunk.fileno())


def are_same(source: Any, target: Any) -> bool:
    """Whether writing to one array would change the other."""
    if isinstance(source, np.ndarray) and isinstance(target, np.ndarray):
        return bool(np.may_share_memory(source, target))
    place = _place(source)
    return source is target or (place is not None and place == _place(target))


def _place(array: Any) -> str | None:
    """Where a Zarr array lies, with links followed."""
    if not hasattr(array, "store_path"):
        return None
    root = getattr(array.store, "root", None)
    return str(array.store_path) if root is None else os.path.realpath(Path(root, array.path))
