"""Parallel-beam tomography."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from .. import _kernels
from .._core import checks, vectors
from .._core.arrays import floating, native, unwrap
from .._core.info import warn
from .._core.operator import Gram, Scan, Structure, Structured
from .._core.parallel import for_each, resolve
from .._core.types import Array, Shape
from .._inverse import sinogram
from .._kernels.threads import effective_n_threads

# The views in one call of a kernel: their grids fit the cache, and Ctrl-C is heard between calls.
_VIEWS = 64
# A view is worth this share of a plain pass over the image, for deciding how many threads pay.
_PASSES_A_VIEW = 1 / 16
# Angles that span more than this many radians, which is four turns, are probably degrees.
_SUSPECT_SPAN = 8 * math.pi
# In a back-projection, no gap between views counts as more than this many median ones: it is a missing wedge.
_WIDEST_GAP = 4
# Views this close, in radians, have the same direction.
_SAME_ANGLE = 1e-6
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
    reconstruct, pocs_fast.dask.reconstruct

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

    def fbp(self, y: ArrayLike, filter: str = "ramp") -> Array:
        """Filtered back-projection: a quick first look, with all the noise, and streaks if views are few.

        Each view counts by the angle to its neighbours. Beyond the detectors it fades out to zero.

        Parameters
        ----------
        y : array_like
            The sinogram, of shape `dimsd` or flat. The masked samples of a masked array are interpolated.
        filter : {"ramp", "hann"}
            ``"hann"`` rolls the ramp off towards the highest frequency, for less noise and less detail.

        Returns
        -------
        ndarray
            Of shape `dims`, with the precision of `y`.

        Examples
        --------
        >>> disc = np.hypot(*np.indices((64, 64)) - 31.5) < 20
        >>> A = pf.Radon(disc.shape, np.linspace(0, np.pi, 100, endpoint=False))
        >>> round(float(A.fbp(A @ disc.ravel())[32, 32]), 1)
        1.0
        """
        hann, (values, valid) = checks.choice("filter", filter, ["ramp", "hann"]) == "hann", unwrap("y", y)
        if values.shape not in (self.dimsd, self.shape[:1]):
            raise ValueError(
                f"y has shape {values.shape} but the sinogram has {self.dimsd}, with views as rows"
            )
        if valid is not None:
            rows = (-1, self.detectors)
            values = sinogram.filled(np.where(valid, values, 0).reshape(rows), valid.reshape(rows))
        views = floating("y", values, allow_complex=True)
        if views.dtype.kind == "c":
            return self.fbp(views.real, filter) + 1j * self.fbp(views.imag, filter)
        return self._back_projected(views, lambda f: np.cos(np.pi * f) ** (2 * hann)).reshape(self.dims)

    def _with_slices(self, count: int, margins: tuple[int, int] = (0, 0)) -> "Radon":
        """The same geometry for so many slices, and with more detectors on either side."""
        other = copy.copy(self)
        other.dims, other.detectors = (count, *self.dims[-2:]), self.detectors + sum(margins)
        other.dimsd, other.centre = (count, len(self.angles), other.detectors), self.centre + margins[0]
        vars(other)["shape"] = math.prod(other.dimsd), math.prod(other.dims)
        return other

    def _structure(self) -> Structure:
        gram, scan = (
            self._gram(),
            Scan(self.angles, self.detectors, self.centre, math.prod(self.dims[:-2]), self._with_slices),
        )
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
        """A smooth back-projection, scaled to fit the measurements."""
        x = self._back_projected(y, lambda f: np.exp(-2 * (np.pi * _GUESS_BLUR * f) ** 2)).reshape(-1)
        size = vectors.norm(seen := self._matvec(x))
        x *= vectors.inner(seen / size, y) / size if size else 1
        return x

    def _back_projected(self, y: Array, window: Callable[[Array], Array]) -> Array:
        """The slices from a real sinogram, with the ramp filter times a window of the frequency."""
        reach = math.hypot(*self.dims[-2:]) / 2
        before, after = (
            max(math.ceil(reach - room), 0) + 1 for room in (self.centre, self.detectors - 1 - self.centre)
        )
        wide = self._with_slices(1, (before, after))
        length = fft.next_fast_len(2 * wide.detectors, real=True)
        lags = np.minimum(np.arange(length), length - np.arange(length))
        # The ramp filter is sampled in space, where that leaves no offset (Kak and Slaney, 1988, chapter 3).
        ramp = fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)).real
        gains = (np.outer(_arcs(self.angles), ramp * window(fft.rfftfreq(length)))).astype(y.dtype)
        sinograms = y.reshape(-1, *self.dimsd[-2:])
        slices = np.empty((len(sinograms), math.prod(self.dims[-2:])), y.dtype)

        def one(number: int) -> None:
            views = np.pad(sinograms[number], [(0, 0), (before, after)], "linear_ramp")
            filtered = fft.irfft(fft.rfft(views, length) * gains, length)[:, : wide.detectors]
            slices[number] = wide._rmatvec(filtered.ravel())

        for_each(one, len(slices), resolve(None))
        return slices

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

    def _padded(self, dtype: np.dtype[Any]) -> list[Array]:
        """Zeros for a slice and for its transpose, in the kernels' layout."""
        return [
            np.zeros((lines + 1, n + _kernels.rays.PAD), dtype)
            for lines, n in (self.dims[-2:], self.dims[:-3:-1])
        ]

    def _matvec(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        slices, batches, threads = (
            native(x).reshape(-1, *self.dims[-2:]),
            list(self._batches()),
            self._threads(),
        )
        y = np.empty((len(slices), *self.dimsd[-2:]), slices.dtype)
        both = self._padded(y.dtype)
        for image, rays in zip(slices, y, strict=True):
            _inside(both[0])[...], _inside(both[1])[...] = image, image.T
            for turned, numbers, views in batches:
                measured = np.empty((len(views), self.detectors + 3), y.dtype)
                _kernels.rays.project(both[turned], views, measured, threads)
                rays[numbers] = measured[:, 1:-2]
        return y.reshape(-1)

    def _rmatvec(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._rmatvec(x.real) + 1j * self._rmatvec(x.imag)
        y, batches, threads = native(x).reshape(-1, *self.dimsd[-2:]), list(self._batches()), self._threads()
        slices, wide = (
            np.empty((len(y), *self.dims[-2:]), y.dtype),
            np.zeros((len(self.angles), self.detectors + 3), y.dtype),
        )
        for image, rays in zip(slices, y, strict=True):
            both, wide[:, 1:-2] = self._padded(y.dtype), rays
            for turned, numbers, views in batches:
                _kernels.rays.back_project(wide[numbers], views, both[turned], threads)
            np.add(_inside(both[0]), _inside(both[1]).T, out=image)
        return slices.reshape(-1)


def _inside(padded: Array) -> Array:
    return padded[:-1, _kernels.rays.PAD :]


def _arcs(angles: Array) -> Array:
    """The angle that each view stands for. Views in the same or in opposite directions share theirs."""
    steps = np.rint(angles % np.pi / _SAME_ANGLE) % round(np.pi / _SAME_ANGLE)
    directions, which, counts = np.unique(steps * _SAME_ANGLE, return_inverse=True, return_counts=True)
    gaps = np.diff(directions, append=directions[0] + np.pi)
    # The median over the angle, and not over the views, is not misled by pairs that nearly coincide.
    ordered = np.sort(gaps)[: max(len(gaps) - 1, 1)]
    gaps = np.minimum(gaps, _WIDEST_GAP * ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])
    arcs: Array = ((gaps + np.roll(gaps, 1)) / 2 / counts)[which]
    return arcs


def _cosines(y: Array) -> Array:
    coefficients: Array = fft.dct(y, norm="ortho")
    return coefficients


def _from_cosines(coefficients: Array) -> Array:
    views: Array = fft.idct(coefficients, norm="ortho")
    return views
