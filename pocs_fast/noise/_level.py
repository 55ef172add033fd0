"""Fit the variance as a smooth function of the position."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._core.types import Array, Shape
from ._evidence import LEAST_EFFECT, SIGNIFICANT, explains_better, median, medians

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

    positions: Array  # (3, blocks), from 0 to 1 along each axis
    cell: Array  # each block's cell
    counts: Shape  # the cells along each axis
    folds: Array  # a checkerboard of cells, so that a held-out block is not next to its like

    @classmethod
    def of(cls, positions: Array, extent: Shape, block: Shape) -> "Cells":
        """Cells of at least two blocks a side, for blocks at these positions."""
        most = _CELLS[max(sum(n >= 4 * side and n > 1 for n, side in zip(extent, block, strict=True)), 1)]
        counts = tuple(min(max(n // (2 * side), 1), most) for n, side in zip(extent, block, strict=True))
        along = np.array(counts)[:, None]
        place = np.minimum((positions * along).astype(np.intp), along - 1)
        index = (place[0] * counts[1] + place[1]) * counts[2] + place[2]
        return cls(positions, index, counts, place.sum(axis=0) % 2 == 1)


def at(grid: Array, positions: Array) -> Array:
    """A grid of log variances interpolated at these positions."""
    nodes, weights = _corners(grid.shape, positions)
    found: Array = (grid.reshape(-1).take(nodes) * weights).sum(axis=0)
    return found


def fit(cells: Cells, logs: Array, independent: float) -> tuple[Array | None, Array]:
    """The coarsest grid that no finer one beats on held-out blocks, or None if flat; and its errors."""
    logs = logs - median(logs)
    best, errors = None, logs
    if not varies(cells, logs):
        return None, errors
    middle, sizes = medians(cells.cell, logs, math.prod(cells.counts))
    filled = np.flatnonzero(sizes)
    centres = np.array([np.bincount(cells.cell, along)[filled] for along in cells.positions]) / sizes[filled]
    middle, weights = middle[filled], np.minimum(independent * sizes[filled], _MOST_WEIGHT)
    held_cells = np.bincount(cells.cell, cells.folds)[filled] > 0
    if held_cells.all() or not held_cells.any():
        return None, errors
    for nodes in _NODES[max(sum(n > 1 for n in cells.counts), 1)]:
        shape = tuple(min(nodes, n) for n in cells.counts)
        found = np.empty_like(logs)
        for held, kept in ((cells.folds, ~held_cells), (~cells.folds, held_cells)):
            grid = _through(shape, centres[:, kept], middle[kept], weights[kept])
            found[held] = logs[held] - at(grid, cells.positions[:, held])
        if explains_better(found, errors, independent):
            best, errors = shape, found
    if best is not None:
        grid = _through(best, centres, middle, weights)
        if np.ptp(at(grid, centres)) >= _LEAST_RANGE:
            return grid, errors
    return None, logs


def profile(grid: Array) -> Array:
    """The deviations for a grid of log variances, on one twice as fine, as they are interpolated linearly."""
    for axis, nodes in enumerate(grid.shape):
        halves = np.arange(2 * nodes - 1)
        grid = (grid.take(halves // 2, axis) + grid.take((halves + 1) // 2, axis)) / 2
    return np.exp(grid / 2)


def varies(cells: Cells, logs: Array) -> bool:
    """A quick screen by analysis of variance: whether the cells differ significantly, and by enough."""
    sizes, sums = np.bincount(cells.cell), np.bincount(cells.cell, logs)
    count, spare = int(np.count_nonzero(sizes)), len(logs) - int(np.count_nonzero(sizes))
    if count < _FEWEST_CELLS or not spare:
        return count >= _FEWEST_CELLS
    explained = float((sums**2 / np.maximum(sizes, 1)).sum() - sums.sum() ** 2 / len(logs))
    between, within = explained / (count - 1), (len(logs) * float(logs.var()) - explained) / spare
    significant = between > math.exp(SIGNIFICANT * math.sqrt(2 / (count - 1) + 2 / spare)) * within
    return significant and (between - within) * count / len(logs) > (_LEAST_RANGE / _RANGE_IN_DEVIATIONS) ** 2


def _corners(shape: Shape, positions: Array) -> tuple[Array, Array]:
    """(corners, positions): the flat indices of the nodes around each position, and their weights."""
    nodes, weights = np.zeros((1, positions.shape[1]), np.intp), np.ones((1, positions.shape[1]))
    for count, along in zip(shape, positions, strict=True):
        if count > 1:
            before = np.minimum((along * (count - 1)).astype(np.intp), count - 2)
            fraction, nodes = along * (count - 1) - before, nodes * count + before
            nodes = np.concatenate([nodes, nodes + 1])
            weights = np.concatenate([weights * (1 - fraction), weights * fraction])
    return nodes, weights


@functools.lru_cache(maxsize=32)
def _penalty(shape: Shape) -> Array:
    nodes = np.eye(math.prod(shape)).reshape(-1, *shape)
    found = np.zeros((len(nodes),) * 2)
    for axis in (1, 2, 3):
        for order, weight in ((1, _SLOPING), (2, _BENDING)):
            differences = np.diff(nodes, order, axis).reshape(len(nodes), -1)
            found += weight * np.einsum("ik,jk->ij", differences, differences)
    return found


def _through(shape: Shape, positions: Array, logs: Array, weights: Array) -> Array:
    """The grid of least penalised squares, kept within the values that it fits."""
    (corners, shares), size = _corners(shape, positions), math.prod(shape)
    pairs, products = corners[:, None] * size + corners, shares[:, None] * (shares * weights)
    normal = np.bincount(pairs.ravel(), products.ravel(), size * size).reshape(size, size) + _penalty(shape)
    nodes = np.linalg.solve(normal, np.bincount(corners.ravel(), (shares * weights * logs).ravel(), size))
    grid: Array = nodes.clip(logs.min(), logs.max()).reshape(shape)
    return grid
