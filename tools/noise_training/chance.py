"""Random numbers, fields and filters, from which scenes and noises are made."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import fft, ndimage

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
#: (rows, columns). A signal has one row.
Shape: TypeAlias = tuple[int, ...]
T = TypeVar("T")


class Chance(np.random.Generator):
    """A seeded generator, with the draws that the simulator needs."""

    def __init__(self, *seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def happens(self, share: float) -> bool:
        """True in this share of the calls."""
        return bool(self.random() < share)

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return float(low * (high / low) ** self.random())

    def count(self, low: float, high: float) -> int:
        """Likewise, as a whole number of at least 1."""
        return max(round(self.between(low, high)), 1)

    def pick(self, odds: Mapping[T, float]) -> T:
        """One of the keys, at these odds."""
        ends = np.cumsum(list(odds.values()))
        return list(odds)[int(np.searchsorted(ends, self.random() * ends[-1]))]

    def white(self, shape: Shape) -> Array:
        """Unit Gaussian noise."""
        return self.standard_normal(shape, np.float32)

    def field(self, shape: Shape, width: float) -> Array:
        """A smooth Gaussian field of about unit variance, with features this many samples wide."""
        down, along = (self._interpolation(n, max(width, 1)) for n in shape[-2:])
        found: Array = down @ self.white((down.shape[1], along.shape[1])) @ along.T
        return found

    def _interpolation(self, n: int, width: float) -> Array:
        places = np.arange(n, dtype="f") / np.float32(width) + np.float32(2 + self.random())
        weights = np.exp(
            -np.minimum(1.2 * (places[:, None] - np.arange(int(n / width) + 6, dtype="f")) ** 2, 30)
        )
        found: Array = weights / np.linalg.norm(weights, axis=1, keepdims=True)
        return found

    def radii(self, shape: Shape, stretch: float = 1) -> Array:
        """The size of each frequency of `filtered`, in cycles a sample, stretched along some direction."""
        down, along = frequencies(shape)
        angle = self.pick({0.0: 1, np.pi / 2: 1, self.uniform(0, np.pi): 2}) if shape[-2] > 1 else 0.0
        cosine, sine = np.float32(np.cos(angle)), np.float32(np.sin(angle))
        return np.hypot(stretch * (along * cosine + down * sine), down * cosine - along * sine)


def frequencies(shape: Shape) -> tuple[Array, Array]:
    """Those of `filtered`, down the rows and along them."""
    return fft.fftfreq(shape[-2]).astype("f")[:, None], fft.rfftfreq(shape[-1]).astype("f")


def filtered(x: Array, transfer: Array) -> Array:
    """The last two axes, filtered circularly."""
    found: Array = fft.irfft2(fft.rfft2(x) * transfer.astype("f"), x.shape[-2:])
    return found


def blurred(x: Array, width: float) -> Array:
    """The last two axes, blurred by a Gaussian."""
    return ndimage.gaussian_filter(x, width, truncate=3.5, axes=(-2, -1) if x.shape[-2] > 1 else (-1,))


def standard(x: Array) -> Array:
    """Scaled to a mean square of 1."""
    found: Array = x / (np.sqrt(np.mean(x * x)) + 1e-20)
    return found


def spanning(x: Array) -> Array:
    """Scaled to run from 0 to 1."""
    found: Array = ((x - x.min()) / (np.ptp(x) + 1e-20)).astype("f")
    return found
