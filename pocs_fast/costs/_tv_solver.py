"""The iterative prox of TV for images and volumes."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import (
    aligned,
    join_parts,
    make_room,
    native,
    split_parts,
    working_dtype,
)
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from . import _coarse
from ._primal_dual import PrimalDual
from ._solver import Estimate

# The bytes that a wavefront of iterations may keep in a core's second-level cache.
_CACHE = 640 * 1024

# The fused certificate scales the data to size 1. From this size on, the factor fits single precision.
_FUSED_LOW = 1e-30
# Up to this size, its square fits double precision.
_FUSED_HIGH = 1e150
# A constant is worth trying as the answer only if the objective is this far above its lower bound.
_FAR_ABOVE = 1.01
# A solver that starts from coarser grids holds up to about this many copies of the data.
_COPIES = 12


def constant_like(x: Array, space: Shape) -> Array:
    """Each channel's mean, in `x`'s shape."""
    mean = x.mean(axis=space, keepdims=True, dtype=np.result_type(x, np.float64))
    return np.full_like(x, mean)


def edge_weights(
    weights: tuple[Array, ...], layout: Layout, full: Shape, dtype: np.dtype[np.floating]
) -> list[Array]:
    """An array for each active axis, zero past the last difference; channels may share it."""
    if len(weights) != len(layout.space):
        raise ValueError(
            f"weights has {len(weights)} entries but x has {len(layout.space)} spatial axes; "
            "give a list with one array for each"
        )
    shared = layout.channel_axis is not None and all(w.ndim < layout.ndim for w in weights)
    shape = [1 if shared and axis == layout.channel_axis else n for axis, n in enumerate(full)]
    fields = []
    for axis in layout.active:
        field, given = np.zeros(shape, dtype), weights[layout.space.index(axis)]
        edges = field[(slice(None),) * axis + (slice(-1),)]
        if layout.channel_axis is not None and given.ndim < layout.ndim:
            edges = np.moveaxis(edges, layout.channel_axis, 0)
        try:
            edges[...] = given
        except ValueError:
            wanted = edges.shape[-len(layout.space) :] if given.ndim < layout.ndim else edges.shape
            raise ValueError(
                f"weights for axis {axis} have shape {given.shape}; one a difference is {wanted}"
            ) from None
        fields.append(field)
    return fields


class TVGrid:
    """A TV cost laid out for arrays of one shape and dtype; complex parts become coupled channels."""

    def __init__(
        self,
        like: Array,
        isotropic: bool,
        spacing: Sequence[float] | None,
        channel_axis: int | None = None,
        weights: tuple[Array, ...] | None = None,
    ) -> None:
        self.shape, self.isotropic = like.shape, isotropic
        self.layout = Layout.of(like.shape, channel_axis)
        self.scales = self.layout.scales(None if spacing is None else tuple(spacing))
        self.parts = 2 if like.dtype.kind == "c" else 1
        channels = 1 if self.layout.channel_axis is None else like.shape[self.layout.channel_axis]
        self.coupled = self.parts * (channels if isotropic else 1)
        self.weights = None if weights is None else self._spread(weights, working_dtype(like.real.dtype))

    def _spread(self, weights: tuple[Array, ...], dtype: np.dtype[np.floating]) -> Array:
        """The weights as (axes, channels or 1, planes, rows, columns), zero past the last difference."""
        fields = edge_weights(weights, self.layout, self.shape, dtype)
        stacked = np.stack([self.layout.planar(field) for field in fields])
        return native(stacked if stacked.shape[1] == 1 else np.repeat(stacked, self.parts, axis=1))

    def split(self, planar: Array) -> Array:
        return split_parts(planar).reshape(-1, *planar.shape[1:])

    def pack(self, x: Array) -> Array:
        return self.split(self.layout.planar(x))

    def unpack(self, packed: Array) -> Array:
        return self.layout.restore(join_parts(packed.reshape(-1, self.parts, *packed.shape[1:])), self.shape)

    def value(
        self, packed: Array, weights: Array | None, counted: Shape, dual: Array | None, threads: int
    ) -> float:
        team = effective_n_threads(threads, packed.size)
        return _kernels.variation.value(
            packed, weights, self.scales, self.coupled, self.isotropic, counted, dual, team
        )


class TVSolver(PrimalDual):
    """The prox of TV for images and volumes, and for signals whose channels are coupled."""

    _wide = False  # whether the flat regions are so wide that it started from a coarser grid

    def __init__(self, grid: TVGrid, like: Array, threads: int) -> None:
        self._grid = grid
        sides = grid.layout.planar(like).shape
        super().__init__(
            like, threads, len(grid.scales), sides[3] * (sides[2] if len(grid.scales) == 3 else 1)
        )
        shape, dtype = self._result.shape, self._result.dtype
        # The kernel's scales and weights are at most 1; `gain` makes up for that.
        peak = 1.0 if grid.weights is None else float(grid.weights.max()) or 1.0
        self._weights = None if grid.weights is None else grid.weights / dtype.type(peak)
        self._scales = [scale / max(grid.scales) for scale in grid.scales]
        self.gain = peak * max(grid.scales)
        # A forward difference has a squared norm below 4.
        self.squared_norm = 4 * (sum(s * s for s in self._scales) if grid.isotropic else len(self._scales))
        self.least_step = 1 / max(shape[1:])
        self.bounded = grid.parts == 1
        self._dual = self._spare
        self._has_next = aligned(shape[3:], dtype)
        self._has_next[:-1] = 1

    def pack(self, x: Array) -> Array:
        return self._grid.pack(x)

    def unpack(self, packed: Array) -> Array:
        return self._grid.unpack(packed)

    def start(self, x: Array, weight: float) -> None:
        cold = not self._warm
        super().start(x, weight)
        self._wide = cold and self._coarse_pays(weight * self.gain)
        if self._wide:
            self._start_from_coarse(weight * self.gain)

    def _coarse_pays(self, weight: float) -> bool:
        plain = self._grid.weights is None and self._grid.parts == 1
        return plain and _coarse.pays(self._data, self._scales, weight)

    @property
    def growth(self) -> float:
        return _coarse.GROWTH if self._wide and self._tau < _coarse.LATE else super().growth

    def _start_from_coarse(self, weight: float) -> None:
        """Solve on a grid of half the sides, and go on from there."""
        grid, axes = self._grid, len(self._scales)
        make_room(_COPIES * self._data.nbytes)
        small = _coarse.halved(self._data, axes, self.threads)
        spacing = [1.0] * (3 - axes) + [1 / s for s in self._scales]
        solver = TVSolver(TVGrid(small, grid.isotropic, spacing, channel_axis=0), small, self.threads)
        solver.accuracy = self.accuracy
        solver.start(small, weight / 2)
        solver.advance(_coarse.iterations(self.accuracy))
        w = self._w[:-1].reshape(self._data.shape)
        _kernels.grids.enlarge(solver.point(), -1, self._offset, w, self.threads)
        _coarse.spread(solver.field(), self.field(), self.threads)
        rough = self.accuracy >= _coarse.ROUGH
        self._tau = _coarse.ROUGH_FIRST_STEP if rough else _coarse.FIRST_STEP
        self.burst = _coarse.ROUGH_BURST if rough else self.burst

    def field(self) -> Array:
        """The dual, as (axes, channels, planes, rows, columns)."""
        return self._dual.reshape(-1, *self._data.shape)

    def iterate(self, table: Array) -> None:
        grid = self._grid
        _kernels.tv_prox.iterate(
            self._data, self._w, self._dual, self._weights, self._scales,
            grid.coupled, grid.isotropic, self._has_next, table, _CACHE, self.threads,
        )  # fmt: skip

    def estimate(self) -> Estimate:
        grid = self._grid
        plain = len(self._scales) > 1 and grid.coupled == 1 and grid.weights is None
        fused = plain and _FUSED_LOW < self._size < _FUSED_HIGH
        iterate = self._w
        if fused and self._wide and self.accuracy >= _coarse.ROUGH and self._tau >= _coarse.LATE:
            planar = iterate[:-1].reshape(self._data.shape)
            iterate = _coarse.smoothed(planar, self._scales, self.weight * self.gain, self.threads)
        current = self._fused_estimate(iterate, self._result) if fused else super().estimate()
        if fused and self._wide and self._tau < _coarse.LATE:
            w = _coarse.levelled(self._w[:-1].reshape(self._data.shape), self.weight * self.gain, self._tau)
            if w is not None:
                level = self._fused_estimate(w, np.empty_like(self._result))
                current = min(current, level, key=lambda one: one.objective(self.weight))
        # Past some weight the answer is constant, and that weight magnifies any ripple left.
        if current.objective(self.weight) > _FAR_ABOVE * current.lower and self._tau <= self.least_step:
            flat = constant_like(self.x, self._grid.layout.space)
            flattest = Estimate(
                flat, 0.0, vectors.squared_distance(flat, self.x, self.threads) / 2, current.lower
            )
            return min(current, flattest, key=lambda one: one.objective(self.weight))
        return current

    def _fused_estimate(self, w: Array, out: Array) -> Estimate:
        unit = 2.0 ** -math.frexp(self._size)[1]  # a power of two rounds nothing
        value, distance, gap = _kernels.tv_gap.certify(
            self._data, w, self._dual, self._has_next, self._scales, self._grid.isotropic, out, self.threads,
            weight=self.weight * self.gain, offset=self._offset, low=self._low, high=self._high, unit=unit,
        )  # fmt: skip
        value *= self.gain
        return Estimate(self.unpack(out), value, distance, distance + self.weight * value - gap)

    def value(self, packed: Array) -> float:
        return self._grid.value(packed, self._grid.weights, packed.shape[1:], None, self.threads)

    def dual(self, out: Array | None) -> float:
        weights, scales = (
            (self._weights, self._scales) if self._grid.isotropic else (None, [1.0] * len(self._scales))
        )
        field, weight = self.field(), self.weight * self.gain
        return _kernels.variation.adjoint(
            field, weights, scales, weight, self._data, self._offset, out, self.threads
        )
