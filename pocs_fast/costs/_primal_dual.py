"""The part of the accelerated primal-dual prox that TV and filtered variation share."""

import math
from abc import abstractmethod

import numpy as np

from .. import _kernels, _vector
from .._arrays import aligned
from .._kernels.threads import share
from .._types import Array
from ._solver import Estimate, Solver


class PrimalDual(Solver):
    """Algorithm 2 of Chambolle and Pock (2011) for the prox of ``norm(K @ w)``.

    The state is real and in the kernels' layout. Subclasses give K and convert the layouts.
    """

    #: A bound on the squared operator norm of K, and the factor on K that the kernels leave out.
    squared_norm: float
    gain = 1.0
    #: How much of the data term's convexity speeds the iteration; found best on photographs.
    acceleration = 0.35
    #: Where the primal step nearly stops shrinking: on a small grid, steady steps converge linearly.
    least_step = 0.0
    #: Whether K maps constants to zero, and whether the prox stays within its input's range.
    shift_invariant = True
    bounded = False

    def __init__(self, like: Array, threads: int) -> None:
        super().__init__(share(threads, 4 * like.size))
        # A certificate costs a few iterations, and on small arrays Python's overhead costs more.
        self.burst = min(max(40_000 // like.size, 20), 200)
        real = self.pack(like)
        self._change = aligned((real.size,), real.dtype)
        self._ahead = aligned((real.size + 1,), real.dtype)
        self._result = np.empty_like(real)

    @abstractmethod
    def pack(self, x: Array) -> Array:
        """`x` in the kernels' layout."""

    @abstractmethod
    def unpack(self, packed: Array) -> Array:
        """The inverse of `pack`."""

    @abstractmethod
    def iterate(self, table: Array) -> None:
        """Run the kernel with one row of step sizes an iteration."""

    @abstractmethod
    def value(self, packed: Array) -> float:
        """The cost."""

    @abstractmethod
    def dual(self, out: Array | None) -> float:
        """The dual objective; `out` gets ``weight * K.T @ dual``."""

    def start(self, x: Array, weight: float) -> None:
        super().start(x, weight)
        self._data = self.pack(x)
        flat = self._data.reshape(-1)
        self._low, self._high = _kernels.reductions.value_range(flat, self.threads)
        middle = self._low / 2 + self._high / 2 if self.shift_invariant else 0.0
        self._offset = float(flat.dtype.type(middle))
        self._size = max(self._high - self._offset, self._offset - self._low)
        ahead = _vector.combine(1, flat, 1, self._change, self.threads, out=self._ahead[:-1])
        ahead -= self._offset
        self._tau = 1.0

    def advance(self, iterations: int) -> None:
        weight, rows = self.weight * self.gain, []
        # A vanishing weight would overflow the dual step; a shorter one is always safe.
        divisor = self.squared_norm * max(weight, 1e-12 * self._size)
        for _ in range(iterations):
            tau = self._tau
            momentum = 1 / math.sqrt(1 + 2 * self.acceleration * tau * (1 if tau > self.least_step else 0.05))
            rows.append((1 / (divisor * tau), 1 / (1 + tau), tau * weight / (1 + tau), momentum, self._offset))
            self._tau *= momentum
        self.iterate(np.array(rows))

    def point(self) -> Array:
        low, high = (self._low, self._high) if self.bounded else (-math.inf, math.inf)
        flat, result = self._data.reshape(-1), self._result.reshape(-1)
        _kernels.pointwise.combine(flat, 1, self._change, 1, low, high, result, self.threads)
        return self.unpack(self._result)

    def estimate(self) -> Estimate:
        point = self.point()
        distance = _vector.squared_distance(self._result, self._data, self.threads) / 2
        return Estimate(point, self.value(self._result), distance, self.dual(None))

    def slope(self) -> Array:
        found = np.empty_like(self._data)
        self.dual(found)
        return self.unpack(found)


def split_parts(planar: Array) -> Array:
    """A planar array, C-ordered, with a second axis for its real and imaginary parts."""
    if planar.dtype.kind != "c":
        return np.ascontiguousarray(planar)[:, None]
    return np.ascontiguousarray(np.stack([planar.real, planar.imag], axis=1))


def join_parts(parts: Array) -> Array:
    """The inverse of `split_parts`."""
    joined: Array = parts[:, 0] if parts.shape[1] == 1 else parts[:, 0] + 1j * parts[:, 1]
    return joined
