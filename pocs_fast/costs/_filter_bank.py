"""A filter bank laid out for the kernels."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._core.arrays import aligned, whole_lines
from .._core.dct import dct_basis
from .._core.types import Array, Shape

# A tap below this is the rounding of cos(π/2). As an exact zero, the kernels skip it.
_ZERO_TAP = 1e-12
# The kernels take taps in threes, so each filter is padded with zeros.
_TAPS_A_PASS = 3
# With so fine a grid of frequencies, the bound on the norm is loose by under 2% an axis.
_FREQUENCIES_A_TAP = 16


@functools.cache
def default_filters(axes: int) -> tuple[Array, ...]:
    """Second differences for signals; the non-constant 3×3 or 2×2×2 DCT filters for images and volumes."""
    if axes <= 1:
        return (np.array([1.0, -2.0, 1.0]),)
    basis = dct_basis(3 if axes == 2 else 2)
    basis = np.where(np.abs(basis) < _ZERO_TAP, 0, basis)
    filters = [functools.reduce(np.multiply.outer, rows) for rows in itertools.product(basis, repeat=axes)]
    return tuple(filters[1:])


class FilterBank:
    """Filters of shape (planes, rows, columns), for arrays whose last three axes have this shape."""

    def __init__(self, filters: Sequence[Array], shape: Shape) -> None:
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        taps, offsets, starts, valid = [0.0], [0], [1], [0, 0, 0]
        for kernel in filters:
            room = [n - side + 1 for n, side in zip(shape, kernel.shape, strict=True)]
            if min(room) < 1:
                continue
            flipped = np.flip(kernel)  # a convolution, not a correlation
            padding = -np.count_nonzero(flipped) % _TAPS_A_PASS
            taps += [*flipped[flipped != 0], *[0.0] * padding]
            offsets += [*np.argwhere(flipped) @ strides, *[0] * padding]
            starts.append(len(taps))
            valid[-3:-3] = room
        #: What the kernels take; the first tap and the last box are spares that keep the arrays non-empty.
        self.arrays = (
            np.array(taps),
            np.array(offsets, np.intp),
            np.array(starts, np.intp),
            np.array(valid, np.intp),
        )
        self._count, self._padding = len(starts) - 1, whole_lines(int(max(offsets)))

    def zero_dual(self, like: Array) -> Array:
        """A dual field for data like these."""
        size = max(self._count, 1) * (like.size + self._padding)
        return aligned((size,), like.dtype, lead=self._padding)


def squared_norm(filters: Sequence[Array]) -> float:
    """A bound on the bank's squared operator norm: the peak of its summed power spectra."""
    sides = np.max([kernel.shape for kernel in filters], axis=0)
    grid = [1 if side == 1 else _FREQUENCIES_A_TAP * side for side in sides]
    power = sum(np.abs(np.fft.rfftn(kernel, grid, (0, 1, 2))) ** 2 for kernel in filters)
    # Between the grid's frequencies a trigonometric polynomial can rise by at most this factor.
    return float(np.max(power)) / math.prod(
        math.cos(math.pi * (s - 1) / n) for s, n in zip(sides, grid, strict=True)
    )
