"""The Euclidean norm."""

import numpy as np

from .._core import vectors
from .._core.control import Control
from .._core.info import Info
from .._core.types import Array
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
        return vectors.norm(x, threads)

    def _subgradient(self, x: Array, threads: int) -> Array:
        size = self._value(x, threads)
        return vectors.combine(1 / size, x, 0, x, threads) if size else np.zeros_like(x)

    def _solver(self, like: Array, threads: int) -> Solver:
        def prox(x: Array, weight: float) -> Array:
            return vectors.combine(1 - weight / max(self._value(x, threads), weight), x, 0, x, threads)

        return self._direct(prox, threads)

    def _project(self, x: Array, level: Level, control: Control) -> tuple[Array, float, Info]:
        size = self._value(x, control.threads)
        if level.slope or size <= 1e6 * level.base:
            return super()._project(x, level, control)
        # For a far point the prox's weight would agree with the norm in all but its last digits.
        slack = 4 * vectors.rounding(x)
        w = vectors.combine((1 - slack) * level.base / size, x, 0, x, control.threads)
        return w, level.base, Info(1, True, gap=slack * size * size)

    def _weight_for(self, x: Array, level: Level, threads: int) -> float:
        size = self._value(x, threads)
        weight = (size - level.base) / (1 + level.slope)
        return weight if weight <= size else -level.base / level.slope
