"""The public reconstruction call."""

import math
from typing import Any, Literal, TypeAlias, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, vectors
from .._core.arrays import floating, native
from .._core.control import Control
from .._core.info import Info
from .._core.layout import Layout
from .._core.types import Array, Callback, Refinement, Running, Shape
from .._measurements import Bounds, Constraint, System
from .._measurements._dense import Dense
from ..costs import L1, Cost
from ..costs._interface import as_cost, as_functional, terms
from ..sets import system_of
from . import _polish, _refine
from ._cycle import Cycle

_Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]

# The residual may exceed its bound by this share of norm(y), or by a given `tol` of it if that is less.
_FIT = 1e-4
# The loosest default `tol`. A tighter default eases towards it after a few hundred cycles, because
# small degenerate problems end in a long tail of negligible changes.
_LOOSEST, _PATIENCE = 7e-3, 500
# The easing is steep, so that it leaves alone a run that ends before `_PATIENCE`.
_EASING_POWER = 5
# The default `tol` is in proportion to the size, and reaches `_LOOSEST` at 512². It is never below about
# one single-precision rounding.
_TOL_A_SAMPLE, _TIGHTEST = 2.7e-8, 1e-7
# The roundings that are not counted in the residual, and in a cycle's change.
_FIT_ROUNDINGS, _CHANGE_ROUNDINGS = 100, 10
# An A that shrinks a constant below this share of its gain cannot measure an offset.
_BLIND = 1e-3
# The cycle of the first attempt at an exact sparse solution, and the least wait for the next. The wait
# grows by half the count, so that failures cost little.
_FIRST_POLISH, _POLISH_INTERVAL = 6, 4
# The residual costs a product with A, so before the signal settles it is computed only this often.
_RESIDUAL_INTERVAL = 20
# The measurements contradict each other if the residual's excess has not fallen to this share of its least
# while the cycles grew by this factor and this number. Empirical.
_PROGRESS, _STUCK_FACTOR, _STUCK_CYCLES = 0.98, 1.5, 30
# The most alternations between the bounds and the measurements after refining; it ends once both hold.
_SETTLING_CYCLES = 300


@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str = ...,
    *,
    shape: Shape | None = ...,
    sigma: float = ...,
    bounds: _Limits | None = ...,
    refine: Refinement = ...,
    x0: ArrayLike | None = ...,
    tol: float | None = ...,
    full_output: Literal[False] = ...,
    **run: Unpack[Running],
) -> Array: ...
@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str = ...,
    *,
    shape: Shape | None = ...,
    sigma: float = ...,
    bounds: _Limits | None = ...,
    refine: Refinement = ...,
    x0: ArrayLike | None = ...,
    tol: float | None = ...,
    full_output: Literal[True],
    **run: Unpack[Running],
) -> tuple[Array, Info]: ...
@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str = ...,
    *,
    shape: Shape | None = ...,
    sigma: float = ...,
    bounds: _Limits | None = ...,
    refine: Refinement = ...,
    x0: ArrayLike | None = ...,
    tol: float | None = ...,
    full_output: bool,
    **run: Unpack[Running],
) -> Array | tuple[Array, Info]: ...
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str = "tv",
    *,
    shape: Shape | None = None,
    sigma: float = 0.0,
    bounds: _Limits | None = None,
    refine: Refinement = False,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 3000,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Info]:
    """Find the signal of least cost that fits the measurements ``y = A @ x.ravel()``.

    It minimises ``cost(x)`` subject to ``norm(A @ x.ravel() - y) <= sigma * sqrt(len(y))``. There is
    no weight to tune, and the scale of `A` and `y` does not matter.

    Parameters
    ----------
    A : array_like, sparse matrix, linear operator or Affine
        An operator needs `shape`, `matvec` and `rmatvec`, and is never made dense. An `Affine` set
        lends its matrix and factorisation.
    y : array_like
        The measurements. The result has their precision, and is complex if they or `A` are.
    cost : Cost or str
    shape : tuple of int, optional
        The signal's shape. By default the operator's `dims`, else that of `x0`, else flat.
    sigma : float
        The noise's standard deviation in each measurement; zero for exact ones.
    bounds : (low, high), optional
        Numbers or arrays, or None for no bound. Bounds make the result real.
    refine : bool or "nonlocal"
        Continue with sliding-DCT shrinkage in place of the cost. It recovers texture in photographs,
        and is skipped for a flat graphic that the cost recovered. ``"nonlocal"`` then goes on with
        groups of similar patches, which recovers more. Signals are refused.
    x0 : array_like, optional
        A start, such as the previous frame.
    tol : float, optional
        Stop when a cycle changes the signal by less than this share of its spread about its mean. The
        default grows with the size, from 1e-7 for a few samples to 7e-3 for 512² and more,
        and eases after 500 cycles.
    max_iter, threads, callback, full_output
        As for `Cost.prox`; BLAS keeps its own thread limit. The history has ``"iteration"`` and
        ``"change"``. The info has `residual`, and is `converged` only if that is within its bound,
        give or take 1e-4 of ``norm(y)``.

    Returns
    -------
    x : ndarray
    info : Info
        Only with `full_output`.

    Examples
    --------
    >>> steps = np.repeat([0.0, 3.0, 1.0], 20)
    >>> A = np.random.default_rng(0).standard_normal((20, 60))
    >>> pf.snr(steps, pf.reconstruct(A, A @ steps)) > 80
    True
    """
    cost, sigma, refine = as_cost(cost), checks.non_negative("sigma", sigma), checks.refinement(refine)
    system, functional = system_of(A), as_functional(cost)
    values, shape = system.measurements(y), _signal_shape(system, shape, x0)
    default = min(max(_TOL_A_SAMPLE * system.columns, _TIGHTEST), _LOOSEST)
    control = Control(default if tol is None else tol, max_iter, threads, callback)
    start = functional.prepare("the signal", np.zeros(shape, values.dtype), 1)
    box, layout = _box(bounds, start), Layout.of(shape, functional.channel_axis) if refine else None
    if layout is not None and len(layout.active) < 2:
        raise ValueError(f"refine={refine!r} is for images and volumes, not shape {shape}; is shape given?")
    constraint = system.constraint(native(values, start.dtype), sigma * math.sqrt(system.rows))
    start = _first_guess(constraint, start) if x0 is None else _given_start(x0, start)

    run = _Run(constraint, box, control, easing=tol is None)
    # OpenBLAS's and OpenMP's idle threads spin on each other's cores; the cycle is quicker with one team.
    team = 1 if system.uses_blas else control.threads
    x = run.solve(cost, start, team)
    if layout is not None and not control.cancelled:
        x = run.refine(x, layout, refine, control.threads)
    x = run.bounded(x)
    residual = run.residual(x)
    control.converged &= residual <= run.allowed

    def shortfall() -> str:
        if residual <= run.allowed:
            return f"a cycle's relative change is {run.change:.3g}, above tol={control.tol:g}; raise max_iter"
        return (
            f"the residual {residual:.3g} is above its bound {constraint.radius:.3g}, so the measurements "
            f"seem to contradict each other{'' if box is None else ' or the bounds'}. If they are noisy, "
            f"pass their deviation as sigma, at least {residual / math.sqrt(system.rows):.3g}; "
            "if not, raise max_iter"
        )

    info = control.finish(shortfall, residual=residual)
    return (x, info) if full_output else x


def _signal_shape(system: System, shape: Shape | None, x0: ArrayLike | None) -> Shape:
    if shape is None:
        given = () if x0 is None else np.shape(x0)
        return system.signal_shape or (
            given if given and math.prod(given) == system.columns else (system.columns,)
        )
    shape = checks.shape("shape", shape)
    if math.prod(shape) != system.columns:
        raise ValueError(f"shape={shape} has {math.prod(shape)} samples but A has {system.columns} columns")
    return shape


def _box(bounds: Any, like: Array) -> Bounds | None:
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("bounds must be a pair (low, high), with None for no bound")
    box = Bounds.of(*bounds)
    box.check_shape(like.shape)
    return box


def _given_start(x0: ArrayLike, like: Array) -> Array:
    start = floating("x0", x0, allow_complex=True)
    if start.shape not in (like.shape, (like.size,)):
        raise ValueError(f"x0 has shape {start.shape}; it must have the signal's shape {like.shape}")
    if start.dtype.kind == "c" and like.dtype.kind != "c":
        raise TypeError("x0 is complex but A and y are real; pass a real x0")
    return native(start, like.dtype).reshape(like.shape)


def _first_guess(constraint: Constraint, like: Array) -> Array:
    """The operator's own guess, or the constant that fits best: the cycle is slow to find large offsets."""
    if constraint.system.guess is not None and like.dtype.kind == "f":
        return constraint.system.guess(constraint.y).reshape(like.shape)
    image = native(constraint.system.forward(np.ones(like.size, like.dtype)), like.dtype)
    size = vectors.norm(image)
    if size <= _BLIND * constraint.system.gain * math.sqrt(len(image)):
        return like
    return np.full_like(like, vectors.inner(image, constraint.y) / size / size)


class _Run:
    """Runs the cycles, and decides when they are done."""

    def __init__(self, constraint: Constraint, box: Bounds | None, control: Control, easing: bool) -> None:
        self._constraint, self._box, self._control = constraint, box, control
        self._easing = easing
        self._eps, self.change = vectors.rounding(constraint.y), math.inf
        fit = max(_FIT if easing else min(control.tol, _FIT), _FIT_ROUNDINGS * self._eps)
        self.allowed = constraint.radius + fit * vectors.norm(constraint.y)

    def bounded(self, x: Array) -> Array:
        return x if self._box is None else self._box.clip(x.real)

    def residual(self, x: Array) -> float:
        return self._constraint.residual(native(x, self._constraint.y.dtype).reshape(-1))

    def solve(self, cost: Cost, start: Array, threads: int) -> Array:
        control, constraint = self._control, self._constraint
        start = constraint.step(start.reshape(-1)).reshape(start.shape)
        cycle, least, least_at = Cycle(constraint, cost, self._box, start, threads), math.inf, 0
        attempt = _FIRST_POLISH if self._can_polish(cost) else math.inf
        while True:
            cycle.step()
            x, count = cycle.x, control.iterations + 1
            size = vectors.inner(x, x, threads)
            spread = math.sqrt(max(size - abs(complex(x.mean())) ** 2 * x.size, 0))
            floor = _CHANGE_ROUNDINGS * self._eps * math.sqrt(size)
            self.change = max(cycle.change - floor, 0) / (spread or math.sqrt(size) or 1)
            tol = control.tol
            if self._easing:
                tol = min(tol * (1 + (count / _PATIENCE) ** _EASING_POWER), _LOOSEST)
            settled, residual = self.change <= tol, math.inf
            if count >= attempt:
                attempt = count + _POLISH_INTERVAL + count // 2
                assert isinstance(constraint.system, Dense)
                exact = _polish.sparse_solution(constraint.system, constraint.y, x.reshape(-1))
                if exact is not None:
                    x, settled = exact.reshape(x.shape), True
            if settled or count % _RESIDUAL_INTERVAL == 0:
                residual = self.residual(self.bounded(x))
                if residual - constraint.radius < _PROGRESS * (least - constraint.radius):
                    least, least_at = residual, count
            done = settled and residual <= self.allowed
            overdue = count > _STUCK_CYCLES + _STUCK_FACTOR * least_at
            stuck = least > self.allowed and self.change <= max(control.tol, _FIT) and overdue
            if control.record(1, lambda x=x: self.bounded(x), done, change=self.change) or stuck:  # type: ignore[misc]
                return x

    def _can_polish(self, cost: Cost) -> bool:
        system, parts = self._constraint.system, [term for _, term in terms(cost)]
        plain = len(parts) == 1 and type(parts[0]) is L1 and parts[0].transform is None
        exact = self._box is None and self._constraint.radius == 0 and bool(self._constraint.y.any())
        return (
            plain
            and exact
            and isinstance(system, Dense)
            and _polish.ROWS_A_SPIKE <= system.rows < system.columns
        )

    def refine(self, x: Array, layout: Layout, kind: Refinement, threads: int) -> Array:
        control, converged = self._control, self._control.converged
        for found in _refine.cycles(self._constraint, self._box, x, layout, kind, threads):
            change = math.sqrt(vectors.squared_distance(found, x, threads)) / vectors.norm(found, threads)
            x = found
            control.record(1, lambda x=x: self.bounded(x), converged, change=change)  # type: ignore[misc]
            if control.cancelled:
                control.converged = False
                return x
        for _ in range(_SETTLING_CYCLES):  # settle into both the bounds and the measurements
            if self.residual(inside := self.bounded(x)) <= self.allowed:
                break
            x = self._constraint.step(native(inside, x.dtype).reshape(-1)).reshape(x.shape)
        return x
