"""Douglas–Rachford splitting between a fidelity and a prior, with Anderson acceleration.

Plain alternation ends between the two sets. Reflecting through each ends at the least cost that fits the
measurements, whatever the length of the prior's step.
"""

import math

import numpy as np

from .._core import vectors
from .._core.arrays import as_real
from .._core.types import Array
from .._measurements import RELAXATION, Fidelity
from .prior import Proxes

# A prox is solved to this share of the last cycle's change, which its error then hardly disturbs.
_TRACKING = 0.1
# A problem that is not done after this many cycles is spiralling in, and is accelerated.
_LATE = 60
# The largest signal that is accelerated, as the acceleration keeps twenty copies.
_SMALL = 1 << 14
# The steps blended in a jump. More add little, as their moves become dependent.
_MEMORY = 10
# A jump is undone if the next move's square grows by this factor: if the move doubles.
_WORSE = 4
# The ridge that keeps the blend bounded for dependent moves: about the root of a double's rounding.
_RIDGE = 1e-8


class Splitting:
    """The state of the iteration; `x` fits the measurements and `smooth` has a low cost.

    With a `strength`, the limit is instead the x of least ``norm(A @ x - y)² / 2 + strength * cost(x)``.
    """

    strength: float | None = None

    def __init__(self, fidelity: Fidelity, prior: Proxes, start: Array, threads: int) -> None:
        self.fidelity, self.prior, self.threads = fidelity, prior, threads
        self.x = self.smooth = start
        #: The larger of the last cycle's move and its disagreement.
        self.change = self.first_size = vectors.norm(start, threads)
        self._copies = [start.copy() for _ in range(prior.copies)]
        self._anderson, self._count = _Anderson(), 0

    @property
    def result(self) -> Array:
        """The better of the two: `smooth` if the proxes have kept it within the bounds."""
        return self.x if self.prior.is_tuned else self.smooth

    def step(self, leader: "Splitting | None" = None) -> None:
        """Run one cycle.

        A perturbed run that started as its `leader` did takes the same steps, so only its data differ.
        """
        fidelity, prior, copies, threads = self.fidelity, self.prior, self._copies, self.threads
        late = self._count >= _LATE and self.x.size <= _SMALL and self.strength is None
        if late:
            self._anderson.before(copies + fidelity.state)
        nearest = prior.apply(copies, _TRACKING * self.change)
        self.x = self.smooth = nearest[0]  # which frees the last x
        for copy, z in zip(copies, nearest, strict=True):
            vectors.combine(1, copy, -1, z, threads, out=copy)
        ratio = prior.retune(copies) if leader is None else leader.prior.weight / prior.weight
        prior.weight *= ratio
        if ratio != 1:
            fidelity.rescale(ratio)
        if leader is not None:
            self.strength = leader.strength
            fidelity.follow(leader.fidelity)
        for copy, z in zip(copies, nearest, strict=True):  # reflect each
            vectors.combine(1, z, -ratio, copy, threads, out=copy)
        damping = None if self.strength is None else self.strength * prior.copies / prior.weight
        self.x = fidelity.advance(self._mean(copies).reshape(-1), damping).reshape(self.smooth.shape)
        for copy, z in zip(copies, nearest, strict=True):
            vectors.combine(2 - RELAXATION, z, -1, copy, threads, out=copy)
            vectors.combine(1, copy, RELAXATION, self.x, threads, out=copy)
        if late and ratio == 1:
            self._anderson.after(copies + fidelity.state)
        elif late:
            self._anderson = _Anderson()
        apart = max(vectors.squared_distance(z, self.x, threads) for z in nearest)
        self.change, self._count = max(math.sqrt(apart), prior.moved), self._count + 1

    def implied_strength(self) -> float | None:
        """The strength with the same limit as the radius has; None if the radius does not bind.

        It is the radius's Lagrange multiplier: at the limit, the misfit's gradient balances the duals.
        """
        fidelity, dual = self.fidelity, self._mean(self._copies) - self.x
        misfit, moved = (fidelity.whitened(fidelity.misfit(x.reshape(-1))) for x in (self.x, self.x + dual))
        damping = vectors.inner(misfit, misfit - moved) / (vectors.inner(dual, dual) or math.inf)
        return damping * self.prior.weight / self.prior.copies if damping > 0 else None

    def _mean(self, copies: list[Array]) -> Array:
        mean = copies[0]
        for count, copy in enumerate(copies[1:], 2):
            mean = vectors.combine(1 - 1 / count, mean, 1 / count, copy, self.threads)
        return mean


class _Anderson:
    """After every few steps, jump to the blend of their results whose moves cancel best."""

    def __init__(self) -> None:
        self._results: list[Array] = []
        self._moves: list[Array] = []
        self._fallback: tuple[Array, float] | None = None

    def before(self, state: list[Array]) -> None:
        """Note the state that a step starts from."""
        self._start = _joined(state)

    def after(self, state: list[Array]) -> None:
        """Note the step's result, and perhaps overwrite it with a better one."""
        result = _joined(state)
        move, fallback, self._fallback = result - self._start, self._fallback, None
        size = float(np.square(move).sum())
        if fallback is not None and size > _WORSE * fallback[1]:  # the last jump made things worse
            _store(fallback[0], state)
            return
        self._results.append(result)
        self._moves.append(move)
        if len(self._moves) < _MEMORY or size == 0:
            return
        gram = np.einsum("ik,jk->ij", self._moves, self._moves) / size
        blend_weights = np.linalg.solve(gram + _RIDGE * gram.trace() * np.eye(len(gram)), np.ones(len(gram)))
        _store(np.einsum("i,ik->k", blend_weights / blend_weights.sum(), self._results), state)
        self._results, self._moves, self._fallback = [], [], (result, size)


def _joined(state: list[Array]) -> Array:
    return np.concatenate([as_real(part) for part in state], dtype=np.float64)


def _store(flat: Array, state: list[Array]) -> None:
    ends = np.cumsum([as_real(part).size for part in state])
    for part, values in zip(state, np.split(flat, ends[:-1]), strict=True):
        as_real(part)[:] = values
