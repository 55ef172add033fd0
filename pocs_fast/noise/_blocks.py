"""Cut a sample into blocks, and take the statistics that the network reads."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.dct import dct_basis
from .._core.types import Array, Shape
from .._frames.sampling import Orientation, Sample

#: By a block's number of axes: the edges of its DCT bands along each. The last edge is its side.
EDGES = {1: (0, 1, 2, 3, 4, 6, 8, 12, 16, 21, 26, 32), 2: (0, 1, 2, 4, 8, 12, 16)}
#: The knots of the variance curve.
KNOTS = 8
#: The most blocks that are read: in an image they fix a white level within half a percent.
MOST_BLOCKS = 256
# Fewer blocks than this take less time than waking a thread.
_BLOCKS_A_THREAD = 32
# Blocks overlap until there are this many, so that a small array still shows its quiet places.
_ENOUGH_BLOCKS = 48
# Squares leave their grid by up to half this, so that they meet a JPEG's blocks in every phase.
_JITTER = 8
# Multiples of these are spread evenly, and independently of each other.
_IRRATIONALS = 0.8191725, 0.6710436, 0.5497005
# A shorter axis is too short to be a block's side, even mirrored.
_SHORTEST = 8
# A block with a larger share of missing samples is left out.
_MOST_MISSING = 0.9
# By the number of long axes: the most nodes of the level along each.
_NODES = {1: 9, 2: 5, 3: 4}
# Nodes are at least this many samples apart.
_NODE_SPACING = 12
# Among the last rows of a table: the share that is missing, and then three of the view's sizes.
_MISSING = -11
# Then four of a companion.
_COMPANION = -7
# And last the three facts.
_FACTS = -3


class View(NamedTuple):
    """Blocks that span the same axes: a signal's runs, or the squares in one set of parallel planes."""

    axes: Shape
    starts: Array  # flat indices into a channel's patches
    offsets: Array  # of a block's samples from its start
    hats: Array  # (blocks, nodes): how the level at each block is interpolated
    nodes: Shape
    sizes: tuple[float, ...]  # how little data the blocks hold, and how far they are mirrored
    missing: Array | None = None  # each block's share

    def team(self, threads: int) -> int:
        """How many of `threads` are worth waking for these blocks."""
        return max(min(threads, len(self.starts) // _BLOCKS_A_THREAD), 1)


class Blocks(NamedTuple):
    """A view's blocks, measured. Intensities are shares of the range, and variances of its square."""

    view: View
    table: Array  # (rows, blocks): the statistics that the network reads, and then the facts
    low: float
    high: float
    unit: float  # the log variance that the statistics are relative to
    spread: float  # the variance of all samples in the blocks that are not constant

    @property
    def statistics(self) -> Array:
        """What the network reads."""
        return self.table[:_FACTS]

    @property
    def broad_bands(self) -> Array:
        """Each block's log variance at low, middle and high frequencies."""
        first = len(band_shares(len(self.view.axes)))
        logs: Array = 2 * self.table[first : first + _kernels.block_statistics.BROAD_ROWS] + self.unit
        return logs

    @property
    def equal_neighbours(self) -> Array:
        """Each block's share of samples that equal the next."""
        shares: Array = np.square(self.table[_MISSING - _kernels.block_statistics.INTENSITY_ROWS - 1])
        return shares

    def share_with_few_equal(self, most: float) -> float:
        """The share of the blocks that are not constant whose `equal_neighbours` are below `most`."""
        roots = self.table[_MISSING - _kernels.block_statistics.INTENSITY_ROWS - 1]
        return _kernels.sampling.share_below(roots, self.table[-1], math.sqrt(most))

    @property
    def facts(self) -> Array:
        """Each block's mean, its place along the curve from 0 to 1, and 1 unless it is constant."""
        return self.table[_FACTS:]


def hats(places: Array, nodes: int) -> Array:
    """(places, nodes): linear interpolation between even nodes from 0 to 1."""
    basis: Array = np.maximum(1 - np.abs(places[:, None] * (nodes - 1) - np.arange(nodes, dtype="f")), 0)
    return basis


@functools.cache
def band_shares(axes: int) -> Array:
    """The share of a block's coefficients in each band."""
    along = np.diff(EDGES[axes]).astype(np.float32) / EDGES[axes][-1]
    return along if axes == 1 else np.outer(along, along).ravel()


def too_short(batch: Shape) -> bool:
    """Whether patches have neither a plane for squares, nor lines as long as a run."""
    *_, second, longest = sorted(batch[1:])
    return second < _SHORTEST and longest < EDGES[1][-1]


def views(sample: Sample, valid: Array | None) -> list[View]:
    """The blocks to read in a channel with these valid samples. A volume has up to three views."""
    corners = sample.corners.astype(np.intp, copy=False).tobytes()
    most = MOST_BLOCKS if valid is None else None
    candidates = _candidates(sample.patches.shape[1:], corners, sample.extent, sample.orientation, most)
    return candidates if valid is None else [_least_missing(view, valid) for view in candidates]


def _least_missing(view: View, valid: Array) -> View:
    missing = 1 - valid.reshape(-1)[view.starts[:, None] + view.offsets].mean(axis=1)
    chosen = np.flatnonzero(missing <= max(_MOST_MISSING, missing.min()))[:MOST_BLOCKS]
    return view._replace(starts=view.starts[chosen], hats=view.hats[chosen], missing=missing[chosen])


@functools.lru_cache(maxsize=32)
def _candidates(
    batch: Shape, corners: bytes, extent: Shape, orientation: Orientation, limit: int | None
) -> list[View]:
    """Up to `limit` blocks of the patches, in an order of which any first few are spread evenly."""
    size = math.prod(batch[1:])
    index = orientation.posed(np.arange(size).reshape(batch[1:]))
    long = [axis for axis, n in enumerate(index.shape) if n >= _SHORTEST]
    most = _NODES[max(sum(n >= _SHORTEST for n in extent), 1)]
    nodes = tuple(min(n // _NODE_SPACING + 1, most) for n in extent)
    grids = []
    planes: list[Shape] = list(itertools.combinations(long, 2))
    for axes in planes or [(2,)]:
        side = EDGES[len(axes)][-1]
        block = [side if axis in axes else 1 for axis in range(3)]
        spans = [
            np.pad(np.arange(min(n, m)), (0, max(m - n, 0)), "symmetric")
            for n, m in zip(index.shape, block, strict=True)
        ]
        offsets = index[np.ix_(*spans)].ravel() - index[0, 0, 0]
        within = index[_starts(batch[0], index.shape, block)]
        starts = np.add.outer(size * np.arange(batch[0]), within).ravel()
        starts = starts[np.argsort(np.arange(len(starts)) * (math.sqrt(5) - 1) / 2 % 1)[:limit]]
        ends = [np.unravel_index(starts % size + end, batch[1:]) for end in (offsets.min(), offsets.max())]
        centres = np.frombuffer(corners, np.intp).reshape(-1, 3)[starts // size].T + np.mean(ends, axis=0)
        along = [hats(centre / max(n - 1, 1), m) for centre, n, m in zip(centres, extent, nodes, strict=True)]
        grid = np.einsum("bi,bj,bk->bijk", *along).reshape(len(starts), -1).astype(np.float32)
        held = min(batch[0] * size / (MOST_BLOCKS * len(offsets)), 1)
        sizes = np.log([held**0.4, *(min(index.shape[axis] / side, 1) for axis in (axes[0], axes[-1]))])
        own_axes = tuple(orientation.order[axis] for axis in axes)
        grids.append(View(own_axes, starts, offsets, grid, nodes, tuple(sizes.tolist())))
    return grids


def _starts(patches: int, sides: Shape, block: list[int]) -> tuple[Array, ...]:
    """The plane, the row and the column of a patch at which each block starts."""
    for overlap in (1, 2, 4):
        counts = [round(max(n - m, 0) / max(m // overlap, 1)) + 1 for n, m in zip(sides, block, strict=True)]
        if patches * math.prod(counts) >= _ENOUGH_BLOCKS:
            break
    spans = zip(sides, block, counts, strict=True)
    grid = np.meshgrid(*(np.linspace(0, max(n - m, 0), count) for n, m, count in spans), indexing="ij")
    starts = []
    for even, n, m, step in zip(grid, sides, block, _IRRATIONALS, strict=True):
        last, shifts = max(n - m, 0), np.arange(even.size) * step % 1 - 0.5
        moved = np.abs(np.round(even.ravel() + (m == EDGES[2][-1]) * _JITTER * shifts))
        starts.append(np.maximum(last - np.abs(last - moved), 0).astype(np.intp))  # reflected at both ends
    return tuple(starts)


@functools.cache
def _layout(axes: int) -> tuple[Array, Array, int]:
    """The DCT's basis, its bands' edges, and the rows of a table."""
    kernel, edges = _kernels.block_statistics, EDGES[axes]
    rows = len(band_shares(axes)) + kernel.BROAD_ROWS + kernel.SHAPE_ROWS + kernel.INTENSITY_ROWS - _MISSING
    return dct_basis(edges[-1], np.float32), np.array(edges, np.intc), rows


def measure(patches: Array, view: View, threads: int = 1) -> Blocks | None:
    """The statistics of a channel; None if all the view's blocks are constant."""
    basis, edges, rows = _layout(len(view.axes))
    table = np.empty((rows, len(view.starts)), np.float32)
    low, high, unit, spread = _kernels.block_statistics.measure(
        patches.reshape(-1), view.starts, view.offsets, basis, edges, view.sizes, table, view.team(threads)
    )
    if view.missing is not None:
        table[_MISSING] = 2 * np.sqrt(view.missing)
    return Blocks(view, table, low, high, unit, spread) if spread else None


def accompanied(blocks: Blocks, companion: Blocks, log_ratio: float, leads: bool) -> Blocks:
    """A component's blocks with the broad bands of another, whose range is so much larger.

    What luminance shares with no chrominance is seldom noise. A component that does not lead has no
    intensity of its own, and takes its companion's.
    """
    table, kernel = blocks.table.copy(), _kernels.block_statistics
    broad = companion.table[len(band_shares(len(blocks.view.axes))) :][: kernel.BROAD_ROWS]
    relative = broad + ((companion.unit - blocks.unit) / 2 + log_ratio)
    table[_COMPANION : _FACTS - 1] = np.minimum(np.maximum(relative, -7), 7)
    table[_FACTS - 1] = 1 if leads else -1
    if not leads:
        intensity = _MISSING - kernel.INTENSITY_ROWS
        table[intensity : intensity + 2] = companion.table[intensity : intensity + 2]
        table[_FACTS + 1] = companion.table[_FACTS + 1]
    return blocks._replace(table=table)
