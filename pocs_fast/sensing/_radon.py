"""Parallel-beam tomography."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from .. import _kernels
from .._core import checks, vectors
from .._core.arrays import floating, native
from .._core.info import warn
from .._core.operator import Gram, Scan, Structure, Structured
from .._core.parallel import resolve
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads

# The views in one call of a kernel: their grids fit the cache, and Ctrl-C is heard between calls.
_VIEWS = 64
# A view is worth this share of a plain pass over the image, for deciding how many threads pay.
_PASSES_A_VIEW = 1 / 8
# Angles that span more than this many radians, which is four turns, are probably degrees.
_SUSPECT_SPAN = 8 * math.pi
# The first guess is blurred by a Gaussian of this many pixels, which takes out most of its noise.
_GUESS_BLUR = 1.5


class Radon(LinearOperator, Structured):
    """Sum an image along parallel rays, at each of some angles.

    ``A @ x.ravel()`` is the flat sinogram, of shape `dimsd`. Detectors are one pixel wide. The image turns
    about its middle, ``(n - 1) / 2`` along each axis. A pixel that lies ``right`` columns and ``down`` rows
    from there falls on detector ``centre + right * cos(angle) - down * sin(angle)``, so at angle 0 the
    columns are summed. That is the orientation of scikit-image and ASTRA.

    Parameters
    ----------
    shape : tuple of int
        (rows, columns), or (slices, rows, columns) for a stack that turns about its first axis.
    angles : array_like
        In radians.
    detectors : int, optional
        How many there are; by default enough to see the whole image at any angle.
    centre : float, optional
        The detector on which the axis of rotation falls; by default ``(detectors - 1) / 2``.

    Attributes
    ----------
    dims : tuple of int
        The signal's shape; `shape` is the matrix's.
    dimsd : tuple of int
        The sinogram's: ([slices,] angles, detectors).

    See Also
    --------
    reconstruct

    Examples
    --------
    >>> pf.Radon((2, 2), [0, np.pi / 2], detectors=2) @ np.array([1.0, 2, 3, 4])
    array([4., 6., 7., 3.])
    """

    def __init__(
        self, shape: Shape, angles: ArrayLike, *, detectors: int | None = None, centre: float | None = None
    ) -> None:
        self.dims, self.angles = checks.shape("shape", shape), floating("angles", angles).astype(np.float64)
        if len(self.dims) not in (2, 3):
            raise ValueError(f"shape must be (rows, columns) or (slices, rows, columns), not {self.dims}")
        if self.angles.ndim != 1:
            raise ValueError(f"angles must have one axis, not shape {self.angles.shape}")
        if np.ptp(self.angles) > _SUSPECT_SPAN:
            warn(
                f"angles span {np.ptp(self.angles):.4g} radians; if they are degrees, convert them",
                UserWarning,
            )
        rows, columns = self.dims[-2:]
        if detectors is None:  # as odd or even as the columns, which then fall on them at angle 0
            detectors = columns + 2 * math.ceil((math.hypot(rows, columns) - columns) / 2)
        self.detectors = checks.count("detectors", detectors)
        self.centre = (self.detectors - 1) / 2 if centre is None else checks.finite("centre", centre)
        if abs(self.centre - (self.detectors - 1) / 2) >= (self.detectors + math.hypot(rows, columns)) / 2:
            raise ValueError(f"centre={centre} puts the image beside all {self.detectors} detectors")
        self.dimsd = (*self.dims[:-2], len(self.angles), self.detectors)
        super().__init__(np.float64, (math.prod(self.dimsd), math.prod(self.dims)))  # type: ignore[call-arg]

    def _structure(self) -> Structure:
        gram, scan = self._gram(), Scan(self.angles, self.detectors, self.centre)
        return Structure(
            self._matvec, self._rmatvec, uses_blas=False, guess=self._guess, gram=gram, scan=scan
        )

    def _gram(self) -> Gram:
        """Views overlap only at low frequencies, where their lines in the Fourier plane crowd."""
        views, side = len(self.angles), math.sqrt(math.prod(self.dims[-2:]))
        frequencies = np.maximum(np.arange(self.detectors), 0.5) / (2 * self.detectors)
        values = side + np.minimum(views / (np.pi * frequencies), views * side)
        return Gram(_cosines, _from_cosines, values, is_bound=False)

    def _guess(self, y: Array) -> Array:
        """A smooth filtered back-projection. Beyond the detectors, each view fades out to zero."""
        reach = math.hypot(*self.dims[-2:]) / 2
        pads = [
            max(math.ceil(reach - room), 0) + 1 for room in (self.centre, self.detectors - 1 - self.centre)
        ]
        wide = Radon(
            self.dims,
            self.angles % (2 * np.pi),
            detectors=self.detectors + sum(pads),
            centre=self.centre + pads[0],
        )
        views = np.pad(y.reshape(-1, self.detectors), [(0, 0), tuple(pads)], "linear_ramp")
        length = fft.next_fast_len(2 * wide.detectors, real=True)
        lags = np.minimum(np.arange(length), length - np.arange(length))
        # The ramp filter is sampled in space, where that leaves no offset (Kak and Slaney, 1988, chapter 3).
        ramp = fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)).real
        ramp *= np.exp(-2 * (np.pi * _GUESS_BLUR * fft.rfftfreq(length)) ** 2)
        filtered = fft.irfft(fft.rfft(views, length) * ramp.astype(y.dtype), length)[:, : wide.detectors]
        x = wide._rmatvec(filtered.ravel())
        seen = self._matvec(x)
        size = vectors.norm(seen)
        return x * (vectors.inner(seen / size, y) / size) if size else x

    def _batches(self) -> Iterator[tuple[bool, Array, Array]]:
        """Whether some views' rays cross the columns rather than the rows; their numbers; and their rows."""
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        steep = np.abs(cos) >= np.abs(sin)
        for turned, chosen, along, across in ((False, steep, cos, -sin), (True, ~steep, -sin, cos)):
            numbers, middle = np.flatnonzero(chosen), (self.dims[-1 - turned] - 1) / 2
            scale = along[numbers]
            views = np.column_stack([across[numbers] / scale, scale, self.centre - scale * middle])
            for first in range(0, len(numbers), _VIEWS):
                yield turned, numbers[first : first + _VIEWS], views[first : first + _VIEWS]

    def _threads(self) -> int:
        return effective_n_threads(
            resolve(None), int(math.prod(self.dims[-2:]) * len(self.angles) * _PASSES_A_VIEW)
        )

    def _matvec(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        slices, batches, threads = (
            native(x).reshape(-1, *self.dims[-2:]),
            list(self._batches()),
            self._threads(),
        )
        y = np.empty((len(slices), *self.dimsd[-2:]), slices.dtype)
        for image, sinogram in zip(slices, y, strict=True):
            both = image, np.ascontiguousarray(image.T)
            for turned, numbers, views in batches:
                measured = np.empty((len(views), self.detectors), y.dtype)
                scratch = np.empty((threads, _kernels.rays.grid_size(*both[turned].shape)), y.dtype)
                _kernels.rays.project(both[turned], views, measured, scratch)
                sinogram[numbers] = measured
        return y.reshape(-1)

    def _rmatvec(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._rmatvec(x.real) + 1j * self._rmatvec(x.imag)
        y, batches, threads = native(x).reshape(-1, *self.dimsd[-2:]), list(self._batches()), self._threads()
        slices = np.zeros((len(y), *self.dims[-2:]), y.dtype)
        for image, sinogram in zip(slices, y, strict=True):
            both = image, np.zeros(image.shape[::-1], y.dtype)
            for turned, numbers, views in batches:
                scratch = np.empty((len(views), _kernels.rays.grid_size(*both[turned].shape)), y.dtype)
                _kernels.rays.back_project(sinogram[numbers], views, both[turned], scratch, threads)
            image += both[1].T
        return slices.reshape(-1)


def _cosines(y: Array) -> Array:
    coefficients: Array = fft.dct(y, norm="ortho")
    return coefficients


def _from_cosines(coefficients: Array) -> Array:
    views: Array = fft.idct(coefficients, norm="ortho")
    return views
