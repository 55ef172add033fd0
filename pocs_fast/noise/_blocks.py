"""The mean, the kurtosis and the DCT energies of small blocks."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.dct import dct_basis
from .._core.types import Array, Shape
from .._kernels.threads import share

#: The samples in a block at each scale, by the number of axes. Each doubles the side, or in a signal
#: quadruples it.
SIZES = {1: (16, 64, 256), 2: (64, 256), 3: (64, 512)}

# Blocks overlap until there are this many, so that a small array still shows its quiet places.
_WANTED = 400


class Blocks(NamedTuple):
    """Energies are squared coefficients over `unit` squared, without the mean's."""

    scale: int
    staggered: bool
    shape: Shape
    corners: Array  # (blocks, 4): the patch, and the place in it
    mean: Array
    kurtosis: Array  # zero if the block is constant
    energies: Array  # (coefficients, blocks)
    unit: float
    independent: float  # the share of each block that is its own, where they overlap

    def bands(self, weights: Array) -> Array:
        """``weights @ energies``, without BLAS, whose threads would spin against OpenMP's."""
        found: Array = np.einsum("...c,cb->...b", weights.astype(np.float32), self.energies)
        return found

    def spectrum(self, weights: Array) -> Array:
        """``energies @ weights``."""
        found: Array = np.einsum("cb,b->c", self.energies, weights.astype(np.float32)).astype(np.float64)
        return found


@functools.lru_cache(maxsize=64)
def block_shape(sides: Shape, scale: int) -> Shape | None:
    """The block for patches with these sides: as even as they allow. None if there is no such scale."""
    sizes = SIZES[max(sum(n > 1 for n in sides), 1)]
    if scale >= len(sizes):
        return None
    block = [1, 1, 1]
    while grown := [
        (block[axis], -axis)
        for axis, n in enumerate(sides)
        if block[axis] < n and math.prod(block) // block[axis] * min(2 * block[axis], n) <= sizes[scale]
    ]:
        axis = -min(grown)[1]
        block[axis] = min(2 * block[axis], sides[axis])
    return tuple(block)


@functools.lru_cache(maxsize=64)
def frequencies(shape: Shape) -> Array:
    """(3, coefficients): each one's frequency along each axis, as a share of Nyquist's."""
    found: Array = np.indices(shape).reshape(3, -1)[:, 1:] / np.array(shape)[:, None]
    return found


@functools.lru_cache(maxsize=64)
def _corners(shape: Shape, block: Shape, staggered: bool) -> tuple[Array, float]:
    """The corners of blocks that cover a batch, and the share of each that is its own."""
    for parts in (1, 2, 4):
        steps = [max(side // parts, 1) for side in block]
        counts = [(n - side) // step + 1 for n, side, step in zip(shape[1:], block, steps, strict=True)]
        if shape[0] * math.prod(counts) >= _WANTED:
            break
    # One more block along each axis takes them off the grid of JPEG's, whose seams they would miss.
    starts = [
        np.unique(np.linspace(0, n - side, count + staggered).round().astype(np.intp))
        for n, side, count in zip(shape[1:], block, counts, strict=True)
    ]
    corners = np.array(list(itertools.product(range(shape[0]), *starts)), np.intp)
    return corners, min(math.prod(shape) / (len(corners) * math.prod(block)), 1)


def measure(patches: Array, scale: int, staggered: bool, unit: float, threads: int) -> Blocks:
    """The blocks of a (patches, planes, rows, columns) batch."""
    block = block_shape(patches.shape[1:], scale)
    assert block is not None
    corners, independent = _corners(patches.shape, block, staggered)
    moments = np.empty((2, len(corners)))
    energies = np.empty((math.prod(block) - 1, len(corners)), np.float32)
    planes, rows, columns = (dct_basis(side, np.float32) for side in block)
    team = share(threads, energies.size)
    _kernels.spectra.block_spectra(patches, corners, planes, rows, columns, 1 / unit, moments, energies, team)
    return Blocks(scale, staggered, block, corners, moments[0], moments[1], energies, unit, independent)


def windows(x: Array, blocks: Blocks, among: Array | slice = slice(None)) -> Array:
    """The samples of a batch in some of the blocks."""
    found: Array = np.lib.stride_tricks.sliding_window_view(x, blocks.shape, (1, 2, 3))[
        *blocks.corners[among].T
    ]
    return found


def share_of(marked: Array, blocks: Blocks) -> Array:
    """The share of each block's samples that are marked."""
    found: Array = windows(marked, blocks).mean(axis=(1, 2, 3))
    return found


def block_means(x: Array, block: Shape) -> Array:
    """The mean of each whole block of a batch."""
    for axis, side in enumerate(block, 1):
        ends = x.shape[axis] // side * side
        x = sum(x[(slice(None),) * axis + (slice(start, ends, side),)] for start in range(side))  # type: ignore[assignment]
    return x / math.prod(block)
