"""Supporting-hyperplane steps of filtered variation."""

import functools
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.tiling import Box
from .._core.types import Array, Shape
from .._kernels.threads import share
from ..costs._interface import FilterBank, default_filters, squared_norm
from .stepper import Lengths, Stepper

# Filter outputs too small for a full step shrink at this share of the largest stable rate.
_DAMPING = 0.9


@functools.cache
def _usual_norm() -> float:
    return squared_norm([kernel[None] for kernel in default_filters(2)])


class FilterStepper(Stepper):
    """Steps for a bank of (planes, rows, columns) filters."""

    def __init__(self, filters: Sequence[Array]) -> None:
        self._filters = filters
        usual = default_filters(2)
        #: Whether it is the default bank for images, which has a kernel of its own.
        self._usual = len(filters) == len(usual) and all(
            map(np.array_equal, filters, np.array(usual)[:, None])
        )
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
        team = share(threads, 4 * w.size)
        if self._usual:
            images = w.reshape(-1, *w.shape[-2:])
            cost = _kernels.dct_steps.value(images, np.empty(len(images)), team)
        else:
            cost = _kernels.filters.value(w[:, None], self._bank(w)[0].arrays, None, team)
        # The subgradient's squared norm, averaged over the signs of the outputs.
        return cost, w.size * sum(float(np.square(h).sum()) for h in self._filters)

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
            target[...] = self._run_usual(source, lengths, threads, noise_map)[:, *inner]
            return
        w, (bank, dual) = source.copy()[:, None], self._bank(source)
        local = None if noise_map is None else np.ascontiguousarray(noise_map)[:, None]
        team = share(threads, 4 * w.size)
        for length in lengths:
            _kernels.filters.step(w, bank.arrays, dual, self._rate, length, local, w, team)
        target[...] = w[:, 0][:, *inner]

    def _run_usual(self, source: Array, lengths: Lengths, threads: int, noise_map: Array | None) -> Array:
        shape, team = (-1, *source.shape[-2:]), share(threads, 2 * source.size)
        w, buffers = np.ascontiguousarray(source).reshape(shape), np.empty((2, *source.shape), source.dtype)
        local = None if noise_map is None else np.ascontiguousarray(noise_map).reshape(shape)
        for number, length in enumerate(lengths):
            before, w = w, buffers[number % 2].reshape(shape)
            _kernels.dct_steps.step(before, self._rate, length, local, w, team)
        return w.reshape(source.shape)
