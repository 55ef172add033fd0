"""The prox of a real signal under any bank of short filters, by a primal-dual interior-point method.

First-order methods need about L² iterations where a filter's output vanishes over L samples.
Here each Newton step is one banded solve, and a few dozen suffice whatever the weight (as in
Kim, Koh, Boyd and Gorinevsky's ℓ1 trend filtering, 2009).
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._core.types import Array
from ._solver import Estimate, Solver

# Steps end when the complementarity has fallen by this factor, far below what a double's gap can show.
_FINISHED = 1e-22
# Some fifty roundings on the diagonal keep the factorisation from failing where H @ H.T is singular.
_DAMPING = 1e-14
# The usual power in the centring of Mehrotra's method.
_CENTRING = 3
# The usual share of the way to the boundary that its step takes.
_TO_BOUNDARY = 0.99


class BandedSolver(Solver):
    """Maximises the dual ``<H x, p> - |H.T p|² / 2`` over ``|p| <= 1``, with x in units of the weight."""

    burst = 4  # about a tenth of a run

    def __init__(
        self, taps: Sequence[Array], shift_invariant: bool, value: Callable[[Array], float], threads: int
    ) -> None:
        super().__init__(threads)
        self._taps, self._shift_invariant, self._value = taps, shift_invariant, value
        self._band: Array | None = None

    def _build(self, n: int) -> Array:
        """Make H, with its rows in order of position so that H @ H.T is banded; return that band."""
        from scipy import sparse

        parts = [
            sparse.diags(h[::-1], np.arange(len(h)), (n - len(h) + 1, n), format="csr") for h in self._taps
        ]
        order = np.argsort(np.concatenate([np.arange(part.shape[0]) for part in parts]), kind="stable")
        self._h = sparse.vstack(parts, format="csr")[order]
        self._ht = self._h.T.tocsr()
        gram = sparse.tril(self._h @ self._ht).tocoo()
        band = np.zeros((int((gram.row - gram.col).max()) + 1, len(order)))
        band[gram.row - gram.col, gram.col] = gram.data
        return band

    def start(self, x: Array, weight: float) -> None:
        super().start(x, weight)
        if self._band is None:
            self._band = self._build(x.size)
        flat = x.astype(np.float64).ravel()
        self._hx = self._h @ (flat - flat.mean() if self._shift_invariant else flat) / weight
        self._p = np.zeros(len(self._hx))
        # The distances to the bounds p = 1 and p = -1, and their multipliers.
        self._slack = np.ones((2, len(self._hx)))
        self._multipliers = np.maximum([self._hx, -self._hx], 0) + np.abs(self._hx).mean()
        self._floor = _FINISHED * float(self._multipliers.mean())

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            if (self._slack * self._multipliers).mean() > self._floor:
                self._newton_step()

    def _newton_step(self) -> None:
        """One step of Mehrotra's predictor-corrector method."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        assert self._band is not None
        slack, multipliers, sides = self._slack, self._multipliers, np.array([[1.0], [-1.0]])
        band = self._band.copy()
        band[0] = band[0] * (1 + _DAMPING) + (multipliers / slack).sum(axis=0)
        factor = cholesky_banded(band, lower=True, check_finite=False)
        ascent = self._hx - self._h @ (self._ht @ self._p)

        def direction(aim: Array | float) -> tuple[Array, Array, Array, float]:
            move = cho_solve_banded(
                (factor, True), ascent - (sides * aim / slack).sum(axis=0), check_finite=False
            )
            d_slack = -sides * move
            d_multipliers = (aim - multipliers * d_slack) / slack - multipliers
            shrinking = max((-d_slack / slack).max(), (-d_multipliers / multipliers).max(), 1.0)
            return move, d_slack, d_multipliers, 1 / shrinking

        mean = (slack * multipliers).mean()
        _, d_slack, d_multipliers, length = direction(0.0)
        reached = ((slack + length * d_slack) * (multipliers + length * d_multipliers)).mean()
        aim = mean * (reached / mean) ** _CENTRING - d_slack * d_multipliers
        move, d_slack, d_multipliers, length = direction(aim)
        self._p += _TO_BOUNDARY * length * move
        slack += _TO_BOUNDARY * length * d_slack
        multipliers += _TO_BOUNDARY * length * d_multipliers

    def _step(self) -> Array:
        step: Array = self.weight * (self._ht @ self._p.clip(-1, 1)).reshape(self.x.shape)
        return step

    def point(self) -> Array:
        candidate: Array = (self.x - self._step()).astype(self.x.dtype)
        return candidate

    def estimate(self) -> Estimate:
        w = self.point()
        lower = self.weight**2 * (self._hx * self._p.clip(-1, 1)).sum() - np.square(self._step()).sum() / 2
        distance = np.square(np.subtract(w, self.x, dtype=np.float64)).sum() / 2
        return Estimate(w, self._value(w), float(distance), float(lower))

    def slope(self) -> Array:
        return self._step().astype(self.x.dtype)
