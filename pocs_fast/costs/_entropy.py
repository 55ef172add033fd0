"""The entropic cost."""

import numpy as np

from .._core import vectors
from .._core.types import Array
from ._base import Cost
from ._solver import Solver
from ._traits import Traits


class Entropy(Cost, name="entropy"):
    """The entropic cost ``sum((|x| + 1/e) * log(|x| + 1/e) + 1/e)`` of real or complex data.

    It is convex, smooth and zero at zero: quadratic for ``|x|`` well below 1/e, and a little
    steeper than the ℓ1 norm above. It is the one cost that depends on the data's scale.

    Examples
    --------
    >>> round(pf.Entropy()([0.0, 1 - 1 / np.e]), 6)
    0.367879
    """

    def __repr__(self) -> str:
        return "Entropy()"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        return Traits(non_negative=True, separable=True)

    def _known_minimiser(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _first_plan_format(self) -> int:
        return 2

    def _compute_value(self, x: Array, threads: int) -> float:
        return vectors.radial("entropy", 0, x, None, threads)

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        slope = np.empty_like(x)
        vectors.radial("entropy slope", 0, x, slope, threads)
        return slope

    def _make_solver(self, like: Array, threads: int) -> Solver:
        def prox(x: Array, weight: float) -> Array:
            shrunk = np.empty_like(x)
            vectors.radial("entropy prox", weight, x, shrunk, threads)
            return shrunk

        return self._exact_solver(prox, threads)
