"""The public reconstruction call."""

import math
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, vectors
from .._core.arrays import floating, native
from .._core.control import Control
from .._core.info import Info
from .._core.layout import Layout
from .._core.operator import Structured
from .._core.parallel import inheriting, resolve
from .._core.types import Array, Callback, Limits, Refinement, Running, Shape
from .._measurements import Bounds, Constraint, System
from ..costs import Cost
from ..costs._interface import as_cost, as_functional
from ..sets import system_of
from ._run import Run, default_tol

# An A that shrinks a constant below this share of its gain cannot measure an offset.
_BLIND = 1e-3


@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str = ...,
    *,
    shape: Shape | None = ...,
    sigma: float | Literal["auto"] = ...,
    bounds: Limits | None = ...,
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
    sigma: float | Literal["auto"] = ...,
    bounds: Limits | None = ...,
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
    sigma: float | Literal["auto"] = ...,
    bounds: Limits | None = ...,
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
    sigma: float | Literal["auto"] = 0.0,
    bounds: Limits | None = None,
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
    sigma : float or "auto"
        The noise's standard deviation in each measurement; zero for exact ones. ``"auto"`` chooses the
        value that predicts the measurements best, which is usually somewhat below the true deviation.
    bounds : (low, high), optional
        Numbers or arrays, or None for no bound. Bounds make the result real.
    refine : bool or "nonlocal"
        Continue with sliding-DCT shrinkage in place of the cost. It recovers texture in photographs,
        and is used only as far as it helps. ``"nonlocal"`` then goes on with groups of similar patches,
        which recovers more. Signals are refused.
    x0 : array_like, optional
        A start, such as the previous frame.
    tol : float, optional
        Stop when a cycle changes the signal by less than this share of its spread about its mean. The
        default grows with the size, from 1e-7 for a few samples to 7e-3 for 512² and more,
        and eases after 500 cycles.
    max_iter, threads, callback, full_output
        As for `Cost.prox`; BLAS keeps its own thread limit. The history has ``"iteration"`` and
        ``"change"``. The info has `residual`, and is `converged` only if that is within its bound,
        give or take 1e-4 of ``norm(y)``. With ``sigma="auto"``, ``info.noise.sigma`` is the choice.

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
    cost, refine = as_cost(cost), checks.refinement(refine)
    automatic = isinstance(sigma, str) and bool(checks.choice("sigma", sigma, ["auto"]))
    deviation = 0.0 if automatic else checks.non_negative("sigma", sigma)
    with inheriting(resolve(threads)):
        system, functional = system_of(A), as_functional(cost)
        _check_order(A, np.shape(y))
        values, shape = system.measurements(y), _signal_shape(system, shape, x0)
        control = Control(default_tol(system.columns) if tol is None else tol, max_iter, threads, callback)
        start = functional.prepare("the signal", np.zeros(shape, values.dtype), 1)
        box = None if bounds is None else Bounds.of_pair(bounds, shape)
        layout = Layout.of(shape, functional.channel_axis) if refine else None
        if layout is not None and len(layout.active) < 2:
            raise ValueError(
                f"refine={refine!r} is for images and volumes, not shape {shape}; is shape given?"
            )
        constraint = system.constraint(native(values, start.dtype), deviation * math.sqrt(system.rows))
        start = _first_guess(constraint, start) if x0 is None else _given_start(x0, start)

        run = Run(constraint, cost, box, control, easing=tol is None)
        x = run.solve_automatically(start) if automatic else run.solve(start)
        if layout is not None and not control.cancelled and not run.contradicted:
            x = run.refine(x, layout, refine)
        x = run.bounded(x)
        residual = run.residual(x)
    control.converged &= residual <= run.allowed
    noise = None
    if automatic:
        from ..noise import Noise

        noise = Noise(run.radius / math.sqrt(system.rows))
    info = control.finish(lambda: run.shortfall(residual), residual=residual, noise=noise)
    return (x, info) if full_output else x


def _check_order(A: Any, given: Shape) -> None:
    """Raise if the measurements of a built-in operator have its axes in another order."""
    wanted = getattr(A, "dimsd", ()) if isinstance(A, Structured) else ()
    ours, theirs = ([n for n in shape if n > 1] for shape in (wanted, given))
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise ValueError(f"y has shape {given} but A's measurements have shape {wanted}; transpose y")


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
