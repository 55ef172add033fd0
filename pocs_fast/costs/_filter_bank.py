"""A filter bank laid out for the kernels, and its supporting-hyperplane steps."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.arrays import aligned, whole_lines
from .._core.dct import dct_basis
from .._core.tiling import Box
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from ._steps import Lengths, Stepper, StepSize

# A tap below this is the rounding of cos(π/2). As an exact zero, the kernels skip it.
_ZERO_TAP = 1e-12
# The kernels take taps in threes, so each filter is padded with zeros.
_TAPS_A_PASS = 3
# With so fine a grid of frequencies, the bound on the norm is loose by under 2% an axis.
_FREQUENCIES_A_TAP = 16
# Filter outputs too small for a full step shrink at this share of the largest stable rate.
_DAMPING = 0.9


@functools.cache
def default_filters(axes: int) -> tuple[Array, ...]:
    """Second differences for signals; the non-constant 3×3 or 2×2×2 DCT filters for images and volumes."""
    if axes <= 1:
        return (np.array([1.0, -2.0, 1.0]),)
    basis = dct_basis(3 if axes == 2 else 2)
    basis = np.where(np.abs(basis) < _ZERO_TAP, 0, basis)
    filters = [functools.reduce(np.multiply.outer, rows) for rows in itertools.product(basis, repeat=axes)]
    return tuple(filters[1:])


class FilterBank:
    """Filters of shape (planes, rows, columns), for arrays whose last three axes have this shape."""

    def __init__(self, filters: Sequence[Array], shape: Shape) -> None:
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        taps, offsets, starts, valid = [0.0], [0], [1], [0, 0, 0]
        for kernel in filters:
            room = [n - side + 1 for n, side in zip(shape, kernel.shape, strict=True)]
            if min(room) < 1:
                continue
            flipped = np.flip(kernel)  # a convolution, not a correlation
            padding = -np.count_nonzero(flipped) % _TAPS_A_PASS
            taps += [*flipped[flipped != 0], *[0.0] * padding]
            offsets += [*np.argwhere(flipped) @ strides, *[0] * padding]
            starts.append(len(taps))
            valid[-3:-3] = room
        #: What the kernels take; the first tap and the last box are spares that keep the arrays non-empty.
        self.arrays = (
            np.array(taps),
            np.array(offsets, np.intp),
            np.array(starts, np.intp),
            np.array(valid, np.intp),
        )
        self._count, self._padding = len(starts) - 1, whole_lines(int(max(offsets)))

    def zero_dual(self, like: Array) -> Array:
        """A dual field for data like these."""
        size = max(self._count, 1) * (like.size + self._padding)
        return aligned((size,), like.dtype, lead=self._padding)


def squared_norm(filters: Sequence[Array]) -> float:
    """A bound on the bank's squared operator norm: the peak of its summed power spectra."""
    sides = np.max([kernel.shape for kernel in filters], axis=0)
    grid = [1 if side == 1 else _FREQUENCIES_A_TAP * side for side in sides]
    power = sum(np.abs(np.fft.rfftn(kernel, grid, (0, 1, 2))) ** 2 for kernel in filters)
    # Between the grid's frequencies a trigonometric polynomial can rise by at most this factor.
    return float(np.max(power)) / math.prod(
        math.cos(math.pi * (s - 1) / n) for s, n in zip(sides, grid, strict=True)
    )


@functools.cache
def _usual_filters() -> list[tuple[Shape, bytes]]:
    return [((1, *kernel.shape), kernel.tobytes()) for kernel in default_filters(2)]


@functools.cache
def _usual_norm() -> float:
    return squared_norm([kernel[None] for kernel in default_filters(2)])


class FilterStepper(Stepper):
    """Steps for a bank of (planes, rows, columns) filters."""

    overshoots = True
    step_size = pilot_step_size = StepSize(relaxation=0.11, longest=0.09, doubling=12)

    def __init__(self, filters: Sequence[Array]) -> None:
        self._filters = filters
        usual = _usual_filters()
        #: Whether it is the default bank for images, which has a kernel of its own.
        self._usual = [(h.shape, h.tobytes()) for h in filters] == usual
        self._energy = sum([float(np.vdot(h, h)) for h in filters])
        self._rate = 2 * _DAMPING / ((_usual_norm() if self._usual else squared_norm(filters)) or 1)
        self._made: tuple[Shape, FilterBank, Array] | None = None

    def _bank(self, batch: Array) -> tuple[FilterBank, Array]:
        if self._made is None or self._made[0] != batch.shape:
            bank = FilterBank(self._filters, batch.shape[1:])
            self._made = batch.shape, bank, bank.zero_dual(batch)
        return self._made[1:]

    def halo(self, lengths: Lengths, strides: Shape = ()) -> Shape:
        return tuple(len(lengths) * (max(h.shape[axis] for h in self._filters) - 1) for axis in range(3))

    def measure(self, w: Array, threads: int) -> tuple[float, float]:
        team = effective_n_threads(threads, 4 * w.size)
        if self._usual:
            images = w.reshape(-1, *w.shape[-2:])
            cost = _kernels.dct_steps.value(images, np.empty(len(images)), team)
        else:
            cost = _kernels.filters.value(w[:, None], self._bank(w)[0].arrays, None, team)
        # The subgradient's squared norm, averaged over the signs of the outputs.
        return cost, w.size * self._energy

    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        lengths: Lengths,
        threads: int,
        noise_map: Array | None = None,
        strides: Shape = (),
    ) -> None:
        if self._usual:
            # The steps take turns between two buffers. The target is one of them, if it has that shape.
            free = target.shape == source.shape and target.flags.c_contiguous
            last = (
                target
                if free and not np.may_share_memory(source, target)
                else np.empty(source.shape, source.dtype)
            )
            if (w := self._run_usual(source, lengths, threads, noise_map, last)) is not target:
                target[...] = w[:, *inner]
            return
        w, (bank, dual) = source.copy()[:, None], self._bank(source)
        local = None if noise_map is None else np.ascontiguousarray(noise_map)[:, None]
        team = effective_n_threads(threads, 4 * w.size)
        for length in lengths:
            _kernels.filters.step(w, bank.arrays, dual, self._rate, length, local, w, team)
        target[...] = w[:, 0][:, *inner]

    def _run_usual(
        self, source: Array, lengths: Lengths, threads: int, noise_map: Array | None, last: Array
    ) -> Array:
        shape, team = (-1, *source.shape[-2:]), effective_n_threads(threads, 2 * source.size)
        w, buffers = np.ascontiguousarray(source).reshape(shape), (np.empty_like(last), last)
        local = None if noise_map is None else np.ascontiguousarray(noise_map).reshape(shape)
        for number, length in enumerate(lengths):
            before, w = w, buffers[(len(lengths) - number) % 2].reshape(shape)
            _kernels.dct_steps.step(before, self._rate, length, local, w, team)
        return last if lengths else source
