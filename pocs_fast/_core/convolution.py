"""A convolution of which only a frame is seen, on a circular grid that holds the scene around it."""

import math
from typing import Any

import numpy as np

from . import psf as psfs
from .types import Array, Shape

# On a smaller grid, SciPy's threads lose more to the kernels' idle ones than they gain.
_SHARED = 1 << 19
# On a grid of more samples than this, the frame's opposite sides share part of the scene beyond them.
_ROOMY = 1 << 19
# The margin is then still this share of the frame, which is all that a PSF of usual size wants.
_MARGIN = 0.2
# It is also as wide as the distance that holds this share of the PSF.
_HELD = 0.97


class Grid:
    """A frame with what the PSF reaches around it. Arrays on it are (planes, rows, columns).

    The scene is the whole grid, or with `valid` just the samples that reach the frame.
    """

    def __init__(self, sides: Shape, psf: Array, dtype: np.dtype[Any], threads: int, valid: bool = False):
        self.psf = psf
        self.sides, self.threads, self.shape = sides, threads, padded_shape(sides, psf, valid)
        self.axes = tuple(axis for axis, n in enumerate(self.shape) if n > 1) or (2,)
        self._workers = threads if math.prod(self.shape) >= _SHARED else 1
        starts = [(whole - n) // 2 for whole, n in zip(self.shape, sides, strict=True)]
        self.frame = tuple(slice(start, start + n) for start, n in zip(starts, sides, strict=True))
        self.scene = tuple(
            slice(box.start - (k - 1) // 2, box.stop + k // 2) if valid else slice(0, whole)
            for box, k, whole in zip(self.frame, psf.shape, self.shape, strict=True)
        )
        self.scene_shape = tuple(box.stop - box.start for box in self.scene)
        self.transfer = self.transform(psfs.placed(psf, [k // 2 for k in psf.shape], self.shape, dtype))
        #: The largest power that the blur passes.
        self.peak = float(np.abs(self.transfer).max()) ** 2

    def transform(self, x: Array) -> Array:
        """The real Fourier transform."""
        from scipy import fft

        spectrum: Array = fft.rfftn(x, axes=self.axes, workers=self._workers)
        return spectrum

    def inverse(self, spectrum: Array) -> Array:
        """The inverse of `transform`. It overwrites the spectrum, which saves a copy."""
        from scipy import fft

        *others, last = self.axes
        if others:
            spectrum = fft.ifftn(spectrum, axes=others, overwrite_x=True, workers=self._workers)
        x: Array = fft.irfft(spectrum, self.shape[last], last, workers=self._workers)
        return x

    def filtered(self, x: Array, gains: Array) -> Array:
        """`x` with each frequency times its gain."""
        spectrum = self.transform(x)
        spectrum *= gains
        return self.inverse(spectrum)

    def forward(self, scene: Array) -> Array:
        """The flat frame that a flat scene is blurred into."""
        return self.filtered(self.extended(scene.reshape(self.scene_shape)), self.transfer)[
            self.frame
        ].ravel()

    def adjoint(self, frame: Array) -> Array:
        """The transpose of `forward`."""
        return self.filtered(self.padded(frame.reshape(self.sides)), self.transfer.conj())[self.scene].ravel()

    def padded(self, frame: Array) -> Array:
        """A frame with zeros around it."""
        whole = np.zeros(self.shape, frame.dtype)
        whole[self.frame] = frame
        return whole

    def extended(self, x: Array) -> Array:
        """A frame or a scene with its borders continued over the grid; x itself if it fills that."""
        if x.shape == self.shape:
            return x
        boxes = self.frame if x.shape == self.sides else self.scene
        return np.pad(
            x, [(box.start, n - box.stop) for box, n in zip(boxes, self.shape, strict=True)], "edge"
        )

    def roughness(self, numbers: Array) -> Array:
        """The squared gain of the gradient at these entries of a flat transform."""
        indices = np.unravel_index(numbers, self.transfer.shape)
        squares: Array = np.square(2 * np.sin(np.pi * np.transpose(indices) / self.shape)).sum(axis=1)
        return squares


def padded_shape(sides: Shape, psf: Array, valid: bool = False) -> Shape:
    """The shape of a frame's grid. Only a PSF's faint skirt reaches around it to the frame's other side."""
    from scipy import fft

    pairs = list(zip(sides, psf.shape, strict=True))
    lengths = [n + k - 1 for n, k in pairs]
    if not valid and math.prod(lengths) > _ROOMY:  # a PSF that wide is mostly a faint skirt
        reaches = zip(pairs, psfs.reaches(psf, _HELD), strict=True)
        lengths = [n + min(max(reach, k - n, int(_MARGIN * n)), k - 1) for (n, k), reach in reaches]
    return tuple(fft.next_fast_len(length, real=True) for length in lengths)
