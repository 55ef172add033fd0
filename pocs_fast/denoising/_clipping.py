"""What cutting Gaussian noise off at a limit does to its mean and variance."""

import functools
import math

import numpy as np

from .._core.types import Array
from ._noise import Noise


@functools.cache
def _table() -> tuple[Array, Array, Array]:
    """For unit noise around m, cut off at zero: the mean, the mean less m, and the variance."""
    m = np.linspace(-1, 4, 51)
    inside = np.array([(1 + math.erf(value / math.sqrt(2))) / 2 for value in m])
    density = np.exp(-m * m / 2) / math.sqrt(2 * math.pi)
    mean = m * inside + density
    return mean, mean - m, (m * m + 1) * inside + m * density - mean**2


def variance_share(noise: Noise, mean: Array) -> Array | float:
    """The share of the variance that is left where the clipped data have this mean."""
    means, _, variances = _table()
    share: Array | float = 1.0
    for limit in noise.clipped:
        if limit is not None and noise.sigma:
            deviation = noise.sigma * np.sqrt(noise._shot(np.array(limit)))
            share = share * np.interp(np.abs(mean - limit) / deviation, means, variances, left=0.05, right=1)
    return share


def remove_bias(noise: Noise, smooth: Array) -> None:
    """Move smoothed values near a limit back towards it, in place: clipping pushed their mean away."""
    means, biases, _ = _table()
    for limit, side in zip(noise.clipped, (1, -1), strict=True):
        if limit is not None and (deviation := noise.sigma * math.sqrt(noise._shot(np.array(limit)))):
            distance = side * (smooth - limit) / deviation
            near = (distance > 0) & (distance < means[-1])
            bias = np.interp(distance[near], means, biases)
            smooth[near] = limit + side * deviation * np.maximum(distance[near] - bias, 0)
