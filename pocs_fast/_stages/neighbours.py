"""Small filters on a batch of (planes, rows, columns) arrays.

Each result is computed the same way wherever the array is cut, as chunked runs require.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _kernels
from .._core.arrays import native
from .._core.types import Array
from .._kernels.threads import effective_n_threads

#: How far a noise map's local mean looks along an axis.
MEAN_REACH = 2
#: How far `ranks` looks along an axis.
RANK_REACH = 4


def convolve(x: Array, taps: Sequence[float], axes: int, threads: int) -> Array:
    """Filter the last axes by five symmetric taps, given up to the centre. Borders are mirrored."""
    batch = native(x).reshape(-1, *(1, 1, *x.shape[-axes:])[-3:])
    convolved = np.empty_like(batch)
    _kernels.local.convolve(
        batch, axes, np.array(taps, x.dtype), convolved, effective_n_threads(threads, x.size)
    )
    return convolved.reshape(x.shape)


def box_mean(x: Array, radius: int, axes: int) -> Array:
    """The mean within this radius along each of the last axes. Mirrored borders keep the total."""
    from scipy.ndimage import correlate1d  # uniform_filter's running sums would depend on the cut

    for axis in range(-axes, 0):
        x = correlate1d(x, np.full(2 * radius + 1, 1 / (2 * radius + 1)), axis)
    return x


def flat_ranks(x: Array, axes: int, threads: int, third: bool = False) -> tuple[Array, Array]:
    """`ranks` without padding, for statistics: a sample on a border gets some wrong neighbours."""
    columns = x.shape[-1]
    offsets = sorted([1, 2, 3, 4] if axes == 1 else [1, columns - 1, columns, columns + 1])
    excess, spread = both = np.empty((2, x.size), x.dtype)
    both[:, : offsets[-1]] = both[:, -offsets[-1] :] = 0
    if x.size > 2 * offsets[-1]:
        _kernels.local.rank(
            x.reshape(-1),
            np.array(offsets, np.intp),
            third,
            excess,
            spread,
            effective_n_threads(threads, x.size),
        )
    return excess.reshape(x.shape), spread.reshape(x.shape)


def ranks(x: Array, axes: int, threads: int, third: bool = False) -> tuple[Array, Array]:
    """How far each sample lies outside the range of its eight neighbours, and that range's width.

    The range leaves out the highest and lowest neighbour, or two of each if `third`. Neighbours are
    taken in the plane, or along a signal.
    """
    rows, columns = (0, RANK_REACH) if axes == 1 else (1, 1)
    # With two to spare, a border sample can be its own neighbour, which saves a frame line.
    mode: Any = "symmetric" if third else "reflect"
    padded = np.pad(x, [(0, 0)] * (x.ndim - 2) + [(rows, rows), (columns, columns)], mode)
    excess, spread = flat_ranks(np.ascontiguousarray(padded), axes, threads, third)
    inner = (..., slice(rows, rows + x.shape[-2]), slice(columns, -columns))
    return excess[inner], spread[inner]
