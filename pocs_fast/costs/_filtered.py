"""Filtered variation."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _kernels
from .._core import vectors
from .._core.arrays import floating, join_parts, split_parts
from .._core.checks import integer
from .._core.layout import Layout
from .._core.types import Array
from .._kernels.threads import effective_n_threads
from ._banded import BandedSolver
from ._base import Cost
from ._filter_bank import FilterBank, FilterStepper, default_filters, squared_norm
from ._lines import LineSolver, TrendLines, TrendSolver
from ._primal_dual import ITERATION_PASSES, PrimalDual
from ._projection import Level
from ._solver import Solver
from ._steps import Stepper
from ._traits import Traits
from ._trend import HIGHEST
from ._tv_solver import constant_like

# Signals with other filters than one difference, up to this long are solved by Newton steps on a band matrix.
_BAND = 16
# For signals as short as this, first-order steps are cheaper.
_SHORT = 48
# A filter whose taps sum to less than this share of their sizes, a few roundings, ignores constants.
_ZERO_SUM = 1e-15
# Products of a tap and a sample in one call of the kernel. Ctrl-C waits for a call, and an iteration
# costs as much as many of TV's.
_TAPS_A_CALL = 1 << 30


class FilteredVariation(Cost, name="fv"):
    """Filtered variation: ``sum(|h * x|)`` over filters h, wherever the convolution fits inside x.

    Data have one to three spatial axes and may be complex.

    Parameters
    ----------
    filters : sequence of array_like, optional
        Real filters with as many axes as the data have spatial axes. A 1-D filter is applied along
        each of them. The default is the second difference for signals, and the non-constant
        orthonormal DCT filters of size 3×3 for images and 2×2×2 for volumes.
    channel_axis : int, optional
        An axis along which nothing is filtered.

    See Also
    --------
    TV : The special case of first differences.

    Examples
    --------
    >>> pf.FilteredVariation([[1, -2, 1]])([0, 1, 2, 3, 2])
    2.0
    """

    def __init__(
        self, filters: Sequence[ArrayLike] | None = None, *, channel_axis: int | None = None
    ) -> None:
        self.filters = None if filters is None else _check_filters(filters)
        self.channel_axis = None if channel_axis is None else integer("channel_axis", channel_axis)

    def __repr__(self) -> str:
        filters = None if self.filters is None else [kernel.tolist() for kernel in self.filters]
        options = {"filters": filters, "channel_axis": self.channel_axis}
        return f"FilteredVariation({', '.join(f'{k}={v}' for k, v in options.items() if v is not None)})"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        filters = self.filters or default_filters(2)
        return Traits(
            non_negative=True,
            shift_invariant=self.filters is None or _ignore_constants(filters),
            mixes_channels=True,
            separable=True,
            reach=max(max(kernel.shape) for kernel in filters) - 1,
            channel_axis=self.channel_axis,
        )

    def _make_stepper(self, layout: Layout) -> Stepper:
        return FilterStepper(planar_filters(self, layout))

    def _make_line_solver(self, layout: Layout) -> LineSolver | None:
        plain = layout.axes == 1 and self.channel_axis is None
        return _as_trend(planar_filters(self, layout.without_channels())) if plain else None

    def _first_plan_format(self) -> int:
        return 2

    def _compute_value(self, x: Array, threads: int) -> float:
        grid = _FilterGrid(self, x)
        return _kernels.filters.value(
            grid.pack(x), grid.bank.arrays, None, effective_n_threads(threads, ITERATION_PASSES * x.size)
        )

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        grid, team = _FilterGrid(self, x), effective_n_threads(threads, ITERATION_PASSES * x.size)
        packed = grid.pack(x)
        dual, slope = grid.bank.zero_dual(packed), np.empty_like(packed)
        _kernels.filters.value(packed, grid.bank.arrays, dual, team)
        _kernels.filters.adjoint(packed, grid.bank.arrays, dual, 1, 0, slope, team)
        return grid.unpack(slope)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        grid = _FilterGrid(self, like)
        taps = [h.ravel() for h in grid.filters if h.any() and h.size <= like.size]
        signal = len(grid.layout.active) == 1 and like.size == like.shape[grid.layout.active[0]]
        if signal and like.dtype.kind == "f" and (lines := _as_trend(grid.filters)):
            return TrendSolver(lines, lambda w: self._compute_value(w, threads), threads)
        if signal and like.size > _SHORT and like.dtype.kind == "f" and taps and max(map(len, taps)) <= _BAND:
            return BandedSolver(
                taps, grid.shift_invariant, lambda w: self._compute_value(w, threads), threads
            )
        return _FilterSolver(grid, like, threads)

    def _known_minimiser(self, x: Array) -> Array:
        grid = _FilterGrid(self, x)
        return constant_like(x, grid.layout.space) if grid.shift_invariant else np.zeros_like(x)

    def _attainable_level(self, x: Array, level: Level, threads: int) -> Level:
        if level.slope:
            return level
        # Unlike a difference, a filter's output is never exactly zero.
        taps = sum(float(np.abs(kernel).sum()) for kernel in _FilterGrid(self, x).filters)
        rounding = vectors.rounding(x) * taps * vectors.radial("excess", 0, x, None, threads)
        return Level(max(level.base, rounding), 0.0)


def planar_filters(cost: FilteredVariation, layout: Layout) -> list[Array]:
    """The cost's filters for arrays of this layout, each as (planes, rows, columns)."""
    axes = max(len(layout.active), 1)
    kernels = []
    for kernel in cost.filters or default_filters(axes):
        if kernel.ndim == 1:
            kernels += [
                kernel.reshape([-1 if a == axis else 1 for a in range(3)]) for axis in range(3 - axes, 3)
            ]
        elif kernel.ndim == axes:
            kernels.append(kernel[(None,) * (3 - axes)])
        elif kernel.ndim == len(layout.space):
            kept = [n for n, axis in zip(kernel.shape, layout.space, strict=True) if axis in layout.active]
            if np.prod(kept) == kernel.size:  # otherwise it does not fit
                kernels.append(kernel.reshape([1] * (3 - axes) + kept))
        else:
            raise ValueError(f"filters have {kernel.ndim} axes but x has {len(layout.space)} spatial axes")
    return kernels or [np.zeros((1, 1, 1))]


def _as_trend(filters: Sequence[Array]) -> TrendLines | None:
    """The solver of a signal's filters, if they are one multiple of a difference."""
    taps = filters[0].ravel()
    if len(filters) > 1 or not 2 <= len(taps) <= HIGHEST + 2 or not taps[0]:
        return None
    difference = [taps[0] * (-1) ** k * math.comb(len(taps) - 1, k) for k in range(len(taps))]
    return TrendLines(len(taps) - 2, None, abs(float(taps[0]))) if taps.tolist() == difference else None


def _ignore_constants(filters: Sequence[Array]) -> bool:
    return all(abs(kernel.sum()) <= _ZERO_SUM * np.abs(kernel).sum() for kernel in filters)


def _check_filters(filters: Sequence[ArrayLike]) -> tuple[Array, ...]:
    if not hasattr(filters, "__len__") or len(filters) == 0 or any(np.ndim(h) == 0 for h in filters):
        raise ValueError("filters must be a non-empty list of arrays, such as [[1, -2, 1]]")
    return tuple(floating("filters", kernel).astype(np.float64) for kernel in filters)


class _FilterGrid:
    """A filtered variation laid out for arrays of one shape."""

    def __init__(self, cost: FilteredVariation, like: Array) -> None:
        self.shape, self.layout = like.shape, Layout.of(like.shape, cost.channel_axis)
        self.filters = planar_filters(cost, self.layout)
        self.bank = FilterBank(self.filters, self.layout.planar(like).shape[1:])

    @property
    def shift_invariant(self) -> bool:
        return _ignore_constants(self.filters)

    def pack(self, x: Array) -> Array:
        return split_parts(self.layout.planar(x))

    def unpack(self, packed: Array) -> Array:
        return self.layout.restore(join_parts(packed), self.shape)


class _FilterSolver(PrimalDual):
    def __init__(self, grid: _FilterGrid, like: Array, threads: int) -> None:
        self._grid, self._bank = grid, grid.bank.arrays
        super().__init__(like, threads)
        self.squared_norm = squared_norm(grid.filters) or 1.0
        self.shift_invariant = grid.shift_invariant
        self._dual = grid.bank.zero_dual(self._result)

    def pack(self, x: Array) -> Array:
        return self._grid.pack(x)

    def unpack(self, packed: Array) -> Array:
        return self._grid.unpack(packed)

    def iterate(self, table: Array) -> None:
        rows = max(_TAPS_A_CALL // (self._data.size * len(self._bank[0])), 1)
        for first in range(0, len(table), rows):
            part = table[first : first + rows]
            _kernels.filters.iterate(self._data, self._bank, self._w, self._dual, part, self.threads)

    def value(self, packed: Array) -> float:
        return _kernels.filters.value(packed, self._bank, None, self.threads)

    def dual(self, out: Array | None) -> float:
        out = np.empty_like(self._data) if out is None else out
        return _kernels.filters.adjoint(
            self._data, self._bank, self._dual, self.weight, self._offset, out, self.threads
        )
