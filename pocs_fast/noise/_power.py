"""Power spectra, and the variances that they give to DCT coefficients.

A power spectrum is a (planes, rows, columns) array with a mean of 1. Along each axis its entries are
equal bins from frequency zero to Nyquist's, so one bin means white along that axis.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import read_only
from .._core.dct import dct_basis
from .._core.types import Array, Shape
from .._stages.sliding import CUBE, SIDE
from .._stages.wiener import BLUR

WHITE = np.ones((1, 1, 1))

# These resolve the strongest correlation that may be stated, 0.98, which has died out by this lag too.
_STATED_BINS = 32
# A coefficient is given at least this share of the variance, as the Wiener filter divides by it.
_LEAST = 1e-3


def _covariances(lags: Array, bins: int) -> Array:
    """The covariance at each lag of unit noise within each bin, over the number of bins."""
    edges = np.arange(bins + 1) / bins
    covariances: Array = np.diff(edges * np.sinc(np.multiply.outer(lags, edges)))
    return covariances


@functools.lru_cache(maxsize=64)
def _response(side: int, bins: int, coarse: bool = False) -> Array:
    """(side, bins): what each bin adds to each coefficient of a block; see `Wiener` for the coarse scale."""
    lags, basis = np.arange(side), dct_basis(side)
    taps = zip(range(-2, 3), np.convolve(BLUR, BLUR), strict=True) if coarse else [(0, 1.0)]
    covariances = sum(tap * _covariances((1 + coarse) * lags + shift, bins) for shift, tap in taps)
    overlaps = np.array([np.correlate(row, row, "full")[side - 1 :] for row in basis])
    overlaps[:, 1:] *= 2
    response: Array = np.maximum(np.einsum("ul,lk->uk", overlaps, covariances), 0)
    return response


def _along_axes(matrices: Sequence[Array], x: Array) -> Array:
    across, down, along = matrices
    transformed: Array = down @ x @ along.T
    return (across @ transformed.reshape(len(x), -1)).reshape(-1, *transformed.shape[1:])


def sliding_variances(power: Array, axes: int) -> Array:
    """(2, 8, 8): the variances in the refinement's blocks, at its fine and its coarse scale."""
    return _white_variances(axes) if power is WHITE else _sliding_variances(power, axes)


@functools.cache
def _white_variances(axes: int) -> Array:
    return read_only(_sliding_variances(WHITE, axes))


def _sliding_variances(power: Array, axes: int) -> Array:
    plane, scales = power.mean(axis=0), []
    for coarse in (False, True):
        down, along = (_response(SIDE, bins, coarse) for bins in plane.shape)
        if axes == 1:  # a signal is mirrored into equal rows
            down = SIDE * np.eye(SIDE, 1)
        scales.append(np.einsum("ui,ij,vj->uv", down, plane, along))
    variances: Array = np.maximum(scales, _LEAST)
    return variances


def cube_variances(power: Array) -> Array:
    """(2, 4, 4, 4): the same in the blocks of a volume."""
    scales = [
        _along_axes([_response(CUBE, n, coarse) for n in power.shape], power) for coarse in (False, True)
    ]
    variances: Array = np.maximum(scales, _LEAST)
    return variances


def from_correlation(correlation: Sequence[float]) -> Array:
    """The power of noise whose correlation along each of the last axes is ``rho ** (lag ** 2)``."""
    lags, along = np.arange(-_STATED_BINS, _STATED_BINS + 1), []
    for rho in (0.0, 0.0, 0.0, *correlation)[-3:]:
        power = np.einsum("l,lk->k", rho ** (lags**2.0), _covariances(lags, _STATED_BINS if rho else 1))
        along.append(np.maximum(power, 0) * len(power))
    product: Array = functools.reduce(np.multiply.outer, along)
    return product


def correlations(power: Array, lags: Shape) -> Array:
    """The correlation at so many lags from zero along planes, rows and columns."""
    return _along_axes([_covariances(np.arange(n), b) for n, b in zip(lags, power.shape, strict=True)], power)


def neighbour_correlation(power: Array) -> tuple[float, ...]:
    """The correlation between neighbours along planes, rows and columns."""
    total, *sums = _neighbours(power.shape).dot(power.reshape(-1)).tolist()
    return tuple([one / total for one in sums])


@functools.lru_cache(maxsize=16)
def _neighbours(shape: Shape) -> Array:
    """What each bin adds to the variance, and to the covariance of neighbours along each axis."""
    along = np.meshgrid(*(bins * _covariances(np.array(1), bins) for bins in shape), indexing="ij")
    return np.reshape([np.ones(shape), *along], (4, -1))


def redundancy(power: Array) -> float:
    """How many samples of noise with this spectrum count as one in a sum of squares."""
    return float(np.square(power).sum()) / power.size if power.size > 1 else 1.0


def blend(powers: Sequence[Array], weights: Array) -> Array:
    """The sum of spectra with each row of weights, in the finest of their bins."""
    shape = tuple(map(max, zip(*[power.shape for power in powers], strict=True)))
    stacked = np.empty((len(powers), *shape))
    for target, power in zip(stacked, powers, strict=True):
        same = power.shape == shape or power.size == 1
        target[...] = power if same else _at(power, [(np.arange(n) + 0.5) / n for n in shape])
    blended: Array = (weights @ stacked.reshape(len(powers), -1)).reshape(-1, *shape)
    return blended


def _at(power: Array, frequencies: Sequence[Array]) -> Array:
    """The power on a grid of frequencies, given as shares of Nyquist's."""
    pairs = zip(frequencies, power.shape, strict=True)
    return power[np.ix_(*(np.minimum((f * bins).astype(np.intp), bins - 1) for f, bins in pairs))]


def coloured_axes(shape: Shape, power: Array) -> Shape:
    """Those of an array's last three axes along which this spectrum is not white."""
    return tuple([axis for axis in (-3, -2, -1) if shape[axis] > 1 and power.shape[axis] > 1])


def colour(white: Array, power: Array) -> Array:
    """Filter the last three axes of unit white noise, circularly, so that it has this spectrum."""
    axes = coloured_axes(white.shape, power)
    if not axes:
        return white
    return shaped(np.fft.rfftn(white, axes=axes, norm="ortho"), white.shape[-3:], power, white.dtype)


def shaped(transform: Array, sides: Shape, power: Array, dtype: np.dtype[Any]) -> Array:
    """`colour`, given the orthonormal real FFT along the `coloured_axes`."""
    axes = coloured_axes(sides, power)
    for axis, index in _cells(sides, power.shape, axes):
        power = np.add.reduce(power.take(index, axis), axis) / len(index)
    transform = transform * np.sqrt(power, dtype=dtype)
    for axis in axes[:-1]:
        transform = np.fft.ifft(transform, axis=axis, norm="ortho")
    return np.ascontiguousarray(np.fft.irfft(transform, sides[axes[-1]], axes[-1], "ortho"), dtype)


@functools.lru_cache(maxsize=64)
def _cells(sides: Shape, shape: Shape, axes: Shape) -> list[tuple[int, Array]]:
    """Along each axis with bins, those that each of the FFT's frequencies spans: on a short axis, many."""
    cells = []
    for axis in (axis for axis in (-3, -2, -1) if shape[axis] > 1):
        n, bins = sides[axis], shape[axis]
        centres = np.zeros(1) if axis not in axes else np.arange(n // 2 + 1 if axis == axes[-1] else n) / n
        within = (np.arange(2 * -(-bins // n)) + 0.5) / (2 * -(-bins // n)) - 0.5
        aliased = 2 * np.abs((np.add.outer(within / n, centres) + 0.5) % 1 - 0.5)
        cells.append((3 + axis, np.minimum((aliased * bins).astype(np.intp), bins - 1)))
    return cells
