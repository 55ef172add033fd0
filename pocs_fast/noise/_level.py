"""Fit the variance as a smooth function of the position."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array, Shape
from ._evidence import LEAST_EFFECT, SIGNIFICANT, explains_better

# By the number of axes: the most cells along one, and the nodes along one in the grids that are tried.
_CELLS = {1: 64, 2: 16, 3: 6}
_NODES = {1: (3, 5, 9, 17), 2: (3, 5, 9), 3: (3, 5)}
# Bending the grid costs as much as missing this many blocks by the same amount. Sloping costs far
# less, and only keeps the grid flat where no block says otherwise.
_BENDING, _SLOPING = 1.0, 0.1
# A cell counts for at most this many blocks, as its blocks share whatever texture passes for noise.
_MOST_WEIGHT = 8
# A level must change the deviation by the least effect; this is the range of its log variance. A smooth
# one spans at most the second number of its own standard deviations.
_LEAST_RANGE, _RANGE_IN_DEVIATIONS = 2 * math.log(LEAST_EFFECT), 5
# Each half needs two cells for a slope.
_FEWEST_CELLS = 4


class Cells(NamedTuple):
    """Where blocks lie."""

    positions: Array  # (blocks, 3), from 0 to 1 along each axis
    cell: Array  # each block's cell
    counts: Shape  # the cells along each axis
    folds: Array  # a checkerboard of cells, so that a held-out block is not next to its like

    @classmethod
    def of(cls, centres: Array, extent: Shape, block: Shape) -> "Cells":
        """Cells of at least two blocks a side, for blocks with these centres in an array of this extent."""
        positions = np.ascontiguousarray(centres / np.maximum(np.array(extent) - 1, 1))
        most = _CELLS[max(sum(n >= 4 * side and n > 1 for n, side in zip(extent, block, strict=True)), 1)]
        counts = tuple(min(max(n // (2 * side), 1), most) for n, side in zip(extent, block, strict=True))
        along = np.array(counts)
        plane, row, column = np.minimum((positions * along).astype(np.intp), along - 1).T
        cell = (plane * counts[1] + row) * counts[2] + column
        return cls(positions, cell, counts, (plane + row + column) % 2 == 1)

    def take(self, blocks: Array) -> "Cells":
        """Where some of the blocks lie."""
        return Cells(self.positions.take(blocks, 0), self.cell[blocks], self.counts, self.folds[blocks])

    def at(self, grid: Array) -> Array:
        """A grid of log variances, interpolated at each block."""
        return _kernels.levels.grid_at(grid, self.positions)


def fit(cells: Cells, logs: Array, independent: float) -> tuple[Array | None, float]:
    """The coarsest grid that no finer one beats on held-out blocks, or None if flat; and its loss on them."""
    flat = _kernels.curves.flat_loss(logs)
    if not varies(cells, logs):
        return None, flat
    levels = _kernels.levels.Levels(
        cells.positions, cells.cell, math.prod(cells.counts), cells.folds, logs, independent, _MOST_WEIGHT
    )
    best, loss = None, flat
    for shape in _shapes(cells.counts) if levels.both_folds else ():
        found = levels.held_out(shape, _penalty(shape))
        if explains_better(found, loss, independent * len(logs)):
            best, loss = shape, found
    if best is not None and (fitted := levels.fitted(best, _penalty(best)))[1] >= _LEAST_RANGE:
        return fitted[0], loss
    return None, flat


@functools.lru_cache(maxsize=32)
def _shapes(counts: Shape) -> list[Shape]:
    """The grids that are tried over so many cells, coarsest first."""
    return [tuple(min(nodes, n) for n in counts) for nodes in _NODES[max(sum(n > 1 for n in counts), 1)]]


def profile(grid: Array) -> Array:
    """The deviations for a grid of log variances, on one twice as fine, as they are interpolated linearly."""
    for axis, nodes in enumerate(grid.shape):
        halves = np.arange(2 * nodes - 1)
        grid = (grid.take(halves // 2, axis) + grid.take((halves + 1) // 2, axis)) / 2
    return np.exp(grid / 2)


def varies(cells: Cells, logs: Array) -> bool:
    """A quick screen by analysis of variance: whether the cells differ significantly, and by enough."""
    count, explained, total = _kernels.levels.between_cells(cells.cell, math.prod(cells.counts), logs)
    spare = len(logs) - count
    if count < _FEWEST_CELLS or not spare:
        return count >= _FEWEST_CELLS
    between, within = explained / (count - 1), (total - explained) / spare
    significant = between > math.exp(SIGNIFICANT * math.sqrt(2 / (count - 1) + 2 / spare)) * within
    return significant and (between - within) * count / len(logs) > (_LEAST_RANGE / _RANGE_IN_DEVIATIONS) ** 2


@functools.lru_cache(maxsize=32)
def _penalty(shape: Shape) -> Array:
    nodes = np.eye(math.prod(shape)).reshape(-1, *shape)
    found = np.zeros((len(nodes),) * 2)
    for axis in (1, 2, 3):
        for order, weight in ((1, _SLOPING), (2, _BENDING)):
            differences = np.diff(nodes, order, axis).reshape(len(nodes), -1)
            found += weight * np.einsum("ik,jk->ij", differences, differences)
    return found
