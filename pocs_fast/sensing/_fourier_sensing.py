"""Sensing by some coefficients of the Fourier transform."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from .._core import checks
from .._core.arrays import native, numeric
from .._core.info import warn
from .._core.operator import Structure, Structured
from .._core.parallel import resolve
from .._core.types import Array


class FourierSensing(LinearOperator, Structured):
    """Keep some coefficients of the orthonormal Fourier transform, as undersampled MRI does.

    ``A @ x.ravel()`` is ``fftshift(fftn(x, norm="ortho"))[mask]``: the mask is centred, with the zero
    frequency at index ``n // 2`` of each axis.

    Parameters
    ----------
    mask : array_like of bool
        True for the frequencies measured. It has the signal's shape.
    centred : bool
        False takes a mask in NumPy's order instead, with the zero frequency first.

    Attributes
    ----------
    dims : tuple of int
        The signal's shape; `shape` is the matrix's.

    Examples
    --------
    >>> abs(pf.FourierSensing([False, False, True, False]) @ np.ones(4))
    array([2.])
    """

    def __init__(self, mask: ArrayLike, *, centred: bool = True) -> None:
        given = numeric("mask", mask)
        self.mask, self.centred, self.dims = given.astype(bool), checks.flag("centred", centred), given.shape
        if given.ndim == 0 or not self.mask.any() or (self.mask != given).any():
            raise ValueError("mask must be an array of True and False, or 1 and 0, with at least one True")
        positions = np.arange(given.size).reshape(given.shape)
        self._kept = (np.fft.fftshift(positions) if centred else positions)[self.mask]
        opposite = positions[tuple(n // 2 for n in self.dims)]
        if given.ndim > 1 and 0 not in self._kept and opposite in self._kept:
            warn(
                f"mask has the highest frequency but not the zero frequency; is centred={centred} right?",
                UserWarning,
            )
        super().__init__(np.complex128, (len(self._kept), given.size))  # type: ignore[call-arg]

    def _structure(self) -> Structure:
        return Structure(self._matvec, self._rmatvec, orthonormal_rows=True, uses_blas=False)

    def _matvec(self, x: Array) -> Array:
        spectrum = fft.fftn(native(x).reshape(self.dims), norm="ortho", workers=resolve(None))
        found: Array = spectrum.ravel()[self._kept]
        return found

    def _rmatvec(self, x: Array) -> Array:
        spectrum = np.zeros(self.shape[1], np.result_type(native(x), np.complex64))
        spectrum[self._kept] = x.ravel()
        found: Array = fft.ifftn(
            spectrum.reshape(self.dims), norm="ortho", overwrite_x=True, workers=resolve(None)
        )
        return found.ravel()
