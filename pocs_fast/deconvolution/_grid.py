"""The circular grid on which a frame is deconvolved."""

import math

import numpy as np
from scipy import fft

from .._core import psf as psfs
from .._core.types import Array, Shape

# On a smaller grid, SciPy's threads lose more to the kernels' idle ones than they gain.
_SHARED = 1 << 20


class Grid:
    """A frame with all that the PSF reaches around it. Arrays on it are (planes, rows, columns)."""

    def __init__(self, sides: Shape, psf: Array, dtype: np.dtype[np.generic], threads: int) -> None:
        self.sides, self.threads = sides, threads
        self.shape = tuple(
            fft.next_fast_len(n + k - 1, real=True) for n, k in zip(sides, psf.shape, strict=True)
        )
        self.axes = tuple(axis for axis, n in enumerate(self.shape) if n > 1) or (2,)
        self._workers = threads if math.prod(self.shape) >= _SHARED else 1
        starts = [(whole - n) // 2 for whole, n in zip(self.shape, sides, strict=True)]
        #: Where the frame lies.
        self.frame = tuple(slice(start, start + n) for start, n in zip(starts, sides, strict=True))
        placed = psfs.placed(psf, [k // 2 for k in psf.shape], self.shape, dtype)
        self.transfer = self.transform(placed)

    def transform(self, x: Array) -> Array:
        """The real Fourier transform."""
        found: Array = fft.rfftn(x, axes=self.axes, workers=self._workers)
        return found

    def inverse(self, spectrum: Array) -> Array:
        """The inverse of `transform`. It overwrites the spectrum, which saves a copy."""
        *others, last = self.axes
        if others:
            spectrum = fft.ifftn(spectrum, axes=others, overwrite_x=True, workers=self._workers)
        found: Array = fft.irfft(spectrum, self.shape[last], last, workers=self._workers)
        return found

    def blur(self, x: Array) -> Array:
        """`x` convolved with the PSF."""
        spectrum = self.transform(x)
        spectrum *= self.transfer
        return self.inverse(spectrum)

    def extended(self, x: Array) -> Array:
        """A frame with its borders continued over the grid."""
        return np.pad(
            x, [(box.start, n - box.stop) for box, n in zip(self.frame, self.shape, strict=True)], "edge"
        )

    def roughness(self, numbers: Array) -> Array:
        """The squared gain of the gradient at these entries of a flat transform."""
        indices = np.unravel_index(numbers, self.transfer.shape)
        found: Array = np.square(2 * np.sin(np.pi * np.transpose(indices) / self.shape)).sum(axis=1)
        return found
