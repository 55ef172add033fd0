"""Apply a calibration to one chunk, and work out what that must read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import numeric, require_finite, working_dtype
from .._core.layout import frame_of
from .._core.parallel import resolve
from .._core.tiling import Block, corner, with_halo
from .._core.types import Array, Shape
from .._stages import Run, Smoothing
from ..deconvolution._deblurring import Deblurring
from ..denoising._recipe import Recipe
from . import _missing

#: What is applied to each chunk.
Local = Recipe | Deblurring


def require_local(smoothing: Smoothing, halo: Shape | None) -> Shape:
    if smoothing.method == "exact":
        raise ValueError(
            'method="exact" cannot be done in chunks, and so neither can "auto" on a signal; '
            'use method="hyperplanes" with "tv" or "fv"'
        )
    if halo is None:
        raise ValueError(
            'this cost cannot be done in chunks; use "fv", "tgv", "auto", TV that is not isotropic or '
            "weighted, or a cost whose traits give its reach"
        )
    return halo


def halo(recipe: Local, shape: Shape, masked: bool = False) -> Shape:
    """The halo along each axis; that of the channel axis takes in all channels, and frames have none.

    With a mask it is doubled: a missing sample in the halo is filled in from as far away again.
    """
    planar = require_local(recipe.smoothing, recipe.halo()) if isinstance(recipe, Recipe) else recipe.halo()
    depths = [0 if axis in recipe.frame_axes else n for axis, n in enumerate(shape)]
    for axis, reach in zip(_active(recipe, len(shape))[::-1], planar[::-1], strict=False):
        depths[axis] = 2 * reach if masked else reach
    return tuple(depths)


def _active(recipe: Local, ndim: int) -> Shape:
    own = frame_of(tuple(range(ndim)), recipe.frame_axes)
    return tuple(own[axis] for axis in recipe.layout.active)


def checked(chunk: Any, valid: Array | None) -> Array:
    """A chunk as an array whose valid samples are finite."""
    data = numeric("array", chunk, allow_complex=True)
    if valid is None:
        require_finite("array", data, cure="mark them as missing")
    elif data.dtype.kind in "fc" and (valid & ~np.isfinite(data)).any():
        raise ValueError("array holds NaN or infinite values that are not marked as missing")
    return data


def apply(recipe: Local, threads: int, chunk: Any, valid: Array | None, start: Shape) -> Array:
    """Restore a chunk that starts here in the whole array. Its missing samples stay as they are."""
    data = checked(chunk, valid)
    result = np.empty(data.shape, working_dtype(data.dtype))
    if valid is None or valid.any():
        origin = (0, 0, 0, *(start[axis] for axis in _active(recipe, data.ndim)))[-3:]
        origin = (*(start[axis] for axis in recipe.frame_axes), *origin)
        known = None if valid is None else recipe.stacked(valid)
        recipe.run_frames(recipe.stacked(data), known, recipe.stacked(result), Run(resolve(threads)), origin)
        if isinstance(recipe, Recipe) and recipe.bounds is not None:
            box = tuple(slice(first, first + n) for first, n in zip(start, data.shape, strict=True))
            recipe.bounds.within(box).clip(result, result)
    if valid is not None:
        np.copyto(result, data, where=~valid)
    return result


def restore_block(
    data: Array, block: Block, shape: Shape, recipe: Local, threads: int, markers: Sequence[Any] = ()
) -> tuple[Array, Array, Array | None]:
    """The result, the data and the valid samples inside a block of an array of this shape."""
    start = corner(block.source)
    valid = _missing.valid(data, markers) if markers else None
    if valid is None or valid.all():  # then the inner half of a doubled halo is enough
        near = with_halo(block.inner, halo(recipe, shape), data.shape)
        start = tuple(np.add(start, corner(near.source)).tolist())
        result = apply(recipe, threads, data[near.source], None, start)
        return result[near.inner], data[block.inner], None
    return apply(recipe, threads, data, valid, start)[block.inner], data[block.inner], valid[block.inner]
