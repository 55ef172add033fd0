"""Steps for an operator that knows a simple bound on ``A @ A.H``."""

import math
from abc import abstractmethod

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.operator import Gram
from .._core.types import Array
from ._base import Constraint
from ._iterative import Iterative, Krylov
from ._multiplier import multiplier

# Newton's method for the slack ends at this relative error in the residual; its limit is only a guard.
_SOLVED, _NEWTON_STEPS = 1e-5, 50


class Stepwise(Constraint):
    """A constraint whose steps are one update of its multipliers. An accurate projection is `Krylov`'s."""

    system: Iterative
    exact_steps = False

    @abstractmethod
    def update(self, x: Array, slack: float | None) -> Array:
        """A step with this slack, or with the one that the radius asks for."""

    def step(self, x: Array) -> Array:
        return self.update(x, None)

    def pull(self, x: Array, slack: float) -> Array:
        return self.update(x, slack)

    def approach(self, x: Array) -> Array:
        # Each starts afresh. LSQR is quicker, but would overshoot a ball, which a bounded step never does.
        fresh = self.system.constraint(self.y, self.radius) if self.radius else Krylov(self.system, self.y, 0)
        return fresh.step(x)

    def project(self, x: Array) -> Array:
        return Krylov(self.system, self.y, self.radius).project(x)


class Preconditioned(Stepwise):
    """A step solves `Krylov`'s equation with the bound in place of ``A @ A.H``, from the last multipliers.

    That takes one product each way. Within the cycle it is Chambolle and Pock's method, which converges
    because it is a bound.
    """

    def __init__(self, system: Iterative, y: Array, radius: float, gram: Gram) -> None:
        super().__init__(system, y, radius)
        self._gram, self._values = gram, gram.values.astype(y.real.dtype)
        self._coefficients = np.zeros(y.shape, y.dtype).reshape(-1, len(gram.values))  # of the multipliers
        self._shift: Array = np.zeros(system.columns, y.dtype)

    def rescale(self, factor: float) -> None:
        self._coefficients *= factor
        self._shift *= factor

    def update(self, x: Array, slack: float | None) -> Array:
        misfit = self.misfit(vectors.combine(1, x, -1, self._shift)).reshape(self._coefficients.shape)
        target = self._gram.transform(misfit) + self._values * self._coefficients
        if slack is None:
            slack = slack_for(np.square(np.abs(target), dtype=float).sum(axis=0), self._values, self.radius)
        self._coefficients = target * (1 / (self._values + slack))
        multipliers = self._gram.inverse(self._coefficients).reshape(-1)
        self._shift = native(self.system.adjoint(multipliers), x.dtype)
        return vectors.combine(1, x, -1, self._shift)


def slack_for(squares: Array, values: Array, radius: float) -> float:
    """The s at which ``(squares * (s / (values + s)) ** 2).sum()`` is radius²; infinite if it never is."""
    if not radius:
        return 0.0
    t = multiplier(squares / radius / radius, values, _SOLVED, _NEWTON_STEPS)
    return 1 / t if t else math.inf
