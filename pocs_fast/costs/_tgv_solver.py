"""Run the kernels of total generalised variation: to a certified gap, or for a fixed number of iterations."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import aligned, join_parts, make_room, split_parts, whole_lines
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
# A run of a fixed length has steps of its own, which bring it nearest to the prox on Kodak's photographs.
# Stored plans depend on them. The step of u starts at the first number, and falls by a factor of e every so
# many iterations, but by at most so many such factors.
_SHORT_STEP, _SHORT_PACE, _SHORT_FALL = 0.48, 13, 3.5
# The first step of p, its fall in factors of e, and the share of y.
_SHORT_FIELD_STEP, _SHORT_FIELD_FALL, _SHORT_SHARE = 0.092, 0.8, 0.22
# A longer run than this is for a larger weight. Its step of p is shorter, by this power of its length.
_SHORT, _SHORT_POWER = 15, 2.8
# The steps that bring a dual nearer to feasible before it is scaled. Without them the gap is ten times too
# high.
_REPAIRS = 8
# An array within so many roundings of an affine one is its own prox.
_ROUNDINGS = 8
# Following a moving x takes so many iterations, with these steps. More relaxation makes the outer cycle ring.
_TRACKING, _TRACKING_STEP, _TRACKING_FIELD_STEP, _TRACKING_RELAXATION = 8, 0.5, 0.1, 1.0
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
        make_room(2 * count * length * dtype.itemsize)
        block = aligned((count + pairs * spare, length), dtype)
        self.table, self.spare = block[:count], block[count:]
        self._flags = np.zeros((2, pitch), dtype)
        self._flags[0, : shape[-1] - 1] = self._flags[1, 1 : shape[-1] - 1] = 1
        # With the largest scale taken out, the second differences have one more factor of it than the first.
        self.scales, self.ratio = (
            [scale / self.gain for scale in scales],
            ratio * self.gain if second else 1.0,
        )
        self.arguments = self.table, self._flags, (shape, self.scales, self.ratio, second, self._lead)
        self.squared_norm, self._second = 4 * sum(scale * scale for scale in self.scales), second

    def __getitem__(self, number: int) -> Array:
        field = self.table[number, self._lead :][: math.prod(self._padded)]
        return field.reshape(self._padded)[..., : self.shape[-1]]

    def field_step(self) -> float:
        """The factor on the step of p that suits the ratio."""
        return float(min(max(self.ratio, 0.3), 3) ** -_RATIO_POWER)

    def converge(self, numbers: Array, threads: int, frozen: bool = False) -> None:
        """Run those iterations of an open-ended run that have these numbers. A `frozen` u stays as it is."""
        u = np.maximum(_FIRST_STEP / (1 + numbers / _HALVING), _LEAST_STEP)
        self.iterate(0 * u if frozen else u, _FIELD_STEP * self.field_step() * np.sqrt(u), 0.5, threads)

    def iterate(
        self, u: Array, p: Array, share: float, threads: int, relaxation: float = _RELAXATION
    ) -> None:
        """Run an iteration for each step of u and p. y takes this share of the duals' allowed step."""
        table, size = np.empty((len(u), 5)), math.prod(self.shape)
        table[:, 0], table[:, 1], table[:, 4] = u, p, relaxation
        table[:, 2] = 1 / (self.squared_norm * u + self._second * p / share)
        table[:, 3] = (1 - share) / (self.squared_norm * p)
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
    along = np.linspace(0, 1, count)
    u = _SHORT_STEP * np.exp(-along * min(count / _SHORT_PACE, _SHORT_FALL))
    p = _SHORT_FIELD_STEP * state.field_step() * min(_SHORT / max(count, 1), 1) ** _SHORT_POWER
    state.iterate(u, p * np.exp(-_SHORT_FIELD_FALL * along), _SHORT_SHARE, threads)
    result: Array = state[_U] * (weight * state.gain)
    return result


def tilt(x: Array, axes: Shape) -> Array:
    """The linear part of the affine array that is nearest to x along these axes. It broadcasts to x."""
    fit = np.zeros((), x.dtype)
    for axis in (axis for axis in axes if x.shape[axis] > 1):
        ramp = np.linspace(-1, 1, x.shape[axis]).reshape(-1, *[1] * (x.ndim - 1 - axis))
        profile = x.mean(tuple(set(axes) - {axis}), np.result_type(x, np.float64), keepdims=True)
        fit = fit + (ramp * (profile * ramp).mean(axis, keepdims=True) / np.mean(ramp**2)).astype(x.dtype)
    return fit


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
        self._unit, self._count, self._is_affine = 0.0, 0, False

    @property
    def exhausted(self) -> bool:
        return self._is_affine

    def _pack(self, x: Array) -> Array:
        parts = split_parts(self._layout.planar(x))
        return parts.reshape(1, -1, *parts.shape[2:])

    def _unpack(self, packed: Array) -> Array:
        return self._layout.restore(
            join_parts(packed.reshape(-1, self._parts, *packed.shape[2:])), self._shape
        )

    def _load(self, x: Array, weight: float) -> float:
        """Put the data in the state, and return the factor by which its units have grown."""
        super().start(x, weight)
        state, packed, before = self._state, self._pack(x), self._unit
        self._offset = packed.mean(axis=(2, 3, 4), keepdims=True, dtype=np.float64).astype(packed.dtype)
        centred = packed - self._offset
        self._tilt = tilt(
            centred, (2, 3, 4)
        )  # it costs nothing, and the iteration would be slow to find that
        centred -= self._tilt
        size, rounding = float(np.abs(centred).max()), vectors.rounding(x)
        self._is_affine = size <= _ROUNDINGS * rounding * float(np.abs(self._tilt).max())
        self._unit = max(weight * state.gain, _LEAST_WEIGHT * size)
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
        self._settle_if_affine()

    def restart(self, x: Array, weight: float) -> None:
        if not self._unit:
            return self.start(x, weight)
        before = self._offset, self._tilt
        self._state.table[_U] *= self._load(x, weight)
        self._state[_U][...] += (before[0] - self._offset + (before[1] - self._tilt)) / self._unit
        self._count //= 2
        self._settle_if_affine()

    def _settle_if_affine(self) -> None:
        """An affine x is its own prox, and no iteration will undo what an earlier input has left."""
        if self._is_affine:
            self._state.table[_U:] = 0
            self._state[_U][...] = self._state[_X]

    def advance(self, iterations: int) -> None:
        self._state.converge(self._count + np.arange(iterations), self.threads)
        self._count += iterations

    def track(self, error: float) -> Array:
        u, p = (np.full(_TRACKING, step) for step in (_TRACKING_STEP, _TRACKING_FIELD_STEP))
        self._state.iterate(u, p * self._state.field_step(), _SHORT_SHARE, self.threads, _TRACKING_RELAXATION)
        return self.point()

    def point(self) -> Array:
        return self._unpack(self._state[_U] * self._unit + self._tilt + self._offset)

    def value_near(self, w: Array) -> float:
        state = self._state
        kept = state.table[_U].copy()
        np.divide(self._pack(w) - self._offset - self._tilt, self._unit, out=state[_U])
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
        along = (
            weight * self._unit * vectors.inner(slope, np.ascontiguousarray(self._state[_X]), self.threads)
        )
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
            state.converge(done + np.arange(burst), self.threads, frozen=True)
            done, burst, slope = done + burst, (done + burst) // 2, self._feasible_slope()
            value = _kernels.tgv.value(*state.arguments, self.threads)
            gap = value - vectors.inner(slope, np.ascontiguousarray(state[_X]), self.threads)
            if gap <= _VALUE_GAPS[done * x.size > _VALUE_WORK] * value or done > _MOST_VALUE_ITERATIONS:
                return value * self._unit * state.gain, self._unpack(slope * state.gain)
