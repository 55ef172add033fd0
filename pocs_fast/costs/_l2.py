"""The Euclidean norm."""

import numpy as np

from .._core import vectors
from .._core.info import Info
from .._core.types import Array
from ._base import Cost
from ._projection import Level
from ._solver import ROUNDINGS, Solver
from ._traits import Traits

# Beyond this many radii, the prox's weight would agree with the norm in all but its last digits.
_FAR = 1e6


class L2(Cost, name="l2"):
    """The Euclidean norm ``sqrt(sum(|x|**2))``, not squared, of real or complex data.

    Examples
    --------
    >>> pf.L2().prox([3.0, 4.0], 2.5)
    array([1.5, 2. ])
    """

    _split_order = 2

    def __repr__(self) -> str:
        return "L2()"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        return Traits(non_negative=True)

    def _known_minimiser(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _first_plan_format(self) -> int:
        return 2

    def _compute_value(self, x: Array, threads: int) -> float:
        return vectors.norm(x, threads)

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        size = self._compute_value(x, threads)
        return vectors.combine(1 / size, x, 0, x, threads) if size else np.zeros_like(x)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        def prox(x: Array, weight: float) -> Array:
            return vectors.combine(
                1 - weight / max(self._compute_value(x, threads), weight), x, 0, x, threads
            )

        return self._exact_solver(prox, threads)

    def _closed_projection(
        self, x: Array, value: float, level: Level, threads: int
    ) -> tuple[Array, float, Info] | None:
        if level.slope or value <= _FAR * level.base:
            return None
        margin = ROUNDINGS * vectors.rounding(x)
        w = vectors.combine((1 - margin) * level.base / value, x, 0, x, threads)
        return w, level.base, Info(1, True, gap=margin * value * value)

    def _weight_at_level(self, x: Array, level: Level, threads: int) -> float:
        size = self._compute_value(x, threads)
        weight = (size - level.base) / (1 + level.slope)
        return weight if weight <= size else -level.base / level.slope
