"""Point-spread functions: their checks, and their place on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import floating
from .types import Array, Shape

# A sum below this share of the summed sizes is zero but for rounding in single precision.
_ZERO = 1e-6


def check_psf(psf: ArrayLike, axes: int) -> Array:
    """A copy in double precision."""
    found = floating("psf", psf).astype(np.float64)
    if found.ndim != axes:
        raise ValueError(
            f"psf has {found.ndim} axes (shape {found.shape}); it needs {axes}, one a spatial axis"
        )
    if not found.any():
        raise ValueError("psf is all zeros, so its sum is zero and it passes nothing")
    return found


def normalised(psf: Array) -> Array:
    """A checked PSF with a sum of 1, and without the zeros around it that can go while its centre stays."""
    total = psf.sum()
    if abs(total) <= _ZERO * np.abs(psf).sum():
        raise ValueError("psf has a sum of zero, so it loses the data's mean and cannot be normalised")
    box = []
    for places, n in zip(np.nonzero(psf), psf.shape, strict=True):
        reach = int(np.abs(places - n // 2).max())
        box.append(slice(n // 2 - reach, n // 2 + reach + 1))
    found: Array = psf[tuple(box)] / total
    return found


def placed(psf: Array, origin: Sequence[int], shape: Shape, dtype: np.dtype[Any]) -> Array:
    """A PSF on a circular grid, with its sample `origin` at the start."""
    found = np.zeros(shape, dtype)
    places = ((np.arange(k) - start) % n for k, start, n in zip(psf.shape, origin, shape, strict=True))
    found[np.ix_(*places)] = psf
    return found
