"""Measurement operators that know their signal's shape."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from .._core import checks
from .._core.arrays import native, numeric
from .._core.info import warn
from .._core.parallel import resolve
from .._core.tiling import Box
from .._core.types import Array, Shape
from ._blocks import LARGEST_BLOCK, gaussian_rows, regions, row_count, smooth_fit

__all__ = ["BlockSensing", "FourierSensing"]


class BlockSensing(LinearOperator):
    """Measure each block of an image by the same orthonormalised Gaussian rows.

    ``A @ x.ravel()`` gives the measurements, in float32 for float32 or small-integer data. Blocks cut
    short by the border get smaller matrices of their own, at the same rate.

    Parameters
    ----------
    shape : tuple of int
        The shape of the signal, image or volume.
    block : int
        A block's side. A block holds at most 16384 samples.
    rate : float
        Measurements per sample, above 0 and at most 1. Each block gets at least one.
    seed : int
        The same seed gives the same matrix, to rounding, with every NumPy version.

    Attributes
    ----------
    dims : tuple of int
        The signal's shape; `shape` is the matrix's.

    Examples
    --------
    >>> pf.BlockSensing((64, 64), block=16, rate=0.25).shape
    (1024, 4096)
    """

    _orthonormal_rows = True

    def __init__(self, shape: Shape, block: int = 32, rate: float = 0.3, seed: int = 0) -> None:
        self.dims = checks.shape("shape", shape)
        self.block, self.rate = checks.count("block", block), checks.positive("rate", rate)
        self.seed = checks.integer("seed", seed)
        if self.rate > 1:
            raise ValueError(f"rate is the measurements per sample and must be at most 1, not {rate}")
        if self.seed < 0 or len(self.dims) > 3:
            raise ValueError(f"seed must be zero or more and shape have at most 3 axes, not {seed}, {shape}")
        if math.prod(min(self.block, n) for n in self.dims) > LARGEST_BLOCK:
            raise ValueError(
                f"block={block} gives blocks of more than {LARGEST_BLOCK} samples; make it smaller"
            )
        self._matrices: dict[tuple[Shape, Any], Array] = {}
        rows = row_count(self.dims, self.block, self.rate)
        super().__init__(np.float64, (rows, math.prod(self.dims)))  # type: ignore[call-arg]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dims, self.block, self.rate, self.seed)

    def __repr__(self) -> str:
        return f"BlockSensing({self.dims}, block={self.block}, rate={self.rate}, seed={self.seed})"

    def _parts(self, dtype: np.dtype[Any]) -> Iterator[tuple[Box, Shape, Shape, Array, slice]]:
        """For each region: its box, its blocks' counts and sides, their matrix, and its measurements."""
        start = 0
        for box, counts, sides in regions(self.dims, self.block):
            if (sides, dtype) not in self._matrices:
                self._matrices[sides, dtype] = gaussian_rows(sides, self.rate, self.seed).astype(dtype)
            matrix = self._matrices[sides, dtype]
            span = slice(start, start + math.prod(counts) * len(matrix))
            yield box, counts, sides, matrix, span
            start = span.stop

    def _by_block(self, region: Array, counts: Shape, sides: Shape) -> Array:
        """A view of a region as (*counts, *sides)."""
        axes = range(2 * len(sides))
        return region.reshape(tuple(itertools.chain(*zip(counts, sides, strict=True)))).transpose(
            *axes[::2], *axes[1::2]
        )

    def _matvec(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        signal = native(x).reshape(self.dims)
        y = np.empty(self.shape[0], signal.dtype)
        for box, counts, sides, matrix, span in self._parts(signal.dtype):
            samples = self._by_block(signal[box], counts, sides).reshape(-1, matrix.shape[1])
            np.matmul(samples, matrix.T, out=y[span].reshape(-1, len(matrix)))
        return y

    def _rmatvec(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._rmatvec(x.real) + 1j * self._rmatvec(x.imag)
        return self._spread(native(x).reshape(-1), lambda rows, matrix, sides: rows @ matrix)

    def _guess(self, y: Array) -> Array:
        return self._spread(y, smooth_fit)

    def _spread(self, y: Array, to_samples: Callable[[Array, Array, Shape], Array]) -> Array:
        signal = np.empty(self.dims, y.dtype)
        for box, counts, sides, matrix, span in self._parts(y.dtype):
            samples = to_samples(y[span].reshape(-1, len(matrix)), matrix, sides)
            self._by_block(signal[box], counts, sides)[...] = samples.reshape(*counts, *sides)
        return signal.reshape(-1)


class FourierSensing(LinearOperator):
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

    _orthonormal_rows = True
    _uses_blas = False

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

    def _matvec(self, x: Array) -> Array:
        found: Array = fft.fftn(native(x).reshape(self.dims), norm="ortho", workers=resolve(None)).ravel()[
            self._kept
        ]
        return found

    def _rmatvec(self, x: Array) -> Array:
        spectrum = np.zeros(self.shape[1], np.result_type(native(x), np.complex64))
        spectrum[self._kept] = x.ravel()
        found: Array = fft.ifftn(
            spectrum.reshape(self.dims), norm="ortho", overwrite_x=True, workers=resolve(None)
        )
        return found.ravel()
