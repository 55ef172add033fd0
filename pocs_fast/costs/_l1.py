"""The ℓ1 norm, of the samples or of an orthonormal transform."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import vectors
from .._core.arrays import native
from .._core.checks import choice
from .._core.operator import Operator
from .._core.types import Array
from ._base import Cost
from ._projection import Level
from ._solver import Solver
from ._traits import Traits

# Newton's method nearly always ends within this many passes; selection takes over if it has not.
_PASSES = 24
# How far a transform may be from orthonormal. It allows for one that works in single precision.
_ORTHONORMAL = 1e-4


class L1(Cost, name="l1"):
    """The ℓ1 norm ``sum(|T @ x|)`` of real or complex data.

    Parameters
    ----------
    transform : None, "dct" or linear operator
        T is the identity, the orthonormal DCT-II over all axes, or a square orthonormal operator on
        the flattened data, such as a PyLops wavelet. An operator is checked when it is given.

    Examples
    --------
    >>> pf.L1().prox([3.0, -0.5, 1.5], 1.0)
    array([2. , 0. , 0.5])
    """

    _split_order = 1

    def __init__(self, transform: Any = None) -> None:
        self.transform = transform
        self._operator, self._complex = None, False
        if isinstance(transform, str):
            choice("transform", transform, ["dct"])
        elif transform is not None:
            self._operator = Operator("transform", transform)
            self._complex = _check_orthonormal(self._operator)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_operator": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not isinstance(self.transform, str | None):
            self._operator = Operator("transform", self.transform)

    def __repr__(self) -> str:
        return "L1()" if self.transform is None else f"L1({self.transform!r})"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        return Traits(
            non_negative=True,
            separable=self.transform is None,
            fixed_shape=self._operator is not None,
            order=0,
        )

    def _known_minimiser(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _is_plain_l1(self) -> bool:
        return self.transform is None

    def _first_plan_format(self) -> int:
        return 2

    def _as_native(self, name: str, x: ArrayLike, threads: int) -> Array:
        data = super()._as_native(name, x, threads)
        if self._operator is not None and data.size != self._operator.columns:
            raise ValueError(f"{name} has {data.size} samples but transform takes {self._operator.columns}")
        return data.astype(np.result_type(data, np.complex64), copy=False) if self._complex else data

    def _apply_transform(self, x: Array, threads: int, inverse: bool = False) -> Array:
        if self.transform is None:
            return x
        if self._operator is None:
            from scipy import fft

            return native((fft.idctn if inverse else fft.dctn)(x, norm="ortho", workers=threads), x.dtype)
        transformed = self._operator.apply(x, split=not self._complex, adjoint=inverse)
        return native(transformed.reshape(x.shape), x.dtype)

    def _map_coefficients(self, rule: str, parameter: float, x: Array, threads: int) -> Array:
        mapped = np.empty_like(x)
        vectors.radial(rule, parameter, self._apply_transform(x, threads), mapped, threads)
        return self._apply_transform(mapped, threads, inverse=True)

    def _compute_value(self, x: Array, threads: int) -> float:
        return vectors.radial("excess", 0, self._apply_transform(x, threads), None, threads)

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        return self._map_coefficients("above", 0, x, threads)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        return self._exact_solver(
            lambda x, weight: self._map_coefficients("excess", weight, x, threads), threads
        )

    def _weight_at_level(self, x: Array, level: Level, threads: int) -> float:
        # The cost after thresholding is convex and piecewise linear in the threshold, so Newton's
        # method climbs to the root and ends when a step drops no more samples (Michelot, 1986).
        coefficients, weight, before = self._apply_transform(x, threads), 0.0, math.inf
        for _ in range(_PASSES):
            count = vectors.radial("above", weight, coefficients, None, threads)
            if count >= before or count + level.slope == 0:
                return weight
            excess = vectors.radial("excess", weight, coefficients, None, threads)
            weight, before = weight + (excess - level.at(weight)) / (count + level.slope), count
        return select_threshold(np.abs(coefficients).astype(np.float64).ravel(), level)


def select_threshold(sizes: Array, level: Level) -> float:
    """Solve ``sum(max(sizes - t, 0)) = level.at(t)`` in linear time, halving the undecided sizes."""
    total, count, pivot = 0.0, 0, 0.0
    while sizes.size:
        middle = sizes.size // 2
        sizes = np.partition(sizes, middle)
        pivot, upper = float(sizes[middle]), sizes[middle:]
        if total + upper.sum() - (count + upper.size) * pivot <= level.at(pivot):
            total, count, sizes = total + float(upper.sum()), count + upper.size, sizes[:middle]
        else:
            sizes = upper[1:]
    return (total - level.base) / (count + level.slope) if count + level.slope else pivot


def _check_orthonormal(operator: Operator) -> bool:
    """Raise unless the operator is orthonormal; say whether it is complex."""
    if operator.rows != operator.columns:
        raise ValueError(
            f"transform must be square and orthonormal, but has shape {operator.rows, operator.columns}; "
            "a wavelet needs sides that are powers of two"
        )
    x = operator.probe(operator.columns, np.float64, 0)
    image = operator.forward(x)
    error = np.linalg.norm(operator.adjoint(image) - x) + abs(vectors.norm(image) - vectors.norm(x))
    if error > _ORTHONORMAL * vectors.norm(x):
        raise ValueError(
            "transform must be orthonormal: matvec must keep the norm and rmatvec must undo it, "
            f"but they are off by {error / vectors.norm(x):.2g}"
        )
    return bool(image.dtype.kind == "c")
