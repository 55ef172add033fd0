"""The part of the accelerated primal-dual prox that TV and filtered variation share."""

import math
from abc import abstractmethod

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import aligned, whole_lines
from .._core.types import Array
from .._kernels.threads import effective_n_threads
from ._solver import Estimate, Solver

# The primal step times the dual step times |K|². The iteration is stable below 4.
_PRODUCT = 3.8
# The first primal step. Empirical.
_FIRST_STEP = 1.5
# After k iterations the primal step is about 2 / (k * _DECAY).
_DECAY = 0.27
# Below `least_step`, the step shrinks at this share of that rate. Empirical, like the two above.
_LATE_DECAY = 0.05
# Tracking takes this share of a burst in steady steps, with no certificate. Fewer would make the outer cycle
# ring.
_TRACKING_SHARE = 0.4
# So would steps longer than this product gives.
_TRACKING_PRODUCT = 3.0
# A certificate costs a few iterations, so at least this many lie between two.
_SHORTEST_BURST = 20
# A run's shortest burst is never more than this.
_LONGEST_BURST = 200
# On small arrays Python's overhead costs more: as much as this many sample updates.
_BURST_SAMPLES = 40_000
# A vanishing weight would overflow the dual step, which is therefore made as if the weight were at least
# this share of the data's size. A shorter step is always safe.
_LEAST_WEIGHT = 1e-12
# A restart adds to the step this much times a power of the data's change, relative to what a prox removes.
_STEP_FOR_CHANGE, _CHANGE_POWER = 0.8, 0.27
# Beyond this change it starts afresh.
_FAR = 1.0
# A prox moves a sample by about this many times the weight.
_REMOVED = 1.0
#: About how many plain passes over the data an iteration is worth, for deciding how many threads pay.
ITERATION_PASSES = 4


class PrimalDual(Solver):
    """Arrow-Hurwicz iterations for the prox of ``norm(K @ w)``.

    The primal step shrinks and the dual one grows as in Chambolle and Pock (2011, algorithm 2).
    Leaving out their extrapolation saves an array and allows longer steps.

    The state is real and in the kernels' layout. Subclasses give K and convert the layouts.
    """

    tracks_blindly = True

    #: A bound on the squared operator norm of K, and the factor on K that the kernels leave out.
    squared_norm: float
    gain = 1.0
    #: Where the primal step nearly stops shrinking: on a small grid, steady steps converge linearly.
    least_step = 0.0
    #: Whether K maps constants to zero, and whether the prox stays within its input's range.
    shift_invariant = True
    bounded = False

    def __init__(self, like: Array, threads: int, copies: int = 0, lead: int = 0) -> None:
        """`_spare` gets room for so many `copies` of the data, zeroed, after `lead` more zeros."""
        super().__init__(effective_n_threads(threads, ITERATION_PASSES * like.size))
        self.burst = min(max(_BURST_SAMPLES // like.size, _SHORTEST_BURST), _LONGEST_BURST)
        real = self.pack(like)
        self._warm = False
        self._last: tuple[Array, float] | None = None  # the last data, and about the norm that a prox removes
        # One block for the iterate, the sample that the kernels read past its end, and a subclass's
        # dual. The allocator keeps one large block for the next call, but returns several small ones
        # to the system, and fetching their pages again takes as long as forty iterations.
        first = whole_lines(real.size + 1 + lead)
        block = aligned((first + copies * real.size,), real.dtype, zeroed=False)
        block[real.size :] = 0
        self._w, self._spare = block[: real.size + 1], block[first:]
        self._result = np.empty(real.shape, real.dtype)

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

    def _load(self, x: Array, weight: float) -> None:
        super().start(x, weight)
        self._data = self.pack(x)
        self._low, self._high = _kernels.reductions.value_range(self._data.reshape(-1), self.threads)
        middle = self._low / 2 + self._high / 2 if self.shift_invariant else 0.0
        self._offset = float(self._data.dtype.type(middle))
        self._size = max(self._high - self._offset, self._offset - self._low)

    def start(self, x: Array, weight: float) -> None:
        self._load(x, weight)
        # The optimality condition turns the dual into a start; at first that is x itself.
        slope = flat = self._data.reshape(-1)
        if self._warm:
            self.dual(self._result)
            slope = self._result.reshape(-1)
        self._affine(flat, slope, -float(self._warm), -self._offset, -math.inf, math.inf, self._w[:-1])
        self._tau, self._warm, self._last = _FIRST_STEP, True, None

    def restart(self, x: Array, weight: float) -> None:
        """Go on from the last iterate, with a step that suits how far the problem has moved."""
        if self._last is None:
            self.start(x, weight)
        else:
            offset, ratio, (before, removed) = self._offset, weight / self.weight, self._last
            self._load(x, weight)
            moved = math.sqrt(vectors.squared_distance(self._data, before, self.threads))
            change = moved / (removed or math.inf) + abs(math.log(ratio))
            if change > _FAR or not removed:
                self.start(x, weight)
            else:
                self._affine(
                    self._w[:-1], self._w[:-1], 0, offset - self._offset, -math.inf, math.inf, self._w[:-1]
                )
                self.burst = _SHORTEST_BURST // 2
                self._tau = min(self._tau + _STEP_FOR_CHANGE * change**_CHANGE_POWER, _FIRST_STEP)
        self._last = self._data.copy(), _REMOVED * weight * self.gain * math.sqrt(x.size)

    def advance(self, iterations: int) -> None:
        steps, tau, least = [], self._tau, self.least_step
        for _ in range(iterations):
            steps.append(tau)
            tau /= math.sqrt(1 + _DECAY * tau * (1 if tau > least else _LATE_DECAY))
        self._tau = tau
        self._run(steps, _PRODUCT)

    def track(self, error: float) -> Array:
        self._run([1.0] * int(_TRACKING_SHARE * self.burst), _TRACKING_PRODUCT)
        return self.point()

    def _run(self, steps: list[float], product: float) -> None:
        weight = self.weight * self.gain
        reach = product / (self.squared_norm * max(weight, _LEAST_WEIGHT * self._size))
        taus, table = np.array(steps), np.empty((len(steps), 4))
        table[:, 0], table[:, 1], table[:, 2:] = reach / taus, taus / (1 + taus), (weight, self._offset)
        self.iterate(table)

    def point(self) -> Array:
        low, high = (self._low, self._high) if self.bounded else (-math.inf, math.inf)
        self._affine(self._w[:-1], self._w[:-1], 0, self._offset, low, high, self._result.reshape(-1))
        return self.unpack(self._result)

    def _affine(self, x: Array, y: Array, b: float, c: float, low: float, high: float, out: Array) -> None:
        _kernels.pointwise.combine(x, 1, y, b, c, low, high, out, self.threads)

    def estimate(self) -> Estimate:
        point = self.point()
        distance = vectors.squared_distance(self._result, self._data, self.threads) / 2
        return Estimate(point, self.value(self._result), distance, self.dual(None))

    def unmoved(self, current: Estimate) -> Estimate:
        return Estimate(self.x.copy(), self.value(self._data), 0.0, current.lower)

    def slope(self) -> Array:
        gradient = np.empty_like(self._data)
        self.dual(gradient)
        return self.unpack(gradient)
