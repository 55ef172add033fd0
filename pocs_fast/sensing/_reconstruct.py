"""The public reconstruction call."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _options
from .._core import checks, vectors
from .._core.arrays import check_out, deliver, floating, native
from .._core.control import Control
from .._core.info import Info, warn
from .._core.parallel import inheriting, resolve
from .._core.progress import bar
from .._core.types import Array, Axes, Callback, Limits, Refinement, Shape, Sigma
from .._inverse import engine, sinogram
from .._inverse.faults import Faults
from .._inverse.prior import Prior
from .._inverse.problem import MAX_ITER, Problem, Solution
from .._inverse.risk import Gcv
from .._inverse.rule import Strength
from .._inverse.stopping import Stopping, default_tol
from .._measurements import Fidelity, System
from ..costs import TV, Cost, _orders
from ..noise import Noise
from ..sets import system_of
from ._many import solve_each
from ._observed import observed

# An A that shrinks a constant below this share of its gain cannot measure an offset.
_BLIND = 1e-3


class _ReconstructKeywords(_options.Keywords, total=False):
    shape: Shape | None
    x0: ArrayLike | None
    weight: ArrayLike | None
    axes: Axes
    progress: bool


@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_ReconstructKeywords],
) -> Array: ...
@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_ReconstructKeywords],
) -> tuple[Array, Info]: ...
@overload
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: bool,
    **options: Unpack[_ReconstructKeywords],
) -> Array | tuple[Array, Info]: ...
def reconstruct(
    A: Any,
    y: ArrayLike,
    cost: Cost | str | None = "tv",
    *,
    shape: Shape | None = None,
    sigma: Sigma = 0.0,
    alpha: float = 1.0,
    weight: ArrayLike | None = None,
    axes: Axes = None,
    mask: ArrayLike | None = None,
    out: Array | None = None,
    bounds: Limits | None = None,
    refine: Refinement = False,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = MAX_ITER,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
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
        ``"auto"`` chooses the order of smoothness by cross-validation, and ``info.notes`` says which.
    shape : tuple of int, optional
        The signal's shape. By default the operator's `dims`, else that of `x0`, else flat.
    sigma : float, array_like or "auto"
        The noise's standard deviation, for all measurements or for each; zero for exact ones. That of
        complex noise is √2 times that of its real part. ``"auto"``
        chooses the value that predicts the measurements best, which is usually somewhat below the true
        deviation. It also leaves out outliers and allows for noise that grows with the measurement,
        with `Radon` for dead detectors and stripes, and with `Blur` for hot pixels.
    alpha : float
        A factor on the cost's strength that `sigma` implies: above 1 smooths more, below 1 less.
    weight : float or array_like, optional
        Minimise ``0.5 * norm(A @ x.ravel() - y)**2 + weight * cost(x)`` instead. A stated `sigma` then
        divides the misfit. With `axes` it may be an array, with a weight for each problem.
    axes : int or sequence of int, optional
        The axes of `y` along which one problem's measurements lie. The others index separate problems, which
        share `A`. In the result, the signal's axes stand in place of the first of these. `mask`, an array of
        `sigma` and `x0` are for one problem, or have the axes of all.
    mask : array_like of bool, optional
        True where a measurement counts. The others may hold anything, NaN too. It broadcasts to `y`, whose
        own mask applies if it is a masked array.
    out : ndarray, optional
        Where to put the result.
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
    max_iter : int
        The most cycles, with those of a refinement.
    progress : bool
        Show a progress bar on standard error.
    threads, callback, full_output
        As for `Cost.prox`; BLAS keeps its own thread limit. The history has ``"iteration"`` and
        ``"change"``. The info has `weight` and `residual`, and is `converged` only if that is within its
        bound, give or take 1e-4 of ``norm(y)``. With ``sigma="auto"``, ``info.noise.sigma`` is the choice,
        `notes` says what was wrong with the measurements, and `mask` which were used.

    Returns
    -------
    x : ndarray
    info : Info
        Only with `full_output`.

    Raises
    ------
    ValueError
        If the shapes of `A`, `y` and `shape` disagree, a measurement that counts is not finite, or an
        operator's `rmatvec` is far from its adjoint.

    Warns
    -----
    ConvergenceWarning
        If the measurements contradict each other or the bounds, or if `max_iter` came before `tol` or left no
        room for `refine`.
    UserWarning
        If ``sigma="auto"`` left measurements out.

    See Also
    --------
    BlockSensing, FourierSensing, Radon, Blur : Operators for `A`.
    Affine : Factor a matrix once for many `y`.
    deconvolve

    Notes
    -----
    It alternates between the cost and the measurements as in [1]_, but reflects through both
    (Douglas–Rachford), so the limit is the exact minimiser. ``sigma="auto"`` minimises generalised
    cross-validation [2]_, and a refinement is plug-and-play [3]_.

    References
    ----------
    .. [1] Tofighi, Köse and Çetin, "Projection onto convex sets (POCS) based signal reconstruction framework
       with an associated cost function", arXiv 1402.2088, 2014.
    .. [2] Golub, Heath and Wahba, "Generalized cross-validation as a method for choosing a good ridge
       parameter", Technometrics 21(2), 1979.
    .. [3] Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction", IEEE
       GlobalSIP, 2013.

    Examples
    --------
    >>> steps = np.repeat([0.0, 3.0, 1.0], 20)
    >>> A = np.random.default_rng(0).standard_normal((20, 60))
    >>> pf.snr(steps, pf.reconstruct(A, A @ steps)) > 80
    True
    """
    given = dict(locals())
    with inheriting(resolve(threads)), bar(checks.flag("progress", progress)):
        system = system_of(A)
        if axes is None:
            x, info = _solve(A, system, y, given)
        else:
            shape = _signal_shape(system, shape, None)
            x, info = solve_each(functools.partial(_solve, A, system), y, shape, given)
    return (x, info) if full_output else x


def _solve(A: Any, system: System, y: ArrayLike, given: Mapping[str, Any]) -> tuple[Array, Info]:
    """Pick the fidelity, the prior and the risk estimate for one vector of measurements, and solve."""
    x0, out = given["x0"], given["out"]
    options = _options.check(shape := _signal_shape(system, given["shape"], x0), given, TV())
    seen = observed(A, system, y, options.sigma, given["mask"])
    like = _checked_signal(shape, seen.y.dtype, options, seen.deviation, out, given["weight"])
    fidelity, prior = seen.fidelity(system, like.dtype), Prior(options.cost, options.bounds)
    start = functools.partial(_first_guess, like, None if x0 is None else _given_start(x0, like))
    tol = default_tol(system.columns) if options.tol is None else options.tol
    control = Control(tol, options.max_iter or MAX_ITER, options.threads, given["callback"])
    show = np.asarray if options.bounds is None else lambda x: prior.bounded(x).real
    variance, stated = (seen.deviation or 1.0) ** 2, None
    if given["weight"] is not None:
        strength = options.alpha * variance * checks.non_negative("weight", given["weight"])
        fidelity, stated = fidelity.like(fidelity.y), Strength(strength) if strength else None
    stopping = Stopping(easing=options.tol is None)
    problem = Problem(fidelity, prior, Gcv, start, stopping, control, show=show, stated=stated)

    faults, notes = Faults.screened(fidelity) if seen.deviation is None else None, []
    if options.candidates:
        problem = engine.with_best_prior(
            problem, [Prior(one, options.bounds) for one in options.candidates], faults
        )
        notes.append(_orders.note(problem.prior.cost))
    solution, faults, _ = engine.solve(problem, faults, options.alpha, options.refine)
    weight = solution.implied if solution.strength is None else solution.strength.value
    info = _report(problem, solution, faults, seen.shape)
    info = replace(info, notes=(*notes, *info.notes), weight=None if weight is None else weight / variance)
    return deliver(np.ascontiguousarray(show(solution.x)), out), info


def _checked_signal(
    shape: Shape, dtype: Any, options: _options.Options, deviation: float | None, out: Any, weight: Any
) -> Array:
    """Zeros in the signal's shape and dtype, once the options are known to suit them."""
    if weight is not None and options.candidates:
        raise ValueError('weight means something else for each cost, so it cannot go with cost="auto"')
    if options.alpha != 1 and deviation == 0 and weight is None:
        raise ValueError('alpha scales the smoothing of noise, but sigma is 0; give sigma, or "auto"')
    like = options.cost._as_native("the signal", np.zeros(shape, dtype), 1)
    check_out(out, shape, like.dtype if options.bounds is None else like.real.dtype)
    if options.refine and len(Prior(options.cost, None).layout_for(like).active) < 2:
        raise ValueError(
            f"refine={options.refine!r} is for images and volumes, not shape {shape}; is shape given?"
        )
    return like


def _report(problem: Problem, solved: Solution, faults: Faults | None, shape: Shape) -> Info:
    """The info, after a warning of whatever fell short or was left out."""
    fidelity = solved.fidelity
    misfit = problem.misfit(fidelity, solved.x) if solved.misfit is None else solved.misfit
    fits, root = fidelity.excess(misfit, solved.radius) <= problem.leeway(), math.sqrt(fidelity.count)
    problem.control.converged &= fits

    def shortfall() -> str:
        if fits or problem.driver.diverged:
            return problem.driver.shortfall()
        residual = vectors.norm(fidelity.whitened(misfit))
        return (
            f"the residual {residual:.3g} is above its bound {solved.radius:.3g}, so the measurements "
            f"seem to contradict each other{'' if problem.prior.bounds is None else ' or the bounds'}. "
            f'If they are noisy, pass sigma="auto", or their deviation as sigma, '
            f"at least {residual / root:.3g}" + ("" if solved.contradicted else "; if not, raise max_iter")
        )

    if faults is None:
        return problem.control.finish(shortfall, residual=vectors.norm(misfit))
    if left_out := faults.left_out():
        warn(f"{'; '.join(left_out)}. To use every measurement, state sigma", UserWarning)
    return problem.control.finish(
        shortfall,
        residual=vectors.norm(misfit),
        noise=Noise(solved.radius / root, outliers=float(faults.outliers.mean())),
        notes=(*left_out, *faults.modelled()),
        mask=(faults.weights > 0).reshape(shape) if left_out else None,
    )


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


def _first_guess(like: Array, x0: Array | None, fidelity: Fidelity) -> Array:
    """`x0`, the operator's guess, or the constant that fits best: cycles are slow to find large offsets."""
    if x0 is not None:
        return x0
    system, y = fidelity.system, fidelity.y
    image = native(system.forward(np.ones(like.size, like.dtype)), like.dtype)
    weighted = image if fidelity.weights is None else fidelity.weights * image
    size = vectors.norm(fidelity.whitened(image))
    level = vectors.inner(weighted, y) / size / size if size > _BLIND * system.gain * math.sqrt(len(y)) else 0
    if system.guess is None or like.dtype.kind != "f":
        return np.full_like(like, level)
    if fidelity.weights is not None and system.scan is not None:
        views = y.reshape(-1, system.scan.detectors)
        y = sinogram.filled(views, fidelity.weights.reshape(views.shape) > 0).astype(y.dtype).ravel()
    elif fidelity.weights is not None:
        y = np.where(fidelity.weights > 0, y, level * image)
    return system.guess(y).reshape(like.shape)
