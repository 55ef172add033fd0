"""The data term of a denoising problem."""

import numpy as np
from numpy.typing import ArrayLike

from .._core import vectors
from .._core.arrays import floating, native
from .._core.types import Array
from ._base import Cost
from ._solver import Solver
from ._traits import Traits


class SquaredError(Cost, name="squared error"):
    """Half the squared distance to given data, ``0.5 * sum(|x - v|**2)``.

    Parameters
    ----------
    v : array_like
        The data, real or complex, of the shape of every later `x`; or one number for all samples.

    Examples
    --------
    >>> pf.SquaredError([1.0, 2.0])([1.0, 0.0])
    2.0
    """

    def __init__(self, v: ArrayLike) -> None:
        self.v = floating("v", v, allow_complex=True).copy()

    def __repr__(self) -> str:
        return f"SquaredError(<shape {self.v.shape}>)"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        return Traits(non_negative=True, separable=not self.v.ndim, fixed_shape=bool(self.v.ndim))

    def _first_plan_format(self) -> int:
        return 2

    def _as_native(self, name: str, x: ArrayLike, threads: int) -> Array:
        data = super()._as_native(name, x, threads)
        if self.v.ndim and data.shape != self.v.shape:
            raise ValueError(
                f"{name} has shape {data.shape}; it must have SquaredError's shape {self.v.shape}"
            )
        return (
            data.astype(np.result_type(data, np.complex64), copy=False) if self.v.dtype.kind == "c" else data
        )

    def _quadratic_target(self, like: Array) -> Array:
        return self._broadcast_v(like)

    def _broadcast_v(self, like: Array) -> Array:
        return native(np.broadcast_to(self.v, like.shape), like.dtype)

    def _compute_value(self, x: Array, threads: int) -> float:
        return vectors.squared_distance(x, self._broadcast_v(x), threads) / 2

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        return vectors.combine(1, x, -1, self._broadcast_v(x), threads)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        v = self._broadcast_v(like)
        return self._exact_solver(
            lambda x, weight: vectors.combine(1 / (1 + weight), x, weight / (1 + weight), v, threads), threads
        )

    def _known_minimiser(self, x: Array) -> Array:
        return self._broadcast_v(x)
