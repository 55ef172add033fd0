"""Sensing by some coefficients of the Fourier transform."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from .._core import checks
from .._core.arrays import floating, native, numeric
from .._core.info import warn
from .._core.operator import Gram, Structure, Structured
from .._core.parallel import resolve
from .._core.types import Array

# Beyond this size, or one over it, the coils' squares would leave single precision's range.
_EXTREME = 1e15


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
    coils : array_like, optional
        The sensitivity of each receiving coil, of shape ``(coils, *mask.shape)``. The signal is multiplied
        by each before the transform, and the measurements are ordered by coil: ``kspace[:, mask]``.
    origin : {"corner", "centre"}
        Which sample of the signal has no phase. Scanners, SigPy and BART take the one at ``n // 2``: their
        transform is ``fftshift(fftn(ifftshift(x), norm="ortho"))``.

    Attributes
    ----------
    dims : tuple of int
        The signal's shape; `shape` is the matrix's.
    dimsd : tuple of int
        The measurements': ([coils,] frequencies).

    See Also
    --------
    reconstruct

    Examples
    --------
    >>> abs(pf.FourierSensing([False, False, True, False]) @ np.ones(4))
    array([2.])
    """

    def __init__(
        self, mask: ArrayLike, *, centred: bool = True, coils: ArrayLike | None = None, origin: str = "corner"
    ) -> None:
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
        self.origin, self._phases = checks.choice("origin", origin, ("corner", "centre")), None
        if origin == "centre":  # a shift of the signal turns each coefficient
            indices = zip(np.unravel_index(self._kept, self.dims), self.dims, strict=True)
            self._phases = np.exp(2j * np.pi * sum(k * (n // 2) % n / n for k, n in indices))
        self.coils = None if coils is None else floating("coils", coils, allow_complex=True).copy()
        if self.coils is not None and self.coils.shape[1:] != self.dims:
            raise ValueError(
                f"coils has shape {self.coils.shape}; it must be (coils, *{self.dims}), like mask"
            )
        if self.coils is not None and not 1 / _EXTREME < (peak := np.abs(self.coils).max()) < _EXTREME:
            raise ValueError(
                f"coils is all zeros, or of an extreme size (up to {peak:g}); scale it to about 1"
            )
        self.dimsd = (*(() if self.coils is None else self.coils.shape[:1]), len(self._kept))
        self._maps: dict[Any, tuple[Array, Array]] = {}
        super().__init__(np.complex128, (math.prod(self.dimsd), given.size))  # type: ignore[call-arg]

    def _structure(self) -> Structure:
        if self.coils is None:
            return Structure(
                self._matvec, self._rmatvec, orthonormal_rows=True, uses_blas=False, mirror=self._mirror
            )
        largest = np.square(np.abs(self.coils)).sum(axis=0).max(keepdims=True).astype(float).ravel()
        gram = Gram(np.asarray, np.asarray, largest, is_bound=True)
        return Structure(self._matvec, self._rmatvec, uses_blas=False, gram=gram, mirror=self._mirror)

    def _mirror(self) -> Array:
        numbers = np.full(self.shape[1], -1)
        numbers[self._kept] = np.arange(len(self._kept))
        opposite = numbers[
            np.ravel_multi_index(
                tuple(np.negative(np.unravel_index(self._kept, self.dims))), self.dims, "wrap"
            )
        ]
        firsts = np.arange(0, self.shape[0], len(self._kept))[:, None]  # of each coil
        return np.where(opposite < 0, -1, opposite + firsts).ravel()

    def _sensitivities(self, dtype: np.dtype[Any]) -> tuple[Array, Array]:
        """The coils and their conjugates, in a complex dtype."""
        if dtype not in self._maps:
            maps = np.asarray(self.coils, dtype)
            self._maps[dtype] = maps, maps.conj()
        return self._maps[dtype]

    def _transform(self, function: Callable[..., Array], x: Array, spare: bool) -> Array:
        axes = tuple(range(-len(self.dims), 0))
        return function(x, axes=axes, norm="ortho", overwrite_x=spare, workers=resolve(None))

    def _matvec(self, x: Array) -> Array:
        signal = native(x).reshape(self.dims)
        if self.coils is not None:
            signal = signal * self._sensitivities(np.result_type(signal, np.complex64))[0]
        spectra = self._transform(fft.fftn, signal, spare=self.coils is not None)
        kept: Array = spectra.reshape(-1, self.shape[1]).take(self._kept, axis=1)
        if self._phases is not None:
            kept *= self._phases.astype(kept.dtype)
        return kept.ravel()

    def _rmatvec(self, x: Array) -> Array:
        y = native(x).reshape(-1, len(self._kept))
        spectra = np.zeros((len(y), self.shape[1]), np.result_type(y, np.complex64))
        spectra[:, self._kept] = y if self._phases is None else y * self._phases.conj().astype(spectra.dtype)
        signal = self._transform(fft.ifftn, spectra.reshape(-1, *self.dims), spare=True)
        if self.coils is not None:
            signal *= self._sensitivities(signal.dtype)[1]
            signal = signal.sum(axis=0)
        return signal.ravel()
