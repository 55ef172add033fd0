"""The moments and the DCT energies of small blocks."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._core.arrays import aligned, native
from .._core.dct import dct_basis
from .._core.types import Array, Shape
from .._kernels.threads import share

#: The samples in a block at each scale, by the number of axes. Each doubles the side, or in a signal
#: quadruples it.
SIZES = {1: (16, 64, 256), 2: (64, 256), 3: (64, 512)}

# Blocks overlap until there are this many, so that a small array still shows its quiet places.
_WANTED = 400
# The kernels take this many blocks at a time.
_GROUP = 16


@dataclass(frozen=True, eq=False)
class Blocks:
    """Energies are squared coefficients over `unit` squared, without the mean's."""

    scale: int
    staggered: bool
    shape: Shape
    corners: Array  # (blocks, 4): the patch, and the place in it
    mean: Array
    skewness: Array
    kurtosis: Array  # both are zero if the block is constant
    grouped: Array  # (groups, coefficients, _GROUP): the energies, as the kernels hold them
    unit: float
    independent: float  # the share of each block that is its own, where they overlap
    threads: int

    @property
    def coefficients(self) -> int:
        """How many energies each block has."""
        return int(self.grouped.shape[1])

    @property
    def energies(self) -> Array:
        """(coefficients, blocks), as a copy."""
        return self.grouped.swapaxes(0, 1).reshape(self.coefficients, -1)[:, : len(self.mean)]

    def bands(self, weights: Array) -> Array:
        """``weights @ energies``."""
        rows = weights.astype(np.float32, order="C", copy=False).reshape(-1, self.coefficients)
        found = np.empty((len(rows), len(self.mean)))
        _kernels.spectra.bands(self.grouped, rows, found, self.threads)
        return found if weights.ndim > 1 else found[0]

    def spectrum(self, factors: Array) -> Array:
        """``energies @ factors``."""
        found: Array = self._totals(factors, None)[0]
        return found

    def shares(self, factors: Array, whitening: Array) -> Array:
        """Each coefficient's share of its block's whitened energy, and its square; summed over some."""
        return self._totals(factors, whitening.astype(np.float32))

    def _totals(self, factors: Array, whitening: Array | None) -> Array:
        found = np.empty((1 if whitening is None else 2, self.coefficients))
        _kernels.spectra.totals(
            self.grouped, factors, whitening, np.zeros((*found.shape, _GROUP), "f"), found
        )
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
def corners_of(shape: Shape, block: Shape, staggered: bool) -> tuple[Array, float]:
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
    corners, independent = corners_of(patches.shape, block, staggered)
    moments = np.empty((3, len(corners)))
    energies = aligned(
        (-(-len(corners) // _GROUP), math.prod(block) - 1, _GROUP), np.dtype("f"), zeroed=False
    )
    planes, rows, columns = (dct_basis(side, np.float32) for side in block)
    team = share(threads, energies.size)
    _kernels.spectra.block_spectra(patches, corners, planes, rows, columns, 1 / unit, moments, energies, team)
    mean, skewness, kurtosis = moments
    return Blocks(
        scale, staggered, block, corners, mean, skewness, kurtosis, energies, unit, independent, team
    )


def share_of(marked: Array, blocks: Blocks) -> Array:
    """The share of each block's samples that are marked."""
    found, flags = np.empty(len(blocks.corners)), np.ascontiguousarray(marked).view(np.uint8)
    _kernels.spectra.block_shares(flags, blocks.corners, blocks.shape, found)
    return found


def block_means(x: Array, block: Shape, threads: int) -> Array:
    """The mean of each whole block of a batch, less the first sample."""
    sums = np.zeros((len(x), *(n // side for n, side in zip(x.shape[1:], block, strict=True))))
    _kernels.channels.add_blocks(native(x), block, float(x.flat[0]), sums, share(threads, x.size))
    return sums / math.prod(block)
