"""Start a deconvolution with a wide PSF from its solution on a grid of half the sides.

What converges slowly there is smooth: the scene beyond the frame, and the haze of a wide-field microscope. On
the coarse grid a cycle costs an eighth.
"""

import math

import numpy as np

from .._core import psf as psfs
from .._core.convolution import Grid
from .._core.layout import Layout
from .._core.types import Array

# It pays on a grid of at least so many samples,
_FEWEST = 1 << 17
# if along some axis this share of the PSF reaches over this share of the frame.
_CORE, _WIDE = 0.9, 0.3
# No side of the frame may be shorter than this.
_SHORTEST = 16


def pays(grid: Grid, layout: Layout) -> bool:
    """Whether a problem on this grid is to start from a coarse one."""
    if layout.axes < 2 or math.prod(grid.shape) < _FEWEST or min(grid.sides[-layout.axes :]) < _SHORTEST:
        return False
    return any(reach >= _WIDE * n for reach, n in zip(psfs.reaches(grid.psf, _CORE), grid.sides, strict=True))


def halved(x: Array) -> Array:
    """The means of pairs along the last three axes. An odd last sample stays alone."""
    for axis in (axis for axis in range(-min(x.ndim, 3), 0) if x.shape[axis] > 1):
        n = x.shape[axis]
        x = (x.take(range(0, n, 2), axis) + x.take(np.minimum(np.arange(1, n + 1, 2), n - 1), axis)) / 2
    return x


def halved_psf(psf: Array) -> Array:
    """The blur from the mean of one pair to that of another."""
    for axis, n in enumerate(psf.shape):
        reach = n // 4 + 1 if n > 1 else 0
        distances = np.abs(np.arange(n) - n // 2 - 2 * np.arange(-reach, reach + 1)[:, None])
        psf = np.moveaxis(np.tensordot((1 - distances / 2).clip(0), psf, (1, axis)), 0, axis)
    return psf


def enlarged(scenes: Array, coarse: Grid, fine: Grid) -> Array:
    """Scenes on a coarse grid, interpolated on the fine one so that the two frames coincide."""
    for axis, (small, large, n) in enumerate(zip(coarse.frame, fine.frame, fine.shape, strict=True), 1):
        places = (small.start + (np.arange(n) - large.start - 0.5) / 2).clip(0, scenes.shape[axis] - 1)
        below, share = places.astype(int), (places % 1).astype(scenes.dtype).reshape(-1, *[1] * (3 - axis))
        scenes = scenes.take(below, axis) * (1 - share) + scenes.take(below + 1, axis, mode="clip") * share
    return scenes
