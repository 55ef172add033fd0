"""The base class of all costs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import check_out, deliver, floating, native, numeric, read_only
from .._core.control import Control
from .._core.info import Info
from .._core.parallel import resolve
from .._core.types import Array, Callback
from ._bundle import BundleSolver
from ._projection import Level, project
from ._solver import MAX_ITER, TOL, DirectSolver, Solver, report, solve

if TYPE_CHECKING:
    from ._sum import Sum


class Cost:
    """A convex cost. Costs add, and scale by non-negative numbers.

    To define your own, subclass this and write ``__call__(x)`` and ``subgradient(x)``, and
    ``prox(x, weight)`` if you have an exact one. All else is derived. Without a prox, supporting
    hyperplanes are accumulated instead, which suits up to about a hundred dimensions.

    Examples
    --------
    >>> class Peak(pf.Cost):
    ...     def __call__(self, x):
    ...         return np.abs(x).max()
    ...
    ...     def subgradient(self, x):
    ...         return np.sign(x) * (np.arange(x.size) == np.abs(x).argmax())
    >>> Peak().project_ball([3.0, -0.5], 1.0).round(3)
    array([ 1. , -0.5])
    """

    # Lets `numpy_scalar * cost` reach __rmul__.
    __array_ufunc__ = None

    def __call__(self, x: ArrayLike) -> float:
        """The cost of `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(x)")

    def subgradient(self, x: ArrayLike) -> Array:
        """A subgradient at `x`, of its shape."""
        raise NotImplementedError(f"{type(self).__name__} must define subgradient(x)")

    @overload
    def prox(
        self,
        x: ArrayLike,
        weight: float,
        *,
        out: Array | None = ...,
        tol: float = ...,
        max_iter: int = ...,
        threads: int | None = ...,
        callback: Callback | None = ...,
        full_output: Literal[False] = ...,
    ) -> Array: ...
    @overload
    def prox(
        self,
        x: ArrayLike,
        weight: float,
        *,
        out: Array | None = ...,
        tol: float = ...,
        max_iter: int = ...,
        threads: int | None = ...,
        callback: Callback | None = ...,
        full_output: Literal[True],
    ) -> tuple[Array, Info]: ...
    def prox(
        self,
        x: ArrayLike,
        weight: float,
        *,
        out: Array | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> Array | tuple[Array, Info]:
        """Minimise ``0.5 * |w - x|**2 + weight * cost(w)`` over w.

        Parameters
        ----------
        x : array_like
            The data, in their own units.
        weight : float
            Zero gives a copy of `x`; more gives a lower cost.
        out : ndarray, optional
            Where to put the result. It may be `x`.
        tol : float
            Stop when the duality gap is at most this share of the objective.
        max_iter : int
            Stop after this many iterations, with a `ConvergenceWarning`.
        threads : int, optional
            By default, OpenMP's limit within the usable cores. It changes no bit of the result.
        callback : callable, optional
            Called as ``callback(iteration, w)``; it stops the run by returning True.
        full_output : bool
            Also return an `Info`. Its `gap` bounds the objective's excess over the minimum, and its
            `history` has ``"iteration"``, ``"objective"`` and ``"gap"``.

        Returns
        -------
        w : ndarray
        info : Info
            Only with `full_output`.

        Examples
        --------
        >>> pf.TV().prox([0.0, 1.0], 0.2)
        array([0.2, 0.8])
        """
        usual = tol is TOL and max_iter is MAX_ITER and out is None and threads is None
        if usual and callback is None and not full_output:
            quick = self._quick_prox(x, weight)
            if quick is not None:
                return quick
        control = Control(tol, max_iter, threads, callback)
        weight = checks.non_negative("weight", weight)
        data = self._prepare("x", x, control.threads)
        check_out(out, data.shape, data.dtype)
        solver = self._solver(data, control.threads)
        if weight == 0:
            result, info = data.copy(), Info(0, True, gap=0.0)
        elif solver.exact and not full_output and callback is None:
            solver.start(data, weight)
            solver.advance(1)
            return deliver(solver.point(), out)
        else:
            result, info = solve(solver, data, weight, control)
        return (deliver(result, out), info) if full_output else deliver(result, out)

    def project_ball(
        self,
        x: ArrayLike,
        radius: float,
        *,
        out: Array | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> Any:
        """Find the w nearest to `x` with ``cost(w) <= radius``.

        Parameters
        ----------
        x : array_like
            The point to project. A point inside comes back as a copy.
        radius : float
            The largest cost allowed. If no point has so low a cost, `ValueError` is raised.
        out, tol, max_iter, threads, callback, full_output
            As for `prox`; the objective is ``0.5 * |w - x|**2``.

        Returns
        -------
        w : ndarray
        info : Info
            Only with `full_output`.

        Examples
        --------
        >>> pf.TV().project_ball([0.0, 1.0], 0.5).round(6)
        array([0.25, 0.75])
        """
        control = Control(tol, max_iter, threads, callback)
        level = Level(self._check_radius(radius), 0.0)
        data = self._prepare("x", x, control.threads)
        check_out(out, data.shape, data.dtype)
        result, _, info = self._project(data, level, control)
        return (deliver(result, out), info) if full_output else deliver(result, out)

    def project_epigraph(
        self,
        x: ArrayLike,
        height: float = 0.0,
        *,
        alpha: float = 1.0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> Any:
        """Find the (w, t) nearest to (x, height) with ``t >= alpha * cost(w)``.

        This is the exact projection. With ``alpha=1`` it flattens a photograph; `denoise` finds the
        right amount of smoothing.

        Parameters
        ----------
        x : array_like
        height : float
            The point to project, lifted by one dimension.
        alpha : float
            The paper's α. Above 1 it smooths more.
        tol, max_iter, threads, callback, full_output
            As for `prox`; the objective is ``0.5 * (|w - x|**2 + (t - height)**2)``.

        Returns
        -------
        (w, t) : (ndarray, float)
        info : Info
            Only with `full_output`, as ``((w, t), info)``.

        Examples
        --------
        >>> w, t = pf.L1().project_epigraph([3.0, 0.0])
        >>> w, t
        (array([1.5, 0. ]), 1.5)
        """
        control = Control(tol, max_iter, threads, callback)
        height, alpha = checks.finite("height", height), checks.positive("alpha", alpha)
        data = self._prepare("x", x, control.threads)
        w, value, info = self._project(data, Level(height / alpha, alpha**-2), control)
        result = w, max(alpha * value, height)
        return (result, info) if full_output else result

    def __add__(self, other: "Cost | Literal[0]") -> "Cost":
        if isinstance(other, Cost):
            return _sum(self._terms() + other._terms())
        return self if isinstance(other, int) and other == 0 else NotImplemented  # 0 starts sum()

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Cost":
        if isinstance(factor, Cost):
            return NotImplemented
        factor = checks.non_negative("a cost's factor", factor)
        return _sum([(factor * weight, term) for weight, term in self._terms()])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Cost":
        return self * (1 / checks.positive("a cost's divisor", divisor))

    # What the rest of the package calls, on native arrays. These versions serve a user's cost.

    def _prepare(self, name: str, x: ArrayLike, threads: int) -> Array:
        """`x` checked and native."""
        return floating(name, x, allow_complex=True, threads=threads)

    def _check_radius(self, radius: float) -> float:
        return (checks.non_negative if self._non_negative() else checks.finite)("radius", radius)

    def _non_negative(self) -> bool:
        return False

    def _fits_any_shape(self) -> bool:
        """Whether the cost means the same on a patch of an array as on the whole."""
        return False

    def _channel_axis(self) -> int | None:
        return None

    def _value(self, x: Array, threads: int) -> float:
        return checks.finite(f"the value of {type(self).__name__}", self(read_only(x)))

    def _subgradient(self, x: Array, threads: int) -> Array:
        return returned(f"{type(self).__name__}.subgradient", self.subgradient(read_only(x)), x)

    def _quick_prox(self, x: ArrayLike, weight: float) -> Array | None:
        """The prox of unchecked arguments so small that checking would cost most; None to decline."""
        return None

    def _has_prox(self) -> bool:
        return type(self).prox is not Cost.prox

    def _solver(self, like: Array, threads: int) -> Solver:
        if not self._has_prox():
            return self._bundle(threads)
        name = f"{type(self).__name__}.prox"
        return self._direct(lambda x, weight: returned(name, self.prox(read_only(x), weight), x), threads)

    def _direct(self, prox: Callable[[Array, float], Array], threads: int) -> Solver:
        return DirectSolver(prox, lambda w: self._value(w, threads), threads)

    def _bundle(self, threads: int) -> Solver:
        return BundleSolver(lambda w: (self._value(w, threads), self._subgradient(w, threads)), threads)

    def _minimiser(self, x: Array) -> Array | None:
        """A point of least cost, near `x` if there are many; None if none is known."""
        return None

    def _weight_for(self, x: Array, level: Level, threads: int) -> float | None:
        """The weight whose prox of `x` is on the level, if there is a direct way to it."""
        return None

    def _terms(self) -> "list[tuple[float, Cost]]":
        return [(1.0, self)]

    def _project(self, x: Array, level: Level, control: Control) -> tuple[Array, float, Info]:
        value = self._value(x, control.threads)
        if value <= level.base:
            return x.copy(), value, Info(0, True, gap=0.0)
        found = project(self, x, value, level, control)
        return found.point, found.value, report(control, found.gap, found.objective)


class BuiltIn(Cost):
    """A non-negative cost of this package, which implements the private methods."""

    def __call__(self, x: ArrayLike, *, threads: int | None = None) -> float:
        """The cost of `x`."""
        team = resolve(threads)
        return self._value(self._prepare("x", x, team), team)

    def subgradient(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """A subgradient at `x`, of its shape."""
        team = resolve(threads)
        return self._subgradient(self._prepare("x", x, team), team)

    def _non_negative(self) -> bool:
        return True

    def _fits_any_shape(self) -> bool:
        return True

    def _has_prox(self) -> bool:
        return True

    def _minimiser(self, x: Array) -> Array | None:
        return np.zeros_like(x)


def returned(name: str, result: ArrayLike, like: Array) -> Array:
    """What a user's function returned, checked, as a fresh native array like its argument."""
    array = numeric(f"the result of {name}", result, allow_complex=like.dtype.kind == "c")
    if array.shape != like.shape:
        raise ValueError(f"{name} returned shape {array.shape} for an argument of shape {like.shape}")
    return floating(f"the result of {name}", native(array, like.dtype), allow_complex=True).copy()


def _sum(terms: list[tuple[float, Cost]]) -> "Sum":
    from ._sum import Sum  # a Sum is itself a Cost

    return Sum(terms)
