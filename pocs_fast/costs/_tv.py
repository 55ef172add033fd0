"""Total variation."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _kernels
from .._core.arrays import (
    floating,
    native,
    numeric,
    require_finite,
    working_dtype,
)
from .._core.checks import flag, integer
from .._core.layout import MOST_AXES, Layout, check_channel_axis, check_spacing, spatial_axes
from .._core.parallel import resolve
from .._core.tiling import blocks, extent
from .._core.types import Array
from .._kernels.threads import effective_n_threads
from . import _tv_batch
from ._any_axes import AnyAxesSolver, Differences
from ._base import Cost
from ._lines import LineSolver, TautString
from ._solver import Batch, Iterate, Solver
from ._steps import Stepper
from ._tgv_solver import iterated
from ._traits import Traits
from ._tv_solver import TVGrid, TVSolver, constant_like, edge_weights
from ._tv_steps import TVStepper

# The value of a larger array is summed block by block, so that a file-backed one is never copied.
_BLOCK = 1 << 22

# Signals up to this long are solved on one thread, with the GIL held.
_SHORT = 4096
_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
# A weight near the largest double takes the checked path.
_LARGEST_WEIGHT = 1e300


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

    def _grid(self, like: Array) -> TVGrid:
        return TVGrid(like, self.isotropic, self.spacing, self.channel_axis, self.weights)

    def _make_batch(self, layout: Layout, size: int) -> Batch | None:
        if self.weights is not None or size > _tv_batch.LARGEST:
            return None
        strip = functools.partial(_tv_batch.Strip, self.isotropic, layout.scales(self.spacing))
        return Batch(_tv_batch.STRIP // size, strip)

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
        grid = self._grid(x)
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
        grid = self._grid(x)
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
        return TVSolver(self._grid(like), like, threads)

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
        field = edge_weights(cost.weights, layout, like.shape, like.dtype)[active.index(axis)]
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
        fields = edge_weights(cost.weights, layout, like.shape, np.dtype(np.float64))
        factors = [
            scale * np.delete(field, -1, axis)
            for scale, field, axis in zip(factors, fields, active, strict=True)
        ]
    template = np.broadcast_to(np.zeros((), working_dtype(like.dtype)), like.shape)
    return Differences(template, active, factors, cost.isotropic, channel_axis)
