"""Denoise, deconvolve and reconstruct arrays beyond memory, with Dask. Needs the `dask` extra."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core import extras
from .._core.arrays import working_dtype
from .._core.parallel import resolve
from .._core.tiling import with_halo
from .._core.types import Array, Shape
from .._frames.reading import ChainedFrames
from .._options import PictureKeywords
from ..costs import Cost
from ..costs._names import as_cost
from ..deconvolution import _channels
from ..deconvolution._deblurring import Deblurring
from ..denoising import Plan, _calibration, _levels
from ..denoising._denoise import check_options
from ..denoising._plan import recipe_of
from ..denoising._recipe import Recipe
from . import _chunks, _missing, _stores

extras.require("chunks")

import dask  # noqa: E402
import dask.array as da  # noqa: E402

from . import _reading  # noqa: E402
from ._slabs import reconstruct  # noqa: E402

__all__ = ["calibrate", "deconvolve", "denoise", "reconstruct", "store"]

# A task that reads from a store takes about this many samples, in whole chunks. It must decode
# every chunk that its halo touches, so single chunks would be read many times over.
_TASK = 1 << 24
# A deconvolution takes this many times fewer, as it keeps a dozen copies and spends longer on each sample.
_DECONVOLVING = 32
# So many frames of a series are gauged, and the rest only if these differ in their noise.
_GAUGED = 16


def calibrate(array: Any, cost: Cost | str = "tv", **options: Any) -> Plan:
    """Calibrate on a sample of patches, which are read at once; nothing else is.

    Parameters
    ----------
    array : dask.array.Array
        Or anything that ``dask.array.from_array`` takes, such as a Zarr array. The masked samples of a
        masked array are missing.
    cost, **options
        As for `pocs_fast.calibrate`. What needs the whole array is refused: ``method="exact"``, and
        costs other than anisotropic TV, filtered variation, and on images and volumes TGV and ``"auto"``.
        `mask` may be a Dask array.

    Returns
    -------
    Plan
        The plan that `pocs_fast.calibrate` would give, with ``method="hyperplanes"`` for a signal.

    Examples
    --------
    >>> import pocs_fast.dask
    >>> pocs_fast.dask.calibrate(np.random.default_rng(0).normal(np.tri(64), 0.2)).method
    'hyperplanes'
    """
    return calibrate_frames(1, lambda _: array, cost, **options)


def calibrate_frames(
    count: int,
    frame: Callable[[int], Any],
    cost: Cost | str = "tv",
    missing: float | Sequence[float] | None = None,
    **options: Any,
) -> Plan:
    """`calibrate` for a series of arrays of one shape, on several of them; `frame` gives each.

    `missing` is as for `store`.
    """
    shape, mask = _reading.as_dask(frame(0)).shape, options.pop("mask", None)
    _refuse_others(options, "denoise", "method")
    if options.get("method", "auto") == "auto" and not _iterates(cost):
        options["method"] = "hyperplanes"
    checked = check_options(shape, {"cost": cost, **options})
    layout, frame_axes, smoothing = checked.layout, checked.frame_axes, _calibration.smoothing_for(checked)
    _chunks.require_local(smoothing, smoothing.reach(layout))
    frames = ChainedFrames(count, lambda i: _reading.DaskFrames(frame(i), mask, missing, layout, frame_axes))
    apart = count == 1 and _calibration.may_differ(checked)
    if apart:
        some = np.unique(np.linspace(0, len(frames) - 1, _GAUGED).round().astype(int))
        apart = bool(_levels.centres(_levels.gauges(frames, some), frames.extent))
    return Plan(_calibration.calibrate(frames, _levels.FrameGroups.of(frames, apart), checked).recipe)


def _refuse_others(options: dict[str, Any], call: str, *own: str) -> None:
    """Raise for an option that is unknown, or cannot be had in chunks."""
    if unknown := sorted(set(options) - {*PictureKeywords.__annotations__, "full_output", *own}):
        raise TypeError(f"{unknown[0]} is not an option of {call}")
    for name in ("callback", "full_output", "out"):
        if (value := options.pop(name, None)) is not None and value is not False:
            raise ValueError(f"{name} cannot be used in chunks; use pf.{call} on a part that fits in memory")


def denoise(
    array: Any, cost: Cost | str = "tv", *, plan: Plan | None = None, threads: int = 1, **options: Any
) -> Any:
    """Calibrate on a sample, then denoise lazily, each chunk with a halo.

    The result equals ``plan.apply`` on the whole array, bit for bit, whatever the chunks.
    That holds for the valid samples: missing ones are not filled in, and keep their values.

    Parameters
    ----------
    array, cost, **options
        As for `calibrate`.
    plan : Plan, optional
        Use this plan; nothing is then read until the result is computed, but for a little of each frame
        if the plan is for frames of unequal noise. Of the options, it leaves `mask` and `axes`.
    threads : int
        Threads for each chunk. Dask already runs a chunk on each core.

    Returns
    -------
    dask.array.Array
        With the input's chunks, and masked if that is.

    Raises
    ------
    ValueError
        For an option that needs the whole array.

    See Also
    --------
    store : From one Zarr array into another.

    Examples
    --------
    >>> import dask.array as da, pocs_fast.dask
    >>> noisy = np.random.default_rng(0).normal(np.tri(64), 0.2)
    >>> result = pocs_fast.dask.denoise(da.from_array(noisy, chunks=20))
    >>> np.array_equal(result.compute(), pf.denoise(noisy))
    True
    """
    array = _reading.as_dask(array)
    resolve(threads)
    mask, axes = options.pop("mask", None), None
    if plan is None:
        plan = calibrate(array, cost, mask=mask, **options)
    else:
        axes = options.pop("axes", None)
        if options or cost not in ("tv", None):
            raise ValueError(
                f"{next(iter(options), 'cost')} cannot be given with plan, which has fixed it already"
            )
    return _mapped(array, _recipe_for(plan, array, axes, mask), mask, threads)


def _recipe_for(plan: Plan, array: Any, axes: Any = None, mask: Any = None, missing: Any = None) -> Recipe:
    """A plan's recipe for a Dask array. If it has levels, a little of each frame is read to choose one."""
    recipe = recipe_of(plan).for_array(array.shape, array.dtype, axes)
    if not recipe.levels:
        return recipe
    return recipe.assigned(_reading.DaskFrames(array, mask, missing, recipe.layout, recipe.frame_axes))


def deconvolve(
    array: Any, psf: Any, cost: Cost | str | None = None, *, threads: int = 1, **options: Any
) -> Any:
    """Calibrate once, then deconvolve lazily, each chunk with a halo.

    Deconvolution reads the array through at once, a block at a time, to choose the windows that stand for it.
    The result is within 40 dB of `pocs_fast.deconvolve` on the whole array. Missing samples stay as they are.

    Parameters
    ----------
    array : dask.array.Array
        Or anything that ``dask.array.from_array`` takes, such as a Zarr array.
    psf, cost, **options
        As for `pocs_fast.deconvolve`, but for `out`, `callback` and `full_output`.
    threads : int
        For each task; Dask runs several tasks at once.

    Returns
    -------
    dask.array.Array
        In the chunks of `array`.

    Raises
    ------
    ValueError
        For an option that needs the whole array.

    See Also
    --------
    pocs_fast.deconvolve

    Examples
    --------
    >>> import dask.array as da, pocs_fast.dask
    >>> seen = da.from_array(np.random.default_rng(0).normal(np.tri(96), 0.1), chunks=48)
    >>> pocs_fast.dask.deconvolve(seen, np.ones((3, 3))).compute().shape
    (96, 96)
    """
    array, mask = _reading.as_dask(array), options.pop("mask", None)
    return _mapped(array, _calibrate_blur(array, psf, cost, mask, None, threads, options), mask, threads)


def _calibrate_blur(
    array: Any, psf: Any, cost: Any, mask: Any, missing: Any, threads: int, options: dict[str, Any]
) -> Deblurring:
    _refuse_others(options, "deconvolve")
    if array.dtype.kind == "c":
        raise TypeError("array is complex; deconvolve its real and imaginary parts")
    checked, kernel = _channels.check_options(array.shape, psf, {"cost": cost, "threads": threads, **options})
    if not checked.cost._effective_traits().separable:
        raise ValueError("this cost cannot be done in chunks, as its traits do not say that it is separable")
    checked = checked._replace(cost=checked.cost._detached_copy())  # the work is done later
    frames = _reading.DaskFrames(array, mask, missing, checked.layout, checked.frame_axes)
    return _channels.calibrate(frames, kernel, checked, array.shape, settle=True)


def _mapped(array: Any, recipe: _chunks.Local, mask: Any, threads: int) -> Any:
    """A calibration applied lazily to each chunk."""
    dtype = working_dtype(array.dtype)
    data, valid = _reading.with_mask(array, mask, recipe.layout, recipe.frame_axes)
    halo, meta = _chunks.halo(recipe, array.shape, valid is not None), np.empty((0,) * array.ndim, dtype)
    source = _reading.store_of(array) if valid is None else None
    if source is None:
        # No chunk is thinner than the halo, or Dask would move the corners that a noise level needs.
        chunks = tuple(
            (n,) if h >= n else da.overlap.ensure_minimum_chunksize(h, c)
            for h, n, c in zip(halo, array.shape, array.chunks, strict=True)
        )
        depth = {axis: 0 if len(chunks[axis]) == 1 else h for axis, h in enumerate(halo)}
        starts = [
            [max(end - depth[axis], 0) for end in itertools.accumulate(c, initial=0)]
            for axis, c in enumerate(chunks)
        ]
        ready = [one.rechunk(chunks) for one in (data, valid) if one is not None]
        apply = functools.partial(_restore_chunk, recipe, threads, starts)
        result = da.map_overlap(apply, *ready, depth=depth, boundary="none", dtype=dtype, meta=meta)
    else:
        # Each task reads its own halo. Sharing chunks instead would hold whole slabs in memory.
        work = functools.partial(_restore_block, source, recipe, threads)
        result = da.map_blocks(work, chunks=_merged(array.chunks, halo, [recipe]), dtype=dtype, meta=meta)
    result = result.rechunk(array.chunks)
    return da.ma.masked_array(result, ~valid) if _reading.is_masked(array) else result


def store(
    source: Any,
    target: Any,
    plan: Plan,
    *,
    threads: int = 1,
    index: tuple[int | slice, ...] | None = None,
    missing: float | Sequence[float] | None = None,
    journal: str | os.PathLike[str] | None = None,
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
    missing : number or sequence of numbers, optional
        Values that mark missing samples; NaN is allowed. They are masked and written back unchanged, and
        a valid result that would equal one takes the nearest value that does not.
    journal : str or path-like, optional
        A folder that every worker can reach. Each block that has been written leaves a marker there, and
        is skipped by a later call. Empty it if the source, the target or the plan changes.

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
    index = (slice(None),) * len(source.shape) if index is None else index
    return _store_series(source, target, [plan], threads, index, missing, journal)


def _store_series(
    source: Any,
    target: Any,
    plans: Sequence[Any],
    threads: int,
    index: _stores.Index,
    missing: Any,
    journal: Any,
    tallies: bool = False,
) -> Any:
    """`store` for frames that share their chunks, with a plan for each, so that a chunk is written once.

    With `tallies`, it computes to the `Tally` and the warnings of each block.
    """
    if source.shape != target.shape:
        raise ValueError(f"target must be another array of source's shape {source.shape}")
    if _stores.are_same(source, target):
        raise ValueError(
            "target must be another array than source, whose samples neighbouring blocks still need"
        )
    resolve(threads)
    frames = _stores.Frames(source, index), _stores.Frames(target, index)
    shape, units = frames[0].shape, frames[1].kept(getattr(target, "shards", None) or target.chunks)

    def recipe(plan: Any, at: tuple[int | slice, ...]) -> _chunks.Local:
        if isinstance(plan, Deblurring):
            return plan
        if recipe_of(plan).levels:
            return _recipe_for(plan, _reading.as_dask(source)[at], missing=missing)
        return recipe_of(plan).for_array(shape, source.dtype)

    recipes = list(map(recipe, plans, frames[0].each()))
    if source.dtype.kind == "c" and target.dtype.kind != "c":
        raise TypeError(f"source is complex, so target must be too, not {target.dtype}")
    markers = _missing.markers(missing, source.dtype)
    if len(written := _missing.markers(markers, target.dtype)) < len(markers):
        raise ValueError(f"target's dtype {target.dtype} cannot hold missing={missing!r}")
    folder = None if journal is None else Path(journal).absolute()
    job = _stores.Transfer(
        *frames, recipes, threads, markers, written + _missing.markers(missing, target.dtype), folder, tallies
    )
    chunks = _merged(da.core.normalize_chunks(units, shape), job.halo(masked=False), recipes)
    spans = [
        [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(c, initial=0))] for c in chunks
    ]
    done: set[str] = set()
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        done = {entry.name for entry in folder.iterdir()}
    write = _stores.Transfer.write_for_report if tallies else _stores.Transfer.write
    work = dask.delayed(functools.partial(write, job), pure=False)
    return dask.delayed(list if tallies else _finished)(
        [work(box) for box in itertools.product(*spans) if job.entry(box) not in done]
    )


def _merged(chunks: tuple[Shape, ...], halo: Shape, recipes: Sequence[_chunks.Local]) -> tuple[Shape, ...]:
    """Chunks joined into blocks of about a task's size, and across any axis that a halo spans."""
    merged = [(sum(c),) if h >= sum(c) else c for c, h in zip(chunks, halo, strict=True)]
    most = _TASK // max(len(recipes), 1 if isinstance(recipes[0], Recipe) else _DECONVOLVING)
    while 2 * math.prod(map(max, merged)) <= most and (
        axes := [a for a, c in enumerate(merged) if len(c) > 1]
    ):
        axis = min(axes, key=lambda a: max(merged[a]))
        merged[axis] = tuple(sum(merged[axis][i : i + 2]) for i in range(0, len(merged[axis]), 2))
    return tuple(merged)


def _restore_chunk(
    recipe: _chunks.Local,
    threads: int,
    starts: list[list[int]],
    chunk: Any,
    valid: Array | None = None,
    block_id: Any = None,
) -> Array:
    start = tuple(along[i] for along, i in zip(starts, block_id, strict=True))
    return _chunks.apply(recipe, threads, chunk, valid, start)


def _restore_block(source: Any, recipe: _chunks.Local, threads: int, block_info: Any = None) -> Array:
    box = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    block = with_halo(box, _chunks.halo(recipe, source.shape), source.shape)
    return _chunks.restore_block(np.asarray(source[block.source]), block, source.shape, recipe, threads)[0]


def _finished(_: object) -> None:
    return None


def _iterates(cost: Any) -> bool:
    """Whether `denoise` takes a fixed number of this cost's iterations, whose reach is bounded."""
    if cost is None or (isinstance(cost, str) and cost == "auto"):
        return cost is not None
    return as_cost(cost)._effective_traits().order == 2
