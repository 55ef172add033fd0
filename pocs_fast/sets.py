"""Convex sets. Each has `project` and `contains`, and can be called as its own projection."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core import checks, vectors
from ._core.arrays import floating, native
from ._core.bounds import Bounds
from ._core.control import Control
from ._core.info import warn
from ._core.parallel import resolve
from ._core.types import Array
from ._measurements import System, as_system
from .costs import Cost
from .costs._names import as_cost
from .costs._projection import Level
from .costs._solver import MAX_ITER, TOL

__all__ = ["Affine", "Ball", "Box", "Halfspace", "Hyperplane"]

# The rounding errors that `contains` allows: those of a projection, and again those of its own test.
_ROUNDINGS = 8
# A relative residual above this, about a hundred single-precision roundings, means that no point fits.
_MISFIT = 1e-5


class _Set(ABC):
    def project(self, x: ArrayLike, *, tol: float = TOL, threads: int | None = None) -> Array:
        """Find the point of the set nearest to `x`.

        Parameters
        ----------
        x : array_like
        tol, threads
            As for `Cost.prox`; they matter where the projection is iterative.

        Returns
        -------
        ndarray
            A new array of x's shape.
        """
        team = resolve(threads)
        return self._project(self._prepare(x, team), checks.non_negative("tol", tol), team)

    __call__ = project
    """Calling a set is the same as calling its `project`."""

    def contains(self, x: ArrayLike, *, tol: float = 1e-6) -> bool:
        """Say whether `x` is in the set.

        Parameters
        ----------
        x : array_like
        tol : float
            The violation allowed beyond rounding, relative to the size of the terms that are compared.

        Returns
        -------
        bool
        """
        data = self._prepare(x, 1)
        excess, size = self._violation(data)
        return excess <= (checks.non_negative("tol", tol) + _ROUNDINGS * vectors.rounding(data)) * size

    def _prepare(self, x: ArrayLike, threads: int) -> Array:
        return floating("x", x, allow_complex=True, threads=threads)

    @abstractmethod
    def _project(self, x: Array, tol: float, threads: int) -> Array: ...

    @abstractmethod
    def _violation(self, x: Array) -> tuple[float, float]:
        """By how much the condition fails, and the size of its terms."""


class _Linear(_Set):
    def __init__(self, a: ArrayLike, b: float) -> None:
        given = floating("a", a, allow_complex=True)
        self.a, self.b = given.astype(np.result_type(given, np.float64)), checks.finite("b", b)
        peak = float(np.abs(self.a).max())
        if peak == 0:
            raise ValueError("a is all zero; it must be the normal of a hyperplane")
        length = peak * vectors.norm(self.a / peak)
        self._normal, self._offset = native(self.a / length), self.b / length

    def _prepare(self, x: ArrayLike, threads: int) -> Array:
        data = super()._prepare(x, threads)
        if data.shape != self.a.shape:
            raise ValueError(f"x has shape {data.shape}; it must have a's shape {self.a.shape}")
        return native(data, np.result_type(data, np.complex64)) if self.a.dtype.kind == "c" else data

    def _height(self, x: Array, threads: int) -> float:
        """The signed distance beyond the set."""
        wide = np.result_type(x, np.float64)
        return vectors.inner(native(self._normal, wide), native(x, wide), threads) - self._offset

    def _project(self, x: Array, tol: float, threads: int) -> Array:
        return vectors.combine(1, x, -self._height(x, threads), native(self._normal, x.dtype), threads)

    def _violation(self, x: Array) -> tuple[float, float]:
        return abs(self._height(x, 1)), vectors.norm(x) + abs(self._offset)


class Hyperplane(_Linear):
    """The points with ``sum(a * x) == b``.

    Parameters
    ----------
    a : array_like
        The normal, of the points' shape. For complex data the sum is ``vdot(a, x).real``.
    b : float

    Examples
    --------
    >>> pf.Hyperplane([0.0, 2.0], 2.0).project([5.0, 5.0])
    array([5., 1.])
    """


class Halfspace(_Linear):
    """The points with ``sum(a * x) <= b``.

    Parameters
    ----------
    a : array_like
        The outward normal, of the points' shape. For complex data the sum is ``vdot(a, x).real``.
    b : float

    Examples
    --------
    >>> pf.Halfspace([0.0, 2.0], 2.0).contains([5.0, -5.0])
    True
    """

    def _height(self, x: Array, threads: int) -> float:
        return max(super()._height(x, threads), 0.0)


class Box(_Set):
    """The real points with ``low <= x <= high`` in every sample.

    Parameters
    ----------
    low, high : array_like or None
        Numbers, or arrays that broadcast to the points' shape. None or an infinity is no bound.

    Examples
    --------
    >>> pf.Box(0, None).project([-1.0, 2.0])
    array([0., 2.])
    """

    def __init__(self, low: ArrayLike | None, high: ArrayLike | None) -> None:
        self.low, self.high = Bounds.of(low, high)

    def _prepare(self, x: ArrayLike, threads: int) -> Array:
        data = floating("x", x, threads=threads)
        Bounds(self.low, self.high).check_shape(data.shape)
        return data

    def _project(self, x: Array, tol: float, threads: int) -> Array:
        return Bounds(self.low, self.high).clip(x)

    def _violation(self, x: Array) -> tuple[float, float]:
        return float(np.abs(self._project(x, 0, 1) - x).max()), float(np.abs(x).max())


class Ball(_Set):
    """The points with ``cost(x) <= radius``.

    Parameters
    ----------
    cost : Cost or str
    radius : float

    Examples
    --------
    >>> pf.Ball("l2", 2.5).project([3.0, 4.0])
    array([1.5, 2. ])
    """

    def __init__(self, cost: Cost | str, radius: float) -> None:
        self.cost = as_cost(cost)
        self.radius = self.cost._check_radius(radius)

    def _prepare(self, x: ArrayLike, threads: int) -> Array:
        return self.cost._as_native("x", x, threads)

    def _project(self, x: Array, tol: float, threads: int) -> Array:
        control = Control(tol, MAX_ITER, threads)
        return self.cost._project_onto(x, Level(self.radius, 0.0), control)[0]

    def _violation(self, x: Array) -> tuple[float, float]:
        return self.cost._value_at(x, resolve(None)) - self.radius, abs(self.radius)


class Affine(_Set):
    """The points with ``A @ x.ravel() == y``.

    A dense A is factored once, when first needed. `with_measurements` shares that work with other
    `y`, and `reconstruct` accepts this set in place of A to the same end. If no point fits `y`,
    `project` warns and gives the nearest least-squares fit.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        Real or complex; rows may be redundant. An operator needs `shape`, `matvec` and `rmatvec`.
    y : array_like
        One measurement for each row.

    Examples
    --------
    >>> line = pf.Affine([[1.0, 1.0]], [2.0])
    >>> line.project([0.0, 0.0]), line.with_measurements([4.0]).project([0.0, 0.0])
    (array([1., 1.]), array([2., 2.]))
    """

    def __init__(self, A: Any, y: ArrayLike) -> None:
        self._system: System = system_of(A, copy=True)
        self.y: Array = self._system.measurements(y).copy()

    def with_measurements(self, y: ArrayLike) -> "Affine":
        """The set for other measurements `y` by the same A, sharing its factorisation."""
        return Affine(self, y)

    def _prepare(self, x: ArrayLike, threads: int) -> Array:
        data = super()._prepare(x, threads)
        if data.size != self._system.columns:
            raise ValueError(
                f"x has {data.size} samples but A has {self._system.columns} columns; they must match"
            )
        return native(data, np.result_type(data, np.complex64)) if self.y.dtype.kind == "c" else data

    def _project(self, x: Array, tol: float, threads: int) -> Array:
        flat = native(x.reshape(-1), np.result_type(x, np.float64))
        fidelity = self._system.fidelity(native(self.y, flat.dtype), 0.0)
        projected = fidelity.project(flat)
        residual = fidelity.residual(projected)
        if residual > _MISFIT * (vectors.norm(self.y) + self._system.gain * vectors.norm(flat)):
            warn(f"found no x with A @ x == y: the residual is {residual:.3g}. Do the rows disagree?")
        return native(projected.reshape(x.shape), x.dtype)

    def _violation(self, x: Array) -> tuple[float, float]:
        misfit = self._system.forward(x.reshape(-1)) - self.y
        return vectors.norm(misfit), vectors.norm(self.y) + self._system.gain * vectors.norm(x)


def system_of(A: Any, *, copy: bool = False) -> System:
    """`as_system`, but an `Affine` set lends its own system, with whatever it has factored."""
    return A._system if isinstance(A, Affine) else as_system(A, copy=copy)
