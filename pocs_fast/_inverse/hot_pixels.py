"""Find hot pixels: samples that stand out more sharply than the blur allows."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._stages.neighbours import ranks

# A hot pixel passes three tests. It is beyond its neighbours by this many times their usual spread, which is
# about 7 deviations of noise.
_SPREADS = 4.0
# A hot pixel stands out this many times as sharply as the image of a point does.
_POINTS = 2.0
# A hot pixel's excess over its neighbours is this many times the median one, which in the dark is one photon.
_EXCESSES = 20.0
# The spread is averaged over this many samples along each axis of a plane.
_AROUND = 5
# Parts of a PSF below this share of its peak do not count as its sharp points.
_FAINT = 0.05
# The number of samples from which the median excess is taken.
_SAMPLES = 4096


class HotPixels(NamedTuple):
    """The least excess of a hot pixel: in spreads of its neighbours, and in each channel's units."""

    spreads: float
    least: Array
    axes: int

    @classmethod
    def of(cls, planar: Array, psf: Array, axes: int, threads: int) -> "HotPixels | None":
        """The rule for such data; None if they have no hot pixel."""
        excess, spread = ranks(planar, axes, threads)
        sizes = np.abs(excess).reshape(len(planar), -1)
        some = sizes[:, :: sizes.shape[1] // _SAMPLES | 1]
        least = np.reshape(
            [_EXCESSES * np.median(one[one > 0]) if one.any() else np.inf for one in some], (-1, 1, 1, 1)
        )
        if not (sizes.max(axis=1) > least.ravel()).any():
            return None
        point = np.pad(psf, [(0, 0), *[(_AROUND * (axes > 1),) * 2], (_AROUND,) * 2])
        sharp, around = ranks(point, axes, threads)
        peaks = np.abs(sharp) > _FAINT * psf.max()
        with np.errstate(divide="ignore"):
            ratio = (np.abs(sharp[peaks]) / _usual(around)[peaks]).max(initial=0)
        rule = cls(max(_SPREADS, _POINTS * float(ratio)), least, axes)
        return rule if np.isfinite(ratio) and rule._beyond(excess, spread).any() else None

    def find(self, planar: Array, threads: int) -> Array:
        """Which samples are hot, or as far too dark."""
        return self._beyond(*ranks(planar, self.axes, threads))

    def _beyond(self, excess: Array, spread: Array) -> Array:
        beyond: Array = np.abs(excess) > np.maximum(
            self.spreads * _usual(spread), self.least.reshape(-1, *[1] * (excess.ndim - 1))
        )
        return beyond


def _usual(spread: Array) -> Array:
    from scipy.ndimage import uniform_filter

    usual: Array = np.maximum(spread, uniform_filter(spread, (*[1] * (spread.ndim - 2), _AROUND, _AROUND)))
    return usual
