"""Shrinkage in sliding 8×8 DCT blocks, which refines both denoising and reconstruction."""

import numpy as np

from . import _kernels
from ._core.types import Array
from ._kernels.threads import share

#: How far a sample's influence spreads within a plane.
REACH = 7


def shrink(
    planes: Array,
    scale: float,
    threads: int,
    *,
    pilot: Array | None = None,
    spectrum: Array | None = None,
    levels: Array | None = None,
    stride: int = 1,
    phase: int = 0,
) -> Array:
    """Shrink each plane of a real (planes, rows, columns) array.

    Without a `pilot`, coefficients smaller than `scale` are dropped. With one, they get the Wiener
    gain for noise of that deviation. The square of `scale` is multiplied by an 8×8 `spectrum` for each
    frequency and by `levels`, of the planes' shape, for each place. A `stride` skips rows of blocks.
    """
    variances = np.ones(64, planes.dtype) if spectrum is None else spectrum.astype(planes.dtype).ravel()
    found, team = np.empty(planes.shape, planes.dtype), share(threads, 16 * planes[0].size)
    for index, out in enumerate(found):
        x, guide, level = (
            None if a is None else np.pad(a[index], REACH, "symmetric") for a in (planes, pilot, levels)
        )
        assert x is not None
        _kernels.sliding.filter_blocks(x, guide, level, variances, 1 / scale, stride, phase, out, team)
    return found
