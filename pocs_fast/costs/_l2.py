"""The Euclidean norm."""

import numpy as np

from .. import _vector
from .._types import Array
from ._base import BuiltIn
from ._projection import Level
from ._solver import Solver


class L2(BuiltIn):
    """The Euclidean norm ``sqrt(sum(|x|**2))``, not squared, of real or complex data.

    Examples
    --------
    >>> pf.L2().prox([3.0, 4.0], 2.5)
    array([1.5, 2. ])
    """

    def __repr__(self) -> str:
        return "L2()"

    def _fits_any_shape(self) -> bool:
        return False

    def _value(self, x: Array, threads: int) -> float:
        return _vector.norm(x, threads)

    def _subgradient(self, x: Array, threads: int) -> Array:
        size = self._value(x, threads)
        return _vector.combine(1 / size, x, 0, x, threads) if size else np.zeros_like(x)

    def _solver(self, like: Array, threads: int) -> Solver:
        def prox(x: Array, weight: float) -> Array:
            return _vector.combine(1 - weight / max(self._value(x, threads), weight), x, 0, x, threads)

        return self._direct(prox, threads)

    def _weight_for(self, x: Array, level: Level, threads: int) -> float:
        size = self._value(x, threads)
        weight = (size - level.base) / (1 + level.slope)
        return weight if weight <= size else -level.base / level.slope
