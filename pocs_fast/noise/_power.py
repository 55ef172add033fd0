"""Power spectra, and the variances that they give to DCT coefficients.

A power spectrum is a (planes, rows, columns) array with a mean of 1. Along each axis its entries are
equal bins from frequency zero to Nyquist's, so one bin means white along that axis.
"""

import functools
from collections.abc import Sequence

import numpy as np

from .._core.dct import dct_basis
from .._core.types import Array, Shape
from .._stages.sliding import CUBE, SIDE
from .._stages.wiener import BLUR

WHITE = np.ones((1, 1, 1))

# These resolve the strongest correlation that may be stated, 0.98, which has died out by this lag too.
_STATED_BINS = 32
# Rounds of Richardson and Lucy's iteration that take the blocks' leakage out of a measured spectrum.
_ROUNDS = 12
# No scene falls by more than this in an octave, in logs: the fourth power of the frequency.
_STEEP = 4 * np.log(2)
# A coefficient is given at least this share of the variance, as the Wiener filter divides by it.
_LEAST = 1e-3


def _covariances(lags: Array, bins: int) -> Array:
    """The covariance at each lag of unit noise within each bin, over the number of bins."""
    edges = np.arange(bins + 1) / bins
    found: Array = np.diff(edges * np.sinc(np.multiply.outer(lags, edges)))
    return found


@functools.lru_cache(maxsize=64)
def _response(side: int, bins: int, coarse: bool = False) -> Array:
    """(side, bins): what each bin adds to each coefficient of a block; see `Wiener` for the coarse scale."""
    lags, basis = np.arange(side), dct_basis(side)
    taps = zip(range(-2, 3), np.convolve(BLUR, BLUR), strict=True) if coarse else [(0, 1.0)]
    covariances = sum(tap * _covariances((1 + coarse) * lags + shift, bins) for shift, tap in taps)
    overlaps = np.array([np.correlate(row, row, "full")[side - 1 :] for row in basis])
    overlaps[:, 1:] *= 2
    found: Array = np.maximum(np.einsum("ul,lk->uk", overlaps, covariances), 0)
    return found


def _along_axes(matrices: Sequence[Array], x: Array) -> Array:
    across, down, along = matrices
    found: Array = down @ x @ along.T
    return (across @ found.reshape(len(x), -1)).reshape(-1, *found.shape[1:])


def block_variances(power: Array, block: Shape) -> Array:
    """The variance of each DCT coefficient of a block."""
    return _along_axes([_response(*pair) for pair in zip(block, power.shape, strict=True)], power)


def sliding_variances(power: Array, axes: int) -> Array:
    """(2, 8, 8): the variances in the refinement's blocks, at its fine and its coarse scale."""
    plane, scales = power.mean(axis=0), []
    for coarse in (False, True):
        down, along = (_response(SIDE, bins, coarse) for bins in plane.shape)
        if axes == 1:  # a signal is mirrored into equal rows
            down = SIDE * np.eye(SIDE, 1)
        scales.append(np.einsum("ui,ij,vj->uv", down, plane, along))
    found: Array = np.maximum(scales, _LEAST)
    return found


def cube_variances(power: Array) -> Array:
    """(2, 4, 4, 4): the same in the blocks of a volume."""
    scales = [
        _along_axes([_response(CUBE, n, coarse) for n in power.shape], power) for coarse in (False, True)
    ]
    found: Array = np.maximum(scales, _LEAST)
    return found


def fit(measured: Sequence[tuple[Array, Array]]) -> Array:
    """The power, not yet scaled, that explains the (variances, their weights) of blocks of each size."""
    bins = measured[-1][0].shape
    # Planes and rows are taken as one axis, so that a response is two products.
    terms = [
        (*_responses(one.shape, bins), *(x.reshape(-1, one.shape[-1]) for x in (one, weights)))
        for one, weights in measured
    ]
    totals = sum(down.T.dot(weights).dot(along) for down, along, _, weights in terms)
    logs = sum(down.T.dot(weights * np.log(one)).dot(along) for down, along, one, weights in terms)
    power: Array = np.exp(logs / totals)
    terms = [(down, along, one * weights, weights) for down, along, one, weights in terms]
    for _ in range(_ROUNDS):
        ratios = (down.T.dot(one / down.dot(power).dot(along.T)).dot(along) for down, along, one, _ in terms)
        power *= functools.reduce(np.add, ratios) / totals
    return power.reshape(bins)


@functools.lru_cache(maxsize=64)
def _responses(block: Shape, bins: Shape) -> tuple[Array, Array]:
    across, down, along = (_response(*pair) for pair in zip(block, bins, strict=True))
    return np.kron(across, down), along


def from_correlation(correlation: Sequence[float]) -> Array:
    """The power of noise whose correlation along each of the last axes is ``rho ** (lag ** 2)``."""
    lags, along = np.arange(-_STATED_BINS, _STATED_BINS + 1), []
    for rho in (0.0, 0.0, 0.0, *correlation)[-3:]:
        power = np.einsum("l,lk->k", rho ** (lags**2.0), _covariances(lags, _STATED_BINS if rho else 1))
        along.append(np.maximum(power, 0) * len(power))
    found: Array = functools.reduce(np.multiply.outer, along)
    return found


def correlations(power: Array, lags: Shape) -> Array:
    """The correlation at so many lags from zero along planes, rows and columns."""
    return _along_axes([_covariances(np.arange(n), b) for n, b in zip(lags, power.shape, strict=True)], power)


def neighbour_correlation(power: Array) -> tuple[float, ...]:
    """The correlation between neighbours along planes, rows and columns."""
    marginals = (power.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(float(_neighbours(len(one)).dot(one) / one.sum()) for one in marginals)


@functools.lru_cache(maxsize=64)
def _neighbours(bins: int) -> Array:
    return bins * _covariances(np.array(1), bins)


def redundancy(power: Array) -> float:
    """How many samples of noise with this spectrum count as one in a sum of squares."""
    return float(np.square(power).sum()) / power.size


def blend(powers: Sequence[Array], weights: Sequence[float]) -> Array:
    """The weighted sum of spectra, in the finest of their bins."""
    bins = np.max([power.shape for power in powers], axis=0)
    found = np.zeros(bins)
    for power, weight in zip(powers, weights, strict=True):
        found += weight * _at(power, [(np.arange(n) + 0.5) / n for n in bins])
    return found


def _at(power: Array, frequencies: Sequence[Array]) -> Array:
    """The power on a grid of frequencies, given as shares of Nyquist's."""
    pairs = zip(frequencies, power.shape, strict=True)
    return power[np.ix_(*(np.minimum((f * bins).astype(np.intp), bins - 1) for f, bins in pairs))]


def colour(white: Array, power: Array) -> Array:
    """Filter the last three axes of unit white noise, circularly, so that it has this spectrum."""
    sides = white.shape[-3:]
    axes = [axis for axis in (-3, -2, -1) if sides[axis] > 1 and power.shape[axis] > 1]
    if not axes:
        return white
    for axis, index in enumerate(_cells(sides, power.shape, tuple(axes))):
        power = power.take(index, axis).sum(axis=axis + 1) / index.shape[1]
    shaped = np.fft.rfftn(white, axes=axes) * np.sqrt(power).astype(white.dtype)
    return np.ascontiguousarray(np.fft.irfftn(shaped, [sides[axis] for axis in axes], axes), white.dtype)


@functools.lru_cache(maxsize=64)
def _cells(sides: Shape, shape: Shape, axes: Shape) -> list[Array]:
    """Along each axis, the bins that each of the FFT's frequencies spans: on a short axis, many."""
    cells = []
    for axis in (-3, -2, -1):
        n, bins = sides[axis], shape[axis]
        centres = np.zeros(1) if axis not in axes else np.arange(n // 2 + 1 if axis == axes[-1] else n) / n
        within = (np.arange(2 * -(-bins // n)) + 0.5) / (2 * -(-bins // n)) - 0.5
        folded = 2 * np.abs((np.add.outer(centres, within / n) + 0.5) % 1 - 0.5)
        cells.append(np.minimum((folded * bins).astype(np.intp), bins - 1))
    return cells


def levelled(power: Array, flattening: float) -> Array:
    """The power, lowered where it must be so that it levels off towards frequency zero.

    Noise that a short filter has coloured does: below the octave where its power falls fastest, each
    fall is a quarter of the next. A scene's power falls as much in every octave. Each fall is
    therefore limited to the next over `flattening`.
    """
    if (found := _octaves(power)) is None:
        return power
    octave, logs, falls, steepest = found
    ceiling, fall = np.full(len(logs), np.inf), max(falls[steepest], 0)
    level = logs[steepest]
    for index in reversed(range(steepest)):
        fall = min(max(falls[index], 0), fall / flattening)
        level += fall
        ceiling[index] = np.exp(level) if level < logs[index] else np.inf
    lowered: Array = np.minimum(power, ceiling[octave].reshape(power.shape))
    return lowered


def _octaves(power: Array) -> tuple[Array, Array, Array, int] | None:
    """Each bin's octave, their log powers, the falls between them, and the steepest but for the lowest."""
    if (octave := _octave_of_bins(power.shape)) is None:
        return None
    # Each bin counts as much as its power, so that a streak's ridge is not averaged away.
    logs = np.log(np.bincount(octave, power.ravel() ** 2) / np.bincount(octave, power.ravel()))
    falls = logs[:-1] - logs[1:]
    return octave, logs, falls, 1 + int(np.minimum(falls[1:], _STEEP).argmax())


@functools.lru_cache(maxsize=64)
def _octave_of_bins(shape: Shape) -> Array | None:
    """None if there are fewer than three octaves, or one has no bin."""
    axes = [(np.arange(bins) + 0.5) / bins if bins > 1 else np.zeros(1) for bins in shape]
    radius = np.sqrt(functools.reduce(np.add.outer, [along**2 for along in axes]))
    top = int(np.log2(max(shape))) - 1
    if top < 2:
        return None
    octave: Array = np.clip(np.floor(np.log2(radius)).astype(np.intp) + top + 1, 0, top).ravel()
    return octave if np.bincount(octave, minlength=top + 1).all() else None
