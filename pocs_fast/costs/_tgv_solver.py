"""Run the kernels of total generalised variation: to a certified gap, or for a fixed number of iterations."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import aligned, join_parts, split_parts, whole_lines
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from ._solver import Estimate, Solver

# The step sizes are empirical. This is the first step of u.
_FIRST_STEP = 0.4
# The step of u has halved after so many iterations.
_HALVING = 15
# The step of u falls no lower than this, from where the rest of the error falls steadily.
_LEAST_STEP = 0.01
# The step of p, over the root of that of u, at a ratio of 1. A lower ratio needs a longer step.
_FIELD_STEP = 0.35
_RATIO_POWER = 2.2
_RELAXATION = 1.8
# The steps that bring a dual nearer to feasible before it is scaled. Without them the gap is ten times too high.
_REPAIRS = 8
# Following a moving x takes so many iterations, with the steps of the one that has this number.
_TRACKING, _TRACKING_AT = 8, 0
# The value is found to the first of these relative gaps, or after this many sample updates to the second.
_VALUE_GAPS, _VALUE_WORK = (1e-8, 1e-4), 2e7
_MOST_VALUE_ITERATIONS = 200_000
# An iteration is worth this many plain passes over the data, for deciding how many threads pay.
_PASSES = 12
# Ctrl-C waits for a call of the kernel, and this many sample updates take about a tenth of a second.
_UPDATES_A_CALL = 1 << 24
# The weight is taken to be at least this share of the data's size, so that no square overflows.
_LEAST_WEIGHT = 1e-12
_X, _RADIUS, _U, _U_AHEAD, _Y = range(5)


class _State:
    """The kernel's fields for (arrays, channels, planes, rows, columns), in units of the weight."""

    def __init__(
        self, shape: Shape, dtype: np.dtype[np.floating], scales: Sequence[float], ratio: float, spare: bool
    ) -> None:
        """An infinite ratio leaves out the second order."""
        self.shape, self.gain, axes, second = shape, max(scales), len(scales), ratio < math.inf
        pitch, pairs = whole_lines(shape[-1]), axes * (axes + 1) // 2 * second
        self._padded, self._lead = (*shape[:-1], pitch), pitch * (shape[3] if axes == 3 else 1)
        count = _Y + axes + 2 * axes * second + pairs
        # Each field is an odd number of cache lines long, so that they do not evict one another.
        length = (math.prod(self._padded) + 2 * self._lead) | 16
        block = aligned((count + pairs * spare, length), dtype)
        self.table, self.spare = block[:count], block[count:]
        self._flags = np.zeros((2, pitch), dtype)
        self._flags[0, : shape[-1] - 1] = self._flags[1, 1 : shape[-1] - 1] = 1
        # With the largest scale taken out, the second differences have one more factor of it than the first.
        self.scales, self.ratio = [scale / self.gain for scale in scales], ratio * self.gain if second else 1.0
        self.arguments = self.table, self._flags, (shape, self.scales, self.ratio, second, self._lead)
        self.squared_norm, self._second = 4 * sum(scale * scale for scale in self.scales), second

    def __getitem__(self, number: int) -> Array:
        field = self.table[number, self._lead :][: math.prod(self._padded)]
        return field.reshape(self._padded)[..., : self.shape[-1]]

    def iterate(self, numbers: Array, threads: int, frozen: bool = False) -> None:
        """Run the iterations that have the steps of these numbers. A `frozen` u stays as it is."""
        table = np.empty((len(numbers), 5))
        u = np.maximum(_FIRST_STEP / (1 + numbers / _HALVING), _LEAST_STEP)
        p = _FIELD_STEP * np.sqrt(u) / min(max(self.ratio, 0.3), 3) ** _RATIO_POWER
        u = 0 * u if frozen else u
        table[:, 0], table[:, 1], table[:, 4] = u, p, _RELAXATION
        # The iteration is stable if both duals together take no more than these.
        table[:, 2], table[:, 3] = 1 / (self.squared_norm * u + 2 * p * self._second), 0.5 / (self.squared_norm * p)
        size = math.prod(self.shape)
        for first in range(0, len(table), rows := max(_UPDATES_A_CALL // size, 1)):
            team = effective_n_threads(threads, _PASSES * size)
            _kernels.tgv.iterate(*self.arguments, 1.0, table[first : first + rows], team)


def iterated(
    scales: Sequence[float],
    ratio: float,
    x: Array,
    weight: float,
    count: int,
    noise_map: Array | None,
    threads: int,
) -> Array:
    """An `Iterate` for TGV, or with an infinite ratio for isotropic TV."""
    state = _State(x.shape, x.dtype, scales, ratio, spare=False)
    np.multiply(x, 1 / (weight * state.gain), out=state[_X])
    state[_U][...], state[_RADIUS][...] = state[_X], 1 if noise_map is None else noise_map
    state.iterate(np.arange(count), threads)
    result: Array = state[_U] * (weight * state.gain)
    return result


class TGVSolver(Solver):
    """The prox, whose lower bound comes from a dual that is first repaired and then scaled to be feasible."""

    burst = 30
    tracks_blindly = iterates_for_values = True

    def __init__(
        self,
        like: Array,
        layout: Layout,
        scales: Sequence[float],
        ratio: float,
        local: Array | None,
        threads: int,
    ) -> None:
        super().__init__(effective_n_threads(threads, _PASSES * like.size))
        self._layout, self._shape, self._parts = layout, like.shape, 1 + (like.dtype.kind == "c")
        packed = self._pack(like)
        self._state = _State(packed.shape, packed.dtype, scales, ratio, spare=True)
        if local is not None and local.shape != packed.shape[2:]:
            raise ValueError(f"x has shape {like.shape}, which is not that of the cost's noise map")
        self._state[_RADIUS][...] = 1 if local is None else local
        self._unit, self._count = 0.0, 0

    def _pack(self, x: Array) -> Array:
        parts = split_parts(self._layout.planar(x))
        return parts.reshape(1, -1, *parts.shape[2:])

    def _unpack(self, packed: Array) -> Array:
        return self._layout.restore(join_parts(packed.reshape(-1, self._parts, *packed.shape[2:])), self._shape)

    def _load(self, x: Array, weight: float) -> float:
        """Put the data in the state, and return the factor by which its units have grown."""
        super().start(x, weight)
        state, packed, before = self._state, self._pack(x), self._unit
        self._offset = packed.mean(axis=(2, 3, 4), keepdims=True, dtype=np.float64).astype(packed.dtype)
        centred = packed - self._offset
        self._unit = max(weight * state.gain, _LEAST_WEIGHT * float(np.abs(centred).max()))
        np.divide(centred, self._unit, out=state[_X])
        axes = len(state.scales)
        state.table[_Y + axes : _Y + 2 * axes] *= before / self._unit
        return before / self._unit

    def start(self, x: Array, weight: float) -> None:
        state = self._state
        removed = state[_X] - state[_U]
        self._load(x, weight)
        np.subtract(state[_X], removed, out=state[_U])
        self._count = 0

    def restart(self, x: Array, weight: float) -> None:
        if not self._unit:
            return self.start(x, weight)
        before = self._offset, self._unit
        self._state.table[_U] *= self._load(x, weight)
        self._state[_U][...] += (before[0] - self._offset) / self._unit
        self._count //= 2

    def advance(self, iterations: int) -> None:
        self._state.iterate(self._count + np.arange(iterations), self.threads)
        self._count += iterations

    def track(self, error: float) -> Array:
        self._state.iterate(np.full(_TRACKING, _TRACKING_AT), self.threads)
        return self.point()

    def point(self) -> Array:
        return self._unpack(self._state[_U] * self._unit + self._offset)

    def value_near(self, w: Array) -> float:
        state = self._state
        kept = state.table[_U].copy()
        np.divide(self._pack(w) - self._offset, self._unit, out=state[_U])
        value = _kernels.tgv.value(*state.arguments, self.threads)
        state.table[_U] = kept
        return value * self._unit * state.gain

    def _feasible_slope(self) -> Array:
        """The gradient of a hyperplane through zero that lies under the cost, in the state's units."""
        state = self._state
        rate = 1.8 / state.squared_norm
        factor = _kernels.tgv.feasible_slope(*state.arguments, 1.0, state.spare, rate, _REPAIRS, self.threads)
        slope: Array = state[_U_AHEAD] * float(factor)
        return slope

    def estimate(self) -> Estimate:
        w, weight = self.point(), self.weight * self._state.gain
        self._slope = slope = self._feasible_slope()
        along = weight * self._unit * vectors.inner(slope, np.ascontiguousarray(self._state[_X]), self.threads)
        lower = along - weight * weight * vectors.inner(slope, slope, self.threads) / 2
        return Estimate(w, self.value_near(w), vectors.squared_distance(w, self.x, self.threads) / 2, lower)

    def slope(self) -> Array:
        return self._unpack(self._slope * (self.weight * self._state.gain))

    def measure(self, x: Array) -> tuple[float, Array]:
        """The cost of an array that has no affine part, and a subgradient."""
        state, packed = self._state, self._pack(x)
        steps = [np.abs(np.diff(packed, axis=axis)).mean() for axis in (2, 3, 4) if packed.shape[axis] > 1]
        if not (size := float(max(steps, default=0.0))):
            return 0.0, np.zeros_like(x)
        self.start(x, size / state.gain)
        done, burst = 0, _HALVING
        while True:
            state.iterate(done + np.arange(burst), self.threads, frozen=True)
            done, burst, slope = done + burst, (done + burst) // 2, self._feasible_slope()
            value = _kernels.tgv.value(*state.arguments, self.threads)
            gap = value - vectors.inner(slope, np.ascontiguousarray(state[_X]), self.threads)
            if gap <= _VALUE_GAPS[done * x.size > _VALUE_WORK] * value or done > _MOST_VALUE_ITERATIONS:
                return value * self._unit * state.gain, self._unpack(slope * state.gain)
