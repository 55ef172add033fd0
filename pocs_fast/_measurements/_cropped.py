"""Steps for a circular convolution of which only a box is measured."""

import math

import numpy as np

from .._core.arrays import native
from .._core.operator import Convolution
from .._core.parallel import resolve
from .._core.types import Array
from ._iterative import Iterative
from ._preconditioned import Stepwise, slack_for

# The weight of the unknown measurements follows this multiple of the slack, between these shares of the
# blur's peak power. More would slow the measured ones, and less the unknown ones.
_WEIGHT, _LEAST, _MOST = 10.0, 1e-3, 0.3
# It falls by at most this factor in a step, so that the unknown ones settle first.
_FALL = 0.85


class Cropped(Stepwise):
    """What lies outside the box is one more unknown, with no cost (Almeida and Figueiredo, 2013).

    The rows of that wider system are bounded by the convolution's power plus the unknowns' weight, which
    is diagonal in the Fourier basis. A step is then as in `Preconditioned`, and takes four transforms.
    """

    def __init__(self, system: Iterative, y: Array, radius: float, blur: Convolution) -> None:
        super().__init__(system, y, radius)
        self._blur, self._transfer = blur, blur.transfer(y.dtype)
        self._power = np.square(np.abs(self._transfer))
        self._peak = float(self._power.max())
        self._weight = _MOST * self._peak
        self._seen, self._inside = (tuple(map(slice, shape)) for shape in (blur.measured, blur.signal))
        self._multipliers, self._shift = np.zeros((2, *blur.padded), y.dtype)
        self._expected: Array | None = None  # the measurements, continued beyond the box
        # Of a real transform's columns, all but the first and Nyquist's stand for two.
        columns = np.arange(self._power.shape[-1])
        self._counts = (2 - (2 * columns % blur.padded[-1] == 0)) / math.prod(blur.padded)

    def rescale(self, factor: float) -> None:
        self._multipliers *= factor
        self._shift *= factor

    def update(self, x: Array, slack: float | None) -> Array:
        from scipy import fft

        shape, threads, signal = self._blur.padded, resolve(None), x.reshape(self._blur.signal)
        padded = self._shift  # in the padding, this makes up for what the bound leaves out
        padded[self._inside] = signal
        target = self._transfer * fft.rfftn(padded, workers=threads)
        if self._expected is None:
            self._expected = fft.irfftn(target, shape, workers=threads)
        seen = self.y.reshape(self._blur.measured)
        self._expected[self._seen] = seen - self._weight * self._multipliers[self._seen]
        target -= fft.rfftn(self._expected, workers=threads)
        values = self._power + self._weight
        if slack is None:
            slack = slack_for(np.square(np.abs(target)) * self._counts, values, self.radius)
        target *= 1 / (values + slack)
        self._multipliers = fft.irfftn(target, shape, workers=threads)
        self._shift = fft.irfftn(target * self._transfer.conj(), shape, workers=threads)
        self._expected += self._weight * self._multipliers
        wanted = min(max(_WEIGHT * slack, _LEAST * self._peak), _MOST * self._peak)
        self._weight = max(wanted, _FALL * self._weight)
        return native(signal - self._shift[self._inside]).reshape(-1)
