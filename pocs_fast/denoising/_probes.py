"""Fixed draws of the noise, with which the risk estimate probes a smoother."""

import functools
import math

import numpy as np

from .._core import vectors
from .._core.types import Array
from . import _clipping, _masks, _neighbours
from ._recipe import Prepared, Recipe


def draw(
    recipe: Recipe, prepared: Prepared, valid: Array | None, component: int, count: int, threads: int
) -> list[Array]:
    """Probes for one component of a sample, in units of its sigma."""
    data, axes, shares = (
        prepared.components[component],
        recipe.method.axes,
        recipe.variance_shares()[component],
    )
    # Of all white probes, random signs give the steadiest estimate.
    probes = _signs(count * data.size, component).reshape(count, *data.shape).astype(data.dtype)
    for axis, rho in zip((-3, -2, -1), recipe.correlation(component), strict=True):
        if rho > 0.02 and data.shape[axis] > 1:
            probes = _correlate(probes, rho, axis)
    if prepared.widths is not None:
        probes *= prepared.widths[component]
    if any(noise.clipped != (None, None) for noise in recipe.noises):
        pairs = zip(shares, recipe.noises, prepared.channels, strict=True)
        probes *= np.sqrt(
            sum(s * _clipping.variance_share(n, _neighbours.local_mean(x, axes)) for s, n, x in pairs if s)
        )
    glimpse = data.reshape(-1)
    if (
        np.count_nonzero(glimpse[:-1:37] == glimpse[1::37]) > 0.02 * data.size / 37
    ):  # flat regions have no noise
        # Among sparse photons most neighbourhoods are flat too, so there the test looks further.
        uneven = _neighbours.flat_ranks(data, axes, threads)[1] > 0
        if prepared.widths is not None:
            uneven |= _neighbours.local_mean((data != np.roll(data, 1, -1)).astype(data.dtype), axes) > 0
        probes *= uneven
    # A filled-in sample has the noise of those it was filled from.
    return (
        list(probes) if valid is None else [_masks.fill(probe, valid[component], threads) for probe in probes]
    )


def normalised(probes: list[Array], threads: int) -> tuple[list[Array], float]:
    """Probes scaled to a mean square of 1, and their former root mean square."""
    size = math.sqrt(sum(vectors.inner(probe, probe, threads) / probe.size for probe in probes) / len(probes))
    return probes if size in (0, 1) else [probe / size for probe in probes], size


@functools.lru_cache(maxsize=8)
def _signs(size: int, seed: int) -> Array:
    bits = np.random.PCG64([0x5EED0FC5, seed]).random_raw(-(-size // 64)).astype("<u8")
    signs: Array = np.unpackbits(bits.view(np.uint8), count=size).view(np.int8) * np.int8(2) - np.int8(1)
    return signs


def _correlate(white: Array, rho: float, axis: int) -> Array:
    """Give unit white noise the correlation ``rho ** (lag ** 2)`` along an axis, circularly."""
    n = white.shape[axis]
    lags = np.minimum(np.arange(n), n - np.arange(n))
    gains = np.sqrt(np.maximum(np.fft.rfft(rho ** (lags.astype(float) ** 2)).real, 0))
    shaped = np.fft.irfft(np.fft.rfft(white, axis=axis) * gains.reshape(-1, *[1] * (-1 - axis)), n, axis=axis)
    return np.ascontiguousarray(shaped, white.dtype)
