"""Denoise arrays beyond memory, chunk by chunk, on Dask's schedulers. Needs the `dask` extra."""

import functools
import inspect
import itertools
import math
from typing import Any

import numpy as np

from ._core import extras
from ._core.arrays import numeric, require_finite, storable, working_dtype
from ._core.parallel import resolve
from ._core.tiling import Box, with_halo
from ._core.types import Array, Shape
from .costs import Cost
from .denoising import Plan, _calibration, _sample
from .denoising._options import Options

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
    array = _as_dask(array)
    for name in sorted(set(options) - set(inspect.signature(Options).parameters)):
        if name not in ("mask", "out", "callback", "full_output"):
            raise TypeError(f"{name} is not an option of denoise")
        if (value := options.pop(name)) is not None and value is not False:
            raise ValueError(f"{name} cannot be used in chunks; use pf.denoise on a part that fits in memory")
    if options.get("method", "auto") == "auto":
        options["method"] = "hyperplanes"
    chosen = Options(cost, **options)
    settings = chosen.settings(array.shape)
    _require_local(settings.method.name, settings.method.local)
    layout = settings.method.layout

    def read(boxes: list[Box]) -> list[Array]:
        patches = dask.compute(*(array[layout.locate(box)] for box in boxes))
        return [layout.planar(_checked(patch)) for patch in patches]

    sides = (1, 1, 1, *(array.shape[axis] for axis in layout.active))[-3:]
    sample, _ = _sample.choose(sides, read)
    return Plan(
        _calibration.run(sample, None, chosen.find_noise(sample, None, settings.threads), settings).recipe
    )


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
    halo, dtype = _halo(plan, array.shape), working_dtype(array.dtype)
    meta, source = np.empty((0,) * array.ndim, dtype), _source(array)
    if source is None:
        ready = array.rechunk({axis: -1 for axis, n in enumerate(array.shape) if halo[axis] >= n})
        depth = {axis: 0 if len(ready.chunks[axis]) == 1 else h for axis, h in enumerate(halo)}
        apply = functools.partial(_apply, plan, threads)
        result = da.map_overlap(apply, ready, depth=depth, boundary="none", dtype=dtype, meta=meta)
    else:
        # Each task reads its own halo. Sharing chunks instead would hold whole slabs in memory.
        work = functools.partial(_denoise_block, source, plan, threads)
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
    chunks = _merged(da.core.normalize_chunks(units, frames[0].shape), _halo(plan, frames[0].shape))
    spans = [
        [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(c, initial=0))] for c in chunks
    ]
    work = dask.delayed(functools.partial(_store_block, *frames, plan, threads), pure=False)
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
    numeric("array", np.broadcast_to(np.zeros((), array.dtype), array.shape))
    return array


def _require_local(method: str, local: bool) -> None:
    if method == "exact":
        raise ValueError('method="exact" cannot be done in chunks; use method="hyperplanes"')
    if not local:
        raise ValueError(
            'this cost cannot be done in chunks; use "fv", or TV that is not isotropic or weighted'
        )


def _halo(plan: Plan, shape: Shape) -> Shape:
    """The halo along each axis; that of the channel axis takes in all channels."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a pf.Plan, not {plan!r}; read a file with pf.Plan.load")
    method = plan._recipe.method
    _require_local(method.name, method.local)
    plan._check_shape(shape)
    reach = dict(zip(method.layout.active[::-1], plan._recipe.halo(method.smoother())[::-1], strict=False))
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
    data = numeric("array", chunk)
    require_finite("array", data, cure="missing samples cannot be filled in chunks, so replace them first")
    return data


def _apply(plan: Plan, threads: int, chunk: Any) -> Array:
    planar = plan._recipe.method.layout.planar(_checked(chunk))
    return plan._run(planar, chunk.shape, None, resolve(threads), plan._recipe.method.smoother())


def _denoise_box(source: Any, plan: Plan, threads: int, box: Box) -> Array:
    block = with_halo(box, _halo(plan, source.shape), source.shape)
    return _apply(plan, threads, source[block.source])[block.inner]


def _denoise_block(source: Any, plan: Plan, threads: int, block_info: Any = None) -> Array:
    return _denoise_box(
        source, plan, threads, tuple(slice(*ends) for ends in block_info[None]["array-location"])
    )


def _store_block(source: _Frame, target: _Frame, plan: Plan, threads: int, box: Box) -> None:
    dtype = target.array.dtype
    target.array[target.locate(box)] = storable(_denoise_box(source, plan, threads, box), dtype).astype(dtype)


def _finished(_: object) -> None:
    return None
