"""The ℓ1 norm, of the samples or of a transform, with weights and groups."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _kernels
from .._core import vectors
from .._core.arrays import as_real, check_weights, native
from .._core.checks import integer
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from ._analysis import AnalysisSolver
from ._base import Cost
from ._projection import Level
from ._solver import Solver
from ._traits import Traits
from ._transforms import transform_for

# Newton's method nearly always ends within this many passes; selection takes over if it has not.
_PASSES = 24


class L1(Cost, name="l1"):
    """The ℓ1 norm ``sum(weights * |T @ x|)`` of real or complex data.

    Parameters
    ----------
    transform : None, str, matrix or linear operator
        T is the identity; or with ``"dct"`` the orthonormal DCT-II; or the orthogonal wavelet that PyWavelets
        knows by this name, such as ``"db4"``, at any size. Otherwise it is a tight frame on the flattened
        data: ``T.H @ T`` is a multiple of the identity, which is checked. The prox of a frame that has more
        coefficients than samples is iterative.
    weights : array_like, optional
        A factor of zero or more for each coefficient, or for each group. It broadcasts to them.
    group_axis : int, optional
        The coefficients along this axis count together by their Euclidean norm, as in the group lasso. The
        DCT and wavelets do not run along it.

    Notes
    -----
    The coefficients have the data's shape. A wavelet's are periodic, at the most levels, and laid out as by
    ``pywt.coeffs_to_array``. Those of a larger frame have its `dimsd`, or else are flat.

    Examples
    --------
    >>> pf.L1().prox([3.0, -0.5, 1.5], 1.0)
    array([2. , 0. , 0.5])
    >>> pf.L1(group_axis=1)([[3, 4], [0, 1]])
    6.0
    """

    _split_order = 1
    # For pickles from before there were these.
    weights: Array | None = None
    group_axis: int | None = None

    def __init__(
        self, transform: Any = None, *, weights: ArrayLike | None = None, group_axis: int | None = None
    ) -> None:
        self.transform, self._transform = transform, transform_for(transform)
        self.weights = None if weights is None else check_weights("weights", weights, "cost")
        self.group_axis = None if group_axis is None else integer("group_axis", group_axis)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_transform"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._transform = transform_for(self.transform)

    def __repr__(self) -> str:
        given = [repr(self.transform)] * (self.transform is not None) + ["weights=..."] * (
            self.weights is not None
        )
        return f"L1({', '.join(given + [f'group_axis={self.group_axis}'] * (self.group_axis is not None))})"

    @property
    def _is_even(self) -> bool:
        """Whether every coefficient counts alone, and alike."""
        return self.weights is None and self.group_axis is None

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        shaped = self._transform.columns is not None or (self.weights is not None and self.weights.ndim > 0)
        return Traits(non_negative=True, separable=self._is_plain_l1(), fixed_shape=shaped, order=0)

    def _known_minimiser(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _is_plain_l1(self) -> bool:
        return self.transform is None and self._is_even

    def _first_plan_format(self) -> int:
        return 2 if self._is_even and (self.transform is None or str(self.transform) == "dct") else 3

    def _as_native(self, name: str, x: ArrayLike, threads: int) -> Array:
        data, transform = super()._as_native(name, x, threads), self._transform
        if transform.columns not in (None, data.size):
            raise ValueError(f"{name} has {data.size} samples but transform takes {transform.columns}")
        return data.astype(np.result_type(data, np.complex64), copy=False) if transform.is_complex else data

    def _grouped(self, ndim: int) -> int | None:
        if self.group_axis is not None and not -ndim <= self.group_axis < ndim:
            raise ValueError(
                f"group_axis={self.group_axis} is not an axis of the coefficients, which have {ndim}"
            )
        return None if self.group_axis is None else self.group_axis % ndim

    def _axes(self, shape: Shape) -> Shape:
        skipped = self._grouped(len(shape)) if self._transform.columns is None else None
        return tuple(axis for axis in range(len(shape)) if axis != skipped)

    def _forward(self, x: Array, threads: int) -> Array:
        return self._transform.forward(x, self._axes(x.shape), threads)

    def _adjoint(self, coefficients: Array, shape: Shape, threads: int) -> Array:
        return self._transform.adjoint(coefficients, shape, self._axes(shape), threads)

    def _weights_for(self, shape: Shape) -> Array:
        """The weights of coefficients of this shape, with length 1 along a group."""
        axis, given = self._grouped(len(shape)), np.ones(()) if self.weights is None else self.weights
        groups = tuple(n for other, n in enumerate(shape) if other != axis)
        kept = tuple(1 if other == axis else n for other, n in enumerate(shape))
        try:
            spread = np.broadcast_to(given, kept if given.ndim == len(shape) else groups)
        except ValueError:
            if given.shape != (math.prod(groups),):
                raise ValueError(f"weights has shape {given.shape}; it must broadcast to {groups}") from None
            spread = given
        return np.ascontiguousarray(spread).reshape(kept)

    def _shrink(self, coefficients: Array, threshold: float, out: Array | None, threads: int) -> float:
        """Put the soft threshold in `out`. With a threshold of zero, return the norm."""
        if self._is_even:
            return vectors.radial("excess", threshold, coefficients, out, threads)
        shape, axis = coefficients.shape, self._grouped(coefficients.ndim)
        outer, members = (1, 1) if axis is None else (math.prod(shape[:axis]), shape[axis])
        sides = outer, members, -1, 1 + (coefficients.dtype.kind == "c")
        return _kernels.shrink.groups(
            as_real(coefficients).reshape(sides),
            self._weights_for(shape).reshape(outer, -1),
            threshold,
            None if out is None else as_real(out).reshape(sides),
            effective_n_threads(threads, coefficients.size),
        )

    def _compute_value(self, x: Array, threads: int) -> float:
        return self._shrink(self._forward(x, threads), 0, None, threads)

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        coefficients = self._forward(x, threads)
        signs = np.empty_like(coefficients)
        if self._is_even:
            vectors.radial("above", 0, coefficients, signs, threads)
        else:
            sizes = np.abs(coefficients)
            if (axis := self._grouped(sizes.ndim)) is not None:
                sizes = np.hypot.reduce(sizes, axis, keepdims=True)
            signs[...] = coefficients / np.where(sizes, sizes, 1) * self._weights_for(signs.shape)
        return self._adjoint(signs, x.shape, threads)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        bound, shape = self._transform.bound, like.shape

        def excess(coefficients: Array, threshold: float) -> Array:
            self._shrink(coefficients, threshold, out := np.empty_like(coefficients), threads)
            return out

        def prox(x: Array, weight: float) -> Array:
            w = self._adjoint(excess(self._forward(x, threads), bound * weight), shape, threads)
            return w if bound == 1 else native(w / bound, x.dtype)

        if self._transform.square:
            return self._exact_solver(prox, threads)
        return AnalysisSolver(
            lambda x: self._forward(x, threads),
            lambda dual: self._adjoint(dual, shape, threads),
            bound,
            excess,
            lambda w: self._compute_value(w, threads),
            threads,
        )

    def _weight_at_level(self, x: Array, level: Level, threads: int) -> float | None:
        if not (self._is_even and self._transform.square and self._transform.bound == 1):
            return None
        # The cost after thresholding is convex and piecewise linear in the threshold, so Newton's
        # method climbs to the root and ends when a step drops no more samples (Michelot, 1986).
        coefficients, weight, before = self._forward(x, threads), 0.0, math.inf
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
