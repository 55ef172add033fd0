"""The layout and the matrices of block sensing. Stored measurements depend on every detail of them."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._core.dct import dct_basis
from .._core.tiling import Box
from .._core.types import Array, Shape

LARGEST_BLOCK = 1 << 14


def regions(shape: Shape, block: int) -> Iterator[tuple[Box, Shape, Shape]]:
    """(box, counts, sides) for each region of equal blocks: the whole ones, then those cut short.

    Measurements are ordered by region, then by block in C order, then by row of the matrix.
    """
    along = [
        [
            part
            for part in (
                (slice(0, n - n % block), n // block, block),
                (slice(n - n % block, n), 1, n % block),
            )
            if part[1] and part[2]
        ]
        for n in shape
    ]
    for parts in itertools.product(*along):
        box, counts, sides = zip(*parts, strict=True)
        yield box, counts, sides


def _rows(sides: Shape, rate: float) -> int:
    return max(round(rate * math.prod(sides)), 1)


def row_count(shape: Shape, block: int, rate: float) -> int:
    """The number of measurements of a whole signal."""
    return sum(math.prod(counts) * _rows(sides, rate) for _, counts, sides in regions(shape, block))


def gaussian_rows(sides: Shape, rate: float, seed: int) -> Array:
    """The Gram-Schmidt orthonormalisation of seeded Gaussian rows, for blocks of these sides."""
    rows, columns = _rows(sides, rate), math.prod(sides)
    # NumPy promises to keep only a bit generator's raw stream, so Box and Muller's transform is spelled out.
    raw = np.random.PCG64([seed, *sides]).random_raw((2, (rows * columns + 1) // 2))
    first, second = ((raw >> np.uint64(11)).view(np.int64) + 0.5) / 2.0**53
    radius, angle = np.sqrt(-2 * np.log(first)), 2 * np.pi * second
    gaussian = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[: rows * columns].reshape(
        rows, columns
    )
    if rows > 0.8 * columns:  # too badly conditioned for the quicker way below
        q, r = np.linalg.qr(gaussian.T)
        return np.ascontiguousarray((q * np.sign(r.diagonal())).T)
    found: Array = np.linalg.inv(np.linalg.cholesky(gaussian @ gaussian.T)) @ gaussian
    return found


def smooth_fit(measurements: Array, matrix: Array, sides: Shape) -> Array:
    """Blocks that fit their rows of measurements best using only their lowest frequencies."""
    # A third as many unknowns as measurements: more would amplify what the frequencies leave out.
    share = (len(matrix) / 3 / math.prod(sides)) ** (1 / len(sides))
    low = functools.reduce(np.kron, [dct_basis(n)[: min(max(int(share * n), 1), 16)] for n in sides])
    low = low.astype(matrix.dtype)
    seen = low @ matrix.T
    found: Array = measurements @ np.linalg.solve(seen @ seen.T, seen).T @ low
    return found
