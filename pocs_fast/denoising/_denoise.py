"""The public denoising calls."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import check_out, deliver, working_dtype
from .._core.info import Info
from .._core.layout import Layout
from .._core.parallel import resolve
from .._core.types import Array, Callback
from ..costs import Cost
from ..costs._solver import TOL
from . import _masks, _sample
from ._any_cost import Prox
from ._noise import Noise
from ._options import Options
from ._plan import Plan
from ._watching import watch


def denoise(
    x: ArrayLike,
    cost: Cost | str = "tv",
    *,
    alpha: float = 1.0,
    sigma: float | Sequence[float] | None = None,
    noise: Noise | str | None = None,
    method: str = "auto",
    refine: bool = False,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: Array | None = None,
    tol: float = TOL,
    max_iter: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Any:
    """Denoise a signal, image or volume, with no parameter to tune.

    The noise is estimated from the data. The cost is then lowered until the estimated error against
    the unknown clean data is least.

    Parameters
    ----------
    x : array_like
        Real data with one to three spatial axes, in any units. A masked array's masked samples are missing.
    cost : Cost or str
        ``"fv"`` is slower than ``"tv"`` and better on photographs.
    alpha : float
        Above 1 smooths more than the estimated best, below 1 less.
    sigma : float or sequence of float, optional
        States that the noise is white Gaussian with this deviation, in all channels or in each.
    noise : Noise or str, optional
        States or reuses the noise. ``"white"`` estimates only a Gaussian level. ``"no-outliers"``
        estimates all else but keeps lone samples, such as stars or single molecules.
    method : {"auto", "hyperplanes", "exact"}
        Steps towards the epigraph, or the certified prox, which is slower and better on flat graphics.
        "auto" takes steps with anisotropic TV or filtered variation of images and volumes, and with
        a cost that has no prox.
    refine : bool
        Follow with a Wiener filter in sliding DCT blocks, which restores texture. Volumes are refined
        slice by slice.
    channel_axis : int, optional
        The axis of colours or channels. Related channels are denoised jointly.
    spacing : sequence of float, optional
        The sample distance along each spatial axis, for TV. Only the ratios matter.
    mask : array_like of bool, optional
        True where a sample is valid. The others may hold anything, and are filled in.
    out : ndarray, optional
        Where to put the result. It may be `x`.
    tol : float
        The relative duality gap, for the exact method.
    max_iter : int, optional
        The most steps that calibration tries (1000 by default), or iterations of the exact prox.
    threads, callback
        As for `Cost.prox`. A callback makes the run keep whole arrays, and is slower.
    full_output : bool
        Also return an `Info` with `noise` and `plan`. Its history has ``"risk"`` (the estimated mean
        squared error), ``"nrmse"``, ``"distance"`` and ``"cost"`` for the start and each step or
        weight that was tried on the calibration sample.

    Returns
    -------
    result : ndarray
        In the units of `x`: float32 for float32 and small integers, otherwise float64.
    info : Info
        Only with `full_output`.

    Examples
    --------
    >>> clean = np.tri(128)
    >>> noisy = np.random.default_rng(0).normal(clean, 0.2)
    >>> pf.snr(clean, pf.denoise(noisy)) - pf.snr(clean, noisy) > 10
    True
    """
    options = Options(
        cost, alpha, sigma, noise, method, refine, channel_axis, spacing, tol, max_iter, threads
    )
    data, own = _masks.unwrap(x)
    settings = options.settings(data.shape)
    check_out(out, data.shape, working_dtype(data.dtype))
    checks.function("callback", callback)
    planar, valid = _masks.complete(data, own, mask, settings.method.layout, settings.threads)
    recipe, converged, history = options.calibrate(planar, valid, settings)
    smoother = settings.method.smoother(settings.max_iter)
    if callback is None:
        result = Plan(recipe)._run(planar, data.shape, out, settings.threads, smoother)
    else:
        result, recipe, stopped = watch(recipe, planar, data.shape, smoother, callback, settings.threads)
        result, converged = deliver(result, out), converged and not stopped
    if not full_output:
        return result
    plan = Plan(recipe)
    iterations, gap = plan.steps, None
    if isinstance(smoother, Prox):
        iterations = sum(report.iterations for report in smoother.reports)
        gap = sum(report.gap or 0.0 for report in smoother.reports)
        converged &= all(report.converged for report in smoother.reports)
    return result, Info(iterations, converged, history, gap, plan.noise, plan)


def calibrate(
    x: ArrayLike,
    cost: Cost | str = "tv",
    *,
    alpha: float = 1.0,
    sigma: float | Sequence[float] | None = None,
    noise: Noise | str | None = None,
    method: str = "auto",
    refine: bool = False,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    tol: float = TOL,
    max_iter: int | None = None,
    threads: int | None = None,
) -> Plan:
    """Decide how `denoise` would smooth `x`, to apply that to other frames or tiles.

    Parameters
    ----------
    x, cost, alpha, sigma, noise, method, refine, channel_axis, spacing, mask, tol, max_iter, threads
        As for `denoise`.

    Returns
    -------
    Plan

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(np.tri(64), 0.2)
    >>> np.array_equal(pf.calibrate(noisy).apply(noisy), pf.denoise(noisy))
    True
    """
    options = Options(
        cost, alpha, sigma, noise, method, refine, channel_axis, spacing, tol, max_iter, threads
    )
    data, own = _masks.unwrap(x)
    settings = options.settings(data.shape)
    planar, valid = _masks.complete(data, own, mask, settings.method.layout, settings.threads)
    return Plan(options.calibrate(planar, valid, settings).recipe)


def estimate_noise(
    x: ArrayLike,
    *,
    channel_axis: int | None = None,
    mask: ArrayLike | None = None,
    threads: int | None = None,
) -> Noise:
    """Estimate the noise in a signal, image or volume, where the data are quiet.

    It recognises shot noise, correlation between neighbours, outliers, clipping and quantisation.

    Parameters
    ----------
    x, channel_axis, mask, threads
        As for `denoise`.

    Returns
    -------
    Noise
        Its `sigma` is the overall standard deviation, and printing it says what was found.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(np.tri(256), 0.2)
    >>> round(pf.estimate_noise(noisy).sigma, 2)
    0.2
    """
    (data, own), team = _masks.unwrap(x), resolve(threads)
    planar, valid = _masks.complete(data, own, mask, Layout.of(data.shape, channel_axis), team)
    return Options().find_noise(*_sample.take(planar, valid), team)
