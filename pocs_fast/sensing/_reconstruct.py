"""The public reconstruction call."""

import functools
from typing import Any, Literal, Unpack, overload

from numpy.typing import ArrayLike

from .. import _options
from .._core import checks
from .._core.info import Info
from .._core.parallel import inheriting, resolve
from .._core.progress import bar
from .._core.types import Array, Axes, Callback, Limits, Refinement, Shape, Sigma
from .._inverse.problem import MAX_ITER
from ..costs import Cost
from ..sets import system_of
from ._many import solve_each
from ._problem import signal_shape, solve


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
            x, info = solve(A, system, y, given)
        else:
            shape = signal_shape(system, shape, None)
            x, info = solve_each(functools.partial(solve, A, system), y, shape, given)
    return (x, info) if full_output else x
