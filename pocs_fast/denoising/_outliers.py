"""Replace outliers by what their neighbours suggest."""

import math

import numpy as np

from .._core.types import Array
from ._neighbours import MEAN_REACH, RANK_REACH, local_mean, ranks
from ._noise import Noise

_PASSES = 3


def reach(axes: int) -> int:
    """How far a sample's influence spreads."""
    return MEAN_REACH + _PASSES * (RANK_REACH if axes == 1 else 1)


def repair(x: Array, noise: Noise, axes: int, threads: int, least: float = 0.5) -> Array:
    """A batch with its outliers pulled in. Later passes reach those that hid behind a neighbour."""
    if noise.impulses:
        for _ in range(_PASSES):
            excess, spread = ranks(x, axes, threads, third=True)
            x = np.where(
                np.isin(x, np.array(noise.impulses, x.dtype)), x - excess - np.sign(excess) * spread / 2, x
            )
        return x
    # Start to pull where an outlier becomes about as likely as ordinary noise.
    density = noise.outliers * min(noise.sigma / noise.outlier_size if noise.outlier_size else 0.1, 1)
    start = max(math.sqrt(-2 * math.log(max(density, 1e-8))) - 2.2, least)
    deviation = noise.sigma * np.sqrt(noise._shot(local_mean(x, axes))) if noise.gain else noise.sigma
    floor = np.maximum(
        deviation + abs(noise.gain) / 2, max(noise.step / 2, float(np.finfo(x.dtype).tiny))
    ).astype(x.dtype)
    for index in range(_PASSES - 1):
        excess, spread = ranks(x, axes, threads)
        unit = np.maximum(floor, spread / 3)  # texture is allowed more
        score = np.minimum(np.abs(excess), 20 * unit) / unit - (start + index)
        x = x - (score / 2).clip(0, 1) * excess - (score / 2 - 1).clip(0, 1) * np.sign(excess) * spread / 2
    return x
