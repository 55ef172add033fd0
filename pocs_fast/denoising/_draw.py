"""Fixed draws of noise, with which the risk estimate probes a smoothing."""

import functools
import math

import numpy as np

from .. import _kernels
from .._core.types import Array, Shape
from .._kernels.threads import share
from ..noise import _power
from ..noise._sample import Orientation

_SEED = 0x5EED0FC5
# Far beyond any jump that could be drawn, and with a square that single precision holds.
_MOST_SKEW = 1e9


def draw(
    like: Array,
    count: int,
    seed: int,
    power: Array,
    skew: Array | None,
    *,
    factor: float = 1,
    orientation: Orientation = Orientation(),  # noqa: B008
    threads: int = 1,
) -> Array:
    """`count` batches of unit variance with this spectrum, and `factor` times this skewness at each sample.

    Each starts from two values, which of all white draws give the steadiest estimate. With no skew
    they are ±1. With much, one is a rare jump upwards: one more photon. They turn and flip with the data.
    """
    shape = (count, *like.shape)
    if skew is None:
        white = _signs(shape, seed, orientation).astype(like.dtype)
    else:
        white, uniform = np.empty(shape, like.dtype), _uniform(shape, seed, orientation).reshape(count, -1)
        team = share(threads, white.size)
        _kernels.noise_maps.jumps(
            uniform, skew.reshape(-1), factor, _MOST_SKEW, white.reshape(count, -1), team
        )
    return _power.colour(white, power)


@functools.lru_cache(maxsize=32)
def _signs(shape: Shape, seed: int, orientation: Orientation) -> Array:
    size = math.prod(shape)
    bits = np.random.PCG64([_SEED, seed]).random_raw(-(-size // 64)).astype("<u8")
    signs = np.unpackbits(bits.view(np.uint8), count=size).view(np.int8) * np.int8(2) - np.int8(1)
    return _turned(signs, shape, orientation)


@functools.lru_cache(maxsize=24)
def _uniform(shape: Shape, seed: int, orientation: Orientation) -> Array:
    size = math.prod(shape)
    words = np.random.PCG64([_SEED, seed, 1]).random_raw(-(-size // 2)).astype("<u8").view("<u4")
    return _turned(words[:size].astype(np.float32) / np.float32(1 << 32), shape, orientation)


def _turned(values: Array, shape: Shape, orientation: Orientation) -> Array:
    """The array that holds these values in order when it is in the standard pose."""
    found = np.empty(shape, values.dtype)
    posed = orientation.posed(found)
    posed[...] = values.reshape(posed.shape)
    return found
