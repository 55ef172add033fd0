"""Denoise arrays beyond memory, chunk by chunk, on Dask's schedulers. Needs the `dask` extra."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._core import extras
from ._core.arrays import numeric, require_finite, storable, working_dtype
from ._core.parallel import resolve
from ._core.tiling import Box, corner, with_halo
from ._core.types import Array, Shape
from ._stages import Run, Smoothing
from .costs import Cost
from .denoising import Plan, _calibration, _options, _sample
from .denoising._plan import recipe_of
from .denoising._recipe import Recipe
from .noise._sample import Sample

extras.require("dask")

import dask  # noqa: E402
import dask.array as da  # noqa: E402

__all__ = ["calibrate", "denoise", "store"]

# A task that reads from a store takes about this many samples, in whole chunks. It must decode
# every chunk that its halo touches, so single chunks would be read many times over.
_TASK = 1 << 24


def calibrate(array: Any, cost: Cost | str = "tv", **options: Any) -> Plan:
    """Calibrate on a sample of patches, which are read at once; nothing else is.

    Parameters
    ----------
    array : dask.array.Array
        Or anything that ``dask.array.from_array`` takes, such as a Zarr array.
    cost, **options
        As for `pocs_fast.calibrate`. What needs the whole array is refused: `mask`,
        ``method="exact"``, and costs other than anisotropic TV and filtered variation.

    Returns
    -------
    Plan
        The plan that `pocs_fast.calibrate` would give with ``method="hyperplanes"``.

    Examples
    --------
    >>> import pocs_fast.dask
    >>> pocs_fast.dask.calibrate(np.random.default_rng(0).normal(np.tri(64), 0.2)).method
    'hyperplanes'
    """
    return calibrate_frames(1, lambda _: array, cost, **options)


def calibrate_frames(
    count: int, frame: Callable[[int], Any], cost: Cost | str = "tv", **options: Any
) -> Plan:
    """`calibrate` for a series of arrays of one shape, on several of them; `frame` gives each."""
    shape = _as_dask(frame(0)).shape
    for name in sorted(set(options) - (set(inspect.signature(_options.check).parameters) - {"shape"})):
        if name not in ("mask", "out", "callback", "full_output"):
            raise TypeError(f"{name} is not an option of denoise")
        if (value := options.pop(name)) is not None and value is not False:
            raise ValueError(f"{name} cannot be used in chunks; use pf.denoise on a part that fits in memory")
    if options.get("method", "auto") == "auto":
        options["method"] = "hyperplanes"
    checked = _options.check(shape, cost, **options)
    layout = checked.layout
    _require_local(checked.smoothing, checked.smoothing.reach(layout))

    def sample_of(index: int) -> Sample:
        array = _as_dask(frame(index))

        def read(boxes: list[Box]) -> list[Array]:
            patches = dask.compute(*(array[layout.locate(box)] for box in boxes))
            return [layout.planar(_checked(patch)) for patch in patches]

        return _sample.choose(layout.sides(shape), read)

    sample = _sample.join(list(_sample.of_series(count, sample_of).values()))
    return Plan(_calibration.run(sample, _calibration.find_noise(sample, checked), checked).recipe)


def denoise(
    array: Any, cost: Cost | str = "tv", *, plan: Plan | None = None, threads: int = 1, **options: Any
) -> Any:
    """Calibrate on a sample, then denoise lazily, each chunk with a halo.

    The result equals ``plan.apply`` on the whole array, bit for bit, whatever the chunks.

    Parameters
    ----------
    array, cost, **options
        As for `calibrate`.
    plan : Plan, optional
        Use this plan; nothing is then read until the result is computed.
    threads : int
        Threads for each chunk. Dask already runs a chunk on each core.

    Returns
    -------
    dask.array.Array
        With the input's chunks.

    Examples
    --------
    >>> import dask.array as da, pocs_fast.dask
    >>> noisy = np.random.default_rng(0).normal(np.tri(64), 0.2)
    >>> result = pocs_fast.dask.denoise(da.from_array(noisy, chunks=20))
    >>> np.array_equal(result.compute(), pf.denoise(noisy))
    True
    """
    array = _as_dask(array)
    resolve(threads)
    if plan is None:
        plan = calibrate(array, cost, **options)
    elif options or cost != "tv":
        raise ValueError(
            f"{next(iter(options), 'cost')} cannot be given with plan, which has fixed it already"
        )
    recipe, dtype = recipe_of(plan).for_array(array.shape, array.dtype), working_dtype(array.dtype)
    halo, meta, source = _halo(recipe, array.shape), np.empty((0,) * array.ndim, dtype), _source(array)
    if source is None:
        # No chunk is thinner than the halo, or Dask would move the corners that a noise level needs.
        ready = array.rechunk(
            tuple(
                (n,) if h >= n else da.overlap.ensure_minimum_chunksize(h, c)
                for h, n, c in zip(halo, array.shape, array.chunks, strict=True)
            )
        )
        depth = {axis: 0 if len(ready.chunks[axis]) == 1 else h for axis, h in enumerate(halo)}
        starts = [
            [max(end - depth[axis], 0) for end in itertools.accumulate(c, initial=0)]
            for axis, c in enumerate(ready.chunks)
        ]
        apply = functools.partial(_denoise_chunk, recipe, threads, starts)
        result = da.map_overlap(apply, ready, depth=depth, boundary="none", dtype=dtype, meta=meta)
    else:
        # Each task reads its own halo. Sharing chunks instead would hold whole slabs in memory.
        work = functools.partial(_denoise_block, source, recipe, threads)
        result = da.map_blocks(work, chunks=_merged(array.chunks, halo), dtype=dtype, meta=meta)
    return result.rechunk(array.chunks)


def store(
    source: Any, target: Any, plan: Plan, *, threads: int = 1, index: tuple[int | slice, ...] | None = None
) -> Any:
    """Denoise one chunked store into another, in memory that does not grow with their size.

    Parameters
    ----------
    source, target : zarr.Array
        Of one shape. Results are rounded and clipped to the target's dtype. Each task writes whole
        chunks or shards, so a task that is run twice does no harm.
    plan : Plan
    threads : int
        Threads for each task.
    index : tuple, optional
        For each axis a position or ``slice(None)``, to pick one frame of a series.

    Returns
    -------
    dask.delayed.Delayed
        Compute it to do the work.

    Examples
    --------
    >>> import pocs_fast.dask, zarr
    >>> source = zarr.array(np.random.default_rng(0).normal(np.tri(64), 0.2), chunks=(16, 16))
    >>> target = zarr.zeros_like(source)
    >>> pocs_fast.dask.store(source, target, pocs_fast.dask.calibrate(source)).compute()
    >>> np.array_equal(target[:], pf.denoise(source[:]))
    True
    """
    if source is target or source.shape != target.shape:
        raise ValueError(f"target must be another array of source's shape {source.shape}")
    index = (slice(None),) * len(source.shape) if index is None else index
    frames = _Frame(source, index), _Frame(target, index)
    units = frames[1].kept(getattr(target, "shards", None) or target.chunks)
    recipe = recipe_of(plan).for_array(frames[0].shape, source.dtype)
    if source.dtype.kind == "c" and target.dtype.kind != "c":
        raise TypeError(f"source is complex, so target must be too, not {target.dtype}")
    chunks = _merged(da.core.normalize_chunks(units, frames[0].shape), _halo(recipe, frames[0].shape))
    spans = [
        [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(c, initial=0))] for c in chunks
    ]
    work = dask.delayed(functools.partial(_store_block, *frames, recipe, threads), pure=False)
    return dask.delayed(_finished)([work(box) for box in itertools.product(*spans)])


class _Frame:
    """Some axes of a store, at fixed positions on the others."""

    def __init__(self, array: Any, index: tuple[int | slice, ...]) -> None:
        if len(index) != len(array.shape) or any(isinstance(i, slice) and i != slice(None) for i in index):
            raise ValueError(f"index must have a position or slice(None) for each axis, not {index}")
        self.array, self._index = array, index
        self.shape = self.kept(array.shape)

    def kept(self, values: Shape) -> Shape:
        return tuple(v for v, i in zip(values, self._index, strict=True) if isinstance(i, slice))

    def locate(self, box: Box) -> tuple[int | slice, ...]:
        sides = iter(box)
        return tuple(next(sides) if isinstance(i, slice) else i for i in self._index)

    def __getitem__(self, box: Box) -> Any:
        return self.array[self.locate(box)]


def _as_dask(array: Any) -> Any:
    if not isinstance(array, da.Array):
        array = da.from_array(array, chunks=getattr(array, "chunks", None) or "auto")
    if any(math.isnan(n) for n in array.shape):
        raise ValueError("array has chunks of unknown size; call its compute_chunk_sizes() first")
    numeric("array", np.broadcast_to(np.zeros((), array.dtype), array.shape), allow_complex=True)
    return array


def _require_local(smoothing: Smoothing, halo: Shape | None) -> Shape:
    if smoothing.method == "exact":
        raise ValueError('method="exact" cannot be done in chunks; use method="hyperplanes"')
    if halo is None:
        raise ValueError(
            'this cost cannot be done in chunks; use "fv", or TV that is not isotropic or weighted'
        )
    return halo


def _halo(recipe: Recipe, shape: Shape) -> Shape:
    """The halo along each axis; that of the channel axis takes in all channels."""
    planar = _require_local(recipe.smoothing, recipe.halo())
    reach = dict(zip(recipe.layout.active[::-1], planar[::-1], strict=False))
    return tuple(reach.get(axis, n) for axis, n in enumerate(shape))


def _source(array: Any) -> Any:
    """The chunked store that a Dask array reads with no further work, if there is one."""
    layers = array.dask.layers
    original = f"original-{array.name}"
    if set(layers) != {array.name, original}:
        return None
    source = layers[original][original]
    return source if type(source).__module__.startswith("zarr") and source.shape == array.shape else None


def _merged(chunks: tuple[Shape, ...], halo: Shape) -> tuple[Shape, ...]:
    """Chunks joined into blocks of about a task's size, and across any axis that a halo spans."""
    merged = [(sum(c),) if h >= sum(c) else c for c, h in zip(chunks, halo, strict=True)]
    while 2 * math.prod(map(max, merged)) <= _TASK and (
        axes := [a for a, c in enumerate(merged) if len(c) > 1]
    ):
        axis = min(axes, key=lambda a: max(merged[a]))
        merged[axis] = tuple(sum(merged[axis][i : i + 2]) for i in range(0, len(merged[axis]), 2))
    return tuple(merged)


def _checked(chunk: Any) -> Array:
    data = numeric("array", chunk, allow_complex=True)
    require_finite("array", data, cure="missing samples cannot be filled in chunks, so replace them first")
    return data


def _apply(recipe: Recipe, threads: int, chunk: Any, start: Shape) -> Array:
    """Denoise a chunk that starts here in the whole array."""
    data, layout = _checked(chunk), recipe.layout
    result = np.empty(data.shape, working_dtype(data.dtype))
    origin = (0, 0, 0, *(start[axis] for axis in layout.active))[-3:]
    recipe.run(layout.planar(data), layout.planar(result), Run(resolve(threads)), origin)
    return result


def _denoise_chunk(
    recipe: Recipe, threads: int, starts: list[list[int]], chunk: Any, block_id: Any = None
) -> Array:
    return _apply(recipe, threads, chunk, tuple(along[i] for along, i in zip(starts, block_id, strict=True)))


def _denoise_box(source: Any, recipe: Recipe, threads: int, box: Box) -> Array:
    block = with_halo(box, _halo(recipe, source.shape), source.shape)
    return _apply(recipe, threads, source[block.source], corner(block.source))[block.inner]


def _denoise_block(source: Any, recipe: Recipe, threads: int, block_info: Any = None) -> Array:
    box = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    return _denoise_box(source, recipe, threads, box)


def _store_block(source: _Frame, target: _Frame, recipe: Recipe, threads: int, box: Box) -> None:
    dtype = target.array.dtype
    target.array[target.locate(box)] = storable(_denoise_box(source, recipe, threads, box), dtype).astype(
        dtype
    )


def _finished(_: object) -> None:
    return None
