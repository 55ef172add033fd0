"""Total variation."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _kernels
from .._core import vectors
from .._core.arrays import (
    aligned,
    floating,
    join_parts,
    make_room,
    native,
    numeric,
    require_finite,
    split_parts,
    working_dtype,
)
from .._core.checks import flag, integer
from .._core.layout import MOST_AXES, Layout, check_channel_axis, check_spacing, spatial_axes
from .._core.parallel import resolve
from .._core.tiling import blocks, extent
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from . import _coarse
from ._any_axes import AnyAxesSolver, Differences
from ._base import Cost
from ._lines import TautString
from ._primal_dual import PrimalDual
from ._solver import Estimate, Iterate, LineSolver, Solver
from ._steps import Stepper
from ._tgv_solver import iterated
from ._traits import Traits
from ._tv_steps import TVStepper

# The bytes that a wavefront of iterations may keep in a core's second-level cache.
_CACHE = 640 * 1024

# The value of a larger array is summed block by block, so that a file-backed one is never copied.
_BLOCK = 1 << 22

# Signals up to this long are solved on one thread, with the GIL held.
_SHORT = 4096
_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
# A weight near the largest double takes the checked path.
_LARGEST_WEIGHT = 1e300

# The fused certificate scales the data to size 1. From this size on, the factor fits single precision.
_FUSED_LOW = 1e-30
# Up to this size, its square fits double precision.
_FUSED_HIGH = 1e150
# A constant is worth trying as the answer only if the objective is this far above its lower bound.
_FAR_ABOVE = 1.01
# A solver that starts from coarser grids holds up to about this many copies of the data.
_COPIES = 12


class TV(Cost, name="tv"):
    """Total variation: the summed sizes of forward differences, none across the border.

    Data may be complex, when a difference counts by its modulus. More than three spatial axes take a
    path that is many times slower, on one thread.

    Parameters
    ----------
    isotropic : bool
        False, as in the paper, sums the size of every difference. True sums each sample's
        Euclidean norm over the axes, and over the channels if there are any.
    weights : sequence of array_like, optional
        One array for each spatial axis, with a non-negative factor for each difference: the shape of
        ``np.diff(x, axis=axis)``, with or without the channel axis, or one that broadcasts to it.
    spacing : sequence of float, optional
        The sample distance along each spatial axis, by which its differences are divided.
    channel_axis : int, optional
        An axis along which no differences are taken.

    See Also
    --------
    FilteredVariation

    Notes
    -----
    The prox of isotropic TV is the Rudin–Osher–Fatemi model [1]_.

    References
    ----------
    .. [1] Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms", Physica D 60,
       1992.

    Examples
    --------
    >>> pf.TV()([[0, 3], [4, 4]])
    8.0
    >>> pf.TV(isotropic=True)([[0, 3], [4, 4]])
    6.0
    """

    def __init__(
        self,
        isotropic: bool = False,
        *,
        weights: Sequence[ArrayLike] | None = None,
        spacing: ArrayLike | None = None,
        channel_axis: int | None = None,
    ) -> None:
        self.isotropic = flag("isotropic", isotropic)
        self.weights = None if weights is None else _check_weights(weights)
        self.spacing = check_spacing(spacing)
        self.channel_axis = None if channel_axis is None else integer("channel_axis", channel_axis)

    def __repr__(self) -> str:
        weights = None if self.weights is None else "..."
        options = {**vars(self), "isotropic": self.isotropic or None, "weights": weights}
        return f"TV({', '.join(f'{name}={value}' for name, value in options.items() if value is not None)})"

    def __call__(self, x: ArrayLike, *, threads: int | None = None) -> float:
        """The total variation of `x`."""
        data, team = numeric("x", x, allow_complex=True), resolve(threads)
        require_finite("x", data, team)
        return self._compute_value(data, team)

    def _quick_prox(self, x: ArrayLike, weight: ArrayLike) -> Array | None:
        if self.weights or self.spacing or self.channel_axis is not None or type(x) is not np.ndarray:
            return None
        if not (x.ndim == 1 and 0 < x.size <= _SHORT and x.dtype in _FLOATS and x.flags.carray):
            return None
        if not ((isinstance(weight, float) or type(weight) is int) and 0 < weight < _LARGEST_WEIGHT):
            return None
        out = np.empty_like(x)
        return out if _kernels.tv_line.short_prox(x, out, weight, x.itemsize == 4) else None

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        return _traits(self.weights is None, self.isotropic, self.channel_axis)

    def with_noise_map(self, deviation: Array) -> "TV":
        """TV with each difference multiplied by the mean of `deviation` at its two ends."""
        local, space = deviation.astype(np.float64), spatial_axes(deviation.ndim, self.channel_axis)
        weights = [(np.delete(local, 0, axis) + np.delete(local, -1, axis)) / 2 for axis in space]
        if self.weights is not None:
            weights = [new * old for new, old in zip(weights, self.weights, strict=True)]
        return self._with_attributes(weights=tuple(weights))

    def _make_stepper(self, layout: Layout) -> Stepper:
        if self.weights is None and not self.isotropic:
            return _stepper(layout, self.spacing)
        return super()._make_stepper(layout)

    def _make_line_solver(self, layout: Layout) -> LineSolver | None:
        plain = layout.axes == 1 and self.weights is None and self.channel_axis is None
        return TautString(layout.scales(self.spacing)[0]) if plain else None

    def _make_iterate(self, layout: Layout) -> Iterate | None:
        plain = self.isotropic and self.weights is None and self.channel_axis is None
        return functools.partial(iterated, layout.scales(self.spacing), math.inf) if plain else None

    def _first_plan_format(self) -> int:
        return 2

    def _compute_value(self, x: Array, threads: int) -> float:
        if slow := _many_axes(self, x):
            return slow.value(slow.pack(x))
        grid = TVGrid(self, x)
        planar, variation = grid.layout.planar(x), 0.0
        for block in blocks(planar.shape[1:], (1, 1, 1), _BLOCK):
            reach = [slice(t.start, s.stop) for t, s in zip(block.target, block.source, strict=True)]
            weights = None if grid.weights is None else native(grid.weights[:, :, *reach])
            variation += grid.value(
                grid.split(native(planar[:, *reach])), weights, extent(block.target), None, threads
            )
        return variation

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        if slow := _many_axes(self, x):
            return slow.unpack(slow.subgradient(slow.pack(x)))
        grid = TVGrid(self, x)
        packed = grid.pack(x)
        dual, slope = np.empty((len(grid.scales), *packed.shape), packed.dtype), np.empty_like(packed)
        grid.value(packed, grid.weights, packed.shape[1:], dual, threads)
        _kernels.variation.adjoint(
            dual, grid.weights, grid.scales, 1, None, 0, slope, effective_n_threads(threads, x.size)
        )
        return grid.unpack(slope)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        if lines := _Lines.of(self, like):
            return self._exact_solver(functools.partial(lines.prox, threads=threads), threads)
        if slow := _many_axes(self, like):
            return AnyAxesSolver(slow)
        return TVSolver(TVGrid(self, like), like, threads)

    def _known_minimiser(self, x: Array) -> Array:
        return constant_like(x, spatial_axes(x.ndim, self.channel_axis))


@functools.lru_cache(maxsize=16)
def _traits(unweighted: bool, isotropic: bool, channel_axis: int | None) -> Traits:
    return Traits(
        non_negative=True,
        shift_invariant=True,
        mixes_channels=True,
        separable=unweighted,
        fixed_shape=not unweighted,
        reach=1 if unweighted and not isotropic else None,
        takes_noise_map=unweighted,
        takes_spacing=True,
        channel_axis=channel_axis,
        order=1,
    )


@functools.lru_cache(maxsize=16)
def _stepper(layout: Layout, spacing: tuple[float, ...] | None) -> TVStepper:
    return TVStepper(layout.scales(spacing))


class _Lines(NamedTuple):
    """A TV of real data whose differences all lie along one axis, so that each line is solved directly."""

    axis: int
    factor: float
    #: Unless the factor is all: (lines, samples), the last of which has no difference.
    weights: Array | None

    @classmethod
    def of(cls, cost: TV, like: Array) -> "_Lines | None":
        space = spatial_axes(like.ndim, cost.channel_axis)
        active = tuple(axis for axis in space if like.shape[axis] > 1) or space[-1:]
        coupled = cost.isotropic and like.size > math.prod(like.shape[axis] for axis in space)
        weights = dict(zip(space, cost.weights or (), strict=False))
        used = [axis for axis in active if axis not in weights or weights[axis].any()] or active[-1:]
        if len(used) != 1 or coupled or like.dtype.kind == "c":
            return None
        channel_axis = check_channel_axis(cost.channel_axis, like.ndim)
        layout = Layout(like.ndim, channel_axis, space, active)
        factor = layout.scales(cost.spacing)[active.index(axis := used[0])]
        if cost.weights is None:
            return cls(axis, factor, None)
        if len(cost.weights) == len(space) and not any(one.ndim for one in cost.weights):
            return cls(axis, factor * float(weights[axis]), None)
        field = _edge_weights(cost.weights, layout, like.shape, like.dtype)[active.index(axis)]
        lines = np.moveaxis(np.broadcast_to(field, like.shape), axis, -1)
        return cls(axis, factor, np.ascontiguousarray(lines, float).reshape(-1, like.shape[axis]))

    def prox(self, x: Array, weight: float, threads: int) -> Array:
        lines = x.reshape(math.prod(x.shape[: self.axis]), x.shape[self.axis], -1)
        smoothed, team = np.empty_like(lines), effective_n_threads(threads, 4 * x.size)
        if lines.shape[2] == 1 and (len(lines) == 1 or x.size <= _BLOCK):
            _kernels.tv_line.prox(lines[..., 0], smoothed[..., 0], weight * self.factor, self.weights, team)
        else:
            _kernels.tv_line.prox_across(lines, smoothed, weight * self.factor, self.weights, team)
        return smoothed.reshape(x.shape)


def constant_like(x: Array, space: Shape) -> Array:
    """Each channel's mean, in `x`'s shape."""
    mean = x.mean(axis=space, keepdims=True, dtype=np.result_type(x, np.float64))
    return np.full_like(x, mean)


def _check_weights(weights: Sequence[ArrayLike]) -> tuple[Array, ...]:
    if not hasattr(weights, "__len__"):
        raise TypeError("weights must hold one array for each spatial axis; to scale the cost, multiply it")
    arrays = tuple(
        floating("weights", w).astype(np.float64) if np.size(w) else np.ones(np.shape(w)) for w in weights
    )
    if any((array < 0).any() for array in arrays):
        raise ValueError("weights must be zero or more")
    return arrays


def _many_axes(cost: TV, like: Array) -> Differences | None:
    """The cost for arrays like this one, if the kernels cannot take them."""
    space = spatial_axes(like.ndim, cost.channel_axis)
    active = tuple(axis for axis in space if like.shape[axis] > 1)
    if len(active) <= MOST_AXES:
        return None
    channel_axis = None if cost.channel_axis is None else cost.channel_axis % like.ndim
    layout = Layout(like.ndim, channel_axis, space, active)
    factors = [np.array(scale) for scale in layout.scales(cost.spacing)]
    if cost.weights is not None:
        fields = _edge_weights(cost.weights, layout, like.shape, np.dtype(np.float64))
        factors = [
            scale * np.delete(field, -1, axis)
            for scale, field, axis in zip(factors, fields, active, strict=True)
        ]
    template = np.broadcast_to(np.zeros((), working_dtype(like.dtype)), like.shape)
    return Differences(template, active, factors, cost.isotropic, channel_axis)


def _edge_weights(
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

    def __init__(self, cost: TV, like: Array) -> None:
        self.shape, self.isotropic = like.shape, cost.isotropic
        self.layout = Layout.of(like.shape, cost.channel_axis)
        self.scales = self.layout.scales(cost.spacing)
        self.parts = 2 if like.dtype.kind == "c" else 1
        channels = 1 if self.layout.channel_axis is None else like.shape[self.layout.channel_axis]
        self.coupled = self.parts * (channels if cost.isotropic else 1)
        self.weights = (
            None if cost.weights is None else self._spread(cost.weights, working_dtype(like.real.dtype))
        )

    def _spread(self, weights: tuple[Array, ...], dtype: np.dtype[np.floating]) -> Array:
        """The weights as (axes, channels or 1, planes, rows, columns), zero past the last difference."""
        fields = _edge_weights(weights, self.layout, self.shape, dtype)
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
        cost = TV(grid.isotropic, spacing=[1.0] * (3 - axes) + [1 / s for s in self._scales], channel_axis=0)
        solver = TVSolver(TVGrid(cost, small), small, self.threads)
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
