"""The refinement: an empirical Wiener filter in sliding DCT blocks, at two scales.

Its pilot is the mean of the smoothed result and a hard-thresholded one. The result is the smoothed
one plus two corrections, in the shares that minimise the estimated risk.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .. import _sliding
from .._core import vectors
from .._core.dct import dct_variances
from .._core.types import Array
from ._neighbours import convolve

#: How far the influence of the data, and of the smoothed result, spreads within a plane.
REACH = 3 * _sliding.REACH + 2
#: The twin run starts this many probes away; thresholds need a longer nudge than smooth maps.
NUDGE = 0.2

_THRESHOLD = 2.7
_BLUR = (0.25, 0.5, 0.25)


class Grain(NamedTuple):
    """The noise of one component."""

    sigma: float
    correlation: tuple[float, ...]  # along rows and columns, at least
    widths: Array | None


def corrections(x: Array, smooth: Array, grain: Grain, axes: int, threads: int) -> tuple[Array, Array]:
    """The fine and the coarse correction to `smooth`; arrays are (planes, rows, columns)."""
    levels = None if grain.widths is None else grain.widths**2
    spectrum = _spectrum(grain, axes, coarse=False)
    hard = _sliding.shrink(x, _THRESHOLD * grain.sigma, threads, spectrum=spectrum, levels=levels)
    pilot = vectors.combine(0.5, hard, 0.5, smooth, threads)
    fine = _sliding.shrink(x, grain.sigma, threads, pilot=pilot, spectrum=spectrum, levels=levels)

    # Blocks twice as wide: every second sample of a blurred copy, for each way of starting.
    x, pilot, spectrum = _blur(x, axes), _blur(pilot, axes), _spectrum(grain, axes, coarse=True)
    coarse = np.empty_like(x)
    for i, j in itertools.product(range(min(x.shape[1], 2)), range(min(x.shape[2], 2))):
        at = np.s_[:, i::2, j::2]
        level = None if levels is None else levels[at]
        coarse[at] = _sliding.shrink(
            x[at], grain.sigma, threads, pilot=pilot[at], spectrum=spectrum, levels=level
        )
    return fine - smooth, _blur(coarse - _blur(fine, axes), axes)


def shares(
    x: Array, smooth: Array, probe: Array, twin_smooth: Array, grain: Grain, axes: int, threads: int
) -> tuple[float, float]:
    """How much of each correction to add; `twin_smooth` comes from x nudged by the probe."""
    parts = corrections(x, smooth, grain, axes, threads)
    twins = corrections(x + NUDGE * grain.sigma * probe, twin_smooth, grain, axes, threads)
    gram = np.array([[vectors.inner(a, b, threads) for a in parts] for b in parts])
    gains = [
        vectors.inner(part, x - smooth, threads)
        - grain.sigma * vectors.inner(probe, twin - part, threads) / NUDGE
        for part, twin in zip(parts, twins, strict=True)
    ]
    if not gram.diagonal().all():
        return 0.0, 0.0
    # A slight pull towards the usual shares keeps them sound on a small sample.
    prior = np.diag(gram.diagonal()) * 100 / x.size
    fine, coarse = np.linalg.solve(gram + prior, gains + prior @ [0.8, 1.0]).clip(0, [1.2, 2.0]).tolist()
    return fine, coarse


def _blur(x: Array, axes: int) -> Array:
    return convolve(x if axes == 1 else convolve(x, _BLUR, -2), _BLUR, -1)


def _spectrum(grain: Grain, axes: int, coarse: bool) -> Array:
    """The noise variance of each DCT coefficient, over sigma²."""
    lags, variances = np.subtract.outer(np.arange(8), np.arange(8)), []
    down, along = (0.0, 0.0, *grain.correlation)[-2:]
    for rho in (1.0 if axes == 1 else down, along):  # a signal is mirrored into equal rows
        taps = zip(range(-2, 3), np.convolve(_BLUR, _BLUR), strict=True) if coarse else [(0, 1.0)]
        covariance = sum(tap * rho ** (((1 + coarse) * lags + shift) ** 2) for shift, tap in taps)
        variances.append(np.maximum(dct_variances(np.asarray(covariance)), 1e-3))
    return np.outer(variances[0], variances[1])
